"""The base class of the frailty distributions.

A frailty ``w`` multiplies the hazard of every row in a cluster, and ``L(s) = E[exp(-s w)]`` is its Laplace transform.
A cluster's *history* is what its data say about ``w``: chiefly its number of events and its *exposure*, the sum of its
rows' cumulative hazards at ``w = 1``. Arrays have a first axis of *parameter sets*, such as posterior draws, so an
array ``theta`` is ``(n_sets,)``.

Fitting works with the *strength* in place of ``theta``: 0 for no frailty, and growing about as the log of the variance.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesfrail._runtime import thread_pool
from bayesfrail._types import Array, Numeric
from bayesfrail.distributions.baselines.base import CumhazGrowth
from bayesfrail.distributions.frailties.history import FrailtyIntegral, History
from bayesfrail.distributions.roots import invert_increasing
from bayesfrail.kernels._numba.jit import Kernel
from bayesfrail.kernels.frailty import marginal
from bayesfrail.kernels.frailty.registry import LAPLACE_TRANSFORMS

_NULL_THETA_TOLERANCE = 1e-30  # a theta this near its null draws frailties that round to 1
_TAU_GRID = np.linspace(-4.5, 6.0, 211)  # for Kendall's tau, in asinh(log s): from s = 3e-20 to 4e87


class MarginalCumhaz(NamedTuple):
    """A cumulative hazard with the frailty averaged out, and the mean frailty of those who survive it."""

    cumhaz: Array
    frailty_mean: Array


class LaplaceDecay(NamedTuple):
    """The tail of ``L``: ``-log L(s)`` grows as ``factor * s**power``, or ``factor * log(s)`` at power 0."""

    power: Array | float
    factor: Array | float


class Frailty:
    """A family of frailty distributions with one parameter, ``theta``: by default the variance, with 0 for none.

    Attributes
    ----------
    name : str
        The key in ``kernels.frailty.registry.LAPLACE_TRANSFORMS``, which gives ``kernel`` and ``max_theta``.
    null_theta : float
        The ``theta`` of no frailty.
    theta_description, theta_range_description : str
        What ``theta`` is and its range, for an error message.
    max_strength, max_events : float
        The largest strength, and the most events that one cluster may have.
    density_coefficients : tuple of float, optional
        The density of ``log w``, as ``kernels.frailty.quadrature.integrand`` describes it. Interval censoring, loadings
        and the default ``conditional_quantile`` need it.
    mean_kernel : Kernel, optional
        The frailty's mean given a history, which the score method needs.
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
        """Return the distribution's name as a phrase, such as "gamma frailty"."""
        return f"{self.name} frailty"

    def is_nested_in(self, other: "Frailty") -> bool:
        """Return whether every distribution of this family is also in the family ``other``."""
        return self is other

    def comparable_theta(self, other: "Frailty", theta: Array) -> Array:
        """Return the true value to compare with ``other``'s estimate, when the data follow this family at ``theta``."""
        return theta

    def strength_to_theta(self, strength: Numeric) -> Array:
        """Return ``theta`` at a strength. Complex values must pass through, for complex-step differentiation."""
        return np.asarray(np.expm1(strength))

    def theta_to_strength(self, theta: Array) -> Array:
        """Return the strength at ``theta``."""
        return np.log1p(theta)

    def check_theta(self, theta: float | None) -> float:
        """Return a user's ``theta`` as a float, or raise ValueError unless it is one number within the range."""
        if theta is None or isinstance(theta, bool | str) or np.ndim(theta) or not self._is_valid_theta(float(theta)):
            raise ValueError(
                f"theta, the {self.theta_description} of the {self.name} frailty, must be "
                f"{self.theta_range_description}, not {theta!r}."
            )
        return float(theta)

    def check_theta_array(self, theta: Array) -> None:
        """Raise ValueError if any ``theta`` is out of range."""
        for extreme in (theta.min(), theta.max()):
            self.check_theta(float(extreme))

    def _is_valid_theta(self, theta: float) -> bool:
        return 0 <= theta < math.inf

    def logpdf(self, w: Array, theta: float) -> Array:
        """Return the log density at positive, finite frailties ``w``."""
        raise NotImplementedError

    def mean_and_variance(self, theta: float) -> tuple[float, float]:
        """Return the frailty's mean and variance."""
        return 1.0, theta

    def draw(self, theta: Array, rng: np.random.Generator) -> Array:
        """Draw one frailty for each ``theta``."""
        with np.errstate(all="ignore"):
            is_null = np.abs(theta - self.null_theta) < _NULL_THETA_TOLERANCE
            any_valid_theta = 0.5
            drawn = self._draw_non_null(np.where(is_null, any_valid_theta, theta), rng)
        return np.where(is_null, 1.0, drawn)

    def _draw_non_null(self, theta: Array, rng: np.random.Generator) -> Array:
        """Draw one frailty for each ``theta``, none of which is ``null_theta``."""
        raise NotImplementedError

    def mean_kernel_table(self, max_events: int, theta: float) -> Array:
        """Return the table that ``mean_kernel`` needs for clusters of up to ``max_events`` events."""
        return np.zeros((0, 0))

    def integrate(self, history: History, theta: Array) -> FrailtyIntegral:
        """Integrate the frailty out of each cluster's likelihood, as ``History.integrate`` defines it."""
        return history.integrate(self.kernel, self.density_coefficients, theta)

    def marginal_cumhaz(self, history: History, cumhaz: Array, theta: Array) -> MarginalCumhaz:
        """Average the frailty, given each history, out of a further cumulative hazard.

        ``cumhaz`` and the results are ``(n_sets, n_clusters, n_points)``. The marginal cumulative hazard is the fall in
        the log frailty integral when ``cumhaz`` is added to the exposure.
        """
        after = self.integrate(history.with_extra_exposure(cumhaz), theta)
        if history.exposure.any() or not history.has_only_events_and_exposure:
            before = self.integrate(history, theta)
        else:
            before = FrailtyIntegral(
                log_integral=np.zeros(history.exposure.shape), frailty_mean=np.full(history.exposure.shape, np.inf)
            )
        matrix_shape = (history.exposure.size, cumhaz.shape[-1])
        matrices = (
            np.ascontiguousarray(values).reshape(matrix_shape)
            for values in (cumhaz, after.log_integral, after.frailty_mean)
        )
        marginal.fill_marginal_cumhaz(before.log_integral.ravel(), before.frailty_mean.ravel(), *matrices)
        return MarginalCumhaz(after.log_integral.reshape(cumhaz.shape), after.frailty_mean.reshape(cumhaz.shape))

    def inverse_marginal_log_cumhaz(self, history: History, log_marginal: Array, theta: Array) -> Array:
        """Return the log of the ``cumhaz`` at which ``marginal_cumhaz`` reaches ``exp(log_marginal)``."""

        def value_and_slope(log_cumhaz: Array) -> tuple[Array, Array]:
            cumhaz = np.exp(log_cumhaz)
            reached = self.marginal_cumhaz(history, cumhaz, theta)
            return np.log(reached.cumhaz), cumhaz * reached.frailty_mean / reached.cumhaz

        return invert_increasing(value_and_slope, log_marginal, log_marginal)

    def conditional_quantile(self, history: History, theta: Array, p: Array) -> Array:
        """Return the ``p`` quantile of each frailty given its history; both are ``(n_sets, n_clusters)``."""
        result = np.empty(p.shape)

        def fill(start: int, stop: int) -> None:
            sets = slice(start, stop)
            result[sets] = history.take_parameter_sets(sets).quantiles(self.density_coefficients, theta[sets], p[sets])

        thread_pool.parallel_for(fill, len(result))
        return result

    def draw_conditional(self, history: History, theta: Array, rng: np.random.Generator) -> Array:
        """Draw one frailty given each history, as ``(n_sets, n_clusters)``."""
        return self.conditional_quantile(history, theta, np.asarray(rng.random(history.shape)))

    def conditional_interval(self, history: History, theta: Array, tail: float) -> Array:
        """Return each frailty's equal-tailed interval given its history, as ``(2, n_clusters)``, for one ``theta``."""
        bounds = [self.conditional_quantile(history, theta, np.full(history.shape, p)) for p in (tail, 1 - tail)]
        return np.vstack(bounds)

    def kendall_tau(self, theta: Array) -> Array:
        """Return Kendall's tau, ``1 - 4 * integral of s L'(s)**2``, by the trapezoid rule in ``asinh(log s)``."""
        log_s = np.broadcast_to(np.sinh(_TAU_GRID), (len(theta), _TAU_GRID.size))
        one_event = History(np.ones(_TAU_GRID.size, np.int64), np.exp(log_s))
        log_slope = self.integrate(one_event, theta).log_integral
        spacing = _TAU_GRID[1] - _TAU_GRID[0]
        tau = 1 - 4 * spacing * np.exp(2 * (log_slope + log_s)) @ np.cosh(_TAU_GRID)
        return np.where(theta == self.null_theta, 0.0, np.maximum(tau, 0))

    def laplace_decay(self, theta: Array) -> LaplaceDecay:
        """Return how the Laplace transform falls at large ``s``. By default it is faster than any power of ``s``."""
        return LaplaceDecay(power=0.0, factor=np.inf)

    def has_finite_mean_life(self, growth: CumhazGrowth, theta: Array, events: Array) -> Array:
        """Return whether the marginal survival curve is integrable, given a cluster's events. Arguments broadcast."""
        with np.errstate(all="ignore"):
            decay = self.laplace_decay(theta)
            is_null = theta == self.null_theta
            power = np.where(is_null, 1.0, decay.power)
            factor = np.where(is_null, 1.0, decay.factor)

            # A cumulative hazard that is a power of time is enough, unless L is only a power of s.
            if_power_growth = (power > 0) | ((factor + events) * growth.rate > 1)
            # Otherwise -log S(t) is a power of log t, and must outgrow log t itself.
            power_of_log = power * growth.log_time_power
            wins_the_tie = factor * growth.rate**power > 1
            if_log_growth = (power_of_log > 1) | ((power_of_log == 1) & wins_the_tie)
        return np.where(np.isinf(growth.log_time_power), if_power_growth, if_log_growth)
