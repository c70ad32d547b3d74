"""The cluster integral of rows that end in an event at a known time, or are right-censored.

A cluster with ``d`` events, whose cumulative hazards sum to the *exposure* ``s``, has the log integral
``log((-1)**d L^(d)(s))``, where ``L`` is the frailty's Laplace transform. A row that enters late has its cumulative
hazard at entry taken out of ``s``. Under delayed entry those instead sum to the exposure of the integral at entry.
``interface`` defines the kernel's arguments.
"""

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import allocating_helper, inlined_in_numba_ir
from bayesfrail.kernels.frailty import cluster_sums
from bayesfrail.kernels.frailty.laplace_transform import call_integrator, call_tabulator
from bayesfrail.kernels.loglik.arrangement import ENTRY, EXIT
from bayesfrail.kernels.loglik.integrals.interface import (
    EXPOSURE,
    GRAD_EXPOSURE,
    GRAD_THETA,
    LOG_INTEGRAL,
    LikelihoodKernels,
    RowBlock,
    events_by_time,
    integral_kernel,
)
from bayesfrail.kernels.loglik.row_hazards.baseline_values import CUMHAZ, CUMHAZ_ADJOINT


@inlined_in_numba_ir
def _last_time(kernels: LikelihoodKernels, block: RowBlock, integral_time: int) -> int:
    """Return the last of the rows' times that the integrals at ``integral_time`` depend on."""
    return integral_time if kernels.delayed_entry else min(block.log_times.shape[0] - 1, ENTRY)


@inlined_in_numba_ir
def sum_exposures(kernels: LikelihoodKernels, block: RowBlock, integral_time: int, exposure: Array) -> None:
    """Fill the clusters' ``exposure`` at ``integral_time``, which is ``EXIT`` or, under delayed entry, ``ENTRY``."""
    cluster_sums.fill_constant(exposure, 0.0)
    for time in range(integral_time, _last_time(kernels, block, integral_time) + 1):
        sign = 1.0 if time == integral_time else -1.0
        cluster_sums.add_cluster_sums(
            block.workspace[CUMHAZ + time], sign, block.cluster_and_event, block.n_layers, exposure
        )
    cluster_sums.clip_to_positive(exposure)


@inlined_in_numba_ir
def sum_exposures_backward(
    kernels: LikelihoodKernels, block: RowBlock, integral_time: int, grad_exposure: Array
) -> None:
    """Fill the rows' adjoints from ``grad_exposure``, the log integrals' derivative, which is weighted in place."""
    workspace = block.workspace
    cluster_sums.multiply_in_place(grad_exposure, block.weights)
    for time in range(integral_time, _last_time(kernels, block, integral_time) + 1):
        sign = 1.0 if time == EXIT else -1.0
        cluster_sums.scale_by_cluster(
            workspace[CUMHAZ + time],
            sign,
            grad_exposure,
            block.cluster_and_event,
            block.n_layers,
            workspace[CUMHAZ_ADJOINT + time],
        )


@allocating_helper
def _integrate_with_varying_theta(
    tabulator: int, integrator: int, events: Array, theta: Array, workspace: Array
) -> None:
    """Fill the log integrals and their derivatives, where each cluster has a ``theta``, and so a table, to itself."""
    for i in range(events.size):
        cluster_events = events[i : i + 1]
        table = call_tabulator(tabulator, (cluster_events, theta[i]))
        outputs = (workspace[LOG_INTEGRAL, i:], workspace[GRAD_EXPOSURE, i:], workspace[GRAD_THETA, i:])
        call_integrator(integrator, (cluster_events, workspace[EXPOSURE, i : i + 1], theta[i], table, *outputs))


@inlined_in_numba_ir
def fill_log_integrals(
    kernels: LikelihoodKernels, block: RowBlock, theta: Array, table: Array, integral_time: int
) -> None:
    """Fill the clusters' ``EXPOSURE``, and their log integrals and derivatives by the Laplace transform."""
    workspace = block.workspace
    exposure = workspace[EXPOSURE, : block.events.size]
    sum_exposures(kernels, block, integral_time, exposure)
    events = events_by_time(block, integral_time)
    if theta.size == 1:
        outputs = (workspace[LOG_INTEGRAL], workspace[GRAD_EXPOSURE], workspace[GRAD_THETA])
        call_integrator(kernels.frailty_integrator, (events, exposure, theta[0], table, *outputs))
    else:
        thetas = theta[block.first_cluster :]
        _integrate_with_varying_theta(kernels.frailty_tabulator, kernels.frailty_integrator, events, thetas, workspace)


@integral_kernel
def integrate(kernels: LikelihoodKernels, block: RowBlock, theta: Array, table: Array, integral_time: int) -> None:
    """Fill a block's log integrals by the Laplace transform, and its rows' adjoints."""
    fill_log_integrals(kernels, block, theta, table, integral_time)
    sum_exposures_backward(kernels, block, integral_time, block.workspace[GRAD_EXPOSURE, : block.events.size])
