"""A ``pm.Model``'s log posterior as a function of one vector, with its data as arguments.

Nothing here knows what the priors or the likelihood are. It changes the model's own graph in three ways: the numbers
that depend on the data become arguments, so that one compilation serves every data set of a form; one *point* is
mapped to the model's unconstrained values; and what does not depend on that point is worked out beforehand.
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
    clone_replace,
    graph_inputs,
    graph_replace,
    rewrite_graph,
    vectorize_graph,
)
from pytensor.tensor import TensorType, TensorVariable

from bayesfrail._runtime.private_names import rewrite_pregrad
from bayesfrail._types import Array
from bayesfrail.bayes.sampling.geometry.partial_centring import PartialCentring
from bayesfrail.bayes.sampling.geometry.whitening import Whitening
from bayesfrail.kernels.tape import WhiteningMap
from bayesfrail.model.layout import ParameterBlock, ParameterLayout, Role
from bayesfrail.ops.interpreter import InterpretedFunction

_SCALES = (Role.HYPERPARAMETER, Role.GROUP_SDS, Role.CORRELATIONS)  # what the other variables are pooled by
_JOINED = "joined_inputs"
_NOT_FOR_TAPES = ("BlasOpt", "cxx_only", "local_pow_to_nested_squaring")


_Values = dict[Variable, TensorVariable]  # by a model's value variable


def _pool(
    standard: TensorVariable, location: TensorVariable, scale: TensorVariable, information: Array, pull: Array
) -> tuple[TensorVariable, TensorVariable]:
    """From standard deviations about the mean of a variable's posterior given its hyperparameters; and the log slope.

    Without information this is the non-centred form, and with much it is the centred one. So there is no funnel in
    either case.
    """
    gain = 1 + information * scale**2
    sd = scale / pt.sqrt(gain)
    return (location + pull * scale**2) / gain + sd * standard, pt.log(sd)


def _bend(straight: TensorVariable, knee: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    """``log(expm1(knee softplus(x)))``, and the log of its slope.

    On the log scale, a variance near 0 has a long tail and then a cliff. Sampled as ``x``, its ``log1p`` is logarithmic
    below the knee, which is about its standard error, and linear above.
    """
    strength = knee * pt.softplus(straight)
    log_shortfall = pt.log(-pt.expm1(-strength))
    return strength + log_shortfall, pt.log(knee) - pt.softplus(-straight) - log_shortfall


def _with_shared_constants(model: pm.Model, names: Collection[str]) -> pm.Model:
    """A copy in which the constants of these names are shared variables, which no rewrite will fold or merge."""
    graph, _ = fgraph_from_model(model)
    constants = [leaf for leaf in graph_inputs(graph.outputs) if isinstance(leaf, Constant) and leaf.name in names]
    shared = [pytensor.shared(constant.data, name=constant.name, shape=constant.type.shape) for constant in constants]
    graph.replace_all(zip(constants, shared), import_missing=True)
    return model_from_fgraph(graph, mutate_fgraph=True)


def _location_scale(model: pm.Model, name: str) -> list[TensorVariable]:
    """Of each element of a variable, as functions of the model's value variables."""
    variable = model[name]
    *_, location, scale = variable.owner.op.dist_params(variable.owner)
    by_element = [(parameter + np.zeros(variable.type.shape)).ravel() for parameter in (location, scale)]
    return model.replace_rvs_by_values(by_element)


def _fixed_parts(outputs: Sequence[TensorVariable], point: Variable, arguments: Collection[Variable]) -> list[Variable]:
    """The largest parts of a graph that depend on its ``arguments`` but not on ``point``."""
    varying = {point}
    fixed = set(arguments)
    parts = []
    for node in FunctionGraph(outputs=list(outputs), clone=False).toposort():
        only_tensors = all(isinstance(output.type, TensorType) for output in node.outputs)
        if not varying.isdisjoint(node.inputs) or not only_tensors:
            varying.update(node.outputs)
            parts += [variable for variable in node.inputs if variable in fixed]
        elif not fixed.isdisjoint(node.inputs):
            fixed.update(node.outputs)
    return list(dict.fromkeys(parts))


def _as_word(part: TensorVariable) -> TensorVariable:
    """In one of the two types of 8 bytes that a compiled density takes."""
    return part.astype("float64" if part.dtype.startswith("float") else "int64")


def _has_known_shape(variable: TensorVariable) -> bool:
    return None not in variable.type.shape


class WhitenedDensityGraph(NamedTuple):
    """A density's graph with the whitening in it. Its last inputs are those of ``PosteriorDensity.linear``."""

    z: TensorVariable
    inputs: list[TensorVariable]
    logp: TensorVariable
    gradient: TensorVariable


class PosteriorDensity:
    """The log posterior of every model that differs from one ``pm.Model`` only in some named numbers.

    Parameters
    ----------
    model : pymc.Model
        The first of them.
    layout : Layout
        Of its free variables.
    names : collection of str
        Of the containers and constants that may differ.
    bent : mapping
        The variables to sample through the knee, each with 1 if its weak end is its lower one, and -1 if its upper.
    pooled : collection of str
        The variables whose last two parameters are a location and a scale that depend on earlier variables.
    pooling : Pooling
        Of the group effects, whose deviates are the last variables.

    Attributes
    ----------
    point : TensorVariable
    inputs : list of TensorVariable
        The other inputs of the two below, whose values ``arguments`` gives.
    logp, gradient : TensorVariable
        Up to a constant, and in the point.
    """

    def __init__(
        self,
        model: pm.Model,
        layout: ParameterLayout,
        names: Collection[str],
        bent: Mapping[str, int],
        pooled: Collection[str],
        pooling: PartialCentring,
    ) -> None:
        model = _with_shared_constants(model, names)
        self._layout = layout
        self._bent = bent
        self._value_variables = {block.name: model.rvs_to_values[model[block.name]] for block in layout}
        self._location_scale = {name: _location_scale(model, name) for name in pooled}
        self.point = pt.tensor("point", shape=(layout.size,), dtype="float64")
        self._pooling = pooling
        self._deviates = layout.blocks_with_role(Role.GROUP_EFFECTS)
        self._spreads = model.replace_rvs_by_values(pooling.sd_and_correlations(model)) if self._deviates else []
        self._whitening = Whitening(
            covariance_root=pt.tensor("root", shape=(pooling.n_dense, pooling.n_dense), dtype="float64"),
            group_approximation=tuple(pooling.approximation_inputs),
            **{
                name: self.point.type(name)
                for name in ("mode", "softplus_scale", "log_unit", "information", "precision_times_mean")
            },
        )

        unconstrained, log_jacobian = self._unconstrained(self.point)
        logp = graph_replace(model.logp(), unconstrained) + log_jacobian
        shared = [leaf for leaf in graph_inputs([logp]) if isinstance(leaf, SharedVariable) and leaf.name in names]
        self._named = [variable.type(name=variable.name) for variable in shared]
        logp = rewrite_pregrad(graph_replace(logp, dict(zip(shared, self._named))))
        self._hoist(logp, pytensor.grad(logp, self.point))

        points = pt.dmatrix("points")
        constrained = model.replace_rvs_by_values([model[block.name] for block in layout])
        by_draw = vectorize_graph(constrained, self._unconstrained(points)[0])
        self._constrain = InterpretedFunction([points, *self._whitening.nonlinear_map_inputs()], by_draw)

    def _value(
        self, block: ParameterBlock, points: TensorVariable, values: _Values
    ) -> tuple[TensorVariable, TensorVariable]:
        """That of one block, given the ``values`` of those before it; and the log Jacobian."""
        span = self._layout.block_slice(block)
        value = points[..., span]
        log_jacobian = pt.zeros((), "float64")
        if block.name in self._location_scale:
            location, scale = vectorize_graph(self._location_scale[block.name], values)
            evidence = (self._whitening.information[span], self._whitening.precision_times_mean[span])
            value, log_slope = _pool(value, location, scale, *evidence)
            log_jacobian += log_slope.sum()
        if block.name in self._bent:
            value, log_slope = _bend(value, self._whitening.softplus_scale[span])
            value = self._bent[block.name] * value + self._whitening.log_unit[span]
            log_jacobian += log_slope.sum()
        return value, log_jacobian

    def _unconstrained(self, points: TensorVariable) -> tuple[_Values, TensorVariable]:
        """Each of the model's value variables, from points along the last axis; and the log Jacobian."""
        *leading, _ = points.shape
        values: _Values = {}
        log_slopes = []

        def add(block: ParameterBlock, value: TensorVariable, log_slope: TensorVariable | float = 0.0) -> None:
            variable = self._value_variables[block.name]
            values[variable] = value.reshape((*leading, *block.shape)).astype(variable.dtype)
            log_slopes.append(log_slope)

        for block in self._layout:
            if block.role in _SCALES:
                add(block, *self._value(block, points, values))
        first = points[..., : self._pooling.n_dense]
        if self._deviates:
            standard = {block.name: points[..., self._layout.block_slice(block)] for block in self._deviates}
            pooled = self._pooling.transform(first, standard, *vectorize_graph(self._spreads, values))
            first += pooled.dense_shift
            log_slopes.append(pooled.log_jacobian)
            for block in self._deviates:
                add(block, pooled.standardized_effects[block.name])
        for block in self._layout:
            if block.role not in (*_SCALES, Role.GROUP_EFFECTS):
                add(block, *self._value(block, first, values))
        return {variable: values[variable] for variable in self._value_variables.values()}, sum(log_slopes)

    def _hoist(self, logp: TensorVariable, gradient: TensorVariable) -> None:
        """Make inputs of the parts that are the same at every point."""
        arguments = [*self._named, *self._whitening.nonlinear_map_inputs()]
        parts = _fixed_parts([logp, gradient], self.point, arguments)
        words = [_as_word(part) for part in parts]
        self._prepare = InterpretedFunction(arguments, words)
        self.inputs = [word.type(name=f"input_{k}") for k, word in enumerate(words)]
        in_place_of = {part: given.astype(part.dtype) for part, given in zip(parts, self.inputs)}
        self.logp, self.gradient = clone_replace([logp, gradient], in_place_of)

    def input_values(self, numbers: Mapping[str, Array], whitening: Whitening) -> list[Array]:
        """The values of ``inputs``, for one model's named numbers."""
        named = [np.asarray(numbers[variable.name], variable.dtype) for variable in self._named]
        return [np.asarray(value) for value in self._prepare(*named, *whitening.nonlinear_map_inputs())]

    def rewritten_graph(self) -> FunctionGraph:
        """From the point and the inputs to ``logp`` and ``gradient``: made stable as PyMC would, but not fused."""
        graph = FunctionGraph([self.point, *self.inputs], [self.logp, self.gradient])
        rewrite_graph(graph, include=("canonicalize", "stabilize", "specialize"), exclude=_NOT_FOR_TAPES, clone=False)
        return graph

    def linear_map_inputs(self, linear: WhiteningMap) -> list[Array]:
        """The last inputs of ``in_z``: the mode and the root, and with group effects the rest of the linear map."""
        return list(linear) if self._deviates else [linear.mode, linear.covariance_root]

    @cached_property
    def whitened_graph(self) -> WhitenedDensityGraph:
        """For what compiles the graph as it is. Its products are too small for BLAS."""
        z = self.point.type("z")
        linear = WhiteningMap(
            self._whitening.mode, self._whitening.covariance_root, pt.dmatrix("axes"), pt.dvector("stretch")
        )
        dense = self._pooling.n_dense

        def lengthened(vector: TensorVariable) -> TensorVariable:
            if not self._deviates:
                return vector
            along = linear.stretch * (linear.stretch_axes * vector).sum(axis=1)
            return vector + pt.specify_shape((linear.stretch_axes * along[:, None]).sum(axis=0), self._layout.size)

        def turned(root: TensorVariable, vector: TensorVariable) -> TensorVariable:
            first = (root * vector[:dense]).sum(axis=1)
            return pt.concatenate([first, vector[dense:]]) if self._deviates else first

        point = linear.mode + turned(linear.covariance_root, lengthened(z))
        logp, by_point = graph_replace([self.logp, self.gradient], {self.point: point})
        return WhitenedDensityGraph(
            z,
            [*self.inputs, *self.linear_map_inputs(linear)],
            logp,
            lengthened(turned(linear.covariance_root.T, by_point)),
        )

    def constrained_values(self, z: Array, whitening: Whitening) -> Array:
        """The free variables on their own scales, draws by the layout, from draws of ``z``."""
        found = self._constrain(whitening.unwhiten(z), *whitening.nonlinear_map_inputs())
        named = dict(zip((block.name for block in self._layout), found))
        return self._layout.join(named, (len(z),))

    def unconstrained_values(self, z: Array, whitening: Whitening) -> Array:
        """As ``values``, but before the model's own transforms."""
        points = pt.dmatrix("points")
        values, _ = self._unconstrained(points)
        function = InterpretedFunction([points, *self._whitening.nonlinear_map_inputs()], list(values.values()))
        found = function(whitening.unwhiten(z), *whitening.nonlinear_map_inputs())
        return self._layout.join(dict(zip(self._value_variables, found)), (len(z),))

    def shared_variable_values(self, arguments: Sequence[Array]) -> dict[str, Array]:
        """Those of the shared variables of ``as_pymc`` by name, from those of the inputs of ``in_z``.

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
        """A model of the one variable ``z``, for any sampler."""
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
            replacements[self.whitened_graph.z] = pm.Flat("z", shape=self._layout.size)
            pm.Potential("posterior", graph_replace(self.whitened_graph.logp, replacements, strict=False))
        return model
