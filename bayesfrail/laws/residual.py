"""Residual life of the named laws, in closed form."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesfrail._decimals import widen
from bayesfrail._types import Array
from bayesfrail.errors import check_fraction, choose
from bayesfrail.laws.baseline import Baseline
from bayesfrail.laws.frailties import NO_FRAILTY
from bayesfrail.laws.lifetimes import resolve
from bayesfrail.limits import MAX_ROWS, check_size

# Once less than this share of the life remains, subtracting the life loses more than a constant hazard does.
_LAST_SLIVER = 3e-8


def mean_residual(law: Baseline, life: Array, row: Array, phi: Array) -> Array | None:
    """``E[T - life | T > life]`` under row ``row`` of ``phi``, or None if the law has no closed form.

    If ``g`` is the length-biased density ``t f(t) / mean``, then ``E[T | T > t]`` is ``t`` times the ratio of the
    hazards of ``f`` and ``g``. Neither hazard underflows, however far out ``t`` is.
    """
    with np.errstate(all="ignore"):
        finite = NO_FRAILTY.has_mean_life(law.growth(phi), np.zeros(len(phi)), np.zeros(1))[row]
        if (biased := law.length_biased(phi)) is None:
            life, row = np.broadcast_arrays(life, row)
            direct = law.mean_residual(life.ravel(), phi[row.ravel()])
            return None if direct is None else np.where(finite, direct.reshape(life.shape), np.inf)
        u = np.where(life > 0, np.log(life), phi[:, 0][row])
        plain, tilted = law.jet(u, row, phi)[:, 0], biased[0].jet(u, row, np.nan_to_num(biased[1]))[:, 0]
        gain = plain[1] - tilted[1]
        mean = np.exp(u + gain - np.exp(plain[0]) + np.exp(tilted[0]))
        rest = np.where(plain[1] > -np.log(_LAST_SLIVER), np.exp(u - plain[1]), life * np.expm1(gain))
        # At life 0, or so early that the hazards' logs lose digits, the answer is the mean less the life.
        if (early := (life > 0) & (plain[0] < -50)).any():
            rest = np.where(early, mean_residual(law, np.zeros(early.shape), row, phi) - life, rest)
        return np.where(finite, np.where(life > 0, rest, mean), np.inf)


def percentile_residual(law: Baseline, life: Array, phi: Array, p: float) -> Array:
    with np.errstate(all="ignore"):
        u, extra = np.log(life), np.log(-np.log1p(-p))
        log_cumhaz, log_hazard = law.jet(u, 0, phi)[:, 0]
        end = law.inverse(np.logaddexp(log_cumhaz, extra), 0, phi)
        sliver = (life > 0) & (extra - log_hazard < np.log(_LAST_SLIVER)) & np.isfinite(end)
        return np.where(sliver, np.exp(extra + u - log_hazard), np.exp(end) - life)


def check_times(name: str, times: Any) -> Array:
    """Times as a vector of finite numbers, 0 or more. Durations are counted in days."""
    if isinstance(times, range):  # it holds no memory until it is an array
        check_size(len(times), MAX_ROWS, f"values of {name}", "Ask for fewer.")
    raw = np.atleast_1d(np.asarray(times))
    if raw.dtype.kind == "m" or (raw.dtype == object and raw.size and hasattr(raw.flat[0], "total_seconds")):
        raw = np.asarray(pd.to_timedelta(raw) / pd.Timedelta(days=1))
    values = widen(raw)
    if values.ndim != 1 or not values.size or not np.all((values >= 0) & np.isfinite(values)):
        raise ValueError(f"{name} must be one or more finite numbers, each 0 or more; got {times!r}.")
    return values


def residlife(
    life: Any, distribution: str, parameters: Mapping[str, float], *, kind: str = "mean", p: float = 0.5
) -> Array | pd.DataFrame:
    """The life that remains to a subject who has survived to ``life``, under a law with known parameters.

    Parameters
    ----------
    life : number or sequence
    distribution : str
        One of the ten named baselines.
    parameters : mapping
        The law's parameters by name. The gamma law takes ``rate`` or ``scale``.
    kind : {"mean", "median", "percentile", "all"}
    p : float
        For a percentile, the share of the survivors that will have failed.

    Returns
    -------
    An array, or for ``kind="all"`` a DataFrame with columns ``mean, median, percentile``. A value is ``inf`` where it
    does not exist.

    Examples
    --------
    >>> residlife([1, 10], "weibull", {"shape": 1.272, "scale": 6.191}).round(3)
    array([5.281, 3.942])
    """
    choose("kind", kind, ["mean", "median", "percentile", "all"])
    shares = {"median": 0.5, "percentile": check_fraction("p", p)}
    law, phi, unit = resolve(distribution, parameters)
    scaled = check_times("life", life) / unit

    def answer(kind: str) -> Array:
        if kind == "mean":
            return unit * np.asarray(mean_residual(law, scaled, np.zeros(1, int), phi))
        return unit * percentile_residual(law, scaled, phi, shares[kind])

    return pd.DataFrame({name: answer(name) for name in ("mean", *shares)}) if kind == "all" else answer(kind)
