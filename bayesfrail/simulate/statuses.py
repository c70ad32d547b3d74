"""The columns in which a simulation writes which of several events ended each row."""

import ast
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfrail._types import Array
from bayesfrail.formula.expressions import expression
from bayesfrail.formula.parser import Formula, parse

_CODED = re.compile(r"(?P<column>.+?)\s*==\s*(?P<code>.+)")
_CENSORED = "censored"


class _Status(NamedTuple):
    """The column of an event's status, and what it holds where the event happens."""

    column: str
    code: int | float | str


def _read_status(name: str, formula: Formula) -> _Status:
    part = formula.response.get("status")
    if part is not None and part.column is not None:
        return _Status(part.column, 1)
    coded = None if part is None else _CODED.fullmatch(part.text)
    if coded and (column := expression(coded["column"]).column):
        with suppress(ValueError, SyntaxError):  # which is to say that it is no constant
            code = ast.literal_eval(coded["code"])
            if isinstance(code, int | float | str):
                return _Status(column, code)
    raise ValueError(f"A simulated status is written to a column, so give '{name}' one such as death, or cause == 2.")


def _check_shared(column: str, formulas: Mapping[str, Formula], each: list[_Status]) -> None:
    """Refuse codes for one column that its formulas could not read back."""
    sharing = [(formula, status) for formula, status in zip(formulas.values(), each) if status.column == column]
    is_bare = any(formula.response["status"].column is not None for formula, _ in sharing)
    is_mixed = len({isinstance(status.code, str) for _, status in sharing}) > 1
    if len(sharing) > 1 and (is_bare or is_mixed):
        raise ValueError(
            f"Several events are written to '{column}', so each needs a code, as in {column} == 2, and those must be "
            "all numbers or all words."
        )


@dataclass(frozen=True)
class Statuses:
    """Those of a dict of formulas.

    Attributes
    ----------
    each : list
        For each event.
    timing : Formula
        One with the events' times, whose status is a plain column.
    """

    each: list[_Status]
    timing: Formula

    @classmethod
    def of(cls, formulas: Mapping[str, str]) -> "Statuses":
        """It refuses events that have different times, or the same status."""
        parsed = {name: parse(text) for name, text in formulas.items()}
        each = [_read_status(name, formula) for name, formula in parsed.items()]
        if len(set(each)) < len(each):
            raise ValueError("Each event needs a status of its own: another column, or another value of one.")
        for column in dict.fromkeys(status.column for status in each):
            _check_shared(column, parsed, each)
        if len({tuple(map(str, formula.times().values())) for formula in parsed.values()}) > 1:
            raise ValueError("Simulating needs the events to run on one clock: give every formula the same times.")
        first, *_ = parsed.values()
        return cls(each, replace(first, response=first.response | {"status": expression(f"`{each[0].column}`")}))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(status.column for status in self.each))

    def written(self, frame: pd.DataFrame, number: Array) -> pd.DataFrame:
        """A copy with the statuses, from the number of each row's event. A row without one has 0 or ``"censored"``."""
        filled = {}
        for column in self.columns:
            codes = [status.code for status in self.each if status.column == column]
            spare = [_CENSORED, "none"] if any(isinstance(code, str) for code in codes) else range(len(codes) + 1)
            none = next(value for value in spare if value not in codes)
            by_number = [none, *(status.code if status.column == column else none for status in self.each)]
            filled[column] = np.array(by_number)[number]
        return frame.assign(**filled)
