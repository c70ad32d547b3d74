"""The linear predictors of one event, centred so that the baseline describes an average subject.

Every column of the design has a *target*, and each predictor sums coefficients times covariates over the columns with
one target. The *main* predictor acts on the hazard or on time, at all times. A *time-varying* effect acts on the hazard
in one period between knots. An *ancillary* predictor acts on a baseline parameter or on the cure fraction.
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
    """The targets of the coefficients that are not in the main predictor. It is false if there are none.

    In its methods ``beta`` is ``(..., n_coefficients)``, ``covariates`` is ``(n_coefficients, n_rows)``, and each
    predictor is ``(..., n_rows)``.

    Attributes
    ----------
    indices, targets : tuple
        The index in ``beta``, and the target, of each such coefficient.
    """

    indices: tuple[int, ...] = ()
    targets: tuple[PredictorTarget, ...] = ()

    @classmethod
    def from_columns(cls, columns: Sequence[DesignColumn]) -> "PredictorMap":
        indices = tuple(k for k, column in enumerate(columns) if column.target != MAIN_TARGET)
        return cls(indices, tuple(columns[k].target for k in indices))

    def __bool__(self) -> bool:
        return bool(self.indices)

    @cached_property
    def ancillary_parameters(self) -> list[str]:
        """The names of the parameters that have an ancillary predictor, the cure among them."""
        return list(dict.fromkeys(target.parameter for target in self.targets if target.parameter))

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
        return sorted({target.start for target in self.targets if target.start})

    def main_mask(self, n_coefficients: int) -> Array:
        """Return the mask of the main predictor's coefficients, ``(n_coefficients,)``."""
        is_main = np.ones(n_coefficients, bool)
        is_main[list(self.indices)] = False
        return is_main

    def coefficient_slice(self, parameter: str) -> slice:
        """Return the slice of ``beta`` for an ancillary parameter. The cure's slice begins with its intercept."""
        indices = [k for k, target in zip(self.indices, self.targets) if target.parameter == parameter]
        return slice(indices[0], indices[-1] + 1)

    def time_varying_indices(self, time: float) -> list[int]:
        """Return the indices in ``beta`` of the time-varying effects that act just after ``time``."""
        pairs = zip(self.indices, self.targets)
        return [k for k, target in pairs if target.is_period and target.start <= time < target.stop]

    def main_predictor(self, beta: Array, covariates: Array) -> Array:
        """Return the predictor of the hazard or of time, without the time-varying effects."""
        if not self:
            return beta @ covariates
        is_main = self.main_mask(len(covariates))
        return beta[..., is_main] @ covariates[is_main]

    def ancillary_predictor(self, parameter: str, beta: Array, covariates: Array) -> Array:
        """Return what covariates add to a baseline parameter on its link scale or, for the cure, its logit."""
        span = self.coefficient_slice(parameter)
        return beta[..., span] @ covariates[span]

    def ancillary_offsets(self, beta: Array, covariates: Array) -> dict[str, Array]:
        """Return the ``ancillary_predictor`` of each baseline parameter that has covariates, by name."""
        return {name: self.ancillary_predictor(name, beta, covariates) for name in self.baseline_parameters}

    def _kernel_predictor_range(self, target: PredictorTarget, baseline: Baseline) -> tuple[int, int]:
        """Return the half-open range of the kernel's predictors that a coefficient with this target adds to.

        The kernel has one for the cure, one for each column of ``phi`` after the first, and then one for each period.
        """
        if target.parameter:
            index = (
                ancillary_predictors.CURE if target.parameter == CURE else baseline.phi_names.index(target.parameter)
            )
            return index, index + 1
        edges = [0.0, *self.knots, math.inf]
        return baseline.n_parameters + edges.index(target.start), baseline.n_parameters + edges.index(target.stop)

    def kernel_spec(self, baseline: Baseline) -> AncillaryKernelSpec:
        """Return the specification of the kernels that apply the ancillary predictors and time-varying effects."""
        if not self:
            return AncillaryKernelSpec()
        log_sigma_names = baseline.phi_names[1 : 1 + abs(baseline.log_sigma_sign)]
        has_varying_shape = any(name not in log_sigma_names for name in self.baseline_parameters)
        return AncillaryKernelSpec(
            predictor_ranges=tuple(self._kernel_predictor_range(target, baseline) for target in self.targets),
            n_phi_columns=baseline.n_parameters,
            knots=tuple(self.knots),
            log_sigma_sign=baseline.log_sigma_sign if self.baseline_parameters else 0,
            varying_shape_kernel=baseline.varying_shape_kernel if has_varying_shape else None,
        )

    def period_log_hazard_ratios(self, beta: Array, covariates: Array) -> list[Array]:
        """Return what the time-varying effects add to the log hazard, before the first knot and after each."""
        period_indices = map(self.time_varying_indices, [0.0, *self.knots])
        return [beta[..., indices] @ covariates[indices] for indices in period_indices]


_PRIOR_SCALE = 2.5  # the scale of a coefficient's default prior, in large effects for each sd of its covariate
_PRIOR_NU = 3.0  # the fewest degrees of freedom that leave a variance; with fewer, prior draws overflow the hazard
_FAR_SDS = 10  # a covariate whose mean is more standard deviations than this from 0 is far from it
_BULK_SDS = 2  # the bulk of a covariate lies within this many standard deviations of its mean
_CURE_START = -1.0  # a logit: about a quarter


def is_far_from_zero(mean: Array, sd: Array) -> Array:
    """Return, for each covariate, whether 0 lies far beyond its values."""
    return np.abs(mean) > _FAR_SDS * sd


def _is_centred(target: PredictorTarget, centres_main: bool, centres_periods: bool) -> bool:
    """Return whether to centre a column. Ancillary ones are centred, but for the cure's, which has an intercept."""
    if target.parameter:
        return target.parameter != CURE
    return centres_periods if target.is_period else centres_main


@dataclass(frozen=True)
class LinearPredictor:
    """The linear predictors of one event, with the origins of their covariates.

    The main predictor is ``(x - centre)'beta + offset - offset_centre`` over the main columns. ``predictor_map`` gives
    the others.

    Attributes
    ----------
    name : str
        The name of the block of coefficients that act on the hazard or on time.
    columns : list of DesignColumn
    centre, mean, sd : array
        Each covariate's origin, and its mean and standard deviation in the data fitted: ``(n_coefficients,)``.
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
        """Return a formula's predictor, with the main origin at the data's means if ``centred``, and else at 0.

        Only a baseline that can jump at every knot can make up for moving the origin of a time-varying effect. For such
        a baseline, ``centres_periods`` centres a covariate that is far from 0, whose risks might overflow. The means
        and standard deviations are under ``weights``, of shape ``(n_rows,)``: by default, those of the likelihood.
        """
        rows = data.rows
        weights = data.weights.row_weights if weights is None else weights
        columns = data.design.columns
        sd = np.array([weighted_sd(x, weights) for x in rows.X])
        mean = np.array([weighted_mean(x, weights) for x in rows.X])
        is_far = centres_periods & is_far_from_zero(mean, sd)
        centre = np.where([_is_centred(column.target, centred, far) for column, far in zip(columns, is_far)], mean, 0.0)
        return cls("beta", columns, centre, mean, sd, weighted_mean(rows.offset, weights) if centred else 0.0)

    @property
    def column_names(self) -> list[str]:
        return [column.name for column in self.columns]

    @cached_property
    def predictor_map(self) -> PredictorMap:
        return PredictorMap.from_columns(self.columns)

    @cached_property
    def is_main(self) -> Array:
        """The mask of the main predictor's coefficients, ``(n_coefficients,)``."""
        return self.predictor_map.main_mask(len(self.columns))

    @property
    def is_off_centre(self) -> Array:
        """The mask of the covariates whose origin is outside the bulk of the data, ``(n_coefficients,)``."""
        return np.abs(self.mean - self.centre) > _BULK_SDS * self.sd

    def _coefficient_block(self, parameter: str, large_effect: float) -> ParameterBlock:
        indices = [k for k, column in enumerate(self.columns) if column.target.parameter == parameter and column.term]
        sd = _PRIOR_SCALE * large_effect / self.sd[indices]
        prior = DefaultPrior.student_t(_PRIOR_NU, sd)
        if parameter:  # a shape's predictor is exponentiated twice, and a cure's likelihood levels off
            prior = prior.with_normal_tails()
        name, dimension = (
            (PredictorTarget(parameter).block_name, f"{parameter}_term") if parameter else (self.name, "term")
        )
        coords = {dimension: [self.columns[k].term for k in indices]}
        return ParameterBlock(name, Role.COEFFICIENTS, coords, prior=prior, typical_scale=sd / _PRIOR_SCALE)

    def parameter_blocks(self, large_effects: Mapping[str, float]) -> list[ParameterBlock]:
        """Return the blocks of coefficients.

        ``large_effects`` is the size of a large change in each ancillary predictor, and under ``""`` in the main one.
        """
        blocks = []
        for parameter in ["", *self.predictor_map.ancillary_parameters]:
            if parameter == CURE:
                blocks.append(
                    ParameterBlock(CURE_INTERCEPT.label, Role.COEFFICIENTS, link=LOGIT_LINK, start=_CURE_START)
                )
            blocks.append(self._coefficient_block(parameter, large_effects[parameter]))
        return blocks

    def centred_covariates(self, rows: DesignRows) -> Array:
        """Return the centred covariates, ``(n_coefficients, n_rows)``."""
        return rows.X - self.centre[:, None]

    def centred_offset(self, rows: DesignRows) -> Array:
        """Return the centred offset, ``(n_rows,)``."""
        return rows.offset - self.offset_centre

    def __call__(self, beta: Array, rows: DesignRows) -> Array:
        """Return the main predictor, ``(n_sets, n_rows)``, from ``beta`` of shape ``(n_sets, n_coefficients)``."""
        values = self.predictor_map.main_predictor(beta, self.centred_covariates(rows))
        values += self.centred_offset(rows)
        return values

    def cure_logit(self, beta: Array, rows: DesignRows) -> Array:
        """Return the logit of the cure fraction, ``(n_sets, n_rows)``."""
        return self.predictor_map.ancillary_predictor(CURE, beta, self.centred_covariates(rows))

    def kernel_inputs(self, beta: Array, rows: DesignRows) -> tuple[Array, Array | None]:
        """Return the kernel's coefficients for one set's ``beta``, and its offset if that depends on ``beta``."""
        return beta, None
