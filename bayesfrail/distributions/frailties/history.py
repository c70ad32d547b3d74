"""Summaries of each cluster's data, and the integral over its frailty given them.

A cluster's *history* is what its data say about its frailty: its events, its *exposure* (the sum of its rows'
cumulative hazards at frailty 1), and any rows that are interval-censored or may be cured. Hazards depend on the
parameters, so they have a first axis of *parameter sets*, such as posterior draws. The *frailty integral* is
``E[w**events exp(-w exposure)]``, with a further factor for each such row. An argument ``density`` holds the
coefficients of the frailty's log density, for quadrature, or is None if that has no closed form.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from bayesfrail._types import Array, RowSelection
from bayesfrail.kernels.frailty.cure import histories, integrals
from bayesfrail.kernels.frailty.laplace_transform import LaplaceTransform
from bayesfrail.kernels.frailty.quadrature import integral, quantiles


class FrailtyIntegral(NamedTuple):
    """The log of the frailty integral, and the frailty's mean given the history: each ``(n_sets, n_clusters)``."""

    log_integral: Array
    frailty_mean: Array


class CensoringIntervals(NamedTuple):
    """The censoring intervals within which events are known to lie.

    ``cumhaz``, ``(n_sets, n_intervals)``, is ``H(upper) - H(lower)`` for each. Cluster ``i`` has the columns
    ``start_index[i]:stop_index[i]``.
    """

    cumhaz: Array
    start_index: Array
    stop_index: Array

    @classmethod
    def empty(cls, n_sets: int) -> "CensoringIntervals":
        """Return what the kernels take if no cluster has an interval."""
        return cls(np.zeros((n_sets, 0)), np.zeros(0, np.int64), np.zeros(0, np.int64))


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
        intervals = intervals or CensoringIntervals.empty(len(exposure))
        reals = (events[None], exposure, theta, loadings, density, intervals.cumhaz)
        return cls._make(
            [*(np.ascontiguousarray(values, float) for values in reals), intervals.start_index, intervals.stop_index]
        )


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
    counted_until : array, optional
        For a prediction about a subject that the history includes: the time up to which the subject's follow-up is
        already counted, ``(n_clusters,)``. Only exposure after that time is new.
    """

    events: Array
    exposure: Array
    intervals: CensoringIntervals | None = None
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
        return is_empty

    @property
    def has_only_events_and_exposure(self) -> bool:
        """Whether no row is interval-censored or may be cured, so that the Laplace transform gives the integral."""
        return self.intervals is None

    def take_parameter_sets(self, sets: RowSelection) -> Self:
        """Select some parameter sets."""
        intervals = None if self.intervals is None else self.intervals._replace(cumhaz=self.intervals.cumhaz[sets])
        return replace(self, exposure=self.exposure[sets], intervals=intervals)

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
        until = None if self.counted_until is None else self.counted_until[clusters]
        events = self.events[..., clusters]
        exposure = self.exposure[..., clusters]
        return replace(self, events=events, exposure=exposure, intervals=intervals, counted_until=until)

    def with_extra_exposure(self, extra: Array) -> Self:
        """Copy each cluster ``n_points`` times, and add one of the ``extra`` exposures to each copy.

        ``extra`` is ``(n_sets, n_clusters, n_points)``, and the result has ``n_clusters * n_points`` clusters.
        """
        n_sets, _, n_points = extra.shape
        intervals = self.intervals
        if intervals is not None:
            intervals = CensoringIntervals(
                intervals.cumhaz, intervals.start_index.repeat(n_points), intervals.stop_index.repeat(n_points)
            )
        exposure = (self.exposure[:, :, None] + extra).reshape(n_sets, -1)
        events = self.events.repeat(n_points)
        return replace(self, events=events, exposure=exposure, intervals=intervals, counted_until=None)

    def events_by_set(self) -> Array:
        """Return the event counts as the kernels take them, ``(n_sets, n_clusters)``."""
        return np.ascontiguousarray(np.broadcast_to(self.events, self.exposure.shape), np.int64)

    def quadrature_inputs(self, theta: Array, density: tuple[float, ...] | None) -> QuadratureInputs:
        """Return the quadrature kernel's arguments. ``density`` must not be None."""
        loadings = np.ones((len(self.exposure), 1))
        return QuadratureInputs.from_arrays(
            self.events[None], self.exposure[:, None], theta, loadings, density, self.intervals
        )

    def integrate(
        self, transform: LaplaceTransform, density: tuple[float, ...] | None, theta: Array
    ) -> FrailtyIntegral:
        """Integrate the frailty ``w`` out of each cluster's likelihood: ``E[w**events exp(-w exposure)]``.

        Each interval-censored event puts a factor ``1 - exp(-w cumhaz)`` inside the expectation.
        """
        exposure = np.ascontiguousarray(self.exposure)
        theta = np.ascontiguousarray(theta, float)
        log_integral, grad_exposure, _ = transform(np.array([self.events], np.int64), exposure, theta)
        if self.intervals is not None:
            clusters = np.flatnonzero(self.intervals.stop_index > self.intervals.start_index)
            inputs = self.take_clusters(clusters).quadrature_inputs(theta, density)
            by_quadrature = integral.integrate_parameter_sets(*inputs)
            log_integral[:, clusters], grad_exposure[:, None, clusters], _, _ = by_quadrature
        return FrailtyIntegral(log_integral, np.negative(grad_exposure, out=grad_exposure))

    def quantiles(self, density: tuple[float, ...] | None, theta: Array, p: Array) -> Array:
        """Return the ``p`` quantile of each cluster's frailty, by quadrature, ``(n_sets, n_clusters)`` like ``p``."""
        return quantiles.conditional_quantiles(*self.quadrature_inputs(theta, density), np.ascontiguousarray(p, float))


@dataclass(frozen=True)
class CureHistory(History):
    """Cluster histories in which some rows may be cured.

    Such a row has no part in the exposure. If it is cured with probability ``p``, it puts a factor
    ``p + (1 - p) exp(-w cumhaz)`` in the frailty integral.
    """

    maybe_cured: MaybeCuredHistory = field(kw_only=True)

    @classmethod
    def from_uncured(cls, uncured: History, maybe_cured: MaybeCuredHistory) -> "CureHistory":
        """Add rows that may be cured to the history of those that are known not to be."""
        return cls(**vars(uncured), maybe_cured=maybe_cured)

    @property
    def is_empty(self) -> Array:
        return super().is_empty & (self.maybe_cured.stop_index == self.maybe_cured.start_index)

    @property
    def has_only_events_and_exposure(self) -> bool:
        return False

    def take_parameter_sets(self, sets: RowSelection) -> Self:
        return replace(super().take_parameter_sets(sets), maybe_cured=self.maybe_cured.take_parameter_sets(sets))

    def take_clusters(self, clusters: Array) -> Self:
        return replace(super().take_clusters(clusters), maybe_cured=self.maybe_cured.take_clusters(clusters))

    def with_extra_exposure(self, extra: Array) -> Self:
        _, n_clusters, n_points = extra.shape
        maybe_cured = self.maybe_cured.take_clusters(np.arange(n_clusters).repeat(n_points))
        return replace(super().with_extra_exposure(extra), maybe_cured=maybe_cured)

    def _kernel_inputs(self, density: tuple[float, ...] | None, theta: Array) -> histories.CureHistories:
        assert density is not None
        intervals = self.intervals or CensoringIntervals.empty(len(theta))
        return histories.CureHistories(
            events=np.ascontiguousarray(self.events, np.int64),
            exposure=np.ascontiguousarray(self.exposure, float),
            interval_cumhaz=np.ascontiguousarray(intervals.cumhaz, float),
            first_interval=np.ascontiguousarray(intervals.start_index, np.int64),
            stop_interval=np.ascontiguousarray(intervals.stop_index, np.int64),
            cumhaz=np.ascontiguousarray(self.maybe_cured.cumhaz, float),
            logit=np.ascontiguousarray(self.maybe_cured.cure_logit, float),
            first_row=np.ascontiguousarray(self.maybe_cured.start_index, np.int64),
            stop_row=np.ascontiguousarray(self.maybe_cured.stop_index, np.int64),
            theta=np.ascontiguousarray(theta, float),
            density=np.array(density),
        )

    def integrate_with_row_means(
        self, transform: LaplaceTransform, density: tuple[float, ...] | None, theta: Array
    ) -> tuple[FrailtyIntegral, Array]:
        """Return the frailty integrals, and the mean frailty of each row that may be cured, ``(n_sets, n_rows)``.

        That mean counts the row's frailty as 0 if it is cured.
        """
        addresses = (integrals.integrate_cure_clusters.address, transform.tabulate.address, transform.integrate.address)
        inputs = self._kernel_inputs(density, theta)
        log_integral, frailty_mean, row_means = histories.integrate_parameter_sets(*addresses, inputs)
        return FrailtyIntegral(log_integral, frailty_mean), row_means

    def integrate(
        self, transform: LaplaceTransform, density: tuple[float, ...] | None, theta: Array
    ) -> FrailtyIntegral:
        by_cluster, _ = self.integrate_with_row_means(transform, density, theta)
        return by_cluster

    def quantiles(self, density: tuple[float, ...] | None, theta: Array, p: Array) -> Array:
        return histories.conditional_quantiles(self._kernel_inputs(density, theta), np.ascontiguousarray(p, float))
