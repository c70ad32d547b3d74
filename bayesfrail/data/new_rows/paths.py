"""Subjects whose covariates follow a path: new ``(start, stop]`` rows, linked by a column."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfrail._types import Array, RowSelection
from bayesfrail.data import cleaning
from bayesfrail.data.multi_event import MultiEventData, MultiEventRows
from bayesfrail.data.survival import SurvivalData
from bayesfrail.formula.evaluator import evaluate
from bayesfrail.formula.parser import required_columns
from bayesfrail.io import columns
from bayesfrail.terms.design import DesignRows, PathSegment, check_none_missing
from bayesfrail.terms.new_data import clean_new_data

_ROUNDING = 1e-9  # of a time, by which one row's start may miss the last one's stop
_CONSTANT = "It must be the same along a path."
_START_STOP = {"start": "start", "time": "stop"}  # the columns of a path, by role, where the formula names none


@dataclass(frozen=True)
class PathRows(DesignRows):
    """Each subject's first row, with the ``later`` ones. A short path is filled out by stages that never start."""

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

    def _each(self, change: Callable[[DesignRows], DesignRows], chosen: RowSelection = slice(None)) -> "PathRows":
        first, *later = self.path_segments
        return self.from_segments(
            change(first.rows), [PathSegment(start[chosen], change(rows)) for start, rows in later]
        )

    def take(self, chosen: RowSelection) -> "PathRows":
        return self._each(lambda rows: rows.take(chosen), chosen)

    def with_group_levels(self, level: Array) -> "PathRows":
        return self._each(lambda rows: rows.with_group_levels(level))

    def with_standardized_effect(self, deviate: float | Array) -> "PathRows":
        return self._each(lambda rows: rows.with_standardized_effect(deviate))

    def covariate_pattern_ids(self, *more: Array) -> Array:
        """A number for each path, from 0, that is equal for paths alike in every stage and in each of ``more``."""
        starts = [
            np.unique(stage.start, return_inverse=True)[1] for stage in self.later_segments
        ]  # ranks, as some are inf
        return super().covariate_pattern_ids(
            *starts, *(stage.rows.covariate_pattern_ids() for stage in self.later_segments), *more
        )


def _times(fitted: SurvivalData, frame: pd.DataFrame) -> dict[str, Array]:
    """The starts and the stops, by their roles."""
    formula = fitted.formula
    if "start" in formula.response:
        parts = formula.time_expressions()
        cleaned = clean_new_data(frame, fitted.frame[required_columns(parts.values(), fitted.frame.columns)])
        return {
            role: columns.to_float_array(evaluate(part, cleaned, formula.arithmetic), part)
            for role, part in parts.items()
        }
    found = {role: columns.find_column(frame, name, "new data") for role, name in _START_STOP.items()}
    return {
        role: columns.to_float_array(columns.normalize_dtype(column), column.name) for role, column in found.items()
    }


class CovariatePaths(NamedTuple):
    """Stages by subjects: the position of each one's row, and its start. And the subjects' labels."""

    row: Array
    start: Array
    labels: pd.Index

    @classmethod
    def from_frame(cls, fitted: SurvivalData, frame: pd.DataFrame, subject: str) -> "CovariatePaths":
        """From new rows, of which each subject's must join end to start."""
        if isinstance(fitted, MultiEventData):
            fitted.check_common_time_scale("A path of covariates")
        owner, labels = columns.codes_and_levels(cleaning.clean_labels(frame, subject))
        check_none_missing({subject: owner < 0}, frame.index)
        times = _times(fitted, frame)
        start_name = fitted.formula.response.get("start", "start")
        is_span = (times["start"] >= 0) & (times["time"] > times["start"])
        if not is_span.all():
            remedy = "Each row of a path holds on (start, stop], from 0 on: correct or drop those rows."
            columns.raise_column_error(start_name, "is not a time before the stop", frame.index, ~is_span, remedy)

        order = np.lexsort([times["start"], owner])
        start = times["start"][order]
        first = np.searchsorted(owner[order], np.arange(len(labels)))
        turn = np.arange(len(order)) - first[owner[order]]
        is_apart = (turn > 0) & ~np.isclose(start, np.roll(times["time"][order], 1), rtol=_ROUNDING, atol=0)
        if is_apart.any():
            remedy = "A subject's rows must join end to start, so that its covariates are known at every time."
            columns.raise_column_error(
                start_name, "is not where the last row stops", frame.index[order], is_apart, remedy
            )

        counts = np.bincount(owner)
        turns = np.arange(counts.max())[:, None]
        places = first + np.minimum(turns, counts - 1)
        return cls(order[places], np.where(turns < counts, fitted.tie_resolver.snap(start)[places], np.inf), labels)

    def check_constant(self, values: Array, name: object, index: pd.Index, remedy: str = _CONSTANT) -> None:
        """Refuse values, whose last axis is the rows', that change along a path."""
        changes = np.zeros(len(index), bool)
        differs = np.atleast_2d(values)[:, self.row] != np.atleast_2d(values)[:, self.row[:1]]
        changes[self.row] = differs.any(axis=0)
        if changes.any():
            columns.raise_column_error(name, "changes within a subject", index, changes, remedy)

    def build_path_rows(self, rows: DesignRows, in_one_stratum: bool) -> DesignRows:
        """One for each subject, from the new rows as they are encoded."""
        if isinstance(rows, MultiEventRows):
            return MultiEventRows.from_parts([self.build_path_rows(part, in_one_stratum) for part in rows.parts])
        if in_one_stratum:
            self.check_constant(rows.stratum, "strata()", rows.index, "For that, fit a parametric baseline.")
        if rows.groups is not None:
            self.check_constant(np.vstack([rows.groups.covariates, rows.groups.level]), "a group term", rows.index)
        first, *later = (replace(rows.take(own), index=self.labels) for own in self.row)
        return PathRows.from_segments(first, list(map(PathSegment, self.start[1:], later)))
