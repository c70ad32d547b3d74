"""What a baseline law must provide.

A law has two sets of parameters. The user's are flexsurv's, and are handled on their link scales. The kernel's,
``phi``, are unconstrained, and describe a subject with average covariates on a rescaled clock. A ``BaselineShift``
relates the
two: the user's law is the kernel's, shifted. Where ``phi`` is an array, each of its rows is one law.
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
from bayesfrail.kernels.baselines.value_and_gradient import GRAD_LOG_TIME, LOG_CUMHAZ, LOG_HAZARD, VALUE

_LEVEL_SLOPE = 1e-12  # a hazard whose log changes with log time by less than this is level


@dataclass(frozen=True)
class BaselineParameter:
    """One of a law's parameters, with its default prior: normal on the link scale.

    Attributes
    ----------
    name : str
    link : Link
    prior_mean, prior_sd : float
        For log event times whose standard deviation, the *spread*, is 1.
    spread_power : float
        The power of the spread that the parameter is proportional to. It moves the prior's mean.
    per_time : bool
        Whether it is a rate of any sign, so that the prior's sd depends on the unit of time.
    """

    name: str
    link: Link = LOG_LINK
    prior_mean: float = 0.0
    prior_sd: float = 1.0
    log_time_sd_power: float = 0.0
    is_per_unit_time: bool = False


class CumhazGrowth(NamedTuple):
    """How the cumulative hazard grows: as ``t**rate`` if ``logs`` is infinite, else as ``rate * log(t)**logs``."""

    log_time_power: Array
    rate: Array


class Baseline:
    """A family of lifetime laws.

    Attributes
    ----------
    name : str
    kernel : Kernel
        Fills the jet that ``kernels.baselines.value_and_gradient`` describes.
    parameters : tuple of Parameter
    coordinates : tuple of str
        The parameter that each column of ``phi`` chiefly stands for. The first is the law's ``level``. For a named
        law that column is a log time, and no other depends on the level.
    aliases : tuple of str
        Other names that users may give.
    effects : Effects
        The default.
    proportional : bool
        Whether multiplying the hazard stays within the family.
    level_multiplies : bool
        Whether the level is a factor of the hazard, whatever the other parameters are.
    within, contains : tuple of str
        Families that hold this one in their interior, and families that it holds in its own. Of two nested families,
        either may say so.
    basis : array
        What the kernel needs to know of a flexible law.
    breaks : array
        Where the hazard is not smooth, on the kernel's clock.
    stretch : int
        1 or -1 if the second of the ``coordinates``, on its link scale and times this, is ``log sigma`` and no more.
    reshaper : Kernel, optional
        For covariates on any other parameter but the level: a member of ``kernels.loglik.row_hazards.varying_shape``.
    floor : float, or one for each column of phi
        Where the law has all but become another, and the kernel begins to lose digits.
    hint : str
        What to try when the likelihood has no maximum.
    alternative : str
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
        """The parameter that sets how long lives are, where the others shape the law."""
        return self.phi_names[0]

    @property
    def ancillary_parameters(self) -> tuple[str, ...]:
        """The parameters that can have covariates."""
        _, *shapes = self.phi_names
        return tuple(shapes if self.varying_shape_kernel else shapes[: abs(self.log_sigma_sign)])

    @np.errstate(all="ignore")
    def phi_with_offsets(self, phi: Array, moves: Mapping[str, Array], log_unit: float) -> Array:
        """``phi``, with its columns last, once the user's parameters have moved on their link scales."""
        shift = BaselineShift(log_time_factor=log_unit)
        linked = zip(self.parameters, self.phi_to_user(list(np.moveaxis(phi, -1, 0)), shift))
        columns = self.user_to_phi([values + moves.get(parameter.name, 0.0) for parameter, values in linked], shift)
        return np.stack(np.broadcast_arrays(*columns), axis=-1)

    def phi_to_user(
        self, phi: Sequence[ArrayOrTensor], shift: BaselineShift, xp: ModuleType = np
    ) -> list[ArrayOrTensor]:
        """The user's parameters on their link scales, from the columns of ``phi``.

        ``xp`` is numpy or pytensor.tensor. Complex values must pass through, since they are how it is differentiated.
        """
        raise NotImplementedError

    def user_to_phi(
        self, linked: Sequence[ArrayOrTensor], shift: BaselineShift, xp: ModuleType = np
    ) -> list[ArrayOrTensor]:
        """The columns of ``phi``: the inverse of ``to_user``. Complex values must pass through here too."""
        raise NotImplementedError

    def starting_values(self, sigma: float) -> list[list[float]]:
        """Values of ``phi``, best first, for data that a Weibull of scale 1 and shape ``1 / sigma`` fits."""
        raise NotImplementedError

    def cumhaz_growth(self, phi: Array) -> CumhazGrowth:
        """How the cumulative hazard grows in the long run, which decides whether a mean life exists."""
        raise NotImplementedError

    def is_nested_in(self, other: "Baseline") -> bool:
        """Whether this family lies in the interior of another."""
        return other.name in self.parent_families or self.name in other.nested_families

    def length_biased(self, phi: Array) -> tuple["Baseline", Array] | None:
        """The law with density proportional to ``t f(t)``, if it is in a known family and the mean is finite."""
        return None

    def mean_residual_life(self, life: Array, phi: Array) -> Array | None:
        """The mean residual life, for a law that has a closed form but no length-biased one."""
        return None

    def special_case(self, values: Mapping[str, float]) -> tuple[str, dict[str, float]] | None:
        """The law and parameters to use instead, if these are on the family's edge or in a rival parametrisation."""
        return None

    def time_ratio_power(self, phi: Array) -> Array | None:
        """``p`` such that the log hazard ratio is ``-p`` times the log time ratio, if the family has one."""
        return None

    def typical_log_time(self, phi: Array) -> Array:
        """A log time at which the cumulative hazard is near 1."""
        return phi[:, 0]

    def value_and_gradient(self, u: Array, row: Array | int, phi: Array, last: int = GRAD_LOG_TIME) -> Array:
        """The kernel's jet as far as its row ``last``, at log times of any shape, each under a row of ``phi``."""
        shape = np.broadcast_shapes(np.shape(u), np.shape(row))
        flat_times = np.broadcast_to(np.asarray(u, float), shape).ravel()
        flat_rows = np.broadcast_to(np.asarray(row, np.int64), shape).ravel()
        flat = value_and_gradient.evaluate_baseline(
            self.kernel.address, flat_times, flat_rows, np.ascontiguousarray(phi), self.basis, last + 1
        )
        return flat.reshape(*flat.shape[:2], *shape)

    def log_cumhaz(self, u: Array, row: Array | int, phi: Array) -> Array:
        """At time ``exp(u)``."""
        return self.value_and_gradient(u, row, phi, last=VALUE)[LOG_CUMHAZ, VALUE]

    def log_hazard(self, u: Array, row: Array | int, phi: Array) -> Array:
        """At time ``exp(u)``; at time 0, its limit."""
        inside = np.clip(u, -MAX_ABS_LOG, MAX_ABS_LOG)
        of_log_time = self.value_and_gradient(inside, row, phi)[LOG_HAZARD]
        power = of_log_time[GRAD_LOG_TIME] - 1  # the hazard goes as time to this power
        with np.errstate(invalid="ignore"):
            at_limit = np.isneginf(u) & (np.abs(power) > _LEVEL_SLOPE)
            return np.where(at_limit, -np.sign(power) * np.inf, of_log_time[VALUE] - inside)

    def inverse_log_cumhaz(self, log_cumhaz: Array, row: Array | int, phi: Array) -> Array:
        """The log time at which the log cumulative hazard is reached; infinite if it never is."""

        def curve(u: Array) -> tuple[Array, Array]:
            reached = self.value_and_gradient(u, row, phi)[LOG_CUMHAZ]
            return reached[VALUE], reached[GRAD_LOG_TIME]

        return invert_increasing(curve, np.asarray(log_cumhaz), self.typical_log_time(phi)[row])
