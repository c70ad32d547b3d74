"""Row weights, which are frequency counts or sampling weights, and weighted summary statistics."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfrail._types import Array
from bayesfrail.errors import DataError
from bayesfrail.io import columns, labels

WeightsArgument: TypeAlias = str | ArrayLike | Mapping[object, float] | pd.Series | None
# "fractional" counts enter the likelihood as counts do, but are not whole, so cannot be read as repeated rows.
Kind: TypeAlias = Literal["counts", "fractional", "sampling"]

MAX_REPEATED_ROWS = 10_000_000


@dataclass(frozen=True)
class Weights:
    """A weight for each row.

    Attributes
    ----------
    raw : ndarray
        The ``(n_rows,)`` weights as the user gave them; ones if there are none.
    kind : {"counts", "fractional", "sampling"}
    name : str
        The name of their column, or else of their argument.
    bootstrap_factor : ndarray or float
        A bootstrap's multiplier of each weight.
    """

    raw: Array
    kind: Kind = "counts"
    name: str = "weights"
    bootstrap_factor: Array | float = 1.0

    @classmethod
    def from_counts(cls, counts: Array, name: str) -> "Weights":
        """Build frequency weights, freed of rounding errors if they are all whole."""
        whole = np.round(counts)
        if np.allclose(counts, whole, rtol=1e-9, atol=0):
            return cls(whole, "counts", name)
        return cls(counts, "fractional", name)

    @property
    def is_sampling(self) -> bool:
        return self.kind == "sampling"

    @cached_property
    def normalizer(self) -> float:
        """The raw weight that counts as one row.

        Sampling weights have no scale of their own. They are made to sum to Kish's effective sample size, so that
        the likelihood is about as curved as the data warrant.
        """
        if not self.is_sampling:
            return 1.0
        relative = self.raw / self.raw.max()
        return float(self.raw.max() * (relative @ relative) / relative.sum())

    @cached_property
    def row_weights(self) -> Array:
        """Each row's multiplier in the likelihood, and in any average."""
        return self.raw / self.normalizer * self.bootstrap_factor

    @property
    def frequencies(self) -> Array:
        """The number of independent rows that each row stands for."""
        return np.ones(len(self.raw)) if self.is_sampling else self.raw

    @cached_property
    def has_repeats(self) -> bool:
        """Whether the weights are whole counts, some above 1."""
        return self.kind == "counts" and bool((self.raw > 1).any())

    @property
    def count_type(self) -> type:
        """The type in which to show sums of the weights."""
        return int if self.kind == "counts" else float

    def encoding_repeats(self) -> Array | None:
        """Return how often each row counts when an encoding learns its means and knots, or None if all count once."""
        return integer_repeats(self.raw, MAX_REPEATED_ROWS) if self.has_repeats else None

    def require_likelihood(self, remedy: str) -> None:
        """Refuse a use of the log-likelihood's value that sampling weights would make wrong."""
        if self.is_sampling:
            raise ValueError(f"With sampling_weights there is no likelihood to test or to compare by. {remedy}")

    def take(self, chosen: Array) -> "Weights":
        factor = np.asarray(self.bootstrap_factor)[chosen] if np.ndim(self.bootstrap_factor) else self.bootstrap_factor
        return replace(self, raw=self.raw[chosen], bootstrap_factor=factor)

    def with_bootstrap_factor(self, factor: Array) -> "Weights":
        return replace(self, bootstrap_factor=factor)


def integer_repeats(counts: Array, max_total: float) -> Array:
    """Return counts as whole numbers of at least 1, scaled down first if they sum to over ``max_total``."""
    return np.maximum(np.round(counts * min(1.0, max_total / counts.sum())), 1).astype(np.int64)


def _expand_cluster_weights(weights: WeightsArgument, cluster: pd.Series) -> WeightsArgument:
    """Return a weight for each row if ``weights`` has one for each cluster, and otherwise ``weights`` unchanged."""
    codes, cluster_labels = columns.codes_and_levels(cluster)
    if isinstance(weights, Mapping | pd.Series):
        by_label = pd.Series(weights)
        per_cluster = np.append(by_label.to_numpy(float), np.nan)[labels.match_labels(by_label.index, cluster_labels)]
    elif np.asarray(weights).shape == (len(cluster_labels),) and len(cluster_labels) != len(cluster):
        per_cluster = np.asarray(weights, float)
    else:
        return weights
    return np.append(per_cluster, 1.0)[codes]  # a row with no cluster is dropped for that, not for its weight


def read_weights(weights: WeightsArgument, name: str, source: pd.DataFrame, cluster: pd.Series | None) -> Array:
    """Return ``(n_rows,)`` weights, NaN where missing, from a column's name or from values by row or by cluster."""
    if weights is None:
        return np.ones(len(source))
    if isinstance(weights, str):
        weights = columns.find_column(source, weights)
    is_by_row = isinstance(weights, pd.Series) and weights.index.equals(source.index)
    if cluster is not None and not is_by_row:
        weights = _expand_cluster_weights(weights, cluster)
    elif isinstance(weights, pd.Series) and not is_by_row and source.index.is_unique:
        weights = weights.reindex(source.index)
    if np.asarray(weights).shape != (len(source),):
        raise DataError(f"{name} must be a column's name, or have one value for each row or for each cluster.")
    values = columns.to_float_array(pd.Series(np.asarray(weights), source.index), name)
    if (bad := (values < 0) | np.isinf(values)).any():
        remedy = "A weight must be a finite number, 0 or more."
        columns.raise_column_error(name, "is negative or infinite", source.index, bad, remedy)
    return values


def weighted_mean(values: Array, weights: Array) -> float:
    """Return the mean as ``numpy.average`` does, without the checks that cost more than the sum."""
    return float((values * weights).sum() / weights.sum())


def weighted_sd(values: Array, weights: Array) -> float:
    """Return the standard deviation, without correction, of values that each count ``weights`` times."""
    deviations = values - weighted_mean(values, weights)
    return float(np.sqrt(weighted_mean(deviations * deviations, weights)))


def weight_below(values: Array, weights: Array, limits: Array, side: Literal["left", "right"] = "left") -> Array:
    """Return the total weight of the values below each limit; with ``side="right"``, at or below it."""
    order = np.argsort(values)
    return np.append(0, np.cumsum(weights[order]))[np.searchsorted(values[order], limits, side)]


def weighted_quantiles(values: Array, weights: Array, probabilities: Array) -> Array:
    """Return ``numpy.quantile`` of values that each count ``weights`` times. A mean weight below 1 is scaled to 1."""
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order]) / min(weights.mean(), 1.0)
    rank = probabilities * (cumulative[-1] - 1)
    before, after = (values[order][_positions_of_ranks(cumulative, np.floor(rank) + step)] for step in (0, 1))
    return before + (rank - np.floor(rank)) * (after - before)


def _positions_of_ranks(cumulative: Array, ranks: Array) -> Array:
    """Return the positions of the sorted values that hold these ranks from 0, given their ``cumulative`` weight."""
    return np.minimum(np.searchsorted(cumulative, ranks + 0.5), len(cumulative) - 1)
