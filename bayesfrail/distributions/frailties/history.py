"""Cluster histories, and the frailty integrals of those in which some rows may be cured.

A cluster's *history* is what its data say about its frailty: its events, its *exposure* (the sum of its rows'
cumulative hazards at frailty 1), and any rows that are interval-censored or may be cured. Hazards depend on the
parameters, so they have a first axis of *parameter sets*, such as posterior draws. An argument ``density`` is a
frailty's ``density_coefficients``.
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

    ``cumhaz``, ``(n_sets, n_intervals)``, is the cumulative hazard across each. Cluster ``i`` has the columns
    ``start_index[i]:stop_index[i]``.
    """

    cumhaz: Array
    start_index: Array
    stop_index: Array


class MaybeCuredHistory(NamedTuple):
    """The censored rows that may be cured.

    ``cumhaz`` is a row's cumulative hazard if it is not cured, and ``cure_logit`` the logit of its probability of cure.
    Both are ``(n_sets, n_rows)``, and cluster ``i`` has the columns ``start_index[i]:stop_index[i]``.
    """

    cumhaz: Array
    cure_logit: Array
    start_index: Array
    stop_index: Array

    def take_parameter_sets(self, sets: RowSelection) -> "MaybeCuredHistory":
        """Select some parameter sets."""
        return self._replace(cumhaz=self.cumhaz[sets], cure_logit=self.cure_logit[sets])

    def take_clusters(self, clusters: Array) -> "MaybeCuredHistory":
        """Select some clusters."""
        return self._replace(start_index=self.start_index[clusters], stop_index=self.stop_index[clusters])


class QuadratureInputs(NamedTuple):
    """The arguments of ``kernels.frailty.quadrature.integral.integrate_parameter_sets``."""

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
        intervals: CensoringIntervals | None = None,
    ) -> "QuadratureInputs":
        """Convert arrays to the kernel's types.

        ``events`` is ``(n_event_types, n_clusters)``, ``exposure`` is ``(n_sets, n_event_types, n_clusters)``, and
        ``loadings``, the power of the frailty in each event type's hazard, is ``(n_sets, n_event_types)``.
        """
        assert density is not None
        if intervals is None:
            no_indices = np.zeros(0, np.int64)
            intervals = CensoringIntervals(np.zeros((len(exposure), 0)), no_indices, no_indices)
        reals = (events[None], exposure, theta, loadings, density, intervals.cumhaz)
        return cls._make(
            [*(np.ascontiguousarray(values, float) for values in reals), intervals.start_index, intervals.stop_index]
        )

    def take_parameter_sets(self, sets: slice) -> "QuadratureInputs":
        """Select some parameter sets."""
        per_set = ("exposure", "theta", "loadings", "interval_cumhaz")
        return self._replace(**{name: getattr(self, name)[sets] for name in per_set})


@dataclass(frozen=True)
class History:
    """The histories of some clusters, under each of several parameter sets.

    Attributes
    ----------
    events : array
        The number of events at known times, ``(n_clusters,)``.
    exposure : array
        The summed cumulative hazard at frailty 1, ``(n_sets, n_clusters)``.
    intervals : CensoringIntervals, optional
    maybe_cured : MaybeCuredHistory, optional
        Rows that may be cured, which have no part in the exposure.
    counted_until : array, optional
        For a prediction about a subject that the history includes: the time up to which the subject's follow-up is
        already counted, ``(n_clusters,)``. Only exposure after that time is new.
    """

    events: Array
    exposure: Array
    intervals: CensoringIntervals | None = None
    maybe_cured: MaybeCuredHistory | None = None
    counted_until: Array | None = field(default=None, kw_only=True)

    @classmethod
    def empty(cls, n_sets: int, n_clusters: int) -> "History":
        """Return the history of clusters with no events and no exposure."""
        return cls(np.zeros(n_clusters, np.int64), np.zeros((n_sets, n_clusters)))

    @property
    def shape(self) -> tuple[int, int]:
        """The pair ``(n_sets, n_clusters)``."""
        n_sets, n_clusters = self.exposure.shape
        return n_sets, n_clusters

    @property
    def is_empty(self) -> Array:
        """A mask of the clusters of which nothing has been observed."""
        is_empty = (self.total_events == 0) & ~self.exposure.any(axis=0)
        if self.counted_until is not None:
            is_empty &= self.counted_until == 0
        if self.maybe_cured is None:
            return is_empty
        return is_empty & (self.maybe_cured.stop_index == self.maybe_cured.start_index)

    @property
    def has_only_events_and_exposure(self) -> bool:
        """Whether no row is interval-censored or possibly cured."""
        return self.intervals is None and self.maybe_cured is None

    def take_parameter_sets(self, sets: RowSelection) -> "History":
        """Select some parameter sets."""
        intervals = None if self.intervals is None else self.intervals._replace(cumhaz=self.intervals.cumhaz[sets])
        maybe_cured = None if self.maybe_cured is None else self.maybe_cured.take_parameter_sets(sets)
        return replace(self, exposure=self.exposure[sets], intervals=intervals, maybe_cured=maybe_cured)

    @property
    def total_events(self) -> Array:
        """Each cluster's number of events, at known times or not."""
        if self.intervals is None:
            return self.events
        return self.events + self.intervals.stop_index - self.intervals.start_index

    def take_clusters(self, clusters: Array) -> Self:
        """Select some clusters, in any order and perhaps repeated."""
        intervals = self.intervals
        if intervals is not None:
            intervals = CensoringIntervals(
                intervals.cumhaz, intervals.start_index[clusters], intervals.stop_index[clusters]
            )
        maybe_cured = None if self.maybe_cured is None else self.maybe_cured.take_clusters(clusters)
        until = None if self.counted_until is None else self.counted_until[clusters]
        events = self.events[..., clusters]
        exposure = self.exposure[..., clusters]
        return replace(
            self, events=events, exposure=exposure, intervals=intervals, maybe_cured=maybe_cured, counted_until=until
        )

    def with_extra_exposure(self, extra: Array) -> "History":
        """Add each of several exposures to each cluster's.

        ``extra`` is ``(n_sets, n_clusters, n_points)``, and the result has ``n_clusters * n_points`` clusters.
        """
        n_sets, n_clusters, n_points = extra.shape
        intervals = self.intervals
        if intervals is not None:
            intervals = CensoringIntervals(
                intervals.cumhaz, intervals.start_index.repeat(n_points), intervals.stop_index.repeat(n_points)
            )
        exposure = (self.exposure[:, :, None] + extra).reshape(n_sets, -1)
        maybe_cured = (
            None if self.maybe_cured is None else self.maybe_cured.take_clusters(np.arange(n_clusters).repeat(n_points))
        )
        return History(self.events.repeat(n_points), exposure, intervals, maybe_cured)

    def events_by_set(self) -> Array:
        """Return the event counts as the kernels take them, ``(n_sets, n_clusters)``."""
        return np.ascontiguousarray(np.broadcast_to(self.events, self.exposure.shape), np.int64)

    def quadrature_inputs(self, theta: Array, density: tuple[float, ...] | None) -> QuadratureInputs:
        """Return the quadrature kernel's arguments, for a frailty that has a ``density``."""
        loadings = np.ones((len(self.exposure), 1))
        return QuadratureInputs.from_arrays(
            self.events[None], self.exposure[:, None], theta, loadings, density, self.intervals
        )


class CureFrailtyIntegral(NamedTuple):
    """The fields of ``FrailtyIntegral``, and a mean frailty for each row that may be cured.

    ``susceptible_frailty_mean``, ``(n_sets, n_rows)``, counts the row's frailty as 0 if it is cured.
    """

    log_integral: Array
    frailty_mean: Array
    susceptible_frailty_mean: Array


def _cure_kernel_inputs(history: History, theta: Array, density: tuple[float, ...] | None) -> histories.CureHistories:
    assert history.maybe_cured is not None and density is not None
    intervals = history.intervals
    if intervals is None:
        no_indices = np.zeros(0, np.int64)
        intervals = CensoringIntervals(np.zeros((len(theta), 0)), no_indices, no_indices)
    return histories.CureHistories(
        events=np.ascontiguousarray(history.events, np.int64),
        exposure=np.ascontiguousarray(history.exposure, float),
        interval_cumhaz=np.ascontiguousarray(intervals.cumhaz, float),
        first_interval=np.ascontiguousarray(intervals.start_index, np.int64),
        last_interval=np.ascontiguousarray(intervals.stop_index, np.int64),
        cumhaz=np.ascontiguousarray(history.maybe_cured.cumhaz, float),
        logit=np.ascontiguousarray(history.maybe_cured.cure_logit, float),
        first_row=np.ascontiguousarray(history.maybe_cured.start_index, np.int64),
        last_row=np.ascontiguousarray(history.maybe_cured.stop_index, np.int64),
        theta=np.ascontiguousarray(theta, float),
        density=np.array(density),
    )


def integrate_with_cure(
    transform: LaplaceTransform, density: tuple[float, ...] | None, history: History, theta: Array
) -> CureFrailtyIntegral:
    """Integrate the frailty out of histories in which some rows may be cured."""
    addresses = (integrals.integrate_cure_clusters.address, transform.tabulate.address, transform.integrate.address)
    inputs = _cure_kernel_inputs(history, theta, density)
    return CureFrailtyIntegral(*histories.integrate_parameter_sets(*addresses, inputs))


def quantiles_with_cure(density: tuple[float, ...] | None, history: History, theta: Array, p: Array) -> Array:
    """Return each frailty's ``p`` quantile when some rows may be cured; both are ``(n_sets, n_clusters)``."""
    result = np.empty(p.shape)

    def fill(start: int, stop: int) -> None:
        sets = slice(start, stop)
        inputs = _cure_kernel_inputs(history.take_parameter_sets(sets), theta[sets], density)
        result[sets] = histories.conditional_quantiles(inputs, np.ascontiguousarray(p[sets], float))

    thread_pool.parallel_for(fill, len(result))
    return result
