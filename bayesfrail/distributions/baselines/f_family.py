"""The generalized F and log-logistic distributions, in flexsurv's parametrisations.

Each is ``log T = mu + sigma W``. The kernel's parameters ``phi`` are ``(mu, log sigma, Q, log P)``, or for the
log-logistic the first two.
"""

import math
from collections.abc import Mapping, Sequence
from types import ModuleType

import numpy as np

from bayesfrail._types import Array, ArrayOrTensor
from bayesfrail.distributions.baselines.base import Baseline, BaselineParameter, CumhazGrowth
from bayesfrail.distributions.baselines.location_scale import EXTREME_VALUE_MEDIAN, MU, SCALE, SIGMA, LocationScale, Q
from bayesfrail.distributions.effects import BaselineShift
from bayesfrail.kernels.baselines import parametric as kernels
from bayesfrail.kernels.loglik.row_hazards import varying_shape


class GenFFamily(LocationScale):
    """A baseline in which ``exp(W)`` is F with ``2 s1`` and ``2 s2`` degrees of freedom."""

    def original_parameters(self, phi: Array) -> Sequence[ArrayOrTensor]:
        """Return ``mu, log sigma, log s1, log s2`` of the "genf.orig" form, for each row of ``phi``."""
        return GenFOriginal().phi_to_user(list(phi.T), BaselineShift())

    def cumhaz_growth(self, phi: Array) -> CumhazGrowth:
        """Return the tail's growth: survival falls as ``t**(-s2 / sigma)``."""
        _, log_sigma, _, log_s2 = self.original_parameters(phi)
        return CumhazGrowth(log_time_power=np.ones(len(phi)), rate=np.exp(log_s2 - log_sigma))

    def length_biased(self, phi: Array) -> tuple[Baseline, Array] | None:
        """Return another generalized F, with ``s1 + sigma`` and ``s2 - sigma``."""
        mu, log_sigma, log_s1, log_s2 = self.original_parameters(phi)
        log_s1_change = np.log1p(np.exp(log_sigma - log_s1))
        log_s2_change = np.log1p(-np.exp(log_sigma - log_s2))
        biased = [
            mu + np.exp(log_sigma) * (log_s1_change - log_s2_change),
            log_sigma,
            log_s1 + log_s1_change,
            log_s2 + log_s2_change,
        ]
        return GenF(), np.column_stack(GenFOriginal().user_to_phi(biased, BaselineShift()))


class GenF(GenFFamily):
    """Prentice's 1975 generalized F: generalized gamma at ``P = 0``, log-logistic at ``Q = 0, P = 1``."""

    name = "genf"
    kernel = kernels.genf
    parameters = (MU, SIGMA, Q, BaselineParameter("P"))
    phi_names = ("mu", "sigma", "Q", "P")
    log_sigma_sign = 1
    varying_shape_kernel = varying_shape.genf
    phi_lower_bound = (-np.inf, -np.inf, -np.inf, math.log(1e-6))
    convergence_hint = "If the fit tends to P = 0 (s1 or s2 without bound), the data follow baseline='gengamma'."

    def starting_values(self, sigma: float) -> list[list[float]]:
        near_loglogistic = [-0.2 * sigma, math.log(0.9 * sigma), 0.3, 0.0]
        near_gengamma = [-0.5 * sigma, math.log(sigma), -0.5, -2.0]
        return [near_loglogistic, near_gengamma]

    def special_case(self, values: Mapping[str, float]) -> tuple[str, dict[str, float]] | None:
        if "P" not in self.phi_names or values.get("P") != 0:
            return None
        return "gengamma", {name: value for name, value in values.items() if name != "P"}


class GenFOriginal(GenF):
    """The generalized F with ``s1`` and ``s2`` as the user's parameters. Its ``phi`` is that of ``GenF``."""

    name = "genf.orig"
    parameters = (
        MU,
        SIGMA,
        BaselineParameter("s1", prior_mean=0.5, prior_sd=1.25),
        BaselineParameter("s2", prior_mean=0.5, prior_sd=1.25),
    )
    phi_names = ("mu", "sigma", "s1", "s2")
    varying_shape_kernel = varying_shape.genf_original

    def phi_to_user(
        self, phi: Sequence[ArrayOrTensor], shift: BaselineShift, xp: ModuleType = np
    ) -> list[ArrayOrTensor]:
        """Return ``mu, log sigma, log s1, log s2``.

        With ``Q = sqrt(2 P) sinh(skew)``, ``s1`` and ``s2`` are ``exp(-skew)`` and ``exp(skew)`` over ``P cosh(skew)``.
        """
        mu, log_sigma, shape, log_P = phi
        skew = xp.arcsinh(shape * xp.exp(-log_P / 2) / math.sqrt(2))
        log_cosh = xp.log(xp.cosh(skew))
        original_log_sigma = log_sigma - log_cosh - (log_P + math.log(2)) / 2
        middle = -log_P - log_cosh
        return [mu + shift.log_time_factor, original_log_sigma, middle - skew, middle + skew]

    def user_to_phi(
        self, linked: Sequence[ArrayOrTensor], shift: BaselineShift, xp: ModuleType = np
    ) -> list[ArrayOrTensor]:
        mu, original_log_sigma, log_s1, log_s2 = linked
        middle = (log_s1 + log_s2) / 2
        skew = (log_s2 - log_s1) / 2
        log_cosh = xp.log(xp.cosh(skew))
        log_delta = (math.log(2) + log_cosh - middle) / 2  # delta**2 = Q**2 + 2 P = 1 / s1 + 1 / s2
        shape = xp.exp(log_delta) * xp.tanh(skew)
        log_P = -middle - log_cosh
        return [mu - shift.log_time_factor, original_log_sigma + log_delta, shape, log_P]


class LogLogistic(GenFFamily):
    """The log-logistic distribution: the odds of having failed are ``(t / scale)**shape``."""

    name = "loglogistic"
    aliases = ("llogis",)
    kernel = kernels.loglogistic
    parameters = (BaselineParameter("shape", prior_mean=0.5, log_time_sd_power=-1), SCALE)
    phi_names = ("scale", "shape")
    log_sigma_sign = -1
    parent_families = ("genf", "genf.orig")

    def phi_to_user(
        self, phi: Sequence[ArrayOrTensor], shift: BaselineShift, xp: ModuleType = np
    ) -> list[ArrayOrTensor]:
        mu, log_sigma = phi
        return [-log_sigma, mu + shift.log_time_factor]

    def user_to_phi(
        self, linked: Sequence[ArrayOrTensor], shift: BaselineShift, xp: ModuleType = np
    ) -> list[ArrayOrTensor]:
        log_shape, log_scale = linked
        return [log_scale - shift.log_time_factor, -log_shape]

    def starting_values(self, sigma: float) -> list[list[float]]:
        return [[EXTREME_VALUE_MEDIAN * sigma, math.log(0.8 * sigma)]]

    def original_parameters(self, phi: Array) -> Sequence[ArrayOrTensor]:
        mu, log_sigma = phi.T
        return [mu, log_sigma, np.zeros(len(phi)), np.zeros(len(phi))]

    def inverse_log_cumhaz(self, log_cumhaz: Array, row: Array | int, phi: Array) -> Array:
        with np.errstate(over="ignore", divide="ignore"):
            cumhaz = np.exp(log_cumhaz)
            log_odds = cumhaz + np.log(-np.expm1(-cumhaz))
            return self.mu(phi)[row] + self.sigma(phi)[row] * log_odds
