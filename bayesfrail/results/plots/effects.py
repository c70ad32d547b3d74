"""Plots of a covariate's effect: curves against a number, or a forest plot of levels and subgroups."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayesfrail._runtime.display import escape_label, format_axes, get_or_create_axes
from bayesfrail._runtime.overlay import BandedCurve, CurveStyle, draw_curves
from bayesfrail._types import Array
from bayesfrail.results.plots import estimates
from bayesfrail.results.ratios.coefficients import measure_name
from bayesfrail.results.ratios.effects import EffectRequest, Subgrouping, describe_subgroup
from bayesfrail.results.ratios.labels import WHOLE_FOLLOW_UP, Labeller, SubjectCounter, describe_period
from bayesfrail.results.ratios.publication import format_count, format_interval, format_probability
from bayesfrail.results.ratios.subjects import format_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_RUG_MARKS = 1000
_MAX_FOREST_RATIO = 1e4  # at which an interval is cut short, as that of a subgroup without events must be
_CHARACTER_WIDTH = 0.56  # as a share of the font's size
_COLUMN_GAP = 3  # characters


class ForestRow(NamedTuple):
    """One line of a forest plot: its label, its cells of text, and its estimate and bounds, which a heading lacks."""

    label: str
    cells: tuple[str, str, str, str] = ("", "", "", "")
    ratio: tuple[float, ...] = (math.nan,) * 3
    is_heading: bool = False


class EventTime(NamedTuple):
    """An event and a time at which ratios are drawn: the phrases that name them, and the period to count in."""

    event: str
    phrases: list[str]
    period: tuple[float, float] = WHOLE_FOLLOW_UP


def _events_and_times(request: EffectRequest, labeller: Labeller) -> Iterator[EventTime]:
    """Yield the request's events and, within each, its times."""
    for event in request.encoders:
        name = [labeller.name(event)] if len(request.encoders) > 1 else []
        if request.times is None:
            yield EventTime(event, name)
            continue
        for time in request.times:
            period = request.period_of(event, time)
            phrase = describe_period(*period) if period else f"time = {format_value(time)}"
            yield EventTime(event, [*name, phrase], period or WHOLE_FOLLOW_UP)


def _axis_label(request: EffectRequest, labeller: Labeller, compared: str = "") -> str:
    reference = labeller.level(request.by, format_value(request.reference))
    measure = measure_name(next(iter(request.encoders.values())).event, "")
    return f"{measure}, {labeller.name(request.by)}{compared} against {reference}"


def _draw_rug(ax: Axes, column: pd.Series, low: object, high: object) -> None:
    """Mark the fitted values between two limits along the foot of the Axes; of very many, evenly spaced quantiles."""
    values = np.sort(column[column.between(low, high)].to_numpy())
    marks = np.unique(values[:: len(values) // _MAX_RUG_MARKS + 1])
    ax.vlines(marks, 0, 0.025, transform=ax.get_xaxis_transform(), color="0.3", alpha=0.5, linewidth=0.7)


def plot_effect_curves(
    request: EffectRequest, labeller: Labeller, level: float, ax: Axes | None, style: CurveStyle
) -> Axes:
    """Draw a number's ratio against its value, with a curve and a band for each subgroup, event and time."""
    summary = np.concatenate(request.summaries(level), axis=2)
    x = pd.Index(request.values)
    order = x.argsort()
    by_curve = np.moveaxis(summary[:, order].reshape(3, len(x), -1), 2, 0)
    subgroups = [subgroup for subgrouping in request.subgroupings for subgroup in subgrouping.subgroups]
    names = [[describe_subgroup(one, labeller)] if one or len(subgroups) > 1 else [] for one in subgroups]
    descriptions = itertools.product(names, [one.phrases for one in _events_and_times(request, labeller)])
    curves = [
        BandedCurve(x[order].to_numpy(), estimate, lower, upper, ", ".join([*name, *phrases]) or None)
        for (estimate, lower, upper), (name, phrases) in zip(by_curve, descriptions)
    ]
    y_label = _axis_label(request, labeller)
    labeller.check_levels()

    ax = get_or_create_axes(ax)
    draw_curves(ax, curves, style)
    _draw_rug(ax, next(iter(request.encoders.values())).subjects.column(request.by), x.min(), x.max())
    estimates.mark_no_effect(ax, is_ratio=True)
    return format_axes(ax, labeller.name(request.by), y_label)


def _describe_test(test: Mapping[str, float]) -> str:
    """Return the test of an interaction as a p-value or, of a posterior, as a ratio of ratios where there is one."""
    if not test["df"]:
        return ""
    if "pvalue" not in test and not math.isnan(test["estimate"]):
        return f"ratio {format_interval(test['estimate'], test['lower'], test['upper'])}"
    name, value = ("p", test["pvalue"]) if "pvalue" in test else ("contour P", test["contour_prob"])
    return f"{name} = {format_probability(value)}".replace("= <", "< ")


def _ratio_rows(
    request: EffectRequest,
    subgrouping: Subgrouping,
    summary: Array,
    labeller: Labeller,
    count: Callable[..., tuple[float, float]],
) -> Iterator[ForestRow]:
    """Yield a row for each subgroup and value, given their ratios, ``(3, n_values, n_subgroups)``.

    A subgroup's counts are of its subjects at the value compared and at the reference. If there is only one subgroup,
    each value has its own counts, and so has the reference.
    """
    by = request.by
    subjects = next(iter(request.encoders.values())).subjects
    reference = subjects.level_at(by, request.reference)
    is_by_level = len(request.subgroupings) == 1 and not subgrouping.varying

    def row(names: list[str], masks: list[Array | None], ratio: Array, is_reference: bool) -> ForestRow:
        n_subjects, n_events = map(format_count, count(*masks))
        text = "reference" if is_reference else format_interval(*ratio)
        return ForestRow(", ".join(names) or "all", (n_subjects, n_events, text, ""), tuple(ratio))

    for subgroup, ratios in zip(subgrouping.subgroups, summary.T):
        names = [labeller.level(name, level.text) for name, level in subgroup.items() if name in subgrouping.varying]
        masks = [level.is_member for level in subgroup.values()]
        if is_by_level and request.reference not in request.values:
            yield row([labeller.level(by, reference.text)], [*masks, reference.is_member], np.ones(3), True)
        for value, ratio in zip(request.values, ratios):
            compared = subjects.level_at(by, value)
            is_reference = value == request.reference
            if is_by_level:
                yield row([labeller.level(by, compared.text)], [*masks, compared.is_member], ratio, is_reference)
                continue
            arms = []
            if compared.is_member is not None and reference.is_member is not None:
                arms = [compared.is_member | reference.is_member]
            which = [labeller.setting(by, compared)] if len(request.values) > 1 else []
            yield row([*names, *which], [*masks, *arms], ratio, is_reference)


def _forest_rows(request: EffectRequest, labeller: Labeller, level: float) -> Iterator[ForestRow]:
    """Yield the rows of each subgrouping, under a heading with its test, for each event and time in turn."""
    summaries = [summary.reshape(*summary.shape[:3], -1) for summary in request.summaries(level)]
    tests = {k: request.tests_of_subgrouping(k, level) for k, one in enumerate(request.subgroupings) if one.varying}
    counters = {event: SubjectCounter(encoder.hazard.model) for event, encoder in request.encoders.items()}
    for cell, (event, phrases, period) in enumerate(_events_and_times(request, labeller)):
        count = partial(counters[event].count, period=period)
        for index, (subgrouping, summary) in enumerate(zip(request.subgroupings, summaries)):
            names = [
                labeller.name(name) if len(levels) > 1 else labeller.setting(name, levels[0])
                for name, levels in subgrouping.levels.items()
            ]
            if heading := ", ".join([*names, *phrases]):
                test = _describe_test(tests[index][cell]) if index in tests else ""
                yield ForestRow(heading, ("", "", "", test), is_heading=True)
            yield from _ratio_rows(request, subgrouping, summary[..., cell], labeller, count)


def _write_columns(ax: Axes, headings: list[str], rows: list[ForestRow]) -> None:
    """Write the rows' cells in columns to the right of the Axes, leaving out any column that is empty."""
    import matplotlib as mpl

    character_width = _CHARACTER_WIDTH * mpl.rcParams["font.size"]
    right = 0.0
    for heading, cells in zip(headings, zip(*(row.cells for row in rows))):
        if any(cells):
            right += character_width * (max(map(len, [heading, *cells])) + _COLUMN_GAP)
            for y, text in enumerate([heading, *cells], start=-1):
                ax.annotate(
                    text,
                    (1, y),
                    (right, 0),
                    xycoords=ax.get_yaxis_transform(),
                    textcoords="offset points",
                    annotation_clip=False,
                    ha="right",
                    va="center",
                    weight="bold" if y < 0 else "normal",
                )


def plot_effect_forest(
    request: EffectRequest, labeller: Labeller, level: float, ax: Axes | None, style: CurveStyle
) -> Axes:
    """Draw the ratios one below another, beside their counts, their numbers and the tests of interaction."""
    (properties,) = style.line_properties([None], marker="s", linestyle="none")
    rows = list(_forest_rows(request, labeller, level))
    compared = f": {labeller.level(request.by, format_value(request.values[0]))}" if len(request.values) == 1 else ""
    x_label = _axis_label(request, labeller, compared)
    labeller.check_levels()
    ax = get_or_create_axes(ax, figsize=(9.5, 1.2 + 0.3 * len(rows)))
    ratios = np.array([row.ratio for row in rows], float).T
    estimate, lower, upper = ratios.clip(1 / _MAX_FOREST_RATIO, _MAX_FOREST_RATIO)
    y = np.arange(len(rows))
    on_axis = np.where(estimate == ratios[0], estimate, np.nan)
    (points,) = ax.plot(on_axis, y, **properties)
    if style.band:
        ax.hlines(y, lower, upper, color=points.get_color())
    estimates.mark_no_ratio(ax)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.set_yticks(y, [escape_label(row.label) for row in rows])
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    for tick, row in zip(ax.get_yticklabels(), rows):
        tick.set_fontweight("bold" if row.is_heading else "normal")
    ratio_heading = f"{request.effects.ratio_name} ({100 * level:g}%)"
    _write_columns(ax, ["subjects", "events", ratio_heading, "interaction"], rows)
    return format_axes(ax, x_label, "")
