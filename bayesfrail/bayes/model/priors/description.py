"""A prior in words that can be typed back.

PyMC prints the parameters of a distribution's op, which are often not the arguments of its ``dist``: for
``Exponential.dist(2)`` it prints the scale, 0.5.
"""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np
from pymc.printing import str_for_dist
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle

from bayesfrail.bayes.graphs import current_value, depends_on_random_variable, is_random_variable
from bayesfrail.bayes.model.priors import user_priors

PrintedArgument = float | list[float] | str  # text stands for a variable, or for a function of some

# The keyword of each of an op's parameters, where their order is not that of the arguments. "" keeps its place.
_KEYWORDS = {
    "AsymmetricLaplace": ("b", "kappa", "mu"),
    "ExGaussian": ("", "", "nu"),
    "Exponential": ("scale",),
    "Gamma": ("alpha", "beta"),
    "Rice": ("b", "sigma"),
    "SkewNormal": ("mu", "sigma", "alpha"),
    "SkewStudentT": ("", "", "mu", "sigma"),
    "StudentT": ("", "mu", "sigma"),
    "Triangular": ("lower", "c", "upper"),
    "TruncatedNormal": ("", "", "lower", "upper"),
    "Wald": ("mu", "lam", "alpha"),
}
_LONGEST_LIST = 8
_AS_PYMC_PRINTS = re.compile(r"(?P<family>\w+)\((?P<numbers>(?:-?(?:[\d.e+-]+|inf)(?:, )?)+)\)")


def _text(argument: PrintedArgument) -> str:
    if isinstance(argument, str):
        return argument
    if isinstance(argument, list):
        return f"[{', '.join(map(_text, argument))}]" if len(argument) <= _LONGEST_LIST else "[...]"
    return f"{argument:g}"


def _call(name: str, arguments: Sequence[PrintedArgument], keywords: Sequence[str]) -> str:
    """An infinite bound is left out."""
    parts = []
    for argument, keyword in zip(arguments, keywords):
        if not (isinstance(argument, float) and math.isinf(argument)):
            parts.append(f"{keyword}={_text(argument)}" if keyword else _text(argument))
    return f"{name}({', '.join(parts)})"


def format_distribution(family: str, parameters: Sequence[PrintedArgument]) -> str:
    """From the parameters of a standard distribution's op."""
    if family == "HalfNormal":
        _, *parameters = parameters  # a location, which is always 0
    if family == "Gamma":
        shape, scale = parameters
        parameters = [shape, scale if isinstance(scale, str) else np.reciprocal(scale).tolist()]
    return _call(family, parameters, _KEYWORDS.get(family, ["" for _ in parameters]))


def _argument(parameter: TensorVariable, names: Mapping[TensorVariable, str], element: int | None) -> PrintedArgument:
    while parameter.name is None and parameter.owner is not None and isinstance(parameter.owner.op, DimShuffle):
        (parameter,) = parameter.owner.inputs
    if not depends_on_random_variable([parameter]):
        values = current_value("A parameter", parameter).astype(float).ravel()
        if (values == values[0]).all():
            return float(values[0])
        return values.tolist() if element is None else float(values[element])
    if parameter in names:
        return names[parameter]
    named = [names[variable] for variable in ancestors([parameter], blockers=names) if variable in names]
    return f"f({', '.join(named)})"


def format_prior(dist: TensorVariable, names: Mapping[TensorVariable, str], element: int | None = None) -> str:
    """Of a whole variable, or of one ``element``. ``names`` are those of the random variables that it depends on."""
    assert is_random_variable(dist)
    parts = user_priors.decompose_prior(dist)
    if parts is None:
        _, _, after_the_name = str(str_for_dist(dist, include_params=True)).rpartition(" ~ ")
        return after_the_name
    arguments = [_argument(parameter, names, element) for parameter in parts.parameters]
    if not parts.is_truncated:
        return format_distribution(parts.family, arguments)
    *own, lower, upper = arguments
    whole = "pm." + format_distribution(parts.family, own).replace("(", ".dist(", 1)
    return _call("Truncated", [whole, lower, upper], ["", "lower", "upper"])


def reformat_legacy_prior(printed: str) -> str:
    """From the words that PyMC prints, which is what the first saved fits hold."""
    found = _AS_PYMC_PRINTS.fullmatch(printed)
    if found is None or found["family"] not in (*_KEYWORDS, "HalfNormal"):
        return printed
    return format_distribution(found["family"], [float(number) for number in found["numbers"].split(", ")])
