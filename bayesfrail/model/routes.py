"""The one mechanism of every predictor: coefficients times covariates, summed over the columns that have its aim."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesfrail._types import Array
from bayesfrail.distributions.baselines.base import Baseline
from bayesfrail.formula.extensions import CURE
from bayesfrail.kernels.loglik.row_hazards import ancillary_predictors
from bayesfrail.kernels.loglik.row_hazards.ancillary_spec import SideForm
from bayesfrail.terms.predictor_targets import STEADY, Aim, Column


@dataclass(frozen=True)
class Routes:
    """Where the coefficients lead that are not the steady predictor's.

    In its methods, ``beta`` has the coefficients along its last axis, and ``covariates`` is columns by rows.

    Attributes
    ----------
    places, aims
        Of each of those coefficients.
    """

    places: tuple[int, ...] = ()
    aims: tuple[Aim, ...] = ()

    @classmethod
    def of(cls, columns: Sequence[Column]) -> "Routes":
        places = tuple(place for place, column in enumerate(columns) if column.aim != STEADY)
        return cls(places, tuple(columns[place].aim for place in places))

    def __bool__(self) -> bool:
        return bool(self.places)

    @cached_property
    def parameters(self) -> list[str]:
        """Those that have a predictor."""
        return list(dict.fromkeys(aim.parameter for aim in self.aims if aim.parameter))

    @property
    def has_cure(self) -> bool:
        return CURE in self.parameters

    @property
    def moved(self) -> list[str]:
        """The baseline's parameters that have covariates."""
        return [name for name in self.parameters if name != CURE]

    @cached_property
    def knots(self) -> list[float]:
        """The times at which some effect changes."""
        return sorted({aim.start for aim in self.aims if aim.start})

    def is_steady(self, count: int) -> Array:
        """Which of so many coefficients act on the hazard or the clock, at all times."""
        steady = np.ones(count, bool)
        steady[list(self.places)] = False
        return steady

    def span_of(self, parameter: str) -> slice:
        """Where a parameter's coefficients sit. The cure's constant is the first of its own."""
        places = [place for place, aim in zip(self.places, self.aims) if aim.parameter == parameter]
        return slice(places[0], places[-1] + 1)

    def places_after(self, time: float) -> list[int]:
        """Those of the changing effects that hold just after a time."""
        each = zip(self.places, self.aims)
        return [place for place, aim in each if aim.is_period and aim.start <= time < aim.stop]

    def steady(self, beta: Array, covariates: Array) -> Array:
        """The predictor of the hazard or the clock, without the changing effects."""
        if not self:
            return beta @ covariates
        steady = self.is_steady(len(covariates))
        return beta[..., steady] @ covariates[steady]

    def of_parameter(self, parameter: str, beta: Array, covariates: Array) -> Array:
        """What is added to a baseline's parameter on its link scale; or for the cure, its logit."""
        span = self.span_of(parameter)
        return beta[..., span] @ covariates[span]

    def moves(self, beta: Array, covariates: Array) -> dict[str, Array]:
        """The same, for each of the baseline's parameters that has covariates."""
        return {name: self.of_parameter(name, beta, covariates) for name in self.moved}

    def _sides_of(self, aim: Aim, law: Baseline) -> tuple[int, int]:
        """The range of the kernels' side predictors that a coefficient adds to."""
        if aim.parameter:
            side = ancillary_predictors.CURE if aim.parameter == CURE else law.coordinates.index(aim.parameter)
            return side, side + 1
        edges = [0.0, *self.knots, math.inf]
        return law.size + edges.index(aim.start), law.size + edges.index(aim.stop)

    def form(self, law: Baseline) -> SideForm:
        """The kernels that follow them."""
        if not self:
            return SideForm()
        stretching = law.coordinates[1 : 1 + abs(law.stretch)]
        is_reshaped = any(name not in stretching for name in self.moved)
        return SideForm(
            routes=tuple(self._sides_of(aim, law) for aim in self.aims),
            columns=law.size,
            cure=self.has_cure,
            knots=tuple(self.knots),
            stretch=law.stretch if self.moved else 0,
            reshaper=law.reshaper if is_reshaped else None,
        )

    def by_period(self, beta: Array, covariates: Array) -> list[Array]:
        """What the changing effects add to the log hazard, before the first knot and after each."""
        each = map(self.places_after, [0.0, *self.knots])
        return [beta[..., places] @ covariates[places] for places in each]
