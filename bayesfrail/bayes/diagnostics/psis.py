"""Pareto-smoothed importance sampling for many clusters at once, where ArviZ takes them one by one.

It is algorithm 1 of Vehtari, Simpson, Gelman, Yao and Gabry (2024), Journal of Machine Learning Research 25(72). The
tail is fitted as in Zhang and Stephens (2009), Technometrics 51, 316-325.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesfrail._runtime import progress_bar
from bayesfrail._runtime.slices import batch_slices
from bayesfrail._types import Array

_MAX_BATCH_CELLS = 200_000  # draws times clusters
_MIN_TAIL_LENGTH = 5
_GRID_POINTS = 30  # plus the square root of the tail's length
_GRID_SCALE = 3  # of Zhang and Stephens's prior, in first quartiles
_PRIOR_SHAPE = 0.5  # towards which the fitted shape is drawn, with the weight of _PRIOR_DRAWS draws
_PRIOR_DRAWS = 10
_TIE = 1e-15  # log-likelihoods this close, relative to their size or to 1, differ only by rounding
_NUDGE = 5e-13  # on the same scale


class PsisResult(NamedTuple):
    """The leave-one-out and in-sample log predictive densities, Pareto k and normalised log weights of each cluster.

    ``log_weights`` is ``(n_clusters, n_draws)``, and the others are ``(n_clusters,)``.
    """

    elpd_loo: Array
    lppd: Array
    pareto_k: Array
    log_weights: Array


@np.errstate(invalid="ignore")
def break_ties(loglik: Array) -> Array:
    """Return the log-likelihood, ``(n_draws, n_clusters)``, nudged by 5e-13 at most where its lowest values are tied.

    No Pareto tail can be fitted to equal importance weights, so ArviZ raises an error or reports an infinite k. Yet
    they are the best case: a row censored at time 0, say, has the same likelihood under every draw. An even spread of
    nudges leaves the estimate as it is, and gives the negative k of a bounded tail.
    """
    lowest = loglik.min(axis=0)
    size = np.maximum(np.abs(lowest), 1)
    is_constant = loglik.max(axis=0) < lowest + _NUDGE * size
    tied = is_constant | ((loglik <= lowest + _TIE * size).sum(axis=0) > math.sqrt(len(loglik)))
    tied &= np.isfinite(lowest)
    if not tied.any():
        return loglik
    nudged = loglik.copy()
    nudged[:, tied] += np.outer(np.linspace(-_NUDGE, _NUDGE, len(loglik)), size[tied])
    return nudged


def _logsumexp(logs: Array) -> Array:
    largest = logs.max(axis=1)
    return largest + np.log(np.exp(logs - largest[:, None]).sum(axis=1))


def _tail_length(draws: int, efficiency: float) -> int:
    return int(3 * math.sqrt(draws / efficiency) if draws * efficiency > 225 else draws / 5)


def _fit_pareto(excess: Array) -> tuple[Array, Array]:
    """Return the generalised Pareto shape and scale for each row of sorted excesses, ``(n_clusters, tail_length)``.

    Both are NaN if the lowest quarter of a row's excesses are equal.
    """
    _, length = excess.shape
    points = _GRID_POINTS + int(math.sqrt(length))
    quartile = excess[:, int(length / 4 - 0.5), None]
    spacing = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    rates = np.where(quartile > excess[:, :1], spacing / (_GRID_SCALE * quartile) + 1 / excess[:, -1:], np.nan)

    shapes = np.log1p(-rates[:, :, None] * excess[:, None]).mean(axis=2)
    profile = length * (np.log(-rates / shapes) - shapes - 1)
    rate = (rates * np.exp(profile - _logsumexp(profile)[:, None])).sum(axis=1)
    shape = np.log1p(-rate[:, None] * excess).mean(axis=1)
    return (length * shape + _PRIOR_DRAWS * _PRIOR_SHAPE) / (length + _PRIOR_DRAWS), -shape / rate


@np.errstate(all="ignore")
def _smooth(loglik: Array, tail_length: int) -> PsisResult:
    """Smooth one batch's weights. ``loglik`` is ``(n_clusters, n_draws)``."""
    log_weights = loglik.min(axis=1, keepdims=True) - loglik
    largest = np.argpartition(log_weights, -tail_length - 1, axis=1)[:, -tail_length - 1 :]
    order = np.argsort(np.take_along_axis(log_weights, largest, axis=1), axis=1)
    largest = np.take_along_axis(largest, order, axis=1)
    cutoff, tail = np.split(np.exp(np.take_along_axis(log_weights, largest, axis=1)), [1], axis=1)

    shape, scale = _fit_pareto(tail - cutoff)
    exponential_quantiles = -np.log1p(-(np.arange(tail_length) + 0.5) / tail_length)
    quantiles = cutoff + (scale / shape)[:, None] * np.expm1(shape[:, None] * exponential_quantiles)
    np.put_along_axis(log_weights, largest[:, 1:], np.minimum(np.log(quantiles), 0), axis=1)
    log_weights -= _logsumexp(log_weights)[:, None]
    lppd = _logsumexp(loglik) - math.log(loglik.shape[1])
    return PsisResult(_logsumexp(log_weights + loglik), lppd, shape, log_weights)


def smooth_log_weights(log_weights: Array) -> tuple[Array, float]:
    """Return one set of independent draws' log weights, ``(n_draws,)``, Pareto-smoothed, and their Pareto k.

    If no tail can be fitted, the weights are returned as they are, and k is infinite.
    """
    result = _smooth(-log_weights[None], _tail_length(len(log_weights), efficiency=1.0))
    (smoothed,), (pareto_k,) = result.log_weights, result.pareto_k
    return (log_weights, math.inf) if np.isnan(smoothed).any() else (smoothed, float(pareto_k))


def pareto_smooth(loglik: Array, efficiency: float) -> PsisResult | None:
    """Return the result for ``loglik``, ``(n_draws, n_clusters)``, or ``None`` if some tail cannot be fitted.

    ``efficiency`` is the ratio of the effective sample size to the number of draws.
    """
    n_draws, n_clusters = loglik.shape
    tail_length = _tail_length(n_draws, efficiency) if efficiency > 0 else 0
    if not _MIN_TAIL_LENGTH <= tail_length < n_draws:
        return None
    result = PsisResult(
        np.empty(n_clusters), np.empty(n_clusters), np.empty(n_clusters), np.empty((n_clusters, n_draws))
    )

    def fill(batch: slice) -> None:
        for whole, part in zip(result, _smooth(np.ascontiguousarray(loglik[:, batch].T), tail_length)):
            whole[batch] = part

    batch_size = max(_MAX_BATCH_CELLS // n_draws, 1)
    progress_bar.threaded_for_each(fill, batch_slices(n_clusters, batch_size))
    return result if np.isfinite(result.elpd_loo).all() else None
