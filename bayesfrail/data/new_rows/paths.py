"""Covariate paths: new ``(start, stop]`` rows that a column links into subjects whose covariates change over time.

Each of a subject's rows is one *segment* of its path, over which the covariates are constant.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfrail._types import Array, RowSelection
from bayesfrail.data import cleaning
from bayesfrail.data.survival import SurvivalData
from bayesfrail.formula.evaluator import evaluate
from bayesfrail.formula.parser import required_columns
from bayesfrail.io import columns
from bayesfrail.terms.design import DesignRows, PathSegment, check_none_missing
from bayesfrail.terms.new_data import clean_new_data

_JOIN_RTOL = 1e-9  # by which a row's start may miss the previous row's stop
_CONSTANT_REMEDY = "It must be the same along a path."
_START_STOP = {"start": "start", "time": "stop"}  # the columns of a path, by role, where the formula names none


@dataclass(frozen=True)
class PathRows(DesignRows):
    """Each subject's first segment, with the later ones. A short path is padded with segments that start at inf."""

    later_segments: tuple[PathSegment, ...] = field(kw_only=True)

    @classmethod
    def from_segments(cls, first: DesignRows, later: list[PathSegment]) -> "PathRows":
        return cls(**vars(first), later_segments=tuple(later))

    @property
    def path_segments(self) -> list[PathSegment]:
        return [
            PathSegment(np.zeros(1), DesignRows(self.X, self.offset, self.stratum, self.index, self.groups)),
            *self.later_segments,
        ]

    def _map_segments(
        self, transform: Callable[[DesignRows], DesignRows], chosen: RowSelection = slice(None)
    ) -> "PathRows":
        """Return the paths with ``transform`` applied to each segment's rows, keeping the ``chosen`` starts."""
        first, *later = self.path_segments
        return self.from_segments(
            transform(first.rows), [PathSegment(start[chosen], transform(rows)) for start, rows in later]
        )

    def take(self, chosen: RowSelection) -> "PathRows":
        return self._map_segments(lambda rows: rows.take(chosen), chosen)

    def with_group_levels(self, level: Array) -> "PathRows":
        return self._map_segments(lambda rows: rows.with_group_levels(level))

    def with_standardized_effect(self, deviate: float | Array) -> "PathRows":
        return self._map_segments(lambda rows: rows.with_standardized_effect(deviate))

    def covariate_pattern_ids(self, *more: Array) -> Array:
        """Return an id from 0 for each path, shared by paths equal in every segment and in each of ``more``."""
        # The starts are compared by rank, since some are inf.
        start_ranks = [np.unique(segment.start, return_inverse=True)[1] for segment in self.later_segments]
        return super().covariate_pattern_ids(
            *start_ranks, *(segment.rows.covariate_pattern_ids() for segment in self.later_segments), *more
        )


def _read_start_stop(fitted: SurvivalData, frame: pd.DataFrame) -> dict[str, Array]:
    """Return the new rows' starts and stops, under the keys ``"start"`` and ``"time"``."""
    formula = fitted.formula
    if "start" in formula.response:
        expressions = formula.time_expressions()
        cleaned = clean_new_data(frame, fitted.frame[required_columns(expressions.values(), fitted.frame.columns)])
        return {
            role: columns.to_float_array(evaluate(expression, cleaned, formula.arithmetic), expression)
            for role, expression in expressions.items()
        }
    time_columns = {role: columns.find_column(frame, name, "new data") for role, name in _START_STOP.items()}
    return {
        role: columns.to_float_array(columns.normalize_dtype(column), column.name)
        for role, column in time_columns.items()
    }


class CovariatePaths(NamedTuple):
    """The new rows that make up each subject's path. A short path repeats its last row, with a start of inf."""

    row: Array  # (n_segments, n_subjects) positions among the new rows
    start: Array  # (n_segments, n_subjects)
    labels: pd.Index  # of the subjects

    @classmethod
    def from_frame(cls, fitted: SurvivalData, frame: pd.DataFrame, subject: str) -> "CovariatePaths":
        """Read the paths of the subjects that the column ``subject`` names. Each one's rows must join end to start."""
        fitted.check_common_time_scale("A path of covariates")
        subject_of_row, labels = columns.codes_and_levels(cleaning.clean_labels(frame, subject))
        check_none_missing({subject: subject_of_row < 0}, frame.index)
        times = _read_start_stop(fitted, frame)
        start_name = fitted.formula.response.get("start", "start")
        is_interval = (times["start"] >= 0) & (times["time"] > times["start"])
        if not is_interval.all():
            remedy = "Each row of a path holds on (start, stop], from 0 on: correct or drop those rows."
            columns.raise_column_error(start_name, "is not a time before the stop", frame.index, ~is_interval, remedy)

        order = np.lexsort([times["start"], subject_of_row])
        start = times["start"][order]
        first = np.searchsorted(subject_of_row[order], np.arange(len(labels)))
        segment_of_row = np.arange(len(order)) - first[subject_of_row[order]]
        previous_stop = np.roll(times["time"][order], 1)
        is_unjoined = (segment_of_row > 0) & ~np.isclose(start, previous_stop, rtol=_JOIN_RTOL, atol=0)
        if is_unjoined.any():
            remedy = "A subject's rows must join end to start, so that its covariates are known at every time."
            columns.raise_column_error(
                start_name, "is not where the last row stops", frame.index[order], is_unjoined, remedy
            )

        n_segments = np.bincount(subject_of_row)
        segments = np.arange(n_segments.max())[:, None]
        positions = first + np.minimum(segments, n_segments - 1)
        segment_starts = np.where(segments < n_segments, fitted.tie_resolver.snap(start)[positions], np.inf)
        return cls(order[positions], segment_starts, labels)

    def check_constant(self, values: Array, name: object, index: pd.Index, remedy: str = _CONSTANT_REMEDY) -> None:
        """Refuse ``values``, of shape ``(n_rows,)`` or ``(n_values, n_rows)``, that change along a path."""
        changes = np.zeros(len(index), bool)
        differs = np.atleast_2d(values)[:, self.row] != np.atleast_2d(values)[:, self.row[:1]]
        changes[self.row] = differs.any(axis=0)
        if changes.any():
            columns.raise_column_error(name, "changes within a subject", index, changes, remedy)

    def build_path_rows(self, rows: DesignRows, in_one_stratum: bool) -> DesignRows:
        """Return each subject's path from the encoded new ``rows``. ``in_one_stratum`` refuses a change of stratum."""
        return rows.with_parts(self._event_path_rows(part, in_one_stratum) for part in rows.parts)

    def _event_path_rows(self, rows: DesignRows, in_one_stratum: bool) -> DesignRows:
        if in_one_stratum:
            self.check_constant(rows.stratum, "strata()", rows.index, "For that, fit a parametric baseline.")
        if rows.groups is not None:
            self.check_constant(np.vstack([rows.groups.covariates, rows.groups.level]), "a group term", rows.index)
        first, *later = (replace(rows.take(positions), index=self.labels) for positions in self.row)
        return PathRows.from_segments(first, list(map(PathSegment, self.start[1:], later)))
