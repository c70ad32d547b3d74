"""A time-varying effect, as in ``tve(x, knots=[90, 180])``: a coefficient that is constant within periods.

The ``k`` knots make ``k + 1`` periods.
"""

import ast
import itertools
import math
from typing import Self, TypeAlias, TypeVar

import pandas as pd

from bayesfrail._types import Array
from bayesfrail.errors import DataError
from bayesfrail.formula.expressions import Expression, parse_expression
from bayesfrail.formula.extensions import TVE
from bayesfrail.formula.parser import main_effect, respell_as_python
from bayesfrail.terms.base import TrainingData
from bayesfrail.terms.common import CommonTerms
from bayesfrail.terms.predictor_targets import DesignColumn, PredictorTarget, add_period_suffix

TveKnots: TypeAlias = int | tuple[float, ...] | None  # a count, times, or the default

_DEFAULT_N_KNOTS = 2  # three periods: early, middle and late
_EXAMPLE = "tve(x), tve(x, knots=3) or tve(x, knots=[90, 180])"

_Item = TypeVar("_Item")


def _parse_knots(argument: Expression) -> TveKnots:
    try:
        value = ast.literal_eval(argument.tree)
    except ValueError:
        value = None
    if type(value) is int and value > 0:
        return value
    if isinstance(value, list | tuple) and value and all(type(knot) in (int, float) for knot in value):
        return tuple(map(float, value))
    raise ValueError(
        f"The knots of tve() are a count of 1 or more, or a list of times written out, as in {_EXAMPLE}; "
        f"got {argument.text}."
    )


def strip_tve(name: str) -> str:
    """Return the covariate of a name such as ``tve(x, knots=3)``, and any other name as it is."""
    if not name.startswith(f"{TVE}("):
        return name
    (covariate, *_), _ = parse_expression(respell_as_python(name)).arguments()
    return str(covariate)


class TimeVaryingTerm(CommonTerms):
    """One covariate, whose columns have an identical copy for each period. A copy's ``target`` gives its period."""

    function_name = TVE
    interaction_remedy = "For an interaction that changes, write tve(I(a * b))."
    fit_order = 0  # before the ordinary covariates, whose interactions are coded as beside its main effect

    def __init__(self, covariate: Expression, knots: TveKnots) -> None:
        super().__init__(main_effect(covariate))
        self.factors = (covariate,)  # kept even if it is strata(), so that the parser can refuse it
        self.knots = knots

    @classmethod
    def from_call(cls, call: Expression) -> Self:
        arguments, named = call.arguments()
        if len(arguments) != 1 or named.keys() - {"knots"}:
            raise ValueError(f"tve() takes one covariate and perhaps knots=, as in {_EXAMPLE}; got {call.text}.")
        (covariate,) = arguments
        if isinstance(covariate.tree.body, ast.BinOp):
            raise ValueError(
                f"{call.text} could mean several terms, or arithmetic. Write a tve() for each term, or "
                f"tve(I({covariate.text}))."
            )
        return cls(covariate, _parse_knots(named["knots"]) if named else None)

    def fit_transform(self, data: TrainingData) -> list[Array]:
        encoded = super().fit_transform(data)
        knots = [knot for knot in data.place_knots(self.knots, _DEFAULT_N_KNOTS) if knot > 0]
        if not knots:
            raise DataError(
                f"The events are too few, or too tied, to place a knot for tve({self.factors[0]}). Give it knots=[...]."
            )
        self._periods = [PredictorTarget("", *ends) for ends in itertools.pairwise([0.0, *knots, math.inf])]
        self.columns = [
            DesignColumn(add_period_suffix(name, number), period)
            for name in self.column_names
            for number, period in enumerate(self._periods, start=1)
        ]
        return self._repeat_by_period(encoded)

    def _repeat_by_period(self, items: list[_Item]) -> list[_Item]:
        return [item for item in items for _ in self._periods]

    def encode(self, frame: pd.DataFrame) -> list[Array]:
        return self._repeat_by_period(super().encode(frame))

    def learned_numbers(self) -> dict[str, list[float]]:
        return {f"the start of {column.name}": [column.target.start] for column in self.columns}

    @property
    def column_factors(self) -> list[tuple[Expression, ...]]:
        return self._repeat_by_period(super().column_factors)

    def find_columns(self, name: str) -> list[int]:
        in_every_period = super().find_columns(name)
        return [
            k
            for k, column in enumerate(self.columns)
            if column.term == name or k // len(self._periods) in in_every_period
        ]
