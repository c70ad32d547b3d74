"""The rows from which a prediction of several events learns what each cluster has shown."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesfrail._types import Array, Table
from bayesfrail.data import subjects
from bayesfrail.data.multi_event import SeveralData
from bayesfrail.data.multi_event_preparation import check_endings, prepare_several
from bayesfrail.data.new_rows.memberships import place
from bayesfrail.data.new_rows.outcomes import status_as_fitted
from bayesfrail.data.response import Outcome
from bayesfrail.data.survival import SurvivalData
from bayesfrail.errors import warn
from bayesfrail.io import columns
from bayesfrail.model.stacking import stacked_outcome
from bayesfrail.terms.group_specific import UNKNOWN


def _encoded_as(fitted: SurvivalData, own: SurvivalData) -> SurvivalData:
    rows = fitted.design.encode_new(own.source)
    if fitted.design.group_terms:
        rows, _ = place(fitted, rows, own.source, by_cluster=False)
        unknown = (rows.in_groups.level == UNKNOWN).any(axis=0)
        if unknown.any():
            remedy = "A history shows the frailty only given its groups' effects: refit with these rows."
            grouping = fitted.design.group_terms[0].grouping
            columns.refuse(grouping, "has a level that is missing or new", own.source.index, unknown, remedy)
    start = None if own.outcome.start is None else fitted.clock.snap(own.outcome.start)
    status = status_as_fitted(fitted, own.frame, own.outcome.status)
    outcome = Outcome(fitted.clock.snap(own.outcome.time), status, start)
    return replace(own, design=fitted.design.with_rows(rows), outcome=outcome)


def read_history(fitted: SeveralData, table: Table) -> SeveralData:
    """Other rows, with their responses and clusters, encoded as those fitted were."""
    if not fitted.clustered:
        raise ValueError("history= tells of a cluster's frailty, but these formulas have no cluster().")
    formulas = {name: part.formula.text for name, part in fitted.parts.items()}
    parts = prepare_several(formulas, table, fitted.recurrent, covariates=False).parts
    read = SeveralData.of({name: _encoded_as(fitted.parts[name], own) for name, own in parts.items()}, fitted.recurrent)
    if not fitted.clock_fault and are_subjects(fitted).all():  # or else the rows would pass for a family's
        subjects.refuse_overlaps(read.clustering, read.frame.index, read.cluster, read.outcome)
    check_endings(read)
    return read


def clusters_in(history: SeveralData, frame: pd.DataFrame) -> Array:
    """Whose history each new row has. A history of one cluster is every row's, if they name none."""
    is_named = all(columns.places_of(frame, name) for name in history.columns_for(history.clustering))
    if len(history.clusters) == 1 and not is_named:
        return np.zeros(len(frame), np.int64)
    clusters = history.find_clusters(frame)
    if (clusters == UNKNOWN).any():
        warn(
            f"Rows {columns.few(frame.index[clusters == UNKNOWN])} of newdata are in no cluster of the history, whose "
            f"'{history.clustering}' is {columns.few(history.clusters)}. So their frailty is averaged out."
        )
    return clusters


def are_subjects(data: SeveralData) -> Array:
    """For each cluster, whether it is one subject followed through recurrences, rather than several subjects."""
    if not (data.recurrent and data.clustered):
        return np.zeros(len(data.clusters), bool)
    data.check_one_clock("A prediction from a time in a subject's own history")
    return subjects.one_at_a_time(data.cluster, data.outcome)


def known_at(data: SeveralData, cut: Array, time: float) -> SeveralData:
    """With nothing after a time, in the clusters that are to be ``cut`` there."""
    (own_time,) = data.clock.snap(np.array([time]))  # so that rounding cannot put an event at that time after it
    limit = np.where(cut[data.cluster], max(time, own_time), np.inf)
    return data.with_outcome(stacked_outcome([part.outcome.censored_at(limit) for part in data.parts.values()]))


def last_rows(data: SurvivalData) -> Array:
    """The position of each cluster's latest."""
    order = np.lexsort((data.outcome.time, data.cluster))
    return order[np.cumsum(np.bincount(data.cluster)) - 1]
