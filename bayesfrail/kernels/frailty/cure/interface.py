"""The signature of the kernels that replace the frailty integrals when rows may be cured."""

from typing import NamedTuple

from bayesfrail.kernels._numba.jit import IndexVector, Integer, KernelSignature, Matrix, OutVector, Vector
from bayesfrail.kernels.loglik.integrals.interval_censoring import IntervalEndpoints


class CureBlock(NamedTuple):
    """The rows of one block of whole clusters, at their exits or at their entries. The last four fields are outputs.

    Attributes
    ----------
    is_at_entry
        1 or 0. At entry no row has had its event, and the result is subtracted from the log-likelihood.
    cluster_and_event, n_layers
        As ``kernels.frailty.cluster_sums`` describes them.
    events, weights
        ``(n_clusters,)``.
    cumhaz, logit
        By row: the cumulative hazard if it is not cured, and the logit of the probability that it is cured.
    intervals
        Their ``log_upper`` is empty if no row is interval-censored.
    value, grad_theta
        By cluster, the log integral and its derivative, without the weight or the sign for entry.
    cumhaz_adjoint
        By row, the derivative of the clusters' signed, weighted sum in ``log(cumhaz)``, without the intervals' part.
    grad_logit
        By row; the derivative of that sum in ``logit`` is added to it.
    """

    is_at_entry: Integer
    cluster_and_event: IndexVector
    n_layers: Integer
    events: IndexVector
    weights: Vector
    cumhaz: Vector
    logit: Vector
    intervals: IntervalEndpoints
    value: OutVector
    grad_theta: OutVector
    cumhaz_adjoint: OutVector
    grad_logit: OutVector


class FrailtyIntegrator(NamedTuple):
    """A frailty distribution: its ``integrator``'s address, its table at ``theta``, and its density coefficients."""

    integrate: Integer
    table: Matrix
    density: Vector


# ``(block, integrator, theta, address)``, where the address, if there is a frailty, is that of
# ``cure.integrals.integrate_cure_clusters``.
cure_likelihood_kernel = KernelSignature(CureBlock, FrailtyIntegrator, "f i", allocates=True)
call_cure_likelihood = cure_likelihood_kernel.call_by_address
