"""Every frailty law by its name, the law of no frailty among them."""

import numpy as np

from bayesfrail._types import Array
from bayesfrail.distributions.frailties import (
    stable,  # noqa: F401  (a law's class enters itself in FRAILTIES)
)
from bayesfrail.distributions.frailties.base import FRAILTIES, Frailty, Marginal
from bayesfrail.distributions.frailties.history import History
from bayesfrail.errors import choose


class NoFrailty(Frailty):
    """Every frailty is 1. There is nothing to estimate, and nothing to average out."""

    name = "none"
    density = (1.0, 0.0, 0.0, 0.0)
    most_strength = 0.0

    def describe(self) -> str:
        return "no frailty"

    def nests_in(self, other: Frailty) -> bool:
        return True

    def theta_in(self, other: Frailty, theta: Array) -> Array:
        return np.full(theta.shape, other.null)

    def check(self, theta: float | None) -> float:
        return super().check(0.0 if theta is None else theta)

    def _allows(self, theta: float) -> bool:
        return theta == 0

    def _draw(self, theta: Array, rng: np.random.Generator) -> Array:
        return np.ones(theta.shape)

    def marginal(self, history: History, cumhaz: Array, theta: Array) -> Marginal:
        return Marginal(cumhaz, mean=np.ones(1))

    def log_exposure_for(self, history: History, log_marginal: Array, theta: Array) -> Array:
        return log_marginal


NO_FRAILTY = FRAILTIES["none"]


def get_frailty(name: str) -> Frailty:
    """The law that a user names."""
    return FRAILTIES[choose("frailty", name, FRAILTIES)]
