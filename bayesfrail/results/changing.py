"""The hazard of one event, for rows whose effects or covariates may change with time."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import partial

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.design import Rows
from bayesfrail.laws import legs
from bayesfrail.laws.legs import Leg
from bayesfrail.results.hazards import Hazard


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

    def _each_leg(self, rows: Rows) -> Iterator[tuple[Leg, Rows]]:
        predictor = self.model.event.predictor
        stages = rows.stages
        stops = [*(stage.start for stage in stages[1:]), np.full(1, np.inf)]
        for (start, steady), stop in zip(stages, stops):
            log_ratios = predictor.routes.by_period(self.parameters.beta, predictor.covariates(steady))
            for knot, log_ratio in zip([0.0, *predictor.routes.knots], log_ratios):
                begins = np.clip(knot, start, stop)[None, :, None]
                yield Leg(begins, partial(self._steady_log_cumhaz, steady), log_ratio[:, :, None]), steady

    def _legs(self, rows: Rows) -> tuple[list[Leg], list[Rows]]:
        """One for each period in each of the rows' stages; and the rows as they are in each."""
        each = list(self._each_leg(rows))
        return [leg for leg, _ in each], [steady for _, steady in each]

    def log_cumhaz(self, rows: Rows, times: Array) -> Array:
        if not self.changes(rows):
            return self._steady_log_cumhaz(rows, times)
        own, _ = self._legs(rows)
        return legs.log_cumhaz(own, times)

    def log_hazard(self, rows: Rows, times: Array) -> Array:
        if not self.changes(rows):
            return self._steady_log_hazard(rows, times)
        own, steady = self._legs(rows)
        return legs.log_hazard(own, [self._steady_log_hazard(each, times) for each in steady], times)
