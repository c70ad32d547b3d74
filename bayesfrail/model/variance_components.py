"""A model's normal effects, named by what they do and not by how the formula spells them, for comparing models."""

from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.model import group_effects
from bayesfrail.model.layout import Role
from bayesfrail.model.model import Model
from bayesfrail.terms.base import INTERCEPT


class VarianceComponent(NamedTuple):
    """A standard deviation, if it names one effect, or a correlation, if it names two."""

    grouping_fingerprint: str  # identifies how the rows are divided into groups
    effects: frozenset[str]
    precision_fingerprint: bytes  # identifies how the groups are correlated; empty if they are not


class ComponentSetting(NamedTuple):
    """A component's label in one model, and its value if that is fixed."""

    label: str
    fixed_value: float | None


def is_normal_frailty(model: Model) -> bool:
    """Return whether the frailty is a normal intercept on the linear predictor."""
    return model.frailty.name == "lognormal" and not model.event.effects.is_aft


def find_variance_components(model: Model) -> dict[VarianceComponent, ComponentSetting]:
    """Return the variance components of the group terms, and of a frailty that is a normal intercept."""
    data = model.data
    sds = model.layout.labels_with_role(Role.GROUP_SDS)
    cors = model.layout.labels_with_role(Role.CORRELATIONS)
    components = {}

    def add(level: Array, effects: list[str], label: str, fixed: float | None, precision: bytes = b"") -> None:
        component = VarianceComponent(data.fingerprint(level), frozenset(effects), precision)
        components[component] = ComponentSetting(label, fixed)

    for term in model.groups.terms:
        level = data.rows.required_groups.level_codes(term)
        precision = b"" if term.precision is None else term.precision.fingerprint()
        for effect, column in zip(term.effects, term.effect_columns):
            add(level, [effect], sds[column], model.fixed.get(sds[column]), precision)
        for pair, label in zip(
            group_effects.correlation_pairs(len(term.effect_columns)), cors[model.groups.correlation_slices[term]]
        ):
            add(level, [term.effects[k] for k in pair], label, model.fixed.get(label), precision)
    if is_normal_frailty(model) and model.groups.integrated_term is None:
        add(data.cluster, [INTERCEPT], "theta", np.sqrt(model.fixed["theta"]) if "theta" in model.fixed else None)
    return components


def check_components_nested(inner: Model, outer: Model) -> None:
    """Raise unless the outer model has each component of the inner, either free or fixed at the same value."""
    small = find_variance_components(inner)
    large = find_variance_components(outer)
    for component, setting in small.items():
        if component not in large and setting.fixed_value != 0:
            raise ValueError(f"The models are not nested: the larger lacks {setting.label}. Use compare().")
    for component, setting in large.items():
        inner_value = small[component].fixed_value if component in small else 0.0
        if setting.fixed_value is not None and (
            inner_value is None or not np.isclose(inner_value, setting.fixed_value, rtol=1e-12, atol=0)
        ):
            raise ValueError(f"The models are not nested: only the larger fixes {setting.label}. Use compare().")


def count_boundary_components(inner: Model, outer: Model) -> int:
    """Count the components that the outer model estimates and the inner one has at an end of their range."""
    small = find_variance_components(inner)
    count = 0
    for component, setting in find_variance_components(outer).items():
        inner_value = small[component].fixed_value if component in small else 0.0
        ends = (0.0,) if len(component.effects) == 1 else (-1.0, 1.0)
        count += setting.fixed_value is None and inner_value in ends
    return count
