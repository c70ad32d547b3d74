"""The ten named baseline laws, in flexsurv's parametrisations."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from bayesfrail._types import Array
from bayesfrail.errors import choose
from bayesfrail.kernels import baselines as kernels
from bayesfrail.laws.baseline import Baseline, Growth, Parameter

_SHAPE, _SCALE, _RATE = Parameter("shape", tracks=-1), Parameter("scale"), Parameter("rate")
_MU, _SIGMA, _Q = Parameter("mu", "identity"), Parameter("sigma", tracks=1), Parameter("Q", "identity")


class LocationScale(Baseline):
    """``log T = mu + sigma W``, and ``phi = (mu, log sigma, shapes of W)``. The user's parameters are the same."""

    def to_user(self, phi: Sequence[Any], time_shift: Any, hazard_shift: Any, xp: Any = np) -> list[Any]:
        return [phi[0] + time_shift, *phi[1:]]

    def from_user(self, linked: Sequence[Any], time_shift: Any, hazard_shift: Any, xp: Any = np) -> list[Any]:
        return [linked[0] - time_shift, *linked[1:]]

    def starts(self, sigma: float) -> list[list[float]]:
        return [[-0.4 * sigma, math.log(sigma)]]


class GenGamma(LocationScale):
    """Prentice's form: Weibull at ``Q = 1``, log-normal at ``Q = 0``, gamma at ``Q = sigma``."""

    name, kernel = "gengamma", kernels.gengamma
    parameters: tuple[Parameter, ...] = (_MU, _SIGMA, _Q)
    coordinates: tuple[str, ...] = ("mu", "sigma", "Q")
    hint = "Try a baseline with fewer parameters, such as 'weibull' or 'lognormal'."

    def starts(self, sigma: float) -> list[list[float]]:
        return [[(Q - 1) * 0.4 * sigma, math.log(sigma), Q] for Q in (0.5, -0.5, 1.0)]

    def Q(self, phi: Array) -> Array:
        return phi[:, 2]

    def sigma(self, phi: Array) -> Array:
        return np.exp(phi[:, 1])

    def growth(self, phi: Array) -> Growth:
        Q, sigma = self.Q(phi), self.sigma(phi)
        rate = np.where(Q > 0, Q / sigma, np.where(Q < 0, 1 / np.where(Q < 0, -Q * sigma, 1), 0.5 / sigma**2))
        return Growth(np.where(Q > 0, np.inf, np.where(Q < 0, 1, 2)), rate)

    def length_biased(self, phi: Array) -> tuple[Baseline, Array] | None:
        Q, sigma = self.Q(phi), self.sigma(phi)
        log = np.log1p(sigma * Q)
        shift = sigma**2 / special.exprel(log)
        return GenGamma(), np.column_stack([phi[:, 0] + shift, np.log(sigma) - log / 2, Q * np.exp(-log / 2)])


class Weibull(GenGamma):
    name, kernel, effects, proportional, hint = "weibull", kernels.weibull, "ph", True, ""
    parameters: tuple[Parameter, ...] = (_SHAPE, _SCALE)
    coordinates: tuple[str, ...] = ("scale", "shape")

    def to_user(self, phi: Sequence[Any], time_shift: Any, hazard_shift: Any, xp: Any = np) -> list[Any]:
        return [-phi[1], phi[0] + time_shift - hazard_shift * xp.exp(phi[1])]

    def from_user(self, linked: Sequence[Any], time_shift: Any, hazard_shift: Any, xp: Any = np) -> list[Any]:
        return [linked[1] - time_shift + hazard_shift * xp.exp(-linked[0]), -linked[0]]

    def starts(self, sigma: float) -> list[list[float]]:
        return [[0.0, math.log(sigma)]]

    def Q(self, phi: Array) -> Array:
        return np.ones(len(phi))

    def inverse(self, log_cumhaz: Array, row: Array | int, phi: Array) -> Array:
        return phi[:, 0][row] + self.sigma(phi)[row] * log_cumhaz

    def time_ratio_power(self, phi: Array) -> Any:
        return 1 / self.sigma(phi)


class Exponential(Weibull):
    name, kernel, parameters, coordinates = "exponential", kernels.exponential, (_RATE,), ("rate",)

    def to_user(self, phi: Sequence[Any], time_shift: Any, hazard_shift: Any, xp: Any = np) -> list[Any]:
        return [hazard_shift - time_shift - phi[0]]

    def from_user(self, linked: Sequence[Any], time_shift: Any, hazard_shift: Any, xp: Any = np) -> list[Any]:
        return [hazard_shift - time_shift - linked[0]]

    def starts(self, sigma: float) -> list[list[float]]:
        return [[0.0]]

    def sigma(self, phi: Array) -> Array:
        return np.ones(len(phi))


class Gamma(GenGamma):
    name, kernel, hint, alternative = "gamma", kernels.gamma, "", " (or shape, scale)"
    parameters, coordinates = (Parameter("shape", sd=1.5, tracks=-2), _RATE), ("rate", "shape")

    def to_user(self, phi: Sequence[Any], time_shift: Any, hazard_shift: Any, xp: Any = np) -> list[Any]:
        return [-2 * phi[1], -2 * phi[1] - phi[0] - time_shift]

    def from_user(self, linked: Sequence[Any], time_shift: Any, hazard_shift: Any, xp: Any = np) -> list[Any]:
        return [linked[0] - linked[1] - time_shift, -linked[0] / 2]

    def starts(self, sigma: float) -> list[list[float]]:
        return [[0.0, math.log(min(sigma, math.sqrt(sigma)))]]

    def Q(self, phi: Array) -> Array:
        return self.sigma(phi)

    def special_case(self, values: Mapping[str, float]) -> tuple[str, dict[str, float]] | None:
        if sorted(values) != ["scale", "shape"]:
            return None
        if not values["scale"] > 0:
            raise ValueError(f"scale of gamma must be a positive number, not {values['scale']!r}.")
        return self.name, {"shape": values["shape"], "rate": 1 / values["scale"]}


class LogNormal(GenGamma):
    name, kernel, hint, coordinates = "lognormal", kernels.lognormal, "", ("meanlog", "sdlog")
    parameters = (Parameter("meanlog", "identity"), Parameter("sdlog", tracks=1))
    starts = LocationScale.starts

    def Q(self, phi: Array) -> Array:
        return np.zeros(len(phi))

    def inverse(self, log_cumhaz: Array, row: Array | int, phi: Array) -> Array:
        with np.errstate(over="ignore"):
            return phi[:, 0][row] - self.sigma(phi)[row] * special.ndtri_exp(-np.exp(log_cumhaz))


class Stacy(GenGamma):
    """Stacy's form, which covers ``Q > 0`` only: ``(T / scale)**shape`` is gamma with shape ``k``."""

    name, kernel, coordinates = "gengamma.orig", kernels.stacy, ("scale", "shape", "k")
    parameters = (Parameter("shape", sd=1.5, tracks=-1), _SCALE, Parameter("k", sd=1.5))
    hint = "If k grows without bound the data have Q <= 0, which baseline='gengamma' allows."

    def to_user(self, phi: Sequence[Any], time_shift: Any, hazard_shift: Any, xp: Any = np) -> list[Any]:
        return [phi[2] - phi[1], phi[0] + time_shift + 2 * phi[2] * xp.exp(phi[1] - phi[2]), -2 * phi[2]]

    def from_user(self, linked: Sequence[Any], time_shift: Any, hazard_shift: Any, xp: Any = np) -> list[Any]:
        shape, scale, k = linked
        return [scale - time_shift + k * xp.exp(-shape), -shape - k / 2, -k / 2]

    def starts(self, sigma: float) -> list[list[float]]:
        return [[0.0, math.log(sigma), 0.0], [-0.3 * sigma, math.log(sigma), -1.0]]

    def Q(self, phi: Array) -> Array:
        return np.exp(phi[:, 2])


class GenF(LocationScale):
    """Prentice's 1975 form: generalized gamma at ``P = 0``, log-logistic at ``Q = 0, P = 1``."""

    name, kernel = "genf", kernels.genf
    parameters: tuple[Parameter, ...] = (_MU, _SIGMA, _Q, Parameter("P"))
    coordinates: tuple[str, ...] = ("mu", "sigma", "Q", "P")
    floor: Any = (-np.inf, -np.inf, -np.inf, math.log(1e-6))
    hint = "If the fit tends to P = 0 (s1 or s2 without bound), the data follow baseline='gengamma'."

    def starts(self, sigma: float) -> list[list[float]]:
        return [[-0.2 * sigma, math.log(0.9 * sigma), 0.3, 0.0], [-0.5 * sigma, math.log(sigma), -0.5, -2.0]]

    def original(self, phi: Array) -> list[Array]:
        """``mu, log sigma, log s1, log s2`` in the original form."""
        return GenFOriginal().to_user(list(phi.T), 0.0, 0.0)

    def growth(self, phi: Array) -> Growth:
        _, sigma, _, s2 = self.original(phi)
        return Growth(1, np.exp(s2 - sigma))

    def length_biased(self, phi: Array) -> tuple[Baseline, Array] | None:
        mu, sigma, s1, s2 = self.original(phi)
        up, down = np.log1p(np.exp(sigma - s1)), np.log1p(-np.exp(sigma - s2))
        tilted = [mu + np.exp(sigma) * (up - down), sigma, s1 + up, s2 + down]
        return GenF(), np.column_stack(GenFOriginal().from_user(tilted, 0.0, 0.0))

    def special_case(self, values: Mapping[str, float]) -> tuple[str, dict[str, float]] | None:
        edge = "P" in self.coordinates and values.get("P") == 0
        return ("gengamma", {k: v for k, v in values.items() if k != "P"}) if edge else None


class GenFOriginal(GenF):
    """``exp(W)`` is F with ``2 s1`` and ``2 s2`` degrees of freedom."""

    name, coordinates = "genf.orig", ("mu", "sigma", "s1", "s2")
    parameters = (_MU, _SIGMA, Parameter("s1", centre=0.5, sd=1.25), Parameter("s2", centre=0.5, sd=1.25))

    def to_user(self, phi: Sequence[Any], time_shift: Any, hazard_shift: Any, xp: Any = np) -> list[Any]:
        skew = xp.arcsinh(phi[2] * xp.exp(-phi[3] / 2) / math.sqrt(2))
        stretch = xp.log(xp.cosh(skew))
        both = -phi[3] - stretch
        return [phi[0] + time_shift, phi[1] - stretch - (phi[3] + math.log(2)) / 2, both - skew, both + skew]

    def from_user(self, linked: Sequence[Any], time_shift: Any, hazard_shift: Any, xp: Any = np) -> list[Any]:
        mu, sigma, s1, s2 = linked
        delta = xp.logaddexp(-s1, -s2) / 2
        return [
            mu - time_shift,
            sigma + delta,
            xp.exp(delta) * xp.tanh((s2 - s1) / 2),
            math.log(2) - xp.logaddexp(s1, s2),
        ]


class LogLogistic(GenF):
    name, kernel, hint, floor = "loglogistic", kernels.loglogistic, "", -np.inf
    parameters, coordinates = (Parameter("shape", centre=0.5, tracks=-1), _SCALE), ("scale", "shape")

    def to_user(self, phi: Sequence[Any], time_shift: Any, hazard_shift: Any, xp: Any = np) -> list[Any]:
        return [-phi[1], phi[0] + time_shift]

    def from_user(self, linked: Sequence[Any], time_shift: Any, hazard_shift: Any, xp: Any = np) -> list[Any]:
        return [linked[1] - time_shift, -linked[0]]

    def starts(self, sigma: float) -> list[list[float]]:
        return [[-0.4 * sigma, math.log(0.8 * sigma)]]

    def original(self, phi: Array) -> list[Array]:
        return [phi[:, 0], phi[:, 1], np.zeros(len(phi)), np.zeros(len(phi))]

    def inverse(self, log_cumhaz: Array, row: Array | int, phi: Array) -> Array:
        with np.errstate(over="ignore", divide="ignore"):
            cumhaz = np.exp(log_cumhaz)
            return phi[:, 0][row] + np.exp(phi[:, 1])[row] * (cumhaz + np.log(-np.expm1(-cumhaz)))


class Gompertz(Baseline):
    """The hazard is ``rate * exp(shape * t)``. With a negative shape some subjects never fail."""

    name, kernel, effects, proportional = "gompertz", kernels.gompertz, "ph", True
    parameters, coordinates = (Parameter("shape", "identity", sd=2.0, per_time=True), _RATE), ("rate", "shape")

    def to_user(self, phi: Sequence[Any], time_shift: Any, hazard_shift: Any, xp: Any = np) -> list[Any]:
        shape = xp.sinh(phi[1])
        return [shape * xp.exp(-time_shift), hazard_shift - time_shift - phi[0] - shape]

    def from_user(self, linked: Sequence[Any], time_shift: Any, hazard_shift: Any, xp: Any = np) -> list[Any]:
        shape = linked[0] * xp.exp(time_shift)
        return [hazard_shift - time_shift - linked[1] - shape, xp.arcsinh(shape)]

    def starts(self, sigma: float) -> list[list[float]]:
        return [[math.log(sigma), math.asinh(1 / sigma)]] * (sigma < 0.3) + [[0.0, 0.0]]

    def growth(self, phi: Array) -> Growth:
        return Growth(np.where(phi[:, 1] < 0, 0, np.inf), np.where(phi[:, 1] > 0, np.inf, 1))

    def inverse(self, log_cumhaz: Array, row: Array | int, phi: Array) -> Array:
        shape = np.sinh(phi[:, 1])[row]
        plain = log_cumhaz + phi[:, 0][row] + shape  # the answer if the shape were 0
        with np.errstate(all="ignore"):
            x = plain + np.log(np.abs(shape))
            scaled = np.where(shape > 0, np.logaddexp(0, x), -np.log1p(-np.exp(np.minimum(x, 0))))
            return np.where((shape == 0) | (x < -40), plain, np.log(scaled / np.abs(shape)))

    def mean_residual(self, life: Array, phi: Array) -> Array | None:
        shape = np.sinh(phi[:, 1])
        log_hazard = shape * (life - 1) - phi[:, 0]
        log_z = log_hazard - np.log(shape)
        z = np.exp(log_z)
        far = np.exp(-log_hazard) * np.polyval([-120, 24, -6, 2, -1, 1], 1 / z)
        near = np.where(log_z < -40, -log_z - np.euler_gamma, np.exp(z) * special.exp1(z)) / shape
        return np.where(z > 600, far, near)


LIFETIMES: dict[str, Baseline] = {
    law.name: law()
    for law in (Exponential, Weibull, Gompertz, Gamma, LogNormal, LogLogistic, GenGamma, Stacy, GenF, GenFOriginal)
}
ALIASES = {"lnorm": "lognormal", "llogis": "loglogistic"}


def get_lifetime(name: str, option: str = "distribution") -> Baseline:
    name = choose(option, name, [*LIFETIMES, *ALIASES])
    return LIFETIMES[ALIASES.get(name, name)]


def resolve(name: str, values: Mapping[str, float]) -> tuple[Baseline, Array, float]:
    """Check a user's parameters. Returns the law, ``phi`` as one row, and the unit of the kernel's clock."""
    law, values = get_lifetime(name), dict(values)
    if (other := law.special_case(values)) is not None:
        return resolve(*other)
    names = [parameter.name for parameter in law.parameters]
    if sorted(values) != sorted(names):
        raise ValueError(
            f"The parameters of {law.name} are {', '.join(names)}{law.alternative}; got {', '.join(values) or 'none'}."
        )
    for parameter in law.parameters:
        value, positive = values[parameter.name], parameter.link == "log"
        if not isinstance(value, numbers.Real) or not math.isfinite(value) or (positive and value <= 0):
            wanted = "a positive number" if positive else "a finite number"
            raise ValueError(f"{parameter.name} of {law.name} must be {wanted}, not {value!r}.")
    unit = min([1 / abs(values[p.name]) for p in law.parameters if p.per_time and values[p.name]] + [1.0])
    linked = [parameter.to_link(float(values[parameter.name])) for parameter in law.parameters]
    return law, np.array([law.from_user(linked, math.log(unit), 0.0)]), unit
