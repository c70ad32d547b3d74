"""Which cluster of one fit is which of another's, where both have the same outcomes in the same clusters."""

import contextlib
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesfrail._types import Array
from bayesfrail.data.survival import SurvivalData


class Pairing(NamedTuple):
    """``other``'s clusters in the order of the first's; and for each, a number shared by any that may be confused."""

    order: Array
    doubt: Array


def _signatures(first: SurvivalData, other: SurvivalData) -> tuple[Array, Array]:
    """A hash of each cluster's outcomes, and of every column of the user's in which the two tables agree."""
    both = (first, other)
    rows = [data.row_hashes() for data in both]
    for name in first.source.columns.intersection(other.source.columns):
        with contextlib.suppress(TypeError):  # cells such as lists have no hash
            columns = [pd.util.hash_pandas_object(data.source[name], index=False).to_numpy() for data in both]
            refined = [pd.util.hash_array(so_far + column) for so_far, column in zip(rows, columns)]
            in_first, in_other = map(SurvivalData.cluster_hashes, both, refined)
            if np.array_equal(np.sort(in_first), np.sort(in_other)):
                rows = refined
    in_first, in_other = map(SurvivalData.cluster_hashes, both, rows)
    return in_first, in_other


def _by_label(first: SurvivalData, other: SurvivalData) -> Array | None:
    """Labels are also tried as text, which is how a saved fit may hold them."""
    for ours, theirs in [(first.clusters, other.clusters), (first.clusters.map(str), other.clusters.map(str))]:
        if ours.is_unique and theirs.is_unique:
            order = theirs.get_indexer(ours)
            if (order >= 0).all():
                return order
    return None


def _by_position(first: SurvivalData, other: SurvivalData) -> Array | None:
    """If the two tables have their rows in the same order."""
    order = np.zeros(len(first.clusters), np.int64)
    order[first.cluster] = other.cluster
    same_rows = np.array_equal(first.row_hashes(), other.row_hashes())
    return order if same_rows and np.array_equal(order[first.cluster], other.cluster) else None


def pair(first: SurvivalData, other: SurvivalData) -> Pairing:
    """By label or else by position, where that pairs equal data; otherwise by the data themselves."""
    in_first, in_other = _signatures(first, other)
    for order in (_by_label(first, other), _by_position(first, other)):
        if order is not None and np.array_equal(in_first, in_other[order]):
            return Pairing(order, doubt=np.arange(len(order)))
    order = np.empty(len(in_first), np.int64)
    order[np.argsort(in_first, kind="stable")] = np.argsort(in_other, kind="stable")
    return Pairing(order, doubt=in_first)
