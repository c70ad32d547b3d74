"""Which ``(start, stop]`` rows are one subject's."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesfrail._types import Array
from bayesfrail.data.response import Response
from bayesfrail.io import columns

MAX_CHANCE_JOIN_SHARE = 0.2  # the share of late entrants that may by chance enter just as another row ends


@dataclass(frozen=True)
class Subjects:
    """Rows linked into subjects.

    Attributes
    ----------
    of_row : ndarray
        Each row's subject, numbered from 0.
    start : ndarray
        Of each row.
    unsettled : ndarray
        The positions of the rows of which it is only a guess whether, or whom, they continue.
    """

    subject_of_row: Array
    start: Array
    ambiguous_rows: Array

    @cached_property
    def _order(self) -> Array:
        return np.lexsort((self.start, self.subject_of_row))

    @cached_property
    def first_rows(self) -> Array:
        """The position of each subject's earliest row."""
        return self._order[np.flatnonzero(np.diff(self.subject_of_row[self._order], prepend=-1))]

    @cached_property
    def last_rows(self) -> Array:
        """The position of each subject's latest row."""
        return self._order[np.cumsum(np.bincount(self.subject_of_row)) - 1]

    @cached_property
    def previous_rows(self) -> Array:
        """For each row, the position of its subject's row before it; for a first row, its own."""
        previous = np.empty_like(self._order)
        previous[self._order] = np.roll(self._order, 1)
        previous[self.first_rows] = self.first_rows
        return previous

    def has_earlier_marked_row(self, marked: Array) -> Array:
        """For each row, whether an earlier row of its subject is ``marked``."""
        earlier = np.empty(len(marked), np.int64)
        earlier[self._order] = np.cumsum(marked[self._order]) - marked[self._order]
        return earlier > earlier[self.first_rows][self.subject_of_row]


def _consecutive(group: Array, outcome: Response) -> tuple[Array, Array]:
    """Each row that is not the earliest of its group, and the row before it."""
    order = np.lexsort((outcome.time, outcome.entry, group))
    within = np.diff(group[order]) == 0
    return order[1:][within], order[:-1][within]


def _overlapping(group: Array, outcome: Response) -> Array:
    """The rows that start before the one before them in their group has stopped."""
    later, earlier = _consecutive(group, outcome)
    return later[outcome.entry[later] < outcome.time[earlier]]


def check_no_overlaps(name: object, index: pd.Index, subject: Array, outcome: Response) -> None:
    """Of rows whose ``subject`` is known from the column ``name``."""
    if (overlapping := _overlapping(subject, outcome)).size:
        remedy = "One subject's rows are (start, stop] intervals that do not overlap: check the column and the times."
        fault = "names a subject who is at risk twice at once"
        columns.raise_column_error(name, fault, index, np.sort(overlapping), remedy)


def _numbered(*keys: Array) -> Array:
    """A number from 0 for each combination of the keys."""
    return pd.DataFrame(dict(enumerate(keys))).groupby(list(range(len(keys)))).ngroup().to_numpy(np.int64)


def link_rows_by_column(column: pd.Series, outcome: Response, cluster: Array) -> Subjects:
    """The subjects that a column names. Names that recur in each cluster, such as "left" and "right", are its own."""
    named = columns.codes_and_levels(column)[0]
    if _overlapping(named, outcome).size:
        named = _numbered(cluster, named)
    check_no_overlaps(column.name, column.index, named, outcome)
    return Subjects(named, outcome.entry, np.zeros(0, np.int64))


def _pair(previous: Array, group: Array, outcome: Response) -> Array:
    """``previous`` with each row that has none given a row of its group that stops as it starts, and is still free."""
    rows = np.arange(len(group))
    stops = pd.DataFrame({"group": group, "time": outcome.time, "earlier": rows})
    starts = pd.DataFrame({"group": group, "time": outcome.entry, "later": rows})
    stops = stops.iloc[np.argsort(outcome.has_event, kind="stable")]  # a split leaves a row censored, so those go first
    sides = [stops[~stops["earlier"].isin(previous)], starts[previous < 0]]
    in_turn = [side.assign(turn=side.groupby(["group", "time"]).cumcount()) for side in sides]
    pairs = in_turn[0].merge(in_turn[1], on=["group", "time", "turn"])
    paired = previous.copy()
    paired[pairs["later"]] = pairs["earlier"]
    return paired


def _chains(previous: Array) -> Array:
    """A number from 0 for each chain of rows."""
    head = np.where(previous < 0, np.arange(len(previous)), previous)
    while not np.array_equal(further := head[head], head):
        head = further
    return np.unique(head, return_inverse=True)[1]


def count_adjoining_rows(group: Array, outcome: Response, ends: Array | slice = slice(None)) -> Array:
    """For each row, how many of the rows ``ends`` in its group stop just as it starts."""
    moments = _numbered(np.tile(group, 2), np.append(outcome.time, outcome.entry))
    stops, starts = np.split(moments, 2)
    return np.bincount(stops[ends], minlength=moments.max() + 1)[starts]


def find_continuation_rows(cluster: Array, outcome: Response, marked: Array) -> Array:
    """The rows that start just as a ``marked`` one stops, where nothing of their cluster comes between."""
    if outcome.start is None:
        return np.zeros(0, np.int64)
    later, earlier = _consecutive(cluster, outcome)
    return np.sort(later[marked[earlier] & (outcome.start[later] == outcome.time[earlier])])


def has_no_overlaps(cluster: Array, outcome: Response) -> Array:
    """For each cluster, whether no two of its rows are at risk at once, so that it may be one subject."""
    return np.bincount(cluster[_overlapping(cluster, outcome)], minlength=cluster.max() + 1) == 0


def one_subject_per_row(outcome: Response) -> Subjects:
    """Each row as a subject."""
    return Subjects(np.arange(len(outcome.time)), outcome.entry, np.zeros(0, np.int64))


def link_rows_by_time(outcome: Response, cluster: Array | None, kind: Array, late_entry: bool) -> Subjects:
    """Link the rows of a cluster that join end to start, first those of the same ``kind`` of covariates.

    ``late_entry`` says that rows are meant to be subjects, so that a few joins and any gaps prove nothing.
    """
    alone = np.full(len(kind), -1)
    if cluster is None:
        previous = alone
        unsettled = count_adjoining_rows(np.zeros(len(kind), np.int64), outcome) > 0
    else:
        split = _pair(alone, _numbered(cluster, kind), outcome)
        previous = split if late_entry else _pair(split, cluster, outcome)
        side_by_side = np.isin(cluster, cluster[_overlapping(cluster, outcome)])
        candidates = count_adjoining_rows(cluster, outcome)
        # Among members who are at risk together, a join may be chance. A lone member's gap may be another member.
        unsettled = (candidates > 1) | ((candidates > 0) & (split < 0) & (side_by_side | late_entry))
        if not late_entry:
            later = _consecutive(cluster, outcome)[0]
            unsettled[later] |= ~side_by_side[later] & (previous[later] < 0)
    if late_entry and unsettled.mean() <= MAX_CHANCE_JOIN_SHARE:
        unsettled[:] = False
    return Subjects(_chains(previous), outcome.entry, np.flatnonzero(unsettled))
