"""Small vectorised loops over the rows and clusters of a *block*: a few whole clusters that fit in the cache.

``cluster_and_event``, ``(n_rows,)``, is twice a row's cluster index within the block, plus 1 if the row has an event at
an exactly known time. If ``n_layers`` is not 0, the rows form that many *layers*, each with one row of every cluster in
order, and a sum over clusters is a sum of vectors. ``kernels.loglik.arrangement`` works out both.
"""

import math

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import inlined, inlined_fma, kernel_helper, reassociating_helper
from bayesfrail.kernels.special.cancellation_free import TINY


@inlined
def unpack_cluster(cluster_and_event: int) -> int:
    """Return a row's cluster index, unsigned so that numba does not test for a negative index."""
    return np.uint64(cluster_and_event >> 1)  # type: ignore[return-value]


@inlined
def is_exact(cluster_and_event: int) -> int:
    """Return 1 if a row has an event at an exactly known time, and otherwise 0."""
    return cluster_and_event & 1


@reassociating_helper
def dot(a: Array, b: Array, indices: range) -> float:
    total = 0.0
    for j in indices:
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
    """Fill ``predictor`` with ``offset + x'beta`` for the rows from ``first`` on.

    ``covariates`` is ``(n_covariates, n_all_rows)``. ``offset`` starts at row ``first``, or is empty. Each pass adds
    three covariates; the last is padded with coefficients of 0.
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
    """Add each row's group effect, times its covariate, to ``predictor``."""
    for j in range(predictor.size):
        predictor[j] += covariate[j] * effects[np.uint64(index[j])]


@kernel_helper
def add_group_effects_backward(grad_predictor: Array, index: Array, covariate: Array, grad_effects: Array) -> None:
    """Add to ``grad_effects`` the gradient through ``add_group_effects``."""
    for j in range(grad_predictor.size):
        grad_effects[np.uint64(index[j])] += covariate[j] * grad_predictor[j]


@kernel_helper
def fill_event_indicator(cluster_and_event: Array, indicator: Array) -> None:
    for j in range(cluster_and_event.size):
        indicator[j] = 1.0 if is_exact(cluster_and_event[j]) else 0.0


@reassociating_helper
def sum_at_events(values: Array, weights: Array, cluster_and_event: Array) -> float:
    """Return the weighted sum of ``values`` over the rows with exact events, and set the other rows' values to 0."""
    total = 0.0
    for j in range(cluster_and_event.size):
        values[j] = values[j] if is_exact(cluster_and_event[j]) else 0.0
        total += weights[j] * values[j]
    return total


@reassociating_helper
def add_cluster_sums(values: Array, sign: float, cluster_and_event: Array, n_layers: int, sums: Array) -> None:
    """Add ``sign`` times each cluster's sum of ``values``, ``(n_rows,)``, to ``sums``, ``(n_clusters,)``."""
    if sums.size == 1:  # in the last loop, each addition would wait for the one before
        total = 0.0
        for j in range(cluster_and_event.size):
            total += values[j]
        sums[0] += sign * total
        return
    for layer in range(n_layers):
        add_scaled(sums, sign, values[layer * sums.size :])
    for j in range(0 if n_layers else cluster_and_event.size):
        sums[unpack_cluster(cluster_and_event[j])] += sign * values[j]


@kernel_helper
def clip_to_positive(exposure: Array) -> None:
    """Make the clusters' summed cumulative hazards positive, since the stable transform has no derivative at 0."""
    for i in range(exposure.size):  # writing only some elements would be slower
        exposure[i] = (0.0 if exposure[i] < 0 else exposure[i]) + TINY


@kernel_helper
def multiply_in_place(values: Array, factors: Array) -> None:
    for i in range(factors.size):
        values[i] *= factors[i]


@kernel_helper
def scale_by_cluster(
    values: Array, sign: float, factors: Array, cluster_and_event: Array, n_layers: int, products: Array
) -> None:
    """Fill ``products`` with ``sign`` times each row's value times its cluster's element of ``factors``."""
    for layer in range(n_layers):
        layer_values = values[layer * factors.size :]
        layer_products = products[layer * factors.size :]
        for i in range(factors.size):
            layer_products[i] = sign * factors[i] * layer_values[i]
    for j in range(0 if n_layers else cluster_and_event.size):
        products[j] = sign * factors[unpack_cluster(cluster_and_event[j])] * values[j]


@kernel_helper
def nan_to_neg_inf(terms: Array) -> None:
    """Replace undefined log-likelihood terms, as under an invalid parameter, by ``-inf``."""
    for i in range(terms.size):
        terms[i] = -math.inf if math.isnan(terms[i]) else terms[i]
