"""The contents of a saved fit, apart from the file format, and its parameters as an xarray Dataset.

A *block* is a named array of parameters in the model's layout. ``phi`` is the baseline's parameters in the
unconstrained form that its kernel takes. The dimension ``value`` runs over the parameter sets: the one estimate, or the
posterior draws.
"""

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from bayesfrail._types import Array
from bayesfrail.model.layout import ParameterLayout
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters

JsonRecord: TypeAlias = dict[str, Any]  # of values that JSON can hold

_PHI = "phi"
_GROUP_EFFECTS = "group_effects"
_PHI_TOLERANCE = 1e-11  # the error allowed in phi after conversion to the named parameters and back


@dataclass(frozen=True)
class SavedFit:
    """A fit as plain data.

    Attributes
    ----------
    kind : {"ml", "bayes"}
    model : Model
    parameters : Parameters
        The estimate, or the draws of each chain in turn.
    message : str
        Why it did not converge, if it did not.
    metadata : dict
        The options specific to this kind of fit.
    datasets : dict of xarray.Dataset
        The arrays specific to this kind of fit, by NetCDF group.
    """

    kind: str
    model: Model
    parameters: Parameters
    message: str
    metadata: JsonRecord
    datasets: dict[str, xr.Dataset]


def values_to_dataset(layout: ParameterLayout, values: Array, leading_dims: tuple[str, ...]) -> xr.Dataset:
    """Return a Dataset with a variable for each block of the layout.

    ``values`` is ``(..., layout.size)``, and ``leading_dims`` names its axes before the last.
    """
    named = layout.split(values)
    variables = {block.name: ((*leading_dims, *block.dims), named[block.name]) for block in layout}
    return xr.Dataset(variables, {dim: np.array(labels) for dim, labels in layout.coords.items()})


def parameters_to_dataset(model: Model, parameters: Parameters) -> xr.Dataset:
    """Return a Dataset with a variable for each block, on the scales of ``Model.to_centred``.

    A baseline that has run off to the edge of its family has huge parameters that nearly cancel. Then ``phi`` cannot be
    recovered from them, and is saved too.
    """
    centred = model.to_centred(parameters)
    dataset = values_to_dataset(model.layout, centred, ("value",)).assign_coords(value=np.arange(len(parameters)))
    if not np.allclose(model.from_centred(centred).phi, parameters.phi, rtol=_PHI_TOLERANCE, atol=_PHI_TOLERANCE):
        dataset[_PHI] = ("value", "phi_stratum", "phi_column"), parameters.phi
    if model.groups.latent_terms:
        dataset[_GROUP_EFFECTS] = ("value", "group_effect"), parameters.required_groups.effects
    return dataset


def parameters_from_dataset(model: Model, dataset: xr.Dataset) -> Parameters:
    """Invert ``parameters_to_dataset``. Raise if the names or labels are not the model's."""
    layout = model.layout
    expected = [block.name for block in layout]
    if set(dataset.data_vars) - {_PHI, _GROUP_EFFECTS} != set(expected):
        raise ValueError(f"it has the parameters {list(dataset.data_vars)}, where its model has {expected}")
    for dim, labels in layout.coords.items():
        if dataset[dim].values.tolist() != list(labels):
            raise ValueError(f"its parameters are for {dataset[dim].values.tolist()}, not for {list(labels)}")
    named = {block.name: dataset[block.name].transpose("value", *block.dims).values for block in layout}
    parameters = model.from_centred(layout.join(named, (dataset.sizes["value"],)))
    if model.groups.latent_terms:
        effects = dataset[_GROUP_EFFECTS].values
        if effects.shape != (len(parameters), model.groups.n_effects):
            raise ValueError("its group effects do not match its groups")
        parameters = parameters.with_group_effects(effects)
    if _PHI in dataset:
        return replace(parameters, phi=dataset[_PHI].values.reshape(parameters.phi.shape))
    return parameters
