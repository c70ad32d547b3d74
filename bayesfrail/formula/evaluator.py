"""Evaluating a formula's expression, so that a new row gets the value that it would have had among the fitted rows.

Each subexpression that summarises the data, such as ``x.mean()``, and the state of each transform, such as a spline's
knots, is learned from the fitted rows and reused for new ones.
"""

import ast
import copy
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
from bayesfrail.formula.splines import SPLINE_FUNCTIONS
from bayesfrail.io import labels
from bayesfrail.limits import check_design_size

_BASIS_FUNCTIONS = {"poly", *SPLINE_FUNCTIONS}
_ROW_COUNT = re.compile(r"len\(\w+\)|\w+\.(size|shape\[0\])")  # as in np.zeros(len(x)), which new data must see anew
_N_PROBE_ROWS = 7  # rows evaluated one at a time, spread over the range of an expression's values


def _is_summary(value: ExpressionValue, n_rows: int) -> bool:
    """Return whether a value is a scalar or a few, such as a mean or some quantiles, rather than one for each row."""
    if isinstance(value, np.ndarray | pd.Series | pd.Index):
        return n_rows not in value.shape
    return isinstance(value, np.generic | float | int | str | pd.Timestamp | pd.Timedelta)


class _Interpreter:
    """One evaluation of an expression's syntax tree on a table.

    ``state`` maps the text of a subexpression to its summary of the data, or to its transform's state. It is filled in
    place if ``learning`` is true.
    """

    def __init__(
        self, evaluator: "ExpressionEvaluator", frame: pd.DataFrame, state: dict[str, ExpressionValue], learning: bool
    ) -> None:
        self._expression = evaluator.expression
        self._arithmetic = evaluator.arithmetic
        self._spellings = evaluator.spellings
        self._namespace = evaluator.arithmetic.namespace()
        self._columns = {name: frame[name].reset_index(drop=True) for name in evaluator.variables}
        self._n_rows = len(frame)
        self._state_by_text = state
        self._learning = learning

    def value(self, node: ast.expr) -> ExpressionValue:
        if isinstance(node, ast.Name):
            name = self._expression.original_name(node)
            return self._columns[name] if name in self._columns else self._namespace[name]
        if isinstance(node, ast.Constant):
            return self._spellings.get(node.value, node.value)
        text = ast.unparse(node)
        if text in self._state_by_text:
            return self._state_by_text[text]
        result = self._evaluate_node(node)
        if self._learning and _is_summary(result, self._n_rows) and self._summarises_data(node):
            self._state_by_text[text] = result
        return result

    def _summarises_data(self, node: ast.expr) -> bool:
        names = {self._expression.original_name(part) for part in ast.walk(node) if isinstance(part, ast.Name)}
        return bool(names & self._columns.keys()) and not _ROW_COUNT.fullmatch(ast.unparse(node))

    def _evaluate_node(self, node: ast.expr) -> ExpressionValue:
        operate = self._arithmetic.apply_operator
        match node:
            case ast.BinOp():
                return operate(node.op, self.value(node.left), self.value(node.right))
            case ast.UnaryOp():
                return operate(node.op, self.value(node.operand))
            case ast.BoolOp():
                return reduce(lambda left, right: operate(node.op, left, right), map(self.value, node.values))
            case ast.Compare():
                operands = [self.value(operand) for operand in (node.left, *node.comparators)]
                comparisons = map(operate, node.ops, operands, operands[1:])
                return reduce(lambda left, right: operate(ast.And(), left, right), comparisons)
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
            case ast.Call() if not _has_starred_arguments(node):
                return self._call(node)
        return self._eval_in_python(node)

    def _resolve_function(self, node: ast.Call) -> ExpressionFunction:
        """Return the function that is called. Its name never means a column, even if the data have one so named."""
        if not (name := called_function_name(node)):
            return self.value(node.func)
        if name in self._namespace:
            return self._namespace[name]
        if name in SPECIAL_FUNCTIONS:
            raise ValueError(f"{name}() is a term of the formula, and cannot be part of an expression")
        known = [*TRANSFORMS, "sqrt", "factor", "ns", *(f"np.{name}" for name in dir(np) if name.islower())]
        raise ValueError(
            f"there is no function {name}().{spelling_suggestion(f'np.{name}' if hasattr(np, name) else name, known)}"
        )

    def _call(self, node: ast.Call) -> ExpressionValue:
        function = self._resolve_function(node)
        arguments = [self.value(argument) for argument in node.args]
        keywords = {str(keyword.arg): self.value(keyword.value) for keyword in node.keywords}
        if called_function_name(node) in _BASIS_FUNCTIONS:
            requested_sizes = [*arguments[1:2], keywords.get("df"), keywords.get("degree")]
            n_columns = max([1, *filter(types.is_number, requested_sizes)])
            check_design_size(int(n_columns), self._n_rows, str(self._expression))
        if getattr(function, "__is_stateful_transform__", False):
            keywords["_state"] = self._state_by_text.setdefault(f"state of {ast.unparse(node)}", {})
        return self._arithmetic.call(function, arguments, keywords)

    def _eval_in_python(self, node: ast.expr) -> ExpressionValue:
        names = {part.id: self._expression.original_name(part) for part in ast.walk(node) if isinstance(part, ast.Name)}
        scope = {alias: self._columns[name] for alias, name in names.items() if name in self._columns}
        return eval(compile(ast.Expression(node), "<formula>", "eval"), self._namespace | scope)


def _has_starred_arguments(call: ast.Call) -> bool:
    starred = any(isinstance(argument, ast.Starred) for argument in call.args)
    return starred or any(keyword.arg is None for keyword in call.keywords)


def _explain_error(error: Exception) -> str:
    """Return the error's message as a sentence, reworded if NumPy's or pandas's would be cryptic."""
    problem = str(error)
    if "truth value" in problem:
        return "it needs one value where there is one for each row. Use np.where, np.maximum or np.minimum."
    return problem if problem.endswith((".", "?")) else f"{problem}."


def as_matrix(values: ExpressionValue) -> Array:
    """Return an expression's value as an array of shape ``(n_rows, n_columns)``."""
    values = getattr(values, "__wrapped__", values)  # formulaic wraps values in notes on their encoding
    if isinstance(values, dict):
        return np.column_stack([as_matrix(part) for name, part in values.items() if not str(name).startswith("__")])
    matrix = np.asarray(values)
    return matrix.reshape(len(matrix), -1)


def _are_equal(one: Array, other: Array) -> bool:
    if one.shape != other.shape:
        return False
    if one.dtype.kind == "f" and other.dtype.kind == "f":
        return np.allclose(one, other, rtol=1e-9, atol=1e-12 * np.abs(other).max(), equal_nan=True)
    return bool((one == other).all())


class ExpressionEvaluator:
    """An expression with what it has learned from the fitted rows: their means and quantiles, or a spline's knots."""

    def __init__(self, expression: Expression, arithmetic: Arithmetic) -> None:
        self.expression = expression
        self.arithmetic = arithmetic
        self.variables: list[str] = []
        self.spellings: dict[ExpressionValue, ExpressionValue] = {}  # each label in the expression -> as in the data
        self.learned_state: dict[str, ExpressionValue] = {}  # each summary and each transform's state, by its text

    def __str__(self) -> str:
        return str(self.expression)

    def fit_transform(self, frame: pd.DataFrame, repeats: Array | None = None) -> ExpressionValue:
        """Learn from ``frame`` as if each row occurred ``repeats`` times, and return the values in its rows."""
        self.variables = self.expression.variables(frame.columns)
        if self.arithmetic.matches_labels:
            self._learn_spellings(frame)
        if str(self) in self.arithmetic.given_states:
            self.learned_state = copy.deepcopy(self.arithmetic.given_states[str(self)])
            return self(frame)
        values = self._run(frame, learning=True)
        if repeats is None or not self.learned_state:
            return values
        self.learned_state = {}
        self._run(frame[self.variables].iloc[np.repeat(np.arange(len(frame)), repeats)], learning=True)
        return self(frame)

    def _learn_spellings(self, frame: pd.DataFrame) -> None:
        constants = [node.value for node in ast.walk(self.expression.tree) if isinstance(node, ast.Constant)]
        literals = [constant for constant in constants if isinstance(constant, str)]
        text_columns = [name for name in self.variables if literals and labels.is_text(frame[name])]
        if text_columns:
            known = pd.Index([label for name in text_columns for label in frame[name].dropna().unique()]).unique()
            self.spellings = dict(zip(literals, labels.respell_as_known(pd.Series(literals, name=str(self)), known)))

    def __call__(self, frame: pd.DataFrame) -> ExpressionValue:
        """Return the values in the rows of ``frame``: a Series, several columns, or the result of ``C()``."""
        return self._run(frame, learning=False)

    def _run(self, frame: pd.DataFrame, learning: bool) -> ExpressionValue:
        if self.expression.column is not None:
            return frame[self.expression.column]
        try:
            with np.errstate(all="ignore"):
                values = _Interpreter(self, frame, self.learned_state, learning).value(self.expression.tree.body)
            return self._align_with_rows(values, frame.index)
        except Exception as error:
            raise DataError(f"Cannot work out {self.expression.text!r}: {_explain_error(error)}") from error

    def _align_with_rows(self, values: ExpressionValue, index: pd.Index) -> ExpressionValue:
        if isinstance(values, dict) or hasattr(values, "__formulaic_metadata__") or np.ndim(values) > 1:
            return values
        return as_column(values, index, str(self))

    def depends_on_other_rows(self, frame: pd.DataFrame) -> bool:
        """Return whether some row's value changes when others are left out, as a rank or a running sum does."""
        if self.expression.column is not None or len(frame) < 2:
            return False
        full = as_matrix(self(frame))
        order = np.argsort(pd.factorize(full[:, 0], sort=full.dtype != object)[0], kind="stable")
        probe_rows = np.unique(order[np.linspace(0, len(order) - 1, _N_PROBE_ROWS).astype(int)])
        subsets = [*probe_rows[:, None], np.arange(len(frame))[::-2]]
        try:
            return not all(_are_equal(as_matrix(self(frame.iloc[rows])), full[rows]) for rows in subsets)
        except DataError:  # it cannot be worked out without the others
            return True

    def raise_row_dependent_error(self) -> NoReturn:
        raise DataError(
            f"The value of {self} in one row depends on the other rows, so it cannot be worked out for new data. "
            "Compute it as a column of the data before fitting, and give that column in newdata."
        )


def as_column(values: ExpressionValue, index: pd.Index, name: str) -> pd.Series:
    """Return the values as a Series on ``index``, matched by position, with text as objects. A scalar is broadcast."""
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
    """Return the one column that an expression makes, without keeping what it learns."""
    return as_column(ExpressionEvaluator(expression, arithmetic).fit_transform(frame), frame.index, str(expression))
