"""What the data say of time before any fit: a typical time, and the spread about it."""

import math
from typing import NamedTuple

import numpy as np

from bayesfrail.data.survival import SurvivalData
from bayesfrail.data.weights import weighted_sd
from bayesfrail.errors import DataError

_NO_SPREAD = 1e-7  # log event times that vary by less are all the same, but for rounding


class TimeScale(NamedTuple):
    """The log scale and the reciprocal shape of a rough Weibull fit.

    A kernel's clock counts in units of ``exp(log_unit)``. ``spread`` is the sd of the log event times.
    """

    log_unit: float = 0.0
    spread: float = 1.0

    @classmethod
    @np.errstate(divide="ignore")
    def of(cls, data: SurvivalData) -> "TimeScale":
        """Given the shape, the scale is that of maximum likelihood."""
        outcome = data.outcome
        weights = data.weights.row
        if not (outcome.midpoint > 0).any():
            raise DataError(
                f"Column '{data.name('time', 'lower')}' is 0 in every row: there is no follow-up to learn from."
            )
        log_time = np.log(outcome.midpoint)
        failures = weights[outcome.event].sum()
        spread = weighted_sd(log_time[outcome.event], weights[outcome.event]) if failures > 2 else 0.0
        if not spread > _NO_SPREAD:
            spread = 1.0

        latest = log_time.max()
        exposure = np.exp((log_time - latest) / spread)
        if outcome.start is not None:
            exposure -= np.exp((np.log(outcome.start) - latest) / spread)
        per_failure = np.sum(exposure * weights) / max(failures, 0.5)
        return cls(float(latest + spread * math.log(per_failure)), spread)
