"""The plotting methods of a fit. The drawing itself is in ``results.plots``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from bayesfrail._runtime import progress_bar
from bayesfrail._runtime.overlay import CurveStyle
from bayesfrail._types import TableLike
from bayesfrail.errors import check_choice
from bayesfrail.model.layout import select_rows
from bayesfrail.results.methods.estimates import EstimateMethods
from bayesfrail.results.methods.predict import PredictionMethods
from bayesfrail.results.output import OutputOptions
from bayesfrail.results.plots import curves, estimates
from bayesfrail.results.predict.requests import ConditionalOption, is_fitted_option, is_late_start
from bayesfrail.results.ratios import coefficients

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MIN_TAU = 1e-4  # below this Kendall's tau, a frailty's density is too narrow to draw


class PlotMethods(PredictionMethods, EstimateMethods):
    """The ``plot_*`` methods for a fit's predictions and estimates."""

    @progress_bar.with_progress("Plotting")
    def plot_survival(
        self,
        newdata: TableLike | None = None,
        *,
        times: ArrayLike | None = None,
        conditional: ConditionalOption = False,
        level: float = 0.95,
        ax: Axes | None = None,
        interval: str = "eti",
        point: str = "mean",
        band: bool = True,
        **style: Any,
    ) -> Axes:
        """Plot predicted survival curves, with pointwise confidence or credible bands.

        The survival axis runs from 0 to 1, unless every curve stays above 0.9.

        Parameters
        ----------
        newdata : DataFrame or dict of arrays, optional
            The rows to predict for, with a curve for each. By default, a few typical subjects. The legend has the
            labels of its index, unless that is only unnamed numbers, and otherwise the rows' covariates.
        times : array_like, optional
            The times to plot. By default, a grid that covers the follow-up.
        conditional : bool or "fitted"
            As in ``predict``.
        level : float
            The coverage probability of the bands.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure. Its limits grow to hold the curves, unless you have set them.
        interval, point
            As in ``predict``.
        band : bool
            Whether to draw the bands.
        **style
            ``label``, ``color``, ``linestyle`` and other properties of matplotlib's lines: one value, or a list with
            one for each curve. If there are several curves, a single label goes before each one's own, and up to four
            of a single colour differ in line style. ``label=""`` leaves them out of the legend.

        Returns
        -------
        matplotlib.axes.Axes
        """
        curve_style = CurveStyle(style, band)
        hazard = self._prediction_hazard(conditional, OutputOptions(interval, point))
        return curves.plot_survival_or_hazard(hazard, "survival", newdata, times, conditional, level, ax, curve_style)

    @progress_bar.with_progress("Plotting")
    def plot_hazard(
        self,
        newdata: TableLike | None = None,
        *,
        times: ArrayLike | None = None,
        event: str | None = None,
        conditional: ConditionalOption = False,
        level: float = 0.95,
        ax: Axes | None = None,
        interval: str = "eti",
        point: str = "mean",
        band: bool = True,
        **style: Any,
    ) -> Axes:
        """Plot predicted hazards, with pointwise bands. The nonparametric baseline's hazard is smoothed.

        A band runs off the top where it would dwarf the estimates, as it may near time 0. So does the very start of a
        hazard that is infinite at 0. ``ax.set_ylim`` shows more.

        Parameters
        ----------
        newdata : DataFrame or dict of arrays, optional
            The rows to predict for, with a curve for each. By default, a few typical subjects.
        times : array_like, optional
            The times to plot. By default, a grid that covers the follow-up.
        event : str, optional
            With several events, the one to plot. By default, the total hazard of those that end follow-up.
        conditional : bool or "fitted"
            As in ``predict``.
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
        hazard = self._prediction_hazard(conditional, OutputOptions(interval, point), over_spans=True)
        return curves.plot_survival_or_hazard(
            hazard, "hazard", newdata, times, conditional, level, ax, curve_style, event
        )

    @progress_bar.with_progress("Plotting")
    def plot_incidence(
        self,
        newdata: TableLike | None = None,
        *,
        times: ArrayLike | None = None,
        event: str | None = None,
        start: float | str | None = None,
        conditional: ConditionalOption = False,
        history: TableLike | None = None,
        level: float = 0.95,
        ax: Axes | Sequence[Axes] | None = None,
        interval: str = "eti",
        point: str = "mean",
        band: bool = True,
        **style: Any,
    ) -> Axes | Figure:
        """Plot each event's cumulative incidence or, if it recurs, its expected number, in a panel of its own.

        Parameters
        ----------
        newdata : DataFrame or dict of arrays, optional
            The rows to predict for, with a curve for each. By default, a few typical subjects.
        times : array_like, optional
            The times to plot. By default, a grid that covers the follow-up.
        event : str, optional
            The event to plot. By default, all.
        start, conditional, history
            As in ``predict``.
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
        if not is_fitted_option(conditional):
            self._refuse_undeclared_recurrences()
        hazard, newdata, conditional = self._condition_on_history(
            history, newdata, conditional, OutputOptions(interval, point), is_late_start(start)
        )
        return curves.plot_incidence(hazard, newdata, times, event, start, conditional, level, ax, curve_style)

    @progress_bar.with_progress("Plotting")
    def plot_residual_life(
        self,
        life: ArrayLike | None = None,
        newdata: TableLike | None = None,
        *,
        kind: str = "median",
        p: float = 0.5,
        conditional: ConditionalOption = False,
        level: float = 0.95,
        ax: Axes | None = None,
        interval: str = "eti",
        point: str = "mean",
        band: bool = True,
        **style: Any,
    ) -> Axes:
        """Plot the residual life (remaining useful life) against the time already survived.

        Parameters
        ----------
        life : array_like, optional
            The times already survived. By default, a grid that covers the follow-up.
        newdata : DataFrame or dict of arrays, optional
            The rows to predict for, with a curve for each. By default, a few typical subjects.
        kind : {"median", "mean", "percentile"}
            Which summary of the remaining time to plot.
        p : float
            For ``kind="percentile"``, the fraction of the survivors that will have failed.
        conditional : bool or "fitted"
            As in ``predict``.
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
        hazard = self._prediction_hazard(conditional, OutputOptions(interval, point), over_spans=True)
        return curves.plot_residual_life(hazard, life, newdata, kind, p, conditional, level, ax, curve_style)

    def plot_frailties(
        self,
        *,
        level: float = 0.95,
        ax: Axes | None = None,
        interval: str = "eti",
        point: str = "mean",
        **style: Any,
    ) -> Axes:
        """Plot the clusters' estimated frailties in order, each with its interval (a caterpillar plot).

        Parameters
        ----------
        level : float
            The coverage probability of the intervals.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        interval, point
            As in ``predict``.
        **style
            ``label``, ``color`` and other properties of matplotlib's lines.

        Returns
        -------
        matplotlib.axes.Axes
        """
        point_style = CurveStyle(style)
        return estimates.plot_frailties(self.frailties(level, interval=interval, point=point), ax, point_style)

    def plot_group_effects(
        self,
        term: str | None = None,
        *,
        level: float = 0.95,
        ax: Axes | Sequence[Axes] | None = None,
        interval: str = "eti",
        point: str = "mean",
        **style: Any,
    ) -> Axes | Figure:
        """Plot the estimated random effects in order, with their intervals, in a panel for each intercept or slope.

        Parameters
        ----------
        term : str, optional
            The term to plot, such as ``"trt|centre"``. By default, all.
        level : float
            The coverage probability of the intervals.
        ax : matplotlib.axes.Axes or a sequence of them, optional
            Where to draw, with one Axes for each panel. By default, a new figure.
        interval, point
            As in ``predict``.
        **style
            ``label``, ``color`` and other properties of matplotlib's lines.

        Returns
        -------
        matplotlib.axes.Axes or matplotlib.figure.Figure
            The Axes, or the Figure if there are several panels.
        """
        point_style = CurveStyle(style)
        ratio_name = " or ".join(dict.fromkeys(event.effects.ratio_name for event in self._model.events))
        if not self._model.groups.terms:
            return estimates.plot_empty_group_effects(ratio_name, ax)
        table = self.group_effects(level, interval=interval, point=point)
        if term is not None:
            table = table[table["term"] == check_choice("term", term, table["term"].unique())]
        return estimates.plot_group_effects(table, ratio_name, ax, point_style)

    def plot_frailty_laws(
        self,
        *,
        ax: Axes | None = None,
        **style: Any,
    ) -> Axes:
        """Plot the fitted frailty density, beside those of the other frailty distributions at the same Kendall's tau.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        **style
            ``label``, ``color`` and other properties of matplotlib's lines, as in ``plot_survival``.

        Returns
        -------
        matplotlib.axes.Axes
        """
        frailty = self._model.frailty
        tau = frailty.kendall_tau(self._point_hazard.parameters.common_theta.mean(keepdims=True)).item()
        distributions = estimates.frailty_distributions_at_tau(tau) if tau > _MIN_TAU else []
        return estimates.plot_frailty_densities(distributions, ax, CurveStyle(style), highlight=frailty.name)

    def plot_coefficients(
        self,
        *,
        event: str | None = None,
        level: float = 0.95,
        ax: Axes | None = None,
        var_names: str | Sequence[str] | None = None,
        interval: str = "eti",
        point: str = "mean",
    ) -> Axes:
        """Draw a forest plot of the hazard ratios or, under ``effects="aft"``, of the time ratios.

        It has a row for each coefficient. That is not the whole effect of a covariate that is in an interaction, a
        polynomial or a spline: ``plot_effect`` shows a covariate's effect through all its terms. The coefficients of a
        shape or of the cure fraction follow below a rule, and each label then says what kind of ratio it is.

        Parameters
        ----------
        event : str, optional
            With several events, the one to plot. By default, all.
        level : float
            The coverage probability of the intervals.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        var_names : str or list of str, optional
            The coefficients to draw, as ``"trt"`` or as in ``summary``: ``"beta[trt]"`` or ``"beta_cure"``. ``"~age"``
            leaves one out. For a custom PyMC model, the variables to draw, as in ``summary``.
        interval, point
            As in ``predict``.

        Returns
        -------
        matplotlib.axes.Axes
        """
        model = self._model
        prefixes = model.event_prefixes if event is None else [model.event_prefixes[model.data.event_index(event)]]
        table = coefficients.coefficient_ratios(model, *self._parameters_for(OutputOptions(interval, point)), level)
        for prefix, event_model in zip(model.event_prefixes, model.events):
            if prefix in prefixes:
                coefficients.warn_of_shape_covariates(event_model, event_model.effects)
        if event is not None:
            table = table.loc[[label for label in table.index if label.startswith(prefixes[0])]]
            table = table.assign(term=[term.removeprefix(prefixes[0]) for term in table["term"]])
        labels = table["term"]
        if table["measure"].nunique() > 1:
            labels = labels + " (" + table["measure"] + ")"
        aliases = [(label, label.rpartition("::")[-1], term) for label, term in table["term"].items()]
        chosen = select_rows(table.set_axis(list(labels)), var_names, aliases)
        return estimates.plot_ratio_forest(chosen, ax)

    def plot_hazard_ratio(
        self,
        term: str | None = None,
        *,
        times: ArrayLike | None = None,
        event: str | None = None,
        level: float = 0.95,
        ax: Axes | None = None,
        interval: str = "eti",
        point: str = "mean",
        band: bool = True,
        **style: Any,
    ) -> Axes:
        """Plot hazard ratios against time, with pointwise bands.

        Parameters
        ----------
        term, times, event
            As in ``hazard_ratio_curves``.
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
        table = self.hazard_ratio_curves(term, times, event=event, level=level, interval=interval, point=point)
        return curves.plot_hazard_ratio_curves(table, curves.time_axis_label(self._model), ax, curve_style)

    def plot_loglog(
        self,
        by: str | None = None,
        *,
        event: str | None = None,
        ax: Axes | None = None,
        **style: Any,
    ) -> Axes:
        """Plot ``log(-log S)`` of the Kaplan-Meier curve against log time, to check the model's assumptions.

        Parallel curves indicate proportional hazards. A Weibull distribution gives a straight line, which is drawn for
        comparison.

        Parameters
        ----------
        by : str, optional
            A column, to get a curve for each of its values.
        event : str, optional
            With several events, the one to plot. The others count as censoring.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        **style
            ``label``, ``color`` and other properties of matplotlib's lines, as in ``plot_survival``.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return estimates.plot_loglog(self._single_event_model(event).data, by, ax, CurveStyle(style))
