"""Measures of how data depart from a model: the probability integral transform (PIT), and residual correlation."""

import numpy as np

from bayesfrail._types import Array
from bayesfrail.classical.life_table import LifeTable
from bayesfrail.data.response import Response
from bayesfrail.data.survival import SurvivalData
from bayesfrail.kernels.special.cancellation_free import TINY
from bayesfrail.results.hazards.base import Hazard


def _order_within_clusters(data: SurvivalData, rng: np.random.Generator) -> Array:
    """Return an order of the rows by cluster, then by entry, then at random. It must not depend on the outcomes."""
    shuffled = rng.random(len(data.rows))
    entry = shuffled if data.response.start is None else data.response.start
    return np.lexsort((shuffled, entry, data.cluster))


def conditional_pit(hazard: Hazard, rng: np.random.Generator) -> Array:
    """Return each row's posterior mean distribution function at its event, given the earlier rows of its cluster.

    The result is ``(n_rows,)``, sorted by cluster. The conditioning makes the values independent despite the frailty. A
    censored row gets a uniform draw from the range that it leaves open. So under the model the values are independent
    and uniform.
    """
    data = hazard.model.data
    order = _order_within_clusters(data, rng)
    response = data.response.take(order)
    cumhaz = hazard.cumhaz_given_earlier_rows(data.rows.take(order), response, data.cluster[order])
    low, high = -np.expm1(-cumhaz).mean(axis=0).T
    return rng.uniform(low, np.where(response.has_event, np.maximum(high, low), 1.0))


def within_cluster_correlation(cluster: Array, response: Response) -> float:
    """Return the correlation within clusters of martingale residuals from the pooled Nelson-Aalen curve."""
    response = response.with_midpoint_times()
    table = LifeTable(response, product_limit=False)
    residual = response.has_event - table.cumhaz[table.index_at(response.time)]
    if response.start is not None:
        residual += table.cumhaz[table.index_at(response.start)]

    squares = np.bincount(cluster, residual**2)
    cross_products = np.sum(np.bincount(cluster, residual) ** 2) - squares.sum()
    if_perfectly_correlated = float(squares @ (np.bincount(cluster) - 1))
    return float(cross_products / max(if_perfectly_correlated, TINY))
