"""Numbers that write down what is done to them, as the instructions of ``kernels.tape``."""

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

    __slots__ = ("place", "recorder")

    def __init__(self, recorder: "TapeRecorder", place: int) -> None:
        self.recorder = recorder
        self.place = place

    def __add__(self, other: "TapeValue") -> "TapeValue":
        return NotImplemented if isinstance(other, np.ndarray) else self.recorder.add(self, other)

    __radd__ = __add__


TapeValue: TypeAlias = Register | float


class TapeRecorder:
    """The registers of one function, and the instructions since they were last taken.

    An instruction that repeats an earlier one is not written again, nor is adding 0 or multiplying by 1.
    """

    def __init__(self) -> None:
        self._start: list[float] = []
        self._instructions: list[tuple[int, ...]] = []
        self._constants: dict[str, int] = {}
        self._tables: dict[bytes, Array] = {}
        self._results: dict[tuple[int, ...], Register] = {}

    @property
    def initial_registers(self) -> Array:
        """What the registers begin with."""
        return np.array(self._start)

    def take_instructions(self) -> Array:
        """Those that have not been taken yet, in runs."""
        taken = np.array(self._instructions, np.int64).reshape(-1, INSTRUCTION_LENGTH)
        self._instructions = []
        return run_length_encode(taken).copy()

    def _new(self, value: float = 0.0) -> int:
        self._start.append(value)
        return len(self._start) - 1

    def _place(self, number: TapeValue) -> int:
        if isinstance(number, Register):
            return number.place
        spelt = float(number).hex()  # which tells 0 from -0, and makes NaN equal to itself
        if spelt not in self._constants:
            self._constants[spelt] = self._new(float(number))
        return self._constants[spelt]

    def allocate(self, *shape: int) -> tuple[int, Array]:
        """The first of some new registers that lie side by side, and an array of them."""
        first = len(self._start)
        registers = [Register(self, self._new()) for _ in range(math.prod(shape))]
        return first, np.array(registers, object).reshape(shape)

    def allocate_constants(self, values: Array) -> Array:
        """Registers that hold some numbers side by side, so that what is done to them all makes one run."""
        key = values.tobytes()
        if key not in self._tables:
            first, self._tables[key] = self.allocate(values.size)
            self._start[first:] = values.ravel().tolist()
        return self._tables[key].reshape(values.shape)

    def copy_to_new_registers(self, numbers: Array) -> int:
        """Copy some to a new area, and give its first register."""
        first, area = self.allocate(numbers.size)
        for register, number in zip(area, numbers.flat):
            self._instructions.append((Opcode.COPY, register.place, self._place(number), 0, 0))
        return first

    def record(self, operation: Opcode, x: TapeValue, y: TapeValue = 0.0, z: TapeValue = 0.0) -> TapeValue:
        """The result of one instruction."""
        operands = (self._place(x), self._place(y), self._place(z))
        key = (operation, *operands)
        if key not in self._results:
            self._results[key] = Register(self, self._new())
            self._instructions.append((operation, self._results[key].place, *operands))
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


def _plain(operation: Opcode) -> Callable[..., TapeValue]:
    return lambda tape, *operands: tape.record(operation, *operands)


# What each of PyTensor's scalar ops does, by the name of its class. Each takes a recorder, and then its operands.
ARITHMETIC_OPS: dict[str, Callable[..., TapeValue]] = {
    "Add": TapeRecorder.add,
    "Mul": TapeRecorder.multiply,
    "Switch": TapeRecorder.switch,
    "Sub": _plain(Opcode.SUBTRACT),
    "TrueDiv": _plain(Opcode.DIVIDE),
    "Pow": _plain(Opcode.POWER),
    "LT": _plain(Opcode.LESS),
    "LE": _plain(Opcode.LESS_EQUAL),
    "EQ": _plain(Opcode.EQUAL),
    "Abs": _plain(Opcode.ABS),
    "Sqrt": _plain(Opcode.SQRT),
    "Exp": _plain(Opcode.EXP),
    "Expm1": _plain(Opcode.EXPM1),
    "Log": _plain(Opcode.LOG),
    "Log1p": _plain(Opcode.LOG1P),
    "Sinh": _plain(Opcode.SINH),
    "Cosh": _plain(Opcode.COSH),
    "Tanh": _plain(Opcode.TANH),
    "ArcSinh": _plain(Opcode.ASINH),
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
# The same for those that are right only for truth values.
LOGICAL_OPS: dict[str, Callable[..., TapeValue]] = {
    "Invert": _not,
    "AND": TapeRecorder.multiply,
    "OR": lambda tape, *operands: tape.record(Opcode.LESS, 0.0, tape.add(*operands)),
}
