"""From a formula to a design matrix, for the data and later for new values of the covariates.

The fits never use the formula's own columns, which may be badly scaled, as age and age cubed are.
They use an orthonormal basis of those columns. Coefficients of the formula's own columns are called
*raw*, and are computed only for reports.

A *cell* is one distinct combination of age and covariates. A *factor* is a part of a term in the
formula: a column such as ``sex``, or code such as ``bs(age, df=4)``. What a design *learns* from
the data are the levels of categories, the knots of splines and the constants for centring.
"""

from __future__ import annotations

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msxr.errors import ArgumentError, FitError, LimitError
from msxr.fitting.data.rows import describe_values
from msxr.fitting.formulas.formula import Formula, check_design_size, explain_errors
from msxr.kernels.arrays import Floats, Ints
from msxr.table.labels import listing, show
from msxr.table.sources import coarse

MAX_LEVELS = 500  # A category with more levels is probably a number that was read as text.
MIN_NEW_PART = 1e-11  # A column is collinear if less of it lies outside the columns before it.
CONTROL_ROWS = 5000  # So many rows are kept, to notice if a user's function changes later.


@dataclass(frozen=True, eq=False)
class Averages:
    """Covariates that a prediction holds at their means.

    `profiles` has a row for each combination of the categorical ones, and each numeric one is
    constant at its mean. `share` is the part of the sample that has each profile.
    """

    profiles: pd.DataFrame
    share: Floats


@dataclass(frozen=True, eq=False)
class Design:
    """A formula together with what it learnt from the data: levels, knots and centres.

    Attributes
    ----------
    model_spec
        formulaic's record of what was learnt.
    names
        The names of the formula's P columns.
    integer_columns
        The covariates that must stay integers, such as an index into an array. Others are made
        floats, because powers and products of integers overflow silently.
    to_raw : (P, P)
        The formula's columns times this matrix are orthonormal in the data. So this matrix times
        the fitted coefficients gives the raw coefficients.
    checksums : (P,)
        A rounded number for each column, which tells it from other columns.
    control_rows, control_values
        Some rows of the data, and the formula's columns at those rows.
    where
        The group, as messages name it.
    """

    formula: Formula
    model_spec: Any
    names: list[str]
    integer_columns: list[str]
    to_raw: Floats
    checksums: Floats
    control_rows: pd.DataFrame
    control_values: Floats
    where: str

    @classmethod
    def learn(
        cls, formula: Formula, cells: pd.DataFrame, cell: Ints, where: str, exact_ages: bool
    ) -> tuple[Design, Floats]:
        """Learn a design from the data, and return it with its orthonormal matrix at the `cells`.

        `cells` are the distinct ages and covariates, and `cell` says which of them each step of
        the data has. With `exact_ages`, splines reach out to whole years of age, because tables
        begin and end there.
        """
        cells = formula.with_aliases(cells)
        with explain_errors(formula.text, f"evaluated{where}", "Check its names and functions."):
            integer_columns, factors = _integer_columns(formula, cells)
            _check_size(formula, cells, factors)
            numbers = _in_floats(cells, integer_columns)
            matrix = _model_matrix(formula, numbers)
            if matrix.model_spec.transform_state:  # knots and centres count every step
                every_step = numbers.iloc[cell].reset_index(drop=True)
                if exact_ages and re.search(r"\b(bs|cr|cs)\(", formula.text):
                    bounds = [np.floor(cells["age"].min()), np.ceil(cells["age"].max())]
                    ends = formula.with_aliases(every_step.iloc[[0, 0]].assign(age=bounds))
                    every_step = pd.concat([every_step, ends], ignore_index=True)
                model_spec = _model_matrix(formula, every_step).model_spec
                matrix = model_spec.get_model_matrix(numbers, context=formula.variables.values())
            _check_levels(matrix.model_spec, factors)
        names = _column_names(formula, cells, list(matrix.model_spec.column_names))
        if not names:
            raise ArgumentError(
                f"The formula {formula.text!r} has no terms. Use '1' for a constant."
            )
        raw = _checked_finite(matrix, cells, names)
        orthonormal, to_raw, norm = _orthonormalize(raw, names, where)
        checksums = np.zeros(len(names))
        if formula.variables:
            checksums = coarse(np.cos(np.arange(len(raw))) @ (raw / norm))
        spread = np.linspace(0, len(raw) - 1, CONTROL_ROWS if formula.variables else 2).astype(int)
        control = np.unique([*spread, *raw.argmin(axis=0), *raw.argmax(axis=0)])
        design = cls(
            formula,
            matrix.model_spec,
            names,
            integer_columns,
            to_raw,
            checksums,
            cells.iloc[control],
            raw[control],
            where,
        )
        if formula.computed:
            design._check_rows_are_independent()
        return design, orthonormal

    def matrix(self, cells: pd.DataFrame, averages: Averages | None = None) -> Floats:
        """The design matrix at new ages and covariates, in the orthonormal basis.

        Covariates that `cells` lacks come from `averages`, and the rows are averaged over them.
        """
        if self.formula.variables and (term := self._changed_term(slice(None))):
            raise ArgumentError(
                f"The term {term!r} has other values than when the model was fitted: something "
                "that it uses has changed since. Restore that, or fit again."
            )
        if averages is not None:
            size = len(cells) * len(averages.share)
            check_design_size(len(self.names), size, "Give values for more of the covariates.")
            each_profile = self.matrix(cells.merge(averages.profiles, how="cross"))
            return averages.share @ each_profile.reshape(len(cells), len(averages.share), -1)
        cells = self.formula.with_aliases(cells)
        return _checked_finite(self._evaluate(cells), cells, self.names) @ self.to_raw

    def columns_of(self, term: str) -> list[str]:
        """The names of the design matrix's columns for a term such as "sex" in ``shared=``.

        `term` may also be the name of a single column.
        """

        def spelling(name: object) -> list[str]:
            """A term's factors, written so that spaces, kinds of quotes and order do not matter."""
            return sorted("".join(str(name).replace('"', "'").split()).split(":"))

        for own, positions in self.model_spec.term_indices.items():
            if spelling(own) == spelling(term):
                return [self.names[i] for i in positions]
        return [name for name in self.names if spelling(name) == spelling(term)]

    def _evaluate(self, frame: pd.DataFrame) -> Floats:
        """The formula's own columns at some rows, with the levels and knots that were learnt."""
        remedy = (
            "Keep to the levels and ranges in the data; a spline goes further if it is fitted with "
            "bs(..., extrapolation='extend') or wider bounds."
        )
        formula, spec, frame = (
            self.formula,
            self.model_spec,
            _in_floats(frame, self.integer_columns),
        )
        with explain_errors(formula.text, f"evaluated at these values{self.where}", remedy):
            factors = {
                code: formula.evaluate_factor(code, frame, spec.transform_state)
                for code in _learnt_levels(spec).keys() & set(formula.computed)
            }
            _check_levels(spec, factors)
            matrix = spec.get_model_matrix(frame, context=formula.variables.values())
        return np.asarray(matrix, dtype=float)

    def _changed_term(self, chosen: slice) -> str | None:
        """The name of a column whose values are no longer those of the fit, or None.

        The formula is evaluated again at the `chosen` rows of those that were kept from the data. A
        difference shows that a user's variable has changed, or that a term depends on other rows.
        """
        miss = abs(self._evaluate(self.control_rows.iloc[chosen]) - self.control_values[chosen])
        same = (miss <= 1e-9 * abs(self.control_values).max(axis=0)).all(axis=0)
        return None if same.all() else self.names[int(same.argmin())]

    def _check_rows_are_independent(self) -> None:
        """Refuse a term such as ``I(age - age.mean())``, which would mean something else later."""
        if term := self._changed_term(slice(1)) or self._changed_term(slice(-1, None)):
            raise ArgumentError(
                f"The term {term!r} depends on other rows than its own, so it would change when a "
                "table is predicted. Use center() or scale(), which remember their constants, or "
                "compute the column beforehand."
            )


def _orthonormalize(raw: Floats, names: list[str], where: str) -> tuple[Floats, Floats, Floats]:
    """An orthonormal basis of the columns, the matrix that gives it, and the columns' lengths.

    A column that is a combination of those before it is refused.
    """
    from scipy.linalg import qr

    norm = np.sqrt(np.einsum("up,up->p", raw, raw))
    scaled = np.zeros((max(raw.shape), len(names)), order="F")  # no fewer rows than columns
    np.divide(raw, np.where(norm > 0, norm, 1.0), out=scaled[: len(raw)])
    q, r = qr(scaled, mode="economic", overwrite_a=True, check_finite=False)
    if (redundant := abs(r.diagonal()) < MIN_NEW_PART).any():
        term = names[int(redundant.argmax())]
        remedy = "Remove it, merge rare levels, or centre the variable if it is a high power."
        if re.search(r"\bc[crs]\(", term) and "constraints" not in term:
            remedy = "This spline includes a constant: give it constraints='center'."
        raise FitError(
            f"The term {term!r} cannot be estimated{where}: in these data it is zero, or a "
            f"combination of the terms before it. {remedy}"
        )
    sign = np.sign(r.diagonal())  # LAPACK's own choice of signs may depend on rounding
    q *= sign
    return q, np.linalg.solve(r, np.diag(sign)) / norm[:, None], norm


def _model_matrix(formula: Formula, frame: pd.DataFrame) -> Any:
    """formulaic's design matrix, with levels and knots learnt from this frame."""
    from formulaic import model_matrix

    context = formula.variables.values()
    return model_matrix(formula.text, frame, context=context, na_action="raise", output="numpy")


def _in_floats(frame: pd.DataFrame, except_for: list[str]) -> pd.DataFrame:
    """Turn integer columns into floats, so that a formula's powers and products cannot overflow.

    The columns in `except_for` stay as they are.
    """
    names = [n for n, dtype in frame.dtypes.items() if dtype.kind in "iu" and n not in except_for]
    return frame.assign(**{name: frame[name].to_numpy(dtype=float) for name in names})


def _integer_columns(formula: Formula, cells: pd.DataFrame) -> tuple[list[str], dict[str, Any]]:
    """Find the columns that the formula needs as integers, and the values of its computed factors.

    A column is needed as integers if some factor fails on floats, as ``years[grade]`` does.
    """
    from formulaic.errors import FactorEvaluationError

    def factors_that_work(integers: list[str]) -> dict[str, Any]:
        """The values of the computed factors that do not fail if only `integers` stay integers."""
        found, frame = {}, _in_floats(cells, integers)
        for code in formula.computed:
            with suppress(FactorEvaluationError):
                found[code] = formula.evaluate_factor(code, frame)
        return found

    on_floats = factors_that_work([]) if formula.computed else {}
    if len(on_floats) == len(formula.computed):
        return [], on_floats
    for code in set(formula.computed) - set(on_floats):
        formula.evaluate_factor(code, cells)  # raises the error, unless floats were its cause
    integers = list(cells)
    for name in cells:
        others = [other for other in integers if other != name]
        if len(factors_that_work(others)) == len(formula.computed):
            integers = others
    factors = factors_that_work(integers)
    for code in on_floats.keys() & factors.keys():
        a, b = np.asarray(on_floats[code]), np.asarray(factors[code])
        if (
            a.dtype.kind in "fiu"
            and b.dtype.kind in "fiu"
            and not np.allclose(a, b, equal_nan=True)
        ):
            raise ValueError(f"{code} overflows, as another term needs {listing(integers)} whole.")
    return integers, factors


def _column_names(formula: Formula, cells: pd.DataFrame, names: list[str]) -> list[str]:
    """The names of the design matrix's columns, with levels written as the user's data have them.

    Integers are made floats for the fit, which would turn ``C(x)[T.2]`` into ``C(x)[T.2.0]``.
    """
    if any(".0" in name.partition("[")[2] for name in names):
        with suppress(ArgumentError), explain_errors(formula.text, "evaluated", ""):
            theirs = list(_model_matrix(formula, cells).model_spec.column_names)
            return theirs if len(theirs) == len(names) else names
    return names


def _check_size(formula: Formula, cells: pd.DataFrame, factors: dict[str, Any]) -> None:
    """Refuse too large a design matrix before it is made, by counting each factor's columns."""
    width = {}
    for name, values in cells.items():
        if values.dtype == "category":
            width[name] = max(len(values.cat.categories) - 1, 1)
            if width[name] >= MAX_LEVELS:
                raise LimitError(
                    f"{name!r} has {len(values.cat.categories):,} levels, and each would get "
                    "coefficients. If it is a number that was read as text, convert it."
                )
    for code, values in factors.items():
        if isinstance(values, dict):  # a spline's columns
            width[code] = len(values)
        elif np.ndim(values) != 1:
            width[code] = math.prod(np.shape(values)[1:])
        elif code.startswith("C(") or _is_text_or_category(values):
            width[code] = max(len(_distinct(values)) - 1, 1)
    columns = sum(math.prod(width.get(factor, 1) for factor in term) for term in formula.terms)
    remedy = "Check that no identifier or measurement is taken for a category."
    check_design_size(columns, len(cells), remedy)


def _is_text_or_category(values: Any) -> bool:
    """Whether a factor's values are not numbers, so that they will be coded as dummy variables."""
    return not pd.api.types.is_numeric_dtype(getattr(values, "dtype", np.asarray(values).dtype))


def _distinct(values: Any) -> list[Any]:
    """The values that a factor takes, without missing ones."""
    return pd.Series(np.asarray(values)).dropna().drop_duplicates().tolist()


def _learnt_levels(model_spec: Any) -> dict[str, list[Any]]:
    """The levels of each categorical factor, as they were in the data."""
    return {f.expr: list(coding.levels) for f, coding in model_spec.factor_contrasts.items()}


def _check_levels(model_spec: Any, factors: dict[str, Any]) -> None:
    """Refuse a level that has no coefficient, which formulaic would code as the reference."""
    for code, known in _learnt_levels(model_spec).items():
        if code in factors and (new := [v for v in _distinct(factors[code]) if v not in known]):
            raise ValueError(f"{code} is {listing(new)}, and its levels are {listing(known)}.")


def _checked_finite(matrix: Any, frame: pd.DataFrame, names: list[str]) -> Floats:
    """A design matrix as an array. An entry that is not finite is refused, with its covariates."""
    values = np.asarray(matrix, dtype=float)
    if not np.isfinite(values).all():
        i, j = np.argwhere(~np.isfinite(values))[0]
        raise ArgumentError(
            f"The term {names[j]!r} is {show(values[i, j])} at "
            f"{describe_values(frame.iloc[[i]])}. Change the term, or leave those values out."
        )
    return values
