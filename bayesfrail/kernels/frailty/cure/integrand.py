"""The frailty integrand of a cluster whose censored rows may be cured, and where its modes lie in ``v = log w``.

Such a row, with the cumulative hazard ``H``, multiplies the integrand of ``kernels.frailty.quadrature.integrand`` by
``odds + exp(-w H)``, where the odds are those of cure. Every row's probability of not being cured is left to the
caller.

The product is not log-concave, and may have several modes. But it is a positive mixture of log-concave *components*,
one for each choice of the rows that are not cured, whose ``H`` add to the cluster's *exposure* (its summed cumulative
hazard). The component in which all are cured, without its odds, is the *envelope*.
"""

import math
from typing import NamedTuple

from bayesfrail._types import Array
from bayesfrail.kernels._numba.intrinsics import stack_allocator
from bayesfrail.kernels._numba.jit import (
    OutVector,
    inlined,
    inlined_fma,
    inlined_in_numba_ir,
    kernel_helper,
    reassociating_helper,
)
from bayesfrail.kernels.frailty.quadrature.integrand import (
    ClusterStatistics,
    LogFrailtyDensity,
    accurate_penalty,
    find_modes,
    guess_modes,
    interval_slice,
    interval_slope_and_curvature,
    log_interval_probability,
    new_batch,
)
from bayesfrail.kernels.special.cancellation_free import softplus
from bayesfrail.kernels.special.elementary import fast_exp, log

NODE_CHUNK_SIZE = 32  # the most nodes that are worked at once, which are enough for most clusters
new_node_vector = stack_allocator(NODE_CHUNK_SIZE)

MAX_ABS_LOGIT = 500.0  # logits are clipped to this, so that no factor overflows
# exp of minus this is negligible beside the smallest odds, and its products are not yet slow subnormal numbers.
MAX_CONDITIONAL_CUMHAZ = 550.0
_MAX_EXPONENT = 690.0  # exp overflows a little past this
_MAX_CUMHAZ = 1e280  # a sum of more than this could overflow

NEGLIGIBLE_LOG_DROP = 28.0  # a term whose log is so far below the largest's is 1e-12 of it, and no longer matters
_WIDENING = 1.5  # the factor between successive tries at how far the envelope's tail extends
# Narrowing a bracket once costs about as much as this many nodes, plus this many rows' factors at one node.
_NARROWING_NODES = 2.0
_NARROWING_ROWS = 50.0


class MaybeCuredArrays(NamedTuple):
    """The possibly cured rows of all clusters. Cluster ``i`` has the slice ``first_row[i]:stop_row[i]``.

    ``logit`` is within ``MAX_ABS_LOGIT`` of 0, and ``odds`` is its exponential.
    """

    cumhaz: Array
    logit: Array
    odds: Array
    first_row: Array
    stop_row: Array


class CureIntegrals(NamedTuple):
    """The clusters' log integrals, and their derivatives.

    Attributes
    ----------
    value, grad_exposure, grad_theta
        ``(n_clusters,)``.
    grad_interval_cumhaz
        ``(n_intervals,)``.
    cumhaz_adjoint
        By possibly cured row, the derivative in the log of its cumulative hazard.
    cure_probability
        By possibly cured row, the derivative in its logit, which is its probability of cure given its cluster's data.
    """

    value: OutVector
    grad_exposure: OutVector
    grad_theta: OutVector
    grad_interval_cumhaz: OutVector
    cumhaz_adjoint: OutVector
    cure_probability: OutVector


class CureIntegrand(NamedTuple):
    """One cluster's integrand.

    Attributes
    ----------
    frailty_power
        The power of ``w``: the number of events at known times, plus the density's ``linear_coef``.
    exposure
        The summed cumulative hazard of the rows that are known not to be cured.
    interval_cumhaz
        ``H(upper) - H(lower)`` of each interval-censored row.
    cumhaz, logit, odds
        By possibly cured row.
    """

    frailty_power: float
    exposure: float
    interval_cumhaz: Array
    cumhaz: Array
    logit: Array
    odds: Array


class ModeBracket(NamedTuple):
    """A range of ``v``. The integrand rises below ``low``, or is negligible there; and it falls above ``high``."""

    low: float
    high: float


class CureWorkspace(NamedTuple):
    """Scratch arrays, large enough for any one cluster.

    Attributes
    ----------
    survival
        ``(max_rows, NODE_CHUNK_SIZE)``: each possibly cured row's ``exp(-w H)`` at each node.
    grad_interval_cumhaz
        ``(NODE_CHUNK_SIZE, max_intervals)``: the gradient of ``log_interval_probability`` at each node.
    cluster_indices
        Two integers, for a batch of two components.
    """

    survival: Array
    grad_interval_cumhaz: Array
    cluster_indices: Array


@inlined
def clip_logit(logit: float) -> float:
    """Clip a logit to within ``MAX_ABS_LOGIT`` of 0. NaN passes through."""
    logit = -MAX_ABS_LOGIT if logit < -MAX_ABS_LOGIT else logit
    return MAX_ABS_LOGIT if logit > MAX_ABS_LOGIT else logit


@inlined_fma
def survival_from_cumhaz(cumhaz: float) -> float:
    """Return ``exp(-cumhaz)``, or 0 where that cannot matter."""
    survival = fast_exp(-cumhaz)
    return 0.0 if cumhaz >= MAX_CONDITIONAL_CUMHAZ else survival


@inlined
def conditional_cumhaz(w: float, cumhaz: float) -> float:
    """Return ``w * cumhaz``, capped so that it stays finite."""
    scaled_cumhaz = w * cumhaz
    return MAX_CONDITIONAL_CUMHAZ if scaled_cumhaz > MAX_CONDITIONAL_CUMHAZ else scaled_cumhaz


@inlined_fma
def frailty_from_log(v: float) -> float:
    """Return ``exp(v)``, kept above 0 and finite."""
    return fast_exp(min(v, _MAX_EXPONENT))


@inlined_in_numba_ir
def make_cure_integrand(
    clusters: ClusterStatistics, maybe_cured: MaybeCuredArrays, frailty: LogFrailtyDensity, i: int
) -> CureIntegrand:
    rows = slice(maybe_cured.first_row[i], maybe_cured.stop_row[i])
    return CureIntegrand(
        frailty_power=clusters.events[0, i] + frailty.linear_coef,
        exposure=clusters.exposure[0, i],
        interval_cumhaz=clusters.interval_cumhaz[interval_slice(clusters, i)],
        cumhaz=maybe_cured.cumhaz[rows],
        logit=maybe_cured.logit[rows],
        odds=maybe_cured.odds[rows],
    )


@inlined_fma
def _log_envelope(v: float, w: float, integrand: CureIntegrand, frailty: LogFrailtyDensity) -> float:
    """Return the log envelope, without the intervals' part and the density's constant."""
    precision = 1 / frailty.theta
    return integrand.frailty_power * v - w * integrand.exposure - accurate_penalty(v, w, frailty) * precision


@kernel_helper
def log_envelope_at(
    v: float, added_exposure: float, integrand: CureIntegrand, frailty: LogFrailtyDensity, workspace: CureWorkspace
) -> float:
    """Return the log envelope at ``v``; or, with ``added_exposure``, the log of a component without its odds."""
    w = frailty_from_log(v)
    return (
        _log_envelope(v, w, integrand, frailty)
        - w * added_exposure
        + log_interval_probability(w, integrand.interval_cumhaz, workspace.grad_interval_cumhaz[0])
    )


@inlined_fma
def evaluate_node_chunk(
    v: Array,
    integrand: CureIntegrand,
    frailty: LogFrailtyDensity,
    workspace: CureWorkspace,
    w: Array,
    envelope: Array,
    log_integrand: Array,
) -> None:
    """Fill ``w``, the log ``envelope``, ``log_integrand`` and the workspace at one chunk of nodes ``v``."""
    product = new_node_vector()
    size = v.size
    for n in range(size):
        w[n] = frailty_from_log(v[n])
        envelope[n] = _log_envelope(v[n], w[n], integrand, frailty)
        log_integrand[n] = 0.0
        product[n] = 1.0
    for n in range(size if integrand.interval_cumhaz.size else 0):
        envelope[n] += log_interval_probability(w[n], integrand.interval_cumhaz, workspace.grad_interval_cumhaz[n])

    log_product_bound = 0.0
    for j in range(integrand.cumhaz.size):
        log_factor_bound = abs(integrand.logit[j]) + 1
        if log_product_bound + log_factor_bound > _MAX_EXPONENT:  # move the product into its log while it is in range
            log_product_bound = 0.0
            for n in range(size):
                log_integrand[n] += log(product[n])
                product[n] = 1.0
        log_product_bound += log_factor_bound
        cumhaz = integrand.cumhaz[j]
        odds = integrand.odds[j]
        for n in range(size):
            survival = survival_from_cumhaz(w[n] * cumhaz)
            workspace.survival[j, n] = survival
            product[n] *= odds + survival
    for n in range(size):
        log_integrand[n] += log(product[n]) + envelope[n]


@kernel_helper
def _component_modes(
    larger_exposure: float,
    smaller_exposure: float,
    clusters: ClusterStatistics,
    frailty: LogFrailtyDensity,
    i: int,
    workspace: CureWorkspace,
) -> ModeBracket:
    """Return the modes of two components of cluster ``i``, given the exposure that each adds to the envelope's."""
    workspace.cluster_indices[0] = workspace.cluster_indices[1] = i
    batch = new_batch(clusters, frailty, workspace.cluster_indices, 0, 2)
    batch.exposure[0, 0] += larger_exposure
    batch.exposure[0, 1] += smaller_exposure
    guess_modes(batch, frailty)
    guess_is_exact = frailty.exp_coef == 1 and clusters.interval_cumhaz.size == 0
    if not guess_is_exact:
        find_modes(batch, clusters, frailty)
    return ModeBracket(low=batch.mode[0], high=batch.mode[1])


@inlined
def max_added_exposure(integrand: CureIntegrand) -> float:
    """Return the exposure added if no row is cured. A row whose cumulative hazard is infinite is certainly cured."""
    total = 0.0
    for cumhaz in integrand.cumhaz:
        total += min(cumhaz, _MAX_CUMHAZ) if cumhaz < math.inf else 0.0
    return total


@inlined
def bracket_modes(
    integrand: CureIntegrand, clusters: ClusterStatistics, frailty: LogFrailtyDensity, i: int, workspace: CureWorkspace
) -> ModeBracket:
    """Return a bracket of all the modes: from that of the component with no row cured to that with all cured."""
    return _component_modes(max_added_exposure(integrand), 0.0, clusters, frailty, i, workspace)


@kernel_helper
def curvature_at_mode(mode: float, integrand: CureIntegrand, frailty: LogFrailtyDensity) -> float:
    """Return minus the second derivative of the log of a component that peaks at ``mode``.

    It is greater at a lower mode.
    """
    w = frailty_from_log(mode)
    from_density = frailty.exp_coef + frailty.neg_exp_coef * (2 / w - 1) + frailty.square_coef * (1 - mode)
    interval_slope, interval_curvature = interval_slope_and_curvature(w, integrand.interval_cumhaz)
    return max(integrand.frailty_power + from_density / frailty.theta + interval_slope + interval_curvature, 0.0)


@kernel_helper
def trim_negligible_tail(
    bracket: ModeBracket, integrand: CureIntegrand, frailty: LogFrailtyDensity, workspace: CureWorkspace
) -> ModeBracket:
    """Raise the bracket's lower end past where even the envelope is negligible beside the all-cured component."""
    floor = log_envelope_at(bracket.high, 0.0, integrand, frailty, workspace) - NEGLIGIBLE_LOG_DROP
    for logit in integrand.logit:
        floor -= softplus(-logit)
    distance = 1 / math.sqrt(1 + curvature_at_mode(bracket.high, integrand, frailty))
    while bracket.high - distance > bracket.low:
        if not log_envelope_at(bracket.high - distance, 0.0, integrand, frailty, workspace) > floor:
            return ModeBracket(bracket.high - distance, bracket.high)
        distance *= _WIDENING
    return bracket


@reassociating_helper
def _expected_exposure(w: float, cumhaz: Array, odds: Array) -> float:
    """Return the mean exposure that the possibly cured rows add, given the frailty ``w``. It falls as ``w`` rises."""
    total = 0.0
    for j in range(cumhaz.size):
        scaled_cumhaz = conditional_cumhaz(w, cumhaz[j])
        survival = survival_from_cumhaz(scaled_cumhaz)
        total += scaled_cumhaz * survival / (odds[j] + survival)
    return min(total / w, _MAX_CUMHAZ)


@kernel_helper
def narrow_bracket(
    bracket: ModeBracket,
    step: float,
    integrand: CureIntegrand,
    clusters: ClusterStatistics,
    frailty: LogFrailtyDensity,
    i: int,
    workspace: CureWorkspace,
) -> ModeBracket:
    """Narrow the bracket by EM steps from both ends, for as long as they cost less than the nodes that they save.

    The nodes are ``step`` apart. An EM step never passes a mode.
    """
    low, high = bracket
    min_gain = step * (_NARROWING_NODES + _NARROWING_ROWS / (1 + integrand.cumhaz.size))
    gain = math.inf
    while high - low > min_gain and gain > min_gain:
        width = high - low
        at_low = _expected_exposure(frailty_from_log(low), integrand.cumhaz, integrand.odds)
        at_high = _expected_exposure(frailty_from_log(high), integrand.cumhaz, integrand.odds)
        modes = _component_modes(at_low, at_high, clusters, frailty, i, workspace)
        low = max(low, modes.low)
        high = min(high, modes.high)
        gain = width - (high - low)
    return ModeBracket(min(low, high), high)
