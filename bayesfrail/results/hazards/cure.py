"""The fitted hazard of a mixture cure model.

A row is cured with a chance ``p``, whatever its frailty. So its marginal survival is ``p + (1 - p) S(t)``, where ``S``
is the marginal survival of a row that is not.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from bayesfrail._runtime.slices import batch_slices
from bayesfrail._types import Array
from bayesfrail.distributions.frailties import history as curable
from bayesfrail.distributions.frailties.history import History, MaybeCuredHistory
from bayesfrail.errors import warn
from bayesfrail.results.hazards import interpolation
from bayesfrail.results.hazards.base import MarginalCurve, ResidualLifeSummary, Survivors
from bayesfrail.results.hazards.smooth import ParametricHazard
from bayesfrail.terms.design import DesignRows

_MOST_HELD = 10_000_000  # values by censored rows, in one history
_NEARLY_CERTAIN = 1 - 1e-13  # any nearer to 1, and rounding would decide the interval of a chance
_LOG_REACH = 80.0  # either side of the clock's unit, within which the bounds of a percentile are sought
_ROUNDING = 1e-9  # of a cumulative hazard: the band of a smaller rise in it is only noise
_HALVINGS = 44  # of that range, which leave 1e-11


class CureHazard(ParametricHazard):
    """Its hazard at frailty 1 is that of the rows that are not cured. Its marginal answers are of all the rows."""

    @property
    def uncured_hazard(self) -> ParametricHazard:
        """The hazard whose marginal answers are of the rows that are not cured."""
        return ParametricHazard(self.model, self.parameters, self.interval_method)

    @property
    def max_rows_per_batch(self) -> int:
        return min(super().max_rows_per_batch, self.chunk_size())

    def cure_logit(self, rows: DesignRows) -> Array:
        """Values by rows by one time: of being cured, which the covariates at time 0 decide."""
        at_first, *_ = rows.path_segments
        return self.model.event.predictor.cure_logit(self.parameters.beta, at_first.rows)[:, :, None]

    def _logit_at(self, rows: DesignRows, history: History, times: Array) -> Array:
        """The same, given survival to each time."""
        return self.cure_logit(rows) + self.uncured_hazard.marginal_cumhaz(rows, history, times)

    def cure_probability(self, rows: DesignRows, history: History, times: Array) -> Array:
        return np.minimum(special.expit(self._logit_at(rows, history, times)), _NEARLY_CERTAIN)

    @np.errstate(divide="ignore", invalid="ignore")
    def marginal_cumhaz(self, rows: DesignRows, history: History, times: Array) -> Array:
        """By way of those who have failed while they are few, and then of those who have not."""
        logit = self.cure_logit(rows)
        if_uncured = self.uncured_hazard.marginal_cumhaz(rows, history, times)
        at_risk = special.expit(-logit)
        failed = -at_risk * np.expm1(-if_uncured)
        alive = special.expit(logit) + at_risk * np.exp(-if_uncured)
        return np.where(failed < 0.5, -np.log1p(-failed), -np.log(alive))

    @np.errstate(invalid="ignore")
    def marginal_hazard(self, rows: DesignRows, history: History, times: Array) -> Array:
        at_risk = special.expit(-self._logit_at(rows, history, times))
        return np.where(at_risk == 0, 0.0, at_risk * self.uncured_hazard.marginal_hazard(rows, history, times))

    def mean_failure_probability(self, rows: DesignRows, shares: Array, times: Array) -> Array:
        failed = np.zeros((len(self.parameters), len(times)))
        for part in batch_slices(len(rows), self.uncured_hazard.max_rows_per_batch):
            some = rows.take(part)
            at_risk = shares[part] * special.expit(-self.cure_logit(some)[:, :, 0])
            failed += interpolation.mean_failure_probability(self.uncured_hazard, some, at_risk, times)
        return failed

    def has_finite_mean(self, rows: DesignRows, history: History) -> Array:
        return np.zeros(history.shape, bool)

    def warn_if_mean_restricted(self) -> None:
        warn(
            "Those who are cured never fail, so the mean life is infinite. Ask for kind='median' or 'percentile', or "
            "for predict(kind='rmst')."
        )

    @np.errstate(invalid="ignore")
    def restricted_mean_life(self, rows: DesignRows, history: History, life: float, span: float) -> Array:
        if np.isinf(span):
            return np.full(history.shape, np.inf)
        logit = self._logit_at(rows, history, np.full((1, 1, 1), life))[:, :, 0]
        at_risk = special.expit(-logit)
        if_uncured = np.where(at_risk == 0, 0.0, self.uncured_hazard.restricted_mean_life(rows, history, life, span))
        return special.expit(logit) * span + at_risk * if_uncured

    @np.errstate(all="ignore")
    def residual_quantile(
        self, rows: DesignRows, history: History, life: float, p: float, level: float
    ) -> ResidualLifeSummary:
        """It is that of the rows that are not cured, at the share ``p`` over theirs among the survivors."""
        share = p / special.expit(-self._logit_at(rows, history, np.full((1, 1, 1), life)))
        never = share >= 1
        depth = -np.log1p(-np.where(never, p, share))
        waits = self.time_to_cumhaz(Survivors(self.uncured_hazard, rows, history, life), depth)
        curve = MarginalCurve(
            partial(self.marginal_cumhaz, rows, history), partial(self.marginal_hazard, rows, history)
        )
        return self._summarised(np.where(never, np.inf, waits), curve, life, p, level)

    @np.errstate(all="ignore")
    def residual_quantile_of_curve(
        self, curve: MarginalCurve, rows: DesignRows, history: History, life: float, p: float, level: float
    ) -> ResidualLifeSummary:
        """The other curve must level off where these rows' own does."""
        depth = -np.log1p(-p)
        never = -special.log_expit(self.cure_logit(rows)) - curve.cumhaz(np.full((1, 1, 1), life)) <= depth
        waits = self.time_to_cumhaz_on_curve(curve, rows, history, life, np.where(never, np.inf, depth))
        return self._summarised(waits, curve, life, p, level)

    def _summarised(
        self, waits: Array, curve: MarginalCurve, life: float, p: float, level: float
    ) -> ResidualLifeSummary:
        """A curve that levels off may or may not reach a percentile, which the delta method cannot say."""
        found = self.summarize_residual_life(waits[:, :, 0], level)
        if self.interval_method.is_posterior:
            return found
        lower, upper = self._where_band_reaches(curve, life, -np.log1p(-p), level, found.estimate)
        is_known = ~np.isnan(found.lower)
        return found._replace(lower=np.where(is_known, lower, np.nan), upper=np.where(is_known, upper, np.nan))

    def _where_band_reaches(
        self, curve: MarginalCurve, life: float, depth: float, level: float, estimate: Array
    ) -> Array:
        """By bisection, the waits after which the upper and the lower bound of a curve's rise reach a depth."""
        log_unit = self.model.event.baseline.time_scale.log_unit
        earliest = np.full(estimate.shape, log_unit - _LOG_REACH)
        latest = np.full(estimate.shape, log_unit + _LOG_REACH)
        middle = np.clip(np.log(estimate), earliest, latest)
        low = np.column_stack([earliest, middle])
        high = np.column_stack([middle, latest])
        lived = curve.cumhaz(np.full((1, 1, 1), life))
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            since = np.maximum(curve.cumhaz(life + np.exp(middle)[None]) - lived, 0)
            _, least, most = self.interval_method.summarise(since, level)
            has_reached = np.column_stack([most[:, 0], least[:, 1]]) >= depth
            has_reached &= since[0] > _ROUNDING * lived[0]
            low = np.where(has_reached, low, middle)
            high = np.where(has_reached, middle, high)
        return np.where(high == latest[:, None], np.inf, np.exp(high)).T

    def max_histories_per_batch(self, wanted: int) -> int:
        """One holds each censored row of its cluster under every value, so large clusters go few at a time."""
        data = self.model.data
        held = len(self.parameters) * np.bincount(data.cluster, ~data.response.has_event)
        if held.sum() <= _MOST_HELD:
            return wanted
        return min(wanted, max(int(_MOST_HELD / held.max()), 1))

    def history_from_rows(self, members: Array, owner: Array, count: int, until: Array | None = None) -> History:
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
        each = np.bincount(owner[~failed], minlength=count)
        last = np.cumsum(each)
        known = super().history_from_rows(members[failed], owner[failed], count)
        return replace(known, maybe_cured=MaybeCuredHistory(cumhaz, logit, last - each, last))

    def mean_frailties(self, event: str | None) -> Array:
        """What multiplies a row's hazard is 0 if it is cured."""
        data = self.single_event_hazard(event).model.data
        clusters = np.arange(len(data.cluster_labels))
        members, _ = self.cluster_members.rows_of_groups(clusters)
        law = self.frailty
        found = curable.integrate_with_cure(
            law.kernel, law.density_coefficients, self.history(clusters), self.parameters.theta
        )
        means = found.frailty_mean[0, data.cluster]
        (means[members[~data.response.has_event[members]]],) = found.susceptible_frailty_mean
        return means
