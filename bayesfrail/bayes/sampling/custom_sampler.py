"""Sampling a custom ``pm.Model`` as a formula's is sampled: from a cached density, which needs no compiling.

The cache must serve the same model with other data. So the data are replaced by inputs in the graph of the model's
log-probability: each ``pm.Data``, each large constant, and all that depends only on those. The rest of the graph is the
cache's key, and the data are read again for each sample.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable, graph_inputs, rewrite_graph, vectorize_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorType, TensorVariable
from pytensor.tensor.einsum import Einsum
from pytensor.tensor.random.type import RandomType

from bayesfrail._runtime import compat, progress_bar, thread_pool
from bayesfrail._runtime.slices import consecutive_slices
from bayesfrail._types import Array
from bayesfrail.bayes.graphs import lower_xtensors
from bayesfrail.bayes.sampling import density_cache
from bayesfrail.bayes.sampling.density import DensityGraph
from bayesfrail.bayes.sampling.fingerprint import fingerprint
from bayesfrail.bayes.sampling.geometry.custom_search import CustomGeometry, find_geometry
from bayesfrail.bayes.sampling.geometry.modes import MISSED_MODE_ATTR
from bayesfrail.bayes.sampling.geometry.whitening import Whitening
from bayesfrail.bayes.sampling.importance import adaptive, scope
from bayesfrail.bayes.sampling.nuts import DensityBackends, SamplerSettings, TargetDensity
from bayesfrail.kernels._numba.jit import gc_disabled
from bayesfrail.ops.fixed_parts import MAX_SMALL_CONSTANT, find_fixed_parts, is_dense_tensor
from bayesfrail.ops.interpreter import GRAPH_BUILD_LOCK, InterpretedFunction
from bayesfrail.ops.linear_predictor import data_placeholder

_NEARLY_NORMAL_ERROR = 0.03  # a geometry's gradient_error, below which NUTS can take longer steps
_NEARLY_NORMAL_TARGET_ACCEPT = 0.8
_MIN_SEARCH_PAIRS = 2  # of searches for other modes
_IMPORTANCE_SEARCH_PAIRS = 4  # more, since no R-hat would show a mode that they miss
_TOLERANCE = 1e-6  # between the density and the model's own log-probability


class UnsuitableModelError(Exception):
    """The error for a model that only ``pm.sample`` can sample, or can say what is wrong with."""


@contextmanager
def _unsuitable_on_failure() -> Iterator[None]:
    """Leave a model to ``pm.sample`` on any error. A user's op may lack a gradient, or raise anything."""
    try:
        yield
    except Exception as error:
        raise UnsuitableModelError(repr(error)) from error


def _type_of_any_length(tensor: TensorVariable) -> TensorType:
    """Return a tensor's type without its long axes' lengths, so that other numbers of rows share a graph."""
    shape = [length if (length or 0) <= MAX_SMALL_CONSTANT else None for length in tensor.type.shape]
    return TensorType(tensor.dtype, shape)


def _rebuild(outputs: Sequence[Variable], replacements: Mapping[Variable, Variable]) -> list[Variable]:
    """Return a copy of a graph with some variables replaced, and with the static shapes that follow from that.

    An ``Einsum``, which is how ``pymc.dims`` multiplies matrices, is replaced by the ops inside it.
    """
    copies = dict(replacements)
    for node in toposort(outputs, blockers=list(replacements)):
        inputs = [copies.get(variable, variable) for variable in node.inputs]
        if isinstance(node.op, Einsum):
            results = compat.inline_inner_graph(node.op.make_node(*inputs))
        else:
            results = node.clone_with_new_inputs(inputs, strict=False).outputs
        for variable, copied in zip(node.outputs, results):
            copies.setdefault(variable, copied)
    return [copies.get(output, output) for output in outputs]


def _replace_data_by_inputs(logp: TensorVariable) -> tuple[TensorVariable, dict[TensorVariable, TensorVariable]]:
    """Return a graph that shares no array with the model, and the tensor of data that each of its inputs stands for."""
    leaves = [leaf for leaf in graph_inputs([logp]) if isinstance(leaf, Constant | SharedVariable)]
    if any(isinstance(leaf.type, RandomType) for leaf in leaves):
        raise UnsuitableModelError("its log-probability is random")
    data = []
    replacements = {}
    for leaf in leaves:
        value = leaf.data if isinstance(leaf, Constant) else leaf.get_value(borrow=True)
        if is_dense_tensor(leaf) and (isinstance(leaf, SharedVariable) or value.size > MAX_SMALL_CONSTANT):
            data.append(leaf)
        elif isinstance(leaf, SharedVariable) or isinstance(leaf.type, TensorType):
            replacements[leaf] = leaf.type.make_constant(value.copy())
    parts = {data_placeholder(_type_of_any_length(part)): part for part in find_fixed_parts([logp], data)}
    replacements |= {part: placeholder for placeholder, part in parts.items()}
    (without_data,) = _rebuild([logp], replacements)
    return without_data, parts


class CustomSampler:
    """The sampler of a custom model, for whatever its ``pm.Data`` containers hold when it is run.

    Its *point* is the free variables' unconstrained values, end to end. ``target_accept`` is the default for a
    posterior that is not nearly normal. The constructor and ``run`` raise ``UnsuitableModelError``.
    """

    @gc_disabled()
    def __init__(self, model: pm.Model, target_accept: float, seed: int = 0) -> None:
        if any(variable.dtype != "float64" for variable in model.value_vars):
            raise UnsuitableModelError("it has a variable that is discrete, or in single precision")
        self._model = model
        self._target_accept = target_accept
        self._seed = seed
        with GRAPH_BUILD_LOCK, pytensor.config.change_flags(traceback__limit=0), _unsuitable_on_failure():
            self._build()

    def _build(self) -> None:
        model = self._model
        initial = model.initial_point(self._seed)
        starts = [initial[model.rvs_to_values[free].name] for free in model.free_RVs]
        self._start = np.concatenate(starts, axis=None)
        self._shapes = [np.shape(start) for start in starts]
        in_priors = set(ancestors([parameter for free in model.free_RVs for parameter in free.owner.inputs]))
        self._is_hyperparameter = np.repeat([free in in_priors for free in model.free_RVs], list(map(np.size, starts)))

        point = pt.tensor("point", shape=self._start.shape, dtype="float64")
        logp, *constrained = self._at_point([model.logp(), *model.replace_rvs_by_values(model.free_RVs)], point)
        without_data, parts = _replace_data_by_inputs(logp)
        self._model_logp = InterpretedFunction([point], [logp])
        self._read_data = InterpretedFunction([], list(parts.values()))
        points = pt.dmatrix("points")
        self._constrain = InterpretedFunction([points], vectorize_graph(constrained, {point: points}))

        def build_backends() -> DensityBackends:
            # With the shapes inferred, checking the predictor's length does not need its value.
            simplified = rewrite_graph(without_data, include=("ShapeOpt", "canonicalize"), clone=False)
            return DensityBackends(DensityGraph(point, list(parts), simplified), is_custom=True)

        self.backends = density_cache.get_or_build(fingerprint((point, list(parts), without_data)), build_backends)

    def _at_point(self, outputs: Sequence[Variable], point: TensorVariable) -> list[TensorVariable]:
        """Return functions of the model's value variables as plain tensors that are functions of the point."""
        variables = [self._model.rvs_to_values[free] for free in self._model.free_RVs]
        replacements = {}
        for variable, span, shape in zip(variables, consecutive_slices(map(math.prod, self._shapes)), self._shapes):
            replacements[variable] = variable.type.filter_variable(point[span].reshape(shape))
        lowered = lower_xtensors(_rebuild(outputs, replacements))
        return _rebuild(lowered, {})  # for any Einsum that lowering has made

    def _logp(self, point: Array) -> float:
        """Return the model's own log-probability. Raise the model's error if its data do not fit together."""
        try:
            return float(*self._model_logp(point))
        except (AssertionError, IndexError):
            raise
        except Exception as error:
            raise UnsuitableModelError(repr(error)) from error

    def prepare(self, n_search_pairs: int) -> tuple[TargetDensity, CustomGeometry]:
        """Return the density of the model's present data, and the coordinates in which to sample it."""
        if not math.isfinite(self._logp(self._start)):
            raise UnsuitableModelError("its log-probability is not finite at the initial values")
        with _unsuitable_on_failure(), compat.without_contiguity_warning():
            self._constrain(self._start[None])
            target = TargetDensity(self.backends, self.backends.density.evaluate_inputs(self._read_data()))
            density = target.native_density(Whitening.linear(np.zeros(len(self._start)), np.zeros((0, 0))))
        with thread_pool.single_threaded_blas:
            geometry = find_geometry(density, self._start, self._is_hyperparameter, n_search_pairs, self._seed)
        # A safeguard against whatever the cache's key cannot see, such as an array inside a user's op.
        mode = geometry.whitening.mode
        height, _ = density(mode)
        if not math.isclose(height, self._logp(mode), rel_tol=_TOLERANCE, abs_tol=_TOLERANCE):
            raise UnsuitableModelError("the cached density is not its log-probability")
        return target, geometry

    def _nuts_options(self, geometry: CustomGeometry, user_options: Mapping[str, object]) -> dict[str, object]:
        is_nearly_normal = geometry.gradient_error < _NEARLY_NORMAL_ERROR
        target_accept = _NEARLY_NORMAL_TARGET_ACCEPT if is_nearly_normal else self._target_accept
        return {"target_accept": target_accept, **user_options}

    def _free_variables(self, z: Array, whitening: Whitening) -> dict[str, Array]:
        """Return each free variable's draws by name, from draws of ``z``, ``(..., size)``."""
        values = self._constrain(whitening.unwhiten(z.reshape(-1, z.shape[-1])))
        return {
            free.name: draws.reshape(*z.shape[:-1], *draws.shape[1:])
            for free, draws in zip(self._model.free_RVs, values)
        }

    def run_one_chain(self, settings: SamplerSettings, options: Mapping[str, object]) -> tuple[dict[str, Array], int]:
        """Return one chain's draws of each free variable, ``(n_draws, ...)``, and its number of divergences."""
        target, geometry = self.prepare(0)
        z, divergences = target.sample_one_chain(geometry.whitening, settings, self._nuts_options(geometry, options))
        settings.raise_if_interrupted(z[None])
        return self._free_variables(z, geometry.whitening), divergences

    def run(
        self, settings: SamplerSettings, options: Mapping[str, object]
    ) -> tuple[dict[str, dict[str, Array]], dict[str, xr.Dataset]]:
        """Sample by the method of the ``settings``. ``options`` go to NUTS.

        Return the free variables, each ``(n_chains, n_draws, ...)``, by group; and ArviZ's groups for ``z``.
        """
        by_importance = settings.method == scope.IMPORTANCE
        n_pairs = _IMPORTANCE_SEARCH_PAIRS if by_importance else max(settings.chains // 2, _MIN_SEARCH_PAIRS)
        with progress_bar.show_progress("Finding the mode"):
            target, geometry = self.prepare(n_pairs)
        whitening = geometry.whitening
        if not by_importance:
            groups = target.sample(whitening, settings, self._nuts_options(geometry, options))
        elif math.isfinite(geometry.gradient_error):
            groups = adaptive.sample_groups(target.native_density(whitening), settings)
        else:
            raise UnsuitableModelError(
                "it has a hierarchical prior or very many parameters, or its posterior has several modes or is far "
                "from normal"
            )
        z = groups["posterior"]["z"].values
        settings.raise_if_interrupted(z)
        if message := geometry.missed_mode_message(z):
            groups["sample_stats"] = groups["sample_stats"].assign_attrs({MISSED_MODE_ATTR: message})
        sampled = {name: group["z"].values for name, group in groups.items() if "z" in group}
        return {name: self._free_variables(draws, whitening) for name, draws in sampled.items()}, groups
