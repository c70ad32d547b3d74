"""The random variables within a hierarchical prior, such as the ``sigma`` of ``Normal.dist(0, HalfNormal.dist(1))``."""

from collections.abc import Iterator, Mapping

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable, clone_replace, graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorLike, TensorVariable

from bayesfrail.bayes.graphs import is_random_variable
from bayesfrail.bayes.model.priors import user_priors

# What a random parameter is called, by its place among those of its op. The last two are a location and a scale.
LOCATION_SCALE_PARAMETERS = {
    "Normal": ("mu", "sigma"),
    "LogNormal": ("mu", "sigma"),
    "Laplace": ("mu", "b"),
    "Cauchy": ("alpha", "beta"),
    "StudentT": ("nu", "mu", "sigma"),
}
_ANY_PARAMETER = "hyper"


def _nearest_random(variable: Variable) -> Iterator[TensorVariable]:
    """The random variables that it is, or is a function of, short of any that they depend on in turn."""
    random = list(filter(is_random_variable, ancestors([variable])))
    return filter(is_random_variable, ancestors([variable], blockers=random))


def random_parents(dist: TensorVariable) -> dict[TensorVariable, str]:
    """The random variables that its parameters are made of, each with the parameter's name.

    The components of a mixture only describe it, so it is their parents that count.
    """
    parts = user_priors.decompose_prior(dist)
    names = dict(zip(parts.parameters, LOCATION_SCALE_PARAMETERS.get(parts.family, ()))) if parts else {}
    has_components = isinstance(dist.owner.op, (pm.Mixture.rv_type, pm.Censored.rv_type))
    found: dict[TensorVariable, str] = {}
    for given in dist.owner.inputs:
        if has_components and is_random_variable(given) and not given.owner.op.ndim_supp:
            found |= random_parents(given)
        else:
            found |= dict.fromkeys(_nearest_random(given), names.get(given, _ANY_PARAMETER))
    return found


def replace_parents(dist: TensorVariable, values: Mapping[TensorVariable, TensorLike]) -> TensorVariable:
    """The same prior, with other tensors in place of its parents.

    Stand-ins come first, since one parent may depend on another. The tensors themselves must not be copied.
    """
    stand_ins = {parent: parent.type() for parent in random_parents(dist)}
    if not stand_ins:
        return dist
    in_place = {own: own.type.filter_variable(pt.cast(values[parent], own.dtype)) for parent, own in stand_ins.items()}
    return graph_replace(clone_replace(dist, stand_ins), in_place)
