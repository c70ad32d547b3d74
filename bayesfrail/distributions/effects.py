"""How a linear predictor acts on a baseline: it multiplies either the hazard or the time."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

from bayesfrail._types import EffectsName, Numeric
from bayesfrail.errors import check_choice


class BaselineShift(NamedTuple):
    """A change to a lifetime law: its time multiplied by ``exp(time)``, and its hazard by ``exp(hazard)``.

    A model's baseline then adds the ``moves`` to its parameters of those names, on their link scales.
    """

    log_time_factor: Numeric = 0.0
    log_hazard_factor: Numeric = 0.0
    offsets: Mapping[str, Numeric] = MappingProxyType({})


class CovariateEffects:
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
    full_name: str
    ratio_name: str
    risk_sign: float
    is_aft: bool

    def __reduce__(self) -> tuple[object, ...]:
        """Unpickle to the registry's own object, since these are compared by identity."""
        return get_effects, (self.name,)

    def baseline_shift(self, predictor: Numeric, log_unit: Numeric = 0.0) -> BaselineShift:
        """What a linear predictor does to a baseline whose clock counts in units of ``exp(log_unit)``."""
        raise NotImplementedError

    def coefficient_scale(self, spread: float) -> float:
        """The size of a large effect on lifetimes whose logs have the standard deviation ``spread``."""
        raise NotImplementedError

    def convert_weibull_coefficients(self, beta: Numeric, shape: Numeric) -> Numeric:
        """The coefficients of this kind that equal ``beta`` of the other kind, under a Weibull law of this shape."""
        raise NotImplementedError


class ProportionalHazards(CovariateEffects):
    """``exp(predictor)`` multiplies the hazard."""

    name = "ph"
    full_name = "proportional hazards"
    ratio_name = "hazard ratio"
    risk_sign = 1.0
    is_aft = False

    def baseline_shift(self, predictor: Numeric, log_unit: Numeric = 0.0) -> BaselineShift:
        return BaselineShift(log_time_factor=log_unit, log_hazard_factor=predictor)

    def coefficient_scale(self, spread: float) -> float:
        return 1.0

    def convert_weibull_coefficients(self, beta: Numeric, shape: Numeric) -> Numeric:
        return -beta * shape


class AcceleratedFailureTime(CovariateEffects):
    """``exp(predictor)`` multiplies the time."""

    name = "aft"
    full_name = "accelerated failure time"
    ratio_name = "time ratio"
    risk_sign = -1.0
    is_aft = True

    def baseline_shift(self, predictor: Numeric, log_unit: Numeric = 0.0) -> BaselineShift:
        return BaselineShift(log_time_factor=log_unit + predictor, log_hazard_factor=0.0)

    def coefficient_scale(self, spread: float) -> float:
        return spread

    def convert_weibull_coefficients(self, beta: Numeric, shape: Numeric) -> Numeric:
        return -beta / shape


PH = ProportionalHazards()
AFT = AcceleratedFailureTime()
EFFECTS: dict[str, CovariateEffects] = {effects.name: effects for effects in (PH, AFT)}


def get_effects(name: str) -> CovariateEffects:
    """The effects that a user names."""
    return EFFECTS[check_choice("effects", name, EFFECTS)]
