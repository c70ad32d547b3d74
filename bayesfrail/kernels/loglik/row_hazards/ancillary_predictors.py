"""The *ancillary predictors* of a block's rows: every linear predictor but the main one, of the hazard or time scale.

They take the last rows of the block's workspace: first their values, then the derivatives in them, and then scratch
rows. Among the values, row ``CURE`` is the logit of being cured; row ``k`` is the offset to the baseline parameter that
column ``k`` of ``phi`` stands for; and after ``phi``'s last column comes each period's log hazard ratio.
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

CURE = 0  # this row is free, since column 0 of phi, the baseline's level, takes no offset

# The columns of predictor_ranges.
FIRST_PREDICTOR = 0
END_PREDICTOR = 1


class AncillaryKernels(NamedTuple):
    """The layout and kernels of the ancillary predictors. Without any, each field is 0 or empty.

    Attributes
    ----------
    n_predictors, n_workspace_rows
        How many there are, and how many rows of the workspace they take in all.
    predictor_ranges
        ``(n_ancillary_coefficients, 2)``: the range of the predictors that each coefficient adds to.
    log_knots
        The log time at which each period but the last ends.
    baseline_forward, baseline_backward, baseline_kernel
        With periods, the addresses of the kernels that ``periods`` wraps, and of the baseline's kernel for any times.
    log_sigma_sign, varying_shape_kernel
        For covariates on the baseline's parameters, as ``row_hazards.ancillary`` describes.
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
def ancillary_values_view(workspace: Array, ancillary: AncillaryKernels) -> Array:
    """Return the predictors, as ``(n_predictors, width)``."""
    first = workspace.shape[0] - ancillary.n_workspace_rows
    return workspace[first : first + ancillary.n_predictors]


@inlined_in_numba_ir
def ancillary_gradient_view(workspace: Array, ancillary: AncillaryKernels) -> Array:
    """Return the weighted log-likelihood's derivatives in the predictors, as ``(n_predictors, width)``."""
    first = workspace.shape[0] - ancillary.n_workspace_rows + ancillary.n_predictors
    return workspace[first : first + ancillary.n_predictors]


@inlined_in_numba_ir
def ancillary_scratch_view(workspace: Array, ancillary: AncillaryKernels) -> Array:
    """Return the rows that keep their contents from the forward pass to the backward pass."""
    return workspace[workspace.shape[0] - ancillary.n_workspace_rows + 2 * ancillary.n_predictors :]


@kernel_helper
def fill_predictors(
    predictor_ranges: Array, beta: Array, covariates: Array, first: int, n_rows: int, values: Array, grad_values: Array
) -> None:
    """Fill the predictors of ``n_rows`` rows from ``first`` on, and zero ``grad_values`` for later steps to add to.

    ``beta`` and ``covariates`` begin at the first ancillary coefficient.
    """
    for predictor in range(values.shape[0]):
        cluster_sums.fill_constant(values[predictor, :n_rows], 0.0)
        cluster_sums.fill_constant(grad_values[predictor, :n_rows], 0.0)
    for k in range(predictor_ranges.shape[0]):
        for predictor in range(predictor_ranges[k, FIRST_PREDICTOR], predictor_ranges[k, END_PREDICTOR]):
            cluster_sums.add_scaled(values[predictor, :n_rows], beta[k], covariates[k, first:])


@kernel_helper
def fill_predictors_backward(
    predictor_ranges: Array, grad_values: Array, covariates: Array, first: int, n_rows: int, grad_beta: Array
) -> None:
    """Carry ``grad_values`` back through ``fill_predictors``, and add the result to ``grad_beta``."""
    for k in range(predictor_ranges.shape[0]):
        for predictor in range(predictor_ranges[k, FIRST_PREDICTOR], predictor_ranges[k, END_PREDICTOR]):
            grad_beta[k] += cluster_sums.dot(covariates[k, first:], grad_values[predictor], unsigned_range(0, n_rows))
