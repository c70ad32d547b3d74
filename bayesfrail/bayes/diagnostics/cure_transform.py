"""The ranges of the probability integral transform, for rows that may be cured."""

from dataclasses import replace

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.response import Outcome
from bayesfrail.distributions.frailties.history import Curable, History
from bayesfrail.results.hazards.cure import CureHazard
from bayesfrail.terms.design import Rows


def _others(hazard: CureHazard, rows: Rows, outcome: Outcome, cluster: Array) -> Curable:
    """For each row: the later rows of its cluster at their entries, if they have any; and the earlier censored ones.

    They lie side by side if each cluster has first all its entries, and then its censored rows' exits.
    """
    entering = np.arange(len(rows) if outcome.start is not None else 0)
    censored = np.flatnonzero(~outcome.event)
    listed = np.concatenate([entering, censored])
    times = np.concatenate([outcome.entry[entering], outcome.time[censored]])
    order = np.argsort(cluster[listed], kind="stable")
    ordered = rows.take(listed[order])

    entries = np.bincount(cluster[entering], minlength=cluster.max() + 1)
    exits = np.bincount(cluster[censored], minlength=cluster.max() + 1)
    entries_so_far = np.minimum(np.arange(len(rows)) + 1, len(entering))
    exits_before = np.cumsum(~outcome.event) - ~outcome.event
    first = entries_so_far + (np.cumsum(exits) - exits)[cluster]
    last = np.cumsum(entries)[cluster] + exits_before
    return Curable(hazard.row_cumhaz(ordered, times[order]), hazard.logit(ordered)[:, :, 0], first, last)


def cumhaz_given_others(hazard: CureHazard, rows: Rows, outcome: Outcome, cluster: Array, failed: History) -> Array:
    """Values by rows by two: the marginal cumulative hazard from entry to a row's time, and to its latest.

    The rows are in the order of their clusters. ``failed`` is what the earlier ones that had events have shown.
    """
    history = replace(failed, curable=_others(hazard, rows, outcome, cluster))
    times = np.column_stack([outcome.time, outcome.last_seen])
    cumhaz = hazard.marginal_cumhaz(rows, history, times[None])
    if outcome.start is None:
        return cumhaz
    return np.maximum(cumhaz - hazard.marginal_cumhaz(rows, history, outcome.start[None, :, None]), 0)
