"""Which estimator fits a model."""

from dataclasses import dataclass

from bayesfrail.distributions.frailties.registry import NO_FRAILTY
from bayesfrail.errors import choose
from bayesfrail.likelihood.split_rows import in_pieces
from bayesfrail.ml.estimators.base import Engine
from bayesfrail.ml.estimators.cox import Cox
from bayesfrail.ml.estimators.npmle import Npmle
from bayesfrail.ml.estimators.score import Score
from bayesfrail.model.baselines import FlexibleBaseline
from bayesfrail.model.model import Model
from bayesfrail.model.multi_event import JointModel


@dataclass(frozen=True)
class Estimator:
    """A user's choice of ``method`` and ``ties``."""

    method: str
    ties: str

    def __post_init__(self) -> None:
        choose("method", self.method, ["ml", "score"])
        choose("ties", self.ties, ["breslow", "efron"])

    @property
    def efron(self) -> bool:
        return self.ties == "efron"

    def _parametric(self, model: Model) -> Engine:
        from bayesfrail.ml.estimators.parametric import parametric_engine  # only these need PyTensor

        if self.method == "score":
            raise ValueError("method='score' is for the nonparametric baseline. Use method='ml' with a parametric one.")
        self._refuse_efron()
        return parametric_engine(model)

    def _grouped(self, model: Model) -> Engine:
        from bayesfrail.ml.laplace_approximation.nonparametric import GroupedSteps
        from bayesfrail.ml.laplace_approximation.parametric import (
            GroupedFlexible,
            GroupedParametric,  # only these need SuperLU
        )

        term, *_ = model.groups.latent
        if self.method == "score" or self.efron:
            raise ValueError(f"A model with {term} is fitted by method='ml', with ties='breslow'.")
        if any(isinstance(event.baseline, FlexibleBaseline) for event in model.events):
            return GroupedFlexible(model)
        return GroupedSteps(model) if model.has_steps else GroupedParametric(model)

    def _refuse_efron(self) -> None:
        if self.efron:
            raise ValueError("ties='efron' is for the nonparametric baseline with frailty='none'. Use ties='breslow'.")

    def engine(self, model: Model) -> Engine:
        """The one for a model, unless this choice does not suit it."""
        engine = self._engine(in_pieces(model) if model.has_steps else model)
        engine.stated = model
        return engine

    def _engine(self, model: Model) -> Engine:
        if model.groups.latent:
            return self._grouped(model)
        if not model.has_steps:
            return self._parametric(model)
        if model.frailty is NO_FRAILTY:
            return Cox(model, self.efron)
        self._refuse_efron()
        if self.method == "score" and isinstance(model, JointModel):
            raise ValueError("method='score' is for one formula. Fit several events by method='ml'.")
        return Score(model) if self.method == "score" else Npmle(model)
