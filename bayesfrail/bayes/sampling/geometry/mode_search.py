"""Finding a posterior's mode, and the whitening under which it is nearest to a standard normal there."""

import math
from collections.abc import Callable

import numpy as np

from bayesfrail._types import Array
from bayesfrail.bayes.model.priors.model_priors import Priors
from bayesfrail.bayes.sampling.c_function import NativeDensity
from bayesfrail.bayes.sampling.density import PosteriorDensity
from bayesfrail.bayes.sampling.geometry import group_whitening
from bayesfrail.bayes.sampling.geometry.modes import PosteriorMode, SecondMode, select_modes
from bayesfrail.bayes.sampling.geometry.nested_terms import ModeNeighbourhood
from bayesfrail.bayes.sampling.geometry.partial_centring import PartialCentring
from bayesfrail.bayes.sampling.geometry.whitening import Whitening
from bayesfrail.bayes.sampling.nuts import TargetDensity
from bayesfrail.likelihood.parametric import ParametricLikelihood
from bayesfrail.model.layout import Role
from bayesfrail.model.parameters import Parameters
from bayesfrail.optimize.maximize import Objective, maximize

_KNEE = 4  # about the standard error of a weak frailty's variance, times the root of the number of clusters
_SD_KNEE = 0.5  # at 1, chains linger in the long tail of an sd that is probably not 0, but may be
_SHARP_SD_KNEE = 0.1  # shortens that tail further, where the steps are small enough for so sharp a bend
MANY_LEVELS = 500  # with hundreds, the dimension alone keeps the steps small
_NEARBY = 1e-2  # of a standard error, for differences
_LEAST_CURVATURE = 0.1  # in the variables' own units, so that a flat direction is not stretched without end


def softplus_variable_signs(priors: Priors) -> dict[str, int]:
    """The variables that go through the knee: ``theta`` and ``sd``, unless a prior keeps them from an end."""
    weak_ends = {Role.FRAILTY: 1 if priors.model.frailty.null_theta == 0 else -1, Role.GROUP_SDS: 1}
    return {
        variable.name: weak_ends[variable.source_block.role]
        for variable in priors.free_variables
        if variable.source_block.role in weak_ends and variable.has_full_support and not variable.is_hierarchical
    }


def _knees(priors: Priors) -> tuple[Array, Array]:
    """By coordinate, the knee and the log of the unit that a bent variable is measured in.

    For an ``sd`` the unit is the standard error of one level's effect, and the knee a share of that of an ``sd``
    of 0.
    """
    model = priors.model
    layout = priors.layout
    knee = np.full(layout.size, min(1.0, _KNEE / math.sqrt(model.data.cluster_frequencies.sum())))
    log_unit = np.zeros(layout.size)
    events = model.data.weights.row_weights[model.data.response.has_event].sum()
    for variable in priors.free_variables:
        if variable.source_block.role is Role.GROUP_SDS:
            span = layout.block_slice(variable.block)
            groups = priors.group_terms_for(variable.sampled_block)
            own = np.array([term.n_levels for term in groups.terms for _ in term.effect_columns])[variable.indices]
            knee[span] = np.where(own > MANY_LEVELS, _SHARP_SD_KNEE, _SD_KNEE) * own**-0.25
            log_unit[span] = np.log(groups.effect_scale[variable.indices] / np.sqrt(1 + events / own))
    return knee, log_unit


def hierarchical_variable_names(priors: Priors) -> list[str]:
    """The names of the variables whose centring the data choose."""
    return [variable.name for variable in priors.free_variables if variable.is_hierarchical]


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
        self,
        priors: Priors,
        density: PosteriorDensity,
        pooling: PartialCentring,
        target: Callable[[Whitening], TargetDensity],
    ) -> None:
        self._priors = priors
        self._density = density
        self._pooling = pooling
        self._target = target
        self._dense = pooling.n_dense
        self._movable = ~priors.layout.mask(Role.HYPERPARAMETER)

    def _rough(self) -> Whitening:
        """From a point near the data, and a sensible unit for each variable."""
        priors = self._priors
        through_knee = softplus_variable_signs(priors)
        starts = {}
        units = {}
        for variable in priors.free_variables:
            start, units[variable.name] = variable.start_and_scale()
            starts[variable.name] = np.zeros_like(start) if variable.name in through_knee else start
        unknown = np.zeros(priors.layout.size)
        root = np.diag(priors.layout.join(units)[: self._dense])
        return Whitening(
            priors.layout.join(starts), root, *_knees(priors), unknown, unknown, self._pooling.null_approximation()
        )

    def _whitened(self, target: TargetDensity, rough: Whitening) -> Whitening:
        """With the origin at the mode, and the axes scaled by the curvature there.

        The hyperparameters stay as they are, since the density may rise without end as a scale falls to 0.
        """
        movable = self._movable[: self._dense]
        best = maximize(_Posterior(target.native_density(rough), self._dense), np.zeros(len(movable)), movable)
        if not math.isfinite(best.value):
            raise ValueError(
                "The posterior density is 0 at the starting values. Check that the priors suit the scale of the data."
            )
        information = np.where(np.outer(movable, movable), best.information, np.eye(len(movable)))
        curvatures, axes = np.linalg.eigh(np.nan_to_num(information, posinf=0, neginf=0))
        root = rough.covariance_root @ axes / np.sqrt(np.maximum(curvatures, _LEAST_CURVATURE))
        mode = rough.mode.copy()
        mode[: self._dense] += rough.covariance_root @ best.x
        return rough._replace(mode=mode, covariance_root=root)

    def _informed(self, first: Whitening) -> Whitening:
        """A fresh start that knows what the likelihood says of each pooled element, from a ``first`` that did not."""
        layout = self._priors.layout
        names = hierarchical_variable_names(self._priors)
        is_pooled = layout.join({block.name: np.full(block.size, block.name in names) for block in layout}) > 0
        is_pooled &= ~layout.mask(Role.HYPERPARAMETER)
        at_location = np.where(is_pooled, 0.0, first.mode)
        in_place = first._replace(mode=np.zeros(layout.size), covariance_root=np.eye(self._dense))
        points = np.array([at_location, at_location + is_pooled, first.mode])
        location, one_scale_up, mean = self._density.unconstrained_values(points, in_place)

        prior_precision = 1 / np.where(is_pooled, one_scale_up - location, 1.0) ** 2
        shrinkage = np.ones(layout.size)
        shrinkage[: self._dense] = np.minimum((first.covariance_root**2).sum(axis=1), 1.0)
        precision = prior_precision / shrinkage
        return first._replace(
            mode=at_location,
            covariance_root=self._rough().covariance_root,
            information=is_pooled * (precision - prior_precision),
            precision_times_mean=is_pooled * (mean * precision - location * prior_precision),
        )

    def _parameters_at(self, moves: Array, whitening: Whitening) -> Parameters:
        """At the origin of a whitening, after each of some ``moves`` of the first coordinates."""
        in_place = whitening._replace(covariance_root=np.eye(self._dense), stretch_axes=None, stretch=None)
        z = np.pad(moves, ((0, 0), (0, len(whitening.mode) - self._dense)))
        return self._priors.parameters_from_draws(self._density.constrained_values(z, in_place))

    def _neighbourhood(self, whitening: Whitening) -> ModeNeighbourhood:
        """Of the mode, from a whitening that has the curvature there."""
        shared = self._pooling.population_level_indices
        duals_of_all = np.linalg.inv(whitening.covariance_root)
        root = np.linalg.qr(duals_of_all[:, shared], mode="r")  # of their information, given all else
        axes = np.zeros((len(shared), self._dense))
        duals = np.zeros(axes.shape)
        axes[:, shared] = np.linalg.inv(root).T
        duals[:, shared] = root
        nearby = self._parameters_at(_NEARBY * np.vstack([axes, -axes]), whitening)
        return ModeNeighbourhood(whitening.mode[: self._dense], axes, duals, nearby, _NEARBY)

    def _improved(
        self, likelihood: ParametricLikelihood, whitening: Whitening, near: ModeNeighbourhood | None = None
    ) -> tuple[TargetDensity, Whitening]:
        """The density with the evidence from the origin of a whitening, and the whitening at that density's mode."""
        origin = self._parameters_at(np.zeros((1, self._dense)), whitening)
        mode = whitening.mode.copy()
        mode[self._dense :] = 0.0
        evidence = self._pooling.approximate_likelihood(likelihood, origin, near)
        whitening = whitening._replace(mode=mode, group_approximation=evidence)
        target = self._target(whitening)
        whitening = self._stretched(target, self._whitened(target, whitening))
        whitening = group_whitening.recentre_at_mode(target.native_density(whitening), whitening, self._movable)
        return target, self._whitened(target, whitening)

    def _stretched(self, target: TargetDensity, whitening: Whitening) -> Whitening:
        return group_whitening.add_low_rank_correction(
            target.native_density(whitening), whitening, self._priors.layout, self._movable
        )

    def _with_groups(self, whitening: Whitening) -> tuple[TargetDensity, Whitening]:
        """From a whitening under which the group effects were 0."""
        likelihood = ParametricLikelihood.for_external_predictor(self._priors.model)
        _, whitening = self._improved(likelihood, whitening)
        near = self._neighbourhood(whitening) if self._pooling.has_confounded_directions else None
        target, whitening = self._improved(likelihood, whitening, near)
        return target, self._stretched(target, whitening)

    def _from(self, start: Whitening) -> PosteriorMode:
        target = self._target(start)
        whitening = self._whitened(target, start)
        if self._priors.model.groups.latent_terms:
            target, whitening = self._with_groups(whitening)
        return PosteriorMode(target, whitening)

    def run(self) -> tuple[PosteriorMode, SecondMode | None]:
        """The mode to sample about and, where the loadings might have the other sign, the mode there."""
        start = self._rough()
        if hierarchical_variable_names(self._priors):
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
        return select_modes([found, *map(self._from, starts)], is_loading)
