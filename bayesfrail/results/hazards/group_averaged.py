"""A hazard averaged over the normal effects of the groups that a row is not known to be in.

The sum of those effects is one normal variable ``v``. The trapezoid rule integrates over it, with an error that falls
geometrically with the step. As for a log-normal frailty, the cliff of ``exp(-exp(v))`` would defeat Gauss-Hermite.

Arrays have the shape ``(n_sets, n_rows, n_times)`` unless stated. ``hazards.base`` defines parameter sets and
histories.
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
from bayesfrail.results.hazards.interpolation import MIN_ROWS_TO_INTERPOLATE
from bayesfrail.terms.design import DesignRows

_NODE_RANGE = 7.5  # on each side of 0, in standard deviations
_MAX_STEP = 0.8  # in standard deviations: on a normal density the error is then 1e-13
_MAX_RISE = 0.55  # of the log cumulative hazard in one step: across the cliff the error is then about 1e-7
_MAX_N_STEPS = 200  # on each side
# Late survivors come from far out in the tail. If the last node has more of them than this, the rule is made again
# with twice the range and half the step.
_MAX_END_SHARE = 1e-6
_MAX_REFINEMENTS = 2
_LOWEST_RISK_EFFECT = -1e6  # in standard deviations, which stands for the limit
_MAX_STACKED_NODES = 24  # whose predictors are near enough to be interpolated together
_MAX_STACKED_ROWS = 100_000


class _QuadratureRule(NamedTuple):
    """Standardised effects, ordered from the least risk to the greatest, and their weights."""

    effects: Array
    weights: Array


_NodeValues = Callable[[_QuadratureRule], Iterator[Array]]  # yields a quantity at each node in turn


class _Mixture(NamedTuple):
    """A quantity averaged over the nodes, and the share of the survivors that are at the first node."""

    value: Array
    end_share: Array


def _stack_at_effects(rows: DesignRows, effects: Array) -> tuple[DesignRows, Array]:
    """Return a copy of ``rows`` at each standardised effect in turn, and each copied row's position in ``rows``."""
    repeated = np.tile(np.arange(len(rows)), len(effects))
    return rows.take(repeated).with_standardized_effect(effects.repeat(len(rows))), repeated


class GroupAveragedHazard(Hazard):
    """A wrapper whose marginal curves are averaged over the unknown group effects as well as over the frailty."""

    def __init__(self, inner: Hazard) -> None:
        super().__init__(inner.model, inner.parameters, inner.interval_method)
        self._inner = inner
        self.is_step_function = inner.is_step_function
        self.has_cure = inner.has_cure

    def log_cumhaz(self, rows: DesignRows, times: Array) -> Array:
        return self._inner.log_cumhaz(rows, times)

    def log_hazard(self, rows: DesignRows, times: Array) -> Array:
        return self._inner.log_hazard(rows, times)

    def primary_hazard_and_rows(self, rows: DesignRows) -> tuple[Hazard, DesignRows]:
        return self._inner, rows

    def history(self, clusters: Array) -> History:
        return self._inner.history(clusters)

    def history_from_rows(self, members: Array, owner: Array, n_histories: int, until: Array | None = None) -> History:
        return self._inner.history_from_rows(members, owner, n_histories, until)

    def max_histories_per_batch(self, requested: int) -> int:
        return self._inner.max_histories_per_batch(requested)

    def end_of_follow_up(self, rows: DesignRows) -> float:
        return self._inner.end_of_follow_up(rows)

    def warn_if_past_follow_up(self, rows: DesignRows, times: Array) -> None:
        self._inner.warn_if_past_follow_up(rows, times)

    def warn_if_mean_restricted(self) -> None:
        self._inner.warn_if_mean_restricted()

    @property
    def max_rows_per_batch(self) -> int:
        return min(self._inner.max_rows_per_batch, self.chunk_size())

    def _max_log_cumhaz_sd(self, rows: DesignRows) -> float:
        """Return the largest standard deviation that the unknown effects give to a log cumulative hazard."""
        largest = 0.0
        for part in self.chunks(len(rows)):
            chunk_rows = rows.take(part)
            sd = self.model.groups.unknown_groups_sd(self.parameters.required_groups, chunk_rows)
            largest = max(largest, float(np.nan_to_num(sd * self._inner.max_log_cumhaz_slope(chunk_rows)).max()))
        return largest

    def quadrature_rules(self, rows: DesignRows) -> Iterator[_QuadratureRule]:
        """Yield trapezoid rules, each finer and wider than the last. If no effect is unknown, yield a single node."""
        sd = self._max_log_cumhaz_sd(rows)
        if sd == 0:
            yield _QuadratureRule(np.zeros(1), np.ones(1))
            return
        n_steps = min(math.ceil(_NODE_RANGE / min(_MAX_STEP, _MAX_RISE / sd)), _MAX_N_STEPS)
        for factor in 2 ** np.arange(_MAX_REFINEMENTS + 1):
            effects = np.linspace(-factor * _NODE_RANGE, factor * _NODE_RANGE, 2 * factor**2 * n_steps + 1)
            weights = np.exp(-(effects**2) / 2)
            yield _QuadratureRule(self.model.event.effects.risk_sign * effects, weights / weights.sum())

    @np.errstate(all="ignore")
    def _integrate(self, rows: DesignRows, mix: Callable[[_QuadratureRule], _Mixture]) -> Array:
        """Return the value of ``mix`` under the first rule whose range covers the survivors, or else under the last."""
        for nodes in self.quadrature_rules(rows):
            mixture = mix(nodes)
            if not (mixture.end_share > _MAX_END_SHARE).any():
                break
        return mixture.value

    def _cumhaz_and_share_by_node(
        self, rows: DesignRows, history: History, times: Array, nodes: _QuadratureRule
    ) -> Iterator[tuple[Array, Array]]:
        """Yield each node's marginal cumulative hazard, and its share of the survivors up to a common factor.

        Survival is relative to the first node's, which is the highest, so that it cannot underflow.
        """
        first_cumhaz = None
        for effect, weight in zip(*nodes):
            cumhaz = self._inner.marginal_cumhaz(rows.with_standardized_effect(effect), history, times)
            first_cumhaz = cumhaz if first_cumhaz is None else first_cumhaz
            yield cumhaz, weight * np.exp(np.where(cumhaz == first_cumhaz, 0.0, first_cumhaz - cumhaz))

    def marginal_cumhaz(self, rows: DesignRows, history: History, times: Array) -> Array:
        def mix(nodes: _QuadratureRule) -> _Mixture:
            at_nodes = self._cumhaz_and_share_by_node(rows, history, times, nodes)
            first_cumhaz, alive = next(at_nodes)
            failed = -nodes.weights[0] * np.expm1(-first_cumhaz)
            for weight, (cumhaz, share) in zip(nodes.weights[1:], at_nodes):
                alive += share
                failed -= weight * np.expm1(-cumhaz)
            cumhaz = np.where(failed < 0.5, -np.log1p(-failed), first_cumhaz - np.log(alive))
            return _Mixture(cumhaz, nodes.weights[0] / alive)

        return self._integrate(rows, mix)

    def _mean_among_survivors(
        self, rows: DesignRows, history: History, times: Array, node_values: _NodeValues
    ) -> Array:
        """Return the mean of a quantity over the unknown effects, among those alive at ``times``."""

        def mix(nodes: _QuadratureRule) -> _Mixture:
            alive = total = np.zeros(())
            for (_, share), values in zip(
                self._cumhaz_and_share_by_node(rows, history, times, nodes), node_values(nodes)
            ):
                alive = alive + share
                total = total + np.where(share == 0, 0.0, share * values)
            return _Mixture(total / alive, nodes.weights[0] / alive)

        return self._integrate(rows, mix)

    def marginal_hazard(self, rows: DesignRows, history: History, times: Array) -> Array:
        def hazards(nodes: _QuadratureRule) -> Iterator[Array]:
            return (
                self._inner.marginal_hazard(rows.with_standardized_effect(x), history, times) for x in nodes.effects
            )

        return self._mean_among_survivors(rows, history, times, hazards)

    def cure_probability(self, rows: DesignRows, history: History, times: Array) -> Array:
        def probabilities(nodes: _QuadratureRule) -> Iterator[Array]:
            return (
                self._inner.cure_probability(rows.with_standardized_effect(x), history, times) for x in nodes.effects
            )

        return self._mean_among_survivors(rows, history, times, probabilities)

    def restricted_mean_life(
        self, rows: DesignRows, history: History, life: float, span: float, discount: float = 0.0
    ) -> Array:
        def areas(nodes: _QuadratureRule) -> Iterator[Array]:
            """Yield each node's area. Nodes are stacked as extra rows, so that the inner hazard can interpolate."""
            for batch in progress_bar.track(
                batch_slices(len(nodes.effects), self._inner.max_rows_per_batch // len(rows))
            ):
                effects = nodes.effects[batch]
                at_nodes, repeated = _stack_at_effects(rows, effects)
                node_areas = self._inner.restricted_mean_life(
                    at_nodes, history.take_clusters(repeated), life, span, discount
                )
                yield from np.split(node_areas[:, :, None], len(effects), axis=1)

        mean = self._mean_among_survivors(rows, history, np.full((1, 1, 1), life), areas)[:, :, 0]
        if np.isfinite(span):
            return mean
        safest = rows.with_standardized_effect(self.model.event.effects.risk_sign * _LOWEST_RISK_EFFECT)
        return np.where(self._inner.has_finite_mean(safest, history), mean, np.inf)

    def residual_quantile(
        self, rows: DesignRows, history: History, life: float, p: float, level: float
    ) -> ResidualLifeSummary:
        if self._max_log_cumhaz_sd(rows) == 0:
            return self._inner.residual_quantile(rows, history, life, p, level)
        curve = MarginalCurve(
            partial(self.marginal_cumhaz, rows, history), partial(self.marginal_hazard, rows, history)
        )
        return self.residual_quantile_of_curve(curve, rows, history, life, p, level)

    def residual_quantile_of_curve(
        self, curve: MarginalCurve, rows: DesignRows, history: History, life: float, p: float, level: float
    ) -> ResidualLifeSummary:
        return self._inner.residual_quantile_of_curve(curve, rows, history, life, p, level)

    def mean_failure_probability(self, rows: DesignRows, weights: Array, times: Array) -> Array:
        """Return the weighted mean. Nodes are stacked as extra rows, so that one interpolation serves many."""
        nodes = next(self.quadrature_rules(rows))
        is_interpolated = len(rows) >= MIN_ROWS_TO_INTERPOLATE * len(np.unique(rows.stratum))
        size = min(_MAX_STACKED_NODES, _MAX_STACKED_ROWS // len(rows)) if is_interpolated else 1
        failed = np.zeros((len(self.parameters), len(times)))
        for batch in progress_bar.track(batch_slices(len(nodes.effects), size)):
            at_nodes, repeated = _stack_at_effects(rows, nodes.effects[batch])
            stacked_weights = weights[..., repeated] * nodes.weights[batch].repeat(len(rows))
            failed += self._inner.mean_failure_probability(at_nodes, stacked_weights, times)
        return failed


def rows_at_group_effect_nodes(hazard: Hazard, rows: DesignRows) -> list[tuple[DesignRows, float]]:
    """Return ``rows`` at each quadrature node of their unknown group effects, paired with the node's weight."""
    if not hazard.model.groups.latent_terms:
        return [(rows, 1.0)]
    nodes = next(GroupAveragedHazard(hazard).quadrature_rules(rows))
    return [(rows.with_standardized_effect(effect), weight) for effect, weight in zip(*nodes)]
