"""A log posterior that needs no compiling: the likelihood, between two *tapes* of arithmetic on single numbers.

Priors and transforms are a few hundred operations. Compiling them takes ten seconds for each new model, and running
them one by one from a table takes a microsecond. An *instruction* is an operation, the register that takes its result,
and the registers of up to three operands. A truth value is 1 or 0. Group effects bring long *runs* of one
operation on evenly spaced registers, and each run is held as one row.
"""

import math
from enum import IntEnum, auto
from functools import cache
from typing import NamedTuple

import numpy as np
from numba import types

from bayesfrail._runtime.private_names import CFunc
from bayesfrail._types import Array
from bayesfrail.kernels._numba import intrinsics
from bayesfrail.kernels._numba.jit import (
    IndexMatrix,
    Integer,
    Matrix,
    Vector,
    allocating_helper,
    compile_c_function,
    inlined,
    inlined_in_numba_ir,
    kernel,
    kernel_helper,
    namedtuple_numba_type,
    reassociating_helper,
)
from bayesfrail.kernels.loglik.arrangement import ArrangedRows
from bayesfrail.kernels.loglik.single_event import KernelParameters, LikelihoodKernels, LoglikResults, call_accumulate

_POINTER = types.CPointer(types.float64)
LOGP_C_SIGNATURE = types.int64(types.uint64, _POINTER, _POINTER, _POINTER, types.voidptr)  # as nutpie calls a density
NUTPIE_REJECT_CODE = 3  # nutpie's code for a point to step back from

_OPERATION, _RESULT, _FIRST, _SECOND, _THIRD = range(5)
INSTRUCTION_LENGTH = 5
# A run is its first instruction, the number of them, and how far each of the four registers moves on at every step.
_COUNT = _STRIDES = INSTRUCTION_LENGTH
_RUN_LENGTH = 2 * INSTRUCTION_LENGTH


class Opcode(IntEnum):
    """``CHOOSE`` takes its second operand if the first is true, and else its third."""

    ADD = auto()
    SUBTRACT = auto()
    MULTIPLY = auto()
    DIVIDE = auto()
    POWER = auto()
    COPY = auto()
    SWITCH = auto()
    LESS = auto()
    LESS_EQUAL = auto()
    EQUAL = auto()
    ABS = auto()
    SQRT = auto()
    EXP = auto()
    EXPM1 = auto()
    LOG = auto()
    LOG1P = auto()
    SINH = auto()
    COSH = auto()
    TANH = auto()
    ASINH = auto()


@inlined
def _apply(operation: int, x: float, y: float, z: float) -> float:
    if operation == Opcode.ADD:
        return x + y
    if operation == Opcode.SUBTRACT:
        return x - y
    if operation == Opcode.MULTIPLY:
        return x * y
    if operation == Opcode.DIVIDE:
        return x / y
    if operation == Opcode.POWER:
        return math.pow(x, y)
    if operation == Opcode.SWITCH:
        return y if x else z
    if operation == Opcode.LESS:
        return 1.0 if x < y else 0.0
    if operation == Opcode.LESS_EQUAL:
        return 1.0 if x <= y else 0.0
    if operation == Opcode.EQUAL:
        return 1.0 if x == y else 0.0
    if operation == Opcode.ABS:
        return math.fabs(x)
    if operation == Opcode.SQRT:
        return math.sqrt(x)
    if operation == Opcode.EXP:
        return math.exp(x)
    if operation == Opcode.EXPM1:
        return math.expm1(x)
    if operation == Opcode.LOG:
        return math.log(x)
    if operation == Opcode.LOG1P:
        return math.log1p(x)
    if operation == Opcode.SINH:
        return math.sinh(x)
    if operation == Opcode.COSH:
        return math.cosh(x)
    if operation == Opcode.TANH:
        return math.tanh(x)
    if operation == Opcode.ASINH:
        return math.asinh(x)
    return x


@kernel("i2")
def run_length_encode(instructions: Array) -> Array:
    """The table of the runs that some instructions make."""
    runs = np.zeros((instructions.shape[0], _RUN_LENGTH), np.int64)
    count = 0
    for k in range(instructions.shape[0]):
        last = runs[max(count - 1, 0)]
        goes_on = count > 0 and last[_OPERATION] == instructions[k, _OPERATION]
        for column in range(_RESULT, INSTRUCTION_LENGTH):
            stride = instructions[k, column] - instructions[k - 1, column]
            if goes_on and last[_COUNT] == 1:
                last[_STRIDES + column] = stride
            goes_on = goes_on and last[_STRIDES + column] == stride
        if not goes_on:
            for column in range(INSTRUCTION_LENGTH):
                runs[count, column] = instructions[k, column]
            count += 1
        runs[count - 1, _COUNT] += 1
    return runs[:count]


@inlined
def _repeat(operation: int, runs: Array, k: int, registers: Array) -> None:
    result = runs[k, _RESULT]
    first = runs[k, _FIRST]
    second = runs[k, _SECOND]
    third = runs[k, _THIRD]
    for _ in range(runs[k, _COUNT]):
        x = registers[np.uint64(first)]
        y = registers[np.uint64(second)]
        registers[np.uint64(result)] = _apply(operation, x, y, registers[np.uint64(third)])
        result += runs[k, _STRIDES + _RESULT]
        first += runs[k, _STRIDES + _FIRST]
        second += runs[k, _STRIDES + _SECOND]
        third += runs[k, _STRIDES + _THIRD]


@kernel_helper
def _run(runs: Array, registers: Array) -> None:
    """The commonest operations are named, so that each gets a loop of its own."""
    for k in range(runs.shape[0]):
        operation = runs[k, _OPERATION]
        if operation == Opcode.ADD:
            _repeat(Opcode.ADD, runs, k, registers)
        elif operation == Opcode.MULTIPLY:
            _repeat(Opcode.MULTIPLY, runs, k, registers)
        elif operation == Opcode.DIVIDE:
            _repeat(Opcode.DIVIDE, runs, k, registers)
        else:
            _repeat(operation, runs, k, registers)


class RegisterOffsets(NamedTuple):
    """The first register of each array that passes to or from a tape. The point's is 0."""

    logp: Integer
    gradient: Integer
    beta: Integer
    phi: Integer
    theta: Integer
    total: Integer
    by_beta: Integer
    by_phi: Integer
    by_theta: Integer


class PosteriorTapes(NamedTuple):
    """A function of one point.

    Attributes
    ----------
    before, after
        The runs on either side of the likelihood.
    registers
        As they begin: the constants, and 0 elsewhere.
    places
    accumulator
        The likelihood's address.
    laws, rows, offset, weights
        What the likelihood takes that is the same at every point.
    terms, thetas, strata, columns
        The lengths of ``beta`` and ``theta``, and the shape of ``phi``.
    stripes
        Of the likelihood's results.
    """

    before_likelihood: IndexMatrix
    after_likelihood: IndexMatrix
    initial_registers: Vector
    register_offsets: RegisterOffsets
    loglik_address: Integer
    kernels: LikelihoodKernels
    rows: ArrangedRows
    offset: Vector
    weights: Vector
    n_beta: Integer
    n_theta: Integer
    n_strata: Integer
    n_phi_columns: Integer
    n_partitions: Integer


class WhiteningMap(NamedTuple):
    """A map from ``z`` to a point, which is dense only among the first coordinates.

    ``z`` is lengthened along each of some orthonormal ``axes``, by that axis's ``stretch`` times itself. Then its first
    coordinates are multiplied by the ``root``, and the ``mode`` is added.
    """

    mode: Vector
    covariance_root: Matrix
    stretch_axes: Matrix
    stretch: Vector


class TapeLogpContext(NamedTuple):
    """The tapes as a function of ``z``.

    ``share`` is 0, or the address of a C function to call in the likelihood's place, which takes that of the registers
    and says whether it has succeeded.
    """

    tapes: PosteriorTapes
    whitening: WhiteningMap
    threaded_loglik_address: Integer


def likelihood_arguments(tapes: PosteriorTapes, registers: Array) -> tuple[KernelParameters, LoglikResults]:
    """As views of the registers."""
    at = tapes.register_offsets
    stripes = tapes.n_partitions
    terms = tapes.n_beta
    phi_shape = (tapes.n_strata, tapes.n_phi_columns)
    phi_size = tapes.n_strata * tapes.n_phi_columns
    point = KernelParameters(
        beta=registers[at.beta : at.beta + terms],
        offset=tapes.offset,
        phi=registers[at.phi : at.phi + phi_size].reshape(phi_shape),
        theta=registers[at.theta : at.theta + tapes.n_theta],
        weights=tapes.weights,
    )
    results = LoglikResults(
        cluster_loglik=registers[:0],
        total=registers[at.total : at.total + stripes],
        grad_beta=registers[at.by_beta : at.by_beta + stripes * terms].reshape((stripes, terms)),
        grad_offset=registers[:0],
        grad_phi=registers[at.by_phi : at.by_phi + stripes * phi_size].reshape((stripes, *phi_shape)),
        grad_theta=registers[at.by_theta : at.by_theta + stripes * tapes.n_theta].reshape((stripes, tapes.n_theta)),
    )
    return point, results


_likelihood_arguments = inlined_in_numba_ir(likelihood_arguments)


@reassociating_helper
def _lengthen(axes: Array, stretch: Array, values: Array) -> None:
    for k in range(stretch.size):
        along = 0.0
        for i in range(axes.shape[1]):
            along += axes[k, i] * values[i]
        for i in range(axes.shape[1]):
            values[i] += stretch[k] * along * axes[k, i]


@allocating_helper
def _begin(start: Array, linear: WhiteningMap, z: Array, spare: Array, before: Array) -> Array:
    """The registers, as far as the likelihood. ``spare`` is as long as ``z``."""
    registers = start.copy()
    for i in range(linear.mode.size):
        spare[i] = z[i]
    _lengthen(linear.stretch_axes, linear.stretch, spare)
    dense = linear.covariance_root.shape[0]
    for i in range(dense):
        coordinate = linear.mode[i]
        for k in range(dense):
            coordinate += linear.covariance_root[i, k] * spare[k]
        registers[i] = coordinate
    for i in range(dense, linear.mode.size):
        registers[i] = linear.mode[i] + spare[i]
    _run(before, registers)
    return registers


@kernel_helper
def _finish(registers: Array, after: Array, places: RegisterOffsets, linear: WhiteningMap, gradient: Array) -> float:
    """From the likelihood on. Fills the gradient in ``z``, and gives the value, or NaN if either is not finite."""
    _run(after, registers)
    dense = linear.covariance_root.shape[0]
    for k in range(dense):
        slope = 0.0
        for i in range(dense):
            slope += linear.covariance_root[i, k] * registers[places.gradient + i]
        gradient[k] = slope
    for k in range(dense, linear.mode.size):
        gradient[k] = registers[places.gradient + k]
    _lengthen(linear.stretch_axes, linear.stretch, gradient)
    check = logp = registers[places.logp]
    for k in range(linear.mode.size):
        check += gradient[k]
    return logp if math.isfinite(check) else math.nan


_read_job = intrinsics.make_pointer_unpacker(namedtuple_numba_type(TapeLogpContext))


def _density(size: int, z: Array, gradient: Array, value: Array, described: object) -> int:
    job = _read_job(described)
    tapes = job.tapes
    value[0] = math.nan  # unless all goes well
    registers = _begin(tapes.initial_registers, job.whitening, z, gradient, tapes.before_likelihood)
    point, results = _likelihood_arguments(tapes, registers)
    if not job.threaded_loglik_address:
        call_accumulate(tapes.loglik_address, (tapes.kernels, tapes.rows, point, results, 0, tapes.n_partitions))
    if not job.threaded_loglik_address or intrinsics.call_c_function(
        job.threaded_loglik_address, registers.ctypes.data
    ):
        value[0] = _finish(registers, tapes.after_likelihood, tapes.register_offsets, job.whitening, gradient)
    intrinsics.free_array(registers)
    return NUTPIE_REJECT_CODE if math.isnan(value[0]) else 0


@cache
def tape_logp_c_function() -> CFunc:
    """The C function of every ``TapeLogpContext``, which it takes as ``machine.describe`` gives it."""
    return compile_c_function(_density, LOGP_C_SIGNATURE, counts_references=False)
