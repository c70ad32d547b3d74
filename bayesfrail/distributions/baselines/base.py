"""The base class of the baseline distributions.

A baseline has two parametrisations. The user's is flexsurv's, and is handled on the parameters' link scales. The
compiled kernel's, ``phi``, is unconstrained, and describes a subject with average covariates in a rescaled unit of
time. A ``BaselineShift`` relates the two: the user's distribution is the kernel's, shifted.

An array ``phi`` is ``(n_distributions, n_parameters)``. ``u`` is log time in the kernel's unit, and ``row``, which
broadcasts with it, says which row of ``phi`` goes with each time.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array, ArrayOrTensor
from bayesfrail.distributions.effects import AFT, BaselineShift, CovariateEffects
from bayesfrail.distributions.links import LOG_LINK, Link
from bayesfrail.distributions.roots import MAX_ABS_LOG, invert_increasing
from bayesfrail.kernels._numba.jit import Kernel
from bayesfrail.kernels.baselines import value_and_gradient
from bayesfrail.kernels.baselines.value_and_gradient import GRAD_LOG_TIME, LOG_CUMHAZ, LOG_T_HAZARD, VALUE

_FLAT_SLOPE = 1e-12  # a hazard whose log changes with log time by less than this is constant


@dataclass(frozen=True)
class BaselineParameter:
    """One of a baseline's parameters, with its default prior: normal on the link scale.

    Attributes
    ----------
    name : str
    link : Link
    prior_mean, prior_sd : float
        The prior for data whose log event times have a standard deviation of 1.
    log_time_sd_power : float
        The power of that standard deviation to which the parameter is proportional. It moves the prior's mean.
    is_per_unit_time : bool
        Whether the parameter is a rate of any sign, so that the prior's sd depends on the unit of time.
    """

    name: str
    link: Link = LOG_LINK
    prior_mean: float = 0.0
    prior_sd: float = 1.0
    log_time_sd_power: float = 0.0
    is_per_unit_time: bool = False


class CumhazGrowth(NamedTuple):
    """The growth of a cumulative hazard at large ``t``.

    It is as ``rate * log(t)**log_time_power``, or as ``t**rate`` if ``log_time_power`` is infinite.
    """

    log_time_power: Array
    rate: Array


class Baseline:
    """A family of lifetime distributions.

    Attributes
    ----------
    name : str
    kernel : Kernel
        Fills the values and gradients that ``kernels.baselines.value_and_gradient`` describes.
    parameters : tuple of BaselineParameter
    phi_names : tuple of str
        The parameter that each column of ``phi`` chiefly stands for. The first is the ``location_parameter``. Except in
        a flexible baseline, that column is a log time, and no other depends on the location.
    aliases : tuple of str
        Other names that users may give.
    default_effects : CovariateEffects
    is_ph_family : bool
        Whether multiplying the hazard stays within the family.
    is_location_hazard_factor : bool
        Whether the location parameter is a factor of the hazard, whatever the other parameters are.
    parent_families, nested_families : tuple of str
        The families that hold this one in their interior, and those that it holds in its interior. Of two nested
        families, either may list the other.
    basis : array
        The kernel's table of a flexible baseline's basis functions.
    breakpoints : array
        The times at which the hazard is not smooth, in the kernel's unit.
    log_sigma_sign : int
        1 or -1 if the second of ``phi_names``, on its link scale and times this sign, is just ``log sigma``; else 0.
    varying_shape_kernel : Kernel, optional
        A kernel of ``kernels.loglik.row_hazards.varying_shape``, for covariates on any other ancillary parameter.
    phi_lower_bound : float, or one for each column of phi
        Where the family has all but become another, and the kernel begins to lose digits.
    convergence_hint : str
        What to try when the likelihood has no maximum.
    alternative_parameters_hint : str
        Other parameters that ``special_case`` takes, for an error message.
    """

    name: str
    kernel: Kernel
    parameters: tuple[BaselineParameter, ...]
    phi_names: tuple[str, ...]
    aliases: tuple[str, ...] = ()
    default_effects: CovariateEffects = AFT
    is_ph_family = False
    is_location_hazard_factor = False
    parent_families: tuple[str, ...] = ()
    nested_families: tuple[str, ...] = ()
    basis: Array = np.zeros((0, 0, 0))
    breakpoints: Array = np.zeros(0)
    log_sigma_sign = 0
    varying_shape_kernel: Kernel | None = None
    phi_lower_bound: float | tuple[float, ...] = -np.inf
    convergence_hint = ""
    alternative_parameters_hint = ""

    @property
    def n_parameters(self) -> int:
        """The number of parameters."""
        return len(self.phi_names)

    @property
    def location_parameter(self) -> str:
        """The parameter that sets how long lives are; the others set the distribution's shape."""
        return self.phi_names[0]

    @property
    def ancillary_parameters(self) -> tuple[str, ...]:
        """The parameters, other than the location, that can have covariates."""
        _, *shapes = self.phi_names
        return tuple(shapes if self.varying_shape_kernel else shapes[: abs(self.log_sigma_sign)])

    @np.errstate(all="ignore")
    def phi_with_offsets(self, phi: Array, offsets: Mapping[str, Array], log_unit: float) -> Array:
        """Return ``phi``, ``(..., n_parameters)``, with offsets added to the user's parameters on their link scales."""
        shift = BaselineShift(log_time_factor=log_unit)
        linked = zip(self.parameters, self.phi_to_user(list(np.moveaxis(phi, -1, 0)), shift))
        columns = self.user_to_phi([values + offsets.get(parameter.name, 0.0) for parameter, values in linked], shift)
        return np.stack(np.broadcast_arrays(*columns), axis=-1)

    def phi_to_user(
        self, phi: Sequence[ArrayOrTensor], shift: BaselineShift, xp: ModuleType = np
    ) -> list[ArrayOrTensor]:
        """Return the user's parameters on their link scales, from the columns of ``phi``.

        ``xp`` is numpy or pytensor.tensor. Complex values must pass through, for complex-step differentiation.
        """
        raise NotImplementedError

    def user_to_phi(
        self, linked: Sequence[ArrayOrTensor], shift: BaselineShift, xp: ModuleType = np
    ) -> list[ArrayOrTensor]:
        """Return the columns of ``phi``: the inverse of ``phi_to_user``. Complex values must pass through here too."""
        raise NotImplementedError

    def starting_values(self, sigma: float) -> list[list[float]]:
        """Return starting values of ``phi``, best first, for data like a Weibull of scale 1 and shape ``1 / sigma``."""
        raise NotImplementedError

    def cumhaz_growth(self, phi: Array) -> CumhazGrowth:
        """Return how the cumulative hazard grows in the long run, which decides whether a mean life exists."""
        raise NotImplementedError

    def is_nested_in(self, other: "Baseline") -> bool:
        """Return whether this family lies in the interior of the family ``other``."""
        return other.name in self.parent_families or self.name in other.nested_families

    def length_biased(self, phi: Array) -> tuple["Baseline", Array] | None:
        """Return the family and ``phi`` of the density proportional to ``t f(t)``, or None if none is known.

        The result holds only where the mean is finite.
        """
        return None

    def mean_residual_life(self, life: Array, phi: Array) -> Array | None:
        """Return the mean residual life, if it has a closed form and ``length_biased`` has none; else None."""
        return None

    def special_case(self, values: Mapping[str, float]) -> tuple[str, dict[str, float]] | None:
        """Return a name and parameters to use instead, for ``values`` on the family's edge or in another form."""
        return None

    def time_ratio_power(self, phi: Array) -> Array | None:
        """Return ``p`` such that the log hazard ratio is ``-p`` times the log time ratio, if the family has one."""
        return None

    def typical_log_time(self, phi: Array) -> Array:
        """Return a log time at which the cumulative hazard is near 1, for each row of ``phi``."""
        return phi[:, 0]

    def value_and_gradient(self, u: Array, row: Array | int, phi: Array, max_index: int = GRAD_LOG_TIME) -> Array:
        """Return the log cumulative hazard and the log hazard of log time, with their derivatives.

        The result is ``(2, max_index + 1, *shape)``, where ``shape`` is that of ``u`` broadcast with ``row``. The first
        axis is ``LOG_CUMHAZ, LOG_T_HAZARD``, and the second ``VALUE, GRAD_LOG_TIME`` and then the derivatives in
        ``phi``.
        """
        shape = np.broadcast_shapes(np.shape(u), np.shape(row))
        flat_times = np.broadcast_to(np.asarray(u, float), shape).ravel()
        flat_rows = np.broadcast_to(np.asarray(row, np.int64), shape).ravel()
        flat = value_and_gradient.evaluate_baseline(
            self.kernel.address, flat_times, flat_rows, np.ascontiguousarray(phi), self.basis, max_index + 1
        )
        return flat.reshape(*flat.shape[:2], *shape)

    def log_cumhaz(self, u: Array, row: Array | int, phi: Array) -> Array:
        """Return the log cumulative hazard at time ``exp(u)``."""
        return self.value_and_gradient(u, row, phi, max_index=VALUE)[LOG_CUMHAZ, VALUE]

    def log_hazard(self, u: Array, row: Array | int, phi: Array) -> Array:
        """Return the log hazard at time ``exp(u)``; at time 0, its limit."""
        clipped = np.clip(u, -MAX_ABS_LOG, MAX_ABS_LOG)
        log_time_hazard = self.value_and_gradient(clipped, row, phi)[LOG_T_HAZARD]
        power = log_time_hazard[GRAD_LOG_TIME] - 1  # the hazard goes as time to this power
        with np.errstate(invalid="ignore"):
            at_limit = np.isneginf(u) & (np.abs(power) > _FLAT_SLOPE)
            return np.where(at_limit, -np.sign(power) * np.inf, log_time_hazard[VALUE] - clipped)

    def inverse_log_cumhaz(self, log_cumhaz: Array, row: Array | int, phi: Array) -> Array:
        """Return the log time at which the log cumulative hazard is reached; infinite if it never is."""

        def value_and_slope(u: Array) -> tuple[Array, Array]:
            reached = self.value_and_gradient(u, row, phi)[LOG_CUMHAZ]
            return reached[VALUE], reached[GRAD_LOG_TIME]

        return invert_increasing(value_and_slope, np.asarray(log_cumhaz), self.typical_log_time(phi)[row])
