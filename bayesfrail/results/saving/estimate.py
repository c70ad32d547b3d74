"""Saving and restoring a maximum-likelihood estimate's uncertainty, and a nonparametric baseline's jumps.

Matrices are saved for the named parameters, so that a file does not depend on the optimiser's coordinates. The file's
``deviations`` are the columns of a square root of the covariance. *Anchors* are the event times at which the covariance
of a nonparametric baseline is computed.
"""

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
_MATRIX_DIMS = ("parameter", "other_parameter")


def _event_time_grid(model: Model) -> EventTimeGrid:
    return EventTimeGrid(model.event.data.response, model.event.data.rows.stratum)


def _jumps_to_dataset(model: Model, jumps: Array, covariance_root: CovarianceRoot) -> xr.Dataset:
    """Return the jumps and the anchors by time and stratum, without the empty entry that opens each stratum."""
    grid = _event_time_grid(model)
    is_event_time = grid.is_stratum_start == 0
    anchors = covariance_root.anchors
    return xr.Dataset(
        {
            "jump": ("event_time", jumps[is_event_time]),
            "jump_time": ("event_time", grid.time[is_event_time]),
            "jump_stratum": ("event_time", grid.stratum[is_event_time]),
            "anchor_time": ("anchor", grid.time[anchors]),
            "anchor_stratum": ("anchor", grid.stratum[anchors]),
            "anchor_deviations": (("anchor", "deviation"), covariance_root.baseline),
        }
    )


def _jumps_from_dataset(model: Model, dataset: xr.Dataset) -> tuple[Array, Array]:
    """Return the jump at each entry of the event-time grid, and the anchors' indices in that grid."""
    grid = _event_time_grid(model)
    is_event_time = grid.is_stratum_start == 0
    same_times = np.array_equal(dataset["jump_time"], grid.time[is_event_time])
    if not (same_times and np.array_equal(dataset["jump_stratum"], grid.stratum[is_event_time])):
        raise ValueError("its baseline does not match its event times")
    jumps = np.zeros(len(grid))
    jumps[is_event_time] = dataset["jump"].values
    return jumps, grid.find_index(dataset["anchor_time"].values, dataset["anchor_stratum"].values)


def to_dataset(
    model: Model, coordinates: OptimizerCoordinates, estimate: Estimate, covariance_root: CovarianceRoot
) -> xr.Dataset:
    """Return the estimate's log-likelihood, uncertainty and any jumps as a Dataset.

    A fit that did not converge is saved without uncertainty: it has none, and its parameters may have no derivatives.
    """
    maximum = estimate.maximum
    layout = model.layout
    dataset = xr.Dataset(
        {"loglik": maximum.value, "on_bound": ("parameter", ~maximum.is_free)},
        {"parameter": np.array(layout.labels, object)},
    )
    if not estimate.message:
        jacobian = coordinates.jacobian(model.to_centred, maximum.x)
        inverse = np.linalg.inv(jacobian)
        dataset["covariance"] = _MATRIX_DIMS, jacobian @ estimate.covariance @ jacobian.T
        dataset["information"] = _MATRIX_DIMS, inverse.T @ maximum.information @ inverse
        dataset["deviations"] = ("parameter", "deviation"), jacobian @ covariance_root.coordinates
    if estimate.jumps is not None:
        dataset.update(_jumps_to_dataset(model, estimate.jumps, covariance_root))
    return dataset


def from_dataset(saved: SavedFit, coordinates: OptimizerCoordinates) -> tuple[Estimate, CovarianceRoot]:
    """Invert ``to_dataset``, giving the estimate and its covariance's root in the optimiser's ``coordinates``."""
    model = saved.model
    dataset = saved.datasets[NETCDF_GROUP]
    size = model.layout.size
    if dataset["parameter"].values.tolist() != model.layout.labels:
        raise ValueError("its covariance does not match its parameters")

    x = coordinates.from_parameters(saved.parameters)
    if saved.message:
        covariance = np.full((size, size), np.nan)
        information = np.eye(size)
        root_columns = np.zeros((size, 0))
    else:
        jacobian = coordinates.jacobian(model.to_centred, x)
        inverse = np.linalg.inv(jacobian)
        covariance = inverse @ dataset["covariance"].values @ inverse.T
        information = jacobian.T @ dataset["information"].values @ jacobian
        root_columns = inverse @ dataset["deviations"].values
    is_free = ~dataset["on_bound"].values
    maximum = Maximum(x, float(dataset["loglik"]), information, is_free)

    if "jump" not in dataset:
        return Estimate(maximum, covariance, saved.message), CovarianceRoot.from_coordinate_rows(root_columns)
    jumps, anchors = _jumps_from_dataset(model, dataset)
    covariance_root = CovarianceRoot(root_columns, dataset["anchor_deviations"].values, anchors)
    return Estimate(maximum, covariance, saved.message, jumps), covariance_root
