"""Sandwich errors: each cluster's influence, scaled so that the sum of the outer products is a covariance.

A cluster counted ``w`` times is ``w`` independent clusters, and adds ``w`` times its square. One with a sampling weight
``w`` is a single cluster with ``w`` times the influence, and adds ``w**2`` times its square.
"""

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.survival import SurvivalData


def of_clusters(data: SurvivalData, influence: Array) -> Array:
    """From unweighted values, quantities by clusters."""
    return influence * (data.cluster_weights / np.sqrt(data.cluster_copies))


def of_rows(data: SurvivalData, influence: Array) -> Array:
    """From unweighted values, quantities by rows."""
    sums = [np.bincount(data.cluster, values * data.weights.row) for values in influence]
    return np.reshape(sums, (len(influence), len(data.clusters))) / np.sqrt(data.cluster_copies)
