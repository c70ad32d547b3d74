"""The Gompertz distribution, in flexsurv's parametrisation."""

import math
from collections.abc import Sequence
from types import ModuleType

import numpy as np
from scipy import special

from bayesfrail._types import Array, ArrayOrTensor
from bayesfrail.distributions.baselines.base import Baseline, BaselineParameter, CumhazGrowth
from bayesfrail.distributions.baselines.location_scale import RATE
from bayesfrail.distributions.effects import PH, BaselineShift
from bayesfrail.distributions.links import IDENTITY_LINK
from bayesfrail.kernels.baselines import parametric as kernels
from bayesfrail.kernels.loglik.row_hazards import varying_shape

_NEGLIGIBLE_LOG = -40  # a number whose log is below this is lost when added to 1
_NEAR_OVERFLOW = 600  # exp overflows not far above this
_STEEP_SIGMA = 0.3  # log lifetimes with a smaller scale than this need a hazard that is far from constant
_ASYMPTOTIC_SERIES = [-120, 24, -6, 2, -1, 1]  # of z exp(z) E1(z), in powers of 1 / z from the highest


class Gompertz(Baseline):
    """The Gompertz distribution, with hazard ``rate * exp(shape * t)``. With a negative shape some never fail.

    The kernel's parameters are ``phi = (mu, asinh(shape))``, where ``mu`` is minus the log hazard at time 1.
    """

    name = "gompertz"
    kernel = kernels.gompertz
    parameters = (BaselineParameter("shape", IDENTITY_LINK, prior_sd=2.0, is_per_unit_time=True), RATE)
    phi_names = ("rate", "shape")
    varying_shape_kernel = varying_shape.gompertz
    default_effects = PH
    is_ph_family = True
    is_location_hazard_factor = True

    def phi_to_user(
        self, phi: Sequence[ArrayOrTensor], shift: BaselineShift, xp: ModuleType = np
    ) -> list[ArrayOrTensor]:
        mu, asinh_shape = phi
        shape = xp.sinh(asinh_shape)
        return [shape * xp.exp(-shift.log_time_factor), shift.log_hazard_factor - shift.log_time_factor - mu - shape]

    def user_to_phi(
        self, linked: Sequence[ArrayOrTensor], shift: BaselineShift, xp: ModuleType = np
    ) -> list[ArrayOrTensor]:
        user_shape, log_rate = linked
        shape = user_shape * xp.exp(shift.log_time_factor)
        return [shift.log_hazard_factor - shift.log_time_factor - log_rate - shape, xp.arcsinh(shape)]

    def starting_values(self, sigma: float) -> list[list[float]]:
        constant = [0.0, 0.0]
        rising = [math.log(sigma), math.asinh(1 / sigma)]
        return [rising, constant] if sigma < _STEEP_SIGMA else [constant]

    def cumhaz_growth(self, phi: Array) -> CumhazGrowth:
        _, asinh_shape = phi.T
        return CumhazGrowth(
            log_time_power=np.where(asinh_shape < 0, 0, np.inf), rate=np.where(asinh_shape > 0, np.inf, 1)
        )

    def inverse_log_cumhaz(self, log_cumhaz: Array, row: Array | int, phi: Array) -> Array:
        """Return the log of ``t = log(1 + shape H / rate) / shape``, where ``H`` is the cumulative hazard."""
        mu, asinh_shape = phi.T
        shape = np.sinh(asinh_shape)[row]
        if_constant = log_cumhaz + mu[row] + shape
        with np.errstate(all="ignore"):
            log_x = if_constant + np.log(np.abs(shape))  # x = |shape| H / rate
            if_rising = np.logaddexp(0, log_x)
            if_falling = -np.log1p(-np.exp(np.minimum(log_x, 0)))
            log_time = np.log(np.where(shape > 0, if_rising, if_falling) / np.abs(shape))
        return np.where((shape == 0) | (log_x < _NEGLIGIBLE_LOG), if_constant, log_time)

    def mean_residual_life(self, life: Array, phi: Array) -> Array | None:
        """Return ``exp(z) E1(z) / shape``, where ``z`` is the hazard at ``life`` over the shape."""
        mu, asinh_shape = phi.T
        shape = np.sinh(asinh_shape)
        log_hazard = shape * (life - 1) - mu
        log_z = log_hazard - np.log(shape)
        z = np.exp(log_z)
        asymptotic = np.exp(-log_hazard) * np.polyval(_ASYMPTOTIC_SERIES, 1 / z)
        direct = np.where(log_z < _NEGLIGIBLE_LOG, -log_z - np.euler_gamma, np.exp(z) * special.exp1(z)) / shape
        return np.where(z > _NEAR_OVERFLOW, asymptotic, direct)
