"""The parametric likelihood as a PyTensor graph: the one that PyMC samples and ``fitfrail`` maximises."""

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt

from bayesfrail._types import Array, Tensor
from bayesfrail.kernels.likelihood import Inputs
from bayesfrail.likelihood.model import Model
from bayesfrail.likelihood.parameters import Parameters
from bayesfrail.ops.likelihood import ClusterLikelihood


def operation(model: Model) -> ClusterLikelihood:
    density = None if model.data.outcome.upper is None else model.frailty.density
    return ClusterLikelihood(model.baseline.kernel, model.frailty.kernel, density, model.aft, model.delayed_entry)


@np.errstate(divide="ignore")
def _log(times: Array | None) -> Array:
    return np.zeros(0) if times is None else np.log(times)


def arrays(model: Model) -> dict[str, Array]:
    """The data as the op takes them."""
    data = model.data
    covariates, offset = model.centred_rows(data.rows)
    values = {
        "offset": offset,
        "weights": data.cluster_weights,
        "covariates": covariates,
        "log_time": _log(data.outcome.time),
        "log_entry": _log(data.outcome.start),
        "log_upper": _log(data.outcome.upper),
        "exact": data.outcome.exact.astype(np.int64),
        "cluster": data.cluster,
        "stratum": data.rows.stratum,
        "basis": model.baseline.basis,
        "log_unit": np.array([model.scale.log_unit]),
    }
    return {name: np.ascontiguousarray(value) for name, value in values.items()}


def loglik(op: ClusterLikelihood, beta: Tensor, phi: Tensor, theta: Tensor, data: Mapping[str, Tensor]) -> list[Tensor]:
    """Each cluster's term, and their weighted sum."""
    named = {name: data[name] for name in Inputs._fields if name in data}
    found = op.named(Inputs(beta=beta, phi=phi, theta=pt.atleast_1d(theta), **named))
    return [found.terms, found.total[0]]


class Likelihood:
    """The op on one model's data."""

    def __init__(self, model: Model, design: Array | None = None) -> None:
        """``design`` replaces the centred covariates by a linear transformation of them."""
        self._data = arrays(model) | ({} if design is None else {"covariates": np.ascontiguousarray(design)})
        self._op = operation(model)

    def __call__(self, beta: Array, phi: Array, theta: float) -> tuple[Array, float, Array, Array, float]:
        """The clusters' terms, their weighted sum, and its gradient in beta, phi and theta."""
        inputs = Inputs(beta=beta.copy(), phi=phi.copy(), theta=np.array([theta]), **self._data)
        found = self._op.evaluate(inputs)
        return found.terms, found.total[0], found.by_beta, found.by_phi, found.by_theta[0]

    def terms(self, parameters: Parameters) -> Array:
        """Values by clusters."""
        result = np.empty((len(parameters), len(self._data["weights"])))
        for m in range(len(parameters)):
            result[m] = self(parameters.beta[m], parameters.phi[m], parameters.theta[m])[0]
        return result
