"""What each column of a design acts on: the hazard or the clock, at all times or in a period; or another parameter."""

import math
from typing import NamedTuple

from bayesfrail.formula.extensions import CURE


class PredictorTarget(NamedTuple):
    """A parameter of the law, or none; and for none, the period ``(start, stop]``. Each has a predictor of its own."""

    parameter: str = ""
    start: float = 0.0
    stop: float = math.inf

    @property
    def block_name(self) -> str:
        """The name of its coefficients."""
        return f"beta_{self.parameter}" if self.parameter else "beta"

    @property
    def is_period(self) -> bool:
        return not self.parameter and self != MAIN_TARGET


MAIN_TARGET = PredictorTarget()


class DesignColumn(NamedTuple):
    """One of a design's. The constant of the cure's predictor has no ``term``."""

    term: str
    target: PredictorTarget = MAIN_TARGET

    @property
    def label(self) -> str:
        """That of its coefficient in a summary."""
        return f"{self.target.block_name}[{self.term}]" if self.term else self.target.parameter

    @property
    def name(self) -> str:
        """It differs from those of the other columns."""
        return self.label if self.target.parameter else self.term


CURE_INTERCEPT = DesignColumn("", PredictorTarget(CURE))


def add_period_suffix(term: str, number: int) -> str:
    """The term of a changing effect in one of its periods, which count from 1."""
    return f"{term}, {number}"


def strip_period_suffix(term: str) -> str:
    """The inverse of ``in_period``."""
    covariate, _, _ = term.rpartition(", ")
    return covariate
