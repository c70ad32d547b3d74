"""The parametric likelihood of a model's own data, by the op that PyMC samples."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels.likelihood import Inputs
from bayesfrail.laws.baseline import Baseline
from bayesfrail.laws.effects import Effects
from bayesfrail.laws.frailty import Frailty
from bayesfrail.likelihood.model import Model
from bayesfrail.likelihood.parameters import Parameters
from bayesfrail.ops.likelihood import ClusterLikelihood

_ABSENT = np.zeros(0)


@dataclass(frozen=True)
class Laws:
    """What decides the form of a parametric likelihood, whatever its data."""

    baseline: Baseline
    frailty: Frailty
    effects: Effects
    delayed_entry: bool
    has_intervals: bool

    @classmethod
    def of(cls, model: Model) -> "Laws":
        event = model.event
        has_intervals = model.data.outcome.upper is not None
        return cls(event.parametric_baseline.law, model.frailty, event.effects, model.delayed_entry, has_intervals)

    def operation(self) -> ClusterLikelihood:
        """The op that computes it."""
        return ClusterLikelihood(
            baseline=self.baseline.kernel,
            frailty=self.frailty.kernel,
            density=self.frailty.density if self.has_intervals else None,
            accelerated=self.effects.moves_clock,
            delayed_entry=self.delayed_entry,
        )


@np.errstate(divide="ignore")
def _log(times: Array | None) -> Array:
    return _ABSENT if times is None else np.log(times)


class Evaluation(NamedTuple):
    """Each cluster's log-likelihood, their weighted sum, and that sum's gradient."""

    terms: Array
    total: float
    by_beta: Array
    by_phi: Array
    by_theta: float


class Likelihood:
    """The log-likelihood of a model, on its centred covariates or on a linear transformation of them."""

    def __init__(self, model: Model, covariates: Array | None = None) -> None:
        data = model.data
        outcome = data.outcome
        predictor = model.event.predictor
        baseline = model.event.parametric_baseline
        self._model = model
        self._op = Laws.of(model).operation()
        self._inputs = Inputs(
            beta=_ABSENT,
            offset=predictor.offset(data.rows),
            phi=_ABSENT,
            theta=_ABSENT,
            weights=data.cluster_weights,
            covariates=np.ascontiguousarray(predictor.covariates(data.rows) if covariates is None else covariates),
            log_time=_log(outcome.time),
            log_entry=_log(outcome.start),
            log_upper=_log(outcome.upper),
            exact=outcome.exact.astype(np.int64),
            cluster=np.ascontiguousarray(data.cluster),
            stratum=np.ascontiguousarray(data.rows.stratum),
            basis=baseline.law.basis,
            log_unit=np.array([baseline.scale.log_unit]),
        )

    def __call__(self, beta: Array, phi: Array, theta: float) -> Evaluation:
        """At one value of the parameters."""
        inputs = self._inputs._replace(
            beta=np.ascontiguousarray(beta), phi=np.ascontiguousarray(phi), theta=np.array([theta])
        )
        found = self._op.evaluate(inputs)
        return Evaluation(found.terms, found.total[0], found.by_beta, found.by_phi, found.by_theta[0])

    def terms(self, parameters: Parameters) -> Array:
        """Values by clusters."""
        model = self._model
        thetas = parameters.theta_in(model.data.rows.cluster_strata(model.data.cluster))
        result = np.empty((len(parameters), len(self._inputs.weights)))
        for k, (beta, phi, theta) in enumerate(zip(parameters.beta, parameters.phi, thetas)):
            inputs = self._inputs._replace(
                phi=np.ascontiguousarray(phi),
                theta=np.ascontiguousarray(theta),
                **model.event.predictor.kernel_inputs(beta, model.data.rows),
            )
            result[k] = self._op.evaluate(inputs).terms
        return result
