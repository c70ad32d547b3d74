"""A fitted hazard under each of several parameter values. Arrays are values by rows by times."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.design import Rows
from bayesfrail.laws.history import Gaps, History
from bayesfrail.likelihood.model import Model
from bayesfrail.likelihood.parameters import Parameters
from bayesfrail.limits import MAX_CELLS, check_size
from bayesfrail.results.uncertainty import Spread

_CELLS = 300_000  # in one working array


class Hazard:
    """The hazard at frailty 1, and what the frailty makes of it."""

    def __init__(self, model: Model, parameters: Parameters, spread: Spread) -> None:
        self.model, self.parameters, self.spread = model, parameters, spread

    def log_cumhaz(self, rows: Rows, times: Array) -> Array:
        raise NotImplementedError

    def log_hazard(self, rows: Rows, times: Array) -> Array:
        raise NotImplementedError

    def warn_unknown(self, rows: Rows, times: Array) -> None:
        """Say so if the hazard is unknown at some of these times."""

    def check_times_at_once(self, count: int) -> None:
        """Refuse more times than one array can hold under every parameter value."""
        check_size(len(self.parameters) * count, MAX_CELLS, "values to hold", "Ask for fewer times at once.")

    def chunks(self, count: int, each: int = 1) -> Iterator[slice]:
        """Slices of ``count`` things that keep memory bounded, at ``each`` cells a thing and parameter value."""
        size = max(_CELLS // (len(self.parameters) * each), 1)
        return (slice(first, first + size) for first in range(0, count, size))

    @np.errstate(over="ignore")
    def row_cumhaz(self, rows: Rows, times: Array) -> Array:
        """Values by rows, each row at its own time."""
        return np.exp(self.log_cumhaz(rows, times[None, :, None])[:, :, 0])

    @cached_property
    def _members(self) -> tuple[Array, Array]:
        cluster = self.model.data.cluster
        return np.argsort(cluster, kind="stable"), np.append(0, np.cumsum(np.bincount(cluster)))

    def history(self, clusters: Array) -> History:
        """What these clusters have shown. Cluster -1 has shown nothing."""
        data, (order, bounds) = self.model.data, self._members
        distinct, back = np.unique(clusters, return_inverse=True)
        sizes = np.where(distinct < 0, 0, bounds[distinct + 1] - bounds[distinct])
        owner = np.repeat(np.arange(len(distinct)), sizes)
        chosen = order[np.arange(len(owner)) + (bounds[distinct] - np.cumsum(sizes) + sizes)[owner]]
        s, gaps = np.zeros((len(self.parameters), len(distinct))), [np.zeros((len(self.parameters), 0))]
        for part in self.chunks(len(chosen)):
            rows, outcome = data.rows.take(chosen[part]), data.outcome.take(chosen[part])
            cumhaz = self.row_cumhaz(rows, outcome.time)
            if outcome.upper is not None:
                gaps.append(np.maximum(self.row_cumhaz(rows, outcome.upper) - cumhaz, 1e-300)[:, outcome.bracketed])
            if outcome.start is not None and not self.model.delayed_entry:
                cumhaz -= self.row_cumhaz(rows, outcome.start)
            owners, firsts = np.unique(owner[part], return_index=True)
            s[:, owners] += np.add.reduceat(cumhaz, firsts, axis=1)
        events, counts = (
            np.bincount(owner[kind[chosen]], minlength=len(distinct))
            for kind in (data.outcome.exact, data.outcome.bracketed)
        )
        if not counts.any():
            return History(events, s).take(back)
        return History(events, s, Gaps(np.hstack(gaps), np.cumsum(counts) - counts, np.cumsum(counts))).take(back)

    def marginal(self, history: History, cumhaz: Array) -> tuple[Array, Array]:
        """Given a history and ``cumhaz`` more exposure: the marginal cumulative hazard and the mean frailty."""
        return self.model.frailty.marginal(history, cumhaz, self.parameters.theta)


class ParametricHazard(Hazard):
    def locate(self, rows: Rows) -> tuple[Array, Array, Array]:
        """The log of each row's unit of time and of its hazard multiplier, and its row of ``phi``."""
        model = self.model
        eta = model.predictor(self.parameters.beta, rows)[:, :, None]
        row = (model.strata * np.arange(len(self.parameters))[:, None] + rows.stratum)[:, :, None]
        return model.scale.log_unit + eta * model.aft, eta * (not model.aft), row

    @cached_property
    def phi(self) -> Array:
        return np.ascontiguousarray(self.parameters.phi.reshape(-1, self.model.baseline.size))

    @np.errstate(divide="ignore")
    def log_cumhaz(self, rows: Rows, times: Array) -> Array:
        clock, level, row = self.locate(rows)
        return self.model.baseline.jet(np.log(times) - clock, row, self.phi)[0, 0] + level

    @np.errstate(divide="ignore")
    def log_hazard(self, rows: Rows, times: Array) -> Array:
        clock, level, row = self.locate(rows)
        return self.model.baseline.log_hazard(np.log(times) - clock, row, self.phi) + level - clock

    def inverse(self, rows: Rows, log_cumhaz: Array) -> Array:
        """The log time at which the log cumulative hazard is reached."""
        clock, level, row = self.locate(rows)
        return self.model.baseline.inverse(log_cumhaz - level, row, self.phi) + clock
