"""The fitted hazard of a model with several events, and the clusters' histories that its predictions condition on.

A *terminal* event ends follow-up, and any other recurs. Taken as one hazard, the model's is that of the terminal events
together. The histories come from the fitted rows, or from the table that a user passes as ``history=``.

Arrays have the shape ``(n_sets, n_rows, n_times)`` unless stated. ``hazards.base`` defines parameter sets and
histories.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress

import numpy as np
import pandas as pd

from bayesfrail._types import Array, TableLike
from bayesfrail.data import subjects
from bayesfrail.data.multi_event import MultiEventRows
from bayesfrail.data.multi_event_preparation import check_terminal_events, prepare_formulas
from bayesfrail.data.new_rows.memberships import assign_groups
from bayesfrail.data.new_rows.outcomes import recode_status_as_fitted
from bayesfrail.data.response import Response
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.frailties.history import History
from bayesfrail.distributions.frailties.loadings import MultiEventFrailty, MultiEventHistory
from bayesfrail.errors import warn
from bayesfrail.io import columns
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters
from bayesfrail.model.stacking import stack_responses
from bayesfrail.results import integration
from bayesfrail.results.hazards.base import Hazard, MarginalCurve, NewRows, ResidualLifeSummary, StartTime
from bayesfrail.results.hazards.multi_event.incidence import IncidenceCurves, SmoothIncidenceCurves, StepIncidenceCurves
from bayesfrail.results.hazards.multi_event.new_clusters import NewClusterEstimand
from bayesfrail.results.hazards.recurrences import INFINITE_COUNT_MESSAGE
from bayesfrail.results.hazards.steps import StepHazard
from bayesfrail.results.uncertainty import IntervalMethod
from bayesfrail.terms.design import DesignRows
from bayesfrail.terms.group_specific import UNKNOWN_LEVEL

_INCIDENCE_BATCH_CELLS = 4_000_000  # parameter sets by rows by times: enough rows to share a grid of predictors
# For a ``PredictorGrid``, whose relative error at a row is under a tenth of its tolerance
_ROW_TOLERANCE = 1e-6
_MEAN_TOLERANCE = 1e-5  # since the rows' errors largely cancel
_MEAN_SURVIVAL_TOLERANCE = 1e-8  # of the probability of failure, whose complement may be small
# Interpolation gives survival to an absolute error. Where its relative error matters, less is found row by row.
_MIN_INTERPOLATED_SURVIVAL = 1e-3


def _incidence(curves: IncidenceCurves, times: Array) -> Array:
    return curves.cumulative_by_event(times, True)


def _failure_probability(curves: IncidenceCurves, times: Array) -> Array:
    """Return the probability of any terminal event, ``(1, n_sets, n_rows, n_times)``."""
    chunks = curves.event_hazards[0].chunks(len(times), curves.history.shape[1])
    return -np.expm1(-np.concatenate([curves.cumhaz(times[None, None, chunk]) for chunk in chunks], axis=2))[None]


def _encode_as_fitted(fitted: SurvivalData, new: SurvivalData) -> SurvivalData:
    """Return one event's ``new`` data with the encoding, status codes and tied times of the ``fitted`` data."""
    rows = fitted.design.encode_new(new.source_frame)
    if fitted.design.group_terms:
        rows, _ = assign_groups(fitted, rows, new.source_frame, by_cluster=False)
        unknown = (rows.required_groups.level == UNKNOWN_LEVEL).any(axis=0)
        if unknown.any():
            remedy = "A history shows the frailty only given its groups' effects: refit with these rows."
            grouping = fitted.design.group_terms[0].grouping
            columns.raise_column_error(
                grouping, "has a level that is missing or new", new.source_frame.index, unknown, remedy
            )
    start = None if new.response.start is None else fitted.tie_resolver.snap(new.response.start)
    status = recode_status_as_fitted(fitted, new.frame, new.response.status)
    response = Response(fitted.tie_resolver.snap(new.response.time), status, start)
    return replace(new, design=fitted.design.with_rows(rows), response=response)


def read_history(fitted: SurvivalData, table: TableLike) -> SurvivalData:
    """Check a user's table of histories, and encode its covariates and responses as the fitted rows were."""
    if not fitted.is_clustered:
        raise ValueError("history= tells of a cluster's frailty, but these formulas have no cluster().")
    new = prepare_formulas(fitted.formula_texts, table, fitted.recurrent, covariates=False)
    history = fitted.with_parts(map(_encode_as_fitted, fitted.parts.values(), new.parts.values()))
    # Where each cluster is one subject, overlapping rows would be mistaken for several subjects.
    if not fitted.time_scale_mismatch and is_single_subject_cluster(fitted).all():
        subjects.check_no_overlaps(history.clustering, history.frame.index, history.cluster, history.response)
    check_terminal_events(history)
    return history


def find_history_clusters(history: SurvivalData, frame: pd.DataFrame) -> Array:
    """Return each new row's cluster in ``history``. If the rows name no cluster and it has only one, all take that."""
    is_named = all(columns.matching_positions(frame, name) for name in history.grouping_columns(history.clustering))
    if len(history.cluster_labels) == 1 and not is_named:
        return np.zeros(len(frame), np.int64)
    clusters = history.find_clusters(frame)
    if (clusters == UNKNOWN_LEVEL).any():
        warn(
            f"Rows {columns.format_values(frame.index[clusters == UNKNOWN_LEVEL])} of newdata are in no cluster of the "
            f"history, whose '{history.clustering}' is {columns.format_values(history.cluster_labels)}. "
            "So their frailty is averaged out."
        )
    return clusters


def is_single_subject_cluster(data: SurvivalData) -> Array:
    """Return, for each cluster, whether it is one subject followed through recurrences rather than several."""
    if not (data.recurrent and data.is_clustered):
        return np.zeros(len(data.cluster_labels), bool)
    data.check_common_time_scale("A prediction from a time in a subject's own history")
    return subjects.has_no_overlaps(data.cluster, data.response)


def censor_clusters_at(data: SurvivalData, is_cut: Array, time: float) -> SurvivalData:
    """Return ``data`` censored at ``time`` in the clusters that ``is_cut`` marks."""
    (snapped,) = data.tie_resolver.snap(np.array([time]))  # so that rounding cannot censor an event at that time
    limit = np.where(is_cut[data.cluster], max(time, snapped), np.inf)
    return data.with_response(stack_responses([part.response.censored_at(limit) for part in data.parts.values()]))


def last_row_per_cluster(data: SurvivalData) -> Array:
    """Return the position of each cluster's latest row."""
    order = np.lexsort((data.response.time, data.cluster))
    return order[np.cumsum(np.bincount(data.cluster)) - 1]


@dataclass(frozen=True)
class _HistoryWithClusters(MultiEventHistory):
    """Histories that record which clusters they belong to, so that they can be rebuilt up to an earlier time."""

    clusters: Array = field(kw_only=True)

    def take_clusters(self, clusters: Array) -> "_HistoryWithClusters":
        return replace(super().take_clusters(clusters), clusters=self.clusters[clusters])


class MultiEventHazard(Hazard):
    """The hazards of several events, under the same parameter sets. Its methods take ``MultiEventRows``."""

    supports_start_per_row = False

    def __init__(self, model: Model, parameters: Parameters, event_hazards: Sequence[Hazard]) -> None:
        super().__init__(model, parameters, event_hazards[0].interval_method)
        self._hazards = event_hazards
        self.is_step_function = model.is_nonparametric
        self._history_data = model.data
        self._selected: int | None = None
        self._start = 0.0

    @property
    def frailty(self) -> MultiEventFrailty:
        return self.model.multi_event_frailty

    @property
    def is_recurrent_by_event(self) -> dict[str, bool]:
        return {name: name in self.model.data.recurrent for name in self.model.event_names}

    def single_event_hazard(self, event: str | None) -> Hazard:
        return self._hazards[self.model.data.event_index(event)]

    def with_event_and_start(self, event: str | None, start: float) -> "MultiEventHazard":
        hazard = copy.copy(self)
        hazard._selected = None if event is None else self.model.data.event_index(event)
        hazard._start = start
        return hazard

    def with_interval_method(self, interval_method: IntervalMethod) -> "MultiEventHazard":
        event_hazards = [hazard.with_interval_method(interval_method) for hazard in self._hazards]
        return MultiEventHazard(self.model, self.parameters, event_hazards)

    def condition_on_history(self, history: TableLike) -> tuple["MultiEventHazard", TableLike]:
        hazard = copy.copy(self)
        hazard._history_data = read_history(self.model.data, history)
        return hazard, hazard._history_data.source_frame.iloc[last_row_per_cluster(hazard._history_data)]

    def _find_clusters(self, frame: TableLike, conditional: bool) -> Array | None:
        """Return the new rows' clusters, or None if they are not needed.

        Rows that are placed in groups instead may leave out the clusters' column, unless a history was given.
        """
        data = self._history_data
        if data is not self.model.data:
            return find_history_clusters(data, frame)
        has_columns = all(columns.matching_positions(frame, name) for name in data.grouping_columns(data.clustering))
        is_needed = self.needs_cluster_labels(conditional) and (has_columns or not self.model.groups.terms)
        return data.find_clusters(frame) if is_needed else None

    def encode_new_rows(self, newdata: TableLike, conditional: bool) -> NewRows:
        frame = columns.as_frame(newdata)
        parts = []
        for data in self.model.data.parts.values():
            rows = data.design.encode_new(frame)
            if conditional and data.design.group_terms:
                rows, _ = assign_groups(data, rows, frame, by_cluster=False)
            parts.append(rows)
        return NewRows(self, MultiEventRows.from_parts(parts), self._find_clusters(frame, conditional), frame)

    def _stack_histories(self, histories: Sequence[History]) -> MultiEventHistory:
        """Join the histories of the single events into one."""
        events = np.array([history.events for history in histories])
        exposure = np.stack([history.exposure for history in histories], axis=1)
        return MultiEventHistory(events, exposure, loadings=self.model.loadings(self.parameters))

    def _history_from_data(self, data: SurvivalData, clusters: Array) -> _HistoryWithClusters:
        hazards = (
            self._hazards if data is self.model.data else map(Hazard.with_data, self._hazards, data.parts.values())
        )
        stacked = self._stack_histories([hazard.history(clusters) for hazard in hazards])
        return _HistoryWithClusters(stacked.events, stacked.exposure, loadings=stacked.loadings, clusters=clusters)

    def history_from_rows(self, members: Array, owner: Array, n_histories: int, until: Array | None = None) -> History:
        return self._stack_histories(
            [hazard.history_from_rows(members, owner, n_histories, until) for hazard in self._hazards]
        )

    def predicts_new_member(self, clusters: Array) -> Array:
        is_known = clusters != UNKNOWN_LEVEL
        if self._history_data is not self.model.data or not is_known.any():
            return np.zeros(len(clusters), bool)
        return is_known & ~is_single_subject_cluster(self._history_data)[clusters]

    def history(self, clusters: Array) -> History:
        return self._history_from_data(self._history_data, clusters)

    def mean_frailties(self, event: str | None) -> Array:
        history = self.history(np.arange(len(self.model.data.cluster_labels)))
        means = self.frailty.integrate_with_gradient(history, self.parameters.theta).frailty_mean
        return means[:, self.model.data.event_index(event), self.model.data.cluster]

    def _warn_past_follow_up(self, history: History) -> None:
        if self.is_step_function and np.isnan(history.exposure).any():
            warn(
                "A history goes on past the last observed time, where the curve is unknown, so its results are NaN. "
                "To extrapolate, fit a parametric baseline."
            )

    def _history_at_start(self, history: History, start: float) -> MultiEventHistory:
        """Return the histories, cut at ``start`` for each cluster that is a single subject.

        Such a history holds the subject's survival until ``start``, or until it was last seen if that is earlier.
        """
        assert isinstance(history, _HistoryWithClusters)
        clusters = history.clusters
        needs_no_cut = start == 0 or (clusters == UNKNOWN_LEVEL).all() or history.counted_until is not None
        if needs_no_cut or not (is_subject := is_single_subject_cluster(self._history_data)).any():
            self._warn_past_follow_up(history)
            return history
        censored = censor_clusters_at(self._history_data, is_subject, start)
        is_known_subject = is_subject[clusters] & (clusters != UNKNOWN_LEVEL)
        last_seen = np.where(is_known_subject, censored.response.time[last_row_per_cluster(censored)][clusters], 0.0)
        so_far = self._history_from_data(censored, clusters)
        self._warn_past_follow_up(so_far)
        has_ended = is_known_subject & so_far.events[censored.is_terminal].any(axis=0)
        if has_ended.any():
            warn(f"Some subjects' follow-up had been ended by an event by time {start:g}, so their results are NaN.")
        return replace(so_far, exposure=np.where(has_ended, np.nan, so_far.exposure), counted_until=last_seen)

    def _terminal_mask(self) -> Array:
        """Return which events a curve's subjects are free of. If time scales differ, the selected event is alone."""
        data = self.model.data
        if self._selected is not None:
            return np.arange(len(self._hazards)) == self._selected if data.time_scale_mismatch else data.is_terminal
        if not data.is_terminal.any():
            raise ValueError(
                "Every event recurs, so there is no survival. Ask for kind='incidence', or pick an event=."
            )
        data.check_terminal_time_scale()
        return data.is_terminal

    def _incidence_curves(
        self, rows: DesignRows, history: History, start: float, is_terminal: Array
    ) -> IncidenceCurves:
        curves_class = StepIncidenceCurves if self.is_step_function else SmoothIncidenceCurves
        return curves_class(
            self._hazards, rows.parts, is_terminal, self.frailty, self._history_at_start(history, start), start
        )

    def _evaluate_in_chunks(
        self,
        rows: DesignRows,
        history: History,
        start: float,
        is_terminal: Array,
        estimand: Callable[[IncidenceCurves], Array],
        axis: int,
    ) -> Array:
        """Return an estimand that integrates over time, computed for a few rows at once and joined along ``axis``."""
        positions = np.arange(len(rows))
        chunks = self.chunks(len(rows), integration.N_CHEBYSHEV_NODES * len(self._hazards))
        curves_by_chunk = (
            self._incidence_curves(rows.take(chunk), history.take_clusters(positions[chunk]), start, is_terminal)
            for chunk in chunks
        )
        return np.concatenate([estimand(curves) for curves in curves_by_chunk], axis)

    @staticmethod
    def _is_of_new_clusters(history: History) -> bool:
        """Return whether nothing is known of the histories' clusters."""
        return isinstance(history, _HistoryWithClusters) and bool((history.clusters == UNKNOWN_LEVEL).all())

    def _new_cluster_curves(self, rows: DesignRows, start: float, is_terminal: Array) -> IncidenceCurves:
        """Return the curves that a ``NewClusterEstimand`` takes."""
        return self._incidence_curves(rows, self.history(np.full(1, UNKNOWN_LEVEL)), start, is_terminal)

    def _warn_of_infinite_counts(self, incidence: Array) -> None:
        if np.isinf(incidence).any() and self.model.frailty.name == "posstab":
            warn(f"{INFINITE_COUNT_MESSAGE} Give a history=, or fit another frailty.")

    @property
    def incidence_batch_size(self) -> int:
        return max(_INCIDENCE_BATCH_CELLS // len(self.parameters), 1)

    def incidence(self, rows: DesignRows, history: History, start: StartTime, times: Array) -> Array:
        self.model.data.check_common_time_scale("Incidence")
        is_terminal = self.model.data.is_terminal
        start = float(start)
        if self._is_of_new_clusters(history):
            estimand = NewClusterEstimand(_incidence, len(self._hazards), times, _ROW_TOLERANCE)
            incidence = estimand.evaluate(self._new_cluster_curves(rows, start, is_terminal))
            incidence[is_terminal] = np.minimum(incidence[is_terminal], 1)
            is_near_one = (incidence[is_terminal] > 1 - _MIN_INTERPOLATED_SURVIVAL).any(axis=(0, 1, 3))
            if is_near_one.any() and not self.interval_method.is_posterior:  # the delta method takes log(1 - p)
                curves = self._new_cluster_curves(rows.take(np.flatnonzero(is_near_one)), start, is_terminal)
                incidence[:, :, is_near_one] = estimand.row_by_row(curves)
        else:
            incidence = self._evaluate_in_chunks(rows, history, start, is_terminal, partial(_incidence, times=times), 2)
        self._warn_of_infinite_counts(incidence)
        return incidence

    def mean_incidence(self, rows: DesignRows, weights: Array, times: Array) -> Array:
        """Return the weighted mean ``incidence`` of new subjects from time 0, ``(n_events, n_sets, n_times)``."""
        self.model.data.check_common_time_scale("Incidence")
        curves = self._new_cluster_curves(rows, 0.0, self.model.data.is_terminal)
        estimand = NewClusterEstimand(
            _incidence, len(self._hazards), times, _MEAN_TOLERANCE, curves.is_incidence_linear
        )
        incidence = estimand.evaluate(curves, weights)[:, :, 0]
        self._warn_of_infinite_counts(incidence)
        return incidence

    def failure_probability(self, rows: DesignRows, history: History, start: StartTime, times: Array) -> Array:
        if not self._is_of_new_clusters(history):
            return super().failure_probability(rows, history, start, times)
        estimand = NewClusterEstimand(_failure_probability, 1, times, _ROW_TOLERANCE)
        return np.minimum(estimand.evaluate(self._new_cluster_curves(rows, float(start), self._terminal_mask()))[0], 1)

    def mean_failure_probability(self, rows: DesignRows, weights: Array, times: Array) -> Array:
        curves = self._new_cluster_curves(rows, 0.0, self._terminal_mask())
        estimand = NewClusterEstimand(_failure_probability, 1, times, _MEAN_SURVIVAL_TOLERANCE, is_linear=True)
        failed = estimand.evaluate(curves, weights)[0, :, 0]
        is_small = failed > (1 - _MIN_INTERPOLATED_SURVIVAL) * weights.sum()
        if is_small.any():
            sets = np.arange(len(failed))
            if self.interval_method.is_posterior:
                sets = np.flatnonzero(is_small.any(axis=1))
                curves = curves.take_parameter_sets(sets)
            is_late = is_small.any(axis=0)
            failed[np.ix_(sets, is_late)] = replace(estimand, times=times[is_late]).row_by_row(curves, weights)[0, :, 0]
        return failed

    def marginal_cumhaz(self, rows: DesignRows, history: History, times: Array) -> Array:
        """Return the marginal cumulative hazard for the event and from the start that ``with_event_and_start`` set."""
        is_terminal = self._terminal_mask()
        if self._selected is None:
            return self._incidence_curves(rows, history, self._start, is_terminal).cumhaz(times)
        by_event = self._evaluate_in_chunks(
            rows, history, self._start, is_terminal, lambda curves: curves.cumulative_by_event(times.ravel(), False), 2
        )
        return by_event[self._selected]

    def marginal_hazard(self, rows: DesignRows, history: History, times: Array) -> Array:
        is_terminal = self._terminal_mask()
        rates = self._incidence_curves(rows, history, self._start, is_terminal).survival_and_rates(times).rates
        return rates[is_terminal].sum(axis=0) if self._selected is None else rates[self._selected]

    def _log_sum_over_terminal(self, log_term: Callable[[Hazard, DesignRows], Array], rows: DesignRows) -> Array:
        terms = [
            log_term(hazard, event_rows)
            for hazard, event_rows, is_terminal in zip(self._hazards, rows.parts, self._terminal_mask())
            if is_terminal
        ]
        return np.logaddexp.reduce(np.array(terms))

    def log_cumhaz(self, rows: DesignRows, times: Array) -> Array:
        return self._log_sum_over_terminal(lambda hazard, event_rows: hazard.log_cumhaz(event_rows, times), rows)

    def log_hazard(self, rows: DesignRows, times: Array) -> Array:
        return self._log_sum_over_terminal(lambda hazard, event_rows: hazard.log_hazard(event_rows, times), rows)

    @property
    def _primary_event(self) -> int:
        """The index of the event that stands for them all: the selected one, or else the first terminal one."""
        return int(self.model.data.is_terminal.argmax()) if self._selected is None else self._selected

    def primary_hazard_and_rows(self, rows: DesignRows) -> tuple[Hazard, DesignRows]:
        return self._hazards[self._primary_event], rows.parts[self._primary_event]

    @property
    def max_rows_per_batch(self) -> int:
        return min(hazard.max_rows_per_batch for hazard in self._hazards)

    def restricted_mean_life(
        self, rows: DesignRows, history: History, life: float, span: float, discount: float = 0.0
    ) -> Array:
        return self._evaluate_in_chunks(
            rows, history, life, self._terminal_mask(), lambda curves: curves.restricted_mean_life(span, discount), 1
        )

    def residual_quantile(
        self, rows: DesignRows, history: History, life: float, p: float, level: float
    ) -> ResidualLifeSummary:
        curves = self._incidence_curves(rows, history, life, self._terminal_mask())
        curve = MarginalCurve(
            curves.cumhaz, lambda times: curves.survival_and_rates(times).rates[curves.is_terminal].sum(axis=0)
        )
        return self.residual_quantile_of_curve(curve, rows, history, life, p, level)

    def residual_quantile_of_curve(
        self, curve: MarginalCurve, rows: DesignRows, history: History, life: float, p: float, level: float
    ) -> ResidualLifeSummary:
        """Search for the quantile with the primary event's hazard."""
        primary, primary_rows = self.primary_hazard_and_rows(rows)
        if isinstance(primary, StepHazard):  # the curve falls with every terminal event, whose strata may differ
            primary = primary.with_steps_at_events(self.model.data.has_terminal_event)
            primary_rows = replace(primary_rows, stratum=np.zeros_like(primary_rows.stratum))
            curve = self._flatten_past_follow_up(curve, rows)
        no_history = History.empty(len(self.parameters), len(rows))
        return primary.residual_quantile_of_curve(curve, primary_rows, no_history, life, p, level)

    def _flatten_past_follow_up(self, curve: MarginalCurve, rows: DesignRows) -> MarginalCurve:
        """Return a step curve that stays constant once follow-up has ended in a row's stratum of any terminal event."""
        by_event = zip(self._hazards, rows.parts, self._terminal_mask())
        last_times = [
            hazard.end_of_follow_up_by_row(event_rows)
            for hazard, event_rows, is_terminal in by_event
            if is_terminal and isinstance(hazard, StepHazard)
        ]
        last = np.min(last_times, axis=0)[None, :, None]
        return curve._replace(cumhaz=lambda times: curve.cumhaz(np.minimum(times, last)))

    def _shortest_follow_up(self, rows: DesignRows) -> tuple[Hazard, DesignRows]:
        """Return the hazard and rows of the event whose follow-up ends first, among those on the curve's time scale."""
        by_event = list(zip(self._hazards, rows.parts))
        if self.model.data.time_scale_mismatch:
            by_event = list(compress(by_event, self._terminal_mask()))
        return min(by_event, key=lambda pair: pair[0].end_of_follow_up(pair[1]))

    def end_of_follow_up(self, rows: DesignRows) -> float:
        hazard, event_rows = self._shortest_follow_up(rows)
        return hazard.end_of_follow_up(event_rows)

    def warn_if_past_follow_up(self, rows: DesignRows, times: Array) -> None:
        hazard, event_rows = self._shortest_follow_up(rows)
        hazard.warn_if_past_follow_up(event_rows, times)

    def warn_if_mean_restricted(self) -> None:
        self._hazards[self._primary_event].warn_if_mean_restricted()

    def baseline_jumps(self) -> Array:
        return np.hstack([hazard.baseline_jumps() for hazard in self._hazards])
