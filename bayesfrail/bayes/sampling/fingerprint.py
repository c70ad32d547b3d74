"""Structural fingerprints: hashable values that are equal only if two ``pm.Model`` graphs are the same function.

Containers, dataclasses, arrays and graphs are compared by their contents, and baselines and frailties by their class.
Anything else is compared by its own equality, which is identity for most objects. An object that cannot be hashed
matches nothing. So an unrecognised object may cause a false mismatch, but never a false match.

PyTensor's own comparisons are unsuitable. ``equal_computations`` needs both graphs, so would keep their data alive,
and ``OpFromGraph`` compares by identity in PyTensor 2 and ignores a subclass's attributes in PyTensor 3. The graph of
``model.logp()`` takes four times as long to build as the model, so the random variables are compared instead.
"""

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from hashlib import sha256

import numpy as np
import pymc as pm
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Constant, Op, Variable
from pytensor.scan.op import Scan
from pytensor.tensor.random.type import RandomType
from scipy import sparse

from bayesfrail._runtime.private_names import _logprob
from bayesfrail.distributions.baselines.base import Baseline
from bayesfrail.distributions.frailties.base import Frailty
from bayesfrail.likelihood.parametric import LikelihoodSpec
from bayesfrail.model.baselines import ModelBaseline


def fingerprint(value: object, is_placeholder: Callable[[Variable], bool] = lambda _: False) -> Hashable:
    """Return the fingerprint of any value. It omits the values of the graph inputs that ``is_placeholder`` picks."""
    walk = _Walk(is_placeholder)
    root = walk.describe(value)
    return root, tuple(walk.describe_variable(variable) for variable in walk.variables)


def _fields(instance: object) -> dict[str, object]:
    assert dataclasses.is_dataclass(instance)
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}


def _model_contents(model: pm.Model) -> dict[str, object]:
    """Return a model's public attributes, which exclude its coordinates, with each transform as its graphs."""
    transforms = {
        rv: [
            method(model.rvs_to_values[rv], *rv.owner.inputs) for method in (transform.backward, transform.log_jac_det)
        ]
        for rv, transform in model.rvs_to_transforms.items()
        if transform is not None
    }
    public = {name: value for name, value in vars(model).items() if not name.startswith("_") and not callable(value)}
    return public | {"rvs_to_transforms": transforms}


def _has_custom_logp(op: Op) -> bool:
    """Return whether an op's log-probability is the user's function, which may use values outside the graph."""
    return isinstance(op, CustomDistRV | CustomSymbolicDistRV) and not getattr(op, "inline_logprob", False)


class _Walk:
    """One pass through a value. A variable is described by its position in ``variables``, which grows on the way."""

    def __init__(self, is_placeholder: Callable[[Variable], bool]) -> None:
        self._is_placeholder = is_placeholder
        self._positions: dict[Variable, int] = {}
        self.variables: list[Variable] = []

    def _position(self, variable: Variable) -> int:
        if variable not in self._positions:
            self._positions[variable] = len(self.variables)
            self.variables.append(variable)
        return self._positions[variable]

    def describe_variable(self, variable: Variable) -> object:
        """Return a variable's type and name, with the op and inputs that compute it, or with its value."""
        node = variable.owner
        source: object = None
        if node is not None:
            source = self.describe(node.op), variable.index, tuple(map(self._position, node.inputs))
            if _has_custom_logp(node.op) and not isinstance(variable.type, RandomType):
                source = source, self.describe(_logprob(node.op, [variable.type()], *node.inputs))
        elif self._is_placeholder(variable) or isinstance(variable.type, RandomType):
            source = type(variable)
        elif isinstance(variable, Constant):
            source = self.describe(variable.data)
        elif isinstance(variable, SharedVariable):
            source = self.describe(variable.get_value(borrow=True))
        return variable.type, variable.name, source

    def describe(self, value: object) -> object:
        """Return a value's class and contents."""
        contents: object
        match value:
            case Variable():
                return Variable, self._position(value)
            case list() | tuple():
                return type(value), tuple(map(self.describe, value))
            case np.ndarray() | np.generic() if value.dtype != object:
                return value.dtype, value.shape, sha256(value.tobytes()).digest()
            case OpFromGraph():
                name = type(value).__name__
                kind = name if name == "LogitNormal" else type(value)  # PyMC makes a new class for each of those
                return kind, fingerprint(vars(value) | {"fgraph": (value.inner_inputs, value.inner_outputs)})
            case Scan():
                return Scan, fingerprint((value.info, value.truncate_gradient, value.inner_inputs, value.inner_outputs))
            case Mapping():
                contents = list(value.items())
            case slice():
                contents = value.start, value.stop, value.step
            case pm.Model():
                contents = _model_contents(value)
            case LikelihoodSpec():
                contents = _fields(value), value.kernel_spec()
            case Baseline() | ModelBaseline() | Frailty():
                contents = None  # their effect on a density is already in the graph and in kernel_spec()
            case _ if sparse.issparse(value):
                entries = sparse.coo_array(value)
                contents = entries.shape, entries.row, entries.col, entries.data
            case _ if dataclasses.is_dataclass(type(value)):
                contents = _fields(value)
            case _:
                return type(value), _if_hashable(value)
        return type(value), self.describe(contents)


def _if_hashable(value: object) -> object:
    """Return the value if it can be hashed, and otherwise a new object, which equals nothing else."""
    try:
        hash(value)
    except TypeError:
        return object()
    return value
