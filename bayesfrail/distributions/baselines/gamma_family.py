"""The generalized gamma distribution and its special cases, in flexsurv's parametrisations.

Each is ``log T = mu + sigma W``, where the shape ``Q`` sets the distribution of ``W``. The kernel's parameters ``phi``
are ``mu`` and then, where they are free, ``log sigma`` and ``Q`` (``log Q`` in Stacy's form).
"""

import math
from collections.abc import Mapping, Sequence
from types import ModuleType

import numpy as np
from scipy import special

from bayesfrail._types import Array, ArrayOrTensor
from bayesfrail.distributions.baselines.base import Baseline, BaselineParameter, CumhazGrowth
from bayesfrail.distributions.baselines.location_scale import (
    EXTREME_VALUE_MEDIAN,
    MU,
    RATE,
    SCALE,
    SIGMA,
    LocationScale,
    Q,
)
from bayesfrail.distributions.effects import PH, BaselineShift
from bayesfrail.distributions.links import IDENTITY_LINK
from bayesfrail.kernels.baselines import parametric as kernels
from bayesfrail.kernels.loglik.row_hazards import varying_shape


class GenGammaFamily(LocationScale):
    """A baseline that is Prentice's generalized gamma for some ``Q``."""

    def Q(self, phi: Array) -> Array:
        """Return the shape ``Q``, for each row of ``phi``."""
        raise NotImplementedError

    def cumhaz_growth(self, phi: Array) -> CumhazGrowth:
        """Return the tail's growth: a Weibull's for ``Q > 0``, a log-normal's at 0, and a Pareto's for ``Q < 0``."""
        shape = self.Q(phi)
        sigma = self.sigma(phi)
        signs = [shape > 0, shape < 0]
        with np.errstate(divide="ignore"):
            rate = np.select(signs, [shape / sigma, 1 / (-shape * sigma)], 0.5 / sigma**2)
        return CumhazGrowth(log_time_power=np.select(signs, [np.inf, 1], 2), rate=rate)

    def length_biased(self, phi: Array) -> tuple[Baseline, Array] | None:
        """Return another generalized gamma, whose gamma shape ``Q**-2`` is ``1 + sigma Q`` times as large."""
        shape = self.Q(phi)
        sigma = self.sigma(phi)
        log_factor = np.log1p(sigma * shape)
        mu = self.mu(phi) + sigma**2 / special.exprel(log_factor)
        log_sigma = np.log(sigma) - log_factor / 2
        return GenGamma(), np.column_stack([mu, log_sigma, shape * np.exp(-log_factor / 2)])


class GenGamma(GenGammaFamily):
    """Prentice's generalized gamma: Weibull at ``Q = 1``, log-normal at ``Q = 0``, gamma at ``Q = sigma``."""

    name = "gengamma"
    kernel = kernels.gengamma
    parameters = (MU, SIGMA, Q)
    phi_names = ("mu", "sigma", "Q")
    log_sigma_sign = 1
    varying_shape_kernel = varying_shape.gengamma
    convergence_hint = "Try a baseline with fewer parameters, such as 'weibull' or 'lognormal'."

    def starting_values(self, sigma: float) -> list[list[float]]:
        return [[(1 - shape) * EXTREME_VALUE_MEDIAN * sigma, math.log(sigma), shape] for shape in (0.5, -0.5, 1.0)]

    def Q(self, phi: Array) -> Array:
        return phi[:, 2]


class Weibull(GenGammaFamily):
    """The Weibull distribution, with cumulative hazard ``(t / scale)**shape``."""

    name = "weibull"
    kernel = kernels.weibull
    parameters: tuple[BaselineParameter, ...] = (BaselineParameter("shape", log_time_sd_power=-1), SCALE)
    phi_names: tuple[str, ...] = ("scale", "shape")
    log_sigma_sign = -1
    default_effects = PH
    is_ph_family = True
    parent_families: tuple[str, ...] = ("gengamma", "gengamma.orig")

    def phi_to_user(
        self, phi: Sequence[ArrayOrTensor], shift: BaselineShift, xp: ModuleType = np
    ) -> list[ArrayOrTensor]:
        mu, log_sigma = phi
        log_scale = mu + shift.log_time_factor - shift.log_hazard_factor * xp.exp(log_sigma)
        return [-log_sigma, log_scale]

    def user_to_phi(
        self, linked: Sequence[ArrayOrTensor], shift: BaselineShift, xp: ModuleType = np
    ) -> list[ArrayOrTensor]:
        log_shape, log_scale = linked
        mu = log_scale - shift.log_time_factor + shift.log_hazard_factor * xp.exp(-log_shape)
        return [mu, -log_shape]

    def starting_values(self, sigma: float) -> list[list[float]]:
        return [[0.0, math.log(sigma)]]

    def Q(self, phi: Array) -> Array:
        return np.ones(len(phi))

    def inverse_log_cumhaz(self, log_cumhaz: Array, row: Array | int, phi: Array) -> Array:
        return self.mu(phi)[row] + self.sigma(phi)[row] * log_cumhaz

    def time_ratio_power(self, phi: Array) -> Array:
        return 1 / self.sigma(phi)


class Exponential(Weibull):
    """The exponential distribution, with constant hazard ``rate``."""

    name = "exponential"
    kernel = kernels.exponential
    parameters = (RATE,)
    phi_names = ("rate",)
    parent_families = ("weibull", "gompertz", "gamma", "gengamma", "gengamma.orig")

    def phi_to_user(
        self, phi: Sequence[ArrayOrTensor], shift: BaselineShift, xp: ModuleType = np
    ) -> list[ArrayOrTensor]:
        (mu,) = phi
        return [shift.log_hazard_factor - shift.log_time_factor - mu]

    def user_to_phi(
        self, linked: Sequence[ArrayOrTensor], shift: BaselineShift, xp: ModuleType = np
    ) -> list[ArrayOrTensor]:
        (log_rate,) = linked
        return [shift.log_hazard_factor - shift.log_time_factor - log_rate]

    def starting_values(self, sigma: float) -> list[list[float]]:
        return [[0.0]]

    def sigma(self, phi: Array) -> Array:
        return np.ones(len(phi))


class Gamma(GenGammaFamily):
    """The gamma distribution. In ``phi``, ``mu`` is the log of the mean, and ``sigma`` the coefficient of variation."""

    name = "gamma"
    kernel = kernels.gamma
    parameters = (BaselineParameter("shape", prior_sd=1.5, log_time_sd_power=-2), RATE)
    phi_names = ("rate", "shape")
    varying_shape_kernel = varying_shape.gamma
    parent_families = ("gengamma", "gengamma.orig")
    alternative_parameters_hint = " (or shape, scale)"

    def phi_to_user(
        self, phi: Sequence[ArrayOrTensor], shift: BaselineShift, xp: ModuleType = np
    ) -> list[ArrayOrTensor]:
        mu, log_sigma = phi
        log_shape = -2 * log_sigma
        return [log_shape, log_shape - mu - shift.log_time_factor]

    def user_to_phi(
        self, linked: Sequence[ArrayOrTensor], shift: BaselineShift, xp: ModuleType = np
    ) -> list[ArrayOrTensor]:
        log_shape, log_rate = linked
        return [log_shape - log_rate - shift.log_time_factor, -log_shape / 2]

    def starting_values(self, sigma: float) -> list[list[float]]:
        return [[0.0, math.log(min(sigma, math.sqrt(sigma)))]]

    def Q(self, phi: Array) -> Array:
        return self.sigma(phi)

    def special_case(self, values: Mapping[str, float]) -> tuple[str, dict[str, float]] | None:
        if sorted(values) != ["scale", "shape"]:
            return None
        if not values["scale"] > 0:
            raise ValueError(f"scale of gamma must be a positive number, not {values['scale']!r}.")
        return self.name, {"shape": values["shape"], "rate": 1 / values["scale"]}


class LogNormal(GenGammaFamily):
    """The log-normal distribution: ``W`` is standard normal."""

    name = "lognormal"
    aliases = ("lnorm",)
    kernel = kernels.lognormal
    parameters = (BaselineParameter("meanlog", IDENTITY_LINK), BaselineParameter("sdlog", log_time_sd_power=1))
    phi_names = ("meanlog", "sdlog")
    log_sigma_sign = 1
    parent_families = ("gengamma",)

    def Q(self, phi: Array) -> Array:
        return np.zeros(len(phi))

    def inverse_log_cumhaz(self, log_cumhaz: Array, row: Array | int, phi: Array) -> Array:
        with np.errstate(over="ignore"):
            log_survival = -np.exp(log_cumhaz)
            return self.mu(phi)[row] - self.sigma(phi)[row] * special.ndtri_exp(log_survival)


class GenGammaOriginal(GenGammaFamily):
    """Stacy's generalized gamma, which covers ``Q > 0`` only: ``(T / scale)**shape`` is gamma with shape ``k``."""

    name = "gengamma.orig"
    kernel = kernels.stacy
    parameters = (
        BaselineParameter("shape", prior_sd=1.5, log_time_sd_power=-1),
        SCALE,
        BaselineParameter("k", prior_sd=1.5),
    )
    phi_names = ("scale", "shape", "k")
    varying_shape_kernel = varying_shape.stacy
    convergence_hint = "If k grows without bound the data have Q <= 0, which baseline='gengamma' allows."

    def phi_to_user(
        self, phi: Sequence[ArrayOrTensor], shift: BaselineShift, xp: ModuleType = np
    ) -> list[ArrayOrTensor]:
        mu, log_sigma, log_Q = phi
        log_scale = mu + shift.log_time_factor + 2 * log_Q * xp.exp(log_sigma - log_Q)
        return [log_Q - log_sigma, log_scale, -2 * log_Q]

    def user_to_phi(
        self, linked: Sequence[ArrayOrTensor], shift: BaselineShift, xp: ModuleType = np
    ) -> list[ArrayOrTensor]:
        log_shape, log_scale, log_k = linked
        mu = log_scale - shift.log_time_factor + log_k * xp.exp(-log_shape)
        return [mu, -log_shape - log_k / 2, -log_k / 2]

    def starting_values(self, sigma: float) -> list[list[float]]:
        weibull = [0.0, math.log(sigma), 0.0]
        nearer_lognormal = [-0.3 * sigma, math.log(sigma), -1.0]
        return [weibull, nearer_lognormal]

    def Q(self, phi: Array) -> Array:
        return np.exp(phi[:, 2])
