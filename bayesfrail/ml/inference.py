"""What follows from one estimate: its errors, its intervals, and its hazard."""

import math
from functools import cached_property

import numpy as np
import pandas as pd

from bayesfrail import _progress
from bayesfrail.classical.hypothesis import critical
from bayesfrail.likelihood.estimate import Estimate
from bayesfrail.likelihood.layout import Role
from bayesfrail.likelihood.model import Model
from bayesfrail.likelihood.parameters import Parameters
from bayesfrail.ml.engine import Engine
from bayesfrail.ml.estimators import Estimator
from bayesfrail.ml.wald import Wald
from bayesfrail.results.deviations import Deviations
from bayesfrail.results.hazards import Hazard
from bayesfrail.results.uncertainty import Delta

_USUAL_LEVEL = 0.95


class Inference:
    """An estimate with the engine that found it. Everything is worked out when it is first needed.

    ``deviations`` may be given, as a saved fit has them, to spare that work.
    """

    def __init__(
        self, estimator: Estimator, engine: Engine, estimate: Estimate, deviations: Deviations | None = None
    ) -> None:
        self.model: Model = engine.model
        self.estimator = estimator
        self.estimate = estimate
        self.engine = engine
        if deviations is not None:
            self.deviations = deviations
        self._intervals: dict[float, list[float]] = {}

    @cached_property
    def engine(self) -> Engine:
        """It holds compiled functions, so it is left out of a pickle and made again here."""
        return self.estimator.engine(self.model)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "engine"}

    @cached_property
    @_progress.titled("Standard errors")
    def deviations(self) -> Deviations:
        return self.engine.deviations(self.estimate)

    @property
    def has_errors(self) -> bool:
        return not self.estimate.message and bool(np.isfinite(self.estimate.covariance).all())

    @property
    def on_boundary(self) -> bool:
        """Whether the frailty's strength rests on a bound."""
        is_inside = self.estimate.maximum.free[self.model.free_places(Role.FRAILTY)]
        return not self.estimate.message and not is_inside.all()

    @cached_property
    def best(self) -> Parameters:
        """The estimate alone."""
        return self.engine.coordinates.parameters(self.estimate.maximum.x[None])

    def around(self, deviations: Deviations) -> Parameters:
        """The estimate, then a small step from it along each deviation."""
        x = self.estimate.maximum.x
        return self.engine.coordinates.parameters(np.vstack([x, x + Delta.STEP * deviations.coordinates.T]))

    @cached_property
    def hazard(self) -> Hazard:
        """With its uncertainty."""
        return self.engine.hazard(self.estimate, self.around(self.deviations), self.deviations)

    @cached_property
    def point(self) -> Hazard:
        """The hazard at the estimate alone."""
        no_uncertainty = Deviations.without_baseline(np.zeros((self.model.layout.size, 0)))
        return self.engine.hazard(self.estimate, self.best, no_uncertainty)

    @_progress.titled("Profiling theta")
    def theta_interval(self, level: float) -> list[float]:
        """The engine's interval for the strength. Unless it is estimated, ``theta`` is known."""
        if not self.model.free_places(Role.FRAILTY).size:
            known = self.model.fixed.get("theta", 0.0)
            return [known, known]
        if level not in self._intervals:
            z = critical(level)
            ends = self.engine.strength_interval(self.estimate, z) if self.has_errors else [math.nan, math.nan]
            self._intervals[level] = sorted(float(self.model.frailty.theta(end)) for end in ends)
        return self._intervals[level]

    @cached_property
    def wald(self) -> Wald:
        """On its boundary ``theta`` has no Wald error, and takes the one that its interval implies."""
        model = self.model
        (linked,) = model.linked(self.best)
        jacobian = self.engine.coordinates.jacobian(model.linked, self.estimate.maximum.x)
        with np.errstate(all="ignore"):
            covariance = jacobian @ self.estimate.covariance @ jacobian.T
        covariance[model.held] = covariance[:, model.held] = 0.0
        if self.on_boundary:
            (place,) = model.layout.places(Role.FRAILTY)
            reach = max(abs(end - linked[place]) for end in self.theta_interval(_USUAL_LEVEL))
            covariance[place, place] = (reach / critical(_USUAL_LEVEL)) ** 2
        return Wald(model.layout, linked, covariance)

    def table(self, level: float) -> pd.DataFrame:
        """Wald's, but for the interval of ``theta``."""
        profiled = {block.name: self.theta_interval(level) for block in self.model.layout.blocks(Role.FRAILTY)}
        table = self.wald.table(critical(level), profiled)
        for label, value in self.model.fixed.items():  # exactly, which its link would not give back
            table.loc[label, ["estimate", "lower", "upper"]] = value
        return table
