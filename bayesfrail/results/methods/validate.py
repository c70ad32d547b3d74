"""The methods of a fit that score its predictions against outcomes, either the fitted ones or new ones."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfrail._runtime import progress_bar
from bayesfrail._runtime.overlay import CurveStyle
from bayesfrail._types import TableLike
from bayesfrail.classical.discrimination import Roc, discrimination_measures, time_dependent_roc
from bayesfrail.data.new_rows import outcomes
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.effects import PH
from bayesfrail.distributions.residual_life import check_times
from bayesfrail.errors import check_choice
from bayesfrail.model.model import Model
from bayesfrail.results.accuracy import PredictionAccuracy
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.hazards.build import average_over_groups
from bayesfrail.results.methods.base import FitBase
from bayesfrail.results.plots import estimates
from bayesfrail.results.predict import risk_scores
from bayesfrail.results.predict.subject_paths import one_row_per_subject

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _hazard_and_model_for(hazard: Hazard, newdata: TableLike | None) -> tuple[Hazard, Model]:
    """Return a hazard that can evaluate the rows to be scored, and a model that has those rows as its data."""
    model = hazard.model
    if newdata is None:
        return hazard, model
    covariates, responses = outcomes.split_off_responses(model.data, newdata)
    new = hazard.encode_new_rows(covariates, conditional=False)
    return new.hazard, model.with_data(outcomes.read_new_survival_data(model.data, new.rows, responses))


def _data_with_declared_strata(model: Model) -> SurvivalData:
    """Return the data with only the strata that the formula names.

    A custom PyMC model's strata merely mark the rows that share a baseline, so they are pooled.
    """
    data = model.data
    if data.formula.strata:
        return data
    pooled = replace(data.rows, stratum=np.zeros_like(data.rows.stratum))
    return replace(data, design=data.design.with_rows(pooled))


class ValidationMethods(FitBase):
    """Discrimination (whether predictions order the failures) and calibration (whether they are of the right size)."""

    def _prediction_accuracy(self, newdata: TableLike | None, event: str | None) -> PredictionAccuracy:
        return PredictionAccuracy(*_hazard_and_model_for(average_over_groups(self._point_hazard), newdata), event)

    @progress_bar.with_progress("Discrimination")
    def discrimination(self, newdata: TableLike | None = None, *, event: str | None = None) -> pd.Series:
        """Return the concordance (C-index) and other measures of how well the risk score orders the failures.

        Parameters
        ----------
        newdata : DataFrame or dict of arrays, optional
            The rows to score, as in ``brier``. By default, those fitted.
        event : str, optional
            With several events, the one to score. The others count as censoring.

        Returns
        -------
        pandas.Series
            With these entries:

            - ``c_index``: Harrell's C, within strata. A pair with tied scores counts one half.
            - ``k_index``: Gönen and Heller's K. A pair with tied scores counts 0.
            - ``D``: Royston and Sauerbrei's measure of separation, with normal scores averaged over ties.
            - ``r2_p``: the explained variation ``V / (V + pi**2 / 6)``, where ``V`` is the score's sample variance.
            - ``r2_d``: the explained variation that corresponds to ``D``.

            All but ``c_index`` assume proportional hazards, and are NaN under any other model.

        Notes
        -----
        The risk score is the linear predictor without frailties or random effects, negated under ``effects="aft"``.
        With ``tve()``, a cure fraction or covariates on a shape parameter, survival curves can cross. The score is then
        the risk of failing by the median of the times fitted.

        ``k_index`` and ``r2_p`` do not use the outcomes, so on new data they show only how widely the scores vary. In a
        frailty model they describe subjects of equal frailty.

        With ``(start, stop]`` rows, ``c_index`` uses each row's own score. The other measures use each subject's first
        row, and there is a warning if a subject's score changes.

        References
        ----------
        Gönen and Heller (2005), Biometrika 92, 965-970.

        Royston and Sauerbrei (2004), Statistics in Medicine 23, 723-748.
        """
        hazard, model = _hazard_and_model_for(self._point_hazard.single_event_hazard(event), newdata)
        scores = risk_scores.compute_risk_scores(hazard, model.data.rows)
        is_proportional = model.event.effects is PH and not model.event.predictor_map
        return discrimination_measures(
            _data_with_declared_strata(model), model.checked_subjects(), scores, is_proportional, self._has_efron_ties
        )

    @progress_bar.with_progress("ROC curve")
    def roc(
        self, time: float, newdata: TableLike | None = None, *, event: str | None = None, method: str = "km"
    ) -> Roc:
        """Return the time-dependent (cumulative/dynamic) ROC curve of the risk score, and its area (AUC).

        Parameters
        ----------
        time : float
            The cases are the subjects whose first failure is by this time, and the controls are those who survive past
            it.
        newdata, event
            As in ``discrimination`` or, with ``method="ipcw"``, as in ``brier``.
        method : {"km", "ipcw"}
            How to allow for censoring: by Kaplan-Meier curves, or by the inverse probability of censoring weights of
            ``brier``. Under competing risks, ``"km"`` treats the other events as censoring, while ``"ipcw"`` counts
            the subjects who have had one among the controls.

        Returns
        -------
        Roc
            An object with the area ``auc``, a table ``curve`` of ``threshold, sensitivity, specificity``, and a method
            ``plot()``.

        Notes
        -----
        Time-varying covariates are treated as in ``brier``.

        With ``method="ipcw"``, the score is the predicted risk by ``time`` that ``brier`` scores, so the thresholds are
        probabilities, and strata and competing events count towards it. The AUC is the weighted proportion of the pairs
        of a case and a control in which the case has the higher risk. A tie counts one half.

        With ``method="km"``, each subject has one risk score, as in ``discrimination``. Where survival curves can
        cross, the score is the risk of failing by ``time``. Sensitivity and specificity are estimated from the
        Kaplan-Meier curves of the subjects above and below each threshold. Under censoring these estimates need not be
        monotone or at most 1, so each is made so by isotonic regression. If the number of thresholds times the number
        of event times exceeds a billion, the thresholds are evenly spaced quantiles of the score, at least 500 of them.

        References
        ----------
        Heagerty, Lumley and Pepe (2000), Biometrics 56, 337-344.

        Uno, Cai, Tian and Wei (2007), Journal of the American Statistical Association 102, 527-537.

        Blanche, Dartigues and Jacqmin-Gadda (2013), Statistics in Medicine 32, 5381-5397.
        """
        if check_choice("method", method, ["km", "ipcw"]) == "ipcw":
            return self._prediction_accuracy(newdata, event).roc(time)
        hazard, model = _hazard_and_model_for(self._point_hazard.single_event_hazard(event), newdata)
        (horizon,) = model.data.tie_resolver.snap(check_times("time", time))
        subjects = model.checked_subjects()
        rows = one_row_per_subject(model, subjects, model.data.rows, horizon)
        return time_dependent_roc(model.data, subjects, risk_scores.compute_risk_scores(hazard, rows, horizon), horizon)

    @progress_bar.with_progress("Brier score")
    def brier(self, times: ArrayLike, newdata: TableLike | None = None, *, event: str | None = None) -> pd.DataFrame:
        """Return the Brier score: the mean squared error of the predicted probability of failing by each time.

        Lower is better. Each subject's marginal prediction, with frailties and random effects averaged out, is compared
        with its first failure. Censoring is handled by inverse probability of censoring weighting (IPCW). The weights
        come from a Kaplan-Meier curve, so censoring and entry must not depend on the covariates.

        Parameters
        ----------
        times : float or array_like
            The times at which to score. A time after the end of follow-up is an error.
        newdata : DataFrame or dict of arrays, optional
            The rows to score, with the columns of both sides of the formula and no missing values. By default, those
            fitted, which gives an optimistic score. A weighted fit takes their weights from the column of the same
            name. For a custom PyMC model, give each ``pm.Data`` by name, with ``time``, ``status`` and any ``start``.
        event : str, optional
            With several events, the one whose cumulative incidence to score. It may not be a recurrent event. By
            default, the prediction scored is the probability of any event that ends follow-up.

        Returns
        -------
        pandas.DataFrame
            The columns ``time, estimate, null``. ``null`` is the score if everyone is given these rows' own
            Kaplan-Meier or Aalen-Johansen estimate. So ``1 - estimate / null``, the scaled Brier score, is the fraction
            of the error that the model removes.

        Notes
        -----
        With left truncation (delayed entry), the probabilities are for subjects alive at the first entry time, and the
        weights allow for entry too. If few subjects enter early, the result is unstable, and there is a warning.

        With gap times between recurrences, each gap counts as a subject. Frail subjects have more gaps, so pass only
        each subject's first gap as ``newdata``. Interval-censored rows are refused.

        Time-varying covariates are followed only if their path is known in advance: that is, if they change at up to 30
        times that all subjects share, and depend on time alone. A change in a random slope's covariate, or in the
        stratum of a nonparametric baseline, is never followed. When a path is not followed, each subject keeps the
        values of its first row, and there is a warning if they change before a time requested.

        References
        ----------
        Graf, Schmoor, Sauerbrei and Schumacher (1999), Statistics in Medicine 18, 2529-2545.

        Examples
        --------
        >>> import bayesfrail as bf
        >>> women = bf.load_dataset("gbsg")
        >>> fit = bf.fitfrail("Surv(years, status) ~ hormon + np.log(nodes)", women[::2])
        >>> fit.brier([2, 5], women[1::2]).round(2)
           time  estimate  null
        0   2.0      0.19  0.21
        1   5.0      0.23  0.25
        """
        return self._prediction_accuracy(newdata, event).brier(times)

    @progress_bar.with_progress("Integrated Brier score")
    def integrated_brier(
        self,
        times: ArrayLike,
        newdata: TableLike | None = None,
        *,
        event: str | None = None,
        start: float | None = None,
    ) -> pd.DataFrame:
        """Return the integrated Brier score: the mean of the Brier score over time, up to each of some times.

        Parameters
        ----------
        times : float or array_like
            The times up to which to average, each of which gets a row. They are not a grid for the integral.
        newdata, event
            As in ``brier``.
        start : float, optional
            The time from which to average. By default 0 or, with left truncation, the first entry time. It does not
            change the predictions that are scored.

        Returns
        -------
        pandas.DataFrame
            The columns ``time, estimate, null``: the integrals of those of ``brier``, divided by ``time - start``.

        Notes
        -----
        The integral is cut at every time at which the score jumps, or at 2,000 of them if there are more. Up to that
        number it is exact under the nonparametric baseline, and has an error of about 1e-6 under a smooth one.

        References
        ----------
        Graf, Schmoor, Sauerbrei and Schumacher (1999), Statistics in Medicine 18, 2529-2545.
        """
        return self._prediction_accuracy(newdata, event).integrated_brier(times, start)

    @progress_bar.with_progress("Calibration")
    def calibration(
        self,
        time: float,
        newdata: TableLike | None = None,
        *,
        event: str | None = None,
        groups: int | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Compare the predicted and observed probabilities of failing by a time, in groups of similar predicted risk.

        The predictions, and the treatment of censoring and of time-varying covariates, are those of ``brier``.

        Parameters
        ----------
        time : float
            The time by which failure is predicted. A time after the end of follow-up is an error.
        newdata, event
            As in ``brier``.
        groups : int, optional
            The number of groups, of about equal size. Subjects with equal risks stay together, so there may be fewer.
            By default there is one for each 50 subjects, but at least 3 and at most 10.
        level : float
            The coverage probability of the intervals of the observed risk, which allow for clustering.

        Returns
        -------
        pandas.DataFrame
            The columns ``n, predicted, observed, lower, upper``, indexed by risk group. ``predicted`` is the group's
            mean prediction, and ``observed`` its Kaplan-Meier estimate or, with several events, its Aalen-Johansen
            estimate. With left truncation, both are for subjects alive at the group's first entry time.
        """
        return self._prediction_accuracy(newdata, event).calibration(time, groups, level)

    def plot_calibration(
        self,
        time: float,
        newdata: TableLike | None = None,
        *,
        event: str | None = None,
        groups: int | None = None,
        level: float = 0.95,
        ax: Axes | None = None,
        band: bool = True,
        **style: Any,
    ) -> Axes:
        """Draw a calibration plot of observed against predicted risk. A well-calibrated model follows the diagonal.

        Parameters
        ----------
        time, newdata, event, groups, level
            As in ``calibration``.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        band : bool
            Whether to draw the intervals.
        **style
            ``label``, ``color`` and other properties of matplotlib's lines.

        Returns
        -------
        matplotlib.axes.Axes
        """
        curve_style = CurveStyle(style, band)
        table = self.calibration(time, newdata, event=event, groups=groups, level=level)
        (checked_time,) = check_times("time", time)
        risk_label = "risk" if event is None else f"risk of {event}"
        return estimates.plot_calibration(table, f"{risk_label} by time {checked_time:g}", ax, curve_style)
