"""From a quantity's values under several parameter values to an estimate and an interval.

The directions in which a maximum-likelihood fit is uncertain, along which its answers are differenced.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from bayesfrail._types import Array
from bayesfrail.classical.hypothesis import normal_critical_value
from bayesfrail.data.risk_sets import EventTimeGrid
from bayesfrail.errors import check_fraction
from bayesfrail.kernels.special.cancellation_free import TINY
from bayesfrail.model.model import Model

EstimateAndBounds: TypeAlias = tuple[Array, Array, Array]  # the estimate, the lower bound and the upper bound
MonotoneTransform: TypeAlias = Callable[[Array], Array] | None  # a rising or falling transformation, if any

_SINGULAR = 1e-7  # the root of an eigenvalue that is only rounding error is about 1e-8 of the largest root


def covariance_square_root(covariance: Array, leading: int = 0) -> Array:
    """Columns whose outer products sum to ``covariance``; none if it is unknown.

    Only the first ``leading`` columns move the first ``leading`` rows.
    """
    if not np.isfinite(covariance).all():
        return np.zeros((len(covariance), 0))
    if leading:
        return _block_root(covariance, leading)
    # Decompose the correlations, so that a small variance is not lost in the rounding error of a large one.
    sd = np.sqrt(np.maximum(np.diag(covariance), 0))
    scale = np.where(sd == 0, 1.0, sd)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return sd[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def _block_root(covariance: Array, leading: int) -> Array:
    """The root ``[[top, 0], [cross, rest]]``: Cholesky's by blocks, which may be singular."""
    head = slice(None, leading)
    tail = slice(leading, None)
    top = covariance_square_root(covariance[head, head])
    sd = np.sqrt(np.diag(covariance)[head, None]) + TINY
    solution, *_ = np.linalg.lstsq(top / sd, covariance[head, tail] / sd, rcond=_SINGULAR)
    cross = solution.T
    rest = covariance_square_root(covariance[tail, tail] - cross @ cross.T)
    return np.block([[top, np.zeros((leading, len(rest)))], [cross, rest]])


class IntervalMethod:
    """How a stack of parameter values stands for a fit's uncertainty. They are ``sampled`` if they are draws."""

    is_posterior: bool

    def summarise(self, values: Array, level: float, then: MonotoneTransform = None) -> EstimateAndBounds:
        """Reduce the first axis of positive ``values`` to the estimate and the bounds of ``then(values)``."""
        raise NotImplementedError

    def summarise_signed(self, values: Array, level: float) -> EstimateAndBounds:
        """The same, for values of any sign."""
        return self.summarise(values, level)

    def se(self, values: Array) -> Array:
        """Reduce the first axis of ``values`` to their standard error, or to their posterior standard deviation."""
        raise NotImplementedError


class PosteriorIntervals(IntervalMethod):
    """The values are posterior draws: their mean and equal-tailed interval."""

    is_posterior = True

    @np.errstate(invalid="ignore", over="ignore")
    def summarise(self, values: Array, level: float, then: MonotoneTransform = None) -> EstimateAndBounds:
        """Where some draws are infinite their mean says nothing, and the median takes its place."""
        if then is not None:
            values = then(values)
        draws_last = np.ascontiguousarray(np.moveaxis(values, 0, -1))
        ordered = np.sort(draws_last, axis=-1)
        tail = (1 - check_fraction("level", level)) / 2
        some_infinite = np.isinf(ordered[..., -1])
        estimate = np.where(some_infinite, _quantile(ordered, 0.5), ordered.mean(axis=-1))
        return estimate, _quantile(ordered, tail), _quantile(ordered, 1 - tail)

    @np.errstate(invalid="ignore", over="ignore")
    def se(self, values: Array) -> Array:
        return values.std(axis=0, ddof=1)


def _quantile(ordered: Array, p: float) -> Array:
    """Interpolate along a sorted last axis as ``np.quantile`` does, but give ``inf``, not NaN, next to an ``inf``."""
    last = ordered.shape[-1] - 1
    position, share = divmod(p * last, 1)
    low = ordered[..., int(position)]
    high = ordered[..., min(int(position) + 1, last)]
    return np.where(np.isinf(high), high, low + share * (high - low))


class DeltaMethod(IntervalMethod):
    """The values are at the estimate, then a small step along each column of the covariance's square root.

    The interval is the delta method's, on the log scale. Its bounds are NaN unless the covariance is ``known``.
    """

    STEP = 1e-4  # in standard errors
    is_posterior = False

    def __init__(self, known: bool) -> None:
        self.has_covariance = known

    @np.errstate(all="ignore")
    def summarise(self, values: Array, level: float, then: MonotoneTransform = None) -> EstimateAndBounds:
        """The bounds are ``estimate * exp(±z se)``, each passed through ``then`` and put back in order."""
        estimate = values[0]
        factor = np.exp(normal_critical_value(level) * self._se_of_log(estimate, stepped=values[1:]))
        one_end = estimate / factor
        other_end = estimate * factor
        if then is not None:
            estimate = then(estimate)
            one_end = then(one_end)
            other_end = then(other_end)
        return estimate, np.minimum(one_end, other_end), np.maximum(one_end, other_end)

    def summarise_signed(self, values: Array, level: float) -> EstimateAndBounds:
        """The interval is symmetric."""
        estimate = values[0]
        reach = normal_critical_value(level) * self.se(values)
        return estimate, estimate - reach, estimate + reach

    @np.errstate(invalid="ignore")
    def se(self, values: Array) -> Array:
        return self._se_from(changes=values[1:] - values[0])

    def _se_from(self, changes: Array) -> Array:
        """The steps are uncorrelated, so the variance is the sum of the squared slopes."""
        if not self.has_covariance:
            return np.full(changes.shape[1:], np.nan)
        return np.sqrt(np.sum(changes**2, axis=0)) / self.STEP

    def _se_of_log(self, estimate: Array, stepped: Array) -> Array:
        """0 and ``inf`` are certain."""
        se = self._se_from(changes=np.log(stepped / estimate))
        is_certain = (estimate == 0) | np.isinf(estimate)
        return np.where(is_certain & self.has_covariance, 0.0, se)


_FEW_SLOTS = 200  # up to so many, each is an anchor
_FEW_IN_A_STRATUM = 8  # likewise
_SPACING = 1.25  # each anchor is so many times as far from the nearer end of its stratum as the one before
_MOST_ANCHORS = 3000  # whose covariance takes 72 MB


def _anchor_ranks(count: int) -> Array:
    """Among ``1, ..., count``, crowding towards both ends, where the variance changes fastest."""
    rungs = int(np.log(count / 2) / np.log(_SPACING)) + 2
    near = np.round(_SPACING ** np.arange(rungs)).astype(np.int64)
    return np.unique(np.clip(np.concatenate([near, count + 1 - near]), 1, count))


def choose_covariance_anchors(model: Model) -> Array:
    """The slots at which a nonparametric baseline's covariance is computed; none if the strata are too many."""
    slots = EventTimeGrid(model.event.data.response, model.event.data.rows.stratum)
    openings = np.flatnonzero(slots.is_stratum_start)
    counts = np.diff(openings, append=len(slots)) - 1
    anchors = []
    for opening, count in zip(openings, counts):
        every = len(slots) <= _FEW_SLOTS or count <= _FEW_IN_A_STRATUM
        anchors.append(opening + (np.arange(1, count + 1) if every else _anchor_ranks(count)))
    if sum(map(len, anchors)) > _MOST_ANCHORS:
        return np.zeros(0, np.int64)
    return np.concatenate(anchors)


class CovarianceRoot(NamedTuple):
    """Columns whose outer products sum to the covariance of the estimates. There are none if it is unknown.

    Attributes
    ----------
    coordinates : array
        The coordinates' rows.
    baseline : array
        Those of a nonparametric baseline's log cumulative hazard. The columns after the first ``len(coordinates)``
        move nothing else.
    anchors : array
        The slot of each row of ``baseline``.
    """

    coordinates: Array
    baseline: Array
    anchors: Array

    @classmethod
    def from_covariance(cls, covariance: Array) -> "CovarianceRoot":
        """From the covariance of the coordinates alone."""
        return cls.from_coordinate_rows(covariance_square_root(covariance))

    @classmethod
    def from_coordinate_rows(cls, columns: Array) -> "CovarianceRoot":
        """From the coordinates' rows alone."""
        return cls(columns, columns[:0], np.zeros(0, np.int64))

    @classmethod
    def from_joint_covariance(cls, covariance: Array, anchors: Array) -> "CovarianceRoot":
        """From the joint covariance of the coordinates and then the anchors."""
        size = len(covariance) - len(anchors)
        root = covariance_square_root(covariance, leading=size)
        return cls(root[:size], root[size:], anchors)

    def slice_baseline(self, slots: slice) -> "CovarianceRoot":
        """With the anchors of some of the slots alone, numbered among those."""
        own = (self.anchors >= slots.start) & (self.anchors < slots.stop)
        return CovarianceRoot(self.coordinates, self.baseline[own], self.anchors[own] - slots.start)

    def with_zero_columns(self, count: int) -> "CovarianceRoot":
        """With so many more columns, which move nothing."""
        more = ((0, 0), (0, count))
        return CovarianceRoot(np.pad(self.coordinates, more), np.pad(self.baseline, more), self.anchors)

    @property
    def is_known(self) -> bool:
        return self.coordinates.shape[1] > 0
