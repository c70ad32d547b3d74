"""The frailty laws."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from bayesfrail._types import Array
from bayesfrail.errors import choose
from bayesfrail.kernels import intervals, laplace, stable
from bayesfrail.kernels.jit import Kernel
from bayesfrail.kernels.transforms import TRANSFORMS
from bayesfrail.laws import stable_law
from bayesfrail.laws.baseline import Growth

_DRAWS = 20_000


@dataclass(frozen=True)
class History:
    """What some clusters have shown, under each of several parameter values.

    ``s`` is values by clusters. ``gaps[:, first[i]:last[i]]`` is the cumulative hazard across each of cluster ``i``'s
    censoring intervals.
    """

    events: Array
    s: Array
    gaps: Array | None = None
    first: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    last: Array = field(default_factory=lambda: np.zeros(0, np.int64))

    def take(self, index: Array) -> "History":
        bounds = (self.first, self.last) if self.gaps is None else (self.first[index], self.last[index])
        return History(self.events[index], self.s[:, index], self.gaps, *bounds)

    def plus(self, extra: Array) -> "History":
        """With more exposure: ``extra`` is values by clusters by alternatives, and the last two are flattened."""
        repeats = extra.shape[2]
        s = (self.s[:, :, None] + extra).reshape(len(extra), -1)
        return History(self.events.repeat(repeats), s, self.gaps, self.first.repeat(repeats), self.last.repeat(repeats))

    def counts(self) -> Array:
        return np.ascontiguousarray(np.broadcast_to(self.events, self.s.shape), np.int64)

    def gap_arguments(self) -> tuple[Array, Array, Array]:
        if self.gaps is None:
            empty = np.zeros(self.s.shape[1], np.int64)
            return np.zeros((len(self.s), 0)), empty, empty
        return np.ascontiguousarray(self.gaps), self.first, self.last


class Frailty:
    """A law whose ``theta`` is a variance, 0 meaning no frailty.

    Fitting works with a *strength*: 0 for no frailty, and growing about as the log of the variance.
    """

    name: str
    null = 0.0
    meaning = "variance"
    most_strength = math.inf
    most_events = math.inf
    density: tuple[float, ...] | None = None  # as in kernels.intervals
    mean_kernel: Kernel | None = None

    def __init__(self) -> None:
        self.kernel, self.most = TRANSFORMS[self.name]

    def __reduce__(self) -> tuple[object, ...]:
        """Unpickle to the registry's own law, since laws are compared by identity."""
        return get_frailty, (self.name,)

    def theta(self, strength: Any, xp: Any = np) -> Any:
        return xp.expm1(strength)

    def check(self, theta: Any) -> float:
        if isinstance(theta, bool | str) or np.ndim(theta) or theta is None or not self._allows(float(theta)):
            allowed = "0 or more" if self.null == 0 else "above 0 and at most 1"
            raise ValueError(f"theta, the {self.meaning} of the {self.name} frailty, must be {allowed}, not {theta!r}.")
        return float(theta)

    def _allows(self, theta: float) -> bool:
        return 0 <= theta < math.inf

    def evidence(self, history: History, theta: Array) -> tuple[Array, Array]:
        """The log of the frailty integral of each history, and the frailty's conditional mean."""
        arguments = history.counts(), np.ascontiguousarray(history.s), np.ascontiguousarray(theta, float)
        value, d_s, d_theta = self.kernel(*arguments)
        if history.gaps is not None:
            intervals.revise(*arguments, np.array(self.density), *history.gap_arguments(), value, d_s, d_theta)
        return value, -d_s

    def quantile(self, history: History, theta: Array, p: Array) -> Array:
        """Quantiles of the frailty given each history; ``p`` has the shape of ``history.s``."""
        s, theta, p = (np.ascontiguousarray(x, float) for x in (history.s, theta, p))
        return intervals.quantile(history.counts(), s, theta, np.array(self.density), *history.gap_arguments(), p)

    def draw_given(self, history: History, theta: Array, rng: np.random.Generator) -> Array:
        return self.quantile(history, theta, np.asarray(rng.random(history.s.shape)))

    def interval(self, history: History, theta: Array, tail: float) -> Array:
        """The two bounds of each frailty given its history, under a single ``theta``."""
        return np.vstack([self.quantile(history, theta, np.full(history.s.shape, p)) for p in (tail, 1 - tail)])

    def draw(self, theta: Array, rng: np.random.Generator) -> Array:
        """One frailty for each ``theta``."""
        with np.errstate(all="ignore"):
            absent = np.abs(theta - self.null) < 1e-30
            return np.where(absent, 1.0, self._draw(np.where(absent, 0.5, theta), rng))

    def _draw(self, theta: Array, rng: np.random.Generator) -> Array:
        raise NotImplementedError

    def logpdf(self, w: Array, theta: float) -> Array:
        raise NotImplementedError

    def moments(self, theta: float) -> tuple[float, float]:
        return 1.0, theta

    def table(self, most_events: int, theta: float) -> Array:
        """What ``mean_kernel`` needs besides its scalars."""
        return np.zeros((0, 0))

    def kendall_tau(self, theta: Array) -> Array:
        """``1 - 4 * integral of s L'(s)**2``, by the trapezoid rule in ``asinh(log s)``."""
        x = np.linspace(-4.5, 6.0, 211)
        log_s = np.broadcast_to(np.sinh(x), (len(theta), x.size))
        value, _ = self.evidence(History(np.ones(x.size, np.int64), np.exp(log_s)), theta)
        tau = 1 - 4 * (x[1] - x[0]) * np.exp(2 * (value + log_s)) @ np.cosh(x)
        return np.where(theta == self.null, 0.0, np.maximum(tau, 0))

    def decay(self, theta: Array) -> tuple[Any, Any]:
        """``(a, b)`` such that ``-log L(s)`` grows as ``b s**a``; ``a`` is 0 if it grows as a power of ``log s``."""
        return 0.0, np.inf

    def has_mean_life(self, growth: Growth, theta: Array, events: Array) -> Array:
        """Whether the marginal survival curve is integrable, given a cluster's events. Arguments broadcast."""
        with np.errstate(all="ignore"):
            power, factor = self.decay(theta)
            absent = theta == self.null
            power, factor = np.where(absent, 1.0, power), np.where(absent, 1.0, factor)
            slow = power * growth.logs
            borderline = (slow > 1) | ((slow == 1) & (factor * growth.rate**power > 1))
            return np.where(np.isinf(growth.logs), (power > 0) | ((factor + events) * growth.rate > 1), borderline)


class NoFrailty(Frailty):
    name, density, most_strength = "none", (1.0, 0.0, 0.0, 0.0), 0.0

    def _allows(self, theta: float) -> bool:
        return theta == 0

    def _draw(self, theta: Array, rng: np.random.Generator) -> Array:
        return np.ones(theta.shape)


class Gamma(Frailty):
    name, density, mean_kernel = "gamma", (1.0, 0.0, 0.0, 0.0), laplace.gamma_mean

    def _draw(self, theta: Array, rng: np.random.Generator) -> Array:
        return rng.gamma(1 / theta, theta)

    def _conjugate(self, history: History, theta: Array) -> tuple[Array, Array]:
        precision = 1 / np.maximum(theta[:, None], 1e-300)
        return precision + history.events, precision + history.s

    def quantile(self, history: History, theta: Array, p: Array) -> Array:
        if history.gaps is not None:
            return super().quantile(history, theta, p)
        shape, rate = self._conjugate(history, theta)
        return np.where(theta[:, None] < 1e-12, 1.0, special.gammaincinv(np.minimum(shape, 1e13), p) / rate)

    def draw_given(self, history: History, theta: Array, rng: np.random.Generator) -> Array:
        if history.gaps is not None:
            return super().draw_given(history, theta, rng)
        shape, rate = self._conjugate(history, theta)
        return rng.gamma(shape) / rate

    def logpdf(self, w: Array, theta: float) -> Array:
        return special.xlogy(1 / theta - 1, w) - (w + math.log(theta)) / theta - math.lgamma(1 / theta)

    def kendall_tau(self, theta: Array) -> Array:
        return theta / (theta + 2)

    def decay(self, theta: Array) -> tuple[Any, Any]:
        return 0.0, 1 / theta


class InverseGaussian(Frailty):
    name, density, mean_kernel = "invgauss", (0.5, 0.5, 0.0, -0.5), laplace.invgauss_mean

    def _draw(self, theta: Array, rng: np.random.Generator) -> Array:
        return rng.wald(1.0, 1 / theta)

    def logpdf(self, w: Array, theta: float) -> Array:
        return -((w - 1) ** 2) / (2 * theta * w) - (math.log(2 * math.pi * theta) + 3 * np.log(w)) / 2

    def decay(self, theta: Array) -> tuple[Any, Any]:
        return 0.5, np.sqrt(2 / theta)


class LogNormal(Frailty):
    name, density, mean_kernel = "lognormal", (0.0, 0.0, 1.0, 0.0), laplace.lognormal_mean
    meaning = "variance of the log"

    def _draw(self, theta: Array, rng: np.random.Generator) -> Array:
        return rng.lognormal(0.0, np.sqrt(theta))

    def logpdf(self, w: Array, theta: float) -> Array:
        return -(np.log(w) ** 2) / (2 * theta) - np.log(w) - math.log(2 * math.pi * theta) / 2

    def moments(self, theta: float) -> tuple[float, float]:
        return math.exp(theta / 2), math.exp(theta) * math.expm1(theta)


class PositiveStable(Frailty):
    name, null, meaning, most_events = "posstab", 1.0, "index alpha", stable.MAX_EVENTS

    def theta(self, strength: Any, xp: Any = np) -> Any:
        return xp.exp(-strength)

    def _allows(self, theta: float) -> bool:
        return 0 < theta <= 1

    def _draw(self, theta: Array, rng: np.random.Generator) -> Array:
        return np.exp(stable_law.draw_stable(theta, rng))

    def _tilt(self, s: Array, alpha: Array) -> tuple[Array, Array]:
        """The exponential tilt of the stable law that exposure ``s`` leaves, and ``log z`` of ``kernels.stable``."""
        return s, np.log(alpha) + alpha * np.log(s)

    def draw_given(self, history: History, theta: Array, rng: np.random.Generator) -> Array:
        """A tilted stable variable, plus a gamma one whose shape depends on how the events group into jumps."""
        alpha = np.maximum(theta, 1e-9)[:, None]
        rate, log_z = self._tilt(np.maximum(history.s, 1e-300), alpha)
        blocks = stable.draw_blocks(
            history.counts(), np.ascontiguousarray(log_z), alpha.ravel(), rng.random(rate.shape)
        )
        with np.errstate(over="ignore"):
            tilted = np.exp(log_z) * stable_law.draw_tilted(alpha, np.exp(log_z) / alpha, rng)
            return (tilted + rng.gamma(history.events - blocks * alpha)) / rate

    def interval(self, history: History, theta: Array, tail: float) -> Array:
        """From exact draws with a fixed seed, since there is no density in closed form.

        Among many clusters with the same events, the bounds are interpolated over a grid of exposures.
        """
        result = np.empty((2, len(history.events)))
        for d in np.unique(history.events):
            log_s = np.log(np.maximum(history.s[0, history.events == d], 1e-300))
            grid = np.unique(log_s)
            grid = (
                grid
                if len(grid) <= 64
                else np.union1d(np.linspace(grid[0], grid[-1], 32), np.quantile(grid, np.linspace(0, 1, 32)))
            )
            many = History(np.full(_DRAWS * len(grid), d), np.exp(grid).repeat(_DRAWS)[None])
            draws = self.draw_given(many, theta, np.random.default_rng(0)).reshape(-1, _DRAWS)
            bounds = np.log(np.clip(np.quantile(np.minimum(draws, 1e300), [tail, 1 - tail], axis=1), 1e-300, None))
            result[:, history.events == d] = [np.exp(np.interp(log_s, grid, bound)) for bound in bounds]
        return result

    def logpdf(self, w: Array, theta: float) -> Array:
        return stable_law.stable_logpdf(np.log(w), theta)

    def moments(self, theta: float) -> tuple[float, float]:
        return (1.0, 0.0) if theta == 1 else (math.inf, math.inf)

    def kendall_tau(self, theta: Array) -> Array:
        return 1 - theta

    def decay(self, theta: Array) -> tuple[Any, Any]:
        return theta, 1.0


class PowerVariance(PositiveStable):
    """Its variance is ``1 - alpha``. At ``alpha = 0`` it is the gamma law of variance 1, where a fit may end."""

    name, most_strength, mean_kernel = "pvf", 1.0, stable.pvf_mean
    kendall_tau = Frailty.kendall_tau

    def theta(self, strength: Any, xp: Any = np) -> Any:
        return 1 - strength

    def _draw(self, theta: Array, rng: np.random.Generator) -> Array:
        alpha = np.maximum(theta, 1e-9)
        return stable_law.draw_tilted(alpha, 1 / alpha, rng)

    def _tilt(self, s: Array, alpha: Array) -> tuple[Array, Array]:
        return 1 + s, alpha * np.log1p(s)

    def logpdf(self, w: Array, theta: float) -> Array:
        log_scale = math.log(theta) / theta
        return 1 / theta - w + log_scale + stable_law.stable_logpdf(np.log(w) + log_scale, theta)

    def moments(self, theta: float) -> tuple[float, float]:
        return 1.0, 1 - theta

    def table(self, most_events: int, theta: float) -> Array:
        return stable.coefficients(np.arange(most_events + 1), theta)

    def decay(self, theta: Array) -> tuple[Any, Any]:
        return theta, np.where(theta > 0, 1 / theta, 1.0)


FRAILTIES: dict[str, Frailty] = {
    law.name: law() for law in (Gamma, InverseGaussian, LogNormal, PowerVariance, PositiveStable, NoFrailty)
}
NO_FRAILTY = FRAILTIES["none"]


def get_frailty(name: str) -> Frailty:
    return FRAILTIES[choose("frailty", name, FRAILTIES)]
