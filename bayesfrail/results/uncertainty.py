"""Reduce a quantity's values under many parameter sets to an estimate and an interval.

A *parameter set* is one value of every parameter. For a Bayesian fit the sets are the posterior draws. For maximum
likelihood they are the estimate and then a small step along each column of a square root of the covariance, which gives
the delta method by finite differences, or else draws from the normal approximation. The ``values`` of a quantity have
the sets on their first axis.

A nonparametric baseline has a *slot* for each event time in each stratum, as ``EventTimeGrid`` lays out. Its covariance
is computed only at some of the slots, the *anchors*. ``ml.inference.between_anchors`` supplies the noise between them.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from bayesfrail._types import Array
from bayesfrail.classical.hypothesis import chi_squared_test, normal_critical_value
from bayesfrail.data.risk_sets import EventTimeGrid
from bayesfrail.errors import check_fraction
from bayesfrail.kernels.special.cancellation_free import TINY
from bayesfrail.limits import check_draws_size
from bayesfrail.model.model import Model

Summary: TypeAlias = tuple[Array, ...] | Array  # the estimate, the lower and the upper bound; or else every draw
MonotoneTransform: TypeAlias = Callable[[Array], Array] | None  # a rising or falling transformation, if any

_SINGULAR_RCOND = 1e-7  # the root of an eigenvalue that is only rounding error is about 1e-8 of the largest root
_RANK_RCOND = 1e-3  # for the contrasts in a joint test: ten times the relative error of the delta method's slopes
_NEGLIGIBLE_SE = 1e-9  # of a log ratio, below which it is the rounding error of a constant


def covariance_square_root(covariance: Array, n_leading: int = 0) -> Array:
    """Return a matrix ``R`` with ``R @ R.T == covariance``, or with no columns if the covariance is not finite.

    The first ``n_leading`` rows are zero after the first ``n_leading`` columns.
    """
    if not np.isfinite(covariance).all():
        return np.zeros((len(covariance), 0))
    if n_leading:
        return _block_root(covariance, n_leading)
    # Decompose the correlations, so that a small variance is not lost in the rounding error of a large one.
    sd = np.sqrt(np.maximum(np.diag(covariance), 0))
    scale = np.where(sd == 0, 1.0, sd)
    eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return sd[:, None] * vectors * np.sqrt(np.maximum(eigenvalues, 0))


def _block_root(covariance: Array, n_leading: int) -> Array:
    """Return the block Cholesky root ``[[top, 0], [cross, rest]]`` of a covariance that may be singular."""
    head = slice(None, n_leading)
    tail = slice(n_leading, None)
    top = covariance_square_root(covariance[head, head])
    sd = np.sqrt(np.diag(covariance)[head, None]) + TINY
    solution, *_ = np.linalg.lstsq(top / sd, covariance[head, tail] / sd, rcond=_SINGULAR_RCOND)
    cross = solution.T
    rest = covariance_square_root(covariance[tail, tail] - cross @ cross.T)
    return np.block([[top, np.zeros((n_leading, len(rest)))], [cross, rest]])


class IntervalMethod:
    """A way to get estimates and intervals from the parameter sets, which are draws if ``is_posterior``.

    A summary has ``n_columns`` entries along its first axis. If ``keeps_draws``, they are the draws themselves.
    """

    is_posterior: bool
    keeps_draws = False
    estimates_mean = False  # whether the estimate is the mean of the draws
    n_columns = 3

    def check_size(self, n_quantities: int) -> None:
        """Raise an error if the draws of so many quantities are to be kept, and would be too many."""
        if self.keeps_draws:
            check_draws_size(self.n_columns * n_quantities)

    def table_cells(self, summary: Summary) -> Summary:
        """Return what a table's columns ``estimate, lower, upper`` hold of a summary."""
        return summary

    def summarise(self, values: Array, level: float, transform: MonotoneTransform = None) -> Summary:
        """Reduce the first axis of positive ``values`` to the estimate and the bounds of ``transform(values)``."""
        raise NotImplementedError

    def summarise_signed(self, values: Array, level: float) -> Summary:
        """Reduce the first axis of ``values`` of any sign to the estimate and the bounds."""
        return self.summarise(values, level)

    @np.errstate(divide="ignore")
    def summarise_probability(self, values: Array, level: float, complement: bool = False) -> Summary:
        """Summarise probabilities ``p``, or their ``complement``, by way of the cumulative hazard ``-log(1 - p)``."""
        cumhaz = -np.log1p(-np.minimum(values, 1))
        return self.summarise(cumhaz, level, lambda x: np.exp(-x) if complement else -np.expm1(-x))

    def se(self, values: Array) -> Array:
        """Reduce the first axis of ``values`` to their standard error, or to their posterior standard deviation."""
        raise NotImplementedError

    def test_each(self, values: Array) -> dict[str, Array]:
        """Return the evidence that each quantity in ``values``, ``(n_sets, ...)``, is not 0, under a column's name."""
        raise NotImplementedError

    def test_jointly(self, values: Array) -> dict[str, float]:
        """Return the evidence that the quantities in ``values``, ``(n_sets, n_quantities)``, are not all 0, by name.

        They may be linearly dependent, and ``df`` is their rank.
        """
        raise NotImplementedError


def whitening_matrix(deviations: Array) -> Array:
    """Return ``W``, ``(n_quantities, rank)``, that makes quantities uncorrelated with variance 1.

    Their covariance is ``deviations.T @ deviations``. Those that do not vary are left out.
    """
    sd = np.linalg.norm(deviations, axis=0)
    scale = np.where(sd > _NEGLIGIBLE_SE, sd, np.inf)
    _, singular_values, axes = np.linalg.svd(deviations / scale, full_matrices=False)
    is_kept = singular_values > _RANK_RCOND
    return axes[is_kept].T / singular_values[is_kept] / scale[:, None]


class PosteriorIntervals(IntervalMethod):
    """The mean or median of posterior draws, and their equal-tailed (``"eti"``) or highest-density interval."""

    is_posterior = True

    def __init__(self, interval: str = "eti", point: str = "mean") -> None:
        self._is_highest_density = interval == "hdi"
        self.estimates_mean = point == "mean"

    @np.errstate(invalid="ignore", over="ignore")
    def summarise(self, values: Array, level: float, transform: MonotoneTransform = None) -> Summary:
        """Return the estimate and the bounds. Where some draws are infinite, the median replaces the mean."""
        if transform is not None:
            values = transform(values)
        draws_last = np.ascontiguousarray(np.moveaxis(values, 0, -1))
        ordered = np.sort(draws_last, axis=-1)
        tail = (1 - check_fraction("level", level)) / 2
        largest = ordered[..., -1]  # or NaN, which sorts last
        estimate = np.where(np.isnan(largest), np.nan, _quantile(ordered, 0.5))
        if self.estimates_mean:
            estimate = np.where(np.isinf(largest), estimate, ordered.mean(axis=-1))
        if self._is_highest_density:
            return estimate, *np.where(np.isnan(largest), np.nan, _shortest_interval(ordered, level))
        return estimate, _quantile(ordered, tail), _quantile(ordered, 1 - tail)

    @np.errstate(invalid="ignore", over="ignore")
    def se(self, values: Array) -> Array:
        return values.std(axis=0, ddof=1)

    def test_each(self, values: Array) -> dict[str, Array]:
        """Return ``prob_higher``, the posterior probability that each quantity is above 0."""
        return {"prob_higher": np.where(np.isnan(values).any(axis=0), np.nan, (values > 0).mean(axis=0))}

    def test_jointly(self, values: Array) -> dict[str, float]:
        """Return the squared Mahalanobis distance of 0 from the posterior mean, and the share of draws beyond it."""
        if not np.isfinite(values).all():
            return {"statistic": math.nan, "df": 0, "contour_prob": math.nan}
        mean = values.mean(axis=0)
        whitening = whitening_matrix((values - mean) / math.sqrt(len(values) - 1))
        df = whitening.shape[1]
        statistic = float(np.sum((mean @ whitening) ** 2))
        is_farther = np.sum(((values - mean) @ whitening) ** 2, axis=1) >= statistic
        return {"statistic": statistic, "df": df, "contour_prob": float(is_farther.mean()) if df else math.nan}


class UnreducedDraws(PosteriorIntervals):
    """The method whose summary is the draws themselves. ``coords`` has the labels of the chains and of the draws."""

    keeps_draws = True

    def __init__(self, coords: Mapping[str, Array | range]) -> None:
        self.coords = coords
        self.n_columns = math.prod(map(len, coords.values()))

    @np.errstate(invalid="ignore", over="ignore")
    def summarise(self, values: Array, level: float, transform: MonotoneTransform = None) -> Summary:
        return values if transform is None else transform(values)


def _shortest_interval(ordered: Array, level: float) -> Array:
    """Return the ends, ``(2, ...)``, of the shortest interval with ``level`` of a sorted last axis, as ``az.hdi`` does.

    Unlike ArviZ's, it allows infinite draws.
    """
    n_draws = ordered.shape[-1]
    span = int(level * n_draws)
    widths = ordered[..., span:] - ordered[..., : n_draws - span]
    first = np.where(np.isnan(widths), np.inf, widths).argmin(axis=-1)[..., None]
    return np.moveaxis(np.take_along_axis(ordered, first + np.array([0, span]), axis=-1), -1, 0)


def _quantile(ordered: Array, p: float) -> Array:
    """Interpolate along a sorted last axis as ``np.quantile`` does, but give ``inf``, not NaN, next to an ``inf``."""
    last = ordered.shape[-1] - 1
    position, share = divmod(p * last, 1)
    low = ordered[..., int(position)]
    high = ordered[..., min(int(position) + 1, last)]
    return np.where(np.isinf(high), high, low + share * (high - low))


class DeltaMethod(IntervalMethod):
    """Delta-method intervals, from values at the estimate and a step along each column of the covariance's root.

    The interval of a positive quantity is on the log scale. The bounds are NaN unless ``has_covariance``.
    """

    STEP = 1e-4  # in standard errors
    is_posterior = False

    def __init__(self, has_covariance: bool) -> None:
        self.has_covariance = has_covariance

    @np.errstate(all="ignore")
    def summarise(self, values: Array, level: float, transform: MonotoneTransform = None) -> Summary:
        """Return the estimate and ``estimate * exp(±z se)``, each passed through ``transform``, the bounds in order."""
        estimate = values[0]
        factor = np.exp(normal_critical_value(level) * self._se_of_log(estimate, stepped=values[1:]))
        one_end = estimate / factor
        other_end = estimate * factor
        if transform is not None:
            estimate = transform(estimate)
            one_end = transform(one_end)
            other_end = transform(other_end)
        return estimate, np.minimum(one_end, other_end), np.maximum(one_end, other_end)

    def summarise_signed(self, values: Array, level: float) -> Summary:
        """Return the estimate and the symmetric bounds ``estimate ± z se``."""
        estimate = values[0]
        half_width = normal_critical_value(level) * self.se(values)
        return estimate, estimate - half_width, estimate + half_width

    @np.errstate(invalid="ignore")
    def se(self, values: Array) -> Array:
        return self._se_from_changes(changes=values[1:] - values[0])

    @np.errstate(all="ignore")
    def test_each(self, values: Array) -> dict[str, Array]:
        """Return ``pvalue``, from the two-sided Wald test of each quantity."""
        return {"pvalue": 2 * special.ndtr(-np.abs(values[0] / self.se(values)))}

    def test_jointly(self, values: Array) -> dict[str, float]:
        """Return the ``statistic``, ``df`` and ``pvalue`` of the Wald test."""
        if not (self.has_covariance and np.isfinite(values).all()):
            return {"statistic": math.nan, "df": 0, "pvalue": math.nan}
        whitening = whitening_matrix((values[1:] - values[0]) / self.STEP)
        test = chi_squared_test("Wald test", np.sum((values[0] @ whitening) ** 2), whitening.shape[1])
        return {"statistic": test.statistic, "df": test.df, "pvalue": test.pvalue if test.df else math.nan}

    def _se_from_changes(self, changes: Array) -> Array:
        """Return the standard error. The steps are uncorrelated, so the variance is the sum of the squared slopes."""
        if not self.has_covariance:
            return np.full(changes.shape[1:], np.nan)
        return np.sqrt(np.sum(changes**2, axis=0)) / self.STEP

    def _se_of_log(self, estimate: Array, stepped: Array) -> Array:
        """Return the standard error of the log, taking an estimate of 0 or ``inf`` as certain."""
        se = self._se_from_changes(changes=np.log(stepped / estimate))
        is_certain = (estimate == 0) | np.isinf(estimate)
        return np.where(is_certain & self.has_covariance, 0.0, se)


_FEW_TIMES = 200  # with no more times than this, each is an anchor
_FEW_TIMES_IN_STRATUM = 8  # likewise, within one stratum
_ANCHOR_SPACING = 1.25  # each anchor is this many times as far from the nearer end of its stratum as the one before
_MAX_ANCHORS = 3000  # whose covariance takes 72 MB


def _anchor_ranks(count: int) -> Array:
    """Return ranks among ``1, ..., count`` that crowd towards both ends, where the variance changes fastest."""
    n_powers = int(np.log(count / 2) / np.log(_ANCHOR_SPACING)) + 2
    ranks = np.round(_ANCHOR_SPACING ** np.arange(n_powers)).astype(np.int64)
    return np.unique(np.clip(np.concatenate([ranks, count + 1 - ranks]), 1, count))


def choose_covariance_anchors(model: Model) -> Array:
    """Return the slots at which a nonparametric baseline's covariance is computed, or none if strata are too many."""
    grid = EventTimeGrid(model.event.data.response, model.event.data.rows.stratum)
    stratum_starts = np.flatnonzero(grid.is_stratum_start)
    counts = np.diff(stratum_starts, append=len(grid)) - 1
    anchors = []
    for stratum_start, count in zip(stratum_starts, counts):
        takes_all = len(grid) <= _FEW_TIMES or count <= _FEW_TIMES_IN_STRATUM
        anchors.append(stratum_start + (np.arange(1, count + 1) if takes_all else _anchor_ranks(count)))
    if sum(map(len, anchors)) > _MAX_ANCHORS:
        return np.zeros(0, np.int64)
    return np.concatenate(anchors)


class CovarianceRoot(NamedTuple):
    """A matrix ``R`` such that ``R @ R.T`` is the covariance of the estimates. It has no columns if that is unknown.

    Attributes
    ----------
    coordinates : array
        The rows of ``R`` for the optimiser's coordinates, shape ``(n_coordinates, n_columns)``.
    baseline : array
        The rows for a nonparametric baseline's log cumulative hazard, shape ``(n_anchors, n_columns)``. The columns
        after the first ``n_coordinates`` move nothing else.
    anchors : array
        The slot of each row of ``baseline``.
    bridged_rows : callable, optional
        Gives the baseline's rows at any slots, with the noise between anchors in further columns that come first.
    first_slot : int
        The number by which ``bridged_rows`` knows this root's slot 0.
    """

    coordinates: Array
    baseline: Array
    anchors: Array
    bridged_rows: Callable[[Array], Array] | None = None
    first_slot: int = 0

    @classmethod
    def from_covariance(cls, covariance: Array) -> "CovarianceRoot":
        """Return the root of a covariance of the coordinates alone."""
        return cls.from_coordinate_rows(covariance_square_root(covariance))

    @classmethod
    def from_coordinate_rows(cls, columns: Array) -> "CovarianceRoot":
        """Return a root that has the given rows for the coordinates, and none for a baseline."""
        return cls(columns, columns[:0], np.zeros(0, np.int64))

    @classmethod
    def from_joint_covariance(cls, covariance: Array, anchors: Array) -> "CovarianceRoot":
        """Return the root of the joint covariance of the coordinates and then the anchors."""
        size = len(covariance) - len(anchors)
        root = covariance_square_root(covariance, n_leading=size)
        return cls(root[:size], root[size:], anchors)

    def slice_baseline(self, slots: slice) -> "CovarianceRoot":
        """Return the root with only the anchors within ``slots``, numbered from the start of that slice."""
        is_inside = (self.anchors >= slots.start) & (self.anchors < slots.stop)
        anchors = self.anchors[is_inside] - slots.start
        return self._replace(baseline=self.baseline[is_inside], anchors=anchors, first_slot=slots.start)

    def with_zero_columns(self, count: int) -> "CovarianceRoot":
        """Return the root with ``count`` columns of zeros appended."""
        padding = ((0, 0), (0, count))
        return CovarianceRoot(np.pad(self.coordinates, padding), np.pad(self.baseline, padding), self.anchors)

    @property
    def is_known(self) -> bool:
        return self.coordinates.shape[1] > 0
