"""The fitted hazard of a mixture cure model.

A row is cured with probability ``p``, whatever its frailty. So its marginal survival is ``p + (1 - p) S(t)``, where
``S`` is the marginal survival of an uncured row. Arrays have the shape ``(n_sets, n_rows, n_times)`` unless stated.
``hazards.base`` defines parameter sets, histories and ``life``.
"""

from functools import partial

import numpy as np
from scipy import special

from bayesfrail._runtime.slices import batch_slices
from bayesfrail._types import Array
from bayesfrail.data.response import Response
from bayesfrail.distributions.frailties.history import CureHistory, History, MaybeCuredHistory
from bayesfrail.errors import warn
from bayesfrail.results.hazards.base import MarginalCurve, ResidualLifeSummary, Survivors, history_of_earlier_rows
from bayesfrail.results.hazards.smooth import ParametricHazard
from bayesfrail.results.integration import discounted_length
from bayesfrail.terms.design import DesignRows

_MAX_HISTORY_CELLS = 10_000_000  # parameter sets times censored rows, in one batch of histories
_MAX_CURE_PROBABILITY = 1 - 1e-13  # any nearer to 1, and rounding would decide the interval
_LOG_SEARCH_RADIUS = 80.0  # a percentile's bounds are sought within this of the log of the time unit
_RELATIVE_NOISE = 1e-9  # of a cumulative hazard: the band of a smaller rise in it is only noise
_N_BISECTIONS = 44  # which narrow that range to 1e-11


class CureHazard(ParametricHazard):
    """A cure model's hazard. At frailty 1 it is that of the uncured, but its marginal curves include the cured."""

    has_cure = True

    @property
    def uncured_hazard(self) -> ParametricHazard:
        """The hazard whose marginal curves are those of the uncured."""
        return ParametricHazard(self.model, self.parameters, self.interval_method)

    @property
    def max_rows_per_batch(self) -> int:
        return min(super().max_rows_per_batch, self.chunk_size())

    def cure_logit(self, rows: DesignRows) -> Array:
        """Return the log odds of cure, which the covariates at time 0 decide, shape ``(n_sets, n_rows, 1)``."""
        first_segment, *_ = rows.path_segments
        return self.model.event.predictor.cure_logit(self.parameters.beta, first_segment.rows)[:, :, None]

    def _logit_given_survival(self, rows: DesignRows, history: History, times: Array) -> Array:
        """Return the log odds of cure, given survival to each time."""
        return self.cure_logit(rows) + self.uncured_hazard.marginal_cumhaz(rows, history, times)

    def cure_probability(self, rows: DesignRows, history: History, times: Array) -> Array:
        return np.minimum(special.expit(self._logit_given_survival(rows, history, times)), _MAX_CURE_PROBABILITY)

    @np.errstate(divide="ignore", invalid="ignore")
    def marginal_cumhaz(self, rows: DesignRows, history: History, times: Array) -> Array:
        """Return ``-log(survival)``, computed for precision from the share that has failed while that is small."""
        logit = self.cure_logit(rows)
        if_uncured = self.uncured_hazard.marginal_cumhaz(rows, history, times)
        at_risk = special.expit(-logit)
        failed = -at_risk * np.expm1(-if_uncured)
        alive = special.expit(logit) + at_risk * np.exp(-if_uncured)
        return np.where(failed < 0.5, -np.log1p(-failed), -np.log(alive))

    @np.errstate(invalid="ignore")
    def marginal_hazard(self, rows: DesignRows, history: History, times: Array) -> Array:
        at_risk = special.expit(-self._logit_given_survival(rows, history, times))
        return np.where(at_risk == 0, 0.0, at_risk * self.uncured_hazard.marginal_hazard(rows, history, times))

    def mean_failure_probability(self, rows: DesignRows, weights: Array, times: Array) -> Array:
        failed = np.zeros((len(self.parameters), len(times)))
        for part in batch_slices(len(rows), self.uncured_hazard.max_rows_per_batch):
            batch_rows = rows.take(part)
            at_risk = weights[part] * special.expit(-self.cure_logit(batch_rows)[:, :, 0])
            failed += self.uncured_hazard.mean_failure_probability(batch_rows, at_risk, times)
        return failed

    def has_finite_mean(self, rows: DesignRows, history: History) -> Array:
        return np.zeros(history.shape, bool)

    def warn_if_mean_restricted(self) -> None:
        warn(
            "Those who are cured never fail, so the mean life is infinite. Ask for kind='median' or 'percentile', or "
            "for predict(kind='rmst')."
        )

    @np.errstate(invalid="ignore")
    def restricted_mean_life(
        self, rows: DesignRows, history: History, life: float, span: float, discount: float = 0.0
    ) -> Array:
        if np.isinf(span):
            return np.full(history.shape, np.inf)
        logit = self._logit_given_survival(rows, history, np.full((1, 1, 1), life))[:, :, 0]
        at_risk = special.expit(-logit)
        if_uncured = self.uncured_hazard.restricted_mean_life(rows, history, life, span, discount)
        return special.expit(logit) * discounted_length(span, discount) + at_risk * np.where(
            at_risk == 0, 0.0, if_uncured
        )

    @np.errstate(all="ignore")
    def residual_quantile(
        self, rows: DesignRows, history: History, life: float, p: float, level: float
    ) -> ResidualLifeSummary:
        """Return the quantile of the uncured at ``p / q``, where ``q`` is their share of the survivors."""
        share = p / special.expit(-self._logit_given_survival(rows, history, np.full((1, 1, 1), life)))
        never = share >= 1
        target = -np.log1p(-np.where(never, p, share))
        waits = self.time_to_cumhaz(Survivors(self.uncured_hazard, rows, history, life), target)
        curve = MarginalCurve(
            partial(self.marginal_cumhaz, rows, history), partial(self.marginal_hazard, rows, history)
        )
        return self._summarize_quantile(np.where(never, np.inf, waits), curve, life, p, level)

    @np.errstate(all="ignore")
    def residual_quantile_of_curve(
        self, curve: MarginalCurve, rows: DesignRows, history: History, life: float, p: float, level: float
    ) -> ResidualLifeSummary:
        """Return the quantile of another ``curve``, which must level off where the curve of ``rows`` does."""
        target = -np.log1p(-p)
        never = -special.log_expit(self.cure_logit(rows)) - curve.cumhaz(np.full((1, 1, 1), life)) <= target
        waits = self.time_to_cumhaz_on_curve(curve, rows, history, life, np.where(never, np.inf, target))
        return self._summarize_quantile(waits, curve, life, p, level)

    def _summarize_quantile(
        self, waits: Array, curve: MarginalCurve, life: float, p: float, level: float
    ) -> ResidualLifeSummary:
        """Reduce quantiles, shape ``(n_sets, n_rows, 1)``, to estimates and intervals.

        A curve that levels off may never reach the quantile, which the delta method cannot express. So by maximum
        likelihood the bounds are read off the curve's confidence band.
        """
        summary = self.summarize_residual_life(waits[:, :, 0], level)
        if self.interval_method.is_posterior:
            return summary
        estimate, lower, _, infinite_share = summary
        bounds = self._band_crossing_times(curve, life, -np.log1p(-p), level, estimate)
        return np.vstack([estimate, np.where(np.isnan(lower), np.nan, bounds), infinite_share])

    def _band_crossing_times(
        self, curve: MarginalCurve, life: float, target: float, level: float, estimate: Array
    ) -> Array:
        """Return the times from ``life`` until the upper and the lower bound of a curve's rise reach ``target``.

        They are found by bisection, and are infinite if it is never reached. The shape is ``(2, n_rows)``.
        """
        log_unit = self.model.event.baseline.time_scale.log_unit
        earliest = np.full(estimate.shape, log_unit - _LOG_SEARCH_RADIUS)
        latest = np.full(estimate.shape, log_unit + _LOG_SEARCH_RADIUS)
        middle = np.clip(np.log(estimate), earliest, latest)
        low = np.column_stack([earliest, middle])
        high = np.column_stack([middle, latest])
        cumhaz_so_far = curve.cumhaz(np.full((1, 1, 1), life))
        for _ in range(_N_BISECTIONS):
            middle = (low + high) / 2
            rise = np.maximum(curve.cumhaz(life + np.exp(middle)[None]) - cumhaz_so_far, 0)
            _, lower, upper = self.interval_method.summarise(rise, level)
            has_reached = np.column_stack([upper[:, 0], lower[:, 1]]) >= target
            has_reached &= rise[0] > _RELATIVE_NOISE * cumhaz_so_far[0]
            low = np.where(has_reached, low, middle)
            high = np.where(has_reached, middle, high)
        return np.where(high == latest[:, None], np.inf, np.exp(high)).T

    def max_histories_per_batch(self, requested: int) -> int:
        """Return fewer for large clusters, since a history holds each censored row under every parameter set."""
        data = self.model.data
        cells = len(self.parameters) * np.bincount(data.cluster, ~data.response.has_event)
        if cells.sum() <= _MAX_HISTORY_CELLS:
            return requested
        return min(requested, max(int(_MAX_HISTORY_CELLS / cells.max()), 1))

    def history_from_rows(self, members: Array, owner: Array, n_histories: int, until: Array | None = None) -> History:
        assert until is None  # a subject's own row is left out whole, rather than censored
        data = self.model.data
        failed = data.response.has_event[members]
        censored = members[~failed]
        cumhaz = np.empty((len(self.parameters), len(censored)))
        logit = np.empty(cumhaz.shape)
        for part in self.chunks(len(censored)):
            rows = data.rows.take(censored[part])
            cumhaz[:, part] = self.cumhaz_at_row_times(rows, data.response.time[censored[part]])
            logit[:, part] = self.cure_logit(rows)[:, :, 0]
        n_censored = np.bincount(owner[~failed], minlength=n_histories)
        stops = np.cumsum(n_censored)
        failed_history = super().history_from_rows(members[failed], owner[failed], n_histories)
        return CureHistory.from_uncured(failed_history, MaybeCuredHistory(cumhaz, logit, stops - n_censored, stops))

    def _maybe_cured_given_earlier_rows(
        self, rows: DesignRows, response: Response, cluster: Array
    ) -> MaybeCuredHistory:
        """Return, for each row, the rows of its cluster that may be cured and that it is conditioned on.

        These are the later rows at their entry times, if they have any, and the earlier censored rows at their exits.
        They form one slice if each cluster lists first all its entries, and then its censored rows' exits.
        """
        entering = np.arange(len(rows) if response.start is not None else 0)
        censored = np.flatnonzero(~response.has_event)
        listed = np.concatenate([entering, censored])
        times = np.concatenate([response.entry[entering], response.time[censored]])
        order = np.argsort(cluster[listed], kind="stable")
        ordered = rows.take(listed[order])

        entries = np.bincount(cluster[entering], minlength=cluster.max() + 1)
        exits = np.bincount(cluster[censored], minlength=cluster.max() + 1)
        entries_so_far = np.minimum(np.arange(len(rows)) + 1, len(entering))
        exits_before = np.cumsum(~response.has_event) - ~response.has_event
        first = entries_so_far + (np.cumsum(exits) - exits)[cluster]
        last = np.cumsum(entries)[cluster] + exits_before
        return MaybeCuredHistory(
            self.cumhaz_at_row_times(ordered, times[order]), self.cure_logit(ordered)[:, :, 0], first, last
        )

    def cumhaz_given_earlier_rows(self, rows: DesignRows, response: Response, cluster: Array) -> Array:
        uncured_exposure = np.where(response.has_event, self.cumhaz_at_row_times(rows, response.time), 0.0)
        until_latest = self.cumhaz_at_row_times(rows, response.last_seen)
        uncured = history_of_earlier_rows(response, cluster, uncured_exposure, until_latest)
        history = CureHistory.from_uncured(uncured, self._maybe_cured_given_earlier_rows(rows, response, cluster))
        times = np.column_stack([response.time, response.last_seen])
        cumhaz = self.marginal_cumhaz(rows, history, times[None])
        if response.start is None:
            return cumhaz
        return np.maximum(cumhaz - self.marginal_cumhaz(rows, history, response.start[None, :, None]), 0)

    def mean_frailties(self, event: str | None) -> Array:
        """Return each row's mean multiplier of the hazard, which counts as 0 if the row is cured."""
        data = self.single_event_hazard(event).model.data
        clusters = np.arange(len(data.cluster_labels))
        members, _ = self.cluster_members.rows_of_groups(clusters)
        history = self.history(clusters)
        assert isinstance(history, CureHistory)
        integrals, row_means = history.integrate_with_row_means(
            self.frailty.kernel, self.frailty.density_coefficients, self.parameters.theta
        )
        means = integrals.frailty_mean[:, data.cluster]
        means[:, members[~data.response.has_event[members]]] = row_means
        return means
