"""The one checked path from a formula and a table to survival data."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesfrail._types import Array
from bayesfrail.data import cleaning, columns
from bayesfrail.data.clock import Clock, merge
from bayesfrail.data.design import Design, Rows
from bayesfrail.data.evaluation import evaluate
from bayesfrail.data.factors import Grouping
from bayesfrail.data.formula import Formula, parse, variables
from bayesfrail.data.outcome import Outcome, read_outcome, read_times
from bayesfrail.errors import DataError


@dataclass(frozen=True)
class SurvivalData:
    formula: Formula
    frame: pd.DataFrame  # the columns and rows in use, cleaned
    outcome: Outcome
    clock: Clock
    design: Design
    cluster: Array
    clusters: pd.Index  # the labels; one for each row if the formula has no cluster()
    clustering: Grouping  # finds the cluster of a new row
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
        column = self.frame[by] if by in self.frame else cleaning.clean_labels(self.source, by)
        codes, labels = columns.categories(column)
        if (codes < 0).any():
            columns.refuse(by, "is missing", self.frame.index, codes < 0, "Group by a column that is complete.")
        return codes, labels

    def find_clusters(self, newdata: Any) -> Array:
        """The cluster of each new row, or -1 for one that the fit has not seen."""
        (part,) = self.clustering.parts
        if part.depends_on_other_rows(self.frame):
            part.refuse_new_rows()
        fitted = self.frame[variables(self.formula.cluster, self.frame.columns)]
        return self.clustering.find(cleaning.clean_new(newdata, fitted, identifiers=[part.expression.column]))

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


def _row_weights(weights: Any, source: pd.DataFrame, frame: pd.DataFrame, formula: Formula) -> Array:
    """One weight for each row, from a column's name or from values by row or by cluster."""
    name = weights if isinstance(weights, str) else "weights"
    if isinstance(weights, str):
        weights = columns.find_column(source, weights)
    by_row = isinstance(weights, pd.Series) and weights.index.equals(source.index)
    if formula.cluster and not by_row:
        codes, labels = columns.categories(evaluate(formula.cluster[0], frame, formula.arithmetic))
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


def _in_float32(formula: Formula, source: pd.DataFrame) -> bool:
    """Whether any column that the response's times are made from is stored so."""
    times = [part for role, part in formula.response.items() if role != "status"]
    return any(columns.is_float32(columns.find_column(source, name)) for name in variables(times, source.columns))


def prepare(text: str, data: Any, weights: Any = None, *, covariates: bool = True) -> SurvivalData:
    """With ``covariates=False`` the right side only names groups, and is not encoded."""
    parse(text)  # a formula in the wrong place is the likelier mistake
    source = columns.as_frame(data)
    if not len(source):
        raise DataError("The data are empty: there are no rows to analyse. Check the filter or file that made them.")
    formula = cleaning.read_formula(text, source, reserved=[weights])
    frame = cleaning.clean(formula, source, covariates)
    missing = cleaning.find_missing(formula, frame)
    name = weights if isinstance(weights, str) else "weights"
    row_weights = np.ones(len(frame)) if weights is None else _row_weights(weights, source, frame, formula)
    missing[name] = missing.get(name, False) | np.isnan(row_weights)
    keep, n_dropped = cleaning.usable_rows(missing, row_weights > 0)
    frame, source = (frame.copy(), source.copy(deep=False)) if keep.all() else (frame[keep], source[keep])
    times, clock = merge(read_times(formula, frame), single=_in_float32(formula, source))
    checked = assemble(
        formula, frame, read_outcome(formula, frame, times), clock, row_weights[keep], covariates=covariates
    )
    if (uneven := checked.weights[checked.cluster] != row_weights[keep]).any():
        columns.refuse(name, "varies within a cluster", frame.index, uneven, "Give each cluster one weight.")
    return replace(checked, n_dropped=n_dropped, source=source)


def assemble(
    formula: Formula, frame: pd.DataFrame, outcome: Outcome, clock: Clock, weights: Array, *, covariates: bool = True
) -> SurvivalData:
    """Encode rows that are already clean and complete, as ``prepare`` leaves them and a saved fit holds them."""
    clustering = Grouping(formula.cluster, formula.arithmetic)
    if formula.cluster:
        cluster = clustering.learn(frame)
        clusters = clustering.labels
    else:
        labelled = frame.index.is_unique and frame.index.nlevels == 1
        cluster, clusters = np.arange(len(frame)), frame.index if labelled else pd.RangeIndex(len(frame))
    cluster_weights = np.ones(len(clusters))
    cluster_weights[cluster] = weights
    design = Design(formula if covariates else replace(formula, terms=(), factors=(), interacting_strata=()), frame)
    return SurvivalData(
        formula, frame, outcome, clock, design, cluster, clusters, clustering, cluster_weights, 0, frame
    )
