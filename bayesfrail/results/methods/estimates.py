"""The methods of a fit that report parts of its model: frailties, group effects, the baseline and ratios."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfrail._runtime import progress_bar
from bayesfrail._types import Seed
from bayesfrail.distributions.effects import AFT, PH, CovariateEffects
from bayesfrail.distributions.residual_life import check_times
from bayesfrail.model.model import Model
from bayesfrail.results.methods.base import FitBase
from bayesfrail.results.output import ESTIMATE_COLUMNS, OutputOptions, TableOrDraws, label_summary
from bayesfrail.results.predict import baseline, random_effects
from bayesfrail.results.ratios import coefficients, curves

if TYPE_CHECKING:
    import xarray as xr


class EstimateMethods(FitBase):
    """The estimates of a fit that need no rows to predict for."""

    def frailties(
        self,
        level: float = 0.95,
        *,
        interval: str = "eti",
        point: str = "mean",
        draws: bool | int = False,
        seed: Seed = 0,
    ) -> pd.DataFrame | xr.DataArray:
        """Estimate each cluster's frailty, given its data.

        In a maximum-likelihood fit these are empirical Bayes estimates, the counterpart of a linear mixed model's
        BLUPs, and their intervals treat the parameters as known. In a Bayesian fit they are posterior means.

        Parameters
        ----------
        level : float
            The coverage probability of the intervals.
        interval, point, draws
            As in ``predict``.
        seed : int or numpy.random.Generator, optional
            As in ``predict``. In either kind of fit, it also seeds the draws of the frailties given the parameters.

        Returns
        -------
        pandas.DataFrame or xarray.DataArray
            The columns ``estimate, lower, upper``, indexed by cluster: the mean frailty and an equal-tailed interval.
            With ``draws``, an array over ``chain, draw`` and the clusters: one frailty for each draw of the parameters.

        Notes
        -----
        In a maximum-likelihood fit with a PVF or positive stable frailty, the bounds come from 20,000 exact draws.

        The posterior mean averages each frailty's exact mean given the parameters, so it differs from the mean of the
        draws by their Monte Carlo error.
        """
        hazard = self._random_effects_hazard(OutputOptions(interval, point, draws, seed))
        return random_effects.frailties(hazard, level, seed)

    def group_effects(
        self,
        level: float = 0.95,
        *,
        interval: str = "eti",
        point: str = "mean",
        draws: bool | int = False,
        seed: Seed = 0,
    ) -> pd.DataFrame | xr.DataArray:
        """Estimate the random effects: what each level of each group term adds to the linear predictor.

        A group term is a random-effects term such as ``(1 | centre)``, and this is the counterpart of ``ranef`` in R.
        A maximum-likelihood fit treats its parameters as known.

        Parameters
        ----------
        level : float
            The coverage probability of the intervals.
        interval, point, draws
            As in ``predict``.
        seed : int or numpy.random.Generator, optional
            As in ``predict``. In either kind of fit, it also seeds the draws of an intercept that is integrated out.
            A conditional prediction draws such an intercept separately, so do not pair the two draw by draw.

        Returns
        -------
        pandas.DataFrame or xarray.DataArray
            The columns ``term, level, estimate, lower, upper``, where ``term`` is a label such as ``"1|centre"`` or
            ``"trt|centre"``. In a Bayesian fit the estimate is the posterior mean. In a maximum-likelihood fit it is
            the conditional mode or, for an intercept that is integrated out, the conditional median.
            With ``draws``, an array over ``chain, draw, term, level``. It is NaN where a term lacks a level, and the
            levels are text if their types differ.

        Examples
        --------
        >>> import bayesfrail as bf
        >>> fit = bf.fitfrail("Surv(time, status) ~ rx + (1 | litter)", bf.load_dataset("rats"))
        >>> fit.group_effects().nlargest(3, "estimate")["level"].tolist()
        [25, 63, 59]
        """
        hazard = self._random_effects_hazard(OutputOptions(interval, point, draws, seed))
        return random_effects.group_effects(hazard, level, seed)

    @progress_bar.with_progress("Baseline")
    def baseline_cumhaz(
        self,
        times: ArrayLike | None = None,
        level: float = 0.95,
        *,
        event: str | None = None,
        interval: str = "eti",
        point: str = "mean",
        draws: bool | int = False,
        seed: Seed = 0,
    ) -> pd.DataFrame | xr.DataArray:
        """Return the cumulative baseline hazard: that of a subject with all covariates 0 and a frailty of 1.

        Parameters
        ----------
        times : float or array_like, optional
            By default, the event times of each stratum.
        level : float
            The coverage probability of the intervals. In a maximum-likelihood fit they are symmetric on the log scale.
        event : str, optional
            In a model of several events, the one to use.
        interval, point, draws, seed
            As in ``predict``.

        Returns
        -------
        pandas.DataFrame or xarray.DataArray
            The columns ``time, estimate, lower, upper``, after a column ``stratum`` if the formula has strata.
            With ``draws``, an array over ``chain, draw`` and those keys. Without ``times``, it is NaN in each stratum
            at the event times of the others.
        """
        hazard = self._hazard_for(OutputOptions(interval, point, draws, seed), over_spans=self._has_periods)
        return baseline.baseline_cumhaz(hazard.single_event_hazard(event), times, level)

    def _single_event_model(self, event: str | None) -> Model:
        return self._model.single_event_models[self._model.data.event_index(event)]

    def _constant_ratios(
        self, effects: CovariateEffects, level: float, event: str | None, options: OutputOptions
    ) -> TableOrDraws:
        """Return the hazard ratios or time ratios, as ``effects`` says, of one event or of all under their prefixes."""
        model = self._model
        parameters, method = self._parameters_for(options)
        by_event = list(zip(model.event_prefixes, model.events, model.split_by_event(parameters)))
        if event is not None:
            _, event_model, event_parameters = by_event[model.data.event_index(event)]
            by_event = [("", event_model, event_parameters)]
        log_ratios = {
            prefix + term: values
            for prefix, event_model, event_parameters in by_event
            for term, values in coefficients.log_constant_ratios(event_model, event_parameters, effects).items()
        }
        stacked = np.column_stack([np.empty((len(parameters), 0)), *log_ratios.values()])
        return coefficients.summarise_ratios(method, effects, list(log_ratios), stacked, level)

    def hazard_ratios(
        self,
        level: float = 0.95,
        *,
        event: str | None = None,
        interval: str = "eti",
        point: str = "mean",
        draws: bool | int = False,
        seed: Seed = 0,
    ) -> pd.DataFrame | xr.DataArray:
        """Return the hazard ratio of each coefficient, conditional on the frailty.

        Each ratio compares two subjects of equal frailty who differ by one unit in one column of the design matrix.
        That is not the whole effect of a covariate that is in an interaction, a polynomial or a spline: with
        ``trt * age``, the row ``trt`` is the ratio at age 0. ``effect`` and ``table`` give a covariate's effect through
        all its terms, and ``contrast`` its effect on the population.

        Parameters
        ----------
        level : float
            The coverage probability of the intervals.
        event : str, optional
            With several events, the one to report. By default all are reported, each with its name as a prefix.
        interval, point, draws, seed
            As in ``predict``.

        Returns
        -------
        pandas.DataFrame or xarray.DataArray
            The columns ``estimate, lower, upper``, indexed by coefficient.
            With ``draws``, an array over ``chain, draw, term``.

        Raises
        ------
        ValueError
            Under ``effects="aft"``, unless the baseline is a Weibull or an exponential without strata.
        """
        return self._constant_ratios(PH, level, event, OutputOptions(interval, point, draws, seed))

    def hazard_ratio_curves(
        self,
        term: str | None = None,
        times: ArrayLike | None = None,
        *,
        event: str | None = None,
        level: float = 0.95,
        interval: str = "eti",
        point: str = "mean",
        draws: bool | int = False,
        seed: Seed = 0,
    ) -> pd.DataFrame | xr.DataArray:
        """Return a covariate's hazard ratio as a function of time, conditional on the frailty.

        It compares two subjects of equal frailty who differ only in that covariate, through every term that uses it.
        The reference subject has each factor's reference level, 0 for a column of 0 and 1, and the mean of any other
        column. The other subject has one unit more or, for a factor, each other level in turn. Their random effects are
        0, and neither is cured.

        The ratio changes with time if there are time-varying coefficients (``tve()``) or covariates on a shape
        parameter, and under most ``aft`` models. To choose the values compared, or a subgroup, use ``effect``.

        Parameters
        ----------
        term : str, optional
            A column of the data, such as ``"trt"``. The default is the columns that are in ``tve()`` or on a shape
            parameter or, if there are none, all of them. An expression such as ``"np.log(x)"`` gives the ratio for one
            unit of that expression, if no other term uses ``x``. Any other coefficient, such as ``"trt:age"``, gives
            its own ``exp(beta)``.
        times : float or array_like, optional
            The times at which to evaluate the ratio. By default, a grid that covers the follow-up.
        event : str, optional
            With several events, the one to report.
        level : float
            The coverage probability of the intervals.
        interval, point, draws, seed
            As in ``predict``.

        Returns
        -------
        pandas.DataFrame or xarray.DataArray
            The columns ``term, time, estimate, lower, upper``.
            With ``draws``, an array over ``chain, draw, term, time``.

        Examples
        --------
        >>> import bayesfrail as bf
        >>> fit = bf.fitfrail("Surv(time, status) ~ tve(karno, knots=[90])", bf.load_dataset("veteran"))
        >>> fit.hazard_ratio_curves(times=[30, 180])["estimate"].round(2).tolist()
        [0.95, 1.0]
        """
        compared = [term] if term in list(self._model.data.frame) else None
        hazard = self._ratio_hazard(OutputOptions(interval, point, draws, seed), compared).single_event_hazard(event)
        curve_times = curves.default_times(hazard.model.event) if times is None else check_times("times", times)
        return curves.hazard_ratio_curves(hazard, term, curve_times, level)

    def time_ratios(
        self,
        level: float = 0.95,
        *,
        event: str | None = None,
        interval: str = "eti",
        point: str = "mean",
        draws: bool | int = False,
        seed: Seed = 0,
    ) -> pd.DataFrame | xr.DataArray:
        """Return the time ratio of each coefficient: the factor by which it multiplies the time to the event.

        Each ratio compares two subjects of equal frailty who differ by one unit in one column of the design matrix.
        That is not the whole effect of a covariate that is in an interaction, a polynomial or a spline. ``effect`` and
        ``table`` give a covariate's effect through all its terms.

        Parameters
        ----------
        level : float
            The coverage probability of the intervals.
        event : str, optional
            With several events, the one to report. By default all are reported, each with its name as a prefix.
        interval, point, draws, seed
            As in ``predict``.

        Returns
        -------
        pandas.DataFrame or xarray.DataArray
            The columns ``estimate, lower, upper``, indexed by coefficient.
            With ``draws``, an array over ``chain, draw, term``.

        Raises
        ------
        ValueError
            Under ``effects="ph"``, unless the baseline is a Weibull or an exponential without strata.
        """
        return self._constant_ratios(AFT, level, event, OutputOptions(interval, point, draws, seed))

    def _kendall_tau(self, level: float, options: OutputOptions) -> pd.Series | xr.DataArray:
        """Return the result of ``kendall_tau``, from its value under each draw."""
        parameters, method = self._parameters_for(options)
        summary = method.summarise(self._model.frailty.kendall_tau(parameters.common_theta), level)
        if method.keeps_draws:
            return label_summary(method, "kendall_tau", summary, {})
        return pd.Series(np.array(summary), ESTIMATE_COLUMNS, name="kendall_tau")

    @progress_bar.with_progress("Kendall's tau")
    def kendall_tau(
        self,
        level: float = 0.95,
        *,
        interval: str = "eti",
        point: str = "mean",
        draws: bool | int = False,
        seed: Seed = 0,
    ) -> pd.Series | xr.DataArray:
        """Return Kendall's tau, the rank correlation between two lifetimes in the same cluster.

        It measures the dependence that the frailty causes, given the covariates and any higher-level random effects.

        Parameters
        ----------
        level : float
            The coverage probability of the interval. A maximum-likelihood fit transforms the interval of ``theta``.
        interval, point, draws, seed
            As in ``predict``.

        Returns
        -------
        pandas.Series or xarray.DataArray
            The entries ``estimate, lower, upper``.
            With ``draws``, an array over ``chain, draw``.

        References
        ----------
        Hougaard (2000), Analysis of Multivariate Survival Data, Springer.
        """
        if self._model.groups.latent_terms and not self._model.frailty_indices.size:
            raise ValueError("Kendall's tau is that of a frailty, which this model lacks. Read each sd in summary().")
        return self._kendall_tau(level, OutputOptions(interval, point, draws, seed))
