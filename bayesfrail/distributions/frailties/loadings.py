"""A frailty ``w`` that several event types share: the hazard of type ``k`` is multiplied by ``w**loadings[k]``.

``history.py`` defines a cluster's history and exposure, and the parameter sets.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array, RowSelection
from bayesfrail.distributions.frailties.base import Frailty
from bayesfrail.distributions.frailties.history import FrailtyIntegral, History, QuadratureInputs
from bayesfrail.kernels.frailty.quadrature import integral


@dataclass(frozen=True)
class MultiEventHistory(History):
    """Cluster histories with an axis for the event type.

    ``events`` is ``(n_event_types, n_clusters)``, ``exposure`` is ``(n_sets, n_event_types, n_clusters)``, and
    ``loadings`` is ``(n_sets, n_event_types)``.
    """

    loadings: Array = field(kw_only=True)

    @property
    def shape(self) -> tuple[int, int]:
        n_sets, _, n_clusters = self.exposure.shape
        return n_sets, n_clusters

    def take_parameter_sets(self, sets: RowSelection) -> "MultiEventHistory":
        return replace(self, exposure=self.exposure[sets], loadings=self.loadings[sets])

    def with_extra_exposure(self, extra: Array) -> "MultiEventHistory":
        """Add ``extra``, ``(n_sets, n_event_types, n_clusters, n_points)``, and flatten the last two axes."""
        n_sets, n_event_types, _, n_points = extra.shape
        exposure = (self.exposure[..., None] + extra).reshape(n_sets, n_event_types, -1)
        return MultiEventHistory(self.events.repeat(n_points, axis=1), exposure, loadings=self.loadings)

    def quadrature_inputs(self, theta: Array, density: tuple[float, ...] | None) -> QuadratureInputs:
        return QuadratureInputs.from_arrays(self.events, self.exposure, theta, self.loadings, density)


class MultiEventFrailtyIntegral(NamedTuple):
    """The log frailty integral, the mean of ``w**loading`` given the history, and the log integral's derivatives.

    ``log_integral`` and ``grad_theta`` are ``(n_sets, n_clusters)``, and the other two
    ``(n_sets, n_event_types, n_clusters)``.
    """

    log_integral: Array
    frailty_mean: Array
    grad_theta: Array
    grad_loadings: Array


class MultiEventFrailty(Frailty):
    """A frailty distribution adapted to take a ``MultiEventHistory``.

    Attributes
    ----------
    has_frailty : tuple of bool, optional
        Which loadings are 1, if every one is fixed at 1 or 0. The Laplace transform then gives the integral, which
        otherwise needs quadrature.
    """

    def __init__(self, frailty: Frailty, has_frailty: tuple[bool, ...] | None) -> None:
        self._frailty = frailty
        self.has_frailty = has_frailty
        self.density_coefficients = frailty.density_coefficients

    @classmethod
    def from_loadings(cls, frailty: Frailty, loadings: Array) -> "MultiEventFrailty":
        """Adapt ``frailty`` to the event types' loadings, which are NaN where they are not fixed."""
        has_transform = np.isin(loadings, [0, 1]).all()
        return cls(frailty, tuple((loadings == 1).tolist()) if has_transform else None)

    def __reduce__(self) -> tuple[object, ...]:
        return MultiEventFrailty, (self._frailty, self.has_frailty)

    def _pooled(self, history: History) -> History:
        """Return the history that sums the events and exposures of the event types that share the frailty."""
        assert self.has_frailty is not None
        first, *others = np.flatnonzero(self.has_frailty)
        events = sum((history.events[k] for k in others), history.events[first])
        return History(events, sum((history.exposure[:, k] for k in others), history.exposure[:, first]))

    def integrate_with_gradient(self, history: History, theta: Array) -> MultiEventFrailtyIntegral:
        """Integrate the frailty out, with derivatives: ``E[prod(w**(loading events) exp(-w**loading exposure))]``."""
        if self.has_frailty is None:
            log_integral, grad_exposure, grad_theta, grad_loadings = integral.integrate_parameter_sets(
                *history.quadrature_inputs(theta, self.density_coefficients)
            )
            return MultiEventFrailtyIntegral(log_integral, -grad_exposure, grad_theta, grad_loadings)
        pooled = self._pooled(history)
        inputs = (
            np.ascontiguousarray(pooled.events[None], np.int64),
            np.ascontiguousarray(pooled.exposure),
            np.ascontiguousarray(theta, float),
        )
        log_integral, grad_exposure, grad_theta = self._frailty.kernel(*inputs)
        mean = np.empty(history.exposure.shape)
        for k, has_frailty in enumerate(self.has_frailty):
            if has_frailty:
                np.negative(grad_exposure, out=mean[:, k])
            else:
                mean[:, k] = 1.0
                log_integral -= history.exposure[:, k]
        return MultiEventFrailtyIntegral(log_integral, mean, grad_theta, np.broadcast_to(0.0, mean.shape))

    def integrate(self, history: History, theta: Array) -> FrailtyIntegral:
        result = self.integrate_with_gradient(history, theta)
        return FrailtyIntegral(result.log_integral, result.frailty_mean[:, 0])

    def conditional_quantile(self, history: History, theta: Array, p: Array) -> Array:
        if self.has_frailty is None:
            return super().conditional_quantile(history, theta, p)
        return self._frailty.conditional_quantile(self._pooled(history), theta, p)

    def draw_conditional(self, history: History, theta: Array, rng: np.random.Generator) -> Array:
        if self.has_frailty is None:
            return super().draw_conditional(history, theta, rng)
        return self._frailty.draw_conditional(self._pooled(history), theta, rng)

    def conditional_interval(self, history: History, theta: Array, tail: float) -> Array:
        if self.has_frailty is None:
            return super().conditional_interval(history, theta, tail)
        return self._frailty.conditional_interval(self._pooled(history), theta, tail)
