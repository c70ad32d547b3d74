"""The methods of a fit that average its curves over a population (regression standardisation)."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd
from numpy.typing import ArrayLike

from bayesfrail._runtime import progress_bar
from bayesfrail._runtime.overlay import CurveStyle
from bayesfrail._types import Seed, TableLike
from bayesfrail.data.weights import WeightsArgument
from bayesfrail.results.imputations.tables import end_of_follow_up
from bayesfrail.results.methods.predict import PredictionMethods
from bayesfrail.results.output import OutputOptions
from bayesfrail.results.plots import curves
from bayesfrail.results.standardize.adjusted import adjusted_survival
from bayesfrail.results.standardize.contrasts import ContrastKind, ContrastScale, StandardizedContrast
from bayesfrail.results.standardize.population import NewPopulation, Population

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class StandardizationMethods(PredictionMethods):
    """Adjusted survival curves, and standardised contrasts between the values of a covariate."""

    def _population(self, newdata: TableLike | None, weights: WeightsArgument, by: str | None) -> Population:
        if newdata is not None:
            return NewPopulation(self._point_hazard, newdata, weights, by)
        if weights is not None:
            raise ValueError("weights= weights the rows of newdata. To reweight the data fitted, pass them as newdata.")
        return Population(self._model)

    def adjusted_survival(
        self,
        times: ArrayLike,
        by: str | None = None,
        *,
        standardize: bool = True,
        newdata: TableLike | None = None,
        weights: WeightsArgument = None,
        level: float = 0.95,
        interval: str = "eti",
        point: str = "mean",
        draws: bool | int = False,
        seed: Seed = 0,
    ) -> pd.DataFrame | xr.DataArray:
        """Return adjusted survival curves: the marginal curve averaged over the subjects fitted, or over others.

        This is regression standardisation, also called direct adjustment or g-computation. ``contrast`` compares the
        curves.

        Parameters
        ----------
        times : float or array_like
            The times at which to evaluate the curve.
        by : str, optional
            A column, to get a curve for each of its values. By default there is one curve. If the column names
            clusters or groups, such as centres, each curve includes that centre's own effect, and those of any groups
            that it is nested in.
        standardize : bool
            If true, and the model uses the column ``by``, each curve gives every subject that one value, so that the
            curves differ in nothing else. A subject who is moved to a centre in this way also takes that centre's
            values of the covariates that are constant within centres. Otherwise each curve averages over the group's
            own subjects.
        newdata, weights
            Another population to average over, and its weights, as in ``contrast``. Curves that give every subject one
            value of ``by`` are for the values fitted, and ``newdata`` need not have that column. Other curves are for
            the values in ``newdata``; the effect of a cluster or group that the fit has not seen is averaged out.
        level : float
            The coverage probability of the intervals.
        interval, point, draws, seed
            As in ``predict``.

        Returns
        -------
        pandas.DataFrame or xarray.DataArray
            The column that ``by`` names, if any, and then ``time, estimate, lower, upper``.
            With ``draws``, an array over ``chain, draw`` and those keys: any ``by``, and ``time``.

        Notes
        -----
        Time-varying covariates are followed only if their path is known in advance: that is, if they change at up to 30
        times that all subjects share, and depend on time alone. A change in a random slope's covariate, or in the
        stratum of a nonparametric baseline, is never followed. When a path is not followed, each subject keeps the
        values of its first row, and there is a warning if they change before a time requested.
        """
        options = OutputOptions(interval, point, draws, seed)
        population = self._population(newdata, weights, by)
        hazard_for = partial(self._prediction_hazard, options=options, over_spans=population.has_changing_covariates)
        return adjusted_survival(population, hazard_for, times, by, standardize, level)

    @progress_bar.with_progress("Plotting")
    def plot_adjusted_survival(
        self,
        by: str | None = None,
        *,
        times: ArrayLike | None = None,
        standardize: bool = True,
        newdata: TableLike | None = None,
        weights: WeightsArgument = None,
        level: float = 0.95,
        ax: Axes | None = None,
        interval: str = "eti",
        point: str = "mean",
        band: bool = True,
        **style: Any,
    ) -> Axes:
        """Plot adjusted survival curves, with pointwise bands.

        Parameters
        ----------
        by, standardize, newdata, weights
            As in ``adjusted_survival``.
        times : array_like, optional
            The times to plot. By default, a grid that covers the follow-up.
        level : float
            The coverage probability of the bands.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        interval, point
            As in ``predict``.
        band : bool
            Whether to draw the bands.
        **style
            ``label``, ``color`` and other properties of matplotlib's lines, as in ``plot_survival``.

        Returns
        -------
        matplotlib.axes.Axes
        """
        curve_style = CurveStyle(style, band)
        hazard = self._hazard
        if times is None:
            times = curves.mean_curve_grid(
                hazard, end_of_follow_up(hazard, self._model.data.rows), hazard.is_step_function
            )
        table = self.adjusted_survival(
            times,
            by,
            standardize=standardize,
            newdata=newdata,
            weights=weights,
            level=level,
            interval=interval,
            point=point,
        )
        return curves.plot_adjusted_survival(hazard, table, by, ax, curve_style)

    def _contrast(
        self,
        population: Population,
        by: str,
        values: ArrayLike | None,
        kind: ContrastKind,
        scale: ContrastScale,
        event: str | None,
        discount: float,
        options: OutputOptions,
    ) -> StandardizedContrast:
        if kind == "incidence":
            self._refuse_undeclared_recurrences()
        hazard = self._prediction_hazard(False, options, population.has_changing_covariates)
        return StandardizedContrast(hazard, population, by, values, kind, scale, event, discount)

    @progress_bar.with_progress("Contrast")
    def contrast(
        self,
        by: str,
        *,
        times: ArrayLike,
        kind: ContrastKind = "survival",
        scale: ContrastScale = "difference",
        values: ArrayLike | None = None,
        event: str | None = None,
        discount: float = 0.0,
        newdata: TableLike | None = None,
        weights: WeightsArgument = None,
        level: float = 0.95,
        interval: str = "eti",
        point: str = "mean",
        draws: bool | int = False,
        seed: Seed = 0,
    ) -> pd.DataFrame | xr.DataArray:
        """Estimate a covariate's effect on the population, as a difference or ratio of standardised curves.

        Every subject is given one value of the covariate and then another, and the two mean curves are compared.
        This is regression standardisation, or g-computation. It gives risk differences, risk ratios and differences in
        restricted mean survival time (RMST). Frailties and random effects are averaged out. The result is a causal
        effect only if the model includes every confounder.

        Parameters
        ----------
        by : str
            A column that the model uses, in a term or in ``strata()``.
        times : float or array_like
            The times at which to compare the curves.
        kind : {"survival", "rmst", "incidence"}
            The curve to compare, as in ``predict``.
        scale : {"difference", "ratio"}
            How to compare it. A ratio is NaN where the reference is 0, as incidence is at time 0, or where survival is
            below 1e-8.
        values : array_like, optional
            The values to compare, with the reference first. By default, all the column's values, in order. Required if
            the column has more than 20 distinct numbers.
        event : str, optional
            With several events, the one whose incidence to compare. By default, each in turn.
        discount : float
            With ``kind="rmst"``, a continuous rate of discount per unit of the data's time, as in ``predict``.
        newdata : DataFrame or dict of arrays, optional
            The population to average over; by default, the subjects fitted. It needs the covariates, as in ``predict``,
            but no outcomes and no column ``by``. A missing value or an unseen level is an error. Its subjects are in
            new clusters and groups, whatever their labels.
        weights : str, float or array_like, optional
            The weights of the rows of ``newdata``: a column's name, a value for each row, or 1 for equal weights. Rows
            of weight 0 are left out. By default, a weighted fit takes them from the column of the same name.
        level : float
            The coverage probability of the intervals. In a maximum-likelihood fit they are symmetric for a difference,
            and symmetric on the log scale for a ratio.
        interval, point, draws, seed
            As in ``predict``.

        Returns
        -------
        pandas.DataFrame or xarray.DataArray
            The column that ``by`` names, and then ``time, estimate, se, lower, upper``, with rows for each value but
            the reference. With ``kind="incidence"`` there is also a column ``event``. ``se`` is the delta-method
            standard error, or the posterior standard deviation. It treats the subjects' other covariates as fixed,
            so it leaves out the error of taking them for a sample of a larger population.
            With ``draws``, an array over ``chain, draw`` and those keys: ``by``, any ``event``, and ``time``.

        Notes
        -----
        Time-varying covariates are followed only if their path is known in advance: that is, if they change at up to 30
        times that all subjects share, and depend on time alone. A change in a random slope's covariate, or in the
        stratum of a nonparametric baseline, is never followed. When a path is not followed, each subject keeps the
        values of its first row, and there is a warning if they change before a time requested.

        Each row of ``newdata`` is a subject, unless the fit has ``(start, stop]`` rows. New rows that have those times
        are then linked into subjects as the fitted rows were, and rows without them by any column that names the
        subjects. A subject has the weight of its first row. If no new subject's covariates change, all follow any
        schedule that the fitted subjects share.

        With several events, every distinct subject is evaluated under every posterior draw, which takes about as long
        as ``predict`` does for all of them.

        References
        ----------
        Sjölander (2016), European Journal of Epidemiology 31, 563-574.

        Examples
        --------
        >>> import bayesfrail as bf
        >>> fit = bf.fitfrail("Surv(years, status) ~ hormon + nodes", bf.load_dataset("gbsg"), baseline="weibull")
        >>> fit.contrast("hormon", times=5).round(2)
           hormon  time  estimate    se  lower  upper
        0       1   5.0      0.13  0.04   0.05   0.21
        """
        options = OutputOptions(interval, point, draws, seed)
        population = self._population(newdata, weights, by)
        return self._contrast(population, by, values, kind, scale, event, discount, options).result(times, level)

    @progress_bar.with_progress("Plotting")
    def plot_contrast(
        self,
        by: str,
        *,
        times: ArrayLike | None = None,
        kind: ContrastKind = "survival",
        scale: ContrastScale = "difference",
        values: ArrayLike | None = None,
        event: str | None = None,
        discount: float = 0.0,
        newdata: TableLike | None = None,
        weights: WeightsArgument = None,
        level: float = 0.95,
        ax: Axes | Sequence[Axes] | None = None,
        interval: str = "eti",
        point: str = "mean",
        band: bool = True,
        **style: Any,
    ) -> Axes | Figure:
        """Plot a standardised contrast against time, with its band. Incidence has a panel for each event.

        Parameters
        ----------
        by, kind, scale, values, event, discount, newdata, weights
            As in ``contrast``.
        times : array_like, optional
            The times to plot. By default, a grid that covers the follow-up.
        level : float
            The coverage probability of the bands.
        ax : matplotlib.axes.Axes or a sequence of them, optional
            Where to draw, with one Axes for each panel. By default, a new figure.
        interval, point
            As in ``predict``.
        band : bool
            Whether to draw the bands.
        **style
            ``label``, ``color`` and other properties of matplotlib's lines, as in ``plot_survival``.

        Returns
        -------
        matplotlib.axes.Axes or matplotlib.figure.Figure
            The Axes, or the Figure if there are several panels.
        """
        curve_style = CurveStyle(style, band)
        population = self._population(newdata, weights, by)
        contrast = self._contrast(population, by, values, kind, scale, event, discount, OutputOptions(interval, point))
        return curves.plot_contrast(contrast, times, level, ax, curve_style)
