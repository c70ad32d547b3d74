"""The hazard of one event, for rows whose effects or covariates may change with time."""

from abc import abstractmethod

import numpy as np

from bayesfrail._types import Array
from bayesfrail.distributions import hazard_segments
from bayesfrail.distributions.hazard_segments import HazardSegment
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.terms.design import DesignRows


class SingleEventHazard(Hazard):
    """It is made of *steady* ones, in which a row's covariates hold from time 0, without the changing effects."""

    @abstractmethod
    def _time_constant_log_cumhaz(self, rows: DesignRows, times: Array) -> Array:
        """At frailty 1."""

    @abstractmethod
    def _time_constant_log_hazard(self, rows: DesignRows, times: Array) -> Array:
        """At frailty 1."""

    def is_time_varying(self, rows: DesignRows) -> bool:
        """Whether these rows' hazards have more legs than one."""
        return bool(self.model.event.predictor_map.knots) or len(rows.path_segments) > 1

    def _segments(self, rows: DesignRows) -> list[HazardSegment[DesignRows]]:
        """One for each period in each of the rows' stages. Its law is the rows as they are then."""
        predictor = self.model.event.predictor
        stages = rows.path_segments
        stops = [*(stage.start for stage in stages[1:]), np.full(1, np.inf)]
        found = []
        for (start, steady), stop in zip(stages, stops):
            log_ratios = predictor.predictor_map.period_log_hazard_ratios(
                self.parameters.beta, predictor.centred_covariates(steady)
            )
            for knot, log_ratio in zip([0.0, *predictor.predictor_map.knots], log_ratios):
                begins = np.clip(knot, start, stop)[None, :, None]
                found.append(HazardSegment(begins, steady, log_ratio[:, :, None]))
        return found

    def log_cumhaz(self, rows: DesignRows, times: Array) -> Array:
        if not self.is_time_varying(rows):
            return self._time_constant_log_cumhaz(rows, times)
        return hazard_segments.log_cumhaz(self._segments(rows), self._time_constant_log_cumhaz, times)

    def log_hazard(self, rows: DesignRows, times: Array) -> Array:
        if not self.is_time_varying(rows):
            return self._time_constant_log_hazard(rows, times)
        return hazard_segments.log_hazard(self._segments(rows), self._time_constant_log_hazard, times)
