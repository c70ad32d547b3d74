"""PyMC random variables whose draws come from the one simulator."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.raise_op import Assert

from bayesfrail._compat import draw_seed
from bayesfrail._internals import _logprob, normalize_rng_param
from bayesfrail._types import Array, Tensor
from bayesfrail.bayes.simulate_op import Simulate
from bayesfrail.data.outcome import Outcome
from bayesfrail.laws.baseline import Baseline
from bayesfrail.laws.effects import AFT, PH
from bayesfrail.laws.frailties import Frailty
from bayesfrail.likelihood.graph import loglik
from bayesfrail.ops.likelihood import ClusterLikelihood
from bayesfrail.simulate.population import Population
from bayesfrail.simulate.schedule import Schedule


def field_names(outcome: Outcome) -> list[str]:
    """Of the observed matrix's two columns."""
    return ["time", "status"] if outcome.upper is None else ["lower", "upper"]


def as_columns(outcome: Outcome) -> Array:
    """The observed matrix: time and status, or for interval data the two bounds."""
    if outcome.upper is None:
        return np.column_stack([outcome.time, outcome.status])
    return np.column_stack([outcome.time, np.where(outcome.event, outcome.last_seen, np.inf)])


@dataclass(frozen=True)
class Laws:
    baseline: Baseline
    frailty: Frailty
    intervals: bool
    aft: bool
    delayed_entry: bool
    counted: bool = False  # whether each cluster's log-probability is multiplied by its count

    def __call__(
        self, rng: np.random.Generator, beta: Array, phi: Array, theta: Array, offset: Array, design: Array,
        cluster: Array, stratum: Array, form: Array, start: Array, limit: Array, visits: Array, coarse: Array,
        counts: Array,
    ) -> Array:  # fmt: skip
        schedule = (
            Schedule(limit, None, visits, coarse > 0)
            if self.intervals
            else Schedule(limit, start if start.size else None)
        )
        population = Population(self.baseline, phi, stratum, beta @ design + offset, AFT if self.aft else PH, form[0])
        frailty = population.frailties(self.frailty, float(theta), cluster, start if self.delayed_entry else None, rng)
        return as_columns(schedule.observe(population.failures(frailty, schedule.start, rng)))


class ClusteredRV(SymbolicRandomVariable):
    """A whole data set, rows by 2, with one log-probability for each cluster."""

    name = "shared_frailty"
    extended_signature = "[rng],(p),(s,k),(),(n),(p,n),(n),(n),(f),(e),(n),(v),(c),(w)->[rng],(n,two)"
    _print_name = ("SharedFrailty", "\\operatorname{SharedFrailty}")
    laws: Laws

    @classmethod
    def make(cls, laws: Laws, *arguments: Tensor) -> Tensor:
        """Takes the arguments of ``Laws.__call__``."""
        rng, outer = normalize_rng_param(None), [pt.as_tensor_variable(x) for x in arguments]
        inner_rng, inner = rng.type(), [x.type() for x in outer]
        next_rng, seed = draw_seed(inner_rng)
        draws = Simulate(laws, 2)(seed, *inner).reshape((inner[3].shape[0], 2))
        op = cls(inputs=[inner_rng, *inner], outputs=[next_rng, draws])
        op.laws = laws
        return op(rng, *outer)


@_logprob.register(ClusteredRV)
def _cluster_terms(op: ClusteredRV, values: Sequence[Tensor], rng: Tensor, *inputs: Tensor, **kwargs: Any) -> Tensor:
    beta, phi, theta, offset, design, cluster, stratum, form, start, *_, counts = inputs
    laws, first, second = op.laws, values[0][:, 0], values[0][:, 1]
    exact = pt.eq(first, second) if laws.intervals else pt.eq(second, 1)
    upper = pt.switch(exact | pt.isinf(second), 0.0, second) if laws.intervals else np.zeros(0)
    data = {
        "offset": offset,
        "weights": pt.ones(cluster.max() + 1),
        "covariates": design,
        "log_time": pt.log(first),
        "log_entry": pt.log(start),
        "log_upper": pt.log(upper),
        "exact": pt.cast(exact, "int64"),
        "cluster": cluster,
        "stratum": stratum,
        "basis": laws.baseline.basis,
        "log_unit": form,
    }
    # The kernels do not check bounds, and pm.set_data can change one array without the others.
    rows, strata = offset.shape[0], phi.shape[0]
    agree = [pt.eq(x, rows) for x in (first.shape[0], cluster.shape[0], stratum.shape[0], design.shape[1])]
    agree += [pt.eq(design.shape[0], beta.shape[0]), pt.eq(start.shape[0] * (start.shape[0] - rows), 0)]
    agree += [cluster.min() >= 0, stratum.min() >= 0, stratum.max() < strata]
    data["offset"] = Assert("The linear predictor, the clusters and the observed data must have one row each.")(
        offset, *agree
    )
    likelihood = ClusterLikelihood(
        laws.baseline.kernel,
        laws.frailty.kernel,
        laws.frailty.density if laws.intervals else None,
        laws.aft,
        laws.delayed_entry,
    )
    terms = loglik(likelihood, beta, phi, theta, data)[0]
    return terms * counts if laws.counted else terms
