"""The fitted hazards of several events. As one hazard, it is that of the events that end follow-up.

The rows from which a prediction of several events learns what each cluster has shown.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np
import pandas as pd

from bayesfrail._types import Array, Table
from bayesfrail.data import subjects
from bayesfrail.data.multi_event import SeveralData, SeveralRows, parts_of
from bayesfrail.data.multi_event_preparation import check_endings, prepare_several
from bayesfrail.data.new_rows.memberships import place
from bayesfrail.data.new_rows.outcomes import status_as_fitted
from bayesfrail.data.response import Outcome
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.frailties.history import History
from bayesfrail.distributions.frailties.loadings import JointFrailty, JointHistory
from bayesfrail.errors import warn
from bayesfrail.io import columns
from bayesfrail.model.multi_event import JointModel
from bayesfrail.model.parameters import Parameters
from bayesfrail.model.stacking import stacked_outcome
from bayesfrail.results import running
from bayesfrail.results.hazards.base import Curve, Hazard, NewRows, Remaining, Start
from bayesfrail.results.hazards.incidence import Course, SmoothCourse, StepCourse
from bayesfrail.results.hazards.recurrences import NO_MEAN_COUNT
from bayesfrail.results.hazards.steps import StepHazard
from bayesfrail.terms.design import Rows
from bayesfrail.terms.group_specific import UNKNOWN


def _encoded_as(fitted: SurvivalData, own: SurvivalData) -> SurvivalData:
    rows = fitted.design.encode_new(own.source)
    if fitted.design.group_terms:
        rows, _ = place(fitted, rows, own.source, by_cluster=False)
        unknown = (rows.in_groups.level == UNKNOWN).any(axis=0)
        if unknown.any():
            remedy = "A history shows the frailty only given its groups' effects: refit with these rows."
            grouping = fitted.design.group_terms[0].grouping
            columns.refuse(grouping, "has a level that is missing or new", own.source.index, unknown, remedy)
    start = None if own.outcome.start is None else fitted.clock.snap(own.outcome.start)
    status = status_as_fitted(fitted, own.frame, own.outcome.status)
    outcome = Outcome(fitted.clock.snap(own.outcome.time), status, start)
    return replace(own, design=fitted.design.with_rows(rows), outcome=outcome)


def read_history(fitted: SeveralData, table: Table) -> SeveralData:
    """Other rows, with their responses and clusters, encoded as those fitted were."""
    if not fitted.clustered:
        raise ValueError("history= tells of a cluster's frailty, but these formulas have no cluster().")
    formulas = {name: part.formula.text for name, part in fitted.parts.items()}
    parts = prepare_several(formulas, table, fitted.recurrent, covariates=False).parts
    read = SeveralData.of({name: _encoded_as(fitted.parts[name], own) for name, own in parts.items()}, fitted.recurrent)
    if not fitted.clock_fault and are_subjects(fitted).all():  # or else the rows would pass for a family's
        subjects.refuse_overlaps(read.clustering, read.frame.index, read.cluster, read.outcome)
    check_endings(read)
    return read


def clusters_in(history: SeveralData, frame: pd.DataFrame) -> Array:
    """Whose history each new row has. A history of one cluster is every row's, if they name none."""
    is_named = all(columns.places_of(frame, name) for name in history.columns_for(history.clustering))
    if len(history.clusters) == 1 and not is_named:
        return np.zeros(len(frame), np.int64)
    clusters = history.find_clusters(frame)
    if (clusters == UNKNOWN).any():
        warn(
            f"Rows {columns.few(frame.index[clusters == UNKNOWN])} of newdata are in no cluster of the history, whose "
            f"'{history.clustering}' is {columns.few(history.clusters)}. So their frailty is averaged out."
        )
    return clusters


def are_subjects(data: SeveralData) -> Array:
    """For each cluster, whether it is one subject followed through recurrences, rather than several subjects."""
    if not (data.recurrent and data.clustered):
        return np.zeros(len(data.clusters), bool)
    data.check_one_clock("A prediction from a time in a subject's own history")
    return subjects.one_at_a_time(data.cluster, data.outcome)


def known_at(data: SeveralData, cut: Array, time: float) -> SeveralData:
    """With nothing after a time, in the clusters that are to be ``cut`` there."""
    (own_time,) = data.clock.snap(np.array([time]))  # so that rounding cannot put an event at that time after it
    limit = np.where(cut[data.cluster], max(time, own_time), np.inf)
    return data.with_outcome(stacked_outcome([part.outcome.censored_at(limit) for part in data.parts.values()]))


def last_rows(data: SurvivalData) -> Array:
    """The position of each cluster's latest."""
    order = np.lexsort((data.outcome.time, data.cluster))
    return order[np.cumsum(np.bincount(data.cluster)) - 1]


@dataclass(frozen=True)
class _Shown(JointHistory):
    """It remembers whose it is, so that it can be cut short."""

    clusters: Array = field(kw_only=True)

    def take(self, clusters: Array) -> "_Shown":
        return replace(super().take(clusters), clusters=self.clusters[clusters])


class JointHazard(Hazard):
    """From each event's own, under the same values. Its rows are ``SeveralRows``."""

    model: JointModel
    takes_start_by_row = False

    def __init__(self, model: JointModel, parameters: Parameters, parts: Sequence[Hazard]) -> None:
        super().__init__(model, parameters, parts[0].spread)
        self._each = parts
        self.steps = model.has_steps
        self._records = model.data
        self._picked: int | None = None
        self._start = 0.0

    @property
    def frailty(self) -> JointFrailty:
        return self.model.joint_frailty

    @property
    def recurs(self) -> dict[str, bool]:
        return {name: name in self.model.data.recurrent for name in self.model.names}

    def of_event(self, event: str | None) -> Hazard:
        return self._each[self.model.place_of(event)]

    def about(self, event: str | None, start: float) -> "JointHazard":
        own = copy.copy(self)
        own._picked = None if event is None else self.model.place_of(event)
        own._start = start
        return own

    def given(self, history: Table) -> tuple["JointHazard", Table]:
        own = copy.copy(self)
        own._records = read_history(self.model.data, history)
        return own, own._records.source.iloc[last_rows(own._records)]

    def _clusters_of(self, frame: Table, conditional: bool) -> Array | None:
        """Their column may be left out if the rows are placed in groups instead, unless a history was given."""
        known = self._records
        if known is not self.model.data:
            return clusters_in(known, frame)
        is_given = all(columns.places_of(frame, name) for name in known.columns_for(known.clustering))
        is_needed = self.wants_clusters(conditional) and (is_given or not self.model.groups.terms)
        return known.find_clusters(frame) if is_needed else None

    def for_new(self, newdata: Table, conditional: bool) -> NewRows:
        frame = columns.as_frame(newdata)
        parts = []
        for data in self.model.data.parts.values():
            rows = data.design.encode_new(frame)
            if conditional and data.design.group_terms:
                rows, _ = place(data, rows, frame, by_cluster=False)
            parts.append(rows)
        return NewRows(self, SeveralRows.of(parts), self._clusters_of(frame, conditional), frame)

    def _stacked(self, each: Sequence[History]) -> JointHistory:
        """Join the histories of the single events into one."""
        events = np.array([own.events for own in each])
        exposure = np.stack([own.exposure for own in each], axis=1)
        return JointHistory(events, exposure, loadings=self.model.loadings(self.parameters))

    def _history_in(self, data: SeveralData, clusters: Array) -> _Shown:
        parts = self._each if data is self.model.data else map(Hazard.seeing, self._each, data.parts.values())
        stacked = self._stacked([part.history(clusters) for part in parts])
        return _Shown(stacked.events, stacked.exposure, loadings=stacked.loadings, clusters=clusters)

    def history_of(self, members: Array, owner: Array, count: int, until: Array | None = None) -> History:
        return self._stacked([part.history_of(members, owner, count, until) for part in self._each])

    def has_new_members(self, clusters: Array) -> Array:
        is_known = clusters != UNKNOWN
        if self._records is not self.model.data or not is_known.any():
            return np.zeros(len(clusters), bool)
        return is_known & ~are_subjects(self._records)[clusters]

    def history(self, clusters: Array) -> History:
        return self._history_in(self._records, clusters)

    def mean_frailties(self, event: str | None) -> Array:
        history = self.history(np.arange(len(self.model.data.clusters)))
        (means,) = self.frailty.integrals(history, self.parameters.theta).mean
        return means[self.model.place_of(event), self.model.data.cluster]

    def _warn_past_follow_up(self, history: History) -> None:
        if self.steps and np.isnan(history.exposure).any():
            warn(
                "A history goes on past the last observed time, where the curve is unknown, so its results are NaN. "
                "To extrapolate, fit a parametric baseline."
            )

    def _known_at(self, history: History, start: float) -> JointHistory:
        """A subject's own history stops at the start, and holds its survival until then or until it was last seen."""
        assert isinstance(history, _Shown)
        clusters = history.clusters
        is_whole = start == 0 or (clusters == UNKNOWN).all() or history.counted_until is not None
        if is_whole or not (is_subject := are_subjects(self._records)).any():
            self._warn_past_follow_up(history)
            return history
        known = known_at(self._records, is_subject, start)
        is_own = is_subject[clusters] & (clusters != UNKNOWN)
        seen = np.where(is_own, known.outcome.time[last_rows(known)][clusters], 0.0)
        shown = self._history_in(known, clusters)
        self._warn_past_follow_up(shown)
        has_ended = is_own & shown.events[known.ends].any(axis=0)
        if has_ended.any():
            warn(f"Some subjects' follow-up had been ended by an event by time {start:g}, so their results are NaN.")
        return replace(shown, exposure=np.where(has_ended, np.nan, shown.exposure), counted_until=seen)

    def _ends(self) -> Array:
        """Which events a curve's subjects are free of. An event on a clock of its own is followed by itself."""
        data = self.model.data
        if self._picked is not None:
            return np.arange(len(self._each)) == self._picked if data.clock_fault else data.ends
        if not data.ends.any():
            raise ValueError(
                "Every event recurs, so there is no survival. Ask for kind='incidence', or pick an event=."
            )
        data.check_ending_on_one_clock()
        return data.ends

    def _course(self, rows: Rows, history: History, start: float, ends: Array) -> Course:
        kind = StepCourse if self.steps else SmoothCourse
        return kind(self._each, parts_of(rows), ends, self.frailty, self._known_at(history, start), start)

    def _in_chunks(
        self, rows: Rows, history: History, start: float, ends: Array, answer: Callable[[Course], Array], axis: int
    ) -> Array:
        """An answer that integrates over time, for a few rows at once. They are along the ``axis``."""
        places = np.arange(len(rows))
        chunks = self.chunks(len(rows), running.NODES * len(self._each))
        courses = (self._course(rows.take(some), history.take(places[some]), start, ends) for some in chunks)
        return np.concatenate([answer(course) for course in courses], axis)

    def incidence(self, rows: Rows, history: History, start: Start, times: Array) -> Array:
        data = self.model.data
        data.check_one_clock("Incidence")
        found = self._in_chunks(
            rows, history, float(start), data.ends, lambda course: course.accumulated(times, True), 2
        )
        if np.isinf(found).any() and self.model.frailty.name == "posstab":
            warn(f"{NO_MEAN_COUNT} Give a history=, or fit another frailty.")
        return found

    def marginal_cumhaz(self, rows: Rows, history: History, times: Array) -> Array:
        """From the start that it is ``about``."""
        ends = self._ends()
        if self._picked is None:
            return self._course(rows, history, self._start, ends).cumhaz(times)
        each = self._in_chunks(rows, history, self._start, ends, lambda own: own.accumulated(times.ravel(), False), 2)
        return each[self._picked]

    def marginal_hazard(self, rows: Rows, history: History, times: Array) -> Array:
        ends = self._ends()
        rates = self._course(rows, history, self._start, ends).hazards(times).rates
        return rates[ends].sum(axis=0) if self._picked is None else rates[self._picked]

    def _summed(self, logs: Callable[[Hazard, Rows], Array], rows: Rows) -> Array:
        each = [logs(part, own) for part, own, ends in zip(self._each, parts_of(rows), self._ends()) if ends]
        return np.logaddexp.reduce(np.array(each))

    def log_cumhaz(self, rows: Rows, times: Array) -> Array:
        return self._summed(lambda part, own: part.log_cumhaz(own, times), rows)

    def log_hazard(self, rows: Rows, times: Array) -> Array:
        return self._summed(lambda part, own: part.log_hazard(own, times), rows)

    @property
    def _leading(self) -> int:
        """The event that stands for them all: the one picked, or the first that ends."""
        return int(self.model.data.ends.argmax()) if self._picked is None else self._picked

    def leading(self, rows: Rows) -> tuple[Hazard, Rows]:
        return self._each[self._leading], parts_of(rows)[self._leading]

    @property
    def rows_at_once(self) -> int:
        return min(part.rows_at_once for part in self._each)

    def area(self, rows: Rows, history: History, life: float, span: float) -> Array:
        return self._in_chunks(rows, history, life, self._ends(), lambda course: course.area(span), 1)

    def quantile(self, rows: Rows, history: History, life: float, p: float, level: float) -> Remaining:
        course = self._course(rows, history, life, self._ends())
        curve = Curve(course.cumhaz, lambda times: course.hazards(times).rates[course.ends].sum(axis=0))
        return self.quantile_of(curve, rows, history, life, p, level)

    def quantile_of(self, curve: Curve, rows: Rows, history: History, life: float, p: float, level: float) -> Remaining:
        """By the leading event's means of search."""
        leading, own = self.leading(rows)
        if isinstance(leading, StepHazard):  # the curve falls with every ending event, whose strata may differ
            leading = leading.stepping_at(self.model.data.ended)
            own = replace(own, stratum=np.zeros_like(own.stratum))
            curve = self._level_where_unknown(curve, rows)
        blank = History.blank(len(self.parameters), len(rows))
        return leading.quantile_of(curve, own, blank, life, p, level)

    def _level_where_unknown(self, curve: Curve, rows: Rows) -> Curve:
        """A step curve that stays as it is once follow-up has stopped in the row's stratum of any ending event."""
        each = zip(self._each, parts_of(rows), self._ends())
        lasts = [part.last_times(own) for part, own, ends in each if ends and isinstance(part, StepHazard)]
        last = np.min(lasts, axis=0)[None, :, None]
        return curve._replace(cumhaz=lambda times: curve.cumhaz(np.minimum(times, last)))

    def _soonest_unknown(self, rows: Rows) -> tuple[Hazard, Rows]:
        """The event whose follow-up stops first, and its rows. One on another clock than the curve's does not count."""
        each = list(zip(self._each, parts_of(rows)))
        if self.model.data.clock_fault:
            each = list(compress(each, self._ends()))
        return min(each, key=lambda pair: pair[0].last_time(pair[1]))

    def last_time(self, rows: Rows) -> float:
        part, own = self._soonest_unknown(rows)
        return part.last_time(own)

    def warn_unknown(self, rows: Rows, times: Array) -> None:
        part, own = self._soonest_unknown(rows)
        part.warn_unknown(own, times)

    def warn_restricted_mean(self) -> None:
        self._each[self._leading].warn_restricted_mean()

    def jumps(self) -> Array:
        return np.hstack([part.jumps() for part in self._each])
