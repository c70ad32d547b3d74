"""Laws of cluster size that SciPy lacks. For a discrete uniform, use ``scipy.stats.randint``."""

from typing import Any

import numpy as np
from scipy import special, stats

from bayesfrail._types import Array
from bayesfrail.errors import check_count
from bayesfrail.limits import MAX_ROWS, check_size


def _tabulated(name: str, sizes: Array, log_weights: Array) -> Any:
    class Tabulated(stats.rv_discrete):
        """SciPy's own table law compares every draw with every size."""

        def _pmf(self, k: Array) -> Array:
            return pmf[np.asarray(k - sizes[0], np.int64)]

        def _cdf(self, k: Array) -> Array:
            return cdf[np.asarray(np.floor(k) - sizes[0], np.int64)]

        def _ppf(self, q: Array) -> Array:
            return sizes[np.minimum(np.searchsorted(cdf, q), len(sizes) - 1)]

        def _munp(self, n: int) -> float:
            return float(pmf @ sizes.astype(float) ** n)

    pmf = special.softmax(log_weights)
    cdf = np.minimum(np.cumsum(pmf), 1)
    return Tabulated(a=sizes[0], b=sizes[-1], name=name)()


def truncated_poisson(mu: float, k: int = 0) -> Any:
    """A frozen Poisson law of mean ``mu``, conditioned on exceeding ``k``.

    Examples
    --------
    >>> print(truncated_poisson(2).mean().round(3))
    2.313
    """
    if not 0 < mu <= 1e6:
        raise ValueError(f"mu must be positive and at most a million, not {mu!r}.")
    sizes = np.arange(check_count("k", k, least=0) + 1, int(max(k, mu) + 12 * mu**0.5 + 40))
    return _tabulated("truncated_poisson", sizes, stats.poisson.logpmf(sizes, mu))


def truncated_zeta(s: float, upper: int, lower: int = 0) -> Any:
    """A frozen power law on ``lower + 1, ..., upper``, with probabilities in proportion to ``(size - lower)**-s``."""
    if not 0 < s < np.inf:
        raise ValueError(f"s must be positive, not {s!r}.")
    lower = check_count("lower", lower, least=0)
    upper = check_count("upper", upper, least=lower + 1)
    check_size(upper - lower, MAX_ROWS, "possible sizes", "Give a smaller upper.")
    sizes = np.arange(lower + 1, upper + 1)
    return _tabulated("truncated_zeta", sizes, -s * np.log(sizes - lower))
