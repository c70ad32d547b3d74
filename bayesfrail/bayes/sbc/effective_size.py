"""ArviZ's effective sample sizes for all the quantities of one short chain at once.

ArviZ takes them one by one, and that would be a sixth of a calibration's time. The method is that of Vehtari, Gelman,
Simpson, Carpenter and Bürkner (2021), Bayesian Analysis 16, 667-718, section 3.2.
"""

import math

import numpy as np
from scipy import special, stats

from bayesfrail._types import Array

_TAILS = (0.05, 0.95)
_BLOM = 3 / 8  # the offset of the ranks in a normal score


@np.errstate(invalid="ignore")
def _split_chain_ess(series: Array) -> Array:
    """Return the effective size of each row of ``series``, ``(n_series, n_draws)``, split into two half-chains.

    Geyer's rule sums the autocorrelations in pairs while those are positive, and makes them non-increasing.
    """
    halves = series.reshape(len(series), 2, -1)
    length = halves.shape[-1]
    means = halves.mean(axis=2, keepdims=True)
    power = np.abs(np.fft.rfft(halves - means, 2 * length)) ** 2
    autocovariance = np.fft.irfft(power)[:, :, :length].mean(axis=1) / length
    within = autocovariance[:, :1] * length / (length - 1)
    correlation = 1 - (within - autocovariance) / (autocovariance[:, :1] + means.var(axis=1, ddof=1))
    correlation[:, 0] = 1

    n_pairs = (length - 1) // 2
    even = correlation[:, : 2 * n_pairs : 2]
    pairs = even + correlation[:, 1 : 2 * n_pairs : 2]
    is_summed = np.logical_and.accumulate(pairs > 0, axis=1)
    is_summed[:, -1] = False
    following = (np.arange(len(series)), is_summed.sum(axis=1))
    last = np.where(pairs[following] >= 0, even[following], np.maximum(even[following], 0))
    autocorrelation_time = 2 * np.sum(np.minimum.accumulate(pairs, axis=1), axis=1, where=is_summed) - 1 + last
    size = 2 * length
    return np.where(np.ptp(series, axis=1) > 0, size / np.maximum(autocorrelation_time, 1 / math.log10(size)), size)


def min_ess(draws: Array) -> float:
    """Return the least bulk or tail effective size in ``draws``, ``(n_draws, n_quantities)``; NaN if any draw is."""
    if np.isnan(draws).any():
        return math.nan
    half = len(draws) // 2
    kept = np.concatenate([draws[:half], draws[-half:]]).T
    scores = special.ndtri((stats.rankdata(kept, axis=1) - _BLOM) / (2 * half + 1 - 2 * _BLOM))
    with np.errstate(invalid="ignore"):
        in_tails = [kept <= bound[:, None] for bound in np.quantile(draws, _TAILS, axis=0)]
    return float(_split_chain_ess(np.concatenate([scores, *in_tails])).min())
