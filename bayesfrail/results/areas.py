"""Areas under marginal survival curves, and their quantiles. Arrays are parameter values by rows."""

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.design import Rows
from bayesfrail.laws.baseline import Growth
from bayesfrail.laws.history import History
from bayesfrail.laws.residual import mean_residual
from bayesfrail.results.hazards import Hazard, ParametricHazard
from bayesfrail.results.steps import StepHazard

# The tanh-sinh rule on (0, 1), which takes singular ends and boundary layers in its stride.
_X = np.linspace(-2.8, 2.8, 25)
_NODES = 1 / (1 + np.exp(-np.pi * np.sinh(_X)))
_WEIGHTS = np.cosh(_X) * _NODES * (1 - _NODES)
_WEIGHTS /= _WEIGHTS.sum()
_DEPTHS = np.array([0.02, 0.7, 4.0, 14.0, 45.0])  # the marginal cumulative hazards at which the range is cut
_FAR = 600.0
_CELLS = 1000


def cost(hazard: Hazard) -> int:
    """About how many times an area is evaluated at once."""
    return len(_X) if isinstance(hazard, ParametricHazard) else min(_CELLS, len(hazard.model.data.cluster))


@np.errstate(all="ignore")
def _since(hazard: Hazard, rows: Rows, history: History, life: float) -> tuple[Array, History]:
    """The cumulative hazard at ``life``, and the history with survival to it added."""
    start = np.exp(hazard.log_cumhaz(rows, np.full((1, 1, 1), life)))
    return start, history.plus(start)


@np.errstate(all="ignore")
def _marginal(hazard: Hazard, rows: Rows, history: History, start: Array, times: Array) -> Array:
    return hazard.marginal(history, np.maximum(np.exp(hazard.log_cumhaz(rows, times)) - start, 0))[0]


@np.errstate(all="ignore")
def _reach(hazard: ParametricHazard, rows: Rows, history: History, start: Array, life: float, depths: Array) -> Array:
    """How long after ``life`` the marginal cumulative hazard has grown by each of ``depths``."""
    extra = np.broadcast_to(np.log(depths), (*start.shape[:2], len(depths)))
    extra = hazard.model.frailty.log_exposure_for(history, extra, hazard.parameters.theta)
    exact = np.exp(hazard.inverse(rows, np.logaddexp(np.log(start), extra))) - life
    sliver = np.exp(extra - hazard.log_hazard(rows, np.full((1, 1, 1), life)))  # as in laws.residual
    return np.where((sliver < 3e-8 * life) & np.isfinite(exact), sliver, exact)


def quantile(hazard: ParametricHazard, rows: Rows, history: History, life: float, p: float) -> Array:
    start, history = _since(hazard, rows, history, life)
    return _reach(hazard, rows, history, start, life, np.array([-np.log1p(-p)]))[:, :, 0]


@np.errstate(all="ignore")
def _smooth_area(hazard: ParametricHazard, rows: Rows, history: History, life: float, span: float) -> Array:
    """By quadrature between quantiles and knots. An endless span ends with the area under a power-law tail."""
    start, history = _since(hazard, rows, history, life)
    cuts = _reach(hazard, rows, history, start, life, _DEPTHS)
    clock = hazard.locate(rows)[0]
    overflow = np.exp(np.minimum(hazard.inverse(rows, np.full(start.shape, _FAR)), _FAR))
    end = np.minimum(cuts[:, :, -1:], overflow) if np.isinf(span) else np.full(start.shape, span)
    knots = np.broadcast_to(
        hazard.model.baseline.breaks[1:] * np.exp(clock) - life,
        (*start.shape[:2], len(hazard.model.baseline.breaks[1:])),
    )
    cuts = np.sort(np.minimum(np.concatenate([cuts, np.where(knots > 0, knots, np.inf), end], axis=2), end), axis=2)
    total = np.zeros(start.shape[:2])
    for k in range(cuts.shape[2]):
        low, high = cuts[:, :, k - 1 : k], cuts[:, :, k : k + 1]
        if k == 0:
            waits, stretch = high * _NODES, high
        elif (high > low).any():
            width = np.log(high / np.maximum(low, 1e-300))
            waits = high * np.exp(-width * _NODES)
            stretch = np.where(high > low, waits * width, 0.0)
        else:
            continue
        total += (stretch * np.exp(-_marginal(hazard, rows, history, start, life + waits))) @ _WEIGHTS
    if np.isinf(span):
        cumhaz, mean = hazard.marginal(history, np.maximum(np.exp(hazard.log_cumhaz(rows, life + end)) - start, 0))
        rate = mean * np.exp(hazard.log_hazard(rows, life + end))
        power = rate * (life + end)
        total += np.where(power > 1, np.exp(np.log(life + end) - cumhaz) / (power - 1), 0.0)[:, :, 0]
        total = np.where(power[:, :, 0] > 3e8, 1 / rate[:, :, 0], total)
    return total


def _step_area(hazard: StepHazard, rows: Rows, history: History, life: float, span: float) -> Array:
    """Exact up to 1,000 steps; beyond that, by the midpoint rule over 1,000 runs of them."""
    total, slots = np.empty((len(hazard.parameters), len(rows))), hazard.slots
    for stratum in np.unique(rows.stratum):
        own = np.flatnonzero(rows.stratum == stratum)
        end = max(float(slots.last[stratum]), life) if np.isinf(span) else life + span
        inside = slots.time[(slots.stratum == stratum) & (slots.time > life) & (slots.time < end)]
        edges = np.concatenate([[life], inside[:: -(-max(len(inside), 1) // _CELLS)], [end]])
        start, since = _since(hazard, rows.take(own), history.take(own), life)
        middles = (edges[:-1] + edges[1:])[None, None] / 2
        total[:, own] = np.exp(-_marginal(hazard, rows.take(own), since, start, middles)) @ np.diff(edges)
        if end > slots.last[stratum]:
            total[:, own] = np.nan
    return total


def area(hazard: Hazard, rows: Rows, history: History, life: float, span: float) -> Array:
    """The mean time lived in the ``span`` after ``life`` by those who reach it.

    A step curve's endless span stops at the end of follow-up.
    """
    if isinstance(hazard, StepHazard):
        return _step_area(hazard, rows, history, life, span)
    assert isinstance(hazard, ParametricHazard)
    if np.isfinite(span):
        return _smooth_area(hazard, rows, history, life, span)
    model, (clock, level, row) = hazard.model, hazard.locate(rows)
    power = model.baseline.time_ratio_power(hazard.phi)
    with np.errstate(all="ignore"):
        if not model.has_frailty and (model.aft or power is not None):
            unit = np.exp(clock if model.aft or power is None else clock - level / power[row])
            if (closed := mean_residual(model.baseline, life / unit, row, hazard.phi)) is not None:
                return (unit * closed)[:, :, 0]
        logs, rate = (np.broadcast_to(x, len(hazard.phi))[row[:, :, 0]] for x in model.baseline.growth(hazard.phi))
        growth = Growth(logs, np.where(np.isinf(logs), rate, rate * np.exp(level[:, :, 0])))
    failures = history.failures
    finite = model.frailty.has_mean_life(growth, hazard.parameters.theta[:, None], failures)
    return (
        np.where(finite, _smooth_area(hazard, rows, history, life, span), np.inf)
        if finite.any()
        else np.full(finite.shape, np.inf)
    )


def step_quantile(hazard: StepHazard, rows: Rows, history: History, life: float, p: float, level: float) -> list[Array]:
    """Where the curve and each edge of its band first fall to ``1 - p``; NaN if that is not within follow-up."""
    start, history = _since(hazard, rows, history, life)
    slots, found = hazard.slots, []
    last = slots.find(slots.last[rows.stratum], rows.stratum)
    for curve in (0, 2, 1):
        low, high = slots.find(np.full(len(rows), life), rows.stratum), last + 1
        while (open_ := high - low > 1).any():
            middle = (low + high) // 2
            times = np.maximum(slots.time[np.minimum(middle, last)], life)[None, :, None]
            reached = hazard.spread.summarise(_marginal(hazard, rows, history, start, times), level)[curve][:, 0]
            reached = reached >= -np.log1p(-p)
            low, high = np.where(open_ & ~reached, middle, low), np.where(open_ & reached, middle, high)
        found.append(np.where(high > last, np.nan, slots.time[np.minimum(high, last)] - life))
    return found
