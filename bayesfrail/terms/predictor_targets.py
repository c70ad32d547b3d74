"""The linear predictor that each column of a design belongs to.

The *main* predictor acts on the hazard, or on the time scale, at all times. A time-varying effect has a predictor for
each of its periods. An *ancillary* predictor acts on a parameter of the baseline, or on the probability of cure.
"""

import math
from typing import NamedTuple

from bayesfrail.formula.extensions import CURE


class PredictorTarget(NamedTuple):
    """What one linear predictor acts on: an ancillary ``parameter`` or, without one, the period ``(start, stop]``."""

    parameter: str = ""
    start: float = 0.0
    stop: float = math.inf

    @property
    def block_name(self) -> str:
        """The name of the parameter block that holds the predictor's coefficients."""
        return f"beta_{self.parameter}" if self.parameter else "beta"

    @property
    def is_period(self) -> bool:
        return not self.parameter and self != MAIN_TARGET


MAIN_TARGET = PredictorTarget()


class DesignColumn(NamedTuple):
    """One column of a design matrix. The intercept of the cure's predictor has an empty ``term``."""

    term: str
    target: PredictorTarget = MAIN_TARGET

    @property
    def label(self) -> str:
        """The label of the column's coefficient in a summary, such as ``beta[age]``."""
        return f"{self.target.block_name}[{self.term}]" if self.term else self.target.parameter

    @property
    def name(self) -> str:
        """A name that is unique among the design's columns."""
        return self.label if self.target.parameter else self.term


CURE_INTERCEPT = DesignColumn("", PredictorTarget(CURE))


def add_period_suffix(term: str, number: int) -> str:
    """Return the name of a time-varying effect's term in one of its periods, which count from 1."""
    return f"{term}, {number}"


def strip_period_suffix(term: str) -> str:
    """Undo ``add_period_suffix``."""
    covariate, _, _ = term.rpartition(", ")
    return covariate
