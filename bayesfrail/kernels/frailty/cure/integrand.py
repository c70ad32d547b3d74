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
from bayesfrail.kernels._numba.intrinsics import on_stack
from bayesfrail.kernels._numba.jit import OutVector, fused, helper, inlined, spliced, summing
from bayesfrail.kernels.frailty.quadrature.integrand import (
    Clusters,
    Law,
    exact_penalty,
    find_modes,
    gaps_of,
    guess_modes,
    log_chance,
    new_batch,
    shape_of_gaps,
)
from bayesfrail.kernels.special.cancellation_free import softplus
from bayesfrail.kernels.special.elementary import log, normal_exp

RUN = 32  # the most nodes that are worked at once, which are enough for most clusters
new_run = on_stack(RUN)

MOST_LOGIT = 500.0  # odds beyond exp of this, or of minus this, are taken to be that, so that no factor overflows
MOST_LOAD = 550.0  # exp of minus this is lost beside the least odds, and its products are not yet slow subnormals
_MOST_EXPONENT = 690.0  # exp overflows a little past this
_MOST_CUMHAZ = 1e280  # a sum of more than this could overflow

DEPTH = 28.0  # a term whose log is so far below the largest's is 1e-12 of it, and no longer matters
_WIDENING = 1.5  # of each try at how far the envelope reaches
# Narrowing a bracket once costs about as much as so many nodes, and as so many rows' factors at one node besides.
_NARROWING_NODES = 2.0
_NARROWING_ROWS = 50.0


class Curable(NamedTuple):
    """The rows that may be cured. Cluster ``i`` has those from ``first[i]`` up to ``last[i]``.

    ``logit`` is within ``MOST_LOGIT`` of 0, and ``odds`` is its exponential.
    """

    cumhaz: Array
    logit: Array
    odds: Array
    first: Array
    last: Array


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
    d_s: OutVector
    d_theta: OutVector
    d_gaps: OutVector
    pull: OutVector
    cured: OutVector


class Mixture(NamedTuple):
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

    power: float
    exposure: float
    gaps: Array
    cumhaz: Array
    logit: Array
    odds: Array


class Bracket(NamedTuple):
    """In ``v``. The integrand rises below ``low``, or is negligible there; and it falls above ``high``."""

    low: float
    high: float


class Work(NamedTuple):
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
    gap_slopes: Array
    places: Array


@inlined
def clip_logit(logit: float) -> float:
    """NaN passes through."""
    logit = -MOST_LOGIT if logit < -MOST_LOGIT else logit
    return MOST_LOGIT if logit > MOST_LOGIT else logit


@fused
def survival_under(load: float) -> float:
    """``exp(-load)``, or 0 where that cannot matter."""
    survival = normal_exp(-load)
    return 0.0 if load >= MOST_LOAD else survival


@inlined
def load_of(w: float, cumhaz: float) -> float:
    """Their product, which stays finite."""
    load = w * cumhaz
    return MOST_LOAD if load > MOST_LOAD else load


@fused
def frailty_at(v: float) -> float:
    """``exp(v)``, which is never 0 or infinite."""
    return normal_exp(min(v, _MOST_EXPONENT))


@spliced
def mixture_of(clusters: Clusters, curable: Curable, law: Law, i: int) -> Mixture:
    own = slice(curable.first[i], curable.last[i])
    return Mixture(
        power=clusters.events[0, i] + law.tilt,
        exposure=clusters.exposure[0, i],
        gaps=clusters.gaps[gaps_of(clusters, i)],
        cumhaz=curable.cumhaz[own],
        logit=curable.logit[own],
        odds=curable.odds[own],
    )


@fused
def _log_envelope(v: float, w: float, mixture: Mixture, law: Law) -> float:
    """Without the gaps' part and the law's constant."""
    precision = 1 / law.theta
    return mixture.power * v - w * mixture.exposure - exact_penalty(v, w, law) * precision


@helper
def log_envelope_at(v: float, more_exposure: float, mixture: Mixture, law: Law, work: Work) -> float:
    """With more exposure it is a component, without its odds."""
    w = frailty_at(v)
    return _log_envelope(v, w, mixture, law) - w * more_exposure + log_chance(w, mixture.gaps, work.gap_slopes[0])


@fused
def fill_run(v: Array, mixture: Mixture, law: Law, work: Work, w: Array, envelope: Array, log_integrand: Array) -> None:
    """At a run of nodes ``v``: fill the frailty, the logs of the envelope and of the integrand, and the ``work``."""
    product = new_run()
    size = v.size
    for n in range(size):
        w[n] = frailty_at(v[n])
        envelope[n] = _log_envelope(v[n], w[n], mixture, law)
        log_integrand[n] = 0.0
        product[n] = 1.0
    for n in range(size if mixture.gaps.size else 0):
        envelope[n] += log_chance(w[n], mixture.gaps, work.gap_slopes[n])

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
            survival = survival_under(w[n] * cumhaz)
            work.survival[j, n] = survival
            product[n] *= odds + survival
    for n in range(size):
        log_integrand[n] += log(product[n]) + envelope[n]


@helper
def _modes_with(more: float, less: float, clusters: Clusters, law: Law, i: int, work: Work) -> Bracket:
    """Those of two components of cluster ``i``, by how much exposure they have beyond the envelope's."""
    work.places[0] = work.places[1] = i
    batch = new_batch(clusters, law, work.places, 0, 2)
    batch.exposure[0, 0] += more
    batch.exposure[0, 1] += less
    guess_modes(batch, law)
    is_exact = law.up == 1 and clusters.gaps.size == 0
    if not is_exact:
        find_modes(batch, clusters, law)
    return Bracket(low=batch.mode[0], high=batch.mode[1])


@inlined
def most_exposure(mixture: Mixture) -> float:
    """What the curable rows can add. One whose cumulative hazard is endless is certainly cured."""
    most = 0.0
    for cumhaz in mixture.cumhaz:
        most += min(cumhaz, _MOST_CUMHAZ) if cumhaz < math.inf else 0.0
    return most


@inlined
def outer_bracket(mixture: Mixture, clusters: Clusters, law: Law, i: int, work: Work) -> Bracket:
    """The modes of the components in which none of the rows is cured, and in which all are."""
    return _modes_with(most_exposure(mixture), 0.0, clusters, law, i, work)


@helper
def curvature_at(mode: float, mixture: Mixture, law: Law) -> float:
    """That of the log of a component whose mode is here. It is greater at a lower mode."""
    w = frailty_at(mode)
    of_law = law.up + law.down * (2 / w - 1) + law.square * (1 - mode)
    gap_slope, gap_curvature = shape_of_gaps(w, mixture.gaps)
    return max(mixture.power + of_law / law.theta + gap_slope + gap_curvature, 0.0)


@helper
def without_negligible(bracket: Bracket, mixture: Mixture, law: Law, work: Work) -> Bracket:
    """Without the part where even the envelope is lost beside the component in which all the rows are cured."""
    floor = log_envelope_at(bracket.high, 0.0, mixture, law, work) - DEPTH
    for logit in mixture.logit:
        floor -= softplus(-logit)
    reach = 1 / math.sqrt(1 + curvature_at(bracket.high, mixture, law))
    while bracket.high - reach > bracket.low:
        if not log_envelope_at(bracket.high - reach, 0.0, mixture, law, work) > floor:
            return Bracket(bracket.high - reach, bracket.high)
        reach *= _WIDENING
    return bracket


@summing
def _expected_exposure(w: float, cumhaz: Array, odds: Array) -> float:
    """What the curable rows add to the exposure, on average, given the frailty. It falls as that rises."""
    total = 0.0
    for j in range(cumhaz.size):
        load = load_of(w, cumhaz[j])
        survival = survival_under(load)
        total += load * survival / (odds[j] + survival)
    return min(total / w, _MOST_CUMHAZ)


@helper
def narrowed(
    bracket: Bracket, step: float, mixture: Mixture, clusters: Clusters, law: Law, i: int, work: Work
) -> Bracket:
    """By EM steps from both ends, while they save nodes a ``step`` apart. Such a step never passes a mode."""
    low, high = bracket
    least_gain = step * (_NARROWING_NODES + _NARROWING_ROWS / (1 + mixture.cumhaz.size))
    gain = math.inf
    while high - low > least_gain and gain > least_gain:
        width = high - low
        at_low = _expected_exposure(frailty_at(low), mixture.cumhaz, mixture.odds)
        at_high = _expected_exposure(frailty_at(high), mixture.cumhaz, mixture.odds)
        modes = _modes_with(at_low, at_high, clusters, law, i, work)
        low = max(low, modes.low)
        high = min(high, modes.high)
        gain = width - (high - low)
    return Bracket(min(low, high), high)
