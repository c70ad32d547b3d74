"""``genfrail``: clustered survival data from a shared frailty model."""

import numbers
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfrail._runtime import progress_bar
from bayesfrail._types import Array, EffectsName, Seed
from bayesfrail.distributions.effects import PH, CovariateEffects, get_effects
from bayesfrail.distributions.frailties.registry import NO_FRAILTY, get_frailty
from bayesfrail.distributions.frozen_lifetime import Lifetime
from bayesfrail.errors import check_count, warn
from bayesfrail.limits import MAX_ARRAY_CELLS, MAX_RESULT_ROWS, check_size
from bayesfrail.simulate.censoring import Censoring, draw_censoring_times, draw_positive_times
from bayesfrail.simulate.core import InverseLogCumhaz, ScipyDistribution, is_scipy_distribution, solve_failure_times
from bayesfrail.simulate.custom_baseline import (
    UserFunction,
    invert_cumhaz,
    invert_integrated_hazard,
    wrap_inverse_cumhaz,
)
from bayesfrail.simulate.recurrent import draw_gap_times

_SIZE_ADVICE = "Simulate fewer or smaller clusters at a time."


class _Streams(NamedTuple):
    """A random stream for each part of the simulation, so that changing one leaves the others' draws as they were."""

    sizes: np.random.Generator
    covariates: np.random.Generator
    frailty: np.random.Generator
    times: np.random.Generator
    censoring: np.random.Generator


@progress_bar.with_progress("Simulating")
def genfrail(
    n_clusters: int | None,
    cluster_size: ArrayLike | ScipyDistribution = 2,
    *,
    beta: ArrayLike = (),
    frailty: str = "gamma",
    theta: float | None = None,
    baseline: Lifetime | None = None,
    hazard: UserFunction | None = None,
    cumhaz: UserFunction | None = None,
    inverse_cumhaz: UserFunction | None = None,
    effects: EffectsName | None = None,
    covariates: ScipyDistribution | Sequence[ScipyDistribution] | ArrayLike | None = None,
    censoring: Censoring = None,
    censor_rate: float | None = None,
    round_to: float | None = None,
    follow_up: ArrayLike | ScipyDistribution | None = None,
    seed: Seed = None,
) -> pd.DataFrame:
    """Simulate clustered survival data from a shared frailty model.

    The rows of a cluster share a frailty, which multiplies their hazards. Give the baseline as exactly one of
    ``baseline``, ``hazard``, ``cumhaz`` and ``inverse_cumhaz``: a seed gives the same times by each route.

    Parameters
    ----------
    n_clusters : int or None
        The number of clusters. It may be None if the sizes are listed.
    cluster_size : int, sequence of int, or frozen SciPy distribution, default 2
        The number of rows in a cluster: one number for all, one for each, or a distribution such as
        ``truncated_poisson(mu, k)``, ``truncated_zeta(s, upper, lower)`` or ``scipy.stats.randint(low, high)``.
    beta : sequence of float, optional
        One coefficient for each covariate. By default there are none.
    frailty : str, default "gamma"
        The frailty's distribution, as ``frailty_law`` names it, or ``"none"``.
    theta : float, optional
        That distribution's parameter, which is needed unless ``frailty`` is ``"none"``.
    baseline : Lifetime, optional
        The baseline as a distribution, from ``lifetime``.
    hazard : callable, optional
        The baseline hazard as a function of time. It is integrated and inverted numerically.
    cumhaz : callable, optional
        The baseline cumulative hazard as a function of time. It is inverted numerically.
    inverse_cumhaz : callable, optional
        Time as a function of the baseline cumulative hazard.
    effects : {"ph", "aft"}, optional
        Whether covariates multiply the hazard or the time. By default the baseline's own, as in ``fitfrail``, and
        ``"ph"`` for a function.
    covariates : frozen SciPy distribution, list of them, or array-like, optional
        A distribution for all the covariates, one for each, or their values by row. Standard normal by default.
    censoring : frozen SciPy distribution, array-like, or {"normal", "lognormal", "uniform"}, optional
        A distribution of censoring times, which is truncated at 0, or the times themselves. The names are for use with
        ``censor_rate``, which takes ``"lognormal"`` by default. Without either argument, nothing is censored.
    censor_rate : float, optional
        The expected proportion censored. To reach it, the censoring distribution is rescaled, or shifted if it allows
        negative values.
    round_to : float, optional
        Round times to the nearest positive multiple of this.
    follow_up : float, times by cluster, or frozen SciPy distribution, optional
        Simulate the gap times of recurrent events instead. Each cluster is one subject, with one set of covariates, who
        is followed until this time. The last gap is censored, and ``cluster_size`` is not used.
    seed : int, Generator or SeedSequence, optional
        Makes the result reproducible.

    Returns
    -------
    DataFrame
        ``family, rep, time, status, Z1, ..., frailty``. ``family`` counts the clusters from 1, and ``rep`` the rows
        within each.

    References
    ----------
    Bender, Augustin and Blettner (2005). Generating survival times to simulate Cox proportional hazards models.
    Statistics in Medicine 24, 1713-1723.

    Examples
    --------
    >>> import bayesfrail as bf
    >>> weibull = bf.lifetime("weibull", shape=4.6, scale=100)
    >>> list(bf.genfrail(300, beta=[0.7], theta=2, baseline=weibull, censor_rate=0.3, seed=1))
    ['family', 'rep', 'time', 'status', 'Z1', 'frailty']
    """
    inverse, default_effects = _read_baseline(baseline, hazard, cumhaz, inverse_cumhaz)
    covariate_effects = get_effects(effects) if effects else default_effects
    distribution = get_frailty(frailty)
    theta = 0.0 if distribution is NO_FRAILTY else distribution.check_theta(theta)
    coefficients = _read_coefficients(beta)
    if round_to is not None and not 0 < round_to < np.inf:
        raise ValueError(f"round_to must be a positive number, not {round_to!r}.")
    if follow_up is not None and (censoring is not None or censor_rate is not None):
        raise ValueError("With follow_up, the end of the window does the censoring: drop censoring and censor_rate.")
    streams = _Streams(*np.random.default_rng(seed).spawn(len(_Streams._fields)))

    n_clusters = _count_clusters(n_clusters, cluster_size)
    sizes = _draw_sizes(n_clusters, cluster_size if follow_up is None else 1, streams.sizes)
    check_size(sizes.sum() * len(coefficients), MAX_ARRAY_CELLS, "covariate values", _SIZE_ADVICE)
    family = np.repeat(np.arange(len(sizes)), sizes)
    frailties = distribution.draw(np.full(len(sizes), theta), streams.frailty)
    Z = _draw_covariates(covariates, len(family), len(coefficients), streams.covariates)
    eta = coefficients @ Z

    if follow_up is None:
        exponentials = streams.times.standard_exponential(len(family))
        failure = solve_failure_times(inverse, eta, frailties[family], covariate_effects, exponentials)
        censoring_time = draw_censoring_times(censoring, censor_rate, failure, streams.censoring)
        time = np.minimum(failure, censoring_time)
        failed = failure <= censoring_time
    else:
        window = draw_positive_times("follow_up", follow_up, n_clusters, streams.censoring)
        family, time, failed = draw_gap_times(inverse, eta, frailties, covariate_effects, window, streams.times)
        check_size(len(family) * len(coefficients), MAX_ARRAY_CELLS, "covariate values", _SIZE_ADVICE)
        Z = Z[:, family]

    if not np.isfinite(time).all():
        raise ValueError(
            f"{np.isinf(time).sum():,} subjects never fail under this baseline and frailty. Give censoring times."
        )
    if round_to is not None:
        multiples = np.floor(time / round_to + 0.5)
        time = round_to * np.maximum(multiples, 1)
    return _as_table(family, time, failed, Z, frailties)


def _read_baseline(
    baseline: Lifetime | None,
    hazard: UserFunction | None,
    cumhaz: UserFunction | None,
    inverse_cumhaz: UserFunction | None,
) -> tuple[InverseLogCumhaz, CovariateEffects]:
    """Return the baseline's inverse cumulative hazard on the log scale, and how covariates act on it by default."""
    arguments = {"baseline": baseline, "hazard": hazard, "cumhaz": cumhaz, "inverse_cumhaz": inverse_cumhaz}
    supplied = [name for name, value in arguments.items() if value is not None]
    if len(supplied) != 1:
        raise ValueError(f"Give exactly one of {', '.join(arguments)}; got {' and '.join(supplied) or 'none'}.")
    if hazard is not None:
        return invert_integrated_hazard(hazard), PH
    if cumhaz is not None:
        return invert_cumhaz(cumhaz), PH
    if inverse_cumhaz is not None:
        return wrap_inverse_cumhaz(inverse_cumhaz), PH
    if not isinstance(baseline, Lifetime):
        raise ValueError(
            f"baseline must be a distribution such as lifetime('weibull', shape=2, scale=100), not {baseline!r}."
        )
    return baseline._inverse_log_cumhaz, baseline._distribution.default_effects


def _read_coefficients(beta: ArrayLike) -> Array:
    coefficients = np.atleast_1d(np.asarray(beta, float))
    if coefficients.ndim != 1 or not np.isfinite(coefficients).all():
        raise ValueError(f"beta must be a sequence of finite numbers, not {beta!r}.")
    return coefficients


def _count_clusters(n_clusters: int | None, cluster_size: ArrayLike | ScipyDistribution) -> int:
    """Return the number of clusters asked for or, failing that, the number of sizes listed."""
    if n_clusters is None and not is_scipy_distribution(cluster_size) and np.ndim(cluster_size) == 1:
        n_clusters = np.size(cluster_size)
    return check_count("n_clusters", n_clusters)


def _draw_sizes(n_clusters: int, cluster_size: ArrayLike | ScipyDistribution, rng: np.random.Generator) -> Array:
    """Return each cluster's number of rows. Too many are refused before they take any memory."""
    if is_scipy_distribution(cluster_size):
        check_size(n_clusters, MAX_RESULT_ROWS, "clusters", _SIZE_ADVICE)
        sizes = np.asarray(cluster_size.rvs(size=n_clusters, random_state=rng))
    elif np.ndim(cluster_size) == 0:
        check_size(n_clusters, MAX_RESULT_ROWS, "clusters", _SIZE_ADVICE)
        if isinstance(cluster_size, numbers.Real):
            check_size(n_clusters * float(cluster_size), MAX_RESULT_ROWS, "rows", _SIZE_ADVICE)
        sizes = np.broadcast_to(cluster_size, n_clusters)
    else:
        sizes = np.asarray(cluster_size)

    if not _are_counts(sizes):
        raise ValueError(
            "cluster_size must give whole numbers of at least 1; for Poisson sizes, use truncated_poisson."
        )
    if len(sizes) != n_clusters:
        warn(f"cluster_size lists {len(sizes):,} clusters, so n_clusters={n_clusters:,} is ignored.", UserWarning)
    check_size(sizes.sum(dtype=float), MAX_RESULT_ROWS, "rows", _SIZE_ADVICE)
    return sizes.astype(np.int64)


def _are_counts(sizes: Array) -> bool:
    """Return whether ``sizes`` is a vector of one or more positive whole numbers."""
    if sizes.ndim != 1 or not sizes.size or sizes.dtype.kind not in "iuf":
        return False
    return bool(((sizes >= 1) & (sizes % 1 == 0)).all())


def _draw_covariates(
    covariates: ScipyDistribution | Sequence[ScipyDistribution] | ArrayLike | None,
    n_rows: int,
    n_covariates: int,
    rng: np.random.Generator,
) -> Array:
    """Return the covariates, drawn or as supplied, ``(n_covariates, n_rows)``."""
    if covariates is None:
        return rng.standard_normal((n_covariates, n_rows))
    if is_scipy_distribution(covariates):
        covariates = [covariates for _ in range(n_covariates)]
    if isinstance(covariates, list | tuple) and all(map(is_scipy_distribution, covariates)):
        draws = [distribution.rvs(size=n_rows, random_state=rng) for distribution in covariates]
        values = np.array(draws, float).reshape(len(draws), n_rows)
    else:
        values = np.atleast_2d(np.array(covariates, float).T)
    if values.shape != (n_covariates, n_rows) or not np.isfinite(values).all():
        raise ValueError(
            f"covariates must be a frozen SciPy distribution, a list of {n_covariates} of them, or finite values in "
            f"{n_rows:,} rows and {n_covariates} columns, one for each of beta; got shape {values.T.shape}."
        )
    return values


def _as_table(family: Array, time: Array, failed: Array, Z: Array, frailties: Array) -> pd.DataFrame:
    """Return ``genfrail``'s table. ``family`` is each row's cluster, sorted and counted from 0."""
    sizes = np.bincount(family)
    first_rows = np.cumsum(sizes) - sizes
    index_in_family = np.arange(len(family)) - first_rows[family]
    covariates = {f"Z{number}": values for number, values in enumerate(Z, start=1)}
    return pd.DataFrame(
        {
            "family": family + 1,
            "rep": index_in_family + 1,
            "time": time,
            "status": failed.astype(np.int64),
            **covariates,
            "frailty": frailties[family],
        }
    )
