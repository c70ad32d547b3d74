"""Weights: counts of how often a cluster occurs, or sampling weights."""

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
# "fractional" counts enter the likelihood as counts do, but no data set repeats rows so often.
Kind: TypeAlias = Literal["counts", "fractional", "sampling"]

MAX_REPEATED_ROWS = 10_000_000


@dataclass(frozen=True)
class Weights:
    """A weight for each row.

    Attributes
    ----------
    given : ndarray
        As the user gave them; ones if there are none.
    kind : {"counts", "fractional", "sampling"}
    name : str
        Of their column, or of their argument.
    factor : ndarray or float
        A bootstrap's multiplier of each weight.
    """

    raw: Array
    kind: Kind = "counts"
    name: str = "weights"
    bootstrap_factor: Array | float = 1.0

    @classmethod
    def from_counts(cls, counts: Array, name: str) -> "Weights":
        """Counts, freed of rounding errors if they are whole."""
        whole = np.round(counts)
        if np.allclose(counts, whole, rtol=1e-9, atol=0):
            return cls(whole, "counts", name)
        return cls(counts, "fractional", name)

    @property
    def is_sampling(self) -> bool:
        return self.kind == "sampling"

    @cached_property
    def normalizer(self) -> float:
        """The given weight that counts as one row.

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
        """How many independent rows each row stands for."""
        return np.ones(len(self.raw)) if self.is_sampling else self.raw

    @cached_property
    def has_repeats(self) -> bool:
        """Whether they are whole counts, some above 1."""
        return self.kind == "counts" and bool((self.raw > 1).any())

    @property
    def count_type(self) -> type:
        """In which to show sums of them."""
        return int if self.kind == "counts" else float

    def encoding_repeats(self) -> Array | None:
        """How often each row stands in the data that means and knots are learned from; None if once."""
        return integer_repeats(self.raw, MAX_REPEATED_ROWS) if self.has_repeats else None

    def require_likelihood(self, remedy: str) -> None:
        """Refuse a use of the log-likelihood's value that sampling weights would make wrong."""
        if self.is_sampling:
            raise ValueError(f"With sampling_weights there is no likelihood to test or to compare by. {remedy}")

    def take(self, chosen: Array) -> "Weights":
        factor = np.asarray(self.bootstrap_factor)[chosen] if np.ndim(self.bootstrap_factor) else self.bootstrap_factor
        return replace(self, raw=self.raw[chosen], bootstrap_factor=factor)

    def tiled(self, count: int) -> "Weights":
        """Those of the rows so many times over, each time in full."""
        return self.take(np.tile(np.arange(len(self.raw)), count))

    def with_bootstrap_factor(self, factor: Array) -> "Weights":
        return replace(self, bootstrap_factor=factor)


def integer_repeats(counts: Array, most: float) -> Array:
    """Counts as whole numbers of at least 1, scaled down first if they sum to over ``most``."""
    return np.maximum(np.round(counts * min(1.0, most / counts.sum())), 1).astype(np.int64)


def _by_cluster(given: WeightsArgument, cluster: pd.Series) -> WeightsArgument:
    """Values by row, if ``given`` has them by cluster."""
    codes, names = columns.codes_and_levels(cluster)
    if isinstance(given, Mapping | pd.Series):
        known = pd.Series(given)
        own = np.append(known.to_numpy(float), np.nan)[labels.match_labels(known.index, names)]
    elif np.asarray(given).shape == (len(names),) and len(names) != len(cluster):
        own = np.asarray(given, float)
    else:
        return given
    return np.append(own, 1.0)[codes]  # a row without a cluster is dropped for that


def read_weights(given: WeightsArgument, name: str, source: pd.DataFrame, cluster: pd.Series | None) -> Array:
    """One weight for each row, NaN where it is missing, from a column's name or from values by row or by cluster."""
    if given is None:
        return np.ones(len(source))
    if isinstance(given, str):
        given = columns.find_column(source, given)
    by_row = isinstance(given, pd.Series) and given.index.equals(source.index)
    if cluster is not None and not by_row:
        given = _by_cluster(given, cluster)
    elif isinstance(given, pd.Series) and not by_row and source.index.is_unique:
        given = given.reindex(source.index)
    if np.asarray(given).shape != (len(source),):
        raise DataError(f"{name} must be a column's name, or have one value for each row or for each cluster.")
    values = columns.to_float_array(pd.Series(np.asarray(given), source.index), name)
    if (bad := (values < 0) | np.isinf(values)).any():
        remedy = "A weight must be a finite number, 0 or more."
        columns.raise_column_error(name, "is negative or infinite", source.index, bad, remedy)
    return values


def weighted_mean(values: Array, weights: Array) -> float:
    """As ``numpy.average`` gives it, without the checks that cost more than the sum."""
    return float((values * weights).sum() / weights.sum())


def weighted_sd(values: Array, weights: Array) -> float:
    """The standard deviation, without correction, of values that each count ``weights`` times."""
    deviations = values - weighted_mean(values, weights)
    return float(np.sqrt(weighted_mean(deviations * deviations, weights)))


def weight_below(values: Array, weights: Array, limits: Array, side: Literal["left", "right"] = "left") -> Array:
    """The total weight of the values below each limit; with ``side="right"``, of those at it too."""
    order = np.argsort(values)
    return np.append(0, np.cumsum(weights[order]))[np.searchsorted(values[order], limits, side)]


def weighted_quantiles(values: Array, weights: Array, shares: Array) -> Array:
    """``numpy.quantile`` of values that each count ``weights`` times. A mean weight below 1 is taken as 1."""
    order = np.argsort(values)
    reached = np.cumsum(weights[order]) / min(weights.mean(), 1.0)
    place = shares * (reached[-1] - 1)
    before, after = (values[order][_ranked(reached, np.floor(place) + step)] for step in (0, 1))
    return before + (place - np.floor(place)) * (after - before)


def _ranked(reached: Array, ranks: Array) -> Array:
    """The sorted values that hold these ranks from 0, given the running sum of their weights."""
    return np.minimum(np.searchsorted(reached, ranks + 0.5), len(reached) - 1)
