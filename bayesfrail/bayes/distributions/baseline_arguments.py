"""The baseline of a hand-written model: its law, and the kernel's parameters from the user's tensors."""

import math
from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable

from bayesfrail._types import EffectsName
from bayesfrail.bayes.graphs import current_shape
from bayesfrail.data.knots import KnotsArgument
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.baselines.flexible import FLEXIBLE_BASELINES, PiecewiseConstantHazard
from bayesfrail.distributions.baselines.registry import canonical_baseline_name
from bayesfrail.distributions.effects import BaselineShift, CovariateEffects, get_effects
from bayesfrail.distributions.links import SQRT_LINK
from bayesfrail.model.baselines import FlexibleBaseline, ParametricBaseline, TimeScale, find_baseline
from bayesfrail.ops.base import as_float64_tensor

_USERS_CLOCK = TimeScale()


def _rates(name: str, parameters: Mapping[str, TensorLike]) -> TensorVariable:
    if list(parameters) != ["rate"] or as_float64_tensor(parameters["rate"]).ndim not in (1, 2):
        raise ValueError(f"The {name} baseline has one parameter, rate: a vector, or a matrix with one for each row.")
    return as_float64_tensor(parameters["rate"])


def _flexible(
    name: str, size: int, effects: CovariateEffects, knots: KnotsArgument, end: float | None, data: SurvivalData | None
) -> FlexibleBaseline:
    """The one that has ``size`` rates."""
    smooth = effects.is_aft
    without_knots = FLEXIBLE_BASELINES[name](np.zeros(0), 1.0, smooth).n_parameters
    if size < without_knots:
        raise ValueError(f"The {name} baseline needs at least {without_knots} rates; rate has {size}.")

    if data is not None:
        placed = data.knot_placer.baseline_knots(size - without_knots if knots is None else knots, 0)
        end = data.response.end_of_follow_up if end is None else end
    elif knots is not None and np.ndim(knots) == 1 and (end is not None or name == PiecewiseConstantHazard.name):
        placed = np.sort(np.asarray(knots, float)).tolist()
        end = math.inf if end is None else end
    else:
        raise ValueError("Without observed data, give knots as a list of times; and for a spline, its end.")

    if not np.all(np.diff([0, *placed, end]) > 0):
        raise ValueError(f"knots must be distinct times above 0 and below the end, {end:g}; got {placed}.")
    if size != without_knots + len(placed):
        raise ValueError(
            f"The {name} baseline with knots at {placed} needs {without_knots + len(placed)} rates; rate has {size}."
        )
    return FlexibleBaseline(name, {}, _USERS_CLOCK, placed, float(end), smooth)


def choose_baseline(
    name: str,
    parameters: Mapping[str, TensorLike],
    effects: EffectsName | None,
    knots: KnotsArgument,
    end: float | None,
    data: SurvivalData | None,
) -> tuple[ParametricBaseline, CovariateEffects]:
    """From the options of ``SharedFrailty``, and its observed ``data`` if it has any."""
    name, kind = find_baseline(canonical_baseline_name(name, "baseline", [*FLEXIBLE_BASELINES]))
    acting = get_effects(effects) if effects else kind.default_effects(name)
    kind.check_options(name, acting, knots)
    if kind is FlexibleBaseline:
        shape = current_shape(_rates(name, parameters))
        if shape is None:
            raise ValueError("The length of rate must be known. Give it with pytensor.tensor.specify_shape.")
        *_, size = shape
        return _flexible(name, size, acting, knots, end, data), acting
    if end is not None:
        raise ValueError(f"end belongs to the baseline 'spline', not to {name!r}.")
    return ParametricBaseline(name, {}, _USERS_CLOCK, None), acting


def kernel_parameters(baseline: ParametricBaseline, parameters: Mapping[str, TensorLike]) -> TensorVariable:
    """``phi``, with one row or with one for each row of the data."""
    law = baseline.distribution
    if isinstance(baseline, FlexibleBaseline):
        roots = SQRT_LINK.apply(_rates(baseline.name, parameters), pt)
        return pt.specify_shape(pt.atleast_2d(roots), (None, law.n_parameters))

    names = [parameter.name for parameter in law.parameters]
    if sorted(parameters) != sorted(names) or any(as_float64_tensor(value).ndim > 1 for value in parameters.values()):
        raise ValueError(f"The parameters of {law.name} are {', '.join(names)}: each a scalar, or one for each row.")
    linked = [parameter.link.apply(as_float64_tensor(parameters[parameter.name]), pt) for parameter in law.parameters]
    columns = [pt.atleast_1d(column) for column in law.user_to_phi(linked, BaselineShift(), pt)]
    return pt.stack(pt.broadcast_arrays(*columns), axis=-1)
