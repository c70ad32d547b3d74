"""One kind of event: its response, and the parts that make up its hazard."""

from dataclasses import dataclass, field
from types import ModuleType
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array, Numeric, Operand
from bayesfrail.data.design import Rows
from bayesfrail.data.survival import SurvivalData
from bayesfrail.laws.effects import Effects, Shift
from bayesfrail.likelihood.baselines import ModelBaseline, ParametricBaseline
from bayesfrail.likelihood.groups import Groups
from bayesfrail.likelihood.layout import Block
from bayesfrail.likelihood.parameters import Parameters
from bayesfrail.likelihood.predictor import Predictor


class Origin(NamedTuple):
    """The subject and the unit of time that the kernel's parameters refer to: as numbers, or as a graph's constants."""

    centre: Operand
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
        return Origin(self.predictor.centre, self.predictor.offset_centre, self.baseline.scale.log_unit)

    def centred_at(self, origin: Origin) -> tuple[Numeric, Numeric]:
        """What is still to be taken from the covariates of its rows, and from their offsets."""
        return origin.centre[:, None], origin.offset_centre

    def blocks(self) -> list[Block]:
        """The coefficients and the baseline's parameters."""
        coefficients = self.predictor.block(self.large_effect)
        no_effects = np.zeros((1, len(self.predictor.terms)))
        return [coefficients, *self.baseline.blocks(self.shift_to_zero(no_effects))]

    def linear_predictor(self, parameters: Parameters, rows: Rows) -> Array:
        """Values by rows, with the effects of the rows' groups."""
        values = self.predictor(parameters.beta, rows)
        return values + self.groups.shift(parameters.groups, rows) if self.groups.latent else values

    def shift(self, predictor: Array) -> Shift:
        """From the kernel's law to that of a row with this predictor, on the user's clock."""
        return self.effects.shift(predictor, self.baseline.scale.log_unit)

    def shift_to_zero(self, beta: Operand, origin: Origin | None = None, xp: ModuleType = np) -> Shift:
        """From the kernel's law to the one that is reported, at covariates 0, with a row for each ``beta``."""
        centre, offset_centre, log_unit = origin or self.origin
        at_zero = -((beta * centre).sum(axis=-1) + offset_centre)
        return self.effects.shift(at_zero[..., None], log_unit)
