"""The integral of ``quadrature.integrand`` and its derivatives, for interval censoring and for loadings alike.

Expanding the product over the gaps cancels catastrophically, and Gauss-Laguerre misses the gamma density's pole at 0.
So ``quadrature.trapezoid`` integrates in ``v``, on the grids of ``quadrature.grids``. Each derivative is a mean under
its
terms.

The derivative in ``theta`` is the mean of the law's score, which cancels as ``theta`` falls. Integrating by parts makes
it ``E[remainder] / theta**2 + E[v l'] / (2 theta)``, where ``l`` is the log integrand without its penalty, and the
remainder is ``penalty - v penalty' / 2``.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import inlined, inlined_fma, inlined_in_numba_ir, kernel, kernel_helper
from bayesfrail.kernels.frailty.quadrature.grids import QuadratureGrid, choose_grid
from bayesfrail.kernels.frailty.quadrature.integrand import (
    BATCH_SIZE,
    ClusterBatch,
    ClusterStatistics,
    LogFrailtyDensity,
    accurate_penalty,
    expm1_minus_x,
    find_modes,
    guess_modes,
    interval_slice,
    interval_slope_and_curvature,
    log_interval_probability,
    make_log_frailty_density,
    new_batch,
    new_batch_vector,
)
from bayesfrail.kernels.frailty.quadrature.step_levels import (
    GridGroup,
    count_same_step_level,
    fill_step_levels,
    new_grid_group,
    new_group_vector,
    sort_by_step_level,
    step_size_at_level,
)
from bayesfrail.kernels.frailty.quadrature.trapezoid import QuadratureMeans, trapezoid_means
from bayesfrail.kernels.special.cancellation_free import HALF_LOG_2PI, stirling_error
from bayesfrail.kernels.special.elementary import exp, log

FIRST_ORDER_TOLERANCE = 1e-9  # where the second-order term in theta is below this share of the first, it is left out


class QuadratureIntegrals(NamedTuple):
    """By cluster, the log of the integral and its derivatives. Those in the exposures and loadings are by kind too."""

    value: Array
    grad_exposure: Array
    grad_theta: Array
    grad_loadings: Array
    grad_interval_cumhaz: Array


@inlined_fma
def _remainder_about(mode: float, x: float, x_growth: float, remainder: float) -> float:
    """The mean remainder of the bend of ``mode + x``, from the means of ``x``, ``x exp(x)`` and that of ``x``'s bend.

    It is arranged so that no term is much larger than the result, however small ``mode`` and ``x`` are.
    """
    w = exp(mode)
    bend_at_mode, remainder_at_mode = expm1_minus_x(mode, w)
    mean_bend = remainder + (x_growth - x) / 2
    slope_at_mode = (bend_at_mode - mode * (mode + bend_at_mode)) / 2
    return remainder_at_mode + slope_at_mode * x + w * (remainder - mode * mean_bend / 2)


@inlined
def _find_remainders(bundle: GridGroup, law: LogFrailtyDensity, means: QuadratureMeans, remainder: Array) -> None:
    """The mean of the penalty's. Its square has none."""
    for i in range(bundle.size):
        remainder[i] = 0.0
    for i in range(bundle.size if law.exp_coef else 0):
        above = _remainder_about(bundle.mode[i], means.x[i], means.x_exp_ax[0, i], means.remainder[0, i])
        remainder[i] += law.exp_coef * above
    last = law.loadings.size
    for i in range(bundle.size if law.neg_exp_coef else 0):
        below = _remainder_about(-bundle.mode[i], -means.x[i], -means.x_exp_ax[last, i], means.remainder[last, i])
        remainder[i] += law.neg_exp_coef * below


@inlined
def log_normalizer_correction(law: LogFrailtyDensity) -> tuple[float, float]:
    """By how much the law's log constant falls short of the normal density's, and the derivative in ``theta``."""
    return stirling_error(law.theta) if law.exp_coef == 1 else (0.0, 0.0)


@inlined
def mean_log_frailty_slope(law: LogFrailtyDensity) -> float:
    """The mean of ``v`` over ``theta``, as that falls to 0."""
    return law.linear_coef + (law.neg_exp_coef - law.exp_coef) / 2


@inlined
def _conclude(
    bundle: GridGroup,
    grid: QuadratureGrid,
    clusters: ClusterStatistics,
    law: LogFrailtyDensity,
    means: QuadratureMeans,
    found: QuadratureIntegrals,
) -> None:
    """From the means. The law's constant is the normal density's, but for Stirling's error in the gamma's."""
    error, d_error = log_normalizer_correction(law)
    precision = 1 / law.theta
    width = grid.step / math.sqrt(law.theta)
    value = new_group_vector()
    v = new_group_vector()
    v_slope = new_group_vector()  # the mean of v l'
    for i in range(bundle.size):
        mode = bundle.mode[i]
        at_mode = (
            bundle.frailty_power[i] * mode
            - accurate_penalty(mode, exp(mode), law) * precision
            + means.interval_logp_at_mode[i]
        )
        value[i] = at_mode + log(means.sum_of_terms[i] * width) - HALF_LOG_2PI - error
        v[i] = mode + means.x[i]
        v_slope[i] = bundle.frailty_power[i] * v[i] + means.v_interval_slope[i]

    multiplier = new_group_vector()
    v_load = new_group_vector()
    for k in range(law.loadings.size):
        loading = law.loadings[k]
        for i in range(bundle.size):
            multiplier[i] = exp(loading * bundle.mode[i])
            load = bundle.exposure[k, i] * multiplier[i]
            v_load[i] = load * (bundle.mode[i] * means.exp_ax[k, i] + means.x_exp_ax[k, i])
            value[i] -= load
            v_slope[i] -= loading * v_load[i]
        for i in range(bundle.size):
            place = int(bundle.cluster_index[i])
            found.grad_exposure[k, place] = -multiplier[i] * means.exp_ax[k, i]
            found.grad_loadings[k, place] = clusters.events[k, place] * v[i] - v_load[i]

    remainder = new_group_vector()
    _find_remainders(bundle, law, means, remainder)
    for i in range(bundle.size):
        place = int(bundle.cluster_index[i])
        found.value[place] = value[i]
        found.grad_theta[place] = (remainder[i] * precision + v_slope[i] / 2) * precision - d_error


@inlined_in_numba_ir
def _integrate_batch(
    batch: ClusterBatch, clusters: ClusterStatistics, law: LogFrailtyDensity, slopes: Array, found: QuadratureIntegrals
) -> None:
    """One bundle at a time."""
    rungs = new_batch_vector()
    order = new_batch_vector()
    guess_modes(batch, law)
    find_modes(batch, clusters, law)
    fill_step_levels(batch, clusters, law, rungs)
    sort_by_step_level(batch.size, rungs, order)
    first = 0
    while first < batch.size:
        last = first + count_same_step_level(rungs, order[first : batch.size])
        bundle = new_grid_group(batch, clusters, law, order[first:last])
        grid = choose_grid(step_size_at_level(rungs[int(order[first])]), clusters, law)
        means = trapezoid_means(bundle, grid, clusters, law, slopes, found.grad_interval_cumhaz)
        _conclude(bundle, grid, clusters, law, means, found)
        first = last


@kernel_helper
def _expand_if_weak(clusters: ClusterStatistics, i: int, law: LogFrailtyDensity, found: QuadratureIntegrals) -> None:
    """Put the first-order expansion in ``theta`` in the place of an integral, if it is the more exact."""
    own = interval_slice(clusters, i)
    size = 1.0 + own.stop - own.start
    for k in range(law.loadings.size):
        size += abs(law.loadings[k]) * (1 + clusters.events[k, i] + clusters.exposure[k, i])
    if law.theta * size * size >= FIRST_ORDER_TOLERANCE:
        return
    value = log_interval_probability(1.0, clusters.interval_cumhaz[own], found.grad_interval_cumhaz[own])
    slope, curvature = interval_slope_and_curvature(1.0, clusters.interval_cumhaz[own])
    for k in range(law.loadings.size):
        value -= clusters.exposure[k, i]
        slope += law.loadings[k] * (clusters.events[k, i] - clusters.exposure[k, i])
        curvature += law.loadings[k] ** 2 * clusters.exposure[k, i]
    drift = mean_log_frailty_slope(law)
    found.grad_theta[i] = (slope * slope - curvature) / 2 + slope * drift
    found.value[i] = value + law.theta * found.grad_theta[i] if law.theta else value
    for k in range(law.loadings.size):
        residual = clusters.events[k, i] - clusters.exposure[k, i]
        found.grad_exposure[k, i] = -1.0
        found.grad_loadings[k, i] = law.theta * (residual * (slope + drift) - law.loadings[k] * clusters.exposure[k, i])


@inlined
def _settle(clusters: ClusterStatistics, i: int, kinds: int, in_range: bool, found: QuadratureIntegrals) -> None:
    """An endless exposure gives ``-inf``, and anything out of range NaN."""
    for k in range(kinds):
        in_range &= (clusters.events[k, i] >= 0) & (clusters.exposure[k, i] >= 0)
    known = -math.inf if in_range else math.nan
    found.value[i] = found.grad_theta[i] = known
    for k in range(kinds):
        found.grad_exposure[k, i] = found.grad_loadings[k, i] = known


@kernel_helper
def integrate_by_quadrature(
    clusters: ClusterStatistics,
    law: LogFrailtyDensity,
    places: Array,
    count: int,
    slopes: Array,
    found: QuadratureIntegrals,
) -> None:
    """For ``count`` clusters: those at ``places`` or, if that is empty, the first.

    Their elements of ``found.d_gaps`` must begin as 0. ``slopes``, which is as long, is room to work in.
    """
    kinds = law.loadings.size
    in_range = 0 <= law.theta < math.inf
    for loading in law.loadings:
        in_range &= math.isfinite(loading)
    if not in_range:
        for j in range(count):
            _settle(clusters, places[j] if places.size else j, kinds, False, found)
        return
    for start in range(0, count, BATCH_SIZE):
        batch = new_batch(clusters, law, places, start, count)
        if law.theta > 0:
            _integrate_batch(batch, clusters, law, slopes, found)
        for i in range(batch.size):
            if not batch.is_valid[i]:
                _settle(clusters, int(batch.cluster_index[i]), kinds, True, found)
            elif law.theta < FIRST_ORDER_TOLERANCE:
                _expand_if_weak(clusters, int(batch.cluster_index[i]), law, found)


@kernel("f3 f3 f1 f2 f1 f2 i1 i1")
def integrate_parameter_sets(
    events: Array, s: Array, theta: Array, loadings: Array, density: Array, gaps: Array, first: Array, last: Array
) -> tuple[Array, Array, Array, Array]:
    """The first four members of ``QuadratureIntegrals``, under each of several values of the parameters.

    Every array but ``density``, ``first`` and ``last`` has a first axis for the values, which for ``events`` may be 1.
    """
    values, _, count = s.shape
    value = np.empty((values, count))
    d_s = np.empty(s.shape)
    d_theta = np.empty((values, count))
    d_loadings = np.empty(s.shape)
    d_gaps = np.zeros(gaps.shape[1])
    slopes = np.empty(gaps.shape[1])
    for m in range(values):
        clusters = ClusterStatistics(events[m if events.shape[0] > 1 else 0], s[m], gaps[m], first, last)
        found = QuadratureIntegrals(value[m], d_s[m], d_theta[m], d_loadings[m], d_gaps)
        integrate_by_quadrature(
            clusters, make_log_frailty_density(theta[m], density, loadings[m]), first[:0], count, slopes, found
        )
    return value, d_s, d_theta, d_loadings
