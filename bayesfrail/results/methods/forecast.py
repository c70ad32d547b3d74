"""The forecasting methods of a fit. The simulation itself is in ``results.forecast``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfrail._runtime import progress_bar
from bayesfrail._runtime.overlay import CurveStyle
from bayesfrail._types import Array, Seed, TableLike
from bayesfrail.distributions.residual_life import check_times
from bayesfrail.errors import check_count, check_fraction
from bayesfrail.results.forecast.at_risk import check_can_forecast, count_observed_events, find_population
from bayesfrail.results.forecast.calendar import Calendar
from bayesfrail.results.forecast.forecaster import Forecaster, interval_tails, summarize_draws
from bayesfrail.results.forecast.targets import draw_times_to_targets
from bayesfrail.results.hazards.build import build_smooth_hazard
from bayesfrail.results.methods.base import FitBase
from bayesfrail.results.output import ESTIMATE_COLUMNS, OutputOptions, TableOrDraws, label_summary
from bayesfrail.results.plots import forecast as plots

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

_N_DRAWS = 4000  # by maximum likelihood: the ends of a 95% interval then have a standard error of 1% of its width
_N_PLOT_POINTS = 21
_MAX_CURVES = 12
_PLOT_MARGIN = 1.2  # times the upper bound of a target's time
_MAX_PLOT_RANGE = 4  # times its estimate


class ForecastMethods(FitBase):
    """The methods that forecast the events to come among the subjects that were fitted."""

    def _forecaster(self, newdata: TableLike | None, by: str | None, draws: bool | int, seed: Seed) -> Forecaster:
        """Return the forecaster that the user's arguments ask for."""
        check_can_forecast(self._model)
        reference = self._point_hazard
        is_posterior = reference.interval_method.is_posterior
        hazard = self._hazard_under_draws(self._n_forecast_draws(draws), seed, conditional=True)
        hazard, population = find_population(hazard, newdata, by)
        if is_posterior:
            reference = build_smooth_hazard(hazard.model, hazard.parameters.mean(), hazard.interval_method)
        return Forecaster(hazard, reference, is_posterior, population, np.random.default_rng(seed))

    def _n_forecast_draws(self, draws: bool | int) -> int | None:
        """Return the number of draws that a user's ``draws`` asks for, or None for all of a posterior's."""
        default = None if self._point_hazard.interval_method.is_posterior else _N_DRAWS
        return OutputOptions(draws=draws).n_draws or default

    def _label_forecast(self, name: str, values: Array, keys: dict[str, pd.Index], draws: bool | int) -> TableOrDraws:
        """Return simulated ``values``, ``(n_draws, *key_lengths)``, labelled as the draws of a prediction are."""
        method = self._interval_method_for(OutputOptions(draws=self._n_forecast_draws(draws) or True))
        return label_summary(method, name, values, keys)

    @progress_bar.with_progress("Forecasting")
    def forecast(
        self,
        horizon: ArrayLike,
        *,
        by: str | None = None,
        event: str | None = None,
        newdata: TableLike | None = None,
        level: float = 0.95,
        draws: bool | int = False,
        seed: Seed = 0,
    ) -> pd.DataFrame | xr.DataArray:
        """Forecast the number of events among the subjects still at risk, with a predictive interval.

        The interval is for the count that will be seen. It allows for the uncertainty of the parameters, for the
        frailties and group effects that subjects share, given their data, and for the randomness of the events.

        Parameters
        ----------
        horizon : float or array_like
            How far ahead to count, from the end of each subject's own follow-up.
        by : str, optional
            A column to count by, or ``"row"`` for each subject. By default, the total. The column is taken from
            ``newdata`` if it is there, and otherwise from each subject's last fitted row.
        event : str, optional
            With several events, the one to count. By default, each.
        newdata : DataFrame or dict of arrays, optional
            The subjects that are still under observation, such as ``data[data["running"]]``, if others were censored
            because they dropped out. They are found as ``predict(conditional="fitted")`` finds them, and any covariates
            here apply from the end of their follow-up. A subject counts once, and not at all if it has failed. By
            default, every fitted subject that has not failed.
        level : float
            The coverage probability of the intervals.
        draws : bool or int
            Return the simulated counts instead of a table. True gives one for each posterior draw, or 4,000 for a
            maximum-likelihood fit. A number asks for about that many, or for all of a posterior that has fewer.
        seed : int or numpy.random.Generator, optional
            Seeds the simulation. The default gives the same result each time, and None a different one.

        Returns
        -------
        pandas.DataFrame or xarray.DataArray
            The columns ``horizon, estimate, lower, upper``, after ``by``'s column and, for a dict of formulas,
            ``event``. ``estimate`` is the expected count, which is the sum of the subjects'
            ``predict(kind="incidence", conditional="fitted")``. The bounds are whole numbers. With ``draws``, an array
            over ``chain``, ``draw`` and the table's keys. Each draw is one future: its counts are cumulative over the
            horizons, and add up over the groups.

        Notes
        -----
        **Who is counted.** A subject keeps the covariates of its last row, and none joins or drops out. A row with a
        frequency weight stands for that many subjects, and each copy of a cluster has its own frailty. With sampling
        weights, the count is among the subjects sampled.

        **Recurrent events** in ``(start, stop]`` rows are all counted, until any event that ends follow-up. A dict of
        formulas on gap times is refused. A single formula on gap times cannot be told from one of clustered subjects,
        so only the next event of each censored row is counted.

        **The nonparametric baseline** is unknown after the last observed time. A count is NaN, with a warning, if any
        of its subjects passes that time within the horizon.

        **Large populations.** Beyond 1,000 subjects, a weighted subsample is simulated and then corrected to the mean
        and variance of the whole. It is enlarged until its estimated error is under 2% of the variance of every count.
        A Bayesian fit's ``estimate`` shares a little of that error.

        Examples
        --------
        >>> import bayesfrail as bf
        >>> eyes = bf.load_dataset("retinopathy")
        >>> fit = bf.fitfrail("Surv(time, status) ~ trt + cluster(id)", eyes, baseline="weibull")
        >>> fit.forecast([12, 24])["estimate"].round().tolist()
        [21.0, 38.0]
        """
        horizons = check_times("horizon", horizon)
        level = check_fraction("level", level)
        if event is not None:
            self._model.data.event_index(event)
        forecaster = self._forecaster(newdata, by, draws, seed)
        if draws:
            labelled = self._label_forecast("events", *forecaster.draws(horizons), draws)
            return labelled if event is None else labelled.sel(event=[event])
        return _select_event(forecaster.table(horizons, level), event)

    def _check_targets(self, target: ArrayLike, event: str | None) -> tuple[Array, int]:
        """Return the targets as a vector, and the index of their event. Refuse a fit that cannot give their times."""
        targets = np.array([check_count("target", value) for value in np.ravel(target).tolist() or [target]])
        if self._model.is_nonparametric:
            raise ValueError(
                "The nonparametric baseline is unknown past the last observed time, so it cannot say when a target "
                "will be reached. Fit a parametric baseline, such as baseline='weibull'."
            )
        return targets, self._model.data.event_index(event)

    @progress_bar.with_progress("Forecasting")
    def forecast_time(
        self,
        target: ArrayLike,
        *,
        event: str | None = None,
        newdata: TableLike | None = None,
        date: object = None,
        unit: str | None = None,
        level: float = 0.95,
        draws: bool | int = False,
        seed: Seed = 0,
    ) -> pd.DataFrame | xr.DataArray:
        """Forecast when the total number of events will reach a target, as at a trial's interim analysis.

        The time counts from the data cut, at which the follow-up of every subject still at risk is taken to end. No
        subject joins or drops out afterwards.

        Parameters
        ----------
        target : int or array_like of int
            The total to reach, including the events in the data fitted.
        event : str, optional
            With several events, the one to count.
        newdata : DataFrame or dict of arrays, optional
            The subjects that are still under observation, as in ``forecast``.
        date : str or datetime, optional
            The date of the data cut, such as ``"2026-03-01"``. The table then has dates instead of times.
        unit : {"hours", "days", "weeks", "months", "years"}, optional
            The data's unit of time, which ``date`` needs. A year is 365.25 days, and a month a twelfth of that.
        level : float
            The coverage probability of the intervals.
        draws : bool or int
            Return the simulated times instead of a table, as in ``forecast``. They are numbers, even with ``date``.
        seed : int or numpy.random.Generator, optional
            Seeds the simulation. The default gives the same result each time, and None a different one.

        Returns
        -------
        pandas.DataFrame or xarray.DataArray
            The columns ``target, estimate, lower, upper``: the median time and its predictive interval. Where the
            target is never reached, as when too many are cured, a time is infinite and a date is NaT. With ``draws``,
            an array over ``chain``, ``draw`` and ``target``.

        Examples
        --------
        >>> import bayesfrail as bf
        >>> eyes = bf.load_dataset("retinopathy")
        >>> fit = bf.fitfrail("Surv(time, status) ~ trt + cluster(id)", eyes, baseline="weibull")
        >>> fit.forecast_time(180)["estimate"].round().tolist()
        [14.0]
        """
        targets, event_index = self._check_targets(target, event)
        calendar = Calendar.from_arguments(date, unit)
        level = check_fraction("level", level)
        times = draw_times_to_targets(self._forecaster(newdata, None, draws, seed), targets, event_index)
        if draws:
            return self._label_forecast("time", times, {"target": pd.Index(targets)}, draws)
        summary = summarize_draws(times, [0.5, *interval_tails(level)])
        by_column = summary if calendar is None else map(calendar.to_dates, summary)
        return pd.DataFrame({"target": targets, **dict(zip(ESTIMATE_COLUMNS, by_column))})

    @progress_bar.with_progress("Plotting")
    def plot_forecast(
        self,
        horizon: ArrayLike | None = None,
        *,
        by: str | None = None,
        event: str | None = None,
        newdata: TableLike | None = None,
        target: int | None = None,
        observed: bool | None = None,
        date: object = None,
        unit: str | None = None,
        level: float = 0.95,
        seed: Seed = 0,
        ax: Axes | None = None,
        band: bool = True,
        **style: Any,
    ) -> Axes:
        """Plot the forecast number of events against the horizon, with a pointwise predictive band.

        Parameters
        ----------
        horizon : float or array_like, optional
            How far ahead to plot, or the horizons to plot. By default, until the target has very probably been reached,
            or else for the median follow-up of the subjects at risk.
        by : str, optional
            A column with up to 12 values, which get a curve each.
        event : str, optional
            With several events, the one to plot. By default, each.
        newdata : DataFrame or dict of arrays, optional
            The subjects that are still under observation, as in ``forecast``.
        target : int, optional
            A total number of events. The plot marks and labels the time of reaching it, from ``forecast_time``.
        observed : bool, optional
            Whether to count on from the events in the data fitted, instead of from 0. By default, only with a target.
        date : str or datetime, optional
            The date of the data cut. The axis and the target's label then have dates.
        unit : {"hours", "days", "weeks", "months", "years"}, optional
            The data's unit of time, which ``date`` needs.
        level : float
            The coverage probability of the band, and of the target's interval.
        seed : int or numpy.random.Generator, optional
            Seeds the simulation.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        band : bool
            Whether to draw the bands.
        **style
            ``label``, ``color`` and other properties of matplotlib's lines, as in ``plot_survival``.

        Returns
        -------
        matplotlib.axes.Axes
        """
        curve_style = CurveStyle(style, band)
        data = self._model.data
        calendar = Calendar.from_arguments(date, unit)
        level = check_fraction("level", level)
        horizons = None if horizon is None else np.unique(check_times("horizon", horizon))
        if event is not None:
            data.event_index(event)
        if target is not None:
            targets, event_index = self._check_targets(check_count("target", target), event)
            if by is not None or observed is False:
                raise ValueError("target= is a total with the events seen: it takes neither by= nor observed=False.")
        if observed and by is not None and (by == "row" or newdata is not None):
            raise ValueError("observed=True counts the fitted rows by one of their columns. Drop newdata= or by='row'.")
        forecaster = self._forecaster(newdata, by, False, seed)
        population = forecaster.population
        if population.n_groups > _MAX_CURVES:
            raise ValueError(
                f"by={by!r} has {population.n_groups:,} values, and a plot takes up to {_MAX_CURVES}. "
                "Use forecast() for their table, or pick some subjects with newdata=."
            )

        end = float(np.median(population.at_risk.subjects.end_of_follow_up))
        if target is not None:
            times = draw_times_to_targets(forecaster, targets, event_index)[:, 0]
            reached = pd.Series(summarize_draws(times, [0.5, *interval_tails(level)]), ESTIMATE_COLUMNS)
            if 0 < reached["estimate"] < np.inf:
                end = min(_PLOT_MARGIN * reached["upper"], _MAX_PLOT_RANGE * reached["estimate"])
        if horizons is None or len(horizons) == 1:
            horizons = np.linspace(0, end if horizons is None else horizons[0], _N_PLOT_POINTS)

        table = forecaster.table(horizons, level)
        has_observed = target is not None or bool(observed)
        if has_observed:
            so_far = count_observed_events(data, by, population.groups).repeat(len(horizons))
            table[ESTIMATE_COLUMNS] = table[ESTIMATE_COLUMNS].add(so_far, axis=0)
        ax = plots.plot_counts(_select_event(table, event), has_observed, calendar, ax, curve_style)
        if target is not None:
            plots.mark_target(ax, target, reached, level, calendar, curve_style)
        return ax


def _select_event(table: pd.DataFrame, event: str | None) -> pd.DataFrame:
    """Return a table's rows for one event, or all of them for None."""
    return table if event is None else table[table["event"] == event].reset_index(drop=True)
