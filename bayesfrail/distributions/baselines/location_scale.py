"""What the laws of the form ``log T = mu + sigma W`` share."""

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

EXTREME_VALUE_MEDIAN = -0.4  # about that of the Weibull's W, which is log(log(2)). A symmetric law starts there.


class LocationScale(Baseline):
    """``phi = (mu, log sigma, shapes of W)``. Unless a law says otherwise, the user's parameters are the same."""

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
        """Of each row of ``phi``."""
        return phi[:, 0]

    def sigma(self, phi: Array) -> Array:
        """Of each row of ``phi``."""
        return np.exp(phi[:, 1])
