"""``Curve``, the result of the Kaplan-Meier and Nelson-Aalen estimators: a step curve for each group."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfrail._runtime.display import escape_label, format_axes, get_or_create_axes, html_summary
from bayesfrail._runtime.overlay import BandedCurve, CurveStyle, Limits, draw_curves
from bayesfrail._types import Array, TableLike
from bayesfrail.classical import curve_plots
from bayesfrail.classical.groups import find_comparison_groups, prepare_classical_data
from bayesfrail.classical.hypothesis import normal_critical_value
from bayesfrail.classical.life_table import ConfidenceIntervalScale, LifeTable, PointwiseEstimates, QuantileEstimate
from bayesfrail.data.weights import WeightsArgument
from bayesfrail.distributions.residual_life import check_times
from bayesfrail.errors import check_choice, check_fraction, warn
from bayesfrail.limits import check_curve_table_size

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CurveEstimator(NamedTuple):
    """The settings that distinguish a Kaplan-Meier curve from a Nelson-Aalen one."""

    function_name: str  # the name that the user called
    title: str
    is_product_limit: bool
    quantity: str  # what its tables and plots show
    compute_estimates: Callable[[LifeTable, ConfidenceIntervalScale, float], PointwiseEstimates]  # of that quantity
    y_limits: Callable[[Sequence[BandedCurve]], Limits]  # of its plot


class Curve:
    """A Kaplan-Meier or Nelson-Aalen estimate. With groups, each table starts with a column ``group``.

    A result that needs the curve after a group's last observed time is NaN, unless the curve has reached 0.

    Attributes
    ----------
    ci : {"log-log", "logit", "plain"}
        The scale on which confidence intervals are symmetric.
    level : float
        The confidence level, unless a method is given another.
    n_obs, n_events : int
        The number of rows used, and how many of them end in an event.
    n_dropped : int
        The number of rows left out for a missing value.
    """

    def __init__(
        self,
        estimator: CurveEstimator,
        formula: str,
        data: TableLike,
        weights: WeightsArgument,
        ci: ConfidenceIntervalScale,
        level: float,
    ) -> None:
        check_choice("ci", ci, get_args(ConfidenceIntervalScale))
        self.ci = ci
        self.level = check_fraction("level", level)
        checked = prepare_classical_data(formula, data, weights, estimator.function_name)
        groups = find_comparison_groups([*checked.formula.factors, *checked.formula.strata], checked)

        self.n_obs = len(groups.codes)
        self.n_events = int(checked.response.has_event.sum())
        self.n_dropped = checked.n_dropped
        self._estimator = estimator
        self._tie_resolver = checked.tie_resolver
        self._count_type = checked.weights.count_type
        self._group_name = groups.name
        self._time_name = checked.time_name
        self._tables = {
            label: LifeTable(checked.response.take(rows), checked.weights.row_weights[rows], estimator.is_product_limit)
            for label, rows in zip(groups.labels, groups.rows_by_group())
        }

    def at(self, times: ArrayLike, level: float | None = None) -> pd.DataFrame:
        """Return the survival probability (Kaplan-Meier) or the cumulative hazard (Nelson-Aalen) at given times.

        Parameters
        ----------
        times : float or array-like
            Times of 0 or more. At an event time, the value is that just after the event.
        level : float, optional
            The confidence level; by default the curve's own.

        Returns
        -------
        DataFrame
            ``time, estimate, se, lower, upper``, with a row for each group and time.

        Examples
        --------
        >>> import bayesfrail as bf
        >>> curve = bf.kaplan_meier("Surv(time, status) ~ 1", bf.load_dataset("veteran"))
        >>> curve.at([30, 180])["estimate"].round(2).tolist()
        [0.7, 0.22]
        """
        requested = check_times("times", times)
        check_curve_table_size(len(self._tables), len(requested))
        points = self._tie_resolver.snap(requested)
        z = self._critical_value(level)

        def group_frame(table: LifeTable) -> pd.DataFrame:
            known = (points <= table.last_time) | table.has_reached_zero
            index = table.index_at(points)
            steps = self._estimates(table, z)._asdict()
            values = {name: np.where(known, column[index], np.nan) for name, column in steps.items()}
            return pd.DataFrame({"time": requested, **values})

        return self._stack_groups(group_frame)

    @property
    def table(self) -> pd.DataFrame:
        """The estimate at every event time, with the numbers at risk and of events.

        Returns
        -------
        DataFrame
            ``time, at_risk, events, estimate, se, lower, upper``.
        """
        z = self._critical_value(self.level)

        def group_frame(table: LifeTable) -> pd.DataFrame:
            counts = pd.DataFrame({"at_risk": table.at_risk, "events": table.deaths}).astype(self._count_type)
            steps = pd.DataFrame({"time": table.time, **counts, **self._estimates(table, z)._asdict()})
            return steps.iloc[1:]  # the first row comes before any event

        return self._stack_groups(group_frame)

    def quantile(self, p: ArrayLike = 0.5, level: float | None = None) -> pd.DataFrame:
        """Return quantiles of the survival time, such as the median: the time by which a proportion ``p`` has failed.

        Parameters
        ----------
        p : float or array-like, default 0.5
            Proportions strictly between 0 and 1.
        level : float, optional
            The confidence level; by default the curve's own.

        Returns
        -------
        DataFrame
            ``p, estimate, se, lower, upper``, with a row for each group and proportion. A quantile or a bound that
            is not reached is NaN.

        Notes
        -----
        The estimate is the first time at which survival is below ``1 - p``. If survival stays exactly at ``1 - p`` for
        a while, it is the middle of that period. The bounds are the times at which the curve's confidence band crosses
        ``1 - p``. The standard error is that of the curve, divided by its slope where survival is within 0.05 of
        ``1 - p``.

        References
        ----------
        Brookmeyer and Crowley (1982). A confidence interval for the median survival time. Biometrics 38, 29-41.

        Examples
        --------
        >>> import bayesfrail as bf
        >>> curve = bf.kaplan_meier("Surv(time, status) ~ 1", bf.load_dataset("veteran"))
        >>> curve.quantile([0.25, 0.5])["estimate"].tolist()
        [25.0, 80.0]
        """
        shares = [check_fraction("p", share) for share in np.atleast_1d(p)]
        z = self._critical_value(level)

        def group_frame(table: LifeTable) -> pd.DataFrame:
            return pd.DataFrame(table.quantiles(shares, self.ci, z), columns=QuantileEstimate._fields)

        return self._stack_groups(group_frame)

    def rmst(self, tau: ArrayLike, level: float | None = None) -> pd.DataFrame:
        """Return the restricted mean survival time (RMST): the area under the survival curve up to ``tau``.

        Parameters
        ----------
        tau : float or array-like
            The horizons. One past the end of a curve that has not reached 0 gives NaN, with a warning.
        level : float, optional
            The confidence level of the normal intervals; by default the curve's own.

        Returns
        -------
        DataFrame
            ``tau, estimate, se, lower, upper``, with a row for each group and horizon. The standard error is built from
            the same variances as the curve's own.

        Examples
        --------
        >>> import bayesfrail as bf
        >>> curve = bf.kaplan_meier("Surv(time, status) ~ trt", bf.load_dataset("veteran"))
        >>> curve.rmst(365)["estimate"].round().tolist()
        [119.0, 112.0]
        """
        return self._restricted_means(check_times("tau", tau), level)

    def mean(self, level: float | None = None) -> pd.DataFrame:
        """Return the mean survival time, which is known only if the curve reaches 0.

        Parameters
        ----------
        level : float, optional
            The confidence level of the normal intervals; by default the curve's own.

        Returns
        -------
        DataFrame
            ``estimate, se, lower, upper`` for each group: NaN, with a warning, if its curve stays above 0.
        """
        return self._restricted_means(np.array([np.inf]), level).drop(columns="tau")

    def summary(self) -> pd.DataFrame:
        """Return each group's size, number of events and median survival time.

        Returns
        -------
        DataFrame
            ``n, events, median, lower, upper`` for each group. The interval is the median's.
        """

        def group_frame(table: LifeTable) -> pd.DataFrame:
            return pd.DataFrame({"n": [table.weights.sum()], "events": [table.deaths.sum()]}).astype(self._count_type)

        medians = self.quantile(0.5).rename(columns={"estimate": "median"})
        return self._stack_groups(group_frame).join(medians[["median", "lower", "upper"]])

    def plot(
        self,
        *,
        at_risk: bool | ArrayLike = True,
        censoring: bool = True,
        ax: Axes | None = None,
        band: bool = True,
        **style: Any,
    ) -> Axes:
        """Plot the curves with their pointwise confidence bands.

        The survival axis runs from 0 to 1, unless every curve stays above 0.9.

        Parameters
        ----------
        at_risk : bool or array_like, default True
            The times at which to write the numbers at risk, beneath the time axis. True writes them under its ticks.
        censoring : bool, default True
            Whether to mark the censoring times on the curves.
        ax : Axes, optional
            Where to draw; by default a new figure. Its limits grow to hold the curves, unless you have set them.
        band : bool, default True
            Whether to draw the bands.
        **style
            ``label``, ``color`` and other properties of matplotlib's lines: one value, or a list with one for each
            group. With groups, a single label goes before each group's own.

        Returns
        -------
        Axes
            The Axes drawn on.
        """
        curve_style = CurveStyle(style, band)
        at_risk_times = curve_plots.check_at_risk(at_risk)
        row_labels = curve_style.labels(list(self._tables))
        z = self._critical_value(self.level)
        tables = list(self._tables.values())
        estimates = [self._estimates(table, z) for table in tables]
        first_time = min(table.first_entry for table in tables)
        curves = [
            curve_plots.step_curve(
                table, values, first_time, f"{self._group_name}={group}" if self._group_name else None
            )
            for group, table, values in zip(self._tables, tables, estimates)
        ]

        ax = get_or_create_axes(ax)
        lines = draw_curves(ax, curves, curve_style, steps=True, y_limits=self._estimator.y_limits)
        curve_plots.add_right_margin(ax, first_time, max(table.last_time for table in tables))
        if censoring:
            for table, values, line in zip(tables, estimates, lines):
                curve_plots.mark_censoring(ax, table, values, line)
        rows = [
            curve_plots.AtRiskRow(label or escape_label(group), line.get_color(), partial(self._count_at_risk, table))
            for (group, table), label, line in zip(self._tables.items(), row_labels, lines)
        ]
        curve_plots.write_numbers_at_risk(ax, rows, at_risk_times)
        return format_axes(ax, self._time_name, self._estimator.quantity)

    def __repr__(self) -> str:
        return f"{self._title()}\n{self.summary().to_string(index=False)}"

    def _repr_html_(self) -> str:
        return html_summary([self._title()], self.summary().to_html(index=False), [])

    def _title(self) -> str:
        return f"{self._estimator.title} by {self._group_name}" if self._group_name else self._estimator.title

    def _critical_value(self, level: float | None) -> float:
        return normal_critical_value(self.level if level is None else level)

    def _estimates(self, table: LifeTable, z: float) -> PointwiseEstimates:
        return self._estimator.compute_estimates(table, self.ci, z)

    def _count_at_risk(self, table: LifeTable, times: Array) -> Array:
        return table.count_at_risk(self._tie_resolver.snap(times))

    def _stack_groups(self, group_frame: Callable[[LifeTable], pd.DataFrame]) -> pd.DataFrame:
        """Concatenate each group's ``group_frame``, with a leading column ``group`` if there are groups."""
        parts = [group_frame(table) for table in self._tables.values()]
        result = pd.concat(parts, ignore_index=True)
        if self._group_name:
            labels = pd.Index(list(self._tables))
            result.insert(0, "group", labels.repeat([len(part) for part in parts]))
        return result

    def _restricted_means(self, taus: Array, level: float | None) -> pd.DataFrame:
        """Return the restricted means, with intervals cut off at the possible values, 0 and ``tau``."""
        check_curve_table_size(len(self._tables), len(taus))
        z = self._critical_value(level)
        horizons = self._tie_resolver.snap(taus)

        def group_frame(table: LifeTable) -> pd.DataFrame:
            mean, se = np.array([table.restricted_mean(horizon) for horizon in horizons]).T
            lower = np.maximum(mean - z * se, 0)
            upper = np.minimum(mean + z * se, taus)
            return pd.DataFrame({"tau": taus, "estimate": mean, "se": se, "lower": lower, "upper": upper})

        result = self._stack_groups(group_frame)
        if result["estimate"].isna().any():
            last = min(table.last_time for table in self._tables.values() if not table.has_reached_zero)
            warn(
                f"The curve is unknown past the last observed time, {last:g}, so the mean is NaN. "
                "Use rmst with tau up to that."
            )
        return result
