"""Checking the values at which a user fixes some parameters, through ``fixed=`` and ``loadings=``."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from bayesfrail.distributions.links import LOG_LINK, LOGIT_LINK
from bayesfrail.errors import check_choice, spelling_suggestion
from bayesfrail.model import group_effects
from bayesfrail.model.frailty_structure import check_events_per_cluster
from bayesfrail.model.layout import ParameterBlock, Role
from bayesfrail.model.loadings import loading_label
from bayesfrail.model.model import Model

FixedOption: TypeAlias = Mapping[str, ArrayLike] | None  # by a summary row's label, or by a whole variable's name


def _to_floats(option: str, key: str, user_value: ArrayLike, count: int) -> list[float]:
    """Return ``count`` finite floats from a user's number or array, or raise."""
    values = np.asarray(user_value)
    if values.dtype.kind not in "iuf" or values.size not in (1, count) or not np.isfinite(values).all():
        wanted = "a finite number" if count == 1 else f"a finite number, or {count} of them"
        raise ValueError(f"{option}[{key!r}] must be {wanted}, not {user_value!r}.")
    return np.broadcast_to(values.ravel(), count).astype(float).tolist()


def _check_range(model: Model, block: ParameterBlock, label: str, value: float) -> None:
    if block.role is Role.FRAILTY:
        model.frailty.check_theta(value)
    elif block.limits is not None and not block.limits[0] <= value <= block.limits[1]:
        raise ValueError(f"{label} cannot be {value:g}: its range is {block.limits}.")
    elif block.link == LOGIT_LINK and not 0 < value < 1:
        raise ValueError(f"{label} cannot be {value:g}: it is a share, between 0 and 1.")
    elif value < block.link.lower or (block.link == LOG_LINK and value == 0):
        raise ValueError(f"{label} cannot be {value:g}: it must be positive.")


def reference_level_labels(model: Model) -> list[str]:
    """Return the labels of the sd and the correlations of each reference level in a ``(0 + factor | g)``."""
    sd = model.layout.labels_with_role(Role.GROUP_SDS)
    cor = model.layout.labels_with_role(Role.CORRELATIONS)
    labels = []
    for term in model.groups.terms:
        if term.has_reference:
            pairs = zip(
                group_effects.correlation_pairs(len(term.effect_columns)), cor[model.groups.correlation_slices[term]]
            )
            labels += [sd[term.effect_columns.start], *(label for pair, label in pairs if 0 in pair)]
    return labels


def check_fixed(model: Model, fixed: FixedOption, option: str = "fixed") -> dict[str, float]:
    """Check a user's fixed values, and return them by label in the layout's order.

    A value for one label overrides that for its whole variable. A whole variable's values may leave out those of the
    reference levels in a ``(0 + factor | g)``. ``option`` is the name under which the user gave them.
    """
    if fixed is None:
        return {}
    if not isinstance(fixed, Mapping):
        raise ValueError(f"{option} must be a dict, such as {{'shape': 1}}.")
    fixed = model.layout.with_full_labels(fixed)
    known = list(dict.fromkeys(name for block in model.layout for name in (block.name, *block.labels)))
    for key in fixed:
        if key not in known:
            raise ValueError(
                f"There is no parameter {key!r}, which {option}= names. "
                f"Choose from {', '.join(known)}.{spelling_suggestion(key, known)}"
            )

    checked = {}
    optional = reference_level_labels(model)
    for block in model.layout:
        values: dict[str, float] = {}
        if block.name in fixed:
            user_value = fixed[block.name]
            required = [label for label in block.labels if label not in optional]
            labels = required if np.ndim(user_value) and 0 < np.size(user_value) == len(required) else block.labels
            values |= zip(labels, _to_floats(option, block.name, user_value, len(labels)))
        for label in block.labels:
            if label in fixed:
                (values[label],) = _to_floats(option, label, fixed[label], 1)
            if label in values:
                _check_range(model, block, label, values[label])
                checked[label] = values[label]
    return checked


def merge_fixed_and_loadings(
    model: Model, fixed: FixedOption, loadings: Mapping[str, float] | None
) -> dict[str, float]:
    """Return the result of ``check_fixed``, together with the loadings that are given by their events' names."""
    checked = check_fixed(model, fixed)
    if loadings is None:
        return checked
    if not isinstance(loadings, Mapping):
        raise ValueError(f"loadings must be a dict, such as {{{model.event_names[-1]!r}: 1}}.")
    first, *_ = model.event_names
    for name, user_value in loadings.items():
        label = loading_label(check_choice("event in loadings=", name, model.event_names))
        (value,) = _to_floats("loadings", name, user_value, 1)
        if name == first and value != 1:
            raise ValueError(
                f"The first event, '{first}', has a loading of 1. To give it {value:g}, put another first."
            )
        if checked.get(label, value) != value:
            raise ValueError(f"loadings= and fixed= give {label} different values. Keep one.")
        checked[label] = value
    return {label: checked[label] for label in model.layout.labels if label in checked}


def check_loadings(model: Model) -> None:
    """Raise if the frailty cannot take the loadings or the events, or if a loading is not identified."""
    frailty = model.frailty
    example = f"loadings={dict.fromkeys(model.event_names[1:], 1)}"
    if model.multi_event_frailty.has_frailty is None and frailty.density_coefficients is None:
        raise ValueError(
            f"The {frailty.name} frailty has no density in closed form, which loadings other than 0 and 1 need. "
            f"Fix them, as in {example}, or use frailty='gamma', 'invgauss' or 'lognormal'."
        )
    if model.free_loadings and model.fixed.get("theta") == frailty.null_theta:
        raise ValueError(f"With theta fixed at no frailty, a loading is not identified. Pass {example} too.")
    check_events_per_cluster(model.event.data, frailty)
