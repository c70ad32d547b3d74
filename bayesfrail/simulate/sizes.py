"""Distributions of cluster size that SciPy lacks. For a discrete uniform, use ``scipy.stats.randint``."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import special, stats

from bayesfrail._types import Array
from bayesfrail.errors import check_count
from bayesfrail.limits import MAX_RESULT_ROWS, check_size

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen

# A Poisson distribution is tabulated this far past its mean, or past k if that is larger.
_TAIL_SDS = 12
_TAIL_MARGIN = 40  # more sizes, since for a small mean the tail is long beside the standard deviation


def _tabulated_distribution(name: str, sizes: Array, log_weights: Array) -> rv_frozen:
    """Return the frozen distribution on consecutive ``sizes`` with probabilities in proportion to the weights."""
    pmf = special.softmax(log_weights)
    cdf = np.minimum(np.cumsum(pmf), 1)
    smallest = sizes[0]

    class Tabulated(stats.rv_discrete):
        """A distribution that draws by bisection. SciPy's tabulated one compares every draw with every size."""

        def _pmf(self, k: Array) -> Array:
            return pmf[np.asarray(k - smallest, np.int64)]

        def _cdf(self, k: Array) -> Array:
            return cdf[np.asarray(np.floor(k) - smallest, np.int64)]

        def _ppf(self, q: Array) -> Array:
            return sizes[np.minimum(np.searchsorted(cdf, q), len(sizes) - 1)]

        def _munp(self, n: int) -> float:
            return float(pmf @ sizes.astype(float) ** n)

    return Tabulated(a=smallest, b=sizes[-1], name=name).freeze()


def truncated_poisson(mu: float, k: int = 0) -> rv_frozen:
    """A Poisson distribution conditioned on exceeding ``k``, for the sizes of clusters.

    Parameters
    ----------
    mu : float
        The mean before truncation: positive, and at most a million.
    k : int, default 0
        The largest size that is left out.

    Returns
    -------
    frozen SciPy distribution
        To pass as ``genfrail``'s ``cluster_size``.

    Examples
    --------
    >>> import bayesfrail as bf
    >>> print(bf.truncated_poisson(2).mean().round(3))
    2.313
    """
    if not 0 < mu <= 1e6:
        raise ValueError(f"mu must be positive and at most a million, not {mu!r}.")
    k = check_count("k", k, minimum=0)
    end = int(max(k, mu) + _TAIL_SDS * mu**0.5 + _TAIL_MARGIN)
    sizes = np.arange(k + 1, end)
    return _tabulated_distribution("truncated_poisson", sizes, stats.poisson.logpmf(sizes, mu))


def truncated_zeta(s: float, upper: int, lower: int = 0) -> rv_frozen:
    """A power law for the sizes of clusters, with probabilities in proportion to ``(size - lower)**-s``.

    Parameters
    ----------
    s : float
        The exponent, which is positive. The larger it is, the rarer large clusters are.
    upper : int
        The largest size.
    lower : int, default 0
        One less than the smallest size.

    Returns
    -------
    frozen SciPy distribution
        On ``lower + 1, ..., upper``, to pass as ``genfrail``'s ``cluster_size``.

    Examples
    --------
    >>> import bayesfrail as bf
    >>> bf.truncated_zeta(2, upper=2).pmf([1, 2]).round(3).tolist()
    [0.8, 0.2]
    """
    if not 0 < s < np.inf:
        raise ValueError(f"s must be positive, not {s!r}.")
    lower = check_count("lower", lower, minimum=0)
    upper = check_count("upper", upper, minimum=lower + 1)
    check_size(upper - lower, MAX_RESULT_ROWS, "possible sizes", "Give a smaller upper.")
    sizes = np.arange(lower + 1, upper + 1)
    return _tabulated_distribution("truncated_zeta", sizes, -s * np.log(sizes - lower))
