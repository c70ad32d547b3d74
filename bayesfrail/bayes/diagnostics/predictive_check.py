"""The figure that compares the data with their posterior predictive replicates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from bayesfrail._runtime.display import format_axes, format_incidence_axes, get_or_create_panels
from bayesfrail._runtime.overlay import BandedCurve, CurveStyle, survival_limits
from bayesfrail._types import Array
from bayesfrail.bayes.diagnostics import uniformity
from bayesfrail.bayes.diagnostics.discrepancies import conditional_pit, within_cluster_correlation
from bayesfrail.bayes.diagnostics.replicates import PredictiveReplicate, draw_replicates
from bayesfrail.classical.aalen_johansen import IncidenceTable
from bayesfrail.classical.life_table import LifeTable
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

_MAX_CURVES = 50  # of replicates
_MAX_POINTS = 400  # on a curve
_PANEL_SIZE = (5, 3.6)  # inches
_MAX_BARS = 15
_PIT_BINS = 100
_MAX_PIT_CELLS = 2_000_000  # draws times rows


def _kaplan_meier(response: Response) -> tuple[Array, Array]:
    """Return the times and values of the Kaplan-Meier curve's corners or, if they are many, of points on a grid."""
    table = LifeTable(response.with_midpoint_times())
    if len(table.time) > _MAX_POINTS:
        times = np.linspace(0, table.last_time, _MAX_POINTS)
    else:
        times = np.append(np.maximum(table.time, 0), table.last_time)
    return times, table.survival[table.index_at(times)]


def _data_line_properties(groups: list[tuple[str, Array]], style: CurveStyle) -> list[dict[str, Any]]:
    """Return the keywords that draw each group's observed curve, by default thick and above its replicates."""
    return style.line_properties([name or "data" for name, _ in groups], linewidth=2, zorder=3)


def _plot_survival(
    ax: Axes,
    groups: list[tuple[str, Array]],
    data: SurvivalData,
    replicates: list[PredictiveReplicate],
    style: CurveStyle,
) -> None:
    curves = []
    for (_, members), properties in zip(groups, _data_line_properties(groups, style)):
        times, observed = _kaplan_meier(data.response.take(members))
        (line,) = ax.step(times, observed, where="post", **properties)
        ends = []
        for replicate in replicates[:_MAX_CURVES]:
            replicated = _kaplan_meier(replicate.response.take(members[replicate.row_indices]))
            ax.step(*replicated, where="post", color=line.get_color(), linewidth=0.6, alpha=0.2)
            ends.append(replicated[1][-1])
        # The axis must hold the data and a typical replicate. The other replicates count as their band.
        typical = np.array([observed[-1], np.median(ends)])
        curves.append(BandedCurve(times[[-1, -1]], typical, lower=np.full(2, min(ends)), upper=np.ones(2)))
    ax.set(
        xlim=(0, data.response.midpoint.max()), ylim=survival_limits(curves), title="Kaplan-Meier: data and replicates"
    )
    format_axes(ax, "time", "survival")


def _plot_event_counts(ax: Axes, cluster: Array, response: Response, replicates: list[PredictiveReplicate]) -> None:
    observed = np.bincount(cluster, response.has_event)
    replicated = [np.bincount(cluster[replicate.row_indices], replicate.response.has_event) for replicate in replicates]
    max_count = int(max(observed.max(), np.median([counts.max() for counts in replicated])))
    width = max_count // _MAX_BARS + 1
    n_bars = max_count // width + 1

    def tally(counts: Array) -> Array:
        """Return the number of clusters in each bar. The last bar takes every larger count too."""
        return np.bincount(np.minimum(counts // width, n_bars - 1).astype(int), minlength=n_bars)

    x = width * np.arange(n_bars)
    low, middle, high = np.quantile([tally(counts) for counts in replicated], [0.025, 0.5, 0.975], axis=0)
    ax.bar(x, tally(observed), 0.8 * width, alpha=0.5, label="data")
    ax.errorbar(x, middle, [middle - low, high - middle], fmt="o", color="0.2", markersize=4, label="replicates, 95%")
    ax.set(xticks=x, title="Events per cluster")
    format_axes(ax, f"events (in bins of {width})" if width > 1 else "events", "clusters")


def _plot_dependence(ax: Axes, cluster: Array, response: Response, replicates: list[PredictiveReplicate]) -> None:
    ax.set_title("Dependence within clusters")
    replicated = [
        within_cluster_correlation(cluster[replicate.row_indices], replicate.response) for replicate in replicates
    ]
    ax.hist(replicated, bins=20, color="0.75", label="replicates")
    ax.axvline(within_cluster_correlation(cluster, response), linewidth=2, label="data")
    format_axes(ax, "correlation of martingale residuals", "replicates")


def _plot_pit(ax: Axes, model: Model, parameters: Parameters, count: int, rng: np.random.Generator) -> None:
    max_draws = _MAX_PIT_CELLS // model.cluster_integral.conditioning_cost(model.data.cluster) + 1
    chosen = rng.permutation(len(parameters))[: min(count, max_draws)]
    values = conditional_pit(build_smooth_hazard(model, parameters.take(chosen), PosteriorIntervals()), rng)
    bins = np.minimum(values * _PIT_BINS, _PIT_BINS - 1).astype(int)
    uniformity.plot_ecdf_difference(ax, bins, _PIT_BINS, "PIT")
    ax.set_title("Probability integral transform, 95% band")


def _plot_incidence(
    ax: Sequence[Axes],
    groups: list[tuple[str, Array]],
    data: SurvivalData,
    replicates: list[PredictiveReplicate],
    style: CurveStyle,
) -> None:
    """Plot the cumulative incidence in the data and the replicates, with a panel for each event."""
    times = np.linspace(0, data.response.time.max(), _MAX_POINTS)

    def curves(responses: list[Response], rows: Array) -> Array:
        table = IncidenceTable([response.take(rows) for response in responses], data.is_terminal, np.ones(rows.sum()))
        return np.where(times <= table.last_time, table.incidence[:, table.index_at(times)], np.nan)

    for (_, members), properties in zip(groups, _data_line_properties(groups, style)):
        colours = [
            panel.step(times, observed, where="post", **properties)[0].get_color()
            for panel, observed in zip(ax, curves([part.response for part in data.parts.values()], members))
        ]
        for rows, response in replicates[:_MAX_CURVES]:
            in_group = members[rows]
            by_event = curves(split_response_by_event(response, len(ax)), in_group) if in_group.any() else ()
            for panel, replicated, colour in zip(ax, by_event, colours):
                panel.step(times, replicated, where="post", color=colour, linewidth=0.6, alpha=0.2)
    for panel, event in zip(ax, data.parts):
        panel.set_xlim(0, times[-1])
        format_incidence_axes(panel, f"{event}: data and replicates", "time", event in data.recurrent)


def _has_clusters(model: Model) -> bool:
    """Return whether a cluster or group has several rows or, if the rows only form subjects, one has several events."""
    if model.data.is_clustered or model.groups.terms:
        return bool(np.bincount(model.innermost_group).max() > 1)
    return bool(np.bincount(model.innermost_group, model.data.response.has_event).max() > 1)


def _get_panels(is_drawn: list[bool], ax: Sequence[Axes] | None) -> list[Axes]:
    """Return an Axes for each panel that is drawn. ``ax`` may have one for the other panels too, which stay blank."""
    if ax is None or np.size(np.asarray(ax)) != len(is_drawn):
        return list(get_or_create_panels(sum(is_drawn), 2, _PANEL_SIZE, ax))
    panels = np.ravel(np.asarray(ax))
    for blank in panels[np.logical_not(is_drawn)]:
        blank.set_axis_off()
    return list(panels[is_drawn])


def plot_predictive_check(
    model: Model,
    parameters: Parameters,
    by: str | None,
    count: int,
    rng: np.random.Generator,
    ax: Sequence[Axes] | None,
    style: CurveStyle,
) -> Figure:
    """Plot the data against ``count`` replicates: the curves, two panels of any clusters, and one event's PIT."""
    data = model.data
    groups = list(data.iter_group_masks(by))  # refuse a bad column before any work
    cluster = model.innermost_group
    has_clusters = _has_clusters(model)
    n_events = len(model.events)
    replicates = draw_replicates(model, parameters, count, False, rng)
    pit_panel = [] if data.has_named_events else [True]
    panels = _get_panels([True] * n_events + [has_clusters] * 2 + pit_panel, ax)
    if data.has_named_events:
        _plot_incidence(panels[:n_events], groups, data, replicates, style)
    else:
        _plot_survival(panels[0], groups, data, replicates, style)
        _plot_pit(panels[-1], model, parameters, count, rng)
    if has_clusters:
        _plot_event_counts(panels[n_events], cluster, data.response, replicates)
        _plot_dependence(panels[n_events + 1], cluster, data.response, replicates)
    return cast("Figure", panels[0].figure)
