"""The methods of a fit that average its curves over the subjects fitted (regression standardisation)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd
from numpy.typing import ArrayLike

from bayesfrail._runtime import progress_bar
from bayesfrail.results.methods.predict import PredictionMethods
from bayesfrail.results.plots import curves
from bayesfrail.results.standardize.adjusted import adjusted_survival
from bayesfrail.results.standardize.contrasts import ContrastKind, ContrastScale, StandardizedContrast

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class StandardizationMethods(PredictionMethods):
    """Adjusted survival curves, and standardised contrasts between the values of a covariate."""

    def adjusted_survival(
        self, times: ArrayLike, by: str | None = None, *, standardize: bool = True, level: float = 0.95
    ) -> pd.DataFrame:
        """The marginal survival curve averaged over the subjects.

        Covariates that change with time alone, alike for everyone, are followed. If others change, each subject is
        held at its first row, with a warning.

        Parameters
        ----------
        times : float or array_like
            The times at which to evaluate the curve.
        by : str, optional
            A column, for a curve for each of its values. If it names clusters or groups, such as centres, each curve
            has that one's own effect.
        standardize : bool
            If the model uses the column ``by``, each curve sets every row to that value, so that the curves differ in
            nothing else. A centre's curve also takes the covariates that are constant within centres from that one.
            Otherwise, or if this is false, each averages over the group's own rows.
        level : float
            The coverage probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            The column ``by``, then ``time, estimate, lower, upper``.
        """
        return adjusted_survival(self._prediction_hazard, times, by, standardize, level)

    def _contrast(
        self, by: str, values: ArrayLike | None, kind: ContrastKind, scale: ContrastScale, event: str | None
    ) -> StandardizedContrast:
        if kind == "incidence":
            self._refuse_undeclared_recurrences()
        return StandardizedContrast(self._prediction_hazard(conditional=False), by, values, kind, scale, event)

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
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Compare each value of a column with the first, standardised over the subjects fitted.

        Every subject is given one value and then another, and the two mean curves are compared. So the curves differ
        in nothing else, and frailties and group effects are averaged out. The errors take the subjects' other
        covariates as fixed.

        Parameters
        ----------
        by : str
            A column that the model uses, in a term or in ``strata()``.
        times : float or array_like
            The times at which to compare.
        kind : {"survival", "rmst", "incidence"}
            As in ``predict``.
        scale : {"difference", "ratio"}
            A ratio is NaN where there is nothing to divide by, as for incidence at time 0.
        values : array_like, optional
            The values to compare, with the reference first. By default, all that the column has, in order. A column of
            more than 20 distinct numbers needs them.
        event : str, optional
            Among several events, the one whose incidence to compare. By default, each.
        level : float
            The coverage probability of the intervals. By maximum likelihood they are symmetric in a difference, and in
            the log of a ratio.

        Returns
        -------
        pandas.DataFrame
            The column ``by``, then ``time, estimate, se, lower, upper``, for each value but the reference. Incidence
            has a column ``event`` too.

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
        return self._contrast(by, values, kind, scale, event).table(times, level)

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
        level: float = 0.95,
        ax: Axes | Sequence[Axes] | None = None,
    ) -> Axes | Figure:
        """Draw a standardised contrast against time, with its band. Incidence has a panel for each event.

        Parameters
        ----------
        by, kind, scale, values, event
            As in ``contrast``.
        times : array_like, optional
            By default they cover the follow-up.
        level : float
            The coverage probability of the bands.
        ax : matplotlib.axes.Axes or a sequence of them, optional
            One for each panel. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes or matplotlib.figure.Figure
            The figure, if there are several panels.
        """
        return curves.plot_contrast(self._contrast(by, values, kind, scale, event), times, level, ax)
