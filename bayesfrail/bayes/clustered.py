"""Clustered survival data as one PyMC random variable: rows by two, with a log-probability for each cluster."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.raise_op import Assert
from pytensor.tensor import TensorVariable

from bayesfrail._compat import draw_seed
from bayesfrail._internals import _logprob, normalize_rng_param
from bayesfrail._slices import end_to_end
from bayesfrail._types import Array, Numeric
from bayesfrail.bayes.simulate_op import Simulate
from bayesfrail.data.outcome import Outcome
from bayesfrail.data.several import SeveralData
from bayesfrail.errors import DataError
from bayesfrail.likelihood.baselines import ParametricBaseline
from bayesfrail.likelihood.model import Model
from bayesfrail.likelihood.parametric import JointLaws, Laws
from bayesfrail.ops.base import floats
from bayesfrail.ops.likelihood import Inputs, likelihood_op
from bayesfrail.simulate.population import Population
from bayesfrail.simulate.rivals import Rivals
from bayesfrail.simulate.schedule import Schedule
from bayesfrail.simulate.sides import with_sides

ABSENT = np.zeros(0)
_NO_SLOTS = np.zeros((0, 0), np.int64)
_SIGNATURE = "[rng],(p),(s,k),(t),(o),(p,m),(n),(r),(a,b,d),(),(l),(e),(v),(c),(w),(q),(g,h),(i,j)->[rng],(n,two)"
_MISMATCH = (
    "The linear predictor, the clusters, the observed data and whatever else is given by row must have one row each, "
    "and theta one value or one for each cluster."
)


def field_names(bounds: bool) -> list[str]:
    """Of the observed matrix's two columns."""
    return ["lower", "upper"] if bounds else ["time", "status"]


def as_columns(outcome: Outcome, bounds: bool) -> Array:
    """The observed matrix: time and status, or the ``bounds`` on each event's time."""
    if bounds:
        return np.column_stack([outcome.time, np.where(outcome.event, outcome.last_seen, np.inf)])
    return np.column_stack([outcome.time, outcome.status])


class Arguments(NamedTuple):
    """What the variable depends on, as tensors or arrays. One that the data do not need is empty.

    ``cluster`` sets the number of rows. Another argument by row may have a static length of 1, to serve them all.

    Attributes
    ----------
    beta, phi, theta, offset, covariates, stratum, basis, log_unit
        As the likelihood's ``Inputs``, but with ``log_unit`` as a scalar unless there are several events.
    cluster
        By row: a position from 0, or a label, as the ``Statement`` says.
    censoring_time, start, visits, between_visits
        The ``Schedule`` of a draw. Of them, only ``start`` enters the log-probability.
    counts
        What each cluster's log-probability is multiplied by.
    effects, group_covariates, effect_index
        Group effects; and slots by rows, what each row's are multiplied by and where they are among them.
    """

    beta: Array
    phi: Array
    theta: Array
    offset: Array
    covariates: Array
    cluster: Array
    stratum: Array
    basis: Array
    log_unit: Numeric
    censoring_time: Array
    start: Array = ABSENT
    visits: Array = ABSENT
    between_visits: Array = ABSENT
    counts: Array = ABSENT
    effects: Array = ABSENT
    group_covariates: Array = _NO_SLOTS
    effect_index: Array = _NO_SLOTS

    def of_groups(self) -> Array:
        """What the group effects add to each row's predictor."""
        return (self.group_covariates * self.effects[self.effect_index]).sum(axis=0)

    def with_groups_in_offset(self) -> "Arguments":
        """Of arrays."""
        return self._replace(offset=self.offset + self.of_groups()) if self.effects.size else self


class Source(NamedTuple):
    """The formula's model that a variable was built from, and the free variables that only stand in for others."""

    model: Model
    stand_ins: frozenset[str]


@dataclass(frozen=True, eq=False)
class Statement:
    """What a variable is, beside its ``Arguments``. Its op holds this, so it outlasts ``pm.do`` and the like.

    Attributes
    ----------
    laws : Laws
    baseline : ParametricBaseline
    by_label : bool
        Whether ``cluster`` holds labels, whose sorted order is the clusters'. Otherwise it holds positions.
    labels : pandas.Index, optional
        What the positions stand for, if they cannot change.
    estimated_censoring : bool
        Whether ``censoring_time`` holds lengths of follow-up, which other rows may draw from.
    source : Source, optional
    """

    laws: Laws
    baseline: ParametricBaseline
    by_label: bool = False
    labels: pd.Index | None = None
    estimated_censoring: bool = False
    source: Source | None = None


def positions(labels: TensorVariable) -> TensorVariable:
    """Of each label among the distinct ones, in their sorted order."""
    order = pt.argsort(labels)
    ordered = labels[order]
    is_new = pt.neq(ordered[1:], ordered[:-1]).astype("int64")
    in_order = pt.concatenate([np.zeros(1, np.int64), pt.cumsum(is_new)])
    return pt.zeros_like(in_order)[order].set(in_order)


def _for_every_row(given: Arguments, by_label: bool) -> Arguments:
    """With each row's cluster as a position, and what serves all the rows repeated for each."""
    rows = given.cluster.shape[0]

    def repeated(values: TensorVariable) -> TensorVariable:
        if values.type.shape[-1] != 1:
            return values
        *leading, _ = values.shape
        return pt.broadcast_to(values, (*leading, rows))

    cluster = positions(given.cluster) if by_label else given.cluster
    by_row = {name: repeated(getattr(given, name)) for name in ("offset", "covariates", "stratum", "start")}
    return given._replace(cluster=cluster, **by_row)


def _population(laws: Laws, given: Arguments) -> Population:
    """From the arrays of one event, whose offset holds any group effects."""
    predictor = laws.routes.steady(given.beta, given.covariates) + given.offset
    if any(np.isnan(values).any() for values in (given.phi, given.beta, predictor)):
        raise ValueError("Cannot draw: the linear predictor is NaN, or a baseline's parameter is out of its range.")
    steady = Population(laws.baseline, given.phi, given.stratum, predictor, laws.effects, float(given.log_unit))
    return with_sides(steady, laws.routes, given.beta, given.covariates)


@dataclass(frozen=True)
class _Draw:
    """New frailties and outcomes, in NumPy."""

    laws: Laws
    estimated_censoring: bool

    def _schedule(self, given: Arguments, rng: np.random.Generator) -> Schedule:
        rows = len(given.cluster)
        start = given.start if given.start.size else None

        def own_or_drawn(values: Array) -> Array:
            return values if len(values) == rows else rng.choice(values, rows)

        if self.estimated_censoring:
            limit = own_or_drawn(given.censoring_time) + (0.0 if start is None else start)
        elif len(given.censoring_time) in (1, rows):
            limit = np.broadcast_to(given.censoring_time, rows)
        else:
            raise DataError(f"There are {len(given.censoring_time):,} censoring times for {rows:,} rows.")
        if self.laws.has_intervals:
            return Schedule(limit, visits=given.visits, coarse=own_or_drawn(given.between_visits) > 0)
        if start is not None and (limit <= start).any():
            early = np.flatnonzero(limit <= start)
            raise DataError(f"The censoring time is not after the start in {early.size:,} rows, first in {early[0]}.")
        return Schedule(limit, start)

    def __call__(self, rng: np.random.Generator, *arrays: Array) -> Array:
        laws = self.laws
        given = Arguments(*arrays)
        laws.frailty.check_each(given.theta)
        population = _population(laws, given.with_groups_in_offset())
        schedule = self._schedule(given, rng)
        entry = schedule.start if laws.delayed_entry else None
        frailty = population.frailties(laws.frailty, given.theta, given.cluster, entry, rng)
        return as_columns(population.observe(frailty, schedule, rng), laws.has_intervals)


@dataclass(frozen=True)
class _JointDraw(_Draw):
    """The same for several events, whose rows are stacked. Each row ends with the first of them."""

    laws: JointLaws
    one_clock: bool

    def _populations(self, given: Arguments) -> Iterator[Population]:
        count = len(self.laws.parts)
        phis = end_to_end(own.strata * own.columns for own in self.laws.sizes)
        strata = end_to_end(own.strata for own in self.laws.sizes)
        coefficients = end_to_end(own.coefficients for own in self.laws.sizes)
        rows = end_to_end(len(given.cluster) // count for _ in range(count))
        given = given.with_groups_in_offset()
        for k, laws in enumerate(self.laws.parts):
            own = given._replace(
                beta=given.beta[coefficients[k]],
                phi=np.ascontiguousarray(given.phi[0, phis[k]]).reshape(-1, laws.baseline.size),
                offset=given.offset[rows[k]],
                covariates=given.covariates[coefficients[k], rows[k]],
                stratum=given.stratum[rows[k]] - strata[k].start,
                log_unit=np.ravel(given.log_unit)[k],
            )
            yield _population(laws, own)

    def __call__(self, rng: np.random.Generator, *arrays: Array) -> Array:
        laws = self.laws
        given = Arguments(*arrays)
        count = len(laws.parts)
        theta, others = np.split(given.theta, [1])
        laws.frailty.check_each(theta)
        loadings = np.append(1.0, others) if others.size else np.ones(count)
        rivals = Rivals(list(self._populations(given)), loadings, np.ones(count, bool), self.one_clock)
        schedule = self._schedule(given, rng)
        cluster, *_ = np.split(given.cluster, count)
        entry = schedule.split(count)[0].start if laws.delayed_entry else None
        frailty = rivals.frailties(laws.frailty, theta, cluster, entry, rng)
        return as_columns(rivals.observe(frailty, schedule, rng), bounds=False)


def _drawer(statement: Statement) -> _Draw:
    if statement.source is not None and isinstance(statement.laws, JointLaws):
        data = statement.source.model.data
        return _JointDraw(statement.laws, False, one_clock=isinstance(data, SeveralData) and not data.clock_fault)
    return _Draw(statement.laws, statement.estimated_censoring)


def _length(parameter: TensorVariable) -> int | TensorVariable:
    """As a number if it is known, so that a check of the data need not wait for the parameter's value."""
    known, *_ = parameter.type.shape
    return parameter.shape[0] if known is None else known


def _checked(given: Arguments, laws: Laws, *heights: TensorVariable) -> Arguments:
    """The kernels do not check bounds, and ``pm.set_data`` can change one array without the others.

    The data are checked apart from the parameters, so that constant rows stay constants.
    """
    rows = given.cluster.shape[0]
    clusters = given.cluster.max() + 1
    terms, covariate_rows = given.covariates.shape
    of_data = [pt.eq(height, rows) for height in (*heights, given.stratum.shape[0], covariate_rows)]
    of_data.append(pt.eq(given.start.shape[0], 0) | pt.eq(given.start.shape[0], rows))
    of_data.append((given.cluster.min() >= 0) & (given.stratum.min() >= 0))
    if not is_absent(given.counts):
        of_data.append(pt.eq(given.counts.shape[0], clusters))
    of_parameters = [pt.eq(_length(given.offset), rows), pt.eq(terms, _length(given.beta))]
    if laws.routes and not isinstance(laws, JointLaws):
        of_data.append(pt.eq(terms, laws.routes.places[-1] + 1))
    if not isinstance(laws, JointLaws):  # whose form checks its own strata, and whose theta has the loadings too
        of_parameters.append(given.stratum.max() < _length(given.phi))
        of_parameters.append(pt.eq(_length(given.theta), 1) | pt.eq(_length(given.theta), clusters))
    if not is_absent(given.effects):
        of_data.append(pt.eq(given.effect_index.shape[1], rows) & (given.effect_index.min() >= 0))
        of_data.append(pt.eq(given.effect_index.shape, given.group_covariates.shape).all())
        of_parameters.append(given.effect_index.max() < _length(given.effects))
    check = Assert(_MISMATCH)
    return given._replace(
        cluster=check(given.cluster, pt.all(of_data)), offset=check(given.offset, pt.all(of_parameters))
    )


def _as_tensors(arguments: Arguments, by_label: bool) -> Arguments:
    """In the kernels' types, whatever ``floatX`` is."""
    tensors = Arguments(*map(floats, arguments))
    indices = ["stratum", "effect_index"] if by_label else ["stratum", "effect_index", "cluster"]
    return tensors._replace(**{name: pt.cast(getattr(arguments, name), "int64") for name in indices})


class ClusteredRV(SymbolicRandomVariable):
    """The op of such a variable. Its inputs are a generator, and then its ``Arguments``."""

    name = "shared_frailty"
    extended_signature = _SIGNATURE
    _print_name = ("SharedFrailty", "\\operatorname{SharedFrailty}")
    statement: Statement

    @classmethod
    def make(cls, statement: Statement, arguments: Arguments) -> TensorVariable:
        """A new variable."""
        rng = normalize_rng_param(None)
        outer = _as_tensors(arguments, statement.by_label)
        inner_rng = rng.type()
        inner = Arguments(*(pt.as_tensor_variable(argument).type() for argument in outer))
        next_rng, seed = draw_seed(inner_rng)
        draw = Simulate(_drawer(statement), 2)
        draws = draw(seed, *_checked(_for_every_row(inner, statement.by_label), statement.laws))
        kind = _JointRV if isinstance(statement.laws, JointLaws) else ClusteredRV
        op = kind(inputs=[inner_rng, *inner], outputs=[next_rng, draws.reshape((inner.cluster.shape[0], 2))])
        op.statement = statement
        return op(rng, *outer)


class _JointRV(ClusteredRV):
    """It has a ``log_unit`` for each event."""

    extended_signature = _SIGNATURE.replace(",(),", ",(events),")


def arguments_of(variable: TensorVariable) -> Arguments:
    """Those that a variable was made from."""
    _, *tensors = variable.owner.inputs
    return Arguments(*tensors)


def is_absent(argument: TensorVariable) -> bool:
    """Whether it is one that the data do not need."""
    return argument.type.shape == ABSENT.shape


def _read(observed: TensorVariable, start: TensorVariable, bounds: bool) -> dict[str, TensorVariable]:
    """The likelihood's inputs that describe the outcome. An impossible row gets no time, and so its cluster -inf."""
    time = observed[:, 0]
    second = observed[:, 1]
    if bounds:
        exact = pt.eq(time, second)
        possible = time <= second
        log_upper = pt.log(pt.switch(exact | pt.isinf(second), 0.0, second))
    else:
        exact = pt.eq(second, 1)
        possible = exact | pt.eq(second, 0)
        log_upper = ABSENT
    possible &= (time < np.inf) & ((time > 0) | ~exact)
    if not is_absent(start):
        possible &= start <= time
    return {
        "log_time": pt.switch(possible, pt.log(time), np.nan),
        "log_entry": pt.log(start),
        "log_upper": log_upper,
        "exact": pt.cast(exact, "int64"),
    }


def _with_effects(given: Arguments) -> Arguments:
    """As the likelihood takes them: after the coefficients, and after their covariates."""
    if is_absent(given.effects):
        return given
    beta = pt.concatenate([given.beta, given.effects])
    return given._replace(beta=beta, covariates=pt.concatenate([given.covariates, given.group_covariates]))


@_logprob.register(ClusteredRV)
def _cluster_terms(
    op: ClusteredRV, values: Sequence[TensorVariable], rng: TensorVariable, *tensors: TensorVariable, **kwargs: object
) -> TensorVariable:
    laws = op.statement.laws
    (value,) = values
    observed = pt.specify_shape(floats(value), (None, 2))
    given = _checked(_for_every_row(Arguments(*tensors), op.statement.by_label), laws, observed.shape[0])
    given = _with_effects(given)
    inputs = Inputs(
        beta=given.beta,
        offset=given.offset,
        phi=given.phi,
        theta=given.theta,
        weights=pt.ones(given.cluster.max() + 1, "float64"),
        covariates=given.covariates,
        effect_index=given.effect_index,
        cluster=given.cluster,
        stratum=given.stratum,
        basis=given.basis,
        log_unit=pt.atleast_1d(given.log_unit),
        **_read(observed, given.start, laws.has_intervals),
    )
    terms = likelihood_op(laws.form()).named(inputs).terms
    return terms if is_absent(given.counts) else terms * given.counts
