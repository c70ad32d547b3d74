"""What clusters have shown of their frailties.

A frailty given a history in which some rows may be cured.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from bayesfrail._runtime import thread_pool
from bayesfrail._types import Array, Selection
from bayesfrail.kernels.frailty.cure import histories, integrals
from bayesfrail.kernels.frailty.laplace_transform import Transform


class Gaps(NamedTuple):
    """The censoring intervals within which events are known to lie.

    ``cumhaz[:, first[i]:last[i]]`` is the cumulative hazard across each of cluster ``i``'s.
    """

    cumhaz: Array
    first: Array
    last: Array


class Curable(NamedTuple):
    """The censored rows that may be cured.

    ``cumhaz[:, first[i]:last[i]]`` is what each of cluster ``i``'s has lived through if it is not, and ``logit`` is
    likewise that of its chance of cure.
    """

    cumhaz: Array
    logit: Array
    first: Array
    last: Array

    def under(self, values: Selection) -> "Curable":
        """Under some of the parameter values."""
        return self._replace(cumhaz=self.cumhaz[values], logit=self.logit[values])

    def take(self, clusters: Array) -> "Curable":
        """Those of some of the clusters."""
        return self._replace(first=self.first[clusters], last=self.last[clusters])


class Integrands(NamedTuple):
    """The arguments of ``kernels.frailty.quadrature.integral.by_values``."""

    events: Array
    exposure: Array
    theta: Array
    loadings: Array
    density: Array
    gaps: Array
    first: Array
    last: Array

    @classmethod
    def of(
        cls,
        events: Array,
        exposure: Array,
        theta: Array,
        loadings: Array,
        density: tuple[float, ...] | None,
        gaps: Gaps | None = None,
    ) -> "Integrands":
        """In the kernels' types. ``events`` is kinds by clusters, the same under every value."""
        assert density is not None
        if gaps is None:
            nowhere = np.zeros(0, np.int64)
            gaps = Gaps(np.zeros((len(exposure), 0)), nowhere, nowhere)
        reals = (events[None], exposure, theta, loadings, density, gaps.cumhaz)
        return cls._make([*(np.ascontiguousarray(values, float) for values in reals), gaps.first, gaps.last])

    def under(self, values: slice) -> "Integrands":
        """Under some of the parameter values."""
        by_value = ("exposure", "theta", "loadings", "gaps")
        return self._replace(**{name: getattr(self, name)[values] for name in by_value})


@dataclass(frozen=True)
class History:
    """What some clusters have shown, under each of several parameter values.

    Attributes
    ----------
    events : array
        Each cluster's number of events at known times.
    exposure : array
        Values by clusters: the cumulative hazard lived through, at frailty 1.
    gaps : Gaps, optional
    curable : Curable, optional
        These rows have no part in the exposure.
    counted_until : array, optional
        For a prediction about a subject that the history includes: the time up to which its follow-up is in there
        already, shape ``(n_clusters,)``. Only its exposure after that time is new.
    """

    events: Array
    exposure: Array
    gaps: Gaps | None = None
    curable: Curable | None = None
    counted_until: Array | None = field(default=None, kw_only=True)

    @classmethod
    def blank(cls, values: int, clusters: int) -> "History":
        """That of clusters that have shown nothing."""
        return cls(np.zeros(clusters, np.int64), np.zeros((values, clusters)))

    @property
    def shape(self) -> tuple[int, int]:
        """Values by clusters."""
        values, clusters = self.exposure.shape
        return values, clusters

    @property
    def is_blank(self) -> Array:
        """For each cluster, whether it has shown nothing."""
        is_blank = (self.failures == 0) & ~self.exposure.any(axis=0)
        if self.counted_until is not None:
            is_blank &= self.counted_until == 0
        if self.curable is None:
            return is_blank
        return is_blank & (self.curable.last == self.curable.first)

    @property
    def is_plain(self) -> bool:
        """Whether the events and the exposure say all that there is."""
        return self.gaps is None and self.curable is None

    def under(self, values: Selection) -> "History":
        """Under some of the parameter values."""
        gaps = None if self.gaps is None else self.gaps._replace(cumhaz=self.gaps.cumhaz[values])
        curable = None if self.curable is None else self.curable.under(values)
        return replace(self, exposure=self.exposure[values], gaps=gaps, curable=curable)

    @property
    def failures(self) -> Array:
        """Each cluster's number of events, at known times or not."""
        if self.gaps is None:
            return self.events
        return self.events + self.gaps.last - self.gaps.first

    def take(self, clusters: Array) -> Self:
        """That of some of the clusters, in any order and perhaps repeated."""
        gaps = self.gaps
        if gaps is not None:
            gaps = Gaps(gaps.cumhaz, gaps.first[clusters], gaps.last[clusters])
        curable = None if self.curable is None else self.curable.take(clusters)
        until = None if self.counted_until is None else self.counted_until[clusters]
        events = self.events[..., clusters]
        exposure = self.exposure[..., clusters]
        return replace(self, events=events, exposure=exposure, gaps=gaps, curable=curable, counted_until=until)

    def plus(self, extra: Array) -> "History":
        """With more exposure: ``extra`` is values by clusters by alternatives, and the last two are flattened."""
        values, clusters, alternatives = extra.shape
        gaps = self.gaps
        if gaps is not None:
            gaps = Gaps(gaps.cumhaz, gaps.first.repeat(alternatives), gaps.last.repeat(alternatives))
        exposure = (self.exposure[:, :, None] + extra).reshape(values, -1)
        curable = None if self.curable is None else self.curable.take(np.arange(clusters).repeat(alternatives))
        return History(self.events.repeat(alternatives), exposure, gaps, curable)

    def counts(self) -> Array:
        """The events as the kernels take them: values by clusters."""
        return np.ascontiguousarray(np.broadcast_to(self.events, self.exposure.shape), np.int64)

    def for_quadrature(self, theta: Array, density: tuple[float, ...] | None) -> Integrands:
        """Under a law that has a density."""
        loadings = np.ones((len(self.exposure), 1))
        return Integrands.of(self.events[None], self.exposure[:, None], theta, loadings, density, self.gaps)


class CureEvidence(NamedTuple):
    """The members of ``frailty.Evidence``; and values by curable rows, the mean frailty, which is 0 if cured."""

    log: Array
    mean: Array
    mean_at_risk: Array


def _for_kernels(history: History, theta: Array, density: tuple[float, ...] | None) -> histories.Histories:
    assert history.curable is not None and density is not None
    gaps = history.gaps
    if gaps is None:
        nowhere = np.zeros(0, np.int64)
        gaps = Gaps(np.zeros((len(theta), 0)), nowhere, nowhere)
    return histories.Histories(
        events=np.ascontiguousarray(history.events, np.int64),
        exposure=np.ascontiguousarray(history.exposure, float),
        gaps=np.ascontiguousarray(gaps.cumhaz, float),
        first_gap=np.ascontiguousarray(gaps.first, np.int64),
        last_gap=np.ascontiguousarray(gaps.last, np.int64),
        cumhaz=np.ascontiguousarray(history.curable.cumhaz, float),
        logit=np.ascontiguousarray(history.curable.logit, float),
        first=np.ascontiguousarray(history.curable.first, np.int64),
        last=np.ascontiguousarray(history.curable.last, np.int64),
        theta=np.ascontiguousarray(theta, float),
        density=np.array(density),
    )


def evidence(law: Transform, density: tuple[float, ...] | None, history: History, theta: Array) -> CureEvidence:
    """Under a law with this transform and density."""
    addresses = (integrals.integrate.address, law.tabulate.address, law.integrate.address)
    return CureEvidence(*histories.by_values(*addresses, _for_kernels(history, theta, density)))


def quantiles(density: tuple[float, ...] | None, history: History, theta: Array, p: Array) -> Array:
    """Of the frailties; ``p`` is values by clusters."""
    found = np.empty(p.shape)

    def fill(first: int, last: int) -> None:
        own = slice(first, last)
        given = _for_kernels(history.under(own), theta[own], density)
        found[own] = histories.quantile(given, np.ascontiguousarray(p[own], float))

    thread_pool.at_once(fill, len(found))
    return found
