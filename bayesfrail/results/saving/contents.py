"""What a saved fit holds, apart from how a file holds it."""

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from bayesfrail._types import Array
from bayesfrail.model.layout import ParameterLayout
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters

JsonRecord: TypeAlias = dict[str, Any]  # as JSON holds it

_PHI = "phi"
_EFFECTS = "group_effects"
_FAITHFUL = 1e-11  # the most that phi may lose on its way to the named parameters and back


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
    details : dict
        The engine's own options.
    groups : dict of xarray.Dataset
        The engine's own arrays.
    """

    kind: str
    model: Model
    parameters: Parameters
    message: str
    metadata: JsonRecord
    datasets: dict[str, xr.Dataset]


def values_to_dataset(layout: ParameterLayout, values: Array, leading: tuple[str, ...]) -> xr.Dataset:
    """A variable for each block, from values by the layout. ``leading`` names the dimensions before the blocks' own."""
    named = layout.split(values)
    variables = {block.name: ((*leading, *block.dims), named[block.name]) for block in layout}
    return xr.Dataset(variables, {dim: np.array(labels) for dim, labels in layout.coords.items()})


def parameters_to_dataset(model: Model, parameters: Parameters) -> xr.Dataset:
    """Each block under its name, as ``Model.centred`` gives them.

    A law that has run off to the edge of its family has huge parameters that nearly cancel. Then ``phi`` is kept too.
    """
    centred = model.to_centred(parameters)
    dataset = values_to_dataset(model.layout, centred, ("value",)).assign_coords(value=np.arange(len(parameters)))
    if not np.allclose(model.from_centred(centred).phi, parameters.phi, rtol=_FAITHFUL, atol=_FAITHFUL):
        dataset[_PHI] = ("value", "phi_stratum", "phi_column"), parameters.phi
    if model.groups.latent_terms:
        dataset[_EFFECTS] = ("value", "group_effect"), parameters.required_groups.effects
    return dataset


def parameters_from_dataset(model: Model, dataset: xr.Dataset) -> Parameters:
    """The inverse of ``parameters_to_dataset``. It refuses names and labels that are not the model's."""
    layout = model.layout
    wanted = [block.name for block in layout]
    if set(dataset.data_vars) - {_PHI, _EFFECTS} != set(wanted):
        raise ValueError(f"it has the parameters {list(dataset.data_vars)}, where its model has {wanted}")
    for dim, labels in layout.coords.items():
        if dataset[dim].values.tolist() != list(labels):
            raise ValueError(f"its parameters are for {dataset[dim].values.tolist()}, not for {list(labels)}")
    named = {block.name: dataset[block.name].transpose("value", *block.dims).values for block in layout}
    parameters = model.from_centred(layout.join(named, (dataset.sizes["value"],)))
    if model.groups.latent_terms:
        effects = dataset[_EFFECTS].values
        if effects.shape != (len(parameters), model.groups.n_effects):
            raise ValueError("its group effects do not match its groups")
        parameters = parameters.with_group_effects(effects)
    if _PHI in dataset:
        return replace(parameters, phi=dataset[_PHI].values.reshape(parameters.phi.shape))
    return parameters
