"""Who is at risk at each event time."""

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.response import Response
from bayesfrail.kernels.semiparametric import risk_sets as kernels


class EventTimeGrid:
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

    def __init__(self, outcome: Response, stratum: Array) -> None:
        strata = int(stratum.max()) + 1
        event_times = outcome.time[outcome.has_event]
        self._distinct = np.unique(event_times)
        self._stride = len(self._distinct) + 1
        if strata == 1:
            self._keys = np.arange(self._stride)
        else:
            opening_keys = np.arange(strata) * self._stride
            self._keys = np.union1d(self._key(event_times, stratum[outcome.has_event]), opening_keys)
        self.stratum, rank = np.divmod(self._keys, self._stride)
        self.time = np.append(-np.inf, self._distinct)[rank]
        self.is_stratum_start = (rank == 0).astype(np.int64)
        self.end_of_follow_up = np.zeros(strata)
        np.maximum.at(self.end_of_follow_up, stratum, outcome.time)

    def __len__(self) -> int:
        return len(self._keys)

    def _key(self, time: Array, stratum: Array) -> Array:
        """One integer that sorts by stratum, and then by the number of distinct event times up to ``time``."""
        rank = np.searchsorted(self._distinct, time, side="right")
        return stratum * self._stride + rank

    def find_index(self, time: Array, stratum: Array) -> Array:
        """The last slot at or before each time."""
        key = self._key(time, stratum)
        if len(self.end_of_follow_up) == 1:  # in a single stratum, every key is its own slot
            return key
        return np.searchsorted(self._keys, key, side="right") - 1

    def cumulative_mask(self, slot: int) -> Array:
        """Which slots make up the cumulative hazard at one of them."""
        return (np.arange(len(self)) <= slot) & (self.stratum == self.stratum[slot])

    def cumsum_by_stratum(self, jumps: Array) -> Array:
        """The running sum over the slots of each stratum."""
        return kernels.cumsum_within_strata(np.ascontiguousarray(jumps, float), self.is_stratum_start)


class RiskSets(EventTimeGrid):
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

    def __init__(self, outcome: Response, stratum: Array, group: Array | None = None) -> None:
        super().__init__(outcome, stratum)
        self.has_event = outcome.has_event
        self.exit_index = self.find_index(outcome.time, stratum)
        # The kernels take an empty array to mean that every row is at risk from the start, and do less work.
        self._low = np.zeros(0, np.int64) if outcome.start is None else self.find_index(outcome.start, stratum)
        self._row_stratum = stratum
        self.group = np.arange(len(stratum)) if group is None else group
        self._groups = int(self.group.max()) + 1

    @property
    def entry_index(self) -> Array:
        """The last slot before each row is at risk."""
        if self._low.size:
            return self._low
        return np.flatnonzero(self.is_stratum_start)[self._row_stratum]

    def event_counts(self, weights: Array | None = None) -> Array:
        """For each slot, the sum of ``weights`` over its events; by default, their number."""
        counted = self.has_event if weights is None else self.has_event * weights
        return np.bincount(self.exit_index, counted, minlength=len(self))

    def sum_at_risk(self, risk: Array, factor: Array | None = None) -> Array:
        """For each slot, the sum over the rows at risk of ``risk`` times their group's ``factor``."""
        if factor is None:
            factor = np.ones(self._groups)
        return kernels.risk_set_sums(
            factor, np.ascontiguousarray(risk, float), self._low, self.exit_index, self.group, self.is_stratum_start
        )

    def exposure(self, jumps: Array, risk: Array) -> Array:
        """For each group, the sum over its rows of ``risk`` times the jumps while at risk."""
        return kernels.group_exposures(
            self.cumsum_by_stratum(jumps), risk, self._low, self.exit_index, self.group, self._groups
        )

    def life_table(self, weights: Array) -> tuple[Array, Array]:
        """For each slot, the weight at risk and the weight that fails. They are exactly equal where all fail."""
        deaths = self.event_counts(weights)
        at_risk = np.maximum(self.sum_at_risk(weights), deaths)
        some_survive = (
            self.sum_at_risk(np.ones(len(weights))) > self.event_counts()
        )  # counts of rows have no rounding error
        return np.where(some_survive, at_risk, deaths), deaths


def divide_or_zero(part: Array, whole: Array) -> Array:
    """``part / whole``, or 0 where there is no whole, as in an empty risk set."""
    zeros = np.zeros(np.broadcast(part, whole).shape)
    return np.divide(part, whole, out=zeros, where=whole > 0)
