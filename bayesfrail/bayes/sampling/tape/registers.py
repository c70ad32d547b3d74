"""Symbolic numbers that record the arithmetic done on them, as a *tape*: a list of ``kernels.tape``'s instructions.

A *register* is a cell of the array that the tape works on. An instruction is an operation, its result's register and
three operands' registers. A *run* is one operation repeated on evenly spaced registers, and is stored as one row.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import TypeAlias

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels.tape import INSTRUCTION_LENGTH, Opcode, run_length_encode

_LOG_HALF = math.log(0.5)


class Register:
    """A number that is not known until the tape is run. It can be added to, so that NumPy can sum arrays of them."""

    __slots__ = ("index", "recorder")

    def __init__(self, recorder: "TapeRecorder", index: int) -> None:
        self.recorder = recorder
        self.index = index

    def __add__(self, other: "TapeValue") -> "TapeValue":
        return NotImplemented if isinstance(other, np.ndarray) else self.recorder.add(self, other)

    __radd__ = __add__


TapeValue: TypeAlias = Register | float


class TapeRecorder:
    """The registers of one function, and the instructions recorded since ``take_instructions`` was last called.

    An instruction that repeats an earlier one is not written again, nor is adding 0 or multiplying by 1.
    """

    def __init__(self) -> None:
        self._initial_values: list[float] = []
        self._instructions: list[tuple[int, ...]] = []
        self._constants: dict[str, int] = {}
        self._tables: dict[bytes, Array] = {}
        self._results: dict[tuple[int, ...], Register] = {}

    @property
    def initial_registers(self) -> Array:
        """The registers' values before the tape runs: the constants, and 0 elsewhere."""
        return np.array(self._initial_values)

    def take_instructions(self) -> Array:
        """Return the pending instructions as a table of runs, and clear them."""
        taken = np.array(self._instructions, np.int64).reshape(-1, INSTRUCTION_LENGTH)
        self._instructions = []
        return run_length_encode(taken).copy()

    def _new_register(self, value: float = 0.0) -> int:
        self._initial_values.append(value)
        return len(self._initial_values) - 1

    def _index_of(self, number: TapeValue) -> int:
        if isinstance(number, Register):
            return number.index
        key = float(number).hex()  # which tells 0 from -0, and makes NaN equal to itself
        if key not in self._constants:
            self._constants[key] = self._new_register(float(number))
        return self._constants[key]

    def allocate(self, *shape: int) -> tuple[int, Array]:
        """Allocate consecutive registers. Return the index of the first, and an object array of them of this shape."""
        first = len(self._initial_values)
        registers = [Register(self, self._new_register()) for _ in range(math.prod(shape))]
        return first, np.array(registers, object).reshape(shape)

    def allocate_constants(self, values: Array) -> Array:
        """Return consecutive registers that hold ``values``, so that an operation on them all makes one run."""
        key = values.tobytes()
        if key not in self._tables:
            first, self._tables[key] = self.allocate(values.size)
            self._initial_values[first:] = values.ravel().tolist()
        return self._tables[key].reshape(values.shape)

    def copy_to_new_registers(self, numbers: Array) -> int:
        """Record a copy of ``numbers`` to new consecutive registers, and return the index of the first."""
        first, registers = self.allocate(numbers.size)
        for register, number in zip(registers, numbers.flat):
            self._instructions.append((Opcode.COPY, register.index, self._index_of(number), 0, 0))
        return first

    def record(self, operation: Opcode, x: TapeValue, y: TapeValue = 0.0, z: TapeValue = 0.0) -> TapeValue:
        """Record one instruction, and return the register of its result."""
        operands = (self._index_of(x), self._index_of(y), self._index_of(z))
        key = (operation, *operands)
        if key not in self._results:
            self._results[key] = Register(self, self._new_register())
            self._instructions.append((operation, self._results[key].index, *operands))
        return self._results[key]

    def _fold(self, operation: Opcode, identity: float, numbers: tuple[TapeValue, ...]) -> TapeValue:
        kept = [number for number in numbers if number != identity]
        return reduce(lambda x, y: self.record(operation, x, y), kept) if kept else identity

    def add(self, *terms: TapeValue) -> TapeValue:
        return self._fold(Opcode.ADD, 0.0, terms)

    def multiply(self, *factors: TapeValue) -> TapeValue:
        return self._fold(Opcode.MULTIPLY, 1.0, factors)

    def switch(self, condition: TapeValue, if_true: TapeValue, otherwise: TapeValue) -> TapeValue:
        if isinstance(condition, Register):
            return self.record(Opcode.SWITCH, condition, if_true, otherwise)
        return if_true if condition else otherwise


def _negative(tape: TapeRecorder, x: TapeValue) -> TapeValue:
    return tape.multiply(-1.0, x)


def _maximum(tape: TapeRecorder, x: TapeValue, y: TapeValue) -> TapeValue:
    return tape.switch(tape.record(Opcode.LESS, x, y), y, x)


def _sigmoid(tape: TapeRecorder, x: TapeValue) -> TapeValue:
    return tape.record(Opcode.DIVIDE, 1.0, tape.add(1.0, tape.record(Opcode.EXP, _negative(tape, x))))


def _softplus(tape: TapeRecorder, x: TapeValue) -> TapeValue:
    small = tape.record(Opcode.EXP, _negative(tape, tape.record(Opcode.ABS, x)))
    return tape.add(_maximum(tape, x, 0.0), tape.record(Opcode.LOG1P, small))


def _log1mexp(tape: TapeRecorder, x: TapeValue) -> TapeValue:
    far = tape.record(Opcode.LOG1P, _negative(tape, tape.record(Opcode.EXP, x)))
    near = tape.record(Opcode.LOG, _negative(tape, tape.record(Opcode.EXPM1, x)))
    return tape.switch(tape.record(Opcode.LESS, x, _LOG_HALF), far, near)


def _sign(tape: TapeRecorder, x: TapeValue) -> TapeValue:
    return tape.record(Opcode.SUBTRACT, tape.record(Opcode.LESS, 0.0, x), tape.record(Opcode.LESS, x, 0.0))


def _not(tape: TapeRecorder, x: TapeValue) -> TapeValue:
    return tape.switch(x, 0.0, 1.0)


def _single_instruction(operation: Opcode) -> Callable[..., TapeValue]:
    return lambda tape, *operands: tape.record(operation, *operands)


# What each of PyTensor's scalar ops does, by the name of its class. Each takes a recorder, and then its operands.
ARITHMETIC_OPS: dict[str, Callable[..., TapeValue]] = {
    "Add": TapeRecorder.add,
    "Mul": TapeRecorder.multiply,
    "Switch": TapeRecorder.switch,
    "Sub": _single_instruction(Opcode.SUBTRACT),
    "TrueDiv": _single_instruction(Opcode.DIVIDE),
    "Pow": _single_instruction(Opcode.POWER),
    "LT": _single_instruction(Opcode.LESS),
    "LE": _single_instruction(Opcode.LESS_EQUAL),
    "EQ": _single_instruction(Opcode.EQUAL),
    "Abs": _single_instruction(Opcode.ABS),
    "Sqrt": _single_instruction(Opcode.SQRT),
    "Exp": _single_instruction(Opcode.EXP),
    "Expm1": _single_instruction(Opcode.EXPM1),
    "Log": _single_instruction(Opcode.LOG),
    "Log1p": _single_instruction(Opcode.LOG1P),
    "Sinh": _single_instruction(Opcode.SINH),
    "Cosh": _single_instruction(Opcode.COSH),
    "Tanh": _single_instruction(Opcode.TANH),
    "ArcSinh": _single_instruction(Opcode.ASINH),
    "Neg": _negative,
    "Maximum": _maximum,
    "Sigmoid": _sigmoid,
    "Softplus": _softplus,
    "Log1mexp": _log1mexp,
    "Sign": _sign,
    "Identity": lambda tape, x: x,
    "Second": lambda tape, x, y: y,
    "Sqr": lambda tape, x: tape.multiply(x, x),
    "Reciprocal": lambda tape, x: tape.record(Opcode.DIVIDE, 1.0, x),
    "GT": lambda tape, x, y: tape.record(Opcode.LESS, y, x),
    "GE": lambda tape, x, y: tape.record(Opcode.LESS_EQUAL, y, x),
    "NEQ": lambda tape, x, y: _not(tape, tape.record(Opcode.EQUAL, x, y)),
    "IsNan": lambda tape, x: _not(tape, tape.record(Opcode.EQUAL, x, x)),
    "IsInf": lambda tape, x: tape.record(Opcode.EQUAL, tape.record(Opcode.ABS, x), math.inf),
}
# The ops whose translations are right only for Boolean operands.
LOGICAL_OPS: dict[str, Callable[..., TapeValue]] = {
    "Invert": _not,
    "AND": TapeRecorder.multiply,
    "OR": lambda tape, *operands: tape.record(Opcode.LESS, 0.0, tape.add(*operands)),
}
