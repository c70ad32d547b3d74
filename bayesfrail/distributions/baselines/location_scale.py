"""What the laws of the form ``log T = mu + sigma W`` share."""

import math
from collections.abc import Sequence
from types import ModuleType

import numpy as np

from bayesfrail._types import Array, Operand
from bayesfrail.distributions.baselines.base import Baseline, Parameter
from bayesfrail.distributions.effects import Shift
from bayesfrail.distributions.links import IDENTITY

MU = Parameter("mu", IDENTITY)
SIGMA = Parameter("sigma", spread_power=1)
Q = Parameter("Q", IDENTITY)
SCALE = Parameter("scale")
RATE = Parameter("rate")

MEDIAN_OF_W = -0.4  # about that of the Weibull's W, which is log(log(2)). A symmetric law starts there.


class LocationScale(Baseline):
    """``phi = (mu, log sigma, shapes of W)``. Unless a law says otherwise, the user's parameters are the same."""

    def to_user(self, phi: Sequence[Operand], shift: Shift, xp: ModuleType = np) -> list[Operand]:
        mu, *others = phi
        return [mu + shift.time, *others]

    def from_user(self, linked: Sequence[Operand], shift: Shift, xp: ModuleType = np) -> list[Operand]:
        mu, *others = linked
        return [mu - shift.time, *others]

    def starts(self, sigma: float) -> list[list[float]]:
        return [[MEDIAN_OF_W * sigma, math.log(sigma)]]

    def mu(self, phi: Array) -> Array:
        """Of each row of ``phi``."""
        return phi[:, 0]

    def sigma(self, phi: Array) -> Array:
        """Of each row of ``phi``."""
        return np.exp(phi[:, 1])
