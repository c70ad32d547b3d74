"""The marginal cumulative hazard, as the fall in a log evidence."""

import math

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import kernel

# The difference is taken from the two slopes when the mean frailty falls by less than the first of these shares, and
# the difference is less than the second share of what it is taken from.
_STEADY_MEAN = 1e-4
_CANCELLING = 1e-5


@kernel("f1 f1 f2 F2 F2")
def fill_marginal_cumhaz(log_before: Array, mean_before: Array, cumhaz: Array, log_after: Array, mean: Array) -> None:
    """Turn ``log_after`` into its fall from ``log_before``, which has an element for each of its rows.

    ``cumhaz`` is the exposure between the two. Neither the fall nor the ``mean`` is left below 0.
    """
    for i in range(log_before.size):
        is_finite = math.isfinite(mean_before[i])
        least_mean = mean_before[i] * (1 - _STEADY_MEAN)
        noise = _CANCELLING * abs(log_before[i])
        for k in range(cumhaz.shape[1]):
            fall = log_before[i] - log_after[i, k]
            if is_finite & (mean[i, k] > least_mean) & (fall < noise):
                fall = cumhaz[i, k] * (mean[i, k] + mean_before[i]) / 2
            log_after[i, k] = 0.0 if fall <= 0 else fall
            mean[i, k] = 0.0 if mean[i, k] <= 0 else mean[i, k]
