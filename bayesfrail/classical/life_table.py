"""One group's survival curve, with its errors, quantiles and area."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import special

from bayesfrail._types import Array
from bayesfrail.data.response import Response
from bayesfrail.data.risk_sets import RiskSets, divide_or_zero
from bayesfrail.data.weights import weight_below

ConfidenceIntervalScale: TypeAlias = Literal["log-log", "logit", "plain"]

_ROUNDING = 1e-10  # a curve this near to a level is at it
_SLOPE_WINDOW = 0.05  # of survival, on each side of a quantile
_JUST_AFTER_ZERO = 1e-300


class PointwiseEstimates(NamedTuple):
    """A quantity with its standard error and interval. The fields are the columns that users see."""

    estimate: Array
    se: Array
    lower: Array
    upper: Array


class QuantileEstimate(NamedTuple):
    """The time by which a share ``p`` has failed. The fields are the columns that users see."""

    p: float
    estimate: float
    se: float
    lower: float
    upper: float


class LifeTable:
    """One group's curve: its value before the first event, then at each event time.

    With ``d`` events among ``n`` at risk, the product limit adds ``-log(1 - d / n)`` to the cumulative hazard and
    Greenwood's ``d / (n (n - d))`` to its variance. Otherwise they are Nelson and Aalen's ``d / n`` and ``d / n^2``.

    Attributes
    ----------
    time : array
        ``-inf``, then the event times.
    last : float
        The last time observed, whether an event or not.
    at_risk, deaths, cumhaz, survival : array
        At each ``time``.
    variance_steps, se : array
        The growth in the variance of ``cumhaz`` at each ``time``, and its standard error.
    """

    def __init__(self, outcome: Response, weights: Array | None = None, product_limit: bool = True) -> None:
        n_rows = len(outcome.time)
        sets = RiskSets(outcome, stratum=np.zeros(n_rows, np.int64))
        self.outcome = outcome
        self.weights = np.ones(n_rows) if weights is None else weights
        self.time = sets.time
        self.last_time = float(outcome.time.max())
        self.at_risk, self.deaths = sets.life_table(self.weights)

        hazard = divide_or_zero(self.deaths, self.at_risk)
        if product_limit:
            with np.errstate(divide="ignore"):
                self.cumhaz = np.cumsum(-np.log1p(-hazard))
            self.variance_increments = divide_or_zero(hazard, self.at_risk - self.deaths)
        else:
            self.cumhaz = np.cumsum(hazard)
            self.variance_increments = divide_or_zero(hazard, self.at_risk)
        self.survival = np.exp(-self.cumhaz)
        self.cumhaz_se = np.sqrt(np.cumsum(self.variance_increments))

    @property
    def has_reached_zero(self) -> bool:
        """Whether survival falls to 0, which makes the curve known at all later times."""
        return bool(self.survival[-1] == 0)

    @property
    def first_entry(self) -> float:
        """When the first row comes at risk."""
        return 0.0 if self.outcome.start is None else self.outcome.start.min()

    def index_at(self, times: Array) -> Array:
        """The position of the curve's value at each time."""
        return np.searchsorted(self.time, times, side="right") - 1

    def count_at_risk(self, times: Array) -> Array:
        """The weight of the rows with ``start < time <= stop``. At time 0, those that start then count."""
        start = np.zeros(len(self.weights)) if self.outcome.start is None else self.outcome.start
        entered = weight_below(start, self.weights, np.maximum(times, _JUST_AFTER_ZERO))
        left = weight_below(self.outcome.time, self.weights, times)
        return np.maximum(entered - left, 0)

    def survival_estimates(self, ci: ConfidenceIntervalScale, z: float) -> PointwiseEstimates:
        """Survival at each ``time``, with an interval of ``z`` standard errors each way on the scale ``ci``."""
        return PointwiseEstimates(
            estimate=self.survival,
            se=self.survival * self.cumhaz_se,
            lower=self._moved_survival(ci, -z),
            upper=self._moved_survival(ci, z),
        )

    @np.errstate(divide="ignore")
    def cumhaz_estimates(self, ci: ConfidenceIntervalScale, z: float) -> PointwiseEstimates:
        """The cumulative hazard at each ``time``. Unless it is plain, its interval is that of survival, transformed."""
        if ci == "plain":
            lower = np.maximum(self.cumhaz - z * self.cumhaz_se, 0)
            upper = self.cumhaz + z * self.cumhaz_se
        else:
            # Subtracting from 0, unlike negating, never gives -0.
            lower = 0.0 - np.log(self._moved_survival(ci, z))
            upper = 0.0 - np.log(self._moved_survival(ci, -z))
        return PointwiseEstimates(self.cumhaz, self.cumhaz_se, lower, upper)

    @np.errstate(all="ignore")
    def _moved_survival(self, ci: ConfidenceIntervalScale, z: float) -> Array:
        """The survival curve raised by ``z`` standard errors on the scale ``ci``, by the delta method."""
        survival = self.survival
        reach = z * self.cumhaz_se
        if ci == "plain":
            moved = np.clip(survival * (1 + reach), 0, 1)
        elif ci == "logit":
            moved = special.expit(special.logit(survival) + reach / (1 - survival))
        else:
            moved = np.exp(-self.cumhaz * np.exp(-reach / self.cumhaz))
        return np.where((survival == 0) | (survival == 1), survival, moved)

    def quantiles(self, shares: list[float], ci: ConfidenceIntervalScale, z: float) -> list[QuantileEstimate]:
        """When the curve and the two edges of its band fall below ``1 - p``, for each share ``p``."""
        band = self.survival_estimates(ci, z)
        # Where survival is 0 the band has no width, which is no evidence for an upper bound.
        upper_edge = np.where(self.survival > 0, band.upper, 1)
        found = []
        for p in shares:
            estimate = self._crossing(self.survival, 1 - p)
            se = self._quantile_se(p, estimate)
            lower = self._crossing(band.lower, 1 - p)
            upper = self._crossing(upper_edge, 1 - p)
            found.append(QuantileEstimate(p, estimate, se, lower, upper))
        return found

    def _crossing(self, curve: Array, level: float) -> float:
        """When a curve first falls below ``level``. If it rests exactly there, the middle of that stretch."""
        reached = np.flatnonzero(curve <= level + _ROUNDING)
        if not reached.size:
            return np.nan
        below = np.flatnonzero(curve < level - _ROUNDING)
        arrives = self.time[reached[0]]
        leaves = self.time[below[0]] if below.size else self.last_time
        return float(arrives + leaves) / 2

    def _quantile_se(self, p: float, estimate: float) -> float:
        """The curve's error at the quantile, over its slope across a window round it."""
        top = min(1 - p + _SLOPE_WINDOW, 1)
        bottom = max(1 - p - _SLOPE_WINDOW, 0)
        above = np.flatnonzero(self.survival >= top - _ROUNDING)
        below = np.flatnonzero(self.survival <= bottom + _ROUNDING)
        if np.isnan(estimate) or not below.size:
            return np.nan
        before = above[-1]
        after = below[0]
        run = self.time[after] - max(self.time[before], 0)
        fall = self.survival[before] - self.survival[after]
        (at,) = self.index_at(np.array([estimate]))
        return float(self.survival[at] * self.cumhaz_se[at] * run / fall)

    def restricted_mean(self, tau: float) -> tuple[float, float]:
        """The area under the survival curve up to ``tau``, and its standard error.

        Each event time adds to the variance its own step of variance times the square of the area beyond it.
        """
        if tau > self.last_time and not self.has_reached_zero:
            return np.nan, np.nan
        edges = np.clip(np.append(self.time, np.inf), 0, min(tau, self.last_time))
        rectangles = self.survival * np.diff(edges)
        area_beyond = np.cumsum(rectangles[::-1])[::-1]
        return float(area_beyond[0]), float(np.sqrt(self.variance_increments @ area_beyond**2))
