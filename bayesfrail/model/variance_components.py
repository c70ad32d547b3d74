"""A model's normal effects, named by what they do and not by how the formula spells them, for comparing models."""

from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.model import group_effects
from bayesfrail.model.layout import Role
from bayesfrail.model.model import Model
from bayesfrail.terms.group_specific import INTERCEPT


class VarianceComponent(NamedTuple):
    """A standard deviation if it has one effect, and a correlation if it has two."""

    grouping_fingerprint: str  # the fingerprint of the groups
    effects: frozenset[str]


class ComponentSetting(NamedTuple):
    """A component's label in one model, and its value if that is fixed."""

    label: str
    fixed_value: float | None


def is_normal_frailty(model: Model) -> bool:
    """Whether the frailty is a normal intercept on the linear predictor."""
    return model.frailty.name == "lognormal" and not model.event.effects.is_aft


def find_variance_components(model: Model) -> dict[VarianceComponent, ComponentSetting]:
    """Those of the group terms, and of a frailty that is a normal intercept."""
    data = model.data
    sds = model.layout.labels_with_role(Role.GROUP_SDS)
    cors = model.layout.labels_with_role(Role.CORRELATIONS)
    found = {}

    def add(level: Array, effects: list[str], label: str, fixed: float | None) -> None:
        found[VarianceComponent(data.fingerprint(level), frozenset(effects))] = ComponentSetting(label, fixed)

    for term in model.groups.terms:
        level = data.rows.required_groups.level_codes(term)
        for effect, slot in zip(term.effects, term.effect_columns):
            add(level, [effect], sds[slot], model.fixed.get(sds[slot]))
        for pair, label in zip(
            group_effects.correlation_pairs(len(term.effect_columns)), cors[model.groups.correlation_slices[term]]
        ):
            add(level, [term.effects[k] for k in pair], label, model.fixed.get(label))
    if is_normal_frailty(model) and model.groups.integrated_term is None:
        add(data.cluster, [INTERCEPT], "theta", np.sqrt(model.fixed["theta"]) if "theta" in model.fixed else None)
    return found


def check_components_nested(inner: Model, outer: Model) -> None:
    """Refuse unless the outer model has each component of the inner, and leaves it free or fixes it alike."""
    small = find_variance_components(inner)
    large = find_variance_components(outer)
    for component, own in small.items():
        if component not in large and own.fixed_value != 0:
            raise ValueError(f"The models are not nested: the larger lacks {own.label}. Use compare().")
    for component, own in large.items():
        theirs = small[component].fixed_value if component in small else 0.0
        if own.fixed_value is not None and (
            theirs is None or not np.isclose(theirs, own.fixed_value, rtol=1e-12, atol=0)
        ):
            raise ValueError(f"The models are not nested: only the larger fixes {own.label}. Use compare().")


def count_boundary_components(inner: Model, outer: Model) -> int:
    """How many of the components that the outer model estimates are at an end of their range in the inner one."""
    small = find_variance_components(inner)
    count = 0
    for component, own in find_variance_components(outer).items():
        theirs = small[component].fixed_value if component in small else 0.0
        ends = (0.0,) if len(component.effects) == 1 else (-1.0, 1.0)
        count += own.fixed_value is None and theirs in ends
    return count
