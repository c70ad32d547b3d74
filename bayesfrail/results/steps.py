"""The fitted hazard of the nonparametric baseline: a step function, unknown past the end of follow-up."""

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.design import Rows
from bayesfrail.errors import warn
from bayesfrail.likelihood.model import Model
from bayesfrail.likelihood.parameters import Parameters
from bayesfrail.likelihood.risksets import Slots
from bayesfrail.results.hazards import Hazard
from bayesfrail.results.uncertainty import Delta

_EXACT = 200
_MOST = 3000


def choose_anchors(model: Model) -> Array:
    """The slots at which the baseline's covariance is computed: all, or ones that crowd towards each stratum's ends.

    The saved-file format depends on this choice. There are none if the strata are too many.
    """
    slots = Slots(model.data.outcome, model.data.rows.stratum)
    opening = np.flatnonzero(slots.opens)
    anchors = []
    for first, count in zip(opening, np.diff(opening, append=len(slots)) - 1):
        ranks = np.arange(1, count + 1)
        if len(slots) > _EXACT and count > 8:
            near = np.round(1.25 ** np.arange(int(np.log(count / 2) / np.log(1.25)) + 2)).astype(np.int64)
            ranks = np.unique(np.clip(np.concatenate([near, count + 1 - near]), 1, count))
        anchors.append(first + ranks)
    return np.concatenate(anchors) if sum(map(len, anchors)) <= _MOST else np.zeros(0, np.int64)


class StepHazard(Hazard):
    def __init__(self, model: Model, parameters: Parameters, spread: Delta, jumps: Array, directions: Array) -> None:
        """``directions``, anchors by steps, moves the log cumulative hazard along with each of ``parameters[1:]``."""
        super().__init__(model, parameters, spread)
        self.slots = Slots(model.data.outcome, model.data.rows.stratum)
        with np.errstate(divide="ignore"):
            self._log = np.log(self.slots.cumulate(jumps))
        self._anchors, self._directions = choose_anchors(model), directions

    def _moved(self, slot: Array) -> Array:
        """The log baseline at some slots, under each parameter value."""
        if len(self.parameters) == 1:
            return self._log[slot][None]
        distinct, back = np.unique(slot, return_inverse=True)
        after = np.minimum(np.searchsorted(self._anchors, distinct), len(self._anchors) - 1)
        before = np.where(self._anchors[after] <= distinct, after, np.maximum(after - 1, 0))
        low, high = self._log[self._anchors[before]], self._log[self._anchors[after]]
        with np.errstate(all="ignore"):
            share = np.nan_to_num((self._log[distinct] - low) / (high - low), nan=0, posinf=0, neginf=0)[:, None]
        first, second = self._directions[before], self._directions[after]
        mixed = first + share * (second - first)
        # Interpolating two noisy anchors loses variance: give the baseline's own noise its interpolated size back.
        own = slice(len(self.model.labels), None)
        sizes = [np.sum(x[:, own] ** 2, axis=1, keepdims=True) for x in (first, second, mixed)]
        mixed[:, own] *= np.sqrt((sizes[0] + share * (sizes[1] - sizes[0])) / np.maximum(sizes[2], 1e-300))
        moved = self._log[distinct] + np.vstack([np.zeros(len(distinct)), Delta.STEP * mixed.T])
        return moved[:, back.ravel()].reshape(-1, *slot.shape)

    def log_cumhaz(self, rows: Rows, times: Array) -> Array:
        stratum = rows.stratum[:, None]
        log = (
            self._moved(self.slots.find(times[0], stratum))
            + self.model.predictor(self.parameters.beta, rows)[:, :, None]
        )
        return np.where(times > self.slots.last[stratum], np.nan, log)

    @np.errstate(all="ignore")
    def log_hazard(self, rows: Rows, times: Array) -> Array:
        """A step function has no hazard: this is its mean slope over a window that narrows as events grow many."""
        last = self.slots.last[rows.stratum][:, None]
        reach = last * 0.35 / np.bincount(self.slots.stratum)[rows.stratum][:, None] ** 0.2
        low, high = np.maximum(times - reach, 0), np.where(times > last, times, np.minimum(times + reach, last))
        return np.log((np.exp(self.log_cumhaz(rows, high)) - np.exp(self.log_cumhaz(rows, low))) / (high - low))

    def warn_unknown(self, rows: Rows, times: Array) -> None:
        if times.size and times.max() > (last := self.slots.last[rows.stratum].min()):
            warn(
                f"The curve is unknown past the last observed time, {last:g}, so the results there are NaN. "
                "To extrapolate, fit a parametric baseline."
            )
        if len(self._anchors) == 0:
            warn(
                f"With {self.model.strata:,} strata the baselines' covariance is too large to compute, "
                "so the intervals are NaN."
            )
