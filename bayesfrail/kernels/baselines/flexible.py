"""The piecewise and spline baselines, whose hazard is ``h(t) = sum(phi[k]**2 * M[k](t))`` for basis functions ``M``.

``basis`` is ``(n_pieces, n_functions + 1, 5)``. ``basis[piece, k]`` holds the integral of ``M[k]`` as a quartic in the
time since the piece began, constant term first. The last row holds that start time and its log. A time on a knot
belongs to the earlier piece. ``out`` is described in ``baselines.value_and_gradient``.

Where the times do not depend on the parameters, the functions are evaluated once, as a *table* of shape
``(N_CURVES, n_functions, n_times)``: their integrals under ``LOG_CUMHAZ``, and their values under ``LOG_T_HAZARD``.
"""

import math

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import KernelSignature, inlined, kernel_helper
from bayesfrail.kernels.baselines.value_and_gradient import (
    GRAD_LOG_TIME,
    GRAD_PHI,
    LOG_CUMHAZ,
    LOG_T_HAZARD,
    N_CURVES,
    VALUE,
    baseline_signature,
)
from bayesfrail.kernels.special.cancellation_free import MAX_LOG_TIME, TINY
from bayesfrail.kernels.special.elementary import log

# The last row of a basis, which says where a piece begins, and that row's columns.
_PIECE_START = -1
_TIME = 0
_LOG_TIME = 1

KNOT_TOLERANCE = 1e-12  # a log time this near to a knot's is on the knot

# ``(log_time, log_unit, basis, table)``: fill the table.
tabulate_basis_signature = KernelSignature("f1 f f3 F3")


@inlined
def _find_piece(u: float, basis: Array) -> tuple[int, float]:
    """Return the piece that the log time ``u`` is in, and the time itself."""
    piece = basis.shape[0] - 1
    while piece > 0 and u <= basis[piece, _PIECE_START, _LOG_TIME] + KNOT_TOLERANCE:
        piece -= 1
    return piece, math.exp(min(u, MAX_LOG_TIME))


@inlined
def _basis_function(basis: Array, piece: int, k: int, t: float) -> tuple[float, float, float]:
    """Return the integral, value and slope of ``M[k]`` at time ``t``."""
    x = t - basis[piece, _PIECE_START, _TIME]
    c0 = basis[piece, k, 0]
    c1 = basis[piece, k, 1]
    c2 = basis[piece, k, 2]
    c3 = basis[piece, k, 3]
    c4 = basis[piece, k, 4]
    integral = c0 + x * (c1 + x * (c2 + x * (c3 + x * c4)))
    value = c1 + x * (2 * c2 + x * (3 * c3 + x * 4 * c4))
    slope = 2 * c2 + x * (6 * c3 + x * 12 * c4)
    return max(integral, 0.0), max(value, 0.0), slope


@kernel_helper
def _to_logs(u: Array, out: Array, times: range) -> None:
    """Replace the curves and half their derivatives in ``phi`` by the log curves and their derivatives."""
    for curve in range(N_CURVES):
        values = out[curve, VALUE]
        for j in times:
            values[j] = 2 / (TINY if values[j] < TINY else values[j])
        for k in range(GRAD_PHI, out.shape[1]):
            slopes = out[curve, k]
            for j in times:
                slopes[j] *= values[j]
        for j in times:
            values[j] = (u[j] if curve == LOG_T_HAZARD else 0.0) - log(0.5 * values[j])


@baseline_signature
def flexible(u: Array, phi: Array, basis: Array, out: Array, times: range) -> None:
    """Fill ``out`` by evaluating the basis functions at each time."""
    for j in times:
        piece, t = _find_piece(u[j], basis)
        cumhaz = hazard = hazard_slope = 0.0
        for k in range(phi.size):
            root = phi[k]
            integral, value, slope = _basis_function(basis, piece, k, t)
            cumhaz += root * (root * integral)
            hazard += root * (root * value)
            hazard_slope += root * root * slope
            out[LOG_CUMHAZ, GRAD_PHI + k, j] = root * integral
            out[LOG_T_HAZARD, GRAD_PHI + k, j] = root * value
        out[LOG_CUMHAZ, VALUE, j] = cumhaz
        out[LOG_T_HAZARD, VALUE, j] = hazard
        out[LOG_CUMHAZ, GRAD_LOG_TIME, j] = t * max(hazard, TINY) / max(cumhaz, TINY)
        out[LOG_T_HAZARD, GRAD_LOG_TIME, j] = 1 + t * hazard_slope / max(hazard, TINY)
    _to_logs(u, out, times)


@tabulate_basis_signature
def tabulate(log_time: Array, log_unit: float, basis: Array, table: Array) -> None:
    """Fill the table at the times ``exp(log_time - log_unit)``, where ``log_time`` is in the user's units."""
    for j in range(log_time.size):
        piece, t = _find_piece(log_time[j] - log_unit, basis)
        for k in range(table.shape[1]):
            table[LOG_CUMHAZ, k, j], table[LOG_T_HAZARD, k, j], _ = _basis_function(basis, piece, k, t)


@baseline_signature
def tabulated(u: Array, phi: Array, table: Array, out: Array, times: range) -> None:
    """Fill ``out`` from the table of these same times. ``GRAD_LOG_TIME`` is not filled."""
    for curve in range(N_CURVES):
        values = out[curve, VALUE]
        for j in times:
            values[j] = 0.0
        for k in range(phi.size):
            root = phi[k]
            function = table[curve, k]
            slopes = out[curve, GRAD_PHI + k]
            for j in times:
                slope = root * function[j]
                slopes[j] = slope
                values[j] += root * slope
    _to_logs(u, out, times)


# For each baseline kernel that can be tabulated: the kernel that makes its table, and the one that reads the table.
TABULATED_KERNELS = {flexible: (tabulate, tabulated)}
