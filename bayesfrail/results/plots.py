"""Plots of a fit. Each takes an Axes, or makes one, and returns it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesfrail._display import axes, band, finish, text
from bayesfrail._types import Array, Table
from bayesfrail.classical.curves import LifeTable
from bayesfrail.data import columns
from bayesfrail.data.formula import variables
from bayesfrail.data.survival import SurvivalData
from bayesfrail.errors import check_fraction
from bayesfrail.laws.frailties import FRAILTIES, NO_FRAILTY
from bayesfrail.laws.frozen_frailty import FrailtyLaw
from bayesfrail.results import prediction
from bayesfrail.results.hazards import Hazard
from bayesfrail.results.prediction import Targets

_MOST_CURVES = 6
_MOST_LABELS = 12
_TYPICAL_RISKS = np.array([0.1, 0.5, 0.9])  # quantiles


def _typical_rows(hazard: Hazard, shown: list[str]) -> Array:
    """The positions of every kind of row in the data or, if those are many, of three spread over the risk."""
    data = hazard.model.data
    if not shown:
        return np.zeros(1, np.int64)
    kinds = data.frame.reset_index(drop=True).drop_duplicates(shown).sort_values(shown)
    if len(kinds) <= _MOST_CURVES:
        return kinds.index.to_numpy()
    first = np.sort(hazard.model.subjects.first_rows)
    risk = hazard.model.predictor(hazard.parameters.beta[:1], data.rows.take(first))[0]
    order = first[np.argsort(risk, kind="stable")]
    reached = np.cumsum(data.weights.row[order])
    return order[np.searchsorted(reached, _TYPICAL_RISKS * reached[-1], side="right")]


def _label(row: dict[str, object]) -> str | None:
    parts = [f"{name}={value:.4g}" if isinstance(value, float) else f"{name}={value}" for name, value in row.items()]
    return ", ".join(parts) or None


def _targets(hazard: Hazard, newdata: Table, conditional: bool) -> tuple[Targets, list[str | None]]:
    """The rows to draw, numbered from 0, and their labels."""
    data = hazard.model.data
    shown = list(data.design.inputs)
    if conditional:
        shown += variables(data.formula.cluster, data.frame.columns)
    if newdata is None:
        chosen = _typical_rows(hazard, shown)
        frame = data.frame.iloc[chosen]
        targets = Targets.fitted(hazard.model, chosen, conditional)
    else:
        frame = columns.as_frame(newdata)
        targets = Targets.of(hazard.model, frame, conditional)
    named = [name for name in dict.fromkeys(shown) if name in frame]
    labels: list[str | None] = [None for _ in range(len(frame))]
    if named and len(frame) <= _MOST_LABELS:
        labels = [_label(row) for row in frame[named].to_dict("records")]
    return replace(targets, index=pd.RangeIndex(len(frame))), labels


def _last_time(hazard: Hazard, targets: Targets) -> float:
    data = hazard.model.data
    if hazard.model.parametric:
        return float(data.outcome.midpoint.max())
    return min(float(data.outcome.time[data.rows.stratum == k].max()) for k in set(targets.rows.stratum))


def _draw(table: pd.DataFrame, x: str, labels: list[str | None], steps: bool, ax: Any) -> Any:
    ax = axes(ax)
    for label, (_, part) in zip(labels, table.replace(np.inf, np.nan).sort_values(x).groupby("row")):
        band(ax, part[x], part["estimate"], part["lower"], part["upper"], label, steps)
    ax.set_ylim(bottom=0)
    ax.margins(x=0)
    return ax


def curves(hazard: Hazard, kind: str, newdata: Any, times: Any, conditional: bool, level: float, ax: Any) -> Any:
    targets, labels = _targets(hazard, newdata, conditional)
    steps = not hazard.model.parametric and kind == "survival"
    if times is None:
        times = np.linspace(0, _last_time(hazard, targets), 401 if steps else 101)[int(kind == "hazard") :]
    ax = _draw(prediction.predict(hazard, targets, times, kind, level), "time", labels, steps, ax)
    return finish(ax, hazard.model.data.name("time") if "time" in hazard.model.data.formula.response else "time", kind)


def residual_life(
    hazard: Hazard, life: Any, newdata: Any, kind: str, p: float, conditional: bool, level: float, ax: Any
) -> Any:
    targets, labels = _targets(hazard, newdata, conditional)
    life = np.linspace(0, _last_time(hazard, targets), 21) if life is None else life
    table = prediction.residual_life(hazard, targets, life, kind, p, level)
    ax = _draw(table, "life", labels, False, ax)
    return finish(
        ax, "time survived", f"{f'{100 * p:g}th percentile of' if kind == 'percentile' else kind} residual life"
    )


def _plain_log_axis(axis: Any) -> None:
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    if high / low < 4:
        axis.set_major_locator(ticker.MaxNLocator(6))
    elif high / low < 1000:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_formatter(ticker.NullFormatter())


def caterpillar(table: pd.DataFrame, ax: Any) -> Any:
    ax, ordered = axes(ax), table.sort_values("estimate")
    few, x = len(table) <= 40, np.arange(1, len(table) + 1)
    ax.vlines(x, ordered["lower"], ordered["upper"], alpha=0.8 if few else 0.3, linewidth=1)
    ax.plot(x, ordered["estimate"], "o", markersize=4 if few else 2)
    ax.axhline(1, color="0.4", linestyle="--", linewidth=1)
    ax.set_yscale("log")
    _plain_log_axis(ax.yaxis)
    if few:
        ax.set_xticks(
            x,
            [text(label) for label in ordered.index],
            rotation=90,
            fontsize="small" if len(table) <= 20 else "x-small",
        )
    return finish(ax, str(table.index.name) + ("" if few else ", ranked by frailty"), "frailty")


def forest(table: pd.DataFrame, name: str, ax: Any) -> Any:
    ax, y = axes(ax, figsize=(6.4, 1.4 + 0.35 * len(table))), np.arange(len(table))
    table = table.clip(1e-100, 1e100)
    ax.hlines(y, table["lower"], table["upper"])
    ax.plot(table["estimate"], y, "s")
    ax.axvline(1, color="0.4", linestyle="--", linewidth=1)
    ax.set(xscale="log", ylim=(max(len(table), 1) - 0.5, -0.5))
    _plain_log_axis(ax.xaxis)
    ax.set_yticks(y, [text(label) for label in table.index])
    return finish(ax, name, "")


def loglog(data: SurvivalData, by: str | None, ax: Any) -> Any:
    ax = axes(ax)
    codes, labels = (np.zeros(len(data.cluster), int), [None]) if by is None else data.grouping(by)
    for k, label in enumerate(labels):
        table = LifeTable(data.outcome.take(codes == k).as_points(), data.weights.row[codes == k])
        inside = (table.time > 0) & (table.survival > 0) & (table.survival < 1)
        x, y = np.log(table.time[inside]), np.log(-np.log(table.survival[inside]))
        (points,) = ax.plot(x, y, "o", markersize=3, alpha=0.6)
        if len(x) > 1:
            shape, intercept = np.polyfit(x, y, 1)
            name = "" if label is None else f"{by}={label}: "
            line = text(f"{name}shape {shape:.3g}, scale {np.exp(-intercept / shape):.3g}")
            ax.plot(x[[0, -1]], intercept + shape * x[[0, -1]], color=points.get_color(), label=line)
    return finish(ax, "log time", "log(-log survival)")


def laws_with_tau(tau: float) -> list[FrailtyLaw]:
    """Each law that can reach this Kendall's tau, at the ``theta`` where it does."""
    from scipy.optimize import brentq

    found = []
    for law in FRAILTIES.values():

        def excess(strength: float, law: Any = law) -> float:
            return float(law.kendall_tau(law.theta(np.array([strength])))[0]) - tau

        if law is not NO_FRAILTY and excess(most := min(law.most_strength - 1e-3, 6.0)) > 0:
            found.append(FrailtyLaw(law.name, float(law.theta(brentq(excess, 0, most)))))
    return found


def frailty_densities(laws: Sequence[FrailtyLaw], ax: Any, highlight: str = "") -> Any:
    ax, w = axes(ax), np.linspace(0, 3, 301)[1:]
    peak = 1.0
    for law in laws:
        density = law.pdf(w)
        peak = max(peak, density[10:].max())
        ax.plot(w, density, label=f"{law.name}, theta = {law.theta:.3g}", linewidth=3 if law.name == highlight else 1.5)
    if not laws:
        ax.axvline(1, label="no frailty")
    ax.set(xlim=(0, 3), ylim=(0, 1.1 * peak))
    return finish(ax, "frailty", "density")


def plot_frailty_laws(laws: Sequence[FrailtyLaw] | None = None, *, tau: float = 0.25, ax: Any = None) -> Any:
    """Frailty densities side by side: those of the ``frailty_law`` objects given, or every law at one Kendall's tau."""
    return frailty_densities(laws_with_tau(check_fraction("tau", tau)) if laws is None else laws, ax)
