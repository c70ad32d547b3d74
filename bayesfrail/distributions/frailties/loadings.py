"""A frailty that several events share: event ``k`` has ``w**loading[k]`` times its own hazard."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array, Selection
from bayesfrail.distributions.frailties.base import Evidence, Frailty
from bayesfrail.distributions.frailties.history import History, Integrands
from bayesfrail.kernels.frailty.quadrature import integral


@dataclass(frozen=True)
class JointHistory(History):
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

    def under(self, values: Selection) -> "JointHistory":
        return replace(self, exposure=self.exposure[values], loadings=self.loadings[values])

    def plus(self, extra: Array) -> "JointHistory":
        """``extra`` is values by kinds by clusters by alternatives, and the last two are flattened."""
        values, kinds, _, alternatives = extra.shape
        exposure = (self.exposure[..., None] + extra).reshape(values, kinds, -1)
        return JointHistory(self.events.repeat(alternatives, axis=1), exposure, loadings=self.loadings)

    def for_quadrature(self, theta: Array, density: tuple[float, ...] | None) -> Integrands:
        return Integrands.of(self.events, self.exposure, theta, self.loadings, density)


class JointIntegrals(NamedTuple):
    """Values by clusters, or values by kinds by clusters: the log integral, the mean of ``w**loading``, and slopes."""

    log: Array
    mean: Array
    by_theta: Array
    by_loadings: Array


class JointFrailty(Frailty):
    """A law's conditional distributions given a ``JointHistory``.

    Attributes
    ----------
    shares : tuple of bool, optional
        If every loading is fixed at 1 or 0, which are 1. The law's Laplace transform then does the work.
    """

    def __init__(self, law: Frailty, shares: tuple[bool, ...] | None) -> None:
        self._law = law
        self.shares = shares
        self.density = law.density

    @classmethod
    def of(cls, law: Frailty, loadings: Array) -> "JointFrailty":
        """From every event's loading, with NaN for one that is not fixed."""
        has_transform = np.isin(loadings, [0, 1]).all()
        return cls(law, tuple((loadings == 1).tolist()) if has_transform else None)

    def __reduce__(self) -> tuple[object, ...]:
        return JointFrailty, (self._law, self.shares)

    def _pooled(self, history: History) -> History:
        """That of the events that share the frailty, taken as one."""
        assert self.shares is not None
        first, *others = np.flatnonzero(self.shares)
        events = sum((history.events[k] for k in others), history.events[first])
        return History(events, sum((history.exposure[:, k] for k in others), history.exposure[:, first]))

    def integrals(self, history: History, theta: Array) -> JointIntegrals:
        """``E[prod(w**(loading events) exp(-w**loading exposure))]``, and what follows from its derivatives."""
        if self.shares is None:
            log, by_exposure, by_theta, by_loadings = integral.by_values(*history.for_quadrature(theta, self.density))
            return JointIntegrals(log, -by_exposure, by_theta, by_loadings)
        pooled = self._pooled(history)
        given = (
            np.ascontiguousarray(pooled.events[None], np.int64),
            np.ascontiguousarray(pooled.exposure),
            np.ascontiguousarray(theta, float),
        )
        log, by_exposure, by_theta = self._law.kernel(*given)
        mean = np.empty(history.exposure.shape)
        for k, shares in enumerate(self.shares):
            if shares:
                np.negative(by_exposure, out=mean[:, k])
            else:
                mean[:, k] = 1.0
                log -= history.exposure[:, k]
        return JointIntegrals(log, mean, by_theta, np.broadcast_to(0.0, mean.shape))

    def evidence(self, history: History, theta: Array) -> Evidence:
        found = self.integrals(history, theta)
        return Evidence(found.log, found.mean[:, 0])

    def quantile(self, history: History, theta: Array, p: Array) -> Array:
        if self.shares is None:
            return super().quantile(history, theta, p)
        return self._law.quantile(self._pooled(history), theta, p)

    def draw_given(self, history: History, theta: Array, rng: np.random.Generator) -> Array:
        if self.shares is None:
            return super().draw_given(history, theta, rng)
        return self._law.draw_given(self._pooled(history), theta, rng)

    def interval(self, history: History, theta: Array, tail: float) -> Array:
        if self.shares is None:
            return super().interval(history, theta, tail)
        return self._law.interval(self._pooled(history), theta, tail)
