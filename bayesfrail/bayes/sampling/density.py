"""A ``pm.Model``'s log posterior as a function of one vector, with its data as arguments.

Nothing here knows what the priors or the likelihood are. The model's graph is changed in three ways:

- The numbers that depend on the data become arguments, so that one graph serves many data sets.
- The model's unconstrained values become a function of one vector, the *point*. The point is in turn a linear function
of the sampler's ``z``; ``geometry.whitening`` describes both maps.
- Whatever does not depend on the point is computed beforehand.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.model.fgraph import fgraph_from_model, model_from_fgraph
from pytensor.compile import SharedVariable
from pytensor.graph import (
    Constant,
    FunctionGraph,
    Variable,
    graph_inputs,
    graph_replace,
    rewrite_graph,
    vectorize_graph,
)
from pytensor.link.basic import Container
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType

from bayesfrail._runtime.private_names import rewrite_pregrad
from bayesfrail._types import Array
from bayesfrail.bayes.sampling.geometry.partial_centring import CentringMap
from bayesfrail.bayes.sampling.geometry.whitening import Whitening
from bayesfrail.kernels.tape import WhiteningMap
from bayesfrail.model.layout import ParameterBlock, ParameterLayout, Role
from bayesfrail.ops.fixed_parts import hoist_fixed_parts
from bayesfrail.ops.interpreter import InterpretedFunction

_SCALE_ROLES = (Role.HYPERPARAMETER, Role.GROUP_SDS, Role.CORRELATIONS)  # mapped first: others depend on them
_JOINED = "joined_inputs"
# Rewrites to leave out. The distributor takes most of the time on a graph with group terms, and leaves it larger.
_NOT_FOR_TAPES = ("BlasOpt", "cxx_only", "local_pow_to_nested_squaring", "local_greedy_distributor")


_Values = dict[Variable, TensorVariable]  # by a model's value variable


def _partially_centre(
    standardized: TensorVariable,
    location: TensorVariable,
    scale: TensorVariable,
    information: Array,
    precision_times_mean: Array,
) -> tuple[TensorVariable, TensorVariable]:
    """Return a partially centred hierarchical variable, and the log of its derivative in ``standardized``.

    The prior's ``location`` and ``scale``, and a normal likelihood of precision ``information``, give a conditional
    posterior. ``standardized`` is the distance from its mean, in its standard deviations. Without information this is
    the non-centred form, and with much it is the centred one, so there is no funnel in either case.
    """
    gain = 1 + information * scale**2
    sd = scale / pt.sqrt(gain)
    return (location + precision_times_mean * scale**2) / gain + sd * standardized, pt.log(sd)


def _softplus_transform(x: TensorVariable, softplus_scale: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    """Return ``log(expm1(softplus_scale * softplus(x)))``, and the log of its derivative in ``x``.

    On the log scale, a variance near 0 has a long tail and then a cliff. Sampled as ``x``, its ``log1p`` is on a log
    scale below ``softplus_scale``, which is about its standard error, and on a linear scale above.
    """
    log1p_value = softplus_scale * pt.softplus(x)
    log_shortfall = pt.log(-pt.expm1(-log1p_value))
    return log1p_value + log_shortfall, pt.log(softplus_scale) - pt.softplus(-x) - log_shortfall


def is_data_input(model: pm.Model, names: Collection[str], leaf: Variable) -> bool:
    """Return whether a leaf of a graph has one of the names, and is a constant or a data container of the model."""
    return leaf.name in names and (isinstance(leaf, Constant) or leaf in model.data_vars)


def _with_shared_constants(model: pm.Model, names: Collection[str]) -> tuple[pm.Model, list[SharedVariable]]:
    """Return a copy of the model, and its data inputs as shared variables, which no rewrite will fold or merge."""
    graph, _ = fgraph_from_model(model)
    constants = [leaf for leaf in graph_inputs(graph.outputs) if isinstance(leaf, Constant) and leaf.name in names]
    shared = [pytensor.shared(constant.data, name=constant.name, shape=constant.type.shape) for constant in constants]
    graph.replace_all(zip(constants, shared), import_missing=True)
    model = model_from_fgraph(graph, mutate_fgraph=True)
    return model, [*shared, *(container for container in model.data_vars if container.name in names)]


def _replace_shared(outputs: list[TensorVariable], arguments: Mapping[Container, Variable]) -> list[TensorVariable]:
    """Return the graphs with each shared variable replaced by its argument, or else by its current value.

    ``arguments`` are keyed by the variables' storage, which a clone shares.
    """
    replacements = {
        leaf: arguments[leaf.container] if leaf.container in arguments else leaf.type.make_constant(leaf.get_value())
        for leaf in graph_inputs(outputs)
        if isinstance(leaf, SharedVariable) and not isinstance(leaf.type, RandomType)
    }
    return graph_replace(outputs, replacements) if replacements else outputs


def _location_scale(model: pm.Model, name: str) -> list[TensorVariable]:
    """Return the prior's location and scale for each element of a variable, in terms of the value variables."""
    variable = model[name]
    *_, location, scale = variable.owner.op.dist_params(variable.owner)
    by_element = [(parameter + np.zeros(variable.type.shape)).ravel() for parameter in (location, scale)]
    return model.replace_rvs_by_values(by_element)


def _has_known_shape(variable: TensorVariable) -> bool:
    return None not in variable.type.shape


class WhitenedDensityGraph(NamedTuple):
    """The log density and its gradient in ``z``. ``inputs`` ends with ``DensityGraph.linear_map_inputs``."""

    z: TensorVariable
    inputs: list[TensorVariable]
    logp: TensorVariable
    gradient: TensorVariable


class DensityGraph:
    """A log density and its gradient, with whatever does not depend on the point computed beforehand.

    Parameters
    ----------
    point : TensorVariable
    arguments : list of TensorVariable
        The other inputs of ``logp``.
    logp : TensorVariable
    n_dense : int, optional
        The number of leading coordinates that a whitening's matrix applies to, if it is always the same.

    Attributes
    ----------
    point : TensorVariable
    inputs : list of TensorVariable
        The other inputs of ``logp`` and ``gradient``. ``evaluate_inputs`` gives their values.
    logp, gradient : TensorVariable
        The log posterior up to a constant, and its gradient in the point.
    """

    def __init__(
        self, point: TensorVariable, arguments: list[TensorVariable], logp: TensorVariable, n_dense: int | None = None
    ) -> None:
        self.point = point
        (self._size,) = point.type.shape
        self._n_dense = n_dense
        self._is_all_dense = n_dense == self._size
        logp = rewrite_pregrad(logp)
        hoisted = hoist_fixed_parts([logp, pytensor.grad(logp, point)], arguments, only_tensors=True)
        (self.logp, self.gradient), self.inputs, self._compute_inputs = hoisted

    def evaluate_inputs(self, arguments: Sequence[Array]) -> list[Array]:
        """Return the values of ``inputs``, from those of the arguments."""
        return [np.asarray(value) for value in self._compute_inputs(*arguments)]

    def rewritten_graph(self) -> FunctionGraph:
        """Return the graph of ``logp`` and ``gradient``, stabilised as PyMC would do, but with no ops fused."""
        graph = FunctionGraph([self.point, *self.inputs], [self.logp, self.gradient])
        rewrite_graph(graph, include=("canonicalize", "stabilize", "specialize"), exclude=_NOT_FOR_TAPES, clone=False)
        return graph

    def linear_map_inputs(self, linear: WhiteningMap) -> list[Array]:
        """Return the last inputs of ``whitened_graph``. They have no stretches if every coordinate is dense."""
        return [linear.mode, linear.covariance_root] if self._is_all_dense else list(linear)

    @cached_property
    def whitened_graph(self) -> WhitenedDensityGraph:
        """The density in ``z``, for back ends that compile a graph. Its matrix products are too small for BLAS."""
        z = self.point.type("z")
        root = pt.tensor("root", shape=(self._n_dense, self._n_dense), dtype="float64")
        linear = WhiteningMap(self.point.type("mode"), root, pt.dmatrix("axes"), pt.dvector("stretch"))
        n_dense = root.shape[0] if self._n_dense is None else self._n_dense

        def stretched(vector: TensorVariable) -> TensorVariable:
            if self._is_all_dense:
                return vector
            along = linear.stretch * (linear.stretch_axes * vector).sum(axis=1)
            return vector + pt.specify_shape((linear.stretch_axes * along[:, None]).sum(axis=0), self._size)

        def times_root(root: TensorVariable, vector: TensorVariable) -> TensorVariable:
            first = (root * vector[:n_dense]).sum(axis=1)
            return first if self._is_all_dense else pt.concatenate([first, vector[n_dense:]])

        point = linear.mode + times_root(linear.covariance_root, stretched(z))
        logp, grad_point = graph_replace([self.logp, self.gradient], {self.point: point})
        return WhitenedDensityGraph(
            z,
            [*self.inputs, *self.linear_map_inputs(linear)],
            logp,
            stretched(times_root(linear.covariance_root.T, grad_point)),
        )

    def shared_variable_values(self, arguments: Sequence[Array]) -> dict[str, Array]:
        """Return the values of ``to_pymc_model``'s shared variables by name, from the inputs of ``whitened_graph``.

        The inputs of known shape are joined in one, since nutpie takes seconds to compile each shared variable.
        """
        values = {}
        joined = []
        for variable, value in zip(self.whitened_graph.inputs, arguments):
            if _has_known_shape(variable):
                joined.append(value.ravel().astype(float))
            else:
                values[variable.name] = value
        return values | {_JOINED: np.concatenate(joined)}

    def to_pymc_model(self, arguments: Sequence[Array]) -> pm.Model:
        """Return the density as a ``pm.Model`` of the one variable ``z``, which any sampler can take."""
        shared = {
            name: pytensor.shared(value, name=name) for name, value in self.shared_variable_values(arguments).items()
        }
        replacements = {}
        first = 0
        for variable in self.whitened_graph.inputs:
            if _has_known_shape(variable):
                last = first + math.prod(variable.type.shape)
                value = shared[_JOINED][first:last].reshape(variable.type.shape).astype(variable.dtype)
                first = last
            else:
                value = shared[variable.name]
            replacements[variable] = pt.specify_shape(value, variable.type.shape)
        with pm.Model(model=None) as model:
            replacements[self.whitened_graph.z] = pm.Flat("z", shape=self._size)
            pm.Potential("posterior", graph_replace(self.whitened_graph.logp, replacements, strict=False))
        return model


class PosteriorDensity(DensityGraph):
    """The log posterior of every model that differs from one ``pm.Model`` only in its data inputs.

    The *data inputs* are the containers and the constants whose values depend on the data, such as a prior's scale.

    Parameters
    ----------
    model : pymc.Model
    blocks : sequence of ParameterBlock
        The free variables, in their order in the point.
    names : collection of str
        The names of the data inputs. Any other shared variable is fixed at its current value.
    softplus_signs : mapping
        The variables to sample through a softplus. The sign is 1 if the value that means no heterogeneity is a
        variable's lower bound, and -1 if it is the upper.
    hierarchical_names : collection of str
        The variables whose last two parameters are a location and a scale that depend on earlier variables.
    centring : CentringMap
        The partial centring of the group effects, whose standardised effects are the last variables.
    """

    def __init__(
        self,
        model: pm.Model,
        blocks: Sequence[ParameterBlock],
        names: Collection[str],
        softplus_signs: Mapping[str, int],
        hierarchical_names: Collection[str],
        centring: CentringMap,
    ) -> None:
        model, shared = _with_shared_constants(model, names)
        arguments = {variable.container: variable.type(name=variable.name) for variable in shared}
        layout = ParameterLayout(blocks)
        self._layout = layout
        self._softplus_signs = softplus_signs
        self._value_variables = {block.name: model.rvs_to_values[model[block.name]] for block in layout}
        self._location_scale = {
            name: _replace_shared(_location_scale(model, name), arguments) for name in hierarchical_names
        }
        self.point = pt.tensor("point", shape=(layout.size,), dtype="float64")
        self._centring = centring
        self._effect_blocks = layout.blocks_with_role(Role.GROUP_EFFECTS)
        self._sd_and_correlations = (
            _replace_shared(model.replace_rvs_by_values(centring.sd_and_correlations(model)), arguments)
            if self._effect_blocks
            else []
        )
        self._whitening = Whitening(
            covariance_root=pt.tensor("root", shape=(centring.n_dense, centring.n_dense), dtype="float64"),
            group_approximation=tuple(centring.approximation_inputs),
            **{
                name: self.point.type(name)
                for name in ("mode", "softplus_scale", "log_unit", "information", "precision_times_mean")
            },
        )

        unconstrained, log_jacobian = self._unconstrained(self.point)
        constrained = model.replace_rvs_by_values([model[block.name] for block in layout])
        logp, *constrained = _replace_shared([model.logp(), *constrained], arguments)
        logp = graph_replace(logp, unconstrained) + log_jacobian
        used = set(graph_inputs([logp, *constrained]))
        self._data_inputs = [argument for argument in arguments.values() if argument in used]
        self._arguments = [*self._data_inputs, *self._whitening.nonlinear_map_inputs()]
        super().__init__(self.point, self._arguments, logp, centring.n_dense)

        points = pt.dmatrix("points")
        by_draw = vectorize_graph(constrained, self._unconstrained(points)[0])
        self._constrain = InterpretedFunction([points, *self._arguments], by_draw)

    def _block_value(
        self, block: ParameterBlock, points: TensorVariable, values: _Values
    ) -> tuple[TensorVariable, TensorVariable]:
        """Return one block's unconstrained value, given the ``values`` of earlier blocks, and the log Jacobian."""
        span = self._layout.block_slice(block)
        value = points[..., span]
        log_jacobian = pt.zeros((), "float64")
        if block.name in self._location_scale:
            location, scale = vectorize_graph(self._location_scale[block.name], values)
            likelihood = (self._whitening.information[span], self._whitening.precision_times_mean[span])
            value, log_slope = _partially_centre(value, location, scale, *likelihood)
            log_jacobian += log_slope.sum()
        if block.name in self._softplus_signs:
            value, log_slope = _softplus_transform(value, self._whitening.softplus_scale[span])
            value = self._softplus_signs[block.name] * value + self._whitening.log_unit[span]
            log_jacobian += log_slope.sum()
        return value, log_jacobian

    def _unconstrained(self, points: TensorVariable) -> tuple[_Values, TensorVariable]:
        """Return the model's value variables at ``points``, ``(..., layout.size)``, and the log Jacobian."""
        *leading, _ = points.shape
        values: _Values = {}
        log_slopes = []

        def add(block: ParameterBlock, value: TensorVariable, log_slope: TensorVariable | float = 0.0) -> None:
            variable = self._value_variables[block.name]
            values[variable] = value.reshape((*leading, *block.shape)).astype(variable.dtype)
            log_slopes.append(log_slope)

        for block in self._layout:
            if block.role in _SCALE_ROLES:
                add(block, *self._block_value(block, points, values))
        dense = points[..., : self._centring.n_dense]
        if self._effect_blocks:
            sampled = {block.name: points[..., self._layout.block_slice(block)] for block in self._effect_blocks}
            centred = self._centring.transform(dense, sampled, *vectorize_graph(self._sd_and_correlations, values))
            dense += centred.dense_shift
            log_slopes.append(centred.log_jacobian)
            for block in self._effect_blocks:
                add(block, centred.standardized_effects[block.name])
        for block in self._layout:
            if block.role not in (*_SCALE_ROLES, Role.GROUP_EFFECTS):
                add(block, *self._block_value(block, dense, values))
        return {variable: values[variable] for variable in self._value_variables.values()}, sum(log_slopes)

    def _argument_values(self, numbers: Mapping[str, Array], whitening: Whitening) -> list[Array]:
        named = [np.asarray(numbers[variable.name], variable.dtype) for variable in self._data_inputs]
        return [*named, *whitening.nonlinear_map_inputs()]

    def input_values(self, numbers: Mapping[str, Array], whitening: Whitening) -> list[Array]:
        """Return the values of ``inputs``, from one model's data inputs, by name, and its whitening."""
        return self.evaluate_inputs(self._argument_values(numbers, whitening))

    def constrained_values(self, z: Array, numbers: Mapping[str, Array], whitening: Whitening) -> Array:
        """Return the free variables on their natural scales, ``(n_draws, layout.size)``, from draws of ``z``."""
        values = self._constrain(whitening.unwhiten(z), *self._argument_values(numbers, whitening))
        named = dict(zip((block.name for block in self._layout), values))
        return self._layout.join(named, (len(z),))

    def unconstrained_values(self, z: Array, numbers: Mapping[str, Array], whitening: Whitening) -> Array:
        """Return the free variables on PyMC's unconstrained scales, ``(n_draws, layout.size)``, from draws of ``z``."""
        points = pt.dmatrix("points")
        values, _ = self._unconstrained(points)
        function = InterpretedFunction([points, *self._arguments], list(values.values()))
        arrays = function(whitening.unwhiten(z), *self._argument_values(numbers, whitening))
        return self._layout.join(dict(zip(self._value_variables, arrays)), (len(z),))
