"""The linear predictors of one event, centred so that the baseline describes an average subject.

The one mechanism of every predictor: coefficients times covariates, summed over the columns that have its aim.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.survival import SurvivalData
from bayesfrail.data.weights import weighted_mean, weighted_sd
from bayesfrail.distributions.baselines.base import Baseline
from bayesfrail.distributions.links import LOGIT_LINK
from bayesfrail.formula.extensions import CURE
from bayesfrail.kernels.loglik.row_hazards import ancillary_predictors
from bayesfrail.kernels.loglik.row_hazards.ancillary_spec import AncillaryKernelSpec
from bayesfrail.model.layout import DefaultPrior, ParameterBlock, Role
from bayesfrail.terms.design import DesignRows
from bayesfrail.terms.predictor_targets import CURE_INTERCEPT, MAIN_TARGET, DesignColumn, PredictorTarget


@dataclass(frozen=True)
class PredictorMap:
    """Where the coefficients lead that are not the steady predictor's.

    In its methods, ``beta`` has the coefficients along its last axis, and ``covariates`` is columns by rows.

    Attributes
    ----------
    places, aims
        Of each of those coefficients.
    """

    indices: tuple[int, ...] = ()
    targets: tuple[PredictorTarget, ...] = ()

    @classmethod
    def from_columns(cls, columns: Sequence[DesignColumn]) -> "PredictorMap":
        places = tuple(place for place, column in enumerate(columns) if column.target != MAIN_TARGET)
        return cls(places, tuple(columns[place].target for place in places))

    def __bool__(self) -> bool:
        return bool(self.indices)

    @cached_property
    def ancillary_parameters(self) -> list[str]:
        """Those that have a predictor."""
        return list(dict.fromkeys(aim.parameter for aim in self.targets if aim.parameter))

    @property
    def has_cure(self) -> bool:
        return CURE in self.ancillary_parameters

    @property
    def baseline_parameters(self) -> list[str]:
        """The baseline's parameters that have covariates."""
        return [name for name in self.ancillary_parameters if name != CURE]

    @cached_property
    def knots(self) -> list[float]:
        """The times at which some effect changes."""
        return sorted({aim.start for aim in self.targets if aim.start})

    def main_mask(self, count: int) -> Array:
        """Which of so many coefficients act on the hazard or the clock, at all times."""
        steady = np.ones(count, bool)
        steady[list(self.indices)] = False
        return steady

    def coefficient_slice(self, parameter: str) -> slice:
        """Where a parameter's coefficients sit. The cure's constant is the first of its own."""
        places = [place for place, aim in zip(self.indices, self.targets) if aim.parameter == parameter]
        return slice(places[0], places[-1] + 1)

    def time_varying_indices(self, time: float) -> list[int]:
        """Those of the changing effects that hold just after a time."""
        each = zip(self.indices, self.targets)
        return [place for place, aim in each if aim.is_period and aim.start <= time < aim.stop]

    def main_predictor(self, beta: Array, covariates: Array) -> Array:
        """The predictor of the hazard or the clock, without the changing effects."""
        if not self:
            return beta @ covariates
        steady = self.main_mask(len(covariates))
        return beta[..., steady] @ covariates[steady]

    def ancillary_predictor(self, parameter: str, beta: Array, covariates: Array) -> Array:
        """What is added to a baseline's parameter on its link scale; or for the cure, its logit."""
        span = self.coefficient_slice(parameter)
        return beta[..., span] @ covariates[span]

    def ancillary_offsets(self, beta: Array, covariates: Array) -> dict[str, Array]:
        """The same, for each of the baseline's parameters that has covariates."""
        return {name: self.ancillary_predictor(name, beta, covariates) for name in self.baseline_parameters}

    def _sides_of(self, aim: PredictorTarget, law: Baseline) -> tuple[int, int]:
        """The range of the kernels' side predictors that a coefficient adds to."""
        if aim.parameter:
            side = ancillary_predictors.CURE if aim.parameter == CURE else law.phi_names.index(aim.parameter)
            return side, side + 1
        edges = [0.0, *self.knots, math.inf]
        return law.n_parameters + edges.index(aim.start), law.n_parameters + edges.index(aim.stop)

    def kernel_spec(self, law: Baseline) -> AncillaryKernelSpec:
        """The kernels that follow them."""
        if not self:
            return AncillaryKernelSpec()
        stretching = law.phi_names[1 : 1 + abs(law.log_sigma_sign)]
        is_reshaped = any(name not in stretching for name in self.baseline_parameters)
        return AncillaryKernelSpec(
            predictor_ranges=tuple(self._sides_of(aim, law) for aim in self.targets),
            n_phi_columns=law.n_parameters,
            has_cure=self.has_cure,
            knots=tuple(self.knots),
            log_sigma_sign=law.log_sigma_sign if self.baseline_parameters else 0,
            varying_shape_kernel=law.varying_shape_kernel if is_reshaped else None,
        )

    def period_log_hazard_ratios(self, beta: Array, covariates: Array) -> list[Array]:
        """What the changing effects add to the log hazard, before the first knot and after each."""
        each = map(self.time_varying_indices, [0.0, *self.knots])
        return [beta[..., places] @ covariates[places] for places in each]


_PRIOR_REACH = 2.5  # the scale of a coefficient's default prior, in large effects for each sd of its covariate
_PRIOR_NU = 3.0  # the fewest degrees of freedom that leave a variance; with fewer, prior draws overflow the hazard
_FAR = 10  # standard deviations
_BULK = 2  # standard deviations, on each side of the mean
_CURE_START = -1.0  # a logit: about a quarter


def is_far_from_zero(mean: Array, spread: Array) -> Array:
    """For each covariate, whether 0 lies far beyond its values."""
    return np.abs(mean) > _FAR * spread


def _is_centred(aim: PredictorTarget, steady: bool, periods: bool) -> bool:
    """A parameter's always is, but for the cure, which has a constant of its own."""
    if aim.parameter:
        return aim.parameter != CURE
    return periods if aim.is_period else steady


@dataclass(frozen=True)
class LinearPredictor:
    """``(x - centre)'beta + offset - offset_centre`` over the steady columns; and the others', as ``routes`` says.

    Attributes
    ----------
    name : str
        Of the block of coefficients that act on the hazard or the clock.
    columns : list of Column
        The design's.
    centre, mean, spread : array
        Of each covariate in the data fitted: its origin, its mean and its standard deviation.
    offset_centre : float
    """

    name: str
    columns: list[DesignColumn]
    centre: Array
    mean: Array
    sd: Array
    offset_centre: float

    @classmethod
    def from_data(
        cls, data: SurvivalData, centred: bool, centres_periods: bool = False, weights: Array | None = None
    ) -> "LinearPredictor":
        """That of a formula's right side, with its origin at the data's means if it is ``centred``, and else at 0.

        Only a baseline that can jump at every knot can make up for moving the origin of a changing effect. One that
        ``centres_periods`` does so for a covariate that is far from 0, whose risks might overflow. The means and
        standard deviations are under ``weights``, of shape ``(n_rows,)``: by default, those of the likelihood.
        """
        rows = data.rows
        weights = data.weights.row_weights if weights is None else weights
        columns = data.design.columns
        spread = np.array([weighted_sd(x, weights) for x in rows.X])
        mean = np.array([weighted_mean(x, weights) for x in rows.X])
        is_far = centres_periods & is_far_from_zero(mean, spread)
        centre = np.where([_is_centred(column.target, centred, far) for column, far in zip(columns, is_far)], mean, 0.0)
        return cls("beta", columns, centre, mean, spread, weighted_mean(rows.offset, weights) if centred else 0.0)

    @property
    def column_names(self) -> list[str]:
        """The names of the columns."""
        return [column.name for column in self.columns]

    @cached_property
    def predictor_map(self) -> PredictorMap:
        return PredictorMap.from_columns(self.columns)

    @cached_property
    def is_main(self) -> Array:
        """Which coefficients act on the hazard or the clock, at all times."""
        return self.predictor_map.main_mask(len(self.columns))

    @property
    def is_off_centre(self) -> Array:
        """Which covariates have their origin outside the bulk of the data."""
        return np.abs(self.mean - self.centre) > _BULK * self.sd

    def _block(self, parameter: str, large_effect: float) -> ParameterBlock:
        places = [k for k, column in enumerate(self.columns) if column.target.parameter == parameter and column.term]
        sd = _PRIOR_REACH * large_effect / self.sd[places]
        prior = DefaultPrior.student_t(_PRIOR_NU, sd)
        if parameter:  # a shape's predictor is exponentiated twice, and a cure's likelihood levels off
            prior = prior.with_normal_tails()
        name, dimension = (
            (PredictorTarget(parameter).block_name, f"{parameter}_term") if parameter else (self.name, "term")
        )
        coords = {dimension: [self.columns[k].term for k in places]}
        return ParameterBlock(name, Role.COEFFICIENTS, coords, prior=prior, typical_scale=sd / _PRIOR_REACH)

    def parameter_blocks(self, large_effects: Mapping[str, float]) -> list[ParameterBlock]:
        """The coefficients, given the size of a large change in each parameter's predictor and in that of none."""
        blocks = []
        for parameter in ["", *self.predictor_map.ancillary_parameters]:
            if parameter == CURE:
                blocks.append(
                    ParameterBlock(CURE_INTERCEPT.label, Role.COEFFICIENTS, link=LOGIT_LINK, start=_CURE_START)
                )
            blocks.append(self._block(parameter, large_effects[parameter]))
        return blocks

    def centred_covariates(self, rows: DesignRows) -> Array:
        """Covariates by rows, centred."""
        return rows.X - self.centre[:, None]

    def centred_offset(self, rows: DesignRows) -> Array:
        """By row, centred."""
        return rows.offset - self.offset_centre

    def __call__(self, beta: Array, rows: DesignRows) -> Array:
        """The steady one: values of ``beta`` by rows."""
        values = self.predictor_map.main_predictor(beta, self.centred_covariates(rows))
        values += self.centred_offset(rows)
        return values

    def cure_logit(self, beta: Array, rows: DesignRows) -> Array:
        """Values of ``beta`` by rows."""
        return self.predictor_map.ancillary_predictor(CURE, beta, self.centred_covariates(rows))

    def kernel_inputs(self, beta: Array, rows: DesignRows) -> tuple[Array, Array | None]:
        """From one value of ``beta``, the likelihood's own; and its offset, if that depends on the value."""
        return beta, None
