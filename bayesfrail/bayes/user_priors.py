"""Priors that the user gives as PyMC distributions: checking them, and writing them down as plain data."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import continuous
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import change_dist_size
from pymc.printing import str_for_dist
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from bayesfrail._internals import _default_transform
from bayesfrail._types import Tensor
from bayesfrail.errors import choose
from bayesfrail.ops.interpreter import Interpreted

_RANDOM = RandomVariable | SymbolicRandomVariable


def transform(dist: Tensor) -> Any:
    """PyMC's map from the real line to the prior's support, or None."""
    return _default_transform(dist.owner.op, dist)


def parameters(dist: Tensor) -> list[Tensor]:
    return list(dist.owner.op.dist_params(dist.owner))


def support(dist: Tensor) -> tuple[float, float]:
    if (mapping := transform(dist)) is None:
        return -np.inf, np.inf
    ends = Interpreted([], [mapping.backward(pt.as_tensor(np.float64(x)), *dist.owner.inputs) for x in (-800, 800)])()
    return float(np.min(ends)), float(np.max(ends))


def check(key: str, dist: Any, size: int, bounds: tuple[float, float]) -> None:
    op = getattr(getattr(dist, "owner", None), "op", None)
    if not isinstance(op, _RANDOM) or op.ndim_supp or not dist.dtype.startswith("float"):
        raise ValueError(
            f"The prior on {key} must be a continuous univariate PyMC distribution, such as pm.Normal.dist(0, 1); "
            f"got {dist!r}."
        )
    if dist.name is not None:
        raise ValueError(
            f"The prior on {key} belongs to a model already. Make it with .dist(), as in pm.Normal.dist(0, 1)."
        )
    if dist.ndim > 1 or (dist.ndim and dist.type.shape[0] not in (1, size)):
        raise ValueError(f"The prior on {key} must be scalar" + f" or of length {size}" * (size > 1) + ".")
    low, high = support(dist)
    if low < bounds[0] or high > bounds[1]:
        example = "pm.Beta.dist(2, 2)" if bounds[1] == 1 else "pm.HalfNormal.dist(1)"
        raise ValueError(
            f"The prior on {key} must lie within ({bounds[0]:g}, {bounds[1]:g}), as {example} does; "
            f"it covers ({low:g}, {high:g})."
        )


def _families() -> dict[str, Any]:
    classes = (getattr(continuous, name) for name in continuous.__all__)
    return {
        cls.__name__: cls
        for cls in classes
        if getattr(cls, "rv_type", None) is not None and cls.__name__ != "Interpolated"
    }


def describe(dist: Tensor) -> dict[str, Any] | None:
    """A standard distribution's name and its op's constant parameters; None for any other."""
    name = next((name for name, cls in _families().items() if type(dist.owner.op) is cls.rv_type), None)
    if name is None or any(
        v.owner is not None and isinstance(v.owner.op, _RANDOM) for v in ancestors(parameters(dist))
    ):
        return None
    return {
        "family": name,
        "parameters": [np.asarray(value, float).tolist() for value in Interpreted([], parameters(dist))()],
    }


def rebuild(description: dict[str, Any]) -> Tensor:
    families = _families()
    family = families[choose("prior", description["family"], families)]
    return pm.Distribution.dist.__func__(
        family, [pt.as_tensor(np.array(value, float)) for value in description["parameters"]]
    )


def words(dist: Tensor) -> str:
    """As PyMC prints it in a model."""
    return str(str_for_dist(resized(dist, ()) if not dist.ndim else dist, include_params=True)).rpartition(" ~ ")[2]


def resized(dist: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A new variable with this prior, its parameters worked out so that they print as numbers."""
    description = describe(dist)
    return change_dist_size(dist if description is None else rebuild(description), shape)
