"""The base class of every fit: its descriptive attributes, its printed summary, and saving."""

from __future__ import annotations

import os
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import pandas as pd

from bayesfrail._runtime import progress_bar
from bayesfrail._runtime.display import html_summary
from bayesfrail.formula.splines import short_labels
from bayesfrail.model.event import EventModel
from bayesfrail.model.model import Model
from bayesfrail.results.compare.criteria import ComparisonCriterion
from bayesfrail.results.methods.diagnose import DiagnosticMethods
from bayesfrail.results.methods.effects import EffectMethods
from bayesfrail.results.methods.forecast import ForecastMethods
from bayesfrail.results.methods.plot import PlotMethods
from bayesfrail.results.methods.standardize import StandardizationMethods
from bayesfrail.results.methods.validate import ValidationMethods
from bayesfrail.results.output import ESTIMATE_COLUMNS
from bayesfrail.results.ratios.coefficients import coefficient_ratios
from bayesfrail.terms.predictor_targets import strip_period_suffix

if TYPE_CHECKING:
    from bayesfrail.results.saving.contents import SavedFit

_T = TypeVar("_T")

_COLUMN_FORMATS = {"r_hat": "{:.3f}", "ess_bulk": "{:.0f}", "ess_tail": "{:.0f}", "df": "{:.1f}", "fmi": "{:.2f}"}
_FOUR_DIGITS = "{:#.4g}"


class Fit(DiagnosticMethods, EffectMethods, ForecastMethods, PlotMethods, StandardizationMethods, ValidationMethods):
    """The base class of ``BayesFit`` and ``MLFit``.

    A subclass provides the abstract members here and in ``FitBase``. They are all that ``results`` knows of
    how the model was fitted.
    """

    def __init__(self, model: Model, message: str) -> None:
        data = model.data
        self._model = model
        self.converged = not message
        self.message = message
        self.n_obs = len(data.rows)
        self.n_events = sum(int(event.data.response.has_event.sum()) for event in model.events)
        self.n_clusters = len(data.cluster_labels)
        self.n_dropped = data.n_dropped
        self.formula = self._by_event(lambda event: event.data.formula.text)
        self.baseline = self._by_event(lambda event: event.baseline.name)
        self.frailty = model.frailty.name
        self.effects = self._by_event(lambda event: event.effects.name)
        self.fixed = dict(model.fixed)
        self.knots = self._by_event(lambda event: None if event.baseline.knots is None else list(event.baseline.knots))
        self.recurrent = list(model.data.recurrent)

    def _by_event(self, getter: Callable[[EventModel], _T]) -> _T | dict[str, _T]:
        """Return ``getter`` of the only event or, for a dict of formulas, a dict of them by event name."""
        model = self._model
        if model.data.has_named_events:
            return {name: getter(event) for name, event in zip(model.event_names, model.events)}
        return getter(model.event)

    @property
    def periods(self) -> pd.DataFrame:
        """The period ``(start, stop]`` in which each time-varying coefficient of a ``tve()`` term applies.

        It is a DataFrame with the columns ``start, stop``, indexed by coefficient.
        """
        events = zip(self._model.event_prefixes, self._model.events)
        targets = {
            prefix + column.label: column.target for prefix, event in events for column in event.predictor.columns
        }
        periods = {label: (target.start, target.stop) for label, target in targets.items() if target.is_period}
        return pd.DataFrame(list(periods.values()), list(periods), ["start", "stop"], float)

    @abstractmethod
    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return a table of ``estimate, se, lower, upper`` by parameter.

        Parameters
        ----------
        level : float
            The probability that each interval covers.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter. A pooled maximum-likelihood fit adds the degrees of freedom, ``df``, and the
            fraction of missing information, ``fmi``. A Bayesian fit adds its convergence diagnostics.
        """

    @abstractmethod
    def _title(self) -> str:
        """Return the name of the fitting method, which heads the printed summary."""

    @abstractmethod
    def _notes(self) -> list[str]:
        """Return the lines to print below the table."""

    @abstractmethod
    def _comparison_criterion(self) -> ComparisonCriterion:
        """Return what ``compare`` and ``lrtest`` judge this fit by."""

    @abstractmethod
    def _file_contents(self) -> SavedFit | list[SavedFit]:
        """Return everything that ``save`` must write."""

    @progress_bar.with_progress("Saving")
    def save(self, path: str | os.PathLike[str]) -> None:
        """Save the fit as one NetCDF file, which ``bayesfrail.load`` opens in this and every later release.

        The file contains your data: every row fitted, in the columns that the model uses, with weights and row labels.

        Parameters
        ----------
        path : str or path-like
            Where to write. A leading ``~`` is the home folder. An existing file is replaced only once the new one is
            complete, and keeps its permissions.

        Raises
        ------
        ValueError
            If the formula uses a function that ``load`` would refuse to run. Compute that term as a column instead.
        """
        from bayesfrail.results.saving import file

        file.write(path, self._file_contents())

    def _describe_counts(self) -> str:
        data = self._model.data
        counts = f"{self.n_obs:,} rows, {self.n_events:,} events"
        if data.formula.cluster:
            counts += f", {self.n_clusters:,} clusters"
        for name, n_levels in {str(term.grouping): term.n_levels for term in self._model.groups.terms}.items():
            counts += f", {n_levels:,} levels of {name}"
        frequencies = data.weights.frequencies
        if (frequencies != 1).any():
            n_events = sum(frequencies[event.data.response.has_event].sum() for event in self._model.events)
            counts += f", counted as {frequencies.sum():,.10g} rows and {n_events:,.10g} events"
        if self.n_dropped:
            counts += f"; {self.n_dropped:,} rows dropped"
        return counts

    def _describe_events(self) -> list[str]:
        lines = []
        for name, event in zip(self.formula, self._model.events):
            count = f"{event.data.response.has_event.sum():,} {'recurrent' if name in self.recurrent else 'ending'}"
            hazard_model = f"{event.baseline.name} baseline, {event.effects.full_name}"
            lines.append(f"{name} ({count}; {hazard_model}): {event.data.formula.text}")
        return lines

    def _header_lines(self) -> list[str]:
        formulas = [self.formula] if isinstance(self.formula, str) else self._describe_events()
        return [f"{self._title()}: {self._model.describe()}", *formulas, self._describe_counts()]

    def _describe_periods(self) -> list[str]:
        knots = defaultdict(list)
        for label, start in self.periods["start"].rename(short_labels(self._model.layout.labels)).items():
            if start:
                knots[f"{strip_period_suffix(str(label))}]"].append(f"{start:g}")
        return [f"{effect} changes after {', '.join(times)}." for effect, times in knots.items()]

    def _footer_lines(self) -> list[str]:
        failure = [] if self.converged else [f"NOT CONVERGED. {self.message}"]
        fixed = [f"Fixed, not estimated: {', '.join(short_labels(self.fixed).values())}."] if self.fixed else []
        return [*self._describe_periods(), *self._notes(), *fixed, *failure]

    def _printed_summary(self) -> pd.DataFrame:
        """Return the rows of the summary that are printed."""
        return self.summary()

    def _formatted_summary(self) -> pd.DataFrame:
        table = self._printed_summary()
        table = table.rename(short_labels(table.index))
        return pd.DataFrame({name: table[name].map(_COLUMN_FORMATS.get(name, _FOUR_DIGITS).format) for name in table})

    def _printed_ratios(self) -> tuple[list[pd.DataFrame], list[str]]:
        """Return a table of each kind of ratio that one coefficient gives, and a line on the other covariates."""
        if not self._model.event.predictor.columns:
            return [], []
        ratios = coefficient_ratios(self._model, *self._parameters_for_intervals(), level=0.95)
        tables = [
            rows.set_index("term")[ESTIMATE_COLUMNS]
            .map(_FOUR_DIGITS.format)
            .rename_axis(None)
            .rename(columns={"estimate": measure})
            for measure, rows in ratios[ratios["is_whole_effect"]].groupby("measure", sort=False)
        ]
        partial = ratios[~ratios["is_whole_effect"]]
        others = dict.fromkeys(name for names in partial["inputs"] for name in names)
        ratio_name = " or ".join(dict.fromkeys(event.effects.ratio_name for event in self._model.events))
        measure = ratio_name if partial["is_main"].all() else "whole effect"
        remark = f"No one coefficient is the {measure} of {', '.join(others)}: see table() or effect()."
        return tables, [remark] if others else []

    def __repr__(self) -> str:
        formatted = self._formatted_summary()
        ratios, remarks = self._printed_ratios()
        tables = [formatted.to_string() if len(formatted) else "(no parameters)", *(one.to_string() for one in ratios)]
        return "\n".join([*self._header_lines(), "", "\n\n".join(tables), "", *remarks, *self._footer_lines()])

    def _repr_html_(self) -> str:
        ratios, remarks = self._printed_ratios()
        tables = "".join(table.to_html() for table in [self._formatted_summary(), *ratios])
        return html_summary(self._header_lines(), tables, [*remarks, *self._footer_lines()])


def comparison_criterion_of(fit: Fit) -> ComparisonCriterion:
    """Return what ``compare`` and ``lrtest`` judge a fit by."""
    return replace(fit._comparison_criterion(), converged=fit.converged)
