"""Rubin's rules, with Barnard and Rubin's degrees of freedom and the joint test D1.

Arrays have the ``m`` imputed data sets on their first axis. With estimates ``Q`` and their variances ``U``, the
pooled estimate is ``mean(Q)``, and its variance is ``mean(U) + (1 + 1 / m) var(Q)``.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesfrail._types import Array
from bayesfrail.classical.hypothesis import normal_critical_value
from bayesfrail.errors import check_fraction, warn
from bayesfrail.results.uncertainty import (
    DeltaMethod,
    IntervalMethod,
    MonotoneTransform,
    Summary,
    UnreducedDraws,
    whitening_matrix,
)

_MAX_SHORTFALL = 0.05  # of a mixture's standard deviation, which is less than this from 20 imputations on


class PooledEstimate(NamedTuple):
    """An estimate and its standard error, its degrees of freedom, and the fraction of missing information."""

    estimate: Array
    se: Array
    df: Array
    fmi: Array

    def half_width(self, level: float) -> Array:
        """Return half the width of the interval from Student's t distribution."""
        return special.stdtrit(self.df, 0.5 + check_fraction("level", level) / 2) * self.se

    @property
    @np.errstate(all="ignore")
    def pvalue(self) -> Array:
        """The two-sided p-value for a true value of 0."""
        return 2 * special.stdtr(self.df, -np.abs(self.estimate / self.se))


def _observed_df(complete_df: float) -> float:
    """Return Barnard and Rubin's observed-data degrees of freedom when no information is missing."""
    return complete_df * (complete_df + 1) / (complete_df + 3)


@np.errstate(all="ignore")
def pool_estimates(estimates: Array, variances: Array, complete_df: float) -> PooledEstimate:
    """Apply Rubin's rules. ``complete_df`` is the degrees of freedom that there would be with nothing missing."""
    m = len(estimates)
    is_constant = (estimates == estimates[0]).all(axis=0)  # perhaps infinite
    between = np.where(is_constant, 0.0, (1 + 1 / m) * estimates.var(axis=0, ddof=1))
    total = variances.mean(axis=0) + between
    between_share = np.where(total == 0, 0.0, between / total)
    # Nothing limits the degrees of freedom but m if each imputation's estimate is exact, as a known group's mean is.
    df = 1 / (
        between_share**2 / (m - 1)
        + np.where(between_share == 1, 0.0, 1 / (_observed_df(complete_df) * (1 - between_share)))
    )
    estimate = np.where(is_constant, estimates[0], estimates.mean(axis=0))
    return PooledEstimate(estimate, np.sqrt(total), df, between_share + (1 - between_share) * 2 / (df + 3))


@np.errstate(all="ignore")
def pool_intervals(intervals: Array, level: float, complete_df: float) -> tuple[Array, Array]:
    """Pool estimates and their bounds, ``(m, 3, ...)``. Return those, ``(3, ...)``, and the standard error.

    Each side of an interval implies a standard error, and is pooled with that. So symmetric intervals get Rubin's
    rules exactly, and a skewed one, as from a profile likelihood, keeps its shape. A bound that is the same for
    estimates that differ is an end of the quantity's range, and stays.
    """
    estimates, *sides = np.moveaxis(intervals, 1, 0)
    bounds = []
    errors = []
    for sign, ends in zip((-1, 1), sides):
        se = np.where(ends == estimates, 0.0, (ends - estimates) / normal_critical_value(level))
        pooled = pool_estimates(estimates, se**2, complete_df)
        is_limit = (ends == ends[0]).all(axis=0) & ((estimates != estimates[0]).any(axis=0) | np.isinf(ends[0]))
        bounds.append(np.where(is_limit, ends[0], pooled.estimate + sign * pooled.half_width(level)))
        errors.append(pooled.se)
    return np.array([pooled.estimate, *bounds]), np.mean(errors, axis=0)


def _d1_denominator_df(r: float, k: int, m: int, complete_df: float) -> float:
    """Return the degrees of freedom of D1's denominator, given the mean relative increase ``r`` in ``k`` variances.

    They are Reiter's (2007). Where those are undefined, they are Li, Raghunathan and Rubin's (1991), combined with the
    observed-data degrees of freedom as Barnard and Rubin's are. ``m`` is the number of imputations, and ``t``, ``a``,
    ``c1`` and ``c2`` are only parts of those formulas.
    """
    t = k * (m - 1)
    observed = _observed_df(complete_df)
    a = r * t / (t - 2) if t > 4 else math.inf
    c1 = observed - 2 * (1 + a)
    c2 = observed - 4 * (1 + a)
    if c2 > 0:
        terms = c1 / (1 + a) ** 2 + (8 * c1 / c2 + 4) / (1 + a) + 4 / c1 + 16 * c1 / c2**2 + 8 / c2
        return 4 + c2 / (1 + a**2 * terms / (t - 4))
    if t > 4:
        inverse = r**2 / (4 * r**2 + (t - 4) * (r + 1 - 2 / t) ** 2)
    else:
        inverse = 2 * r**2 / (t * (1 + 1 / k) * (1 + r) ** 2)
    return 1 / (inverse + (1 + r) / observed)


def d1_test(estimates: Array, deviations: Array, complete_df: float) -> dict[str, float]:
    """Return the F test that some quantities, with ``estimates`` of shape ``(m, n_quantities)``, are all 0.

    The mean of their covariances is ``deviations.T @ deviations``. They may be linearly dependent.
    """
    m = len(estimates)
    is_known = np.isfinite(estimates).all() and np.isfinite(deviations).all()
    whitened = estimates @ whitening_matrix(deviations) if is_known else estimates[:, :0]
    k = whitened.shape[1]
    if not k:
        return {"statistic": math.nan, "df": 0, "df_denominator": math.nan, "pvalue": math.nan}
    r = (1 + 1 / m) * float(whitened.var(axis=0, ddof=1).mean())
    statistic = float(np.mean(whitened.mean(axis=0) ** 2)) / (1 + r)
    df = _d1_denominator_df(r, k, m, complete_df)
    return {"statistic": statistic, "df": k, "df_denominator": df, "pvalue": float(special.fdtrc(k, df, statistic))}


class RubinsRules(IntervalMethod):
    """Rubin's rules for values under the delta method's parameter sets of each imputed data set in turn.

    A fit's *parameter sets* are its estimate and then a small step from it along each column of a square root of its
    covariance. ``n_sets`` counts them for each fit. One without a covariance has one set, and makes the bounds NaN.
    """

    is_posterior = False

    def __init__(self, n_sets: Sequence[int], complete_df: float) -> None:
        self._n_sets = n_sets
        self.complete_df = complete_df

    @np.errstate(invalid="ignore")
    def _estimates_and_deviations(self, values: Array) -> tuple[Array, Array]:
        """Return each imputation's estimates, and slopes whose sum of squares is the mean of their variances."""
        assert len(values) == sum(self._n_sets), "the values must be those of every imputation"
        parts = np.split(values, np.cumsum(self._n_sets)[:-1])
        changes = [np.where(part[1:] == part[0], 0.0, part[1:] - part[0]) for part in parts]
        deviations = np.concatenate(changes) / (DeltaMethod.STEP * math.sqrt(len(parts)))
        if min(self._n_sets) == 1:
            deviations = np.full_like(values[:1], np.nan)
        return np.array([part[0] for part in parts]), deviations

    def _pool(self, values: Array) -> PooledEstimate:
        estimates, deviations = self._estimates_and_deviations(values)
        return pool_estimates(estimates, np.sum(deviations**2, axis=0, keepdims=True), self.complete_df)

    @np.errstate(all="ignore")
    def summarise(self, values: Array, level: float, transform: MonotoneTransform = None) -> Summary:
        summary = np.exp(self.summarise_signed(np.log(values), level))
        estimate, *ends = summary if transform is None else transform(summary)
        return estimate, np.minimum(*ends), np.maximum(*ends)

    def summarise_signed(self, values: Array, level: float) -> Summary:
        pooled = self._pool(values)
        half_width = pooled.half_width(level)
        return pooled.estimate, pooled.estimate - half_width, pooled.estimate + half_width

    def se(self, values: Array) -> Array:
        return self._pool(values).se

    def test_each(self, values: Array) -> dict[str, Array]:
        """Return ``pvalue``, from the two-sided t test of each quantity."""
        return {"pvalue": self._pool(values).pvalue}

    def test_jointly(self, values: Array) -> dict[str, float]:
        """Return the ``statistic``, ``df``, ``df_denominator`` and ``pvalue`` of the F test D1."""
        return d1_test(*self._estimates_and_deviations(values), self.complete_df)


@np.errstate(all="ignore")
def warn_of_narrow_mixture(draws: Array) -> None:
    """Warn if the fits' draws, ``(m, n_draws, n_quantities)``, together vary much less than Rubin's rules say.

    Their variance has ``1 - 1 / m`` times that between the imputations, where Rubin's has ``1 + 1 / m`` times it.
    A positive quantity is judged on the log scale.
    """
    m, n_draws, _ = draws.shape
    values = np.where((draws > 0).all(axis=(0, 1)), np.log(draws), draws)
    values = values - values[0, 0]  # so that a constant has no variance from rounding
    within = values.var(axis=1, ddof=1).mean(axis=0)
    between = values.mean(axis=1).var(axis=0, ddof=1) - within / n_draws
    ratios = np.sqrt((within + (1 - 1 / m) * between) / (within + (1 + 1 / m) * between))
    if (ratios < 1 - _MAX_SHORTFALL).any():
        warn(
            f"With only {m} imputations, which differ, the draws' standard deviation is over {_MAX_SHORTFALL:.0%} "
            "below that of Rubin's rules, and intervals from them are too narrow. Pool 20 or more imputed data sets."
        )


class MixedNormalDraws(UnreducedDraws):
    """The method whose summary is the draws from each fit's normal approximation, as one chain for each fit."""

    def table_cells(self, summary: Summary) -> Summary:
        warn_of_narrow_mixture(np.reshape(summary, (*map(len, self.coords.values()), -1)))
        return summary
