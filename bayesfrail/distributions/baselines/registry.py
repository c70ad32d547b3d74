"""The registry of named baseline laws, and the check of a user's values for their parameters."""

import math
import numbers
from collections.abc import Collection, Mapping

import numpy as np

from bayesfrail._types import Array
from bayesfrail.distributions.baselines import f_family, gamma_family, gompertz
from bayesfrail.distributions.baselines.base import Baseline, Parameter
from bayesfrail.distributions.effects import Shift
from bayesfrail.errors import choose

LIFETIMES: dict[str, Baseline] = {
    law.name: law
    for law in (
        gamma_family.Exponential(),
        gamma_family.Weibull(),
        gompertz.Gompertz(),
        gamma_family.Gamma(),
        gamma_family.LogNormal(),
        f_family.LogLogistic(),
        gamma_family.GenGamma(),
        gamma_family.Stacy(),
        f_family.GenF(),
        f_family.GenFOriginal(),
    )
}


def proper_name(name: str, option: str, others: Collection[str] = ()) -> str:
    """The name in the registry of a law that a user names, perhaps by an alias; or one of ``others``."""
    aliases = {alias: law.name for law in LIFETIMES.values() for alias in law.aliases}
    choose(option, name, [*LIFETIMES, *others, *aliases])
    return aliases.get(name, name)


def get_lifetime(name: str, option: str = "distribution") -> Baseline:
    """The law that a user names in the argument ``option``."""
    return LIFETIMES[proper_name(name, option)]


def _check_value(law: Baseline, parameter: Parameter, value: float) -> None:
    if not isinstance(value, numbers.Real) or not parameter.link.lower < value < math.inf:
        wanted = "a positive number" if parameter.link.lower == 0 else "a finite number"
        raise ValueError(f"{parameter.name} of {law.name} must be {wanted}, not {value!r}.")


def resolve(name: str, values: Mapping[str, float]) -> tuple[Baseline, Array, float]:
    """Check a user's parameters. Returns the law, ``phi`` as one row, and the unit of the kernel's clock."""
    law = get_lifetime(name)
    values = dict(values)
    instead = law.special_case(values)
    if instead is not None:
        return resolve(*instead)

    names = [parameter.name for parameter in law.parameters]
    if sorted(values) != sorted(names):
        raise ValueError(
            f"The parameters of {law.name} are {', '.join(names)}{law.alternative}; got {', '.join(values) or 'none'}."
        )
    for parameter in law.parameters:
        _check_value(law, parameter, values[parameter.name])

    rates = [abs(values[parameter.name]) for parameter in law.parameters if parameter.per_time]
    unit = 1 / max([*rates, 1.0])  # so that no rate on the kernel's clock is above 1
    linked = [parameter.link.apply(np.array(values[parameter.name], float)) for parameter in law.parameters]
    phi = law.from_user(linked, Shift(time=math.log(unit)))
    return law, np.array([phi]), unit
