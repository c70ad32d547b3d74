"""What follows from one estimate: its errors, its intervals, and its hazard."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from bayesfrail._runtime import progress_bar
from bayesfrail._types import Array
from bayesfrail.classical.hypothesis import normal_critical_value
from bayesfrail.likelihood.estimate import Estimate
from bayesfrail.ml.choose_estimator import EstimatorOptions
from bayesfrail.ml.estimators.base import Estimator
from bayesfrail.ml.inference.few_groups import FewGroupsWarningInfo, find_few_groups_warnings
from bayesfrail.ml.inference.wald import WaldApproximation
from bayesfrail.model.layout import Role
from bayesfrail.model.model import Model
from bayesfrail.model.multi_event import no_frailty_warning, weak_frailty_warning
from bayesfrail.model.parameters import Parameters
from bayesfrail.results.cure_warnings import cure_fraction_warning
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.uncertainty import CovarianceRoot, DeltaMethod

if TYPE_CHECKING:
    from bayesfrail.ml.laplace_approximation.base import LaplaceEstimator

_USUAL_LEVEL = 0.95


class MLInference:
    """An estimate with the engine that found it. Everything is worked out when it is first needed.

    ``deviations`` may be given, as a saved fit has them, to spare that work.
    """

    def __init__(
        self,
        estimator: EstimatorOptions,
        engine: Estimator,
        estimate: Estimate,
        deviations: CovarianceRoot | None = None,
    ) -> None:
        self.model: Model = engine.original_model
        self.options = estimator
        self.estimate = estimate
        self.estimator = engine
        if deviations is not None:
            self.covariance_root = deviations
        self._intervals: dict[tuple[int, float], list[float]] = {}

    @cached_property
    def estimator(self) -> Estimator:
        """It holds compiled functions, so it is left out of a pickle and made again here."""
        return self.options.build_estimator(self.model)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "estimator"}

    @cached_property
    @progress_bar.with_progress("Standard errors")
    def covariance_root(self) -> CovarianceRoot:
        return self.estimator.covariance_root(self.estimate)

    @property
    def has_standard_errors(self) -> bool:
        return not self.estimate.message and bool(np.isfinite(self.estimate.covariance).all())

    @cached_property
    def _variances(self) -> Array:
        """The places of the estimated parameters of the frailty and of the groups."""
        roles = (Role.FRAILTY, Role.GROUP_SDS, Role.CORRELATIONS)
        return np.concatenate([self.model.free_indices(role) for role in roles])

    @property
    def boundary_indices(self) -> Array:
        """The places of those of them that rest on an end of their range."""
        if self.estimate.message:
            return self._variances[:0]
        return self._variances[~self.estimate.maximum.is_free[self._variances]]

    @property
    def unidentified_loading_indices(self) -> Array:
        """The places of the estimated loadings, if there is no frailty for them to act on."""
        loadings = self.model.free_indices(Role.LOADING)
        return loadings[:0] if self.estimate.message else loadings[~self.estimate.maximum.is_free[loadings]]

    def warning_message(self) -> str:
        """Why the estimates or their errors may mislead, if they may."""
        few_groups = [doubt.message for doubt in self.few_groups_warnings if not doubt.is_random_slope]
        return " ".join(
            filter(
                None, [self.estimator.warning_message(), self._doubt_of_loadings(), self._doubt_of_cure, *few_groups]
            )
        )

    @cached_property
    def few_groups_warnings(self) -> list[FewGroupsWarningInfo]:
        """The coefficients that rest on too few groups. Sandwich errors have a warning of their own."""
        is_likelihood = self.estimator.is_maximum_likelihood and not self.estimator.needs_sandwich
        return list(find_few_groups_warnings(self.model)) if is_likelihood and self.has_standard_errors else []

    @cached_property
    def _doubt_of_cure(self) -> str:
        return (
            cure_fraction_warning(self.model, self.point_estimate)
            if self.model.has_cure and self.has_standard_errors
            else ""
        )

    def _doubt_of_loadings(self) -> str:
        model = self.model
        if not (model.free_indices(Role.LOADING).size and self.has_standard_errors):
            return ""
        if self.unidentified_loading_indices.size:
            return no_frailty_warning(model)
        (place,) = model.frailty_indices
        if self.estimate.maximum.x[place] < normal_critical_value(_USUAL_LEVEL) * math.sqrt(
            self.estimate.covariance[place, place]
        ):
            return weak_frailty_warning(model, "doubt its error")
        return ""

    @property
    def _grouped(self) -> "LaplaceEstimator":
        """The engine, for a model with latent group terms."""
        return cast("LaplaceEstimator", self.estimator)

    @cached_property
    def point_estimate(self) -> Parameters:
        """The estimate alone, with any group effects at their mode."""
        parameters = self.estimator.coordinates.to_parameters(self.estimate.maximum.x[None])
        return (
            parameters.with_group_effects(self._grouped.effect_modes(self.estimate))
            if self.model.groups.latent_terms
            else parameters
        )

    def _steps(self, deviations: CovarianceRoot) -> Array:
        x = self.estimate.maximum.x
        return np.vstack([x, x + DeltaMethod.STEP * deviations.coordinates.T])

    def perturbed_parameters(self, deviations: CovarianceRoot) -> Parameters:
        """The estimate, then a small step from it along each deviation. It has no group effects."""
        return self.estimator.coordinates.to_parameters(self._steps(deviations))

    @cached_property
    def hazard(self) -> Hazard:
        """With its uncertainty, for subjects in new groups."""
        return self.estimator.build_hazard(
            self.estimate, self.perturbed_parameters(self.covariance_root), self.covariance_root
        )

    @property
    def _no_uncertainty(self) -> CovarianceRoot:
        return CovarianceRoot.from_coordinate_rows(np.zeros((self.model.layout.size, 0)))

    @cached_property
    def point_hazard(self) -> Hazard:
        """The hazard at the estimate alone."""
        return self.estimator.build_hazard(self.estimate, self.point_estimate, self._no_uncertainty)

    def _with_probes(self, deviations: CovarianceRoot, modes: Array) -> Hazard:
        """From the effects' modes under each value, with more values that step along their own uncertainty."""
        probes = self._grouped.effect_covariance_root(self.estimate) if self.model.groups.latent_terms else modes[:0]
        if (
            self.model.groups.integrated_term is not None
        ):  # the last step is left for results.integrated_effects to take
            probes = np.vstack([probes, np.zeros(modes.shape[1])])
        longer = deviations.with_zero_columns(len(probes))
        effects = np.vstack([modes, modes[0] + DeltaMethod.STEP * probes])
        return self.estimator.build_hazard(
            self.estimate, self.perturbed_parameters(longer).with_group_effects(effects), longer
        )

    @cached_property
    @progress_bar.with_progress("Group effects")
    def hazard_in_fitted_groups(self) -> Hazard:
        """With its uncertainty, for subjects in the groups fitted."""
        if not self.model.groups.terms:
            return self.hazard
        if not self.covariance_root.is_known:
            return self.point_hazard
        modes = self.hazard.parameters.required_groups.effects
        if self.model.groups.latent_terms:
            modes = self._grouped.perturbed_effect_modes(self.estimate, self._steps(self.covariance_root), self.hazard)
        return self._with_probes(self.covariance_root, modes)

    @cached_property
    def hazard_given_parameters(self) -> Hazard:
        """With the uncertainty of the group effects alone."""
        if not (self.model.groups.latent_terms and self.has_standard_errors):
            return self.point_hazard
        return self._with_probes(self._no_uncertainty, self.point_estimate.required_groups.effects)

    def _fisher_interval(self, place: int, z: float) -> list[float]:
        """Wald's, on the inverse hyperbolic tangent of a correlation."""
        cor = self._linked[place]
        if not self.estimate.maximum.is_free[self.model.free_indices(Role.CORRELATIONS)].all():
            return [-1.0, 1.0]
        reach = z * math.sqrt(self._covariance[place, place]) / (1 - cor**2)
        return [math.tanh(math.atanh(cor) + side * reach) for side in (-1, 1)]

    def _find_interval(self, place: int, z: float) -> list[float]:
        model = self.model
        coordinates = self.estimator.coordinates
        if place in coordinates.strength_indices:
            thetas = sorted(
                float(model.frailty.strength_to_theta(end))
                for end in self.estimator.strength_interval(self.estimate, z)
            )
            return thetas if model.groups.integrated_term is None else np.sqrt(thetas).tolist()
        if place in coordinates.sd_indices:
            return [coordinates.sd_scale(place) * end for end in self._grouped.sd_interval(self.estimate, place, z)]
        return self._grouped.correlation_interval(self.estimate, place, z) or self._fisher_interval(place, z)

    @progress_bar.with_progress("Profiling")
    def variance_component_interval(self, place: int, level: float) -> list[float]:
        """The engine's own, for an estimated parameter of the frailty or of the groups."""
        if (place, level) not in self._intervals:
            z = normal_critical_value(level)
            self._intervals[place, level] = (
                self._find_interval(place, z) if self.has_standard_errors else [math.nan, math.nan]
            )
        return self._intervals[place, level]

    def theta_interval(self, level: float) -> list[float]:
        """Unless it is estimated, ``theta`` is known."""
        for place in np.intersect1d(self.model.frailty_indices, self._variances):
            ends = self.variance_component_interval(place, level)
            return ends if self.model.groups.integrated_term is None else [end**2 for end in ends]
        return [*self.point_estimate.theta, *self.point_estimate.theta]

    @cached_property
    def _linked(self) -> Array:
        (linked,) = self.model.to_link_scale(self.point_estimate)
        return linked

    @cached_property
    @np.errstate(all="ignore")
    def _covariance(self) -> Array:
        """Of the parameters on their link scales."""
        jacobian = self.estimator.coordinates.jacobian(self.model.to_link_scale, self.estimate.maximum.x)
        covariance = jacobian @ self.estimate.covariance @ jacobian.T
        covariance[self.model.is_fixed] = covariance[:, self.model.is_fixed] = 0.0
        return covariance

    @cached_property
    def wald(self) -> WaldApproximation:
        """A parameter on its boundary has no Wald error, and takes the one that its interval implies."""
        covariance = self._covariance.copy()
        for place in self.boundary_indices:
            reach = max(abs(end - self._linked[place]) for end in self.variance_component_interval(place, _USUAL_LEVEL))
            covariance[place, place] = (reach / normal_critical_value(_USUAL_LEVEL)) ** 2
        covariance[self.unidentified_loading_indices, self.unidentified_loading_indices] = np.nan
        return WaldApproximation(self.model.layout, self._linked, covariance)

    def summary_table(self, level: float) -> pd.DataFrame:
        """Wald's, but for the intervals of the frailty's and the groups' parameters."""
        table = self.wald.summary_table(
            normal_critical_value(level),
            {place: self.variance_component_interval(place, level) for place in self._variances},
        )
        for place in self.unidentified_loading_indices:
            table.loc[table.index[place], ["estimate", "lower", "upper"]] = [np.nan, -np.inf, np.inf]
        for label, value in self.model.fixed.items():  # exactly, which its link would not give back
            table.loc[label, ["estimate", "lower", "upper"]] = value
        return table
