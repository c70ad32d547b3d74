"""The response of a formula: when each row was at risk, and how that ended."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesfrail._types import Array, RowSelection
from bayesfrail.formula.evaluator import evaluate
from bayesfrail.io import columns
from bayesfrail.terms.formula import Formula


@dataclass(frozen=True)
class Response:
    """When each row was at risk, which event ended that, and how closely the event's time is known.

    Every array is ``(n_rows,)``.

    Attributes
    ----------
    time : array
        The time until which each row is known to have been free of the event.
    status : array
        1 for the event, and 0 for none.
    start : array, optional
        When each row came at risk.
    upper : array, optional
        For an interval-censored event, which lies in ``(time, upper]``, the upper bound; 0 in other rows.
    """

    time: Array
    status: Array
    start: Array | None = None
    upper: Array | None = None

    @classmethod
    def from_bounds(cls, lower: Array, upper: Array) -> "Response":
        """Build a response from bounds on each event time: equal if it is exact, with ``upper`` inf if censored."""
        status = np.isfinite(upper).astype(np.int64)
        in_interval = np.isfinite(upper) & (lower < upper)
        return cls(lower, status, upper=np.where(in_interval, upper, 0.0) if in_interval.any() else None)

    @classmethod
    def stack(cls, parts: Sequence["Response"]) -> "Response":
        """Concatenate the rows of several responses that have the same fields."""
        fields = [part.to_dict() for part in parts]
        return cls(**{name: np.concatenate([arrays[name] for arrays in fields]) for name in fields[0]})

    def split(self, n_parts: int) -> list["Response"]:
        """Return ``n_parts`` responses of equal length, undoing ``stack``."""
        n_rows = len(self.time) // n_parts
        return [self.take(slice(k * n_rows, (k + 1) * n_rows)) for k in range(n_parts)]

    @property
    def entry(self) -> Array:
        """The time at which each row came at risk: ``start``, or zeros without one."""
        return np.zeros(len(self.time)) if self.start is None else self.start

    @property
    def has_event(self) -> Array:
        """Whether each row ended in the event."""
        return self.status != 0

    @property
    def is_interval_censored(self) -> Array:
        """Whether each row's event is only known to lie in an interval."""
        if self.upper is None:
            return np.zeros(len(self.time), bool)
        return self.upper > 0

    @property
    def is_exact_event(self) -> Array:
        """Whether each row ended in the event at a known time."""
        return self.has_event & ~self.is_interval_censored

    @property
    def last_seen(self) -> Array:
        """The last time at which anything is known of each row."""
        return self.time if self.upper is None else np.maximum(self.time, self.upper)

    @property
    def end_of_follow_up(self) -> float:
        """The last time at which anything is known of any row."""
        return float(self.last_seen.max())

    @property
    def midpoint(self) -> Array:
        """One time for each row, for summaries that cannot take an interval."""
        if self.upper is None:
            return self.time
        return np.where(self.is_interval_censored, (self.time + self.upper) / 2, self.time)

    def with_midpoint_times(self) -> "Response":
        """Return the response with each interval-censored event made exact, at its midpoint."""
        return Response(self.midpoint, self.status, self.start)

    def censored_at(self, limit: Array) -> "Response":
        """Return the response as it stood at each row's ``limit``. The event times must be exact."""
        start = None if self.start is None else np.minimum(self.start, limit)
        return Response(np.minimum(self.time, limit), self.status * (self.time <= limit), start)

    def to_dict(self) -> dict[str, Array]:
        """Return the fields that are not None, by name."""
        return {name: values for name, values in vars(self).items() if values is not None}

    def take(self, chosen: RowSelection) -> "Response":
        return Response(**{name: values[chosen] for name, values in self.to_dict().items()})


def read_times(formula: Formula, frame: pd.DataFrame) -> dict[str, Array]:
    """Return the response's checked times by role: ``time`` and any ``start``, or ``lower`` and ``upper``."""
    return {role: _checked_times(formula, role, frame) for role in formula.time_expressions()}


def _checked_times(formula: Formula, role: str, frame: pd.DataFrame) -> Array:
    """Evaluate one time of the response. A missing ``lower`` bound becomes 0, and a missing ``upper`` one inf."""
    expression = formula.response[role]
    values = columns.to_float_array(evaluate(expression, frame, formula.arithmetic), expression)
    if role in ("lower", "upper"):
        values = np.where(np.isnan(values), 0.0 if role == "lower" else np.inf, values)
    if (values < 0).any():
        columns.raise_column_error(
            expression, "is negative", frame.index, values < 0, "Times count from 0: correct or drop those rows."
        )
    if role != "upper" and not np.isfinite(values).all():
        remedy = "Give the last time at which the subject was seen, and mark the row as censored."
        columns.raise_column_error(expression, "is infinite or undefined", frame.index, ~np.isfinite(values), remedy)
    return values


def read_response(formula: Formula, frame: pd.DataFrame, times: Mapping[str, Array]) -> Response:
    """Return the checked response, given its ``times`` by role. The status is evaluated in ``frame``."""
    response = formula.response
    if "lower" in response:
        return _interval_response(formula, frame.index, times["lower"], times["upper"])
    status = np.ones(len(frame), np.int64)
    if "status" in response:
        raw_status = evaluate(response["status"], frame, formula.arithmetic)
        status = columns.to_event_indicator(raw_status, response["status"], response["time"].text)
    if "start" in response and (is_empty := times["time"] <= times["start"]).any():
        remedy = "Each row is at risk on (start, stop], so stop must be greater than start: correct or drop those rows."
        columns.raise_column_error(
            response["time"], f"is not after '{response['start']}'", frame.index, is_empty, remedy
        )
    return Response(times["time"], status, times.get("start"))


def _interval_response(formula: Formula, index: pd.Index, lower: Array, upper: Array) -> Response:
    if (upper < lower).any():
        fault = f"is below '{formula.response['lower']}'"
        columns.raise_column_error(formula.response["upper"], fault, index, upper < lower, "Correct the bounds.")
    return Response.from_bounds(lower, upper)
