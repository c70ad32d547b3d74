"""Survival, restricted mean survival and incidence, averaged over a cohort of subjects.

Curves are ``(n_sets, n_times)``, with a row for each parameter set: a posterior draw, or the maximum-likelihood
estimate or one of the delta method's steps from it.
"""

import copy

import numpy as np

from bayesfrail._runtime import progress_bar
from bayesfrail._types import Array
from bayesfrail.distributions.frailties.history import History
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.hazards.multi_event.hazard import MultiEventHazard
from bayesfrail.results.integration import MAX_EXACT_STEPS, cumulative_integral, discounted_widths, thin_jump_times
from bayesfrail.results.predict.prediction_rows import PredictionRows
from bayesfrail.terms.design import DesignRows

# The area under a mean step curve
_MAX_EXACT_ROWS = 1000  # up to this many distinct rows are each evaluated at up to MAX_EXACT_STEPS steps
_N_COARSE_STEPS = 50  # more rows are evaluated at this many steps, for an error of about 1e-3
_SAMPLE_SIZE = 200  # rows, which estimate that error to within about a twentieth


def cohort_failure_probability(
    hazard: Hazard, rows: DesignRows, weights: Array, times: Array, history: History | None = None
) -> Array:
    """Return the fraction of a cohort that has failed by each time. ``weights`` is ``(n_rows,)`` and sums to 1.

    The subjects are in new clusters, or all in the one cluster whose ``history`` (its events and summed cumulative
    hazard so far) is given.
    """
    failed = np.zeros((len(hazard.parameters), len(times)))
    for indices, theta_hazard in progress_bar.track(hazard.split_by_theta(rows.stratum)):
        if history is None or history.is_empty.all():
            failed += theta_hazard.mean_failure_probability(rows.take(indices), weights[indices], times)
        else:
            failed += theta_hazard.mean_failure_given_history(history, rows.take(indices), weights[indices], times)
    return np.clip(failed, 0, 1)


class Cohort:
    """Subjects in new clusters and groups, made from one row and one weight for each.

    Attributes
    ----------
    hazard : Hazard
        A hazard that can evaluate the rows.
    rows : DesignRows
        The distinct rows.
    normalized_weights : array
        Each distinct row's fraction of the cohort's weight.
    """

    def __init__(self, hazard: Hazard, rows: DesignRows, weights: Array) -> None:
        distinct = PredictionRows.from_rows(rows.with_unknown_groups())
        self.hazard = hazard
        self.rows = distinct.rows
        self.normalized_weights = np.bincount(distinct.inverse_index, weights) / weights.sum()

    def failure_probability(self, times: Array) -> Array:
        """Return the fraction that has had an event that ends follow-up."""
        return cohort_failure_probability(self.hazard, self.rows, self.normalized_weights, times)

    def survival(self, times: Array) -> Array:
        """Return the fraction that is free of every event that ends follow-up."""
        return 1 - self.failure_probability(times)

    def restricted_mean(self, times: Array, discount: float) -> Array:
        """Return the restricted mean survival time up to each of ``times``, at a continuous rate of ``discount``.

        The mean of the subjects' areas is the area under their mean curve, so one running integral serves every time.
        """
        if self.hazard.is_step_function:
            return self._step_curve_area(times, discount)
        if not times.any():
            return np.zeros((len(self.hazard.parameters), len(times)))
        knots = [knot for event in self.hazard.model.events for knot in event.hazard_breakpoints]
        for rows in self.rows.parts:
            knots += [segment.start[0] for segment in rows.path_segments[1:]]  # which all the subjects share
        return cumulative_integral(self.survival, 0.0, times, knots, discount)

    def _systematic_sample(self) -> "Cohort":
        """Return a systematic sample of the cohort, by weight. The rows are sorted, so it covers the strata."""
        quantiles = (np.arange(_SAMPLE_SIZE) + 0.5) / _SAMPLE_SIZE
        indices, counts = np.unique(np.searchsorted(np.cumsum(self.normalized_weights), quantiles), return_counts=True)
        sample = copy.copy(self)
        sample.rows = self.rows.take(indices)
        sample.normalized_weights = counts / _SAMPLE_SIZE
        return sample

    def _step_curve_area(self, times: Array, discount: float) -> Array:
        """Return the area under a step curve: for many rows, a coarse area plus its error on a sample of them."""
        if len(self.rows) <= _MAX_EXACT_ROWS:
            return self._midpoint_area(times, discount, MAX_EXACT_STEPS)
        sample = self._systematic_sample()
        fine, coarse = (sample._midpoint_area(times, discount, n) for n in (MAX_EXACT_STEPS, _N_COARSE_STEPS))
        return self._midpoint_area(times, discount, _N_COARSE_STEPS) + (fine - coarse)

    def _midpoint_area(self, times: Array, discount: float, n_steps: int) -> Array:
        """Return the area under a step curve by the midpoint rule, with its jumps thinned to at most ``n_steps``."""
        responses = [event.data.response for event in self.hazard.model.events]
        jumps = np.unique(np.concatenate([response.time[response.has_event] for response in responses]))
        edges = np.union1d(thin_jump_times(jumps[jumps < times.max()], n_steps), [0.0, *times])
        midpoints = (edges[:-1] + edges[1:]) / 2
        heights, at_times = np.split(self.survival(np.append(midpoints, times)), [len(midpoints)], axis=1)
        areas = np.cumsum(np.pad(heights * discounted_widths(edges, 0.0, discount), ((0, 0), (1, 0))), axis=1)
        return np.where(np.isnan(at_times), np.nan, areas[:, np.searchsorted(edges, times)])

    def incidence(self, times: Array) -> Array:
        """Return the mean number of each event by each time, ``(n_events, n_sets, n_times)``."""
        hazard = self.hazard
        if isinstance(hazard, MultiEventHazard) and list(hazard.is_recurrent_by_event.values()) != [False]:
            return hazard.mean_incidence(self.rows, self.normalized_weights, times)
        return self.failure_probability(times)[None]
