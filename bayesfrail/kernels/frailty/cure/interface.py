"""What the likelihood asks for in place of the frailty integrals, when some of a block's rows may be cured."""

from typing import NamedTuple

from bayesfrail.kernels._numba.jit import IndexVector, Integer, KernelSignature, Matrix, OutVector, Vector
from bayesfrail.kernels.frailty.interval_censoring import IntervalEndpoints


class CureBlock(NamedTuple):
    """One block's rows, at their exits or at their entries. Kernels write to the last four members.

    Attributes
    ----------
    at_entry
        1 or 0. At entry no row has had its event, and what is found is taken from the likelihood.
    member, layers
        As ``kernels.loglik.arrangement`` describes them.
    events, weights
        By cluster.
    cumhaz, logit
        By row: its cumulative hazard if it is not cured, and the logit of its being so.
    intervals
        Their ``log_upper`` is empty if no row is interval-censored.
    value, d_theta
        By cluster, the log of its integral and the derivative. Neither is weighted, or has its sign.
    pull
        On ``cumhaz``, apart from the intervals' own.
    by_logit
        The derivative of the clusters' weighted sum is added to it.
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
    """A frailty law: the address of its ``integrator``, its table at ``theta``, and its ``density``."""

    integrate: Integer
    table: Matrix
    density: Vector


# ``(block, integrator, theta, address)``, where the last is that of ``cure_integrals.integrate`` if there is a frailty.
cure_likelihood_kernel = KernelSignature(CureBlock, FrailtyIntegrator, "f i", allocates=True)
call_cure_likelihood = cure_likelihood_kernel.call_by_address
