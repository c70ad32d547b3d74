"""What a fit's shared methods need from its engine: the hazard and the parameters, for each form of output.

A ``Hazard`` evaluates the fitted model under a stack of *parameter sets*. For a Bayesian fit they are the posterior
draws. For maximum likelihood they are the estimate and small steps from it, for the delta method, or draws from the
normal approximation. ``results.output`` describes how a method offers both tables and draws.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable

from bayesfrail._types import Seed
from bayesfrail.errors import ConvergenceWarning, warn
from bayesfrail.formula.parser import required_columns
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.hazards.build import average_over_groups, build_smooth_hazard
from bayesfrail.results.output import DEFAULT_OUTPUT, OutputOptions
from bayesfrail.results.predict.requests import ConditionalOption, is_fitted_option
from bayesfrail.results.uncertainty import IntervalMethod

_SMALL_CLUSTER = 3  # rows on average, up to which the spans between them change a standard error by 5% at worst


def _conditions_on_spans(model: Model, conditional: ConditionalOption) -> bool:
    """Return whether conditioning makes a prediction depend on the cumulative hazard's rise since a fitted row's time.

    Given a cluster's frailty, a curve is in effect relative to the cumulative hazard at the times of its rows.
    """
    data = model.data
    is_given_frailty = model.frailty_structure.conditions_on_cluster(bool(conditional))
    has_large_clusters = len(data.cluster) > _SMALL_CLUSTER * len(data.cluster_labels)
    return is_fitted_option(conditional) or (
        is_given_frailty and has_large_clusters and model.groups.integrated_term is None
    )


class FitBase(ABC):
    """The private members that an engine's fit provides, and the choice among them for each form of output."""

    _model: Model
    converged: bool
    message: str

    def _warn_unless_converged(self) -> None:
        if not self.converged:
            warn(f"This rests on a fit that did not converge. {self.message}", ConvergenceWarning)

    @property
    @abstractmethod
    def _hazard(self) -> Hazard:
        """The hazard under every parameter set that intervals need."""

    @property
    def _point_hazard(self) -> Hazard:
        """The hazard for point estimates: under the posterior draws, or at the maximum-likelihood estimate alone."""
        return self._hazard

    @property
    def _hazard_with_group_effects(self) -> Hazard:
        """The hazard for intervals that also includes the effects of the groups fitted."""
        return self._hazard

    @property
    def _hazard_for_random_effects(self) -> Hazard:
        """The hazard from which the conditional distributions of frailties and group effects are computed."""
        return self._point_hazard

    def _hazard_over_spans(self, conditional: bool) -> Hazard:
        """Return the hazard for intervals that depend on the cumulative hazard's rise between two times after 0."""
        return self._hazard_for(DEFAULT_OUTPUT, conditional)

    @property
    def _has_periods(self) -> bool:
        """Whether effects change with time, so that even a curve from time 0 is a weighted sum of rises."""
        return any(event.predictor_map.knots for event in self._model.events)

    @abstractmethod
    def _hazard_under_draws(self, draws: int | None, seed: Seed, conditional: bool = False) -> Hazard:
        """Return the hazard under draws of the parameters, with a posterior's interval method.

        A Bayesian fit thins its chains evenly to about ``draws`` in all, or keeps every draw for None. A
        maximum-likelihood fit draws from its normal approximation, 1,000 times for None, and includes the latent
        effects of the groups fitted only if ``conditional``. Unknown groups are not yet averaged over.
        """

    @abstractmethod
    def _parameter_draws(self, draws: int | None, seed: Seed) -> Parameters:
        """Return the parameter sets of ``_hazard_under_draws``, which may lack the group effects."""

    @abstractmethod
    def _interval_method_for(self, options: OutputOptions) -> IntervalMethod:
        """Return the method that gives draws the form that ``options`` ask for. Raise if this fit has no such form."""

    def _hazard_for(self, options: OutputOptions, conditional: bool = False, over_spans: bool = False) -> Hazard:
        """Return the hazard whose interval method gives what ``options`` ask for.

        ``over_spans`` says that the result depends on the cumulative hazard's rise between two times after 0.
        """
        if options.is_default and over_spans:
            return self._hazard_over_spans(conditional)
        if options.is_default:
            return self._hazard_with_group_effects if conditional else self._hazard
        method = self._interval_method_for(options)
        return self._hazard_under_draws(options.n_draws, options.seed, conditional).with_interval_method(method)

    def _parameters_for(self, options: OutputOptions) -> tuple[Parameters, IntervalMethod]:
        """Return ``_parameters_for_intervals``, or the draws and the interval method that ``options`` ask for."""
        if options.is_default:
            return self._parameters_for_intervals()
        method = self._interval_method_for(options)
        return self._parameter_draws(options.n_draws, options.seed), method

    def _ratio_hazard(self, options: OutputOptions, compared: Collection[object] | None = None) -> Hazard:
        """Return the hazard for the ratios of some columns; by default, of those in terms other than ``strata()``.

        A nonparametric baseline cancels unless one of them chooses the stratum. Its covariance, which is slow to
        compute and unknown with very many strata, is then left out.
        """
        model = self._model
        if not model.is_nonparametric:
            return self._hazard_for(options)
        if compared is None:
            factors = [part for event in model.events for term in event.data.design.column_factors for part in term]
            compared = required_columns([part for part in factors if part.function_name != "strata"], model.data.frame)
        strata = [part for event in model.events for part in event.data.formula.strata]
        if any(name in compared for name in required_columns(strata, model.data.frame)):
            return self._hazard_for(options, over_spans=True)
        return build_smooth_hazard(model, *self._parameters_for(options))

    def _random_effects_hazard(self, options: OutputOptions) -> Hazard:
        """Return the hazard for the frailties and group effects. Draws include the parameters' uncertainty."""
        return self._hazard_for_random_effects if options.is_default else self._hazard_for(options, conditional=True)

    def _prediction_hazard(
        self, conditional: ConditionalOption, options: OutputOptions = DEFAULT_OUTPUT, over_spans: bool = False
    ) -> Hazard:
        """Return the hazard to predict from, which averages over the effects of any unknown groups."""
        over_spans = over_spans or self._has_periods or _conditions_on_spans(self._model, conditional)
        return average_over_groups(self._hazard_for(options, bool(conditional), over_spans))

    def _hazard_without_baseline_error(self, options: OutputOptions) -> Hazard:
        """Return a hazard that is good only for its predictors, and needs no covariance of a nonparametric baseline."""
        hazard = copy.copy(self._point_hazard)
        hazard.parameters, hazard.interval_method = self._parameters_for(options)
        return hazard

    @abstractmethod
    def _parameters_for_intervals(self) -> tuple[Parameters, IntervalMethod]:
        """Return the parameter sets and interval method for an estimand that does not involve the baseline's jumps."""

    def _warn_of_inference(self, labels: Iterable[str]) -> None:  # noqa: B027
        """Warn if tests and intervals that rest on the coefficients with these labels cannot be trusted."""

    @property
    def _has_efron_ties(self) -> bool:
        """Whether tied events are treated by Efron's rule."""
        return False
