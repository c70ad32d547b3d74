"""Checking the values at which a user holds some parameters."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from bayesfrail.errors import suggest
from bayesfrail.laws.links import LOG
from bayesfrail.likelihood.layout import Block, Role
from bayesfrail.likelihood.model import Model

Fixed: TypeAlias = Mapping[str, ArrayLike] | None  # by a summary row's label, or by a whole variable's name


def _numbers(option: str, key: str, given: ArrayLike, count: int) -> list[float]:
    values = np.asarray(given)
    if values.dtype.kind not in "iuf" or values.size not in (1, count) or not np.isfinite(values).all():
        wanted = "a finite number" if count == 1 else f"a finite number, or {count} of them"
        raise ValueError(f"{option}[{key!r}] must be {wanted}, not {given!r}.")
    return np.broadcast_to(values.ravel(), count).astype(float).tolist()


def _check_range(model: Model, block: Block, label: str, value: float) -> None:
    if block.role is Role.FRAILTY:
        model.frailty.check(value)
    elif block.limits is not None and not block.limits[0] <= value <= block.limits[1]:
        raise ValueError(f"{label} cannot be {value:g}: its range is {block.limits}.")
    elif value < block.link.lower or (block.link is LOG and value == 0):
        raise ValueError(f"{label} cannot be {value:g}: it must be positive.")


def check_fixed(model: Model, fixed: Fixed, option: str = "fixed") -> dict[str, float]:
    """By label, in the layout's order. A row's own value comes before that of its whole variable.

    ``option`` is the name under which the user gave them.
    """
    if fixed is None:
        return {}
    if not isinstance(fixed, Mapping):
        raise ValueError(f"{option} must be a dict, such as {{'shape': 1}}.")
    known = list(dict.fromkeys(name for block in model.layout for name in (block.name, *block.labels)))
    for key in fixed:
        if key not in known:
            raise ValueError(
                f"There is no parameter {key!r}, which {option}= names. "
                f"Choose from {', '.join(known)}.{suggest(key, known)}"
            )

    checked = {}
    for block in model.layout:
        values: dict[str, float] = {}
        if block.name in fixed:
            values |= zip(block.labels, _numbers(option, block.name, fixed[block.name], block.size))
        for label in block.labels:
            if label in fixed:
                (values[label],) = _numbers(option, label, fixed[label], 1)
            if label in values:
                _check_range(model, block, label, values[label])
                checked[label] = values[label]
    return checked
