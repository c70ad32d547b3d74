"""``genfrail``."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from bayesfrail._types import Array, Seed
from bayesfrail.errors import check_count, warn
from bayesfrail.laws.effects import Effects, get_effects
from bayesfrail.laws.frailties import NO_FRAILTY, get_frailty
from bayesfrail.laws.frozen import Lifetime
from bayesfrail.limits import MAX_CELLS, MAX_ROWS, check_size
from bayesfrail.simulate import callables
from bayesfrail.simulate.censoring import censoring_times, draw_positive
from bayesfrail.simulate.core import Inverse, failure_times

_MAX_GAPS = 10_000_000
_FEWER = "Simulate fewer or smaller clusters at a time."


def _baseline(baseline: Any, hazard: Any, cumhaz: Any, inverse_cumhaz: Any) -> tuple[Inverse, str]:
    """The inverse cumulative hazard on the log scale, and the default effects."""
    routes = {"baseline": baseline, "hazard": hazard, "cumhaz": cumhaz, "inverse_cumhaz": inverse_cumhaz}
    given = [name for name, value in routes.items() if value is not None]
    if len(given) != 1:
        raise ValueError(f"Give exactly one of {', '.join(routes)}; got {' and '.join(given) or 'none'}.")
    if baseline is None:
        route = {
            "hazard": callables.from_hazard,
            "cumhaz": callables.from_cumhaz,
            "inverse_cumhaz": callables.from_inverse,
        }
        return route[given[0]](routes[given[0]]), "ph"
    if not isinstance(baseline, Lifetime):
        raise ValueError(f"baseline must be a law such as lifetime('weibull', shape=2, scale=100), not {baseline!r}.")
    return baseline._log_inverse, baseline._law.effects


def _sizes(n_clusters: int, cluster_size: Any, rng: np.random.Generator) -> Array:
    if hasattr(cluster_size, "rvs") or np.ndim(cluster_size) == 0:
        check_size(n_clusters, MAX_ROWS, "clusters", _FEWER)
    if isinstance(cluster_size, numbers.Real):
        check_size(n_clusters * float(cluster_size), MAX_ROWS, "rows", _FEWER)
    if hasattr(cluster_size, "rvs"):
        sizes = np.asarray(cluster_size.rvs(size=n_clusters, random_state=rng))
    else:
        sizes = np.broadcast_to(cluster_size, n_clusters) if np.ndim(cluster_size) == 0 else np.asarray(cluster_size)
    if (
        sizes.ndim != 1
        or sizes.dtype.kind not in "iuf"
        or not sizes.size
        or not ((sizes >= 1) & (sizes % 1 == 0)).all()
    ):
        raise ValueError(
            "cluster_size must give whole numbers of at least 1; for a Poisson law, use truncated_poisson."
        )
    if len(sizes) != n_clusters:
        warn(f"cluster_size lists {len(sizes):,} clusters, so n_clusters={n_clusters:,} is ignored.", UserWarning)
    check_size(sizes.sum(dtype=float), MAX_ROWS, "rows", _FEWER)
    return sizes.astype(np.int64)


def _covariates(covariates: Any, rows: int, count: int, rng: np.random.Generator) -> Array:
    """Covariates by rows."""
    if covariates is None:
        return rng.standard_normal((count, rows))
    laws = [covariates] * count if hasattr(covariates, "rvs") else covariates
    if isinstance(laws, list | tuple) and all(hasattr(law, "rvs") for law in laws):
        values = np.array([law.rvs(size=rows, random_state=rng) for law in laws], float).reshape(len(laws), rows)
    else:
        values = np.atleast_2d(np.array(covariates, float).T)
    if values.shape != (count, rows) or not np.isfinite(values).all():
        raise ValueError(
            f"covariates must be a frozen SciPy distribution, a list of {count} of them, "
            f"or finite values in {rows:,} rows "
            f"and {count} columns, one for each of beta; got shape {values.shape[::-1]}."
        )
    return values


def _gaps(
    inverse: Inverse, eta: Array, frailty: Array, effects: Effects, window: Array, rng: np.random.Generator
) -> list[Array]:
    """Each cluster's gaps between failures until its window closes: their clusters, lengths and statuses."""
    running, left, found, block, total = np.arange(len(eta)), window.copy(), [], 2, 0
    while running.size:
        if (total := total + running.size * block) > _MAX_GAPS + 20 * len(eta):
            raise ValueError("follow_up is too long for this hazard: it would give over ten million events.")
        draws = rng.standard_exponential((running.size, block))
        gaps = failure_times(inverse, eta[running, None], frailty[running, None], effects, draws)
        room = left[running, None] - np.cumsum(np.pad(gaps, ((0, 0), (1, 0))), axis=1)
        begun = room[:, :-1] > 0
        found.append((running[np.nonzero(begun)[0]], np.minimum(gaps, room[:, :-1])[begun], (room[:, 1:] >= 0)[begun]))
        left[running] = room[:, -1]
        running, block = running[room[:, -1] > 0], 2 * block
    columns = [np.concatenate(column) for column in zip(*found)]
    return [column[np.argsort(columns[0], kind="stable")] for column in columns]


def genfrail(
    n_clusters: int | None,
    cluster_size: Any = 2,
    *,
    beta: Any = (),
    frailty: str = "gamma",
    theta: float | None = None,
    baseline: Lifetime | None = None,
    hazard: Any = None,
    cumhaz: Any = None,
    inverse_cumhaz: Any = None,
    effects: str | None = None,
    covariates: Any = None,
    censoring: Any = None,
    censor_rate: float | None = None,
    round_to: float | None = None,
    follow_up: Any = None,
    seed: Seed = None,
) -> pd.DataFrame:
    """Simulate clustered survival data.

    Parameters
    ----------
    n_clusters : int
        May be None if the sizes are listed.
    cluster_size : int, sequence, or frozen SciPy distribution
        See ``truncated_poisson`` and ``truncated_zeta``.
    beta : sequence
        One coefficient for each covariate.
    frailty, theta
        The law, and its parameter unless it is ``"none"``.
    baseline, hazard, cumhaz, inverse_cumhaz
        Exactly one: a ``lifetime``, or a function. A seed gives the same times by each route.
    effects : {"ph", "aft"}, optional
        By default the baseline's own, as in ``fitfrail``, and ``"ph"`` for a function.
    covariates : frozen SciPy distribution, list of them, or values by row, optional
        Standard normal by default.
    censoring : frozen SciPy distribution, times, or {"normal", "lognormal", "uniform"}, optional
        A law is cut off at 0. The names are for use with ``censor_rate``.
    censor_rate : float, optional
        Rescale the censoring law, or shift it if it allows negative values, to censor this share on average.
    round_to : float, optional
        Round times to the nearest positive multiple of this.
    follow_up : time, times by cluster, or frozen SciPy distribution, optional
        Make recurrent gap times instead: each cluster is one subject, with one set of covariates, who fails again and
        again until this time. The last gap is censored, and ``cluster_size`` is not used.

    Returns
    -------
    A DataFrame ``family, rep, time, status, Z1, ..., frailty``. ``family`` and ``rep`` count from 1.

    Examples
    --------
    >>> import bayesfrail as bf
    >>> weibull = bf.lifetime("weibull", shape=4.6, scale=100)
    >>> list(genfrail(300, beta=[0.7], theta=2, baseline=weibull, censor_rate=0.3, seed=1))
    ['family', 'rep', 'time', 'status', 'Z1', 'frailty']
    """
    inverse, default = _baseline(baseline, hazard, cumhaz, inverse_cumhaz)
    acting = get_effects(effects or default)
    law = get_frailty(frailty)
    value, coefficients = 0.0 if law is NO_FRAILTY else law.check(theta), np.atleast_1d(np.asarray(beta, float))
    if coefficients.ndim != 1 or not np.isfinite(coefficients).all():
        raise ValueError(f"beta must be a sequence of finite numbers, not {beta!r}.")
    if round_to is not None and not 0 < round_to < np.inf:
        raise ValueError(f"round_to must be a positive number, not {round_to!r}.")
    if follow_up is not None and (censoring is not None or censor_rate is not None):
        raise ValueError("With follow_up, the end of the window does the censoring: drop censoring and censor_rate.")
    # A stream for each part, so that changing one part leaves the others' draws as they were.
    for_sizes, for_covariates, for_frailty, for_times, for_censoring = np.random.default_rng(seed).spawn(5)

    if n_clusters is None and np.ndim(cluster_size) == 1:
        n_clusters = len(cluster_size)
    sizes = _sizes(check_count("n_clusters", n_clusters), cluster_size if follow_up is None else 1, for_sizes)
    check_size(sizes.sum() * len(coefficients), MAX_CELLS, "covariate values", _FEWER)
    family, shared = np.repeat(np.arange(len(sizes)), sizes), law.draw(np.full(len(sizes), value), for_frailty)
    Z = _covariates(covariates, len(family), len(coefficients), for_covariates)
    if follow_up is None:
        failure = failure_times(
            inverse, coefficients @ Z, shared[family], acting, for_times.standard_exponential(len(family))
        )
        limit = censoring_times(censoring, censor_rate, failure, for_censoring)
        time, status = np.minimum(failure, limit), failure <= limit
    else:
        window = draw_positive("follow_up", follow_up, len(sizes), for_censoring)
        family, time, status = _gaps(inverse, coefficients @ Z, shared, acting, window, for_times)
        check_size(len(family) * len(coefficients), MAX_CELLS, "covariate values", _FEWER)
        Z, sizes = Z[:, family], np.bincount(family)
    if not np.isfinite(time).all():
        raise ValueError(
            f"{np.isinf(time).sum():,} subjects never fail under this baseline and frailty. Give censoring times."
        )
    if round_to is not None:
        time = round_to * np.maximum(np.floor(time / round_to + 0.5), 1)
    rep = np.arange(len(family)) - (np.cumsum(sizes) - sizes)[family]
    named = {f"Z{k + 1}": z for k, z in enumerate(Z)}
    return pd.DataFrame(
        {
            "family": family + 1,
            "rep": rep + 1,
            "time": time,
            "status": status.astype(np.int64),
            **named,
            "frailty": shared[family],
        }
    )
