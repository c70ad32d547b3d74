"""The Kaplan-Meier and Nelson-Aalen estimators."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesfrail._display import as_html, axes, band, finish, text
from bayesfrail._types import Array, Table
from bayesfrail.classical.groups import grouped_data, groups
from bayesfrail.classical.hypothesis import critical
from bayesfrail.data.outcome import Outcome
from bayesfrail.data.weights import GivenWeights, weight_below
from bayesfrail.errors import check_fraction, choose, warn
from bayesfrail.laws.residual import check_times
from bayesfrail.likelihood.risksets import RiskSets, ratio
from bayesfrail.limits import check_curves

_COLUMNS = ["estimate", "se", "lower", "upper"]
_INTERVALS = ["log-log", "logit", "plain"]
_EXACT = 1e-10


class LifeTable:
    """One group's curve: its value before the first event, then at each event time."""

    def __init__(self, outcome: Outcome, weights: Array | None = None, product_limit: bool = True) -> None:
        sets = RiskSets(outcome, np.zeros(len(outcome.time), np.int64))
        self.outcome = outcome
        self.weights = np.ones(len(outcome.time)) if weights is None else weights
        self.time = sets.time
        self.last = float(outcome.time.max())
        self.at_risk, self.deaths = sets.life_table(self.weights)
        hazard = ratio(self.deaths, self.at_risk)
        with np.errstate(divide="ignore"):
            self.cumhaz = np.cumsum(-np.log1p(-hazard) if product_limit else hazard)
        left = self.at_risk - self.deaths if product_limit else self.at_risk
        self.increments = ratio(hazard, left)  # of the variance of cumhaz
        self.survival = np.exp(-self.cumhaz)
        self.se = np.sqrt(np.cumsum(self.increments))

    def find(self, times: Array) -> Array:
        return np.searchsorted(self.time, times, side="right") - 1

    @np.errstate(all="ignore")
    def bounds(self, ci: str, z: float) -> Array:
        """The lower and upper bounds of the survival curve."""
        S, reach = self.survival, z * self.se * np.array([[-1], [1]])
        if ci == "plain":
            ends = np.clip(S * (1 + reach), 0, 1)
        elif ci == "logit":
            ends = special.expit(special.logit(S) + reach / (1 - S))
        else:
            ends = np.exp(-self.cumhaz * np.exp(-reach / self.cumhaz))
        return np.where((S == 0) | (S == 1), S, ends)

    def crossing(self, curve: Array, level: float) -> float:
        """When a curve first falls below ``level``. If it rests exactly there, the middle of that stretch."""
        reached, below = np.flatnonzero(curve <= level + _EXACT), np.flatnonzero(curve < level - _EXACT)
        if not reached.size:
            return np.nan
        return float(self.time[reached[0]] + (self.time[below[0]] if below.size else self.last)) / 2

    def quantile_se(self, p: float, estimate: float) -> float:
        """The curve's error over its slope between the points 0.05 above and below."""
        above = np.flatnonzero(self.survival >= min(1 - p + 0.05, 1) - _EXACT)[-1]
        below = np.flatnonzero(self.survival <= max(1 - p - 0.05, 0) + _EXACT)
        if np.isnan(estimate) or not below.size:
            return np.nan
        at = self.find(np.array([estimate]))[0]
        run = self.time[below[0]] - max(self.time[above], 0)
        return float(self.survival[at] * self.se[at] * run / (self.survival[above] - self.survival[below[0]]))

    def area(self, tau: float) -> tuple[float, float]:
        """The area under the survival curve up to ``tau``, and its standard error."""
        if tau > self.last and self.survival[-1] > 0:
            return np.nan, np.nan
        pieces = self.survival * np.diff(np.clip(np.append(self.time, np.inf), 0, min(tau, self.last)))
        remaining = np.cumsum(pieces[::-1])[::-1]
        return float(remaining[0]), float(np.sqrt(self.increments @ remaining**2))

    def count_at_risk(self, times: Array) -> Array:
        start = np.zeros(len(self.weights)) if self.outcome.start is None else self.outcome.start
        entered = weight_below(start, self.weights, np.maximum(times, 1e-300))
        return np.maximum(entered - weight_below(self.outcome.time, self.weights, times), 0)


class Curve:
    """A Kaplan-Meier or Nelson-Aalen estimate. With groups, each table starts with a column ``group``.

    Whatever needs the curve past a group's last observed time is NaN, unless the curve has reached 0.
    """

    def __init__(
        self, formula: str, data: Table, weights: GivenWeights, ci: str, level: float, product_limit: bool
    ) -> None:
        self.ci, self.level = choose("ci", ci, _INTERVALS), check_fraction("level", level)
        self._product_limit = product_limit
        checked = grouped_data(formula, data, weights, "kaplan_meier" if product_limit else "nelson_aalen")
        self._clock = checked.clock
        self._count_type = checked.weights.count_type
        parts = (*checked.formula.factors, *checked.formula.strata)
        codes, labels = groups(parts, checked)
        self._by, self._time_name = ", ".join(map(str, parts)), checked.name("time", "lower")
        members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        self._tables = {
            label: LifeTable(checked.outcome.take(rows), checked.weights.row[rows], product_limit)
            for label, rows in zip(labels, members)
        }
        self.n_obs, self.n_events, self.n_dropped = len(codes), int(checked.outcome.event.sum()), checked.n_dropped

    def _z(self, level: float | None) -> float:
        return critical(self.level if level is None else level)

    def _stack(self, make: Callable[[LifeTable], pd.DataFrame]) -> pd.DataFrame:
        parts = [make(table) for table in self._tables.values()]
        result = pd.concat(parts, ignore_index=True)
        if self._by:
            result.insert(0, "group", pd.Index(list(self._tables)).repeat([len(part) for part in parts]))
        return result

    @np.errstate(divide="ignore")
    def _values(self, table: LifeTable, z: float) -> Array:
        if self._product_limit:
            return np.vstack([table.survival, table.survival * table.se, table.bounds(self.ci, z)])
        ends = -np.log(table.bounds(self.ci, z)[::-1]) + 0.0
        if self.ci == "plain":
            ends = np.maximum(table.cumhaz + z * table.se * np.array([[-1], [1]]), 0)
        return np.vstack([table.cumhaz, table.se, ends])

    def at(self, times: Any, level: float | None = None) -> pd.DataFrame:
        """The survival (Kaplan-Meier) or the cumulative hazard (Nelson-Aalen) at some times."""
        asked = check_times("times", times)
        check_curves(len(self._tables), len(asked))
        points = self._clock.snap(asked)
        z = self._z(level)

        def make(table: LifeTable) -> pd.DataFrame:
            known = (points <= table.last) | (table.survival[-1] == 0)
            values = np.where(known, self._values(table, z)[:, table.find(points)], np.nan)
            return pd.DataFrame({"time": asked, **dict(zip(_COLUMNS, values))})

        return self._stack(make)

    @property
    def table(self) -> pd.DataFrame:
        """The estimate at every event time, with the numbers at risk and failing."""

        def make(table: LifeTable) -> pd.DataFrame:
            counts = pd.DataFrame({"at_risk": table.at_risk, "events": table.deaths}).astype(self._count_type)
            values = dict(zip(_COLUMNS, self._values(table, self._z(None))))
            return pd.DataFrame({"time": table.time, **counts, **values}).iloc[1:]

        return self._stack(make)

    def quantile(self, p: Any = 0.5, level: float | None = None) -> pd.DataFrame:
        """The time by which a share ``p`` has failed, NaN if not reached. Its bounds come from the curve's band."""
        shares, z = [check_fraction("p", share) for share in np.atleast_1d(p)], self._z(level)

        def make(table: LifeTable) -> pd.DataFrame:
            rows, (lower, upper) = [], table.bounds(self.ci, z)
            for share in shares:
                estimate = table.crossing(table.survival, 1 - share)
                ends = (
                    table.crossing(lower, 1 - share),
                    table.crossing(np.where(table.survival > 0, upper, 1), 1 - share),
                )
                rows.append([share, estimate, table.quantile_se(share, estimate), *ends])
            return pd.DataFrame(rows, columns=["p", *_COLUMNS])

        return self._stack(make)

    def _areas(self, taus: Array, level: float | None) -> pd.DataFrame:
        check_curves(len(self._tables), len(taus))
        z = self._z(level)

        def make(table: LifeTable) -> pd.DataFrame:
            mean, se = np.array([table.area(tau) for tau in self._clock.snap(taus)]).T
            ends = np.maximum(mean - z * se, 0), np.minimum(mean + z * se, taus)
            return pd.DataFrame({"tau": taus, **dict(zip(_COLUMNS, (mean, se, *ends)))})

        result = self._stack(make)
        if result["estimate"].isna().any():
            last = min(table.last for table in self._tables.values() if table.survival[-1] > 0)
            warn(
                f"The curve is unknown past the last observed time, {last:g}, so the mean is NaN. "
                "Use rmst with tau up to that."
            )
        return result

    def rmst(self, tau: Any, level: float | None = None) -> pd.DataFrame:
        """The restricted mean survival time: the area under the survival curve up to ``tau``."""
        return self._areas(check_times("tau", tau), level)

    def mean(self, level: float | None = None) -> pd.DataFrame:
        """The expected life, which is known only if the curve reaches 0."""
        return self._areas(np.array([np.inf]), level).drop(columns="tau")

    def summary(self) -> pd.DataFrame:
        """Each group's size, events and median."""

        def count(table: LifeTable) -> pd.DataFrame:
            return pd.DataFrame({"n": [table.weights.sum()], "events": [table.deaths.sum()]}).astype(self._count_type)

        counts = self._stack(count)
        return counts.join(self.quantile(0.5)[["estimate", "lower", "upper"]].rename(columns={"estimate": "median"}))

    def _title(self) -> str:
        return (
            ("Kaplan-Meier" if self._product_limit else "Nelson-Aalen")
            + " estimate"
            + f" by {self._by}" * bool(self._by)
        )

    def __repr__(self) -> str:
        return f"{self._title()}\n{self.summary().to_string(index=False)}"

    def _repr_html_(self) -> str:
        return as_html([self._title()], self.summary().to_html(index=False), [])

    def plot(self, *, at_risk: bool = True, censoring: bool = True, ax: Any = None) -> Any:
        """The curves with their bands, censoring marks, and the numbers at risk beneath. Returns the Axes."""
        ax, colours = axes(ax), []
        first = min(0.0 if t.outcome.start is None else t.outcome.start.min() for t in self._tables.values())
        for label, table in self._tables.items():
            x = np.concatenate([[first], table.time[1:], [table.last]])
            estimate, _, lower, upper = np.pad(self._values(table, self._z(None)), ((0, 0), (0, 1)), mode="edge")
            colours.append(band(ax, x, estimate, lower, upper, f"{self._by}={label}" if self._by else None, steps=True))
            if censoring:
                marks = np.unique(table.outcome.time[~table.outcome.event])
                ax.plot(marks, estimate[table.find(marks)], "|", color=colours[-1], markersize=6)
        ax.set_xlim(left=first)
        ax.set_ylim(0, 1.03 if self._product_limit else None)
        if at_risk:
            self._plot_counts(ax, colours)
        return finish(ax, self._time_name, "survival" if self._product_limit else "cumulative hazard")

    def _plot_counts(self, ax: Any, colours: list[Any]) -> None:
        low, high = ax.get_xlim()
        ticks = np.array([tick for tick in ax.get_xticks() if low <= tick <= high])
        style = {"textcoords": "offset points", "va": "top", "fontsize": "small", "annotation_clip": False}
        ax.annotate("at risk", (0, 0), (-20, -30), xycoords="axes fraction", ha="right", **style)
        for k, ((label, table), colour) in enumerate(zip(self._tables.items(), colours)):
            down = -43 - 12 * k
            ax.annotate(text(label), (0, 0), (-20, down), xycoords="axes fraction", ha="right", color=colour, **style)
            for tick, count in zip(ticks, table.count_at_risk(self._clock.snap(ticks))):
                ax.annotate(
                    f"{count:.0f}",
                    (tick, 0),
                    (0, down),
                    xycoords=("data", "axes fraction"),
                    ha="center",
                    color=colour,
                    **style,
                )


def kaplan_meier(
    formula: str, data: Table, *, ci: str = "log-log", level: float = 0.95, weights: GivenWeights = None
) -> Curve:
    """The product-limit survival curve with Greenwood's errors.

    Parameters
    ----------
    formula : str
        The right side names the groups, or is ``1``. ``Surv(entry, exit, status)`` gives late entry.
    data : pandas or Polars DataFrame, or dict of arrays
    ci : {"log-log", "logit", "plain"}
        The scale on which intervals are symmetric.
    level : float
        Of the intervals.
    weights : column name or values by row, optional
        How many times each row occurs.

    Returns
    -------
    A curve with ``at``, ``quantile``, ``rmst``, ``mean``, ``table``, ``summary`` and ``plot``.

    Examples
    --------
    >>> import bayesfrail as bf
    >>> kaplan_meier("Surv(time, status) ~ trt", bf.load_dataset("veteran"))
    Kaplan-Meier estimate by trt
     group  n  events  median  lower  upper
         1 69      64   103.0   54.0  126.0
         2 68      64    52.5   43.0   90.0
    """
    return Curve(formula, data, weights, ci, level, product_limit=True)


def nelson_aalen(
    formula: str, data: Table, *, ci: str = "log-log", level: float = 0.95, weights: GivenWeights = None
) -> Curve:
    """The Nelson-Aalen cumulative hazard ``H``. Its quantiles and restricted means are those of ``exp(-H)``.

    Parameters
    ----------
    formula, data, ci, level, weights
        As in ``kaplan_meier``.

    Returns
    -------
    A curve with the same methods.
    """
    return Curve(formula, data, weights, ci, level, product_limit=False)
