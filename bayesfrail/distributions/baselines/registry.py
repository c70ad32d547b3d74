"""The registry of named baseline distributions, and the check of a user's values for their parameters."""

import math
import numbers
from collections.abc import Collection, Mapping

import numpy as np

from bayesfrail._types import Array
from bayesfrail.distributions.baselines import f_family, gamma_family, gompertz
from bayesfrail.distributions.baselines.base import Baseline, BaselineParameter
from bayesfrail.distributions.effects import BaselineShift
from bayesfrail.errors import check_choice

LIFETIME_DISTRIBUTIONS: dict[str, Baseline] = {
    baseline.name: baseline
    for baseline in (
        gamma_family.Exponential(),
        gamma_family.Weibull(),
        gompertz.Gompertz(),
        gamma_family.Gamma(),
        gamma_family.LogNormal(),
        f_family.LogLogistic(),
        gamma_family.GenGamma(),
        gamma_family.GenGammaOriginal(),
        f_family.GenF(),
        f_family.GenFOriginal(),
    )
}


def canonical_baseline_name(name: str, option: str, others: Collection[str] = ()) -> str:
    """Return the registry's name for a baseline that a user names, perhaps by an alias. ``others`` are allowed too."""
    aliases = {alias: baseline.name for baseline in LIFETIME_DISTRIBUTIONS.values() for alias in baseline.aliases}
    check_choice(option, name, [*LIFETIME_DISTRIBUTIONS, *others, *aliases])
    return aliases.get(name, name)


def get_lifetime_distribution(name: str, option: str = "distribution") -> Baseline:
    """Return the baseline that a user names in the argument called ``option``."""
    return LIFETIME_DISTRIBUTIONS[canonical_baseline_name(name, option)]


def _check_value(baseline: Baseline, parameter: BaselineParameter, value: float) -> None:
    if not isinstance(value, numbers.Real) or not parameter.link.lower < value < math.inf:
        wanted = "a positive number" if parameter.link.lower == 0 else "a finite number"
        raise ValueError(f"{parameter.name} of {baseline.name} must be {wanted}, not {value!r}.")


def resolve_parameters(name: str, values: Mapping[str, float]) -> tuple[Baseline, Array, float]:
    """Check a user's parameters, and return the baseline, ``phi`` and the kernel's unit of time.

    ``phi``, ``(1, n_parameters)``, holds the kernel's unconstrained parameters.
    """
    baseline = get_lifetime_distribution(name)
    values = dict(values)
    replacement = baseline.special_case(values)
    if replacement is not None:
        return resolve_parameters(*replacement)

    names = [parameter.name for parameter in baseline.parameters]
    if sorted(values) != sorted(names):
        raise ValueError(
            f"The parameters of {baseline.name} are {', '.join(names)}{baseline.alternative_parameters_hint}; "
            f"got {', '.join(values) or 'none'}."
        )
    for parameter in baseline.parameters:
        _check_value(baseline, parameter, values[parameter.name])

    rates = [abs(values[parameter.name]) for parameter in baseline.parameters if parameter.is_per_unit_time]
    unit = 1 / max([*rates, 1.0])  # so that no rate in the kernel's unit is above 1
    linked = [parameter.link.apply(np.array(values[parameter.name], float)) for parameter in baseline.parameters]
    phi = baseline.user_to_phi(linked, BaselineShift(log_time_factor=math.log(unit)))
    return baseline, np.array([phi]), unit
