"""Clustered survival data as one PyMC random variable: rows by two, with a log-probability for each cluster."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.raise_op import Assert
from pytensor.tensor import TensorVariable

from bayesfrail._compat import draw_seed
from bayesfrail._internals import _logprob, normalize_rng_param
from bayesfrail._types import Array
from bayesfrail.bayes.simulate_op import Simulate
from bayesfrail.data.outcome import Outcome
from bayesfrail.kernels.likelihood import Inputs
from bayesfrail.likelihood.parametric import Laws
from bayesfrail.simulate.population import Population
from bayesfrail.simulate.schedule import Schedule

_ABSENT = np.zeros(0)
_SIGNATURE = "[rng],(p),(s,k),(),(n),(p,n),(n),(n),(a,b,d),(),(n),(e),(v),(c),(w)->[rng],(n,two)"


def field_names(outcome: Outcome) -> list[str]:
    """Of the observed matrix's two columns."""
    return ["time", "status"] if outcome.upper is None else ["lower", "upper"]


def as_columns(outcome: Outcome) -> Array:
    """The observed matrix: time and status, or for interval data the two bounds."""
    if outcome.upper is None:
        return np.column_stack([outcome.time, outcome.status])
    return np.column_stack([outcome.time, np.where(outcome.event, outcome.last_seen, np.inf)])


class Arguments(NamedTuple):
    """What the variable depends on, as tensors or arrays. One that the data do not need is empty.

    Attributes
    ----------
    beta, phi, theta, offset, covariates, cluster, stratum, basis, log_unit
        As the likelihood's ``Inputs``, but with ``theta`` and ``log_unit`` as scalars.
    censoring_time, start, visits, between_visits
        The ``Schedule`` of a draw. Of them, only ``start`` enters the log-probability.
    counts
        What each cluster's log-probability is multiplied by.
    """

    beta: Array
    phi: Array
    theta: Array
    offset: Array
    covariates: Array
    cluster: Array
    stratum: Array
    basis: Array
    log_unit: Array
    censoring_time: Array
    start: Array = _ABSENT
    visits: Array = _ABSENT
    between_visits: Array = _ABSENT
    counts: Array = _ABSENT


@dataclass(frozen=True)
class _Draw:
    """New frailties and outcomes, in NumPy."""

    laws: Laws

    def __call__(self, rng: np.random.Generator, *arrays: Array) -> Array:
        laws = self.laws
        given = Arguments(*arrays)
        if laws.has_intervals:
            schedule = Schedule(given.censoring_time, visits=given.visits, coarse=given.between_visits > 0)
        else:
            schedule = Schedule(given.censoring_time, given.start if given.start.size else None)
        predictor = given.beta @ given.covariates + given.offset
        population = Population(laws.baseline, given.phi, given.stratum, predictor, laws.effects, float(given.log_unit))
        entry = schedule.start if laws.delayed_entry else None
        frailty = population.frailties(laws.frailty, float(given.theta), given.cluster, entry, rng)
        return as_columns(schedule.observe(population.failures(frailty, schedule.start, rng)))


class ClusteredRV(SymbolicRandomVariable):
    """The op of such a variable. Its inputs are a generator, and then its ``Arguments``."""

    name = "shared_frailty"
    extended_signature = _SIGNATURE
    _print_name = ("SharedFrailty", "\\operatorname{SharedFrailty}")
    laws: Laws
    counted: bool

    @classmethod
    def make(cls, laws: Laws, arguments: Arguments) -> TensorVariable:
        """A new variable."""
        rng = normalize_rng_param(None)
        outer = [pt.as_tensor_variable(argument) for argument in arguments]
        inner_rng = rng.type()
        inner = Arguments(*(argument.type() for argument in outer))
        next_rng, seed = draw_seed(inner_rng)
        draws = Simulate(_Draw(laws), 2)(seed, *inner).reshape((inner.offset.shape[0], 2))
        op = cls(inputs=[inner_rng, *inner], outputs=[next_rng, draws])
        op.laws = laws
        op.counted = arguments.counts is not _ABSENT
        return op(rng, *outer)


def _length(parameter: TensorVariable) -> int | TensorVariable:
    """As a number if it is known, so that a check of the data need not wait for the parameter's value."""
    known, *_ = parameter.type.shape
    return parameter.shape[0] if known is None else known


def _checked_offset(given: Arguments, observed: TensorVariable) -> TensorVariable:
    """The kernels do not check bounds, and ``pm.set_data`` can change one array without the others."""
    rows = given.offset.shape[0]
    terms, covariate_rows = given.covariates.shape
    heights = [observed.shape[0], given.cluster.shape[0], given.stratum.shape[0], covariate_rows]
    agree = [pt.eq(height, rows) for height in heights]
    agree.append(pt.eq(given.start.shape[0], 0) | pt.eq(given.start.shape[0], rows))
    agree.append((given.cluster.min() >= 0) & (given.stratum.min() >= 0))
    agree.append(pt.eq(terms, _length(given.beta)))
    agree.append(given.stratum.max() < _length(given.phi))
    check = Assert("The linear predictor, the clusters and the observed data must have one row each.")
    return check(given.offset, pt.all(agree))


@_logprob.register(ClusteredRV)
def _cluster_terms(
    op: ClusteredRV, values: Sequence[TensorVariable], rng: TensorVariable, *tensors: TensorVariable, **kwargs: object
) -> TensorVariable:
    given = Arguments(*tensors)
    (observed,) = values
    time = observed[:, 0]
    if op.laws.has_intervals:
        upper = observed[:, 1]
        exact = pt.eq(time, upper)
        log_upper = pt.log(pt.switch(exact | pt.isinf(upper), 0.0, upper))
    else:
        exact = pt.eq(observed[:, 1], 1)
        log_upper = _ABSENT

    inputs = Inputs(
        beta=given.beta,
        offset=_checked_offset(given, observed),
        phi=given.phi,
        theta=pt.atleast_1d(given.theta),
        weights=pt.ones(given.cluster.max() + 1),
        covariates=given.covariates,
        log_time=pt.log(time),
        log_entry=pt.log(given.start),
        log_upper=log_upper,
        exact=pt.cast(exact, "int64"),
        cluster=given.cluster,
        stratum=given.stratum,
        basis=given.basis,
        log_unit=pt.atleast_1d(given.log_unit),
    )
    terms = op.laws.operation().named(inputs).terms
    return terms * given.counts if op.counted else terms
