"""The row work of the parametric likelihood: from baseline jets to cluster sums, and back for the gradient.

``status`` is 0 for a censored row, 1 for an event and 2 for an event between ``time`` and ``other``. In the first two
cases ``other`` is the entry time. It is empty if no row needs it. ``form`` holds whether effects accelerate time,
whether entry is delayed, and the log of the time unit.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels.intervals import revise
from bayesfrail.kernels.jit import Kernel, helper, kernel
from bayesfrail.kernels.special import TINY


@kernel("f2 f1 f1 f1 f1 f1")
def arrange(design: Array, beta: Array, offset: Array, time: Array, other: Array, form: Array) -> tuple[Array, ...]:
    """Each row's log hazard multiplier, and its two log times on the baseline's clock."""
    eta, u, v = offset.copy(), np.empty(time.size), np.empty(other.size)
    for k in range(beta.size):
        b = beta[k]
        for j in range(eta.size):
            eta[j] += b * design[k, j]
    aft, unit = form[0], form[2]
    for j in range(other.size):
        v[j] = other[j] - unit - aft * eta[j]
    for j in range(time.size):
        u[j] = time[j] - unit - aft * eta[j]
        eta[j] *= 1 - aft
    return eta, u, v


@kernel("F3 F3 f1 f1 i1 i1 i f1")
def gather(
    jet: Array, second: Array, eta: Array, time: Array, status: Array, cluster: Array, size: int, form: Array
) -> tuple[Array, ...]:
    """Sum events, exposure, exposure before entry, and log hazards. Each jet's log H becomes the row's H."""
    events, s, log_hazard = np.zeros((1, size), np.int64), np.zeros((1, size)), np.zeros(size)
    entry = np.zeros((1, size if form[1] else 0))
    for j in range(eta.size):
        jet[0, 0, j] = math.exp(jet[0, 0, j] + eta[j])
        density = jet[1, 0, j] + eta[j] - time[j]
        jet[1, 0, j] = density if status[j] == 1 else 0.0
    for j in range(eta.size):
        i = np.uint64(cluster[j])
        s[0, i] += jet[0, 0, j]
        events[0, i] += status[j] & 1
        log_hazard[i] += jet[1, 0, j]
    for j in range(second.shape[2]):
        second[0, 0, j] = math.exp(second[0, 0, j] + eta[j])
        if form[1]:
            entry[0, cluster[j]] += second[0, 0, j]
        elif status[j] != 2:
            s[0, cluster[j]] -= second[0, 0, j]
    for sums in (s, entry):
        for c in range(sums.size):
            if sums[0, c] < TINY:  # the stable law has no derivative at 0
                sums[0, c] = TINY
    return events, s, entry, log_hazard


@kernel("f3 f3 i1 i1 i")
def gather_gaps(jet: Array, second: Array, status: Array, cluster: Array, size: int) -> tuple[Array, ...]:
    """The cumulative hazard across each censoring interval, grouped by cluster; the groups' bounds; and the rows."""
    bounds = np.zeros(size + 1, np.int64)
    for j in range(status.size):
        bounds[cluster[j] + 1] += status[j] == 2
    for i in range(size):
        bounds[i + 1] += bounds[i]
    gaps, rows, filled = np.empty((1, bounds[size])), np.empty(bounds[size], np.int64), bounds.copy()
    for j in range(status.size):
        if status[j] == 2:
            place = filled[cluster[j]]
            gaps[0, place], rows[place] = max(second[0, 0, j] - jet[0, 0, j], TINY), j
            filled[cluster[j]] += 1
    return gaps, bounds, rows


@helper
def _dot(a: Array, b: Array) -> float:
    """With four partial sums, for speed."""
    s0 = s1 = s2 = s3 = 0.0
    for block in range(a.size // 4):
        j = np.uint64(4 * block)
        s0 += a[j] * b[j]
        s1 += a[j + np.uint64(1)] * b[j + np.uint64(1)]
        s2 += a[j + np.uint64(2)] * b[j + np.uint64(2)]
        s3 += a[j + np.uint64(3)] * b[j + np.uint64(3)]
    for k in range(a.size - a.size % 4, a.size):
        s0 += a[k] * b[k]
    return s0 + s1 + s2 + s3


@helper
def _pull(jet: Array, part: int, pull: Array, stratum: Array, aft: float, d_eta: Array, d_phi: Array) -> None:
    """Add the gradient of ``sum(pull * jet[part, 0])``."""
    for j in range(pull.size):
        d_eta[j] += -pull[j] * jet[part, 1, j] if aft else pull[j]
    for k in range(d_phi.shape[1]):
        if d_phi.shape[0] == 1:
            d_phi[0, k] += _dot(pull, jet[part, 2 + k])
        else:
            for j in range(pull.size):
                d_phi[stratum[j], k] += pull[j] * jet[part, 2 + k, j]


@kernel("f1 f1 f2 f2 f2 f2 f2 f2 f2 i1 f3 f3 f2 i1 i1 i1 f2 f1")
def scatter(
    weights: Array, log_hazard: Array, value: Array, d_s: Array, d_theta: Array,
    entry: Array, entry_d_s: Array, entry_d_theta: Array, d_gaps: Array, gap_rows: Array,
    jet: Array, second: Array, design: Array, status: Array, cluster: Array, stratum: Array, phi: Array, form: Array,
) -> tuple[Array, ...]:  # fmt: skip
    """The clusters' terms, their weighted sum, and its gradient in beta, the offset, phi and theta."""
    terms, total, by_theta = np.empty(weights.size), np.zeros(1), np.zeros(1)
    for i in range(weights.size):
        terms[i] = log_hazard[i] + value[0, i]
    by_theta[0] = _dot(weights, d_theta[0])
    for i in range(entry.size):
        terms[i] -= entry[0, i]
        by_theta[0] -= weights[i] * entry_d_theta[0, i]
    total[0] = _dot(weights, terms)
    pull, event, pull_second = np.empty(status.size), np.empty(status.size), np.zeros(second.shape[2])
    for j in range(status.size):
        c = np.uint64(cluster[j])
        pull[j] = weights[c] * d_s[0, c] * jet[0, 0, j]
        event[j] = weights[c] * (status[j] & 1)
    for j in range(pull_second.size):
        if status[j] != 2:
            slope = entry_d_s[0, cluster[j]] if form[1] else d_s[0, cluster[j]]
            pull_second[j] = -weights[cluster[j]] * slope * second[0, 0, j]
    for place in range(gap_rows.size):
        j, slope = gap_rows[place], d_gaps[0, place]
        pull[j] -= weights[cluster[j]] * slope * jet[0, 0, j]
        pull_second[j] = weights[cluster[j]] * slope * second[0, 0, j] if slope else 0.0
    d_eta, d_phi, d_beta = np.zeros(status.size), np.zeros(phi.shape), np.empty(design.shape[0])
    _pull(jet, 0, pull, stratum, form[0], d_eta, d_phi)
    _pull(jet, 1, event, stratum, form[0], d_eta, d_phi)
    _pull(second, 0, pull_second, stratum, form[0], d_eta, d_phi)
    for k in range(d_beta.size):
        d_beta[k] = _dot(design[k], d_eta)
    return terms, total, d_beta, d_eta, d_phi, by_theta


def compose(
    baseline: Kernel, frailty: Kernel, density: tuple[float, ...] | None, wrap: Callable[[Any], Any]
) -> Callable[..., tuple[Array, ...]]:
    """Chain the kernels into the likelihood. ``density`` is the frailty's, if any row is interval-censored.

    The chain is valid both as Python and as numba, so that maximum likelihood compiles nothing for a new pair of laws.
    ``wrap`` compiles a link of it, or leaves it as it is.
    """
    rows, sums, gradient, curves, laplace = (k.jitted for k in (arrange, gather, scatter, baseline, frailty))

    if density is None:

        def intervals(
            jet: Array, second: Array, status: Array, cluster: Array, events: Array, s: Array, theta: Array, terms: Any
        ) -> tuple[Array, Array]:
            return np.empty((1, 0)), np.empty(0, np.int64)

    else:
        group, integrate = gather_gaps.jitted, revise.jitted

        def intervals(
            jet: Array, second: Array, status: Array, cluster: Array, events: Array, s: Array, theta: Array, terms: Any
        ) -> tuple[Array, Array]:
            gaps, bounds, places = group(jet, second, status, cluster, s.size)
            first, last = bounds[:-1], bounds[1:]
            return integrate(
                events, s, theta, np.array(density), gaps, first, last, terms[0], terms[1], terms[2]
            ), places

    revised = wrap(intervals)

    def likelihood(
        beta: Array, offset: Array, phi: Array, theta: Array, weights: Array, design: Array, time: Array, other: Array,
        status: Array, cluster: Array, stratum: Array, basis: Array, form: Array,
    ) -> tuple[Array, ...]:  # fmt: skip
        eta, u, v = rows(design, beta, offset, time, other, form)
        jet, second = curves(u, stratum, phi, basis), curves(v, stratum, phi, basis)
        events, s, entry, log_hazard = sums(jet, second, eta, time, status, cluster, weights.size, form)
        terms = laplace(events, s, theta)
        d_gaps, places = revised(jet, second, status, cluster, events, s, theta, terms)
        before = laplace(np.zeros(entry.shape, np.int64), entry, theta)
        return gradient(
            weights, log_hazard, terms[0], terms[1], terms[2], before[0], before[1], before[2], d_gaps, places,
            jet, second, design, status, cluster, stratum, phi, form,
        )  # fmt: skip

    return wrap(likelihood)
