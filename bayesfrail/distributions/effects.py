"""How a linear predictor acts on a baseline: it multiplies either the hazard or the time."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

from bayesfrail._types import EffectsName, Numeric
from bayesfrail.errors import check_choice


class BaselineShift(NamedTuple):
    """A change to a lifetime distribution: the logs of factors that multiply its time and its hazard.

    A model's baseline then adds the ``offsets`` to its parameters of those names, on their link scales.
    """

    log_time_factor: Numeric = 0.0
    log_hazard_factor: Numeric = 0.0
    offsets: Mapping[str, Numeric] = MappingProxyType({})


class CovariateEffects:
    """The way that covariates act: by proportional hazards or by accelerated failure time.

    Attributes
    ----------
    name : {"ph", "aft"}
    full_name : str
    ratio_name : str
        What ``exp(beta)`` is called.
    risk_sign : float
        1 if a higher predictor means earlier failure, and -1 if it means later failure.
    is_aft : bool
        Whether the baseline is evaluated at a time that depends on the predictor.
    """

    name: EffectsName
    full_name: str
    ratio_name: str
    risk_sign: float
    is_aft: bool

    def __reduce__(self) -> tuple[object, ...]:
        """Unpickle to the object in ``EFFECTS``, since effects are compared by identity."""
        return get_effects, (self.name,)

    def baseline_shift(self, predictor: Numeric, log_unit: Numeric = 0.0) -> BaselineShift:
        """Return the shift that a linear predictor gives a baseline whose unit of time is ``exp(log_unit)``."""
        raise NotImplementedError

    def coefficient_scale(self, log_time_sd: float) -> float:
        """Return the size of a large coefficient, given the standard deviation of the log lifetimes."""
        raise NotImplementedError

    def convert_weibull_coefficients(self, beta: Numeric, shape: Numeric) -> Numeric:
        """Convert ``beta`` from the other kind of effects to this kind, under a Weibull baseline of this shape."""
        raise NotImplementedError


class ProportionalHazards(CovariateEffects):
    """Effects under which ``exp(predictor)`` multiplies the hazard."""

    name = "ph"
    full_name = "proportional hazards"
    ratio_name = "hazard ratio"
    risk_sign = 1.0
    is_aft = False

    def baseline_shift(self, predictor: Numeric, log_unit: Numeric = 0.0) -> BaselineShift:
        return BaselineShift(log_time_factor=log_unit, log_hazard_factor=predictor)

    def coefficient_scale(self, log_time_sd: float) -> float:
        return 1.0

    def convert_weibull_coefficients(self, beta: Numeric, shape: Numeric) -> Numeric:
        return -beta * shape


class AcceleratedFailureTime(CovariateEffects):
    """Effects under which ``exp(predictor)`` multiplies the lifetime."""

    name = "aft"
    full_name = "accelerated failure time"
    ratio_name = "time ratio"
    risk_sign = -1.0
    is_aft = True

    def baseline_shift(self, predictor: Numeric, log_unit: Numeric = 0.0) -> BaselineShift:
        return BaselineShift(log_time_factor=log_unit + predictor, log_hazard_factor=0.0)

    def coefficient_scale(self, log_time_sd: float) -> float:
        return log_time_sd

    def convert_weibull_coefficients(self, beta: Numeric, shape: Numeric) -> Numeric:
        return -beta / shape


PH = ProportionalHazards()
AFT = AcceleratedFailureTime()
EFFECTS: dict[str, CovariateEffects] = {effects.name: effects for effects in (PH, AFT)}


def get_effects(name: str) -> CovariateEffects:
    """Return the effects that a user names."""
    return EFFECTS[check_choice("effects", name, EFFECTS)]
