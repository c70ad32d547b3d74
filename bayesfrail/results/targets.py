"""The rows that a prediction is asked for, and the long table that holds it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from bayesfrail import _progress
from bayesfrail._types import Array, Selection, Table
from bayesfrail.data import columns
from bayesfrail.data.design import Rows
from bayesfrail.data.group_terms import UNKNOWN, homes
from bayesfrail.data.paths import Paths
from bayesfrail.data.placing import place_like
from bayesfrail.data.survival import SurvivalData
from bayesfrail.errors import warn
from bayesfrail.laws.history import History
from bayesfrail.laws.residual import check_times
from bayesfrail.likelihood.model import Model
from bayesfrail.results.fitted_subjects import FittedSubjects, seem_fitted
from bayesfrail.results.hazards import Hazard, Start
from bayesfrail.results.integrated_effects import predict_in_clusters

COLUMNS = ["estimate", "lower", "upper"]

Conditional: TypeAlias = bool | Literal["fitted"]
# A callback that computes each output column, shape (n_rows, n_times), given the rows' start and a vector of times.
Answer: TypeAlias = Callable[[Hazard, Rows, History, Start, Array], Sequence[Array]]


@dataclass(frozen=True)
class Targets:
    """Rows to predict for, with each distinct combination of covariates, cluster and start held once.

    Attributes
    ----------
    rows : Rows
    cluster : array
        Of each of ``rows``; -1 where nothing is known of it.
    back : array
        From each original row to its distinct one.
    index : pandas.Index
        The original rows' labels.
    start : float or array
        The time at which all of ``rows`` are known to be alive, or that of each.
    subjects : FittedSubjects, optional
        If ``rows`` are subjects that were fitted.
    """

    rows: Rows
    cluster: Array
    back: Array
    index: pd.Index
    start: Start = 0.0
    subjects: FittedSubjects | None = None

    @classmethod
    def among(
        cls, rows: Rows, cluster: Array | None = None, start: Start = 0.0, subjects: FittedSubjects | None = None
    ) -> "Targets":
        """Some encoded rows, in given clusters or in new ones."""
        if cluster is None:
            cluster = np.full(len(rows), UNKNOWN)
        keys = [cluster, *([start] if isinstance(start, np.ndarray) else []), *([subjects.subject] if subjects else [])]
        back = rows.kinds(*keys)
        example = homes(back, np.arange(len(rows)))
        start = start[example] if isinstance(start, np.ndarray) else start
        return cls(rows.take(example), cluster[example], back, rows.index, start, subjects and subjects.take(example))

    @property
    def starts(self) -> Array:
        """The start of each distinct row."""
        return np.broadcast_to(self.start, len(self.rows))

    @property
    def has_ended(self) -> Array:
        """For each distinct row, whether it is a fitted subject that had failed by its start."""
        if self.subjects is None:
            return np.zeros(len(self.rows), bool)
        return self.subjects.has_failed & (self.subjects.end <= self.start)

    def labels(self, marked: Array) -> str:
        """List the labels of the original rows whose distinct rows are ``marked``, for a message."""
        return columns.few(self.index[marked[self.back]])

    def warn_of_ended(self) -> None:
        """Warn of subjects that have no results, because they had failed by their start."""
        if self.has_ended.any():
            warn(
                f"The subjects of rows {self.labels(self.has_ended)} had failed by the start of the prediction, so "
                "their results are NaN. Pass only the subjects that are still at risk."
            )

    def _parts(self, hazard: Hazard, size: int, by_start: bool) -> Iterator[tuple[Array, Hazard]]:
        """Yield the positions of up to ``size`` rows that can be worked out together, and the hazard for them."""
        alive = np.flatnonzero(~self.has_ended)
        key = np.unique(self.starts[alive], return_inverse=True)[1] if by_start else np.zeros(len(alive), np.int64)
        if hazard.model.groups.integrated is not None:
            key = 2 * key + (self.cluster[alive] == UNKNOWN)
        order = np.argsort(key, kind="stable")
        for alike in np.split(alive[order], np.flatnonzero(np.diff(key[order])) + 1):
            for places, own in hazard.parts(self.rows.stratum[alike], size):
                yield alike[places], own

    def evaluate(self, hazard: Hazard, answer: Answer, width: int, times: Array, costly: bool = False) -> Array:
        """Return an answer that has ``width`` columns, shape ``(width, n_distinct_rows, n_times)``.

        A ``costly`` one, such as an area or a quantile, is given one time and one start in each call.
        """
        by_start = costly or not (np.ndim(self.start) and hazard.takes_start_by_row)
        found = np.full((width, len(self.rows), len(times)), np.nan)

        def at_all_times(start: Start, own: Hazard, rows: Rows, history: History) -> Array:
            batches = [slice(k, k + 1) for k in range(len(times))] if costly else hazard.chunks(len(times), len(rows))
            later = np.maximum(times, np.min(start))
            each = [answer(own, rows, history, start, later[batch]) for batch in _progress.steps(batches)]
            return np.concatenate([np.reshape(values, (width, len(rows), -1)) for values in each], axis=2)

        def fill(part: tuple[Array, Hazard]) -> None:
            places, own = part
            rows, cluster, starts = self.rows.take(places), self.cluster[places], self.starts[places]
            if self.subjects is None:
                history = hazard.history(cluster)
            else:
                history = self.subjects.take(places).history(hazard, cluster, starts)
            predict = partial(at_all_times, float(starts[0]) if by_start else starts)
            found[:, places] = predict_in_clusters(predict, own, rows, cluster, history)

        if costly:  # which has threads of its own, and parts too large to hold several
            for part in _progress.steps(self._parts(hazard, hazard.rows_at_once, by_start)):
                fill(part)
        else:
            _progress.each(fill, list(self._parts(hazard, hazard.chunk_size(len(times)), by_start)))
        return found

    def table(self, name: str, times: Array, found: Array, names: Sequence[str]) -> pd.DataFrame:
        """Return the long table of what ``evaluate`` has ``found``, under the column ``names``.

        The column ``name`` holds ``times``, shape ``(n_times,)`` or ``(n_distinct_rows, n_times)``.
        """
        _, *shape = found.shape
        by_column = {name: np.broadcast_to(times, shape), **dict(zip(names, found))}
        table = {column: values[self.back].ravel() for column, values in by_column.items()}
        return pd.DataFrame({"row": self.index.to_flat_index().repeat(shape[1]), **table})


def fitted_rows(model: Model, chosen: Selection, conditional: bool) -> tuple[Rows, Array | None]:
    """Return some of the rows fitted, and their clusters. Unless ``conditional``, their groups are unknown."""
    cluster = model.data.cluster[chosen] if model.sharing.conditions_on_cluster(conditional) else None
    rows = model.data.rows.take(chosen)
    return rows if conditional else rows.in_new_groups(), cluster


def fitted_targets(model: Model, subjects: FittedSubjects, rows: Rows | None, start: Start | None) -> Targets:
    """Return the targets for fitted subjects, in their own groups and clusters.

    By default each starts at the end of its follow-up, and keeps the covariates in force at the prediction's start.
    """
    data = model.data
    start = subjects.end if start is None else start
    last = subjects.last_rows
    own, cluster = fitted_rows(model, subjects.rows_at(np.broadcast_to(start, len(last))), conditional=True)
    if rows is None:
        return replace(Targets.among(own, cluster, start, subjects), index=data.rows.index[last])
    return Targets.among(place_like(rows, data.rows, last), cluster, start, subjects)


def is_fitted(conditional: object) -> bool:
    """Whether the argument ``conditional`` says that the rows are subjects that were fitted."""
    return isinstance(conditional, str) and conditional.casefold() == "fitted"


def is_column_name(time: object) -> bool:
    """Whether an argument such as ``start`` names a column. Text that spells a number is that number."""
    return isinstance(time, str) and bool(np.isnan(pd.to_numeric(time, errors="coerce")))


def read_start(data: SurvivalData, option: str, start: float | str, table: Table) -> Start:
    """Return the time that the argument ``option`` gives, or the times in the column of ``table`` that it names."""
    if not is_column_name(start):
        if np.ndim(start):
            raise ValueError(f"{option} must be one time, or the name of a column of times, not {start!r}.")
        return float(data.clock.snap(check_times(option, start))[0])
    frame = columns.as_frame(table)
    times = columns.numbers(columns.find_column(frame, str(start), "new data"), start)
    if not (is_time := np.isfinite(times) & (times >= 0)).all():
        remedy = f"{option}= needs a finite time of 0 or more in every row."
        columns.refuse(start, "is missing, negative or infinite", frame.index, ~is_time, remedy)
    return data.clock.snap(times)


def _warn_of_counting_twice(hazard: Hazard, frame: pd.DataFrame, cluster: Array | None, start: Start) -> None:
    """Warn if fitted rows are taken for new members of their clusters that have survived to a later ``start``."""
    if cluster is None or not np.any(start):
        return
    data = hazard.model.data
    is_new_member = hazard.has_new_members(cluster) & (np.asarray(start) > 0)
    if is_new_member.any() and (is_twice := is_new_member & (frame is data.source or seem_fitted(data, frame))).any():
        warn(
            f"Rows {columns.few(frame.index[is_twice])} appear to be in the data fitted. conditional=True takes "
            "each for a new member of its cluster, so its survival so far is counted twice. For those subjects "
            "themselves, pass conditional='fitted'."
        )


def ask(
    hazard: Hazard,
    newdata: Table | None,
    conditional: Conditional,
    subject: str | None = None,
    start: float | str | None = None,
    option: str = "start",
) -> tuple[Hazard, Targets, pd.DataFrame]:
    """Return the targets for the arguments of ``predict``, the hazard to evaluate them with, and their table.

    The targets are the rows of ``newdata``, or all those fitted, or the paths of their subjects. The hazard is the one
    given, except that a hand-written model's gains the new rows' predictors. ``option`` is the name by which the user
    gave ``start``.
    """
    model = hazard.model
    data = model.data
    of_subjects = is_fitted(conditional)
    uses_known_groups = bool(conditional) and not of_subjects
    if uses_known_groups and isinstance(conditional, str):
        warn(f"conditional={conditional!r} is taken as True. The choices are False, True and 'fitted'.")
    table = data.source if newdata is None else newdata
    begins = None if start is None else read_start(data, option, start, table)

    rows: Rows | None
    if subject is not None:
        frame = columns.as_frame(table)
        hazard, encoded, cluster, _ = hazard.for_new(frame, uses_known_groups)
        paths = Paths.read(data, frame, subject)
        rows = paths.follow(encoded, in_one_stratum=hazard.steps)
        if cluster is not None:
            paths.check_constant(cluster, data.cluster_name, frame.index)
            cluster = cluster[paths.row[0]]
        frame = frame.iloc[paths.row[0]]
        begins = begins[paths.row[-1]] if isinstance(begins, np.ndarray) else begins
    elif newdata is None and of_subjects:
        subjects = FittedSubjects.find(model, None)
        begins = begins[subjects.last_rows] if isinstance(begins, np.ndarray) else begins
        return hazard, fitted_targets(model, subjects, None, begins), data.source.iloc[subjects.last_rows]
    elif newdata is None:
        frame = data.source
        rows, cluster = fitted_rows(model, slice(None), uses_known_groups)
    elif of_subjects:
        frame = columns.as_frame(newdata)
        rows = None
        if any(columns.places_of(frame, name) for name in data.design.inputs):
            hazard, rows, _, _ = hazard.for_new(frame, conditional=False)
    else:
        hazard, rows, cluster, frame = hazard.for_new(newdata, uses_known_groups)

    if of_subjects:
        targets = fitted_targets(model, FittedSubjects.find(model, frame), rows, begins)
        return hazard, replace(targets, index=frame.index if rows is None else rows.index), frame
    assert rows is not None
    begins = 0.0 if begins is None else begins
    _warn_of_counting_twice(hazard, frame, cluster, begins)
    return hazard, Targets.among(rows, cluster, begins), frame
