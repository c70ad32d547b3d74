"""Evaluating an expression, so that a new row gets the value that it would have had among the rows fitted."""

import ast
import re
from functools import reduce
from typing import NoReturn

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from pandas.api import types

from bayesfrail._types import Array
from bayesfrail.errors import DataError, spelling_suggestion
from bayesfrail.formula.expressions import SPECIAL_FUNCTIONS, Expression, called_function_name
from bayesfrail.formula.operators import Arithmetic, ExpressionFunction, ExpressionValue
from bayesfrail.io import labels
from bayesfrail.limits import check_design_size

_BASES = {"poly", "bs", "cr", "cs", "cc"}
_ROW_COUNT = re.compile(r"len\(\w+\)|\w+\.(size|shape\[0\])")  # as in np.zeros(len(x)), which new data must see anew
_PROBES = 7  # rows, spread over an expression's values, that are evaluated alone


def _is_summary(value: ExpressionValue, rows: int) -> bool:
    """Whether it is a number or a few, such as a mean or some quantiles, rather than one for each row."""
    if isinstance(value, np.ndarray | pd.Series | pd.Index):
        return rows not in value.shape
    return isinstance(value, np.generic | float | int | str | pd.Timestamp | pd.Timedelta)


class _Interpreter:
    """One evaluation of an expression.

    ``memory`` holds, by the text of a part, each summary of the data and each transform's state. An empty one is filled
    as the interpreter is ``learning``.
    """

    def __init__(
        self, owner: "ExpressionEvaluator", frame: pd.DataFrame, memory: dict[str, ExpressionValue], learning: bool
    ) -> None:
        self._expression = owner.expression
        self._arithmetic = owner.arithmetic
        self._spellings = owner.spellings
        self._namespace = owner.arithmetic.namespace()
        self._columns = {name: frame[name].reset_index(drop=True) for name in owner.variables}
        self._rows = len(frame)
        self._memory = memory
        self._learning = learning

    def value(self, node: ast.expr) -> ExpressionValue:
        if isinstance(node, ast.Name):
            name = self._expression.original_name(node)
            return self._columns[name] if name in self._columns else self._namespace[name]
        if isinstance(node, ast.Constant):
            return self._spellings.get(node.value, node.value)
        text = ast.unparse(node)
        if text in self._memory:
            return self._memory[text]
        result = self._work_out(node)
        if self._learning and _is_summary(result, self._rows) and self._summarises_data(node):
            self._memory[text] = result
        return result

    def _summarises_data(self, node: ast.expr) -> bool:
        names = {self._expression.original_name(part) for part in ast.walk(node) if isinstance(part, ast.Name)}
        return bool(names & self._columns.keys()) and not _ROW_COUNT.fullmatch(ast.unparse(node))

    def _work_out(self, node: ast.expr) -> ExpressionValue:
        operate = self._arithmetic.apply_operator
        match node:
            case ast.BinOp():
                return operate(node.op, self.value(node.left), self.value(node.right))
            case ast.UnaryOp():
                return operate(node.op, self.value(node.operand))
            case ast.BoolOp():
                return reduce(lambda left, right: operate(node.op, left, right), map(self.value, node.values))
            case ast.Compare():
                sides = [self.value(side) for side in (node.left, *node.comparators)]
                steps = map(operate, node.ops, sides, sides[1:])
                return reduce(lambda left, right: operate(ast.And(), left, right), steps)
            case ast.Attribute():
                return getattr(self.value(node.value), node.attr)
            case ast.Subscript():
                return self.value(node.value)[self.value(node.slice)]
            case ast.List():
                return [self.value(element) for element in node.elts]
            case ast.Tuple():
                return tuple(self.value(element) for element in node.elts)
            case ast.Slice():
                return slice(*(end and self.value(end) for end in (node.lower, node.upper, node.step)))
            case ast.Call() if not _unpacks(node):
                return self._call(node)
        return self._leave_to_python(node)

    def _function(self, node: ast.Call) -> ExpressionFunction:
        """A function is never a column, even one of the same name."""
        if not (name := called_function_name(node)):
            return self.value(node.func)
        if name in self._namespace:
            return self._namespace[name]
        if name in SPECIAL_FUNCTIONS:
            raise ValueError(f"{name}() is a term of the formula, and cannot be part of an expression")
        known = [*TRANSFORMS, "sqrt", "factor", *(f"np.{name}" for name in dir(np) if name.islower())]
        raise ValueError(
            f"there is no function {name}().{spelling_suggestion(f'np.{name}' if hasattr(np, name) else name, known)}"
        )

    def _call(self, node: ast.Call) -> ExpressionValue:
        function = self._function(node)
        arguments = [self.value(argument) for argument in node.args]
        keywords = {str(keyword.arg): self.value(keyword.value) for keyword in node.keywords}
        if called_function_name(node) in _BASES:
            asked = [*arguments[1:2], keywords.get("df"), keywords.get("degree")]
            width = max([1, *filter(types.is_number, asked)])
            check_design_size(int(width), self._rows, str(self._expression))
        if getattr(function, "__is_stateful_transform__", False):
            keywords["_state"] = self._memory.setdefault(f"state of {ast.unparse(node)}", {})
        return self._arithmetic.call(function, arguments, keywords)

    def _leave_to_python(self, node: ast.expr) -> ExpressionValue:
        names = {part.id: self._expression.original_name(part) for part in ast.walk(node) if isinstance(part, ast.Name)}
        scope = {alias: self._columns[name] for alias, name in names.items() if name in self._columns}
        return eval(compile(ast.Expression(node), "<formula>", "eval"), self._namespace | scope)


def _unpacks(call: ast.Call) -> bool:
    starred = any(isinstance(argument, ast.Starred) for argument in call.args)
    return starred or any(keyword.arg is None for keyword in call.keywords)


def _in_plain_words(error: Exception) -> str:
    problem = str(error)
    if "truth value" in problem:
        return "it needs one value where there is one for each row. Use np.where, np.maximum or np.minimum."
    return problem if problem.endswith((".", "?")) else f"{problem}."


def as_matrix(values: ExpressionValue) -> Array:
    """Rows by the one or more columns of an expression's value."""
    values = getattr(values, "__wrapped__", values)  # formulaic wraps values in notes on their encoding
    if isinstance(values, dict):
        return np.column_stack([as_matrix(part) for name, part in values.items() if not str(name).startswith("__")])
    matrix = np.asarray(values)
    return matrix.reshape(len(matrix), -1)


def _agree(one: Array, other: Array) -> bool:
    if one.shape != other.shape:
        return False
    if one.dtype.kind == "f" and other.dtype.kind == "f":
        return np.allclose(one, other, rtol=1e-9, atol=1e-12 * np.abs(other).max(), equal_nan=True)
    return bool((one == other).all())


class ExpressionEvaluator:
    """An expression with what it has learned from the rows fitted: their means and quantiles, a spline's knots."""

    def __init__(self, expression: Expression, arithmetic: Arithmetic) -> None:
        self.expression = expression
        self.arithmetic = arithmetic
        self.variables: list[str] = []
        self.spellings: dict[
            ExpressionValue, ExpressionValue
        ] = {}  # of each label in the expression, as the data spell it
        self.learned_state: dict[str, ExpressionValue] = {}  # each summary and each transform's state, by its text

    def __str__(self) -> str:
        return str(self.expression)

    def fit_transform(self, frame: pd.DataFrame, repeats: Array | None = None) -> ExpressionValue:
        """The values in the rows fitted. It learns as if each row stood there ``repeats`` times."""
        self.variables = self.expression.variables(frame.columns)
        if self.arithmetic.matches_labels:
            self._learn_spellings(frame)
        values = self._run(frame, learning=True)
        if repeats is None or not self.learned_state:
            return values
        self.learned_state = {}
        self._run(frame[self.variables].iloc[np.repeat(np.arange(len(frame)), repeats)], learning=True)
        return self(frame)

    def _learn_spellings(self, frame: pd.DataFrame) -> None:
        constants = [node.value for node in ast.walk(self.expression.tree) if isinstance(node, ast.Constant)]
        written = [constant for constant in constants if isinstance(constant, str)]
        text = [name for name in self.variables if written and labels.is_text(frame[name])]
        if text:
            known = pd.Index([label for name in text for label in frame[name].dropna().unique()]).unique()
            self.spellings = dict(zip(written, labels.respell_as_known(pd.Series(written, name=str(self)), known)))

    def __call__(self, frame: pd.DataFrame) -> ExpressionValue:
        """The values in some rows: a Series, or several columns, or what ``C()`` returns."""
        return self._run(frame, learning=False)

    def _run(self, frame: pd.DataFrame, learning: bool) -> ExpressionValue:
        if self.expression.column is not None:
            return frame[self.expression.column]
        try:
            with np.errstate(all="ignore"):
                values = _Interpreter(self, frame, self.learned_state, learning).value(self.expression.tree.body)
            return self._by_row(values, frame.index)
        except Exception as error:
            raise DataError(f"Cannot work out {self.expression.text!r}: {_in_plain_words(error)}") from error

    def _by_row(self, values: ExpressionValue, index: pd.Index) -> ExpressionValue:
        if isinstance(values, dict) or hasattr(values, "__formulaic_metadata__") or np.ndim(values) > 1:
            return values
        return as_column(values, index, str(self))

    def depends_on_other_rows(self, frame: pd.DataFrame) -> bool:
        """Whether some row's value changes when others are left out, as a rank or a running sum does."""
        if self.expression.column is not None or len(frame) < 2:
            return False
        whole = as_matrix(self(frame))
        order = np.argsort(pd.factorize(whole[:, 0], sort=whole.dtype != object)[0], kind="stable")
        alone = np.unique(order[np.linspace(0, len(order) - 1, _PROBES).astype(int)])
        samples = [*alone[:, None], np.arange(len(frame))[::-2]]
        try:
            return not all(_agree(as_matrix(self(frame.iloc[rows])), whole[rows]) for rows in samples)
        except DataError:  # it cannot be worked out without the others
            return True

    def raise_row_dependent_error(self) -> NoReturn:
        raise DataError(
            f"The value of {self} in one row depends on the other rows, so it cannot be worked out for new data. "
            "Compute it as a column of the data before fitting, and give that column in newdata."
        )


def as_column(values: ExpressionValue, index: pd.Index, name: str) -> pd.Series:
    """One value for each row, by position, with text as objects. A single value stands for every row."""
    values = getattr(values, "__wrapped__", values)
    if isinstance(values, dict) or np.ndim(values) > 1:
        raise DataError(f"'{name}' makes several columns, where one is needed.")
    if np.ndim(values) == 0:
        values = pd.Series(values, pd.RangeIndex(len(index)))
    if len(values) != len(index):
        raise DataError(f"'{name}' has {len(values):,} values for {len(index):,} rows.")
    is_ready = type(values) is pd.Series and values.name == name and values.index.is_(index)
    column = values if is_ready else pd.Series(values).set_axis(index).rename(name)
    return column.astype(object) if isinstance(column.dtype, pd.StringDtype) else column


def evaluate(expression: Expression, frame: pd.DataFrame, arithmetic: Arithmetic) -> pd.Series:
    """The values of an expression that makes one column, and is not needed again."""
    return as_column(ExpressionEvaluator(expression, arithmetic).fit_transform(frame), frame.index, str(expression))
