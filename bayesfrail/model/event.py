"""One kind of event: its response, and the parts that make up its hazard."""

import math
from dataclasses import dataclass, field
from types import ModuleType
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array, ArrayOrTensor, Numeric
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.effects import BaselineShift, CovariateEffects
from bayesfrail.formula.extensions import CURE
from bayesfrail.model.baselines import ModelBaseline, ParametricBaseline
from bayesfrail.model.group_effects import GroupStructure
from bayesfrail.model.layout import ParameterBlock
from bayesfrail.model.parameters import Parameters
from bayesfrail.model.predictor import LinearPredictor, PredictorMap
from bayesfrail.terms.design import DesignRows

# A large change in a side predictor. For each sd of a covariate, the default prior's sd is 2.5 times as much.
_LARGE_LOGIT = 0.4
_LARGE_MOVE = 0.2  # of the sd of the parameter's own prior
_LARGE_MOVE_OF_RATE = 1.0  # whose own prior is narrow, since it must suit the longest lives


class CentringOrigin(NamedTuple):
    """The subject and the unit of time that the kernel's parameters refer to: as numbers, or as a graph's constants.

    ``mean`` is the average subject, whether or not the covariates are centred there.
    """

    centre: ArrayOrTensor
    mean: ArrayOrTensor
    offset_centre: Numeric
    log_unit: Numeric


@dataclass(frozen=True)
class EventModel:
    """What one formula describes. At frailty 1, a row's law is its stratum's baseline, shifted by its predictor."""

    data: SurvivalData
    baseline: ModelBaseline
    effects: CovariateEffects
    predictor: LinearPredictor
    groups: GroupStructure = field(default_factory=GroupStructure)

    @property
    def parametric_baseline(self) -> ParametricBaseline:
        """The baseline, for what works only with one that has a law."""
        assert isinstance(self.baseline, ParametricBaseline)
        return self.baseline

    @property
    def effect_scale(self) -> float:
        """The size of a large change in the predictor."""
        return self.effects.coefficient_scale(self.baseline.time_scale.spread)

    @property
    def origin(self) -> CentringOrigin:
        predictor = self.predictor
        return CentringOrigin(
            predictor.centre, predictor.mean, predictor.offset_centre, self.baseline.time_scale.log_unit
        )

    @property
    def predictor_map(self) -> PredictorMap:
        return self.predictor.predictor_map

    @property
    def hazard_breakpoints(self) -> list[float]:
        """The knots of the baseline and of the changing effects, at which the hazard may not be smooth."""
        return [*(self.baseline.knots or []), *self.predictor_map.knots]

    @property
    def is_origin_sensitive(self) -> Array:
        """Which steady covariates are far from their origin, where that multiplies hazards of different shapes."""
        matters = bool(self.predictor_map.baseline_parameters) and not self.effects.is_aft
        return self.predictor.is_off_centre & self.predictor.is_main & matters

    @property
    def coefficient_units(self) -> Array:
        """For each coefficient, what its predictor counts in on the kernel's clock. Only a rate's is not 1."""
        units = np.ones(len(self.predictor.columns))
        for name in self.predictor_map.baseline_parameters:
            if name in self.parametric_baseline.rate_names:
                units[self.predictor_map.coefficient_slice(name)] = math.exp(-self.baseline.time_scale.log_unit)
        return units

    def remaining_centres(self, origin: CentringOrigin) -> tuple[Numeric, Numeric]:
        """What is still to be taken from the covariates of its rows, and from their offsets."""
        return origin.centre[:, None], origin.offset_centre

    def parameter_blocks(self) -> list[ParameterBlock]:
        """The coefficients and the baseline's parameters."""
        no_effects = np.zeros((1, len(self.predictor.columns)))
        of_baseline = self.baseline.parameter_blocks(self.shift_to_zero_covariates(no_effects))
        large_effects = {"": self.effect_scale, CURE: _LARGE_LOGIT}
        for block in of_baseline:
            if block.name in self.predictor_map.baseline_parameters and block.prior is not None:
                share = _LARGE_MOVE_OF_RATE if block.name in self.parametric_baseline.rate_names else _LARGE_MOVE
                large_effects[block.name] = share * float(block.prior.arguments["sigma"])
        return [*self.predictor.parameter_blocks(large_effects), *of_baseline]

    def linear_predictor(self, parameters: Parameters, rows: DesignRows) -> Array:
        """Values by rows, with the effects of the rows' groups."""
        values = self.predictor(parameters.beta, rows)
        return (
            values + self.groups.predictor_contribution(parameters.groups, rows) if self.groups.latent_terms else values
        )

    def baseline_shift(self, predictor: Array) -> BaselineShift:
        """From the kernel's law to that of a row with this predictor, on the user's clock."""
        return self.effects.baseline_shift(predictor, self.baseline.time_scale.log_unit)

    def shift_to_zero_covariates(
        self, beta: ArrayOrTensor, origin: CentringOrigin | None = None, xp: ModuleType = np
    ) -> BaselineShift:
        """From the kernel's law to the one that is reported, at covariates 0, with a row for each ``beta``."""
        centre, _, offset_centre, log_unit = origin or self.origin
        at_zero = -(beta * centre)
        steady = at_zero * self.predictor.is_main.astype(float) if self.predictor_map else at_zero
        moves = {
            name: at_zero[..., self.predictor_map.coefficient_slice(name)].sum(axis=-1)[..., None]
            for name in self.predictor_map.baseline_parameters
        }
        shift = self.effects.baseline_shift((steady.sum(axis=-1) - offset_centre)[..., None], log_unit)
        return shift._replace(offsets=moves)
