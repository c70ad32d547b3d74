"""Maximising the parametric likelihood."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from bayesfrail._types import Array
from bayesfrail.distributions.frailties.registry import NO_FRAILTY
from bayesfrail.distributions.links import ROOT
from bayesfrail.likelihood.curvature import CoefficientCurvature
from bayesfrail.likelihood.estimate import Estimate
from bayesfrail.likelihood.parametric import Likelihood
from bayesfrail.ml.estimators import sandwich
from bayesfrail.ml.estimators.base import Engine
from bayesfrail.model.baselines import FlexibleBaseline, ParametricBaseline
from bayesfrail.model.event import Event
from bayesfrail.model.frailty_structure import START_STRENGTH
from bayesfrail.model.layout import Role
from bayesfrail.model.model import Model
from bayesfrail.model.multi_event import JointModel
from bayesfrail.model.parameters import Parameters
from bayesfrail.model.stacking import side_by_side
from bayesfrail.optimize.maximize import Maximum, Objective
from bayesfrail.optimize.objective import Point, differenced
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.hazards.build import smooth_hazard
from bayesfrail.results.uncertainty import Delta, Deviations

_MANY_COEFFICIENTS = 12  # from which their block of the information costs less by matrix products
_RIDGE = (-8.0, -3.0, 3.0, 8.0)  # mean log hazard ratios against covariates 0, from which to search again
_SCORE_STEP = 1e-3  # of a standard error, for the differences that give each cluster's score
_LONGEST_SCORE_STEP = 1e-4
# Roots of heights to start again from, beside the highest so far.
_LATE_RISE = 3.0
_LEAST_ROOT = 0.1
_ZERO_HEIGHT = 1e-5  # of a standard error: a root that is this near 0 has converged to it


class Parametric(Engine, Objective):
    """With one of the named laws."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.lower = self.coordinates.lower
        self.upper = self.coordinates.upper
        self._by_row = model.sharing.weights_by_row(model.data)
        self._units = model.with_data(model.data.by_row()) if self._by_row else model

    @cached_property
    def _likelihood(self) -> Likelihood:
        return Likelihood(self._units, self.whitened.covariates)

    @property
    def objective(self) -> Objective:
        return self

    def _arguments(self, x: Array) -> tuple[Array, Array, Array]:
        """The likelihood's: ``beta``, ``phi`` and ``theta``."""
        coordinates = self.coordinates
        return x[coordinates.coefficients], coordinates.phi_of(x), coordinates.of_frailty(x)

    def __call__(self, x: Array) -> tuple[float, Array]:
        found = self._likelihood(*self._arguments(x))
        return found.total, self.coordinates.gradient(x, found.by_beta, found.by_phi, found.by_theta)

    @cached_property
    def _curvature(self) -> CoefficientCurvature | None:
        """If it is quicker than differences, and the coefficients act through the predictor alone."""
        coordinates = self.coordinates
        moves_phi = coordinates.held[coordinates.phi].any()
        is_plain = self.model.data.outcome.upper is None and not isinstance(self.model, JointModel)
        if coordinates.coefficients.size < _MANY_COEFFICIENTS or moves_phi or self.model.event.routes or not is_plain:
            return None
        return CoefficientCurvature(self._units, self.whitened.covariates, self._likelihood)

    def information(self, point: Point, precise: bool) -> Array:
        if self._curvature is None:
            return super().information(point, precise)
        coefficients = self.coordinates.coefficients
        others = np.append(self.coordinates.phi, self.coordinates.strength)
        result = np.empty((len(point.x), len(point.x)))
        result[others] = differenced(self, point, precise, others)
        result[np.ix_(coefficients, others)] = result[np.ix_(others, coefficients)].T
        result[np.ix_(coefficients, coefficients)] = self._curvature.information(*self._arguments(point.x))
        return (result + result.T) / 2 if np.isfinite(result).all() else super().information(point, precise)

    def starts(self) -> list[Array]:
        """Best first."""
        return [self.coordinates.point(0.0, phi, START_STRENGTH) for phi in self.model.event.parametric_baseline.starts]

    def _scores(self, best: Maximum) -> Array:
        """Coordinates by clusters, by central differences of each cluster's term."""
        data = self.model.data
        errors = 1 / np.sqrt(np.abs(np.where(best.free, np.diag(best.information), 1.0)))
        steps = np.diag(np.minimum(_SCORE_STEP * errors, _LONGEST_SCORE_STEP))
        scores = np.zeros((len(best.x), len(data.rows) if self._by_row else len(data.clusters)))
        for k in np.flatnonzero(best.free):
            behind, ahead = np.clip([best.x - steps[k], best.x + steps[k]], self.lower, self.upper)
            at_ahead = self._likelihood.terms_at(*self._arguments(ahead))
            at_behind = self._likelihood.terms_at(*self._arguments(behind))
            scores[k] = (at_ahead - at_behind) / (ahead[k] - behind[k])
        return sandwich.of_rows(data, scores) if self._by_row else sandwich.of_clusters(data, scores)

    def _maximise(self, start: Array, information: Array | None = None) -> Maximum:
        """A law that ends on its floor has become another law, so that counts as a drift."""
        best = self.settle(self.climb(start, information))
        floored = (best.x <= self.lower) & self.model.layout.mask(Role.BASELINE)
        return replace(best, drift=floored.astype(float)) if floored.any() else best

    def _best_of(self, best: Maximum, starts: list[Array], try_all: bool) -> Maximum:
        """Improve on ``best`` from each start, or only until there is a true maximum."""
        for start in starts:
            if best.drift is None and not try_all:
                break
            best = best.or_better(self._maximise(start))
        return best

    def _along_ridge(self, x: Array) -> list[Array]:
        """Other starts, if the steady covariates can nearly stand in for the level but the rows' shapes differ.

        The level then also sets the time at which the curves cross, and the likelihood may have several maxima in it.
        """
        if not any(event.off_centre_under_shapes.any() for event in self.model.events):
            return []
        means = self.whitened.covariates.mean(axis=1) * self.model.event.predictor.is_steady
        coordinates = self.coordinates
        pinned = np.isin(np.arange(len(x)), coordinates.coefficients[means != 0]) | coordinates.held
        starts = []
        for rise in _RIDGE:
            moved = x.copy()
            moved[coordinates.coefficients] = rise * means
            starts.append(self.search(coordinates.pinned(moved), ~pinned).x)
        return starts

    def _search(self, near: Estimate | None) -> Maximum:
        starts = self.starts()
        if near is None:
            best = self._best_of(self._maximise(starts[0]), starts[1:], try_all=False)
            return self._best_of(best, self._along_ridge(best.x), try_all=True)
        return self._best_of(self._maximise(near.maximum.x, near.maximum.information), starts, try_all=False)

    def fit(self, near: Estimate | None = None) -> Estimate:
        best = self._search(near)
        needs_scores = self.robust and best.drift is None
        return self.conclude(best, self._scores(best) if needs_scores else None)

    def deviations(self, estimate: Estimate) -> Deviations:
        return Deviations.of(estimate.covariance)

    def hazard(self, estimate: Estimate, parameters: Parameters, deviations: Deviations) -> Hazard:
        return smooth_hazard(self.model, parameters, Delta(deviations.known))


class FlexibleParametric(Parametric):
    """With a piecewise or spline baseline, for at least one event."""

    @cached_property
    def heights(self) -> Array:
        """Which coordinates are the roots of a flexible baseline's heights."""
        return np.array([block.link is ROOT for block in self.model.layout for _ in block.labels], bool)

    def _separate_starts(self, model: JointModel) -> list[Array]:
        """From a fit of each event by itself."""
        coefficients = []
        phis = []
        for alone in model.alone:
            own = parametric_engine(alone)
            found = own.coordinates.parameters(own.fit().maximum.x[None])
            coefficients.append(found.beta[0])
            phis.append(found.phi[0])
        whitened = np.linalg.solve(self.whitened.whitening, np.concatenate(coefficients))
        return [self.coordinates.point(whitened, np.asarray(side_by_side(phis, np)), START_STRENGTH)]

    def _rugged_starts(self) -> list[Array]:
        """A flexible hazard that slides with the covariates has local maxima: also start from two simpler fits."""
        model = self.model.without_groups()
        if isinstance(model, JointModel):
            return [*self._separate_starts(model), *self.starts()]
        baseline = model.event.parametric_baseline
        starts = self.starts()

        weibull = ParametricBaseline("weibull", baseline.strata, baseline.scale, knots=None)
        smoother = Parametric(model.with_event(replace(model.event, baseline=weibull)))
        found = smoother.fit().maximum
        if found.drift is None:
            coefficients = found.x[smoother.coordinates.coefficients]
            starts += [self.coordinates.point(coefficients, phi, START_STRENGTH) for phi in baseline.starts]

        if self.coordinates.strength.size:
            independent = FlexibleParametric(replace(model, frailty=NO_FRAILTY))
            found = independent.fit().maximum
            coefficients = found.x[independent.coordinates.coefficients]
            phi = independent.coordinates.phi_of(found.x)
            starts += [self.coordinates.point(coefficients, phi, strength) for strength in (0.0, START_STRENGTH)]
        return starts

    def _with_late_rise(self, x: Array) -> list[Array]:
        """Other starts, if the hazard ends at 0. It then stands in for a cure, and a larger share may fit better."""
        coordinates = self.coordinates
        phi = np.abs(coordinates.phi_of(x))
        if phi[:, -2:].all():
            return []
        starts = []
        for late in (1, 2):
            risen = np.maximum(phi, _LEAST_ROOT * phi.max())
            risen[:, -late:] = _LATE_RISE * phi.max()
            starts.append(coordinates.point(x[coordinates.coefficients], risen, coordinates.strength_of(x)))
        return starts

    def _with_exact_zeros(self, best: Maximum) -> Maximum:
        """A height that has gone to 0 is made exactly 0, so that the tail is right."""
        in_errors = np.abs(best.x) * np.sqrt(np.abs(np.diag(best.information)))
        vanished = self.heights & ~self.coordinates.held & ~(in_errors > _ZERO_HEIGHT)
        return replace(best, x=np.where(vanished, 0.0, best.x))

    def _search(self, near: Estimate | None) -> Maximum:
        if near is None and any(event.predictor.terms for event in sliding_events(self.model)):
            first, *others = self._rugged_starts()
            best = self._best_of(self._maximise(first), others, try_all=True)
        else:
            best = super()._search(near)
        best = self._with_exact_zeros(best)
        if near is None and self.model.has_cure:
            best = self._with_exact_zeros(self._best_of(best, self._with_late_rise(best.x), try_all=True))
        return best


def flexible_events(model: Model) -> list[Event]:
    """Those that have a piecewise or spline baseline."""
    return [event for event in model.events if isinstance(event.baseline, FlexibleBaseline)]


def sliding_events(model: Model) -> list[Event]:
    """Those of them whose effects move the clock."""
    return [event for event in flexible_events(model) if event.effects.moves_clock]


def parametric_engine(model: Model) -> Parametric:
    """The one for a model without latent group terms."""
    return FlexibleParametric(model) if flexible_events(model) else Parametric(model)
