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
from bayesfrail.kernels.loglik.data import LikelihoodData, RowColumns, array_types, flatten
from bayesfrail.kernels.loglik.single_event import KernelParameters
from bayesfrail.likelihood.parametric import LikelihoodSpec, MultiEventLikelihoodSpec
from bayesfrail.ops import linear_predictor  # noqa: F401 (it registers a rewrite)
from bayesfrail.ops.base import as_float64_tensor
from bayesfrail.ops.likelihood import make_likelihood_op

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
    cluster = arguments.columns.cluster

    def repeat_for_rows(values: TensorVariable) -> TensorVariable:
        if values.type.shape[-1] != 1:
            return values
        *leading, _ = values.shape
        return pt.broadcast_to(values, (*leading, cluster.shape[0]))

    columns = RowColumns._make(map(repeat_for_rows, arguments.columns))
    return arguments._replace(
        columns=columns._replace(cluster=factorize_labels(cluster) if is_cluster_by_label else cluster),
        offset=repeat_for_rows(arguments.offset),
        start=repeat_for_rows(arguments.start),
    )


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
    columns = arguments.columns
    n_rows = columns.cluster.shape[0]
    n_clusters = columns.cluster.max() + 1
    n_covariates = columns.covariates.shape[0]
    row_counts = [column.shape[-1] for column in columns if not is_absent(column)]
    data_checks = [pt.eq(count, n_rows) for count in (*other_row_counts, *row_counts)]
    data_checks.append(pt.eq(arguments.start.shape[0], 0) | pt.eq(arguments.start.shape[0], n_rows))
    data_checks.append((columns.cluster.min() >= 0) & (columns.stratum.min() >= 0))
    if not is_absent(arguments.counts):
        data_checks.append(pt.eq(arguments.counts.shape[0], n_clusters))
    parameter_checks = [pt.eq(_length(arguments.offset), n_rows), pt.eq(n_covariates, _length(arguments.beta))]
    # With several events, the kernel's spec checks the strata, and theta also holds the loadings.
    if not isinstance(spec, MultiEventLikelihoodSpec):
        parameter_checks.append(columns.stratum.max() < _length(arguments.phi))
        parameter_checks.append(pt.eq(_length(arguments.theta), 1) | pt.eq(_length(arguments.theta), n_clusters))
        if spec.predictor_map:
            data_checks.append(pt.eq(n_covariates, spec.predictor_map.indices[-1] + 1))
    if not is_absent(arguments.effects):
        data_checks.append(columns.effect_index.min() >= 0)
        data_checks.append(pt.eq(columns.effect_index.shape[0], columns.group_covariates.shape[0]))
        parameter_checks.append(columns.effect_index.max() < _length(arguments.effects))
    check = Assert(_MISMATCH_MESSAGE)
    return arguments._replace(
        columns=columns._replace(cluster=check(columns.cluster, pt.all(data_checks))),
        offset=check(arguments.offset, pt.all(parameter_checks)),
    )


def _as_tensors(arguments: ClusteredRVArguments, is_cluster_by_label: bool) -> list[TensorVariable]:
    """Return the flattened arguments in the kernels' types, float64 and int64, whatever ``floatX`` is."""
    columns, *others = arguments
    dtypes = {name: dtype for name, (dtype, _) in array_types(RowColumns).items()}
    if is_cluster_by_label:
        dtypes["cluster"] = "float64"
    return [*map(pt.cast, columns, dtypes.values()), *map(as_float64_tensor, others)]


def _extended_signature(inputs: Sequence[TensorVariable]) -> str:
    """Return the signature from which PyMC learns that the inputs have no batch axes, and that a draw is a matrix."""
    axes = [",".join(f"input{i}_{k}" for k in range(tensor.ndim)) for i, tensor in enumerate(inputs)]
    return f"[rng],({'),('.join(axes)})->[rng],(n,two)"


class ClusteredRV(SymbolicRandomVariable):
    """The op of a clustered random variable. Its inputs are a generator and then the flat ``ClusteredRVArguments``."""

    name = "shared_frailty"
    _print_name = ("SharedFrailty", "\\operatorname{SharedFrailty}")
    rv_spec: ClusteredRVSpec

    @classmethod
    def make_variable(cls, rv_spec: ClusteredRVSpec, arguments: ClusteredRVArguments) -> TensorVariable:
        """Return a new random variable, ``(n_rows, 2)``, that is not yet in any model."""
        rng = normalize_rng_param(None)
        outer = _as_tensors(arguments, rv_spec.is_cluster_by_label)
        inner_rng = rng.type()
        inner = [tensor.type() for tensor in outer]
        next_rng, seed = draw_seed(inner_rng)
        draw = NumpyDrawOp(make_draw_function(rv_spec), 2)
        inner_arguments = ClusteredRVArguments.from_flat(inner)
        broadcast = _broadcast_to_rows(inner_arguments, rv_spec.is_cluster_by_label)
        draws = draw(seed, *flatten(_with_shape_checks(broadcast, rv_spec.likelihood_spec)))
        op = cls(
            inputs=[inner_rng, *inner],
            outputs=[next_rng, draws.reshape((inner_arguments.columns.cluster.shape[0], 2))],
            extended_signature=_extended_signature(inner),
        )
        op.rv_spec = rv_spec
        return op(rng, *outer)

    def link_mode(self, impl: str | None) -> Mode:
        """Return the mode that runs the inner graph, which only checks shapes and calls NumPy.

        PyTensor's own choice compiles each of its ops as C, for up to a minute, even if the outer graph is interpreted.
        """
        return Mode("py", SequentialGraphRewriter())


def get_rv_arguments(variable: TensorVariable) -> ClusteredRVArguments:
    """Return the tensors that a clustered variable was made from."""
    _, *tensors = variable.owner.inputs
    return ClusteredRVArguments.from_flat(tensors)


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


@_logprob.register(ClusteredRV)
def _clustered_logprob(
    op: ClusteredRV, values: Sequence[TensorVariable], rng: TensorVariable, *tensors: TensorVariable, **kwargs: object
) -> TensorVariable:
    """Return each cluster's log-probability with the frailty integrated out, ``(n_clusters,)``."""
    spec = op.rv_spec.likelihood_spec
    (value,) = values
    observed = pt.specify_shape(as_float64_tensor(value), (None, 2))
    arguments = ClusteredRVArguments.from_flat(tensors)
    if not op.rv_spec.is_clustered:
        arguments = arguments._replace(columns=arguments.columns._replace(cluster=pt.arange(observed.shape[0])))
    arguments = _broadcast_to_rows(arguments, op.rv_spec.is_cluster_by_label)
    arguments = _with_shape_checks(arguments, spec, observed.shape[0])
    parameters = KernelParameters(
        beta=arguments.beta if is_absent(arguments.effects) else pt.concatenate([arguments.beta, arguments.effects]),
        offset=arguments.offset,
        phi=arguments.phi,
        theta=arguments.theta,
        weights=pt.ones(arguments.columns.cluster.max() + 1, "float64"),
    )
    data = LikelihoodData(
        **_response_inputs(observed, arguments.start, spec.has_interval_censoring),
        basis=arguments.basis,
        log_unit=pt.atleast_1d(arguments.log_unit),
        columns=arguments.columns,
    )
    terms = make_likelihood_op(spec.kernel_spec()).apply_named(parameters, data).terms
    return terms if is_absent(arguments.counts) else terms * arguments.counts
