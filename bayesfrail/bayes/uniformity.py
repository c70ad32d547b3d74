"""Testing and plotting uniformity through the empirical distribution function.

The statistic is the smallest pointwise binomial tail probability, after Säilynoja, Bürkner and Vehtari (2022),
Statistics and Computing 32, 32. Its null law is simulated, which gives a p-value and a simultaneous band that agree.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import stats

from bayesfrail._display import finish
from bayesfrail._types import Array

_SIMULATIONS = 4000


def _statistic(counts: Array, size: int) -> Array:
    bins = counts.shape[-1]
    below, share = np.cumsum(counts, axis=-1)[..., :-1], np.arange(1, bins) / bins
    return 2 * np.minimum(stats.binom.cdf(below, size, share), stats.binom.sf(below - 1, size, share)).min(axis=-1)


@lru_cache(maxsize=16)
def _null(size: int, bins: int) -> Array:
    return np.sort(_statistic(np.random.default_rng(0).multinomial(size, np.full(bins, 1 / bins), _SIMULATIONS), size))


def pvalue(ranks: Array, bins: int) -> float:
    """That ``ranks`` are uniform on ``0, ..., bins - 1``. Beyond the simulation's reach, Bonferroni's bound."""
    observed = _statistic(np.bincount(ranks, minlength=bins), len(ranks))
    simulated = (np.searchsorted(_null(len(ranks), bins), observed * (1 + 1e-9)) + 1) / (_SIMULATIONS + 1)
    return float(min(simulated, (bins - 1) * observed))


def plot(ax: Any, ranks: Array, bins: int, label: str, level: float = 0.95) -> Any:
    """The empirical distribution function less the uniform one, in a band that holds it all with chance ``level``."""
    size, share = len(ranks), np.arange(bins + 1) / bins
    tail = np.quantile(_null(size, bins), 1 - level) / 2
    lower, upper = (stats.binom.ppf(q, size, share) / size - share for q in (tail, 1 - tail))
    ax.fill_between(share, lower, upper, color="0.88", linewidth=0)
    ax.axhline(0, color="0.5", linewidth=0.8)
    ax.plot(share, np.append(0, np.cumsum(np.bincount(ranks, minlength=bins))) / size - share)
    ax.margins(x=0)
    return finish(ax, label, "ECDF - uniform")
