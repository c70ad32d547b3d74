"""The Python expressions inside a formula: their syntax, and which columns they use in what way."""

import ast
import re
from collections.abc import Collection, Hashable
from functools import lru_cache
from typing import TypeGuard

QUOTED_PATTERN = re.compile(r"""("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')|`([^`]*)`""")
_PATSY_QUOTED = re.compile(r"""\bQ\((['"])([^'"`]*)\1\)""")
SPECIAL_FUNCTIONS = ("cluster", "strata", "offset")
CONTRAST_NAMES = {"Diff", "Helmert", "Poly", "Sum", "Treatment"}
_CONSTANTS = {"np", "contr", "float", "int", "str", "bool", *CONTRAST_NAMES}
_ORDERINGS = ast.Lt | ast.LtE | ast.Gt | ast.GtE


def called_function_name(node: ast.AST) -> str:
    """Return the function's name if the node is a call such as ``log(x)``, and otherwise ``""``."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else ""


def _is_text(node: ast.AST) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _is_difference(node: ast.AST) -> TypeGuard[ast.BinOp]:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub)


class Expression:
    """One Python expression from a formula, in which a back-quoted name stands for a column.

    ``column`` is the column's name if the expression is no more than that, and otherwise None. In the syntax ``tree``,
    each back-quoted name is replaced by an alias that is a valid identifier.
    """

    def __init__(self, text: str) -> None:
        self._aliases: dict[str, str] = {}
        try:
            aliased = QUOTED_PATTERN.sub(self._alias, _PATSY_QUOTED.sub(r"`\2`", text))
            self.tree = ast.parse(aliased.strip(), mode="eval")
        except SyntaxError:
            raise ValueError(
                f"Cannot read {text!r} in the formula. Put `back quotes` round an unusual column name."
            ) from None
        self.text = text.strip()
        self.column = self.original_name(self.tree.body) if isinstance(self.tree.body, ast.Name) else None

    def _alias(self, match: re.Match[str]) -> str:
        if match[1]:  # a string literal, not a back-quoted name
            return match[1]
        alias = f"_quoted_{len(self._aliases)}_"
        self._aliases[alias] = match[2]
        return alias

    def original_name(self, node: ast.Name) -> str:
        """Return a name as the formula spells it, without back quotes."""
        return self._aliases.get(node.id, node.id)

    def __str__(self) -> str:
        return self.text if self.column is None or self.text.startswith("Q(") else self.column

    @property
    def function_name(self) -> str:
        """The function's name if the whole expression is a call such as ``Surv(time, status)``; otherwise ``""``."""
        return called_function_name(self.tree.body)

    def _subexpression(self, node: ast.AST) -> "Expression":
        return parse_expression(
            re.sub(r"_quoted_\d+_", lambda alias: f"`{self._aliases[alias[0]]}`", ast.unparse(node))
        )

    def arguments(self) -> tuple[list["Expression"], dict[str, "Expression"]]:
        """Return the positional and keyword arguments, which are empty unless the expression is a call."""
        call = self.tree.body
        if not isinstance(call, ast.Call):
            return [], {}
        named = {str(keyword.arg): self._subexpression(keyword.value) for keyword in call.keywords}
        return [self._subexpression(argument) for argument in call.args], named

    def _names(self, nodes: Collection[ast.AST]) -> list[str]:
        return [self.original_name(node) for node in nodes if isinstance(node, ast.Name)]

    def variables(self, columns: Collection[Hashable]) -> list[str]:
        """Return the columns that the expression needs. A name such as ``np`` counts only if it is in ``columns``."""
        if self.column is not None:
            return [self.column]
        nodes = list(ast.walk(self.tree))
        functions = [node.func for node in nodes if isinstance(node, ast.Call)]
        names = self._names([node for node in nodes if node not in functions])
        return list(dict.fromkeys(name for name in names if name in columns or name not in _CONSTANTS))

    def label_columns(self) -> set[str]:
        """Return the columns used in ``C()`` or ``factor()``, or compared with text. They are never read as numbers."""
        operands: list[ast.AST] = []
        for node in ast.walk(self.tree):
            if isinstance(node, ast.Call) and called_function_name(node) in ("C", "factor"):
                operands += node.args[:1]
            elif isinstance(node, ast.Compare) and any(map(_is_text, [node.left, *node.comparators])):
                operands += [node.left, *node.comparators]
        return set(self._names(operands))

    def subtracted_or_ordered_columns(self) -> set[str]:
        """Return the columns in a subtraction or an inequality, where dates are used as dates.

        Columns that are taken apart as text, by ``.str``, ``.map`` or ``.apply``, are left out.
        """
        operands: list[ast.AST] = []
        as_text: list[ast.AST] = []
        for node in ast.walk(self.tree):
            if _is_difference(node) or (isinstance(node, ast.Compare) and isinstance(node.ops[0], _ORDERINGS)):
                operands += ast.walk(node)
            elif isinstance(node, ast.Attribute) and node.attr in ("str", "map", "apply"):
                as_text.append(node.value)
        return set(self._names(operands)) - set(self._names(as_text))

    def subtracted_column_pairs(self) -> list[list[str]]:
        """Return ``[a, b]`` for each subtraction ``a - b`` of two columns."""
        pairs = [self._names([node.left, node.right]) for node in ast.walk(self.tree) if _is_difference(node)]
        return [pair for pair in pairs if len(pair) == 2]


parse_expression = lru_cache(maxsize=1024)(Expression)
