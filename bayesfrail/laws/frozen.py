"""Laws with fixed parameters, in the manner of SciPy's frozen distributions."""

from typing import Any

import numpy as np

from bayesfrail._types import Array, Seed
from bayesfrail.laws.frailties import NO_FRAILTY, History, get_frailty
from bayesfrail.laws.lifetimes import get_lifetime, resolve
from bayesfrail.laws.residual import mean_residual
from bayesfrail.laws.roots import LOG_LIMIT


def _generator(random_state: Any) -> Any:
    return random_state if isinstance(random_state, np.random.RandomState) else np.random.default_rng(random_state)


class Lifetime:
    """A named lifetime law. Every method takes a number or an array."""

    def __init__(self, name: str, parameters: dict[str, float]) -> None:
        self._law, self._phi, self._unit = resolve(name, parameters)
        self.name, self.parameters = get_lifetime(name).name, dict(parameters)

    def __repr__(self) -> str:
        return f"lifetime({self.name!r}, {', '.join(f'{k}={v:g}' for k, v in self.parameters.items())})"

    def _logs(self, t: Any) -> tuple[Array, Array]:
        """The log cumulative hazard and the log hazard, with their limits at 0 and at infinity."""
        t = np.asarray(t, float)
        with np.errstate(all="ignore"):
            u = np.minimum(np.log(np.maximum(t, 0) / self._unit), LOG_LIMIT)
            log_cumhaz = self._law.jet(u, 0, self._phi)[0, 0]
            log_hazard = self._law.log_hazard(u, 0, self._phi) - np.log(self._unit)
        endless = np.isposinf(t) & (np.ravel(self._law.growth(self._phi).logs)[0] > 0)
        return np.where(endless, np.inf, log_cumhaz), np.where(t < 0, -np.inf, log_hazard)

    @np.errstate(over="ignore")
    def cumhaz(self, t: Any) -> Any:
        return np.exp(self._logs(t)[0])

    @np.errstate(over="ignore")
    def hazard(self, t: Any) -> Any:
        return np.exp(self._logs(t)[1])

    def _log_inverse(self, log_cumhaz: Array) -> Array:
        return self._law.inverse(log_cumhaz, 0, self._phi) + np.log(self._unit)

    @np.errstate(divide="ignore", invalid="ignore", over="ignore")
    def inverse_cumhaz(self, cumhaz: Any) -> Any:
        """The time at which the cumulative hazard reaches a value; ``inf`` if it never does."""
        return np.exp(self._log_inverse(np.log(np.asarray(cumhaz, float))))

    def logsf(self, t: Any) -> Any:
        return -self.cumhaz(t)

    def sf(self, t: Any) -> Any:
        return np.exp(-self.cumhaz(t))

    def cdf(self, t: Any) -> Any:
        return -np.expm1(-self.cumhaz(t))

    @np.errstate(divide="ignore", over="ignore")
    def logcdf(self, t: Any) -> Any:
        log = self._logs(t)[0]
        near_one = np.log1p(-np.exp(-np.exp(log)))
        return np.where(log < -40, log, np.where(log > 0, near_one, np.log(-np.expm1(-np.exp(log)))))[()]

    @np.errstate(over="ignore", invalid="ignore")
    def logpdf(self, t: Any) -> Any:
        log_cumhaz, log_hazard = self._logs(t)
        return np.where(log_cumhaz > 709, -np.inf, log_hazard - np.exp(log_cumhaz))[()]

    def pdf(self, t: Any) -> Any:
        return np.exp(self.logpdf(t))

    @np.errstate(divide="ignore", invalid="ignore")
    def ppf(self, p: Any) -> Any:
        return self.inverse_cumhaz(-np.log1p(-np.asarray(p, float)))

    @np.errstate(divide="ignore", invalid="ignore")
    def isf(self, p: Any) -> Any:
        return self.inverse_cumhaz(-np.log(np.asarray(p, float)))

    def rvs(self, size: Any = None, random_state: Seed = None) -> Any:
        return self.inverse_cumhaz(_generator(random_state).standard_exponential(size))

    def median(self) -> float:
        return float(self.ppf(0.5))

    def interval(self, confidence: float) -> tuple[float, float]:
        return float(self.ppf((1 - confidence) / 2)), float(self.isf((1 - confidence) / 2))

    def support(self) -> tuple[float, float]:
        return 0.0, np.inf

    def mean(self) -> float:
        return self.moment(1)

    def moment(self, order: int) -> float:
        """``E[T**order]``: a product of the means of successively length-biased laws, where those are known."""
        law, phi, moment = self._law, self._phi, self._unit**order
        for _ in range(order):
            if not NO_FRAILTY.has_mean_life(law.growth(phi), np.zeros(1), np.zeros(1)).all():
                return np.inf
            moment *= np.asarray(mean_residual(law, np.zeros(1), np.zeros(1, int), phi)).item()
            if (biased := law.length_biased(phi)) is not None:
                law, phi = biased
            elif order > 1:
                from scipy.integrate import quad

                return float(quad(lambda h: self.inverse_cumhaz(h) ** order * np.exp(-h), 0, np.inf, epsabs=0)[0])
        return float(moment)

    def var(self) -> float:
        second = self.moment(2)
        return second - self.mean() ** 2 if np.isfinite(second) else np.inf

    def std(self) -> float:
        return float(np.sqrt(self.var()))


class FrailtyLaw:
    """A frailty law with a given ``theta``."""

    def __init__(self, name: str, theta: float | None) -> None:
        self._law = get_frailty(name)
        self.name, self.theta = name, self._law.check(0.0 if theta is None and self._law is NO_FRAILTY else theta)

    def __repr__(self) -> str:
        return f"frailty_law({self.name!r}, {self.theta:g})"

    def logpdf(self, w: Any) -> Any:
        if self.theta == self._law.null:
            raise ValueError(f"{self!r} is no frailty at all: it is exactly 1, and has no density.")
        w = np.asarray(w, float)
        inside = (w > 0) & np.isfinite(w)
        outside = np.where(np.isnan(w), np.nan, -np.inf)
        return np.where(inside, self._law.logpdf(np.where(inside, w, 1.0), self.theta), outside)[()]

    def pdf(self, w: Any) -> Any:
        return np.exp(self.logpdf(w))

    def rvs(self, size: Any = None, random_state: Seed = None) -> Any:
        theta = np.full(() if size is None else size, self.theta)
        return self._law.draw(theta.ravel(), _generator(random_state)).reshape(theta.shape)[()]

    def mean(self) -> float:
        return self._law.moments(self.theta)[0]

    def var(self) -> float:
        return self._law.moments(self.theta)[1]

    def std(self) -> float:
        return float(np.sqrt(self.var()))

    def laplace(self, s: Any, order: int = 0) -> Any:
        """``E[w**order exp(-s w)]``: the Laplace transform, or the absolute value of a derivative."""
        s = np.asarray(s, float)
        value, _ = self._law.evidence(History(np.full(s.size, order), s.reshape(1, -1)), np.array([self.theta]))
        return np.exp(value).reshape(s.shape)[()]

    def kendall_tau(self) -> float:
        """Kendall's rank correlation between two lifetimes that share the frailty."""
        return float(self._law.kendall_tau(np.array([self.theta]))[0])


def lifetime(name: str, /, **parameters: float) -> Lifetime:
    """One of the ten named baseline laws, frozen.

    It has SciPy's ``pdf, logpdf, cdf, logcdf, sf, logsf, ppf, isf, rvs, mean, var, std, moment, median, interval``
    and also ``hazard``, ``cumhaz`` and ``inverse_cumhaz``.

    Examples
    --------
    >>> print(lifetime("weibull", shape=2, scale=10).cumhaz(20).round(9))
    4.0
    """
    return Lifetime(name, parameters)


def frailty_law(name: str, theta: float | None = None) -> FrailtyLaw:
    """A frailty law, frozen, with ``pdf, logpdf, rvs, mean, var, std, laplace`` and ``kendall_tau``.

    Examples
    --------
    >>> frailty_law("gamma", 2).kendall_tau()
    0.5
    """
    return FrailtyLaw(name, theta)
