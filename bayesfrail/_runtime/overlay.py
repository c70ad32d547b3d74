"""Curves that can share Axes with other plots: the style that the user gives them, and the limits that they need.

No plot fixes the limits of its Axes. It adds the region that it needs to the Axes' data limits, and matplotlib's
autoscaling shows every such region. So the view only grows, and limits that the user has set are kept.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from bayesfrail._runtime.display import escape_label, plot_curve_with_band
from bayesfrail._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

Limits: TypeAlias = tuple[float, float]

_LINE_STYLES = ["-", "--", ":", "-."]  # tell apart curves of one colour
_HEADROOM = 1.05  # times the largest value shown
_SURVIVAL_HEADROOM = 0.03  # of the axis, so that a curve at 1 is not cut by the frame
_RARE_FAILURE = 0.1  # if fewer fail, the survival axis does not go down to 0
_MAX_SURVIVAL_BAND = 5.0  # times the fall in survival, beyond which the band of rare failures runs off the axis
_MAX_HAZARD_BAND = 3.0  # times the highest hazard, beyond which a band runs off the axis
_MAX_EARLY_BAND = 1.5  # the same, near time 0
_EARLY_FRACTION = 0.05  # of the times plotted, in which a hazard's band is near time 0
# Of the times plotted, in which a hazard that is unbounded at 0 may run off the axis. It is just under the default
# grid's first time, 1%, so that the whole of that grid is shown.
_POLE_FRACTION = 0.0099
_FAR_ABOVE = 100  # times the top of the axis, where a band with no upper bound is drawn to


class BandedCurve(NamedTuple):
    """A curve and its pointwise band, each ``(n_points,)`` in the order of ``x``, with its default legend label."""

    x: Array
    estimate: Array
    lower: Array
    upper: Array
    label: str | None = None


def _is_valid_property(name: str, value: object) -> bool:
    """Return whether one matplotlib line can take ``value`` for its property ``name``."""
    from matplotlib.lines import Line2D

    try:
        Line2D([], []).set(**{name: value})
    except (TypeError, ValueError):
        return False
    return True


class CurveStyle:
    """The user's choice of bands and of matplotlib's line properties, for all the curves of one plot.

    A property has one value for all the curves, or a sequence with a value for each. Making the style checks it.
    """

    def __init__(self, properties: Mapping[str, Any], band: bool = True) -> None:
        from matplotlib import cbook
        from matplotlib.lines import Line2D

        self.band = band
        self._shared: dict[str, Any] = {}
        self._by_curve: dict[str, list[Any]] = {}
        for name, value in cbook.normalize_kwargs(dict(properties), Line2D).items():
            if name in ("data", "xdata", "ydata") or not hasattr(Line2D, f"set_{name}"):
                raise TypeError(
                    f"{name!r} is neither an argument of this plot nor a property of matplotlib's lines, "
                    "such as label, color, linestyle or linewidth."
                )
            if value is None:
                continue
            is_collection = np.iterable(value) and not isinstance(value, str)
            is_sequence = is_collection and not isinstance(value, Mapping)
            if _is_valid_property(name, value) and not (name == "label" and is_collection):
                self._shared[name] = value
            elif is_sequence and all(_is_valid_property(name, each) for each in value):
                self._by_curve[name] = list(value)
            else:
                raise ValueError(f"{name} must be a value that matplotlib takes, or a list of them; got {value!r}.")

    def __contains__(self, name: str) -> bool:
        return name in self._shared or name in self._by_curve

    def labels(self, defaults: Sequence[object]) -> list[str | None]:
        """Return the legend label of each curve, or None for no entry, given the labels that the data give them.

        One ``label`` replaces the default of a single curve, and goes before those of several. The user's text is not
        escaped, so it may hold mathematics.
        """
        escaped = [None if default is None else escape_label(default) for default in defaults]
        if "label" in self._by_curve:
            given = ["" if label is None else str(label) for label in self._values("label", len(defaults))]
        elif "label" in self._shared:
            label = str(self._shared["label"])
            if label and len(defaults) > 1 and all(escaped):
                given = [f"{label}: {default}" for default in escaped]
            else:
                given = [label if position == 0 else "" for position in range(len(defaults))]
        else:
            return escaped
        return [label if label and not label.startswith("_") else None for label in given]

    def line_properties(self, default_labels: Sequence[object], **defaults: Any) -> list[dict[str, Any]]:
        """Return the keywords of ``Axes.plot`` for each curve: the user's, and else the plot's ``defaults``.

        A few curves of one colour differ in line style.
        """
        n_curves = len(default_labels)
        by_curve = {name: self._values(name, n_curves) for name in self._by_curve}
        by_curve["label"] = self.labels(default_labels)
        has_line_style = "linestyle" in self or "dashes" in self
        if "color" in self._shared and not has_line_style and 1 < n_curves <= len(_LINE_STYLES):
            by_curve["linestyle"] = _LINE_STYLES
        return [
            defaults | self._shared | {name: values[k] for name, values in by_curve.items()} for k in range(n_curves)
        ]

    def _values(self, name: str, n_curves: int) -> list[Any]:
        """Return the values of a property that is given curve by curve. Raise unless there is one for each."""
        values = self._by_curve[name]
        if len(values) != n_curves:
            raise ValueError(
                f"{name} lists {len(values)}, but the plot draws {n_curves}. Give one, or one for each curve."
            )
        return values


def _largest(values: Array) -> float:
    """Return the largest finite value, or 0 if none is positive."""
    return float(np.max(values, where=np.isfinite(values), initial=0.0))


def limits_from_zero(curves: Sequence[BandedCurve]) -> Limits:
    """Return vertical limits from 0 to above every finite estimate and bound."""
    top = max(_largest(np.append(curve.estimate, curve.upper)) for curve in curves)
    return 0.0, _HEADROOM * top


def survival_limits(curves: Sequence[BandedCurve]) -> Limits:
    """Return vertical limits from 0 to 1 or, if failures are rare, from just below the curves and their bands."""
    failed = max(_largest(1 - curve.estimate) for curve in curves)
    depth = 1.0
    if 0 < failed < _RARE_FAILURE:
        band_depth = max(_largest(1 - curve.lower) for curve in curves)
        depth = _HEADROOM * float(np.clip(band_depth, failed, _MAX_SURVIVAL_BAND * failed))
    return 1 - depth, 1 + _SURVIVAL_HEADROOM * depth


def _peak_hazard(curve: BandedCurve) -> float:
    """Return a hazard's largest estimate, apart from the start of one that falls from a pole at time 0."""
    is_finite = np.isfinite(curve.estimate)
    times, hazard = curve.x[is_finite], curve.estimate[is_finite]
    is_falling_from_start = np.logical_and.accumulate(np.diff(hazard, append=np.inf) < 0)
    return _largest(hazard[~(is_falling_from_start & (times < _POLE_FRACTION * curve.x[-1]))])


def hazard_limits(curves: Sequence[BandedCurve]) -> Limits:
    """Return vertical limits that hold the hazards, and as much of their bands as leaves the hazards readable."""
    peak = max(map(_peak_hazard, curves))
    if peak == 0:
        return limits_from_zero(curves)
    top = peak
    for curve in curves:
        ceiling = peak * np.where(curve.x < _EARLY_FRACTION * curve.x[-1], _MAX_EARLY_BAND, _MAX_HAZARD_BAND)
        top = max(top, _largest(np.minimum(curve.upper, ceiling)[np.isfinite(curve.upper)]))
    return 0.0, _HEADROOM * top


def include_in_view(ax: Axes, x: Limits | None = None, y: Limits | None = None) -> None:
    """Grow the view of Axes that have a line to hold these limits, with no margin beyond them."""
    edges = ax.lines[-1].sticky_edges
    if x is not None:
        edges.x.extend(x)
        ax.update_datalim([(limit, 0) for limit in x], updatey=False)
    if y is not None:
        edges.y.extend(y)
        ax.update_datalim([(0, limit) for limit in y], updatex=False)
    ax.autoscale_view()


def _without_steps_into_gaps(curve: BandedCurve) -> BandedCurve:
    """Return a step curve whose last value before a NaN is not held, since the curve may end anywhere between them."""
    last_known = np.flatnonzero(~np.isnan(curve.estimate[:-1]) & np.isnan(curve.estimate[1:]))
    x = np.insert(curve.x, last_known + 1, curve.x[last_known])
    estimate, lower, upper = (np.insert(values, last_known + 1, np.nan) for values in curve[1:4])
    return BandedCurve(x, estimate, lower, upper, curve.label)


def draw_curves(
    ax: Axes,
    curves: Sequence[BandedCurve],
    style: CurveStyle,
    *,
    steps: bool = False,
    y_limits: Callable[[Sequence[BandedCurve]], Limits] | None = None,
) -> list[Line2D]:
    """Draw curves with their bands in the user's style, grow the view to hold them, and return their lines.

    ``y_limits`` gives the part of the vertical axis that the curves need; by default, all that they cover. With
    ``steps``, each value holds until the next.
    """
    properties = style.line_properties([curve.label for curve in curves])
    if not curves:
        return []
    if steps:
        curves = list(map(_without_steps_into_gaps, curves))
    if not style.band:
        curves = [curve._replace(lower=curve.estimate, upper=curve.estimate) for curve in curves]
    limits = None if y_limits is None else y_limits(curves)
    if limits is not None and limits[0] == limits[1]:
        limits = (0.0, 1.0)
    earlier_extent = ax.dataLim.intervaly.copy()
    for (x, estimate, lower, upper, _), line_properties in zip(curves, properties):
        if limits is not None:
            upper = np.where(np.isposinf(upper) & np.isfinite(estimate), _FAR_ABOVE * limits[1], upper)
        plot_curve_with_band(ax, x, estimate, lower, upper, steps=steps, band=style.band, properties=line_properties)
    lines = list(ax.lines)[-len(curves) :]
    if limits is not None:
        ax.dataLim.intervaly = earlier_extent  # what runs off the axis must not count
    positions = np.concatenate([line.get_xdata(orig=False) for line in lines])
    include_in_view(ax, (np.nanmin(positions), np.nanmax(positions)), limits)
    return lines
