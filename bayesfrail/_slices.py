"""Cutting a sequence into slices."""

from collections.abc import Iterable
from itertools import accumulate, pairwise


def batches(count: int, size: int) -> list[slice]:
    """Of ``count`` things, each of this ``size`` but the last, and of at least 1."""
    size = max(size, 1)
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def end_to_end(lengths: Iterable[int]) -> list[slice]:
    """One of each length, from 0."""
    return [slice(first, last) for first, last in pairwise(accumulate(lengths, initial=0))]
