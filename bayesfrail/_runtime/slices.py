"""Cutting a sequence into slices, or into groups."""

from collections.abc import Iterable
from itertools import accumulate, pairwise

import numpy as np

from bayesfrail._types import Array


def batch_slices(count: int, size: int) -> list[slice]:
    """Return slices that cut ``range(count)`` into batches of ``size``, or of 1 at least. The last may be shorter."""
    size = max(size, 1)
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def consecutive_slices(lengths: Iterable[int]) -> list[slice]:
    """Return adjoining slices of the given lengths, starting from 0."""
    return [slice(first, last) for first, last in pairwise(accumulate(lengths, initial=0))]


class GroupRowIndex:
    """An index from groups, such as clusters, to their rows. ``group`` numbers each row's group from 0."""

    def __init__(self, group: Array) -> None:
        self._order = np.argsort(group, kind="stable")
        self._bounds = np.append(0, np.cumsum(np.bincount(group)))

    def rows_of_groups(self, groups: Array) -> tuple[Array, Array]:
        """Return the rows of each of ``groups`` in turn, and for each row the position of its group in ``groups``.

        Groups may repeat, and group -1 has no rows.
        """
        bounds = self._bounds
        sizes = np.where(groups < 0, 0, bounds[groups + 1] - bounds[groups])
        group_position = np.repeat(np.arange(len(groups)), sizes)
        rank_in_group = np.arange(len(group_position)) - (np.cumsum(sizes) - sizes)[group_position]
        return self._order[bounds[groups][group_position] + rank_in_group], group_position
