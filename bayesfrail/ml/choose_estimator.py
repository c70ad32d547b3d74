"""The choice of the maximum-likelihood estimator that fits a model."""

from dataclasses import dataclass

from bayesfrail.distributions.frailties.registry import NO_FRAILTY
from bayesfrail.errors import check_choice
from bayesfrail.likelihood.split_rows import split_into_episodes
from bayesfrail.ml.estimators.base import Estimator
from bayesfrail.ml.estimators.cox import CoxEstimator
from bayesfrail.ml.estimators.npmle import NpmleEstimator
from bayesfrail.ml.estimators.score import ScoreEstimator
from bayesfrail.model.baselines import FlexibleBaseline
from bayesfrail.model.model import Model


@dataclass(frozen=True)
class EstimatorOptions:
    """A user's choice of ``method`` and ``ties``."""

    method: str
    ties: str

    def __post_init__(self) -> None:
        check_choice("method", self.method, ["ml", "score"])
        check_choice("ties", self.ties, ["breslow", "efron"])

    @property
    def is_efron(self) -> bool:
        return self.ties == "efron"

    def _parametric_estimator(self, model: Model) -> Estimator:
        from bayesfrail.ml.estimators.parametric import build_parametric_estimator  # only these need PyTensor

        if self.method == "score":
            raise ValueError("method='score' is for the nonparametric baseline. Use method='ml' with a parametric one.")
        self._refuse_efron()
        return build_parametric_estimator(model)

    def _laplace_estimator(self, model: Model) -> Estimator:
        from bayesfrail.ml.laplace_approximation.nonparametric import LaplaceSemiparametricEstimator
        from bayesfrail.ml.laplace_approximation.parametric import (
            LaplaceFlexibleEstimator,
            LaplaceParametricEstimator,  # only these need SuperLU
        )

        term, *_ = model.groups.latent_terms
        if self.method == "score" or self.is_efron:
            raise ValueError(f"A model with {term} is fitted by method='ml', with ties='breslow'.")
        if any(isinstance(event.baseline, FlexibleBaseline) for event in model.events):
            return LaplaceFlexibleEstimator(model)
        return LaplaceSemiparametricEstimator(model) if model.is_nonparametric else LaplaceParametricEstimator(model)

    def _refuse_efron(self) -> None:
        if self.is_efron:
            raise ValueError("ties='efron' is for the nonparametric baseline with frailty='none'. Use ties='breslow'.")

    def build_estimator(self, model: Model) -> Estimator:
        """Return the estimator for a model, or raise ``ValueError`` if ``method`` or ``ties`` does not suit it."""
        estimator = self._choose(split_into_episodes(model) if model.is_nonparametric else model)
        estimator.original_model = model
        return estimator

    def _choose(self, model: Model) -> Estimator:
        if model.groups.latent_terms:
            return self._laplace_estimator(model)
        if not model.is_nonparametric:
            return self._parametric_estimator(model)
        if model.frailty is NO_FRAILTY:
            return CoxEstimator(model, self.is_efron)
        self._refuse_efron()
        if self.method == "score" and model.data.has_named_events:
            raise ValueError("method='score' is for one formula. Fit several events by method='ml'.")
        return ScoreEstimator(model) if self.method == "score" else NpmleEstimator(model)
