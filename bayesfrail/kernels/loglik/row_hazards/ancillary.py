"""The readings of a baseline whose parameters have covariates, so that each row has a law of its own.

A row's *moves* are what is added to the user's parameters on their link scales. The jets keep their derivatives in the
stratum's ``phi``, and the scratch holds those in the moves. Of the ``Sides``:

- ``stretch`` is 1 or -1 if the first move, times that, is added to ``log sigma`` and changes nothing else. The row's
  law is then the stratum's on a stretched clock, which costs little. Otherwise it is 0.
- ``reshape`` is the address of a ``kernels.loglik.row_hazards.varying_shape`` kernel for any other moves, or 0.
"""

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import helper, spliced
from bayesfrail.kernels.baselines.location_scale import LOG_SIGMA, MU
from bayesfrail.kernels.baselines.value_and_gradient import (
    BY_PHI,
    BY_TIME,
    CURVES,
    LOG_CUMHAZ,
    LOG_HAZARD,
    VALUE,
    call_baseline,
    settle_zeros,
)
from bayesfrail.kernels.loglik.arrangement import EXIT, UPPER
from bayesfrail.kernels.loglik.row_hazards import baseline_values, general
from bayesfrail.kernels.loglik.row_hazards.ancillary_predictors import scratch_in, slopes_in, values_in
from bayesfrail.kernels.loglik.row_hazards.baseline_values import EVENT_WEIGHT, PULL, Readings, extent, run_at
from bayesfrail.kernels.loglik.row_hazards.varying_shape import call_reshaper
from bayesfrail.kernels.special.elementary import exp

# The rows of the scratch. The last are for each time, and are curves by the columns of phi.
_FACTOR, _BY_MOVES = range(2)


def scratch_rows(columns: int) -> int:
    """How many are needed, for so many columns of ``phi``."""
    return _BY_MOVES + (UPPER + 1) * CURVES * columns


@spliced
def _by_moves(rows: Readings) -> Array:
    scratch = scratch_in(rows.room, rows.sides)
    return scratch[_BY_MOVES:].reshape((UPPER + 1, CURVES, rows.phi.shape[1], scratch.shape[1]))


@helper
def _unstretch(sign: int, moves: Array, factor: Array, jet: Array, by_moves: Array) -> None:
    """From the jet on the stretched clock to that on the row's own."""
    for j in range(factor.size):
        jet[LOG_HAZARD, VALUE, j] -= sign * moves[j]
    for curve in range(CURVES):
        for j in range(factor.size):
            jet[curve, BY_TIME, j] *= factor[j]
        for j in range(factor.size):
            jet[curve, BY_PHI + MU, j] *= factor[j]
        for j in range(factor.size):
            by_moves[curve, LOG_SIGMA, j] = sign * jet[curve, BY_PHI + LOG_SIGMA, j]


@baseline_values.forward
def forward(rows: Readings) -> None:
    _, size = extent(rows.runs)
    sides = rows.sides
    values = values_in(rows.room, sides)
    factor = scratch_in(rows.room, sides)[_FACTOR, :size]
    for j in range(size if sides.stretch else 0):
        factor[j] = exp(-sides.stretch * values[LOG_SIGMA, j])

    for time in range(rows.log_times.shape[0]):
        clock = general.read_clock(rows, time)
        jet = general.jets_in(rows)[time]
        by_moves = _by_moves(rows)[time]
        for k in range(rows.runs.shape[0] - 1):
            stratum, places = run_at(rows.runs, k)
            phi = rows.phi[stratum]
            if sides.stretch:
                mu = phi[MU]
                for j in places:
                    clock[j] = mu + (clock[j] - mu) * factor[j]
            if sides.reshape:
                call_reshaper(sides.reshape, (clock, phi, values, rows.log_unit[0], jet, by_moves, places))
            else:
                call_baseline(rows.baseline, (clock, phi, rows.basis, jet, places))
        settle_zeros(clock, jet)
        if sides.stretch:
            _unstretch(sides.stretch, values[LOG_SIGMA], factor, jet, by_moves)
        general.fill_cumhaz(rows, time, jet)


@helper
def _pull_back(pull: Array, by_move: Array, slopes: Array) -> None:
    """Where there is no pull, as at time 0, the derivative may be undefined."""
    for j in range(slopes.size):
        slopes[j] += pull[j] * by_move[j] if pull[j] else 0.0


@baseline_values.backward
def backward(rows: Readings, by_phi: Array) -> None:
    general.add_gradient(rows, by_phi)
    _, size = extent(rows.runs)
    by_moves = _by_moves(rows)
    for column in range(LOG_SIGMA, rows.phi.shape[1] if rows.sides.reshape else LOG_SIGMA + 1):
        slopes = slopes_in(rows.room, rows.sides)[column, :size]
        _pull_back(rows.room[EVENT_WEIGHT], by_moves[EXIT, LOG_HAZARD, column], slopes)
        for time in range(rows.log_times.shape[0]):
            _pull_back(rows.room[PULL + time], by_moves[time, LOG_CUMHAZ, column], slopes)
