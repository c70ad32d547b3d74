"""Posterior predictive replicates, and the figure that sets the data against them."""

from typing import Any

import numpy as np
import pandas as pd

from bayesfrail._display import finish, panels, text
from bayesfrail._types import Array
from bayesfrail.bayes import uniformity
from bayesfrail.bayes.random import as_columns
from bayesfrail.classical.curves import LifeTable
from bayesfrail.data.outcome import Outcome
from bayesfrail.laws.effects import AFT, PH
from bayesfrail.laws.history import Gaps, History
from bayesfrail.likelihood.model import Model
from bayesfrail.likelihood.parameters import Parameters
from bayesfrail.limits import MAX_ROWS, check_size
from bayesfrail.results.hazards import Hazard
from bayesfrail.results.smooth import ParametricHazard
from bayesfrail.simulate.population import Population, is_recurrent
from bayesfrail.simulate.schedule import Schedule

Replicate = tuple[Array, Outcome]  # the row of the data that each new row stands for, and its outcome
_PIT_BINS = 100


def population(model: Model, one: Parameters, rng: np.random.Generator) -> tuple[Population, Array]:
    """The rows' hazards under one value of the parameters, and new frailties for them."""
    data = model.data
    rows = Population(
        model.baseline,
        one.phi[0],
        data.rows.stratum,
        model.predictor(one.beta, data.rows)[0],
        AFT if model.aft else PH,
        model.scale.log_unit,
    )
    return rows, rows.frailties(
        model.frailty, one.theta[0], data.cluster, data.outcome.start if model.delayed_entry else None, rng
    )


def replicates(hazard: Hazard, count: int, conditional: bool, rng: np.random.Generator) -> list[Replicate]:
    model, data, found = hazard.model, hazard.model.data, []
    check_size(count * len(data.cluster), MAX_ROWS, "replicated rows", "Ask for fewer draws.")
    recurrent = is_recurrent(data.outcome, data.cluster) and not model.delayed_entry
    for m in rng.choice(len(hazard.parameters), count, replace=count > len(hazard.parameters)):
        one = hazard.parameters.take([m])
        rows, frailty = population(model, one, rng)
        if conditional:
            history = ParametricHazard(model, one, hazard.spread).history(np.arange(len(data.clusters)))
            frailty = model.frailty.draw_given(history, one.theta, rng)[0, data.cluster]
        if recurrent:
            found.append(rows.recurrences(frailty, data.outcome, rng))
        else:
            outcome = Schedule.of(data.outcome, rng).observe(rows.failures(frailty, data.outcome.start, rng))
            found.append((np.arange(len(frailty)), outcome))
    return found


def as_table(model: Model, found: list[Replicate]) -> pd.DataFrame:
    data, rows = model.data, np.concatenate([rows for rows, _ in found])
    table = {
        "draw": np.repeat(np.arange(len(found)), [len(rows) for rows, _ in found]),
        "row": data.frame.index.to_flat_index()[rows],
        "cluster": data.clusters[data.cluster[rows]],
    }
    if data.clusters.has_duplicates:  # counted clusters, written out
        table["copy"] = data.clusters.to_series().groupby(level=0).cumcount().to_numpy()[data.cluster[rows]]
    if data.outcome.start is not None:
        table["start"] = np.concatenate([np.asarray(outcome.start) for _, outcome in found])
    first, second = np.concatenate([as_columns(outcome) for _, outcome in found]).T
    return pd.DataFrame(
        table
        | (
            {"time": first, "status": second.astype(int)}
            if data.outcome.upper is None
            else {"lower": first, "upper": second}
        )
    )


def pit(hazard: Hazard, rng: np.random.Generator) -> Array:
    """Each row's posterior mean distribution function at its failure, given the rows before it in its cluster.

    The conditioning makes the values independent despite the frailty. A censored row gets a uniform draw from the
    range that it leaves open. So under the model the values are independent and uniform.
    """
    model, data = hazard.model, hazard.model.data
    keys = rng.random(len(data.cluster))  # the order within a cluster must not depend on the outcomes
    order = np.lexsort((keys, keys if data.outcome.start is None else data.outcome.start, data.cluster))
    rows, outcome, cluster = data.rows.take(order), data.outcome.take(order), data.cluster[order]
    first = np.searchsorted(cluster, cluster)

    def before(values: Array) -> Array:
        running = np.cumsum(values, axis=-1) - values
        return np.maximum(running - running[..., first], 0)

    cumhaz = hazard.row_cumhaz(rows, outcome.time)
    entry = np.zeros(cumhaz.shape) if outcome.start is None else hazard.row_cumhaz(rows, outcome.start)
    s = before(cumhaz - entry) + (
        np.add.reduceat(entry, np.unique(first), axis=1)[:, cluster] if model.delayed_entry else 0
    )
    history, ends = History(before(outcome.exact * 1), s), np.stack([cumhaz - entry] * 2, axis=2)
    if outcome.upper is not None:
        hidden = outcome.bracketed
        ends[:, hidden, 1] = hazard.row_cumhaz(rows, outcome.upper)[:, hidden]
        last = np.cumsum(hidden) - hidden
        history = History(
            history.events, s, Gaps(np.maximum(ends[:, hidden, 1] - cumhaz[:, hidden], 1e-300), last[first], last)
        )
    low, high = -np.expm1(-hazard.marginal(history, ends)[0]).mean(axis=0).T
    return rng.uniform(low, np.where(outcome.event, np.maximum(high, low), 1.0))


def dependence(cluster: Array, outcome: Outcome) -> float:
    """The correlation within clusters of martingale residuals from the pooled Nelson-Aalen curve."""
    table = LifeTable(outcome := outcome.as_points(), product_limit=False)
    residual = outcome.status - table.cumhaz[table.find(outcome.time)]
    if outcome.start is not None:
        residual += table.cumhaz[table.find(outcome.start)]
    squares, sizes = np.bincount(cluster, residual**2), np.bincount(cluster)
    return float(
        (np.sum(np.bincount(cluster, residual) ** 2) - squares.sum()) / max(float(squares @ (sizes - 1)), 1e-300)
    )


def _curves(ax: Any, model: Model, found: list[Replicate], by: str | None) -> None:
    data = model.data
    codes, labels = (np.zeros(len(data.cluster), int), [None]) if by is None else data.grouping(by)
    for k, label in enumerate(labels):
        for n, (rows, outcome) in enumerate([(np.arange(len(codes)), data.outcome), *found[:50]]):
            table = LifeTable(outcome.take(codes[rows] == k).as_points())
            x = (
                np.linspace(0, table.last, 400)
                if len(table.time) > 400
                else np.append(np.maximum(table.time, 0), table.last)
            )
            style = (
                {"linewidth": 0.6, "alpha": 0.2}
                if n
                else {"linewidth": 2, "zorder": 3, "label": text("data" if by is None else f"{by}={label}")}
            )
            ax.step(x, table.survival[table.find(x)], where="post", color=f"C{k % 10}", **style)
    ax.set(xlim=(0, data.outcome.midpoint.max()), title="Kaplan-Meier: data and replicates")
    finish(ax, "time", "survival")


def _events(ax: Any, model: Model, found: list[Replicate]) -> None:
    data = model.data
    observed = np.bincount(data.cluster, data.outcome.event)
    replicated = [np.bincount(data.cluster[rows], outcome.event) for rows, outcome in found]
    most = int(max(observed.max(), np.median([counts.max() for counts in replicated])))
    width = most // 15 + 1
    x = np.arange(most // width + 1)
    tallies = np.array(
        [np.bincount(np.minimum(c // width, x[-1]).astype(int), minlength=len(x)) for c in [observed, *replicated]]
    )
    low, middle, high = np.quantile(tallies[1:], [0.025, 0.5, 0.975], axis=0)
    ax.bar(x * width, tallies[0], 0.8 * width, alpha=0.5, label="data")
    ax.errorbar(
        x * width, middle, [middle - low, high - middle], fmt="o", color="0.2", markersize=4, label="replicates, 95%"
    )
    ax.set(xticks=x * width, title="Events per cluster")
    finish(ax, "events" + f" (in bins of {width})" * (width > 1), "clusters")


def _dependence(ax: Any, model: Model, found: list[Replicate]) -> None:
    data = model.data
    ax.set_title("Dependence within clusters")
    if len(data.clusters) == len(data.cluster):
        ax.text(0.5, 0.5, "Each cluster has one row.", ha="center", transform=ax.transAxes)
        ax.set_axis_off()
        return
    ax.hist(
        [dependence(data.cluster[rows], outcome) for rows, outcome in found], bins=20, color="0.75", label="replicates"
    )
    ax.axvline(dependence(data.cluster, data.outcome), linewidth=2, label="data")
    finish(ax, "correlation of martingale residuals", "replicates")


def figure(hazard: Hazard, by: str | None, count: int, rng: np.random.Generator, ax: Any) -> Any:
    model, found = hazard.model, replicates(hazard, count, False, rng)
    if by is not None:
        model.data.grouping(by)  # refuse a bad column before opening a figure
    grid = panels(4, 2, (5, 3.6), ax)
    _curves(grid[0], model, found, by)
    _events(grid[1], model, found)
    _dependence(grid[2], model, found)
    some = rng.permutation(len(hazard.parameters))[: min(count, 2_000_000 // len(model.data.cluster) + 1)]
    values = pit(ParametricHazard(model, hazard.parameters.take(some), hazard.spread), rng)
    uniformity.plot(grid[3], np.minimum(values * _PIT_BINS, _PIT_BINS - 1).astype(int), _PIT_BINS, "PIT")
    grid[3].set_title("Probability integral transform, 95% band")
    return grid[0].figure
