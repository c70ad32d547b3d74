"""The model of one kind of event: its data, baseline, linear predictors and group terms.

The compiled likelihood (the *kernel*) takes the baseline of a centred subject, on a rescaled clock. A
``BaselineShift`` takes that to the baseline of another subject, in the user's unit of time. The *main* predictor acts
on the hazard or on time; an *ancillary* one acts on a baseline parameter or on the cure fraction.
"""

import math
from collections.abc import Sequence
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

# A large change in an ancillary predictor. For each sd of a covariate, the default prior's sd is 2.5 times as much.
_LARGE_LOGIT = 0.4
_LARGE_OFFSET = 0.2  # as a share of the sd of the baseline parameter's prior
_LARGE_RATE_OFFSET = 1.0  # larger, since a rate's prior is narrow: it must suit the longest lives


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
    """The model that one formula describes, with the rows at risk of its event as ``data``.

    At frailty 1, a row's lifetime distribution is its stratum's baseline, shifted by its linear predictor.
    """

    data: SurvivalData
    baseline: ModelBaseline
    effects: CovariateEffects
    predictor: LinearPredictor
    groups: GroupStructure = field(default_factory=GroupStructure)

    @property
    def parametric_baseline(self) -> ParametricBaseline:
        """The baseline, for callers that need it to be parametric."""
        assert isinstance(self.baseline, ParametricBaseline)
        return self.baseline

    @property
    def effect_scale(self) -> float:
        """The size of a large change in the main predictor, which scales the default priors."""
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
        """The knots of the baseline and of the time-varying effects, at which the hazard may not be smooth."""
        return [*(self.baseline.knots or []), *self.predictor_map.knots]

    @property
    def is_origin_sensitive(self) -> Array:
        """The mask of the main covariates whose origin is outside the data and affects the fit: ``(n_coefficients,)``.

        The origin matters under proportional hazards if covariates also change the baseline's shape.
        """
        matters = bool(self.predictor_map.baseline_parameters) and not self.effects.is_aft
        return self.predictor.is_off_centre & self.predictor.is_main & matters

    @property
    def coefficient_units(self) -> Array:
        """The unit of each coefficient's predictor on the kernel's clock, ``(n_coefficients,)``: 1 but for a rate."""
        units = np.ones(len(self.predictor.columns))
        for name in self.predictor_map.baseline_parameters:
            if name in self.parametric_baseline.rate_names:
                units[self.predictor_map.coefficient_slice(name)] = math.exp(-self.baseline.time_scale.log_unit)
        return units

    @property
    def innermost_group(self) -> Array:
        """Each row's cluster or, without clusters, its level of the finest group term: ``(n_rows,)``."""
        data = self.data
        if data.is_clustered or data.subject_column is not None or not self.groups.terms:
            return data.cluster
        return data.rows.required_groups.level_codes(max(self.groups.terms, key=lambda term: term.n_levels))

    def remaining_centres(self, origin: CentringOrigin) -> tuple[Numeric, Numeric]:
        """Return what is still to be subtracted from ``data.rows.X`` and from the offsets, to centre them."""
        return origin.centre[:, None], origin.offset_centre

    def parameter_blocks(self) -> list[ParameterBlock]:
        """Return the blocks of the coefficients, and then those of the baseline."""
        no_effects = np.zeros((1, len(self.predictor.columns)))
        baseline_blocks = self.baseline.parameter_blocks(self.shift_to_zero_covariates(no_effects))
        large_effects = {"": self.effect_scale, CURE: _LARGE_LOGIT}
        for block in baseline_blocks:
            if block.name in self.predictor_map.baseline_parameters and block.prior is not None:
                share = _LARGE_RATE_OFFSET if block.name in self.parametric_baseline.rate_names else _LARGE_OFFSET
                large_effects[block.name] = share * float(block.prior.arguments["sigma"])
        return [*self.predictor.parameter_blocks(large_effects), *baseline_blocks]

    def stack_rows(self, parts: Sequence[DesignRows]) -> DesignRows:
        """Return new rows as the likelihood takes them, given the rows as each event encodes them."""
        (rows,) = parts
        return rows

    def split_by_event(self, parameters: Parameters) -> list[Parameters]:
        """Return the parameters of each event that this stands for, which are several in a ``StackedEventModel``."""
        return [parameters]

    def linear_predictor(self, parameters: Parameters, rows: DesignRows) -> Array:
        """Return the main predictor plus the latent group effects, ``(n_sets, n_rows)``."""
        values = self.predictor(parameters.beta, rows)
        return (
            values + self.groups.predictor_contribution(parameters.groups, rows) if self.groups.latent_terms else values
        )

    def baseline_shift(self, predictor: Array) -> BaselineShift:
        """Return the shift from the kernel's baseline to that of a row with this predictor, on the user's clock."""
        return self.effects.baseline_shift(predictor, self.baseline.time_scale.log_unit)

    def shift_to_zero_covariates(
        self, beta: ArrayOrTensor, origin: CentringOrigin | None = None, xp: ModuleType = np
    ) -> BaselineShift:
        """Return the shift from the kernel's baseline to the reported one, which is at covariates 0.

        ``beta`` is ``(..., n_coefficients)``, and each array in the shift ``(..., 1)``. ``xp`` is the array module.
        """
        centre, _, offset_centre, log_unit = origin or self.origin
        at_zero = -(beta * centre)
        main_at_zero = at_zero * self.predictor.is_main.astype(float) if self.predictor_map else at_zero
        offsets = {
            name: at_zero[..., self.predictor_map.coefficient_slice(name)].sum(axis=-1)[..., None]
            for name in self.predictor_map.baseline_parameters
        }
        shift = self.effects.baseline_shift((main_at_zero.sum(axis=-1) - offset_centre)[..., None], log_unit)
        return shift._replace(offsets=offsets)
