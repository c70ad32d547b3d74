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
from bayesfrail._runtime.slices import batches
from bayesfrail._types import Array
from bayesfrail.distributions.frailties.history import History
from bayesfrail.results.hazards.base import Curve, Hazard, Remaining
from bayesfrail.terms.design import Rows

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


class AveragedHazard(Hazard):
    """Its marginal answers are averaged over the unknown groups as well as over the frailty."""

    def __init__(self, inner: Hazard) -> None:
        super().__init__(inner.model, inner.parameters, inner.spread)
        self._inner = inner
        self.steps = inner.steps

    def log_cumhaz(self, rows: Rows, times: Array) -> Array:
        return self._inner.log_cumhaz(rows, times)

    def log_hazard(self, rows: Rows, times: Array) -> Array:
        return self._inner.log_hazard(rows, times)

    def leading(self, rows: Rows) -> tuple[Hazard, Rows]:
        return self._inner, rows

    def history(self, clusters: Array) -> History:
        return self._inner.history(clusters)

    def history_of(self, members: Array, owner: Array, count: int, until: Array | None = None) -> History:
        return self._inner.history_of(members, owner, count, until)

    def histories_at_once(self, wanted: int) -> int:
        return self._inner.histories_at_once(wanted)

    def last_time(self, rows: Rows) -> float:
        return self._inner.last_time(rows)

    def warn_unknown(self, rows: Rows, times: Array) -> None:
        self._inner.warn_unknown(rows, times)

    def warn_restricted_mean(self) -> None:
        self._inner.warn_restricted_mean()

    @property
    def rows_at_once(self) -> int:
        return min(self._inner.rows_at_once, self.chunk_size())

    def _width(self, rows: Rows) -> float:
        """The largest standard deviation that the unknown effects give to a log cumulative hazard."""
        widest = 0.0
        for part in self.chunks(len(rows)):
            some = rows.take(part)
            sd = self.model.groups.unknown_sd(self.parameters.of_groups, some)
            widest = max(widest, float(np.nan_to_num(sd * self._inner.steepness(some)).max()))
        return widest

    def rules(self, rows: Rows) -> Iterator[_Nodes]:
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
    def _refined(self, rows: Rows, mix: Callable[[_Nodes], _Mixture]) -> Array:
        for nodes in self.rules(rows):
            found = mix(nodes)
            if not (found.at_end > _MOST_AT_END).any():
                break
        return found.value

    def _cumhazards(self, rows: Rows, history: History, times: Array, nodes: _Nodes) -> Iterator[tuple[Array, Array]]:
        """At each node the marginal cumulative hazard, and the node's share of the survivors, up to a factor.

        Survival is relative to the first node's, which is the highest, so that it cannot underflow.
        """
        least = None
        for deviate, weight in zip(*nodes):
            cumhaz = self._inner.marginal_cumhaz(rows.at_deviate(deviate), history, times)
            least = cumhaz if least is None else least
            yield cumhaz, weight * np.exp(np.where(cumhaz == least, 0.0, least - cumhaz))

    def marginal_cumhaz(self, rows: Rows, history: History, times: Array) -> Array:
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

    def _of_survivors(self, rows: Rows, history: History, times: Array, answer: _Answer) -> Array:
        """The mean of an answer among those alive at ``times``."""

        def mix(nodes: _Nodes) -> _Mixture:
            alive = total = np.zeros(())
            for (_, share), values in zip(self._cumhazards(rows, history, times, nodes), answer(nodes)):
                alive = alive + share
                total = total + np.where(share == 0, 0.0, share * values)
            return _Mixture(total / alive, nodes.weights[0] / alive)

        return self._refined(rows, mix)

    def marginal_hazard(self, rows: Rows, history: History, times: Array) -> Array:
        def hazards(nodes: _Nodes) -> Iterator[Array]:
            return (self._inner.marginal_hazard(rows.at_deviate(x), history, times) for x in nodes.deviates)

        return self._of_survivors(rows, history, times, hazards)

    def cured(self, rows: Rows, history: History, times: Array) -> Array:
        def chances(nodes: _Nodes) -> Iterator[Array]:
            return (self._inner.cured(rows.at_deviate(x), history, times) for x in nodes.deviates)

        return self._of_survivors(rows, history, times, chances)

    def area(self, rows: Rows, history: History, life: float, span: float) -> Array:
        def areas(nodes: _Nodes) -> Iterator[Array]:
            """Many nodes go at once, as so many more rows, so that the inner hazard can interpolate among them."""
            for some in progress_bar.steps(batches(len(nodes.deviates), self._inner.rows_at_once // len(rows))):
                deviates = nodes.deviates[some]
                again = np.tile(np.arange(len(rows)), len(deviates))
                at_nodes = rows.take(again).at_deviate(deviates.repeat(len(rows)))
                found = self._inner.area(at_nodes, history.take(again), life, span)
                yield from np.split(found[:, :, None], len(deviates), axis=1)

        mean = self._of_survivors(rows, history, np.full((1, 1, 1), life), areas)[:, :, 0]
        if np.isfinite(span):
            return mean
        safest = rows.at_deviate(self.model.event.effects.risk_sign * _LEAST_RISK)
        return np.where(self._inner.has_mean(safest, history), mean, np.inf)

    def quantile(self, rows: Rows, history: History, life: float, p: float, level: float) -> Remaining:
        if self._width(rows) == 0:
            return self._inner.quantile(rows, history, life, p, level)
        curve = Curve(partial(self.marginal_cumhaz, rows, history), partial(self.marginal_hazard, rows, history))
        return self.quantile_of(curve, rows, history, life, p, level)

    def quantile_of(self, curve: Curve, rows: Rows, history: History, life: float, p: float, level: float) -> Remaining:
        return self._inner.quantile_of(curve, rows, history, life, p, level)

    def failed_share(self, rows: Rows, shares: Array, times: Array) -> Array:
        failed = np.zeros((len(self.parameters), len(times)))
        for own, weight in progress_bar.steps(scenarios(self._inner, rows)):
            failed += weight * self._inner.failed_share(own, shares, times)
        return failed


def scenarios(hazard: Hazard, rows: Rows) -> list[tuple[Rows, float]]:
    """The rows under each value of their unknown group effects, with that value's weight in a mean."""
    if not hazard.model.groups.latent:
        return [(rows, 1.0)]
    nodes = next(AveragedHazard(hazard).rules(rows))
    return [(rows.at_deviate(deviate), weight) for deviate, weight in zip(*nodes)]
