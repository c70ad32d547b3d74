"""Encoders of covariates and of groupings, which remember the levels in the fitted rows."""

from collections.abc import Sequence
from typing import NoReturn

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues

from bayesfrail._types import Array
from bayesfrail.errors import DataError, warn
from bayesfrail.formula.evaluator import ExpressionEvaluator, as_column, as_matrix
from bayesfrail.formula.expressions import Expression
from bayesfrail.formula.operators import Arithmetic, ExpressionValue
from bayesfrail.io import columns, dates, labels

_ONE_GROUP = pd.Index(["all"])
_PLURALS = {"level": "levels", "stratum": "strata"}


def is_numeric(values: ExpressionValue) -> bool:
    """Return whether a covariate's values are one column of numbers."""
    return type(values) is pd.Series and values.dtype.kind in "biuf"


def _has_contrasts(values: ExpressionValue) -> bool:
    """Return whether the values come from ``C()``."""
    return isinstance(values, FactorValues) and values.__formulaic_metadata__.kind.value == "categorical"


def _refuse_unseen(name: str, noun: str, column: pd.Series, unseen: Array, known: pd.Index) -> NoReturn:
    fault = f"has the {noun} {columns.format_values(column[unseen].unique())}, unseen in the data fitted,"
    columns.raise_column_error(
        name, fault, column.index, unseen, f"The known {_PLURALS[noun]} are {columns.format_values(known, 12)}."
    )


class CovariateEncoder:
    """An encoder of one factor of a formula's terms, which yields values that formulaic can put in a design matrix.

    ``n_columns`` is how many columns the factor makes as a term by itself. ``levels`` is None unless it is categorical.
    """

    def __init__(self, expression: Expression, arithmetic: Arithmetic) -> None:
        self.evaluator = ExpressionEvaluator(expression, arithmetic)
        self.n_columns = 1
        self.levels: pd.Index | None = None
        arguments = expression.arguments()[0]
        # The x of C(x), or else the whole expression.
        self._coded_expression = (
            arguments[0] if expression.function_name in ("C", "factor") and arguments else expression
        )

    def fit_transform(self, frame: pd.DataFrame, repeats: Array | None) -> ExpressionValue:
        """Learn the levels and any transform from ``frame``, and return the values in its rows."""
        values = self.evaluator.fit_transform(frame, repeats)
        if _has_contrasts(values) or (isinstance(values, pd.Series) and labels.is_text(values)):
            column = as_column(values, frame.index, str(self._coded_expression))
            self._learn_levels(column)
            if not _has_contrasts(values) and dates.has_date_like_labels(column):
                warn(dates.date_covariate_message(column))
        elif type(values) is not pd.Series:
            self.n_columns = as_matrix(values).shape[1]
        return self._prepare(values, frame.index)

    def _learn_levels(self, column: pd.Series) -> None:
        levels = columns.codes_and_levels(column)[1]
        if len(levels) == 1:
            raise DataError(
                f"Covariate '{column.name}' is constant: it is {columns.format_values(levels)} in every row. Drop it."
            )
        is_computed = self._coded_expression.column is None and column.dtype.kind == "f"
        self.levels = levels.astype(float) if is_computed else levels
        self.n_columns = len(levels) - 1

    def __call__(self, frame: pd.DataFrame) -> ExpressionValue:
        return self._prepare(self.evaluator(frame), frame.index)

    def _prepare(self, values: ExpressionValue, index: pd.Index) -> ExpressionValue:
        if self.levels is not None:
            coded = self._categorical(as_column(values, index, str(self._coded_expression)), self.levels)
            return FactorValues(coded, metadata=values.__formulaic_metadata__) if _has_contrasts(values) else coded
        if type(values) is not pd.Series:
            return values
        if values.dtype.kind == "M":
            raise DataError(
                f"Column '{self._coded_expression}' holds dates. Turn it into a number, such as years since a start."
            )
        if not is_numeric(values):
            values = pd.Series(columns.to_float_array(values, self._coded_expression))
        return self.evaluator.arithmetic.cast_covariate(values)

    def _categorical(self, column: pd.Series, levels: pd.Index) -> pd.Series:
        codes = labels.match_labels(levels, column)
        undefined = column.isna().to_numpy()
        if undefined.any():
            remedy = "Correct or drop those rows, or change the transformation."
            columns.raise_column_error(column.name, "is undefined", column.index, undefined, remedy)
        if (unseen := codes < 0).any():
            _refuse_unseen(str(column.name), "level", column, unseen, levels)
        return pd.Series(pd.Categorical.from_codes(codes, levels))


class Grouping:
    """Groups, such as strata, formed by the combinations of the values of some expressions.

    ``labels`` names the groups in the fitted rows, and a group's *code* is its position there. ``codes`` holds those
    of the fitted rows. With no expression there is one group.
    """

    def __init__(self, parts: Sequence[Expression], arithmetic: Arithmetic, separator: str = ", ") -> None:
        self.expressions = tuple(parts)
        self._arithmetic = arithmetic
        self._separator = separator
        self.evaluators = [ExpressionEvaluator(part, arithmetic) for part in parts]
        self.labels = _ONE_GROUP.copy()
        self.codes = np.zeros(0, np.int64)
        self._coded_parts: list[tuple[Array, pd.Index]] = []

    def __str__(self) -> str:
        return self._separator.join(map(str, self.evaluators))

    def unfitted_copy(self) -> "Grouping":
        """Return a grouping by the same expressions that has learned nothing, for use on other rows."""
        return Grouping(self.expressions, self._arithmetic, self._separator)

    def fit_transform(self, frame: pd.DataFrame, repeats: Array | None = None) -> Array:
        """Learn the groups from ``frame``, and return each row's code."""
        values = [part.fit_transform(frame, repeats) for part in self.evaluators]
        self._coded_parts = self._code_parts(values, frame.index)
        codes, self.labels = self._combine(self._coded_parts, frame.index)
        self.codes = codes
        return codes

    def extend_levels(self, levels: pd.Index) -> None:
        """Make ``levels`` the groups of a fitted grouping by one expression, though no fitted row may have some."""
        positions = labels.match_labels(levels, self.labels)
        if (positions < 0).any():
            lacking = columns.format_values(self.labels[positions < 0])
            raise DataError(f"Column '{self}' has {lacking}, which its term has no level for.")
        self.codes = positions[self.codes]
        self.labels = levels
        self._coded_parts = [(self.codes, levels)]

    def _code_parts(self, values: list[ExpressionValue], index: pd.Index) -> list[tuple[Array, pd.Index]]:
        """Return, for each expression, the rows' codes and the levels."""
        return [columns.codes_and_levels(as_column(value, index, str(self))) for value in values]

    def _combine(self, coded: list[tuple[Array, pd.Index]], index: pd.Index) -> tuple[Array, pd.Index]:
        """Return the rows' codes and the labels for the combinations of levels that occur."""
        if not coded:
            return np.zeros(len(index), np.int64), _ONE_GROUP.copy()
        for part, (codes, _) in zip(self.evaluators, coded):
            if (codes < 0).any():
                columns.raise_column_error(part, "is missing", index, codes < 0, "Fill in or drop those rows.")
        if len(coded) == 1:
            return coded[0]
        combined = np.zeros(len(index), np.int64)
        for codes, levels in coded:
            _, example, combined = np.unique(combined * len(levels) + codes, return_index=True, return_inverse=True)
        labels_per_part = [map(str, levels[codes[example]]) for codes, levels in coded]
        return combined, pd.Index([self._separator.join(names) for names in zip(*labels_per_part)])

    def find_known_codes(self, frame: pd.DataFrame) -> Array:
        """Return the code of each new row's stratum, which must be one of those fitted."""
        codes, seen = self._combine(
            self._code_parts([part(frame) for part in self.evaluators], frame.index), frame.index
        )
        fitted_codes = labels.match_labels(self.labels, seen)[codes]
        if (fitted_codes < 0).any():
            _refuse_unseen(str(self), "stratum", pd.Series(seen[codes], frame.index), fitted_codes < 0, self.labels)
        return fitted_codes

    def find_codes(self, frame: pd.DataFrame) -> Array:
        """Return the code of each new row's group, or -1 where it is missing or was not fitted."""
        coded = self._code_parts([part(frame) for part in self.evaluators], frame.index)
        part_codes = []
        for (codes, seen), (_, known) in zip(coded, self._coded_parts):
            part_codes.append(np.append(labels.match_labels(known, seen), -1)[codes])
        if len(part_codes) == 1:
            return part_codes[0]
        _, example = np.unique(self.codes, return_index=True)
        fitted = pd.MultiIndex.from_arrays([codes[example] for codes, _ in self._coded_parts])
        return fitted.get_indexer(pd.MultiIndex.from_arrays(part_codes)).astype(np.int64)

    def as_factor(self, codes: Array) -> pd.Series:
        """Return group codes as a categorical Series, to be a factor of a term."""
        return pd.Series(pd.Categorical.from_codes(codes, self.labels))
