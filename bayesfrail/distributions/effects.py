"""How a linear predictor acts on a baseline: it multiplies either the hazard or the time."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

from bayesfrail._types import EffectsName, Numeric
from bayesfrail.errors import choose


class Shift(NamedTuple):
    """A change to a lifetime law: its time multiplied by ``exp(time)``, and its hazard by ``exp(hazard)``.

    A model's baseline then adds the ``moves`` to its parameters of those names, on their link scales.
    """

    time: Numeric = 0.0
    hazard: Numeric = 0.0
    moves: Mapping[str, Numeric] = MappingProxyType({})


class Effects:
    """A way for covariates to act.

    Attributes
    ----------
    name : {"ph", "aft"}
    meaning : str
        The name in full.
    ratio : str
        What ``exp(beta)`` is called.
    risk_sign : float
        1 if a higher predictor means earlier failure, and -1 if it means later failure.
    moves_clock : bool
        Whether the baseline is read at a time that depends on the predictor.
    """

    name: EffectsName
    meaning: str
    ratio: str
    risk_sign: float
    moves_clock: bool

    def __reduce__(self) -> tuple[object, ...]:
        """Unpickle to the registry's own object, since these are compared by identity."""
        return get_effects, (self.name,)

    def shift(self, predictor: Numeric, log_unit: Numeric = 0.0) -> Shift:
        """What a linear predictor does to a baseline whose clock counts in units of ``exp(log_unit)``."""
        raise NotImplementedError

    def typical_size(self, spread: float) -> float:
        """The size of a large effect on lifetimes whose logs have the standard deviation ``spread``."""
        raise NotImplementedError

    def from_other(self, beta: Numeric, shape: Numeric) -> Numeric:
        """The coefficients of this kind that equal ``beta`` of the other kind, under a Weibull law of this shape."""
        raise NotImplementedError


class ProportionalHazards(Effects):
    """``exp(predictor)`` multiplies the hazard."""

    name = "ph"
    meaning = "proportional hazards"
    ratio = "hazard ratio"
    risk_sign = 1.0
    moves_clock = False

    def shift(self, predictor: Numeric, log_unit: Numeric = 0.0) -> Shift:
        return Shift(time=log_unit, hazard=predictor)

    def typical_size(self, spread: float) -> float:
        return 1.0

    def from_other(self, beta: Numeric, shape: Numeric) -> Numeric:
        return -beta * shape


class AcceleratedTime(Effects):
    """``exp(predictor)`` multiplies the time."""

    name = "aft"
    meaning = "accelerated failure time"
    ratio = "time ratio"
    risk_sign = -1.0
    moves_clock = True

    def shift(self, predictor: Numeric, log_unit: Numeric = 0.0) -> Shift:
        return Shift(time=log_unit + predictor, hazard=0.0)

    def typical_size(self, spread: float) -> float:
        return spread

    def from_other(self, beta: Numeric, shape: Numeric) -> Numeric:
        return -beta / shape


PH = ProportionalHazards()
AFT = AcceleratedTime()
EFFECTS: dict[str, Effects] = {effects.name: effects for effects in (PH, AFT)}


def get_effects(name: str) -> Effects:
    """The effects that a user names."""
    return EFFECTS[choose("effects", name, EFFECTS)]
