"""Curves averaged over subjects. Arrays are parameter values by times."""

import copy
from collections.abc import Hashable

import numpy as np
import pandas as pd

from bayesfrail._runtime import progress_bar
from bayesfrail._types import Array
from bayesfrail.data.multi_event import MultiEventRows
from bayesfrail.distributions.frailties.history import History
from bayesfrail.results import running_integrals
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.integration import MAX_EXACT_STEPS, thin_jump_times
from bayesfrail.results.predict.prediction_rows import PredictionRows
from bayesfrail.terms.design import DesignRows
from bayesfrail.terms.group_specific import UNKNOWN_LEVEL

_MOST_ROWS = 1000  # distinct ones, that are each worked out at all those steps
_FEW_STEPS = 50  # at which more rows than that are worked out, for an error of about 1e-3
_SAMPLE = 200  # rows, which estimate that error to within about a twentieth


def cohort_failure_probability(
    hazard: Hazard, rows: DesignRows, shares: Array, times: Array, history: History | None = None
) -> Array:
    """Return the share of a cohort that has failed by each time, if each of its rows stands for some of the ``shares``.

    The subjects are in new clusters, or all in the one whose ``history`` is given.
    """
    failed = np.zeros((len(hazard.parameters), len(times)))
    for places, own in progress_bar.track(hazard.split_by_theta(rows.stratum)):
        if history is None or history.is_empty.all():
            failed += own.mean_failure_probability(rows.take(places), shares[places], times)
        else:
            failed += own.mean_failure_given_history(history, rows.take(places), shares[places], times)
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

    def __init__(self, hazard: Hazard, rows: DesignRows, weights: Array) -> None:
        distinct = PredictionRows.from_rows(rows.with_unknown_groups())
        self.hazard = hazard
        self.rows = distinct.rows
        self.normalized_weights = np.bincount(distinct.inverse_index, weights) / weights.sum()

    def failure_probability(self, times: Array) -> Array:
        """The share whose follow-up an event has ended."""
        return cohort_failure_probability(self.hazard, self.rows, self.normalized_weights, times)

    def survival(self, times: Array) -> Array:
        """The share that is free of every event that ends follow-up."""
        return 1 - self.failure_probability(times)

    def restricted_mean(self, times: Array) -> Array:
        """The mean of the subjects' areas is the area under their mean curve, which serves every time at once."""
        if self.hazard.is_step_function:
            return self._area_of_steps(times)
        if not times.any():
            return np.zeros((len(self.hazard.parameters), len(times)))
        knots = [knot for event in self.hazard.model.events for knot in event.hazard_breakpoints]
        for rows in self.rows.parts if isinstance(self.rows, MultiEventRows) else [self.rows]:
            knots += [stage.start[0] for stage in rows.path_segments[1:]]  # which all the subjects share
        return running_integrals.cumulative_integral(self.survival, 0.0, times, knots)

    def _sample(self) -> "Cohort":
        """Rows at even steps through the cohort's weight. They are sorted, so these cover the strata."""
        reached = (np.arange(_SAMPLE) + 0.5) / _SAMPLE
        places, counts = np.unique(np.searchsorted(np.cumsum(self.normalized_weights), reached), return_counts=True)
        sample = copy.copy(self)
        sample.rows = self.rows.take(places)
        sample.normalized_weights = counts / _SAMPLE
        return sample

    def _area_of_steps(self, times: Array) -> Array:
        """For many rows, it is a coarse area with the correction that a sample of them shows."""
        if len(self.rows) <= _MOST_ROWS:
            return self._area_of_runs(times, MAX_EXACT_STEPS)
        sample = self._sample()
        correction = sample._area_of_runs(times, MAX_EXACT_STEPS) - sample._area_of_runs(times, _FEW_STEPS)
        return self._area_of_runs(times, _FEW_STEPS) + correction

    def _area_of_runs(self, times: Array, count: int) -> Array:
        """By the heights at the middles of so many runs of steps."""
        outcomes = [event.data.response for event in self.hazard.model.events]
        jumps = np.unique(np.concatenate([outcome.time[outcome.has_event] for outcome in outcomes]))
        edges = np.union1d(thin_jump_times(jumps[jumps < times.max()], count), [0.0, *times])
        middles = (edges[:-1] + edges[1:]) / 2
        heights, at_times = np.split(self.survival(np.append(middles, times)), [len(middles)], axis=1)
        areas = np.cumsum(np.pad(heights * np.diff(edges), ((0, 0), (1, 0))), axis=1)
        return np.where(np.isnan(at_times), np.nan, areas[:, np.searchsorted(edges, times)])

    def incidence(self, times: Array) -> Array:
        """Events by values by times: the mean number of each."""
        hazard = self.hazard
        if list(hazard.is_recurrent_by_event.values()) == [False]:
            return self.failure_probability(times)[None]
        total = np.zeros((len(hazard.is_recurrent_by_event), len(hazard.parameters), len(times)))
        for places, own in progress_bar.track(
            hazard.batches_by_theta(self.rows.stratum, hazard.chunk_size(len(times)))
        ):
            history = own.history(np.full(len(places), UNKNOWN_LEVEL))
            total += self.normalized_weights[places] @ own.incidence(self.rows.take(places), history, 0.0, times)
        return total


def prepend_label_column(table: pd.DataFrame, by: str, label: Hashable) -> pd.DataFrame:
    """With a first column of one label, named ``group`` if the table has a column ``by`` already."""
    table.insert(0, "group" if by in table else by, label)
    return table
