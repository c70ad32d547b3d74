"""The frailty distributions whose densities have closed forms: gamma, inverse Gaussian and log-normal."""

import math

import numpy as np
from scipy import special

from bayesfrail._types import Array
from bayesfrail.distributions.frailties.base import Frailty, LaplaceDecay
from bayesfrail.distributions.frailties.history import History
from bayesfrail.distributions.roots import MAX_ABS_LOG
from bayesfrail.kernels.frailty import closed_form, lognormal
from bayesfrail.kernels.frailty.registry import DENSITY_COEFFICIENTS
from bayesfrail.kernels.special.cancellation_free import TINY

_MIN_VARIANCE = 1e-12  # a gamma frailty of less variance is taken to be 1
_MAX_SHAPE = 1e13  # reached only below that variance, where the quantile is not used


class GammaFrailty(Frailty):
    """The gamma frailty, with mean 1 and variance ``theta``. Given events at known times, it is gamma again."""

    name = "gamma"
    density_coefficients = DENSITY_COEFFICIENTS[name]
    mean_kernel = closed_form.gamma_mean

    def _draw_non_null(self, theta: Array, rng: np.random.Generator) -> Array:
        return rng.gamma(1 / theta, theta)

    def _conjugate(self, history: History, theta: Array) -> tuple[Array, Array]:
        """Return the gamma shape and rate of each frailty given its history, each ``(n_sets, n_clusters)``."""
        precision = 1 / np.maximum(theta[:, None], TINY)
        return precision + history.events, precision + history.exposure

    @np.errstate(all="ignore")
    def inverse_marginal_log_cumhaz(self, history: History, log_marginal: Array, theta: Array) -> Array:
        """Invert the marginal cumulative hazard in closed form: it is ``shape log(1 + cumhaz / rate)``."""
        if not history.has_only_events_and_exposure or not (theta > _MIN_VARIANCE).all():
            return super().inverse_marginal_log_cumhaz(history, log_marginal, theta)
        shape, rate = (values[:, :, None] for values in self._conjugate(history, theta))
        log_ratio = log_marginal - np.log(shape)
        ratio = np.exp(log_ratio)
        log_cumhaz = np.log(rate) + np.where(ratio > 0, ratio + np.log(-np.expm1(-ratio)), log_ratio)
        return np.where(np.abs(log_cumhaz) > MAX_ABS_LOG, np.copysign(np.inf, log_cumhaz), log_cumhaz)

    def conditional_quantile(self, history: History, theta: Array, p: Array) -> Array:
        if not history.has_only_events_and_exposure:
            return super().conditional_quantile(history, theta, p)
        shape, rate = self._conjugate(history, theta)
        quantiles = special.gammaincinv(np.minimum(shape, _MAX_SHAPE), p) / rate
        return np.where(theta[:, None] < _MIN_VARIANCE, 1.0, quantiles)

    def draw_conditional(self, history: History, theta: Array, rng: np.random.Generator) -> Array:
        if not history.has_only_events_and_exposure:
            return super().draw_conditional(history, theta, rng)
        shape, rate = self._conjugate(history, theta)
        return rng.gamma(shape) / rate

    def logpdf(self, w: Array, theta: float) -> Array:
        return special.xlogy(1 / theta - 1, w) - (w + math.log(theta)) / theta - math.lgamma(1 / theta)

    def kendall_tau(self, theta: Array) -> Array:
        return theta / (theta + 2)

    def laplace_decay(self, theta: Array) -> LaplaceDecay:
        return LaplaceDecay(power=0.0, factor=1 / theta)


class InverseGaussianFrailty(Frailty):
    """The inverse Gaussian frailty, with mean 1 and variance ``theta``."""

    name = "invgauss"
    density_coefficients = DENSITY_COEFFICIENTS[name]
    mean_kernel = closed_form.invgauss_mean

    def _draw_non_null(self, theta: Array, rng: np.random.Generator) -> Array:
        return rng.wald(1.0, 1 / theta)

    def logpdf(self, w: Array, theta: float) -> Array:
        exponent = -((w - 1) ** 2) / (2 * theta * w)
        return exponent - (math.log(2 * math.pi * theta) + 3 * np.log(w)) / 2

    def laplace_decay(self, theta: Array) -> LaplaceDecay:
        return LaplaceDecay(power=0.5, factor=np.sqrt(2 / theta))


class LogNormalFrailty(Frailty):
    """The log-normal frailty: ``log w`` has mean 0 and variance ``theta``."""

    name = "lognormal"
    theta_description = "variance of the log"
    density_coefficients = DENSITY_COEFFICIENTS[name]
    mean_kernel = lognormal.lognormal_mean

    def _draw_non_null(self, theta: Array, rng: np.random.Generator) -> Array:
        return rng.lognormal(0.0, np.sqrt(theta))

    def logpdf(self, w: Array, theta: float) -> Array:
        log_w = np.log(w)
        return -(log_w**2) / (2 * theta) - log_w - math.log(2 * math.pi * theta) / 2

    def mean_and_variance(self, theta: float) -> tuple[float, float]:
        return math.exp(theta / 2), math.exp(theta) * math.expm1(theta)
