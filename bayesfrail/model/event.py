"""One kind of event: its response, and the parts that make up its hazard."""

import math
from dataclasses import dataclass, field
from types import ModuleType
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array, Numeric, Operand
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.effects import Effects, Shift
from bayesfrail.formula.extensions import CURE
from bayesfrail.model.baselines import ModelBaseline, ParametricBaseline
from bayesfrail.model.group_effects import Groups
from bayesfrail.model.layout import Block
from bayesfrail.model.parameters import Parameters
from bayesfrail.model.predictor import Predictor, Routes
from bayesfrail.terms.design import Rows

# A large change in a side predictor. For each sd of a covariate, the default prior's sd is 2.5 times as much.
_LARGE_LOGIT = 0.4
_LARGE_MOVE = 0.2  # of the sd of the parameter's own prior
_LARGE_MOVE_OF_RATE = 1.0  # whose own prior is narrow, since it must suit the longest lives


class Origin(NamedTuple):
    """The subject and the unit of time that the kernel's parameters refer to: as numbers, or as a graph's constants.

    ``mean`` is the average subject, whether or not the covariates are centred there.
    """

    centre: Operand
    mean: Operand
    offset_centre: Numeric
    log_unit: Numeric


@dataclass(frozen=True)
class Event:
    """What one formula describes. At frailty 1, a row's law is its stratum's baseline, shifted by its predictor."""

    data: SurvivalData
    baseline: ModelBaseline
    effects: Effects
    predictor: Predictor
    groups: Groups = field(default_factory=Groups)

    @property
    def parametric_baseline(self) -> ParametricBaseline:
        """The baseline, for what works only with one that has a law."""
        assert isinstance(self.baseline, ParametricBaseline)
        return self.baseline

    @property
    def large_effect(self) -> float:
        """The size of a large change in the predictor."""
        return self.effects.typical_size(self.baseline.scale.spread)

    @property
    def origin(self) -> Origin:
        predictor = self.predictor
        return Origin(predictor.centre, predictor.mean, predictor.offset_centre, self.baseline.scale.log_unit)

    @property
    def routes(self) -> Routes:
        return self.predictor.routes

    @property
    def breaks(self) -> list[float]:
        """The knots of the baseline and of the changing effects, at which the hazard may not be smooth."""
        return [*(self.baseline.knots or []), *self.routes.knots]

    @property
    def off_centre_under_shapes(self) -> Array:
        """Which steady covariates are far from their origin, where that multiplies hazards of different shapes."""
        matters = bool(self.routes.moved) and not self.effects.moves_clock
        return self.predictor.is_off_centre & self.predictor.is_steady & matters

    @property
    def coefficient_units(self) -> Array:
        """For each coefficient, what its predictor counts in on the kernel's clock. Only a rate's is not 1."""
        units = np.ones(len(self.predictor.columns))
        for name in self.routes.moved:
            if name in self.parametric_baseline.rates:
                units[self.routes.span_of(name)] = math.exp(-self.baseline.scale.log_unit)
        return units

    def centred_at(self, origin: Origin) -> tuple[Numeric, Numeric]:
        """What is still to be taken from the covariates of its rows, and from their offsets."""
        return origin.centre[:, None], origin.offset_centre

    def blocks(self) -> list[Block]:
        """The coefficients and the baseline's parameters."""
        no_effects = np.zeros((1, len(self.predictor.columns)))
        of_baseline = self.baseline.blocks(self.shift_to_zero(no_effects))
        large_effects = {"": self.large_effect, CURE: _LARGE_LOGIT}
        for block in of_baseline:
            if block.name in self.routes.moved and block.prior is not None:
                share = _LARGE_MOVE_OF_RATE if block.name in self.parametric_baseline.rates else _LARGE_MOVE
                large_effects[block.name] = share * float(block.prior.arguments["sigma"])
        return [*self.predictor.blocks(large_effects), *of_baseline]

    def linear_predictor(self, parameters: Parameters, rows: Rows) -> Array:
        """Values by rows, with the effects of the rows' groups."""
        values = self.predictor(parameters.beta, rows)
        return values + self.groups.shift(parameters.groups, rows) if self.groups.latent else values

    def shift(self, predictor: Array) -> Shift:
        """From the kernel's law to that of a row with this predictor, on the user's clock."""
        return self.effects.shift(predictor, self.baseline.scale.log_unit)

    def shift_to_zero(self, beta: Operand, origin: Origin | None = None, xp: ModuleType = np) -> Shift:
        """From the kernel's law to the one that is reported, at covariates 0, with a row for each ``beta``."""
        centre, _, offset_centre, log_unit = origin or self.origin
        at_zero = -(beta * centre)
        steady = at_zero * self.predictor.is_steady.astype(float) if self.routes else at_zero
        moves = {name: at_zero[..., self.routes.span_of(name)].sum(axis=-1)[..., None] for name in self.routes.moved}
        shift = self.effects.shift((steady.sum(axis=-1) - offset_centre)[..., None], log_unit)
        return shift._replace(moves=moves)
