"""A frailty that several events share: event ``k`` has ``w**loading[k]`` times its own hazard."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array, RowSelection
from bayesfrail.distributions.frailties.base import Frailty, FrailtyIntegral
from bayesfrail.distributions.frailties.history import History, QuadratureInputs
from bayesfrail.kernels.frailty.quadrature import integral


@dataclass(frozen=True)
class MultiEventHistory(History):
    """Its ``events`` are kinds of event by clusters, and its ``exposure`` is values by those.

    Attributes
    ----------
    loadings : array
        Values by kinds.
    """

    loadings: Array = field(kw_only=True)

    @property
    def shape(self) -> tuple[int, int]:
        values, _, clusters = self.exposure.shape
        return values, clusters

    def take_parameter_sets(self, values: RowSelection) -> "MultiEventHistory":
        return replace(self, exposure=self.exposure[values], loadings=self.loadings[values])

    def with_extra_exposure(self, extra: Array) -> "MultiEventHistory":
        """``extra`` is values by kinds by clusters by alternatives, and the last two are flattened."""
        values, kinds, _, alternatives = extra.shape
        exposure = (self.exposure[..., None] + extra).reshape(values, kinds, -1)
        return MultiEventHistory(self.events.repeat(alternatives, axis=1), exposure, loadings=self.loadings)

    def quadrature_inputs(self, theta: Array, density: tuple[float, ...] | None) -> QuadratureInputs:
        return QuadratureInputs.from_arrays(self.events, self.exposure, theta, self.loadings, density)


class MultiEventFrailtyIntegral(NamedTuple):
    """Values by clusters, or values by kinds by clusters: the log integral, the mean of ``w**loading``, and slopes."""

    log_integral: Array
    frailty_mean: Array
    grad_theta: Array
    grad_loadings: Array


class MultiEventFrailty(Frailty):
    """A law's conditional distributions given a ``MultiEventHistory``.

    Attributes
    ----------
    shares : tuple of bool, optional
        If every loading is fixed at 1 or 0, which are 1. The law's Laplace transform then does the work.
    """

    def __init__(self, law: Frailty, shares: tuple[bool, ...] | None) -> None:
        self._law = law
        self.has_frailty = shares
        self.density_coefficients = law.density_coefficients

    @classmethod
    def from_loadings(cls, law: Frailty, loadings: Array) -> "MultiEventFrailty":
        """From every event's loading, with NaN for one that is not fixed."""
        has_transform = np.isin(loadings, [0, 1]).all()
        return cls(law, tuple((loadings == 1).tolist()) if has_transform else None)

    def __reduce__(self) -> tuple[object, ...]:
        return MultiEventFrailty, (self._law, self.has_frailty)

    def _pooled(self, history: History) -> History:
        """That of the events that share the frailty, taken as one."""
        assert self.has_frailty is not None
        first, *others = np.flatnonzero(self.has_frailty)
        events = sum((history.events[k] for k in others), history.events[first])
        return History(events, sum((history.exposure[:, k] for k in others), history.exposure[:, first]))

    def integrate_with_gradient(self, history: History, theta: Array) -> MultiEventFrailtyIntegral:
        """``E[prod(w**(loading events) exp(-w**loading exposure))]``, and what follows from its derivatives."""
        if self.has_frailty is None:
            log, by_exposure, by_theta, by_loadings = integral.integrate_parameter_sets(
                *history.quadrature_inputs(theta, self.density_coefficients)
            )
            return MultiEventFrailtyIntegral(log, -by_exposure, by_theta, by_loadings)
        pooled = self._pooled(history)
        given = (
            np.ascontiguousarray(pooled.events[None], np.int64),
            np.ascontiguousarray(pooled.exposure),
            np.ascontiguousarray(theta, float),
        )
        log, by_exposure, by_theta = self._law.kernel(*given)
        mean = np.empty(history.exposure.shape)
        for k, shares in enumerate(self.has_frailty):
            if shares:
                np.negative(by_exposure, out=mean[:, k])
            else:
                mean[:, k] = 1.0
                log -= history.exposure[:, k]
        return MultiEventFrailtyIntegral(log, mean, by_theta, np.broadcast_to(0.0, mean.shape))

    def integrate(self, history: History, theta: Array) -> FrailtyIntegral:
        found = self.integrate_with_gradient(history, theta)
        return FrailtyIntegral(found.log_integral, found.frailty_mean[:, 0])

    def conditional_quantile(self, history: History, theta: Array, p: Array) -> Array:
        if self.has_frailty is None:
            return super().conditional_quantile(history, theta, p)
        return self._law.conditional_quantile(self._pooled(history), theta, p)

    def draw_conditional(self, history: History, theta: Array, rng: np.random.Generator) -> Array:
        if self.has_frailty is None:
            return super().draw_conditional(history, theta, rng)
        return self._law.draw_conditional(self._pooled(history), theta, rng)

    def conditional_interval(self, history: History, theta: Array, tail: float) -> Array:
        if self.has_frailty is None:
            return super().conditional_interval(history, theta, tail)
        return self._law.conditional_interval(self._pooled(history), theta, tail)
