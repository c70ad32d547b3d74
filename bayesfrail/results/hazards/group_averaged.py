"""A hazard averaged over the normal effects of the groups that a row is not known to be in.

Their sum is one normal variable. The trapezoid rule integrates over it, with an error that falls geometrically with the
step. As for a log-normal frailty, Gauss-Hermite would be defeated by the cliff of ``exp(-exp(v))``.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesfrail._runtime import progress_bar
from bayesfrail._runtime.slices import batch_slices
from bayesfrail._types import Array
from bayesfrail.distributions.frailties.history import History
from bayesfrail.results.hazards.base import Hazard, MarginalCurve, ResidualLifeSummary
from bayesfrail.terms.design import DesignRows

_REACH = 7.5  # in standard deviations
_LONGEST_STEP = 0.8  # in standard deviations: on a normal density the error is then 1e-13
_LONGEST_RISE = 0.55  # of the log cumulative hazard in one step: across the cliff the error is then about 1e-7
_MOST_STEPS = 200  # on each side
# Late survivors come from far out in the tail. If the last node has more of them than this, the rule is made again
# with twice the reach and half the step.
_MOST_AT_END = 1e-6
_REFINEMENTS = 2
_LEAST_RISK = -1e6  # in standard deviations, which stands for the limit


class _Nodes(NamedTuple):
    """In standard deviations, from the least risk to the greatest."""

    deviates: Array
    weights: Array


_Answer = Callable[[_Nodes], Iterator[Array]]  # its values at each node in turn


class _Mixture(NamedTuple):
    """A quantity, and the share of the survivors that are at the first node."""

    value: Array
    at_end: Array


class GroupAveragedHazard(Hazard):
    """Its marginal answers are averaged over the unknown groups as well as over the frailty."""

    def __init__(self, inner: Hazard) -> None:
        super().__init__(inner.model, inner.parameters, inner.interval_method)
        self._inner = inner
        self.is_step_function = inner.is_step_function

    def log_cumhaz(self, rows: DesignRows, times: Array) -> Array:
        return self._inner.log_cumhaz(rows, times)

    def log_hazard(self, rows: DesignRows, times: Array) -> Array:
        return self._inner.log_hazard(rows, times)

    def primary_hazard_and_rows(self, rows: DesignRows) -> tuple[Hazard, DesignRows]:
        return self._inner, rows

    def history(self, clusters: Array) -> History:
        return self._inner.history(clusters)

    def history_from_rows(self, members: Array, owner: Array, count: int, until: Array | None = None) -> History:
        return self._inner.history_from_rows(members, owner, count, until)

    def max_histories_per_batch(self, wanted: int) -> int:
        return self._inner.max_histories_per_batch(wanted)

    def end_of_follow_up(self, rows: DesignRows) -> float:
        return self._inner.end_of_follow_up(rows)

    def warn_if_past_follow_up(self, rows: DesignRows, times: Array) -> None:
        self._inner.warn_if_past_follow_up(rows, times)

    def warn_if_mean_restricted(self) -> None:
        self._inner.warn_if_mean_restricted()

    @property
    def max_rows_per_batch(self) -> int:
        return min(self._inner.max_rows_per_batch, self.chunk_size())

    def _width(self, rows: DesignRows) -> float:
        """The largest standard deviation that the unknown effects give to a log cumulative hazard."""
        widest = 0.0
        for part in self.chunks(len(rows)):
            some = rows.take(part)
            sd = self.model.groups.unknown_groups_sd(self.parameters.required_groups, some)
            widest = max(widest, float(np.nan_to_num(sd * self._inner.max_log_cumhaz_slope(some)).max()))
        return widest

    def quadrature_rules(self, rows: DesignRows) -> Iterator[_Nodes]:
        """Each finer and wider than the last. If nothing is unknown there is one node."""
        width = self._width(rows)
        if width == 0:
            yield _Nodes(np.zeros(1), np.ones(1))
            return
        steps = min(math.ceil(_REACH / min(_LONGEST_STEP, _LONGEST_RISE / width)), _MOST_STEPS)
        for factor in 2 ** np.arange(_REFINEMENTS + 1):
            deviates = np.linspace(-factor * _REACH, factor * _REACH, 2 * factor**2 * steps + 1)
            weights = np.exp(-(deviates**2) / 2)
            yield _Nodes(self.model.event.effects.risk_sign * deviates, weights / weights.sum())

    @np.errstate(all="ignore")
    def _refined(self, rows: DesignRows, mix: Callable[[_Nodes], _Mixture]) -> Array:
        for nodes in self.quadrature_rules(rows):
            found = mix(nodes)
            if not (found.at_end > _MOST_AT_END).any():
                break
        return found.value

    def _cumhazards(
        self, rows: DesignRows, history: History, times: Array, nodes: _Nodes
    ) -> Iterator[tuple[Array, Array]]:
        """At each node the marginal cumulative hazard, and the node's share of the survivors, up to a factor.

        Survival is relative to the first node's, which is the highest, so that it cannot underflow.
        """
        least = None
        for deviate, weight in zip(*nodes):
            cumhaz = self._inner.marginal_cumhaz(rows.with_standardized_effect(deviate), history, times)
            least = cumhaz if least is None else least
            yield cumhaz, weight * np.exp(np.where(cumhaz == least, 0.0, least - cumhaz))

    def marginal_cumhaz(self, rows: DesignRows, history: History, times: Array) -> Array:
        def mix(nodes: _Nodes) -> _Mixture:
            at_nodes = self._cumhazards(rows, history, times, nodes)
            least, alive = next(at_nodes)
            failed = -nodes.weights[0] * np.expm1(-least)
            for weight, (cumhaz, share) in zip(nodes.weights[1:], at_nodes):
                alive += share
                failed -= weight * np.expm1(-cumhaz)
            cumhaz = np.where(failed < 0.5, -np.log1p(-failed), least - np.log(alive))
            return _Mixture(cumhaz, nodes.weights[0] / alive)

        return self._refined(rows, mix)

    def _of_survivors(self, rows: DesignRows, history: History, times: Array, answer: _Answer) -> Array:
        """The mean of an answer among those alive at ``times``."""

        def mix(nodes: _Nodes) -> _Mixture:
            alive = total = np.zeros(())
            for (_, share), values in zip(self._cumhazards(rows, history, times, nodes), answer(nodes)):
                alive = alive + share
                total = total + np.where(share == 0, 0.0, share * values)
            return _Mixture(total / alive, nodes.weights[0] / alive)

        return self._refined(rows, mix)

    def marginal_hazard(self, rows: DesignRows, history: History, times: Array) -> Array:
        def hazards(nodes: _Nodes) -> Iterator[Array]:
            return (
                self._inner.marginal_hazard(rows.with_standardized_effect(x), history, times) for x in nodes.deviates
            )

        return self._of_survivors(rows, history, times, hazards)

    def cure_probability(self, rows: DesignRows, history: History, times: Array) -> Array:
        def chances(nodes: _Nodes) -> Iterator[Array]:
            return (
                self._inner.cure_probability(rows.with_standardized_effect(x), history, times) for x in nodes.deviates
            )

        return self._of_survivors(rows, history, times, chances)

    def restricted_mean_life(self, rows: DesignRows, history: History, life: float, span: float) -> Array:
        def areas(nodes: _Nodes) -> Iterator[Array]:
            """Many nodes go at once, as so many more rows, so that the inner hazard can interpolate among them."""
            for some in progress_bar.track(
                batch_slices(len(nodes.deviates), self._inner.max_rows_per_batch // len(rows))
            ):
                deviates = nodes.deviates[some]
                again = np.tile(np.arange(len(rows)), len(deviates))
                at_nodes = rows.take(again).with_standardized_effect(deviates.repeat(len(rows)))
                found = self._inner.restricted_mean_life(at_nodes, history.take_clusters(again), life, span)
                yield from np.split(found[:, :, None], len(deviates), axis=1)

        mean = self._of_survivors(rows, history, np.full((1, 1, 1), life), areas)[:, :, 0]
        if np.isfinite(span):
            return mean
        safest = rows.with_standardized_effect(self.model.event.effects.risk_sign * _LEAST_RISK)
        return np.where(self._inner.has_finite_mean(safest, history), mean, np.inf)

    def residual_quantile(
        self, rows: DesignRows, history: History, life: float, p: float, level: float
    ) -> ResidualLifeSummary:
        if self._width(rows) == 0:
            return self._inner.residual_quantile(rows, history, life, p, level)
        curve = MarginalCurve(
            partial(self.marginal_cumhaz, rows, history), partial(self.marginal_hazard, rows, history)
        )
        return self.residual_quantile_of_curve(curve, rows, history, life, p, level)

    def residual_quantile_of_curve(
        self, curve: MarginalCurve, rows: DesignRows, history: History, life: float, p: float, level: float
    ) -> ResidualLifeSummary:
        return self._inner.residual_quantile_of_curve(curve, rows, history, life, p, level)

    def mean_failure_probability(self, rows: DesignRows, shares: Array, times: Array) -> Array:
        failed = np.zeros((len(self.parameters), len(times)))
        for own, weight in progress_bar.track(rows_at_group_effect_nodes(self._inner, rows)):
            failed += weight * self._inner.mean_failure_probability(own, shares, times)
        return failed


def rows_at_group_effect_nodes(hazard: Hazard, rows: DesignRows) -> list[tuple[DesignRows, float]]:
    """The rows under each value of their unknown group effects, with that value's weight in a mean."""
    if not hazard.model.groups.latent_terms:
        return [(rows, 1.0)]
    nodes = next(GroupAveragedHazard(hazard).quadrature_rules(rows))
    return [(rows.with_standardized_effect(deviate), weight) for deviate, weight in zip(*nodes)]
