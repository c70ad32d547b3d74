"""Plots of a fit's estimates, of its calibration and of frailty distributions, and the log-log plot of its data.

Each plot draws on the Axes given, or on new ones, and returns them; or the Figure, if it has more than one panel. A
frailty's *strength* is a transformation of its parameter ``theta`` that is 0 for no frailty and rises with the
dependence within clusters.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesfrail._runtime.display import escape_label, format_axes, get_or_create_axes, get_or_create_panels
from bayesfrail._runtime.overlay import CurveStyle, include_in_view
from bayesfrail._types import Array
from bayesfrail.classical.life_table import LifeTable
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.frailties.base import Frailty
from bayesfrail.distributions.frailties.registry import FRAILTIES, NO_FRAILTY
from bayesfrail.distributions.frozen_frailty import FrailtyLaw
from bayesfrail.errors import check_fraction
from bayesfrail.formula.splines import short_labels
from bayesfrail.model.layout import variable_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

MAX_LISTED_ROWS = 50  # of a custom model's summary that are printed, or labelled in a forest plot
_MAX_LABELS = 40  # clusters whose labels fit below a caterpillar plot
_MAX_FULL_SIZE_LABELS = 20  # more labels than this are set in smaller type
_PANEL_SIZE = (6, 4)  # inches
_HEADROOM = 1.05  # times the greatest risk, where the axes of a calibration plot stop
_MAX_RATIO = 1e100  # a ratio beyond which a log axis overflows
_MAX_STRENGTH = 6.0  # in the search for a Kendall's tau: a variance of 400
_STRENGTH_MARGIN = 1e-3  # how far that search keeps from a frailty's limit, where its density may be undefined
_MAX_FRAILTY = 3.0  # up to which densities are drawn
_POLE_WIDTH = 0.1  # a density may be infinite at 0, so frailties up to here do not set the plot's height


def _format_log_axis(axis: Axis) -> None:
    """Label a log axis with plain numbers, with enough ticks however narrow its range."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    if high / low < 4:
        axis.set_major_locator(ticker.MaxNLocator(6))
    elif high / low < 12:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
    elif high / low < 1000:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_formatter(ticker.NullFormatter())


def mark_no_effect(ax: Axes, is_ratio: bool, nonpositive: str = "clip") -> None:
    """Draw a dashed horizontal line at 0 or, for a ratio, at 1 on a log scale with matplotlib's ``nonpositive``."""
    ax.axhline(1.0 if is_ratio else 0.0, color="0.4", linestyle="--", linewidth=1)
    if is_ratio:
        ax.set_yscale("log", nonpositive=nonpositive)
        _format_log_axis(ax.yaxis)


def mark_no_ratio(ax: Axes) -> None:
    """Give a forest plot its log axis, and a dashed vertical line at 1."""
    ax.axvline(1.0, color="0.4", linestyle="--", linewidth=1)
    ax.set_xscale("log")
    _format_log_axis(ax.xaxis)


def _draw_caterpillar(
    ax: Axes, table: pd.DataFrame, index_name: str, measure: str, is_ratio: bool, style: CurveStyle | None = None
) -> None:
    """Draw a caterpillar plot: the estimates in rising order, with their intervals."""
    ordered = table.sort_values("estimate")
    x = np.arange(1, len(table) + 1)
    has_labels = len(table) <= _MAX_LABELS
    (properties,) = (style or CurveStyle({})).line_properties(
        [None], marker="o", linestyle="none", markersize=4 if has_labels else 2
    )
    (points,) = ax.plot(x, ordered["estimate"], **properties)
    ax.vlines(x, ordered["lower"], ordered["upper"], points.get_color(), alpha=0.8 if has_labels else 0.3, linewidth=1)
    mark_no_effect(ax, is_ratio)
    if has_labels:
        font_size = "small" if len(table) <= _MAX_FULL_SIZE_LABELS else "x-small"
        ax.set_xticks(x, [escape_label(label) for label in ordered.index], rotation=90, fontsize=font_size)
    format_axes(ax, index_name if has_labels else f"{index_name}, ranked by {measure}", measure)


def plot_frailties(table: pd.DataFrame, ax: Axes | None, style: CurveStyle) -> Axes:
    """Draw a caterpillar plot of the clusters' frailties, on a log scale."""
    ax = get_or_create_axes(ax)
    _draw_caterpillar(ax, table, str(table.index.name), "frailty", is_ratio=True, style=style)
    return ax


def plot_group_effects(
    table: pd.DataFrame, ratio_name: str, ax: Axes | Sequence[Axes] | None, style: CurveStyle
) -> Axes | Figure:
    """Draw a caterpillar plot for each term. ``ratio_name`` is what the exponential of an effect is called."""
    by_term = table.set_index("level").groupby("term", sort=False)
    panels = get_or_create_panels(by_term.ngroups, 2, _PANEL_SIZE, ax)
    for panel, (term, effects) in zip(panels, by_term):
        _, _, grouping = str(term).rpartition("|")
        _draw_caterpillar(panel, effects, grouping, f"log {ratio_name}", is_ratio=False, style=style)
        panel.set_title(escape_label(term))
    first, *others = panels
    return first.figure if others else first


def plot_empty_group_effects(ratio_name: str, ax: Axes | Sequence[Axes] | None) -> Axes:
    """Draw the line at 0 on which every effect lies, for a model without group terms."""
    (panel,) = get_or_create_panels(1, 1, _PANEL_SIZE, ax)
    panel.axhline(0, label="no group term")
    panel.set_xticks([])
    return format_axes(panel, "", f"log {ratio_name}")


def _draw_forest(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """Draw a forest plot: the estimates with their intervals, one below another."""
    ax = get_or_create_axes(ax, figsize=(6.4, 1.4 + 0.35 * len(table)))
    y = np.arange(len(table))
    ax.hlines(y, table["lower"], table["upper"])
    ax.plot(table["estimate"], y, "s")
    ax.set_ylim(max(len(table), 1) - 0.5, -0.5)
    ax.set_yticks(y, [escape_label(label) for label in table.index.map(short_labels(table.index))])
    return ax


def plot_ratio_forest(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """Draw a forest plot of ratios on a log scale. A rule parts the rows of each ``measure`` from the next."""
    ax = _draw_forest(table[["estimate", "lower", "upper"]].clip(1 / _MAX_RATIO, _MAX_RATIO), ax)
    mark_no_ratio(ax)
    measures = table["measure"].to_numpy()
    for position in np.flatnonzero(measures[1:] != measures[:-1]):
        ax.axhline(position + 0.5, color="0.75", linewidth=0.8)
    return format_axes(ax, measures[0] if len(set(measures)) == 1 else "ratio", "")


def plot_coefficient_forest(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """Draw a forest plot of the variables of a linear predictor, untransformed; or of very many, a caterpillar plot."""
    if len(table) <= MAX_LISTED_ROWS:
        ax = _draw_forest(table, ax)
        ax.axvline(0.0, color="0.4", linestyle="--", linewidth=1)
        return format_axes(ax, "value", "")
    ax = get_or_create_axes(ax)
    _draw_caterpillar(ax, table, ", ".join(dict.fromkeys(map(variable_name, table.index))), "value", is_ratio=False)
    return ax


def plot_calibration(table: pd.DataFrame, risk_label: str, ax: Axes | None, style: CurveStyle) -> Axes:
    """Draw each group's observed risk against its predicted one, with the diagonal on which they would agree."""
    (properties,) = style.line_properties([None], marker="o", linestyle="none", clip_on=False)
    ax = get_or_create_axes(ax, figsize=(4.8, 4.8))
    top = min(_HEADROOM * table[["predicted", "upper"]].max(axis=None), 1.0) or 1.0
    ax.axline((0, 0), slope=1, color="0.6", linestyle="--", linewidth=1)
    (points,) = ax.plot(table["predicted"], table["observed"], **properties)
    if style.band:
        ax.vlines(table["predicted"], table["lower"], table["upper"], color=points.get_color(), linewidth=1)
    include_in_view(ax, (0, top), (0, top))
    ax.set_aspect("equal")
    return format_axes(ax, f"predicted {risk_label}", f"observed {risk_label}")


def _loglog_points(table: LifeTable) -> tuple[Array, Array]:
    """Return ``log t`` and ``log(-log S)`` at the steps of a Kaplan-Meier curve at which both are finite."""
    is_finite = (table.time > 0) & (table.survival > 0) & (table.survival < 1)
    return np.log(table.time[is_finite]), np.log(-np.log(table.survival[is_finite]))


def plot_loglog(data: SurvivalData, by: str | None, ax: Axes | None, style: CurveStyle) -> Axes:
    """Draw each group's Kaplan-Meier curve, and its least-squares line ``log(-log S) = shape (log t - log scale)``."""
    curves, labels = [], []
    for name, members in data.iter_group_masks(by):
        table = LifeTable(data.response.take(members).with_midpoint_times(), data.weights.row_weights[members])
        x, y = _loglog_points(table)
        shape, intercept = np.polyfit(x, y, 1) if len(x) > 1 else (np.nan, np.nan)
        curves.append((x, y, intercept + shape * x))
        prefix = f"{name}: " if name else ""
        labels.append(f"{prefix}shape {shape:.3g}, scale {np.exp(-intercept / shape):.3g}")
    ax = get_or_create_axes(ax)
    for (x, y, fitted), properties in zip(curves, style.line_properties(labels)):
        (points,) = ax.plot(x, y, "o", markersize=3, alpha=0.6, color=properties.get("color"))
        if len(x) > 1:
            properties["color"] = points.get_color()
            ax.plot(x[[0, -1]], fitted[[0, -1]], **properties)
    return format_axes(ax, "log time", "log(-log survival)")


def _frozen_at_tau(frailty: Frailty, tau: float) -> FrailtyLaw | None:
    """Return the frailty distribution frozen at the ``theta`` that gives Kendall's ``tau``, or None if none does."""
    from scipy.optimize import brentq

    def excess(strength: float) -> float:
        return frailty.kendall_tau(frailty.strength_to_theta(np.array([strength]))).item() - tau

    max_strength = min(frailty.max_strength - _STRENGTH_MARGIN, _MAX_STRENGTH)
    if not excess(max_strength) > 0:
        return None
    return FrailtyLaw(frailty.name, float(frailty.strength_to_theta(brentq(excess, 0, max_strength))))


def frailty_distributions_at_tau(tau: float) -> list[FrailtyLaw]:
    """Return every frailty distribution that can reach Kendall's ``tau``, frozen there."""
    candidates = [_frozen_at_tau(frailty, tau) for frailty in FRAILTIES.values() if frailty is not NO_FRAILTY]
    return [frailty for frailty in candidates if frailty is not None]


def plot_frailty_densities(
    frailties: Sequence[FrailtyLaw], ax: Axes | None, style: CurveStyle, highlight: str = ""
) -> Axes:
    """Draw the densities of frailty distributions, with a thicker line for the one that ``highlight`` names."""
    ax = get_or_create_axes(ax)
    w = np.linspace(0, _MAX_FRAILTY, 301)[1:]
    peak = 1.0
    labels = [f"{frailty.name}, theta = {frailty.theta:.3g}" for frailty in frailties]
    for frailty, properties in zip(frailties, style.line_properties(labels)):
        density = frailty.pdf(w)
        peak = max(peak, np.max(density, where=w > _POLE_WIDTH, initial=0))
        properties.setdefault("linewidth", 3 if frailty.name == highlight else 1.5)
        ax.plot(w, density, **properties)
    if not frailties:
        ax.axvline(1, label="no frailty")
    ax.set(xlim=(0, _MAX_FRAILTY), ylim=(0, 1.1 * peak))
    return format_axes(ax, "frailty", "density")


def plot_frailty_laws(
    laws: Sequence[FrailtyLaw] | None = None, *, tau: float = 0.25, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw frailty densities side by side.

    Parameters
    ----------
    laws : sequence, optional
        Results of ``frailty_law``. By default, every distribution that can reach ``tau``.
    tau : float
        The Kendall's tau at which the default distributions are drawn, so that they differ in shape and not in
        strength.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.
    **style
        ``label``, ``color`` and other properties of matplotlib's lines: one value, or a list with one for each density.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if laws is None:
        laws = frailty_distributions_at_tau(check_fraction("tau", tau))
    return plot_frailty_densities(laws, ax, CurveStyle(style))
