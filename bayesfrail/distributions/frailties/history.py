"""What clusters have shown of their frailties.

A frailty given a history in which some rows may be cured.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from bayesfrail._runtime import thread_pool
from bayesfrail._types import Array, RowSelection
from bayesfrail.kernels.frailty.cure import histories, integrals
from bayesfrail.kernels.frailty.laplace_transform import LaplaceTransform


class CensoringIntervals(NamedTuple):
    """The censoring intervals within which events are known to lie.

    ``cumhaz[:, first[i]:last[i]]`` is the cumulative hazard across each of cluster ``i``'s.
    """

    cumhaz: Array
    start_index: Array
    stop_index: Array


class MaybeCuredHistory(NamedTuple):
    """The censored rows that may be cured.

    ``cumhaz[:, first[i]:last[i]]`` is what each of cluster ``i``'s has lived through if it is not, and ``logit`` is
    likewise that of its chance of cure.
    """

    cumhaz: Array
    cure_logit: Array
    start_index: Array
    stop_index: Array

    def take_parameter_sets(self, values: RowSelection) -> "MaybeCuredHistory":
        """Under some of the parameter values."""
        return self._replace(cumhaz=self.cumhaz[values], cure_logit=self.cure_logit[values])

    def take_clusters(self, clusters: Array) -> "MaybeCuredHistory":
        """Those of some of the clusters."""
        return self._replace(start_index=self.start_index[clusters], stop_index=self.stop_index[clusters])


class QuadratureInputs(NamedTuple):
    """The arguments of ``kernels.frailty.quadrature.integral.by_values``."""

    events: Array
    exposure: Array
    theta: Array
    loadings: Array
    density_coefficients: Array
    interval_cumhaz: Array
    start_index: Array
    stop_index: Array

    @classmethod
    def from_arrays(
        cls,
        events: Array,
        exposure: Array,
        theta: Array,
        loadings: Array,
        density: tuple[float, ...] | None,
        gaps: CensoringIntervals | None = None,
    ) -> "QuadratureInputs":
        """In the kernels' types. ``events`` is kinds by clusters, the same under every value."""
        assert density is not None
        if gaps is None:
            nowhere = np.zeros(0, np.int64)
            gaps = CensoringIntervals(np.zeros((len(exposure), 0)), nowhere, nowhere)
        reals = (events[None], exposure, theta, loadings, density, gaps.cumhaz)
        return cls._make(
            [*(np.ascontiguousarray(values, float) for values in reals), gaps.start_index, gaps.stop_index]
        )

    def take_parameter_sets(self, values: slice) -> "QuadratureInputs":
        """Under some of the parameter values."""
        by_value = ("exposure", "theta", "loadings", "interval_cumhaz")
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
    intervals: CensoringIntervals | None = None
    maybe_cured: MaybeCuredHistory | None = None
    counted_until: Array | None = field(default=None, kw_only=True)

    @classmethod
    def empty(cls, values: int, clusters: int) -> "History":
        """That of clusters that have shown nothing."""
        return cls(np.zeros(clusters, np.int64), np.zeros((values, clusters)))

    @property
    def shape(self) -> tuple[int, int]:
        """Values by clusters."""
        values, clusters = self.exposure.shape
        return values, clusters

    @property
    def is_empty(self) -> Array:
        """For each cluster, whether it has shown nothing."""
        is_blank = (self.total_events == 0) & ~self.exposure.any(axis=0)
        if self.counted_until is not None:
            is_blank &= self.counted_until == 0
        if self.maybe_cured is None:
            return is_blank
        return is_blank & (self.maybe_cured.stop_index == self.maybe_cured.start_index)

    @property
    def has_only_events_and_exposure(self) -> bool:
        """Whether the events and the exposure say all that there is."""
        return self.intervals is None and self.maybe_cured is None

    def take_parameter_sets(self, values: RowSelection) -> "History":
        """Under some of the parameter values."""
        gaps = None if self.intervals is None else self.intervals._replace(cumhaz=self.intervals.cumhaz[values])
        curable = None if self.maybe_cured is None else self.maybe_cured.take_parameter_sets(values)
        return replace(self, exposure=self.exposure[values], intervals=gaps, maybe_cured=curable)

    @property
    def total_events(self) -> Array:
        """Each cluster's number of events, at known times or not."""
        if self.intervals is None:
            return self.events
        return self.events + self.intervals.stop_index - self.intervals.start_index

    def take_clusters(self, clusters: Array) -> Self:
        """That of some of the clusters, in any order and perhaps repeated."""
        gaps = self.intervals
        if gaps is not None:
            gaps = CensoringIntervals(gaps.cumhaz, gaps.start_index[clusters], gaps.stop_index[clusters])
        curable = None if self.maybe_cured is None else self.maybe_cured.take_clusters(clusters)
        until = None if self.counted_until is None else self.counted_until[clusters]
        events = self.events[..., clusters]
        exposure = self.exposure[..., clusters]
        return replace(self, events=events, exposure=exposure, intervals=gaps, maybe_cured=curable, counted_until=until)

    def with_extra_exposure(self, extra: Array) -> "History":
        """With more exposure: ``extra`` is values by clusters by alternatives, and the last two are flattened."""
        values, clusters, alternatives = extra.shape
        gaps = self.intervals
        if gaps is not None:
            gaps = CensoringIntervals(
                gaps.cumhaz, gaps.start_index.repeat(alternatives), gaps.stop_index.repeat(alternatives)
            )
        exposure = (self.exposure[:, :, None] + extra).reshape(values, -1)
        curable = (
            None
            if self.maybe_cured is None
            else self.maybe_cured.take_clusters(np.arange(clusters).repeat(alternatives))
        )
        return History(self.events.repeat(alternatives), exposure, gaps, curable)

    def events_by_set(self) -> Array:
        """The events as the kernels take them: values by clusters."""
        return np.ascontiguousarray(np.broadcast_to(self.events, self.exposure.shape), np.int64)

    def quadrature_inputs(self, theta: Array, density: tuple[float, ...] | None) -> QuadratureInputs:
        """Under a law that has a density."""
        loadings = np.ones((len(self.exposure), 1))
        return QuadratureInputs.from_arrays(
            self.events[None], self.exposure[:, None], theta, loadings, density, self.intervals
        )


class CureFrailtyIntegral(NamedTuple):
    """The members of ``frailty.Evidence``; and values by curable rows, the mean frailty, which is 0 if cured."""

    log_integral: Array
    frailty_mean: Array
    susceptible_frailty_mean: Array


def _for_kernels(history: History, theta: Array, density: tuple[float, ...] | None) -> histories.CureHistories:
    assert history.maybe_cured is not None and density is not None
    gaps = history.intervals
    if gaps is None:
        nowhere = np.zeros(0, np.int64)
        gaps = CensoringIntervals(np.zeros((len(theta), 0)), nowhere, nowhere)
    return histories.CureHistories(
        events=np.ascontiguousarray(history.events, np.int64),
        exposure=np.ascontiguousarray(history.exposure, float),
        interval_cumhaz=np.ascontiguousarray(gaps.cumhaz, float),
        first_interval=np.ascontiguousarray(gaps.start_index, np.int64),
        last_interval=np.ascontiguousarray(gaps.stop_index, np.int64),
        cumhaz=np.ascontiguousarray(history.maybe_cured.cumhaz, float),
        logit=np.ascontiguousarray(history.maybe_cured.cure_logit, float),
        first_row=np.ascontiguousarray(history.maybe_cured.start_index, np.int64),
        last_row=np.ascontiguousarray(history.maybe_cured.stop_index, np.int64),
        theta=np.ascontiguousarray(theta, float),
        density=np.array(density),
    )


def integrate_with_cure(
    law: LaplaceTransform, density: tuple[float, ...] | None, history: History, theta: Array
) -> CureFrailtyIntegral:
    """Under a law with this transform and density."""
    addresses = (integrals.integrate_cure_clusters.address, law.tabulate.address, law.integrate.address)
    return CureFrailtyIntegral(*histories.integrate_parameter_sets(*addresses, _for_kernels(history, theta, density)))


def quantiles_with_cure(density: tuple[float, ...] | None, history: History, theta: Array, p: Array) -> Array:
    """Of the frailties; ``p`` is values by clusters."""
    found = np.empty(p.shape)

    def fill(first: int, last: int) -> None:
        own = slice(first, last)
        given = _for_kernels(history.take_parameter_sets(own), theta[own], density)
        found[own] = histories.conditional_quantiles(given, np.ascontiguousarray(p[own], float))

    thread_pool.parallel_for(fill, len(found))
    return found
