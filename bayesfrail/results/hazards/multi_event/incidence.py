"""Survival and cumulative incidence under several events, for subjects free of the terminal events at some time.

A *terminal* event ends follow-up, and any other recurs. Given the frailty ``w``, let ``S`` be the probability of
staying free of the terminal events. The expected number of events of kind ``k`` is the integral of ``E[w**loading_k h_k
S]``, which for a terminal event is its cumulative incidence. The mean is over the frailty given the subject's history,
and over any unknown group effects, by quadrature at *nodes*.

Arrays have the shape ``(n_sets, n_rows, n_times)``, after a first axis ``n_events`` if they are by event.
``hazards.base`` defines parameter sets, exposure and histories.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.distributions.frailties.loadings import MultiEventFrailty, MultiEventHistory
from bayesfrail.results import integration
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.hazards.group_averaged import rows_at_group_effect_nodes
from bayesfrail.terms.design import DesignRows

# From an event's index and rows to its hazard at frailty 1, or to the jumps of its cumulative hazard.
EventRate = Callable[[int, DesignRows], Array]

_TAIL_START = math.exp(60)  # the multiple of a typical time beyond which an area is taken from a power-law tail
_VAST_EXPOSURE = 50  # past this the survivors' frailty can be too extreme for the quadrature, and survival is 0
_MIN_PRECISE_TOTAL = 1e-6  # of a probability that is found as 1 less another
# A step that takes all but this share of the survivors is steep, unless its drop in survival is negligible.
_STEEP_STEP_SHARE = 0.01
_NEGLIGIBLE_DROP = 1e-9


class SteepStepError(ArithmeticError):
    """Too few survive a step for a ``quick_average``, whose error is absolute, to divide it among the events."""


class SurvivalAndRates(NamedTuple):
    """The log probability of being free of the terminal events, and by event, the rates among those who are."""

    log_survival: Array
    rates: Array


@dataclass(frozen=True)
class IncidenceCurves(ABC):
    """The curves of every event for some rows, from ``start`` on.

    Attributes
    ----------
    event_hazards, event_rows
        For each event, its hazard at frailty 1 and the rows as it encodes them.
    is_terminal : array
        Which events end follow-up.
    frailty : MultiEventFrailty
    history : MultiEventHistory
        The history of each row's cluster.
    start : float
    quick_average : callable, optional
        A quicker equivalent of the quadrature over the frailty and the nodes. It takes times and an ``EventRate`` or
        None, and gives ``SurvivalAndRates`` since time 0.
    """

    event_hazards: Sequence[Hazard]
    event_rows: Sequence[DesignRows]
    is_terminal: Array
    frailty: MultiEventFrailty
    history: MultiEventHistory
    start: float
    quick_average: Callable[[Array, EventRate | None], SurvivalAndRates] | None = None

    @property
    def theta(self) -> Array:
        """The frailty's parameter, ``(n_sets,)``."""
        return self.event_hazards[0].parameters.theta

    def take_parameter_sets(self, sets: Array) -> "IncidenceCurves":
        """Return the curves under some parameter sets, which must be draws."""
        hazards = [hazard.take_parameter_sets(sets) for hazard in self.event_hazards]
        return replace(self, event_hazards=hazards, history=self.history.take_parameter_sets(sets))

    @property
    def is_incidence_linear(self) -> bool:
        """Whether the incidence of a mixture of rows is the mean of theirs."""
        return True

    @cached_property
    def _rows_at_nodes(self) -> list[list[tuple[DesignRows, float]]]:
        """Each event's rows at each node of its unknown group effects, paired with the node's weight."""
        return [rows_at_group_effect_nodes(hazard, rows) for hazard, rows in zip(self.event_hazards, self.event_rows)]

    def _terms_by_node(
        self, k: int, times: Array, rate: EventRate | None
    ) -> Sequence[tuple[Array | float, Array | float, float]]:
        """Return event ``k``'s exposure, rate and weight at each node. A recurrent event needs only its mean rate."""
        hazard = self.event_hazards[k]
        rates = [0.0 if rate is None else rate(k, rows) for rows, _ in self._rows_at_nodes[k]]
        if not self.is_terminal[k]:
            return [(0.0, sum(weight * value for (_, weight), value in zip(self._rows_at_nodes[k], rates)), 1.0)]
        terms = []
        for (rows, weight), value in zip(self._rows_at_nodes[k], rates):
            terms.append((hazard.additional_exposure(rows, self.history, times), value, weight))
        return terms

    def _mask_vanished(self, log_integral: Array, extra_exposure: Array) -> Array:
        """Return the log frailty integral, with ``-inf`` where a vast ``extra_exposure`` has put it out of range."""
        is_known = ~np.isnan(self.history.exposure).any(axis=1)[:, :, None]
        is_vast = extra_exposure.max(axis=1) > _VAST_EXPOSURE
        return np.where(is_known & is_vast & ~(log_integral < np.inf), -np.inf, log_integral)

    @np.errstate(all="ignore")
    def _average_over_nodes(self, times: Array, rate: EventRate | None) -> SurvivalAndRates:
        """Average over the frailty and over every combination of the events' nodes.

        The result's ``log_survival`` is the log frailty integral, which is not yet relative to the start.
        """
        if self.quick_average is not None:
            return self.quick_average(times, rate)
        n_sets, n_rows = self.history.shape
        shape = (n_sets, n_rows, times.shape[-1])
        terms_by_event = [self._terms_by_node(k, times, rate) for k in range(len(self.event_hazards))]
        mixed = None
        for chosen in itertools.product(*terms_by_event):
            exposures, rates, weights = zip(*chosen)
            extra = np.stack([np.broadcast_to(exposure, shape) for exposure in exposures], axis=1)
            integrals = self.frailty.integrate_with_gradient(self.history.with_extra_exposure(extra), self.theta)
            log_weight = math.log(math.prod(weights))
            log_integral = self._mask_vanished(integrals.log_integral.reshape(shape), extra) + log_weight
            means = (integrals.frailty_mean[:, k].reshape(shape) for k in range(len(rates) if rate else 0))
            mean_rates = np.array(
                [np.where(base_rate == 0, 0.0, mean * base_rate) for mean, base_rate in zip(means, rates)]
            )
            if mixed is not None:
                log_total = np.logaddexp(mixed.log_survival, log_integral)
                share = np.nan_to_num(np.exp(log_integral - log_total))
                mean_rates = (
                    mixed.rates + np.where(share > 0, share * (mean_rates - mixed.rates), 0.0) if rate else mean_rates
                )
                log_integral = log_total
            mixed = SurvivalAndRates(log_integral, mean_rates)
        assert mixed is not None
        return mixed

    @property
    def _origin(self) -> float:
        """The time after which events are counted."""
        return self.start

    @cached_property
    def _log_at_start(self) -> Array:
        return self._average_over_nodes(np.full((1, 1, 1), self._origin), None).log_survival

    @property
    def survival_to_start(self) -> Array:
        """The probability that a subject in a new cluster is event-free at the start, ``(n_sets, n_rows, 1)``."""
        return np.exp(self._log_at_start)

    @np.errstate(all="ignore")
    def _conditional_on_start(self, times: Array, rate: EventRate | None) -> SurvivalAndRates:
        """Return the survival since the start, and the marginal rates unless ``rate`` is None."""
        log_integral, rates = self._average_over_nodes(times, rate)
        return SurvivalAndRates(np.minimum(log_integral - self._log_at_start, 0), rates)

    def cumhaz(self, times: Array) -> Array:
        """Return the marginal cumulative hazard of the terminal events together."""
        return 0.0 - self._conditional_on_start(times, None).log_survival

    def survival_and_rates(self, times: Array) -> SurvivalAndRates:
        """Return the log survival, and each event's marginal hazard among the survivors."""
        return self._conditional_on_start(times, lambda k, rows: np.exp(self.event_hazards[k].log_hazard(rows, times)))

    @np.errstate(all="ignore")
    def _rescale_terminal(self, total: Array, amounts: Array) -> Array:
        """Return ``amounts`` by event, with those of the terminal events scaled to sum to their exact ``total``."""
        terminal = amounts[self.is_terminal]
        summed = terminal.sum(axis=0)
        scaled = amounts.copy()
        scaled[self.is_terminal] = np.where(summed == 0, total / max(len(terminal), 1), total * (terminal / summed))
        return scaled

    def _match_total(self, total: Array, cumulative: Array) -> Array:
        """Rescale ``cumulative`` to ``total``, except where a ``quick_average`` has lost a small total to rounding."""
        if self.quick_average is not None:
            total = np.where(total < _MIN_PRECISE_TOTAL, cumulative[self.is_terminal].sum(axis=0), total)
        return self._rescale_terminal(total, cumulative)

    @abstractmethod
    def cumulative_by_event(self, times: Array, as_incidence: bool) -> Array:
        """Return by event, at a vector of times, the incidence if ``as_incidence`` and else the cumulative hazard."""

    @abstractmethod
    def restricted_mean_life(self, span: float, discount: float) -> Array:
        """Return the mean time free of terminal events within ``span``, shape ``(n_sets, n_rows)``.

        Time is discounted to the start at the continuous rate ``discount``. If that is 0, ``span`` may be infinite.
        """


def _terminal_total(cumhaz: Array, as_incidence: bool) -> Array:
    return -np.expm1(-cumhaz) if as_incidence else cumhaz


class SmoothIncidenceCurves(IncidenceCurves):
    """The curves under parametric or flexible baselines, by adaptive quadrature over time."""

    @property
    def _knots(self) -> list[float]:
        starts = {
            start
            for rows in self.event_rows
            for segment in rows.path_segments[1:]
            for start in segment.start
            if start < np.inf
        }
        return [*starts, *(knot for hazard in self.event_hazards for knot in hazard.model.event.hazard_breakpoints)]

    def cumulative_by_event(self, times: Array, as_incidence: bool) -> Array:
        def integrand(at: Array) -> Array:
            log_survival, rates = self.survival_and_rates(at[None, None])
            survival = np.exp(log_survival)
            return np.where(survival == 0, 0.0, rates * survival) if as_incidence else rates

        total = _terminal_total(self.cumhaz(times[None, None]), as_incidence)
        if not (times > self.start).any():
            return np.array([0 * total for _ in self.event_hazards])  # NaN where the history is unknown
        amounts = integration.cumulative_integral(integrand, self.start, times, self._knots)
        has_no_mean = np.isinf(integrand(times.max(keepdims=True))) & ~self.is_terminal[:, None, None, None]
        return self._match_total(total, np.where(has_no_mean & (times > self.start), np.inf, amounts))

    @np.errstate(all="ignore")
    def restricted_mean_life(self, span: float, discount: float) -> Array:
        """Integrate the survival. Beyond a far time ``t``, a tail ``t**-a`` adds ``t S(t) / (a - 1)`` if ``a > 1``."""

        def survival(at: Array) -> Array:
            return np.exp(-self.cumhaz(at[None, None]))

        if span == 0:
            return np.zeros(self.history.shape)
        if np.isfinite(span):
            end = np.array([self.start + span])
            return integration.cumulative_integral(survival, self.start, end, self._knots, discount)[:, :, 0]
        typical = self.start + min(
            math.exp(hazard.model.event.baseline.time_scale.log_unit) for hazard in self.event_hazards
        )
        far = typical * _TAIL_START
        body = integration.cumulative_integral(survival, self.start, np.array([typical, far]), self._knots)[:, :, 1]
        at_far, beyond = np.moveaxis(self.cumhaz(far * np.exp([[[0.0, 1.0]]])), 2, 0)
        power = beyond - at_far
        tail = np.where(power > 1, far * np.exp(-at_far) / (power - 1), np.inf)
        return body + np.where(np.isfinite(power), tail, 0.0)


class StepIncidenceCurves(IncidenceCurves):
    """The curves under nonparametric baselines, as sums over the event times.

    A subject with a terminal event at a time is still at risk of a recurrence at that time.
    """

    @property
    def _origin(self) -> float:
        """The start, or ``-inf`` for a start of 0, so that events at time 0 count."""
        return self.start or -np.inf

    @property
    def is_incidence_linear(self) -> bool:
        """Whether no two terminal events share a time, since each row divides such a step in its own proportions."""
        return not len(self._tied_times)

    @cached_property
    def _tied_times(self) -> Array:
        """The times at which terminal events of more than one kind happened."""
        responses = [hazard.model.data.response for hazard in itertools.compress(self.event_hazards, self.is_terminal)]
        by_event = [np.unique(response.time[response.has_event]) for response in responses]
        times, counts = np.unique(np.concatenate([[], *by_event]), return_counts=True)
        return times[counts > 1]

    def jump_times(self, first: float, end: float) -> Array:
        """Return ``first``, and every later time up to ``end`` at which some event's cumulative hazard jumps."""
        responses = [hazard.model.data.response for hazard in self.event_hazards]
        jumps = np.concatenate([response.time[response.has_event] for response in responses])
        return np.union1d([first], jumps[(jumps > first) & (jumps <= end)])

    def _increments(self, grid: Array, as_incidence: bool) -> Array:
        """Return each event's increment from each time in ``grid`` to the next.

        The terminal events divide a step in proportion to their hazards after it, when any frailty has a finite mean.
        """
        times = grid[None, None]

        def jumps(k: int, rows: DesignRows) -> Array:
            rises = np.maximum(np.diff(self.event_hazards[k].cumhaz(rows, times)), 0)
            zeros = np.zeros((*rises.shape[:2], 1))
            return np.concatenate([zeros, rises] if self.is_terminal[k] else [rises, zeros], axis=2)

        log_survival, rates = self._conditional_on_start(times, jumps)
        gains = np.where(self.is_terminal[:, None, None, None], rates[..., 1:], rates[..., :-1])
        before = np.exp(log_survival[:, :, :-1]) if as_incidence else 1.0
        step = _terminal_total(np.maximum(-np.diff(log_survival), 0), as_incidence)
        if self.quick_average is not None:
            has_no_rate = ~gains[self.is_terminal].any(axis=0)
            is_steep = (step > 1 - _STEEP_STEP_SHARE) & (before > _NEGLIGIBLE_DROP)
            if (is_steep & (has_no_rate | np.isin(grid[1:], self._tied_times))).any():
                raise SteepStepError
            step = step * ~has_no_rate  # which is only rounding
        return before * self._rescale_terminal(step, gains)

    @np.errstate(all="ignore")
    def cumulative_by_event(self, times: Array, as_incidence: bool) -> Array:
        grid = np.union1d(self.jump_times(self._origin, times.max()), times)
        positions = np.searchsorted(grid, times)
        total = np.array([0 * self._log_at_start for _ in self.event_hazards])  # NaN where the history is unknown
        cumulative = np.repeat(total, len(times), axis=3)
        for batch in self.event_hazards[0].chunks(len(grid) - 1, self.history.shape[1]):
            so_far = total + np.cumsum(self._increments(grid[batch.start : batch.stop + 1], as_incidence), axis=3)
            inside = (positions > batch.start) & (positions <= batch.stop)
            cumulative[..., inside] = so_far[..., positions[inside] - batch.start - 1]
            total = so_far[..., -1:]
        return self._match_total(_terminal_total(self.cumhaz(times[None, None]), as_incidence), cumulative)

    def restricted_mean_life(self, span: float, discount: float) -> Array:
        """Sum the steps. An infinite span stops at the end of follow-up, and a finite one that passes it gives NaN."""
        last = max(hazard.model.data.response.time.max() for hazard in self.event_hazards)
        end = max(last, self.start) if np.isinf(span) else self.start + span
        grid = np.union1d(self.jump_times(self.start, end), [end])
        total = 0 * self.cumhaz(np.full((1, 1, 1), self.start if np.isinf(span) else end))[:, :, 0]
        for batch in self.event_hazards[0].chunks(len(grid) - 1, self.history.shape[1]):
            edges = grid[batch.start : batch.stop + 1]
            widths = integration.discounted_widths(edges, self.start, discount)
            total += np.nan_to_num(np.exp(-self.cumhaz((edges[None, None, :-1] + edges[1:]) / 2))) @ widths
        return total * np.exp(self.cumhaz(np.full((1, 1, 1), self.start)))[:, :, 0]
