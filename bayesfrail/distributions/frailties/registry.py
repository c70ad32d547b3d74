"""The registry of frailty distributions by name, which includes "none"."""

import copyreg
from collections.abc import Callable

import numpy as np

from bayesfrail._types import Array
from bayesfrail.distributions.frailties import closed_form, stable
from bayesfrail.distributions.frailties.base import Frailty, MarginalCumhaz
from bayesfrail.distributions.frailties.history import History
from bayesfrail.errors import check_choice


class NoFrailty(Frailty):
    """The absence of frailty: every frailty is 1, so there is nothing to estimate or to average out."""

    name = "none"
    density_coefficients = (1.0, 0.0, 0.0, 0.0)
    max_strength = 0.0

    def describe(self) -> str:
        return "no frailty"

    def is_nested_in(self, other: Frailty) -> bool:
        return True

    def comparable_theta(self, other: Frailty, theta: Array) -> Array:
        return np.full(theta.shape, other.null_theta)

    def check_theta(self, theta: float | None) -> float:
        return super().check_theta(0.0 if theta is None else theta)

    def _is_valid_theta(self, theta: float) -> bool:
        return theta == 0

    def _draw_non_null(self, theta: Array, rng: np.random.Generator) -> Array:
        return np.ones(theta.shape)

    def marginal_cumhaz(self, history: History, cumhaz: Array, theta: Array) -> MarginalCumhaz:
        return MarginalCumhaz(cumhaz, frailty_mean=np.ones(1))

    def inverse_marginal_log_cumhaz(self, history: History, log_marginal: Array, theta: Array) -> Array:
        return log_marginal


NO_FRAILTY: Frailty = NoFrailty()

FRAILTIES: dict[str, Frailty] = {
    frailty.name: frailty
    for frailty in (
        closed_form.GammaFrailty(),
        closed_form.InverseGaussianFrailty(),
        closed_form.LogNormalFrailty(),
        stable.PowerVarianceFrailty(),
        stable.PositiveStableFrailty(),
        NO_FRAILTY,
    )
}


def get_frailty(name: str) -> Frailty:
    """Return the frailty distribution that a user names."""
    return FRAILTIES[check_choice("frailty", name, FRAILTIES)]


def _reduce_to_name(frailty: Frailty) -> tuple[Callable[[str], Frailty], tuple[str]]:
    """Pickle and copy a frailty as a look-up in the registry, since frailties are compared by identity."""
    return get_frailty, (frailty.name,)


for _frailty in FRAILTIES.values():
    copyreg.pickle(type(_frailty), _reduce_to_name)
