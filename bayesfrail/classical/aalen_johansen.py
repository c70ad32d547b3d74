"""The Aalen-Johansen estimate of each event's incidence, with infinitesimal jackknife standard errors.

At each event time ``Y`` rows are at risk, ``D`` end their follow-up and ``N`` have the event. The incidence ``F`` gains
``S N / Y``, where ``S`` is the product of ``1 - D / Y`` over the earlier times. With ``dM`` a row's martingale
increment (observed less expected events), its influence on ``F(t)`` is the sum, up to ``t``, of

    S dM_N / Y  -  (F(t) - F) dM_D / (Y - D).

That is ``A(t) - F(t) B(t)``, where ``A`` and ``B`` each fall with a compensator that all the rows at risk share. So a
cluster's influence is linear in a state of three numbers, which changes only when one of its rows begins or ends: the
offsets of ``A`` and ``B`` from their compensators, and the cluster's weight at risk.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesfrail._types import Array
from bayesfrail.data.response import Response
from bayesfrail.data.risk_sets import RiskSets, divide_or_zero


class IncidenceTable:
    """The Aalen-Johansen curves of one group of rows.

    It takes a response for each event, all with the same times, and whether each event ends follow-up.

    Attributes
    ----------
    time : array
        ``(n_times,)``: ``-inf``, and then each time at which any event happens.
    last_time : float
        The end of follow-up.
    survival : array
        ``(n_times,)``: the probability of no terminal event so far.
    event_counts, incidence : array
        ``(n_events, n_times)``.
    """

    def __init__(self, responses: Sequence[Response], is_terminal: Array, weights: Array) -> None:
        first, *_ = responses
        self._has_event = np.array([response.has_event for response in responses])
        self._has_terminal_event = self._has_event[is_terminal].any(axis=0)
        self._weights = weights
        any_event = Response(first.time, self._has_event.any(axis=0), first.start)
        self._risk_sets = risk_sets = RiskSets(any_event, np.zeros(len(weights), np.int64))
        self.time = risk_sets.time
        self.last_time = float(first.time.max())
        self.event_counts = np.array([risk_sets.event_counts(weights * has_event) for has_event in self._has_event])
        self._terminal_counts = risk_sets.event_counts(weights * self._has_terminal_event)
        # Unweighted counts are compared, since they have no rounding error.
        has_survivors = risk_sets.sum_at_risk(np.ones(len(weights))) > risk_sets.event_counts(
            1.0 * self._has_terminal_event
        )
        self._at_risk = np.where(has_survivors, risk_sets.sum_at_risk(weights), self._terminal_counts)
        self.survival = np.cumprod(1 - divide_or_zero(self._terminal_counts, self._at_risk))
        self._jump_per_event = divide_or_zero(np.append(1.0, self.survival[:-1]), self._at_risk)
        self.incidence = np.cumsum(self._jump_per_event * self.event_counts, axis=1)

    def index_at(self, times: Array) -> Array:
        """Return the index of the last event time at or before each of ``times``."""
        return np.searchsorted(self.time, times, side="right") - 1

    def standard_errors(self, k: int, cluster: Array, frequencies: Array) -> Array:
        """Return the standard errors of event ``k``'s incidence, ``(n_times,)``.

        ``cluster`` is each row's independent unit, and ``frequencies`` how many independent copies the row stands for.
        """
        risk_sets = self._risk_sets
        incidence = self.incidence[k]
        inverse_survivors = divide_or_zero(np.ones(len(incidence)), self._at_risk - self._terminal_counts)
        compensator_b = np.cumsum(inverse_survivors * divide_or_zero(self._terminal_counts, self._at_risk))
        compensator_a = np.cumsum(
            divide_or_zero(
                self._jump_per_event * self.event_counts[k] + incidence * inverse_survivors * self._terminal_counts,
                self._at_risk,
            )
        )
        jump_b = self._has_terminal_event * inverse_survivors[risk_sets.exit_index]
        jump_a = (
            self._has_event[k] * self._jump_per_event[risk_sets.exit_index] + incidence[risk_sets.exit_index] * jump_b
        )

        ones = np.ones(len(cluster))
        at_entry = np.column_stack([compensator_a[risk_sets.entry_index], compensator_b[risk_sets.entry_index], ones])
        at_exit = np.column_stack(
            [jump_a - compensator_a[risk_sets.exit_index], jump_b - compensator_b[risk_sets.exit_index], -ones]
        )
        changes = np.vstack([at_entry, at_exit]) * np.tile(self._weights / np.sqrt(frequencies), 2)[:, None]
        time_index = np.append(risk_sets.entry_index, risk_sets.exit_index)
        order = np.argsort(time_index, kind="stable")
        state_after = pd.DataFrame(changes[order]).groupby(np.tile(cluster, 2)[order]).cumsum().to_numpy()
        state_before = state_after - changes[order]

        factors = [np.ones(len(incidence)), -incidence, incidence * compensator_b - compensator_a]
        variance = np.zeros(len(incidence))
        for i, j in np.ndindex(3, 3):
            product_change = state_after[:, i] * state_after[:, j] - state_before[:, i] * state_before[:, j]
            gains = np.bincount(time_index[order], product_change, len(incidence))
            variance += factors[i] * factors[j] * np.cumsum(gains)
        return np.where(incidence > 0, np.sqrt(np.maximum(variance, 0)), 0.0)
