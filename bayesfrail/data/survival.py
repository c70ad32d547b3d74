"""The one checked path from a formula and a table to survival data."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesfrail._types import Array
from bayesfrail.data import columns
from bayesfrail.data.design import Design, Rows, groups
from bayesfrail.data.formula import Formula, parse, variables
from bayesfrail.errors import DataError, warn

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
        return (
            self.time
            if self.upper is None
            else np.where(self.status == INTERVAL, (self.time + self.upper) / 2, self.time)
        )

    def as_points(self) -> "Outcome":
        return Outcome(self.midpoint, self.event.astype(np.int64), self.start)

    def take(self, chosen: Any) -> "Outcome":
        return Outcome(*(None if x is None else x[chosen] for x in (self.time, self.status, self.start, self.upper)))  # type: ignore[arg-type]


@dataclass(frozen=True)
class SurvivalData:
    formula: Formula
    frame: pd.DataFrame  # the columns and rows in use, cleaned
    outcome: Outcome
    design: Design
    cluster: Array
    clusters: pd.Index  # the labels; one for each row if the formula has no cluster()
    weights: Array  # of the clusters
    n_dropped: int
    source: pd.DataFrame  # the rows in use with all their columns, for grouping results

    @property
    def rows(self) -> Rows:
        return self.design.rows

    @property
    def clustered(self) -> bool:
        return bool(self.formula.cluster)

    def name(self, *roles: str) -> str:
        """How the formula spells the first of these parts of the response that it has."""
        return next(str(self.formula.response[role]) for role in roles if role in self.formula.response)

    def grouping(self, by: str) -> tuple[Array, pd.Index]:
        column = self.frame[by] if by in self.frame else columns.plain(columns.find_column(self.source, by), True)
        codes, labels = columns.categories(column)
        if (codes < 0).any():
            columns.refuse(by, "is missing", self.frame.index, codes < 0, "Group by a column that is complete.")
        return codes, labels

    def find_clusters(self, newdata: Any) -> Array:
        """The cluster of each new row, or -1 for one that the fit has not seen."""
        source = columns.as_frame(newdata)
        names = variables(self.formula.cluster, source.columns)
        frame = pd.DataFrame({k: columns.plain(columns.find_column(source, k, "new data"), True).array for k in names})
        codes, labels = columns.categories(self.formula.cluster[0].evaluate(frame))
        return np.append(columns.match(self.clusters, labels), -1)[codes]

    def _group_hashes(self, group: Array) -> Array:
        outcome = self.outcome
        parts = [outcome.time, outcome.status, self.weights[self.cluster]]
        parts += [np.zeros(len(outcome.time)) if x is None else x for x in (outcome.start, outcome.upper)]
        rows = pd.util.hash_pandas_object(pd.DataFrame(dict(enumerate(parts))), index=False).to_numpy()
        hashes = np.zeros(int(group.max()) + 1, np.uint64)
        np.add.at(hashes, group, rows)
        return hashes

    def cluster_hashes(self) -> Array:
        """A hash of each cluster's outcomes, whatever their order."""
        return self._group_hashes(self.cluster)

    def fingerprint(self, group: Array | None = None) -> str:
        """The same for the same outcomes in any order and, given ``group``, grouped alike."""
        return hashlib.sha256(
            np.sort(self._group_hashes(np.arange(len(self.cluster)) if group is None else group))
        ).hexdigest()


def _times(formula: Formula, role: str, frame: pd.DataFrame) -> Array:
    part = formula.response[role]
    values = columns.numbers(part.evaluate(frame), part)
    if role in ("lower", "upper"):
        values = np.where(np.isnan(values), 0.0 if role == "lower" else np.inf, values)
    if (values < 0).any():
        columns.refuse(part, "is negative", frame.index, values < 0, "Times count from 0: correct or drop those rows.")
    if role != "upper" and not np.isfinite(values).all():
        remedy = "Give the last time at which the subject was seen, and mark the row as censored."
        columns.refuse(part, "is infinite or undefined", frame.index, ~np.isfinite(values), remedy)
    return values


def _outcome(formula: Formula, frame: pd.DataFrame) -> Outcome:
    response = formula.response
    if "lower" in response:
        lower, upper = _times(formula, "lower", frame), _times(formula, "upper", frame)
        if (upper < lower).any():
            columns.refuse(
                response["upper"], f"is below '{response['lower']}'", frame.index, upper < lower, "Correct the bounds."
            )
        status = np.where(np.isinf(upper), CENSORED, np.where(lower == upper, EVENT, INTERVAL))
        return Outcome(
            lower, status, upper=np.where(status == INTERVAL, upper, 0.0) if (status == INTERVAL).any() else None
        )
    time, status = _times(formula, "time", frame), np.ones(len(frame), np.int64)
    if "status" in response:
        status = columns.status(response["status"].evaluate(frame), response["status"], response["time"].text)
    if "start" not in response:
        return Outcome(time, status)
    start = _times(formula, "start", frame)
    if (time <= start).any():
        remedy = "Each row is at risk on (start, stop], so stop must be greater than start: correct or drop those rows."
        columns.refuse(response["time"], f"is not after '{response['start']}'", frame.index, time <= start, remedy)
    return Outcome(time, status, start)


def _row_weights(weights: Any, source: pd.DataFrame, frame: pd.DataFrame, formula: Formula) -> Array:
    """One weight for each row, from a column's name or from values by row or by cluster."""
    name = weights if isinstance(weights, str) else "weights"
    if isinstance(weights, str):
        weights = columns.find_column(source, weights)
    by_row = isinstance(weights, pd.Series) and weights.index.equals(source.index)
    if formula.cluster and not by_row:
        codes, labels = columns.categories(formula.cluster[0].evaluate(frame))
        if isinstance(weights, Mapping | pd.Series):
            weights = np.append(pd.Series(weights).reindex(labels).to_numpy(float), 1.0)[codes]
        elif np.shape(weights) == (len(labels),) and len(labels) != len(source):
            weights = np.append(np.asarray(weights, float), 1.0)[codes]
    elif isinstance(weights, pd.Series) and not by_row and source.index.is_unique:
        weights = weights.reindex(source.index)
    if np.shape(weights) != (len(source),):
        raise DataError("weights must be a column's name, or have one value for each row or for each cluster.")
    values = columns.numbers(pd.Series(np.asarray(weights), source.index), name)
    if (bad := (values < 0) | np.isinf(values)).any():
        columns.refuse(
            name, "is negative or infinite", source.index, bad, "A weight must be a finite number, 0 or more."
        )
    return values


def _clean(formula: Formula, source: pd.DataFrame, covariates: bool) -> pd.DataFrame:
    response = formula.response
    numeric = [
        *formula.factors * covariates,
        *formula.offset,
        *(part for role, part in response.items() if role != "status"),
    ]
    numeric += [part for part in formula.expressions() if part.column is None]
    as_numbers = set(variables(numeric, source.columns)) - set().union(
        *(part.labels() for part in formula.expressions())
    )
    names = variables(formula.expressions(), source.columns)
    cleaned = {name: columns.plain(columns.find_column(source, name), name not in as_numbers) for name in names}
    return pd.DataFrame({k: v.reset_index(drop=True) for k, v in cleaned.items()}).set_axis(source.index)


def prepare(text: str, data: Any, weights: Any = None, *, covariates: bool = True) -> SurvivalData:
    """With ``covariates=False`` the right side only names groups, and is not encoded."""
    formula, source = parse(text), columns.as_frame(data)
    if not len(source):
        raise DataError("The data are empty: there are no rows to analyse. Check the filter or file that made them.")
    frame = _clean(formula, source, covariates)
    missing = {name: column.isna().to_numpy() for name, column in frame.items() if column.hasnans}
    if "lower" in formula.response:  # one missing bound means censoring; two say nothing
        bounds = [variables([formula.response[role]], frame.columns) for role in ("lower", "upper")]
        neither = np.logical_and(*(frame[names].isna().any(axis=1).to_numpy() for names in bounds))
        missing = {name: gone & neither if name in bounds[0] + bounds[1] else gone for name, gone in missing.items()}
    row_weights = None if weights is None else _row_weights(weights, source, frame, formula)
    if row_weights is not None:
        missing[weights if isinstance(weights, str) else "weights"] = np.isnan(row_weights)
    dropped = np.logical_or.reduce([np.zeros(len(frame), bool), *missing.values()])
    counts = ", ".join(f"{name}: {gone.sum():,}" for name, gone in missing.items() if gone.any())
    keep = ~dropped if row_weights is None else ~dropped & (row_weights > 0)
    if not keep.any():
        raise DataError(
            f"No rows are left: each has a weight of 0 or a missing value ({counts}). Drop or fill in those columns."
        )
    if dropped.any():
        warn(f"Dropped {dropped.sum():,} of {len(frame):,} rows with missing values ({counts}).")
    frame, source = (frame.copy(), source.copy(deep=False)) if keep.all() else (frame[keep], source[keep])

    if formula.cluster:
        cluster, clusters = groups(formula.cluster, frame)
    else:
        labelled = frame.index.is_unique and frame.index.nlevels == 1
        cluster, clusters = np.arange(len(frame)), frame.index if labelled else pd.RangeIndex(len(frame))
    cluster_weights = np.ones(len(clusters))
    if row_weights is not None:
        cluster_weights[cluster] = row_weights = row_weights[keep]
        if (uneven := cluster_weights[cluster] != row_weights).any():
            name = weights if isinstance(weights, str) else "weights"
            columns.refuse(name, "varies within a cluster", frame.index, uneven, "Give each cluster one weight.")
    outcome = _outcome(formula, frame)
    design = Design(formula if covariates else replace(formula, terms=(), factors=()), frame)
    return SurvivalData(formula, frame, outcome, design, cluster, clusters, cluster_weights, int(dropped.sum()), source)
