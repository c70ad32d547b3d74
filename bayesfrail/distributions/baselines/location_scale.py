"""The base class and common parameters of the baselines of the form ``log T = mu + sigma W``."""

import math
from collections.abc import Sequence
from types import ModuleType

import numpy as np

from bayesfrail._types import Array, ArrayOrTensor
from bayesfrail.distributions.baselines.base import Baseline, BaselineParameter
from bayesfrail.distributions.effects import BaselineShift
from bayesfrail.distributions.links import IDENTITY_LINK

MU = BaselineParameter("mu", IDENTITY_LINK)
SIGMA = BaselineParameter("sigma", log_time_sd_power=1)
Q = BaselineParameter("Q", IDENTITY_LINK)
SCALE = BaselineParameter("scale")
RATE = BaselineParameter("rate")

# About the median of the Weibull's W, which is log(log(2)). The fit of a symmetric distribution starts there.
EXTREME_VALUE_MEDIAN = -0.4


class LocationScale(Baseline):
    """A baseline with kernel parameters ``phi = (mu, log sigma, shapes of W)``, which by default are the user's too."""

    def phi_to_user(
        self, phi: Sequence[ArrayOrTensor], shift: BaselineShift, xp: ModuleType = np
    ) -> list[ArrayOrTensor]:
        mu, *others = phi
        return [mu + shift.log_time_factor, *others]

    def user_to_phi(
        self, linked: Sequence[ArrayOrTensor], shift: BaselineShift, xp: ModuleType = np
    ) -> list[ArrayOrTensor]:
        mu, *others = linked
        return [mu - shift.log_time_factor, *others]

    def starting_values(self, sigma: float) -> list[list[float]]:
        return [[EXTREME_VALUE_MEDIAN * sigma, math.log(sigma)]]

    def mu(self, phi: Array) -> Array:
        """Return the location of log time, for each row of ``phi``."""
        return phi[:, 0]

    def sigma(self, phi: Array) -> Array:
        """Return the scale of log time, for each row of ``phi``."""
        return np.exp(phi[:, 1])
