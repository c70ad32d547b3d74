"""Checked survival data: the response, design, clusters and weights of the rows that a model uses.

A *grouping* divides the rows by some of their columns, as ``cluster(g)`` and the group term ``(1 | g)`` do. An event is
*terminal* if it ends follow-up, and otherwise *recurrent*.
"""

import hashlib
import itertools
import re
from collections.abc import Collection, Hashable, Iterable, Iterator
from dataclasses import dataclass, field, replace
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
from bayesfrail.errors import check_choice
from bayesfrail.formula.parser import required_columns
from bayesfrail.io import columns
from bayesfrail.terms.design import Design, DesignRows
from bayesfrail.terms.factors import Grouping
from bayesfrail.terms.formula import Formula
from bayesfrail.terms.new_data import clean_new_data


def _summed_hashes(group: Array, row_hashes: Array) -> Array:
    """Return the sum of the row hashes in each group, which does not depend on the order of the rows."""
    hashes = np.zeros(int(group.max()) + 1, np.uint64)
    np.add.at(hashes, group, row_hashes)
    return hashes


def _check_no_mismatch(what: str, mismatch: str) -> None:
    """Raise if there is a ``mismatch`` of time scales. ``what`` names the computation, for the message."""
    if mismatch:
        raise ValueError(
            f"{what} needs the events to run on one clock, but they run on different clocks: {mismatch}. "
            "Give every formula the same times, as in Surv(start, stop, status)."
        )


@dataclass(frozen=True)
class SurvivalData:
    """The rows of a table that have no missing value, checked against one formula and encoded.

    ``MultiEventData`` is the same for a dict of formulas. Code that iterates over ``parts`` works for either.
    """

    formula: Formula
    frame: pd.DataFrame  # the columns and rows in use, cleaned
    response: Response
    tie_resolver: TieResolver  # merges times that differ only by rounding
    design: Design
    cluster: Array  # (n_rows,) codes from 0
    cluster_labels: pd.Index  # without cluster(), the clusters are the subjects if subject= is given, and else the rows
    clustering: Grouping  # finds the cluster of a new row
    subject_column: str | None  # the column that links rows into subjects
    weights: Weights
    n_dropped: int  # rows dropped for missing values
    source_frame: pd.DataFrame  # the rows in use with all their columns, so that by= can name any
    recurrent: tuple[str, ...] = field(default=(), kw_only=True)  # the named events that do not end follow-up
    is_at_risk: Array | None = field(default=None, kw_only=True)  # (n_rows,), if some rows cannot have this event

    @property
    def rows(self) -> DesignRows:
        return self.design.rows

    @property
    def parts(self) -> dict[str, "SurvivalData"]:
        """The data of each type of event, by name. A single formula has one event, whose name is empty."""
        return {"": self}

    def with_parts(self, parts: Iterable["SurvivalData"]) -> "SurvivalData":
        """Return the data of the same events, made from new ``parts``."""
        (part,) = parts
        return part

    @property
    def has_named_events(self) -> bool:
        """Whether the formulas came in a dict, even a dict of one."""
        return "" not in self.parts

    @property
    def formula_texts(self) -> str | dict[str, str]:
        """The formula, or the dict of formulas, as the user gave it."""
        texts = {name: part.formula.text for name, part in self.parts.items()}
        return texts if self.has_named_events else self.formula.text

    @cached_property
    def is_terminal(self) -> Array:
        """Whether each event ends follow-up, as ``(n_events,)``."""
        return np.array([name not in self.recurrent for name in self.parts])

    @property
    def has_terminal_event(self) -> Array:
        """Whether each row ends in a terminal event, as ``(n_rows,)``."""
        masks = [part.response.has_event for part, terminal in zip(self.parts.values(), self.is_terminal) if terminal]
        return np.logical_or.reduce([np.zeros(len(self.cluster), bool), *masks])

    def event_index(self, event: str | None) -> int:
        """Return the position of the event that a user names. ``event`` may be None if there is only one."""
        names = list(self.parts)
        if event is not None and not self.has_named_events:
            raise ValueError(f"event={event!r} picks from a dict of formulas, but this fit has one formula.")
        if event is None and len(names) > 1:
            raise ValueError(
                f"This model has several events. Pick one with event=, from {columns.format_values(names, 20)}."
            )
        return 0 if event is None else names.index(check_choice("event", event, names))

    def _differing_times(self, names: Collection[str]) -> str:
        """Return a phrase that names two of these events whose times differ, or ``""`` if all agree."""
        for first, second in itertools.pairwise(names):
            one = self.parts[first].response
            other = self.parts[second].response
            if not (np.array_equal(one.entry, other.entry) and np.array_equal(one.time, other.time)):
                return f"'{first}' and '{second}' have different times"
        return ""

    @cached_property
    def time_scale_mismatch(self) -> str:
        """The reason that the events do not share a time scale, or ``""`` if they do."""
        for name in self.recurrent:
            if self.parts[name].response.start is None:
                return f"'{name}' has no start, so its clock begins again at each recurrence"
        return self._differing_times(self.parts)

    def check_common_time_scale(self, what: str) -> None:
        """Raise unless all the events share a time scale. ``what`` names the computation that needs one."""
        _check_no_mismatch(what, self.time_scale_mismatch)

    def check_terminal_time_scale(self) -> None:
        """Refuse to compute survival unless the terminal events share a time scale."""
        if self.time_scale_mismatch:
            _check_no_mismatch(
                "Survival", self._differing_times([name for name in self.parts if name not in self.recurrent])
            )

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
        """The grouping of the clusters, followed by that of each group term."""
        return [self.clustering, *(term.grouping for term in self.design.group_terms)]

    def _by_cluster(self, values: Array) -> Array:
        """Return ``(n_clusters,)`` values from ``(n_rows,)`` ones that are constant within each cluster."""
        result = np.ones(len(self.cluster_labels))
        result[self.cluster] = values
        return result

    @cached_property
    def cluster_weights(self) -> Array:
        """Each cluster's weight in the likelihood, which holds only if its rows have equal weights."""
        return self._by_cluster(self.weights.row_weights)

    @cached_property
    def cluster_frequencies(self) -> Array:
        """The number of independent clusters that each cluster stands for."""
        return self._by_cluster(self.weights.frequencies)

    @cached_property
    def split_invariant_weights(self) -> Array:
        """Row weights for summaries of the covariates, under which splitting follow-up into pieces changes nothing.

        A row continues a censored row if it starts when that one stops, with the same covariates. It then has weight 0.
        Where several rows meet in this way, the weight that stops is subtracted from the weight that starts. It does
        not matter which continues which, so no column of subjects is needed. The shape is ``(n_rows,)``.
        """
        rows = self.rows
        response = self.response
        weights = self.weights.row_weights
        if response.start is None:
            return weights
        censored = np.flatnonzero(~response.has_event)
        later = np.flatnonzero(pd.Index(response.start).isin(response.time[censored]))
        earlier = censored[pd.Index(response.time[censored]).isin(response.start[later])]
        slopes = () if rows.groups is None else rows.groups.covariates
        adjoining = np.append(earlier, later)
        times = np.append(response.time[earlier], response.start[later])
        covariates = [x[adjoining] for x in (*rows.X, rows.offset, *slopes)]
        keys = pd.DataFrame(dict(enumerate([times, *covariates])), copy=False)
        key_codes, distinct_keys = pd.factorize(pd.util.hash_pandas_object(keys, index=False).to_numpy())
        stop_codes, start_codes = np.split(key_codes, [len(earlier)])
        stopping_weight = np.bincount(stop_codes, weights[earlier], len(distinct_keys))[start_codes]
        starting_weight = np.bincount(start_codes, weights[later])[start_codes]
        unsplit = weights.copy()
        unsplit[later] *= 1 - np.divide(
            stopping_weight, starting_weight, out=np.ones(len(later)), where=stopping_weight < starting_weight
        )
        return unsplit

    @cached_property
    def named_subjects(self) -> Subjects | None:
        """The subjects that ``subject_column`` names, or None without one. Rows that overlap are refused."""
        if self.subject_column is None:
            return None
        return link_rows_by_column(self.frame[self.subject_column], self.response, self.cluster)

    def check_weights_by_cluster(self, remedy: str) -> None:
        """Refuse weights that vary within a cluster."""
        raw = self.weights.raw
        if (varies := self._by_cluster(raw)[self.cluster] != raw).any():
            columns.raise_column_error(self.weights.name, "varies within a cluster", self.frame.index, varies, remedy)

    def with_weights(self, weights: Weights) -> "SurvivalData":
        return replace(self, weights=weights)

    def with_response(self, response: Response) -> "SurvivalData":
        return replace(self, response=response)

    def with_rows_as_clusters(self) -> "SurvivalData":
        """Return the data with each row as a separate cluster."""
        return replace(self, cluster=np.arange(len(self.frame)), cluster_labels=pd.RangeIndex(len(self.frame)))

    def with_clustering(self, grouping: Grouping) -> "SurvivalData":
        """Return the data clustered by another grouping, such as that of a group term."""
        clustering = grouping.unfitted_copy()
        cluster = clustering.fit_transform(self.frame, self.weights.encoding_repeats())
        return replace(self, cluster=cluster, cluster_labels=clustering.labels, clustering=clustering)

    def take(self, rows: Array) -> "SurvivalData":
        """Return the rows at some positions, perhaps repeated, with the encoding learned from all the rows."""
        return replace(
            self,
            frame=self.frame.iloc[rows],
            source_frame=self.source_frame.iloc[rows],
            response=self.response.take(rows),
            design=self.design.take(rows),
            cluster=self.cluster[rows],
            weights=self.weights.take(rows),
            is_at_risk=None if self.is_at_risk is None else self.is_at_risk[rows],
        )

    def with_rows_at_risk(self, is_at_risk: Array) -> "SurvivalData":
        """Mark the rows at risk of the event, such as those in the state that a transition leaves. Censor the rest."""
        response = replace(self.response, status=self.response.status * is_at_risk)
        return replace(self, response=response, is_at_risk=is_at_risk)

    @property
    def positions_at_risk(self) -> Array:
        """The positions of the rows at risk of the event."""
        return np.arange(len(self.cluster)) if self.is_at_risk is None else np.flatnonzero(self.is_at_risk)

    def take_at_risk(self) -> "SurvivalData":
        """Return the rows at risk of the event, the only ones in its likelihood."""
        return self if self.is_at_risk is None else replace(self.take(self.positions_at_risk), is_at_risk=None)

    def repeat_clusters(self, repeats: Array) -> "SurvivalData":
        """Return unweighted data with ``repeats[k]`` copies of cluster ``k``, which all keep its label."""
        row_repeats = repeats[self.cluster]
        rows = np.repeat(np.arange(len(row_repeats)), row_repeats)
        copy_number = np.arange(len(rows)) - (np.cumsum(row_repeats) - row_repeats)[rows]
        first_copies = np.cumsum(repeats) - repeats
        return replace(
            self.take(rows),
            cluster=first_copies[self.cluster[rows]] + copy_number,
            cluster_labels=self.cluster_labels.repeat(repeats),
            weights=Weights(np.ones(len(rows))),
            subject_column=None,  # the copies share their subject IDs, so only their clusters tell them apart
        )

    def response_name(self, *roles: str) -> str:
        """Return the formula's text for the first of ``roles``, such as ``"status"``, that its response has."""
        return next(str(self.formula.response[role]) for role in roles if role in self.formula.response)

    @property
    def time_name(self) -> str:
        """The label of a time axis: the name of the response's time, or "time" for a name such as ``stop``."""
        name = self.response_name("time", "lower")
        return "time" if re.fullmatch(r"(t|time)?[._]?(stop|end|exit)([._]?time)?", name, re.IGNORECASE) else name

    def factorize_column(self, by: str) -> tuple[Array, pd.Index]:
        """Return each row's code by the column ``by`` of the user's table, and the codes' labels."""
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
        """Yield a name, such as ``sex=male``, and a row mask for each value of ``by``; for None, all rows, unnamed."""
        if by is None:
            yield "", np.ones(len(self.frame), bool)
            return
        codes, labels = self.factorize_column(by)
        for code, label in enumerate(labels):
            yield f"{by}={label}", codes == code

    def grouping_columns(self, grouping: Grouping) -> list[str]:
        """Return the names of the user's columns that a grouping is made of."""
        return required_columns(grouping.expressions, self.frame.columns)

    def find_groups(self, grouping: Grouping, newdata: TableLike) -> Array:
        """Return the group of each new row, or -1 for a group that the fit has not seen."""
        for evaluator in grouping.evaluators:
            if evaluator.depends_on_other_rows(self.frame):
                evaluator.raise_row_dependent_error()
        identifiers = [expression.column for expression in grouping.expressions]
        return grouping.find_codes(clean_new_data(newdata, self.frame[self.grouping_columns(grouping)], identifiers))

    def find_clusters(self, newdata: TableLike) -> Array:
        """Return the cluster of each new row, or -1 for a cluster that the fit has not seen."""
        return self.find_groups(self.clustering, newdata)

    def row_hashes(self) -> Array:
        """Return a hash of each row's response and weight."""
        response = self.response
        fields = [response.time, response.status, self.weights.raw]
        for times in (response.start, response.upper):
            fields.append(np.zeros(len(response.time)) if times is None else times)
        return pd.util.hash_pandas_object(pd.DataFrame(dict(enumerate(fields))), index=False).to_numpy()

    def cluster_hashes(self, row_hashes: Array | None = None) -> Array:
        """Return a hash of each cluster's rows, whatever their order; by default, of their responses and weights."""
        return _summed_hashes(self.cluster, self.row_hashes() if row_hashes is None else row_hashes)

    def fingerprint(self, group: Array | None = None) -> str:
        """Return a hash of the responses and weights that ignores their order. With ``group``, it covers that too."""
        hashes = _summed_hashes(np.arange(len(self.cluster)) if group is None else group, self.row_hashes())
        return hashlib.sha256(np.sort(hashes)).hexdigest()
