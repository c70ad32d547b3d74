"""Curves averaged over subjects. Arrays are parameter values by times."""

import copy
from collections.abc import Hashable

import numpy as np
import pandas as pd

from bayesfrail._runtime import progress_bar
from bayesfrail._types import Array
from bayesfrail.data.multi_event import SeveralRows
from bayesfrail.distributions.frailties.history import History
from bayesfrail.results import running
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.integration import MOST_STEPS, first_of_runs
from bayesfrail.results.predict.targets import Targets
from bayesfrail.terms.design import Rows
from bayesfrail.terms.group_specific import UNKNOWN

_MOST_ROWS = 1000  # distinct ones, that are each worked out at all those steps
_FEW_STEPS = 50  # at which more rows than that are worked out, for an error of about 1e-3
_SAMPLE = 200  # rows, which estimate that error to within about a twentieth


def failed_share(hazard: Hazard, rows: Rows, shares: Array, times: Array, history: History | None = None) -> Array:
    """Return the share of a cohort that has failed by each time, if each of its rows stands for some of the ``shares``.

    The subjects are in new clusters, or all in the one whose ``history`` is given.
    """
    failed = np.zeros((len(hazard.parameters), len(times)))
    for places, own in progress_bar.steps(hazard.alike(rows.stratum)):
        if history is None or history.is_blank.all():
            failed += own.failed_share(rows.take(places), shares[places], times)
        else:
            failed += own.failed_share_given(history, rows.take(places), shares[places], times)
    return np.clip(failed, 0, 1)


class Cohort:
    """Subjects in new clusters and groups. ``rows`` has one for each subject, and ``weights`` its weight.

    Attributes
    ----------
    hazard : Hazard
        The one that knows them.
    rows : Rows
        The distinct ones.
    shares : array
        Of the cohort's weight, that each of those has.
    """

    def __init__(self, hazard: Hazard, rows: Rows, weights: Array) -> None:
        distinct = Targets.among(rows.in_new_groups())
        self.hazard = hazard
        self.rows = distinct.rows
        self.shares = np.bincount(distinct.back, weights) / weights.sum()

    def failed(self, times: Array) -> Array:
        """The share whose follow-up an event has ended."""
        return failed_share(self.hazard, self.rows, self.shares, times)

    def survival(self, times: Array) -> Array:
        """The share that is free of every event that ends follow-up."""
        return 1 - self.failed(times)

    def restricted_mean(self, times: Array) -> Array:
        """The mean of the subjects' areas is the area under their mean curve, which serves every time at once."""
        if self.hazard.steps:
            return self._area_of_steps(times)
        if not times.any():
            return np.zeros((len(self.hazard.parameters), len(times)))
        knots = [knot for event in self.hazard.model.events for knot in event.breaks]
        for rows in self.rows.parts if isinstance(self.rows, SeveralRows) else [self.rows]:
            knots += [stage.start[0] for stage in rows.stages[1:]]  # which all the subjects share
        return running.integrate(self.survival, 0.0, times, knots)

    def _sample(self) -> "Cohort":
        """Rows at even steps through the cohort's weight. They are sorted, so these cover the strata."""
        reached = (np.arange(_SAMPLE) + 0.5) / _SAMPLE
        places, counts = np.unique(np.searchsorted(np.cumsum(self.shares), reached), return_counts=True)
        sample = copy.copy(self)
        sample.rows = self.rows.take(places)
        sample.shares = counts / _SAMPLE
        return sample

    def _area_of_steps(self, times: Array) -> Array:
        """For many rows, it is a coarse area with the correction that a sample of them shows."""
        if len(self.rows) <= _MOST_ROWS:
            return self._area_of_runs(times, MOST_STEPS)
        sample = self._sample()
        correction = sample._area_of_runs(times, MOST_STEPS) - sample._area_of_runs(times, _FEW_STEPS)
        return self._area_of_runs(times, _FEW_STEPS) + correction

    def _area_of_runs(self, times: Array, count: int) -> Array:
        """By the heights at the middles of so many runs of steps."""
        outcomes = [event.data.outcome for event in self.hazard.model.events]
        jumps = np.unique(np.concatenate([outcome.time[outcome.event] for outcome in outcomes]))
        edges = np.union1d(first_of_runs(jumps[jumps < times.max()], count), [0.0, *times])
        middles = (edges[:-1] + edges[1:]) / 2
        heights, at_times = np.split(self.survival(np.append(middles, times)), [len(middles)], axis=1)
        areas = np.cumsum(np.pad(heights * np.diff(edges), ((0, 0), (1, 0))), axis=1)
        return np.where(np.isnan(at_times), np.nan, areas[:, np.searchsorted(edges, times)])

    def incidence(self, times: Array) -> Array:
        """Events by values by times: the mean number of each."""
        hazard = self.hazard
        if list(hazard.recurs.values()) == [False]:
            return self.failed(times)[None]
        total = np.zeros((len(hazard.recurs), len(hazard.parameters), len(times)))
        for places, own in progress_bar.steps(hazard.parts(self.rows.stratum, hazard.chunk_size(len(times)))):
            history = own.history(np.full(len(places), UNKNOWN))
            total += self.shares[places] @ own.incidence(self.rows.take(places), history, 0.0, times)
        return total


def lead_with(table: pd.DataFrame, by: str, label: Hashable) -> pd.DataFrame:
    """With a first column of one label, named ``group`` if the table has a column ``by`` already."""
    table.insert(0, "group" if by in table else by, label)
    return table
