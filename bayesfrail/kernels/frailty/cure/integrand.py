"""The frailty integrand of a cluster whose censored rows may be cured, and where its modes lie.

Such a row, with the cumulative hazard ``H``, multiplies the integrand of ``kernels.frailty.quadrature.integrand`` by
``odds + exp(-w H)``, where the odds are those of cure. Every row's chance of not being cured is left to the caller.

The product is not log-concave, and may have several modes. But it is a positive mixture of log-concave *components*,
one for each choice of the rows that are not cured, whose ``H`` add to the exposure. The component in which all are
cured, without its odds, is the *envelope*.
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

MAX_ABS_LOGIT = 500.0  # odds beyond exp of this, or of minus this, are taken to be that, so that no factor overflows
MAX_CONDITIONAL_CUMHAZ = (
    550.0  # exp of minus this is lost beside the least odds, and its products are not yet slow subnormals
)
_MOST_EXPONENT = 690.0  # exp overflows a little past this
_MOST_CUMHAZ = 1e280  # a sum of more than this could overflow

NEGLIGIBLE_LOG_DROP = 28.0  # a term whose log is so far below the largest's is 1e-12 of it, and no longer matters
_WIDENING = 1.5  # of each try at how far the envelope reaches
# Narrowing a bracket once costs about as much as so many nodes, and as so many rows' factors at one node besides.
_NARROWING_NODES = 2.0
_NARROWING_ROWS = 50.0


class MaybeCuredArrays(NamedTuple):
    """The rows that may be cured. Cluster ``i`` has those from ``first[i]`` up to ``last[i]``.

    ``logit`` is within ``MAX_ABS_LOGIT`` of 0, and ``odds`` is its exponential.
    """

    cumhaz: Array
    logit: Array
    odds: Array
    first_row: Array
    last_row: Array


class CureIntegrals(NamedTuple):
    """The logs of the clusters' integrals, and their derivatives.

    Attributes
    ----------
    value, d_s, d_theta
        By cluster.
    d_gaps
        By gap.
    pull
        By curable row, the derivative in the log of its cumulative hazard.
    cured
        By curable row, the derivative in its logit: which is the chance that it is cured, given its cluster's data.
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
    power
        Of ``w``, from the events and the law's tilt.
    exposure
        Of the rows that are known not to be cured.
    gaps
    cumhaz, logit, odds
        Of its curable rows.
    """

    frailty_power: float
    exposure: float
    interval_cumhaz: Array
    cumhaz: Array
    logit: Array
    odds: Array


class ModeBracket(NamedTuple):
    """In ``v``. The integrand rises below ``low``, or is negligible there; and it falls above ``high``."""

    low: float
    high: float


class CureWorkspace(NamedTuple):
    """Room to work in.

    Attributes
    ----------
    survival
        Curable rows by a run of nodes, for ``exp(-w H)``.
    gap_slopes
        Those nodes by gaps.
    places
        Two integers.
    """

    survival: Array
    grad_interval_cumhaz: Array
    cluster_indices: Array


@inlined
def clip_logit(logit: float) -> float:
    """NaN passes through."""
    logit = -MAX_ABS_LOGIT if logit < -MAX_ABS_LOGIT else logit
    return MAX_ABS_LOGIT if logit > MAX_ABS_LOGIT else logit


@inlined_fma
def survival_from_cumhaz(load: float) -> float:
    """``exp(-load)``, or 0 where that cannot matter."""
    survival = fast_exp(-load)
    return 0.0 if load >= MAX_CONDITIONAL_CUMHAZ else survival


@inlined
def conditional_cumhaz(w: float, cumhaz: float) -> float:
    """Their product, which stays finite."""
    load = w * cumhaz
    return MAX_CONDITIONAL_CUMHAZ if load > MAX_CONDITIONAL_CUMHAZ else load


@inlined_fma
def frailty_from_log(v: float) -> float:
    """``exp(v)``, which is never 0 or infinite."""
    return fast_exp(min(v, _MOST_EXPONENT))


@inlined_in_numba_ir
def make_cure_integrand(
    clusters: ClusterStatistics, curable: MaybeCuredArrays, law: LogFrailtyDensity, i: int
) -> CureIntegrand:
    own = slice(curable.first_row[i], curable.last_row[i])
    return CureIntegrand(
        frailty_power=clusters.events[0, i] + law.linear_coef,
        exposure=clusters.exposure[0, i],
        interval_cumhaz=clusters.interval_cumhaz[interval_slice(clusters, i)],
        cumhaz=curable.cumhaz[own],
        logit=curable.logit[own],
        odds=curable.odds[own],
    )


@inlined_fma
def _log_envelope(v: float, w: float, mixture: CureIntegrand, law: LogFrailtyDensity) -> float:
    """Without the gaps' part and the law's constant."""
    precision = 1 / law.theta
    return mixture.frailty_power * v - w * mixture.exposure - accurate_penalty(v, w, law) * precision


@kernel_helper
def log_envelope_at(
    v: float, more_exposure: float, mixture: CureIntegrand, law: LogFrailtyDensity, work: CureWorkspace
) -> float:
    """With more exposure it is a component, without its odds."""
    w = frailty_from_log(v)
    return (
        _log_envelope(v, w, mixture, law)
        - w * more_exposure
        + log_interval_probability(w, mixture.interval_cumhaz, work.grad_interval_cumhaz[0])
    )


@inlined_fma
def evaluate_node_chunk(
    v: Array,
    mixture: CureIntegrand,
    law: LogFrailtyDensity,
    work: CureWorkspace,
    w: Array,
    envelope: Array,
    log_integrand: Array,
) -> None:
    """At a run of nodes ``v``: fill the frailty, the logs of the envelope and of the integrand, and the ``work``."""
    product = new_node_vector()
    size = v.size
    for n in range(size):
        w[n] = frailty_from_log(v[n])
        envelope[n] = _log_envelope(v[n], w[n], mixture, law)
        log_integrand[n] = 0.0
        product[n] = 1.0
    for n in range(size if mixture.interval_cumhaz.size else 0):
        envelope[n] += log_interval_probability(w[n], mixture.interval_cumhaz, work.grad_interval_cumhaz[n])

    most_log_product = 0.0
    for j in range(mixture.cumhaz.size):
        most_log_factor = abs(mixture.logit[j]) + 1
        if most_log_product + most_log_factor > _MOST_EXPONENT:
            most_log_product = 0.0
            for n in range(size):
                log_integrand[n] += log(product[n])
                product[n] = 1.0
        most_log_product += most_log_factor
        cumhaz = mixture.cumhaz[j]
        odds = mixture.odds[j]
        for n in range(size):
            survival = survival_from_cumhaz(w[n] * cumhaz)
            work.survival[j, n] = survival
            product[n] *= odds + survival
    for n in range(size):
        log_integrand[n] += log(product[n]) + envelope[n]


@kernel_helper
def _modes_with(
    more: float, less: float, clusters: ClusterStatistics, law: LogFrailtyDensity, i: int, work: CureWorkspace
) -> ModeBracket:
    """Those of two components of cluster ``i``, by how much exposure they have beyond the envelope's."""
    work.cluster_indices[0] = work.cluster_indices[1] = i
    batch = new_batch(clusters, law, work.cluster_indices, 0, 2)
    batch.exposure[0, 0] += more
    batch.exposure[0, 1] += less
    guess_modes(batch, law)
    is_exact = law.exp_coef == 1 and clusters.interval_cumhaz.size == 0
    if not is_exact:
        find_modes(batch, clusters, law)
    return ModeBracket(low=batch.mode[0], high=batch.mode[1])


@inlined
def max_added_exposure(mixture: CureIntegrand) -> float:
    """What the curable rows can add. One whose cumulative hazard is endless is certainly cured."""
    most = 0.0
    for cumhaz in mixture.cumhaz:
        most += min(cumhaz, _MOST_CUMHAZ) if cumhaz < math.inf else 0.0
    return most


@inlined
def bracket_modes(
    mixture: CureIntegrand, clusters: ClusterStatistics, law: LogFrailtyDensity, i: int, work: CureWorkspace
) -> ModeBracket:
    """The modes of the components in which none of the rows is cured, and in which all are."""
    return _modes_with(max_added_exposure(mixture), 0.0, clusters, law, i, work)


@kernel_helper
def curvature_at_mode(mode: float, mixture: CureIntegrand, law: LogFrailtyDensity) -> float:
    """That of the log of a component whose mode is here. It is greater at a lower mode."""
    w = frailty_from_log(mode)
    of_law = law.exp_coef + law.neg_exp_coef * (2 / w - 1) + law.square_coef * (1 - mode)
    gap_slope, gap_curvature = interval_slope_and_curvature(w, mixture.interval_cumhaz)
    return max(mixture.frailty_power + of_law / law.theta + gap_slope + gap_curvature, 0.0)


@kernel_helper
def trim_negligible_tail(
    bracket: ModeBracket, mixture: CureIntegrand, law: LogFrailtyDensity, work: CureWorkspace
) -> ModeBracket:
    """Without the part where even the envelope is lost beside the component in which all the rows are cured."""
    floor = log_envelope_at(bracket.high, 0.0, mixture, law, work) - NEGLIGIBLE_LOG_DROP
    for logit in mixture.logit:
        floor -= softplus(-logit)
    reach = 1 / math.sqrt(1 + curvature_at_mode(bracket.high, mixture, law))
    while bracket.high - reach > bracket.low:
        if not log_envelope_at(bracket.high - reach, 0.0, mixture, law, work) > floor:
            return ModeBracket(bracket.high - reach, bracket.high)
        reach *= _WIDENING
    return bracket


@reassociating_helper
def _expected_exposure(w: float, cumhaz: Array, odds: Array) -> float:
    """What the curable rows add to the exposure, on average, given the frailty. It falls as that rises."""
    total = 0.0
    for j in range(cumhaz.size):
        load = conditional_cumhaz(w, cumhaz[j])
        survival = survival_from_cumhaz(load)
        total += load * survival / (odds[j] + survival)
    return min(total / w, _MOST_CUMHAZ)


@kernel_helper
def narrow_bracket(
    bracket: ModeBracket,
    step: float,
    mixture: CureIntegrand,
    clusters: ClusterStatistics,
    law: LogFrailtyDensity,
    i: int,
    work: CureWorkspace,
) -> ModeBracket:
    """By EM steps from both ends, while they save nodes a ``step`` apart. Such a step never passes a mode."""
    low, high = bracket
    least_gain = step * (_NARROWING_NODES + _NARROWING_ROWS / (1 + mixture.cumhaz.size))
    gain = math.inf
    while high - low > least_gain and gain > least_gain:
        width = high - low
        at_low = _expected_exposure(frailty_from_log(low), mixture.cumhaz, mixture.odds)
        at_high = _expected_exposure(frailty_from_log(high), mixture.cumhaz, mixture.odds)
        modes = _modes_with(at_low, at_high, clusters, law, i, work)
        low = max(low, modes.low)
        high = min(high, modes.high)
        gain = width - (high - low)
    return ModeBracket(min(low, high), high)
