"""Priors that the user gives as PyMC distributions: checking them, and writing them down as plain data."""

import math
from typing import NamedTuple, NotRequired, TypedDict

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import continuous
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.distribution import inline_symbolic_random_variable, support_point
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import Interval
from pymc.logprob.transforms import Transform
from pytensor.graph import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from bayesfrail._runtime.private_names import LKJCorrRV, TruncatedRV, _default_transform
from bayesfrail._types import Array
from bayesfrail.bayes.graphs import current_value, depends_on_random_variable, is_random_variable
from bayesfrail.errors import check_choice
from bayesfrail.ops.interpreter import InterpretedFunction

_LOGIT_NORMAL = "LogitNormal"
_FAR = 800.0  # on the real line: a transform takes it to the very end of a support, since its exponential overflows


class PriorRecord(TypedDict):
    """``PriorComponents`` whose parameters are constants."""

    family: str
    parameters: list[float | list[float]]
    truncated: NotRequired[bool]


class PriorComponents(NamedTuple):
    """A standard distribution's name and its op's parameters, which end with two bounds if it is ``truncated``."""

    family: str
    parameters: list[TensorVariable]
    is_truncated: bool


def _range_of_expression(dist: TensorVariable) -> tuple[float, float]:
    """The range of a ``pm.CustomDist`` that is a monotone function of one random variable, or else the real line."""
    expression = inline_symbolic_random_variable.transform(None, dist.owner)[dist.index]
    inner = [part for part in ancestors([expression], dist.owner.inputs) if is_random_variable(part)]
    inner = [part for part in inner if part not in dist.owner.inputs and isinstance(part, TensorVariable)]
    if len(inner) != 1:
        return -np.inf, np.inf
    (source,) = inner
    low, high = support(source)
    points = (low, np.clip(0.0, low, high), high)  # 0 is where an absolute value or a square turns
    at_points = [pt.full((1,) * source.ndim, point, source.dtype) for point in points]
    images = [clone_replace(expression, {source: point}, rebuild_strict=False) for point in at_points]
    with np.errstate(all="ignore"):
        values = np.concatenate(InterpretedFunction([], images)(), axis=None)
    return float(np.nanmin(values)), float(np.nanmax(values))


def unconstraining_transform(dist: TensorVariable) -> Transform | None:
    """The map from a prior's support to the real line. PyMC has none for ``pm.LogitNormal``, or any ``CustomDist``."""
    transform = _default_transform(dist.owner.op, dist)
    if transform is not None or not (isinstance(dist.owner.op, CustomSymbolicDistRV) and dist.owner.op.inline_logprob):
        return transform
    lower, upper = (end if math.isfinite(end) else None for end in _range_of_expression(dist))
    return None if lower is None and upper is None else Interval(lower, upper)


def support(dist: TensorVariable) -> tuple[float, float]:
    """The least and the greatest value of a prior: the range of its transform."""
    transform = unconstraining_transform(dist)
    if transform is None:
        return -np.inf, np.inf
    ends = [transform.backward(pt.as_tensor(np.float64(x)), *dist.owner.inputs) for x in (-_FAR, _FAR)]
    values = InterpretedFunction([], ends)()
    return float(np.min(values)), float(np.max(values))


def unconstrained_support_point(dist: TensorVariable) -> Array:
    """Where PyMC would start a chain, on the scale of its transform."""
    value = support_point(dist)
    transform = unconstraining_transform(dist)
    if transform is not None:
        value = transform.forward(value, *dist.owner.inputs)
    (typical,) = InterpretedFunction([], [value])()
    return np.asarray(typical, float)


def _untruncated(dist: TensorVariable) -> TensorVariable:
    *inputs, _, _ = dist.owner.inputs
    return dist.owner.op.base_rv_op.make_node(*inputs).default_output()


def tighten_truncation(dist: TensorVariable) -> TensorVariable:
    """A truncated prior, with its bounds moved in to its law's own support, which PyMC's transform ignores."""
    if not isinstance(dist.owner.op, TruncatedRV):
        return dist
    whole = _untruncated(dist)
    least, most = support(whole)
    low, high = support(dist)
    if least <= low and high <= most:
        return dist
    *_, lower, upper = dist.owner.inputs
    bounds = [pt.maximum(lower, least), pt.minimum(upper, most)]
    # PyMC knows a bound to be absent only if it is a constant.
    lower, upper = (
        bound if depends_on_random_variable([bound]) else current_value("A bound", bound) for bound in bounds
    )
    return pm.Truncated.dist(whole, lower=lower, upper=upper)


def check_type_and_shape(key: str, dist: TensorVariable, size: int) -> None:
    """Refuse anything but a continuous distribution for one number, or for each of ``size``."""
    if not is_random_variable(dist) or dist.owner.op.ndim_supp or not dist.dtype.startswith("float"):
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


def decompose_prior(dist: TensorVariable) -> PriorComponents | None:
    """None unless it is a standard distribution, truncated or not."""
    truncated = isinstance(dist.owner.op, TruncatedRV)
    whole = _untruncated(dist).owner if truncated else dist.owner
    family = next((name for name, cls in _families().items() if type(whole.op) is cls.rv_type), None)
    if type(whole.op).__name__ == _LOGIT_NORMAL:  # PyMC makes a new class for each
        family = _LOGIT_NORMAL
    if family is None:
        return None
    bounds = dist.owner.inputs[-2:] if truncated else []
    return PriorComponents(family, [*whole.op.dist_params(whole), *bounds], truncated)


def lkj_eta(dist: object) -> float | None:
    """That of an LKJ prior on correlations; or None for any other."""
    node = getattr(dist, "owner", None)
    if node is None or not isinstance(node.op, LKJCorrRV):
        return None
    return float(current_value("The eta of an LKJ prior", node.inputs[-1]).item())


def prior_to_record(dist: TensorVariable) -> PriorRecord | None:
    """None unless it is LKJ's, or has ``parts`` with constant parameters."""
    eta = lkj_eta(dist)
    if eta is not None:
        return PriorRecord(family="LKJCorr", parameters=[eta])
    found = decompose_prior(dist)
    if found is None or depends_on_random_variable(found.parameters):
        return None
    values = [np.asarray(value, float).tolist() for value in InterpretedFunction([], found.parameters)()]
    description = PriorRecord(family=found.family, parameters=values)
    if found.is_truncated:
        description["truncated"] = True
    return description


def prior_from_record(description: PriorRecord) -> TensorVariable:
    """The inverse of ``describe``. It passes by the family's own ``dist``, which takes other parameters than its op."""
    if description["family"] == "LKJCorr":
        (eta,) = description["parameters"]
        return pm.LKJCorr.dist(n=2, eta=eta)
    families = _families()
    name = check_choice("prior", description["family"], [*families, _LOGIT_NORMAL])
    make = (
        pm.LogitNormal.dist
        if name == _LOGIT_NORMAL
        else lambda *own: pm.Distribution.dist.__func__(families[name], own)
    )
    parameters = [pt.as_tensor(np.array(value, float)) for value in description["parameters"]]
    if not description.get("truncated"):
        return make(*parameters)
    *own, lower, upper = parameters
    return pm.Truncated.dist(make(*own), lower=lower, upper=upper)


def _in_shape(values: float | list[float], shape: tuple[int, ...]) -> float | list[float]:
    """A parameter that has a value for each element, in the elements' shape."""
    if np.ndim(values) == 0 or len(shape) == 1:
        return values
    return np.broadcast_to(values, math.prod(shape)).reshape(shape).tolist()


def resize_prior(dist: TensorVariable, shape: tuple[int, ...]) -> TensorVariable:
    """A new variable with this prior, its parameters worked out so that they print as numbers."""
    description = prior_to_record(dist)
    if description is None and type(dist.owner.op).__name__ == _LOGIT_NORMAL:  # resizing it would copy its parents
        return pm.LogitNormal.dist(*dist.owner.op.dist_params(dist.owner), shape=shape)
    if description is None:
        return change_dist_size(dist, shape)
    description["parameters"] = [_in_shape(values, shape) for values in description["parameters"]]
    return change_dist_size(prior_from_record(description), shape)
