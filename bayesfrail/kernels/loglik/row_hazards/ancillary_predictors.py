"""The *side predictors* of a block's rows: all but the steady one, of the hazard or the clock.

They take the last rows of the room: first their values, then the derivatives in them, and then some for the readings
that need them. Among the values, row ``CURE`` is the logit of being cured; row ``k`` is what is added to the parameter
that column ``k`` of ``phi`` stands for; and after ``phi``'s last column comes each period's log hazard ratio.
"""

from typing import NamedTuple

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import (
    IndexMatrix,
    Integer,
    Vector,
    inlined_in_numba_ir,
    kernel_helper,
    unsigned_range,
)
from bayesfrail.kernels.frailty import cluster_sums

CURE = 0  # in the place of the level, which takes no covariates

# The columns of the routes.
FIRST_PREDICTOR = 0
END_PREDICTOR = 1


class AncillaryKernels(NamedTuple):
    """What the likelihood needs to know of them. Without any, each member is 0 or empty.

    Attributes
    ----------
    size
        How many there are.
    height
        How many rows of the room they take.
    routes
        For each of the last coefficients, the range of the side predictors that it adds to.
    log_knots
        Where each period but the last ends.
    forward, backward, curves
        With periods, the addresses of the baseline's own readings, and of its kernel for any times.
    stretch, reshape
        With covariates on the baseline's parameters, as ``kernels.loglik.row_hazards.ancillary`` describes.
    """

    n_predictors: Integer
    n_workspace_rows: Integer
    predictor_ranges: IndexMatrix
    log_knots: Vector
    baseline_forward: Integer
    baseline_backward: Integer
    baseline_kernel: Integer
    log_sigma_sign: Integer
    varying_shape_kernel: Integer


@inlined_in_numba_ir
def ancillary_values_view(room: Array, sides: AncillaryKernels) -> Array:
    first = room.shape[0] - sides.n_workspace_rows
    return room[first : first + sides.n_predictors]


@inlined_in_numba_ir
def ancillary_gradient_view(room: Array, sides: AncillaryKernels) -> Array:
    """The derivatives of the clusters' weighted sum. They are 0 once the values are filled, and are added to."""
    first = room.shape[0] - sides.n_workspace_rows + sides.n_predictors
    return room[first : first + sides.n_predictors]


@inlined_in_numba_ir
def ancillary_scratch_view(room: Array, sides: AncillaryKernels) -> Array:
    """Rows that keep their contents from the way forward to the way back."""
    return room[room.shape[0] - sides.n_workspace_rows + 2 * sides.n_predictors :]


@kernel_helper
def fill_predictors(
    routes: Array, beta: Array, covariates: Array, first: int, size: int, values: Array, slopes: Array
) -> None:
    """For so many rows from ``first`` on, from the coefficients and the covariates that have routes."""
    for side in range(values.shape[0]):
        cluster_sums.fill_constant(values[side, :size], 0.0)
        cluster_sums.fill_constant(slopes[side, :size], 0.0)
    for k in range(routes.shape[0]):
        for side in range(routes[k, FIRST_PREDICTOR], routes[k, END_PREDICTOR]):
            cluster_sums.add_scaled(values[side, :size], beta[k], covariates[k, first:])


@kernel_helper
def fill_predictors_backward(
    routes: Array, slopes: Array, covariates: Array, first: int, size: int, by_beta: Array
) -> None:
    """The way back from ``fill``."""
    for k in range(routes.shape[0]):
        for side in range(routes[k, FIRST_PREDICTOR], routes[k, END_PREDICTOR]):
            by_beta[k] += cluster_sums.dot(covariates[k, first:], slopes[side], unsigned_range(0, size))
