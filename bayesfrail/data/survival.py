"""Checked survival data."""

import hashlib
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesfrail._types import Array, TableLike
from bayesfrail.data import cleaning
from bayesfrail.data.knots import KnotPlacer
from bayesfrail.data.response import Response
from bayesfrail.data.subjects import Subjects, link_rows_by_column
from bayesfrail.data.ties import TieResolver
from bayesfrail.data.weights import Weights
from bayesfrail.formula.parser import Formula, required_columns
from bayesfrail.io import columns
from bayesfrail.terms.design import Design, DesignRows
from bayesfrail.terms.factors import Grouping
from bayesfrail.terms.new_data import clean_new_data


def _summed_hashes(group: Array, row_hashes: Array) -> Array:
    hashes = np.zeros(int(group.max()) + 1, np.uint64)
    np.add.at(hashes, group, row_hashes)
    return hashes


@dataclass(frozen=True)
class SurvivalData:
    formula: Formula
    frame: pd.DataFrame  # the columns and rows in use, cleaned
    response: Response
    tie_resolver: TieResolver
    design: Design
    cluster: Array
    cluster_labels: pd.Index  # the labels; without cluster(), one for each subject if they are named, or else each row
    clustering: Grouping  # finds the cluster of a new row
    subject_column: str | None  # the column that links rows
    weights: Weights
    n_dropped: int
    source_frame: pd.DataFrame  # the rows in use with all their columns, for grouping results

    @property
    def rows(self) -> DesignRows:
        return self.design.rows

    @property
    def knot_placer(self) -> KnotPlacer:
        return KnotPlacer(self.response, self.weights.row_weights, self.tie_resolver)

    @property
    def is_clustered(self) -> bool:
        return bool(self.clustering.evaluators)

    @property
    def cluster_name(self) -> str:
        return str(self.clustering) if self.is_clustered else self.subject_column or "row"

    @property
    def groupings(self) -> list[Grouping]:
        """That of the clusters, and those of the group terms."""
        return [self.clustering, *(term.grouping for term in self.design.group_terms)]

    def _by_cluster(self, values: Array) -> Array:
        result = np.ones(len(self.cluster_labels))
        result[self.cluster] = values
        return result

    @cached_property
    def cluster_weights(self) -> Array:
        """Each cluster's multiplier in the likelihood, where its rows share one."""
        return self._by_cluster(self.weights.row_weights)

    @cached_property
    def cluster_frequencies(self) -> Array:
        """How many independent clusters each cluster stands for."""
        return self._by_cluster(self.weights.frequencies)

    @cached_property
    def split_invariant_weights(self) -> Array:
        """Row weights for summaries of the covariates, under which splitting follow-up into pieces changes nothing.

        A row that starts as a censored row with the same covariates stops is only its continuation, and has weight 0.
        Where several rows meet so, the weight that stops is taken from the weight that starts. It does not matter
        which continues which, so no column of subjects is needed. The shape is ``(n_rows,)``.
        """
        rows, outcome, weights = self.rows, self.response, self.weights.row_weights
        if outcome.start is None:
            return weights
        censored = np.flatnonzero(~outcome.has_event)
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
        if self.subject_column is None:
            return None
        return link_rows_by_column(self.frame[self.subject_column], self.response, self.cluster)

    def check_weights_by_cluster(self, remedy: str) -> None:
        """Refuse weights that vary within a cluster."""
        given = self.weights.raw
        if (uneven := self._by_cluster(given)[self.cluster] != given).any():
            columns.raise_column_error(self.weights.name, "varies within a cluster", self.frame.index, uneven, remedy)

    def with_weights(self, weights: Weights) -> "SurvivalData":
        return replace(self, weights=weights)

    def with_response(self, outcome: Response) -> "SurvivalData":
        return replace(self, response=outcome)

    def with_rows_as_clusters(self) -> "SurvivalData":
        """The same data with each row as its own cluster."""
        return replace(self, cluster=np.arange(len(self.frame)), cluster_labels=pd.RangeIndex(len(self.frame)))

    def with_clustering(self, grouping: Grouping) -> "SurvivalData":
        """The same data with other clusters, such as the levels of a group term."""
        clustering = grouping.unfitted_copy()
        cluster = clustering.fit_transform(self.frame, self.weights.encoding_repeats())
        return replace(self, cluster=cluster, cluster_labels=clustering.labels, clustering=clustering)

    def take(self, rows: Array) -> "SurvivalData":
        """The rows at some positions, perhaps repeated, with all that has been learned from the whole."""
        return replace(
            self,
            frame=self.frame.iloc[rows],
            source_frame=self.source_frame.iloc[rows],
            response=self.response.take(rows),
            design=self.design.take(rows),
            cluster=self.cluster[rows],
            weights=self.weights.take(rows),
        )

    def repeat_clusters(self, repeats: Array) -> "SurvivalData":
        """The data without weights, with each cluster there ``repeats`` times. Its copies keep its label."""
        per_row = repeats[self.cluster]
        rows = np.repeat(np.arange(len(per_row)), per_row)
        copy = np.arange(len(rows)) - (np.cumsum(per_row) - per_row)[rows]
        first_copies = np.cumsum(repeats) - repeats
        return replace(
            self.take(rows),
            cluster=first_copies[self.cluster[rows]] + copy,
            cluster_labels=self.cluster_labels.repeat(repeats),
            weights=Weights(np.ones(len(rows))),
            subject_column=None,  # the copies share their names, so only their clusters tell them apart
        )

    def response_name(self, *roles: str) -> str:
        """How the formula spells the first of these parts of the response that it has."""
        return next(str(self.formula.response[role]) for role in roles if role in self.formula.response)

    def factorize_column(self, by: str) -> tuple[Array, pd.Index]:
        """Each row's group by a column of the user's table, and the groups' labels."""
        if not isinstance(by, Hashable) or (isinstance(by, tuple) and by not in self.source_frame):
            raise TypeError(
                f"by must be the name of one column, not {by!r}. To group by several, first join them into one column."
            )
        column = self.frame[by] if by in self.frame else cleaning.clean_labels(self.source_frame, by)
        codes, labels = columns.codes_and_levels(column)
        if (codes < 0).any():
            columns.raise_column_error(
                by, "is missing", self.frame.index, codes < 0, "Group by a column that is complete."
            )
        return codes, labels

    def iter_group_masks(self, by: str | None) -> Iterator[tuple[str, Array]]:
        """Each group by a column, as a name such as ``sex=male`` and a mask of the rows; or all the rows, unnamed."""
        if by is None:
            yield "", np.ones(len(self.frame), bool)
            return
        codes, labels = self.factorize_column(by)
        for code, label in enumerate(labels):
            yield f"{by}={label}", codes == code

    def grouping_columns(self, grouping: Grouping) -> list[str]:
        """Those of the user's table that a grouping is made of."""
        return required_columns(grouping.expressions, self.frame.columns)

    def find_groups(self, grouping: Grouping, newdata: TableLike) -> Array:
        """The group of each new row, or -1 for one that the fit has not seen."""
        for part in grouping.evaluators:
            if part.depends_on_other_rows(self.frame):
                part.raise_row_dependent_error()
        identifiers = [part.column for part in grouping.expressions]
        return grouping.find_codes(clean_new_data(newdata, self.frame[self.grouping_columns(grouping)], identifiers))

    def find_clusters(self, newdata: TableLike) -> Array:
        """The same, for the clusters."""
        return self.find_groups(self.clustering, newdata)

    def row_hashes(self) -> Array:
        """Of each row's outcome and weight."""
        outcome = self.response
        parts = [outcome.time, outcome.status, self.weights.raw]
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
