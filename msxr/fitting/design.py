"""From a formula to a design matrix, for the data and for new values of the covariates."""

from __future__ import annotations

import ast
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msxr.errors import ArgumentError, FitError, LimitError
from msxr.kernels.arrays import Floats, Ints
from msxr.table.labels import listing, show
from msxr.table.sources import coarse

_MOST_LEVELS = 500
_COLLINEAR = 1e-11


@contextmanager
def _explained(formula: str, doing: str, remedy: str) -> Iterator[None]:
    """Turn formulaic's errors into ours. Values that are not finite are reported afterwards."""
    from formulaic.errors import DataMismatchWarning, FormulaicError

    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except (FormulaicError, DataMismatchWarning, SyntaxError, ValueError) as error:
        reason = str(error).splitlines()[0]
        raise ArgumentError(
            f"The formula {formula!r} cannot be {doing}: {reason} {remedy}"
        ) from error


def formula_names(formula: str) -> tuple[list[str], list[str]]:
    """The names that a formula looks up: those of values, and those of functions."""
    from formulaic import Formula

    if not isinstance(formula, str):
        raise ArgumentError(f"formula must be a string, such as 'origin + age'; found {formula!r}.")
    names: list[str] = []
    functions: list[str] = []
    with _explained(formula, "read", "Write it as in 'origin + sex + age + I(age**2)'."):
        parsed: Any = Formula(formula)
        if (
            not hasattr(parsed, "differentiate")
            or hasattr(parsed, "lhs")
            or "|" in re.sub(r"\(.*\)|\{.*\}|`.*`", "", formula)
        ):
            raise ValueError("it has several parts, but the outcome is always the next state.")
        for factor in (factor for term in parsed for factor in term.factors):
            if factor.eval_method.value == "lookup":
                names.append(factor.expr)
            elif factor.eval_method.value == "python":
                values, called = _python_names(factor.expr)
                names, functions = names + values, functions + called
    return list(dict.fromkeys(names)), functions


def _python_names(code: str) -> tuple[list[str], list[str]]:
    nodes = list(ast.walk(ast.parse(re.sub(r"`([^`]*)`", lambda m: f"Q({m[1]!r})", code.strip()))))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    called = [call.func for call in calls]
    quoted = [call.args[0] for call in calls if getattr(call.func, "id", "") == "Q" and call.args]
    values = [node.id for node in nodes if isinstance(node, ast.Name) and node not in called]
    values += [str(node.value) for node in quoted if isinstance(node, ast.Constant)]
    return values, [node.id for node in called if isinstance(node, ast.Name)]


@dataclass(frozen=True, eq=False)
class Design:
    """A formula with what it learnt from the data: levels, knots, centres.

    Attributes
    ----------
    rows
        The distinct combinations of the covariates in the data.
    to_raw : (P, P)
        The formula's columns times this matrix are orthonormal over `rows`.
    outline : (P,)
        A rounded number for each column, which tells it from others.
    """

    formula: str
    context: Mapping[str, Any]
    spec: Any
    rows: pd.DataFrame
    to_raw: Floats
    outline: Floats
    where: str

    @classmethod
    def learn(
        cls, formula: str, context: Mapping[str, Any], rows: pd.DataFrame, row: Ints, where: str
    ) -> tuple[Design, Floats]:
        """The design and its orthonormal matrix; `row` says which of `rows` each transition has."""
        from formulaic import model_matrix

        for name, column in rows.items():
            if column.dtype == "category" and len(column.cat.categories) > _MOST_LEVELS:
                raise LimitError(
                    f"{name!r} has {len(column.cat.categories):,} levels, and each would get "
                    "coefficients. If it is a number that was read as text, convert it."
                )
        options: dict[str, Any] = {"context": context, "na_action": "raise", "output": "numpy"}
        with _explained(formula, f"evaluated{where}", "Check its names and functions."):
            matrix: Any = model_matrix(formula, rows, **options)
            if matrix.model_spec.transform_state:  # knots and centres count every transition
                everyone = rows.iloc[row].reset_index(drop=True)
                spec = model_matrix(formula, everyone, **options).model_spec
                matrix = spec.get_model_matrix(rows, context=context)
        raw, names = _finite(matrix, rows), list(matrix.model_spec.column_names)
        if not names:
            raise ArgumentError(f"The formula {formula!r} has no terms. Use '1' for a constant.")
        norm = np.linalg.norm(raw, axis=0)
        scaled = raw / np.where(norm > 0, norm, 1.0)
        q, r = np.linalg.qr(
            np.vstack([scaled, np.zeros((max(len(names) - len(raw), 0), len(names)))])
        )
        if (redundant := abs(r.diagonal()) < _COLLINEAR).any():
            raise FitError(
                f"The term {names[int(redundant.argmax())]!r} cannot be estimated{where}: in these "
                "data it is zero, or a combination of the terms before it. Remove it, merge rare "
                "levels, or centre the variable if it is a high power."
            )
        sign = np.sign(r.diagonal())  # left to LAPACK, it may hang on rounding
        to_raw = np.linalg.solve(r, np.diag(sign)) / norm[:, None]
        outline = coarse(np.cos(np.arange(len(raw))) @ scaled)
        design = cls(formula, context, matrix.model_spec, rows, to_raw, outline, where)
        if any(factor.eval_method.value == "python" for factor in design.spec.factors):
            design._check_row_by_row(raw)
        return design, q * sign

    def _check_row_by_row(self, raw: Floats) -> None:
        """Refuse a term such as ``I(age - age.mean())``, which would mean something else later."""
        for i in (0, len(raw) - 1):
            alone = self._evaluate(self.rows.iloc[[i]])[0]
            if not (same := abs(alone - raw[i]) <= 1e-9 * abs(raw).max(axis=0)).all():
                raise ArgumentError(
                    f"The term {self.names[int(same.argmin())]!r} depends on other rows than its "
                    "own, so it would change when a table is predicted. Use center() or scale(), "
                    "which remember their constants, or compute the column beforehand."
                )

    @property
    def names(self) -> list[str]:
        """The formula's columns."""
        return list(self.spec.column_names)

    def _evaluate(self, frame: pd.DataFrame) -> Any:
        remedy = (
            "Keep to the levels and ranges in the data; a spline goes further if it is fitted with "
            "bs(..., extrapolation='extend') or wider bounds."
        )
        with _explained(self.formula, f"evaluated at these values{self.where}", remedy):
            return np.asarray(self.spec.get_model_matrix(frame, context=self.context), dtype=float)

    def matrix(self, frame: pd.DataFrame) -> Floats:
        """New rows of covariates, in the orthonormal basis."""
        return _finite(self._evaluate(frame), frame, self.names) @ self.to_raw


def _finite(matrix: Any, frame: pd.DataFrame, names: list[str] | None = None) -> Floats:
    values = np.asarray(matrix, dtype=float)
    if not np.isfinite(values).all():
        i, j = np.argwhere(~np.isfinite(values))[0]
        raise ArgumentError(
            f"The term {(names or matrix.model_spec.column_names)[j]!r} is {show(values[i, j])} at "
            f"{describe(frame.iloc[[i]])}. Change the term, or leave those values out."
        )
    return values


def describe(rows: pd.DataFrame) -> str:
    """The values that some rows of covariates take."""
    parts = []
    for name, column in rows.items():
        values = column.drop_duplicates().sort_values().tolist()
        if len(values) > 2 and pd.api.types.is_numeric_dtype(column):
            parts.append(f"{name} from {show(values[0])} to {show(values[-1])}")
        else:
            parts.append(f"{name}={listing(values, 4)}")
    return "; ".join(parts)
