"""From a formula to a design matrix, for the data and for new values of the covariates."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msxr.errors import ArgumentError, FitError, LimitError
from msxr.fitting.formula import Formula, check_size, explained, levels
from msxr.kernels.arrays import Floats, Ints
from msxr.table.labels import listing, show
from msxr.table.sources import coarse

_MOST_LEVELS = 500
_COLLINEAR = 1e-11
_WITNESSES = 5000
_FEWER = "Check that no identifier or measurement is taken for a category."


@dataclass(frozen=True, eq=False)
class Design:
    """A formula with what it learnt from the data: levels, knots, centres.

    Attributes
    ----------
    names
        The formula's columns.
    whole
        The covariates that the formula needs as integers. Others are made floats, as powers and
        products of integers wrap round.
    to_raw : (P, P)
        The formula's columns times this matrix are orthonormal over the rows it was learnt from.
    outline : (P,)
        A rounded number for each column, which tells it from others.
    witnesses, witnessed
        Some of those rows, and the formula's columns at them.
    """

    formula: Formula
    spec: Any
    names: list[str]
    whole: list[str]
    to_raw: Floats
    outline: Floats
    witnesses: pd.DataFrame
    witnessed: Floats
    where: str

    @classmethod
    def learn(
        cls, formula: Formula, rows: pd.DataFrame, row: Ints, where: str, exact_ages: bool
    ) -> tuple[Design, Floats]:
        """The design and its orthonormal matrix; `row` says which of `rows` each transition has.

        With `exact_ages`, splines reach to whole years of age, at which tables begin and end.
        """
        rows = formula.aliased(rows)
        with explained(formula.text, f"evaluated{where}", "Check its names and functions."):
            whole, factors = _integers(formula, rows)
            _check_size(formula, rows, factors)
            numbers = _in_floats(rows, whole)
            matrix = _model_matrix(formula, numbers)
            if matrix.model_spec.transform_state:  # knots and centres count every transition
                everyone = numbers.iloc[row].reset_index(drop=True)
                if exact_ages and re.search(r"\b(bs|cr|cs)\(", formula.text):
                    ends = [np.floor(rows["age"].min()), np.ceil(rows["age"].max())]
                    ends = formula.aliased(everyone.iloc[[0, 0]].assign(age=ends))
                    everyone = pd.concat([everyone, ends], ignore_index=True)
                spec = _model_matrix(formula, everyone).model_spec
                matrix = spec.get_model_matrix(numbers, context=formula.variables.values())
            _check_levels(matrix.model_spec, factors)
        names = _column_names(formula, rows, list(matrix.model_spec.column_names))
        if not names:
            raise ArgumentError(
                f"The formula {formula.text!r} has no terms. Use '1' for a constant."
            )
        raw = _finite(matrix, rows, names)
        norm = np.linalg.norm(raw, axis=0)
        scaled = raw / np.where(norm > 0, norm, 1.0)
        q, r = np.linalg.qr(
            np.vstack([scaled, np.zeros((max(len(names) - len(raw), 0), len(names)))])
        )
        if (redundant := abs(r.diagonal()) < _COLLINEAR).any():
            term = names[int(redundant.argmax())]
            remedy = "Remove it, merge rare levels, or centre the variable if it is a high power."
            if re.search(r"\bc[crs]\(", term) and "constraints" not in term:
                remedy = "This spline includes a constant: give it constraints='center'."
            raise FitError(
                f"The term {term!r} cannot be estimated{where}: in these data it is zero, or a "
                f"combination of the terms before it. {remedy}"
            )
        sign = np.sign(r.diagonal())  # left to LAPACK, it may hang on rounding
        to_raw = np.linalg.solve(r, np.diag(sign)) / norm[:, None]
        outline = coarse(np.cos(np.arange(len(raw))) @ scaled)
        spread = np.linspace(0, len(raw) - 1, _WITNESSES if formula.variables else 2).astype(int)
        some = np.unique([*spread, *raw.argmin(axis=0), *raw.argmax(axis=0)])
        design = cls(
            formula,
            matrix.model_spec,
            names,
            whole,
            to_raw,
            outline,
            rows.iloc[some],
            raw[some],
            where,
        )
        if formula.computed:
            design._check_row_by_row()
        return design, q * sign

    def _changed(self, rows: slice) -> str | None:
        """A term that does not come out as it did when the design was learnt."""
        miss = abs(self._evaluate(self.witnesses.iloc[rows]) - self.witnessed[rows])
        same = (miss <= 1e-9 * abs(self.witnessed).max(axis=0)).all(axis=0)
        return None if same.all() else self.names[int(same.argmin())]

    def _check_row_by_row(self) -> None:
        """Refuse a term such as ``I(age - age.mean())``, which would mean something else later."""
        if term := self._changed(slice(1)) or self._changed(slice(-1, None)):
            raise ArgumentError(
                f"The term {term!r} depends on other rows than its own, so it would change when a "
                "table is predicted. Use center() or scale(), which remember their constants, or "
                "compute the column beforehand."
            )

    def _evaluate(self, frame: pd.DataFrame) -> Floats:
        remedy = (
            "Keep to the levels and ranges in the data; a spline goes further if it is fitted with "
            "bs(..., extrapolation='extend') or wider bounds."
        )
        formula, frame = self.formula, _in_floats(frame, self.whole)
        with explained(formula.text, f"evaluated at these values{self.where}", remedy):
            if any(_categories(self.spec, code) for code in formula.computed):
                _check_levels(self.spec, formula.factors(frame, self.spec.transform_state))
            matrix = self.spec.get_model_matrix(frame, context=formula.variables.values())
        return np.asarray(matrix, dtype=float)

    def matrix(self, frame: pd.DataFrame) -> Floats:
        """New rows of covariates, in the orthonormal basis."""
        if self.formula.variables and (term := self._changed(slice(None))):
            raise ArgumentError(
                f"The term {term!r} has other values than when the model was fitted: something "
                "that it uses has changed since. Restore that, or fit again."
            )
        frame = self.formula.aliased(frame)
        return _finite(self._evaluate(frame), frame, self.names) @ self.to_raw


def _model_matrix(formula: Formula, rows: pd.DataFrame) -> Any:
    from formulaic import model_matrix

    context = formula.variables.values()
    return model_matrix(formula.text, rows, context=context, na_action="raise", output="numpy")


def _in_floats(frame: pd.DataFrame, whole: list[str]) -> pd.DataFrame:
    names = [n for n, dtype in frame.dtypes.items() if dtype.kind in "iu" and n not in whole]
    return frame.assign(**{name: frame[name].to_numpy(dtype=float) for name in names})


def _integers(formula: Formula, rows: pd.DataFrame) -> tuple[list[str], dict[str, Any]]:
    """The columns that must stay integers, such as indexes; and the computed factors."""
    factors = formula.factors(_in_floats(rows, []), {}) if formula.computed else {}
    if len(factors) == len(formula.computed):
        return [], factors
    whole = list(rows)
    for name in rows:
        others = [other for other in whole if other != name]
        if len(formula.factors(_in_floats(rows, others), {})) == len(formula.computed):
            whole = others
    mixed = formula.factors(_in_floats(rows, whole), {})
    for code in factors.keys() & mixed.keys():
        pair = [np.asarray(found[code]) for found in (factors, mixed)]
        if all(values.dtype.kind in "fiu" for values in pair) and not np.allclose(
            pair[0], pair[1], equal_nan=True
        ):
            raise ValueError(f"{code} overflows, as another term needs {listing(whole)} whole.")
    return whole, mixed


def _column_names(formula: Formula, rows: pd.DataFrame, names: list[str]) -> list[str]:
    """The names that the data's own types give, such as ``C(x)[T.2]`` for ``C(x)[T.2.0]``."""
    if any(".0" in name.partition("[")[2] for name in names):
        with suppress(ArgumentError), explained(formula.text, "evaluated", ""):
            theirs = list(_model_matrix(formula, rows).model_spec.column_names)
            return theirs if len(theirs) == len(names) else names
    return names


def _check_size(formula: Formula, rows: pd.DataFrame, computed: dict[str, Any]) -> None:
    """Count the columns before any is made. A factor with n levels takes about n - 1."""
    width = {}
    for name, column in rows.items():
        if column.dtype == "category":
            width[name] = max(len(column.cat.categories) - 1, 1)
            if width[name] >= _MOST_LEVELS:
                raise LimitError(
                    f"{name!r} has {len(column.cat.categories):,} levels, and each would get "
                    "coefficients. If it is a number that was read as text, convert it."
                )
    for code, values in computed.items():
        if (found := levels(values)) is not None:
            width[code] = max(len(found) - 1, 1)
        else:
            width[code] = (
                len(values) if isinstance(values, dict) else math.prod(np.shape(values)[1:])
            )
    terms = sum(math.prod(width.get(factor, 1) for factor in term) for term in formula.terms)
    check_size(terms, len(rows), _FEWER)


def _categories(spec: Any, code: str) -> list[Any] | None:
    return spec.encoder_state.get(code, (None, {}))[1].get("categories")


def _check_levels(spec: Any, computed: dict[str, Any]) -> None:
    """Refuse a level without a coefficient, which formulaic would code as the reference."""
    for code, values in computed.items():
        known, found = _categories(spec, code), levels(values)
        if known and found is not None and (others := [v for v in found if v not in known]):
            raise ValueError(f"{code} is {listing(others)}, and its levels are {listing(known)}.")


def _finite(matrix: Any, frame: pd.DataFrame, names: list[str]) -> Floats:
    values = np.asarray(matrix, dtype=float)
    if not np.isfinite(values).all():
        i, j = np.argwhere(~np.isfinite(values))[0]
        raise ArgumentError(
            f"The term {names[j]!r} is {show(values[i, j])} at "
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
