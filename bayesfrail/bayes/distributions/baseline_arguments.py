"""The baseline of a hand-written model: its law, and the kernel's parameters from the user's tensors."""

import math
from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable

from bayesfrail._types import EffectsName
from bayesfrail.bayes.graphs import current_shape
from bayesfrail.data.knots import Knots
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.baselines.flexible import FLEXIBLE, Piecewise
from bayesfrail.distributions.baselines.registry import proper_name
from bayesfrail.distributions.effects import Effects, Shift, get_effects
from bayesfrail.distributions.links import ROOT
from bayesfrail.model.baselines import FlexibleBaseline, ParametricBaseline, TimeScale, find_baseline
from bayesfrail.ops.base import floats

_USERS_CLOCK = TimeScale()


def _rates(name: str, parameters: Mapping[str, TensorLike]) -> TensorVariable:
    if list(parameters) != ["rate"] or floats(parameters["rate"]).ndim not in (1, 2):
        raise ValueError(f"The {name} baseline has one parameter, rate: a vector, or a matrix with one for each row.")
    return floats(parameters["rate"])


def _flexible(
    name: str, size: int, effects: Effects, knots: Knots, end: float | None, data: SurvivalData | None
) -> FlexibleBaseline:
    """The one that has ``size`` rates."""
    smooth = effects.moves_clock
    without_knots = FLEXIBLE[name](np.zeros(0), 1.0, smooth).size
    if size < without_knots:
        raise ValueError(f"The {name} baseline needs at least {without_knots} rates; rate has {size}.")

    if data is not None:
        placed = data.timeline.baseline_knots(size - without_knots if knots is None else knots, 0)
        end = data.outcome.end if end is None else end
    elif knots is not None and np.ndim(knots) == 1 and (end is not None or name == Piecewise.name):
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
    knots: Knots,
    end: float | None,
    data: SurvivalData | None,
) -> tuple[ParametricBaseline, Effects]:
    """From the options of ``SharedFrailty``, and its observed ``data`` if it has any."""
    name, kind = find_baseline(proper_name(name, "baseline", [*FLEXIBLE]))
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
    law = baseline.law
    if isinstance(baseline, FlexibleBaseline):
        roots = ROOT.apply(_rates(baseline.name, parameters), pt)
        return pt.specify_shape(pt.atleast_2d(roots), (None, law.size))

    names = [parameter.name for parameter in law.parameters]
    if sorted(parameters) != sorted(names) or any(floats(value).ndim > 1 for value in parameters.values()):
        raise ValueError(f"The parameters of {law.name} are {', '.join(names)}: each a scalar, or one for each row.")
    linked = [parameter.link.apply(floats(parameters[parameter.name]), pt) for parameter in law.parameters]
    columns = [pt.atleast_1d(column) for column in law.from_user(linked, Shift(), pt)]
    return pt.stack(pt.broadcast_arrays(*columns), axis=-1)
