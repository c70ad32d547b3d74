"""Sampling a model's posterior, whitened by its curvature at the mode."""

from collections import OrderedDict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pytensor
import xarray as xr

from bayesfrail._runtime import progress_bar
from bayesfrail._types import Array
from bayesfrail.bayes.model import build
from bayesfrail.bayes.model.priors.model_priors import Priors
from bayesfrail.bayes.sampling.density import PosteriorDensity
from bayesfrail.bayes.sampling.geometry.mode_search import (
    MANY_LEVELS,
    ModeSearch,
    hierarchical_variable_names,
    softplus_variable_signs,
)
from bayesfrail.bayes.sampling.geometry.modes import MISSED_MODE_ATTR, PosteriorMode, SecondMode
from bayesfrail.bayes.sampling.geometry.partial_centring import PartialCentring
from bayesfrail.bayes.sampling.geometry.whitening import Whitening
from bayesfrail.bayes.sampling.nuts import DensityBackends, SamplerSettings, TargetDensity
from bayesfrail.likelihood.parametric import LikelihoodSpec
from bayesfrail.model.layout import Role
from bayesfrail.ops.interpreter import GRAPH_BUILD_LOCK

_FORMS_KEPT = 16
# The less the data say, the more skewed the posterior and the smaller the steps that it needs. These are the targets
# of acceptance for few, some and many: events or clusters, or the levels of a latent term.
_TARGET_FOR_FEW = 0.985
_TARGET_FOR_SOME = 0.92
_TARGET_FOR_MANY = 0.8
_FEW = 30
_MANY_UNITS = 2000
_WIDE = 0.25  # a posterior sd, as a share of the prior's scale
_HIERARCHICAL_TARGET = 0.95  # however many the rows, a hyperparameter rests on a few numbers

_forms: OrderedDict[Hashable, DensityBackends] = OrderedDict()  # the last used is last


def _form(priors: Priors, numbers: Mapping[str, Array], pooling: PartialCentring) -> Hashable:
    """Equal for models whose graphs differ only in their named numbers."""
    model = priors.model
    variables = [
        (variable.name, variable.source_block.name, variable.block.shape, tuple(variable.indices), variable.graph_key())
        for variable in (*priors.free_variables, *priors.fixed_variables)
    ]
    baselines = tuple(event.baseline.name for event in model.events)
    laws = LikelihoodSpec.from_model(model).kernel_spec()
    return laws, baselines, numbers["basis"].shape, tuple(variables), tuple(numbers), pooling.graph_key()


def _samplers(priors: Priors, numbers: Mapping[str, Array], pooling: PartialCentring) -> DensityBackends:
    """Those of this form, derived from the ``pm.Model`` of the first model that has it."""
    form = _form(priors, numbers, pooling)
    with GRAPH_BUILD_LOCK:
        if form not in _forms:
            with pytensor.config.change_flags(floatX="float64"):  # the kernels' type, whatever the user's own
                built = build.build_pymc_model(priors)
                _forms[form] = DensityBackends(
                    PosteriorDensity(
                        built,
                        priors.layout,
                        numbers,
                        softplus_variable_signs(priors),
                        hierarchical_variable_names(priors),
                        pooling,
                    )
                )
        _forms.move_to_end(form)
        if len(_forms) > _FORMS_KEPT:
            _forms.popitem(last=False)
        return _forms[form]


def _target_for(count: float, many: int) -> float:
    if count <= _FEW:
        return _TARGET_FOR_FEW
    return _TARGET_FOR_MANY if count > many else _TARGET_FOR_SOME


def _target_accept(priors: Priors) -> float:
    """The highest that any part of the model needs."""
    model = priors.model
    needed = [_target_for(model.frailty_structure.n_informative_units(model.data), _MANY_UNITS)]
    needed += [_target_for(term.n_levels, MANY_LEVELS) for term in model.groups.latent_terms]
    if priors.hyperparameters:
        needed.append(_HIERARCHICAL_TARGET)
    return max(needed)


def _leans_on_heavy_tails(priors: Priors, whitening: Whitening) -> bool:
    """Whether a coefficient's posterior is wide enough to wander into its prior's tails, as under separation."""
    posterior_sd = np.linalg.norm(whitening.covariance_root, axis=1)
    coefficients = {block.name for block in priors.model.layout.blocks_with_role(Role.COEFFICIENTS)}
    for variable in priors.free_variables:
        if variable.source_block.name in coefficients and variable.graph_key() == "StudentT":
            scale = variable.default_prior.arguments["sigma"]
            if (posterior_sd[priors.layout.block_slice(variable.block)] > _WIDE * scale).any():
                return True
    return False


def _check_whole(z: Array, amount: SamplerSettings) -> None:
    """Both samplers swallow Ctrl-C, and return what they have."""
    if z.shape[:2] != (amount.chains, amount.draws) or np.isnan(z).any():
        raise KeyboardInterrupt


@dataclass(frozen=True)
class SamplerOutput:
    """The free variables' draws, chains by draws by the priors' layout; and the sampler's statistics."""

    draws: Array
    sample_stats: xr.Dataset
    warmup: "SamplerOutput | None" = None

    @property
    def stacked_draws(self) -> Array:
        """The draws of each chain in turn."""
        return self.draws.reshape(-1, self.draws.shape[-1])


class Sampler:
    """That of one model of one data set.

    Attributes
    ----------
    nuts : Nuts
        Shared with every model of the same form.
    """

    def __init__(self, priors: Priors) -> None:
        self._priors = priors
        LikelihoodSpec.from_model(priors.model).kernel_spec().accumulator.compile_in_background()
        self._numbers = build.data_dependent_values(priors)
        self._pooling = PartialCentring(priors.model, priors.layout)
        self.backends = _samplers(priors, self._numbers, self._pooling)

    def density_input_values(self, whitening: Whitening) -> list[Array]:
        """Those of the density, for this model's data."""
        return self.backends.density.input_values(self._numbers, whitening)

    def target_density(self, whitening: Whitening) -> TargetDensity:
        """The density of this model's data, under a whitening or any that differs only in its linear map."""
        return TargetDensity(self.backends, self.density_input_values(whitening))

    @cached_property
    def _modes(self) -> tuple[PosteriorMode, SecondMode | None]:
        return ModeSearch(self._priors, self.backends.density, self._pooling, self.target_density).run()

    @property
    def _prepared(self) -> PosteriorMode:
        first, _ = self._modes
        return first

    def _missed_mode(self, z: Array) -> str:
        """In words, if the draws of ``z`` leave one out."""
        first, second = self._modes
        return "" if second is None else second.missed_mode_message(first.whitening, z.reshape(-1, z.shape[-1]))

    def _run_of(self, z: Array, statistics: xr.Dataset) -> SamplerOutput:
        _, whitening = self._prepared
        values = self.backends.density.constrained_values(z.reshape(-1, z.shape[-1]), whitening)
        return SamplerOutput(values.reshape(z.shape), statistics)

    def _options(self, given: Mapping[str, object]) -> dict[str, object]:
        _, whitening = self._prepared
        target = _TARGET_FOR_FEW if _leans_on_heavy_tails(self._priors, whitening) else _target_accept(self._priors)
        return {"target_accept": target, **given}

    def run_one_chain(self, amount: SamplerSettings, options: Mapping[str, object]) -> tuple[Array, int]:
        """As ``run``, but only the draws by the priors' layout, and the number of divergences.

        A chain that misses a mode is an error.
        """
        target, whitening = self._prepared
        z, divergences = target.sample_one_chain(whitening, amount, self._options(options))
        _check_whole(z[None], amount)
        if fault := self._missed_mode(z):
            raise RuntimeError(fault)
        return self.backends.density.constrained_values(z, whitening), divergences

    def run(self, amount: SamplerSettings, options: Mapping[str, object]) -> SamplerOutput:
        """Sample by NUTS. ``options`` go to the sampler."""
        with progress_bar.show_progress("Finding the mode"):
            target, whitening = self._prepared
        groups = target.sample(whitening, amount, self._options(options))
        z = groups["posterior"]["z"].values
        _check_whole(z, amount)
        statistics = groups["sample_stats"]
        if fault := self._missed_mode(z):
            statistics = statistics.assign_attrs({MISSED_MODE_ATTR: fault})
        run = self._run_of(z, statistics)
        if "z" not in groups.get("warmup_posterior", ()):
            return run
        return replace(run, warmup=self._run_of(groups["warmup_posterior"]["z"].values, groups["warmup_sample_stats"]))
