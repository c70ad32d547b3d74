"""Sampling a user's own model, by PyMC."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, cast

import numpy as np
import pymc as pm
from pymc.model.transform.optimization import freeze_dims_and_data

from bayesfrail._runtime import compat
from bayesfrail.bayes.sampling import options as sampler_options
from bayesfrail.bayes.sampling.nuts import SamplerSettings

if TYPE_CHECKING:
    from bayesfrail._runtime.compat import ArviZData

_TARGET_ACCEPT = 0.95  # a model is mostly written by hand for a hierarchy, which needs small steps


def _frozen(model: pm.Model) -> pm.Model:
    """With its data as constants, so that what depends on them alone is not worked out at every gradient."""
    with contextlib.suppress(NotImplementedError):  # PyMC cannot copy a model that has initial values
        return freeze_dims_and_data(model)
    return model


def _for_pymc(model: pm.Model, options: Mapping[str, object]) -> dict[str, object]:
    """The user's options with our defaults, as ``pm.sample`` takes them."""
    chosen = sampler_options.drop_forced_options(options)
    sampler_options.check_known_to_pymc(chosen)
    chosen = sampler_options.to_pymc_kwargs(chosen)
    if "var_names" in chosen:
        asked = cast(list[str], chosen["var_names"])
        chosen["var_names"] = list(dict.fromkeys([*(free.name for free in model.free_RVs), *asked]))
    if "step" not in chosen and model.continuous_value_vars:
        chosen.setdefault("target_accept", _TARGET_ACCEPT)
    return compat.with_default_sampler(model, chosen)


def sample(model: pm.Model, chains: SamplerSettings, options: Mapping[str, object]) -> ArviZData:
    """``options`` go to ``pm.sample``."""
    chosen = chains.to_pymc_kwargs() | {"quiet": not chains.progress} | _for_pymc(model, options)
    idata = pm.sample(model=model if "step" in options else _frozen(model), **compat.with_cores_for_nutpie(chosen))
    posterior = compat.get_idata_groups(idata)["posterior"]
    is_whole = (posterior.sizes["chain"], posterior.sizes["draw"]) == (chains.chains, chains.draws)
    if not is_whole or any(np.isnan(posterior[free.name].values).any() for free in model.free_RVs):
        raise KeyboardInterrupt  # the samplers swallow Ctrl-C, and return what they have
    return idata
