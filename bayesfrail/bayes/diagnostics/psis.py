"""Pareto-smoothed importance sampling for many clusters at once, where ArviZ takes them one by one.

It is algorithm 1 of Vehtari, Simpson, Gelman, Yao and Gabry (2024), Journal of Machine Learning Research 25(72). The
tail is fitted as in Zhang and Stephens (2009), Technometrics 51, 316-325. Arrays are clusters by draws.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesfrail._runtime import progress_bar
from bayesfrail._runtime.slices import batch_slices
from bayesfrail._types import Array

_CELLS = 200_000  # draws by clusters, in one batch
_SHORTEST_TAIL = 5
_GRID_POINTS = 30  # and the root of the tail's length more
_GRID_SCALE = 3  # of Zhang and Stephens's prior, in first quartiles
_PRIOR_SHAPE = 0.5  # towards which the fitted shape is drawn, as if by so many draws:
_PRIOR_DRAWS = 10
_TIE = 1e-15  # log-likelihoods this close, relative to their size or to 1, differ only by rounding
_NUDGE = 5e-13  # on the same scale


class PsisResult(NamedTuple):
    """By cluster: its log predictive density when it is left out, and when it is not; the tail's shape; the weights."""

    elpd_loo: Array
    lppd: Array
    pareto_k: Array
    log_weights: Array


@np.errstate(invalid="ignore")
def break_ties(terms: Array) -> Array:
    """Return the log-likelihood, ``(n_draws, n_clusters)``, nudged by 5e-13 at most where its lowest values are tied.

    No Pareto tail can be fitted to equal importance weights, so ArviZ raises an error or reports an infinite k. Yet
    they are the best case: a row censored at time 0, say, has the same likelihood under every draw. An even spread of
    nudges leaves the estimate as it is, and gives the negative k of a bounded tail.
    """
    lowest = terms.min(axis=0)
    size = np.maximum(np.abs(lowest), 1)
    is_constant = terms.max(axis=0) < lowest + _NUDGE * size
    tied = is_constant | ((terms <= lowest + _TIE * size).sum(axis=0) > math.sqrt(len(terms)))
    tied &= np.isfinite(lowest)
    if not tied.any():
        return terms
    nudged = terms.copy()
    nudged[:, tied] += np.outer(np.linspace(-_NUDGE, _NUDGE, len(terms)), size[tied])
    return nudged


def _log_sum(logs: Array) -> Array:
    largest = logs.max(axis=1)
    return largest + np.log(np.exp(logs - largest[:, None]).sum(axis=1))


def _tail_length(draws: int, efficiency: float) -> int:
    return int(3 * math.sqrt(draws / efficiency) if draws * efficiency > 225 else draws / 5)


def _fit_pareto(excess: Array) -> tuple[Array, Array]:
    """The shape and the scale, from each row's sorted excesses. They are NaN if a quarter of those are equal."""
    _, length = excess.shape
    points = _GRID_POINTS + int(math.sqrt(length))
    quartile = excess[:, int(length / 4 - 0.5), None]
    spacing = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    rates = np.where(quartile > excess[:, :1], spacing / (_GRID_SCALE * quartile) + 1 / excess[:, -1:], np.nan)

    shapes = np.log1p(-rates[:, :, None] * excess[:, None]).mean(axis=2)
    profile = length * (np.log(-rates / shapes) - shapes - 1)
    rate = (rates * np.exp(profile - _log_sum(profile)[:, None])).sum(axis=1)
    shape = np.log1p(-rate[:, None] * excess).mean(axis=1)
    return (length * shape + _PRIOR_DRAWS * _PRIOR_SHAPE) / (length + _PRIOR_DRAWS), -shape / rate


@np.errstate(all="ignore")
def _smooth(terms: Array, length: int) -> PsisResult:
    log_weights = terms.min(axis=1, keepdims=True) - terms
    largest = np.argpartition(log_weights, -length - 1, axis=1)[:, -length - 1 :]
    order = np.argsort(np.take_along_axis(log_weights, largest, axis=1), axis=1)
    largest = np.take_along_axis(largest, order, axis=1)
    cutoff, tail = np.split(np.exp(np.take_along_axis(log_weights, largest, axis=1)), [1], axis=1)

    shape, scale = _fit_pareto(tail - cutoff)
    depths = -np.log1p(-(np.arange(length) + 0.5) / length)
    quantiles = cutoff + (scale / shape)[:, None] * np.expm1(shape[:, None] * depths)
    np.put_along_axis(log_weights, largest[:, 1:], np.minimum(np.log(quantiles), 0), axis=1)
    log_weights -= _log_sum(log_weights)[:, None]
    within = _log_sum(terms) - math.log(terms.shape[1])
    return PsisResult(_log_sum(log_weights + terms), within, shape, log_weights)


def pareto_smooth(terms: Array, efficiency: float) -> PsisResult | None:
    """From the log-likelihood, draws by clusters; or None if some tail cannot be fitted."""
    draws, clusters = terms.shape
    length = _tail_length(draws, efficiency) if efficiency > 0 else 0
    if not _SHORTEST_TAIL <= length < draws:
        return None
    found = PsisResult(np.empty(clusters), np.empty(clusters), np.empty(clusters), np.empty((clusters, draws)))

    def fill(batch: slice) -> None:
        for whole, part in zip(found, _smooth(np.ascontiguousarray(terms[:, batch].T), length)):
            whole[batch] = part

    size = max(_CELLS // draws, 1)
    progress_bar.threaded_for_each(fill, batch_slices(clusters, size))
    return found if np.isfinite(found.elpd_loo).all() else None
