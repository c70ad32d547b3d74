"""Measures of how data depart from a model: the probability integral transform (PIT), and residual correlation.

A row's *exposure* is its cumulative hazard at a frailty of 1. A *history* is what other rows of its cluster show of the
frailty: their number of events and their summed exposure. ``n_sets`` counts the parameter sets, here posterior draws.
"""

import numpy as np

from bayesfrail._types import Array
from bayesfrail.classical.life_table import LifeTable
from bayesfrail.data.response import Response
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.frailties.history import CensoringIntervals, CureHistory, History, MaybeCuredHistory
from bayesfrail.kernels.special.cancellation_free import TINY
from bayesfrail.results.hazards.base import MIN_INTERVAL_CUMHAZ, Hazard
from bayesfrail.results.hazards.cure import CureHazard
from bayesfrail.terms.design import DesignRows


def _maybe_cured_history(hazard: CureHazard, rows: DesignRows, response: Response, cluster: Array) -> MaybeCuredHistory:
    """Return, for each row, the rows of its cluster that may be cured and that it is conditioned on.

    These are the later rows at their entry times, if they have any, and the earlier censored rows at their exits. They
    form one slice if each cluster lists first all its entries, and then its censored rows' exits.
    """
    entering = np.arange(len(rows) if response.start is not None else 0)
    censored = np.flatnonzero(~response.has_event)
    listed = np.concatenate([entering, censored])
    times = np.concatenate([response.entry[entering], response.time[censored]])
    order = np.argsort(cluster[listed], kind="stable")
    ordered = rows.take(listed[order])

    entries = np.bincount(cluster[entering], minlength=cluster.max() + 1)
    exits = np.bincount(cluster[censored], minlength=cluster.max() + 1)
    entries_so_far = np.minimum(np.arange(len(rows)) + 1, len(entering))
    exits_before = np.cumsum(~response.has_event) - ~response.has_event
    first = entries_so_far + (np.cumsum(exits) - exits)[cluster]
    last = np.cumsum(entries)[cluster] + exits_before
    return MaybeCuredHistory(
        hazard.cumhaz_at_row_times(ordered, times[order]), hazard.cure_logit(ordered)[:, :, 0], first, last
    )


def cure_conditional_cumhaz(
    hazard: CureHazard, rows: DesignRows, response: Response, cluster: Array, event_history: History
) -> Array:
    """Return a cure model's marginal cumulative hazard from entry to each row's time, and to its ``last_seen``.

    The result is ``(n_sets, n_rows, 2)``. The rows are sorted by cluster, and ``event_history`` is the history of the
    earlier rows that had events.
    """
    history = CureHistory.from_uncured(event_history, _maybe_cured_history(hazard, rows, response, cluster))
    times = np.column_stack([response.time, response.last_seen])
    cumhaz = hazard.marginal_cumhaz(rows, history, times[None])
    if response.start is None:
        return cumhaz
    return np.maximum(cumhaz - hazard.marginal_cumhaz(rows, history, response.start[None, :, None]), 0)


def _order_within_clusters(data: SurvivalData, rng: np.random.Generator) -> Array:
    """Return an order of the rows by cluster, then by entry, then at random. It must not depend on the outcomes."""
    shuffled = rng.random(len(data.rows))
    entry = shuffled if data.response.start is None else data.response.start
    return np.lexsort((shuffled, entry, data.cluster))


def _sum_before(values: Array, first: Array) -> Array:
    """Sum ``values``, ``(..., n_rows)``, over the rows before each in its cluster, which begins at row ``first``."""
    running = np.cumsum(values, axis=-1) - values
    return np.maximum(running - running[..., first], 0)


def conditional_pit(hazard: Hazard, rng: np.random.Generator) -> Array:
    """Return each row's posterior mean distribution function at its event, given the earlier rows of its cluster.

    The result is ``(n_rows,)``, sorted by cluster. The conditioning makes the values independent despite the frailty. A
    censored row gets a uniform draw from the range that it leaves open. So under the model the values are independent
    and uniform.
    """
    data = hazard.model.data
    order = _order_within_clusters(data, rng)
    rows = data.rows.take(order)
    response = data.response.take(order)
    cluster = data.cluster[order]
    first = np.searchsorted(cluster, cluster)

    # Each row's exposure: until its time, and until the latest that its event can have been.
    at_time = hazard.cumhaz_at_row_times(rows, response.time)
    at_entry = np.zeros(at_time.shape) if response.start is None else hazard.cumhaz_at_row_times(rows, response.start)
    until_time = until_latest = at_time - at_entry
    intervals = None
    if response.upper is not None:
        is_interval = response.is_interval_censored
        until_latest = np.where(is_interval, hazard.cumhaz_at_row_times(rows, response.upper), until_time)
        interval_cumhaz = np.maximum((until_latest - until_time)[:, is_interval], MIN_INTERVAL_CUMHAZ)
        n_earlier_intervals = np.cumsum(is_interval) - is_interval
        intervals = CensoringIntervals(interval_cumhaz, n_earlier_intervals[first], n_earlier_intervals)

    events = _sum_before(response.is_exact_event.astype(np.int64), first)
    if isinstance(hazard, CureHazard):
        event_history = History(events, _sum_before(np.where(response.has_event, at_time, 0.0), first), intervals)
        return _draw_pit(cure_conditional_cumhaz(hazard, rows, response, cluster, event_history), response, rng)

    exposure = _sum_before(until_time, first)
    if hazard.model.delayed_entry:  # the whole cluster is known to have survived to its entry times
        exposure = exposure + np.add.reduceat(at_entry, np.unique(first), axis=1)[:, cluster]
    history = History(events, exposure, intervals)

    row_exposures = np.stack([until_time, until_latest], axis=2)
    cumhaz = np.empty(row_exposures.shape)
    for indices, part in hazard.split_by_theta(rows.stratum):
        cumhaz[:, indices] = part.marginalize_frailty(history.take_clusters(indices), row_exposures[:, indices]).cumhaz
    return _draw_pit(cumhaz, response, rng)


def _draw_pit(cumhaz: Array, response: Response, rng: np.random.Generator) -> Array:
    """Draw each row's PIT uniformly from the range that its response leaves open.

    ``cumhaz``, ``(n_sets, n_rows, 2)``, is marginal: at the row's time, and at the latest that its event can have been.
    """
    low, high = -np.expm1(-cumhaz).mean(axis=0).T
    return rng.uniform(low, np.where(response.has_event, np.maximum(high, low), 1.0))


def within_cluster_correlation(cluster: Array, response: Response) -> float:
    """Return the correlation within clusters of martingale residuals from the pooled Nelson-Aalen curve."""
    response = response.with_midpoint_times()
    table = LifeTable(response, product_limit=False)
    residual = response.has_event - table.cumhaz[table.index_at(response.time)]
    if response.start is not None:
        residual += table.cumhaz[table.index_at(response.start)]

    squares = np.bincount(cluster, residual**2)
    cross_products = np.sum(np.bincount(cluster, residual) ** 2) - squares.sum()
    if_perfectly_correlated = float(squares @ (np.bincount(cluster) - 1))
    return float(cross_products / max(if_perfectly_correlated, TINY))
