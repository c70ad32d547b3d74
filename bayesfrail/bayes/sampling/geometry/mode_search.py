"""Finding a posterior's mode, and the whitening under which it is nearest to a standard normal there."""

import math
from collections.abc import Callable

import numpy as np

from bayesfrail._types import Array
from bayesfrail.bayes.model.priors.model_priors import Priors
from bayesfrail.bayes.sampling.c_function import NativeDensity
from bayesfrail.bayes.sampling.density import Density
from bayesfrail.bayes.sampling.geometry import group_whitening
from bayesfrail.bayes.sampling.geometry.modes import Mode, SecondMode, compare
from bayesfrail.bayes.sampling.geometry.nested_terms import Neighbourhood
from bayesfrail.bayes.sampling.geometry.partial_centring import Pooling
from bayesfrail.bayes.sampling.geometry.whitening import Whitening
from bayesfrail.bayes.sampling.nuts import Target
from bayesfrail.likelihood.parametric import Likelihood
from bayesfrail.model.layout import Role
from bayesfrail.model.parameters import Parameters
from bayesfrail.optimize.maximize import Objective, maximise

_KNEE = 4  # about the standard error of a weak frailty's variance, times the root of the number of clusters
_SD_KNEE = 0.5  # at 1, chains linger in the long tail of an sd that is probably not 0, but may be
_SHARP_SD_KNEE = 0.1  # shortens that tail further, where the steps are small enough for so sharp a bend
MANY_LEVELS = 500  # with hundreds, the dimension alone keeps the steps small
_NEARBY = 1e-2  # of a standard error, for differences
_LEAST_CURVATURE = 0.1  # in the variables' own units, so that a flat direction is not stretched without end


def bent(priors: Priors) -> dict[str, int]:
    """The variables that go through the knee: ``theta`` and ``sd``, unless a prior keeps them from an end."""
    weak_ends = {Role.FRAILTY: 1 if priors.model.frailty.null == 0 else -1, Role.SPREADS: 1}
    return {
        variable.name: weak_ends[variable.source.role]
        for variable in priors.variables
        if variable.source.role in weak_ends and variable.covers_range and not variable.is_pooled
    }


def _knees(priors: Priors) -> tuple[Array, Array]:
    """By coordinate, the knee and the log of the unit that a bent variable is measured in.

    For an ``sd`` the unit is the standard error of one level's effect, and the knee a share of that of an ``sd``
    of 0.
    """
    model = priors.model
    layout = priors.layout
    knee = np.full(layout.size, min(1.0, _KNEE / math.sqrt(model.data.cluster_copies.sum())))
    log_unit = np.zeros(layout.size)
    events = model.data.weights.row[model.data.outcome.event].sum()
    for variable in priors.variables:
        if variable.source.role is Role.SPREADS:
            span = layout.span(variable.block)
            groups = priors.groups_of(variable.slot)
            own = np.array([term.n_levels for term in groups.terms for _ in term.slots])[variable.places]
            knee[span] = np.where(own > MANY_LEVELS, _SHARP_SD_KNEE, _SD_KNEE) * own**-0.25
            log_unit[span] = np.log(groups.unit[variable.places] / np.sqrt(1 + events / own))
    return knee, log_unit


def pooled(priors: Priors) -> list[str]:
    """The names of the variables whose centring the data choose."""
    return [variable.name for variable in priors.variables if variable.is_pooled]


class _Posterior(Objective):
    """For the search for the mode, in the first ``size`` coordinates. Any others stay at 0."""

    def __init__(self, native: NativeDensity, size: int) -> None:
        self._native = native
        self.lower = np.full(size, -np.inf)
        self.upper = np.full(size, np.inf)

    def __call__(self, x: Array) -> tuple[float, Array]:
        z = np.zeros(self._native.size)
        z[: len(x)] = x
        value, gradient = self._native(z)
        return value, gradient[: len(x)]


class ModeSearch:
    """That of one data set. ``target`` gives its density under a whitening."""

    def __init__(
        self, priors: Priors, density: Density, pooling: Pooling, target: Callable[[Whitening], Target]
    ) -> None:
        self._priors = priors
        self._density = density
        self._pooling = pooling
        self._target = target
        self._dense = pooling.dense
        self._movable = ~priors.layout.mask(Role.PRIOR)

    def _rough(self) -> Whitening:
        """From a point near the data, and a sensible unit for each variable."""
        priors = self._priors
        through_knee = bent(priors)
        starts = {}
        units = {}
        for variable in priors.variables:
            start, units[variable.name] = variable.start()
            starts[variable.name] = np.zeros_like(start) if variable.name in through_knee else start
        unknown = np.zeros(priors.layout.size)
        root = np.diag(priors.layout.join(units)[: self._dense])
        return Whitening(
            priors.layout.join(starts), root, *_knees(priors), unknown, unknown, self._pooling.no_evidence()
        )

    def _whitened(self, target: Target, rough: Whitening) -> Whitening:
        """With the origin at the mode, and the axes scaled by the curvature there.

        The hyperparameters stay as they are, since the density may rise without end as a scale falls to 0.
        """
        movable = self._movable[: self._dense]
        best = maximise(_Posterior(target.native(rough), self._dense), np.zeros(len(movable)), movable)
        if not math.isfinite(best.value):
            raise ValueError(
                "The posterior density is 0 at the starting values. Check that the priors suit the scale of the data."
            )
        information = np.where(np.outer(movable, movable), best.information, np.eye(len(movable)))
        curvatures, axes = np.linalg.eigh(np.nan_to_num(information, posinf=0, neginf=0))
        root = rough.root @ axes / np.sqrt(np.maximum(curvatures, _LEAST_CURVATURE))
        mode = rough.mode.copy()
        mode[: self._dense] += rough.root @ best.x
        return rough._replace(mode=mode, root=root)

    def _informed(self, first: Whitening) -> Whitening:
        """A fresh start that knows what the likelihood says of each pooled element, from a ``first`` that did not."""
        layout = self._priors.layout
        names = pooled(self._priors)
        is_pooled = layout.join({block.name: np.full(block.size, block.name in names) for block in layout}) > 0
        is_pooled &= ~layout.mask(Role.PRIOR)
        at_location = np.where(is_pooled, 0.0, first.mode)
        in_place = first._replace(mode=np.zeros(layout.size), root=np.eye(self._dense))
        points = np.array([at_location, at_location + is_pooled, first.mode])
        location, one_scale_up, mean = self._density.unconstrained(points, in_place)

        prior_precision = 1 / np.where(is_pooled, one_scale_up - location, 1.0) ** 2
        shrinkage = np.ones(layout.size)
        shrinkage[: self._dense] = np.minimum((first.root**2).sum(axis=1), 1.0)
        precision = prior_precision / shrinkage
        return first._replace(
            mode=at_location,
            root=self._rough().root,
            information=is_pooled * (precision - prior_precision),
            pull=is_pooled * (mean * precision - location * prior_precision),
        )

    def _parameters_at(self, moves: Array, whitening: Whitening) -> Parameters:
        """At the origin of a whitening, after each of some ``moves`` of the first coordinates."""
        in_place = whitening._replace(root=np.eye(self._dense), axes=None, stretch=None)
        z = np.pad(moves, ((0, 0), (0, len(whitening.mode) - self._dense)))
        return self._priors.parameters(self._density.values(z, in_place))

    def _neighbourhood(self, whitening: Whitening) -> Neighbourhood:
        """Of the mode, from a whitening that has the curvature there."""
        shared = self._pooling.shared
        duals_of_all = np.linalg.inv(whitening.root)
        root = np.linalg.qr(duals_of_all[:, shared], mode="r")  # of their information, given all else
        axes = np.zeros((len(shared), self._dense))
        duals = np.zeros(axes.shape)
        axes[:, shared] = np.linalg.inv(root).T
        duals[:, shared] = root
        nearby = self._parameters_at(_NEARBY * np.vstack([axes, -axes]), whitening)
        return Neighbourhood(whitening.mode[: self._dense], axes, duals, nearby, _NEARBY)

    def _improved(
        self, likelihood: Likelihood, whitening: Whitening, near: Neighbourhood | None = None
    ) -> tuple[Target, Whitening]:
        """The density with the evidence from the origin of a whitening, and the whitening at that density's mode."""
        origin = self._parameters_at(np.zeros((1, self._dense)), whitening)
        mode = whitening.mode.copy()
        mode[self._dense :] = 0.0
        evidence = self._pooling.evidence(likelihood, origin, near)
        whitening = whitening._replace(mode=mode, evidence=evidence)
        target = self._target(whitening)
        whitening = self._stretched(target, self._whitened(target, whitening))
        whitening = group_whitening.at_mode(target.native(whitening), whitening, self._movable)
        return target, self._whitened(target, whitening)

    def _stretched(self, target: Target, whitening: Whitening) -> Whitening:
        return group_whitening.stretched(target.native(whitening), whitening, self._priors.layout, self._movable)

    def _with_groups(self, whitening: Whitening) -> tuple[Target, Whitening]:
        """From a whitening under which the group effects were 0."""
        likelihood = Likelihood.without_covariates(self._priors.model)
        _, whitening = self._improved(likelihood, whitening)
        near = self._neighbourhood(whitening) if self._pooling.has_confounded else None
        target, whitening = self._improved(likelihood, whitening, near)
        return target, self._stretched(target, whitening)

    def _from(self, start: Whitening) -> Mode:
        target = self._target(start)
        whitening = self._whitened(target, start)
        if self._priors.model.groups.latent:
            target, whitening = self._with_groups(whitening)
        return Mode(target, whitening)

    def run(self) -> tuple[Mode, SecondMode | None]:
        """The mode to sample about and, where the loadings might have the other sign, the mode there."""
        start = self._rough()
        if pooled(self._priors):
            start = self._informed(self._whitened(self._target(start), start))
        found = self._from(start)
        layout = self._priors.layout
        is_loading = layout.mask(Role.LOADING)
        if not is_loading.any():
            return found, None

        # A search from loadings of 0 may have stayed there, on the saddle between two modes.
        point = found.whitening.mode
        loadings = np.copysign(np.maximum(np.abs(point), 1.0), point)
        the_rest = np.where(layout.mask(Role.FRAILTY), point, start.mode)
        starts = (start._replace(mode=np.where(is_loading, sign * loadings, the_rest)) for sign in (1, -1))
        return compare([found, *map(self._from, starts)], is_loading)
