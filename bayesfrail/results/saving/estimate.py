"""A maximum-likelihood estimate's uncertainty, in terms of the named parameters and not of any coordinates."""

import numpy as np
import xarray as xr

from bayesfrail._types import Array
from bayesfrail.data.risk_sets import EventTimeGrid
from bayesfrail.likelihood.coordinates import OptimizerCoordinates
from bayesfrail.likelihood.estimate import Estimate
from bayesfrail.model.model import Model
from bayesfrail.optimize.maximize import Maximum
from bayesfrail.results.saving.contents import SavedFit
from bayesfrail.results.uncertainty import CovarianceRoot

NETCDF_GROUP = "bayesfrail_estimate"
_SQUARE = ("parameter", "other_parameter")


def _slots(model: Model) -> EventTimeGrid:
    return EventTimeGrid(model.event.data.response, model.event.data.rows.stratum)


def _jumps_to_dataset(model: Model, jumps: Array, deviations: CovarianceRoot) -> xr.Dataset:
    slots = _slots(model)
    real = slots.is_stratum_start == 0
    anchors = deviations.anchors
    return xr.Dataset(
        {
            "jump": ("event_time", jumps[real]),
            "jump_time": ("event_time", slots.time[real]),
            "jump_stratum": ("event_time", slots.stratum[real]),
            "anchor_time": ("anchor", slots.time[anchors]),
            "anchor_stratum": ("anchor", slots.stratum[anchors]),
            "anchor_deviations": (("anchor", "deviation"), deviations.baseline),
        }
    )


def _jumps_from_dataset(model: Model, dataset: xr.Dataset) -> tuple[Array, Array]:
    """The jumps by slot, and the anchors."""
    slots = _slots(model)
    real = slots.is_stratum_start == 0
    same_times = np.array_equal(dataset["jump_time"], slots.time[real])
    if not (same_times and np.array_equal(dataset["jump_stratum"], slots.stratum[real])):
        raise ValueError("its baseline does not match its event times")
    jumps = np.zeros(len(slots))
    jumps[real] = dataset["jump"].values
    return jumps, slots.find_index(dataset["anchor_time"].values, dataset["anchor_stratum"].values)


def to_dataset(
    model: Model, coordinates: OptimizerCoordinates, estimate: Estimate, deviations: CovarianceRoot
) -> xr.Dataset:
    """A fit that did not converge has no uncertainty, and its parameters may have no derivatives."""
    best = estimate.maximum
    layout = model.layout
    dataset = xr.Dataset(
        {"loglik": best.value, "on_bound": ("parameter", ~best.is_free)},
        {"parameter": np.array(layout.labels, object)},
    )
    if not estimate.message:
        forward = coordinates.jacobian(model.to_centred, best.x)
        back = np.linalg.inv(forward)
        dataset["covariance"] = _SQUARE, forward @ estimate.covariance @ forward.T
        dataset["information"] = _SQUARE, back.T @ best.information @ back
        dataset["deviations"] = ("parameter", "deviation"), forward @ deviations.coordinates
    if estimate.jumps is not None:
        dataset.update(_jumps_to_dataset(model, estimate.jumps, deviations))
    return dataset


def from_dataset(saved: SavedFit, coordinates: OptimizerCoordinates) -> tuple[Estimate, CovarianceRoot]:
    """The inverse of ``to_dataset``."""
    model = saved.model
    dataset = saved.datasets[NETCDF_GROUP]
    size = model.layout.size
    if dataset["parameter"].values.tolist() != model.layout.labels:
        raise ValueError("its covariance does not match its parameters")

    x = coordinates.from_parameters(saved.parameters)
    if saved.message:
        covariance = np.full((size, size), np.nan)
        information = np.eye(size)
        columns = np.zeros((size, 0))
    else:
        forward = coordinates.jacobian(model.to_centred, x)
        back = np.linalg.inv(forward)
        covariance = back @ dataset["covariance"].values @ back.T
        information = forward.T @ dataset["information"].values @ forward
        columns = back @ dataset["deviations"].values
    free = ~dataset["on_bound"].values
    best = Maximum(x, float(dataset["loglik"]), information, free)

    if "jump" not in dataset:
        return Estimate(best, covariance, saved.message), CovarianceRoot.from_coordinate_rows(columns)
    jumps, anchors = _jumps_from_dataset(model, dataset)
    deviations = CovarianceRoot(columns, dataset["anchor_deviations"].values, anchors)
    return Estimate(best, covariance, saved.message, jumps), deviations
