"""Cutting a sequence into slices, or into groups."""

from collections.abc import Iterable
from itertools import accumulate, pairwise

import numpy as np

from bayesfrail._types import Array


def batch_slices(count: int, size: int) -> list[slice]:
    """Of ``count`` things, each of this ``size`` but the last, and of at least 1."""
    size = max(size, 1)
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def consecutive_slices(lengths: Iterable[int]) -> list[slice]:
    """One of each length, from 0."""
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
        owner = np.repeat(np.arange(len(groups)), sizes)
        turn = np.arange(len(owner)) - (np.cumsum(sizes) - sizes)[owner]
        return self._order[bounds[groups][owner] + turn], owner
