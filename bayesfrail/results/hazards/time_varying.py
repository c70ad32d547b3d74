"""The hazard of one event, for rows whose effects or covariates may change with time."""

from abc import abstractmethod

import numpy as np

from bayesfrail._types import Array
from bayesfrail.distributions import hazard_segments
from bayesfrail.distributions.hazard_segments import Leg
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.terms.design import Rows


class EventHazard(Hazard):
    """It is made of *steady* ones, in which a row's covariates hold from time 0, without the changing effects."""

    @abstractmethod
    def _steady_log_cumhaz(self, rows: Rows, times: Array) -> Array:
        """At frailty 1."""

    @abstractmethod
    def _steady_log_hazard(self, rows: Rows, times: Array) -> Array:
        """At frailty 1."""

    def changes(self, rows: Rows) -> bool:
        """Whether these rows' hazards have more legs than one."""
        return bool(self.model.event.routes.knots) or len(rows.stages) > 1

    def _legs(self, rows: Rows) -> list[Leg[Rows]]:
        """One for each period in each of the rows' stages. Its law is the rows as they are then."""
        predictor = self.model.event.predictor
        stages = rows.stages
        stops = [*(stage.start for stage in stages[1:]), np.full(1, np.inf)]
        found = []
        for (start, steady), stop in zip(stages, stops):
            log_ratios = predictor.routes.by_period(self.parameters.beta, predictor.covariates(steady))
            for knot, log_ratio in zip([0.0, *predictor.routes.knots], log_ratios):
                begins = np.clip(knot, start, stop)[None, :, None]
                found.append(Leg(begins, steady, log_ratio[:, :, None]))
        return found

    def log_cumhaz(self, rows: Rows, times: Array) -> Array:
        if not self.changes(rows):
            return self._steady_log_cumhaz(rows, times)
        return hazard_segments.log_cumhaz(self._legs(rows), self._steady_log_cumhaz, times)

    def log_hazard(self, rows: Rows, times: Array) -> Array:
        if not self.changes(rows):
            return self._steady_log_hazard(rows, times)
        return hazard_segments.log_hazard(self._legs(rows), self._steady_log_hazard, times)
