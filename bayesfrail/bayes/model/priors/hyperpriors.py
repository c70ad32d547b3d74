"""Finding and replacing the random variables within a hierarchical prior, which are called its *parents*.

The parent of ``Normal.dist(0, HalfNormal.dist(1))`` is its ``sigma``.
"""

from collections.abc import Iterator, Mapping

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable, clone_replace, graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorLike, TensorVariable

from bayesfrail.bayes.graphs import is_random_variable
from bayesfrail.bayes.model.priors import user_priors

# The names of each family's parameters, in the order of its op. The last two are a location and a scale.
LOCATION_SCALE_PARAMETERS = {
    "Normal": ("mu", "sigma"),
    "LogNormal": ("mu", "sigma"),
    "Laplace": ("mu", "b"),
    "Cauchy": ("alpha", "beta"),
    "StudentT": ("nu", "mu", "sigma"),
}
_FALLBACK_PARAMETER_NAME = "hyper"


def _nearest_random(variable: Variable) -> Iterator[TensorVariable]:
    """Return the random variables that a tensor is, or is a function of, without their own ancestors."""
    random = list(filter(is_random_variable, ancestors([variable])))
    return filter(is_random_variable, ancestors([variable], blockers=random))


def random_parents(dist: TensorVariable) -> dict[TensorVariable, str]:
    """Return the random variables that a prior's parameters depend on, each with its parameter's name.

    The distributions within a ``pm.Mixture`` or ``pm.Censored`` only describe it, so it is their parents that count.
    """
    components = user_priors.decompose_prior(dist)
    names = dict(zip(components.parameters, LOCATION_SCALE_PARAMETERS.get(components.family, ()))) if components else {}
    wraps_distributions = isinstance(dist.owner.op, (pm.Mixture.rv_type, pm.Censored.rv_type))
    parents: dict[TensorVariable, str] = {}
    for node_input in dist.owner.inputs:
        if wraps_distributions and is_random_variable(node_input) and not node_input.owner.op.ndim_supp:
            parents |= random_parents(node_input)
        else:
            parents |= dict.fromkeys(_nearest_random(node_input), names.get(node_input, _FALLBACK_PARAMETER_NAME))
    return parents


def replace_parents(dist: TensorVariable, values: Mapping[TensorVariable, TensorLike]) -> TensorVariable:
    """Return a prior with the tensors in ``values`` in place of its parents.

    Placeholders go in first, since one parent may depend on another, and the new tensors must not be cloned.
    """
    placeholders = {parent: parent.type() for parent in random_parents(dist)}
    if not placeholders:
        return dist
    replacements = {
        placeholder: placeholder.type.filter_variable(pt.cast(values[parent], placeholder.dtype))
        for parent, placeholder in placeholders.items()
    }
    return graph_replace(clone_replace(dist, placeholders), replacements)
