"""A model whose rows are listed, as the arrays that a file holds."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bayesfrail.distributions.effects import Shift
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters
from bayesfrail.model.tabulated import TabulatedModel, kinds_of


def to_dataset(model: TabulatedModel, parameters: Parameters) -> xr.Dataset:
    """Each distinct row's predictor and law under each draw. The baseline's parameters are on their link scales."""
    baseline = model.event.parametric_baseline
    linked = baseline.law.to_user(list(np.moveaxis(parameters.phi, -1, 0)), Shift())
    return xr.Dataset(
        {
            "row_kind": ("row", kinds_of(model.data.rows)),
            "row_stratum": ("row", model.data.rows.stratum),
            "eta": (("value", "kind"), parameters.beta),
            "baseline": (("value", "stratum", "parameter"), np.stack(linked, axis=-1)),
            "theta": (("value", "stratum")[: parameters.theta.ndim], parameters.theta),
        },
        {"parameter": [parameter.name for parameter in baseline.law.parameters]},
    )


def from_dataset(plain: Model, dataset: xr.Dataset, inputs: Sequence[str]) -> tuple[TabulatedModel, Parameters]:
    """The inverse of ``to_dataset``. It refuses arrays that do not go with the rows and the law."""
    law = plain.event.parametric_baseline.law
    if dataset["parameter"].values.tolist() != [parameter.name for parameter in law.parameters]:
        raise ValueError(f"its baseline's parameters are not those of {law.name}")
    places = {dim: dataset[f"row_{dim}"].values for dim in ("kind", "stratum")}
    for dim, place in places.items():
        if len(place) != len(plain.data.rows) or place.min() < 0 or place.max() >= dataset.sizes[dim]:
            raise ValueError("its table of hazards does not match its rows")
    linked = list(np.moveaxis(dataset["baseline"].values, -1, 0))
    phi = np.stack(law.from_user(linked, Shift()), axis=-1)
    parameters = Parameters(dataset["eta"].values, phi, dataset["theta"].values)
    return TabulatedModel.of(plain, places["kind"], places["stratum"], inputs), parameters
