"""The methods of a fit that score its predictions against outcomes, either the fitted ones or new ones."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfrail._runtime import progress_bar
from bayesfrail._types import TableLike
from bayesfrail.classical.discrimination import Roc, discrimination_measures, time_dependent_roc
from bayesfrail.data.new_rows import outcomes
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.effects import PH
from bayesfrail.distributions.residual_life import check_times
from bayesfrail.model.model import Model
from bayesfrail.results.accuracy import PredictionAccuracy
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.hazards.build import average_over_groups
from bayesfrail.results.methods.predict import PredictionMethods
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


class ValidationMethods(PredictionMethods):
    """Discrimination (whether predictions order the failures) and calibration (whether they are of the right size)."""

    def _prediction_accuracy(self, newdata: TableLike | None, event: str | None) -> PredictionAccuracy:
        return PredictionAccuracy(*_hazard_and_model_for(average_over_groups(self._point_hazard), newdata), event)

    @progress_bar.with_progress("Discrimination")
    def discrimination(self, newdata: TableLike | None = None, *, event: str | None = None) -> pd.Series:
        """How well the covariates order the failures.

        With ``tve()``, a cure or covariates on a shape, curves can cross. Subjects are then ordered by their risk by
        the median of the times fitted.

        Parameters
        ----------
        newdata : DataFrame or dict of arrays, optional
            Rows to judge by, with the columns of both sides of the formula. By default, those fitted.
        event : str, optional
            Among several events, the one to take. The others then count as censoring.

        Returns
        -------
        pandas.Series
            Harrell's ``c_index``; Gönen and Heller's ``k_index``; Royston and Sauerbrei's ``D``; and the explained
            variations ``r2_p`` and ``r2_d``. All but the first assume proportional hazards, and are NaN under any
            other model. ``k_index`` and ``r2_p`` use no outcomes, so on new data they show only how widely the scores
            vary. Only ``c_index`` follows a subject whose score changes: the others take its first row, and warn.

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
    def roc(self, time: float, newdata: TableLike | None = None, *, event: str | None = None) -> Roc:
        """The ROC curve of the risk score, for failure by a time.

        Parameters
        ----------
        time : float
            Those who have failed by then are the cases, and those who are still at risk the controls.
        newdata, event
            As in ``discrimination``.

        Returns
        -------
        Roc
            With ``auc``, ``curve`` and ``plot()``.
        """
        hazard, model = _hazard_and_model_for(self._point_hazard.single_event_hazard(event), newdata)
        (horizon,) = model.data.tie_resolver.snap(check_times("time", time))
        subjects = model.checked_subjects()
        rows = one_row_per_subject(model, subjects, model.data.rows, horizon)
        return time_dependent_roc(model.data, subjects, risk_scores.compute_risk_scores(hazard, rows, horizon), horizon)

    @progress_bar.with_progress("Brier score")
    def brier(self, times: ArrayLike, newdata: TableLike | None = None, *, event: str | None = None) -> pd.DataFrame:
        """The mean squared error of the predicted chance of failing by each time. Lower is better.

        Each subject's chance is what ``predict`` gives, with frailties and group effects averaged out, and is set
        against its first failure. Subjects are weighted by the inverse of Kaplan-Meier's probability of being still
        uncensored, so censoring and entry must not depend on the covariates. With late entry the chances are for those
        alive at the first entry.

        Covariates that change with time alone, alike for everyone, are followed. If others change, each subject is
        held at its first row, with a warning.

        Parameters
        ----------
        times : float or array_like
            Within the follow-up.
        newdata : DataFrame or dict of arrays, optional
            Rows to judge by, with the columns of both sides of the formula. By default, those fitted, which flatter
            the model.
        event : str, optional
            Among several events, the one whose cumulative incidence to score. By default, the chance of any that
            ends follow-up.

        Returns
        -------
        pandas.DataFrame
            ``time, estimate, null``. ``null`` is the score of giving everyone these rows' own Kaplan-Meier or
            Aalen-Johansen estimate, so ``1 - estimate / null`` is the share of the error that the model removes.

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
        """The predicted and the observed chance of failing by a time, in groups of similar predicted risk.

        Parameters
        ----------
        time : float
            Within the follow-up.
        newdata, event
            As in ``brier``.
        groups : int, optional
            The number of groups, of about equal size. Equal risks stay together, so there may be fewer. By default, one
            for each 50 subjects, from 3 to 10.
        level : float
            The coverage probability of the observed risk's intervals, which allow for clusters.

        Returns
        -------
        pandas.DataFrame
            ``n, predicted, observed, lower, upper`` by group. The observed risk is Kaplan-Meier's or, with several
            events, Aalen and Johansen's. With late entry both risks are for those alive at the group's first entry.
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
    ) -> Axes:
        """Draw the observed against the predicted chance of failing by a time. A good model follows the diagonal.

        Parameters
        ----------
        time, newdata, event, groups, level
            As in ``calibration``.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        table = self.calibration(time, newdata, event=event, groups=groups, level=level)
        (checked_time,) = check_times("time", time)
        risk_label = "risk" if event is None else f"risk of {event}"
        return estimates.plot_calibration(table, f"{risk_label} by time {checked_time:g}", ax)
