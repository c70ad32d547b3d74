"""A log posterior that needs no compiling: the likelihood kernel, between two *tapes* of scalar arithmetic.

Priors and transforms are a few hundred operations. Compiling them takes ten seconds for each new model, and
interpreting them from a table, the tape, takes a microsecond. A tape works on an array of floats, the *registers*. An
*instruction* is an operation, the register that takes its result, and the registers of up to three operands. A truth
value is 1 or 0. Group effects bring long *runs* of one operation on evenly spaced registers, and each run is stored as
one row.

``beta``, ``phi`` and ``theta`` are the likelihood kernel's coefficients, baseline parameters and frailty parameters.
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
from bayesfrail.kernels.loglik.integrals.interface import LikelihoodKernels
from bayesfrail.kernels.loglik.single_event import KernelParameters, LoglikResults, call_accumulate

_POINTER = types.CPointer(types.float64)
LOGP_C_SIGNATURE = types.int64(types.uint64, _POINTER, _POINTER, _POINTER, types.voidptr)  # as nutpie calls a density
NUTPIE_REJECT_CODE = 3  # nutpie's code for a point to step back from

_OPERATION, _RESULT, _FIRST, _SECOND, _THIRD = range(5)
INSTRUCTION_LENGTH = 5
# A run is its first instruction, the number of instructions, and the stride of each of the four registers.
_COUNT = _STRIDES = INSTRUCTION_LENGTH
_RUN_LENGTH = 2 * INSTRUCTION_LENGTH


class Opcode(IntEnum):
    """An instruction's operation. ``SWITCH`` gives its second operand if the first is true, and else its third."""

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
    """Compress instructions, ``(n_instructions, INSTRUCTION_LENGTH)``, into runs, ``(n_runs, _RUN_LENGTH)``."""
    runs = np.zeros((instructions.shape[0], _RUN_LENGTH), np.int64)
    n_runs = 0
    for k in range(instructions.shape[0]):
        last_run = runs[max(n_runs - 1, 0)]
        continues_run = n_runs > 0 and last_run[_OPERATION] == instructions[k, _OPERATION]
        for column in range(_RESULT, INSTRUCTION_LENGTH):
            stride = instructions[k, column] - instructions[k - 1, column]
            if continues_run and last_run[_COUNT] == 1:
                last_run[_STRIDES + column] = stride
            continues_run = continues_run and last_run[_STRIDES + column] == stride
        if not continues_run:
            for column in range(INSTRUCTION_LENGTH):
                runs[n_runs, column] = instructions[k, column]
            n_runs += 1
        runs[n_runs - 1, _COUNT] += 1
    return runs[:n_runs]


@inlined
def _execute_run(operation: int, runs: Array, k: int, registers: Array) -> None:
    """Execute every instruction of run ``k``."""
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
    """Execute a tape. The commonest operations are passed as constants, so that each compiles to a separate loop."""
    for k in range(runs.shape[0]):
        operation = runs[k, _OPERATION]
        if operation == Opcode.ADD:
            _execute_run(Opcode.ADD, runs, k, registers)
        elif operation == Opcode.MULTIPLY:
            _execute_run(Opcode.MULTIPLY, runs, k, registers)
        elif operation == Opcode.DIVIDE:
            _execute_run(Opcode.DIVIDE, runs, k, registers)
        else:
            _execute_run(operation, runs, k, registers)


class RegisterOffsets(NamedTuple):
    """The first register of each array that passes to or from a tape. The unconstrained parameters begin at 0.

    ``total`` is the log-likelihood, and the last three are its gradients.
    """

    logp: Integer
    gradient: Integer
    beta: Integer
    phi: Integer
    theta: Integer
    total: Integer
    grad_beta: Integer
    grad_phi: Integer
    grad_theta: Integer


class PosteriorTapes(NamedTuple):
    """The log posterior and its gradient, as a function of the vector of unconstrained parameters.

    Attributes
    ----------
    before_likelihood, after_likelihood
        The two tapes, as runs.
    initial_registers
        The constants, and 0 elsewhere.
    kernels, rows, offset, weights
        The likelihood's arguments that do not depend on the parameters.
    n_beta, n_theta, n_strata, n_phi_columns
        The lengths of ``beta`` and ``theta``, and the shape of ``phi``.
    n_partitions
        The number of parts of the data for which the likelihood returns separate sums.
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
    """The affine map from the sampler's coordinates ``z`` to the unconstrained parameters.

    First, ``z`` is scaled by ``1 + stretch[k]`` along row ``k`` of the orthonormal ``stretch_axes``. Then its leading
    coordinates are multiplied by ``covariance_root``, and ``mode`` is added.
    """

    mode: Vector
    covariance_root: Matrix
    stretch_axes: Matrix
    stretch: Vector


class TapeLogpContext(NamedTuple):
    """Everything that the C function needs to evaluate the log posterior at ``z``.

    ``threaded_loglik_address`` is 0, or the address of a C function to call instead of the likelihood kernel. That
    function takes the address of the registers, and returns whether it has succeeded.
    """

    tapes: PosteriorTapes
    whitening: WhiteningMap
    threaded_loglik_address: Integer


def likelihood_arguments(tapes: PosteriorTapes, registers: Array) -> tuple[KernelParameters, LoglikResults]:
    """Return the likelihood kernel's parameters and result arrays, as views of the registers."""
    offsets = tapes.register_offsets
    n_partitions = tapes.n_partitions
    n_beta = tapes.n_beta
    phi_shape = (tapes.n_strata, tapes.n_phi_columns)
    phi_size = tapes.n_strata * tapes.n_phi_columns
    parameters = KernelParameters(
        beta=registers[offsets.beta : offsets.beta + n_beta],
        offset=tapes.offset,
        phi=registers[offsets.phi : offsets.phi + phi_size].reshape(phi_shape),
        theta=registers[offsets.theta : offsets.theta + tapes.n_theta],
        weights=tapes.weights,
    )
    results = LoglikResults(
        cluster_loglik=registers[:0],
        total=registers[offsets.total : offsets.total + n_partitions],
        grad_beta=registers[offsets.grad_beta : offsets.grad_beta + n_partitions * n_beta].reshape(
            (n_partitions, n_beta)
        ),
        grad_offset=registers[:0],
        grad_phi=registers[offsets.grad_phi : offsets.grad_phi + n_partitions * phi_size].reshape(
            (n_partitions, *phi_shape)
        ),
        grad_theta=registers[offsets.grad_theta : offsets.grad_theta + n_partitions * tapes.n_theta].reshape(
            (n_partitions, tapes.n_theta)
        ),
    )
    return parameters, results


_likelihood_arguments = inlined_in_numba_ir(likelihood_arguments)


@reassociating_helper
def _apply_stretch(axes: Array, stretch: Array, values: Array) -> None:
    """Scale ``values`` in place by ``1 + stretch[k]`` along each ``axes[k]``."""
    for k in range(stretch.size):
        projection = 0.0
        for i in range(axes.shape[1]):
            projection += axes[k, i] * values[i]
        for i in range(axes.shape[1]):
            values[i] += stretch[k] * projection * axes[k, i]


@allocating_helper
def _run_before_likelihood(
    initial_registers: Array, whitening: WhiteningMap, z: Array, scratch: Array, runs: Array
) -> Array:
    """Map ``z`` into new registers, run the first tape, and return them. ``scratch`` is as long as ``z``."""
    registers = initial_registers.copy()
    for i in range(whitening.mode.size):
        scratch[i] = z[i]
    _apply_stretch(whitening.stretch_axes, whitening.stretch, scratch)
    n_dense = whitening.covariance_root.shape[0]
    for i in range(n_dense):
        coordinate = whitening.mode[i]
        for k in range(n_dense):
            coordinate += whitening.covariance_root[i, k] * scratch[k]
        registers[i] = coordinate
    for i in range(n_dense, whitening.mode.size):
        registers[i] = whitening.mode[i] + scratch[i]
    _run(runs, registers)
    return registers


@kernel_helper
def _run_after_likelihood(
    registers: Array, runs: Array, offsets: RegisterOffsets, whitening: WhiteningMap, gradient: Array
) -> float:
    """Run the second tape, fill the gradient in ``z``, and return the log posterior, or NaN if either is not finite."""
    _run(runs, registers)
    n_dense = whitening.covariance_root.shape[0]
    for k in range(n_dense):
        slope = 0.0
        for i in range(n_dense):
            slope += whitening.covariance_root[i, k] * registers[offsets.gradient + i]
        gradient[k] = slope
    for k in range(n_dense, whitening.mode.size):
        gradient[k] = registers[offsets.gradient + k]
    _apply_stretch(whitening.stretch_axes, whitening.stretch, gradient)
    check = logp = registers[offsets.logp]
    for k in range(whitening.mode.size):
        check += gradient[k]
    return logp if math.isfinite(check) else math.nan


_unpack_context = intrinsics.make_pointer_unpacker(namedtuple_numba_type(TapeLogpContext))


def _logp_and_gradient(size: int, z: Array, gradient: Array, value: Array, packed_context: object) -> int:
    """Fill ``value[0]`` and ``gradient`` at ``z``, and return nutpie's status code."""
    context = _unpack_context(packed_context)
    tapes = context.tapes
    value[0] = math.nan  # unless all goes well
    registers = _run_before_likelihood(tapes.initial_registers, context.whitening, z, gradient, tapes.before_likelihood)
    parameters, results = _likelihood_arguments(tapes, registers)
    if not context.threaded_loglik_address:
        call_accumulate(tapes.loglik_address, (tapes.kernels, tapes.rows, parameters, results, 0, tapes.n_partitions))
    if not context.threaded_loglik_address or intrinsics.call_c_function(
        context.threaded_loglik_address, registers.ctypes.data
    ):
        value[0] = _run_after_likelihood(
            registers, tapes.after_likelihood, tapes.register_offsets, context.whitening, gradient
        )
    intrinsics.free_array(registers)
    return NUTPIE_REJECT_CODE if math.isnan(value[0]) else 0


@cache
def tape_logp_c_function() -> CFunc:
    """Return the one C function that evaluates any ``TapeLogpContext``, packed by ``intrinsics.pack_pointers``."""
    return compile_c_function(_logp_and_gradient, LOGP_C_SIGNATURE, counts_references=False)
