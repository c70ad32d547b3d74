"""The response of a formula: when each row was at risk, and how that ended."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesfrail._types import Array, RowSelection
from bayesfrail.formula.evaluator import evaluate
from bayesfrail.formula.parser import Formula
from bayesfrail.io import columns


@dataclass(frozen=True)
class Response:
    """When each row was at risk, which event ended that, and how closely the event's time is known.

    Attributes
    ----------
    time : array
        Each row was free of the event until then.
    status : array
        1 for the event, and 0 for none.
    start : array, optional
        When each row came at risk.
    upper : array, optional
        For an event that is only known to lie after ``time``, the time by which it had happened; 0 in other rows.
    """

    time: Array
    status: Array
    start: Array | None = None
    upper: Array | None = None

    @classmethod
    def from_bounds(cls, lower: Array, upper: Array) -> "Response":
        """From bounds on each event's time. They are equal where it was seen; if it never was, ``upper`` is inf."""
        status = np.isfinite(upper).astype(np.int64)
        bracketed = np.isfinite(upper) & (lower < upper)
        return cls(lower, status, upper=np.where(bracketed, upper, 0.0) if bracketed.any() else None)

    @classmethod
    def stack(cls, parts: Sequence["Response"]) -> "Response":
        """The rows of several outcomes that have the same fields."""
        fields = [part.to_dict() for part in parts]
        return cls(**{name: np.concatenate([own[name] for own in fields]) for name in fields[0]})

    def split(self, count: int) -> list["Response"]:
        """The inverse of ``stack``, for so many parts of one length."""
        height = len(self.time) // count
        return [self.take(slice(k * height, (k + 1) * height)) for k in range(count)]

    @property
    def entry(self) -> Array:
        """When each row came at risk, even if all did so at 0."""
        return np.zeros(len(self.time)) if self.start is None else self.start

    @property
    def has_event(self) -> Array:
        """Which rows ended in the event."""
        return self.status != 0

    @property
    def is_interval_censored(self) -> Array:
        """Which rows' events are only known to lie in an interval."""
        if self.upper is None:
            return np.zeros(len(self.time), bool)
        return self.upper > 0

    @property
    def is_exact_event(self) -> Array:
        """Which rows ended in the event at a known time."""
        return self.has_event & ~self.is_interval_censored

    @property
    def last_seen(self) -> Array:
        """The last time at which anything is known of each row."""
        return self.time if self.upper is None else np.maximum(self.time, self.upper)

    @property
    def end_of_follow_up(self) -> float:
        """The end of follow-up: the last time at which anything is known."""
        return float(self.last_seen.max())

    @property
    def midpoint(self) -> Array:
        """One time for each row, for summaries that cannot take an interval."""
        if self.upper is None:
            return self.time
        return np.where(self.is_interval_censored, (self.time + self.upper) / 2, self.time)

    def with_midpoint_times(self) -> "Response":
        """With each event in an interval moved to its midpoint."""
        return Response(self.midpoint, self.status, self.start)

    def censored_at(self, limit: Array) -> "Response":
        """Return the outcome as it stood at each row's ``limit``. The event times must be exact."""
        start = None if self.start is None else np.minimum(self.start, limit)
        return Response(np.minimum(self.time, limit), self.status * (self.time <= limit), start)

    def to_dict(self) -> dict[str, Array]:
        """The fields that are present, by name."""
        return {name: values for name, values in vars(self).items() if values is not None}

    def take(self, chosen: RowSelection) -> "Response":
        """Some of the rows."""
        return Response(**{name: values[chosen] for name, values in self.to_dict().items()})


def read_times(formula: Formula, frame: pd.DataFrame) -> dict[str, Array]:
    """Each time in the response, by its role: ``start`` and ``time``, or ``lower`` and ``upper``."""
    return {role: _checked_times(formula, role, frame) for role in formula.time_expressions()}


def _checked_times(formula: Formula, role: str, frame: pd.DataFrame) -> Array:
    part = formula.response[role]
    values = columns.to_float_array(evaluate(part, frame, formula.arithmetic), part)
    if role in ("lower", "upper"):
        values = np.where(np.isnan(values), 0.0 if role == "lower" else np.inf, values)
    if (values < 0).any():
        columns.raise_column_error(
            part, "is negative", frame.index, values < 0, "Times count from 0: correct or drop those rows."
        )
    if role != "upper" and not np.isfinite(values).all():
        remedy = "Give the last time at which the subject was seen, and mark the row as censored."
        columns.raise_column_error(part, "is infinite or undefined", frame.index, ~np.isfinite(values), remedy)
    return values


def read_response(formula: Formula, frame: pd.DataFrame, times: Mapping[str, Array]) -> Response:
    """The checked outcome, from the response's ``times`` and its status."""
    response = formula.response
    if "lower" in response:
        return _between(formula, frame.index, times["lower"], times["upper"])
    status = np.ones(len(frame), np.int64)
    if "status" in response:
        coded = evaluate(response["status"], frame, formula.arithmetic)
        status = columns.to_event_indicator(coded, response["status"], response["time"].text)
    if "start" in response and (empty := times["time"] <= times["start"]).any():
        remedy = "Each row is at risk on (start, stop], so stop must be greater than start: correct or drop those rows."
        columns.raise_column_error(response["time"], f"is not after '{response['start']}'", frame.index, empty, remedy)
    return Response(times["time"], status, times.get("start"))


def _between(formula: Formula, index: pd.Index, lower: Array, upper: Array) -> Response:
    if (upper < lower).any():
        fault = f"is below '{formula.response['lower']}'"
        columns.raise_column_error(formula.response["upper"], fault, index, upper < lower, "Correct the bounds.")
    return Response.from_bounds(lower, upper)
