"""Linking ``(start, stop]`` rows into subjects, by a column that names them or else by their times.

Two rows *adjoin* if one starts just as the other stops. A ``subject``, ``group`` or ``cluster`` is ``(n_rows,)`` codes.
"""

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
    subject_of_row : ndarray
        Each row's subject, numbered from 0.
    start : ndarray
        Each row's start time.
    ambiguous_rows : ndarray
        The positions of the rows for which it is only a guess whether they continue another row, or which.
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
        """The position of the row before each row in its subject. A subject's first row points to itself."""
        previous = np.empty_like(self._order)
        previous[self._order] = np.roll(self._order, 1)
        previous[self.first_rows] = self.first_rows
        return previous

    def has_earlier_marked_row(self, marked: Array) -> Array:
        """Return, for each row, whether an earlier row of its subject is ``marked``."""
        n_before = np.empty(len(marked), np.int64)
        n_before[self._order] = np.cumsum(marked[self._order]) - marked[self._order]
        return n_before > n_before[self.first_rows][self.subject_of_row]


def _consecutive_rows(group: Array, response: Response) -> tuple[Array, Array]:
    """Return the positions of the rows that are not the earliest of their group, and of the row before each."""
    order = np.lexsort((response.time, response.entry, group))
    same_group = np.diff(group[order]) == 0
    return order[1:][same_group], order[:-1][same_group]


def _overlapping_rows(group: Array, response: Response) -> Array:
    """Return the positions of the rows that start before the previous row of their group has stopped."""
    later, earlier = _consecutive_rows(group, response)
    return later[response.entry[later] < response.time[earlier]]


def check_no_overlaps(name: object, index: pd.Index, subject: Array, response: Response) -> None:
    """Refuse a subject with two rows at risk at once. ``name`` is the column that gave ``subject``."""
    if (overlapping := _overlapping_rows(subject, response)).size:
        remedy = "One subject's rows are (start, stop] intervals that do not overlap: check the column and the times."
        fault = "names a subject who is at risk twice at once"
        columns.raise_column_error(name, fault, index, np.sort(overlapping), remedy)


def _combination_codes(*keys: Array) -> Array:
    """Return a code from 0 for each row, shared by the rows that agree in all the keys."""
    return pd.DataFrame(dict(enumerate(keys))).groupby(list(range(len(keys)))).ngroup().to_numpy(np.int64)


def link_rows_by_column(column: pd.Series, response: Response, cluster: Array) -> Subjects:
    """Return the subjects that a column names.

    If rows of one name overlap, as when every cluster has a "left" and a "right", names are taken within clusters.
    """
    subject = columns.codes_and_levels(column)[0]
    if _overlapping_rows(subject, response).size:
        subject = _combination_codes(cluster, subject)
    check_no_overlaps(column.name, column.index, subject, response)
    return Subjects(subject, response.entry, np.zeros(0, np.int64))


def _link_adjoining(previous: Array, group: Array, response: Response) -> Array:
    """Return ``previous`` with each unlinked row linked to a row of its group that stops as it starts, if one is free.

    ``previous`` is the position of the row that each row continues, or -1. No row is continued twice.
    """
    rows = np.arange(len(group))
    stops = pd.DataFrame({"group": group, "time": response.time, "earlier": rows})
    starts = pd.DataFrame({"group": group, "time": response.entry, "later": rows})
    # Splitting follow-up leaves a row censored, so censored rows are continued first.
    stops = stops.iloc[np.argsort(response.has_event, kind="stable")]
    unlinked = [stops[~stops["earlier"].isin(previous)], starts[previous < 0]]
    ranked = [table.assign(tie_rank=table.groupby(["group", "time"]).cumcount()) for table in unlinked]
    pairs = ranked[0].merge(ranked[1], on=["group", "time", "tie_rank"])
    linked = previous.copy()
    linked[pairs["later"]] = pairs["earlier"]
    return linked


def _chain_codes(previous: Array) -> Array:
    """Return a code from 0 for each row, shared by the rows that ``previous`` links into one chain."""
    head = np.where(previous < 0, np.arange(len(previous)), previous)
    while not np.array_equal(further := head[head], head):
        head = further
    return np.unique(head, return_inverse=True)[1]


def count_adjoining_rows(group: Array, response: Response, among: Array | slice = slice(None)) -> Array:
    """Return, for each row, how many rows of its group stop just as it starts, counting only rows in ``among``."""
    time_codes = _combination_codes(np.tile(group, 2), np.append(response.time, response.entry))
    stops, starts = np.split(time_codes, 2)
    return np.bincount(stops[among], minlength=time_codes.max() + 1)[starts]


def find_continuation_rows(cluster: Array, response: Response, marked: Array) -> Array:
    """Return the positions of the rows that start just as a ``marked`` row stops, and are next in its cluster."""
    if response.start is None:
        return np.zeros(0, np.int64)
    later, earlier = _consecutive_rows(cluster, response)
    return np.sort(later[marked[earlier] & (response.start[later] == response.time[earlier])])


def has_no_overlaps(cluster: Array, response: Response) -> Array:
    """Return, for each cluster, whether no two of its rows are at risk at once, so that it may be one subject."""
    return np.bincount(cluster[_overlapping_rows(cluster, response)], minlength=cluster.max() + 1) == 0


def one_subject_per_row(response: Response) -> Subjects:
    return Subjects(np.arange(len(response.time)), response.entry, np.zeros(0, np.int64))


def link_rows_by_time(response: Response, cluster: Array | None, pattern: Array, late_entry: bool) -> Subjects:
    """Return subjects made of the adjoining rows in each cluster, linking first those of one covariate ``pattern``.

    Without ``cluster``, nothing is linked. ``late_entry`` says that rows are meant to be subjects: only rows of one
    pattern are then linked, and neither a few adjoining rows nor any gaps in time make a row ambiguous.
    """
    unlinked = np.full(len(pattern), -1)
    if cluster is None:
        previous = unlinked
        is_ambiguous = count_adjoining_rows(np.zeros(len(pattern), np.int64), response) > 0
    else:
        same_pattern = _link_adjoining(unlinked, _combination_codes(cluster, pattern), response)
        previous = same_pattern if late_entry else _link_adjoining(same_pattern, cluster, response)
        has_overlaps = np.isin(cluster, cluster[_overlapping_rows(cluster, response)])
        n_adjoining = count_adjoining_rows(cluster, response)
        # Among members who are at risk together, a join may be chance. A lone member's gap may be another member.
        is_ambiguous = (n_adjoining > 1) | ((n_adjoining > 0) & (same_pattern < 0) & (has_overlaps | late_entry))
        if not late_entry:
            later = _consecutive_rows(cluster, response)[0]
            is_ambiguous[later] |= ~has_overlaps[later] & (previous[later] < 0)
    if late_entry and is_ambiguous.mean() <= MAX_CHANCE_JOIN_SHARE:
        is_ambiguous[:] = False
    return Subjects(_chain_codes(previous), response.entry, np.flatnonzero(is_ambiguous))
