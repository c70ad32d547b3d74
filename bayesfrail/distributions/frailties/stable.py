"""The positive stable frailty, and its exponential tilt, the power variance function (PVF) frailty.

Their ``theta`` is the stable index ``alpha``, and 1 means no frailty. ``L`` is the Laplace transform, and a cluster's
*exposure* is its summed cumulative hazard.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array, Numeric
from bayesfrail.distributions.frailties import stable_density
from bayesfrail.distributions.frailties.base import Frailty, LaplaceDecay
from bayesfrail.distributions.frailties.history import History
from bayesfrail.kernels.frailty import stable
from bayesfrail.kernels.special.cancellation_free import TINY

_MIN_ALPHA = 1e-9  # the draws divide by it
_HUGE = 1e300
_N_DRAWS = 20_000  # for each interval: 500 lie beyond each end of a 95% one
_MAX_EXPOSURES = 64  # at which intervals are simulated, for one number of events


class ExponentialTilt(NamedTuple):
    """The tilt ``exp(-rate w)`` of the density after an exposure, and ``log z`` of ``kernels.frailty.stable``."""

    rate: Array
    log_z: Array


def _exposure_grid(log_exposure: Array) -> Array:
    """Return the distinct log exposures or, if they are many, some evenly spaced and some at their quantiles."""
    distinct = np.unique(log_exposure)
    if len(distinct) <= _MAX_EXPOSURES:
        return distinct
    half = _MAX_EXPOSURES // 2
    even = np.linspace(distinct[0], distinct[-1], half)
    return np.union1d(even, np.quantile(distinct, np.linspace(0, 1, half)))


class TiltedStableFrailty(Frailty):
    """A stable frailty, perhaps exponentially tilted. It has no closed-form density, so its intervals are simulated."""

    null_theta = 1.0
    theta_description = "index alpha"
    theta_range_description = "above 0 and at most 1"
    max_events = stable.MAX_EVENTS

    def _is_valid_theta(self, theta: float) -> bool:
        return 0 < theta <= 1

    def _tilt(self, exposure: Array, alpha: Array) -> ExponentialTilt:
        raise NotImplementedError

    def draw_conditional(self, history: History, theta: Array, rng: np.random.Generator) -> Array:
        """Draw a tilted stable variable, plus a gamma one whose shape depends on how the events group into jumps."""
        alpha = np.maximum(theta, _MIN_ALPHA)[:, None]
        tilt = self._tilt(np.maximum(history.exposure, TINY), alpha)
        uniforms = rng.random(tilt.rate.shape)
        jumps = stable.draw_jump_counts(
            history.events_by_set(), np.ascontiguousarray(tilt.log_z), alpha.ravel(), uniforms
        )
        with np.errstate(over="ignore"):
            z = np.exp(tilt.log_z)
            stable_part = z * stable_density.draw_tilted_stable(alpha, z / alpha, rng)
            gamma_part = rng.gamma(history.events - jumps * alpha)
            return (stable_part + gamma_part) / tilt.rate

    def conditional_interval(self, history: History, theta: Array, tail: float) -> Array:
        """Return intervals from exact, seeded draws, interpolated over the exposures for each number of events."""
        result = np.empty((2, len(history.events)))
        for events in np.unique(history.events):
            in_group = history.events == events
            log_exposure = np.log(np.maximum(history.exposure[0, in_group], TINY))
            grid = _exposure_grid(log_exposure)
            repeated = History(np.full(_N_DRAWS * len(grid), events), np.exp(grid).repeat(_N_DRAWS)[None])
            draws = self.draw_conditional(repeated, theta, np.random.default_rng(0)).reshape(-1, _N_DRAWS)
            bounds = np.quantile(np.minimum(draws, _HUGE), [tail, 1 - tail], axis=1)
            log_bounds = np.log(np.maximum(bounds, TINY))
            result[:, in_group] = [np.exp(np.interp(log_exposure, grid, bound)) for bound in log_bounds]
        return result


class PowerVarianceFrailty(TiltedStableFrailty):
    """The PVF frailty: ``L(s) = exp((1 - (1 + s)**alpha) / alpha)``, with mean 1 and variance ``1 - alpha``.

    At ``alpha = 0`` it is the gamma distribution of variance 1, where a fit may end.
    """

    name = "pvf"
    max_strength = 1.0
    mean_kernel = stable.pvf_mean

    def strength_to_theta(self, strength: Numeric) -> Array:
        return np.asarray(1 - strength)

    def theta_to_strength(self, theta: Array) -> Array:
        return 1 - theta

    def _draw_non_null(self, theta: Array, rng: np.random.Generator) -> Array:
        alpha = np.maximum(theta, _MIN_ALPHA)
        return stable_density.draw_tilted_stable(alpha, 1 / alpha, rng)

    def _tilt(self, exposure: Array, alpha: Array) -> ExponentialTilt:
        return ExponentialTilt(rate=1 + exposure, log_z=alpha * np.log1p(exposure))

    def logpdf(self, w: Array, theta: float) -> Array:
        log_scale = math.log(theta) / theta
        return 1 / theta - w + log_scale + stable_density.stable_logpdf(np.log(w) + log_scale, theta)

    def mean_and_variance(self, theta: float) -> tuple[float, float]:
        return 1.0, 1 - theta

    def mean_kernel_table(self, max_events: int, theta: float) -> Array:
        return stable.coefficient_table(np.arange(max_events + 1), theta)

    def laplace_decay(self, theta: Array) -> LaplaceDecay:
        return LaplaceDecay(power=theta, factor=np.where(theta > 0, 1 / theta, 1.0))


class PositiveStableFrailty(TiltedStableFrailty):
    """The positive stable frailty: ``L(s) = exp(-s**alpha)``. Its mean is infinite."""

    name = "posstab"

    def strength_to_theta(self, strength: Numeric) -> Array:
        return np.asarray(np.exp(-strength))

    def theta_to_strength(self, theta: Array) -> Array:
        return -np.log(theta)

    def _draw_non_null(self, theta: Array, rng: np.random.Generator) -> Array:
        return np.exp(stable_density.draw_log_stable(theta, rng))

    def _tilt(self, exposure: Array, alpha: Array) -> ExponentialTilt:
        return ExponentialTilt(rate=exposure, log_z=np.log(alpha) + alpha * np.log(exposure))

    def logpdf(self, w: Array, theta: float) -> Array:
        return stable_density.stable_logpdf(np.log(w), theta)

    def mean_and_variance(self, theta: float) -> tuple[float, float]:
        return (1.0, 0.0) if theta == 1 else (math.inf, math.inf)

    def kendall_tau(self, theta: Array) -> Array:
        return 1 - theta

    def laplace_decay(self, theta: Array) -> LaplaceDecay:
        return LaplaceDecay(power=theta, factor=1.0)
