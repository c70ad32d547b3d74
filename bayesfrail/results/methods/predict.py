"""The methods of a fit that predict for rows: survival curves, the linear predictor and residual life."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import pandas as pd
from numpy.typing import ArrayLike

from bayesfrail._types import Seed, TableLike
from bayesfrail.distributions.residual_life import check_times
from bayesfrail.errors import check_choice
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.hazards.recurrences import has_recurrent_formula
from bayesfrail.results.methods.base import FitBase
from bayesfrail.results.output import OutputOptions
from bayesfrail.results.predict import prediction
from bayesfrail.results.predict.linear_predictor import predict_linear_predictor
from bayesfrail.results.predict.requests import (
    ConditionalOption,
    build_request,
    is_column_name,
    is_fitted_option,
    is_late_start,
)
from bayesfrail.simulate.single_event import has_recurrent_events

if TYPE_CHECKING:
    import xarray as xr


class PredictionMethods(FitBase):
    """The predictions of a fit for new or fitted rows."""

    def predict(
        self,
        newdata: TableLike | None = None,
        *,
        times: ArrayLike | None = None,
        kind: str = "survival",
        event: str | None = None,
        start: float | str | None = None,
        conditional: ConditionalOption = False,
        history: TableLike | None = None,
        subject: str | None = None,
        level: float = 0.95,
        covariates: bool | str | Sequence[str] = False,
        interval: str = "eti",
        point: str = "mean",
        draws: bool | int = False,
        seed: Seed = 0,
        discount: float = 0.0,
    ) -> pd.DataFrame | xr.DataArray:
        """Predict survival, a related curve or the linear predictor, for each row of new data or of the data fitted.

        Parameters
        ----------
        newdata : DataFrame or dict of arrays, optional
            The columns of the formula's right side; by default, the rows fitted. The columns that name clusters and
            groups are needed only for a conditional prediction. Order does not matter, and extra columns are ignored.
            A missing column, a missing value or an unseen level of a factor is an error.
        times : float or array_like, optional
            The times at which to evaluate the curve. Only ``kind="lp"`` can do without them.
        kind : {"survival", "hazard", "cumhaz", "rmst", "incidence", "cure", "lp"}
            What to predict.

            - ``"survival"``: the probability of being free of every event that ends follow-up.
            - ``"hazard"``, ``"cumhaz"``: the hazard and cumulative hazard of those events together. For a recurrent
              event they are its rate and its expected number.
            - ``"rmst"``: the restricted mean survival time, which is the mean time lived before each time.
            - ``"incidence"``: the cumulative incidence of each event or, if it recurs, its expected number. For a
              single event that does not recur, it is 1 minus survival.
            - ``"cure"``: the probability of being cured, given survival to each time.
            - ``"lp"``: the linear predictor, which is 0 where every covariate and offset is 0. See the Notes.
        event : str, optional
            With several events, the one whose incidence, hazard, cumulative hazard or linear predictor to give. Its
            hazard is cause-specific: it is among the subjects who are still alive.
        start : float or str, optional
            Predict for a subject who is alive at this time, and count only what happens after it. ``times`` still
            count from 0. A column's name gives each row its own start. The default is 0 or, with
            ``conditional="fitted"``, the end of each subject's follow-up.
        conditional : bool or "fitted"
            Whom the prediction is for.

            - ``False``: a subject in a new cluster. The frailty and any random effects are averaged out, which gives
              the marginal, or population-averaged, curve.
            - ``True``: a new member of the row's cluster and groups, given their data. A cluster or group that the fit
              has not seen is still averaged out. So is a group whose column is left out while that of a coarser one is
              given. With a dict of formulas, if the cluster is one subject with recurrent events and ``start`` is
              after 0, only its history up to ``start`` is used.
            - ``"fitted"``: a subject that was fitted, such as a unit that is still running, given its own follow-up
              and its cluster's data. See the Notes.
        history : DataFrame or dict of arrays, optional
            With a dict of formulas, rows like those fitted, such as a new patient's follow-up so far. The prediction
            is then conditional on these rows instead of on the data fitted. Without ``newdata``, it is for the last row
            of each cluster in the history. With ``newdata``, each row must name its cluster, unless the history has
            only one.
        subject : str, optional
            For time-varying covariates, a column that links ``(start, stop]`` rows into one covariate path, and so one
            curve, for each subject. The first row's covariates apply from time 0, and the last row's indefinitely. The
            rows' times are in the formula's own columns or, if it has no start time, in ``start`` and ``stop``.
        level : float
            The coverage probability of the intervals.
        covariates : bool or list of str
            Columns of the rows to show after ``row``, so that no merge is needed. True gives those that the formula's
            right side uses. With ``draws`` they are coordinates along ``row``. A name that the result needs itself,
            such as ``time``, gets the suffix ``_covariate``. A path of covariates shows its first row.
        interval : {"eti", "hdi"}
            For a Bayesian fit, the equal-tailed or the highest-density interval.
        point : {"mean", "median"}
            For a Bayesian fit, the summary of the draws to give as the estimate.
        draws : bool or int
            Return draws of the prediction instead of a table. For a Bayesian fit, True gives every posterior draw, and
            a number thins the chains evenly to about that many in all. A maximum-likelihood fit makes that many draws,
            or 1,000 for True, from the normal approximation to its estimate. The array may hold 250 million values.
        seed : int or numpy.random.Generator, optional
            The seed of a maximum-likelihood fit's draws. Calls with the same integer seed and the same ``draws`` use
            the same parameter values, so their results can be combined draw by draw. In either kind of fit, it also
            seeds the frailties in a conditional linear predictor.
        discount : float
            With ``kind="rmst"``, a continuous rate ``r`` per unit of the data's time. Time lived at ``t`` then counts
            ``exp(-r (t - start))``, which gives discounted life years. For 3.5% a year, pass ``np.log(1.035)`` if times
            are in years, and that over 365.25 if they are in days. There is a warning if the weight falls below
            ``exp(-10)`` within both the times requested and the length of follow-up, which suggests the wrong unit.

        Returns
        -------
        pandas.DataFrame or xarray.DataArray
            The columns ``row, time, estimate, lower, upper``, where ``row`` is the row's index label, or the subject.
            With ``kind="incidence"`` there is also a column ``event``. Without ``times`` there is no ``time``.
            With ``draws``, an array over ``chain, draw`` and the table's keys: ``row``, any ``event``, and ``time``.

        Notes
        -----
        **Intervals.** A Bayesian fit gives the posterior mean and an equal-tailed interval. A maximum-likelihood fit
        uses the delta method on the log scale, or for survival on the log-log scale.

        **Draws.** A Bayesian fit's table summarises the very draws that ``draws=True`` returns, which have the labels
        of ``idata``. A maximum-likelihood fit's draws are one chain, in which a parameter that is fixed or estimated on
        a boundary does not vary. ArviZ needs unique labels, so a repeated time is kept once, and if a row's label
        repeats, the labels become text, as in ``"7 (1)", "7 (2)"``.

        **Subjects that were fitted.** With ``conditional="fitted"``:

        - A row's subject is found by the fit's ``subject`` column; or by its cluster, if every cluster is one subject;
          or else by its index label. A row that matches no subject, or several, is an error. Without ``newdata``,
          there is a prediction for every subject.
        - If ``start`` is after the end of a subject's follow-up, the subject is taken to have survived until then.
        - If ``start`` is before it, the subject's own later follow-up is left out, as in a landmark analysis. The
          parameters and the rows of the cluster's other members stay as they were fitted.
        - The covariates in ``newdata`` apply from the start on. If it has none, each subject keeps those that it had at
          its start.
        - At a time before a row's own start, survival is 1 and no event is counted, with a warning.
        - A subject that had failed by its start gets NaN, with a warning.
        - For a recurrent event, ``"incidence"`` is the expected number of further events.

        ``conditional=True`` with a ``start`` after 0 would count a fitted subject's survival twice, so it warns if the
        rows appear to come from the data fitted.

        **The linear predictor** is the covariates times their coefficients, plus any offset. It is not centred.

        - Under ``ph``, the cumulative hazard at frailty 1 is ``baseline_cumhaz() * exp(lp)``. Under ``aft``,
          ``exp(lp)`` multiplies the lifetime, so a higher value means a later event.
        - It leaves out the clauses after a ``;``. So with a cure fraction it is that of the uncured, and with
          covariates on a shape it is only part of their effect.
        - With ``tve()`` or ``subject`` it changes with time, and needs ``times``. It takes no ``start``.
        - Random effects and the log frailty are 0 in it, unless ``conditional`` or ``history`` gives the row's groups
          and cluster. It then adds those that the fit knows, and its interval includes their uncertainty. A
          maximum-likelihood fit adds the estimates of ``group_effects()`` and the log of that of ``frailties()``, times
          the event's loading. With draws, a frailty is drawn for each, apart from those of ``frailties()``.
        - By maximum likelihood, the interval takes a frailty's spread at the estimate of ``theta``. So it is a little
          narrow where that is uncertain. ``draws`` allow for it.
        - Under ``aft`` the frailty does not act on time, so it is left out, with a warning.
        - With ``conditional="fitted"``, every subject has one, given all its cluster's data. It is at the subject's
          covariates at each of ``times``, or else at its latest.
        - For a custom PyMC model that no formula describes, it is the model's own ``eta``, with any centring of that.

        **The nonparametric baseline** is unknown after the last observed time, so predictions there are NaN, with a
        warning. Its hazard is smoothed: it is the mean slope of the cumulative hazard over a window. With more than 200
        event times, the intervals are exact at a subset of those times and interpolated between them.

        Examples
        --------
        >>> import bayesfrail as bf
        >>> fit = bf.fitfrail("Surv(time, status) ~ trt + cluster(id)", bf.load_dataset("retinopathy"))
        >>> fit.predict({"trt": [0, 1]}, times=48)["estimate"].round(2).tolist()
        [0.48, 0.7]
        """
        check_choice("kind", kind, [*prediction.CURVE_KINDS, "lp"])
        if subject is not None and newdata is None:
            newdata = history
        options = OutputOptions(interval, point, draws, seed)
        if kind == "lp":
            if is_late_start(start):
                raise ValueError("The linear predictor does not depend on survival so far, so it takes no start=.")
            if self._model.is_nonparametric and not conditional and history is None:
                hazard = self._hazard_without_baseline_error(options)
            else:
                hazard, newdata, conditional = self._condition_on_history(history, newdata, conditional, options, False)
            request = build_request(hazard, newdata, conditional, subject)
            rows = request.rows_with_covariates(covariates)
            return predict_linear_predictor(request.hazard, rows, times, level, event, seed)
        if times is None:
            raise TypeError(f"predict needs times=, at which to give kind={kind!r}. Only kind='lp' needs none.")
        over_spans = is_late_start(start) or kind == "hazard" or subject is not None
        hazard, newdata, conditional = self._condition_on_history(history, newdata, conditional, options, over_spans)
        if not is_fitted_option(conditional) and (kind == "incidence" or (start and conditional)):
            self._refuse_undeclared_recurrences()
        request = build_request(hazard, newdata, conditional, subject, start)
        rows = request.rows_with_covariates(covariates)
        result = prediction.predict(request.hazard, rows, times, kind, level, event, discount)
        prediction.warn_of_early_times(request.hazard, rows, times)
        return result

    def _condition_on_history(
        self,
        history: TableLike | None,
        newdata: TableLike | None,
        conditional: ConditionalOption,
        options: OutputOptions,
        over_spans: bool,
    ) -> tuple[Hazard, TableLike | None, ConditionalOption]:
        """Return the hazard, ``newdata`` and ``conditional`` to predict with, given the user's ``history``, if any."""
        if history is None:
            return self._prediction_hazard(conditional, options, over_spans), newdata, conditional
        if is_fitted_option(conditional):
            raise ValueError("conditional='fitted' takes each subject's history from the data fitted. Drop history=.")
        hazard, last_rows = self._prediction_hazard(True, options, over_spans).condition_on_history(history)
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
        covariates: bool | str | Sequence[str] = False,
        interval: str = "eti",
        point: str = "mean",
        draws: bool | int = False,
        seed: Seed = 0,
    ) -> pd.DataFrame | xr.DataArray:
        """Predict the residual life (remaining useful life) of a subject who has survived to a given time.

        Parameters
        ----------
        life : float, array_like or str, optional
            The times already survived, or the name of a column with one for each row. The residual life is counted
            from there. It is required unless ``conditional="fitted"``, when the default is the end of each subject's
            follow-up.
        newdata : DataFrame or dict of arrays, optional
            As in ``predict``.
        kind : {"mean", "median", "percentile"}
            Which summary of the remaining time to give.
        p : float
            For ``kind="percentile"``, the fraction of the survivors that will have failed within the time returned.
        conditional, subject
            As in ``predict``.
        level : float
            The coverage probability of the intervals.
        covariates, interval, point, draws, seed
            As in ``predict``.

        Returns
        -------
        pandas.DataFrame or xarray.DataArray
            The columns ``row, life, estimate, lower, upper``. A mean that does not exist, or a percentile that is never
            reached, is ``inf``. If it is infinite in some posterior draws, there is a warning, a further column
            ``infinite_share`` gives the fraction of such draws, and the estimate is the posterior median.
            With ``draws``, an array over ``chain, draw, row, life``. If each row has its own ``life``, that is a
            coordinate along ``row``.

        Notes
        -----
        **Infinite means** are common with a frailty, because the least frail subjects make the tail heavy. The mean is
        infinite for:

        - a Weibull baseline with a gamma frailty, if ``shape <= theta``; or, given a cluster with ``d`` events, if
          ``shape * (1 / theta + d) <= 1``;
        - a log-logistic baseline if ``shape <= 1``, ``gengamma`` if ``sigma * Q <= -1``, and ``genf.orig`` if
          ``s2 <= sigma``;
        - a log-logistic baseline, ``gengamma`` with ``Q < 0``, or ``genf.orig``, with any frailty;
        - a log-normal baseline with a gamma or log-normal frailty;
        - a Gompertz baseline with a negative shape;
        - a model with a cure fraction.

        **Intervals under a heavy tail.** If survival falls as ``t**-a`` with ``a`` near 1, the delta method fails for
        the mean. So in a maximum-likelihood fit, the lower bound of a wide interval is raised to the highest lower
        bound of any restricted mean, and its upper bound is ``inf`` if ``a = 1`` is plausible. An estimate of ``inf``
        has a finite lower bound if ``a > 1`` is plausible.

        **The nonparametric baseline** is unknown after the last observed time. The mean is therefore restricted to that
        time, with a warning, and a percentile beyond it is NaN. A draw beyond it is ``inf``, with a warning.
        """
        if life is None and not is_fitted_option(conditional):
            raise TypeError("residual_life needs life, the time already survived, unless conditional='fitted'.")
        times_survived = None if life is None or is_column_name(life) else check_times("life", life)
        start = cast(str | None, life) if times_survived is None else times_survived.max()
        hazard = self._prediction_hazard(conditional, OutputOptions(interval, point, draws, seed), is_late_start(start))
        request = build_request(hazard, newdata, conditional, subject, start, "life")
        rows = request.rows_with_covariates(covariates)
        return prediction.residual_life(request.hazard, rows, times_survived, kind, p, level)
