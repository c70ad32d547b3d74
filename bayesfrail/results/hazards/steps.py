"""The fitted hazard of the nonparametric baseline: a step function, unknown past the end of follow-up."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.risk_sets import EventTimeGrid
from bayesfrail.distributions.frailties.history import History
from bayesfrail.errors import warn
from bayesfrail.kernels.special.cancellation_free import TINY
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters
from bayesfrail.results.hazards.base import MarginalCurve, ResidualLifeSummary, Survivors
from bayesfrail.results.hazards.time_varying import SingleEventHazard
from bayesfrail.results.integration import MAX_EXACT_STEPS, thin_jump_times
from bayesfrail.results.uncertainty import CovarianceRoot, DeltaMethod
from bayesfrail.terms.design import DesignRows

_WINDOW = 0.35  # of the follow-up, on each side, over which one event's hazard is smoothed
_NARROWING = 0.2  # the power of the number of events by which that window narrows: the usual rate for a bandwidth


class StepHazard(SingleEventHazard):
    """The first parameter value is the estimate. Each of the others is a small step along one of the ``deviations``."""

    is_step_function = True

    def __init__(self, model: Model, parameters: Parameters, jumps: Array, deviations: CovarianceRoot) -> None:
        super().__init__(model, parameters, DeltaMethod(deviations.is_known))
        self._slots = EventTimeGrid(model.data.response, model.data.rows.stratum)
        self._deviations = deviations
        with np.errstate(divide="ignore"):
            self._log = np.log(self._slots.cumsum_by_stratum(jumps))

    def _deviations_at(self, slots: Array) -> Array:
        """Slots by deviations of the log baseline: between anchors, interpolated in the log baseline itself."""
        anchors = self._deviations.anchors
        after = np.minimum(np.searchsorted(anchors, slots), len(anchors) - 1)
        before = np.where(anchors[after] <= slots, after, np.maximum(after - 1, 0))
        low = self._log[anchors[before]]
        high = self._log[anchors[after]]
        with np.errstate(all="ignore"):
            share = np.nan_to_num((self._log[slots] - low) / (high - low), nan=0, posinf=0, neginf=0)[:, None]

        def interpolate(first: Array, second: Array) -> Array:
            return first + share * (second - first)

        at_before = self._deviations.baseline[before]
        at_after = self._deviations.baseline[after]
        between = interpolate(at_before, at_after)

        # Interpolating two noisy anchors loses variance: give the baseline's own noise its interpolated size back.
        own = slice(len(self._deviations.coordinates), None)

        def variance(deviations: Array) -> Array:
            return np.sum(deviations[:, own] ** 2, axis=1, keepdims=True)

        wanted = interpolate(variance(at_before), variance(at_after))
        between[:, own] *= np.sqrt(wanted / np.maximum(variance(between), TINY))
        return between

    def _log_baseline(self, slots: Array) -> Array:
        """At some slots, under each parameter value."""
        if len(self.parameters) == 1 or not len(self._deviations.anchors):
            return self._log[slots][None]
        distinct, back = np.unique(slots, return_inverse=True)
        steps = np.vstack([np.zeros(len(distinct)), DeltaMethod.STEP * self._deviations_at(distinct).T])
        moved = self._log[distinct] + steps
        return moved[:, back.ravel()].reshape(-1, *slots.shape)

    def baseline_jumps(self) -> Array:
        cumhaz = np.exp(self._log_baseline(np.arange(len(self._slots))))
        return np.diff(cumhaz, prepend=0) * (1 - self._slots.is_stratum_start)

    def with_steps_at_events(self, ended: Array) -> "StepHazard":
        """For a search along another curve, which may fall wherever a row has ``ended``. It has one stratum."""
        other = copy.copy(self)
        other._slots = EventTimeGrid(replace(self.model.data.response, status=ended), np.zeros(len(ended), np.int64))
        return other

    def _time_constant_log_cumhaz(self, rows: DesignRows, times: Array) -> Array:
        stratum = rows.stratum[:, None]
        log = self._log_baseline(self._slots.find_index(times[0], stratum)) + self.linear_predictor(rows)
        return np.where(times > self._slots.end_of_follow_up[stratum], np.nan, log)

    @np.errstate(all="ignore")
    def _time_constant_log_hazard(self, rows: DesignRows, times: Array) -> Array:
        """A step function has no hazard: this is its mean slope over a window that narrows as events grow many.

        The window stops at the knots of any changing effect, where the baseline may jump.
        """
        last = self._slots.end_of_follow_up[rows.stratum][:, None]
        events = np.bincount(self._slots.stratum)[rows.stratum][:, None]
        reach = last * _WINDOW / events**_NARROWING
        knots = self.model.event.predictor_map.knots
        period = np.searchsorted(knots, times)
        low = np.maximum(times - reach, np.array([0.0, *knots])[period])
        closes = np.minimum(np.array([*knots, np.inf])[period], last)
        high = np.where(times > last, times, np.minimum(times + reach, closes))
        rise = np.exp(self._time_constant_log_cumhaz(rows, high)) - np.exp(self._time_constant_log_cumhaz(rows, low))
        return np.log(rise / (high - low))

    @property
    def max_rows_per_batch(self) -> int:
        return self.chunk_size(min(MAX_EXACT_STEPS, len(self.model.data.cluster)))

    def _edges(self, stratum: int, life: float, end: float) -> Array:
        """Of the steps, or runs of them, between two times."""
        times = self._slots.time[self._slots.stratum == stratum]
        return np.concatenate([[life], thin_jump_times(times[(times > life) & (times < end)]), [end]])

    def restricted_mean_life(self, rows: DesignRows, history: History, life: float, span: float) -> Array:
        """An endless span stops at the end of follow-up. Any other area that goes past it is NaN."""
        total = np.full((len(self.parameters), len(rows)), np.nan)
        for stratum in np.unique(rows.stratum):
            last = float(self._slots.end_of_follow_up[stratum])
            end = max(last, life) if np.isinf(span) else life + span
            if end > last:
                continue
            own = np.flatnonzero(rows.stratum == stratum)
            alive = Survivors(self, rows.take(own), history.take_clusters(own), life)
            edges = self._edges(stratum, life, end)
            middles = (edges[:-1] + edges[1:]) / 2
            total[:, own] = alive.survival(middles[None, None]) @ np.diff(edges)
        return total

    def _first_to_reach(
        self, since: Callable[[Array], Array], rows: DesignRows, life: float, depth: float, edge: str, level: float
    ) -> Array:
        """By bisection, the wait until the ``estimate``, ``lower`` or ``upper`` of a cumulative hazard does."""
        slots = self._slots
        stratum = rows.stratum
        last = slots.find_index(slots.end_of_follow_up[stratum], stratum)
        low = slots.find_index(np.full(len(stratum), life), stratum)
        high = last + 1
        while (unsettled := high - low > 1).any():
            middle = (low + high) // 2
            times = np.maximum(slots.time[np.minimum(middle, last)], life)
            cumhaz = since(times[None, :, None])[:, :, 0]
            reached = getattr(self.summarize_residual_life(cumhaz, level), edge) >= depth
            low = np.where(unsettled & ~reached, middle, low)
            high = np.where(unsettled & reached, middle, high)
        return np.where(high > last, np.nan, slots.time[np.minimum(high, last)] - life)

    def _quantile(
        self, since: Callable[[Array], Array], rows: DesignRows, life: float, p: float, level: float
    ) -> ResidualLifeSummary:
        """Where the curve and each edge of its band first fall to ``1 - p``; NaN if that is not within follow-up.

        ``since`` gives the marginal cumulative hazard from ``life`` to later times.
        """
        reach = partial(self._first_to_reach, since, rows, life, -np.log1p(-p), level=level)
        return ResidualLifeSummary(
            reach("estimate"), reach("upper"), reach("lower"), infinite_share=np.zeros(len(rows))
        )

    def residual_quantile(
        self, rows: DesignRows, history: History, life: float, p: float, level: float
    ) -> ResidualLifeSummary:
        alive = Survivors(self, rows, history, life)
        return self._quantile(lambda times: alive.marginalize_frailty(times).cumhaz, rows, life, p, level)

    def residual_quantile_of_curve(
        self, curve: MarginalCurve, rows: DesignRows, history: History, life: float, p: float, level: float
    ) -> ResidualLifeSummary:
        lived = curve.cumhaz(np.full((1, 1, 1), life))
        return self._quantile(lambda times: curve.cumhaz(times) - lived, rows, life, p, level)

    def end_of_follow_up_by_row(self, rows: DesignRows) -> Array:
        """By row, the end of its stratum's follow-up."""
        return self._slots.end_of_follow_up[rows.stratum]

    def end_of_follow_up(self, rows: DesignRows) -> float:
        return float(self.end_of_follow_up_by_row(rows).min())

    def warn_if_past_follow_up(self, rows: DesignRows, times: Array) -> None:
        last = self.end_of_follow_up(rows)
        if times.size and times.max() > last:
            warn(
                f"The curve is unknown past the last observed time, {last:g}, so the results there are NaN. "
                "To extrapolate, fit a parametric baseline."
            )
        if len(self._deviations.anchors) == 0:
            warn(
                f"With {self.model.event.baseline.n_strata:,} strata the baselines' covariance is too large to "
                "compute, so the intervals are NaN."
            )

    def warn_if_mean_restricted(self) -> None:
        warn(
            f"The curve is unknown past the last observed time, {self._slots.end_of_follow_up.max():g}, so this mean "
            "is "
            "restricted to the time before it. For the whole mean, fit a parametric baseline."
        )
