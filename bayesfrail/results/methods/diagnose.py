"""The methods of a fit that check it against the rows fitted: residuals, influence and proportional hazards."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from bayesfrail._runtime import progress_bar
from bayesfrail.classical.hypothesis import normal_critical_value
from bayesfrail.errors import check_choice, check_count
from bayesfrail.model.model import Model
from bayesfrail.results.diagnostics.influence import Influence, dfbeta_residuals
from bayesfrail.results.diagnostics.ph_test import proportional_hazards_test
from bayesfrail.results.diagnostics.residuals import (
    event_residuals,
    expected_events,
    mean_over_sets,
    random_offsets,
    sum_rows_by,
)
from bayesfrail.results.diagnostics.schoenfeld import TRANSFORMS, CoxResiduals, check_proportional_hazards
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.methods.base import FitBase
from bayesfrail.results.plots.schoenfeld import plot_trends

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_KINDS = ["martingale", "deviance", "score", "schoenfeld", "scaled_schoenfeld", "dfbeta", "dfbetas"]


class DiagnosticMethods(FitBase):
    """Residuals, and the test and plot of proportional hazards."""

    @abstractmethod
    def _influence(self, by_unit: Model) -> Influence:
        """Return the influence on the coefficients of each cluster of ``Model.with_units_as_clusters()``."""

    def _point_hazard_batches(self) -> Iterable[Hazard]:
        """Return ``_point_hazard`` in batches of its parameter sets, each small enough to evaluate on every row."""
        return [self._point_hazard]

    @property
    def _needs_robust_scores(self) -> bool:
        """Whether the information is not the score's variance, as with sampling weights or dependent events."""
        return self._model.data.weights.is_sampling or self._model.ignores_dependence

    def _model_with_event_times(self, event: str | None) -> Model:
        """Return the model of one event. Refuse interval-censored data."""
        if self._model.data.response.upper is not None:
            raise ValueError(
                "Residuals need event times, which interval-censored rows lack. Use residuals('dfbeta') for "
                "influence, and compare the fit with one that has tve() or another baseline."
            )
        return self._model.single_event_models[self._model.data.event_index(event)]

    def _cox_residuals(self, event: str | None) -> CoxResiduals:
        model = self._model_with_event_times(event)
        check_proportional_hazards(model)
        offset = mean_over_sets(self._point_hazard_batches(), partial(random_offsets, event=event))
        beta = self._point_hazard.single_event_hazard(event).parameters.beta.mean(axis=0)
        return CoxResiduals(model, beta, offset, self._has_efron_ties)

    @progress_bar.with_progress("Residuals")
    def residuals(
        self, kind: str = "martingale", *, event: str | None = None, by: str | None = None
    ) -> pd.Series | pd.DataFrame:
        """Residuals of the rows fitted, as in R's survival package.

        Parameters
        ----------
        kind : {"martingale", "deviance", "dfbeta", "dfbetas", "schoenfeld", "scaled_schoenfeld", "score"}
            - ``"martingale"``: a row's events less those expected of it.
            - ``"deviance"``: the same, transformed to be more symmetric.
            - ``"dfbeta"``: each coefficient less its value without the row, to first order. With a frailty, or a
              ``(1 | g)`` that is integrated out, a whole cluster is left out at a time.
            - ``"dfbetas"``: the same, divided by the standard errors of ``summary()``.
            - ``"schoenfeld"``: the covariates of a row that fails, less their mean among those at risk.
            - ``"scaled_schoenfeld"``: the same, scaled so that its mean at a time is about the coefficient then.
            - ``"score"``: a row's contribution to the gradient of Cox's partial likelihood.

            The last three need proportional hazards, with any baseline, and leave out a cure's coefficients.
            Interval-censored data have only ``"dfbeta"`` and ``"dfbetas"``.
        event : str, optional
            In a model of several events, the one to use.
        by : str, optional
            A column of the data, such as the subject's ID. The rows of each of its values are taken together, as with
            R's ``collapse``. It does not apply to Schoenfeld residuals.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            Martingale and deviance residuals are a Series. The others have a column for each coefficient. Schoenfeld
            residuals have a row for each failure, in order of time, and a column ``time``.

        Notes
        -----
        Except in ``dfbeta``, each frailty is at its mean given its cluster's data, and group effects are at their
        estimates. A Bayesian fit averages the expected events over the posterior, and takes Schoenfeld and score
        residuals at the posterior means. Its ``dfbeta`` is the posterior covariance of a coefficient with a
        log-likelihood, so it has Monte Carlo error.

        With frequency weights, a residual is that of one copy of the row. But ``dfbeta`` leaves out a row with all its
        weight, and ``by`` counts every copy.

        With group terms that are not integrated out, ``dfbeta`` leaves out one row or cluster, and its groups stay in.

        References
        ----------
        Therneau, Grambsch and Fleming (1990), Biometrika 77, 147-160.

        Examples
        --------
        >>> import bayesfrail as bf
        >>> fit = bf.fitfrail("Surv(time, status) ~ karno + age", bf.load_dataset("veteran"))
        >>> fit.residuals("dfbetas").shape
        (137, 2)
        """
        check_choice("kind", kind, _KINDS)
        if kind in ("dfbeta", "dfbetas"):
            self._warn_unless_converged()
            return dfbeta_residuals(self._model, self._influence, event, by, standardize=kind == "dfbetas")
        if kind in ("martingale", "deviance"):
            data = self._model_with_event_times(event).data
            if self._has_efron_ties:
                expected = self._cox_residuals(event).expected_events()
            else:
                expected = mean_over_sets(self._point_hazard_batches(), partial(expected_events, event=event))
            return event_residuals(data, expected, kind, by)
        if kind != "score" and by is not None:
            raise ValueError("Schoenfeld residuals belong to event times, so by= does not apply. Use kind='score'.")
        cox = self._cox_residuals(event)
        if kind == "score":
            return sum_rows_by(cox.model.data, cox.score_residuals(), by)
        return cox.schoenfeld_residuals(scaled=kind == "scaled_schoenfeld")

    @progress_bar.with_progress("Testing")
    def ph_test(
        self, transform: str = "km", *, event: str | None = None, terms: bool = False, robust: bool = False
    ) -> pd.DataFrame:
        """The Grambsch-Therneau score test of proportional hazards, as in R's ``cox.zph``.

        For a factor or a spline, pass ``terms=True``, which is R's default. The test of one of its coefficients
        depends on the reference level or the basis.

        Parameters
        ----------
        transform : {"km", "rank", "identity", "log"}
            The function of time that a coefficient might follow.
        event : str, optional
            In a model of several events, the one to use.
        terms : bool
            Whether to test each term of the formula as a whole, and not each coefficient.
        robust : bool
            Whether to estimate the score's variance by a sandwich over the clusters. Use it with a frailty in many
            small clusters, or with a cure fraction.

        Returns
        -------
        pandas.DataFrame
            ``statistic, df, pvalue`` for each coefficient or term, and in the row ``global`` for all together. A test
            is NaN, with a warning, if there are too few events for it, as when all fall at one time.

        Notes
        -----
        With a parametric or flexible baseline, in either kind of fit, the test is that of Cox's model with the same
        covariates. So a wrong baseline or a strong prior does not pass for a changing effect.

        Without ``robust``, estimated frailties, group effects and probabilities of cure are treated as known, as in
        ``cox.zph``. That makes the test conservative in small clusters, and the printed table then says so.

        The variance is always a sandwich estimate under sampling weights, and in a fit without a frailty in which some
        cluster has more than one event.

        Every coefficient must be estimated, so write a fixed one as an ``offset()``.

        References
        ----------
        Grambsch and Therneau (1994), Biometrika 81, 515-526.
        """
        check_choice("transform", transform, TRANSFORMS)
        if terms not in (True, False):
            raise TypeError(f"terms must be True or False, not {terms!r}. For one term, take its row of the table.")
        self._warn_unless_converged()
        robust = robust or self._needs_robust_scores
        return proportional_hazards_test(self._cox_residuals(event), transform, terms, robust)

    @progress_bar.with_progress("Plotting")
    def plot_schoenfeld(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        transform: str = "km",
        df: int = 4,
        event: str | None = None,
        robust: bool = False,
        level: float = 0.95,
        ax: Axes | Sequence[Axes] | None = None,
    ) -> Axes | Figure:
        """Plot the scaled Schoenfeld residuals against time, with a smooth that estimates the coefficient at each time.

        Under proportional hazards the smooth stays near the dashed line, which is the fitted coefficient.

        Parameters
        ----------
        terms : str or list of str, optional
            Each a coefficient, as ``"age"`` or ``"beta[age]"``, or a whole term, as ``"celltype"``. Every coefficient
            has a panel. By default, all.
        transform : {"km", "rank", "identity", "log"}
            The scale of the time axis, as in ``ph_test``. The ticks are labelled in the data's own time.
        df : int
            The degrees of freedom of the smooth, a natural cubic spline. With 2 it is a straight line.
        event : str, optional
            In a model of several events, the one to use.
        robust : bool
            Whether the band is a sandwich estimate, as in ``ph_test``.
        level : float
            The confidence level of the pointwise band.
        ax : matplotlib.axes.Axes or a sequence of them, optional
            Where to draw, with one Axes for each panel. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes or matplotlib.figure.Figure
            The Axes, or the Figure if there are several panels.

        Notes
        -----
        A coefficient of a ``tve()`` term has only the events of its own period, and is scaled by their number.
        """
        check_choice("transform", transform, TRANSFORMS)
        df = check_count("df", df, minimum=2)
        z = normal_critical_value(level)
        self._warn_unless_converged()
        cox = self._cox_residuals(event)
        time_function = cox.transformed_times(transform)
        robust = robust or self._needs_robust_scores
        trends = [cox.trend(k, time_function, df, robust) for k in cox.find_coefficients(terms)]
        if robust:
            cox.warn_of_few_clusters("So the band is too narrow.")
        return plot_trends(trends, cox.data.time_name, transform, z, ax)
