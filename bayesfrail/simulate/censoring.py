"""Censoring times: drawn, given, or tuned to a rate."""

from typing import Any

import numpy as np

from bayesfrail._types import Array
from bayesfrail.errors import choose


def draw_positive(name: str, law: Any, size: int, rng: np.random.Generator, shift: float = 0.0) -> Array:
    """Given times, or draws from a SciPy law moved by ``shift`` and cut off at 0."""
    if not hasattr(law, "rvs"):
        values = np.asarray(law, float).ravel()
        if values.size not in (1, size) or not (values > 0).all():
            raise ValueError(
                f"{name} must be a frozen SciPy distribution, one positive time, or {size:,} positive times."
            )
        return np.broadcast_to(values, size)
    values = shift + np.asarray(law.rvs(size=size, random_state=rng), float)
    if (early := values <= 0).any():
        if not (share := law.sf(-shift)) > 1e-280:
            raise ValueError(f"{name} gives no positive times.")
        values[early] = np.maximum(shift + law.isf(share * (1 - rng.random(early.sum()))), 1e-290)
    return values


def _named(name: str, typical: Array) -> Any:
    from scipy import stats

    quartiles = np.quantile(typical, [0.25, 0.75]) if typical.size > 1 else [0, 1]
    laws = {
        "normal": stats.norm(0, (quartiles[1] - quartiles[0]) or 1),
        "lognormal": stats.lognorm(0.5),
        "uniform": stats.uniform(),
    }
    return laws[choose("censoring", name, laws)]


def censoring_times(law: Any, rate: float | None, failures: Array, rng: np.random.Generator) -> Array:
    """To censor ``rate`` on average, a law on the positive numbers is rescaled and any other is shifted."""
    if rate is None:
        if isinstance(law, str):
            raise ValueError(
                f"censoring={law!r} needs censor_rate. To set its parameters yourself, "
                "pass a frozen SciPy distribution."
            )
        return np.full(failures.size, np.inf) if law is None else draw_positive("censoring", law, failures.size, rng)
    from scipy.optimize import brentq

    if not 0 <= rate < 1:
        raise ValueError(f"censor_rate={rate!r} is unreachable: it must be at least 0 and below 1.")
    finite = np.sort(failures[np.isfinite(failures)])
    never = 1 - finite.size / failures.size
    if rate <= never and never > 0:
        raise ValueError(
            f"censor_rate={rate:g} is unreachable: {never:.1%} of the subjects never fail, so are always censored."
        )
    if rate == 0:
        return np.full(failures.size, np.inf)
    typical = finite[((np.arange(min(finite.size, 5000)) + 0.5) * max(finite.size / 5000, 1)).astype(int)]
    law = _named(law or "lognormal", typical) if law is None or isinstance(law, str) else law
    if not hasattr(law, "sf"):
        raise ValueError("censor_rate needs a law to tune, not given censoring times. Pass one or the other.")
    shifted, middle, centre = law.support()[0] < 0, np.median(typical), law.median()
    width = law.isf(0.25) - law.ppf(0.25) if shifted else centre or 1.0

    def move(x: float) -> tuple[float, float]:
        """The shift and the factor that ``x`` stands for."""
        return (middle - centre + width * np.sinh(x), 1.0) if shifted else (0.0, middle / width * np.exp(x))

    @np.errstate(all="ignore")
    def excess(x: float) -> float:
        shift, factor = move(x)
        return float(1 - (1 - never) * np.mean(law.sf((typical - shift) / factor)) / law.sf(-shift) - rate)

    low = high = 0.0
    while excess(high) > 0 and high < 600:
        high += 1 + high
    while excess(low) < 0 and low > -600:
        low -= 0.1 - low / 10
    if not excess(low) >= 0 >= excess(high):
        raise ValueError(
            f"censor_rate={rate:g} is unreachable with this censoring law. Try a narrower or a log-normal one."
        )
    shift, factor = move(brentq(excess, low, high, xtol=1e-12) if low < high else 0.0)
    return factor * draw_positive("censoring", law, failures.size, rng, shift)
