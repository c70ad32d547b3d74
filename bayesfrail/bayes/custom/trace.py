"""A sample that the user took, checked against the model that it is said to be of."""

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
    """Without the log-likelihood of the ``observed`` variable, which is worked out afresh when it is needed."""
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
    groups["posterior"] = _in_models_order(groups["posterior"], model)
    if "log_likelihood" in groups:
        groups["log_likelihood"] = drop_variable(groups["log_likelihood"], observed)
    return {name: group for name, group in groups.items() if group.data_vars}


def _in_models_order(posterior: xr.Dataset, model: pm.Model) -> xr.Dataset:
    """With the axes, and the labels along them, in the order that the model has them."""
    for dim in posterior.sizes.keys() & model.coords.keys():
        wanted = pd.Index(map(str, model.coords[dim] or ()))
        found = pd.Index(map(str, posterior[dim].values))
        if found.is_unique and sorted(found) == sorted(wanted):
            posterior = posterior.isel({dim: found.get_indexer(wanted)})
    transposed = {}
    for name, draws in posterior.items():
        dims = [dim for dim in (*SAMPLE_DIMS, *model.named_vars_to_dims.get(name, ())) if dim in draws.dims]
        transposed[name] = draws.transpose(*dims, ...)
    return posterior.assign(transposed)


def free_variable_draws(posterior: xr.Dataset, model: pm.Model) -> dict[str, Array]:
    """Of each free variable, the draws of each chain in turn."""
    missing = [variable.name for variable in model.free_RVs if variable.name not in posterior]
    if missing:
        raise ValueError(f"The posterior has no draws of {', '.join(missing)}. Is it a sample of this model?")
    found = {}
    for variable in model.free_RVs:
        draws = posterior[variable.name]
        chains, each, *shape = draws.shape
        if tuple(shape) != current_shape(variable):
            raise ValueError(
                f"{variable.name} has the shape {tuple(shape)} in the posterior, and {current_shape(variable)} in the "
                "model. Is it a sample of this model, with the data that it holds now?"
            )
        if np.isnan(draws.values).any():
            raise ValueError(f"Some draws of {variable.name} are missing, as after sampling that was interrupted.")
        found[variable.name] = draws.values.reshape(chains * each, *shape)
    return found


def check_same_data(groups: dict[str, xr.Dataset], model: pm.Model, variable: TensorVariable) -> None:
    """Refuse a sample whose record of its data differs from what the model holds, as after ``pm.set_data``."""
    held = {container.name: ("constant_data", container) for container in model.data_vars}
    held[variable.name] = ("observed_data", model.rvs_to_values[variable])
    for name, (group, tensor) in held.items():
        if name not in groups.get(group, ()):
            continue
        then = groups[group][name].values.ravel()
        now = current_value(name, tensor).ravel()
        if not is_same_data(now, then):
            raise ValueError(
                f"The model's data for {name!r} are not those that were sampled. Set them back; "
                "to predict for other data, pass them as newdata."
            )
