"""The methods of a fit that report a covariate's effect through all its terms, and the table of results."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfrail._runtime.overlay import CurveStyle
from bayesfrail._types import Seed
from bayesfrail.errors import check_choice, check_fraction
from bayesfrail.results.methods.base import FitBase
from bayesfrail.results.output import OutputOptions
from bayesfrail.results.plots.effects import plot_effect_curves, plot_effect_forest
from bayesfrail.results.ratios.effects import DEFAULT_QUANTILES, AtArgument, EffectRequest
from bayesfrail.results.ratios.labels import Labeller, LabelsArgument
from bayesfrail.results.ratios.publication import ResultsTable
from bayesfrail.results.ratios.table import results_table

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

_TESTED_QUANTILES = np.linspace(0, 1, 21)  # of a number: enough to span any spline that interacts


class EffectMethods(FitBase):
    """The hazard ratios or time ratios of chosen values and subgroups, their plot, and the table of results."""

    def effect(
        self,
        by: str,
        *,
        values: ArrayLike | None = None,
        reference: Hashable | None = None,
        at: AtArgument = None,
        times: ArrayLike | None = None,
        event: str | None = None,
        level: float = 0.95,
        interval: str = "eti",
        point: str = "mean",
        draws: bool | int = False,
        seed: Seed = 0,
    ) -> pd.DataFrame | xr.DataArray:
        """Return the hazard ratio or, under ``aft``, the time ratio of a column's values against a reference.

        Each ratio compares two subjects who differ only in that column, through every term that uses it: splines,
        powers, interactions, ``tve()``, offsets, strata and clauses on a shape. The two have equal frailty and random
        effects of 0, so a random slope is at its mean. Neither is cured.

        Parameters
        ----------
        by : str
            A column of the data, such as ``"age"`` for a formula with ``bs(age, df=4)``.
        values : scalar or array_like, optional
            The values to compare with the reference. By default, a factor's other levels, or a number's 5th, 25th, 75th
            and 95th percentiles. A number that the formula only cuts into categories has the lowest value of each.
            The reference has a row only if it is among them, and its ratio is exactly 1.
        reference : scalar, optional
            By default, a factor's reference level, the 0 of a column of 0 and 1, or else the median. If a number has
            two values that are equally common, the lower is its median.
        at : dict, str or list, optional
            The values of other columns, as in ``{"sex": ["female", "male"], "age": 60}``. Lists give subgroups, in
            every combination. None as a value, or a column's name in place of the dict, stands for all the levels of a
            factor or the quartiles of a number.

            A list of such dicts or names, as in ``["sex", "stage"]``, gives the subgroups of each in turn, as in a
            trial's forest plot. Each log ratio is then averaged over the fitted subjects' values of the other columns
            that interact with ``by``. An empty dict in the list gives that average for everyone.
        times : float or array_like, optional
            The times at which to evaluate the ratio. If it changes with time, the default is the end of each period of
            a ``tve()``, or else the quartiles of the event times.
        event : str, optional
            With several events, the one to report. By default, all whose formulas use ``by``.
        level : float
            The coverage probability of the intervals.
        interval, point, draws, seed
            As in ``predict``.

        Returns
        -------
        pandas.DataFrame or xarray.DataArray
            The columns are ``by``'s, then ``at``'s (or ``subgroup``, for a list), ``event`` if there are several,
            ``time`` if the ratio changes or times are given, and ``estimate, lower, upper``. A column whose name is
            taken gets the suffix ``_value``. ``attrs["reference"]`` holds the reference.
            With ``draws``, an array over ``chain, draw`` and those keys.

        Warns
        -----
        DataWarning
            If the ratio depends on a column that is neither in ``at`` nor averaged over. That column is held at its
            reference level, 0 or mean. Also if the model gives the subgroups no interaction with ``by``, if a value is
            outside the data, or if ``by`` also changes the cure fraction.

        Notes
        -----
        Under ``aft``, a column that changes a shape or the stratum has no constant time ratio. The ratio at ``t`` is
        then the time at which the compared subject reaches the survival that the reference has at ``t``, over ``t``.
        For hazard ratios under ``aft``, use ``hazard_ratio_curves``.

        Nothing is averaged over for such a column under either kind of effects, nor in a custom PyMC model.

        Examples
        --------
        >>> import bayesfrail as bf
        >>> fit = bf.fitfrail("Surv(years, status) ~ hormon * meno + bs(age, df=4)", bf.load_dataset("gbsg"))
        >>> fit.effect("hormon", at={"meno": [0, 1]}).columns.tolist()
        ['hormon', 'meno', 'estimate', 'lower', 'upper']
        >>> fit.effect("age", values=[30, 60], reference=60)["estimate"].round().tolist()
        [3.0, 1.0]
        """
        check_fraction("level", level)
        hazard = self._ratio_hazard(OutputOptions(interval, point, draws, seed), [by])
        request = EffectRequest(hazard, by, values, reference, at, times, event)
        self._warn_of_inference(request.coefficient_labels)
        return request.result(level)

    def interaction_test(
        self,
        by: str,
        at: AtArgument,
        *,
        values: ArrayLike | None = None,
        reference: Hashable | None = None,
        times: ArrayLike | None = None,
        event: str | None = None,
        level: float = 0.95,
        interval: str = "eti",
        point: str = "mean",
    ) -> pd.DataFrame:
        """Test whether a column's hazard ratios or time ratios differ among subgroups.

        The hypothesis is that the ratios of ``effect`` are the same in every subgroup. These are the tests that
        ``plot_effect`` prints.

        Parameters
        ----------
        by, at, reference, times, event
            As in ``effect``. If ``at`` is a list, each of its entries has a test.
        values : scalar or array_like, optional
            The values of ``by`` whose ratios are tested together. By default, every level or the whole curve.
        level : float
            The coverage probability of the intervals.
        interval, point
            As in ``predict``.

        Returns
        -------
        pandas.DataFrame
            A row for each entry of ``at``, named in ``subgroups``, and for each ``event`` and ``time`` that ``effect``
            would report. With one value and two subgroups, ``estimate, lower, upper`` are the second subgroup's ratio
            over the first's; otherwise they are NaN.

            A maximum-likelihood fit has the Wald test's ``statistic, df, pvalue``. In a Bayesian fit, ``statistic`` is
            the squared Mahalanobis distance of no interaction from the posterior mean, and ``contour_prob`` is the
            posterior probability of a greater distance. If that is below 0.05, the 95% credible ellipsoid excludes no
            interaction. It is not the probability that there is none.

        Examples
        --------
        >>> import bayesfrail as bf
        >>> fit = bf.fitfrail("Surv(years, status) ~ hormon * (meno + C(grade))", bf.load_dataset("gbsg"))
        >>> fit.interaction_test("hormon", ["meno", "grade"])["df"].tolist()
        [1, 2]
        """
        check_fraction("level", level)
        hazard = self._ratio_hazard(OutputOptions(interval, point), [by])
        request = EffectRequest(hazard, by, values, reference, at, times, event, _TESTED_QUANTILES)
        self._warn_of_inference(request.coefficient_labels)
        return request.interaction_tests(level)

    def plot_effect(
        self,
        by: str,
        *,
        values: ArrayLike | None = None,
        reference: Hashable | None = None,
        at: AtArgument = None,
        times: ArrayLike | None = None,
        event: str | None = None,
        level: float = 0.95,
        kind: str | None = None,
        labels: LabelsArgument = None,
        ax: Axes | None = None,
        interval: str = "eti",
        point: str = "mean",
        band: bool = True,
        **style: Any,
    ) -> Axes:
        """Plot a column's hazard ratios or time ratios against a reference, as curves or as a forest plot.

        A number has a curve for each subgroup, with a pointwise band, above a rug of the fitted values. A factor has a
        forest plot, with the numbers of subjects and events, and with the ``interaction_test`` of any subgroups.

        Parameters
        ----------
        by, reference, at, times, event
            As in ``effect``.
        values : scalar or array_like, optional
            As in ``effect``. By default, a curve covers the range of the data.
        level : float
            The coverage probability of the intervals.
        kind : {"curve", "forest"}, optional
            By default, a forest plot for a factor or a single value, and otherwise curves.
        labels : dict, optional
            Your own names for variables, levels and events, as in ``table``.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure. A forest plot writes to the right of the Axes, for which
            ``layout="constrained"`` makes room.
        interval, point
            As in ``predict``.
        band : bool
            Whether to draw the bands, or a forest plot's intervals.
        **style
            ``label``, ``color`` and other properties of matplotlib's lines, as in ``plot_survival``.

        Returns
        -------
        matplotlib.axes.Axes

        Notes
        -----
        In a forest plot, a subgroup's counts are of its subjects who have the value compared or the reference, in each
        period of a ``tve()``. A chosen value of a number is no group of subjects, and has no counts.
        """
        check_fraction("level", level)
        curve_style = CurveStyle(style, band)
        if kind is not None:
            check_choice("kind", kind, ["curve", "forest"])
        hazard = self._ratio_hazard(OutputOptions(interval, point), [by])
        quantiles = DEFAULT_QUANTILES if kind == "forest" else None
        request = EffectRequest(hazard, by, values, reference, at, times, event, quantiles)
        self._warn_of_inference(request.coefficient_labels)
        labeller = Labeller(labels, self._model)
        has_curve = not request.is_factor and len(request.values) > 1
        if kind == "curve" and not has_curve:
            raise ValueError(f"A curve needs several values of a number, which '{by}' lacks here. Leave out kind=.")
        is_curve = has_curve and kind != "forest"
        return (plot_effect_curves if is_curve else plot_effect_forest)(request, labeller, level, ax, curve_style)

    def table(
        self,
        level: float = 0.95,
        *,
        labels: LabelsArgument = None,
        per: Mapping[str, float] | None = None,
        event: str | None = None,
        interval: str = "eti",
        point: str = "mean",
    ) -> ResultsTable:
        """Return a table of results for a paper, with a row for each level of a factor and for each number.

        Every ratio is one of ``effect``, so it goes through all the terms that hold its variable:

        - A number with two values that are 1 apart, such as a treatment coded 1 and 2, has a row for each.
        - A number in a spline or a polynomial, or that changes a shape, has its quartiles against its median.
        - A variable in an interaction has rows at each level, or quartile, of each column that it interacts with. Its
          log ratios are averaged over any others.
        - A variable in ``tve()`` has rows for each period, and one that changes a shape for three times.
        - A clause on a shape or on the cure fraction has further rows, with a ``measure`` of their own.

        Parameters
        ----------
        level : float
            The coverage probability of the intervals.
        labels : dict, optional
            Your own names for variables and events, and for levels by pairs, as in
            ``{"trt": "Treatment", ("trt", 0): "Control", ("trt", 1): "Laser"}``.
        per : dict, optional
            How many units a number's ratio is for, as in ``{"age": 10}``. By default, 1.
        event : str, optional
            With several events, the one to report. By default, all.
        interval, point
            As in ``predict``.

        Returns
        -------
        pandas.DataFrame
            With these columns, after ``event`` if there are several:

            - ``variable, level``: what is compared with the variable's reference.
            - ``at``: the subgroup, period or time, if the ratio depends on one.
            - ``measure``: what the estimate is, such as a hazard ratio or an odds ratio of cure.
            - ``subjects, events``: their numbers at that level, subgroup and period. They are missing at a quartile.
            - ``estimate, lower, upper``.
            - ``pvalue``, from the two-sided Wald test; or in a Bayesian fit ``prob_higher``, the posterior probability
              that the ratio is above 1, or the difference above 0.
            - ``note``: ``"reference"``, or ``"fixed"`` if the ratio is not estimated, because of ``fixed=`` or because
              no term of the formula lets it differ. Such a row has no test.

            Its ``to_latex`` and ``to_html`` write it for a reader, with each ratio and its interval in one cell, and
            take ``digits=``. Its method ``formatted(digits=2)`` returns that text as a DataFrame.

        Notes
        -----
        The counts include frequency weights, and not sampling weights. A subject whose ``(start, stop]`` rows have
        several levels counts once in each, and an event counts at the level of its own row.

        Examples
        --------
        >>> import bayesfrail as bf
        >>> fit = bf.fitfrail("Surv(time, status) ~ celltype + karno", bf.load_dataset("veteran"))
        >>> fit.table(per={"karno": 10})["level"].tolist()
        ['adeno', 'large', 'smallcell', 'squamous', 'per 10']
        """
        check_fraction("level", level)
        hazard = self._ratio_hazard(OutputOptions(interval, point))
        table, coefficient_labels = results_table(hazard, event, labels, per or {}, level)
        self._warn_of_inference(coefficient_labels)
        return table
