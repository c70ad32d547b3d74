"""Inspecting PyTensor graphs: their random variables, data containers (``pm.Data``), values and shapes.

``pymc.dims`` makes *xtensors*, whose axes have names. They are converted to plain tensors on the way in.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode
from pytensor.compile.ops import ViewOp
from pytensor.graph import Apply, FunctionGraph, Variable, clone_replace, graph_inputs, node_rewriter, rewrite_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import ancestors
from pytensor.graph.utils import MissingInputError
from pytensor.tensor import TensorLike, TensorType, TensorVariable
from pytensor.tensor.random.op import RNGConsumerOp

from bayesfrail._types import Array
from bayesfrail.ops.interpreter import InterpretedFunction

_TOLERANCE_IN_EPS = 4
_SHAPES_ONLY = Mode(linker="py", optimizer="fast_compile")  # finds a random variable's shape without drawing it


def is_xtensor(value: object) -> bool:
    """Return whether a value is an xtensor, without importing PyTensor's package of them."""
    return isinstance(value, Variable) and hasattr(value.type, "dims") and hasattr(value, "values")


def without_dims(value: TensorLike) -> TensorLike:
    """Return an xtensor as a plain tensor with its axes in the same order, and any other value unchanged."""
    return value.values if is_xtensor(value) else value


@node_rewriter([ViewOp])
def _remove_view(fgraph: FunctionGraph, node: Apply) -> list[Variable]:
    """Remove the view that names a deterministic, which would otherwise remain an xtensor."""
    return list(node.inputs)


def lower_xtensors(outputs: Sequence[Variable]) -> list[TensorVariable]:
    """Return the outputs as plain tensors, with any operations on xtensors rewritten as those on tensors."""
    if not any(map(is_xtensor, ancestors(outputs))):
        return list(outputs)
    copies = clone_replace([without_dims(output) for output in outputs])
    without_views = rewrite_graph(copies, include=(), custom_rewrite=in2out(_remove_view), clone=False)
    return rewrite_graph(without_views, include=("lower_xtensor",), clone=False)


def is_random_variable(variable: object) -> bool:
    """Return whether an object is a random variable itself, and not merely a function of one."""
    node = getattr(variable, "owner", None)
    return node is not None and isinstance(node.op, RNGConsumerOp)


def depends_on_random_variable(variables: Iterable[Variable]) -> bool:
    """Return whether any of the tensors is a random variable or a function of one."""
    return any(map(is_random_variable, ancestors(variables)))


def find_data_containers(outputs: Sequence[TensorVariable]) -> list[SharedVariable]:
    """Return the data containers that the tensors depend on."""
    shared = [leaf for leaf in graph_inputs(outputs) if isinstance(leaf, SharedVariable)]
    return [leaf for leaf in shared if isinstance(without_dims(leaf).type, TensorType)]


def current_value(name: str, tensor: TensorVariable) -> Array:
    """Evaluate a container, or a function of containers and constants. ``name`` is for the error message."""
    if depends_on_random_variable([tensor]):
        raise ValueError(f"{name} must be data, as an array or a pm.Data; it cannot depend on a random variable.")
    (value,) = InterpretedFunction([], lower_xtensors([tensor]))()
    return np.array(value)


def current_shape(tensor: TensorVariable) -> tuple[int, ...] | None:
    """Return a tensor's shape under the containers' current data, or None if it needs an input that has no value."""
    if None not in tensor.type.shape:
        return tensor.type.shape
    try:
        return tuple(pt.shape(*lower_xtensors([tensor])).eval(mode=_SHAPES_ONLY).tolist())
    except MissingInputError:
        return None


def axis_labels(model: pm.Model, name: str, axis: int) -> Sequence[object]:
    """Return the coordinates along one axis of a model's variable or container, or nothing if it has none."""
    dims = model.named_vars_to_dims.get(name) or ()
    return (model.coords.get(dims[axis]) or ()) if axis < len(dims) else ()


def to_labelled_dataset(model: pm.Model, values: Mapping[str, Array], leading: tuple[str, ...] = ()) -> xr.Dataset:
    """Return values of a model's variables with their dims and coordinates, after the ``leading`` dimensions."""
    variables = {}
    for name, array in values.items():
        named = list(model.named_vars_to_dims.get(name, ()))
        named += [None] * (np.ndim(array) - len(leading) - len(named))
        variables[name] = (*leading, *(dim or f"{name}_dim_{axis}" for axis, dim in enumerate(named))), array
    dataset = xr.Dataset(variables)
    labels = {dim: model.coords.get(dim) or range(length) for dim, length in dataset.sizes.items()}
    return dataset.assign_coords({dim: pd.Index(each, tupleize_cols=False).to_numpy() for dim, each in labels.items()})


def is_same_data(current: Array, original: Array) -> bool:
    """Return whether two arrays are equal but for rounding, whether to a container's ``floatX`` or by centring."""
    if current.shape != original.shape:
        return False
    magnitude = np.abs(original[np.isfinite(original)].astype(float)).max(initial=0.0)
    rtol = _TOLERANCE_IN_EPS * np.finfo(pytensor.config.floatX).eps
    return np.allclose(
        current, original, rtol=rtol, atol=_TOLERANCE_IN_EPS * np.finfo(float).eps * magnitude, equal_nan=True
    )
