"""Checked survival data."""

import hashlib
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesfrail._types import Array, Table
from bayesfrail.data import cleaning
from bayesfrail.data.knots import Timeline
from bayesfrail.data.response import Outcome
from bayesfrail.data.subjects import Subjects, by_column
from bayesfrail.data.ties import Clock
from bayesfrail.data.weights import Weights
from bayesfrail.formula.parser import Formula, variables
from bayesfrail.io import columns
from bayesfrail.terms.design import Design, Rows
from bayesfrail.terms.factors import Grouping
from bayesfrail.terms.new_data import clean_new


def _summed_hashes(group: Array, row_hashes: Array) -> Array:
    hashes = np.zeros(int(group.max()) + 1, np.uint64)
    np.add.at(hashes, group, row_hashes)
    return hashes


@dataclass(frozen=True)
class SurvivalData:
    formula: Formula
    frame: pd.DataFrame  # the columns and rows in use, cleaned
    outcome: Outcome
    clock: Clock
    design: Design
    cluster: Array
    clusters: pd.Index  # the labels; without cluster(), one for each subject if they are named, or else each row
    clustering: Grouping  # finds the cluster of a new row
    subject: str | None  # the column that links rows
    weights: Weights
    n_dropped: int
    source: pd.DataFrame  # the rows in use with all their columns, for grouping results

    @property
    def rows(self) -> Rows:
        return self.design.rows

    @property
    def timeline(self) -> Timeline:
        return Timeline(self.outcome, self.weights.row, self.clock)

    @property
    def clustered(self) -> bool:
        return bool(self.clustering.parts)

    @property
    def cluster_name(self) -> str:
        return str(self.clustering) if self.clustered else self.subject or "row"

    @property
    def groupings(self) -> list[Grouping]:
        """That of the clusters, and those of the group terms."""
        return [self.clustering, *(term.grouping for term in self.design.group_terms)]

    def _by_cluster(self, values: Array) -> Array:
        result = np.ones(len(self.clusters))
        result[self.cluster] = values
        return result

    @cached_property
    def cluster_weights(self) -> Array:
        """Each cluster's multiplier in the likelihood, where its rows share one."""
        return self._by_cluster(self.weights.row)

    @cached_property
    def cluster_copies(self) -> Array:
        """How many independent clusters each cluster stands for."""
        return self._by_cluster(self.weights.copies)

    @cached_property
    def unsplit_weights(self) -> Array:
        """Row weights for summaries of the covariates, under which splitting follow-up into pieces changes nothing.

        A row that starts as a censored row with the same covariates stops is only its continuation, and has weight 0.
        Where several rows meet so, the weight that stops is taken from the weight that starts. It does not matter
        which continues which, so no column of subjects is needed. The shape is ``(n_rows,)``.
        """
        rows, outcome, weights = self.rows, self.outcome, self.weights.row
        if outcome.start is None:
            return weights
        censored = np.flatnonzero(~outcome.event)
        later = np.flatnonzero(pd.Index(outcome.start).isin(outcome.time[censored]))
        earlier = censored[pd.Index(outcome.time[censored]).isin(outcome.start[later])]
        slopes = () if rows.groups is None else rows.groups.covariates
        both = np.append(earlier, later)
        times = np.append(outcome.time[earlier], outcome.start[later])
        keys = pd.DataFrame(dict(enumerate([times, *(x[both] for x in (*rows.X, rows.offset, *slopes))])), copy=False)
        meetings, distinct = pd.factorize(pd.util.hash_pandas_object(keys, index=False).to_numpy())
        at_stop, at_start = np.split(meetings, [len(earlier)])
        stopping = np.bincount(at_stop, weights[earlier], len(distinct))[at_start]
        starting = np.bincount(at_start, weights[later])[at_start]
        unsplit = weights.copy()
        unsplit[later] *= 1 - np.divide(stopping, starting, out=np.ones(len(later)), where=stopping < starting)
        return unsplit

    @cached_property
    def named_subjects(self) -> Subjects | None:
        """The rows as the ``subject`` column links them, if there is one. It refuses rows that overlap."""
        if self.subject is None:
            return None
        return by_column(self.frame[self.subject], self.outcome, self.cluster)

    def check_weights_by_cluster(self, remedy: str) -> None:
        """Refuse weights that vary within a cluster."""
        given = self.weights.given
        if (uneven := self._by_cluster(given)[self.cluster] != given).any():
            columns.refuse(self.weights.name, "varies within a cluster", self.frame.index, uneven, remedy)

    def with_weights(self, weights: Weights) -> "SurvivalData":
        return replace(self, weights=weights)

    def with_outcome(self, outcome: Outcome) -> "SurvivalData":
        return replace(self, outcome=outcome)

    def by_row(self) -> "SurvivalData":
        """The same data with each row as its own cluster."""
        return replace(self, cluster=np.arange(len(self.frame)), clusters=pd.RangeIndex(len(self.frame)))

    def clustered_by(self, grouping: Grouping) -> "SurvivalData":
        """The same data with other clusters, such as the levels of a group term."""
        clustering = grouping.anew()
        cluster = clustering.learn(self.frame, self.weights.learning_repeats())
        return replace(self, cluster=cluster, clusters=clustering.labels, clustering=clustering)

    def take(self, rows: Array) -> "SurvivalData":
        """The rows at some positions, perhaps repeated, with all that has been learned from the whole."""
        return replace(
            self,
            frame=self.frame.iloc[rows],
            source=self.source.iloc[rows],
            outcome=self.outcome.take(rows),
            design=self.design.take(rows),
            cluster=self.cluster[rows],
            weights=self.weights.take(rows),
        )

    def written_out(self, repeats: Array) -> "SurvivalData":
        """The data without weights, with each cluster there ``repeats`` times. Its copies keep its label."""
        per_row = repeats[self.cluster]
        rows = np.repeat(np.arange(len(per_row)), per_row)
        copy = np.arange(len(rows)) - (np.cumsum(per_row) - per_row)[rows]
        first_copies = np.cumsum(repeats) - repeats
        return replace(
            self.take(rows),
            cluster=first_copies[self.cluster[rows]] + copy,
            clusters=self.clusters.repeat(repeats),
            weights=Weights(np.ones(len(rows))),
            subject=None,  # the copies share their names, so only their clusters tell them apart
        )

    def name(self, *roles: str) -> str:
        """How the formula spells the first of these parts of the response that it has."""
        return next(str(self.formula.response[role]) for role in roles if role in self.formula.response)

    def grouping(self, by: str) -> tuple[Array, pd.Index]:
        """Each row's group by a column of the user's table, and the groups' labels."""
        if not isinstance(by, Hashable) or (isinstance(by, tuple) and by not in self.source):
            raise TypeError(
                f"by must be the name of one column, not {by!r}. To group by several, first join them into one column."
            )
        column = self.frame[by] if by in self.frame else cleaning.clean_labels(self.source, by)
        codes, labels = columns.categories(column)
        if (codes < 0).any():
            columns.refuse(by, "is missing", self.frame.index, codes < 0, "Group by a column that is complete.")
        return codes, labels

    def groups(self, by: str | None) -> Iterator[tuple[str, Array]]:
        """Each group by a column, as a name such as ``sex=male`` and a mask of the rows; or all the rows, unnamed."""
        if by is None:
            yield "", np.ones(len(self.frame), bool)
            return
        codes, labels = self.grouping(by)
        for code, label in enumerate(labels):
            yield f"{by}={label}", codes == code

    def columns_for(self, grouping: Grouping) -> list[str]:
        """Those of the user's table that a grouping is made of."""
        return variables(grouping.expressions, self.frame.columns)

    def find_groups(self, grouping: Grouping, newdata: Table) -> Array:
        """The group of each new row, or -1 for one that the fit has not seen."""
        for part in grouping.parts:
            if part.depends_on_other_rows(self.frame):
                part.refuse_new_rows()
        identifiers = [part.column for part in grouping.expressions]
        return grouping.find(clean_new(newdata, self.frame[self.columns_for(grouping)], identifiers))

    def find_clusters(self, newdata: Table) -> Array:
        """The same, for the clusters."""
        return self.find_groups(self.clustering, newdata)

    def row_hashes(self) -> Array:
        """Of each row's outcome and weight."""
        outcome = self.outcome
        parts = [outcome.time, outcome.status, self.weights.given]
        for times in (outcome.start, outcome.upper):
            parts.append(np.zeros(len(outcome.time)) if times is None else times)
        return pd.util.hash_pandas_object(pd.DataFrame(dict(enumerate(parts))), index=False).to_numpy()

    def cluster_hashes(self, row_hashes: Array | None = None) -> Array:
        """A hash of each cluster's rows, whatever their order; by default, of their outcomes."""
        return _summed_hashes(self.cluster, self.row_hashes() if row_hashes is None else row_hashes)

    def fingerprint(self, group: Array | None = None) -> str:
        """The same for the same outcomes in any order and, given ``group``, grouped alike."""
        hashes = _summed_hashes(np.arange(len(self.cluster)) if group is None else group, self.row_hashes())
        return hashlib.sha256(np.sort(hashes)).hexdigest()
