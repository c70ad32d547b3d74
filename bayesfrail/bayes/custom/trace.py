"""Reading a user's posterior sample, and checking that it belongs to the model."""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from bayesfrail._runtime import compat
from bayesfrail._types import Array
from bayesfrail.bayes.graphs import current_shape, current_value, is_same_data
from bayesfrail.bayes.posterior import SAMPLE_DIMS, drop_variable


def read_idata_groups(idata: object, model: pm.Model, observed: str) -> dict[str, xr.Dataset]:
    """Return the sample's groups, less the ``observed`` variable's log-likelihood, which is recomputed on demand."""
    if isinstance(idata, xr.Dataset):
        groups = {"posterior": idata}
    elif isinstance(idata, xr.DataTree) and not idata.children:
        groups = {"posterior": idata.to_dataset()}
    elif hasattr(idata, "posterior"):
        groups = compat.get_idata_groups(idata)
    else:
        raise TypeError(f"idata must be what pm.sample returned, with a posterior group; not {type(idata).__name__}.")
    if not set(SAMPLE_DIMS) <= set(groups["posterior"].dims):
        raise ValueError("The posterior must have the dimensions chain and draw.")
    groups["posterior"] = _align_with_model(groups["posterior"], model)
    if "log_likelihood" in groups:
        groups["log_likelihood"] = drop_variable(groups["log_likelihood"], observed)
    return {name: group for name, group in groups.items() if group.data_vars}


def _align_with_model(posterior: xr.Dataset, model: pm.Model) -> xr.Dataset:
    """Return the posterior with its axes, and the labels along them, in the model's order."""
    for dim in posterior.sizes.keys() & model.coords.keys():
        model_labels = pd.Index(map(str, model.coords[dim] or ()))
        sample_labels = pd.Index(map(str, posterior[dim].values))
        if sample_labels.is_unique and sorted(sample_labels) == sorted(model_labels):
            posterior = posterior.isel({dim: sample_labels.get_indexer(model_labels)})
    transposed = {}
    for name, draws in posterior.items():
        dims = [dim for dim in (*SAMPLE_DIMS, *model.named_vars_to_dims.get(name, ())) if dim in draws.dims]
        transposed[name] = draws.transpose(*dims, ...)
    return posterior.assign(transposed)


def free_variable_draws(posterior: xr.Dataset, model: pm.Model) -> dict[str, Array]:
    """Return each free variable's draws, ``(n_chains * n_draws, ...)``, one chain after another."""
    missing = [variable.name for variable in model.free_RVs if variable.name not in posterior]
    if missing:
        raise ValueError(f"The posterior has no draws of {', '.join(missing)}. Is it a sample of this model?")
    stacked = {}
    for variable in model.free_RVs:
        draws = posterior[variable.name]
        n_chains, n_draws, *shape = draws.shape
        if tuple(shape) != current_shape(variable):
            raise ValueError(
                f"{variable.name} has the shape {tuple(shape)} in the posterior, and {current_shape(variable)} in the "
                "model. Is it a sample of this model, with the data that it holds now?"
            )
        if np.isnan(draws.values).any():
            raise ValueError(f"Some draws of {variable.name} are missing, as after sampling that was interrupted.")
        stacked[variable.name] = draws.values.reshape(n_chains * n_draws, *shape)
    return stacked


def check_same_data(groups: dict[str, xr.Dataset], model: pm.Model, variable: TensorVariable) -> None:
    """Raise if the data recorded in the sample differ from the model's, as after ``pm.set_data``."""
    recorded = {container.name: ("constant_data", container) for container in model.data_vars}
    recorded[variable.name] = ("observed_data", model.rvs_to_values[variable])
    for name, (group, tensor) in recorded.items():
        if name not in groups.get(group, ()):
            continue
        sampled = groups[group][name].values.ravel()
        current = current_value(name, tensor).ravel()
        if not is_same_data(current, sampled):
            raise ValueError(
                f"The model's data for {name!r} are not those that were sampled. Set them back; "
                "to predict for other data, pass them as newdata."
            )
