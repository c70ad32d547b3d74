"""The Python expressions inside a formula: which columns they use, evaluating them, and which are safe to load."""

import ast
import re
from collections.abc import Collection
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from bayesfrail.errors import DataError

_QUOTED = re.compile(r"""("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')|`([^`]*)`""")

_FUNCTIONS = {
    "C", "I", "abs", "bs", "cc", "center", "cr", "cs", "exp", "exp10", "exp2", "log", "log10", "log2", "poly", "scale",
    "sqrt", "standardize",
}  # fmt: skip
_NUMPY = {
    "abs", "ceil", "clip", "cos", "exp", "expm1", "floor", "isin", "log", "log10", "log1p", "log2", "logical_and",
    "logical_not", "logical_or", "maximum", "minimum", "pi", "power", "round", "sign", "sin", "sqrt", "square", "tanh",
    "where",
}  # fmt: skip
_CONTRASTS = {"diff", "helmert", "poly", "SAS", "sum", "treatment"}
_CONTRAST_NAMES = {"Diff", "Helmert", "Poly", "Sum", "Treatment"}
_SYNTAX = (
    ast.Expression, ast.Load, ast.Name, ast.Constant, ast.Call, ast.Attribute, ast.keyword, ast.List, ast.Tuple,
    ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr,
    ast.UnaryOp, ast.USub, ast.UAdd, ast.Invert, ast.Compare, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE,
)  # fmt: skip
_KEYWORDS = {
    "base", "center", "constraints", "contrasts", "ddof", "decimals", "degree", "df", "extrapolation",
    "include_intercept", "knots", "levels", "lower_bound", "raw", "reference", "scale", "upper_bound",
}  # fmt: skip


def namespace() -> dict[str, Any]:
    """What an expression may use besides the data's columns."""
    from formulaic.transforms import TRANSFORMS

    return {**TRANSFORMS, "abs": np.abs, "sqrt": np.sqrt, "float": float, "int": int, "str": str, "bool": bool}


class Expression:
    """One expression, in which a back-quoted name stands for a column."""

    def __init__(self, text: str) -> None:
        self._aliases: dict[str, str] = {}
        try:
            self.tree = ast.parse(_QUOTED.sub(self._alias, text).strip(), mode="eval")
        except SyntaxError:
            raise ValueError(
                f"Cannot read {text!r} in the formula. Put `back quotes` round an unusual column name."
            ) from None
        self.text = text.strip()
        self.column = self._name(self.tree.body) if isinstance(self.tree.body, ast.Name) else None

    def _alias(self, match: re.Match[str]) -> str:
        if match[1]:
            return match[1]
        alias = f"_quoted_{len(self._aliases)}_"
        self._aliases[alias] = match[2]
        return alias

    def _name(self, node: ast.Name) -> str:
        return self._aliases.get(node.id, node.id)

    def __str__(self) -> str:
        return self.column or self.text

    def call(self) -> tuple[str, list["Expression"]] | None:
        """The name and positional arguments, if this is a plain call such as ``Surv(time, status)``."""
        body = self.tree.body
        if not (isinstance(body, ast.Call) and isinstance(body.func, ast.Name)) or body.keywords:
            return None
        texts = [re.sub(r"_quoted_\d+_", lambda m: f"`{self._aliases[m[0]]}`", ast.unparse(arg)) for arg in body.args]
        return body.func.id, [expression(text) for text in texts]

    def variables(self, columns: Collection[Any]) -> list[str]:
        """The columns that it needs, whether or not they are among ``columns``."""
        if self.column is not None:
            return [self.column]
        nodes = list(ast.walk(self.tree))
        called = [node.func for node in nodes if isinstance(node, ast.Call)]
        names = [self._name(node) for node in nodes if isinstance(node, ast.Name) and node not in called]
        builtin = {"np", "contr", "float", "int", "str", "bool", *_CONTRAST_NAMES}
        return list(dict.fromkeys(name for name in names if name in columns or name not in builtin))

    def labels(self) -> set[str]:
        """The columns that it treats as labels, by ``C()`` or by comparing with text: their text is never a number."""
        found: list[ast.expr] = []
        for node in ast.walk(self.tree):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "C":
                found += node.args[:1]
            elif isinstance(node, ast.Compare):
                sides = [node.left, *node.comparators]
                found += sides if any(isinstance(getattr(side, "value", 0), str) for side in sides) else []
        return {self._name(node) for node in found if isinstance(node, ast.Name)}

    def width(self) -> int:
        """About how many columns it makes, if it asks for a polynomial or spline basis."""
        sizes = [1]
        for node in ast.walk(self.tree):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("poly", "bs", "cr", "cs", "cc"):
                asked = [*node.args[1:2], *(word.value for word in node.keywords if word.arg in ("df", "degree"))]
                sizes += [
                    size.value for size in asked if isinstance(size, ast.Constant) and isinstance(size.value, int)
                ]
        return max(sizes)

    def evaluate(self, frame: pd.DataFrame) -> pd.Series:
        if self.column is not None:
            return frame[self.column]
        scope = {**namespace(), **dict(frame.items()), **{alias: frame[name] for alias, name in self._aliases.items()}}
        try:
            with np.errstate(all="ignore"):
                return pd.Series(eval(compile(self.tree, "<formula>", "eval"), scope), index=frame.index)
        except Exception as error:
            raise DataError(f"Cannot work out {self.text!r} from the data: {error}") from error

    def unsafe_part(self) -> str | None:
        """The first part that is not on the allow-list for stored formulas, if any."""
        # formulaic finds back quotes with a scanner of its own: leave it no text that it could read differently.
        nested = any(set(match[0][1:-1]) & set("`'\"\\\n") for match in _QUOTED.finditer(self.text))
        if self.column is None and (nested or re.search("['\"]{3}", self.text) or "#" in _QUOTED.sub("", self.text)):
            return self.text
        for node in ast.walk(self.tree):
            if not _allowed(node):
                return ast.unparse(node) or self.text
        return None


def _uses_data(node: ast.AST) -> bool:
    return any(isinstance(part, ast.Name) for part in ast.walk(node))


def _allowed(node: ast.AST) -> bool:
    if isinstance(node, ast.Attribute):
        return node.attr in {"np": _NUMPY, "contr": _CONTRASTS}.get(getattr(node.value, "id", ""), ())
    if isinstance(node, ast.Call):
        return isinstance(node.func, ast.Attribute) or getattr(node.func, "id", "") in _FUNCTIONS | _CONTRAST_NAMES
    if isinstance(node, ast.keyword):
        return node.arg in _KEYWORDS
    if isinstance(node, ast.Name):
        return not node.id.startswith("__")
    if isinstance(node, ast.BinOp):  # no arithmetic on text or lists, and no power of constants: each can fill memory
        sides = (node.left, node.right)
        if any(isinstance(s, ast.List | ast.Tuple) or isinstance(getattr(s, "value", 0), str | bytes) for s in sides):
            return False
        return not isinstance(node.op, ast.Pow) or _uses_data(node)
    return isinstance(node, _SYNTAX)


expression = lru_cache(maxsize=1024)(Expression)
