"""Pairs of subjects who differ in one covariate, described by the columns of the user's data.

Encoding both as new data changes every term that holds the covariate: its interactions, powers, splines and so on.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfrail._types import Array
from bayesfrail.data.survival import SurvivalData
from bayesfrail.data.weights import weighted_mean
from bayesfrail.errors import DataError
from bayesfrail.formula.evaluator import ExpressionEvaluator, as_matrix
from bayesfrail.formula.expressions import Expression
from bayesfrail.formula.operators import ExpressionValue
from bayesfrail.formula.parser import required_columns
from bayesfrail.io import columns, labels
from bayesfrail.terms.predictor_targets import DesignColumn, strip_period_suffix

_FACTOR_FUNCTIONS = ("C", "factor")


class SubjectPair(NamedTuple):
    """Two subjects to compare, as by a hazard ratio.

    Attributes
    ----------
    label : str
    subjects : pandas.DataFrame
        Two rows of the data's columns: the reference, and then the subject compared with it.
    n_units : float
        By how many units of the covariate they differ. If that is not 1, the difference of their encoded rows is
        divided by it, to give the ratio of one unit.
    """

    label: str
    subjects: pd.DataFrame
    n_units: float = 1.0


def covariate_name(column: DesignColumn) -> str:
    """Return the name of a design's column, without the period of a ``tve()``."""
    return strip_period_suffix(column.term) if column.target.is_period else column.term


def _is_binary(values: Array | pd.Series) -> bool:
    return values.dtype.kind in "biuf" and bool(np.isin(values, (0, 1)).all())


class SubjectPairBuilder:
    """The reference subject of some data, and its comparisons with subjects who differ from it in one covariate.

    That subject has the reference level of each factor, 0 for a column of 0 and 1, and the mean of any other column.

    Parameters
    ----------
    data : SurvivalData
    containers : collection of str
        Further columns of the data, which a hand-written PyMC model uses and no formula does.
    """

    def __init__(self, data: SurvivalData, containers: Collection[str] = ()) -> None:
        self._data = data
        self._frame = data.frame
        self._containers = containers
        self._evaluators = {str(evaluator): evaluator for evaluator in data.design.evaluators}
        self._values = {text: evaluator(data.frame) for text, evaluator in self._evaluators.items()}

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
        if name in self._containers:  # whole numbers from 0 or 1 on may be an index
            return column.dtype.kind in "iu" and column.min() in (0, 1) and column.nunique() == np.ptp(column) + 1
        evaluators = self._evaluators_using([name])
        discrete = [
            evaluator.expression
            for evaluator in evaluators
            if evaluator.variables == [name] and self._is_discrete(evaluator)
        ]
        as_factors = [part.arguments()[0][0] if part.function_name in _FACTOR_FUNCTIONS else part for part in discrete]
        return len(discrete) == len(evaluators) or any(part.column == name for part in as_factors)

    def _level_rows(self, names: Sequence[str]) -> tuple[Array, list[str]]:
        """Return the position of a row at each level that some columns make, and its label. The reference is first."""
        design = self._data.design
        codes = [columns.codes_and_levels(self._frame[name])[0] for name in names]
        evaluators = self._evaluators_using(names)
        keys = codes
        if evaluators and all(set(evaluator.variables) <= set(names) for evaluator in evaluators):
            keys = [key for evaluator in evaluators for key in as_matrix(self._values[str(evaluator)]).T]
        rows = pd.DataFrame(dict(enumerate(keys))).iloc[np.lexsort(codes[::-1])].drop_duplicates().index.to_numpy()

        numbered = enumerate(design.column_factors)
        main_columns = [
            k
            for k, factors in numbered
            if len(factors) == 1 and set(required_columns(factors, self._frame)) == set(names)
        ]
        contrasts = design.rows.X[np.ix_(main_columns, rows)]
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

    def _row_values(self, names: Collection[str], position: int) -> dict[str, ExpressionValue]:
        return {name: self._frame[name].iloc[position] for name in names}

    def _mean(self, name: str) -> ExpressionValue:
        column = self._frame[name]
        if column.dtype.kind == "M":
            return column.mean()
        mean = weighted_mean(column.to_numpy(float), self._data.weights.row_weights)
        return round(mean) if name in self._containers and column.dtype.kind in "iu" else mean

    @cached_property
    def reference(self) -> dict[str, ExpressionValue]:
        """The reference subject, by column. Its cluster and groups are those of the first row."""
        subject = self._row_values(self._frame.columns, 0)
        strata_columns = required_columns(self._data.formula.strata, self._frame.columns)
        for name in [*self._data.design.input_columns, *self._containers]:
            if not self.has_levels(name):
                subject[name] = self._mean(name)
            elif name in strata_columns:  # not every combination of the columns' first levels need be a stratum
                subject |= self._row_values([name], int(np.argmin(self._data.rows.stratum)))
            else:
                subject |= self._row_values([name], self._level_rows([name])[0][0])
        return subject

    def build_subjects(self, *changes: Mapping[str, ExpressionValue]) -> pd.DataFrame:
        """Return a row for each change: the reference subject, with those values in some of its columns."""
        return pd.DataFrame([{**self.reference, **change} for change in changes])

    def _pairs_for_levels(self, names: Sequence[str]) -> list[SubjectPair]:
        """Compare each level that some columns make with the reference level."""
        (reference, *others), (_, *level_names) = self._level_rows(names)
        pairs = [
            self.build_subjects(self._row_values(names, reference), self._row_values(names, other)) for other in others
        ]
        return list(map(SubjectPair, level_names, pairs))

    def pairs_for_column(self, name: str) -> list[SubjectPair]:
        """Compare each level of a column with its reference level, or else one unit above its mean with its mean.

        A spline may end less than a unit above the mean. The step is then the largest power of 10 within the data.
        """
        if self.has_levels(name):
            return self._pairs_for_levels([name])
        column = self._frame[name]
        mean = self.reference[name]
        subjects = self.build_subjects({}, {name: mean + (pd.Timedelta(days=1) if column.dtype.kind == "M" else 1)})
        if column.dtype.kind != "M" and 0 < column.max() - mean < 1 and not self.can_encode(subjects):
            step = 10.0 ** math.floor(math.log10(column.max() - mean))
            return [SubjectPair(f"{name} (per {step:g})", self.build_subjects({}, {name: mean + step}))]
        return [SubjectPair(name, subjects)]

    def pairs_for_factor(self, factor: Expression) -> list[SubjectPair]:
        """Compare by one component of a term, such as ``np.log(x)``, or else by each of the data's columns in it.

        An expression is a covariate in its own right if it has one value a row, and nothing else uses its columns.
        """
        names = factor.variables(self._frame.columns)
        evaluator, *others = self._evaluators_using(names)
        values = as_matrix(self._values[str(evaluator)])
        if factor.column is not None or others or values.shape[1] > 1:
            return [pair for name in names for pair in self.pairs_for_column(name)]
        if self._is_discrete(evaluator):
            return self._pairs_for_levels(names)
        distance = values[:, 0] - as_matrix(evaluator(self.build_subjects({}))).item()
        farthest = int(np.argmax(np.abs(distance)))
        return [
            SubjectPair(str(factor), self.build_subjects({}, self._row_values(names, farthest)), distance[farthest])
        ]

    def can_encode(self, subjects: pd.DataFrame) -> bool:
        """Return whether the formula can be evaluated for new subjects. One with a rank, say, cannot."""
        try:
            self._data.design.encode_new(subjects)
        except DataError:
            return False
        return True
