"""The directions in which a maximum-likelihood fit is uncertain, along which its answers are differenced."""

from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.risk_sets import Slots
from bayesfrail.model.model import Model
from bayesfrail.results.uncertainty import square_root

_FEW_SLOTS = 200  # up to so many, each is an anchor
_FEW_IN_A_STRATUM = 8  # likewise
_SPACING = 1.25  # each anchor is so many times as far from the nearer end of its stratum as the one before
_MOST_ANCHORS = 3000  # whose covariance takes 72 MB


def _anchor_ranks(count: int) -> Array:
    """Among ``1, ..., count``, crowding towards both ends, where the variance changes fastest."""
    rungs = int(np.log(count / 2) / np.log(_SPACING)) + 2
    near = np.round(_SPACING ** np.arange(rungs)).astype(np.int64)
    return np.unique(np.clip(np.concatenate([near, count + 1 - near]), 1, count))


def choose_anchors(model: Model) -> Array:
    """The slots at which a nonparametric baseline's covariance is computed; none if the strata are too many."""
    slots = Slots(model.event.data.outcome, model.event.data.rows.stratum)
    openings = np.flatnonzero(slots.opens)
    counts = np.diff(openings, append=len(slots)) - 1
    anchors = []
    for opening, count in zip(openings, counts):
        every = len(slots) <= _FEW_SLOTS or count <= _FEW_IN_A_STRATUM
        anchors.append(opening + (np.arange(1, count + 1) if every else _anchor_ranks(count)))
    if sum(map(len, anchors)) > _MOST_ANCHORS:
        return np.zeros(0, np.int64)
    return np.concatenate(anchors)


class Deviations(NamedTuple):
    """Columns whose outer products sum to the covariance of the estimates. There are none if it is unknown.

    Attributes
    ----------
    coordinates : array
        The coordinates' rows.
    baseline : array
        Those of a nonparametric baseline's log cumulative hazard. The columns after the first ``len(coordinates)``
        move nothing else.
    anchors : array
        The slot of each row of ``baseline``.
    """

    coordinates: Array
    baseline: Array
    anchors: Array

    @classmethod
    def of(cls, covariance: Array) -> "Deviations":
        """From the covariance of the coordinates alone."""
        return cls.without_baseline(square_root(covariance))

    @classmethod
    def without_baseline(cls, columns: Array) -> "Deviations":
        """From the coordinates' rows alone."""
        return cls(columns, columns[:0], np.zeros(0, np.int64))

    @classmethod
    def joint(cls, covariance: Array, anchors: Array) -> "Deviations":
        """From the joint covariance of the coordinates and then the anchors."""
        size = len(covariance) - len(anchors)
        root = square_root(covariance, leading=size)
        return cls(root[:size], root[size:], anchors)

    def within(self, slots: slice) -> "Deviations":
        """With the anchors of some of the slots alone, numbered among those."""
        own = (self.anchors >= slots.start) & (self.anchors < slots.stop)
        return Deviations(self.coordinates, self.baseline[own], self.anchors[own] - slots.start)

    def with_idle(self, count: int) -> "Deviations":
        """With so many more columns, which move nothing."""
        more = ((0, 0), (0, count))
        return Deviations(np.pad(self.coordinates, more), np.pad(self.baseline, more), self.anchors)

    @property
    def known(self) -> bool:
        return self.coordinates.shape[1] > 0
