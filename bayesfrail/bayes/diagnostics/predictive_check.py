"""The figure that sets the data against their posterior predictive replicates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from bayesfrail._runtime.display import finish, label_incidence, panels, text
from bayesfrail._types import Array
from bayesfrail.bayes.diagnostics import replicates, uniformity
from bayesfrail.bayes.diagnostics.discrepancies import dependence, pit
from bayesfrail.bayes.diagnostics.replicates import Replicate
from bayesfrail.classical.aalen_johansen import IncidenceTable
from bayesfrail.classical.life_table import LifeTable
from bayesfrail.data.multi_event import SeveralData
from bayesfrail.data.response import Outcome
from bayesfrail.data.survival import SurvivalData
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters
from bayesfrail.results.hazards.build import smooth_hazard
from bayesfrail.results.uncertainty import Draws
from bayesfrail.simulate.competing_risks import of_each

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_CURVES = 50  # of replicates
_MOST_POINTS = 400  # on a curve
_PANEL = (5, 3.6)  # inches
_MOST_BARS = 15
_COLOURS = 10  # in matplotlib's cycle
_PIT_BINS = 100
_MOST_PIT_CELLS = 2_000_000  # draws by rows


def _kaplan_meier(outcome: Outcome) -> tuple[Array, Array]:
    """The corners of the curve or, if they are many, its values on a grid."""
    table = LifeTable(outcome.as_points())
    if len(table.time) > _MOST_POINTS:
        times = np.linspace(0, table.last, _MOST_POINTS)
    else:
        times = np.append(np.maximum(table.time, 0), table.last)
    return times, table.survival[table.find(times)]


def _curves(ax: Axes, groups: list[tuple[str, Array]], data: SurvivalData, found: list[Replicate]) -> None:
    for k, (name, members) in enumerate(groups):
        colour = f"C{k % _COLOURS}"
        observed = _kaplan_meier(data.outcome.take(members))
        ax.step(*observed, where="post", color=colour, linewidth=2, zorder=3, label=text(name or "data"))
        for replicate in found[:_MOST_CURVES]:
            replicated = _kaplan_meier(replicate.outcome.take(members[replicate.rows]))
            ax.step(*replicated, where="post", color=colour, linewidth=0.6, alpha=0.2)
    ax.set(xlim=(0, data.outcome.midpoint.max()), title="Kaplan-Meier: data and replicates")
    finish(ax, "time", "survival")


def _events(ax: Axes, cluster: Array, outcome: Outcome, found: list[Replicate]) -> None:
    observed = np.bincount(cluster, outcome.event)
    replicated = [np.bincount(cluster[replicate.rows], replicate.outcome.event) for replicate in found]
    most = int(max(observed.max(), np.median([counts.max() for counts in replicated])))
    width = most // _MOST_BARS + 1
    bars = most // width + 1

    def tally(counts: Array) -> Array:
        """The last bar takes every larger count too."""
        return np.bincount(np.minimum(counts // width, bars - 1).astype(int), minlength=bars)

    x = width * np.arange(bars)
    low, middle, high = np.quantile([tally(counts) for counts in replicated], [0.025, 0.5, 0.975], axis=0)
    ax.bar(x, tally(observed), 0.8 * width, alpha=0.5, label="data")
    ax.errorbar(x, middle, [middle - low, high - middle], fmt="o", color="0.2", markersize=4, label="replicates, 95%")
    ax.set(xticks=x, title="Events per cluster")
    finish(ax, f"events (in bins of {width})" if width > 1 else "events", "clusters")


def _dependence(ax: Axes, cluster: Array, outcome: Outcome, found: list[Replicate]) -> None:
    ax.set_title("Dependence within clusters")
    if cluster.max() + 1 == len(cluster):
        ax.text(0.5, 0.5, "Each cluster has one row.", ha="center", transform=ax.transAxes)
        ax.set_axis_off()
        return
    replicated = [dependence(cluster[replicate.rows], replicate.outcome) for replicate in found]
    ax.hist(replicated, bins=20, color="0.75", label="replicates")
    ax.axvline(dependence(cluster, outcome), linewidth=2, label="data")
    finish(ax, "correlation of martingale residuals", "replicates")


def _transform(ax: Axes, model: Model, parameters: Parameters, count: int, rng: np.random.Generator) -> None:
    cells = len(model.data.rows)
    if model.has_cure:  # each row's integral then goes through the others of its cluster
        cells = int(np.sum(np.bincount(model.data.cluster) ** 2))
    affordable = _MOST_PIT_CELLS // cells + 1
    chosen = rng.permutation(len(parameters))[: min(count, affordable)]
    values = pit(smooth_hazard(model, parameters.take(chosen), Draws()), rng)
    bins = np.minimum(values * _PIT_BINS, _PIT_BINS - 1).astype(int)
    uniformity.plot(ax, bins, _PIT_BINS, "PIT")
    ax.set_title("Probability integral transform, 95% band")


def _incidence(ax: Sequence[Axes], groups: list[tuple[str, Array]], data: SeveralData, found: list[Replicate]) -> None:
    """A panel for each event."""
    times = np.linspace(0, data.outcome.time.max(), _MOST_POINTS)

    def curves(outcomes: list[Outcome], rows: Array) -> Array:
        table = IncidenceTable([outcome.take(rows) for outcome in outcomes], data.ends, np.ones(rows.sum()))
        return np.where(times <= table.last, table.incidence[:, table.find(times)], np.nan)

    for k, (name, members) in enumerate(groups):
        colour = f"C{k % _COLOURS}"
        for own, observed in zip(ax, curves([part.outcome for part in data.parts.values()], members)):
            own.step(times, observed, where="post", color=colour, linewidth=2, zorder=3, label=text(name or "data"))
        for rows, outcome in found[:_MOST_CURVES]:
            for own, replicated in zip(
                ax, curves(of_each(outcome, len(ax)), members[rows]) if members[rows].any() else ()
            ):
                own.step(times, replicated, where="post", color=colour, linewidth=0.6, alpha=0.2)
    for own, event in zip(ax, data.parts):
        own.set_xlim(0, times[-1])
        label_incidence(own, f"{event}: data and replicates", "time", event in data.recurrent)


def figure(
    model: Model,
    parameters: Parameters,
    by: str | None,
    count: int,
    rng: np.random.Generator,
    ax: Sequence[Axes] | None,
) -> Figure:
    """From ``count`` replicates: four panels or, for several events, two more than there are of those."""
    groups = list(model.data.groups(by))  # refuse a bad column before any work
    found = replicates.draw(model, parameters, count, False, rng)
    if isinstance(model.data, SeveralData):
        *for_incidence, for_events, for_dependence = panels(len(model.events) + 2, 2, _PANEL, ax)
        _incidence(for_incidence, groups, model.data, found)
        _events(for_events, model.innermost, model.data.outcome, found)
        _dependence(for_dependence, model.innermost, model.data.outcome, found)
        return for_events.figure
    for_curves, for_events, for_dependence, for_transform = panels(4, 2, _PANEL, ax)
    _curves(for_curves, groups, model.data, found)
    _events(for_events, model.innermost, model.data.outcome, found)
    _dependence(for_dependence, model.innermost, model.data.outcome, found)
    _transform(for_transform, model, parameters, count, rng)
    return for_curves.figure
