"""Reading a formula: the columns and variables that it names, and what its factors evaluate to."""

from __future__ import annotations

import ast
import functools
import inspect
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd

from msxr.errors import ArgumentError, LimitError, MsxrError
from msxr.fitting.variables import Variables
from msxr.table.labels import listing, suggestion
from msxr.table.limits import check_count, check_fits

_COPIES = 6  # of a design, while it is made and orthogonalized
_BASES = ("bs", "cc", "cr", "cs", "poly")  # their second argument is a number of columns


@contextmanager
def explained(formula: str, doing: str, remedy: str) -> Iterator[None]:
    """Turn formulaic's errors into ours. Values that are not finite are reported afterwards."""
    from formulaic.errors import DataMismatchWarning, FormulaicError

    try:
        with np.errstate(all="ignore"):
            yield
    except MsxrError:
        raise
    except (FormulaicError, DataMismatchWarning, SyntaxError, ValueError) as error:
        reason = str(error).splitlines()[0]
        raise ArgumentError(
            f"The formula {formula!r} cannot be {doing}: {reason} {remedy}"
        ) from error


@dataclass(frozen=True, eq=False)
class Formula:
    """A formula whose names have been looked up.

    Attributes
    ----------
    terms
        For each term, its factors other than numbers.
    computed
        The factors that are Python code, and not just a column.
    covariates
        The columns that it uses, besides age and origin.
    roles
        Which of "age" and "origin" it uses, by each name under which it does.
    """

    text: str
    terms: list[list[str]]
    computed: list[str]
    covariates: list[str]
    roles: dict[str, str]
    variables: Variables

    @classmethod
    def read(
        cls, text: str, data: pd.DataFrame, roles: Mapping[str, str], caller: FrameType
    ) -> Formula:
        """`roles` gives the data's columns for "age" and "origin"."""
        from formulaic.transforms import TRANSFORMS

        terms, computed, names, functions = _parse(text)
        outer = {**caller.f_globals, **caller.f_locals}
        for name in names:
            if name in roles and name in data and roles[name] != name:
                raise ArgumentError(
                    f"In a formula {name!r} stands for the column {roles[name]!r}, but the data "
                    f"have another column {name!r}. Rename that one."
                )
            if name not in (*roles, *data, *TRANSFORMS) and name not in outer:
                raise ArgumentError(
                    f"The formula uses {name!r}, which is not a column of the data "
                    f"({listing(data.columns, 20)}).{suggestion(name, map(str, [*roles, *data]))}"
                )
        used = {n: ours for ours, theirs in roles.items() for n in (ours, theirs) if n in names}
        covariates = [name for name in names if name in data and name not in used]
        words = {*names, *functions}.difference(data, TRANSFORMS, roles)
        variables = Variables({w: outer[w] for w in words if w in outer}, caller.f_globals)
        return cls(text, terms, computed, covariates, used, variables)

    def uses(self, role: str) -> bool:
        """Whether it depends on "age", or on "origin"."""
        return role in self.roles.values()

    def aliased(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The covariates under all their names."""
        return frame.assign(**{n: frame[role] for n, role in self.roles.items() if n != role})

    def factors(self, frame: pd.DataFrame, state: Mapping[str, Any]) -> dict[str, Any]:
        """What the computed factors are before they are coded, with the knots and so on given."""
        from formulaic.transforms import TRANSFORMS
        from formulaic.utils.stateful_transforms import stateful_eval

        names = {**TRANSFORMS, **self.variables.values(), **dict(frame.items())}
        names |= {name: _limited(names[name], len(frame)) for name in _BASES if name in TRANSFORMS}
        found = {}
        for code in self.computed:
            try:
                found[code] = stateful_eval(code, dict(names), None, dict(state), None)
            except LimitError:
                raise
            except Exception:  # it is met again, and explained, when the matrix is made
                continue
        return found


def _limited(basis: Any, rows: int) -> Any:
    """A spline or polynomial that refuses to make too many columns."""
    if not inspect.isfunction(basis):
        return basis

    @functools.wraps(basis)
    def checked(*args: Any, **options: Any) -> Any:
        for size in (*args[1:2], options.get("df"), options.get("degree")):
            if isinstance(size, Integral):
                check_size(int(size), rows, "Give the spline or polynomial fewer terms.")
        return basis(*args, **options)

    return checked


def check_size(terms: int, rows: int, remedy: str) -> None:
    """Refuse a design with too many columns, or one that would not fit in memory."""
    check_count("formula terms", terms, "The formula", remedy)
    check_fits(_COPIES * 8 * rows * terms, f"A design of {rows:,} rows and {terms:,} terms", remedy)


def levels(values: Any) -> pd.Index | None:
    """The levels that a factor takes, or None if it is numeric."""
    kind = getattr(getattr(values, "__formulaic_metadata__", None), "kind", None)
    values = getattr(values, "__wrapped__", values)
    if isinstance(values, dict) or np.ndim(values) != 1:
        return None
    column = pd.Series(values)
    if getattr(kind, "value", "") != "categorical" and pd.api.types.is_numeric_dtype(column):
        return None
    return pd.Index(column.dropna().drop_duplicates().tolist(), tupleize_cols=False)


def _parse(text: str) -> tuple[list[list[str]], list[str], list[str], list[str]]:
    """The terms, the computed factors, and the names of values and of functions."""
    import formulaic

    if not isinstance(text, str):
        raise ArgumentError(f"formula must be a string, such as 'origin + age'; found {text!r}.")
    computed: list[str] = []
    names: list[str] = []
    functions: list[str] = []
    with explained(text, "read", "Write it as in 'origin + sex + age + I(age**2)'."):
        parsed: Any = formulaic.Formula(text)
        if (
            not hasattr(parsed, "differentiate")
            or hasattr(parsed, "lhs")
            or "|" in re.sub(r"\(.*\)|\{.*\}|`.*`", "", text)
        ):
            raise ValueError("it has several parts, but the outcome is always the next state.")
        for factor in dict.fromkeys(factor for term in parsed for factor in term.factors):
            if factor.eval_method.value == "lookup":
                names.append(factor.expr)
            elif factor.eval_method.value == "python":
                values, called = _python_names(factor.expr)
                computed.append(factor.expr)
                names, functions = names + values, functions + called
    terms = [[f.expr for f in term.factors if f.eval_method.value != "literal"] for term in parsed]
    return terms, computed, list(dict.fromkeys(names)), functions


def _python_names(code: str) -> tuple[list[str], list[str]]:
    nodes = list(ast.walk(ast.parse(re.sub(r"`([^`]*)`", lambda m: f"Q({m[1]!r})", code.strip()))))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    called = [call.func for call in calls]
    quoted = [call.args[0] for call in calls if getattr(call.func, "id", "") == "Q" and call.args]
    values = [node.id for node in nodes if isinstance(node, ast.Name) and node not in called]
    values += [str(node.value) for node in quoted if isinstance(node, ast.Constant)]
    return values, [node.id for node in called if isinstance(node, ast.Name)]
