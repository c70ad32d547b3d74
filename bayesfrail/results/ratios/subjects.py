"""Pairs of subjects who differ in one covariate, described by the columns of the user's data.

Encoding both as new data changes every term that holds the covariate: its interactions, powers, splines and so on.
An argument named ``factor`` is one operand of a term, as ``np.log(x)`` is of ``np.log(x):z``. It may be numeric.
"""

import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayesfrail._types import Array
from bayesfrail.data.survival import SurvivalData
from bayesfrail.data.weights import weighted_mean, weighted_quantiles
from bayesfrail.errors import DataError
from bayesfrail.formula.evaluator import ExpressionEvaluator, as_matrix
from bayesfrail.formula.expressions import Expression
from bayesfrail.formula.operators import ExpressionValue
from bayesfrail.formula.parser import required_columns
from bayesfrail.io import columns, labels
from bayesfrail.terms.predictor_targets import DesignColumn, strip_period_suffix

ColumnValues: TypeAlias = Mapping[str, ExpressionValue]  # a value for each of some columns of the data

QUARTILES = (0.25, 0.5, 0.75)
_MAX_GROUP_VALUES = 10  # a number with no more values than this divides the subjects into groups
_FACTOR_FUNCTIONS = ("C", "factor")


class SubjectPair(NamedTuple):
    """Two subjects to compare, as by a hazard ratio.

    Attributes
    ----------
    label : str
    reference, compared : mapping
        The values in which each of the two differs from the data's reference subject.
    n_units : float
        By how many units of the covariate they differ. If that is not 1, the difference of their encoded rows is
        divided by it, to give the ratio of one unit.
    """

    label: str
    reference: ColumnValues
    compared: ColumnValues
    n_units: float = 1.0

    def within(self, subgroup: ColumnValues) -> "SubjectPair":
        """Return the same comparison between two subjects who both have the values of ``subgroup``."""
        return self._replace(reference={**subgroup, **self.reference}, compared={**subgroup, **self.compared})


class Level(NamedTuple):
    """A value of a covariate to report: its text, the columns' values that give it, and the mask of its rows.

    A chosen value of a continuous covariate is no group of rows, and has no mask.
    """

    text: str
    values: ColumnValues
    is_member: Array | None = None


def format_value(value: object) -> str:
    """Return a value from the data as a label shows it: to 4 figures or, as for a calendar year, to 2 decimals."""
    if isinstance(value, float | np.floating):
        return f"{value:.4g}" if abs(float(value)) < 100 else f"{value:.2f}".rstrip("0").removesuffix(".")
    return str(value.date()) if isinstance(value, pd.Timestamp) and value == value.normalize() else str(value)


def covariate_name(column: DesignColumn) -> str:
    """Return the name of a design's column, without the period of a ``tve()``."""
    return strip_period_suffix(column.term) if column.target.is_period else column.term


def _is_binary(values: Array | pd.Series) -> bool:
    return values.dtype.kind in "biuf" and bool(np.isin(values, (0, 1)).all())


def _describe_values(column: pd.Series) -> str:
    """Return a column's one value, the list of its labels, or the range of its numbers."""
    _, values = columns.codes_and_levels(column)
    if labels.is_text(column) or len(values) == 1:
        return " or ".join(map(format_value, values))
    return f"{format_value(values[0])} to {format_value(values[-1])}"


class SubjectPairBuilder:
    """The reference subject of some data, and its comparisons with subjects who differ from it in one covariate.

    That subject has the reference level of each factor, 0 for a column of 0 and 1, and the mean of any other column.

    Parameters
    ----------
    data : SurvivalData
    custom_inputs : collection of str
        Further columns of the data, which a hand-written PyMC model uses and no formula does.
    imputed : sequence of SurvivalData
        For a pooled fit, every imputed data set. Means, quantiles and masks are then of their rows in turn.
    """

    def __init__(
        self, data: SurvivalData, custom_inputs: Collection[str] = (), imputed: Sequence[SurvivalData] = ()
    ) -> None:
        self._data = data
        self._tables = imputed or [data]  # whose rows, one table after another, give the defaults and the masks
        self._frame = pd.concat([one.frame for one in imputed], ignore_index=True) if imputed else data.frame
        self._custom_inputs = custom_inputs
        self._evaluators = {str(evaluator): evaluator for evaluator in data.design.evaluators}
        self._values = {text: evaluator(self._frame) for text, evaluator in self._evaluators.items()}

    def column(self, name: str) -> pd.Series:
        """Return a column's fitted values: those of every imputed data set, if there are several."""
        return self._frame[name]

    def _evaluators_using(self, names: Collection[str]) -> list[ExpressionEvaluator]:
        """Return the formula's expressions that use any of these columns."""
        return [evaluator for evaluator in self._evaluators.values() if not set(evaluator.variables).isdisjoint(names)]

    def _is_discrete(self, evaluator: ExpressionEvaluator) -> bool:
        """Return whether an expression is a factor, a condition or part of the strata."""
        values = self._values[str(evaluator)]
        if evaluator.expression.function_name in _FACTOR_FUNCTIONS or str(evaluator) in map(
            str, self._data.formula.strata
        ):
            return True
        return isinstance(values, pd.Series) and (labels.is_text(values) or _is_binary(values))

    def has_levels(self, name: str) -> bool:
        """Return whether the model tells a column's values apart as levels, so that its mean is meaningless."""
        column = self._frame[name]
        if labels.is_text(column) or _is_binary(column):
            return True
        if name in self._custom_inputs:  # whole numbers from 0 or 1 on may be an index
            return column.dtype.kind in "iu" and column.min() in (0, 1) and column.nunique() == np.ptp(column) + 1
        evaluators = self._evaluators_using([name])
        discrete = [
            evaluator.expression
            for evaluator in evaluators
            if evaluator.variables == [name] and self._is_discrete(evaluator)
        ]
        as_factors = [part.arguments()[0][0] if part.function_name in _FACTOR_FUNCTIONS else part for part in discrete]
        return len(discrete) == len(evaluators) or any(part.column == name for part in as_factors)

    def is_factor(self, name: str) -> bool:
        """Return whether each of a column's values is a level. In ``I(age > 60)``, age has levels and is no factor."""
        column = self._frame[name]
        return labels.is_text(column) or (
            self.has_levels(name) and self._level_codes([name]).max() + 1 == column.nunique()
        )

    def is_linear(self, name: str) -> bool:
        """Return whether the formula uses a number only as it stands, so that every unit of it has the same ratio."""
        evaluators = self._evaluators_using([name])
        return not self.has_levels(name) and [evaluator.expression.column for evaluator in evaluators] == [name]

    def is_two_codes(self, name: str) -> bool:
        """Return whether a column has just two values, which are 1 apart, as a treatment coded 1 and 2 has."""
        column = self._frame[name]
        return column.dtype.kind in "iuf" and column.nunique() == 2 and column.max() - column.min() == 1

    def _level_codes(self, names: Sequence[str]) -> Array:
        """Return codes, ``(n_rows,)``, shared by the rows that the model cannot tell apart by some columns."""
        evaluators = self._evaluators_using(names)
        if evaluators and all(set(evaluator.variables) <= set(names) for evaluator in evaluators):
            keys = [key for evaluator in evaluators for key in as_matrix(self._values[str(evaluator)]).T]
        else:
            keys = [columns.codes_and_levels(self._frame[name])[0] for name in names]
        return pd.DataFrame(dict(enumerate(keys))).groupby(list(range(len(keys))), sort=False).ngroup().to_numpy()

    def _level_rows(self, names: Sequence[str]) -> tuple[Array, list[str]]:
        """Return the position of a row at each level that some columns make, and its label. The reference is first."""
        design = self._data.design
        in_order = np.lexsort([columns.codes_and_levels(self._frame[name])[0] for name in reversed(names)])
        rows = in_order[~pd.Index(self._level_codes(names)[in_order]).duplicated()]

        numbered = enumerate(design.column_factors)
        main_columns = [
            k
            for k, factors in numbered
            if len(factors) == 1 and set(required_columns(factors, self._frame)) == set(names)
        ]
        contrasts = np.hstack([one.rows.X[main_columns] for one in self._tables])[:, rows]
        reference = np.argmin(contrasts.any(axis=0))
        order = [reference, *np.delete(np.arange(len(rows)), reference)]
        rows = rows[order]
        contrasts = contrasts[:, order]

        # A level has the name of its coefficient, if that is all that sets it apart from the reference.
        is_dummy = (np.count_nonzero(contrasts, axis=1) == 1) & (contrasts.sum(axis=1) == 1)
        coefficients = [covariate_name(design.columns[k]) for k in main_columns]
        level_names = []
        for row, contrast in zip(rows, contrasts.T):
            differing = np.flatnonzero(contrast != contrasts[:, 0])
            if differing.size and is_dummy[differing].all() and not contrasts[:, 0].any():
                level_names.append(coefficients[differing[0]])
            else:
                level_names.append(":".join(self._level_name(name, row) for name in names))
        return rows, level_names

    def _level_name(self, name: str, row: int) -> str:
        column = self._frame[name]
        return name if _is_binary(column) and column.iloc[row] == 1 else f"{name}[T.{column.iloc[row]}]"

    def row_values(self, names: Collection[str], position: int) -> dict[str, ExpressionValue]:
        """Return the values of some columns in one fitted row."""
        return {name: self._frame[name].iloc[position] for name in names}

    def levels(self, names: Sequence[str]) -> list[Level]:
        """Return the levels that some columns make, the reference first. One of several numbers is a range."""
        codes = self._level_codes(names)
        rows, _ = self._level_rows(names)
        levels = []
        for row in rows:
            is_member = codes == codes[row]
            texts = [_describe_values(self._frame[name][is_member]) for name in names]
            levels.append(Level(", ".join(texts), self.row_values(names, row), is_member))
        return levels

    def levels_of_expression(self, factor: Expression) -> list[Level]:
        """Return the levels of a discrete expression, such as ``I(age > 60)``, each under the expression's value."""
        values = as_matrix(self._values[str(factor)])[:, 0]
        levels = self.levels(factor.variables(self._frame.columns))
        return [level._replace(text=format_value(values[level.is_member][0])) for level in levels]

    def level_at(self, name: str, value: Hashable) -> Level:
        """Return a column's value as a level. It has members if some rows have it, unless the column is continuous."""
        column = self._frame[name]
        has_value = (column == value).to_numpy()
        has_levels = self.has_levels(name)
        if not (has_value.any() and (has_levels or column.nunique() <= _MAX_GROUP_VALUES)):
            return Level(format_value(value), {name: value})
        if not has_levels or self.is_factor(name):
            return Level(format_value(value), {name: value}, has_value)
        codes = self._level_codes([name])
        is_member = codes == codes[has_value.argmax()]
        return Level(_describe_values(column[is_member]), {name: value}, is_member)

    def _interpolated_quantiles(self, values: Array, probabilities: Sequence[float] | Array) -> Array:
        """Return quantiles of ``(n_rows,)`` values under the rows' weights. Pieces of split follow-up count once."""
        weights = np.tile(self._data.split_invariant_weights, len(self._tables))
        return weighted_quantiles(values[weights > 0], weights[weights > 0], np.asarray(probabilities))

    def quantiles(self, name: str, probabilities: Sequence[float] | Array) -> list[Hashable]:
        """Return the distinct values in a column that are at, or just below, some quantiles."""
        codes, values = columns.codes_and_levels(self._frame[name])
        ranks = self._interpolated_quantiles(codes, probabilities)
        return values[np.unique(ranks.astype(np.int64))].tolist()

    def grid(self, name: str, n_points: int) -> list[Hashable]:
        """Return evenly spaced values over a number's range or, if the model takes no others, some of its own."""
        column = self._frame[name]
        if self._takes_fractions(name):
            return np.linspace(column.min(), column.max(), n_points).tolist()
        return self.quantiles(name, np.linspace(0, 1, n_points))

    def _takes_fractions(self, name: str) -> bool:
        """Return whether a column takes values between its own. Dates and a custom model's integers do not."""
        return self._frame[name].dtype.kind in ("f" if name in self._custom_inputs else "iuf")

    def typical_values(self, name: str, probabilities: Sequence[float] | Array = QUARTILES) -> list[Hashable]:
        """Return a factor's levels, or a number's values at some quantiles, or all its values if they are no more."""
        _, distinct = columns.codes_and_levels(self._frame[name])
        is_short = self.is_factor(name) or len(distinct) <= len(probabilities)
        return distinct.tolist() if is_short else self.quantiles(name, probabilities)

    def subgroups(self, name: str) -> list[Level]:
        """Return the levels of a column, the categories that the formula cuts it into, or else its quartiles."""
        if self.has_levels(name) and not self.is_factor(name):
            return self.levels([name])
        return [self.level_at(name, value) for value in self.typical_values(name)]

    def default_reference(self, name: str) -> Hashable:
        """Return the reference level of a factor, the 0 of another column of 0 and 1, or the median of a number."""
        column = self._frame[name]
        functions = {evaluator.expression.function_name for evaluator in self._evaluators_using([name])}
        if _is_binary(column) and functions.isdisjoint(_FACTOR_FUNCTIONS):
            return column.min()
        if self.is_factor(name):
            return self.reference[name]
        if not self._takes_fractions(name) or column.nunique() == 2:
            return self.quantiles(name, [0.5])[0]
        return self._interpolated_quantiles(column.to_numpy(float), [0.5]).item()

    def _mean(self, name: str) -> ExpressionValue:
        column = self._frame[name]
        if column.dtype.kind == "M":
            return column.mean()
        mean = weighted_mean(column.to_numpy(float), np.tile(self._data.weights.row_weights, len(self._tables)))
        return round(mean) if name in self._custom_inputs and column.dtype.kind in "iu" else mean

    @cached_property
    def reference(self) -> dict[str, ExpressionValue]:
        """The reference subject, by column. Its cluster and groups are those of the first row."""
        subject = self.row_values(self._frame.columns, 0)
        strata_columns = required_columns(self._data.formula.strata, self._frame.columns)
        for name in [*self._data.design.input_columns, *self._custom_inputs]:
            if not self.has_levels(name):
                subject[name] = self._mean(name)
            elif name in strata_columns:  # not every combination of the columns' first levels need be a stratum
                subject |= self.row_values([name], int(np.argmin(self._data.rows.stratum)))
            else:
                subject |= self.row_values([name], self._level_rows([name])[0][0])
        return subject

    def build_subjects(self, *changes: ColumnValues) -> pd.DataFrame:
        """Return a row for each change: the reference subject, with those values in some of its columns."""
        return pd.DataFrame([{**self.reference, **change} for change in changes])

    def _pairs_for_levels(self, names: Sequence[str]) -> list[SubjectPair]:
        """Compare each level that some columns make with the reference level."""
        (reference, *others), (_, *level_names) = self._level_rows(names)
        return [
            SubjectPair(label, self.row_values(names, reference), self.row_values(names, other))
            for label, other in zip(level_names, others)
        ]

    def pairs_for_column(self, name: str) -> list[SubjectPair]:
        """Compare each level of a column with its reference level, or else one unit above its mean with its mean.

        A spline may end less than a unit above the mean. The step is then the largest power of 10 within the data.
        """
        if self.has_levels(name):
            return self._pairs_for_levels([name])
        column = self._frame[name]
        mean = self.reference[name]
        above = {name: mean + (pd.Timedelta(days=1) if column.dtype.kind == "M" else 1)}
        is_narrow = column.dtype.kind != "M" and 0 < column.max() - mean < 1
        if is_narrow and not self.can_encode(self.build_subjects({}, above)):
            step = 10.0 ** math.floor(math.log10(column.max() - mean))
            return [SubjectPair(f"{name} (per {step:g})", {}, {name: mean + step})]
        return [SubjectPair(name, {}, above)]

    def is_standalone_expression(self, factor: Expression) -> bool:
        """Return whether an expression, such as ``np.log(x)``, has one value a row and its columns to itself."""
        _, *others = self._evaluators_using(factor.variables(self._frame.columns))
        return factor.column is None and not others and as_matrix(self._values[str(factor)]).shape[1] == 1

    def is_discrete(self, factor: Expression) -> bool:
        """Return whether a component of a term is categorical or a condition."""
        return self._is_discrete(self._evaluators[str(factor)])

    def pairs_for_factor(self, factor: Expression) -> list[SubjectPair]:
        """Compare by one component of a term, if it is a standalone expression, or else by each column in it."""
        names = factor.variables(self._frame.columns)
        if not self.is_standalone_expression(factor):
            return [pair for name in names for pair in self.pairs_for_column(name)]
        if self.is_discrete(factor):
            return self._pairs_for_levels(names)
        at_reference = as_matrix(self._evaluators[str(factor)](self.build_subjects({}))).item()
        distance = as_matrix(self._values[str(factor)])[:, 0] - at_reference
        farthest = int(np.argmax(np.abs(distance)))
        return [SubjectPair(str(factor), {}, self.row_values(names, farthest), distance[farthest])]

    def can_encode(self, subjects: pd.DataFrame) -> bool:
        """Return whether the formula can be evaluated for new subjects. One with a rank, say, cannot."""
        try:
            self._data.design.encode_new(subjects)
        except DataError:
            return False
        return True
