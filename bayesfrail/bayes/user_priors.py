"""Priors that the user gives as PyMC distributions: checking them, and writing them down as plain data."""

import math
from typing import TypedDict

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import continuous
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import change_dist_size
from pymc.printing import str_for_dist
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from bayesfrail._internals import _default_transform
from bayesfrail.errors import choose
from bayesfrail.ops.interpreter import Interpreted

_FAR = 800.0  # on the real line: a transform takes it to the very end of a support, since its exponential overflows


class Description(TypedDict):
    """A standard distribution's name, and its op's constant parameters."""

    family: str
    parameters: list[float | list[float]]


def _is_random(variable: object) -> bool:
    node = getattr(variable, "owner", None)
    return node is not None and isinstance(node.op, RandomVariable | SymbolicRandomVariable)


def support(dist: TensorVariable) -> tuple[float, float]:
    """The range of PyMC's own transform for it."""
    transform = _default_transform(dist.owner.op, dist)
    if transform is None:
        return -np.inf, np.inf
    ends = [transform.backward(pt.as_tensor(np.float64(x)), *dist.owner.inputs) for x in (-_FAR, _FAR)]
    values = Interpreted([], ends)()
    return float(np.min(values)), float(np.max(values))


def check_kind(key: str, dist: TensorVariable, size: int) -> None:
    """Refuse anything but a continuous distribution for one number, or for each of ``size``."""
    if not _is_random(dist) or dist.owner.op.ndim_supp or not dist.dtype.startswith("float"):
        raise ValueError(
            f"The prior on {key} must be a continuous univariate PyMC distribution, such as pm.Normal.dist(0, 1); "
            f"got {dist!r}."
        )
    if dist.name is not None:
        raise ValueError(
            f"The prior on {key} belongs to a model already. Make it with .dist(), as in pm.Normal.dist(0, 1)."
        )
    if dist.type.shape not in [(), (1,), (size,)]:
        lengths = f"scalar or of length {size}" if size > 1 else "scalar"
        raise ValueError(f"The prior on {key} must be {lengths}.")


def check_support(key: str, covered: tuple[float, float], allowed: tuple[float, float]) -> None:
    """Refuse a prior that reaches beyond its parameter's range."""
    low, high = covered
    least, most = allowed
    if low < least or high > most:
        example = "pm.Beta.dist(2, 2)" if most == 1 else "pm.HalfNormal.dist(1)"
        raise ValueError(
            f"The prior on {key} must lie within ({least:g}, {most:g}), as {example} does; "
            f"it covers ({low:g}, {high:g})."
        )


def _families() -> dict[str, type[pm.Distribution]]:
    """Those that their op's parameters determine."""
    classes = {name: getattr(continuous, name) for name in continuous.__all__ if name != "Interpolated"}
    return {name: cls for name, cls in classes.items() if getattr(cls, "rv_type", None) is not None}


def describe(dist: TensorVariable) -> Description | None:
    """None unless it is a standard distribution with constant parameters."""
    op = dist.owner.op
    family = next((name for name, cls in _families().items() if type(op) is cls.rv_type), None)
    if family is None:
        return None
    parameters = list(op.dist_params(dist.owner))
    if any(map(_is_random, ancestors(parameters))):
        return None
    values = Interpreted([], parameters)()
    return {"family": family, "parameters": [np.asarray(value, float).tolist() for value in values]}


def rebuild(description: Description) -> TensorVariable:
    """The inverse of ``describe``. It passes by the family's own ``dist``, which takes other parameters than its op."""
    families = _families()
    family = families[choose("prior", description["family"], families)]
    parameters = [pt.as_tensor(np.array(value, float)) for value in description["parameters"]]
    return pm.Distribution.dist.__func__(family, parameters)


def _in_shape(values: float | list[float], shape: tuple[int, ...]) -> float | list[float]:
    """A parameter that has a value for each element, in the elements' shape."""
    if np.ndim(values) == 0 or len(shape) == 1:
        return values
    return np.broadcast_to(values, math.prod(shape)).reshape(shape).tolist()


def resized(dist: TensorVariable, shape: tuple[int, ...]) -> TensorVariable:
    """A new variable with this prior, its parameters worked out so that they print as numbers."""
    description = describe(dist)
    if description is None:
        return change_dist_size(dist, shape)
    description["parameters"] = [_in_shape(values, shape) for values in description["parameters"]]
    return change_dist_size(rebuild(description), shape)


def words(dist: TensorVariable) -> str:
    """As PyMC prints it in a model."""
    shown = dist if dist.ndim else resized(dist, ())
    _, _, after_the_name = str(str_for_dist(shown, include_params=True)).rpartition(" ~ ")
    return after_the_name
