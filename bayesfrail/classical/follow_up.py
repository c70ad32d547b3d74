"""What became of some subjects by a time, with weights that make up for those who were not followed so long.

With ``S`` the Kaplan-Meier curve and ``Y`` the weight at risk, a row that ends at ``s`` stands for a share
``S(s-) / Y(s)`` of the cohort, and the rows still followed after ``t`` divide ``S(t)`` among them. Without late entry
those are the inverse probabilities of censoring, ``1 / (n G(s-))`` and ``1 / (n G(t))``, where a censoring that ties
with an event comes after it. With late entry they are the inverse probabilities of being under observation.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesfrail._types import Array
from bayesfrail.classical.aalen_johansen import IncidenceTable
from bayesfrail.classical.incidence import incidence_with_bounds
from bayesfrail.classical.life_table import LifeTable, PointwiseEstimates
from bayesfrail.data.response import Response
from bayesfrail.data.risk_sets import divide_or_zero
from bayesfrail.data.weights import Weights
from bayesfrail.errors import warn

_MOST_SHARE = 0.1  # of a cohort that one early entrant's event may stand for, before the estimates hang on it
_START_LATER = "To start later, pass newdata whose entry times are raised to that start, without the rows before it."


@dataclass(frozen=True)
class CensoringWeightedCohort:
    """The rows of some subjects, up to the event that ends each one's follow-up.

    Attributes
    ----------
    outcome : Outcome
        With an event wherever follow-up ends in one.
    is_case : array
        Which rows end in the event of interest.
    weights : Weights
    cluster : array
        By row, the unit that is independent of the others.
    """

    outcome: Response
    is_case: Array
    weights: Weights
    cluster: Array

    def take(self, chosen: Array) -> "CensoringWeightedCohort":
        """Some of the rows."""
        return CensoringWeightedCohort(
            self.outcome.take(chosen), self.is_case[chosen], self.weights.take(chosen), self.cluster[chosen]
        )

    @property
    def first_entry(self) -> float:
        """The first entry. Nothing shows who failed before it, so all chances are of those alive then."""
        return float(self.outcome.entry.min())

    @cached_property
    def _table(self) -> LifeTable:
        return LifeTable(self.outcome, self.weights.row_weights)

    @cached_property
    def last_identified_time(self) -> float:
        """The first time after which nobody is at risk; but ``inf`` if every subject's fate is then known."""
        order = np.argsort(self.outcome.entry)
        followed_to = np.maximum.accumulate(self.outcome.time[order])
        gaps = np.flatnonzero(self.outcome.entry[order][1:] > followed_to[:-1])
        if gaps.size:
            return float(followed_to[gaps[0]])
        return np.inf if self._table.has_reached_zero else self._table.last_time

    def is_identified_at(self, time: float) -> bool:
        """Whether the rows show what share has failed by then."""
        return self.first_entry <= time <= self.last_identified_time

    def check_identified_at(self, times: Array) -> None:
        """Refuse times at which they do not."""
        if times.min() < self.first_entry:
            raise ValueError(
                f"Nobody is followed before time {self.first_entry:g}. Choose later times than {times.min():g}."
            )
        if times.max() > self.last_identified_time:
            remedy = _START_LATER if self.last_identified_time < self._table.last_time else ""
            raise ValueError(
                f"Nobody is followed just after time {self.last_identified_time:g}, so the data do not show who fails "
                "by "
                f"{times.max():g}. Choose times up to {self.last_identified_time:g}. {remedy}".rstrip()
            )

    def warn_of_few_entrants(self, time: float) -> None:
        """Say so if an event by a time stands for much of the cohort. It must be no later than the last entry."""
        each = np.where(self._ended_by(time), self._shares_at_exit / self.weights.frequencies, 0.0)
        if time > self.first_entry and each.max() > _MOST_SHARE:
            warn(
                f"So few are at risk at time {self.outcome.time[each.argmax()]:g} that one event then stands for "
                f"{each.max():.0%} of the cohort, so the result is unstable. {_START_LATER}"
            )

    def _ended_by(self, time: float) -> Array:
        return self.outcome.has_event & (self.outcome.time <= time)

    def is_case_by(self, time: float) -> Array:
        """Which rows end in the event of interest by then."""
        return self.is_case & (self.outcome.time <= time)

    @cached_property
    def _shares_at_exit(self) -> Array:
        """By row, what it stands for if it ends in an event."""
        table = self._table
        survival_before = np.append(1.0, table.survival[:-1])
        return (
            self.weights.row_weights * divide_or_zero(survival_before, table.at_risk)[table.index_at(self.outcome.time)]
        )

    def ipcw_weights(self, time: float) -> Array:
        """By row, the share of the cohort that it stands for at a time. They sum to 1.

        If follow-up stops just then, those who are censored then stand for the survivors.
        """
        outcome = self.outcome
        survives = (outcome.entry <= time) & (outcome.time > time)
        if not survives.any():
            survives = (outcome.time == time) & ~outcome.has_event
        survivors = self.weights.row_weights * survives
        survival = self._table.survival[self._table.index_at(np.array(time))]
        return np.where(
            self._ended_by(time), self._shares_at_exit, survival * divide_or_zero(survivors, survivors.sum())
        )

    def cumulative_incidence(self, time: float, z: float) -> PointwiseEstimates:
        """Aalen and Johansen's share of cases by a time, which with one event is 1 less Kaplan-Meier's survival."""
        outcome = self.outcome
        kinds = [self.is_case, outcome.has_event & ~self.is_case]
        outcomes = [Response(outcome.time, kind.astype(np.int64), outcome.start) for kind in kinds]
        table = IncidenceTable(outcomes, np.ones(len(kinds), bool), self.weights.row_weights)
        se = table.standard_errors(0, self.cluster, self.weights.frequencies)
        at = table.index_at(np.array([time]))
        (found,) = incidence_with_bounds(table.incidence[0, at], se[at], z, recurs=False)
        return PointwiseEstimates(*found)
