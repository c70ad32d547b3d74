"""The response of a formula that is to be simulated: which columns it fills, and when each row is watched.

The columns in which a simulation writes which of several events ended each row.
"""

import ast
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfrail._types import Array
from bayesfrail.data.response import Response
from bayesfrail.formula.expressions import parse_expression
from bayesfrail.formula.parser import Formula, parse_formula
from bayesfrail.io import columns
from bayesfrail.simulate.censoring import Censoring, draw_censoring_times
from bayesfrail.simulate.schedule import ObservationSchedule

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
    if coded and (column := parse_expression(coded["column"]).column):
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
class StatusColumns:
    """Those of a dict of formulas.

    Attributes
    ----------
    each : list
        For each event.
    timing : Formula
        One with the events' times, whose status is a plain column.
    """

    by_event: list[_Status]
    time_formula: Formula

    @classmethod
    def from_formulas(cls, formulas: Mapping[str, str]) -> "StatusColumns":
        """It refuses events that have different times, or the same status."""
        parsed = {name: parse_formula(text) for name, text in formulas.items()}
        each = [_read_status(name, formula) for name, formula in parsed.items()]
        if len(set(each)) < len(each):
            raise ValueError("Each event needs a status of its own: another column, or another value of one.")
        for column in dict.fromkeys(status.column for status in each):
            _check_shared(column, parsed, each)
        if len({tuple(map(str, formula.time_expressions().values())) for formula in parsed.values()}) > 1:
            raise ValueError("Simulating needs the events to run on one clock: give every formula the same times.")
        first, *_ = parsed.values()
        return cls(each, replace(first, response=first.response | {"status": parse_expression(f"`{each[0].column}`")}))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(status.column for status in self.by_event))

    def fill_columns(self, frame: pd.DataFrame, number: Array) -> pd.DataFrame:
        """A copy with the statuses, from the number of each row's event. A row without one has 0 or ``"censored"``."""
        filled = {}
        for column in self.columns:
            codes = [status.code for status in self.by_event if status.column == column]
            spare = [_CENSORED, "none"] if any(isinstance(code, str) for code in codes) else range(len(codes) + 1)
            none = next(value for value in spare if value not in codes)
            by_number = [none, *(status.code if status.column == column else none for status in self.by_event)]
            filled[column] = np.array(by_number)[number]
        return frame.assign(**filled)


def response_columns(formula: Formula) -> dict[str, str]:
    """The name of each, by its role."""
    names = {}
    for role, part in formula.response.items():
        if part.column is None:
            raise ValueError(f"A simulated response is written to columns, so name one in place of {part.text!r}.")
        names[role] = part.column
    return names


def _times(design: pd.DataFrame, name: str, least: Array | float, may_equal: bool) -> Array:
    times = columns.to_float_array(columns.find_column(design, name, "design"), name)
    usable = times >= least if may_equal else times > least
    if not usable.all():
        fault = "is missing or negative" if may_equal else "is missing, or not after the row's start,"
        columns.raise_column_error(name, fault, design.index, ~usable, "Correct or drop those rows.")
    return times


@dataclass(frozen=True)
class ObservationPlan:
    """When the rows of a design are watched.

    Attributes
    ----------
    names : dict
        Of the response's columns, by their roles.
    start : array, optional
    end : array, optional
        If a column of the design gives it. Otherwise ``censoring`` and ``censor_rate`` give the length of follow-up.
    censoring, censor_rate
        As ``genfrail`` takes them.
    visits : array, optional
        The only times at which a row is seen, from 0.
    statuses : Statuses, optional
        Those of several events. An outcome's status is then the event's number.
    """

    column_by_role: dict[str, str]
    start: Array | None
    end: Array | None
    censoring: Censoring
    censor_rate: float | None
    visits: Array | None
    status_columns: StatusColumns | None = None

    @classmethod
    def from_options(
        cls,
        formula: Formula,
        design: pd.DataFrame,
        censoring: Censoring | str,
        censor_rate: float | None,
        visits: ArrayLike | None,
    ) -> "ObservationPlan":
        """Check a user's options against the response."""
        names = response_columns(formula)
        if ("lower" in names) != (visits is not None):
            raise ValueError(
                "visits= and a response Interval(lower, upper) go together: events are seen at the visits."
            )
        if len(names) == 1 and not (censoring is None and censor_rate is None):
            raise ValueError("Censoring needs a column for the status: write the response as Surv(time, status).")
        start = None
        if "start" in names:
            is_given = columns.matching_positions(design, names["start"])
            start = _times(design, names["start"], 0.0, may_equal=True) if is_given else np.zeros(len(design))
        end = None
        if isinstance(censoring, str) and censor_rate is None:
            end = _times(design, censoring, 0.0 if start is None else start, may_equal=False)
        if visits is not None:
            visits = np.unique(np.append(np.asarray(visits, float), 0.0))
            if len(visits) < 2 or visits[0] < 0 or not np.isfinite(visits).all():
                raise ValueError("visits must be finite times after 0.")
        return cls(names, start, end, censoring, censor_rate, visits)

    @property
    def filled_columns(self) -> list[str]:
        """All that are filled."""
        return [*self.column_by_role.values(), *(self.status_columns.columns if self.status_columns else [])]

    def placeholder_response(self, height: int, latest: float) -> Response:
        """An outcome by which a model can be put together before there is one. It ends at ``latest`` if it can."""
        kinds = len(self.status_columns.by_event) if self.status_columns else 1
        status = np.arange(height) % kinds + 1
        if self.end is not None and self.start is not None and np.isfinite(self.end).all():
            return Response(self.end, status, self.start)  # so that a subject's rows follow on
        last_start = 0.0 if self.start is None else self.start.max()
        return Response(np.full(height, latest if latest > last_start else 2 * last_start), status, self.start)

    def draw_schedule(self, failures: Array, rng: np.random.Generator) -> ObservationSchedule:
        """With censoring times drawn, or tuned to these failure times."""
        limit = self.end
        if limit is None:
            start = 0.0 if self.start is None else self.start
            limit = start + draw_censoring_times(self.censoring, self.censor_rate, failures - start, rng)
        if self.visits is None:
            return ObservationSchedule(limit, self.start)
        last_visit = self.visits[np.searchsorted(self.visits, limit, side="right") - 1]
        return ObservationSchedule(last_visit, visits=self.visits, is_interval_censored=np.ones(len(limit), bool))

    def fill_columns(self, design: pd.DataFrame, outcome: Response) -> pd.DataFrame:
        """A copy of the design with the response."""
        upper = np.where(outcome.has_event, outcome.last_seen, np.inf)
        by_role = {"start": outcome.start, "time": outcome.time, "status": outcome.status, "lower": outcome.time}
        by_role["upper"] = upper
        filled = design.assign(**{name: by_role[role] for role, name in self.column_by_role.items()})
        return self.status_columns.fill_columns(filled, outcome.status) if self.status_columns else filled
