"""What a frailty law must provide."""

import math
from typing import NamedTuple

import numpy as np

from bayesfrail._runtime import thread_pool
from bayesfrail._types import Array, Numeric
from bayesfrail.distributions.baselines.base import CumhazGrowth
from bayesfrail.distributions.frailties import history as curable
from bayesfrail.distributions.frailties.history import History, QuadratureInputs
from bayesfrail.distributions.roots import invert_increasing
from bayesfrail.kernels._numba.jit import Kernel
from bayesfrail.kernels.frailty import marginal
from bayesfrail.kernels.frailty.quadrature import integral, quantiles
from bayesfrail.kernels.frailty.registry import LAPLACE_TRANSFORMS

_NO_VARIANCE = 1e-30  # a theta this near its null draws frailties that round to 1
_TAU_GRID = np.linspace(-4.5, 6.0, 211)  # of asinh(log s): from s = 3e-20 to 4e87


class FrailtyIntegral(NamedTuple):
    """The log of each history's frailty integral, and the frailty's mean given the history."""

    log_integral: Array
    frailty_mean: Array


class MarginalCumhaz(NamedTuple):
    """A cumulative hazard with the frailty averaged out, and the mean frailty of those who survive it."""

    cumhaz: Array
    frailty_mean: Array


class LaplaceDecay(NamedTuple):
    """``-log L(s)`` grows as ``factor * s**power``. If ``power`` is 0, it grows as ``factor * log(s)``."""

    power: Array | float
    factor: Array | float


def quantiles_by_quadrature(given: QuadratureInputs, p: Array) -> Array:
    """Of the frailties under some integrands; ``p`` is values by clusters."""
    found = np.empty(p.shape)

    def fill(first: int, last: int) -> None:
        own = slice(first, last)
        found[own] = quantiles.conditional_quantiles(
            *given.take_parameter_sets(own), np.ascontiguousarray(p[own], float)
        )

    thread_pool.parallel_for(fill, len(found))
    return found


class Frailty:
    """A family of frailty laws with one parameter, ``theta``. By default that is a variance, 0 meaning no frailty.

    Fitting works with a *strength*: 0 for no frailty, and growing about as the log of the variance. Where ``theta`` is
    an array, it holds one for each parameter value of a ``History``.

    Attributes
    ----------
    name : str
        Its key in ``kernels.frailty.registry.TRANSFORMS``, which gives ``kernel`` and the largest ``theta``, ``most``.
    null : float
        The ``theta`` of no frailty.
    meaning, allowed : str
        What ``theta`` is and its range, for an error message.
    most_strength : float
    most_events : float
        In one cluster.
    density : tuple of float, optional
        As ``quadrature.integrand`` describes it. Interval censoring, loadings and the default ``quantile`` need it.
    mean_kernel : Kernel, optional
        The conditional mean, which the score method needs.
    """

    name: str
    null_theta = 0.0
    theta_description = "variance"
    theta_range_description = "0 or more"
    max_strength = math.inf
    max_events = math.inf
    density_coefficients: tuple[float, ...] | None = None
    mean_kernel: Kernel | None = None

    def __init__(self) -> None:
        self.kernel, self.max_theta = LAPLACE_TRANSFORMS[self.name]

    def describe(self) -> str:
        """In words."""
        return f"{self.name} frailty"

    def is_nested_in(self, other: "Frailty") -> bool:
        """Whether every law of this family is one of another's."""
        return self is other

    def comparable_theta(self, other: "Frailty", theta: Array) -> Array:
        """What another family's ``theta`` is to be compared with, if the truth is this law's."""
        return theta

    def strength_to_theta(self, strength: Numeric) -> Array:
        """From the strength. Complex values must pass through, since they are how it is differentiated."""
        return np.asarray(np.expm1(strength))

    def theta_to_strength(self, theta: Array) -> Array:
        """The inverse of ``theta``."""
        return np.log1p(theta)

    def check_theta(self, theta: float | None) -> float:
        """A user's value of ``theta``, if it is one number within the range."""
        if theta is None or isinstance(theta, bool | str) or np.ndim(theta) or not self._is_valid_theta(float(theta)):
            raise ValueError(
                f"theta, the {self.theta_description} of the {self.name} frailty, must be "
                f"{self.theta_range_description}, not {theta!r}."
            )
        return float(theta)

    def check_theta_array(self, theta: Array) -> None:
        """Refuse values of which any is out of range."""
        for extreme in (theta.min(), theta.max()):
            self.check_theta(float(extreme))

    def _is_valid_theta(self, theta: float) -> bool:
        return 0 <= theta < math.inf

    def logpdf(self, w: Array, theta: float) -> Array:
        """At positive, finite frailties ``w``."""
        raise NotImplementedError

    def mean_and_variance(self, theta: float) -> tuple[float, float]:
        """The mean and the variance."""
        return 1.0, theta

    def draw(self, theta: Array, rng: np.random.Generator) -> Array:
        """One frailty for each ``theta``."""
        with np.errstate(all="ignore"):
            absent = np.abs(theta - self.null_theta) < _NO_VARIANCE
            any_valid_theta = 0.5
            drawn = self._draw_non_null(np.where(absent, any_valid_theta, theta), rng)
        return np.where(absent, 1.0, drawn)

    def _draw_non_null(self, theta: Array, rng: np.random.Generator) -> Array:
        """The same, where no ``theta`` is the null."""
        raise NotImplementedError

    def mean_kernel_table(self, most_events: int, theta: float) -> Array:
        """What ``mean_kernel`` needs besides its scalars."""
        return np.zeros((0, 0))

    def integrate(self, history: History, theta: Array) -> FrailtyIntegral:
        """``E[w**events exp(-w exposure)]``, with a factor ``1 - exp(-w cumhaz)`` inside for each gap.

        A row that is cured with the chance ``p`` has the factor ``p + (1 - p) exp(-w cumhaz)``.
        """
        if history.maybe_cured is not None:
            found = curable.integrate_with_cure(self.kernel, self.density_coefficients, history, theta)
            return FrailtyIntegral(found.log_integral, found.frailty_mean)
        exposure = np.ascontiguousarray(history.exposure)
        theta = np.ascontiguousarray(theta, float)
        log, by_exposure, _ = self.kernel(np.array([history.events], np.int64), exposure, theta)
        if history.intervals is not None:
            chosen = np.flatnonzero(history.intervals.stop_index > history.intervals.start_index)
            given = history.take_clusters(chosen).quadrature_inputs(theta, self.density_coefficients)
            log[:, chosen], by_exposure[:, None, chosen], _, _ = integral.integrate_parameter_sets(*given)
        return FrailtyIntegral(log, np.negative(by_exposure, out=by_exposure))

    def marginal_cumhaz(self, history: History, cumhaz: Array, theta: Array) -> MarginalCumhaz:
        """What follows a history, after ``cumhaz`` more exposure: values by clusters by alternatives.

        The marginal cumulative hazard is the fall in the log evidence.
        """
        after = self.integrate(history.with_extra_exposure(cumhaz), theta)
        if history.exposure.any() or not history.has_only_events_and_exposure:
            before = self.integrate(history, theta)
        else:
            before = FrailtyIntegral(
                log_integral=np.zeros(history.exposure.shape), frailty_mean=np.full(history.exposure.shape, np.inf)
            )
        by_history = (history.exposure.size, cumhaz.shape[-1])
        matrices = (
            np.ascontiguousarray(values).reshape(by_history)
            for values in (cumhaz, after.log_integral, after.frailty_mean)
        )
        marginal.fill_marginal_cumhaz(before.log_integral.ravel(), before.frailty_mean.ravel(), *matrices)
        return MarginalCumhaz(after.log_integral.reshape(cumhaz.shape), after.frailty_mean.reshape(cumhaz.shape))

    def inverse_marginal_log_cumhaz(self, history: History, log_marginal: Array, theta: Array) -> Array:
        """The inverse of ``marginal``'s cumulative hazard, on the log scale."""

        def curve(log_cumhaz: Array) -> tuple[Array, Array]:
            cumhaz = np.exp(log_cumhaz)
            reached = self.marginal_cumhaz(history, cumhaz, theta)
            return np.log(reached.cumhaz), cumhaz * reached.frailty_mean / reached.cumhaz

        return invert_increasing(curve, log_marginal, log_marginal)

    def conditional_quantile(self, history: History, theta: Array, p: Array) -> Array:
        """Quantiles of the frailty given each history; ``p`` has the shape of its exposure."""
        if history.maybe_cured is not None:
            return curable.quantiles_with_cure(self.density_coefficients, history, theta, p)
        return quantiles_by_quadrature(history.quadrature_inputs(theta, self.density_coefficients), p)

    def draw_conditional(self, history: History, theta: Array, rng: np.random.Generator) -> Array:
        """Values by clusters: one frailty given each history."""
        return self.conditional_quantile(history, theta, np.asarray(rng.random(history.shape)))

    def conditional_interval(self, history: History, theta: Array, tail: float) -> Array:
        """The two bounds of each frailty given its history, under a single ``theta``."""
        bounds = [self.conditional_quantile(history, theta, np.full(history.shape, p)) for p in (tail, 1 - tail)]
        return np.vstack(bounds)

    def kendall_tau(self, theta: Array) -> Array:
        """``1 - 4 * integral of s L'(s)**2``, by the trapezoid rule in ``asinh(log s)``."""
        log_s = np.broadcast_to(np.sinh(_TAU_GRID), (len(theta), _TAU_GRID.size))
        one_event = History(np.ones(_TAU_GRID.size, np.int64), np.exp(log_s))
        log_slope = self.integrate(one_event, theta).log_integral
        spacing = _TAU_GRID[1] - _TAU_GRID[0]
        tau = 1 - 4 * spacing * np.exp(2 * (log_slope + log_s)) @ np.cosh(_TAU_GRID)
        return np.where(theta == self.null_theta, 0.0, np.maximum(tau, 0))

    def laplace_decay(self, theta: Array) -> LaplaceDecay:
        """How the Laplace transform falls in the long run. By default it is faster than any power of ``s``."""
        return LaplaceDecay(power=0.0, factor=np.inf)

    def has_finite_mean_life(self, growth: CumhazGrowth, theta: Array, events: Array) -> Array:
        """Whether the marginal survival curve is integrable, given a cluster's events. Arguments broadcast."""
        with np.errstate(all="ignore"):
            decay = self.laplace_decay(theta)
            absent = theta == self.null_theta
            power = np.where(absent, 1.0, decay.power)
            factor = np.where(absent, 1.0, decay.factor)

            # A cumulative hazard that is a power of time is enough, unless L is only a power of s.
            if_fast = (power > 0) | ((factor + events) * growth.rate > 1)
            # Otherwise -log S(t) is a power of log t, and must outgrow log t itself.
            power_of_log = power * growth.log_time_power
            wins_the_tie = factor * growth.rate**power > 1
            if_slow = (power_of_log > 1) | ((power_of_log == 1) & wins_the_tie)
        return np.where(np.isinf(growth.log_time_power), if_fast, if_slow)
