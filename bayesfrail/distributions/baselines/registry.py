"""The registry of named baseline laws, and the check of a user's values for their parameters."""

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
    law.name: law
    for law in (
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
    """The name in the registry of a law that a user names, perhaps by an alias; or one of ``others``."""
    aliases = {alias: law.name for law in LIFETIME_DISTRIBUTIONS.values() for alias in law.aliases}
    check_choice(option, name, [*LIFETIME_DISTRIBUTIONS, *others, *aliases])
    return aliases.get(name, name)


def get_lifetime_distribution(name: str, option: str = "distribution") -> Baseline:
    """The law that a user names in the argument ``option``."""
    return LIFETIME_DISTRIBUTIONS[canonical_baseline_name(name, option)]


def _check_value(law: Baseline, parameter: BaselineParameter, value: float) -> None:
    if not isinstance(value, numbers.Real) or not parameter.link.lower < value < math.inf:
        wanted = "a positive number" if parameter.link.lower == 0 else "a finite number"
        raise ValueError(f"{parameter.name} of {law.name} must be {wanted}, not {value!r}.")


def resolve_parameters(name: str, values: Mapping[str, float]) -> tuple[Baseline, Array, float]:
    """Check a user's parameters. Returns the law, ``phi`` as one row, and the unit of the kernel's clock."""
    law = get_lifetime_distribution(name)
    values = dict(values)
    instead = law.special_case(values)
    if instead is not None:
        return resolve_parameters(*instead)

    names = [parameter.name for parameter in law.parameters]
    if sorted(values) != sorted(names):
        raise ValueError(
            f"The parameters of {law.name} are {', '.join(names)}{law.alternative_parameters_hint}; "
            f"got {', '.join(values) or 'none'}."
        )
    for parameter in law.parameters:
        _check_value(law, parameter, values[parameter.name])

    rates = [abs(values[parameter.name]) for parameter in law.parameters if parameter.is_per_unit_time]
    unit = 1 / max([*rates, 1.0])  # so that no rate on the kernel's clock is above 1
    linked = [parameter.link.apply(np.array(values[parameter.name], float)) for parameter in law.parameters]
    phi = law.user_to_phi(linked, BaselineShift(log_time_factor=math.log(unit)))
    return law, np.array([phi]), unit
