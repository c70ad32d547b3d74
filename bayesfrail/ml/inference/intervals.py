"""What follows from one estimate: its errors, its intervals, and its hazard."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from bayesfrail._runtime import progress_bar
from bayesfrail._types import Array
from bayesfrail.classical.hypothesis import critical
from bayesfrail.likelihood.estimate import Estimate
from bayesfrail.ml.choose_estimator import Estimator
from bayesfrail.ml.estimators.base import Engine
from bayesfrail.ml.inference.few_groups import FewGroupsCaution, doubts_of_coefficients
from bayesfrail.ml.inference.wald import Wald
from bayesfrail.model.layout import Role
from bayesfrail.model.model import Model
from bayesfrail.model.multi_event import no_frailty_warning, weak_frailty_warning
from bayesfrail.model.parameters import Parameters
from bayesfrail.results.cure_warnings import doubt_of_cure
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.uncertainty import Delta, Deviations

if TYPE_CHECKING:
    from bayesfrail.ml.laplace_approximation.base import Grouped

_USUAL_LEVEL = 0.95


class Inference:
    """An estimate with the engine that found it. Everything is worked out when it is first needed.

    ``deviations`` may be given, as a saved fit has them, to spare that work.
    """

    def __init__(
        self, estimator: Estimator, engine: Engine, estimate: Estimate, deviations: Deviations | None = None
    ) -> None:
        self.model: Model = engine.stated
        self.estimator = estimator
        self.estimate = estimate
        self.engine = engine
        if deviations is not None:
            self.deviations = deviations
        self._intervals: dict[tuple[int, float], list[float]] = {}

    @cached_property
    def engine(self) -> Engine:
        """It holds compiled functions, so it is left out of a pickle and made again here."""
        return self.estimator.engine(self.model)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "engine"}

    @cached_property
    @progress_bar.titled("Standard errors")
    def deviations(self) -> Deviations:
        return self.engine.deviations(self.estimate)

    @property
    def has_errors(self) -> bool:
        return not self.estimate.message and bool(np.isfinite(self.estimate.covariance).all())

    @cached_property
    def _variances(self) -> Array:
        """The places of the estimated parameters of the frailty and of the groups."""
        roles = (Role.FRAILTY, Role.SPREADS, Role.CORRELATIONS)
        return np.concatenate([self.model.free_places(role) for role in roles])

    @property
    def on_boundary(self) -> Array:
        """The places of those of them that rest on an end of their range."""
        if self.estimate.message:
            return self._variances[:0]
        return self._variances[~self.estimate.maximum.free[self._variances]]

    @property
    def idle_loadings(self) -> Array:
        """The places of the estimated loadings, if there is no frailty for them to act on."""
        loadings = self.model.free_places(Role.LOADING)
        return loadings[:0] if self.estimate.message else loadings[~self.estimate.maximum.free[loadings]]

    def caution(self) -> str:
        """Why the estimates or their errors may mislead, if they may."""
        few_groups = [doubt.message for doubt in self.few_groups if not doubt.of_slope]
        return " ".join(
            filter(None, [self.engine.caution(), self._doubt_of_loadings(), self._doubt_of_cure, *few_groups])
        )

    @cached_property
    def few_groups(self) -> list[FewGroupsCaution]:
        """The coefficients that rest on too few groups. Sandwich errors have a warning of their own."""
        is_likelihood = self.engine.maximises and not self.engine.robust
        return list(doubts_of_coefficients(self.model)) if is_likelihood and self.has_errors else []

    @cached_property
    def _doubt_of_cure(self) -> str:
        return doubt_of_cure(self.model, self.best) if self.model.has_cure and self.has_errors else ""

    def _doubt_of_loadings(self) -> str:
        model = self.model
        if not (model.free_places(Role.LOADING).size and self.has_errors):
            return ""
        if self.idle_loadings.size:
            return no_frailty_warning(model)
        (place,) = model.frailty_places
        if self.estimate.maximum.x[place] < critical(_USUAL_LEVEL) * math.sqrt(self.estimate.covariance[place, place]):
            return weak_frailty_warning(model, "doubt its error")
        return ""

    @property
    def _grouped(self) -> "Grouped":
        """The engine, for a model with latent group terms."""
        return cast("Grouped", self.engine)

    @cached_property
    def best(self) -> Parameters:
        """The estimate alone, with any group effects at their mode."""
        parameters = self.engine.coordinates.parameters(self.estimate.maximum.x[None])
        return parameters.with_effects(self._grouped.modes(self.estimate)) if self.model.groups.latent else parameters

    def _steps(self, deviations: Deviations) -> Array:
        x = self.estimate.maximum.x
        return np.vstack([x, x + Delta.STEP * deviations.coordinates.T])

    def around(self, deviations: Deviations) -> Parameters:
        """The estimate, then a small step from it along each deviation. It has no group effects."""
        return self.engine.coordinates.parameters(self._steps(deviations))

    @cached_property
    def hazard(self) -> Hazard:
        """With its uncertainty, for subjects in new groups."""
        return self.engine.hazard(self.estimate, self.around(self.deviations), self.deviations)

    @property
    def _no_uncertainty(self) -> Deviations:
        return Deviations.without_baseline(np.zeros((self.model.layout.size, 0)))

    @cached_property
    def point(self) -> Hazard:
        """The hazard at the estimate alone."""
        return self.engine.hazard(self.estimate, self.best, self._no_uncertainty)

    def _with_probes(self, deviations: Deviations, modes: Array) -> Hazard:
        """From the effects' modes under each value, with more values that step along their own uncertainty."""
        probes = self._grouped.probes(self.estimate) if self.model.groups.latent else modes[:0]
        if self.model.groups.integrated is not None:  # the last step is left for results.integrated_effects to take
            probes = np.vstack([probes, np.zeros(modes.shape[1])])
        longer = deviations.with_idle(len(probes))
        effects = np.vstack([modes, modes[0] + Delta.STEP * probes])
        return self.engine.hazard(self.estimate, self.around(longer).with_effects(effects), longer)

    @cached_property
    @progress_bar.titled("Group effects")
    def hazard_in_groups(self) -> Hazard:
        """With its uncertainty, for subjects in the groups fitted."""
        if not self.model.groups.terms:
            return self.hazard
        if not self.deviations.known:
            return self.point
        modes = self.hazard.parameters.of_groups.effects
        if self.model.groups.latent:
            modes = self._grouped.moved_modes(self.estimate, self._steps(self.deviations), self.hazard)
        return self._with_probes(self.deviations, modes)

    @cached_property
    def given_parameters(self) -> Hazard:
        """With the uncertainty of the group effects alone."""
        if not (self.model.groups.latent and self.has_errors):
            return self.point
        return self._with_probes(self._no_uncertainty, self.best.of_groups.effects)

    def _fisher_interval(self, place: int, z: float) -> list[float]:
        """Wald's, on the inverse hyperbolic tangent of a correlation."""
        cor = self._linked[place]
        if not self.estimate.maximum.free[self.model.free_places(Role.CORRELATIONS)].all():
            return [-1.0, 1.0]
        reach = z * math.sqrt(self._covariance[place, place]) / (1 - cor**2)
        return [math.tanh(math.atanh(cor) + side * reach) for side in (-1, 1)]

    def _find_interval(self, place: int, z: float) -> list[float]:
        model = self.model
        coordinates = self.engine.coordinates
        if place in coordinates.strength:
            thetas = sorted(float(model.frailty.theta(end)) for end in self.engine.strength_interval(self.estimate, z))
            return thetas if model.groups.integrated is None else np.sqrt(thetas).tolist()
        if place in coordinates.sd:
            return [coordinates.sd_unit(place) * end for end in self._grouped.sd_interval(self.estimate, place, z)]
        return self._grouped.correlation_interval(self.estimate, place, z) or self._fisher_interval(place, z)

    @progress_bar.titled("Profiling")
    def interval(self, place: int, level: float) -> list[float]:
        """The engine's own, for an estimated parameter of the frailty or of the groups."""
        if (place, level) not in self._intervals:
            z = critical(level)
            self._intervals[place, level] = self._find_interval(place, z) if self.has_errors else [math.nan, math.nan]
        return self._intervals[place, level]

    def theta_interval(self, level: float) -> list[float]:
        """Unless it is estimated, ``theta`` is known."""
        for place in np.intersect1d(self.model.frailty_places, self._variances):
            ends = self.interval(place, level)
            return ends if self.model.groups.integrated is None else [end**2 for end in ends]
        return [*self.best.theta, *self.best.theta]

    @cached_property
    def _linked(self) -> Array:
        (linked,) = self.model.linked(self.best)
        return linked

    @cached_property
    @np.errstate(all="ignore")
    def _covariance(self) -> Array:
        """Of the parameters on their link scales."""
        jacobian = self.engine.coordinates.jacobian(self.model.linked, self.estimate.maximum.x)
        covariance = jacobian @ self.estimate.covariance @ jacobian.T
        covariance[self.model.held] = covariance[:, self.model.held] = 0.0
        return covariance

    @cached_property
    def wald(self) -> Wald:
        """A parameter on its boundary has no Wald error, and takes the one that its interval implies."""
        covariance = self._covariance.copy()
        for place in self.on_boundary:
            reach = max(abs(end - self._linked[place]) for end in self.interval(place, _USUAL_LEVEL))
            covariance[place, place] = (reach / critical(_USUAL_LEVEL)) ** 2
        covariance[self.idle_loadings, self.idle_loadings] = np.nan
        return Wald(self.model.layout, self._linked, covariance)

    def table(self, level: float) -> pd.DataFrame:
        """Wald's, but for the intervals of the frailty's and the groups' parameters."""
        table = self.wald.table(critical(level), {place: self.interval(place, level) for place in self._variances})
        for place in self.idle_loadings:
            table.loc[table.index[place], ["estimate", "lower", "upper"]] = [np.nan, -np.inf, np.inf]
        for label, value in self.model.fixed.items():  # exactly, which its link would not give back
            table.loc[label, ["estimate", "lower", "upper"]] = value
        return table
