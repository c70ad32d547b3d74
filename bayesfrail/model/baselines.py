"""The three kinds of baseline that a model can have: a named law, a flexible one, or a step function.

What the data say of time before any fit: a typical time, and the spread about it.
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

_NO_SPREAD = 1e-7  # log event times that vary by less are all the same, but for rounding


class TimeScale(NamedTuple):
    """The log scale and the reciprocal shape of a rough Weibull fit.

    A kernel's clock counts in units of ``exp(log_unit)``. ``spread`` is the sd of the log event times.
    """

    log_unit: float = 0.0
    spread: float = 1.0

    @classmethod
    @np.errstate(divide="ignore")
    def from_data(cls, data: SurvivalData) -> "TimeScale":
        """Given the shape, the scale is that of maximum likelihood."""
        outcome = data.response
        weights = data.weights.row_weights
        if not (outcome.midpoint > 0).any():
            raise DataError(
                f"Column '{data.response_name('time', 'lower')}' is 0 in every row: "
                "there is no follow-up to learn from."
            )
        log_time = np.log(outcome.midpoint)
        failures = weights[outcome.has_event].sum()
        spread = weighted_sd(log_time[outcome.has_event], weights[outcome.has_event]) if failures > 2 else 0.0
        if not spread > _NO_SPREAD:
            spread = 1.0

        latest = log_time.max()
        exposure = np.exp((log_time - latest) / spread)
        if outcome.start is not None:
            exposure -= np.exp((np.log(outcome.start) - latest) / spread)
        per_failure = np.sum(exposure * weights) / max(failures, 0.5)
        return cls(float(latest + spread * math.log(per_failure)), spread)


NONPARAMETRIC = "nonparametric"
_WIDEST_SPREAD = 5  # of log times, that narrows the prior of a rate any further
_PRIOR_UNITS = 2.5  # in the sd of the prior of a rate


def _strata_of(data: SurvivalData) -> Coords:
    if not data.formula.strata:
        return {}
    return {"stratum": [str(label) for label in data.design.strata]}


@dataclass(frozen=True)
class ModelBaseline:
    """The hazard of an average subject in each stratum. As it stands, this class has no parameters.

    Attributes
    ----------
    name : str
    strata : mapping
        The dimension ``stratum`` with its labels, or nothing if the formula has no strata.
    scale : TimeScale
    knots : list of float or None
        The inner knots, on the user's clock.
    """

    name: str
    strata: Coords
    time_scale: TimeScale
    knots: list[float] | None

    @classmethod
    def from_data(cls, name: str, data: SurvivalData, effects: CovariateEffects, knots: KnotsArgument) -> Self:
        """The baseline that suits some data."""
        raise NotImplementedError

    def to_state(self) -> dict[str, object]:
        """What ``learn`` has found, as plain data."""
        return self.time_scale._asdict()

    @classmethod
    def from_state(cls, name: str, data: SurvivalData, effects: CovariateEffects, state: Mapping[str, Any]) -> Self:
        """The inverse of ``state``."""
        return cls(name, _strata_of(data), TimeScale(state["log_unit"], state["spread"]), None)

    @classmethod
    def default_effects(cls, name: str) -> CovariateEffects:
        return PH

    @classmethod
    def check_options(cls, name: str, effects: CovariateEffects, knots: KnotsArgument) -> None:
        """Refuse what this kind of baseline cannot take."""
        if knots is not None:
            raise ValueError(
                f"knots belong to the baselines {' and '.join(map(repr, FLEXIBLE_BASELINES))}, not to {name!r}."
            )

    @classmethod
    def check_response(cls, data: SurvivalData) -> None:
        """Refuse a response that this kind of baseline cannot describe."""
        raise NotImplementedError

    @classmethod
    def check_delayed_entry(cls) -> None:
        """Refuse to say what the hazard was before anyone was at risk, if this kind of baseline cannot."""

    @property
    def n_strata(self) -> int:
        return math.prod(map(len, self.strata.values()))

    @property
    def phi_shape(self) -> tuple[int, int]:
        """Of one value of ``phi``."""
        return self.n_strata, 0

    @property
    def phi_lower_bound(self) -> Array:
        """The least value of ``phi``."""
        return np.zeros(self.phi_shape)

    @property
    def ancillary_parameters(self) -> tuple[str, ...]:
        """The parameters that can have covariates."""
        return ()

    def allows_centring(self, effects: CovariateEffects, moved: Collection[str]) -> bool:
        """Whether moving the steady covariates' origin leaves the model as it is, if the ``moved`` parameters vary."""
        return True

    def is_nested_in(self, other: "ModelBaseline") -> bool:
        """Whether it is the other baseline, or lies in its interior."""
        return self.name == other.name

    def time_ratio_power(self, phi: Array) -> Array | None:
        """``p`` such that the log hazard ratio is ``-p`` times the log time ratio, for each row of ``phi``; or None."""
        return None

    def coordinate_labels(self) -> list[str]:
        """For each element of ``phi``, the label of the user's parameter that it chiefly stands for."""
        return []

    def parameter_blocks(self, shift: BaselineShift) -> list[ParameterBlock]:
        """The user's parameters. ``shift`` leads to the user's law from the kernel's, if no covariate has an effect."""
        return []

    def to_user(self, phi: Array, shift: BaselineShift, xp: ModuleType = np) -> dict[str, Array]:
        """Each block's values on its link scale, from ``phi``: strata by the kernel's, after any leading axes."""
        return {}

    def from_user(self, linked: Mapping[str, Array], count: int, shift: BaselineShift, xp: ModuleType = np) -> Array:
        """The inverse of ``to_user``, for ``count`` values."""
        return np.zeros((count, *self.phi_shape))


class NonparametricBaseline(ModelBaseline):
    """A step function that jumps at each event time. The jumps are not counted among the parameters."""

    @classmethod
    def from_data(cls, name: str, data: SurvivalData, effects: CovariateEffects, knots: KnotsArgument) -> Self:
        return cls(name, _strata_of(data), TimeScale(), None)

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
    """One of the named laws. Each of its parameters is a block, with an element for each stratum."""

    @classmethod
    def from_data(cls, name: str, data: SurvivalData, effects: CovariateEffects, knots: KnotsArgument) -> Self:
        return cls(name, _strata_of(data), TimeScale.from_data(data), None)

    @classmethod
    def default_effects(cls, name: str) -> CovariateEffects:
        return LIFETIME_DISTRIBUTIONS[name].default_effects

    @classmethod
    def check_response(cls, data: SurvivalData) -> None:
        instant = (data.response.time == 0) & data.response.is_exact_event
        if instant.any():
            remedy = "A parametric model gives that no probability: use a small positive time, or Interval(0, t)."
            columns.raise_column_error(
                data.response_name("time", "lower"), "has an event at time 0", data.frame.index, instant, remedy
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
        """The kernel's table."""
        return self.distribution.basis

    @property
    def rate_names(self) -> list[str]:
        """The names of the blocks that are per unit of time."""
        return [parameter.name for parameter in self.distribution.parameters if parameter.is_per_unit_time]

    def convergence_hint(self, place: int) -> str:
        """What to try if the likelihood has no maximum in an element of ``phi``, or nothing."""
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

    def allows_centring(self, effects: CovariateEffects, moved: Collection[str]) -> bool:
        """A rate's moves depend on the clock. And most levels make up for a hazard ratio only at one shape."""
        if moved:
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
        by_name = dict(
            zip((parameter.name for parameter in self.distribution.parameters), self._by_parameter(labels, 1))
        )
        return np.stack([by_name[name] for name in self.distribution.phi_names], axis=-1).ravel().tolist()

    def _block(self, parameter: BaselineParameter, start: Array) -> ParameterBlock:
        log_unit, spread = self.time_scale
        mean = parameter.prior_mean + parameter.log_time_sd_power * math.log(spread)
        sd = parameter.prior_sd
        unit = 1.0
        if parameter.is_per_unit_time:
            sd = sd / math.exp(log_unit) / math.expm1(min(spread, _WIDEST_SPREAD))
            unit = sd / _PRIOR_UNITS
        is_level = parameter.name == self.distribution.location_parameter
        prior = None if is_level else DefaultPrior.normal_on_link_scale(parameter.link, mean, sd)
        return ParameterBlock(parameter.name, Role.BASELINE, self.strata, parameter.link, prior, start, unit)

    def parameter_blocks(self, shift: BaselineShift) -> list[ParameterBlock]:
        start = self.to_user(self.starting_values[0][None], shift)
        return [self._block(parameter, start[parameter.name].ravel()) for parameter in self.distribution.parameters]

    def _by_block(self, by_parameter: Sequence[ArrayOrTensor], xp: ModuleType) -> dict[str, Array]:
        """Each block's values, from values by strata of each of the law's parameters."""
        return {parameter.name: values for parameter, values in zip(self.distribution.parameters, by_parameter)}

    def _by_parameter(self, by_block: Mapping[str, Array], count: int) -> list[Array]:
        """The inverse of ``_by_block``."""
        return [by_block[parameter.name].reshape((count, self.n_strata)) for parameter in self.distribution.parameters]

    @np.errstate(all="ignore")
    def to_user(self, phi: Array, shift: BaselineShift, xp: ModuleType = np) -> dict[str, Array]:
        by_coordinate = [phi[..., k] for k in range(self.distribution.n_parameters)]
        named = self._by_block(self.distribution.phi_to_user(by_coordinate, shift, xp), xp)
        return named | {name: named[name] + move for name, move in shift.offsets.items()}

    @np.errstate(all="ignore")
    def from_user(self, linked: Mapping[str, Array], count: int, shift: BaselineShift, xp: ModuleType = np) -> Array:
        unmoved = {name: linked[name].reshape((count, self.n_strata)) - move for name, move in shift.offsets.items()}
        return xp.stack(
            self.distribution.user_to_phi(self._by_parameter({**linked, **unmoved}, count), shift, xp), axis=-1
        )


@dataclass(frozen=True)
class FlexibleBaseline(ParametricBaseline):
    """A piecewise or spline hazard. Its heights are one block, ``rate``.

    Attributes
    ----------
    end : float
        The end of follow-up.
    smooth : bool
        Whether the hazard has a continuous slope, as it must if covariates move the clock.
    """

    knots: list[float]
    follow_up_end: float
    is_smooth: bool

    @classmethod
    def from_data(cls, name: str, data: SurvivalData, effects: CovariateEffects, knots: KnotsArgument) -> Self:
        placed = data.knot_placer.baseline_knots(knots, FLEXIBLE_BASELINES[name].n_default_knots)
        return cls(
            name, _strata_of(data), TimeScale.from_data(data), placed, data.response.end_of_follow_up, effects.is_aft
        )

    def to_state(self) -> dict[str, object]:
        return super().to_state() | {"knots": self.knots, "end": self.follow_up_end}

    @classmethod
    def from_state(cls, name: str, data: SurvivalData, effects: CovariateEffects, state: Mapping[str, Any]) -> Self:
        scale = TimeScale(state["log_unit"], state["spread"])
        return cls(name, _strata_of(data), scale, state["knots"], state["end"], effects.is_aft)

    @classmethod
    def default_effects(cls, name: str) -> CovariateEffects:
        return FLEXIBLE_BASELINES[name].default_effects

    @classmethod
    def check_options(cls, name: str, effects: CovariateEffects, knots: KnotsArgument) -> None:
        """It takes them all."""

    @cached_property
    def distribution(self) -> Baseline:
        unit = math.exp(self.time_scale.log_unit)
        return FLEXIBLE_BASELINES[self.name](np.array(self.knots) / unit, self.follow_up_end / unit, self.is_smooth)

    def parameter_blocks(self, shift: BaselineShift) -> list[ParameterBlock]:
        start = self.to_user(self.starting_values[0][None], shift)
        coords = {"basis": range(1, self.distribution.n_parameters + 1), **self.strata}
        return [ParameterBlock("rate", Role.BASELINE, coords, SQRT_LINK, start=start["rate"].ravel())]

    def _by_block(self, by_parameter: Sequence[ArrayOrTensor], xp: ModuleType) -> dict[str, Array]:
        return {"rate": xp.stack(by_parameter, axis=-2)}

    def _by_parameter(self, by_block: Mapping[str, Array], count: int) -> list[Array]:
        rates = by_block["rate"].reshape((count, self.distribution.n_parameters, self.n_strata))
        return [rates[:, k] for k in range(self.distribution.n_parameters)]


def find_baseline(name: str) -> tuple[str, type[ModelBaseline]]:
    """The proper name and the kind of the baseline that a user names."""
    name = canonical_baseline_name(name, "baseline", [*FLEXIBLE_BASELINES, NONPARAMETRIC])
    if name == NONPARAMETRIC:
        return name, NonparametricBaseline
    return name, FlexibleBaseline if name in FLEXIBLE_BASELINES else ParametricBaseline
