"""The marginal cumulative hazard, ``log I(s) - log I(s + H)``.

``I(s)`` is a cluster's frailty integral at the summed cumulative hazard ``s``, and ``H`` a further cumulative hazard at
frailty 1. Where the difference cancels, it is taken as ``H`` times the average of the mean frailties at the two ends.
"""

import math

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import kernel

# The average is used when the mean frailty drops by less than the first of these fractions, and the difference is less
# than the second fraction of ``abs(log I(s))``.
_MAX_MEAN_DROP = 1e-4
_CANCELLATION_THRESHOLD = 1e-5


@kernel("f1 f1 f2 F2 F2")
def fill_marginal_cumhaz(log_before: Array, mean_before: Array, cumhaz: Array, log_after: Array, mean: Array) -> None:
    """Overwrite ``log_after`` with the marginal cumulative hazard, and clip that and ``mean`` at 0.

    ``log_before`` and ``mean_before``, ``(n,)``, are the log integral and the conditional mean frailty at ``s``.
    ``log_after`` and ``mean`` are those at ``s + cumhaz``; all three are ``(n, n_alternatives)``.
    """
    for i in range(log_before.size):
        is_finite = math.isfinite(mean_before[i])
        min_mean = mean_before[i] * (1 - _MAX_MEAN_DROP)
        noise = _CANCELLATION_THRESHOLD * abs(log_before[i])
        for k in range(cumhaz.shape[1]):
            drop = log_before[i] - log_after[i, k]
            if is_finite & (mean[i, k] > min_mean) & (drop < noise):
                drop = cumhaz[i, k] * (mean[i, k] + mean_before[i]) / 2
            log_after[i, k] = 0.0 if drop <= 0 else drop
            mean[i, k] = 0.0 if mean[i, k] <= 0 else mean[i, k]
