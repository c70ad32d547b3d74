"""The figure that sets the data against their posterior predictive replicates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from bayesfrail._runtime.display import escape_label, format_axes, format_incidence_axes, get_or_create_panels
from bayesfrail._types import Array
from bayesfrail.bayes.diagnostics import replicates, uniformity
from bayesfrail.bayes.diagnostics.discrepancies import conditional_pit, within_cluster_correlation
from bayesfrail.bayes.diagnostics.replicates import PredictiveReplicate
from bayesfrail.classical.aalen_johansen import IncidenceTable
from bayesfrail.classical.life_table import LifeTable
from bayesfrail.data.multi_event import MultiEventData
from bayesfrail.data.response import Response
from bayesfrail.data.survival import SurvivalData
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters
from bayesfrail.results.hazards.build import build_smooth_hazard
from bayesfrail.results.uncertainty import PosteriorIntervals
from bayesfrail.simulate.competing_risks import split_response_by_event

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


def _kaplan_meier(outcome: Response) -> tuple[Array, Array]:
    """The corners of the curve or, if they are many, its values on a grid."""
    table = LifeTable(outcome.with_midpoint_times())
    if len(table.time) > _MOST_POINTS:
        times = np.linspace(0, table.last_time, _MOST_POINTS)
    else:
        times = np.append(np.maximum(table.time, 0), table.last_time)
    return times, table.survival[table.index_at(times)]


def _curves(ax: Axes, groups: list[tuple[str, Array]], data: SurvivalData, found: list[PredictiveReplicate]) -> None:
    for k, (name, members) in enumerate(groups):
        colour = f"C{k % _COLOURS}"
        observed = _kaplan_meier(data.response.take(members))
        ax.step(*observed, where="post", color=colour, linewidth=2, zorder=3, label=escape_label(name or "data"))
        for replicate in found[:_MOST_CURVES]:
            replicated = _kaplan_meier(replicate.response.take(members[replicate.row_indices]))
            ax.step(*replicated, where="post", color=colour, linewidth=0.6, alpha=0.2)
    ax.set(xlim=(0, data.response.midpoint.max()), title="Kaplan-Meier: data and replicates")
    format_axes(ax, "time", "survival")


def _events(ax: Axes, cluster: Array, outcome: Response, found: list[PredictiveReplicate]) -> None:
    observed = np.bincount(cluster, outcome.has_event)
    replicated = [np.bincount(cluster[replicate.row_indices], replicate.response.has_event) for replicate in found]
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
    format_axes(ax, f"events (in bins of {width})" if width > 1 else "events", "clusters")


def _dependence(ax: Axes, cluster: Array, outcome: Response, found: list[PredictiveReplicate]) -> None:
    ax.set_title("Dependence within clusters")
    if cluster.max() + 1 == len(cluster):
        ax.text(0.5, 0.5, "Each cluster has one row.", ha="center", transform=ax.transAxes)
        ax.set_axis_off()
        return
    replicated = [within_cluster_correlation(cluster[replicate.row_indices], replicate.response) for replicate in found]
    ax.hist(replicated, bins=20, color="0.75", label="replicates")
    ax.axvline(within_cluster_correlation(cluster, outcome), linewidth=2, label="data")
    format_axes(ax, "correlation of martingale residuals", "replicates")


def _transform(ax: Axes, model: Model, parameters: Parameters, count: int, rng: np.random.Generator) -> None:
    cells = len(model.data.rows)
    if model.has_cure:  # each row's integral then goes through the others of its cluster
        cells = int(np.sum(np.bincount(model.data.cluster) ** 2))
    affordable = _MOST_PIT_CELLS // cells + 1
    chosen = rng.permutation(len(parameters))[: min(count, affordable)]
    values = conditional_pit(build_smooth_hazard(model, parameters.take(chosen), PosteriorIntervals()), rng)
    bins = np.minimum(values * _PIT_BINS, _PIT_BINS - 1).astype(int)
    uniformity.plot_ecdf_difference(ax, bins, _PIT_BINS, "PIT")
    ax.set_title("Probability integral transform, 95% band")


def _incidence(
    ax: Sequence[Axes], groups: list[tuple[str, Array]], data: MultiEventData, found: list[PredictiveReplicate]
) -> None:
    """A panel for each event."""
    times = np.linspace(0, data.response.time.max(), _MOST_POINTS)

    def curves(outcomes: list[Response], rows: Array) -> Array:
        table = IncidenceTable([outcome.take(rows) for outcome in outcomes], data.is_terminal, np.ones(rows.sum()))
        return np.where(times <= table.last_time, table.incidence[:, table.index_at(times)], np.nan)

    for k, (name, members) in enumerate(groups):
        colour = f"C{k % _COLOURS}"
        for own, observed in zip(ax, curves([part.response for part in data.parts.values()], members)):
            own.step(
                times, observed, where="post", color=colour, linewidth=2, zorder=3, label=escape_label(name or "data")
            )
        for rows, outcome in found[:_MOST_CURVES]:
            for own, replicated in zip(
                ax, curves(split_response_by_event(outcome, len(ax)), members[rows]) if members[rows].any() else ()
            ):
                own.step(times, replicated, where="post", color=colour, linewidth=0.6, alpha=0.2)
    for own, event in zip(ax, data.parts):
        own.set_xlim(0, times[-1])
        format_incidence_axes(own, f"{event}: data and replicates", "time", event in data.recurrent)


def plot_predictive_check(
    model: Model,
    parameters: Parameters,
    by: str | None,
    count: int,
    rng: np.random.Generator,
    ax: Sequence[Axes] | None,
) -> Figure:
    """From ``count`` replicates: four panels or, for several events, two more than there are of those."""
    groups = list(model.data.iter_group_masks(by))  # refuse a bad column before any work
    found = replicates.draw_replicates(model, parameters, count, False, rng)
    if isinstance(model.data, MultiEventData):
        *for_incidence, for_events, for_dependence = get_or_create_panels(len(model.events) + 2, 2, _PANEL, ax)
        _incidence(for_incidence, groups, model.data, found)
        _events(for_events, model.innermost_group, model.data.response, found)
        _dependence(for_dependence, model.innermost_group, model.data.response, found)
        return for_events.figure
    for_curves, for_events, for_dependence, for_transform = get_or_create_panels(4, 2, _PANEL, ax)
    _curves(for_curves, groups, model.data, found)
    _events(for_events, model.innermost_group, model.data.response, found)
    _dependence(for_dependence, model.innermost_group, model.data.response, found)
    _transform(for_transform, model, parameters, count, rng)
    return for_curves.figure
