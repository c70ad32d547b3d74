"""The prediction methods of a fit: curves, residual life, frailties, group effects and ratios.

A ``Hazard`` evaluates the fitted model under a stack of *parameter sets*. For a Bayesian fit they are the posterior
draws. For maximum likelihood they are the estimate and small steps from it, for the delta method.
"""

from abc import ABC, abstractmethod
from typing import cast

import pandas as pd
from numpy.typing import ArrayLike

from bayesfrail._runtime import progress_bar
from bayesfrail._types import TableLike
from bayesfrail.distributions.effects import AFT, PH, CovariateEffects
from bayesfrail.distributions.residual_life import check_times
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters
from bayesfrail.results import ratios
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.hazards.build import average_over_groups
from bayesfrail.results.hazards.recurrences import has_recurrent_formula
from bayesfrail.results.predict import prediction, random_effects
from bayesfrail.results.predict.prediction_rows import ESTIMATE_COLUMNS
from bayesfrail.results.predict.requests import ConditionalOption, build_request, is_column_name, is_fitted_option
from bayesfrail.results.uncertainty import IntervalMethod
from bayesfrail.simulate.single_event import has_recurrent_events


class PredictionMethods(ABC):
    """The predictions of a fit, computed from the few private members that a subclass provides."""

    _model: Model

    @property
    @abstractmethod
    def _hazard(self) -> Hazard:
        """The hazard under every parameter set that intervals need."""

    @property
    def _point_hazard(self) -> Hazard:
        """The hazard for point estimates: under the posterior draws, or at the maximum-likelihood estimate alone."""
        return self._hazard

    @property
    def _hazard_with_group_effects(self) -> Hazard:
        """The hazard for intervals that also includes the effects of the groups fitted."""
        return self._hazard

    @property
    def _hazard_for_random_effects(self) -> Hazard:
        """The hazard from which the conditional distributions of frailties and group effects are computed."""
        return self._point_hazard

    def _prediction_hazard(self, conditional: ConditionalOption) -> Hazard:
        """Return the hazard to predict from, which averages over the effects of any unknown groups."""
        return average_over_groups(self._hazard_with_group_effects if conditional else self._hazard)

    @abstractmethod
    def _parameters_for_intervals(self) -> tuple[Parameters, IntervalMethod]:
        """Return the parameter sets and interval method for an estimand that does not involve the baseline's jumps."""

    @property
    def _has_efron_ties(self) -> bool:
        """Whether tied events are treated by Efron's rule."""
        return False

    def predict(
        self,
        newdata: TableLike | None = None,
        *,
        times: ArrayLike,
        kind: str = "survival",
        event: str | None = None,
        start: float | str | None = None,
        conditional: ConditionalOption = False,
        history: TableLike | None = None,
        subject: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Predict a curve for each row of new data, or of the data fitted.

        Parameters
        ----------
        newdata : DataFrame or dict of arrays, optional
            The columns of the formula's right side. Those of clusters and groups are needed only if ``conditional``.
        times : float or array_like
            The times at which to evaluate the curve.
        kind : {"survival", "hazard", "cumhaz", "rmst", "incidence", "cure"}
            ``"rmst"`` is the mean time lived before each time. The nonparametric baseline's hazard is smoothed.
            ``"incidence"`` is the expected number of each event, which for one that ends follow-up is its chance. The
            other kinds are of all the events that end follow-up together. ``"cure"`` is the chance of being in the
            cured share, given survival to each time. For an event that recurs, ``"hazard"`` is its rate and
            ``"cumhaz"`` its expected number.
        event : str, optional
            Among several events, the one whose incidence or hazard to give. That hazard is among those still alive.
        start : float or str, optional
            The curves are for a subject who is alive at this time, and count what happens after it. ``times`` still
            count from 0. It may name a column, for a start for each row. By default it is 0 or, for fitted subjects,
            the end of each one's follow-up.
        conditional : bool or "fitted"
            By default the frailty and any group effects are averaged out. If true, the row is a new member of its
            cluster and groups, which are known as far as the data show them. One that the fit has not seen is still
            averaged out, and so is a level whose column is left out while a coarser one is given. In a dict of
            formulas, a cluster that is one subject with recurrent events is known only as far as a ``start`` after 0.

            With ``"fitted"`` the rows are subjects that were fitted, such as the units still running, and each one's
            own follow-up counts once. They are found by the fit's ``subject`` column, or else by their index labels.
            One that had failed by its start gets NaN.
        history : DataFrame or dict of arrays, optional
            For a dict of formulas, rows like those fitted, such as a new patient's so far. The prediction is then
            conditional on these instead. Without ``newdata``, it is for the last row of each of their clusters.
            With it, each row names its cluster, unless the history has only one.
        subject : str, optional
            A column that links ``(start, stop]`` rows into a *path* of covariates, for one curve for each subject. The
            first row's covariates hold from 0, and the last row's without end. The times are in the formula's columns
            or, if it has no start, in ``start`` and ``stop``.
        level : float
            The coverage probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            ``row, time, estimate, lower, upper``, where ``row`` is the row's index label, or the subject. Incidence
            has a column ``event`` too.

        Examples
        --------
        >>> import bayesfrail as bf
        >>> fit = bf.fitfrail("Surv(time, status) ~ trt + cluster(id)", bf.load_dataset("retinopathy"))
        >>> fit.predict({"trt": [0, 1]}, times=48)["estimate"].round(2).tolist()
        [0.48, 0.7]
        """
        if subject is not None and newdata is None:
            newdata = history
        hazard, newdata, conditional = self._condition_on_history(history, newdata, conditional)
        if not is_fitted_option(conditional) and (kind == "incidence" or (start and conditional)):
            self._refuse_undeclared_recurrences()
        hazard, rows, _ = build_request(hazard, newdata, conditional, subject, start)
        table = prediction.predict(hazard, rows, times, kind, level, event)
        prediction.warn_of_early_times(hazard, rows, times)
        return table

    def _condition_on_history(
        self, history: TableLike | None, newdata: TableLike | None, conditional: ConditionalOption
    ) -> tuple[Hazard, TableLike | None, ConditionalOption]:
        """Return the hazard, ``newdata`` and ``conditional`` to predict with, given the user's ``history``, if any."""
        if history is None:
            return self._prediction_hazard(conditional), newdata, conditional
        if is_fitted_option(conditional):
            raise ValueError("conditional='fitted' takes each subject's history from the data fitted. Drop history=.")
        hazard, last_rows = self._prediction_hazard(conditional=True).condition_on_history(history)
        return hazard, last_rows if newdata is None else newdata, True

    def _refuse_undeclared_recurrences(self) -> None:
        """Raise if a single formula's event recurs, since a request could mean the first event or all of them."""
        model = self._model
        if has_recurrent_formula(model) and has_recurrent_events(model.data.response, model.innermost_group):
            raise ValueError(
                "These events recur. For their expected number, use predict(kind='cumhaz'); to go on from a fitted "
                "subject's history, conditional='fitted'. Or fit a dict such as {'infection': formula} with "
                "recurrent=['infection']."
            )

    def residual_life(
        self,
        life: ArrayLike | None = None,
        newdata: TableLike | None = None,
        *,
        kind: str = "mean",
        p: float = 0.5,
        conditional: ConditionalOption = False,
        subject: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The time that remains to a subject who has survived for a while.

        With the nonparametric baseline the mean stops at the end of follow-up, and a percentile beyond it is NaN.

        Parameters
        ----------
        life : float, array_like or str, optional
            The times already survived, or the name of a column with one for each row. For fitted subjects it is by
            default the end of each one's follow-up.
        newdata : DataFrame or dict of arrays, optional
            As in ``predict``.
        kind : {"mean", "median", "percentile"}
            Which summary of the time that remains.
        p : float
            For a percentile, the share of the survivors that will have failed.
        conditional, subject
            As in ``predict``.
        level : float
            The coverage probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            ``row, life, estimate, lower, upper``. A value that does not exist is ``inf``. If that is so in some
            posterior draws, there is a warning and a column ``infinite_share``.
        """
        if life is None and not is_fitted_option(conditional):
            raise TypeError("residual_life needs life, the time already survived, unless conditional='fitted'.")
        times_survived = None if life is None or is_column_name(life) else check_times("life", life)
        start = cast(str | None, life) if times_survived is None else times_survived.max()
        hazard, rows, _ = build_request(
            self._prediction_hazard(conditional), newdata, conditional, subject, start, "life"
        )
        return prediction.residual_life(hazard, rows, times_survived, kind, p, level)

    def frailties(self, level: float = 0.95) -> pd.DataFrame:
        """Each cluster's frailty given its data. A fit by maximum likelihood takes its parameters as known.

        Parameters
        ----------
        level : float
            The coverage probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            ``estimate, lower, upper`` by cluster: the conditional mean and an equal-tailed interval.
        """
        return random_effects.frailty_table(self._hazard_for_random_effects, level)

    def group_effects(self, level: float = 0.95) -> pd.DataFrame:
        """What each level of each group term adds to the linear predictor, given the data.

        A fit by maximum likelihood takes its parameters as known.

        Parameters
        ----------
        level : float
            The coverage probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            ``term, level, estimate, lower, upper``, where ``term`` is such as ``"1|centre"`` or ``"trt|centre"``. The
            estimate is the posterior mean; by maximum likelihood, the conditional mode or, for an intercept that is
            integrated out, the conditional median.

        Examples
        --------
        >>> import bayesfrail as bf
        >>> fit = bf.fitfrail("Surv(time, status) ~ rx + (1 | litter)", bf.load_dataset("rats"))
        >>> fit.group_effects().nlargest(3, "estimate")["level"].tolist()
        [25, 63, 59]
        """
        return random_effects.group_effect_table(self._hazard_for_random_effects, level)

    def _single_event_model(self, event: str | None) -> Model:
        return self._model.single_event_models[self._model.event_index(event)]

    def _ratio_table(self, effects: CovariateEffects, level: float, event: str | None) -> pd.DataFrame:
        """Return the hazard ratios or time ratios, as ``effects`` says, of one event or of all under their prefixes."""
        model = self._model
        parameters, interval_method = self._parameters_for_intervals()
        by_event = list(zip(model.events, model.split_by_event(parameters)))
        if event is not None:
            return ratios.constant_ratio_table(*by_event[model.event_index(event)], effects, interval_method, level)
        tables = [ratios.constant_ratio_table(*pair, effects, interval_method, level) for pair in by_event]
        return pd.concat([table.add_prefix(prefix, axis=0) for prefix, table in zip(model.event_prefixes, tables)])

    def hazard_ratios(self, level: float = 0.95, *, event: str | None = None) -> pd.DataFrame:
        """The hazard ratio of each coefficient, at equal frailty.

        Each row raises one column of the design by a unit. That is not the whole effect of a covariate that is in an
        interaction, a polynomial or a spline: with ``trt * age``, the row ``trt`` is the ratio at age 0.
        ``hazard_ratio_curves`` follows a covariate through every term.

        Parameters
        ----------
        level : float
            The coverage probability of the intervals.
        event : str, optional
            Among several events, the one to take. By default all, each under its prefix.

        Returns
        -------
        pandas.DataFrame
            ``estimate, lower, upper`` by coefficient.

        Raises
        ------
        ValueError
            Under ``effects="aft"``, unless the baseline is a Weibull or an exponential without strata.
        """
        return self._ratio_table(PH, level, event)

    def hazard_ratio_curves(
        self, term: str | None = None, times: ArrayLike | None = None, *, event: str | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The hazard ratio of a unit of a covariate against time, at equal frailty.

        It compares two subjects who differ in that covariate alone, through every term that holds it. The reference
        subject has each factor's reference level, 0 for a column of 0 and 1, and the mean of any other column. The
        other has one unit more or, for a factor, each other level in turn. Group effects are 0, and neither is cured.
        The ratio changes with time under ``tve()``, under covariates on a shape, and under most ``aft`` models.

        Parameters
        ----------
        term : str, optional
            A column of the data, such as ``"trt"``. By default, those in ``tve()`` or on a shape; or if none is, all.
            An expression such as ``"np.log(x)"`` gives a unit of that expression, if nothing else uses ``x``. Any
            other coefficient, such as ``"trt:age"``, gives its own ``exp(beta)``.
        times : float or array_like, optional
            By default they cover the follow-up.
        event : str, optional
            Among several events, the one to take.
        level : float
            The coverage probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            ``term, time, estimate, lower, upper``.

        Examples
        --------
        >>> import bayesfrail as bf
        >>> fit = bf.fitfrail("Surv(time, status) ~ tve(karno, knots=[90])", bf.load_dataset("veteran"))
        >>> fit.hazard_ratio_curves(times=[30, 180])["estimate"].round(2).tolist()
        [0.95, 1.0]
        """
        hazard = self._hazard.single_event_hazard(event)
        curve_times = ratios.default_times(hazard.model.event) if times is None else check_times("times", times)
        return ratios.hazard_ratio_curve_table(hazard, term, curve_times, level)

    def time_ratios(self, level: float = 0.95, *, event: str | None = None) -> pd.DataFrame:
        """The time ratio of each coefficient: the factor by which it multiplies the time to the event.

        Each row raises one column of the design by a unit. That is not the whole effect of a covariate that is in an
        interaction, a polynomial or a spline. For that, compare two rows with ``residual_life(0, newdata)``.

        Parameters
        ----------
        level : float
            The coverage probability of the intervals.
        event : str, optional
            Among several events, the one to take. By default all, each under its prefix.

        Returns
        -------
        pandas.DataFrame
            ``estimate, lower, upper`` by coefficient.

        Raises
        ------
        ValueError
            Under ``effects="ph"``, unless the baseline is a Weibull or an exponential without strata.
        """
        return self._ratio_table(AFT, level, event)

    def _tau_and_interval(self, level: float) -> list[float]:
        parameters, interval_method = self._parameters_for_intervals()
        tau = self._model.frailty.kendall_tau(parameters.common_theta)
        return [float(value) for value in interval_method.summarise(tau, level)]

    @progress_bar.with_progress("Kendall's tau")
    def kendall_tau(self, level: float = 0.95) -> pd.Series:
        """Kendall's rank correlation between two lifetimes of a cluster, given the effects of any groups above it.

        Parameters
        ----------
        level : float
            The coverage probability of the interval. Under maximum likelihood, it is ``theta``'s interval transformed.

        Returns
        -------
        pandas.Series
            ``estimate, lower, upper``.

        References
        ----------
        Hougaard (2000), Analysis of Multivariate Survival Data, Springer.
        """
        if self._model.groups.latent_terms and not self._model.frailty_indices.size:
            raise ValueError("Kendall's tau is that of a frailty, which this model lacks. Read each sd in summary().")
        return pd.Series(self._tau_and_interval(level), index=ESTIMATE_COLUMNS, name="kendall_tau")
