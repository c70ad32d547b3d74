"""The operators and functions of a formula, with the meaning that a statistician gives them.

NumPy's meaning follows a column's dtype: booleans add as "or", integers wrap round, and ``~`` turns 1 into -2. Here a
condition (a boolean) is 0 or 1, and a number is a real number however it is stored. A saved fit names the
``Arithmetic`` that it was made with, so a change of meaning needs a new one.
"""

import ast
import builtins
import copy
import datetime
import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from functools import partial, reduce
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from bayesfrail.formula.splines import ns
from bayesfrail.io import columns

ExpressionValue: TypeAlias = Any  # the value of any subexpression: a column, a number, text, a list, a function
ExpressionFunction: TypeAlias = Callable[..., ExpressionValue]

_OPERATORS: dict[type[ast.AST], ExpressionFunction] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.Invert: operator.invert,
    ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
    ast.MatMult: operator.matmul,
    ast.And: operator.and_,
    ast.Or: operator.or_,
    ast.Not: operator.invert,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Is: operator.is_,
    ast.IsNot: operator.is_not,
    ast.In: lambda values, known: np.isin(values, known),
    ast.NotIn: lambda values, known: ~np.isin(values, known),
}
_LOGICAL = {operator.and_, operator.or_, operator.invert, np.bitwise_and, np.bitwise_or, np.invert}
_COMPARISONS = {operator.eq, operator.ne, operator.lt, operator.le, operator.gt, operator.ge}
_SCALINGS = {operator.mul, operator.truediv}
_POWERS = {operator.pow, np.power}
_CLOSED_ON_BOOLEANS = {operator.mul, np.multiply, np.maximum, np.minimum}  # NumPy's result is right
_VARIADIC_UFUNCS = {np.add, np.multiply, np.maximum, np.minimum, np.fmax, np.fmin, np.logical_and, np.logical_or}
_REDUCTIONS = {builtins.sum, np.sum, np.prod, np.cumsum, np.cumprod, np.dot}
_ARITHMETIC_METHODS = {
    "add",
    "sub",
    "subtract",
    "mul",
    "multiply",
    "pow",
    "radd",
    "rsub",
    "rmul",
    "rpow",
    "prod",
    "cumprod",
}
_MAX_INTEGER = 2.0**63 - 2.0**20  # the largest int64, less a margin for floating-point error


def _kind(value: ExpressionValue) -> str:
    """Return NumPy's ``dtype.kind`` of a value, which is "O" for text and anything else."""
    if isinstance(value, datetime.timedelta):
        return "m"
    if isinstance(value, bool | int | float):
        return {bool: "b", int: "i"}.get(type(value), "f")
    return getattr(getattr(value, "dtype", None), "kind", "O")


def _is_number(value: ExpressionValue) -> bool:
    return _kind(value) in "biuf"


def _cast(value: ExpressionValue, dtype: type) -> ExpressionValue:
    return value.astype(dtype) if hasattr(value, "astype") else np.dtype(dtype).type(value)


def _as_number(value: ExpressionValue) -> ExpressionValue:
    """Convert durations to days, and labels that spell numbers to those numbers."""
    if _kind(value) == "m":
        return value / pd.Timedelta(days=1)
    if isinstance(value, pd.Series) and _kind(value) == "O":
        return pd.Series(columns.to_float_array(value, value.name), value.index)
    return value


def _as_condition(value: ExpressionValue) -> ExpressionValue:
    value = _as_number(value)
    if _kind(value) != "b" and not np.isin(value, (0, 1)).all():
        raise ValueError("&, | and ~ take conditions, or columns of 0 and 1. Write a comparison, such as (x > 0)")
    return _cast(value, bool)


def _apply_as_reals(function: ExpressionFunction, operands: Sequence[ExpressionValue]) -> ExpressionValue:
    """Apply a function as to real numbers. Integers give integers where that is exact, so labels keep their look."""
    kinds = {_kind(operand) for operand in operands}
    if kinds == {"b"} and function in _CLOSED_ON_BOOLEANS:
        return function(*operands)
    if kinds == {"b"} and function in _POWERS:
        raise ValueError("it raises one condition to the power of another. For exclusive-or, write a != b")
    real = function(*(_cast(operand, np.float64) for operand in operands))
    if "f" in kinds or not all(np.all(np.abs(value) < _MAX_INTEGER) for value in (real, *map(_as_float, operands))):
        return real
    try:
        return function(*(_cast(operand, np.int64) for operand in operands))
    except ValueError:  # a negative power
        return real


def _as_float(value: ExpressionValue) -> ExpressionValue:
    needs_cast = _is_number(value) and getattr(value, "dtype", None) != np.float64
    return _cast(value, np.float64) if needs_cast else value


def _apply(function: ExpressionFunction, operands: Sequence[ExpressionValue]) -> ExpressionValue:
    """Apply a function, after converting its operands to the conditions or numbers that it needs."""
    if function in _LOGICAL:
        return function(*map(_as_condition, operands))
    if not any(map(_is_number, operands)):
        with suppress(TypeError):  # dates, durations and text keep any meaning that they have among themselves
            return function(*operands)
    operands = [_as_number(operand) for operand in operands]
    return _apply_as_reals(function, operands) if all(map(_is_number, operands)) else function(*operands)


def _apply_ufunc(function: np.ufunc, arguments: Sequence[ExpressionValue]) -> ExpressionValue:
    """Apply a ufunc, reducing over any extra arguments or refusing them. NumPy would take one as its ``out``."""
    if len(arguments) <= function.nin:
        return _apply(function, arguments)
    if function in _VARIADIC_UFUNCS:
        return reduce(lambda left, right: _apply(function, [left, right]), arguments)
    remedy = ". For another base, write log(x) / log(base)" if function is np.log else ""
    raise ValueError(f"{function.__name__}() takes {function.nin}, not {len(arguments)} arguments{remedy}")


def _in_microseconds(value: ExpressionValue) -> ExpressionValue:
    coarse = isinstance(value, pd.Series) and _kind(value) == "m" and value.dt.unit in ("s", "ms")
    return value.dt.as_unit("us") if coarse else value


def _as_comparable(value: ExpressionValue, other: ExpressionValue) -> ExpressionValue:
    """Return ``value`` as a number if ``other`` is one. Otherwise text would silently differ from every number."""
    if _kind(other) == "M" and isinstance(value, str) and not value[:4].isdigit():
        raise ValueError(f"write the date {value!r} as year-month-day, which cannot be misread")
    if not _is_number(other):
        return value
    if isinstance(value, str):
        try:
            return float(value)
        except ValueError:
            raise ValueError(f"it compares numbers or conditions with the text {value!r}") from None
    if not isinstance(value, pd.Series) or _kind(value) != "O":
        return _as_number(value)
    labels = pd.Series(value.dropna().unique(), dtype=object)
    if pd.api.types.infer_dtype(labels) != "string":
        return value if isinstance(value.dtype, pd.CategoricalDtype) and value.cat.ordered else value.astype(object)
    if pd.to_numeric(labels, errors="coerce").isna().all():
        raise ValueError(
            f"it compares a number with the labels {columns.format_values(labels)}. Compare with one of those"
        )
    return pd.to_numeric(value.astype(object), errors="coerce")


class Arithmetic:
    """Operators and functions with NumPy's meanings, with which the fits saved in format 1 were made."""

    name = "stored"
    matches_labels = False  # whether a label in an expression is respelled to match the data's
    given_states: Mapping[str, dict[str, ExpressionValue]] = {}  # by expression, what to use in place of learning it

    def with_given_states(self, states: Mapping[str, dict[str, ExpressionValue]]) -> "Arithmetic":
        """Return a copy under which some expressions take their knots, means and so on from ``states``."""
        other = copy.copy(self)
        other.given_states = states
        return other

    def namespace(self) -> dict[str, ExpressionValue]:
        """Return the names that an expression may use besides the data's columns."""
        return {**vars(builtins), **TRANSFORMS, "abs": np.abs, "sqrt": np.sqrt}

    def apply_operator(self, symbol: ast.AST, *operands: ExpressionValue) -> ExpressionValue:
        return _OPERATORS[type(symbol)](*operands)

    def call(
        self, function: ExpressionFunction, arguments: list[ExpressionValue], keywords: dict[str, ExpressionValue]
    ) -> ExpressionValue:
        return function(*arguments, **keywords)

    def cast_covariate(self, values: ExpressionValue) -> ExpressionValue:
        """Return a covariate in the dtype in which interactions multiply it."""
        return values


class RealArithmetic(Arithmetic):
    """Operators and functions that treat conditions as 0 or 1, and all numbers as real."""

    name = "real"
    matches_labels = True

    def namespace(self) -> dict[str, ExpressionValue]:
        names = super().namespace()
        corrected = {"exp10": lambda x: np.power(10.0, x), "pow": np.power}  # formulaic's exp10 is x**10
        from_r = {"factor": names["C"], "ifelse": np.where, "pmin": np.minimum, "pmax": np.maximum, "ns": ns}
        return names | corrected | from_r

    def apply_operator(self, symbol: ast.AST, *operands: ExpressionValue) -> ExpressionValue:
        function = _OPERATORS[type(symbol)]
        if function in _COMPARISONS:
            left, right = operands
            return function(_as_comparable(left, right), _as_comparable(right, left))
        kinds = [_kind(operand) for operand in operands]
        if function in _SCALINGS and "m" in kinds:  # it stays a duration, so whole seconds would round it
            return function(*map(_in_microseconds, operands))
        return _apply(function, operands)

    def call(
        self, function: ExpressionFunction, arguments: list[ExpressionValue], keywords: dict[str, ExpressionValue]
    ) -> ExpressionValue:
        if getattr(function, "__is_stateful_transform__", False) and arguments:
            return function(_as_float(_as_number(arguments[0])), *arguments[1:], **keywords)
        receiver = getattr(function, "__self__", None)
        if isinstance(receiver, pd.Series) and function.__name__ in _ARITHMETIC_METHODS:
            return _apply(partial(getattr(pd.Series, function.__name__), **keywords), [receiver, *arguments])
        if isinstance(function, np.ufunc) and not keywords:
            return _apply_ufunc(function, arguments)
        if isinstance(function, Hashable) and function in _REDUCTIONS and arguments:
            first, *rest = arguments
            stacked = np.asarray(first) if isinstance(first, list) else first
            return _apply(lambda values: function(values, *rest, **keywords), [stacked])
        return function(*arguments, **keywords)

    def cast_covariate(self, values: ExpressionValue) -> ExpressionValue:
        return _as_float(values)


ARITHMETICS = {arithmetic.name: arithmetic for arithmetic in (Arithmetic(), RealArithmetic())}
