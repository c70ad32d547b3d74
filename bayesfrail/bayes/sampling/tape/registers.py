"""Numbers that write down what is done to them, as the instructions of ``kernels.tape``."""

import math
from collections.abc import Callable
from functools import reduce
from typing import TypeAlias

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels.tape import INSTRUCTION_LENGTH, Operation, in_runs

_LOG_HALF = math.log(0.5)


class Register:
    """A number that is not known until the tape is run. It can be added to, so that NumPy can sum arrays of them."""

    __slots__ = ("place", "recorder")

    def __init__(self, recorder: "Recorder", place: int) -> None:
        self.recorder = recorder
        self.place = place

    def __add__(self, other: "Number") -> "Number":
        return NotImplemented if isinstance(other, np.ndarray) else self.recorder.add(self, other)

    __radd__ = __add__


Number: TypeAlias = Register | float


class Recorder:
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
    def start(self) -> Array:
        """What the registers begin with."""
        return np.array(self._start)

    def take_instructions(self) -> Array:
        """Those that have not been taken yet, in runs."""
        taken = np.array(self._instructions, np.int64).reshape(-1, INSTRUCTION_LENGTH)
        self._instructions = []
        return in_runs(taken).copy()

    def _new(self, value: float = 0.0) -> int:
        self._start.append(value)
        return len(self._start) - 1

    def _place(self, number: Number) -> int:
        if isinstance(number, Register):
            return number.place
        spelt = float(number).hex()  # which tells 0 from -0, and makes NaN equal to itself
        if spelt not in self._constants:
            self._constants[spelt] = self._new(float(number))
        return self._constants[spelt]

    def area(self, *shape: int) -> tuple[int, Array]:
        """The first of some new registers that lie side by side, and an array of them."""
        first = len(self._start)
        registers = [Register(self, self._new()) for _ in range(math.prod(shape))]
        return first, np.array(registers, object).reshape(shape)

    def constants(self, values: Array) -> Array:
        """Registers that hold some numbers side by side, so that what is done to them all makes one run."""
        key = values.tobytes()
        if key not in self._tables:
            first, self._tables[key] = self.area(values.size)
            self._start[first:] = values.ravel().tolist()
        return self._tables[key].reshape(values.shape)

    def export(self, numbers: Array) -> int:
        """Copy some to a new area, and give its first register."""
        first, area = self.area(numbers.size)
        for register, number in zip(area, numbers.flat):
            self._instructions.append((Operation.COPY, register.place, self._place(number), 0, 0))
        return first

    def record(self, operation: Operation, x: Number, y: Number = 0.0, z: Number = 0.0) -> Number:
        """The result of one instruction."""
        operands = (self._place(x), self._place(y), self._place(z))
        key = (operation, *operands)
        if key not in self._results:
            self._results[key] = Register(self, self._new())
            self._instructions.append((operation, self._results[key].place, *operands))
        return self._results[key]

    def _fold(self, operation: Operation, identity: float, numbers: tuple[Number, ...]) -> Number:
        kept = [number for number in numbers if number != identity]
        return reduce(lambda x, y: self.record(operation, x, y), kept) if kept else identity

    def add(self, *terms: Number) -> Number:
        return self._fold(Operation.ADD, 0.0, terms)

    def multiply(self, *factors: Number) -> Number:
        return self._fold(Operation.MULTIPLY, 1.0, factors)

    def choose(self, condition: Number, if_true: Number, otherwise: Number) -> Number:
        if isinstance(condition, Register):
            return self.record(Operation.CHOOSE, condition, if_true, otherwise)
        return if_true if condition else otherwise


def _negative(tape: Recorder, x: Number) -> Number:
    return tape.multiply(-1.0, x)


def _maximum(tape: Recorder, x: Number, y: Number) -> Number:
    return tape.choose(tape.record(Operation.LESS, x, y), y, x)


def _sigmoid(tape: Recorder, x: Number) -> Number:
    return tape.record(Operation.DIVIDE, 1.0, tape.add(1.0, tape.record(Operation.EXP, _negative(tape, x))))


def _softplus(tape: Recorder, x: Number) -> Number:
    small = tape.record(Operation.EXP, _negative(tape, tape.record(Operation.ABS, x)))
    return tape.add(_maximum(tape, x, 0.0), tape.record(Operation.LOG1P, small))


def _log1mexp(tape: Recorder, x: Number) -> Number:
    far = tape.record(Operation.LOG1P, _negative(tape, tape.record(Operation.EXP, x)))
    near = tape.record(Operation.LOG, _negative(tape, tape.record(Operation.EXPM1, x)))
    return tape.choose(tape.record(Operation.LESS, x, _LOG_HALF), far, near)


def _sign(tape: Recorder, x: Number) -> Number:
    return tape.record(Operation.SUBTRACT, tape.record(Operation.LESS, 0.0, x), tape.record(Operation.LESS, x, 0.0))


def _not(tape: Recorder, x: Number) -> Number:
    return tape.choose(x, 0.0, 1.0)


def _plain(operation: Operation) -> Callable[..., Number]:
    return lambda tape, *operands: tape.record(operation, *operands)


# What each of PyTensor's scalar ops does, by the name of its class. Each takes a recorder, and then its operands.
ARITHMETIC: dict[str, Callable[..., Number]] = {
    "Add": Recorder.add,
    "Mul": Recorder.multiply,
    "Switch": Recorder.choose,
    "Sub": _plain(Operation.SUBTRACT),
    "TrueDiv": _plain(Operation.DIVIDE),
    "Pow": _plain(Operation.POWER),
    "LT": _plain(Operation.LESS),
    "LE": _plain(Operation.AT_MOST),
    "EQ": _plain(Operation.EQUAL),
    "Abs": _plain(Operation.ABS),
    "Sqrt": _plain(Operation.SQRT),
    "Exp": _plain(Operation.EXP),
    "Expm1": _plain(Operation.EXPM1),
    "Log": _plain(Operation.LOG),
    "Log1p": _plain(Operation.LOG1P),
    "Sinh": _plain(Operation.SINH),
    "Cosh": _plain(Operation.COSH),
    "Tanh": _plain(Operation.TANH),
    "ArcSinh": _plain(Operation.ASINH),
    "Neg": _negative,
    "Maximum": _maximum,
    "Sigmoid": _sigmoid,
    "Softplus": _softplus,
    "Log1mexp": _log1mexp,
    "Sign": _sign,
    "Identity": lambda tape, x: x,
    "Second": lambda tape, x, y: y,
    "Sqr": lambda tape, x: tape.multiply(x, x),
    "Reciprocal": lambda tape, x: tape.record(Operation.DIVIDE, 1.0, x),
    "GT": lambda tape, x, y: tape.record(Operation.LESS, y, x),
    "GE": lambda tape, x, y: tape.record(Operation.AT_MOST, y, x),
    "NEQ": lambda tape, x, y: _not(tape, tape.record(Operation.EQUAL, x, y)),
    "IsNan": lambda tape, x: _not(tape, tape.record(Operation.EQUAL, x, x)),
    "IsInf": lambda tape, x: tape.record(Operation.EQUAL, tape.record(Operation.ABS, x), math.inf),
}
# The same for those that are right only for truth values.
LOGIC: dict[str, Callable[..., Number]] = {
    "Invert": _not,
    "AND": Recorder.multiply,
    "OR": lambda tape, *operands: tape.record(Operation.LESS, 0.0, tape.add(*operands)),
}
