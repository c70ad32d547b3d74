"""A linear predictor, centred so that the baseline describes an average subject."""

from dataclasses import dataclass

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.design import Rows
from bayesfrail.data.survival import SurvivalData
from bayesfrail.data.weights import weighted_mean, weighted_sd
from bayesfrail.likelihood.layout import Block, DefaultPrior, Role

_PRIOR_REACH = 2.5  # the sd of a coefficient's default prior, in large effects for each sd of its covariate


@dataclass(frozen=True)
class Predictor:
    """``(x - centre)'beta + offset - offset_centre``.

    Attributes
    ----------
    name : str
        Of the block of coefficients.
    terms : list of str
        The names of the design's columns.
    centre, spread : array
        Of each covariate in the data fitted: its origin and its standard deviation.
    offset_centre : float
    """

    name: str
    terms: list[str]
    centre: Array
    spread: Array
    offset_centre: float

    @classmethod
    def of(cls, data: SurvivalData, centred: bool) -> "Predictor":
        """That of a formula's right side, with its origin at the data's means if it is ``centred``, and else at 0."""
        rows = data.rows
        weights = data.weights.row
        spread = np.array([weighted_sd(x, weights) for x in rows.X])
        if not centred:
            return cls("beta", data.design.names, np.zeros(len(rows.X)), spread, 0.0)
        centre = np.array([weighted_mean(x, weights) for x in rows.X])
        return cls("beta", data.design.names, centre, spread, weighted_mean(rows.offset, weights))

    def block(self, large_effect: float) -> Block:
        """The coefficients, given the size of a large change in the predictor."""
        sd = _PRIOR_REACH * large_effect / self.spread
        prior = DefaultPrior("Normal", {"mu": 0.0, "sigma": sd})
        return Block(self.name, Role.COEFFICIENTS, {"term": self.terms}, prior=prior, unit=sd / _PRIOR_REACH)

    def covariates(self, rows: Rows) -> Array:
        """Covariates by rows, centred."""
        return rows.X - self.centre[:, None]

    def offset(self, rows: Rows) -> Array:
        """By row, centred."""
        return rows.offset - self.offset_centre

    def __call__(self, beta: Array, rows: Rows) -> Array:
        """Values of ``beta`` by rows."""
        values = beta @ self.covariates(rows)
        values += self.offset(rows)
        return values

    def kernel_inputs(self, beta: Array, rows: Rows) -> tuple[Array, Array | None]:
        """From one value of ``beta``, the likelihood's own; and its offset, if that depends on the value."""
        return beta, None
