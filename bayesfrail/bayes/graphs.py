"""Reading the tensors of a user's model."""

from collections.abc import Iterable, Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode
from pytensor.graph import Variable, graph_inputs
from pytensor.graph.traversal import ancestors
from pytensor.graph.utils import MissingInputError
from pytensor.tensor import TensorType, TensorVariable
from pytensor.tensor.random.op import RandomVariable

from bayesfrail._types import Array
from bayesfrail.ops.interpreter import InterpretedFunction

_ROUNDINGS = 4
_SHAPES_ONLY = Mode(linker="py", optimizer="fast_compile")  # finds a random variable's shape without drawing it


def is_random_variable(variable: object) -> bool:
    """Whether it is a random variable itself."""
    node = getattr(variable, "owner", None)
    return node is not None and isinstance(node.op, RandomVariable | SymbolicRandomVariable)


def depends_on_random_variable(variables: Iterable[Variable]) -> bool:
    """Whether any is a random variable or a function of one."""
    return any(map(is_random_variable, ancestors(variables)))


def find_data_containers(outputs: Sequence[TensorVariable]) -> list[SharedVariable]:
    """Those that some tensors depend on."""
    leaves = graph_inputs(outputs)
    return [leaf for leaf in leaves if isinstance(leaf, SharedVariable) and isinstance(leaf.type, TensorType)]


def current_value(name: str, tensor: TensorVariable) -> Array:
    """Of a container, or of a function of containers and constants."""
    if depends_on_random_variable([tensor]):
        raise ValueError(f"{name} must be data, as an array or a pm.Data; it cannot depend on a random variable.")
    (value,) = InterpretedFunction([], [tensor])()
    return np.array(value)


def current_shape(tensor: TensorVariable) -> tuple[int, ...] | None:
    """Under the data that the containers hold now; or None if it depends on an input that has no value."""
    if None not in tensor.type.shape:
        return tensor.type.shape
    try:
        return tuple(pt.shape(tensor).eval(mode=_SHAPES_ONLY).tolist())
    except MissingInputError:
        return None


def is_same_data(now: Array, then: Array) -> bool:
    """But for rounding, to ``floatX`` in a container and by any centring since."""
    if now.shape != then.shape:
        return False
    size = np.abs(then[np.isfinite(then)].astype(float)).max(initial=0.0)
    share = _ROUNDINGS * np.finfo(pytensor.config.floatX).eps
    return np.allclose(now, then, rtol=share, atol=_ROUNDINGS * np.finfo(float).eps * size, equal_nan=True)
