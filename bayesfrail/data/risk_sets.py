"""Who is at risk at each event time."""

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.response import Outcome
from bayesfrail.kernels.semiparametric import risk_sets as kernels


class Slots:
    """The distinct event times of each stratum, laid out as ``kernels.semiparametric.risk_sets`` describes.

    Attributes
    ----------
    stratum, time : ndarray
        Of each slot. The time of the empty slot that opens a stratum is ``-inf``.
    opens : ndarray of int
        1 for such a slot, and 0 for the rest.
    last : ndarray
        For each stratum, the end of follow-up.
    """

    def __init__(self, outcome: Outcome, stratum: Array) -> None:
        strata = int(stratum.max()) + 1
        event_times = outcome.time[outcome.event]
        self._distinct = np.unique(event_times)
        self._stride = len(self._distinct) + 1
        if strata == 1:
            self._keys = np.arange(self._stride)
        else:
            opening_keys = np.arange(strata) * self._stride
            self._keys = np.union1d(self._key(event_times, stratum[outcome.event]), opening_keys)
        self.stratum, rank = np.divmod(self._keys, self._stride)
        self.time = np.append(-np.inf, self._distinct)[rank]
        self.opens = (rank == 0).astype(np.int64)
        self.last = np.zeros(strata)
        np.maximum.at(self.last, stratum, outcome.time)

    def __len__(self) -> int:
        return len(self._keys)

    def _key(self, time: Array, stratum: Array) -> Array:
        """One integer that sorts by stratum, and then by the number of distinct event times up to ``time``."""
        rank = np.searchsorted(self._distinct, time, side="right")
        return stratum * self._stride + rank

    def find(self, time: Array, stratum: Array) -> Array:
        """The last slot at or before each time."""
        key = self._key(time, stratum)
        if len(self.last) == 1:  # in a single stratum, every key is its own slot
            return key
        return np.searchsorted(self._keys, key, side="right") - 1

    def up_to(self, slot: int) -> Array:
        """Which slots make up the cumulative hazard at one of them."""
        return (np.arange(len(self)) <= slot) & (self.stratum == self.stratum[slot])

    def cumulate(self, jumps: Array) -> Array:
        """The running sum over the slots of each stratum."""
        return kernels.cumulate(np.ascontiguousarray(jumps, float), self.opens)


class RiskSets(Slots):
    """Linear maps between slots and groups of rows. Each row is its own group unless ``group`` is given.

    Attributes
    ----------
    event : ndarray of bool
        Whether each row ends in an event.
    low, high : ndarray of int
        Each row is at risk in the slots ``(low, high]``. Its event, if any, is in slot ``high``.
    group : ndarray of int
        Of each row.
    """

    def __init__(self, outcome: Outcome, stratum: Array, group: Array | None = None) -> None:
        super().__init__(outcome, stratum)
        self.event = outcome.event
        self.high = self.find(outcome.time, stratum)
        # The kernels take an empty array to mean that every row is at risk from the start, and do less work.
        self._low = np.zeros(0, np.int64) if outcome.start is None else self.find(outcome.start, stratum)
        self._row_stratum = stratum
        self.group = np.arange(len(stratum)) if group is None else group
        self._groups = int(self.group.max()) + 1

    @property
    def low(self) -> Array:
        """The last slot before each row is at risk."""
        if self._low.size:
            return self._low
        return np.flatnonzero(self.opens)[self._row_stratum]

    def deaths(self, weights: Array | None = None) -> Array:
        """For each slot, the sum of ``weights`` over its events; by default, their number."""
        counted = self.event if weights is None else self.event * weights
        return np.bincount(self.high, counted, minlength=len(self))

    def at_risk(self, risk: Array, factor: Array | None = None) -> Array:
        """For each slot, the sum over the rows at risk of ``risk`` times their group's ``factor``."""
        if factor is None:
            factor = np.ones(self._groups)
        return kernels.at_risk(factor, np.ascontiguousarray(risk, float), self._low, self.high, self.group, self.opens)

    def exposure(self, jumps: Array, risk: Array) -> Array:
        """For each group, the sum over its rows of ``risk`` times the jumps while at risk."""
        return kernels.exposure(self.cumulate(jumps), risk, self._low, self.high, self.group, self._groups)

    def life_table(self, weights: Array) -> tuple[Array, Array]:
        """For each slot, the weight at risk and the weight that fails. They are exactly equal where all fail."""
        deaths = self.deaths(weights)
        at_risk = np.maximum(self.at_risk(weights), deaths)
        some_survive = self.at_risk(np.ones(len(weights))) > self.deaths()  # counts of rows have no rounding error
        return np.where(some_survive, at_risk, deaths), deaths


def ratio(part: Array, whole: Array) -> Array:
    """``part / whole``, or 0 where there is no whole, as in an empty risk set."""
    zeros = np.zeros(np.broadcast(part, whole).shape)
    return np.divide(part, whole, out=zeros, where=whole > 0)
