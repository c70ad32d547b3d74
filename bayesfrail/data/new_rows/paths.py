"""Subjects whose covariates follow a path: new ``(start, stop]`` rows, linked by a column."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfrail._types import Array, Selection
from bayesfrail.data import cleaning
from bayesfrail.data.multi_event import SeveralData, SeveralRows
from bayesfrail.data.survival import SurvivalData
from bayesfrail.formula.evaluator import evaluate
from bayesfrail.formula.parser import variables
from bayesfrail.io import columns
from bayesfrail.terms.design import Rows, Stage
from bayesfrail.terms.new_data import clean_new

_ROUNDING = 1e-9  # of a time, by which one row's start may miss the last one's stop
_CONSTANT = "It must be the same along a path."
_START_STOP = {"start": "start", "time": "stop"}  # the columns of a path, by role, where the formula names none


@dataclass(frozen=True)
class PathRows(Rows):
    """Each subject's first row, with the ``later`` ones. A short path is filled out by stages that never start."""

    later: tuple[Stage, ...] = field(kw_only=True)

    @classmethod
    def of(cls, first: Rows, later: list[Stage]) -> "PathRows":
        return cls(**vars(first), later=tuple(later))

    @property
    def stages(self) -> list[Stage]:
        return [Stage(np.zeros(1), Rows(self.X, self.offset, self.stratum, self.index, self.groups)), *self.later]

    def _each(self, change: Callable[[Rows], Rows], chosen: Selection = slice(None)) -> "PathRows":
        first, *later = self.stages
        return self.of(change(first.rows), [Stage(start[chosen], change(rows)) for start, rows in later])

    def take(self, chosen: Selection) -> "PathRows":
        return self._each(lambda rows: rows.take(chosen), chosen)

    def in_levels(self, level: Array) -> "PathRows":
        return self._each(lambda rows: rows.in_levels(level))

    def at_deviate(self, deviate: float | Array) -> "PathRows":
        return self._each(lambda rows: rows.at_deviate(deviate))

    def kinds(self, *more: Array) -> Array:
        """A number for each path, from 0, that is equal for paths alike in every stage and in each of ``more``."""
        starts = [np.unique(stage.start, return_inverse=True)[1] for stage in self.later]  # ranks, as some are inf
        return super().kinds(*starts, *(stage.rows.kinds() for stage in self.later), *more)


def _times(fitted: SurvivalData, frame: pd.DataFrame) -> dict[str, Array]:
    """The starts and the stops, by their roles."""
    formula = fitted.formula
    if "start" in formula.response:
        parts = formula.times()
        cleaned = clean_new(frame, fitted.frame[variables(parts.values(), fitted.frame.columns)])
        return {
            role: columns.numbers(evaluate(part, cleaned, formula.arithmetic), part) for role, part in parts.items()
        }
    found = {role: columns.find_column(frame, name, "new data") for role, name in _START_STOP.items()}
    return {role: columns.numbers(columns.plain(column), column.name) for role, column in found.items()}


class Paths(NamedTuple):
    """Stages by subjects: the position of each one's row, and its start. And the subjects' labels."""

    row: Array
    start: Array
    labels: pd.Index

    @classmethod
    def read(cls, fitted: SurvivalData, frame: pd.DataFrame, subject: str) -> "Paths":
        """From new rows, of which each subject's must join end to start."""
        if isinstance(fitted, SeveralData):
            fitted.check_one_clock("A path of covariates")
        owner, labels = columns.categories(cleaning.clean_labels(frame, subject))
        if (owner < 0).any():
            columns.refuse(subject, "is missing", frame.index, owner < 0, "Fill in or drop those rows of newdata.")
        times = _times(fitted, frame)
        start_name = fitted.formula.response.get("start", "start")
        is_span = (times["start"] >= 0) & (times["time"] > times["start"])
        if not is_span.all():
            remedy = "Each row of a path holds on (start, stop], from 0 on: correct or drop those rows."
            columns.refuse(start_name, "is not a time before the stop", frame.index, ~is_span, remedy)

        order = np.lexsort([times["start"], owner])
        start = times["start"][order]
        first = np.searchsorted(owner[order], np.arange(len(labels)))
        turn = np.arange(len(order)) - first[owner[order]]
        is_apart = (turn > 0) & ~np.isclose(start, np.roll(times["time"][order], 1), rtol=_ROUNDING, atol=0)
        if is_apart.any():
            remedy = "A subject's rows must join end to start, so that its covariates are known at every time."
            columns.refuse(start_name, "is not where the last row stops", frame.index[order], is_apart, remedy)

        counts = np.bincount(owner)
        turns = np.arange(counts.max())[:, None]
        places = first + np.minimum(turns, counts - 1)
        return cls(order[places], np.where(turns < counts, fitted.clock.snap(start)[places], np.inf), labels)

    def check_constant(self, values: Array, name: object, index: pd.Index, remedy: str = _CONSTANT) -> None:
        """Refuse values, whose last axis is the rows', that change along a path."""
        changes = np.zeros(len(index), bool)
        differs = np.atleast_2d(values)[:, self.row] != np.atleast_2d(values)[:, self.row[:1]]
        changes[self.row] = differs.any(axis=0)
        if changes.any():
            columns.refuse(name, "changes within a subject", index, changes, remedy)

    def follow(self, rows: Rows, in_one_stratum: bool) -> Rows:
        """One for each subject, from the new rows as they are encoded."""
        if isinstance(rows, SeveralRows):
            return SeveralRows.of([self.follow(part, in_one_stratum) for part in rows.parts])
        if in_one_stratum:
            self.check_constant(rows.stratum, "strata()", rows.index, "For that, fit a parametric baseline.")
        if rows.groups is not None:
            self.check_constant(np.vstack([rows.groups.covariates, rows.groups.level]), "a group term", rows.index)
        first, *later = (replace(rows.take(own), index=self.labels) for own in self.row)
        return PathRows.of(first, list(map(Stage, self.start[1:], later)))
