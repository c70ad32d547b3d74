"""The response that ``gendata`` simulates: which columns it fills, and when each row is observed.

A column's *role* is its part in the response: ``start``, ``time``, ``status``, ``lower`` or ``upper``.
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
from bayesfrail.io import columns
from bayesfrail.simulate.censoring import Censoring, draw_censoring_times
from bayesfrail.simulate.schedule import ObservationSchedule
from bayesfrail.terms.formula import Formula, parse_formula

_CODED_STATUS = re.compile(r"(?P<column>.+?)\s*==\s*(?P<code>.+)")
_CENSORED = "censored"


class _Status(NamedTuple):
    """The column of an event's status, and the code that it holds where the event happens."""

    column: str
    code: int | float | str


def _read_status(name: str, formula: Formula) -> _Status:
    part = formula.response.get("status")
    if part is not None and part.column is not None:
        return _Status(part.column, 1)
    coded = None if part is None else _CODED_STATUS.fullmatch(part.text)
    if coded and (column := parse_expression(coded["column"]).column):
        with suppress(ValueError, SyntaxError):  # the code is not a literal
            code = ast.literal_eval(coded["code"])
            if isinstance(code, int | float | str):
                return _Status(column, code)
    raise ValueError(f"A simulated status is written to a column, so give '{name}' one such as death, or cause == 2.")


def _check_shared_column(column: str, formulas: Mapping[str, Formula], statuses: list[_Status]) -> None:
    """Raise if events share a status column, with codes that their formulas could not read back."""
    in_column = [(formula, status) for formula, status in zip(formulas.values(), statuses) if status.column == column]
    is_bare = any(formula.response["status"].column is not None for formula, _ in in_column)
    is_mixed = len({isinstance(status.code, str) for _, status in in_column}) > 1
    if len(in_column) > 1 and (is_bare or is_mixed):
        raise ValueError(
            f"Several events are written to '{column}', so each needs a code, as in {column} == 2, and those must be "
            "all numbers or all words."
        )


@dataclass(frozen=True)
class StatusColumns:
    """The status columns of several events, which record the event that ended each row.

    Attributes
    ----------
    by_event : list
        Each event's column and code.
    time_formula : Formula
        A formula with the events' common times, whose status is a plain column.
    """

    by_event: list[_Status]
    time_formula: Formula

    @classmethod
    def from_formulas(cls, formulas: Mapping[str, str]) -> "StatusColumns":
        """Read the status columns from the formulas. Raise if events have different times, or the same status."""
        parsed = {name: parse_formula(text) for name, text in formulas.items()}
        statuses = [_read_status(name, formula) for name, formula in parsed.items()]
        if len(set(statuses)) < len(statuses):
            raise ValueError("Each event needs a status of its own: another column, or another value of one.")
        for column in dict.fromkeys(status.column for status in statuses):
            _check_shared_column(column, parsed, statuses)
        if len({tuple(map(str, formula.time_expressions().values())) for formula in parsed.values()}) > 1:
            raise ValueError("Simulating needs the events to run on one clock: give every formula the same times.")
        first, *_ = parsed.values()
        return cls(
            statuses, replace(first, response=first.response | {"status": parse_expression(f"`{statuses[0].column}`")})
        )

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(status.column for status in self.by_event))

    def fill_columns(self, frame: pd.DataFrame, event_number: Array) -> pd.DataFrame:
        """Return a copy of ``frame`` with the status columns. A row without an event has 0 or ``"censored"``."""
        filled = {}
        for column in self.columns:
            codes = [status.code for status in self.by_event if status.column == column]
            candidates = [_CENSORED, "none"] if any(isinstance(code, str) for code in codes) else range(len(codes) + 1)
            censored_code = next(value for value in candidates if value not in codes)
            by_number = [
                censored_code,
                *(status.code if status.column == column else censored_code for status in self.by_event),
            ]
            filled[column] = np.array(by_number)[event_number]
        return frame.assign(**filled)


def response_columns(formula: Formula) -> dict[str, str]:
    """Return the name of each of the response's columns, by role."""
    names = {}
    for role, part in formula.response.items():
        if part.column is None:
            raise ValueError(f"A simulated response is written to columns, so name one in place of {part.text!r}.")
        names[role] = part.column
    return names


def _read_times(design: pd.DataFrame, name: str, minimum: Array | float, may_equal: bool) -> Array:
    """Return a column of times, checked to exceed ``minimum`` or, if ``may_equal``, to reach it."""
    times = columns.to_float_array(columns.find_column(design, name, "design"), name)
    usable = times >= minimum if may_equal else times > minimum
    if not usable.all():
        fault = "is missing or negative" if may_equal else "is missing, or not after the row's start,"
        columns.raise_column_error(name, fault, design.index, ~usable, "Correct or drop those rows.")
    return times


@dataclass(frozen=True)
class ObservationPlan:
    """The user's options for when the rows of a design are observed, and the columns that record the response.

    Attributes
    ----------
    column_by_role : dict
        The names of the response's columns.
    start, end : array, optional
        Each row's entry and censoring time, ``(n_rows,)``. Unless a column of the design gives ``end``, ``censoring``
        and ``censor_rate`` give the length of follow-up.
    censoring, censor_rate
        As ``genfrail`` takes them.
    visits : array, optional
        The only times at which a row is seen, from 0.
    status_columns : StatusColumns, optional
        For several events. A response's status is then the event's number.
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
        """Build the plan from the user's options, checking them against the formula's response."""
        names = response_columns(formula)
        if ("lower" in names) != (visits is not None):
            raise ValueError(
                "visits= and a response Interval(lower, upper) go together: events are seen at the visits."
            )
        if len(names) == 1 and not (censoring is None and censor_rate is None):
            raise ValueError("Censoring needs a column for the status: write the response as Surv(time, status).")
        start = None
        if "start" in names:
            has_start_column = columns.matching_positions(design, names["start"])
            start = (
                _read_times(design, names["start"], 0.0, may_equal=True) if has_start_column else np.zeros(len(design))
            )
        end = None
        if isinstance(censoring, str) and censor_rate is None:
            end = _read_times(design, censoring, 0.0 if start is None else start, may_equal=False)
        if visits is not None:
            visits = np.unique(np.append(np.asarray(visits, float), 0.0))
            if len(visits) < 2 or visits[0] < 0 or not np.isfinite(visits).all():
                raise ValueError("visits must be finite times after 0.")
        return cls(names, start, end, censoring, censor_rate, visits)

    @property
    def filled_columns(self) -> list[str]:
        """The names of all the columns that the simulation fills."""
        return [*self.column_by_role.values(), *(self.status_columns.columns if self.status_columns else [])]

    def placeholder_response(self, n_rows: int, latest: float) -> Response:
        """Return a response on which to build the model before simulating. It ends at ``latest`` if it can."""
        n_events = len(self.status_columns.by_event) if self.status_columns else 1
        status = np.arange(n_rows) % n_events + 1
        if self.end is not None and self.start is not None and np.isfinite(self.end).all():
            return Response(self.end, status, self.start)  # so that a subject's rows follow on
        last_start = 0.0 if self.start is None else self.start.max()
        return Response(np.full(n_rows, latest if latest > last_start else 2 * last_start), status, self.start)

    def draw_schedule(self, failures: Array, rng: np.random.Generator) -> ObservationSchedule:
        """Draw the observation schedule. Any ``censor_rate`` is tuned to these failure times."""
        censoring_time = self.end
        if censoring_time is None:
            start = 0.0 if self.start is None else self.start
            censoring_time = start + draw_censoring_times(self.censoring, self.censor_rate, failures - start, rng)
        if self.visits is None:
            return ObservationSchedule(censoring_time, self.start)
        last_visit = self.visits[np.searchsorted(self.visits, censoring_time, side="right") - 1]
        return ObservationSchedule(
            last_visit, visits=self.visits, is_interval_censored=np.ones(len(censoring_time), bool)
        )

    def fill_columns(self, design: pd.DataFrame, response: Response) -> pd.DataFrame:
        """Return a copy of the design with the response's columns."""
        upper = np.where(response.has_event, response.last_seen, np.inf)
        by_role = {"start": response.start, "time": response.time, "status": response.status, "lower": response.time}
        by_role["upper"] = upper
        filled = design.assign(**{name: by_role[role] for role, name in self.column_by_role.items()})
        return self.status_columns.fill_columns(filled, response.status) if self.status_columns else filled
