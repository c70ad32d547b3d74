"""The generalized gamma law and its special cases, in flexsurv's parametrisations."""

import math
from collections.abc import Mapping, Sequence
from types import ModuleType

import numpy as np
from scipy import special

from bayesfrail._types import Array, Operand
from bayesfrail.distributions.baselines.base import Baseline, Growth, Parameter
from bayesfrail.distributions.baselines.location_scale import MEDIAN_OF_W, MU, RATE, SCALE, SIGMA, LocationScale, Q
from bayesfrail.distributions.effects import PH, Shift
from bayesfrail.distributions.links import IDENTITY
from bayesfrail.kernels.baselines import parametric as kernels
from bayesfrail.kernels.loglik.row_hazards import varying_shape


class GammaFamily(LocationScale):
    """A law that is Prentice's generalized gamma for some ``Q``."""

    def Q(self, phi: Array) -> Array:
        """Of each row of ``phi``."""
        raise NotImplementedError

    def growth(self, phi: Array) -> Growth:
        """The tail is a Weibull's for ``Q > 0``, a log-normal's at 0, and a power of time for ``Q < 0``."""
        shape = self.Q(phi)
        sigma = self.sigma(phi)
        sides = [shape > 0, shape < 0]
        with np.errstate(divide="ignore"):
            rate = np.select(sides, [shape / sigma, 1 / (-shape * sigma)], 0.5 / sigma**2)
        return Growth(logs=np.select(sides, [np.inf, 1], 2), rate=rate)

    def length_biased(self, phi: Array) -> tuple[Baseline, Array] | None:
        """Another generalized gamma, whose gamma shape ``Q**-2`` is ``1 + sigma Q`` times as large."""
        shape = self.Q(phi)
        sigma = self.sigma(phi)
        log_factor = np.log1p(sigma * shape)
        mu = self.mu(phi) + sigma**2 / special.exprel(log_factor)
        log_sigma = np.log(sigma) - log_factor / 2
        return GenGamma(), np.column_stack([mu, log_sigma, shape * np.exp(-log_factor / 2)])


class GenGamma(GammaFamily):
    """Prentice's form: Weibull at ``Q = 1``, log-normal at ``Q = 0``, gamma at ``Q = sigma``."""

    name = "gengamma"
    kernel = kernels.gengamma
    parameters = (MU, SIGMA, Q)
    coordinates = ("mu", "sigma", "Q")
    stretch = 1
    reshaper = varying_shape.gengamma
    hint = "Try a baseline with fewer parameters, such as 'weibull' or 'lognormal'."

    def starts(self, sigma: float) -> list[list[float]]:
        return [[(1 - shape) * MEDIAN_OF_W * sigma, math.log(sigma), shape] for shape in (0.5, -0.5, 1.0)]

    def Q(self, phi: Array) -> Array:
        return phi[:, 2]


class Weibull(GammaFamily):
    """The cumulative hazard is ``(t / scale)**shape``."""

    name = "weibull"
    kernel = kernels.weibull
    parameters: tuple[Parameter, ...] = (Parameter("shape", spread_power=-1), SCALE)
    coordinates: tuple[str, ...] = ("scale", "shape")
    stretch = -1
    effects = PH
    proportional = True
    within: tuple[str, ...] = ("gengamma", "gengamma.orig")

    def to_user(self, phi: Sequence[Operand], shift: Shift, xp: ModuleType = np) -> list[Operand]:
        mu, log_sigma = phi
        log_scale = mu + shift.time - shift.hazard * xp.exp(log_sigma)
        return [-log_sigma, log_scale]

    def from_user(self, linked: Sequence[Operand], shift: Shift, xp: ModuleType = np) -> list[Operand]:
        log_shape, log_scale = linked
        mu = log_scale - shift.time + shift.hazard * xp.exp(-log_shape)
        return [mu, -log_shape]

    def starts(self, sigma: float) -> list[list[float]]:
        return [[0.0, math.log(sigma)]]

    def Q(self, phi: Array) -> Array:
        return np.ones(len(phi))

    def inverse(self, log_cumhaz: Array, row: Array | int, phi: Array) -> Array:
        return self.mu(phi)[row] + self.sigma(phi)[row] * log_cumhaz

    def time_ratio_power(self, phi: Array) -> Array:
        return 1 / self.sigma(phi)


class Exponential(Weibull):
    """The hazard is ``rate``."""

    name = "exponential"
    kernel = kernels.exponential
    parameters = (RATE,)
    coordinates = ("rate",)
    within = ("weibull", "gompertz", "gamma", "gengamma", "gengamma.orig")

    def to_user(self, phi: Sequence[Operand], shift: Shift, xp: ModuleType = np) -> list[Operand]:
        (mu,) = phi
        return [shift.hazard - shift.time - mu]

    def from_user(self, linked: Sequence[Operand], shift: Shift, xp: ModuleType = np) -> list[Operand]:
        (log_rate,) = linked
        return [shift.hazard - shift.time - log_rate]

    def starts(self, sigma: float) -> list[list[float]]:
        return [[0.0]]

    def sigma(self, phi: Array) -> Array:
        return np.ones(len(phi))


class Gamma(GammaFamily):
    """``mu`` is the log of the mean, and ``sigma`` the coefficient of variation."""

    name = "gamma"
    kernel = kernels.gamma
    parameters = (Parameter("shape", prior_sd=1.5, spread_power=-2), RATE)
    coordinates = ("rate", "shape")
    reshaper = varying_shape.gamma
    within = ("gengamma", "gengamma.orig")
    alternative = " (or shape, scale)"

    def to_user(self, phi: Sequence[Operand], shift: Shift, xp: ModuleType = np) -> list[Operand]:
        mu, log_sigma = phi
        log_shape = -2 * log_sigma
        return [log_shape, log_shape - mu - shift.time]

    def from_user(self, linked: Sequence[Operand], shift: Shift, xp: ModuleType = np) -> list[Operand]:
        log_shape, log_rate = linked
        return [log_shape - log_rate - shift.time, -log_shape / 2]

    def starts(self, sigma: float) -> list[list[float]]:
        return [[0.0, math.log(min(sigma, math.sqrt(sigma)))]]

    def Q(self, phi: Array) -> Array:
        return self.sigma(phi)

    def special_case(self, values: Mapping[str, float]) -> tuple[str, dict[str, float]] | None:
        if sorted(values) != ["scale", "shape"]:
            return None
        if not values["scale"] > 0:
            raise ValueError(f"scale of gamma must be a positive number, not {values['scale']!r}.")
        return self.name, {"shape": values["shape"], "rate": 1 / values["scale"]}


class LogNormal(GammaFamily):
    """``W`` is standard normal."""

    name = "lognormal"
    aliases = ("lnorm",)
    kernel = kernels.lognormal
    parameters = (Parameter("meanlog", IDENTITY), Parameter("sdlog", spread_power=1))
    coordinates = ("meanlog", "sdlog")
    stretch = 1
    within = ("gengamma",)

    def Q(self, phi: Array) -> Array:
        return np.zeros(len(phi))

    def inverse(self, log_cumhaz: Array, row: Array | int, phi: Array) -> Array:
        with np.errstate(over="ignore"):
            log_survival = -np.exp(log_cumhaz)
            return self.mu(phi)[row] - self.sigma(phi)[row] * special.ndtri_exp(log_survival)


class Stacy(GammaFamily):
    """Stacy's form, which covers ``Q > 0`` only: ``(T / scale)**shape`` is gamma with shape ``k``."""

    name = "gengamma.orig"
    kernel = kernels.stacy
    parameters = (Parameter("shape", prior_sd=1.5, spread_power=-1), SCALE, Parameter("k", prior_sd=1.5))
    coordinates = ("scale", "shape", "k")
    reshaper = varying_shape.stacy
    hint = "If k grows without bound the data have Q <= 0, which baseline='gengamma' allows."

    def to_user(self, phi: Sequence[Operand], shift: Shift, xp: ModuleType = np) -> list[Operand]:
        mu, log_sigma, log_Q = phi
        log_scale = mu + shift.time + 2 * log_Q * xp.exp(log_sigma - log_Q)
        return [log_Q - log_sigma, log_scale, -2 * log_Q]

    def from_user(self, linked: Sequence[Operand], shift: Shift, xp: ModuleType = np) -> list[Operand]:
        log_shape, log_scale, log_k = linked
        mu = log_scale - shift.time + log_k * xp.exp(-log_shape)
        return [mu, -log_shape - log_k / 2, -log_k / 2]

    def starts(self, sigma: float) -> list[list[float]]:
        weibull = [0.0, math.log(sigma), 0.0]
        nearer_lognormal = [-0.3 * sigma, math.log(sigma), -1.0]
        return [weibull, nearer_lognormal]

    def Q(self, phi: Array) -> Array:
        return np.exp(phi[:, 2])
