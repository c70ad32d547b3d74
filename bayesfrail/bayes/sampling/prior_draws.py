"""Independent draws from a model's prior, laid out in chains as a sample of its posterior would be."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from bayesfrail._types import Array
from bayesfrail.bayes.graphs import to_labelled_dataset
from bayesfrail.bayes.sampling.nuts import SamplerSettings
from bayesfrail.ops.interpreter import PYTHON_MODE

PRIOR_ONLY_ATTR = "prior_only"  # on the posterior group, so that the mark stays with the draws in a file


def draw_from_prior(variables: Sequence[TensorVariable], settings: SamplerSettings) -> dict[str, Array]:
    """Return joint draws of a model's variables by name, each ``(n_chains, n_draws, ...)``."""
    try:
        drawn = pm.draw(list(variables), settings.chains * settings.draws, random_seed=settings.seed, mode=PYTHON_MODE)
    except NotImplementedError as error:
        raise ValueError(
            "prior_only=True needs priors that can be drawn from, unlike pm.Flat or a pm.CustomDist that has only a "
            "logp. Give each variable a proper distribution."
        ) from error
    return {
        variable.name: np.reshape(values, (settings.chains, settings.draws, *values.shape[1:]))
        for variable, values in zip(variables, drawn)
    }


def sample_custom_prior(model: pm.Model, settings: SamplerSettings) -> xr.Dataset:
    """Return prior draws of a custom model's free and deterministic variables, as a posterior group."""
    if model.potentials:
        raise ValueError(
            f"prior_only=True draws each variable from its distribution, which would ignore the pm.Potential "
            f"{model.potentials[0].name!r}. Write it as a prior or as an observed variable."
        )
    drawn = draw_from_prior([*model.free_RVs, *model.deterministics], settings)
    return to_labelled_dataset(model, drawn, ("chain", "draw")).assign_attrs({PRIOR_ONLY_ATTR: 1})
