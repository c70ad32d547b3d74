"""Sandwich errors: each cluster's influence, scaled so that the sum of the outer products is a covariance.

A cluster counted ``w`` times is ``w`` independent clusters, and adds ``w`` times its square. One with a sampling weight
``w`` is a single cluster with ``w`` times the influence, and adds ``w**2`` times its square.
"""

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.subjects import joins
from bayesfrail.data.survival import SurvivalData

FEWEST_CLUSTERS = 30  # measured by benchmarks/few_clusters.py


def of_clusters(data: SurvivalData, influence: Array) -> Array:
    """From unweighted values, quantities by clusters."""
    return influence * (data.cluster_weights / np.sqrt(data.cluster_copies))


def of_rows(data: SurvivalData, influence: Array) -> Array:
    """From unweighted values, quantities by rows."""
    sums = [np.bincount(data.cluster, values * data.weights.row) for values in influence]
    return np.reshape(sums, (len(influence), len(data.clusters))) / np.sqrt(data.cluster_copies)


def effective_clusters(data: SurvivalData) -> float:
    """The number of equal clusters that would give as steady a sandwich as these, by Kish's formula."""
    copies = data.cluster_copies
    weights = data.weights.row
    if data.outcome.start is not None:  # the rest of a row that was split adds nothing to its cluster's size
        weights = weights * (joins(data.cluster, data.outcome, ~data.outcome.event) == 0)
    sizes = np.bincount(data.cluster, weights) / copies
    return float((copies @ sizes) ** 2 / (copies @ sizes**2))


def is_void(data: SurvivalData) -> bool:
    """Whether there is one cluster only. Its score is 0 at the estimate, so a sandwich would be 0 too."""
    return len(data.clusters) == 1


def covariance(data: SurvivalData, influence: Array) -> Array:
    """From scaled influences, quantities by clusters; NaN where the clusters cannot give one."""
    squares = influence @ influence.T
    return np.full(squares.shape, np.nan) if is_void(data) else squares


def caution(data: SurvivalData, what: str, remedy: str) -> str:
    """A warning that ``what`` rests on too few clusters, or nothing."""
    effective = effective_clusters(data)
    if is_void(data):
        return f"{what} need several clusters, but '{data.cluster_name}' has one. Drop cluster() from the formula."
    if round(effective) >= FEWEST_CLUSTERS:
        return ""
    units = "clusters" if data.clustered else "subjects"
    count = f"{data.cluster_copies.sum():,.0f} {units}"
    if effective < 0.9 * data.cluster_copies.sum():
        count += f" of unequal size or weight, which are worth {effective:.0f} equal ones"
    return (
        f"{what} are too small with few {units}: below {FEWEST_CLUSTERS}, a 95% interval can cover under 90%, "
        f"and there are {count}. {remedy}"
    )
