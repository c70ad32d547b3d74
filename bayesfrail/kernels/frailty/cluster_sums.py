"""The loops over a block's rows and clusters that ``kernels.loglik.single_event`` chains together.

``member`` and ``layers`` are as ``kernels.loglik.arrangement`` describes them.
"""

import math

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import inlined, inlined_fma, kernel_helper, reassociating_helper
from bayesfrail.kernels.special.cancellation_free import TINY


@inlined
def unpack_cluster(member: int) -> int:
    """Unsigned, so that numba does not test for a negative index."""
    return np.uint64(member >> 1)  # type: ignore[return-value]


@inlined
def is_exact(member: int) -> int:
    return member & 1


@reassociating_helper
def dot(a: Array, b: Array, places: range) -> float:
    total = 0.0
    for j in places:
        total += a[j] * b[j]
    return total


@kernel_helper
def fill_constant(values: Array, value: float) -> None:
    for j in range(values.size):
        values[j] = value


@inlined_fma
def add_scaled(total: Array, factor: float, values: Array) -> None:
    for j in range(total.size):
        total[j] += factor * values[j]


@inlined_fma
def fill_linear_predictor(covariates: Array, first: int, beta: Array, offset: Array, predictor: Array) -> None:
    """For the rows from ``first`` on. ``offset`` is for those rows alone, or is empty.

    Each pass adds three covariates. In the last, one that is too many has a coefficient of 0.
    """
    fill_constant(predictor, 0.0)
    if offset.size:
        add_scaled(predictor, 1.0, offset)
    last = beta.size - 1
    for k in range(0, beta.size, 3):
        x0 = covariates[k, first:]
        x1 = covariates[min(k + 1, last), first:]
        x2 = covariates[min(k + 2, last), first:]
        b0 = beta[k]
        b1 = beta[k + 1] if k + 1 <= last else 0.0
        b2 = beta[k + 2] if k + 2 <= last else 0.0
        for j in range(predictor.size):
            predictor[j] += b0 * x0[j] + b1 * x1[j] + b2 * x2[j]


@kernel_helper
def add_group_effects(effects: Array, index: Array, covariate: Array, predictor: Array) -> None:
    """Each row's group effect, times its covariate."""
    for j in range(predictor.size):
        predictor[j] += covariate[j] * effects[np.uint64(index[j])]


@kernel_helper
def add_group_effects_backward(by_predictor: Array, index: Array, covariate: Array, by_effect: Array) -> None:
    """The way back from ``add_effects``."""
    for j in range(by_predictor.size):
        by_effect[np.uint64(index[j])] += covariate[j] * by_predictor[j]


@kernel_helper
def fill_event_indicator(member: Array, exact: Array) -> None:
    for j in range(member.size):
        exact[j] = 1.0 if is_exact(member[j]) else 0.0


@reassociating_helper
def sum_at_events(values: Array, weights: Array, member: Array) -> float:
    """The weighted sum. The other rows' values become 0."""
    total = 0.0
    for j in range(member.size):
        values[j] = values[j] if is_exact(member[j]) else 0.0
        total += weights[j] * values[j]
    return total


@reassociating_helper
def add_cluster_sums(values: Array, sign: float, member: Array, layers: int, sums: Array) -> None:
    if sums.size == 1:  # in the last loop, each addition would wait for the one before
        total = 0.0
        for j in range(member.size):
            total += values[j]
        sums[0] += sign * total
        return
    for layer in range(layers):
        add_scaled(sums, sign, values[layer * sums.size :])
    for j in range(0 if layers else member.size):
        sums[unpack_cluster(member[j])] += sign * values[j]


@kernel_helper
def clip_to_positive(exposure: Array) -> None:
    """The stable law has no derivative at 0. Every number is written, since writing only some is slower."""
    for i in range(exposure.size):
        exposure[i] = (0.0 if exposure[i] < 0 else exposure[i]) + TINY


@kernel_helper
def multiply_in_place(values: Array, factors: Array) -> None:
    for i in range(factors.size):
        values[i] *= factors[i]


@kernel_helper
def scale_by_cluster(values: Array, sign: float, factors: Array, member: Array, layers: int, products: Array) -> None:
    for layer in range(layers):
        own = values[layer * factors.size :]
        own_products = products[layer * factors.size :]
        for i in range(factors.size):
            own_products[i] = sign * factors[i] * own[i]
    for j in range(0 if layers else member.size):
        products[j] = sign * factors[unpack_cluster(member[j])] * values[j]


@kernel_helper
def nan_to_neg_inf(terms: Array) -> None:
    """A term that is undefined, as under an invalid parameter, is ``-inf``."""
    for i in range(terms.size):
        terms[i] = -math.inf if math.isnan(terms[i]) else terms[i]
