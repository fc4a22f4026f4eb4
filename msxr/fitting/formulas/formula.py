"""Reading a formula: its terms, and the columns and variables that it names.

As in formulaic, a formula is a sum of *terms*, and a term is a product of *factors*. A factor is a
column, such as ``sex``, or is *computed* by Python code, such as ``bs(age, df=4)``. Only
formulaic's public interface is used.
"""

from __future__ import annotations

import ast
import copy
import functools
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd

from msxr.errors import ArgumentError, LimitError, MsxrError
from msxr.fitting.formulas.variables import Variables
from msxr.table.labels import listing, suggestion
from msxr.table.limits import check_count, check_fits

DESIGN_COPIES = 6  # So many copies of a design matrix exist while it is made and orthogonalized.
_BASIS_FUNCTIONS = ("bs", "cc", "cr", "cs", "poly")  # Their second argument counts their columns.


@dataclass(frozen=True, eq=False)
class Formula:
    """A formula whose names have been looked up.

    Attributes
    ----------
    terms
        For each term, its factors other than plain numbers.
    names_in_factor
        For each factor, the columns and variables that it uses.
    computed
        The factors that are Python code, and not just a column.
    covariates
        The columns that the formula uses, other than those of age and origin.
    roles
        The names in the formula that stand for "age" or "origin", each with the role that it has.
    variables
        The user's variables and functions that the formula names.
    """

    text: str
    terms: list[list[str]]
    names_in_factor: dict[str, list[str]]
    computed: list[str]
    covariates: list[str]
    roles: dict[str, str]
    variables: Variables

    @classmethod
    def read(
        cls, text: str, data: pd.DataFrame, roles: Mapping[str, str], caller: FrameType
    ) -> Formula:
        """Parse `text`, and find its names among the data's columns or the `caller`'s variables.

        `roles` gives the data's columns for "age" and "origin". A formula may use either name.
        """
        from formulaic.transforms import TRANSFORMS

        terms, names_in_factor, computed, functions = _parse(text)
        names = list(dict.fromkeys(name for own in names_in_factor.values() for name in own))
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
        users_own = {*names, *functions}.difference(data, TRANSFORMS, roles)
        variables = Variables({n: outer[n] for n in users_own if n in outer}, caller.f_globals)
        return cls(text, terms, names_in_factor, computed, covariates, used, variables)

    def uses(self, role: str) -> bool:
        """Whether the formula depends on "age", or on "origin"."""
        return role in self.roles.values()

    @property
    def columns_by_term(self) -> list[set[str]]:
        """For each term, the covariates that it combines, and "age" or "origin" if it uses them.

        The warning of extrapolation finds the formula's interactions in these sets.
        """
        columns = {name: name for name in self.covariates} | self.roles
        return [
            {columns[n] for factor in term for n in self.names_in_factor[factor] if n in columns}
            for term in self.terms
        ]

    @property
    def columns_as_categories(self) -> set[str]:
        """The covariates, or age, whose every value the formula makes a level with ``C(x)``."""
        matches = (re.match(r"C\(\s*`?([^`,()]+?)`?\s*[,)]", code) for code in self.computed)
        return {self.roles.get(match[1], match[1]) for match in matches if match}

    def with_aliases(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The frame, with its age and origin also under the names that the formula gives them."""
        return frame.assign(**{n: frame[role] for n, role in self.roles.items() if n != role})

    def evaluate_factor(
        self, code: str, frame: pd.DataFrame, learnt: Mapping[str, Any] | None = None
    ) -> Any:
        """The values of one expression in a formula, such as ``C(grade)``, before dummy coding.

        They are needed to refuse a huge design matrix before it is made, to find the columns that
        must stay integers, and to refuse a level in a prediction that the fitted data did not have.

        For a prediction, `learnt` gives the spline knots and centres from the fit. To obtain the
        values, formulaic is made to pass the expression to a function that records its argument.
        """
        from formulaic import ModelSpec
        from formulaic.transforms import TRANSFORMS

        recorded = []

        def record(values: Any) -> np.ndarray:
            """Keep the expression's values, and give formulaic a column of zeros in their place."""
            recorded.append(values)
            return np.zeros(len(frame))

        context = {**self.variables.values(), "msxr_record": record}
        for name in TRANSFORMS.keys() & _BASIS_FUNCTIONS:
            context[name] = _with_size_limit(TRANSFORMS[name], len(frame))
        spec = ModelSpec.from_spec(
            f"0 + msxr_record({code})", output="numpy", transform_state=copy.deepcopy(learnt or {})
        )
        spec.get_model_matrix(frame, context=context)
        return recorded[0]


@contextmanager
def explain_errors(formula: str, doing: str, remedy: str) -> Iterator[None]:
    """Turn formulaic's errors into msxr's: "The formula cannot be `doing`", the cause, `remedy`.

    NumPy's warnings are withheld, because values that are not finite get an error afterwards.
    """
    from formulaic.errors import DataMismatchWarning, FormulaicError

    try:
        with np.errstate(all="ignore"):
            yield
    except MsxrError:
        raise
    except (FormulaicError, DataMismatchWarning, SyntaxError, ValueError) as error:
        if isinstance(error.__cause__, LimitError):
            raise error.__cause__ from None
        reason = re.sub(r"`msxr_record\((.*)\)`", r"`\1`", str(error).splitlines()[0])
        raise ArgumentError(
            f"The formula {formula!r} cannot be {doing}: {reason} {remedy}"
        ) from error


def check_design_size(columns: int, rows: int, remedy: str) -> None:
    """Refuse a design matrix that has too many columns, or would not fit in memory."""
    check_count("formula terms", columns, "The formula", remedy)
    what = f"A design of {rows:,} rows and {columns:,} terms"
    check_fits(DESIGN_COPIES * 8 * rows * columns, what, remedy)


def _with_size_limit(basis: Callable[..., Any], rows: int) -> Callable[..., Any]:
    """A spline or polynomial function that refuses to make too many columns."""

    @functools.wraps(basis)
    def checked(*args: Any, **options: Any) -> Any:
        """Check the number of columns that is asked for, and then make the basis."""
        for size in (*args[1:2], options.get("df"), options.get("degree")):
            if isinstance(size, Integral):
                check_design_size(int(size), rows, "Give the spline or polynomial fewer terms.")
        return basis(*args, **options)

    return checked


def _parse(text: str) -> tuple[list[list[str]], dict[str, list[str]], list[str], list[str]]:
    """A formula's `terms`, `names_in_factor` and `computed`, and the functions that it calls."""
    import formulaic

    if not isinstance(text, str):
        raise ArgumentError(f"formula must be a string, such as 'origin + age'; found {text!r}.")
    names_in_factor: dict[str, list[str]] = {}
    computed: list[str] = []
    functions: list[str] = []
    with explain_errors(text, "read", "Write it as in 'origin + sex + age + I(age**2)'."):
        parsed: Any = formulaic.Formula(text)
        outside_code = re.sub(r"\(.*\)|\{.*\}|`.*`", "", text)
        if not isinstance(parsed, formulaic.SimpleFormula) or "|" in outside_code:
            raise ValueError("it has several parts, but the outcome is always the next state.")
        for factor in dict.fromkeys(factor for term in parsed for factor in term.factors):
            if factor.eval_method.value == "lookup":
                names_in_factor[factor.expr] = [factor.expr]
            elif factor.eval_method.value == "python":
                names_in_factor[factor.expr], called = _names_in_code(factor.expr)
                computed.append(factor.expr)
                functions += called
    terms = [[f.expr for f in term.factors if f.expr in names_in_factor] for term in parsed]
    return terms, names_in_factor, computed, functions


def _names_in_code(code: str) -> tuple[list[str], list[str]]:
    """The names of the values that a computed factor uses, and of the functions that it calls.

    A column whose name has spaces is written in backticks, or as Q("name").
    """
    nodes = list(ast.walk(ast.parse(re.sub(r"`([^`]*)`", lambda m: f"Q({m[1]!r})", code.strip()))))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    called = [call.func for call in calls]
    quoted = [call.args[0] for call in calls if getattr(call.func, "id", "") == "Q" and call.args]
    values = [node.id for node in nodes if isinstance(node, ast.Name) and node not in called]
    values += [str(node.value) for node in quoted if isinstance(node, ast.Constant)]
    return values, [node.id for node in called if isinstance(node, ast.Name)]
