"""The fitted hazard of a parametric or flexible baseline."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfrail._types import Array, Selection
from bayesfrail.distributions import hazard_segments
from bayesfrail.distributions.baselines.base import Baseline, Growth
from bayesfrail.distributions.effects import Shift
from bayesfrail.distributions.frailties.history import History
from bayesfrail.distributions.frailties.registry import NO_FRAILTY
from bayesfrail.distributions.residual_life import LAST_SLIVER, mean_residual
from bayesfrail.distributions.roots import invert
from bayesfrail.model.parameters import Parameters
from bayesfrail.model.tabulated import kinds_of, listed_rows
from bayesfrail.results import integration
from bayesfrail.results.hazards import many_rows
from bayesfrail.results.hazards.base import Curve, Remaining, Survivors
from bayesfrail.results.hazards.time_varying import EventHazard
from bayesfrail.terms.design import Rows

_FAR = 600.0  # a log time or a log cumulative hazard that is near overflow
_EARLY = np.array([[[-400.0, -200.0]]])  # log cumulative hazards at which a marginal hazard shows its trend at time 0
_BULK = np.array([[[-1.0, 0.0, 1.5]]])  # log cumulative hazards between which most subjects fail
_SUDDEN = 3e8  # a tail that falls as a higher power of time than this is over before the hazard can change

_MOST_ANSWERS = 5_000_000  # values by rows, that are held at once
_MOST_ROWS = 4000  # so that their areas under one value fit in a working array


class Location(NamedTuple):
    """Each row's law under each parameter value: row ``row`` of ``phi``, shifted."""

    shift: Shift
    row: Array
    phi: Array


class ParametricHazard(EventHazard):
    """It is known at every time."""

    steps = False

    @property
    def rows_at_once(self) -> int:
        return int(np.clip(_MOST_ANSWERS // len(self.parameters), 1, _MOST_ROWS))

    @property
    def law(self) -> Baseline:
        return self.model.event.parametric_baseline.law

    @cached_property
    def _phi(self) -> Array:
        """With a row for each parameter value and stratum."""
        return np.ascontiguousarray(self.parameters.phi.reshape(-1, self.law.size))

    def has_one_predictor(self, rows: Rows) -> bool:
        """Whether these rows' curves differ only by their strata and their steady predictors."""
        return not (self.model.event.routes.moved or self.changes(rows))

    def _locate(self, rows: Rows) -> Location:
        """That of the steady law."""
        event = self.model.event
        shift = event.shift(self.predictor(rows))
        values, strata, columns = self.parameters.phi.shape
        if not event.routes.moved:
            row = strata * np.arange(values)[:, None] + rows.stratum
            return Location(shift, row[:, :, None], self._phi)
        moves = event.routes.moves(self.parameters.beta, event.predictor.covariates(rows))
        phi = self.law.moved(self.parameters.phi[:, rows.stratum], moves, event.baseline.scale.log_unit)
        return Location(shift, np.arange(values * len(rows)).reshape(values, -1, 1), phi.reshape(-1, columns))

    def _locate_last(self, rows: Rows) -> Location:
        """That of the law which holds in the long run."""
        if not self.changes(rows):
            return self._locate(rows)
        *_, leg = self._legs(rows)
        last = self._locate(leg.law)
        return last._replace(shift=Shift(last.shift.time, last.shift.hazard + leg.log_ratio))

    @np.errstate(divide="ignore")
    def _steady_log_cumhaz(self, rows: Rows, times: Array) -> Array:
        shift, row, phi = self._locate(rows)
        return self.law.log_cumhaz(np.log(times) - shift.time, row, phi) + shift.hazard

    @np.errstate(divide="ignore")
    def _steady_log_hazard(self, rows: Rows, times: Array) -> Array:
        shift, row, phi = self._locate(rows)
        return self.law.log_hazard(np.log(times) - shift.time, row, phi) + shift.hazard - shift.time

    def _steady_inverse(self, rows: Rows, log_cumhaz: Array) -> Array:
        shift, row, phi = self._locate(rows)
        target, row = np.broadcast_arrays(log_cumhaz - shift.hazard, row)
        return self.law.inverse(target, row, phi) + shift.time

    def inverse(self, rows: Rows, log_cumhaz: Array) -> Array:
        """The log time at which the log cumulative hazard at frailty 1 is reached."""
        if not self.changes(rows):
            return self._steady_inverse(rows, log_cumhaz)
        return hazard_segments.inverse(self._legs(rows), self._steady_log_cumhaz, self._steady_inverse, log_cumhaz)

    def last_time(self, rows: Rows) -> float:
        return float(self.model.data.outcome.midpoint.max())

    def warn_unknown(self, rows: Rows, times: Array) -> None:
        """It never is."""

    def warn_restricted_mean(self) -> None:
        """It never does."""

    def _with_limits(self, hazard: Array, undefined: Array, rows: Rows, history: History) -> Array:
        """Under the stable law the hazard at time 0 is 0 or infinite, as it rises or falls just after."""
        if not undefined.any():
            return hazard
        early = np.exp(self.inverse(rows, _EARLY))
        earlier, later = np.split(self.marginal_cumhaz(rows, history, early) / early, 2, axis=2)
        return np.where(undefined, np.where(earlier > later, np.inf, 0.0), hazard)

    @np.errstate(all="ignore")
    def waits(self, alive: Survivors, depths: Array) -> Array:
        """How long it takes the survivors' marginal cumulative hazard to reach ``depths``, which may differ by row."""
        log_depths = np.broadcast_to(np.log(depths), (*alive.lived.shape[:2], depths.shape[-1]))
        log_extra = self.model.frailty.log_exposure_for(alive.history, log_depths, self.parameters.theta)
        log_total = np.logaddexp(np.log(alive.lived), log_extra)
        exact = np.exp(self.inverse(alive.rows, log_total)) - alive.life
        at_level_hazard = np.exp(log_extra - self.log_hazard(alive.rows, np.full((1, 1, 1), alive.life)))
        is_sliver = (at_level_hazard < LAST_SLIVER * alive.life) & np.isfinite(exact)
        return np.where(is_sliver, at_level_hazard, exact)

    def under(self, values: Selection) -> "ParametricHazard":
        """Under some of the parameter values."""
        return ParametricHazard(self.model, self.parameters.take(values), self.spread)

    def at_predictors(self, predictor: Array, stratum: int) -> tuple["ParametricHazard", Rows]:
        """Rows of one stratum that have these predictors, values by rows; and the hazard that knows them."""
        _, count = predictor.shape
        parameters = Parameters(predictor, self.parameters.phi[:, stratum, None], self.parameters.theta)
        rows = listed_rows(np.arange(count), np.zeros(count, np.int64), pd.RangeIndex(count))
        return _Listed(self.model, parameters, self.spread), rows

    def failed_share(self, rows: Rows, shares: Array, times: Array) -> Array:
        return many_rows.failed_share(self, rows, shares, times)

    def quantile(self, rows: Rows, history: History, life: float, p: float, level: float) -> Remaining:
        def wait(own: ParametricHazard, some: Rows, known: History) -> Array:
            return own.waits(Survivors(own, some, known, life), np.array([-np.log1p(-p)]))[:, :, 0]

        return self.remaining(many_rows.positive_answer(self, wait, rows, history, cost=1), level)

    def quantile_of(self, curve: Curve, rows: Rows, history: History, life: float, p: float, level: float) -> Remaining:
        depth = np.array([-np.log1p(-p)])
        return self.remaining(self.waits_along(curve, rows, history, life, depth)[:, :, 0], level)

    @np.errstate(all="ignore")
    def waits_along(self, curve: Curve, rows: Rows, history: History, life: float, depth: Array) -> Array:
        """As ``waits``, to one depth, but along another ``curve`` that is near these rows' own."""
        lived = curve.cumhaz(np.full((1, 1, 1), life))

        def log_depth(log_wait: Array) -> tuple[Array, Array]:
            wait = np.exp(log_wait)
            since = np.maximum(curve.cumhaz(life + wait) - lived, 0)
            return np.log(since), wait * curve.hazard(life + wait) / since

        own = np.log(self.waits(Survivors(self, rows, history, life), depth))
        start = np.where(np.isfinite(own), own, self.model.event.baseline.scale.log_unit)
        target = np.where(np.isnan(lived), np.nan, np.full(own.shape, np.log(depth)))
        return np.exp(invert(log_depth, target, start))

    @np.errstate(all="ignore")
    def steepness(self, rows: Rows) -> Array | float:
        """Where covariates move the clock, the slope in log time while most subjects fail."""
        if not self.model.event.effects.moves_clock:
            return 1.0
        slopes = np.diff(_BULK) / np.diff(self.inverse(rows, _BULK))
        return np.nan_to_num(slopes).max(axis=2)

    def area(self, rows: Rows, history: History, life: float, span: float) -> Array:
        answer = partial(ParametricHazard._area, life=life, span=span)
        return many_rows.positive_answer(self, answer, rows, history, cost=integration.NODES)

    def _area(self, rows: Rows, history: History, life: float, span: float) -> Array:
        if np.isfinite(span):
            return self._integrate(rows, history, life, span)
        closed = self._closed_mean(rows, life)
        if closed is not None:
            return closed
        finite = self.has_mean(rows, history)
        if not finite.any():
            return np.full(finite.shape, np.inf)
        return np.where(finite, self._integrate(rows, history, life, span), np.inf)

    @np.errstate(all="ignore")
    def _closed_mean(self, rows: Rows, life: float) -> Array | None:
        """The law's own mean residual life, if it has one and each row's law is the baseline on another clock."""
        if self.model.frailty is not NO_FRAILTY or self.changes(rows):
            return None
        shift, row, phi = self._locate(rows)
        log_unit = shift.time
        if not self.model.event.effects.moves_clock:
            power = self.law.time_ratio_power(phi)
            if power is None:
                return None
            log_unit = log_unit - shift.hazard / power[row]
        unit = np.exp(log_unit)
        mean = mean_residual(self.law, life / unit, row, phi)
        return None if mean is None else (unit * mean)[:, :, 0]

    @np.errstate(all="ignore")
    def has_mean(self, rows: Rows, history: History) -> Array:
        shift, row, phi = self._locate_last(rows)
        baseline = self.law.growth(phi)
        logs = baseline.logs[row]
        rate = np.where(np.isinf(logs), baseline.rate[row], baseline.rate[row] * np.exp(shift.hazard))
        growth = Growth(logs[:, :, 0], rate[:, :, 0])
        return self.model.frailty.has_mean_life(growth, self.parameters.theta[:, None], history.failures)

    def _corners(self, rows: Rows) -> list[Array]:
        """Sets of times at which each row's own hazard is not smooth."""
        of_baseline = [self.law.breaks[1:] * np.exp(self._locate(stage.rows).shift.time) for stage in rows.stages]
        of_stages = [stage.start[:, None] for stage in rows.stages[1:]]
        return [*of_baseline, *of_stages, np.array(self.model.event.routes.knots)]

    @np.errstate(all="ignore")
    def _integrate(self, rows: Rows, history: History, life: float, span: float) -> Array:
        """By quadrature between the curve's quantiles and the knots. An endless span ends with a power-law tail."""
        alive = Survivors(self, rows, history, life)
        shape = alive.lived.shape
        quantiles = self.waits(alive, integration.DEPTHS)
        knots = [np.broadcast_to(own - life, (*shape[:2], own.shape[-1])) for own in self._corners(rows)]
        cuts = np.concatenate([quantiles, *(np.where(own > 0, own, np.inf) for own in knots)], axis=2)

        def survival(waits: Array) -> Array:
            return alive.survival(life + waits)

        if np.isfinite(span):
            return integration.integrate(survival, cuts, np.full(shape, span))
        overflow = np.exp(np.minimum(self.inverse(rows, np.full(shape, _FAR)), _FAR))
        end = np.minimum(quantiles[:, :, -1:], overflow)
        return self._with_tail(integration.integrate(survival, cuts, end), alive, life + end)

    def _with_tail(self, area: Array, alive: Survivors, end: Array) -> Array:
        """Add ``t S(t) / (a - 1)``, the area beyond ``t = end`` of a curve that goes on falling as ``t**-a``."""
        reached = alive.marginal(end)
        hazard = reached.mean * np.exp(self.log_hazard(alive.rows, end))
        power = hazard * end
        tail = np.where(power > 1, np.exp(np.log(end) - reached.cumhaz) / (power - 1), 0.0)
        return np.where(power > _SUDDEN, 1 / hazard, area[:, :, None] + tail)[:, :, 0]


class _Listed(ParametricHazard):
    """Its ``beta`` holds the predictors themselves, of rows from ``listed_rows``."""

    def predictor(self, rows: Rows) -> Array:
        return self.parameters.beta[:, kinds_of(rows), None]
