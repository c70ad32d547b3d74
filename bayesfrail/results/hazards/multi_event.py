"""The fitted hazards of several events. As one hazard, it is that of the events that end follow-up.

The rows from which a prediction of several events learns what each cluster has shown.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np
import pandas as pd

from bayesfrail._types import Array, TableLike
from bayesfrail.data import subjects
from bayesfrail.data.multi_event import MultiEventData, MultiEventRows, rows_by_event
from bayesfrail.data.multi_event_preparation import check_terminal_events, prepare_multi_event
from bayesfrail.data.new_rows.memberships import assign_groups
from bayesfrail.data.new_rows.outcomes import recode_status_as_fitted
from bayesfrail.data.response import Response
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.frailties.history import History
from bayesfrail.distributions.frailties.loadings import MultiEventFrailty, MultiEventHistory
from bayesfrail.errors import warn
from bayesfrail.io import columns
from bayesfrail.model.multi_event import MultiEventModel
from bayesfrail.model.parameters import Parameters
from bayesfrail.model.stacking import stack_responses
from bayesfrail.results import running_integrals
from bayesfrail.results.hazards.base import Hazard, MarginalCurve, NewRows, ResidualLifeSummary, StartTime
from bayesfrail.results.hazards.incidence import IncidenceCurves, SmoothIncidenceCurves, StepIncidenceCurves
from bayesfrail.results.hazards.recurrences import INFINITE_COUNT_MESSAGE
from bayesfrail.results.hazards.steps import StepHazard
from bayesfrail.terms.design import DesignRows
from bayesfrail.terms.group_specific import UNKNOWN_LEVEL


def _encoded_as(fitted: SurvivalData, own: SurvivalData) -> SurvivalData:
    rows = fitted.design.encode_new(own.source_frame)
    if fitted.design.group_terms:
        rows, _ = assign_groups(fitted, rows, own.source_frame, by_cluster=False)
        unknown = (rows.required_groups.level == UNKNOWN_LEVEL).any(axis=0)
        if unknown.any():
            remedy = "A history shows the frailty only given its groups' effects: refit with these rows."
            grouping = fitted.design.group_terms[0].grouping
            columns.raise_column_error(
                grouping, "has a level that is missing or new", own.source_frame.index, unknown, remedy
            )
    start = None if own.response.start is None else fitted.tie_resolver.snap(own.response.start)
    status = recode_status_as_fitted(fitted, own.frame, own.response.status)
    outcome = Response(fitted.tie_resolver.snap(own.response.time), status, start)
    return replace(own, design=fitted.design.with_rows(rows), response=outcome)


def read_history(fitted: MultiEventData, table: TableLike) -> MultiEventData:
    """Other rows, with their responses and clusters, encoded as those fitted were."""
    if not fitted.is_clustered:
        raise ValueError("history= tells of a cluster's frailty, but these formulas have no cluster().")
    formulas = {name: part.formula.text for name, part in fitted.parts.items()}
    parts = prepare_multi_event(formulas, table, fitted.recurrent, covariates=False).parts
    read = MultiEventData.from_parts(
        {name: _encoded_as(fitted.parts[name], own) for name, own in parts.items()}, fitted.recurrent
    )
    if (
        not fitted.time_scale_mismatch and is_single_subject_cluster(fitted).all()
    ):  # or else the rows would pass for a family's
        subjects.check_no_overlaps(read.clustering, read.frame.index, read.cluster, read.response)
    check_terminal_events(read)
    return read


def find_history_clusters(history: MultiEventData, frame: pd.DataFrame) -> Array:
    """Whose history each new row has. A history of one cluster is every row's, if they name none."""
    is_named = all(columns.matching_positions(frame, name) for name in history.grouping_columns(history.clustering))
    if len(history.cluster_labels) == 1 and not is_named:
        return np.zeros(len(frame), np.int64)
    clusters = history.find_clusters(frame)
    if (clusters == UNKNOWN_LEVEL).any():
        warn(
            f"Rows {columns.format_values(frame.index[clusters == UNKNOWN_LEVEL])} of newdata are in no cluster of the "
            "history, whose "
            f"'{history.clustering}' is {columns.format_values(history.cluster_labels)}. "
            "So their frailty is averaged out."
        )
    return clusters


def is_single_subject_cluster(data: MultiEventData) -> Array:
    """For each cluster, whether it is one subject followed through recurrences, rather than several subjects."""
    if not (data.recurrent and data.is_clustered):
        return np.zeros(len(data.cluster_labels), bool)
    data.check_common_time_scale("A prediction from a time in a subject's own history")
    return subjects.has_no_overlaps(data.cluster, data.response)


def censor_clusters_at(data: MultiEventData, cut: Array, time: float) -> MultiEventData:
    """With nothing after a time, in the clusters that are to be ``cut`` there."""
    (own_time,) = data.tie_resolver.snap(np.array([time]))  # so that rounding cannot put an event at that time after it
    limit = np.where(cut[data.cluster], max(time, own_time), np.inf)
    return data.with_response(stack_responses([part.response.censored_at(limit) for part in data.parts.values()]))


def last_row_per_cluster(data: SurvivalData) -> Array:
    """The position of each cluster's latest."""
    order = np.lexsort((data.response.time, data.cluster))
    return order[np.cumsum(np.bincount(data.cluster)) - 1]


@dataclass(frozen=True)
class _Shown(MultiEventHistory):
    """It remembers whose it is, so that it can be cut short."""

    clusters: Array = field(kw_only=True)

    def take_clusters(self, clusters: Array) -> "_Shown":
        return replace(super().take_clusters(clusters), clusters=self.clusters[clusters])


class MultiEventHazard(Hazard):
    """From each event's own, under the same values. Its rows are ``MultiEventRows``."""

    model: MultiEventModel
    supports_start_per_row = False

    def __init__(self, model: MultiEventModel, parameters: Parameters, parts: Sequence[Hazard]) -> None:
        super().__init__(model, parameters, parts[0].interval_method)
        self._each = parts
        self.is_step_function = model.is_nonparametric
        self._records = model.data
        self._picked: int | None = None
        self._start = 0.0

    @property
    def frailty(self) -> MultiEventFrailty:
        return self.model.multi_event_frailty

    @property
    def is_recurrent_by_event(self) -> dict[str, bool]:
        return {name: name in self.model.data.recurrent for name in self.model.event_names}

    def single_event_hazard(self, event: str | None) -> Hazard:
        return self._each[self.model.event_index(event)]

    def with_event_and_start(self, event: str | None, start: float) -> "MultiEventHazard":
        own = copy.copy(self)
        own._picked = None if event is None else self.model.event_index(event)
        own._start = start
        return own

    def condition_on_history(self, history: TableLike) -> tuple["MultiEventHazard", TableLike]:
        own = copy.copy(self)
        own._records = read_history(self.model.data, history)
        return own, own._records.source_frame.iloc[last_row_per_cluster(own._records)]

    def _clusters_of(self, frame: TableLike, conditional: bool) -> Array | None:
        """Their column may be left out if the rows are placed in groups instead, unless a history was given."""
        known = self._records
        if known is not self.model.data:
            return find_history_clusters(known, frame)
        is_given = all(columns.matching_positions(frame, name) for name in known.grouping_columns(known.clustering))
        is_needed = self.needs_cluster_labels(conditional) and (is_given or not self.model.groups.terms)
        return known.find_clusters(frame) if is_needed else None

    def encode_new_rows(self, newdata: TableLike, conditional: bool) -> NewRows:
        frame = columns.as_frame(newdata)
        parts = []
        for data in self.model.data.parts.values():
            rows = data.design.encode_new(frame)
            if conditional and data.design.group_terms:
                rows, _ = assign_groups(data, rows, frame, by_cluster=False)
            parts.append(rows)
        return NewRows(self, MultiEventRows.from_parts(parts), self._clusters_of(frame, conditional), frame)

    def _stacked(self, each: Sequence[History]) -> MultiEventHistory:
        """Join the histories of the single events into one."""
        events = np.array([own.events for own in each])
        exposure = np.stack([own.exposure for own in each], axis=1)
        return MultiEventHistory(events, exposure, loadings=self.model.loadings(self.parameters))

    def _history_in(self, data: MultiEventData, clusters: Array) -> _Shown:
        parts = self._each if data is self.model.data else map(Hazard.with_data, self._each, data.parts.values())
        stacked = self._stacked([part.history(clusters) for part in parts])
        return _Shown(stacked.events, stacked.exposure, loadings=stacked.loadings, clusters=clusters)

    def history_from_rows(self, members: Array, owner: Array, count: int, until: Array | None = None) -> History:
        return self._stacked([part.history_from_rows(members, owner, count, until) for part in self._each])

    def predicts_new_member(self, clusters: Array) -> Array:
        is_known = clusters != UNKNOWN_LEVEL
        if self._records is not self.model.data or not is_known.any():
            return np.zeros(len(clusters), bool)
        return is_known & ~is_single_subject_cluster(self._records)[clusters]

    def history(self, clusters: Array) -> History:
        return self._history_in(self._records, clusters)

    def mean_frailties(self, event: str | None) -> Array:
        history = self.history(np.arange(len(self.model.data.cluster_labels)))
        (means,) = self.frailty.integrate_with_gradient(history, self.parameters.theta).frailty_mean
        return means[self.model.event_index(event), self.model.data.cluster]

    def _warn_past_follow_up(self, history: History) -> None:
        if self.is_step_function and np.isnan(history.exposure).any():
            warn(
                "A history goes on past the last observed time, where the curve is unknown, so its results are NaN. "
                "To extrapolate, fit a parametric baseline."
            )

    def _known_at(self, history: History, start: float) -> MultiEventHistory:
        """A subject's own history stops at the start, and holds its survival until then or until it was last seen."""
        assert isinstance(history, _Shown)
        clusters = history.clusters
        is_whole = start == 0 or (clusters == UNKNOWN_LEVEL).all() or history.counted_until is not None
        if is_whole or not (is_subject := is_single_subject_cluster(self._records)).any():
            self._warn_past_follow_up(history)
            return history
        known = censor_clusters_at(self._records, is_subject, start)
        is_own = is_subject[clusters] & (clusters != UNKNOWN_LEVEL)
        seen = np.where(is_own, known.response.time[last_row_per_cluster(known)][clusters], 0.0)
        shown = self._history_in(known, clusters)
        self._warn_past_follow_up(shown)
        has_ended = is_own & shown.events[known.is_terminal].any(axis=0)
        if has_ended.any():
            warn(f"Some subjects' follow-up had been ended by an event by time {start:g}, so their results are NaN.")
        return replace(shown, exposure=np.where(has_ended, np.nan, shown.exposure), counted_until=seen)

    def _ends(self) -> Array:
        """Which events a curve's subjects are free of. An event on a clock of its own is followed by itself."""
        data = self.model.data
        if self._picked is not None:
            return np.arange(len(self._each)) == self._picked if data.time_scale_mismatch else data.is_terminal
        if not data.is_terminal.any():
            raise ValueError(
                "Every event recurs, so there is no survival. Ask for kind='incidence', or pick an event=."
            )
        data.check_terminal_time_scale()
        return data.is_terminal

    def _course(self, rows: DesignRows, history: History, start: float, ends: Array) -> IncidenceCurves:
        kind = StepIncidenceCurves if self.is_step_function else SmoothIncidenceCurves
        return kind(self._each, rows_by_event(rows), ends, self.frailty, self._known_at(history, start), start)

    def _in_chunks(
        self,
        rows: DesignRows,
        history: History,
        start: float,
        ends: Array,
        answer: Callable[[IncidenceCurves], Array],
        axis: int,
    ) -> Array:
        """An answer that integrates over time, for a few rows at once. They are along the ``axis``."""
        places = np.arange(len(rows))
        chunks = self.chunks(len(rows), running_integrals.N_CHEBYSHEV_NODES * len(self._each))
        courses = (self._course(rows.take(some), history.take_clusters(places[some]), start, ends) for some in chunks)
        return np.concatenate([answer(course) for course in courses], axis)

    def incidence(self, rows: DesignRows, history: History, start: StartTime, times: Array) -> Array:
        data = self.model.data
        data.check_common_time_scale("Incidence")
        found = self._in_chunks(
            rows, history, float(start), data.is_terminal, lambda course: course.cumulative_by_event(times, True), 2
        )
        if np.isinf(found).any() and self.model.frailty.name == "posstab":
            warn(f"{INFINITE_COUNT_MESSAGE} Give a history=, or fit another frailty.")
        return found

    def marginal_cumhaz(self, rows: DesignRows, history: History, times: Array) -> Array:
        """From the start that it is ``about``."""
        ends = self._ends()
        if self._picked is None:
            return self._course(rows, history, self._start, ends).cumhaz(times)
        each = self._in_chunks(
            rows, history, self._start, ends, lambda own: own.cumulative_by_event(times.ravel(), False), 2
        )
        return each[self._picked]

    def marginal_hazard(self, rows: DesignRows, history: History, times: Array) -> Array:
        ends = self._ends()
        rates = self._course(rows, history, self._start, ends).survival_and_rates(times).rates
        return rates[ends].sum(axis=0) if self._picked is None else rates[self._picked]

    def _summed(self, logs: Callable[[Hazard, DesignRows], Array], rows: DesignRows) -> Array:
        each = [logs(part, own) for part, own, ends in zip(self._each, rows_by_event(rows), self._ends()) if ends]
        return np.logaddexp.reduce(np.array(each))

    def log_cumhaz(self, rows: DesignRows, times: Array) -> Array:
        return self._summed(lambda part, own: part.log_cumhaz(own, times), rows)

    def log_hazard(self, rows: DesignRows, times: Array) -> Array:
        return self._summed(lambda part, own: part.log_hazard(own, times), rows)

    @property
    def _leading(self) -> int:
        """The event that stands for them all: the one picked, or the first that ends."""
        return int(self.model.data.is_terminal.argmax()) if self._picked is None else self._picked

    def primary_hazard_and_rows(self, rows: DesignRows) -> tuple[Hazard, DesignRows]:
        return self._each[self._leading], rows_by_event(rows)[self._leading]

    @property
    def max_rows_per_batch(self) -> int:
        return min(part.max_rows_per_batch for part in self._each)

    def restricted_mean_life(self, rows: DesignRows, history: History, life: float, span: float) -> Array:
        return self._in_chunks(rows, history, life, self._ends(), lambda course: course.restricted_mean_life(span), 1)

    def residual_quantile(
        self, rows: DesignRows, history: History, life: float, p: float, level: float
    ) -> ResidualLifeSummary:
        course = self._course(rows, history, life, self._ends())
        curve = MarginalCurve(
            course.cumhaz, lambda times: course.survival_and_rates(times).rates[course.is_terminal].sum(axis=0)
        )
        return self.residual_quantile_of_curve(curve, rows, history, life, p, level)

    def residual_quantile_of_curve(
        self, curve: MarginalCurve, rows: DesignRows, history: History, life: float, p: float, level: float
    ) -> ResidualLifeSummary:
        """By the leading event's means of search."""
        leading, own = self.primary_hazard_and_rows(rows)
        if isinstance(leading, StepHazard):  # the curve falls with every ending event, whose strata may differ
            leading = leading.with_steps_at_events(self.model.data.has_terminal_event)
            own = replace(own, stratum=np.zeros_like(own.stratum))
            curve = self._level_where_unknown(curve, rows)
        blank = History.empty(len(self.parameters), len(rows))
        return leading.residual_quantile_of_curve(curve, own, blank, life, p, level)

    def _level_where_unknown(self, curve: MarginalCurve, rows: DesignRows) -> MarginalCurve:
        """A step curve that stays as it is once follow-up has stopped in the row's stratum of any ending event."""
        each = zip(self._each, rows_by_event(rows), self._ends())
        lasts = [part.end_of_follow_up_by_row(own) for part, own, ends in each if ends and isinstance(part, StepHazard)]
        last = np.min(lasts, axis=0)[None, :, None]
        return curve._replace(cumhaz=lambda times: curve.cumhaz(np.minimum(times, last)))

    def _soonest_unknown(self, rows: DesignRows) -> tuple[Hazard, DesignRows]:
        """The event whose follow-up stops first, and its rows. One on another clock than the curve's does not count."""
        each = list(zip(self._each, rows_by_event(rows)))
        if self.model.data.time_scale_mismatch:
            each = list(compress(each, self._ends()))
        return min(each, key=lambda pair: pair[0].end_of_follow_up(pair[1]))

    def end_of_follow_up(self, rows: DesignRows) -> float:
        part, own = self._soonest_unknown(rows)
        return part.end_of_follow_up(own)

    def warn_if_past_follow_up(self, rows: DesignRows, times: Array) -> None:
        part, own = self._soonest_unknown(rows)
        part.warn_if_past_follow_up(own, times)

    def warn_if_mean_restricted(self) -> None:
        self._each[self._leading].warn_if_mean_restricted()

    def baseline_jumps(self) -> Array:
        return np.hstack([part.baseline_jumps() for part in self._each])
