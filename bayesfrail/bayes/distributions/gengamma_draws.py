"""The generalized gamma's draws and quantiles, in NumPy. The arguments are vectors of one length."""

import numpy as np

from bayesfrail._types import Array
from bayesfrail.distributions.baselines.registry import LIFETIMES
from bayesfrail.distributions.effects import AFT
from bayesfrail.simulate.population import Population

_LAW = LIFETIMES["gengamma"]


def _strata(sigma: Array, Q: Array) -> tuple[Array, Array]:
    """Each element's stratum, and ``phi`` at ``mu = 0`` for each distinct pair of shapes."""
    if not (sigma > 0).all():
        raise ValueError("sigma must be positive.")
    pairs, stratum = np.unique(np.log(sigma) + 1j * Q, return_inverse=True)
    return stratum, np.column_stack([np.zeros(len(pairs)), pairs.real, pairs.imag])


def draw(rng: np.random.Generator, mu: Array, sigma: Array, Q: Array) -> Array:
    """``mu`` is a predictor that moves the clock."""
    stratum, phi = _strata(sigma, Q)
    return Population(_LAW, phi, stratum, mu, AFT, log_unit=0.0).failures(np.ones(len(mu)), None, rng)


@np.errstate(divide="ignore", over="ignore")
def draw_between(rng: np.random.Generator, mu: Array, sigma: Array, Q: Array, lower: Array, upper: Array) -> Array:
    """By the cumulative hazard, which keeps its digits in both tails."""
    lower = np.maximum(lower, 0)
    if not (lower < upper).all():
        raise ValueError("The upper bound must be above the lower one, and above 0.")
    stratum, phi = _strata(sigma, Q)

    def cumhaz(times: Array) -> Array:
        is_finite = np.isfinite(times)
        log_times = np.log(np.where(is_finite, times, 1.0))
        return np.where(is_finite, np.exp(_LAW.log_cumhaz(log_times - mu, stratum, phi)), np.inf)

    at_lower = cumhaz(lower)
    share_failing = -np.expm1(at_lower - cumhaz(upper))
    reached = at_lower - np.log1p(-share_failing * rng.random(len(mu)))
    return np.clip(np.exp(_LAW.inverse(np.log(reached), stratum, phi) + mu), lower, upper)


def standard_quantile(p: Array, Q: Array) -> Array:
    """Of ``W``, for ``p`` strictly between 0 and 1."""
    return _LAW.inverse(np.log(-np.log1p(-p)), *_strata(np.ones(len(p)), Q))
