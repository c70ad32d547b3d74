"""Testing and plotting uniformity through the empirical distribution function.

The statistic is the smallest pointwise binomial tail probability, after Säilynoja, Bürkner and Vehtari (2022),
Statistics and Computing 32, 32. Its null distribution is simulated, so the p-value and simultaneous band agree.
"""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

from bayesfrail._runtime.display import format_axes
from bayesfrail._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIMULATIONS = 4000  # a p-value of 0.05 then has a Monte Carlo error of 0.003
_TOLERANCE = 1e-9  # the statistic is discrete: a simulated value within this share of the observed one is equal to it


def _statistic(counts: Array, size: int) -> Array:
    """Return the least two-sided p-value, over the edges between bins, of the number of ranks below the edge.

    ``counts`` has the bins on its last axis, and sums to ``size`` along it. Small values speak against uniformity.
    """
    bins = counts.shape[-1]
    below = np.cumsum(counts, axis=-1)[..., :-1]
    share = np.arange(1, bins) / bins
    as_few = stats.binom.cdf(below, size, share)
    as_many = stats.binom.sf(below - 1, size, share)
    return 2 * np.minimum(as_few, as_many).min(axis=-1)


@lru_cache(maxsize=16)
def _null_statistics(size: int, bins: int) -> Array:
    """Return sorted draws of the statistic under uniformity. The seed is fixed, so equal ranks get equal p-values."""
    counts = np.random.default_rng(0).multinomial(size, np.full(bins, 1 / bins), _SIMULATIONS)
    return np.sort(_statistic(counts, size))


def pvalue(ranks: Array, bins: int) -> float:
    """Return the p-value for ``ranks`` being uniform on ``0, ..., bins - 1``.

    Bonferroni's bound is used where it is the smaller, as for a p-value too small to simulate.
    """
    size = len(ranks)
    observed = _statistic(np.bincount(ranks, minlength=bins), size)
    as_extreme = np.searchsorted(_null_statistics(size, bins), observed * (1 + _TOLERANCE))
    simulated = (as_extreme + 1) / (_SIMULATIONS + 1)
    bonferroni = (bins - 1) * observed
    return float(min(simulated, bonferroni))


def plot_ecdf_difference(ax: Axes, ranks: Array, bins: int, label: str, level: float = 0.95) -> Axes:
    """Plot the ranks' distribution function less the uniform one, with a simultaneous band of coverage ``level``."""
    size = len(ranks)
    uniform = np.arange(bins + 1) / bins
    empirical = np.append(0, np.cumsum(np.bincount(ranks, minlength=bins))) / size
    tail = np.quantile(_null_statistics(size, bins), 1 - level) / 2
    lower = stats.binom.ppf(tail, size, uniform) / size
    upper = stats.binom.ppf(1 - tail, size, uniform) / size
    ax.fill_between(uniform, lower - uniform, upper - uniform, color="0.88", linewidth=0)
    ax.axhline(0, color="0.5", linewidth=0.8)
    ax.plot(uniform, empirical - uniform)
    ax.margins(x=0)
    return format_axes(ax, label, "ECDF - uniform")
