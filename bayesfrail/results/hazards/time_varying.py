"""The base class of one event's hazards. It joins segments where effects or covariates change with time.

Arrays have the shape ``(n_sets, n_rows, n_times)``, with the parameter sets of ``hazards.base`` on the first axis.
"""

from abc import abstractmethod

import numpy as np

from bayesfrail._types import Array
from bayesfrail.distributions import hazard_segments
from bayesfrail.distributions.hazard_segments import HazardSegment
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.terms.design import DesignRows


class SingleEventHazard(Hazard):
    """A hazard joined from segments, within each of which the covariates and their effects are constant.

    A subclass gives the *time-constant* hazard: a row's covariates hold from time 0, without time-varying effects.
    """

    @abstractmethod
    def _time_constant_log_cumhaz(self, rows: DesignRows, times: Array) -> Array:
        """Return the time-constant log cumulative hazard at frailty 1."""

    @abstractmethod
    def _time_constant_log_hazard(self, rows: DesignRows, times: Array) -> Array:
        """Return the time-constant log hazard at frailty 1."""

    def is_time_varying(self, rows: DesignRows) -> bool:
        """Return whether the hazards of ``rows`` have more than one segment."""
        return bool(self.model.event.predictor_map.knots) or len(rows.path_segments) > 1

    def _segments(self, rows: DesignRows) -> list[HazardSegment[DesignRows]]:
        """Return a segment for each period of the effects, within each step of the rows' covariate paths.

        A segment's ``distribution`` is the rows with the covariates that are in force during it.
        """
        predictor = self.model.event.predictor
        path = rows.path_segments
        stops = [*(step.start for step in path[1:]), np.full(1, np.inf)]
        segments = []
        for (start, step_rows), stop in zip(path, stops):
            log_ratios = predictor.predictor_map.period_log_hazard_ratios(
                self.parameters.beta, predictor.centred_covariates(step_rows)
            )
            for knot, log_ratio in zip([0.0, *predictor.predictor_map.knots], log_ratios):
                begins = np.clip(knot, start, stop)[None, :, None]
                segments.append(HazardSegment(begins, step_rows, log_ratio[:, :, None]))
        return segments

    def log_cumhaz(self, rows: DesignRows, times: Array) -> Array:
        if not self.is_time_varying(rows):
            return self._time_constant_log_cumhaz(rows, times)
        return hazard_segments.log_cumhaz(self._segments(rows), self._time_constant_log_cumhaz, times)

    def log_hazard(self, rows: DesignRows, times: Array) -> Array:
        if not self.is_time_varying(rows):
            return self._time_constant_log_hazard(rows, times)
        return hazard_segments.log_hazard(self._segments(rows), self._time_constant_log_hazard, times)
