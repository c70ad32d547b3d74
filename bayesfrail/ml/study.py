"""``simfrail``: a frequentist simulation study."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from bayesfrail._display import axes, finish, text
from bayesfrail._parallel import replicate
from bayesfrail._types import Seed
from bayesfrail.errors import ConvergenceWarning, DataError, check_count, check_fraction, warn
from bayesfrail.laws.baseline import Baseline
from bayesfrail.laws.effects import PH, Effects, get_effects
from bayesfrail.laws.frailties import NO_FRAILTY, get_frailty
from bayesfrail.laws.frozen import Lifetime
from bayesfrail.laws.lifetimes import LIFETIMES
from bayesfrail.likelihood.baselines import find_baseline
from bayesfrail.ml.api import fitfrail, quiet_fit
from bayesfrail.simulate.genfrail import genfrail

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Arguments: TypeAlias = Mapping[str, Any]  # keywords for genfrail or fitfrail, which check them

_DEFAULT_FRAILTY = "gamma"  # of genfrail, and of fitfrail when there are clusters

# The size of the plot, in inches.
_WIDTH = 6.4
_MARGINS = 1.4
_ROW_HEIGHT = 0.55


@dataclass(frozen=True, repr=False)
class Study:
    """The outcome of a simulation study, as ``simfrail`` returns it.

    Attributes
    ----------
    truth : Series
        The value of each fitted parameter in the model that generated the data; NaN if it has no counterpart there.
    results : DataFrame
        A row for each converged replicate and parameter: ``rep, parameter, estimate, se, lower, upper``.
    failures : Series
        Why each of the other replicates failed, by its number.
    reps : int
        The number of replicates, with those that failed.
    level : float
        The nominal coverage of the intervals.
    """

    truth: pd.Series
    results: pd.DataFrame
    failures: pd.Series
    reps: int
    level: float

    @property
    def n_failed(self) -> int:
        """The number of replicates that failed.

        Returns
        -------
        int
            Those whose data could not be fitted, or whose fit did not converge.
        """
        return len(self.failures)

    def summary(self) -> pd.DataFrame:
        """How well each parameter was estimated, over the replicates that converged.

        Returns
        -------
        DataFrame
            A row for each parameter, with its ``truth``; the ``mean``, ``bias`` and ``sd`` of its estimates; the mean
            of their standard errors, ``mean_se``; the share of intervals that hold the truth, ``coverage``; and the
            number of replicates, ``n``. Bias and coverage are NaN where the truth is.
        """
        grouped = self.results.assign(covered=self._covered()).groupby("parameter", sort=False)
        mean = grouped["estimate"].mean()
        columns = {
            "truth": self.truth,
            "mean": mean,
            "bias": mean - self.truth,
            "sd": grouped["estimate"].std(),
            "mean_se": grouped["se"].mean(),
            "coverage": grouped["covered"].mean(),
            "n": grouped.size(),
        }
        return pd.DataFrame(columns).loc[self.truth.index]

    def _covered(self) -> pd.Series:
        """For each row of the results, 1 if its interval holds the truth, 0 if not, and NaN if there is no truth."""
        truth = self.results["parameter"].map(self.truth)
        covered = truth.between(self.results["lower"], self.results["upper"])
        return covered.astype(float).where(truth.notna())

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw each parameter's errors, in units of its mean standard error, with its coverage.

        The whiskers hold the share ``level`` of the errors, so at 0.95 they should end near -2 and 2. A parameter with
        no true value is left out.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            With a box plot for each parameter.
        """
        table = self.summary().dropna(subset="truth")
        estimates = self.results.groupby("parameter")["estimate"]
        errors = [(estimates.get_group(name) - row.truth) / row.mean_se for name, row in table.iterrows()]
        labels = [text(f"{name}\ncoverage {coverage:.1%}") for name, coverage in table["coverage"].items()]
        whisker_percentiles = (50 - 50 * self.level, 50 + 50 * self.level)

        ax = axes(ax, figsize=(_WIDTH, _MARGINS + _ROW_HEIGHT * len(table)))
        ax.boxplot(errors, orientation="horizontal", whis=whisker_percentiles, flierprops={"markersize": 2})
        ax.set_yticks(range(1, len(table) + 1), labels)
        ax.axvline(0, color="0.4", linestyle="--", linewidth=1)
        ax.invert_yaxis()
        return finish(ax, f"(estimate - truth) / mean se; whiskers hold {self.level:.0%}", "")

    def __repr__(self) -> str:
        return f"Simulation study of {self.reps} replicates, {self.n_failed} failed\n{self.summary()}"


def simfrail(
    reps: int,
    generate: Arguments,
    fit: Arguments | None = None,
    *,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
    level: float = 0.95,
) -> Study:
    """Generate data ``reps`` times, fit each set, and compare the estimates with the truth.

    A replicate that cannot be fitted, or does not converge, is counted and left out, with a warning.

    Parameters
    ----------
    reps : int
        The number of data sets.
    generate : mapping
        Arguments of ``genfrail``, without ``seed``.
    fit : mapping, optional
        Arguments of ``fitfrail``, without ``data``. The formula defaults to every covariate and ``cluster(family)``,
        and the frailty to the one generated.
    seed : int, Generator or SeedSequence, optional
        A seed gives the same result for any ``n_jobs``.
    n_jobs : int, optional
        The number of workers, as in joblib: -1 means every core.
    progress : bool, default True
        Whether to show a progress bar.
    level : float, default 0.95
        The nominal coverage of the intervals.

    Returns
    -------
    Study
        With ``summary()``, ``plot()``, each replicate's ``results``, and the ``failures``.

    Examples
    --------
    >>> import bayesfrail as bf
    >>> generate = {"n_clusters": 100, "beta": [0.7], "theta": 1, "baseline": bf.lifetime("exponential", rate=1)}
    >>> study = bf.simfrail(5, generate, seed=1, progress=False)
    >>> study.summary()[["truth", "n"]]
              truth  n
    beta[Z1]    0.7  5
    theta       1.0  5
    """
    if "seed" in generate:
        raise ValueError("A seed in generate would make every replicate the same. Pass it to simfrail itself.")
    options = _fit_options(generate, fit or {})
    task = partial(_run_replicate, dict(generate), options, check_fraction("level", level))
    outcomes = replicate(task, check_count("reps", reps), seed, n_jobs, progress, "Simulation study")

    tables = {rep: table for rep, table in enumerate(outcomes) if not isinstance(table, str)}
    failures = pd.Series({rep: why for rep, why in enumerate(outcomes) if isinstance(why, str)}, dtype=object)
    if not tables:
        raise ValueError(f"Every replicate failed. The first: {failures.iloc[0]}")
    if len(failures):
        warn(
            f"{len(failures)} of {reps} replicates failed, and are left out of the summary. The first: "
            f"{failures.iloc[0]}",
            ConvergenceWarning,
        )
    results = pd.concat(tables, names=["rep", "parameter"]).reset_index()
    labels = pd.Index(results["parameter"].unique()).rename(None)
    return Study(_truth(generate, options).reindex(labels), results, failures, reps, level)


def _fit_options(generate: Arguments, fit: Arguments) -> Arguments:
    """Every argument of ``fitfrail`` but the data: the user's, or else defaults that suit what is generated."""
    right_side = " + ".join([*_covariates(generate), "cluster(family)"])
    defaults = {
        "formula": f"Surv(time, status) ~ {right_side}",
        **(inspect.unwrap(fitfrail).__kwdefaults__ or {}),
        "frailty": generate.get("frailty", _DEFAULT_FRAILTY),
    }
    for name in fit:
        if name not in defaults:
            raise ValueError(f"Unknown key {name!r} in fit. Choose from {', '.join(defaults)}.")
    return defaults | dict(fit)


def _covariates(generate: Arguments) -> list[str]:
    """The names that ``genfrail`` gives to its covariates."""
    return [f"Z{k + 1}" for k in range(np.size(generate.get("beta", ())))]


def _run_replicate(
    generate: Arguments, options: Arguments, level: float, rng: np.random.Generator
) -> pd.DataFrame | str:
    """The summary of a fit to fresh data, or the reason why there is none."""
    data = genfrail(**generate, seed=rng)
    try:
        fit = quiet_fit(data=data, **options)
    except DataError as error:
        return str(error)
    return fit.summary(level) if fit.converged else fit.message


def _truth(generate: Arguments, options: Arguments) -> pd.Series:
    """The values generated from, under the labels of the fitted parameters that mean the same thing."""
    law: Lifetime | None = generate.get("baseline")
    fitted_name, _ = find_baseline(options["baseline"])
    generated_effects = _effects(generate.get("effects"), None if law is None else law._law)
    fitted_effects = _effects(options["effects"], LIFETIMES.get(fitted_name))
    factor = _coefficient_factor(law, generated_effects, fitted_effects)

    betas = np.atleast_1d(generate.get("beta", ()))
    known = {f"beta[{name}]": factor * beta for name, beta in zip(_covariates(generate), betas)}
    if law is not None and law.name == fitted_name:
        known |= law.parameters
    known["theta"] = _true_theta(generate, options)
    return pd.Series(known, dtype=float)


def _effects(name: str | None, law: Baseline | None) -> Effects:
    """The effects that were asked for, or else the baseline's default. Any but a named law has proportional hazards."""
    if name:
        return get_effects(name)
    return PH if law is None else law.effects


def _coefficient_factor(law: Lifetime | None, generated: Effects, fitted: Effects) -> float:
    """The fitted coefficient that equals a generating one of 1. Only a Weibull law has both kinds of effect at once."""
    if generated is fitted:
        return 1.0
    shape = None if law is None else law._law.time_ratio_power(law._phi)
    if shape is None:
        return np.nan
    return float(fitted.from_other(1.0, shape[0]))


def _true_theta(generate: Arguments, options: Arguments) -> float:
    """Every frailty law has a ``theta`` that means no frailty. Otherwise one law's ``theta`` is not another's."""
    generated = get_frailty(generate.get("frailty", _DEFAULT_FRAILTY))
    fitted = get_frailty(options["frailty"] or _DEFAULT_FRAILTY)
    if generated is NO_FRAILTY:
        return fitted.null
    if generated is fitted:
        return generate.get("theta", np.nan)
    return np.nan
