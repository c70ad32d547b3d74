"""The cache of densities, which are slow to build and so are shared by models that differ only in their data.

The key is the fingerprint of all the arguments of ``PosteriorDensity``, the ``pm.Model`` among them, but for the values
of the named numbers. A number that ``build.data_dependent_values`` omits is thus part of the key, and costs a miss.
"""

from collections import OrderedDict
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple
from weakref import WeakValueDictionary

import pytensor

from bayesfrail._types import Array
from bayesfrail.bayes.model import build
from bayesfrail.bayes.model.priors.model_priors import Priors
from bayesfrail.bayes.sampling.density import PosteriorDensity, is_named_number
from bayesfrail.bayes.sampling.fingerprint import fingerprint
from bayesfrail.bayes.sampling.geometry.mode_search import hierarchical_variable_names, softplus_variable_signs
from bayesfrail.bayes.sampling.geometry.partial_centring import CentringMap
from bayesfrail.bayes.sampling.nuts import DensityBackends
from bayesfrail.kernels._numba.jit import gc_disabled
from bayesfrail.likelihood.parametric import LikelihoodSpec
from bayesfrail.model.layout import ParameterBlock
from bayesfrail.ops.interpreter import GRAPH_BUILD_LOCK

_MAX_CACHED_GRAPHS = 16

_by_graph: OrderedDict[Hashable, DensityBackends] = OrderedDict()  # the most recently used is last
# For each series of refits: the back ends that its latest ``pm.Model`` led to, and those that two in a row led to.
_latest_in_series: WeakValueDictionary[Hashable, DensityBackends] = WeakValueDictionary()
_confirmed_in_series: WeakValueDictionary[Hashable, DensityBackends] = WeakValueDictionary()


class _DensityArguments(NamedTuple):
    """The arguments of ``PosteriorDensity`` after the ``pm.Model``."""

    blocks: list[ParameterBlock]
    names: list[str]
    softplus_signs: dict[str, int]
    hierarchical_names: list[str]
    centring: CentringMap


def _without_data(block: ParameterBlock) -> ParameterBlock:
    """Return a block with only its name, role and shape, since its labels, prior and start depend on the data."""
    return ParameterBlock(block.name, block.role, {dim: range(len(labels)) for dim, labels in block.coords.items()})


@gc_disabled()
def _get_by_graph(priors: Priors, arguments: _DensityArguments) -> DensityBackends:
    """Build the ``pm.Model``, and return the cached back ends of its graph, or else new ones."""
    # The kernels take float64, whatever the user has set. Recording each node's traceback is a quarter of the time.
    with pytensor.config.change_flags(floatX="float64", traceback__limit=0):
        pymc_model, outcome = build.build_model_and_outcome(priors)
        outcome = outcome._replace(rv_spec=replace(outcome.rv_spec, formula_metadata=None))  # that holds the data
        key = fingerprint((pymc_model, outcome, arguments), partial(is_named_number, pymc_model, arguments.names))
        backends = _by_graph.get(key)
        if backends is None:
            backends = DensityBackends(PosteriorDensity(outcome.add_to(pymc_model), *arguments))
            _by_graph[key] = backends
    _by_graph.move_to_end(key)
    if len(_by_graph) > _MAX_CACHED_GRAPHS:
        _by_graph.popitem(last=False)
    return backends


def get_backends(
    priors: Priors, numbers: Mapping[str, Array], centring: CentringMap, series: Hashable | None
) -> DensityBackends:
    """Return the back ends of a model's density. ``numbers`` are its ``build.data_dependent_values``.

    Building the ``pm.Model`` would slow a small refit by a fifth. So once two refits of a ``series`` have had the same
    graph, it serves each later one that has their likelihood, their other arguments, and numbers of their shapes.
    """
    arguments = _DensityArguments(
        [_without_data(block) for block in priors.layout],
        [*numbers, *build.CENSORING_NAMES],
        softplus_variable_signs(priors),
        hierarchical_variable_names(priors),
        centring,
    )
    with GRAPH_BUILD_LOCK:
        if series is None:
            return _get_by_graph(priors, arguments)
        shapes = [(values.dtype, values.shape) for values in numbers.values()]
        key = series, fingerprint((LikelihoodSpec.from_model(priors.model), arguments, shapes))
        backends = _confirmed_in_series.get(key) or _get_by_graph(priors, arguments)
        if _latest_in_series.get(key) is backends:
            _confirmed_in_series[key] = backends
        _latest_in_series[key] = backends
        return backends
