"""Sampling a custom model: as a formula's is sampled, or by ``pm.sample`` if the model or an option needs that."""

from __future__ import annotations

import contextlib
import logging
import math
import time
from collections.abc import Mapping
from typing import TYPE_CHECKING, cast

import nutpie
import pymc as pm
from pymc.model.transform.optimization import freeze_dims_and_data
from pytensor.graph.traversal import ancestors

from bayesfrail._runtime import compat, private_names
from bayesfrail._types import Array
from bayesfrail.bayes.custom.draw_function import PerDrawEvaluator
from bayesfrail.bayes.graphs import is_random_variable, to_labelled_dataset
from bayesfrail.bayes.posterior import SAMPLE_DIMS
from bayesfrail.bayes.sampling import options as sampler_options
from bayesfrail.bayes.sampling.custom_sampler import CustomSampler, UnsuitableModelError
from bayesfrail.bayes.sampling.importance import scope
from bayesfrail.bayes.sampling.nuts import SamplerSettings

if TYPE_CHECKING:
    from bayesfrail._runtime.compat import ArviZData

_TARGET_ACCEPT = 0.95  # a model is mostly written by hand for a hierarchy, which needs small steps
_NUTPIE_NAMES = {"target_accept": "target_accept", "max_treedepth": "maxdepth", "save_warmup": "save_warmup"}
_NUTPIE_ATTRS = {"inference_library": "nutpie", "inference_library_version": nutpie.__version__}
_LOG = logging.getLogger("bayesfrail")


def _with_deterministics(model: pm.Model, names: list[str], free: dict[str, Array]) -> dict[str, Array]:
    """Return the free variables' draws, ``(n_chains, n_draws, ...)``, and those of the deterministics in ``names``."""
    wanted = [variable for variable in model.deterministics if variable.name in names]
    if not wanted:
        return free
    leading = next(iter(free.values())).shape[:2]
    stacked = {name: draws.reshape(math.prod(leading), *draws.shape[2:]) for name, draws in free.items()}
    values = PerDrawEvaluator(model, wanted, stacked).stack_draws()
    return free | {variable.name: draws.reshape(*leading, *draws.shape[1:]) for variable, draws in zip(wanted, values)}


def _sample_directly(model: pm.Model, settings: SamplerSettings, options: Mapping[str, object]) -> ArviZData:
    """Return the groups that ``pm.sample`` would, or raise ``UnsuitableModelError``."""
    others = options.keys() - {*_NUTPIE_NAMES, "var_names", "nuts_sampler"}
    if settings.method == scope.NUTS and (others or options.get("nuts_sampler", "nutpie") != "nutpie"):
        raise UnsuitableModelError("an option needs it")
    if any(map(is_random_variable, set(ancestors(model.deterministics, model.basic_RVs)) - set(model.basic_RVs))):
        raise UnsuitableModelError("a deterministic is random")
    names = cast(list[str], options.get("var_names", [variable.name for variable in model.deterministics]))
    if not set(names) <= {variable.name for variable in (*model.free_RVs, *model.deterministics)}:
        raise UnsuitableModelError("var_names has a name that is neither free nor deterministic")
    sampler = CustomSampler(model, _TARGET_ACCEPT, settings.seed)
    began = time.perf_counter()
    draws, groups = sampler.run(
        settings, {_NUTPIE_NAMES[name]: options[name] for name in options.keys() & _NUTPIE_NAMES}
    )
    n_tuning_steps = settings.tune if settings.method == scope.NUTS else 0
    timing = {"sampling_time": time.perf_counter() - began, "tuning_steps": n_tuning_steps}
    provenance = _NUTPIE_ATTRS if settings.method == scope.NUTS else {}
    for name, free in draws.items():
        labelled = to_labelled_dataset(model, _with_deterministics(model, names, free), SAMPLE_DIMS)
        groups[name] = labelled.assign_attrs(groups[name].attrs | provenance | timing)
    data = {
        "constant_data": private_names.find_constants(model),
        "observed_data": private_names.find_observations(model),
    }
    for name, values in data.items():
        groups[name] = to_labelled_dataset(model, values).copy(deep=True).assign_attrs(provenance)
    return compat.make_inference_data(groups)


def _sample_with_pymc(model: pm.Model, settings: SamplerSettings, options: Mapping[str, object]) -> ArviZData:
    kwargs = sampler_options.to_pymc_kwargs(options)
    if "step" not in kwargs:
        if model.continuous_value_vars:
            kwargs.setdefault("target_accept", _TARGET_ACCEPT)
        with contextlib.suppress(NotImplementedError):  # PyMC cannot copy a model that has initial values
            model = freeze_dims_and_data(model)  # so that what depends only on the data is computed once
    kwargs = settings.to_pymc_kwargs() | {"quiet": not settings.progress} | compat.with_default_sampler(model, kwargs)
    with compat.without_contiguity_warning():
        idata = pm.sample(model=model, **compat.with_cores_for_nutpie(kwargs))
    for free in model.free_RVs:
        settings.raise_if_interrupted(idata["posterior"][free.name].values)
    return idata


def sample(model: pm.Model, settings: SamplerSettings, options: Mapping[str, object]) -> ArviZData:
    """Sample the model, with the ``options`` of ``pm.sample``. Raise ``KeyboardInterrupt`` if it was cut short."""
    options = sampler_options.drop_forced_options(options)
    sampler_options.check_known_to_pymc(options)
    if (requested := options.pop("var_names", None)) is not None:
        options["var_names"] = list(dict.fromkeys([*(free.name for free in model.free_RVs), *cast(list, requested)]))
    try:
        return _sample_directly(model, settings, options)
    except UnsuitableModelError as reason:
        if settings.method == scope.IMPORTANCE:
            raise ValueError(f"method='importance' cannot sample this model: {reason}. Use method='nuts'.") from reason
        _LOG.debug("The model goes to pm.sample: %s.", reason)
    return _sample_with_pymc(model, settings, options)
