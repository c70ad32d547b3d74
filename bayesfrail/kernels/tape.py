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
    IndexTable,
    Integer,
    Matrix,
    Vector,
    builder,
    c_function,
    helper,
    inlined,
    kernel,
    spliced,
    summing,
    type_of,
)
from bayesfrail.kernels.loglik.arrangement import Arranged
from bayesfrail.kernels.loglik.single_event import LawKernels, Point, Results, call_accumulate

_POINTER = types.CPointer(types.float64)
DENSITY_TYPE = types.int64(types.uint64, _POINTER, _POINTER, _POINTER, types.voidptr)  # as nutpie calls a density
REJECTED = 3  # nutpie's code for a point to step back from

_OPERATION, _RESULT, _FIRST, _SECOND, _THIRD = range(5)
INSTRUCTION_LENGTH = 5
# A run is its first instruction, the number of them, and how far each of the four registers moves on at every step.
_COUNT = _STRIDES = INSTRUCTION_LENGTH
_RUN_LENGTH = 2 * INSTRUCTION_LENGTH


class Operation(IntEnum):
    """``CHOOSE`` takes its second operand if the first is true, and else its third."""

    ADD = auto()
    SUBTRACT = auto()
    MULTIPLY = auto()
    DIVIDE = auto()
    POWER = auto()
    COPY = auto()
    CHOOSE = auto()
    LESS = auto()
    AT_MOST = auto()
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
    if operation == Operation.ADD:
        return x + y
    if operation == Operation.SUBTRACT:
        return x - y
    if operation == Operation.MULTIPLY:
        return x * y
    if operation == Operation.DIVIDE:
        return x / y
    if operation == Operation.POWER:
        return math.pow(x, y)
    if operation == Operation.CHOOSE:
        return y if x else z
    if operation == Operation.LESS:
        return 1.0 if x < y else 0.0
    if operation == Operation.AT_MOST:
        return 1.0 if x <= y else 0.0
    if operation == Operation.EQUAL:
        return 1.0 if x == y else 0.0
    if operation == Operation.ABS:
        return math.fabs(x)
    if operation == Operation.SQRT:
        return math.sqrt(x)
    if operation == Operation.EXP:
        return math.exp(x)
    if operation == Operation.EXPM1:
        return math.expm1(x)
    if operation == Operation.LOG:
        return math.log(x)
    if operation == Operation.LOG1P:
        return math.log1p(x)
    if operation == Operation.SINH:
        return math.sinh(x)
    if operation == Operation.COSH:
        return math.cosh(x)
    if operation == Operation.TANH:
        return math.tanh(x)
    if operation == Operation.ASINH:
        return math.asinh(x)
    return x


@kernel("i2")
def in_runs(instructions: Array) -> Array:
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


@helper
def _run(runs: Array, registers: Array) -> None:
    """The commonest operations are named, so that each gets a loop of its own."""
    for k in range(runs.shape[0]):
        operation = runs[k, _OPERATION]
        if operation == Operation.ADD:
            _repeat(Operation.ADD, runs, k, registers)
        elif operation == Operation.MULTIPLY:
            _repeat(Operation.MULTIPLY, runs, k, registers)
        elif operation == Operation.DIVIDE:
            _repeat(Operation.DIVIDE, runs, k, registers)
        else:
            _repeat(operation, runs, k, registers)


class Places(NamedTuple):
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


class Tapes(NamedTuple):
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

    before: IndexTable
    after: IndexTable
    registers: Vector
    places: Places
    accumulator: Integer
    laws: LawKernels
    rows: Arranged
    offset: Vector
    weights: Vector
    terms: Integer
    thetas: Integer
    strata: Integer
    columns: Integer
    stripes: Integer


class Linear(NamedTuple):
    """A map from ``z`` to a point, which is dense only among the first coordinates.

    ``z`` is lengthened along each of some orthonormal ``axes``, by that axis's ``stretch`` times itself. Then its first
    coordinates are multiplied by the ``root``, and the ``mode`` is added.
    """

    mode: Vector
    root: Matrix
    axes: Matrix
    stretch: Vector


class Job(NamedTuple):
    """The tapes as a function of ``z``.

    ``share`` is 0, or the address of a C function to call in the likelihood's place, which takes that of the registers
    and says whether it has succeeded.
    """

    tapes: Tapes
    linear: Linear
    share: Integer


def likelihood_arguments(tapes: Tapes, registers: Array) -> tuple[Point, Results]:
    """As views of the registers."""
    at = tapes.places
    stripes = tapes.stripes
    terms = tapes.terms
    phi_shape = (tapes.strata, tapes.columns)
    phi_size = tapes.strata * tapes.columns
    point = Point(
        beta=registers[at.beta : at.beta + terms],
        offset=tapes.offset,
        phi=registers[at.phi : at.phi + phi_size].reshape(phi_shape),
        theta=registers[at.theta : at.theta + tapes.thetas],
        weights=tapes.weights,
    )
    results = Results(
        terms=registers[:0],
        total=registers[at.total : at.total + stripes],
        by_beta=registers[at.by_beta : at.by_beta + stripes * terms].reshape((stripes, terms)),
        by_offset=registers[:0],
        by_phi=registers[at.by_phi : at.by_phi + stripes * phi_size].reshape((stripes, *phi_shape)),
        by_theta=registers[at.by_theta : at.by_theta + stripes * tapes.thetas].reshape((stripes, tapes.thetas)),
    )
    return point, results


_likelihood_arguments = spliced(likelihood_arguments)


@summing
def _lengthen(axes: Array, stretch: Array, values: Array) -> None:
    for k in range(stretch.size):
        along = 0.0
        for i in range(axes.shape[1]):
            along += axes[k, i] * values[i]
        for i in range(axes.shape[1]):
            values[i] += stretch[k] * along * axes[k, i]


@builder
def _begin(start: Array, linear: Linear, z: Array, spare: Array, before: Array) -> Array:
    """The registers, as far as the likelihood. ``spare`` is as long as ``z``."""
    registers = start.copy()
    for i in range(linear.mode.size):
        spare[i] = z[i]
    _lengthen(linear.axes, linear.stretch, spare)
    dense = linear.root.shape[0]
    for i in range(dense):
        coordinate = linear.mode[i]
        for k in range(dense):
            coordinate += linear.root[i, k] * spare[k]
        registers[i] = coordinate
    for i in range(dense, linear.mode.size):
        registers[i] = linear.mode[i] + spare[i]
    _run(before, registers)
    return registers


@helper
def _finish(registers: Array, after: Array, places: Places, linear: Linear, gradient: Array) -> float:
    """From the likelihood on. Fills the gradient in ``z``, and gives the value, or NaN if either is not finite."""
    _run(after, registers)
    dense = linear.root.shape[0]
    for k in range(dense):
        slope = 0.0
        for i in range(dense):
            slope += linear.root[i, k] * registers[places.gradient + i]
        gradient[k] = slope
    for k in range(dense, linear.mode.size):
        gradient[k] = registers[places.gradient + k]
    _lengthen(linear.axes, linear.stretch, gradient)
    check = logp = registers[places.logp]
    for k in range(linear.mode.size):
        check += gradient[k]
    return logp if math.isfinite(check) else math.nan


_read_job = intrinsics.reader(type_of(Job))


def _density(size: int, z: Array, gradient: Array, value: Array, described: object) -> int:
    job = _read_job(described)
    tapes = job.tapes
    value[0] = math.nan  # unless all goes well
    registers = _begin(tapes.registers, job.linear, z, gradient, tapes.before)
    point, results = _likelihood_arguments(tapes, registers)
    if not job.share:
        call_accumulate(tapes.accumulator, (tapes.laws, tapes.rows, point, results, 0, tapes.stripes))
    if not job.share or intrinsics.call_c(job.share, registers.ctypes.data):
        value[0] = _finish(registers, tapes.after, tapes.places, job.linear, gradient)
    intrinsics.release(registers)
    return REJECTED if math.isnan(value[0]) else 0


@cache
def density() -> CFunc:
    """The C function of every ``Job``, which it takes as ``machine.describe`` gives it."""
    return c_function(_density, DENSITY_TYPE, counts_references=False)
