"""The correlations of a group term's effects, and the triangular root that the effects are made with.

The root's rows are unit vectors, each set by some *angles*, whose sines are partial correlations. Any angles give a
valid matrix, and the root is smooth in them even where a correlation is 1. Between two effects, the correlation is the
sine of the one angle.

Values lie along the last axis, by ``pairs``. The arithmetic suits NumPy's arrays, complex ones too, and PyTensor's.

Reference: Lewandowski, Kurowicka and Joe (2009), Journal of Multivariate Analysis 100, 1989-2001.
"""

from itertools import combinations
from types import ModuleType
from typing import TypeAlias

import numpy as np

from bayesfrail._types import Array, Numeric, Operand
from bayesfrail.kernels.special.cancellation_free import TINY

Root: TypeAlias = list[list[Numeric]]  # each row as far as the diagonal


def pairs(size: int) -> list[tuple[int, int]]:
    """Of so many effects, each with the earlier first."""
    return list(combinations(range(size), 2))


def from_angles(size: int, sines: Operand, cosines: Operand) -> Root:
    """The root."""
    place = {pair: k for k, pair in enumerate(pairs(size))}
    root = []
    for later in range(size):
        row = []
        unexplained: Numeric = 1.0
        for earlier in range(later):
            row.append(unexplained * sines[..., place[earlier, later]])
            unexplained = unexplained * cosines[..., place[earlier, later]]
        root.append([*row, unexplained])
    return root


def _product(one: list[Numeric], other: list[Numeric]) -> Numeric:
    """Of two rows, as far as the shorter goes."""
    return sum((x * y for x, y in zip(one, other)), start=0.0)


def of_root(root: Root) -> list[Numeric]:
    """The correlations, by pair."""
    return [_product(root[earlier], root[later]) for earlier, later in pairs(len(root))]


def cholesky(size: int, correlations: Operand, xp: ModuleType = np) -> Root:
    """The inverse of ``of_root``. If no matrix has these correlations, the root is of others."""
    place = {pair: k for k, pair in enumerate(pairs(size))}
    root: Root = []
    for later in range(size):
        row: list[Numeric] = []
        for earlier in range(later):
            left = correlations[..., place[earlier, later]] - _product(row, root[earlier])
            row.append(left / root[earlier][earlier])
        root.append([*row, xp.sqrt(xp.maximum(1.0 - _product(row, row), TINY)) if row else 1.0])
    return root


def angles_of(size: int, correlations: Array) -> Array:
    """Those between minus and plus a right angle."""
    root = cholesky(size, correlations)
    angles = np.empty(correlations.shape)
    for k, (earlier, later) in enumerate(pairs(size)):
        before = root[later][:earlier]
        unexplained = np.sqrt(np.maximum(1.0 - _product(before, before), TINY))
        angles[..., k] = np.arcsin(np.clip(root[later][earlier] / unexplained, -1, 1))
    return angles
