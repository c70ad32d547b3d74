"""The response of a formula: when each row was at risk, and how that ended."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesfrail._types import Array, Selection
from bayesfrail.data import columns
from bayesfrail.data.evaluation import evaluate
from bayesfrail.data.formula import Formula

CENSORED, EVENT, INTERVAL = 0, 1, 2


@dataclass(frozen=True)
class Outcome:
    """Each row was event-free until ``time``, and then was censored, failed, or failed by ``upper``."""

    time: Array
    status: Array
    start: Array | None = None
    upper: Array | None = None

    @property
    def event(self) -> Array:
        return self.status != CENSORED

    @property
    def midpoint(self) -> Array:
        """One time for each row, for summaries that cannot take an interval."""
        if self.upper is None:
            return self.time
        return np.where(self.status == INTERVAL, (self.time + self.upper) / 2, self.time)

    def as_points(self) -> "Outcome":
        return Outcome(self.midpoint, self.event.astype(np.int64), self.start)

    def arrays(self) -> dict[str, Array]:
        """The fields that are present, by name."""
        return {name: values for name, values in vars(self).items() if values is not None}

    def take(self, chosen: Selection) -> "Outcome":
        return Outcome(**{name: values[chosen] for name, values in self.arrays().items()})


def read_times(formula: Formula, frame: pd.DataFrame) -> dict[str, Array]:
    """Each time in the response, by its role: ``start`` and ``time``, or ``lower`` and ``upper``."""
    return {role: _checked_times(formula, role, frame) for role in formula.times()}


def _checked_times(formula: Formula, role: str, frame: pd.DataFrame) -> Array:
    part = formula.response[role]
    values = columns.numbers(evaluate(part, frame, formula.arithmetic), part)
    if role in ("lower", "upper"):
        values = np.where(np.isnan(values), 0.0 if role == "lower" else np.inf, values)
    if (values < 0).any():
        columns.refuse(part, "is negative", frame.index, values < 0, "Times count from 0: correct or drop those rows.")
    if role != "upper" and not np.isfinite(values).all():
        remedy = "Give the last time at which the subject was seen, and mark the row as censored."
        columns.refuse(part, "is infinite or undefined", frame.index, ~np.isfinite(values), remedy)
    return values


def read_outcome(formula: Formula, frame: pd.DataFrame, times: Mapping[str, Array]) -> Outcome:
    """The checked outcome, from the response's ``times`` and its status."""
    response = formula.response
    if "lower" in response:
        return _between(formula, frame.index, times["lower"], times["upper"])
    status = np.ones(len(frame), np.int64)
    if "status" in response:
        coded = evaluate(response["status"], frame, formula.arithmetic)
        status = columns.status(coded, response["status"], response["time"].text)
    if "start" in response and (empty := times["time"] <= times["start"]).any():
        remedy = "Each row is at risk on (start, stop], so stop must be greater than start: correct or drop those rows."
        columns.refuse(response["time"], f"is not after '{response['start']}'", frame.index, empty, remedy)
    return Outcome(times["time"], status, times.get("start"))


def _between(formula: Formula, index: pd.Index, lower: Array, upper: Array) -> Outcome:
    if (upper < lower).any():
        fault = f"is below '{formula.response['lower']}'"
        columns.refuse(formula.response["upper"], fault, index, upper < lower, "Correct the bounds.")
    status = np.select([np.isinf(upper), lower == upper], [CENSORED, EVENT], INTERVAL)
    if not (status == INTERVAL).any():
        return Outcome(lower, status)
    return Outcome(lower, status, upper=np.where(status == INTERVAL, upper, 0.0))
