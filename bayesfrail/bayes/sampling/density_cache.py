"""The cache of log posterior densities. They are slow to build, so models that differ only in data share one.

The key is the fingerprint of all the arguments of ``PosteriorDensity``, the ``pm.Model`` among them. It leaves out the
values of the inputs listed in ``build.data_dependent_values``. Any other value that depends on the data is part of the
key, so a change in it causes a cache miss. A custom model's density is kept here too; ``custom_sampler`` makes its key.

An entry is a ``DensityBackends``: one density, with the several ways to evaluate it. A *series* is a set of refits of
one model to new responses, as in simulation-based calibration.
"""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple
from weakref import WeakValueDictionary

import pytensor

from bayesfrail._types import Array
from bayesfrail.bayes.model import build, containers
from bayesfrail.bayes.model.priors.model_priors import Priors
from bayesfrail.bayes.sampling.density import PosteriorDensity, is_data_input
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
# For each series: the entry that its latest refit used, and the entry that two consecutive refits have used.
_latest_in_series: WeakValueDictionary[Hashable, DensityBackends] = WeakValueDictionary()
_confirmed_in_series: WeakValueDictionary[Hashable, DensityBackends] = WeakValueDictionary()


class _DensityArguments(NamedTuple):
    """The arguments of ``PosteriorDensity`` after the ``pm.Model``."""

    blocks: list[ParameterBlock]
    names: list[str]  # of the inputs that depend on the data
    softplus_signs: dict[str, int]  # of the variables that are sampled through a softplus
    hierarchical_names: list[str]  # of the variables whose priors have hyperparameters
    centring: CentringMap  # the partial centring of the group effects


def _without_data(block: ParameterBlock) -> ParameterBlock:
    """Return a block with only its name, role and shape, since its labels, prior and start depend on the data."""
    return ParameterBlock(block.name, block.role, {dim: range(len(labels)) for dim, labels in block.coords.items()})


def get_or_build(key: Hashable, build_backends: Callable[[], DensityBackends]) -> DensityBackends:
    """Return the back ends that are cached under a graph's fingerprint, or else new ones. Hold ``GRAPH_BUILD_LOCK``."""
    backends = _by_graph.pop(key, None) or build_backends()
    _by_graph[key] = backends
    if len(_by_graph) > _MAX_CACHED_GRAPHS:
        _by_graph.popitem(last=False)
    return backends


@gc_disabled()
def _get_by_graph(priors: Priors, arguments: _DensityArguments) -> DensityBackends:
    """Build the ``pm.Model``, and return the cached back ends of its graph, or else new ones."""
    # The kernels take float64, whatever the user has set. Tracebacks would take a quarter of the time to build.
    with pytensor.config.change_flags(floatX="float64", traceback__limit=0):
        pymc_model, outcome = build.build_model_and_outcome(priors)
        outcome = outcome._replace(rv_spec=replace(outcome.rv_spec, formula_metadata=None))  # which refers to the data
        key = fingerprint((pymc_model, outcome, arguments), partial(is_data_input, pymc_model, arguments.names))
        return get_or_build(key, lambda: DensityBackends(PosteriorDensity(outcome.add_to(pymc_model), *arguments)))


def get_backends(
    priors: Priors, numbers: Mapping[str, Array], centring: CentringMap, series: Hashable | None
) -> DensityBackends:
    """Return the back ends of a model's density. ``numbers`` are its ``build.data_dependent_values``.

    Building the ``pm.Model`` would slow a small refit by a fifth. So after two consecutive refits of a ``series`` have
    had the same graph, later ones reuse it if the likelihood, the other arguments and the data's shapes all match.
    """
    arguments = _DensityArguments(
        [_without_data(block) for block in priors.layout],
        [*numbers, *containers.CENSORING_NAMES],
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
