"""What lies ahead of subjects who are free of the ending events at some time. Arrays are values by rows by times.

Given the frailty, let ``S`` be the chance of staying free of those events. The expected number of events of kind ``k``
is the integral of ``E[w**loading_k h_k S]``, which for an ending event is its cumulative incidence. The mean is over
the frailty given the subject's history, and over the effects of any groups that are unknown.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.distributions.frailties.loadings import MultiEventFrailty, MultiEventHistory
from bayesfrail.results import running_integrals
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.hazards.group_averaged import rows_at_group_effect_nodes
from bayesfrail.terms.design import DesignRows

_Rate = Callable[
    [int, DesignRows], Array
]  # by its place, an event's hazard at frailty 1, or a jump of its cumulative hazard
_FAR = math.exp(60)  # times a typical time: where an endless area is left to its tail
_VAST_EXPOSURE = 50  # past this the survivors' frailty can be too extreme for the quadrature, and so they are none


class SurvivalAndRates(NamedTuple):
    """At some times: the log of the share still free; and events by values by rows by times, the rates among those."""

    log_survival: Array
    rates: Array


@dataclass(frozen=True)
class IncidenceCurves(ABC):
    """That of some rows, from ``start`` on.

    Attributes
    ----------
    parts, rows
        For each event, its hazard at frailty 1 and the rows as it encodes them.
    ends : array
        Which events end follow-up.
    frailty : JointFrailty
    history : JointHistory
        Of the rows' clusters.
    start : float
    """

    event_hazards: Sequence[Hazard]
    event_rows: Sequence[DesignRows]
    is_terminal: Array
    frailty: MultiEventFrailty
    history: MultiEventHistory
    start: float

    @cached_property
    def _scenarios(self) -> list[list[tuple[DesignRows, float]]]:
        """For each event, its rows under each value of its unknown group effects, with that value's weight."""
        return [rows_at_group_effect_nodes(part, rows) for part, rows in zip(self.event_hazards, self.event_rows)]

    def _options(
        self, k: int, times: Array, rate: _Rate | None
    ) -> Sequence[tuple[Array | float, Array | float, float]]:
        """An event's exposure, rate and weight in each scenario. One that does not end needs only its mean rate."""
        part = self.event_hazards[k]
        rates = [0.0 if rate is None else rate(k, rows) for rows, _ in self._scenarios[k]]
        if not self.is_terminal[k]:
            return [(0.0, sum(weight * own for (_, weight), own in zip(self._scenarios[k], rates)), 1.0)]
        options = []
        for (rows, weight), own in zip(self._scenarios[k], rates):
            options.append((part.additional_exposure(rows, self.history, times), own, weight))
        return options

    def _or_vanished(self, log: Array, extra: Array) -> Array:
        """The log of the frailty integral, with ``-inf`` where so much ``extra`` exposure has put it out of range."""
        is_known = ~np.isnan(self.history.exposure).any(axis=1)[:, :, None]
        is_vast = extra.max(axis=1) > _VAST_EXPOSURE
        return np.where(is_known & is_vast & ~(log < np.inf), -np.inf, log)

    @np.errstate(all="ignore")
    def _mixed(self, times: Array, rate: _Rate | None) -> SurvivalAndRates:
        """With the log of the frailty integral in the place of ``log_free``."""
        values, count = self.history.shape
        shape = (values, count, times.shape[-1])
        theta = self.event_hazards[0].parameters.theta
        each = [self._options(k, times, rate) for k in range(len(self.event_hazards))]
        mixed = None
        for chosen in itertools.product(*each):
            exposures, rates, weights = zip(*chosen)
            extra = np.stack([np.broadcast_to(exposure, shape) for exposure in exposures], axis=1)
            found = self.frailty.integrate_with_gradient(self.history.with_extra_exposure(extra), theta)
            log = self._or_vanished(found.log_integral.reshape(shape), extra) + math.log(math.prod(weights))
            means = (found.frailty_mean[:, k].reshape(shape) for k in range(len(rates) if rate else 0))
            own = np.array([np.where(at_one == 0, 0.0, mean * at_one) for mean, at_one in zip(means, rates)])
            if mixed is not None:
                both = np.logaddexp(mixed.log_survival, log)
                share = np.nan_to_num(np.exp(log - both))
                own = mixed.rates + np.where(share > 0, share * (own - mixed.rates), 0.0) if rate else own
                log = both
            mixed = SurvivalAndRates(log, own)
        assert mixed is not None
        return mixed

    @property
    def _origin(self) -> float:
        """The time after which events are counted."""
        return self.start

    @cached_property
    def _log_at_start(self) -> Array:
        return self._mixed(np.full((1, 1, 1), self._origin), None).log_survival

    @np.errstate(all="ignore")
    def _at(self, times: Array, rate: _Rate | None) -> SurvivalAndRates:
        log, rates = self._mixed(times, rate)
        return SurvivalAndRates(np.minimum(log - self._log_at_start, 0), rates)

    def cumhaz(self, times: Array) -> Array:
        """Of the ending events together."""
        return 0.0 - self._at(times, None).log_survival

    def survival_and_rates(self, times: Array) -> SurvivalAndRates:
        """Each event's, among those still free."""
        return self._at(times, lambda k, rows: np.exp(self.event_hazards[k].log_hazard(rows, times)))

    @np.errstate(all="ignore")
    def _shared_out(self, total: Array, amounts: Array) -> Array:
        """With the ending events' amounts scaled to sum to their exact total."""
        ending = amounts[self.is_terminal]
        whole = ending.sum(axis=0)
        scaled = amounts.copy()
        scaled[self.is_terminal] = np.where(whole == 0, total / max(len(ending), 1), total * (ending / whole))
        return scaled

    @abstractmethod
    def cumulative_by_event(self, times: Array, among_all: bool) -> Array:
        """Events by values by rows by times: each one's incidence ``among_all``, or else its cumulative hazard."""

    @abstractmethod
    def restricted_mean_life(self, span: float) -> Array:
        """Values by rows: the mean time spent free within a span, which may be endless."""


def _of_ending(cumhaz: Array, among_all: bool) -> Array:
    return -np.expm1(-cumhaz) if among_all else cumhaz


class SmoothIncidenceCurves(IncidenceCurves):
    """Under parametric baselines."""

    @property
    def _knots(self) -> list[float]:
        starts = {
            start
            for rows in self.event_rows
            for stage in rows.path_segments[1:]
            for start in stage.start
            if start < np.inf
        }
        return [*starts, *(knot for part in self.event_hazards for knot in part.model.event.hazard_breakpoints)]

    def cumulative_by_event(self, times: Array, among_all: bool) -> Array:
        def integrand(at: Array) -> Array:
            log_free, rates = self.survival_and_rates(at[None, None])
            free = np.exp(log_free)
            return np.where(free == 0, 0.0, rates * free) if among_all else rates

        total = _of_ending(self.cumhaz(times[None, None]), among_all)
        if not (times > self.start).any():
            return np.array([total for _ in self.event_hazards])
        amounts = running_integrals.cumulative_integral(integrand, self.start, times, self._knots)
        has_no_mean = np.isinf(integrand(times.max(keepdims=True))) & ~self.is_terminal[:, None, None, None]
        return self._shared_out(total, np.where(has_no_mean & (times > self.start), np.inf, amounts))

    @np.errstate(all="ignore")
    def restricted_mean_life(self, span: float) -> Array:
        """Beyond a far time ``t``, a curve that falls as ``t**-a`` has the area ``t S(t) / (a - 1)``, if any."""

        def survival(at: Array) -> Array:
            return np.exp(-self.cumhaz(at[None, None]))

        if span == 0:
            return np.zeros(self.history.shape)
        if np.isfinite(span):
            return running_integrals.cumulative_integral(
                survival, self.start, np.array([self.start + span]), self._knots
            )[:, :, 0]
        typical = self.start + min(
            math.exp(part.model.event.baseline.time_scale.log_unit) for part in self.event_hazards
        )
        far = typical * _FAR
        body = running_integrals.cumulative_integral(survival, self.start, np.array([typical, far]), self._knots)[
            :, :, 1
        ]
        at_far, beyond = np.moveaxis(self.cumhaz(far * np.exp([[[0.0, 1.0]]])), 2, 0)
        power = beyond - at_far
        tail = np.where(power > 1, far * np.exp(-at_far) / (power - 1), np.inf)
        return body + np.where(np.isfinite(power), tail, 0.0)


class StepIncidenceCurves(IncidenceCurves):
    """Under nonparametric baselines. Those who end at a time are still at risk of a recurrence at that time."""

    @property
    def _origin(self) -> float:
        """A start of 0 is the very beginning, so events at time 0 count."""
        return self.start or -np.inf

    def jump_times(self, first: float, end: float) -> Array:
        """A ``first`` time, and every later one at which some event's cumulative hazard jumps, up to an ``end``."""
        outcomes = [part.model.data.response for part in self.event_hazards]
        jumps = np.concatenate([outcome.time[outcome.has_event] for outcome in outcomes])
        return np.union1d([first], jumps[(jumps > first) & (jumps <= end)])

    def _steps(self, grid: Array, among_all: bool) -> Array:
        """What each event gains from each time to the next.

        The ending events share out a step as their hazards stand after it, when any frailty has a mean.
        """
        times = grid[None, None]
        none = np.zeros((*self.history.shape, 1))

        def jumps(k: int, rows: DesignRows) -> Array:
            rises = np.maximum(np.diff(self.event_hazards[k].cumhaz(rows, times)), 0)
            return np.concatenate([none, rises] if self.is_terminal[k] else [rises, none], axis=2)

        log_free, rates = self._at(times, jumps)
        gains = np.where(self.is_terminal[:, None, None, None], rates[..., 1:], rates[..., :-1])
        before = np.exp(log_free[:, :, :-1]) if among_all else 1.0
        return before * self._shared_out(_of_ending(np.maximum(-np.diff(log_free), 0), among_all), gains)

    @np.errstate(all="ignore")
    def cumulative_by_event(self, times: Array, among_all: bool) -> Array:
        grid = np.union1d(self.jump_times(self._origin, times.max()), times)
        goals = np.searchsorted(grid, times)
        total = np.array(
            [0 * self._log_at_start for _ in self.event_hazards]
        )  # NaN for one of whom nothing can be said
        found = np.repeat(total, len(times), axis=3)
        for batch in self.event_hazards[0].chunks(len(grid) - 1, self.history.shape[1]):
            so_far = total + np.cumsum(self._steps(grid[batch.start : batch.stop + 1], among_all), axis=3)
            inside = (goals > batch.start) & (goals <= batch.stop)
            found[..., inside] = so_far[..., goals[inside] - batch.start - 1]
            total = so_far[..., -1:]
        return self._shared_out(_of_ending(self.cumhaz(times[None, None]), among_all), found)

    def restricted_mean_life(self, span: float) -> Array:
        """An endless span stops at the end of follow-up. Any other area that goes past it is NaN."""
        last = max(part.model.data.response.time.max() for part in self.event_hazards)
        end = max(last, self.start) if np.isinf(span) else self.start + span
        grid = np.union1d(self.jump_times(self.start, end), [end])
        total = 0 * self.cumhaz(np.full((1, 1, 1), self.start if np.isinf(span) else end))[:, :, 0]
        for batch in self.event_hazards[0].chunks(len(grid) - 1, self.history.shape[1]):
            edges = grid[batch.start : batch.stop + 1]
            total += np.nan_to_num(np.exp(-self.cumhaz((edges[None, None, :-1] + edges[1:]) / 2))) @ np.diff(edges)
        return total * np.exp(self.cumhaz(np.full((1, 1, 1), self.start)))[:, :, 0]
