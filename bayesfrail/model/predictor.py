"""The linear predictors of one event, centred so that the baseline describes an average subject."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.survival import SurvivalData
from bayesfrail.data.weights import weighted_mean, weighted_sd
from bayesfrail.distributions.links import LOGIT
from bayesfrail.formula.extensions import CURE
from bayesfrail.model.layout import Block, DefaultPrior, Role
from bayesfrail.model.routes import Routes
from bayesfrail.terms.design import Rows
from bayesfrail.terms.predictor_targets import CURE_CONSTANT, Aim, Column

_PRIOR_REACH = 2.5  # the scale of a coefficient's default prior, in large effects for each sd of its covariate
_PRIOR_NU = 3.0  # the fewest degrees of freedom that leave a variance; with fewer, prior draws overflow the hazard
_FAR = 10  # standard deviations
_BULK = 2  # standard deviations, on each side of the mean
_CURE_START = -1.0  # a logit: about a quarter


def is_far_from_zero(mean: Array, spread: Array) -> Array:
    """For each covariate, whether 0 lies far beyond its values."""
    return np.abs(mean) > _FAR * spread


def _is_centred(aim: Aim, steady: bool, periods: bool) -> bool:
    """A parameter's always is, but for the cure, which has a constant of its own."""
    if aim.parameter:
        return aim.parameter != CURE
    return periods if aim.is_period else steady


@dataclass(frozen=True)
class Predictor:
    """``(x - centre)'beta + offset - offset_centre`` over the steady columns; and the others', as ``routes`` says.

    Attributes
    ----------
    name : str
        Of the block of coefficients that act on the hazard or the clock.
    columns : list of Column
        The design's.
    centre, mean, spread : array
        Of each covariate in the data fitted: its origin, its mean and its standard deviation.
    offset_centre : float
    """

    name: str
    columns: list[Column]
    centre: Array
    mean: Array
    spread: Array
    offset_centre: float

    @classmethod
    def of(
        cls, data: SurvivalData, centred: bool, centres_periods: bool = False, weights: Array | None = None
    ) -> "Predictor":
        """That of a formula's right side, with its origin at the data's means if it is ``centred``, and else at 0.

        Only a baseline that can jump at every knot can make up for moving the origin of a changing effect. One that
        ``centres_periods`` does so for a covariate that is far from 0, whose risks might overflow. The means and
        standard deviations are under ``weights``, of shape ``(n_rows,)``: by default, those of the likelihood.
        """
        rows = data.rows
        weights = data.weights.row if weights is None else weights
        columns = data.design.columns
        spread = np.array([weighted_sd(x, weights) for x in rows.X])
        mean = np.array([weighted_mean(x, weights) for x in rows.X])
        is_far = centres_periods & is_far_from_zero(mean, spread)
        centre = np.where([_is_centred(column.aim, centred, far) for column, far in zip(columns, is_far)], mean, 0.0)
        return cls("beta", columns, centre, mean, spread, weighted_mean(rows.offset, weights) if centred else 0.0)

    @property
    def terms(self) -> list[str]:
        """The names of the columns."""
        return [column.name for column in self.columns]

    @cached_property
    def routes(self) -> Routes:
        return Routes.of(self.columns)

    @cached_property
    def is_steady(self) -> Array:
        """Which coefficients act on the hazard or the clock, at all times."""
        return self.routes.is_steady(len(self.columns))

    @property
    def is_off_centre(self) -> Array:
        """Which covariates have their origin outside the bulk of the data."""
        return np.abs(self.mean - self.centre) > _BULK * self.spread

    def _block(self, parameter: str, large_effect: float) -> Block:
        places = [k for k, column in enumerate(self.columns) if column.aim.parameter == parameter and column.term]
        sd = _PRIOR_REACH * large_effect / self.spread[places]
        prior = DefaultPrior.student_t(_PRIOR_NU, sd)
        if parameter:  # a shape's predictor is exponentiated twice, and a cure's likelihood levels off
            prior = prior.with_normal_tails()
        name, dimension = (Aim(parameter).block, f"{parameter}_term") if parameter else (self.name, "term")
        coords = {dimension: [self.columns[k].term for k in places]}
        return Block(name, Role.COEFFICIENTS, coords, prior=prior, unit=sd / _PRIOR_REACH)

    def blocks(self, large_effects: Mapping[str, float]) -> list[Block]:
        """The coefficients, given the size of a large change in each parameter's predictor and in that of none."""
        blocks = []
        for parameter in ["", *self.routes.parameters]:
            if parameter == CURE:
                blocks.append(Block(CURE_CONSTANT.label, Role.COEFFICIENTS, link=LOGIT, start=_CURE_START))
            blocks.append(self._block(parameter, large_effects[parameter]))
        return blocks

    def covariates(self, rows: Rows) -> Array:
        """Covariates by rows, centred."""
        return rows.X - self.centre[:, None]

    def offset(self, rows: Rows) -> Array:
        """By row, centred."""
        return rows.offset - self.offset_centre

    def __call__(self, beta: Array, rows: Rows) -> Array:
        """The steady one: values of ``beta`` by rows."""
        values = self.routes.steady(beta, self.covariates(rows))
        values += self.offset(rows)
        return values

    def cure_logit(self, beta: Array, rows: Rows) -> Array:
        """Values of ``beta`` by rows."""
        return self.routes.of_parameter(CURE, beta, self.covariates(rows))

    def kernel_inputs(self, beta: Array, rows: Rows) -> tuple[Array, Array | None]:
        """From one value of ``beta``, the likelihood's own; and its offset, if that depends on the value."""
        return beta, None
