"""Measures by which data can be seen to depart from a model.

The ranges of the probability integral transform, for rows that may be cured.
"""

from dataclasses import replace

import numpy as np

from bayesfrail._types import Array
from bayesfrail.classical.life_table import LifeTable
from bayesfrail.data.response import Response
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.frailties.history import CensoringIntervals, History, MaybeCuredHistory
from bayesfrail.kernels.special.cancellation_free import TINY
from bayesfrail.results.hazards.base import MIN_INTERVAL_CUMHAZ, Hazard
from bayesfrail.results.hazards.cure import CureHazard
from bayesfrail.terms.design import DesignRows


def _others(hazard: CureHazard, rows: DesignRows, outcome: Response, cluster: Array) -> MaybeCuredHistory:
    """For each row: the later rows of its cluster at their entries, if they have any; and the earlier censored ones.

    They lie side by side if each cluster has first all its entries, and then its censored rows' exits.
    """
    entering = np.arange(len(rows) if outcome.start is not None else 0)
    censored = np.flatnonzero(~outcome.has_event)
    listed = np.concatenate([entering, censored])
    times = np.concatenate([outcome.entry[entering], outcome.time[censored]])
    order = np.argsort(cluster[listed], kind="stable")
    ordered = rows.take(listed[order])

    entries = np.bincount(cluster[entering], minlength=cluster.max() + 1)
    exits = np.bincount(cluster[censored], minlength=cluster.max() + 1)
    entries_so_far = np.minimum(np.arange(len(rows)) + 1, len(entering))
    exits_before = np.cumsum(~outcome.has_event) - ~outcome.has_event
    first = entries_so_far + (np.cumsum(exits) - exits)[cluster]
    last = np.cumsum(entries)[cluster] + exits_before
    return MaybeCuredHistory(
        hazard.cumhaz_at_row_times(ordered, times[order]), hazard.cure_logit(ordered)[:, :, 0], first, last
    )


def cure_conditional_cumhaz(
    hazard: CureHazard, rows: DesignRows, outcome: Response, cluster: Array, failed: History
) -> Array:
    """Values by rows by two: the marginal cumulative hazard from entry to a row's time, and to its latest.

    The rows are in the order of their clusters. ``failed`` is what the earlier ones that had events have shown.
    """
    history = replace(failed, maybe_cured=_others(hazard, rows, outcome, cluster))
    times = np.column_stack([outcome.time, outcome.last_seen])
    cumhaz = hazard.marginal_cumhaz(rows, history, times[None])
    if outcome.start is None:
        return cumhaz
    return np.maximum(cumhaz - hazard.marginal_cumhaz(rows, history, outcome.start[None, :, None]), 0)


def _order_within_clusters(data: SurvivalData, rng: np.random.Generator) -> Array:
    """By cluster, then by entry, then at random: it must not depend on the outcomes."""
    shuffled = rng.random(len(data.rows))
    entry = shuffled if data.response.start is None else data.response.start
    return np.lexsort((shuffled, entry, data.cluster))


def _sum_before(values: Array, first: Array) -> Array:
    """Along the last axis, over the rows before each in its cluster, which begins at row ``first``."""
    running = np.cumsum(values, axis=-1) - values
    return np.maximum(running - running[..., first], 0)


def conditional_pit(hazard: Hazard, rng: np.random.Generator) -> Array:
    """Each row's posterior mean distribution function at its failure, given the rows before it in its cluster.

    The conditioning makes the values independent despite the frailty. A censored row gets a uniform draw from the
    range that it leaves open. So under the model the values are independent and uniform.
    """
    data = hazard.model.data
    order = _order_within_clusters(data, rng)
    rows = data.rows.take(order)
    outcome = data.response.take(order)
    cluster = data.cluster[order]
    first = np.searchsorted(cluster, cluster)

    # Each row's own exposure: until its time, and until the latest that its event can have been.
    at_time = hazard.cumhaz_at_row_times(rows, outcome.time)
    at_entry = np.zeros(at_time.shape) if outcome.start is None else hazard.cumhaz_at_row_times(rows, outcome.start)
    until_time = until_latest = at_time - at_entry
    gaps = None
    if outcome.upper is not None:
        bracketed = outcome.is_interval_censored
        until_latest = np.where(bracketed, hazard.cumhaz_at_row_times(rows, outcome.upper), until_time)
        across = np.maximum((until_latest - until_time)[:, bracketed], MIN_INTERVAL_CUMHAZ)
        earlier_gaps = np.cumsum(bracketed) - bracketed
        gaps = CensoringIntervals(across, earlier_gaps[first], earlier_gaps)

    events = _sum_before(outcome.is_exact_event.astype(np.int64), first)
    if isinstance(hazard, CureHazard):
        failed = History(events, _sum_before(np.where(outcome.has_event, at_time, 0.0), first), gaps)
        return _drawn_within(cure_conditional_cumhaz(hazard, rows, outcome, cluster, failed), outcome, rng)

    exposure = _sum_before(until_time, first)
    if hazard.model.delayed_entry:  # the whole cluster is known to have survived to its entry times
        exposure = exposure + np.add.reduceat(at_entry, np.unique(first), axis=1)[:, cluster]
    history = History(events, exposure, gaps)

    own_exposures = np.stack([until_time, until_latest], axis=2)
    cumhaz = np.empty(own_exposures.shape)
    for places, own in hazard.split_by_theta(rows.stratum):
        cumhaz[:, places] = own.marginalize_frailty(history.take_clusters(places), own_exposures[:, places]).cumhaz
    return _drawn_within(cumhaz, outcome, rng)


def _drawn_within(cumhaz: Array, outcome: Response, rng: np.random.Generator) -> Array:
    """From the marginal cumulative hazards at each row's time, and at the latest that its event can have been."""
    low, high = -np.expm1(-cumhaz).mean(axis=0).T
    return rng.uniform(low, np.where(outcome.has_event, np.maximum(high, low), 1.0))


def within_cluster_correlation(cluster: Array, outcome: Response) -> float:
    """The correlation within clusters of martingale residuals from the pooled Nelson-Aalen curve."""
    outcome = outcome.with_midpoint_times()
    table = LifeTable(outcome, product_limit=False)
    residual = outcome.has_event - table.cumhaz[table.index_at(outcome.time)]
    if outcome.start is not None:
        residual += table.cumhaz[table.index_at(outcome.start)]

    squares = np.bincount(cluster, residual**2)
    cross_products = np.sum(np.bincount(cluster, residual) ** 2) - squares.sum()
    if_perfectly_correlated = float(squares @ (np.bincount(cluster) - 1))
    return float(cross_products / max(if_perfectly_correlated, TINY))
