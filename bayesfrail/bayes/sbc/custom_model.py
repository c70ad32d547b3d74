"""Simulation-based calibration of any ``pm.Model``: one draw from the prior, its refit and its ranks."""

import contextlib
import math
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import cast

import numpy as np
import nutpie
import pymc as pm
import pytensor
from pymc.model.transform.conditioning import remove_value_transforms
from pymc.model.transform.optimization import freeze_dims_and_data
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import find_rng_nodes, reseed_rngs

from bayesfrail._runtime import compat
from bayesfrail._types import Array
from bayesfrail.bayes import serialization
from bayesfrail.bayes.distributions.cluster_dims import clustered_variables
from bayesfrail.bayes.graphs import current_value, find_data_containers
from bayesfrail.bayes.sampling import options as sampler_options
from bayesfrail.bayes.sampling.custom_sampler import CustomSampler, UnsuitableModelError
from bayesfrail.bayes.sampling.nuts import SamplerSettings
from bayesfrail.bayes.sbc import ranking
from bayesfrail.bayes.sbc.ranking import ChainResult, RefitDiagnostics
from bayesfrail.errors import spelling_suggestion
from bayesfrail.model.layout import element_labels
from bayesfrail.ops.interpreter import PYTHON_MODE

VariableValues = dict[str, Array]  # by a variable's name

_SIMULATED = "simulated_"  # begins the name of the container of each observed variable
_TARGET_ACCEPT = 0.9  # a prior's draws include data that say little, and posteriors that are far from normal


class _Prior:
    """Joint draws of a model's free and observed variables."""

    def __init__(self, model: pm.Model, names: Sequence[str]) -> None:
        self._names = names
        variables = [model[name] for name in names]
        self._generators = find_rng_nodes(variables)
        self._function = compile_graph([], variables, mode=PYTHON_MODE)

    @np.errstate(all="ignore")
    def draw(self, rng: np.random.Generator) -> VariableValues:
        reseed_rngs(self._generators, int(rng.integers(2**31)))
        return dict(zip(self._names, self._function()))


def _with_observed_containers(model: pm.Model) -> pm.Model:
    """Return a copy of the model with each observed value in a new container, and all other data frozen as constants.

    So an observed array that also serves as a censoring time, say, keeps its original value in that role.
    """
    model.rvs_to_initial_values.update(dict.fromkeys(model.free_RVs))  # PyMC cannot copy a model that has them
    frozen = freeze_dims_and_data(model)
    containers = {}
    for variable in frozen.observed_RVs:
        value = current_value(variable.name, frozen.rvs_to_values[variable]).astype(variable.dtype)
        containers[variable] = pytensor.shared(value, name=_SIMULATED + variable.name, shape=value.shape)
    return pm.observe(frozen, containers)


class _CompiledModel:
    """One process's copy of the model, and the functions compiled from it."""

    def __init__(self, fitted: pm.Model, source: pm.Model, var_names: Sequence[str]) -> None:
        self.free = [variable.name for variable in fitted.free_RVs]
        self.observed = [variable.name for variable in fitted.observed_RVs]
        self.prior = _Prior(source, [*self.free, *self.observed])
        self.model = _with_observed_containers(fitted)
        self.lock = threading.Lock()
        self._var_names = var_names

    def _container_values(self, model: pm.Model, data: VariableValues) -> dict[pytensor.compile.SharedVariable, Array]:
        containers = find_data_containers([model.rvs_to_values[model[name]] for name in self.observed])
        return {
            container: np.asarray(data[container.name.removeprefix(_SIMULATED)], container.dtype)
            for container in containers
        }

    @cached_property
    def _quantity_function(self) -> tuple[pm.Model, pytensor.compile.Function]:
        """The model without transforms, and its function from the free variables to the quantities that are ranked."""
        untransformed = remove_value_transforms(self.model)
        outputs = [
            *untransformed.replace_rvs_by_values([untransformed[name] for name in self._var_names]),
            untransformed.observedlogp,
        ]
        inputs = [untransformed.rvs_to_values[untransformed[name]] for name in self.free]
        return untransformed, compile_graph(inputs, outputs, on_unused_input="ignore")

    def quantities(self, draws: VariableValues, data: VariableValues) -> Array:
        """Return the elements of the ranked variables and then the log-likelihood, ``(n_draws, n_elements + 1)``."""
        untransformed, function = self._quantity_function
        for container, value in self._container_values(untransformed, data).items():
            container.set_value(value)
        stacks = [np.asarray(draws[name], untransformed[name].dtype) for name in self.free]
        return np.array([np.concatenate(function(*map(np.array, draw)), axis=None) for draw in zip(*stacks)])

    @cached_property
    def _nutpie_model(self) -> nutpie.compile_pymc.CompiledModel:
        return nutpie.compile_pymc_model(self.model, var_names=self.free)

    @cached_property
    def _sampler(self) -> CustomSampler:
        return CustomSampler(self.model, _TARGET_ACCEPT)

    def _sample(
        self, data: VariableValues, draws: int, seed: int, options: Mapping[str, object]
    ) -> tuple[VariableValues, int]:
        """Return one chain's draws and its number of divergences. Only nutpie can reuse what has been compiled."""
        containers = self._container_values(self.model, data)
        for container, value in containers.items():
            container.set_value(value)
        options = dict(options)
        settings = SamplerSettings(draws, cast(int, options.pop("tune", ranking.N_TUNE)), 1, 1, seed, progress=False)
        uses_nutpie = not self.model.discrete_value_vars and options.get("nuts_sampler", "nutpie") == "nutpie"
        if uses_nutpie:
            options.pop("nuts_sampler", None)
            with contextlib.suppress(UnsuitableModelError):
                return self._sampler.run_one_chain(settings, options)

        kwargs = {"tune": settings.tune, "draws": draws, "chains": 1, "cores": 1, **options}
        if self.model.continuous_value_vars:
            kwargs.setdefault("target_accept", _TARGET_ACCEPT)
        if uses_nutpie:
            compiled = self._nutpie_model.with_data(
                **{container.name: value for container, value in containers.items()}
            )
            trace = nutpie.sample(compiled, seed=seed, progress_bar=False, save_warmup=False, **kwargs)
        else:
            trace = pm.sample(
                model=self.model, random_seed=seed, quiet=True, compute_convergence_checks=False, **kwargs
            )
        groups = compat.get_idata_groups(trace)
        for name in self.free:
            settings.raise_if_interrupted(groups["posterior"][name].values)
        sample = {name: groups["posterior"][name].values[0] for name in self.free}
        return sample, int(np.sum(groups["sample_stats"].get("diverging", 0)))

    def run(
        self, data: VariableValues, draws: int, seed: int, options: Mapping[str, object]
    ) -> ChainResult[VariableValues]:
        """Sample one chain of the posterior given simulated data."""
        sample, divergences = self._sample(data, draws, seed, options)
        monitored = np.hstack([values.reshape(draws, -1) for values in sample.values()]).astype(float)
        varying = monitored[:, np.ptp(monitored, axis=0) > 0]  # a discrete variable may well be certain
        return ChainResult(sample, varying if varying.size else monitored, divergences)

    def events(self, data: VariableValues) -> float:
        """Return the number of events in the clustered variables, or NaN if the model has none."""
        counts = []
        for variable in clustered_variables(self.model.observed_RVs):
            _, second = data[variable.name].T
            has_bounds = variable.owner.op.rv_spec.likelihood_spec.has_interval_censoring
            counts.append(int(np.sum(np.isfinite(second) if has_bounds else second)))
        return sum(counts) if counts else math.nan


@lru_cache(maxsize=1)
def _get_compiled_model(fitted: bytes, source: bytes, reported: tuple[str, ...]) -> _CompiledModel:
    return _CompiledModel(serialization.deserialize_model(fitted), serialization.deserialize_model(source), reported)


def _check_can_be_calibrated(model: pm.Model) -> None:
    if model.potentials:
        raise ValueError(
            f"sbc must draw data from the model, and cannot from the pm.Potential {model.potentials[0].name!r}. "
            "Write it as an observed variable: bf.SharedFrailty, pm.Censored, or a pm.CustomDist that can be drawn."
        )
    if not (model.observed_RVs and model.free_RVs):
        raise ValueError("sbc needs a model that has both free and observed variables.")


def _labels(model: pm.Model, name: str) -> list[str]:
    """Return the labels of a variable's elements, as a summary has them."""
    shape = np.shape(pm.draw(model[name], mode=PYTHON_MODE))
    dims = model.named_vars_to_dims.get(name) or [None for _ in shape]
    return element_labels(name, [model.coords.get(dim) or range(length) for dim, length in zip(dims, shape)])


@dataclass(frozen=True)
class CustomModelSimulation:
    """One simulation for a ``pm.Model``.

    The two models are serialised, so that they are never changed, and a process recognises any that it has compiled.

    Attributes
    ----------
    var_names : tuple of str
        The variables to rank.
    labels : list of str
        The labels of the quantities ranked, apart from the log-likelihood.
    """

    serialized_fitted_model: bytes
    serialized_generating_model: bytes
    var_names: tuple[str, ...]
    labels: list[str]
    options: Mapping[str, object]

    @classmethod
    def from_models(
        cls, model: pm.Model, source: pm.Model, var_names: Sequence[str] | None, options: Mapping[str, object]
    ) -> "CustomModelSimulation":
        """Prepare to simulate from ``source`` and refit ``model``, refusing what cannot be drawn before compiling."""
        _check_can_be_calibrated(model)
        _check_can_be_calibrated(source)
        lacking = [variable.name for variable in model.basic_RVs if variable.name not in source.named_vars]
        if lacking:
            raise ValueError(f"The model to simulate from lacks {', '.join(lacking)}.")
        known = [variable.name for variable in (*model.free_RVs, *model.deterministics)]
        ranked_names = (
            [variable.name for variable in model.free_RVs] if var_names is None else np.atleast_1d(var_names).tolist()
        )
        for name in ranked_names:
            if name not in known:
                raise ValueError(
                    f"There is no free or deterministic variable {name!r}.{spelling_suggestion(name, known)}"
                )

        fitted = serialization.serialize_model(model)
        simulated = fitted if source is model else serialization.serialize_model(source)
        compiled_model = _get_compiled_model(fitted, simulated, tuple(ranked_names))
        try:
            compiled_model.prior.draw(np.random.default_rng(0))
        except NotImplementedError as error:
            reason, *_ = str(error).splitlines()
            raise ValueError(f"sbc must draw every variable from its prior, and cannot: {reason}") from error
        labels = [label for name in ranked_names for label in _labels(compiled_model.model, name)]
        return cls(fitted, simulated, tuple(ranked_names), labels, sampler_options.check(options))

    def __call__(self, rng: np.random.Generator) -> tuple[Array, RefitDiagnostics]:
        compiled_model = _get_compiled_model(
            self.serialized_fitted_model, self.serialized_generating_model, self.var_names
        )
        refit = RefitDiagnostics(events=math.nan)
        with compiled_model.lock:
            try:
                drawn = compiled_model.prior.draw(rng)
                refit = RefitDiagnostics(events=compiled_model.events(drawn))
                sample, refit = ranking.sample_until_mixed(
                    lambda draws, seed: compiled_model.run(drawn, draws, seed, self.options), refit, rng
                )
            except ranking.REFIT_ERRORS as error:
                return np.full(len(self.labels) + 1, np.nan), refit.with_error(error)
            kept = {name: values[ranking.thinning_slice(refit.draws)] for name, values in sample.items()}
            truth = {name: drawn[name][None] for name in sample}
            return ranking.rank_statistics(
                compiled_model.quantities(kept, drawn), compiled_model.quantities(truth, drawn), rng
            ), refit
