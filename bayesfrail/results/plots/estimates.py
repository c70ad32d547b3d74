"""Plots of a fit's estimates and of frailty laws. Each takes an Axes, or makes one, and returns it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesfrail._runtime.display import escape_label, format_axes, get_or_create_axes, get_or_create_panels
from bayesfrail.classical.life_table import LifeTable
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.frailties.base import Frailty
from bayesfrail.distributions.frailties.registry import FRAILTIES, NO_FRAILTY
from bayesfrail.distributions.frozen_frailty import FrailtyLaw
from bayesfrail.errors import check_fraction

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

_MOST_NAMED = 40  # clusters, whose labels fit below a caterpillar
_MOST_IN_FULL_SIZE = 20
_PANEL = (6, 4)  # inches
_HEADROOM = 1.05  # times the greatest risk, where the axes of a calibration plot stop
_HUGE = 1e100  # a ratio beyond which a log axis overflows
_STRONGEST = 6.0  # a frailty's strength: a variance of 400
_INSIDE = 1e-3  # how far a search keeps from a law's greatest strength, where its density may not be defined
_WIDEST = 3.0  # frailty, whose density is drawn
_POLE = 0.1  # a density may be infinite at 0, so frailties up to here do not set the height of the plot


def format_log_axis(axis: Axis) -> None:
    """Ticks as plain numbers, enough of them however narrow the range."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    if high / low < 4:
        axis.set_major_locator(ticker.MaxNLocator(6))
    elif high / low < 1000:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_formatter(ticker.NullFormatter())


def _caterpillar(ax: Axes, table: pd.DataFrame, no_effect: float, name: str, measure: str) -> None:
    """The estimates in order, with their intervals. ``name`` is that of the index."""
    ordered = table.sort_values("estimate")
    x = np.arange(1, len(table) + 1)
    few = len(table) <= _MOST_NAMED
    ax.vlines(x, ordered["lower"], ordered["upper"], alpha=0.8 if few else 0.3, linewidth=1)
    ax.plot(x, ordered["estimate"], "o", markersize=4 if few else 2)
    ax.axhline(no_effect, color="0.4", linestyle="--", linewidth=1)
    if few:
        size = "small" if len(table) <= _MOST_IN_FULL_SIZE else "x-small"
        ax.set_xticks(x, [escape_label(label) for label in ordered.index], rotation=90, fontsize=size)
    format_axes(ax, name if few else f"{name}, ranked by {measure}", measure)


def plot_frailties(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """A caterpillar, on a log scale."""
    ax = get_or_create_axes(ax)
    _caterpillar(ax, table, 1.0, str(table.index.name), "frailty")
    ax.set_yscale("log")
    format_log_axis(ax.yaxis)
    return ax


def plot_group_effects(table: pd.DataFrame, ratio: str, ax: Axes | Sequence[Axes] | None) -> Axes | Figure:
    """A caterpillar for each term. ``ratio`` is what the exponential of an effect is called."""
    by_term = table.set_index("level").groupby("term", sort=False)
    grid = get_or_create_panels(by_term.ngroups, 2, _PANEL, ax)
    for own, (term, effects) in zip(grid, by_term):
        _, _, grouping = str(term).rpartition("|")
        _caterpillar(own, effects, 0.0, grouping, f"log {ratio}")
        own.set_title(escape_label(term))
    first, *others = grid
    return first.figure if others else first


def plot_empty_group_effects(ratio: str, ax: Axes | Sequence[Axes] | None) -> Axes:
    """The line on which every effect lies, in a model without group terms."""
    (own,) = get_or_create_panels(1, 1, _PANEL, ax)
    own.axhline(0, label="no group term")
    own.set_xticks([])
    return format_axes(own, "", f"log {ratio}")


def _intervals(table: pd.DataFrame, no_effect: float, ax: Axes | None) -> Axes:
    """Estimates with their intervals, one below another."""
    ax = get_or_create_axes(ax, figsize=(6.4, 1.4 + 0.35 * len(table)))
    y = np.arange(len(table))
    ax.hlines(y, table["lower"], table["upper"])
    ax.plot(table["estimate"], y, "s")
    ax.axvline(no_effect, color="0.4", linestyle="--", linewidth=1)
    ax.set_ylim(max(len(table), 1) - 0.5, -0.5)
    ax.set_yticks(y, [escape_label(label) for label in table.index])
    return ax


def plot_ratio_forest(table: pd.DataFrame, name: str, ax: Axes | None) -> Axes:
    """Ratios, on a log scale."""
    ax = _intervals(table.clip(1 / _HUGE, _HUGE), 1.0, ax)
    ax.set_xscale("log")
    format_log_axis(ax.xaxis)
    return format_axes(ax, name, "")


def plot_coefficient_forest(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """The variables of a linear predictor, on their own scales."""
    return format_axes(_intervals(table, 0.0, ax), "value", "")


def plot_calibration(table: pd.DataFrame, what: str, ax: Axes | None) -> Axes:
    """Each group's observed risk against its predicted one, with the diagonal on which they would agree."""
    ax = get_or_create_axes(ax, figsize=(4.8, 4.8))
    top = min(_HEADROOM * table[["predicted", "upper"]].max(axis=None), 1.0) or 1.0
    ax.plot([0, top], [0, top], color="0.6", linestyle="--", linewidth=1)
    (points,) = ax.plot(table["predicted"], table["observed"], "o", clip_on=False)
    ax.vlines(table["predicted"], table["lower"], table["upper"], color=points.get_color(), linewidth=1)
    ax.set(xlim=(0, top), ylim=(0, top), aspect="equal")
    return format_axes(ax, f"predicted {what}", f"observed {what}")


def _loglog_points(ax: Axes, table: LifeTable, prefix: str) -> None:
    """One curve, and its least-squares line: ``log(-log S) = shape (log t - log scale)``."""
    inside = (table.time > 0) & (table.survival > 0) & (table.survival < 1)
    x = np.log(table.time[inside])
    y = np.log(-np.log(table.survival[inside]))
    (points,) = ax.plot(x, y, "o", markersize=3, alpha=0.6)
    if len(x) > 1:
        shape, intercept = np.polyfit(x, y, 1)
        label = escape_label(f"{prefix}shape {shape:.3g}, scale {np.exp(-intercept / shape):.3g}")
        ends = x[[0, -1]]
        ax.plot(ends, intercept + shape * ends, color=points.get_color(), label=label)


def plot_loglog(data: SurvivalData, by: str | None, ax: Axes | None) -> Axes:
    """The Kaplan-Meier curve of each group, on the scales on which a Weibull's is straight."""
    ax = get_or_create_axes(ax)
    for name, members in data.iter_group_masks(by):
        table = LifeTable(data.response.take(members).with_midpoint_times(), data.weights.row_weights[members])
        _loglog_points(ax, table, f"{name}: " if name else "")
    return format_axes(ax, "log time", "log(-log survival)")


def _with_tau(law: Frailty, tau: float) -> FrailtyLaw | None:
    """The law at the ``theta`` where it has this Kendall's tau, if it reaches it."""
    from scipy.optimize import brentq

    def excess(strength: float) -> float:
        return law.kendall_tau(law.strength_to_theta(np.array([strength]))).item() - tau

    strongest = min(law.max_strength - _INSIDE, _STRONGEST)
    if not excess(strongest) > 0:
        return None
    return FrailtyLaw(law.name, float(law.strength_to_theta(brentq(excess, 0, strongest))))


def frailty_distributions_at_tau(tau: float) -> list[FrailtyLaw]:
    """Each law that can reach this Kendall's tau."""
    found = [_with_tau(law, tau) for law in FRAILTIES.values() if law is not NO_FRAILTY]
    return [law for law in found if law is not None]


def plot_frailty_densities(laws: Sequence[FrailtyLaw], ax: Axes | None, highlight: str = "") -> Axes:
    """With a thicker line for the law that ``highlight`` names."""
    ax = get_or_create_axes(ax)
    w = np.linspace(0, _WIDEST, 301)[1:]
    peak = 1.0
    for law in laws:
        density = law.pdf(w)
        peak = max(peak, np.max(density, where=w > _POLE, initial=0))
        ax.plot(w, density, label=f"{law.name}, theta = {law.theta:.3g}", linewidth=3 if law.name == highlight else 1.5)
    if not laws:
        ax.axvline(1, label="no frailty")
    ax.set(xlim=(0, _WIDEST), ylim=(0, 1.1 * peak))
    return format_axes(ax, "frailty", "density")


def plot_frailty_laws(laws: Sequence[FrailtyLaw] | None = None, *, tau: float = 0.25, ax: Axes | None = None) -> Axes:
    """Draw frailty densities side by side.

    Parameters
    ----------
    laws : sequence, optional
        Results of ``frailty_law``. By default, every law that can reach ``tau``.
    tau : float
        The Kendall's tau at which the default laws are drawn, so that they differ in shape and not in strength.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if laws is None:
        laws = frailty_distributions_at_tau(check_fraction("tau", tau))
    return plot_frailty_densities(laws, ax)
