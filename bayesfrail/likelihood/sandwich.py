"""Sandwich errors: each cluster's influence, scaled so that the sum of the outer products is a covariance.

A cluster counted ``w`` times is ``w`` independent clusters, and adds ``w`` times its square. One with a sampling weight
``w`` is a single cluster with ``w`` times the influence, and adds ``w**2`` times its square.
"""

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.subjects import count_adjoining_rows
from bayesfrail.data.survival import SurvivalData

MIN_CLUSTERS = 30  # measured by benchmarks/few_clusters.py


def scale_cluster_influence(data: SurvivalData, influence: Array) -> Array:
    """Scale the clusters' unweighted influence, ``(n_quantities, n_clusters)``, by their weights."""
    return influence * (data.cluster_weights / np.sqrt(data.cluster_frequencies))


def sum_influence_by_cluster(data: SurvivalData, influence: Array) -> Array:
    """Sum the rows' unweighted influence, ``(n_quantities, n_rows)``, into the clusters' scaled influence."""
    sums = [np.bincount(data.cluster, values * data.weights.row_weights) for values in influence]
    return np.reshape(sums, (len(influence), len(data.cluster_labels))) / np.sqrt(data.cluster_frequencies)


def n_effective_clusters(data: SurvivalData) -> float:
    """Return the number of equal clusters that would give as precise a sandwich as the data's, by Kish's formula."""
    frequencies = data.cluster_frequencies
    weights = data.weights.row_weights
    if data.response.start is not None:  # the rest of a row that was split adds nothing to its cluster's size
        weights = weights * (count_adjoining_rows(data.cluster, data.response, ~data.response.has_event) == 0)
    sizes = np.bincount(data.cluster, weights) / frequencies
    return float((frequencies @ sizes) ** 2 / (frequencies @ sizes**2))


def has_one_cluster(data: SurvivalData) -> bool:
    """Return whether there is only one cluster. Its score is 0 at the estimate, so a sandwich would be 0 too."""
    return len(data.cluster_labels) == 1


def covariance(data: SurvivalData, influence: Array) -> Array:
    """Return the sandwich covariance from scaled influence, ``(n_quantities, n_clusters)``; NaN with one cluster."""
    outer_products = influence @ influence.T
    return np.full(outer_products.shape, np.nan) if has_one_cluster(data) else outer_products


def few_clusters_warning(data: SurvivalData, errors_name: str, remedy: str) -> str:
    """Return a warning that the errors called ``errors_name`` rest on too few clusters, or an empty string."""
    n_effective = n_effective_clusters(data)
    if has_one_cluster(data):
        return (
            f"{errors_name} need several clusters, but '{data.cluster_name}' has one. Drop cluster() from the formula."
        )
    if round(n_effective) >= MIN_CLUSTERS:
        return ""
    units = "clusters" if data.is_clustered else "subjects"
    count = f"{data.cluster_frequencies.sum():,.0f} {units}"
    if n_effective < 0.9 * data.cluster_frequencies.sum():
        count += f" of unequal size or weight, which are worth {n_effective:.0f} equal ones"
    return (
        f"{errors_name} are too small with few {units}: below {MIN_CLUSTERS}, a 95% interval can cover under 90%, "
        f"and there are {count}. {remedy}"
    )
