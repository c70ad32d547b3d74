"""Which formulas a saved fit may hold. Loading evaluates the formula, so it must be unable to run code."""

import ast
import re
from collections.abc import Iterable

from bayesfrail.formula.expressions import CONTRAST_NAMES, Expression, called_function_name


def _words(text: str) -> set[str]:
    return set(text.split())


_FUNCTIONS = CONTRAST_NAMES | _words(
    "C I abs bs cc center cr cs exp exp10 exp2 factor ifelse log log10 log2 ns pmax pmin poly scale sqrt standardize"
)
_SUMMARIES = _words("max mean median min quantile std sum var")
_NUMPY = _words(
    "abs ceil clip cos exp expm1 floor isin log log10 log1p log2 logical_and logical_not logical_or maximum minimum "
    "percentile pi power round sign sin sqrt square tanh where"
)
_MEMBERS = {"np": _NUMPY | _SUMMARIES, "contr": _words("diff helmert poly SAS sum treatment")}
_KEYWORDS = _words(
    "base boundary_knots center constraints contrasts ddof decimals degree df extrapolation include_intercept "
    "intercept knots levels lower_bound raw reference scale upper_bound"
)
_STRUCTURE = ast.Expression | ast.Load | ast.Constant | ast.List | ast.Tuple | ast.UnaryOp | ast.BoolOp | ast.Compare
_ARITHMETIC = ast.Add | ast.Sub | ast.Mult | ast.Div | ast.FloorDiv | ast.Mod | ast.Pow | ast.USub | ast.UAdd
_LOGIC = ast.BitAnd | ast.BitOr | ast.Invert | ast.And | ast.Or | ast.Not
_COMPARISON = ast.Eq | ast.NotEq | ast.Lt | ast.LtE | ast.Gt | ast.GtE | ast.In | ast.NotIn
_SMALL_POWER = re.compile(r"[\d.]{1,20} \*\* \(?-?[\d.]{1,3}\)?")


def _is_sequence(node: ast.AST) -> bool:
    return isinstance(node, ast.List | ast.Tuple) or isinstance(getattr(node, "value", 0), str | bytes)


def _is_allowed(node: ast.AST) -> bool:
    if isinstance(node, ast.Attribute):
        return node.attr in _MEMBERS.get(getattr(node.value, "id", ""), _SUMMARIES)
    if isinstance(node, ast.Call):
        return isinstance(node.func, ast.Attribute) or called_function_name(node) in _FUNCTIONS
    if isinstance(node, ast.keyword):
        return node.arg in _KEYWORDS
    if isinstance(node, ast.Name):
        return not node.id.startswith("__")
    if isinstance(node, ast.BinOp):  # arithmetic on text or lists can fill memory, and so can a power of constants
        if _is_sequence(node.left) or _is_sequence(node.right):
            return False
        uses_data = any(isinstance(part, ast.Name) for part in ast.walk(node))
        return uses_data or not isinstance(node.op, ast.Pow) or bool(_SMALL_POWER.fullmatch(ast.unparse(node)))
    return isinstance(node, _STRUCTURE | _ARITHMETIC | _LOGIC | _COMPARISON)


def _first_unsafe_text(expression: Expression) -> str | None:
    refused = (ast.unparse(node) or expression.text for node in ast.walk(expression.tree) if not _is_allowed(node))
    return next(refused, None)


def check_storable(expressions: Iterable[Expression]) -> None:
    """Raise a ``ValueError`` if any part of a formula's expressions is not on the allow-list."""
    for expression in expressions:
        if (unsafe := _first_unsafe_text(expression)) is not None:
            raise ValueError(
                f"The formula uses {unsafe!r}, which is not on the list of operations allowed in a saved fit. "
                "Compute it as a column of the data instead."
            )
