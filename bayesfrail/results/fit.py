"""What every fit has: its description, how it prints, and how it is saved and compared."""

from __future__ import annotations

import os
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import pandas as pd

from bayesfrail._runtime import progress_bar
from bayesfrail._runtime.display import html_summary
from bayesfrail.model.event import EventModel
from bayesfrail.model.model import Model
from bayesfrail.model.multi_event import MultiEventModel
from bayesfrail.results.compare.criteria import ComparisonCriterion
from bayesfrail.results.methods.plot import PlotMethods
from bayesfrail.results.methods.standardize import StandardizationMethods
from bayesfrail.results.methods.validate import ValidationMethods
from bayesfrail.terms.predictor_targets import strip_period_suffix

if TYPE_CHECKING:
    from bayesfrail.results.saving.contents import SavedFit

_Fact = TypeVar("_Fact")

_FORMATS = {"r_hat": "{:.3f}", "ess_bulk": "{:.0f}", "ess_tail": "{:.0f}"}
_FOUR_DIGITS = "{:#.4g}"


class Fit(PlotMethods, StandardizationMethods, ValidationMethods):
    """What ``BayesFit`` and ``MLFit`` share.

    An engine provides the abstract members here and in ``Answers``. They are all that this layer knows of it.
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
        self.formula = self._of_each(lambda event: event.data.formula.text)
        self.baseline = self._of_each(lambda event: event.baseline.name)
        self.frailty = model.frailty.name
        self.effects = self._of_each(lambda event: event.effects.name)
        self.fixed = dict(model.fixed)
        self.knots = self._of_each(lambda event: None if event.baseline.knots is None else list(event.baseline.knots))
        self.recurrent = list(model.data.recurrent) if isinstance(model, MultiEventModel) else []

    def _of_each(self, fact: Callable[[EventModel], _Fact]) -> _Fact | dict[str, _Fact]:
        """That of the only event or, for a dict of formulas, of each by its name."""
        model = self._model
        if isinstance(model, MultiEventModel):
            return {name: fact(event) for name, event in zip(model.event_names, model.events)}
        return fact(model.event)

    @property
    def periods(self) -> pd.DataFrame:
        """For each coefficient of a ``tve()``, by its label: the period ``(start, stop]`` in which it holds."""
        each = zip(self._model.event_prefixes, self._model.events)
        aims = {prefix + own.label: own.target for prefix, event in each for own in event.predictor.columns}
        periods = {label: (aim.start, aim.stop) for label, aim in aims.items() if aim.is_period}
        return pd.DataFrame(list(periods.values()), list(periods), ["start", "stop"], float)

    @abstractmethod
    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """``estimate, se, lower, upper`` by parameter."""

    @abstractmethod
    def _title(self) -> str:
        """How it was fitted."""

    @abstractmethod
    def _notes(self) -> list[str]:
        """The lines to print below the table."""

    @abstractmethod
    def _comparison_criterion(self) -> ComparisonCriterion:
        """What a comparison needs."""

    @abstractmethod
    def _file_contents(self) -> SavedFit:
        """What a file must hold."""

    @progress_bar.with_progress("Saving")
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one NetCDF file, which ``bayesfrail.load`` opens in this and every later release.

        The file holds your data: every row fitted, in the columns that the model uses.

        Parameters
        ----------
        path : str or path-like
            A file that is there already is replaced only once the new one is complete.

        Raises
        ------
        ValueError
            If the formula calls a function that loading would refuse to run.
        """
        from bayesfrail.results.saving import file

        file.write(path, self._file_contents())

    def _counts(self) -> str:
        data = self._model.data
        counts = f"{self.n_obs:,} rows, {self.n_events:,} events"
        if data.formula.cluster:
            counts += f", {self.n_clusters:,} clusters"
        for name, levels in {str(term.grouping): term.n_levels for term in self._model.groups.terms}.items():
            counts += f", {levels:,} levels of {name}"
        copies = data.weights.frequencies
        if (copies != 1).any():
            events = sum(copies[event.data.response.has_event].sum() for event in self._model.events)
            counts += f", counted as {copies.sum():,.10g} rows and {events:,.10g} events"
        if self.n_dropped:
            counts += f"; {self.n_dropped:,} rows dropped"
        return counts

    def _describe_events(self) -> list[str]:
        lines = []
        for name, event in zip(self.formula, self._model.events):
            count = f"{event.data.response.has_event.sum():,} {'recurrent' if name in self.recurrent else 'ending'}"
            form = f"{event.baseline.name} baseline, {event.effects.full_name}"
            lines.append(f"{name} ({count}; {form}): {event.data.formula.text}")
        return lines

    def _head(self) -> list[str]:
        formulas = [self.formula] if isinstance(self.formula, str) else self._describe_events()
        return [f"{self._title()}: {self._model.describe()}", *formulas, self._counts()]

    def _describe_periods(self) -> list[str]:
        knots = defaultdict(list)
        for label, start in self.periods["start"].items():
            if start:
                knots[f"{strip_period_suffix(str(label))}]"].append(f"{start:g}")
        return [f"{effect} changes after {', '.join(times)}." for effect, times in knots.items()]

    def _foot(self) -> list[str]:
        failure = [] if self.converged else [f"NOT CONVERGED. {self.message}"]
        held = [f"Fixed, not estimated: {', '.join(self.fixed)}."] if self.fixed else []
        return [*self._describe_periods(), *self._notes(), *held, *failure]

    def _formatted(self) -> pd.DataFrame:
        table = self.summary()
        return pd.DataFrame({name: table[name].map(_FORMATS.get(name, _FOUR_DIGITS).format) for name in table})

    def __repr__(self) -> str:
        formatted = self._formatted()
        table = formatted.to_string() if len(formatted) else "(no parameters)"
        return "\n".join([*self._head(), "", table, "", *self._foot()])

    def _repr_html_(self) -> str:
        return html_summary(self._head(), self._formatted().to_html(), self._foot())


def comparison_criterion_of(fit: Fit) -> ComparisonCriterion:
    """What a fit offers to a comparison."""
    return fit._comparison_criterion()
