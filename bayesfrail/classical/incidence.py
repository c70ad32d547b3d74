"""``cumulative_incidence``: Aalen-Johansen curves of competing events, and mean counts of recurrent ones."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfrail._runtime.display import (
    INCIDENCE_PANEL_SIZE,
    escape_label,
    format_incidence_axes,
    get_or_create_panels,
    html_summary,
)
from bayesfrail._runtime.overlay import BandedCurve, CurveStyle, draw_curves, limits_from_zero
from bayesfrail._types import Array, TableLike
from bayesfrail.classical import curve_plots
from bayesfrail.classical.aalen_johansen import IncidenceTable
from bayesfrail.classical.groups import ComparisonGroups, check_classical_data, find_comparison_groups
from bayesfrail.classical.hypothesis import normal_critical_value
from bayesfrail.classical.life_table import LifeTable
from bayesfrail.data.multi_event_preparation import (
    RecurrentArgument,
    check_each_event_observed,
    check_terminal_events,
    prepare_formulas,
)
from bayesfrail.data.survival import SurvivalData
from bayesfrail.data.weights import WeightsArgument
from bayesfrail.distributions.residual_life import check_times
from bayesfrail.errors import check_choice, warn
from bayesfrail.limits import check_curve_table_size

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ESTIMATE_COLUMNS = ["estimate", "se", "lower", "upper"]


@np.errstate(all="ignore")
def incidence_with_bounds(estimate: Array, se: Array, z: float, recurs: bool) -> Array:
    """Return the estimate, standard error, lower bound and upper bound as columns, ``(n_times, 4)``.

    The interval is symmetric in the log of a mean count if the event ``recurs``, and else of ``-log(1 - estimate)``.
    """
    if not recurs:
        estimate = np.minimum(estimate, 1.0)
    cumulative = estimate if recurs else -np.log1p(-estimate)
    log_se = se / cumulative if recurs else se / (cumulative * (1 - estimate))
    bounds = cumulative * np.exp(np.outer([-z, z], np.nan_to_num(log_se, posinf=0)))
    return np.column_stack([estimate, se, *(bounds if recurs else -np.expm1(-bounds))])


def _common_groups(data: SurvivalData) -> ComparisonGroups:
    """Return the groups that the formulas' right sides name. Raise unless they agree."""
    first, *others = (
        find_comparison_groups([*part.formula.factors, *part.formula.strata], part) for part in data.parts.values()
    )
    if any(other.name != first.name for other in others):
        raise ValueError("The right side names the groups, so cumulative_incidence needs the same one in each formula.")
    return first


class Incidence:
    """The cumulative incidence curves that ``cumulative_incidence`` returns: one for each event in each group.

    Attributes
    ----------
    events, recurrent : list of str
        The names of the events, and of those that can happen again.
    level : float
        The confidence level.
    """

    def __init__(self, data: SurvivalData, level: float) -> None:
        z = normal_critical_value(level)
        self.events = list(data.parts)
        self.recurrent = list(data.recurrent)
        self.level = level
        self._tie_resolver = data.tie_resolver
        self._time_name = data.time_name
        self._count_type = data.weights.count_type
        groups = _common_groups(data)
        self._group_name = groups.name
        self._tables: dict[Hashable, IncidenceTable] = {}
        self._life_tables: dict[Hashable, LifeTable] = {}  # for the numbers at risk, which all the events share
        self._estimates: dict[tuple[Hashable, str], Array] = {}
        for label, rows in zip(groups.labels, groups.rows_by_group()):
            responses = [part.response.take(rows) for part in data.parts.values()]
            table = self._tables[label] = IncidenceTable(responses, data.is_terminal, data.weights.row_weights[rows])
            self._life_tables[label] = LifeTable(responses[0], data.weights.row_weights[rows])
            for k, name in enumerate(self.events):
                se = table.standard_errors(k, data.cluster[rows], data.weights.frequencies[rows])
                self._estimates[label, name] = incidence_with_bounds(table.incidence[k], se, z, name in self.recurrent)

    def _long_table(self, times: Mapping[Hashable, Array]) -> pd.DataFrame:
        """Return the curves in long format, with each group at its entry of ``times``."""
        parts = []
        for (label, name), values in self._estimates.items():
            table = self._tables[label]
            snapped = self._tie_resolver.snap(times[label])
            is_unknown = (snapped > table.last_time) & (table.survival[-1] > 0)
            at_times = np.where(is_unknown[:, None], np.nan, values[table.index_at(snapped)])
            part = pd.DataFrame({"event": name, "time": times[label], **dict(zip(_ESTIMATE_COLUMNS, at_times.T))})
            if self._group_name:
                part.insert(0, "group", [label for _ in range(len(part))])
            parts.append(part)
        return pd.concat(parts, ignore_index=True)

    def _count_at_risk(self, label: Hashable, times: Array) -> Array:
        return self._life_tables[label].count_at_risk(self._tie_resolver.snap(times))

    def at(self, times: ArrayLike) -> pd.DataFrame:
        """Return the cumulative incidence, or a recurrent event's mean count, at given times.

        Parameters
        ----------
        times : float or array_like
            After a group's last observed time the result is NaN, unless its event-free survival has reached 0.

        Returns
        -------
        pandas.DataFrame
            ``event, time, estimate, se, lower, upper``, after a column ``group`` if there are groups.
        """
        points = check_times("times", times)
        check_curve_table_size(len(self._estimates), len(points))
        return self._long_table(dict.fromkeys(self._tables, points))

    @property
    def table(self) -> pd.DataFrame:
        """The curves at every time at which an event happens, with the numbers at risk and of events.

        Returns
        -------
        pandas.DataFrame
            With the columns of ``at``, and then ``at_risk, events``. The number at risk is that just before the time.
        """
        times = {label: table.time[1:] for label, table in self._tables.items()}
        at_risk = [self._count_at_risk(label, times[label]) for label, _ in self._estimates]
        events = [table.event_counts[:, 1:].ravel() for table in self._tables.values()]
        counts = pd.DataFrame({"at_risk": np.concatenate(at_risk), "events": np.concatenate(events)})
        return self._long_table(times).join(counts.astype(self._count_type))

    def summary(self) -> pd.DataFrame:
        """Return the curves' values at the end of follow-up.

        Returns
        -------
        pandas.DataFrame
            With the columns of ``at``, at each group's last time.
        """
        return self._long_table({label: np.array([table.last_time]) for label, table in self._tables.items()})

    def _step_curve(self, label: Hashable, name: str) -> BandedCurve:
        """Return the corners of one group's curve of one event, from time 0 to the group's last time."""
        table = self._tables[label]
        times = np.append(np.maximum(table.time, 0), table.last_time)
        estimate, _, lower, upper = self._estimates[label, name][table.index_at(times)].T
        return BandedCurve(times, estimate, lower, upper, f"{self._group_name}={label}" if self._group_name else None)

    def plot(
        self,
        *,
        event: str | None = None,
        ax: Axes | Sequence[Axes] | None = None,
        at_risk: bool | ArrayLike = True,
        band: bool = True,
        **style: Any,
    ) -> Axes | Figure:
        """Plot each group's curve with its confidence band, in a panel for each event.

        Parameters
        ----------
        event : str, optional
            The event to draw. By default, all.
        ax : matplotlib.axes.Axes or a sequence of them, optional
            One for each panel. By default, a new figure.
        at_risk : bool or array_like, default True
            The times at which to write the numbers at risk, beneath the time axis. True writes them under its ticks.
        band : bool, default True
            Whether to draw the bands.
        **style
            ``label``, ``color`` and other properties of matplotlib's lines: one value, or a list with one for each
            group. With groups, a single label goes before each group's own.

        Returns
        -------
        matplotlib.axes.Axes or matplotlib.figure.Figure
            The figure, if there are several panels.
        """
        names = self.events if event is None else [check_choice("event", event, self.events)]
        curve_style = CurveStyle(style, band)
        at_risk_times = curve_plots.check_at_risk(at_risk)
        row_labels = curve_style.labels(list(self._tables))
        first, *others = grid = get_or_create_panels(len(names), 2, INCIDENCE_PANEL_SIZE, ax)
        for panel, name in zip(grid, names):
            curves = [self._step_curve(group, name) for group in self._tables]
            lines = draw_curves(panel, curves, curve_style, steps=True, y_limits=limits_from_zero)
            rows = [
                curve_plots.AtRiskRow(
                    label or escape_label(group), line.get_color(), partial(self._count_at_risk, group)
                )
                for group, label, line in zip(self._tables, row_labels, lines)
            ]
            curve_plots.write_numbers_at_risk(panel, rows, at_risk_times)
            format_incidence_axes(panel, name, self._time_name, name in self.recurrent)
        return first.figure if others else first

    def _title(self) -> str:
        return f"Aalen-Johansen estimate by {self._group_name}" if self._group_name else "Aalen-Johansen estimate"

    def __repr__(self) -> str:
        return f"{self._title()}\n{self.summary().round(3).to_string(index=False)}"

    def _repr_html_(self) -> str:
        return html_summary([self._title()], self.summary().round(3).to_html(index=False), [])


def cumulative_incidence(
    formulas: Mapping[str, str],
    data: TableLike,
    *,
    recurrent: RecurrentArgument = None,
    level: float = 0.95,
    weights: WeightsArgument = None,
    subject: str | None = None,
) -> Incidence:
    """Estimate the cumulative incidence of competing risks (Aalen-Johansen), or a recurrent event's mean count.

    At each event time, an event's curve rises by the proportion of those at risk who have that event, multiplied by the
    probability of no terminal event so far. For a recurrent event this is the mean cumulative function, which allows
    for there being no recurrences after death. Standard errors come from the infinitesimal jackknife.

    Parameters
    ----------
    formulas : dict
        A formula for each event, keyed by the event's name. All must have the same times and the same right side, which
        names the groups or is ``1``. For left truncation (delayed entry), use ``Surv(start, stop, status)``. With
        ``cluster(id)``, the standard errors allow for several rows in a subject or a cluster.
    data : pandas or Polars DataFrame, or dict of arrays
        The data, with exact or right-censored times.
    recurrent : list of str, optional
        The events that can happen again. Every other event is terminal: it ends follow-up.
    level : float, default 0.95
        The confidence level.
    weights : str or array-like, optional
        Frequency weights, which say how many times each row, or each cluster, occurs.
    subject : str, optional
        The column that links one subject's rows, in place of ``cluster()``.

    Returns
    -------
    Incidence
        With ``at``, ``table``, ``summary`` and ``plot``.

    References
    ----------
    Aalen and Johansen (1978), Scandinavian Journal of Statistics 5, 141-150.
    Ghosh and Lin (2000), Biometrics 56, 554-562.

    Examples
    --------
    >>> import bayesfrail as bf
    >>> causes = {"progression": "Surv(time, cause == 1) ~ 1", "death": "Surv(time, cause == 2) ~ 1"}
    >>> bf.cumulative_incidence(causes, bf.load_dataset("mgus2")).at(120).round(3)
             event   time  estimate     se  lower  upper
    0  progression  120.0     0.064  0.007  0.052  0.078
    1        death  120.0     0.532  0.014  0.505  0.560
    """
    if not isinstance(formulas, Mapping):
        raise TypeError("cumulative_incidence takes a dict with a formula for each event, by its name.")
    checked = prepare_formulas(formulas, data, recurrent, weights=weights, subject=subject, covariates=False)
    for part in checked.parts.values():
        check_classical_data(part, "cumulative_incidence")
    check_each_event_observed(checked)
    check_terminal_events(checked)
    checked.check_common_time_scale("cumulative_incidence")
    checked.check_weights_by_cluster("Give each cluster one count.")
    if checked.recurrent and not checked.is_clustered and subject is None:
        warn("The errors take each row as a subject, so they are too small. Name the subjects with cluster(id).")
    return Incidence(checked, level)
