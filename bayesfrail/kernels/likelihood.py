"""The parametric likelihood: from the rows' hazards to the clusters' terms, and back for the gradient.

A cluster whose rows have ``d`` events at known times, with hazards ``h``, and whose cumulative hazards sum to the
*exposure* ``s``, has the log-likelihood ``sum(log h) + log((-1)**d L^(d)(s))``, where ``L`` is the frailty's Laplace
transform. A row that enters late has its cumulative hazard at entry taken out of ``s``. Under delayed entry those
instead sum to the exposure ``s0`` before entry, and ``log L(s0)`` is subtracted.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels import clusters, intervals
from bayesfrail.kernels.jets import LOG_CUMHAZ, LOG_HAZARD
from bayesfrail.kernels.jit import Kernel

_UNUSED: Any = None  # in place of a kernel that only a dropped branch calls


class Inputs(NamedTuple):
    """What the likelihood depends on: as arrays, or for the op as tensors.

    Attributes
    ----------
    beta, offset, phi, theta
        The parameters, in which there is a gradient. ``offset`` is by row, ``phi`` is strata by the baseline's
        parameters, and ``theta`` has one value, or one for each cluster.
    weights
        Of each cluster.
    covariates
        Covariates by rows.
    log_time
        Each row is known to have been free of the event until then.
    log_entry
        When each row came at risk. It is empty if all did so at time 0.
    log_upper
        For an event that is only known to lie in an interval, its end; ``-inf`` in other rows. It is empty if there
        are no such events.
    exact
        1 where the event happened at the row's time, and else 0.
    cluster, stratum
        By row, from 0.
    basis
        The baseline kernel's table.
    log_unit
        Of the baseline's clock. It has length 1.
    """

    beta: Array
    offset: Array
    phi: Array
    theta: Array
    weights: Array
    covariates: Array
    log_time: Array
    log_entry: Array
    log_upper: Array
    exact: Array
    cluster: Array
    stratum: Array
    basis: Array
    log_unit: Array


class Outputs(NamedTuple):
    """Each cluster's log-likelihood; their weighted sum, of length 1; and that sum's gradient in each parameter."""

    terms: Array
    total: Array
    by_beta: Array
    by_offset: Array
    by_phi: Array
    by_theta: Array


def compose(
    baseline: Kernel, frailty: Kernel, density: tuple[float, ...] | None, accelerated: bool, delayed_entry: bool
) -> Callable[[Inputs], tuple[Array, ...]]:
    """Chain the kernels into a function that gives the fields of ``Outputs``.

    ``density`` is the frailty's, if any row is interval-censored. The chain is valid both as Python and as numba, so
    that maximum likelihood compiles nothing for a new pair of laws. numba drops the branches that the arguments rule
    out, and their kernels are not compiled either.
    """
    aft = int(accelerated)
    has_intervals = density is not None

    curves = baseline.jitted
    laplace = frailty.jitted
    linear_predictor = clusters.linear_predictor.jitted
    on_clock = clusters.on_clock.jitted
    row_cumhaz = clusters.row_cumhaz.jitted
    cluster_sums = clusters.cluster_sums.jitted
    in_one_row = clusters.in_one_row.jitted
    cluster_terms = clusters.cluster_terms.jitted
    exit_pulls = clusters.exit_pulls.jitted
    entry_pull = clusters.entry_pull.jitted
    pull_back = clusters.pull_back.jitted
    coefficient_gradient = clusters.coefficient_gradient.jitted
    exposure_before_entry = clusters.exposure_before_entry.jitted if delayed_entry else _UNUSED
    group_gaps = clusters.group_gaps.jitted if has_intervals else _UNUSED
    upper_pull = clusters.upper_pull.jitted if has_intervals else _UNUSED
    revise = intervals.revise.jitted if has_intervals else _UNUSED

    def likelihood(data: Inputs) -> tuple[Array, ...]:
        size = data.weights.size
        by_own_theta = (data.theta.size, size // data.theta.size)  # as a frailty's kernel takes the clusters

        # From the rows to the clusters.
        predictor = linear_predictor(data.covariates, data.beta, data.offset)
        at_exit = curves(on_clock(data.log_time, predictor, data.log_unit, aft), data.stratum, data.phi, data.basis)
        cumhaz = row_cumhaz(at_exit, predictor, aft)
        at_entry = at_exit  # never read unless rows enter late, but numba needs its type
        entry_cumhaz = cumhaz[:0]
        if data.log_entry.size:
            on_entry_clock = on_clock(data.log_entry, predictor, data.log_unit, aft)
            at_entry = curves(on_entry_clock, data.stratum, data.phi, data.basis)
            entry_cumhaz = row_cumhaz(at_entry, predictor, aft)
        taken_out = entry_cumhaz[:0] if delayed_entry else entry_cumhaz
        events, exposure, log_hazards = cluster_sums(
            at_exit, cumhaz, taken_out, predictor, data.log_time, data.exact, data.cluster, size, aft
        )

        # The frailty integrals.
        integrals = laplace(events.reshape(by_own_theta), exposure.reshape(by_own_theta), data.theta)
        value, by_exposure, by_theta = in_one_row(*integrals)
        if has_intervals:
            on_upper_clock = on_clock(data.log_upper, predictor, data.log_unit, aft)
            at_upper = curves(on_upper_clock, data.stratum, data.phi, data.basis)
            upper_cumhaz = row_cumhaz(at_upper, predictor, aft)
            gaps, bounds, gap_rows = group_gaps(cumhaz, upper_cumhaz, data.log_upper, data.cluster, size)
            shape = np.array(density)
            by_gap = revise(
                events, exposure, data.theta, shape, gaps, bounds[:-1], bounds[1:], value, by_exposure, by_theta
            )
        if delayed_entry:
            before = exposure_before_entry(entry_cumhaz, data.cluster, size)
            integrals = laplace(np.zeros(by_own_theta, np.int64), before.reshape(by_own_theta), data.theta)
            entry_value, by_entry, entry_by_theta = in_one_row(*integrals)
        else:
            entry_value = entry_by_theta = value[:0]
            by_entry = by_exposure
        terms, total, total_by_theta = cluster_terms(
            data.weights, log_hazards, value, by_theta, entry_value, entry_by_theta, data.theta.size
        )

        # Back to the rows, and on to the parameters.
        on_cumhaz, on_hazard = exit_pulls(data.weights, by_exposure, cumhaz, data.exact, data.cluster)
        if has_intervals:
            on_upper = upper_pull(data.weights, by_gap, gap_rows, cumhaz, upper_cumhaz, data.cluster, on_cumhaz)
        by_predictor = np.zeros(predictor.size)
        by_phi = np.zeros(data.phi.shape)
        pull_back(at_exit, LOG_CUMHAZ, on_cumhaz, data.stratum, aft, by_predictor, by_phi)
        pull_back(at_exit, LOG_HAZARD, on_hazard, data.stratum, aft, by_predictor, by_phi)
        if has_intervals:
            pull_back(at_upper, LOG_CUMHAZ, on_upper, data.stratum, aft, by_predictor, by_phi)
        if entry_cumhaz.size:
            on_entry = entry_pull(data.weights, by_entry, entry_cumhaz, data.cluster)
            pull_back(at_entry, LOG_CUMHAZ, on_entry, data.stratum, aft, by_predictor, by_phi)
        by_beta = coefficient_gradient(data.covariates, by_predictor)
        return terms, total, by_beta, by_predictor, by_phi, total_by_theta

    return likelihood
