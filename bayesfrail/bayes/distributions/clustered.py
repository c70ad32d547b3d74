"""Clustered survival data as one PyMC random variable, ``(n_rows, 2)``, with a log-probability for each cluster."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.compile.mode import Mode
from pytensor.graph.rewriting.basic import SequentialGraphRewriter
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

# One entry for each field of ClusteredRVArguments, in order, after the generator.
_SIGNATURE = "[rng],(p),(s,k),(t),(o),(p,m),(n),(r),(a,b,d),(),(l),(e),(v),(c),(w),(q),(g,h),(i,j)->[rng],(n,two)"
_MISMATCH_MESSAGE = (
    "The linear predictor, the clusters, the observed data and whatever else is given by row must have one row each, "
    "and theta one value or one for each cluster."
)


def factorize_labels(labels: TensorVariable) -> TensorVariable:
    """Return each label's index among the sorted distinct labels, like the inverse of ``np.unique``."""
    order = pt.argsort(labels)
    ordered = labels[order]
    is_new = pt.neq(ordered[1:], ordered[:-1]).astype("int64")
    sorted_index = pt.concatenate([np.zeros(1, np.int64), pt.cumsum(is_new)])
    return pt.zeros_like(sorted_index)[order].set(sorted_index)


def _broadcast_to_rows(arguments: ClusteredRVArguments, is_cluster_by_label: bool) -> ClusteredRVArguments:
    """Return the arguments with clusters as indices, and each row axis of static length 1 broadcast to ``n_rows``."""
    n_rows = arguments.cluster.shape[0]

    def repeat_for_rows(values: TensorVariable) -> TensorVariable:
        if values.type.shape[-1] != 1:
            return values
        *leading, _ = values.shape
        return pt.broadcast_to(values, (*leading, n_rows))

    cluster = factorize_labels(arguments.cluster) if is_cluster_by_label else arguments.cluster
    broadcast = {
        name: repeat_for_rows(getattr(arguments, name)) for name in ("offset", "covariates", "stratum", "start")
    }
    return arguments._replace(cluster=cluster, **broadcast)


def _length(parameter: TensorVariable) -> int | TensorVariable:
    """Return a tensor's length, as an int if it is static, so that checking it does not need the tensor's value."""
    static_length, *_ = parameter.type.shape
    return parameter.shape[0] if static_length is None else static_length


def _with_shape_checks(
    arguments: ClusteredRVArguments, spec: LikelihoodSpec, *other_row_counts: TensorVariable
) -> ClusteredRVArguments:
    """Return the arguments with assertions that their lengths agree and their indices are in range.

    The kernels do not check bounds, and ``pm.set_data`` can change one array without the others. The data are checked
    apart from the parameters, so that constant rows stay constants.
    """
    n_rows = arguments.cluster.shape[0]
    n_clusters = arguments.cluster.max() + 1
    n_covariates, n_covariate_rows = arguments.covariates.shape
    data_checks = [pt.eq(count, n_rows) for count in (*other_row_counts, arguments.stratum.shape[0], n_covariate_rows)]
    data_checks.append(pt.eq(arguments.start.shape[0], 0) | pt.eq(arguments.start.shape[0], n_rows))
    data_checks.append((arguments.cluster.min() >= 0) & (arguments.stratum.min() >= 0))
    if not is_absent(arguments.counts):
        data_checks.append(pt.eq(arguments.counts.shape[0], n_clusters))
    parameter_checks = [pt.eq(_length(arguments.offset), n_rows), pt.eq(n_covariates, _length(arguments.beta))]
    # With several events, the kernel's spec checks the strata, and theta also holds the loadings.
    if not isinstance(spec, MultiEventLikelihoodSpec):
        parameter_checks.append(arguments.stratum.max() < _length(arguments.phi))
        parameter_checks.append(pt.eq(_length(arguments.theta), 1) | pt.eq(_length(arguments.theta), n_clusters))
        if spec.predictor_map:
            data_checks.append(pt.eq(n_covariates, spec.predictor_map.indices[-1] + 1))
    if not is_absent(arguments.effects):
        data_checks.append(pt.eq(arguments.effect_index.shape[1], n_rows) & (arguments.effect_index.min() >= 0))
        data_checks.append(pt.eq(arguments.effect_index.shape, arguments.group_covariates.shape).all())
        parameter_checks.append(arguments.effect_index.max() < _length(arguments.effects))
    check = Assert(_MISMATCH_MESSAGE)
    return arguments._replace(
        cluster=check(arguments.cluster, pt.all(data_checks)), offset=check(arguments.offset, pt.all(parameter_checks))
    )


def _as_tensors(arguments: ClusteredRVArguments, is_cluster_by_label: bool) -> ClusteredRVArguments:
    """Cast the arguments to the kernels' types, float64 and int64, whatever ``floatX`` is."""
    tensors = ClusteredRVArguments(*map(as_float64_tensor, arguments))
    indices = ["stratum", "effect_index"] if is_cluster_by_label else ["stratum", "effect_index", "cluster"]
    return tensors._replace(**{name: pt.cast(getattr(arguments, name), "int64") for name in indices})


class ClusteredRV(SymbolicRandomVariable):
    """The op of a clustered random variable. Its inputs are a generator and then the ``ClusteredRVArguments``."""

    name = "shared_frailty"
    extended_signature = _SIGNATURE
    _print_name = ("SharedFrailty", "\\operatorname{SharedFrailty}")
    rv_spec: ClusteredRVSpec

    @classmethod
    def make_variable(cls, rv_spec: ClusteredRVSpec, arguments: ClusteredRVArguments) -> TensorVariable:
        """Return a new random variable, ``(n_rows, 2)``, that is not yet in any model."""
        rng = normalize_rng_param(None)
        outer = _as_tensors(arguments, rv_spec.is_cluster_by_label)
        inner_rng = rng.type()
        inner = ClusteredRVArguments(*(pt.as_tensor_variable(argument).type() for argument in outer))
        next_rng, seed = draw_seed(inner_rng)
        draw = NumpyDrawOp(make_draw_function(rv_spec), 2)
        broadcast = _broadcast_to_rows(inner, rv_spec.is_cluster_by_label)
        draws = draw(seed, *_with_shape_checks(broadcast, rv_spec.likelihood_spec))
        op_class = _MultiEventRV if isinstance(rv_spec.likelihood_spec, MultiEventLikelihoodSpec) else ClusteredRV
        op = op_class(inputs=[inner_rng, *inner], outputs=[next_rng, draws.reshape((inner.cluster.shape[0], 2))])
        op.rv_spec = rv_spec
        return op(rng, *outer)

    def link_mode(self, impl: str | None) -> Mode:
        """Return the mode that runs the inner graph, which only checks shapes and calls NumPy.

        PyTensor's own choice compiles each of its ops as C, for up to a minute, even if the outer graph is interpreted.
        """
        return Mode("py", SequentialGraphRewriter())


class _MultiEventRV(ClusteredRV):
    """The op for several events, whose ``log_unit`` is a vector with one value for each event."""

    extended_signature = _SIGNATURE.replace(",(),", ",(events),")


def get_rv_arguments(variable: TensorVariable) -> ClusteredRVArguments:
    """Return the tensors that a clustered variable was made from."""
    _, *tensors = variable.owner.inputs
    return ClusteredRVArguments(*tensors)


def _response_inputs(observed: TensorVariable, start: TensorVariable, bounds: bool) -> dict[str, TensorVariable]:
    """Return the likelihood's inputs for the response. An impossible row gets a NaN time, and so its cluster -inf."""
    time = observed[:, 0]
    status_or_upper = observed[:, 1]
    if bounds:
        is_exact = pt.eq(time, status_or_upper)
        is_possible = time <= status_or_upper
        log_upper = pt.log(pt.switch(is_exact | pt.isinf(status_or_upper), 0.0, status_or_upper))
    else:
        is_exact = pt.eq(status_or_upper, 1)
        is_possible = is_exact | pt.eq(status_or_upper, 0)
        log_upper = ABSENT
    is_possible &= (time < np.inf) & ((time > 0) | ~is_exact)
    if not is_absent(start):
        is_possible &= start <= time
    return {
        "log_time": pt.switch(is_possible, pt.log(time), np.nan),
        "log_entry": pt.log(start),
        "log_upper": log_upper,
        "exact": pt.cast(is_exact, "int64"),
    }


def _append_group_effects(arguments: ClusteredRVArguments) -> ClusteredRVArguments:
    """Append the group effects to ``beta`` and their covariates to ``covariates``, as the likelihood takes them."""
    if is_absent(arguments.effects):
        return arguments
    beta = pt.concatenate([arguments.beta, arguments.effects])
    return arguments._replace(beta=beta, covariates=pt.concatenate([arguments.covariates, arguments.group_covariates]))


@_logprob.register(ClusteredRV)
def _clustered_logprob(
    op: ClusteredRV, values: Sequence[TensorVariable], rng: TensorVariable, *tensors: TensorVariable, **kwargs: object
) -> TensorVariable:
    """Return each cluster's log-probability with the frailty integrated out, ``(n_clusters,)``."""
    spec = op.rv_spec.likelihood_spec
    (value,) = values
    observed = pt.specify_shape(as_float64_tensor(value), (None, 2))
    arguments = _broadcast_to_rows(ClusteredRVArguments(*tensors), op.rv_spec.is_cluster_by_label)
    arguments = _append_group_effects(_with_shape_checks(arguments, spec, observed.shape[0]))
    response_inputs = _response_inputs(observed, arguments.start, spec.has_interval_censoring)
    inputs = LikelihoodOpInputs(
        beta=arguments.beta,
        offset=arguments.offset,
        phi=arguments.phi,
        theta=arguments.theta,
        weights=pt.ones(arguments.cluster.max() + 1, "float64"),
        covariates=arguments.covariates,
        effect_index=arguments.effect_index,
        cluster=arguments.cluster,
        stratum=arguments.stratum,
        basis=arguments.basis,
        log_unit=pt.atleast_1d(arguments.log_unit),
        **response_inputs,
    )
    terms = make_likelihood_op(spec.kernel_spec()).apply_named(inputs).terms
    return terms if is_absent(arguments.counts) else terms * arguments.counts
