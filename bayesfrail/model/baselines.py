"""The three kinds of baseline that a model can have: a named distribution, a flexible one, or a step function.

A baseline has two sets of parameters. The user's are those of a summary. The compiled likelihood (the *kernel*) takes
``phi``, ``(n_strata, n_phi)``, which is unconstrained and describes an average subject on a clock rescaled by
``TimeScale``. A ``BaselineShift`` takes the kernel's distribution to the user's. ``xp`` is the array module.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple, Self

import numpy as np

from bayesfrail._types import Array, ArrayOrTensor
from bayesfrail.data.knots import KnotsArgument
from bayesfrail.data.survival import SurvivalData
from bayesfrail.data.weights import weighted_sd
from bayesfrail.distributions.baselines.base import Baseline, BaselineParameter
from bayesfrail.distributions.baselines.flexible import FLEXIBLE_BASELINES
from bayesfrail.distributions.baselines.registry import LIFETIME_DISTRIBUTIONS, canonical_baseline_name
from bayesfrail.distributions.effects import PH, BaselineShift, CovariateEffects
from bayesfrail.distributions.links import SQRT_LINK
from bayesfrail.errors import DataError
from bayesfrail.io import columns
from bayesfrail.model.layout import Coords, DefaultPrior, ParameterBlock, Role

_MIN_LOG_TIME_SD = 1e-7  # log event times that vary by less are all the same, but for rounding


class TimeScale(NamedTuple):
    """The log scale and the reciprocal shape of a rough Weibull fit.

    A kernel's clock counts in units of ``exp(log_unit)``. ``spread`` is the sd of the log event times.
    """

    log_unit: float = 0.0
    spread: float = 1.0

    @classmethod
    @np.errstate(divide="ignore")
    def from_data(cls, data: SurvivalData) -> "TimeScale":
        """Take the shape from the sd of the log event times, and the scale that then maximises the likelihood."""
        response = data.response
        weights = data.weights.row_weights
        if not (response.midpoint > 0).any():
            raise DataError(
                f"Column '{data.response_name('time', 'lower')}' is 0 in every row: "
                "there is no follow-up to learn from."
            )
        log_time = np.log(response.midpoint)
        failures = weights[response.has_event].sum()
        spread = weighted_sd(log_time[response.has_event], weights[response.has_event]) if failures > 2 else 0.0
        if not spread > _MIN_LOG_TIME_SD:
            spread = 1.0

        latest = log_time.max()
        exposure = np.exp((log_time - latest) / spread)
        if response.start is not None:
            exposure -= np.exp((np.log(response.start) - latest) / spread)
        per_failure = np.sum(exposure * weights) / max(failures, 0.5)
        return cls(float(latest + spread * math.log(per_failure)), spread)


NONPARAMETRIC = "nonparametric"
_MAX_LOG_TIME_SD = 5  # a larger sd of the log times narrows the prior of a rate no further
_RATE_PRIOR_WIDTH = 2.5  # a rate's prior sd, in units of its ``typical_scale``


def _stratum_coords(data: SurvivalData) -> Coords:
    if not data.formula.strata:
        return {}
    return {"stratum": [str(label) for label in data.design.strata]}


@dataclass(frozen=True)
class ModelBaseline:
    """The hazard of an average subject in each stratum. This base class has no parameters.

    Attributes
    ----------
    name : str
    strata : mapping
        The dimension ``stratum`` with its labels, or nothing if the formula has no strata.
    time_scale : TimeScale
    knots : list of float or None
        The inner knots, on the user's clock.
    """

    name: str
    strata: Coords
    time_scale: TimeScale
    knots: list[float] | None

    @classmethod
    def from_data(cls, name: str, data: SurvivalData, effects: CovariateEffects, knots: KnotsArgument) -> Self:
        """Return the baseline with its time scale and any knots chosen from the data."""
        raise NotImplementedError

    def to_state(self) -> dict[str, object]:
        """Return what ``from_data`` chose, as plain data to be saved."""
        return self.time_scale._asdict()

    @classmethod
    def from_state(cls, name: str, data: SurvivalData, effects: CovariateEffects, state: Mapping[str, Any]) -> Self:
        """Invert ``to_state``."""
        return cls(name, _stratum_coords(data), TimeScale(state["log_unit"], state["spread"]), None)

    @classmethod
    def default_effects(cls, name: str) -> CovariateEffects:
        return PH

    @classmethod
    def check_options(cls, name: str, effects: CovariateEffects, knots: KnotsArgument) -> None:
        """Raise if this kind of baseline cannot take the effects or the knots."""
        if knots is not None:
            raise ValueError(
                f"knots belong to the baselines {' and '.join(map(repr, FLEXIBLE_BASELINES))}, not to {name!r}."
            )

    @classmethod
    def check_response(cls, data: SurvivalData) -> None:
        """Raise if this kind of baseline cannot describe the response."""
        raise NotImplementedError

    @classmethod
    def check_delayed_entry(cls) -> None:
        """Raise if this kind of baseline cannot say what the hazard was before anyone was at risk."""

    @property
    def n_strata(self) -> int:
        return math.prod(map(len, self.strata.values()))

    @property
    def phi_shape(self) -> tuple[int, int]:
        """The shape of ``phi`` in one parameter set, ``(n_strata, n_phi)``."""
        return self.n_strata, 0

    @property
    def phi_lower_bound(self) -> Array:
        """The lower bound of each element of ``phi``."""
        return np.zeros(self.phi_shape)

    @property
    def ancillary_parameters(self) -> tuple[str, ...]:
        """The parameters that can have covariates."""
        return ()

    def allows_centring(self, effects: CovariateEffects, varying: Collection[str]) -> bool:
        """Return whether centring the main predictor's covariates leaves the model unchanged.

        ``varying`` names the baseline's parameters that have covariates.
        """
        return True

    def is_nested_in(self, other: "ModelBaseline") -> bool:
        """Return whether this baseline is ``other``, or lies in its interior."""
        return self.name == other.name

    def time_ratio_power(self, phi: Array) -> Array | None:
        """Return ``p`` for each row of ``phi``, if ``log hazard ratio = -p * log time ratio`` holds; else None."""
        return None

    def coordinate_labels(self) -> list[str]:
        """Return, for each element of ``phi``, the label of the user's parameter that it chiefly stands for."""
        return []

    def parameter_blocks(self, shift: BaselineShift) -> list[ParameterBlock]:
        """Return the blocks of the user's parameters. ``shift`` is the one for coefficients of 0."""
        return []

    def to_user(self, phi: Array, shift: BaselineShift, xp: ModuleType = np) -> dict[str, Array]:
        """Return each block's values on its link scale, by name, from ``phi`` of shape ``(..., n_strata, n_phi)``."""
        return {}

    def from_user(self, linked: Mapping[str, Array], n_sets: int, shift: BaselineShift, xp: ModuleType = np) -> Array:
        """Invert ``to_user``, giving ``(n_sets, n_strata, n_phi)``."""
        return np.zeros((n_sets, *self.phi_shape))


class NonparametricBaseline(ModelBaseline):
    """A step function that jumps at each event time. The jumps are not counted among the parameters."""

    @classmethod
    def from_data(cls, name: str, data: SurvivalData, effects: CovariateEffects, knots: KnotsArgument) -> Self:
        return cls(name, _stratum_coords(data), TimeScale(), None)

    @classmethod
    def check_options(cls, name: str, effects: CovariateEffects, knots: KnotsArgument) -> None:
        if effects.is_aft:
            raise ValueError(
                "The nonparametric baseline takes effects='ph' only. For 'aft', name a baseline such as 'weibull'."
            )
        super().check_options(name, effects, knots)

    @classmethod
    def check_response(cls, data: SurvivalData) -> None:
        if data.response.upper is not None:
            raise ValueError(
                "Interval-censored data need a parametric baseline, such as baseline='weibull' or 'spline'."
            )

    @classmethod
    def check_delayed_entry(cls) -> None:
        raise ValueError(
            "delayed_entry=True with a frailty needs a parametric baseline, such as 'spline': it depends on the "
            "hazard before entry, which a nonparametric baseline cannot estimate."
        )


class ParametricBaseline(ModelBaseline):
    """A named lifetime distribution. Each of its parameters is a block, with an element for each stratum."""

    @classmethod
    def from_data(cls, name: str, data: SurvivalData, effects: CovariateEffects, knots: KnotsArgument) -> Self:
        return cls(name, _stratum_coords(data), TimeScale.from_data(data), None)

    @classmethod
    def default_effects(cls, name: str) -> CovariateEffects:
        return LIFETIME_DISTRIBUTIONS[name].default_effects

    @classmethod
    def check_response(cls, data: SurvivalData) -> None:
        is_event_at_zero = (data.response.time == 0) & data.response.is_exact_event
        if is_event_at_zero.any():
            remedy = "A parametric model gives that no probability: use a small positive time, or Interval(0, t)."
            columns.raise_column_error(
                data.response_name("time", "lower"),
                "has an event at time 0",
                data.frame.index,
                is_event_at_zero,
                remedy,
            )

    @cached_property
    def distribution(self) -> Baseline:
        return LIFETIME_DISTRIBUTIONS[self.name]

    @property
    def phi_shape(self) -> tuple[int, int]:
        return self.n_strata, self.distribution.n_parameters

    @property
    def phi_lower_bound(self) -> Array:
        return np.broadcast_to(self.distribution.phi_lower_bound, self.phi_shape)

    @property
    def basis(self) -> Array:
        """The table that the kernel needs for a flexible baseline, which is empty for a named distribution."""
        return self.distribution.basis

    @property
    def rate_names(self) -> list[str]:
        """The names of the blocks that are per unit of time."""
        return [parameter.name for parameter in self.distribution.parameters if parameter.is_per_unit_time]

    def convergence_hint(self, index: int) -> str:
        """Return any advice for a likelihood that has no maximum in this element of the flattened ``phi``."""
        return self.distribution.convergence_hint

    @cached_property
    def starting_values(self) -> list[Array]:
        """Values of ``phi`` near the data, best first."""
        return [
            np.tile(start, (self.n_strata, 1)) for start in self.distribution.starting_values(self.time_scale.spread)
        ]

    @property
    def ancillary_parameters(self) -> tuple[str, ...]:
        return self.distribution.ancillary_parameters

    def allows_centring(self, effects: CovariateEffects, varying: Collection[str]) -> bool:
        # The offsets of a rate depend on the clock, which centring rescales under AFT. Under PH, most location
        # parameters can absorb a hazard ratio only if every row has the same shape.
        if varying:
            return not self.rate_names if effects.is_aft else self.distribution.is_location_hazard_factor
        return effects.is_aft or self.distribution.is_ph_family

    def is_nested_in(self, other: ModelBaseline) -> bool:
        if self.name == other.name:
            return set(self.knots or []) <= set(other.knots or [])
        return isinstance(other, ParametricBaseline) and self.distribution.is_nested_in(other.distribution)

    def time_ratio_power(self, phi: Array) -> Array | None:
        return self.distribution.time_ratio_power(phi)

    def coordinate_labels(self) -> list[str]:
        labels = {block.name: np.array([block.labels]) for block in self.parameter_blocks(BaselineShift())}
        parameter_labels = dict(
            zip((parameter.name for parameter in self.distribution.parameters), self._to_parameter_values(labels, 1))
        )
        return np.stack([parameter_labels[name] for name in self.distribution.phi_names], axis=-1).ravel().tolist()

    def _block(self, parameter: BaselineParameter, start: Array) -> ParameterBlock:
        """Return one parameter's block. The location parameter gets no default prior here."""
        log_unit, spread = self.time_scale
        mean = parameter.prior_mean + parameter.log_time_sd_power * math.log(spread)
        sd = parameter.prior_sd
        typical_scale = 1.0
        if parameter.is_per_unit_time:
            sd = sd / math.exp(log_unit) / math.expm1(min(spread, _MAX_LOG_TIME_SD))
            typical_scale = sd / _RATE_PRIOR_WIDTH
        is_location = parameter.name == self.distribution.location_parameter
        prior = None if is_location else DefaultPrior.normal_on_link_scale(parameter.link, mean, sd)
        return ParameterBlock(parameter.name, Role.BASELINE, self.strata, parameter.link, prior, start, typical_scale)

    def parameter_blocks(self, shift: BaselineShift) -> list[ParameterBlock]:
        start = self.to_user(self.starting_values[0][None], shift)
        return [self._block(parameter, start[parameter.name].ravel()) for parameter in self.distribution.parameters]

    def _to_block_values(self, parameter_values: Sequence[ArrayOrTensor], xp: ModuleType) -> dict[str, Array]:
        """Return each block's values by name, from a ``(..., n_strata)`` array for each baseline parameter."""
        return {parameter.name: values for parameter, values in zip(self.distribution.parameters, parameter_values)}

    def _to_parameter_values(self, block_values: Mapping[str, Array], n_sets: int) -> list[Array]:
        """Invert ``_to_block_values``."""
        return [
            block_values[parameter.name].reshape((n_sets, self.n_strata)) for parameter in self.distribution.parameters
        ]

    @np.errstate(all="ignore")
    def to_user(self, phi: Array, shift: BaselineShift, xp: ModuleType = np) -> dict[str, Array]:
        phi_columns = [phi[..., k] for k in range(self.distribution.n_parameters)]
        named = self._to_block_values(self.distribution.phi_to_user(phi_columns, shift, xp), xp)
        return named | {name: named[name] + offset for name, offset in shift.offsets.items()}

    @np.errstate(all="ignore")
    def from_user(self, linked: Mapping[str, Array], n_sets: int, shift: BaselineShift, xp: ModuleType = np) -> Array:
        without_offsets = {
            name: linked[name].reshape((n_sets, self.n_strata)) - offset for name, offset in shift.offsets.items()
        }
        return xp.stack(
            self.distribution.user_to_phi(self._to_parameter_values({**linked, **without_offsets}, n_sets), shift, xp),
            axis=-1,
        )


@dataclass(frozen=True)
class FlexibleBaseline(ParametricBaseline):
    """A piecewise or spline hazard. Its heights are one block, ``rate``.

    Attributes
    ----------
    follow_up_end : float
    is_smooth : bool
        Whether the hazard has a continuous slope, as it must under accelerated failure time.
    """

    knots: list[float]
    follow_up_end: float
    is_smooth: bool

    @classmethod
    def from_data(cls, name: str, data: SurvivalData, effects: CovariateEffects, knots: KnotsArgument) -> Self:
        inner_knots = data.knot_placer.baseline_knots(knots, FLEXIBLE_BASELINES[name].n_default_knots)
        return cls(
            name,
            _stratum_coords(data),
            TimeScale.from_data(data),
            inner_knots,
            data.response.end_of_follow_up,
            effects.is_aft,
        )

    def to_state(self) -> dict[str, object]:
        return super().to_state() | {"knots": self.knots, "end": self.follow_up_end}

    @classmethod
    def from_state(cls, name: str, data: SurvivalData, effects: CovariateEffects, state: Mapping[str, Any]) -> Self:
        scale = TimeScale(state["log_unit"], state["spread"])
        return cls(name, _stratum_coords(data), scale, state["knots"], state["end"], effects.is_aft)

    @classmethod
    def default_effects(cls, name: str) -> CovariateEffects:
        return FLEXIBLE_BASELINES[name].default_effects

    @classmethod
    def check_options(cls, name: str, effects: CovariateEffects, knots: KnotsArgument) -> None:
        """Accept any effects and knots."""

    @cached_property
    def distribution(self) -> Baseline:
        unit = math.exp(self.time_scale.log_unit)
        return FLEXIBLE_BASELINES[self.name](np.array(self.knots) / unit, self.follow_up_end / unit, self.is_smooth)

    def parameter_blocks(self, shift: BaselineShift) -> list[ParameterBlock]:
        start = self.to_user(self.starting_values[0][None], shift)
        coords = {"basis": range(1, self.distribution.n_parameters + 1), **self.strata}
        return [ParameterBlock("rate", Role.BASELINE, coords, SQRT_LINK, start=start["rate"].ravel())]

    def _to_block_values(self, parameter_values: Sequence[ArrayOrTensor], xp: ModuleType) -> dict[str, Array]:
        return {"rate": xp.stack(parameter_values, axis=-2)}

    def _to_parameter_values(self, block_values: Mapping[str, Array], n_sets: int) -> list[Array]:
        rates = block_values["rate"].reshape((n_sets, self.distribution.n_parameters, self.n_strata))
        return [rates[:, k] for k in range(self.distribution.n_parameters)]


def find_baseline(name: str) -> tuple[str, type[ModelBaseline]]:
    """Return the canonical name and the class of the baseline that a user names."""
    name = canonical_baseline_name(name, "baseline", [*FLEXIBLE_BASELINES, NONPARAMETRIC])
    if name == NONPARAMETRIC:
        return name, NonparametricBaseline
    return name, FlexibleBaseline if name in FLEXIBLE_BASELINES else ParametricBaseline
