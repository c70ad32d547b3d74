"""Who is at risk at each event time."""

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.outcome import Outcome
from bayesfrail.kernels import risksets as kernels


class Slots:
    """The distinct event times of each stratum, laid out as ``kernels.risksets`` describes."""

    def __init__(self, outcome: Outcome, stratum: Array) -> None:
        event, strata = outcome.event, int(stratum.max()) + 1
        self._distinct = np.unique(outcome.time[event])
        self._stride = len(self._distinct) + 1
        self._keys = np.arange(self._stride)
        if strata > 1:
            self._keys = np.union1d(self._key(outcome.time[event], stratum[event]), np.arange(strata) * self._stride)
        self.stratum, rank = np.divmod(self._keys, self._stride)
        self.time, self.opens = np.append(-np.inf, self._distinct)[rank], (rank == 0).astype(np.int64)
        self.last = np.zeros(strata)  # the end of follow-up
        np.maximum.at(self.last, stratum, outcome.time)

    def __len__(self) -> int:
        return len(self._keys)

    def _key(self, time: Array, stratum: Array) -> Array:
        return stratum * self._stride + np.searchsorted(self._distinct, time, side="right")

    def find(self, time: Array, stratum: Array) -> Array:
        """The last slot at or before each time."""
        key = self._key(time, stratum)
        return key if len(self.last) == 1 else np.searchsorted(self._keys, key, side="right") - 1

    def up_to(self, slot: int) -> Array:
        """Which slots make up the cumulative hazard at one of them."""
        return (np.arange(len(self)) <= slot) & (self.stratum == self.stratum[slot])

    def cumulate(self, jumps: Array) -> Array:
        return kernels.cumulate(np.ascontiguousarray(jumps, float), self.opens)


class RiskSets(Slots):
    """Linear maps between slots and groups of rows. Each row is its own group unless ``group`` is given."""

    def __init__(self, outcome: Outcome, stratum: Array, group: Array | None = None) -> None:
        super().__init__(outcome, stratum)
        self.event, self.high = outcome.event, self.find(outcome.time, stratum)
        self._low = np.zeros(0, np.int64) if outcome.start is None else self.find(outcome.start, stratum)
        self._row_stratum = stratum
        self.group = np.arange(len(stratum)) if group is None else group
        self._groups = int(self.group.max()) + 1

    @property
    def low(self) -> Array:
        return self._low if self._low.size else np.flatnonzero(self.opens)[self._row_stratum]

    def deaths(self, weights: Array | None = None) -> Array:
        """For each slot, the sum of ``weights`` over its events."""
        return np.bincount(self.high, self.event if weights is None else self.event * weights, len(self))

    def at_risk(self, risk: Array, factor: Array | None = None) -> Array:
        """For each slot, the sum over the rows at risk of ``risk`` times their group's ``factor``."""
        factor = np.ones(self._groups) if factor is None else factor
        return kernels.at_risk(factor, np.ascontiguousarray(risk, float), self._low, self.high, self.group, self.opens)

    def exposure(self, jumps: Array, risk: Array) -> Array:
        """For each group, the sum over its rows of ``risk`` times the jumps while at risk."""
        return kernels.exposure(self.cumulate(jumps), risk, self._low, self.high, self.group, self._groups)

    def life_table(self, weights: Array) -> tuple[Array, Array]:
        """For each slot, the weight at risk and the weight that fails. They are exactly equal where all fail."""
        deaths = self.deaths(weights)
        survivors = self.at_risk(np.ones(len(weights))) > self.deaths()
        return np.where(survivors, np.maximum(self.at_risk(weights), deaths), deaths), deaths


def ratio(part: Array, whole: Array) -> Array:
    """``part / whole``, or 0 where there is no whole, as in an empty risk set."""
    return np.divide(part, whole, out=np.zeros(np.broadcast(part, whole).shape), where=whole > 0)
