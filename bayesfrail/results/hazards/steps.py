"""The fitted hazard of the nonparametric baseline: a step function, unknown past the end of follow-up.

A *slot* is a position in the ``EventTimeGrid``: one event time in one stratum. The covariance of the log cumulative
baseline is computed only at some slots, the *anchors*. Arrays have the shape ``(n_sets, n_rows, n_times)`` unless
stated. ``hazards.base`` defines parameter sets, histories and ``life``.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bayesfrail._types import Array, RowSelection
from bayesfrail.data.risk_sets import EventTimeGrid
from bayesfrail.distributions.frailties.history import History
from bayesfrail.errors import warn
from bayesfrail.kernels.special.cancellation_free import TINY
from bayesfrail.limits import check_draws_size
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters
from bayesfrail.results.hazards.base import MarginalCurve, ResidualLifeSummary, Survivors
from bayesfrail.results.hazards.predictor_grid import PredictorGrid, is_proportional, split_by_baseline
from bayesfrail.results.hazards.time_varying import SingleEventHazard
from bayesfrail.results.integration import MAX_EXACT_STEPS, discounted_widths, thin_jump_times
from bayesfrail.results.uncertainty import CovarianceRoot, DeltaMethod, PosteriorIntervals
from bayesfrail.terms.design import DesignRows

_WINDOW_SHARE = 0.35  # of the follow-up, on each side, over which one event's hazard is smoothed
_WINDOW_POWER = 0.2  # the power of the number of events by which that window narrows: the usual rate for a bandwidth
_MAX_FINE_SLOTS = 2000  # at which a drawn baseline varies, besides the anchors
_INTERPOLATION_TOLERANCE = 1e-13  # of a mean probability of failure, so that a small survival is accurate too


class StepHazard(SingleEventHazard):
    """A hazard whose cumulative baseline rises by ``jumps``, one for each slot.

    The first parameter set is the estimate. Each other is a small step along one column of ``covariance_root``.
    """

    is_step_function = True

    def __init__(self, model: Model, parameters: Parameters, jumps: Array, covariance_root: CovarianceRoot) -> None:
        super().__init__(model, parameters, DeltaMethod(covariance_root.is_known))
        self._grid = EventTimeGrid(model.data.response, model.data.rows.stratum)
        self._covariance_root = covariance_root
        with np.errstate(divide="ignore"):  # the log cumulative baseline at each slot is -inf before any event
            self._log_estimate = np.log(self._grid.cumsum_by_stratum(jumps))

    def _between(self, anchors: Array, slots: Array) -> tuple[Array, Array, Array]:
        """Return the positions in ``anchors`` on each side of each slot, and its share of the log baseline's rise."""
        after = np.minimum(np.searchsorted(anchors, slots), len(anchors) - 1)
        before = np.where(anchors[after] <= slots, after, np.maximum(after - 1, 0))
        low = self._log_estimate[anchors[before]]
        high = self._log_estimate[anchors[after]]
        with np.errstate(all="ignore"):
            share = np.nan_to_num((self._log_estimate[slots] - low) / (high - low), nan=0, posinf=0, neginf=0)
        return before, after, share

    def _root_rows_at(self, slots: Array) -> Array:
        """Return the covariance root's rows for the log baseline at ``slots``, shape ``(n_slots, n_columns)``.

        Unless the root is bridged, they are interpolated between anchors, linearly in the log baseline itself. That
        gives the variance at one time, but too little for the rise over a short span.
        """
        root = self._covariance_root
        if root.bridged_rows is not None:
            rows = root.bridged_rows(root.first_slot + slots)
            return np.pad(rows, ((0, 0), (0, len(self.parameters) - 1 - rows.shape[1])))  # for steps of group effects
        before, after, share = self._between(root.anchors, slots)

        def interpolate(first: Array, second: Array) -> Array:
            return first + share[:, None] * (second - first)

        at_before = root.baseline[before]
        at_after = root.baseline[after]
        between = interpolate(at_before, at_after)

        # Interpolating two noisy anchors loses variance: give the baseline's own noise its interpolated size back.
        baseline_columns = slice(len(root.coordinates), None)

        def variance(root_rows: Array) -> Array:
            return np.sum(root_rows[:, baseline_columns] ** 2, axis=1, keepdims=True)

        target_variance = interpolate(variance(at_before), variance(at_after))
        between[:, baseline_columns] *= np.sqrt(target_variance / np.maximum(variance(between), TINY))
        return between

    def _log_baseline(self, slots: Array) -> Array:
        """Return the log cumulative baseline at ``slots``, whose first axis is for the parameter sets."""
        slots = slots[0]  # the delta method's sets share their times
        if len(self.parameters) == 1 or not len(self._covariance_root.anchors):
            return self._log_estimate[slots][None]
        distinct, inverse = np.unique(slots, return_inverse=True)
        steps = np.vstack([np.zeros(len(distinct)), DeltaMethod.STEP * self._root_rows_at(distinct).T])
        stepped = self._log_estimate[distinct] + steps
        return stepped[:, inverse.ravel()].reshape(-1, *slots.shape)

    def baseline_jumps(self) -> Array:
        cumhaz = np.exp(self._log_baseline(np.arange(len(self._grid))[None]))
        return np.diff(cumhaz, prepend=0) * (1 - self._grid.is_stratum_start)

    def with_steps_at_events(self, has_event: Array) -> "StepHazard":
        """Return a copy with one stratum, and a slot at the time of each fitted row that ``has_event`` marks.

        The copy serves only to search for a quantile of another curve, which may fall at those times.
        """
        other = copy.copy(self)
        other._grid = EventTimeGrid(
            replace(self.model.data.response, status=has_event), np.zeros(len(has_event), np.int64)
        )
        return other

    def _time_constant_log_cumhaz(self, rows: DesignRows, times: Array) -> Array:
        stratum = rows.stratum[:, None]
        log = self._log_baseline(self._grid.find_index(times, stratum)) + self.linear_predictor(rows)
        return np.where(times > self._grid.end_of_follow_up[stratum], np.nan, log)

    @np.errstate(all="ignore")
    def _time_constant_log_hazard(self, rows: DesignRows, times: Array) -> Array:
        """Return the log of the mean slope over a window, since a step function has no hazard.

        The window narrows as events grow many. It stops at the knots of any time-varying effect, where the baseline's
        slope may jump.
        """
        last = self._grid.end_of_follow_up[rows.stratum][:, None]
        events = np.bincount(self._grid.stratum)[rows.stratum][:, None]
        half_width = last * _WINDOW_SHARE / events**_WINDOW_POWER
        knots = self.model.event.predictor_map.knots
        period = np.searchsorted(knots, times)
        low = np.maximum(times - half_width, np.array([0.0, *knots])[period])
        period_end = np.minimum(np.array([*knots, np.inf])[period], last)
        high = np.where(times > last, times, np.minimum(times + half_width, period_end))
        rise = np.exp(self._time_constant_log_cumhaz(rows, high)) - np.exp(self._time_constant_log_cumhaz(rows, low))
        return np.log(rise / (high - low))

    @property
    def max_rows_per_batch(self) -> int:
        return self.chunk_size(min(MAX_EXACT_STEPS, len(self.model.data.cluster)))

    def _edges(self, stratum: int, life: float, end: float) -> Array:
        """Return the edges of the steps from ``life`` to ``end``, or of runs of steps if there are many."""
        times = self._grid.time[self._grid.stratum == stratum]
        return np.concatenate([[life], thin_jump_times(times[(times > life) & (times < end)]), [end]])

    def restricted_mean_life(
        self, rows: DesignRows, history: History, life: float, span: float, discount: float = 0.0
    ) -> Array:
        """Sum the steps. An infinite span stops at the end of follow-up, and a finite one that passes it gives NaN."""
        total = np.full((len(self.parameters), len(rows)), np.nan)
        for stratum in np.unique(rows.stratum):
            last = float(self._grid.end_of_follow_up[stratum])
            end = max(last, life) if np.isinf(span) else life + span
            if end > last:
                continue
            in_stratum = np.flatnonzero(rows.stratum == stratum)
            survivors = Survivors(self, rows.take(in_stratum), history.take_clusters(in_stratum), life)
            edges = self._edges(stratum, life, end)
            middles = (edges[:-1] + edges[1:]) / 2
            total[:, in_stratum] = survivors.survival(middles[None, None]) @ discounted_widths(edges, life, discount)
        return total

    def mean_failure_probability(self, rows: DesignRows, weights: Array, times: Array) -> Array:
        """Return the weighted mean, from a grid of predictors wherever many rows share a baseline."""
        if not is_proportional([self], [rows]):
            return super().mean_failure_probability(rows, weights, times)
        failed = np.zeros((len(self.parameters), len(times)))
        for positions, shares_baseline in split_by_baseline([self], [rows]):
            part = rows.take(positions)
            part_weights = weights[..., positions]
            grid = PredictorGrid([self], [part], _INTERPOLATION_TOLERANCE) if shares_baseline else None
            if grid is not None and grid.is_worthwhile(points_per_row=0.5):
                (part,) = grid.rows_at_points()
                part_weights = grid.point_weights(part_weights)
            failed += super().mean_failure_probability(part, part_weights, times)
        return failed

    def _first_to_reach(self, has_reached: Callable[[Array], Array], rows: DesignRows, life: float) -> Array:
        """Return each row's time from ``life`` until a condition first holds, by bisection; NaN if it never does.

        ``has_reached`` takes times, ``(n, n_rows, 1)``. It returns a mask in the result's shape, ``(n, n_rows)``, where
        ``n`` is 1 or the number of parameter sets.
        """
        grid = self._grid
        stratum = rows.stratum
        last = grid.find_index(grid.end_of_follow_up[stratum], stratum)
        low = grid.find_index(np.full((1, len(stratum)), life), stratum)
        high = last[None] + 1
        while (unsettled := high - low > 1).any():
            middle = (low + high) // 2
            times = np.maximum(grid.time[np.minimum(middle, last)], life)
            reached = has_reached(times[:, :, None])
            low = np.where(unsettled & ~reached, middle, low)
            high = np.where(unsettled & reached, middle, high)
        return np.where(high > last, np.nan, grid.time[np.minimum(high, last)] - life)

    def _quantile(
        self, cumhaz_since: Callable[[Array], Array], rows: DesignRows, life: float, p: float, level: float
    ) -> ResidualLifeSummary:
        """Return when the curve and each edge of its band first fall to ``1 - p``, or NaN if not within follow-up.

        ``cumhaz_since`` gives the marginal cumulative hazard from ``life`` to later times.
        """

        def has_reached(column: int, times: Array) -> Array:
            return self.interval_method.summarise(cumhaz_since(times)[:, :, 0], level)[column] >= -np.log1p(-p)

        estimate, upper, lower = (self._first_to_reach(partial(has_reached, k), rows, life) for k in range(3))
        return np.vstack([estimate, lower, upper, np.zeros(len(rows))])

    def residual_quantile(
        self, rows: DesignRows, history: History, life: float, p: float, level: float
    ) -> ResidualLifeSummary:
        survivors = Survivors(self, rows, history, life)
        return self._quantile(lambda times: survivors.marginalize_frailty(times).cumhaz, rows, life, p, level)

    def residual_quantile_of_curve(
        self, curve: MarginalCurve, rows: DesignRows, history: History, life: float, p: float, level: float
    ) -> ResidualLifeSummary:
        cumhaz_so_far = curve.cumhaz(np.full((1, 1, 1), life))
        return self._quantile(lambda times: curve.cumhaz(times) - cumhaz_so_far, rows, life, p, level)

    def end_of_follow_up_by_row(self, rows: DesignRows) -> Array:
        """Return the end of follow-up in each row's stratum."""
        return self._grid.end_of_follow_up[rows.stratum]

    def end_of_follow_up(self, rows: DesignRows) -> float:
        return float(self.end_of_follow_up_by_row(rows).min())

    def warn_if_past_follow_up(self, rows: DesignRows, times: Array) -> None:
        last = self.end_of_follow_up(rows)
        if times.size and times.max() > last:
            warn(
                f"The curve is unknown past the last observed time, {last:g}, so the results there are NaN. "
                "To extrapolate, fit a parametric baseline."
            )
        if len(self._covariance_root.anchors) == 0:
            warn(
                f"With {self.model.event.baseline.n_strata:,} strata the baselines' covariance is too large to "
                "compute, so the intervals are NaN."
            )

    def warn_if_mean_restricted(self) -> None:
        warn(
            f"The curve is unknown past the last observed time, {self._grid.end_of_follow_up.max():g}, so this mean "
            "is restricted to the time before it. For the whole mean, fit a parametric baseline."
        )


class DrawnStepHazard(StepHazard):
    """A step hazard whose parameter sets are draws from the normal approximation to the estimate.

    ``normals``, ``(n_sets, n_columns)``, multiply the columns of ``covariance_root``. A normal draw of the log baseline
    can fall from one anchor to the next, so each stratum's values are sorted: the monotone rearrangement of
    Chernozhukov, Fernandez-Val and Galichon (2009), Biometrika 96, 559-575.
    """

    def __init__(
        self,
        model: Model,
        parameters: Parameters,
        jumps: Array,
        covariance_root: CovarianceRoot,
        normals: Array,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(model, parameters, jumps, covariance_root)
        self.interval_method = PosteriorIntervals()
        anchors = covariance_root.anchors
        drawn = self._log_estimate[anchors] + normals @ covariance_root.baseline.T
        by_stratum = np.split(drawn, np.flatnonzero(np.diff(self._grid.stratum[anchors])) + 1, axis=1)
        self._drawn_slots = anchors
        self._log_drawn = np.hstack([np.sort(values, axis=1) for values in by_stratum])
        event_slots = np.flatnonzero(self._grid.is_stratum_start == 0)
        if len(event_slots) > len(anchors):
            self._draw_between_anchors(
                np.union1d(anchors, event_slots[:: len(event_slots) // _MAX_FINE_SLOTS + 1]), rng
            )

    def take_parameter_sets(self, sets: RowSelection) -> "DrawnStepHazard":
        other = copy.copy(self)
        other.parameters = self.parameters.take(sets)
        other._log_drawn = self._log_drawn[sets]
        return other

    def _draw_between_anchors(self, slots: Array, rng: np.random.Generator) -> None:
        """Extend the draws to ``slots``, which include the anchors, by dividing each rise between anchors at random.

        A piece with ``d`` events gets a gamma weight of shape ``d``. Interpolation would give a short span of time the
        relative error of a long one.
        """
        check_draws_size(len(self.parameters) * len(slots))
        data = self.model.data
        event_slots = self._grid.find_index(data.response.time, data.rows.stratum)
        counts = np.bincount(event_slots, data.weights.frequencies * data.response.has_event, len(self._grid))
        shape = np.maximum(np.diff(np.cumsum(counts)[slots], prepend=0), 1)
        rise = np.abs(np.diff(self._log_estimate[slots], prepend=0))  # unused at a stratum's first slot, an anchor
        running = np.cumsum(rng.gamma(shape, rise / shape, (len(self.parameters), len(slots))), axis=1)
        before, after, _ = self._between(self._drawn_slots, slots)
        at_anchors = running[:, np.searchsorted(slots, self._drawn_slots)]
        share = (running - at_anchors[:, before]) / np.maximum(at_anchors[:, after] - at_anchors[:, before], TINY)
        low = self._log_drawn[:, before]
        self._log_drawn = low + share * (self._log_drawn[:, after] - low)
        self._drawn_slots = slots

    def _log_baseline(self, slots: Array) -> Array:
        before, after, share = self._between(self._drawn_slots, slots)
        sets = np.arange(len(self.parameters)).reshape(-1, *[1] * (slots.ndim - 1))
        low = self._log_drawn[sets, before]
        high = self._log_drawn[sets, after]
        return np.where(np.isneginf(self._log_estimate[slots]), -np.inf, low + share * (high - low))

    def _quantile(
        self, cumhaz_since: Callable[[Array], Array], rows: DesignRows, life: float, p: float, level: float
    ) -> ResidualLifeSummary:
        """Summarise when each draw's curve first falls to ``1 - p``, taken as ``inf`` if not within follow-up."""
        waits = self._first_to_reach(lambda times: cumhaz_since(times)[:, :, 0] >= -np.log1p(-p), rows, life)
        is_unknown = np.isnan(cumhaz_since(np.full((1, 1, 1), life))[:, :, 0])
        return self.summarize_residual_life(
            np.where(is_unknown, np.nan, np.where(np.isnan(waits), np.inf, waits)), level
        )
