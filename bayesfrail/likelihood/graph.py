"""The parametric likelihood as a PyTensor graph: the one that PyMC samples and ``fitfrail`` maximises."""

import threading
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode

from bayesfrail._types import Array, Tensor
from bayesfrail.likelihood.model import Model, Parameters
from bayesfrail.ops.likelihood import ClusterLikelihood

DATA = ("weights", "design", "time", "other", "status", "cluster", "stratum", "basis", "form")
PYTHON = Mode(linker="py", optimizer=None)


def operation(model: Model) -> ClusterLikelihood:
    density = None if model.data.outcome.upper is None else model.frailty.density
    return ClusterLikelihood(model.baseline.kernel, model.frailty.kernel, density)


def arrays(model: Model) -> dict[str, Array]:
    """The data as the op takes them."""
    data, outcome = model.data, model.data.outcome
    design, offset = model.centred(data.rows)
    other = outcome.start if outcome.upper is None else outcome.upper
    with np.errstate(divide="ignore"):
        time, other = np.log(outcome.time), np.zeros(0) if other is None else np.log(other)
    form = np.array([model.aft, model.delayed_entry, model.scale.log_unit], float)
    values = (
        data.cluster_weights,
        design,
        time,
        other,
        outcome.status + outcome.bracketed,
        data.cluster,
        data.rows.stratum,
        model.baseline.basis,
        form,
    )
    return {"offset": offset, **{name: np.ascontiguousarray(value) for name, value in zip(DATA, values)}}


def loglik(op: ClusterLikelihood, beta: Tensor, phi: Tensor, theta: Tensor, data: Mapping[str, Tensor]) -> list[Tensor]:
    """Each cluster's term, and their weighted sum."""
    terms, total, *_ = op(beta, data["offset"], phi, pt.atleast_1d(theta), *(data[name] for name in DATA))
    return [terms, total[0]]


def interpret(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Callable[..., Any]:
    """A function on the Python linker, which builds at once where numba would take seconds. Safe across threads."""
    function = pytensor.function(list(inputs), list(outputs), mode=PYTHON, on_unused_input="ignore", trust_input=True)
    lock = threading.Lock()

    def call(*arguments: Array) -> Any:
        with lock, np.errstate(all="ignore"):
            return function(*arguments)

    return call


@cache
def _evaluator(op: ClusterLikelihood) -> Callable[..., Any]:
    kinds = [pt.dvector, pt.dvector, pt.dmatrix, pt.dvector, pt.dvector, pt.dmatrix, pt.dvector, pt.dvector]
    inputs = [kind() for kind in (*kinds, pt.lvector, pt.lvector, pt.lvector, pt.dtensor3, pt.dvector)]
    return interpret(inputs, op(*inputs))


class Likelihood:
    """The graph on one model's data."""

    def __init__(self, model: Model, design: Array | None = None) -> None:
        """``design`` replaces the centred covariates by a linear transformation of them."""
        values = arrays(model) | ({} if design is None else {"design": design})
        self._offset, self._data = values["offset"], [values[name] for name in DATA]
        self._function = _evaluator(operation(model))

    def __call__(self, beta: Array, phi: Array, theta: float) -> tuple[Array, float, Array, Array, float]:
        """The clusters' terms, their weighted sum, and its gradient in beta, phi and theta."""
        terms, total, d_beta, _, d_phi, d_theta = self._function(
            beta, self._offset, phi, np.array([theta]), *self._data
        )
        return terms, total[0], d_beta, d_phi, d_theta[0]

    def terms(self, parameters: Parameters) -> Array:
        """Values by clusters."""
        result = np.empty((len(parameters), len(self._data[0])))
        for m in range(len(parameters)):
            result[m] = self(parameters.beta[m], parameters.phi[m], parameters.theta[m])[0]
        return result
