"""The readings of any baseline, from the jets that its kernel fills. The spare rows hold a clock, and then those."""

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import helper, inlined, spliced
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
from bayesfrail.kernels.frailty.cluster_sums import dot, fill
from bayesfrail.kernels.loglik.arrangement import EXIT, table_of
from bayesfrail.kernels.loglik.row_hazards import baseline_values
from bayesfrail.kernels.loglik.row_hazards.baseline_values import (
    BY_PREDICTOR,
    CUMHAZ,
    EVENT_LOG_HAZARD,
    EVENT_WEIGHT,
    PREDICTOR,
    PULL,
    Readings,
    extent,
    run_at,
)
from bayesfrail.kernels.special.elementary import exp

_CLOCK = 0


@inlined
def spare_rows(times: int, columns: int) -> int:
    """How many are needed, for so many times and columns of ``phi``."""
    return 1 + times * CURVES * (BY_PHI + columns)


@spliced
def jets_in(rows: Readings) -> Array:
    """One for each of the rows' times."""
    shape = (rows.log_times.shape[0], CURVES, BY_PHI + rows.phi.shape[1], rows.spare.shape[1])
    return rows.spare[_CLOCK + 1 :].reshape(shape)


@spliced
def read_clock(rows: Readings, time: int) -> Array:
    """One of the rows' log times, on the baseline's clock."""
    first, size = extent(rows.runs)
    predictor = rows.room[PREDICTOR]
    clock = rows.spare[_CLOCK, :size]
    log_unit = rows.log_unit[0]
    log_times = rows.log_times[time, first:]
    for j in range(size):
        clock[j] = log_times[j] - log_unit - (predictor[j] if rows.accelerated else 0.0)
    return clock


@spliced
def fill_cumhaz(rows: Readings, time: int, jet: Array) -> None:
    _, size = extent(rows.runs)
    predictor = rows.room[PREDICTOR]
    cumhaz = rows.room[CUMHAZ + time]
    for j in range(size):
        cumhaz[j] = exp(jet[LOG_CUMHAZ, VALUE, j] + (0.0 if rows.accelerated else predictor[j]))


@baseline_values.forward
def forward(rows: Readings) -> None:
    first, size = extent(rows.runs)
    jets = jets_in(rows)
    for time in range(jets.shape[0]):
        clock = read_clock(rows, time)
        jet = jets[time]
        basis = table_of(rows.tables[time], rows.basis, first, first + size) if rows.tables.size else rows.basis
        for k in range(rows.runs.shape[0] - 1):
            stratum, places = run_at(rows.runs, k)
            call_baseline(rows.baseline, (clock, rows.phi[stratum], basis, jet, places))
        settle_zeros(clock, jet)
        fill_cumhaz(rows, time, jet)


@helper
def _pull_back(pull: Array, curve: Array, runs: Array, accelerated: int, by_predictor: Array, by_phi: Array) -> None:
    """Add what a pull on one curve of a jet does to the gradient."""
    for j in range(by_predictor.size):
        by_predictor[j] += -pull[j] * curve[BY_TIME, j] if accelerated else pull[j]
    for k in range(runs.shape[0] - 1):
        stratum, places = run_at(runs, k)
        for column in range(by_phi.shape[1]):
            by_phi[stratum, column] += dot(pull, curve[BY_PHI + column], places)


@spliced
def add_gradient(rows: Readings, by_phi: Array) -> None:
    """The way back, once the jets are filled."""
    first, size = extent(rows.runs)
    jets = jets_in(rows)
    room = rows.room
    at_exit = jets[EXIT, LOG_HAZARD]
    log_time = rows.log_times[EXIT, first:]
    for j in range(size):
        room[EVENT_LOG_HAZARD, j] = at_exit[VALUE, j] + (0.0 if rows.accelerated else room[PREDICTOR, j]) - log_time[j]

    by_predictor = room[BY_PREDICTOR, :size]
    fill(by_predictor, 0.0)
    _pull_back(room[EVENT_WEIGHT], at_exit, rows.runs, rows.accelerated, by_predictor, by_phi)
    for time in range(jets.shape[0]):
        _pull_back(room[PULL + time], jets[time, LOG_CUMHAZ], rows.runs, rows.accelerated, by_predictor, by_phi)


@baseline_values.backward
def backward(rows: Readings, by_phi: Array) -> None:
    add_gradient(rows, by_phi)
