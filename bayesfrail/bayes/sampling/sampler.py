"""Sampling a model's posterior, in coordinates ``z`` that are whitened by its curvature at the mode."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from bayesfrail._runtime import progress_bar
from bayesfrail._types import Array
from bayesfrail.bayes.model import build
from bayesfrail.bayes.model.priors.model_priors import Priors
from bayesfrail.bayes.model.priors.variables import UserPriorVariable
from bayesfrail.bayes.sampling import density_cache
from bayesfrail.bayes.sampling.geometry.mode_search import MANY_LEVELS, ModeSearch
from bayesfrail.bayes.sampling.geometry.modes import MISSED_MODE_ATTR, PosteriorMode, SecondMode
from bayesfrail.bayes.sampling.geometry.partial_centring import PartialCentring
from bayesfrail.bayes.sampling.geometry.whitening import Whitening
from bayesfrail.bayes.sampling.importance import adaptive, scope
from bayesfrail.bayes.sampling.importance.weights import ImportanceDiagnostics
from bayesfrail.bayes.sampling.nuts import SamplerSettings, TargetDensity
from bayesfrail.model.layout import Role

# The less the data say, the more skewed the posterior and the smaller the steps that it needs. These are the values
# of target_accept for few, some and many units: events or clusters, or the levels of a latent group term.
_TARGET_FOR_FEW = 0.985
_TARGET_FOR_SOME = 0.92
_TARGET_FOR_MANY = 0.8
_FEW_UNITS = 30
_MANY_UNITS = 2000
_WIDE_SD = 0.25  # a posterior sd, as a share of the prior's scale
_HIERARCHICAL_TARGET = 0.95  # however many the rows, a hyperparameter rests on a few numbers
_MIN_DISTINCT = 0.9  # an effective size, as a share of the draws, at which the few that repeat do no harm
_MIN_VISIT_RATIO = 0.25  # each mode's share of the draws must be at least this times its share of the mass
_MIN_IMPORTANCE_VISIT_RATIO = 0.8  # unlike a chain's, these draws should divide between the modes exactly


def _target_for(count: float, many: int) -> float:
    if count <= _FEW_UNITS:
        return _TARGET_FOR_FEW
    return _TARGET_FOR_MANY if count > many else _TARGET_FOR_SOME


def _target_accept(priors: Priors) -> float:
    """Return the highest ``target_accept`` that any part of the model needs."""
    model = priors.model
    needed = [_target_for(model.frailty_structure.n_informative_units(model.data), _MANY_UNITS)]
    needed += [_target_for(term.n_levels, MANY_LEVELS) for term in model.groups.latent_terms]
    if priors.hyperparameters:
        needed.append(_HIERARCHICAL_TARGET)
    return max(needed)


def _reaches_heavy_tails(priors: Priors, whitening: Whitening) -> bool:
    """Return whether a coefficient's posterior is wide enough to reach its prior's heavy tails, as under separation."""
    posterior_sd = np.linalg.norm(whitening.covariance_root, axis=1)
    coefficients = {block.name for block in priors.model.layout.blocks_with_role(Role.COEFFICIENTS)}
    for variable in priors.free_variables:
        if variable.source_block.name not in coefficients or isinstance(variable, UserPriorVariable):
            continue
        prior = variable.default_prior
        sd = posterior_sd[priors.layout.block_slice(variable.block)]
        if prior.family == "StudentT" and (sd > _WIDE_SD * prior.arguments["sigma"]).any():
            return True
    return False


@dataclass(frozen=True)
class SamplerOutput:
    """The free variables' draws, ``(n_chains, n_draws, priors.layout.size)``, and the sampler's statistics."""

    draws: Array
    sample_stats: xr.Dataset
    warmup: "SamplerOutput | None" = None

    @property
    def stacked_draws(self) -> Array:
        """The draws of each chain in turn, ``(n_chains * n_draws, priors.layout.size)``."""
        return self.draws.reshape(-1, self.draws.shape[-1])


class Sampler:
    """The sampler of one model and data set. Its ``backends`` are shared with every model of the same graph.

    ``series`` identifies a series of refits, whose priors all come from one ``Priors`` by ``with_data``.
    """

    def __init__(self, priors: Priors, series: Hashable | None = None) -> None:
        self._priors = priors
        self._numbers = build.data_dependent_values(priors)
        self._centring = PartialCentring(priors.model, priors.layout)
        self.backends = density_cache.get_backends(priors, self._numbers, self._centring.map, series)

    def density_input_values(self, whitening: Whitening) -> list[Array]:
        """Return the values of the density's inputs for this model's data."""
        return self.backends.density.input_values(self._numbers, whitening)

    def constrained_values(self, z: Array, whitening: Whitening) -> Array:
        """Return the free variables, ``(n_draws, priors.layout.size)``, from draws of ``z`` of that shape."""
        return self.backends.density.constrained_values(z, self._numbers, whitening)

    def target_density(self, whitening: Whitening) -> TargetDensity:
        """Return this data set's density, valid under any whitening that differs from this only in its linear map."""
        return TargetDensity(self.backends, self.density_input_values(whitening))

    @cached_property
    def _modes(self) -> tuple[PosteriorMode, SecondMode | None]:
        return ModeSearch(self._priors, self.backends.density, self._numbers, self._centring, self.target_density).run()

    @property
    def _main_mode(self) -> PosteriorMode:
        """The mode that the chains start from."""
        first, _ = self._modes
        return first

    def _missed_mode_message(self, z: Array, method: str = scope.NUTS) -> str:
        """Return a warning's text if the draws of ``z`` under-represent one of two modes, and otherwise ``""``."""
        first, second = self._modes
        if second is None:
            return ""
        min_ratio = _MIN_IMPORTANCE_VISIT_RATIO if method == scope.IMPORTANCE else _MIN_VISIT_RATIO
        return second.missed_mode_message(first.whitening, z.reshape(-1, z.shape[-1]), min_ratio)

    def _to_output(self, z: Array, statistics: xr.Dataset) -> SamplerOutput:
        _, whitening = self._main_mode
        values = self.constrained_values(z.reshape(-1, z.shape[-1]), whitening)
        return SamplerOutput(values.reshape(z.shape), statistics)

    def _options(self, user_options: Mapping[str, object]) -> dict[str, object]:
        _, whitening = self._main_mode
        target = _TARGET_FOR_FEW if _reaches_heavy_tails(self._priors, whitening) else _target_accept(self._priors)
        return {"target_accept": target, **user_options}

    def run_one_chain(self, settings: SamplerSettings, options: Mapping[str, object]) -> tuple[Array, int]:
        """Return one chain's draws, ``(n_draws, priors.layout.size)``, and its number of divergences.

        Raise ``RuntimeError`` if the chain misses a mode.
        """
        target, whitening = self._main_mode
        z, divergences = target.sample_one_chain(whitening, settings, self._options(options))
        settings.raise_if_interrupted(z[None])
        if message := self._missed_mode_message(z):
            raise RuntimeError(message)
        return self.constrained_values(z, whitening), divergences

    @progress_bar.with_progress("Finding the mode")
    def gradient_seconds(self) -> float:
        """Return the time that one gradient takes."""
        target, whitening = self._main_mode
        return target.native_density(whitening).seconds_per_call

    def try_importance(self, n_draws: int, rng: np.random.Generator) -> tuple[Array | None, ImportanceDiagnostics]:
        """Return draws, ``(n_draws, priors.layout.size)``, or None unless as good as independent; and diagnostics."""
        target, whitening = self._main_mode
        z, _, diagnostics = adaptive.sample(target.native_density(whitening), n_draws, rng)
        missed_mode = self._missed_mode_message(z, scope.IMPORTANCE)
        if missed_mode or diagnostics.weights_problem() or diagnostics.effective_size < _MIN_DISTINCT * n_draws:
            return None, diagnostics
        return self.constrained_values(z, whitening), diagnostics

    def run(self, settings: SamplerSettings, options: Mapping[str, object]) -> SamplerOutput:
        """Sample by the method of the ``settings``. ``options`` go to NUTS."""
        if settings.method == scope.IMPORTANCE:
            scope.check_model(self._priors)
        with progress_bar.show_progress("Finding the mode"):
            target, whitening = self._main_mode
        if settings.method == scope.IMPORTANCE:
            groups = adaptive.sample_groups(target.native_density(whitening), settings)
        else:
            groups = target.sample(whitening, settings, self._options(options))
        z = groups["posterior"]["z"].values
        settings.raise_if_interrupted(z)
        statistics = groups["sample_stats"]
        if message := self._missed_mode_message(z, settings.method):
            statistics = statistics.assign_attrs({MISSED_MODE_ATTR: message})
        output = self._to_output(z, statistics)
        if "z" not in groups.get("warmup_posterior", ()):
            return output
        return replace(
            output, warmup=self._to_output(groups["warmup_posterior"]["z"].values, groups["warmup_sample_stats"])
        )
