"""Clustered survival data as one PyMC random variable: rows by two, with a log-probability for each cluster."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.raise_op import Assert
from pytensor.tensor import TensorVariable

from bayesfrail._runtime.compat import draw_seed
from bayesfrail._runtime.private_names import _logprob, normalize_rng_param
from bayesfrail.bayes.distributions.arguments import ABSENT, ClusteredRVArguments, ClusteredRVSpec, is_absent
from bayesfrail.bayes.distributions.cluster_draws import make_draw_function
from bayesfrail.bayes.distributions.simulate_op import NumpyDrawOp
from bayesfrail.likelihood.parametric import LikelihoodSpec, MultiEventLikelihoodSpec
from bayesfrail.ops.base import as_float64_tensor
from bayesfrail.ops.likelihood import LikelihoodOpInputs, make_likelihood_op

_SIGNATURE = "[rng],(p),(s,k),(t),(o),(p,m),(n),(r),(a,b,d),(),(l),(e),(v),(c),(w),(q),(g,h),(i,j)->[rng],(n,two)"
_MISMATCH = (
    "The linear predictor, the clusters, the observed data and whatever else is given by row must have one row each, "
    "and theta one value or one for each cluster."
)


def factorize_labels(labels: TensorVariable) -> TensorVariable:
    """Of each label among the distinct ones, in their sorted order."""
    order = pt.argsort(labels)
    ordered = labels[order]
    is_new = pt.neq(ordered[1:], ordered[:-1]).astype("int64")
    in_order = pt.concatenate([np.zeros(1, np.int64), pt.cumsum(is_new)])
    return pt.zeros_like(in_order)[order].set(in_order)


def _for_every_row(given: ClusteredRVArguments, by_label: bool) -> ClusteredRVArguments:
    """With each row's cluster as a position, and what serves all the rows repeated for each."""
    rows = given.cluster.shape[0]

    def repeated(values: TensorVariable) -> TensorVariable:
        if values.type.shape[-1] != 1:
            return values
        *leading, _ = values.shape
        return pt.broadcast_to(values, (*leading, rows))

    cluster = factorize_labels(given.cluster) if by_label else given.cluster
    by_row = {name: repeated(getattr(given, name)) for name in ("offset", "covariates", "stratum", "start")}
    return given._replace(cluster=cluster, **by_row)


def _length(parameter: TensorVariable) -> int | TensorVariable:
    """As a number if it is known, so that a check of the data need not wait for the parameter's value."""
    known, *_ = parameter.type.shape
    return parameter.shape[0] if known is None else known


def _checked(given: ClusteredRVArguments, laws: LikelihoodSpec, *heights: TensorVariable) -> ClusteredRVArguments:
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
    if not isinstance(
        laws, MultiEventLikelihoodSpec
    ):  # whose form checks its own strata, and whose theta has the loadings too
        of_parameters.append(given.stratum.max() < _length(given.phi))
        of_parameters.append(pt.eq(_length(given.theta), 1) | pt.eq(_length(given.theta), clusters))
        if laws.predictor_map:
            of_data.append(pt.eq(terms, laws.predictor_map.indices[-1] + 1))
    if not is_absent(given.effects):
        of_data.append(pt.eq(given.effect_index.shape[1], rows) & (given.effect_index.min() >= 0))
        of_data.append(pt.eq(given.effect_index.shape, given.group_covariates.shape).all())
        of_parameters.append(given.effect_index.max() < _length(given.effects))
    check = Assert(_MISMATCH)
    return given._replace(
        cluster=check(given.cluster, pt.all(of_data)), offset=check(given.offset, pt.all(of_parameters))
    )


def _as_tensors(arguments: ClusteredRVArguments, by_label: bool) -> ClusteredRVArguments:
    """In the kernels' types, whatever ``floatX`` is."""
    tensors = ClusteredRVArguments(*map(as_float64_tensor, arguments))
    indices = ["stratum", "effect_index"] if by_label else ["stratum", "effect_index", "cluster"]
    return tensors._replace(**{name: pt.cast(getattr(arguments, name), "int64") for name in indices})


class ClusteredRV(SymbolicRandomVariable):
    """The op of such a variable. Its inputs are a generator, and then its ``ClusteredRVArguments``."""

    name = "shared_frailty"
    extended_signature = _SIGNATURE
    _print_name = ("SharedFrailty", "\\operatorname{SharedFrailty}")
    rv_spec: ClusteredRVSpec

    @classmethod
    def make_variable(cls, statement: ClusteredRVSpec, arguments: ClusteredRVArguments) -> TensorVariable:
        """A new variable."""
        rng = normalize_rng_param(None)
        outer = _as_tensors(arguments, statement.is_cluster_by_label)
        inner_rng = rng.type()
        inner = ClusteredRVArguments(*(pt.as_tensor_variable(argument).type() for argument in outer))
        next_rng, seed = draw_seed(inner_rng)
        draw = NumpyDrawOp(make_draw_function(statement), 2)
        draws = draw(seed, *_checked(_for_every_row(inner, statement.is_cluster_by_label), statement.likelihood_spec))
        kind = _JointRV if isinstance(statement.likelihood_spec, MultiEventLikelihoodSpec) else ClusteredRV
        op = kind(inputs=[inner_rng, *inner], outputs=[next_rng, draws.reshape((inner.cluster.shape[0], 2))])
        op.rv_spec = statement
        return op(rng, *outer)


class _JointRV(ClusteredRV):
    """It has a ``log_unit`` for each event."""

    extended_signature = _SIGNATURE.replace(",(),", ",(events),")


def get_rv_arguments(variable: TensorVariable) -> ClusteredRVArguments:
    """Those that a variable was made from."""
    _, *tensors = variable.owner.inputs
    return ClusteredRVArguments(*tensors)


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


def _with_effects(given: ClusteredRVArguments) -> ClusteredRVArguments:
    """As the likelihood takes them: after the coefficients, and after their covariates."""
    if is_absent(given.effects):
        return given
    beta = pt.concatenate([given.beta, given.effects])
    return given._replace(beta=beta, covariates=pt.concatenate([given.covariates, given.group_covariates]))


@_logprob.register(ClusteredRV)
def _cluster_terms(
    op: ClusteredRV, values: Sequence[TensorVariable], rng: TensorVariable, *tensors: TensorVariable, **kwargs: object
) -> TensorVariable:
    laws = op.rv_spec.likelihood_spec
    (value,) = values
    observed = pt.specify_shape(as_float64_tensor(value), (None, 2))
    given = _checked(
        _for_every_row(ClusteredRVArguments(*tensors), op.rv_spec.is_cluster_by_label), laws, observed.shape[0]
    )
    given = _with_effects(given)
    inputs = LikelihoodOpInputs(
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
        **_read(observed, given.start, laws.has_interval_censoring),
    )
    terms = make_likelihood_op(laws.kernel_spec()).apply_named(inputs).terms
    return terms if is_absent(given.counts) else terms * given.counts
