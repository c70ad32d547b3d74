"""``simfrail``: a frequentist simulation study."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesfrail._display import axes, finish, text
from bayesfrail._parallel import replicate
from bayesfrail._types import Seed
from bayesfrail.errors import ConvergenceWarning, DataError, check_count, check_fraction, warn
from bayesfrail.laws.frailties import get_frailty
from bayesfrail.laws.lifetimes import ALIASES, LIFETIMES
from bayesfrail.ml.api import fitfrail, quiet_fit
from bayesfrail.simulate.genfrail import genfrail


@dataclass(frozen=True, repr=False)
class Study:
    """``results`` has a row for each converged replicate and parameter; ``failures`` says why each other one failed."""

    truth: pd.Series
    results: pd.DataFrame
    failures: pd.Series
    reps: int
    level: float

    @property
    def n_failed(self) -> int:
        return len(self.failures)

    def summary(self) -> pd.DataFrame:
        """``truth, mean, bias, sd, mean_se, coverage`` over the ``n`` replicates that converged."""
        truth = self.results["parameter"].map(self.truth)
        covered = (
            ((self.results["lower"] <= truth) & (truth <= self.results["upper"])).astype(float).where(truth.notna())
        )
        grouped = self.results.assign(covered=covered).groupby("parameter", sort=False)
        mean = grouped["estimate"].mean()
        table = {
            "truth": self.truth, "mean": mean, "bias": mean - self.truth, "sd": grouped["estimate"].std(),
            "mean_se": grouped["se"].mean(), "coverage": grouped["covered"].mean(), "n": grouped.size(),
        }  # fmt: skip
        return pd.DataFrame(table).loc[self.truth.index]

    def plot(self, *, ax: Any = None) -> Any:
        """Each parameter's errors, in units of its mean standard error, with its coverage."""
        table = self.summary().dropna(subset="truth")
        ax, estimates = axes(ax, figsize=(6.4, 1.4 + 0.55 * len(table))), self.results.groupby("parameter")["estimate"]
        errors = [(estimates.get_group(name) - row.truth) / row.mean_se for name, row in table.iterrows()]
        ax.boxplot(
            errors,
            orientation="horizontal",
            whis=(50 - 50 * self.level, 50 + 50 * self.level),
            flierprops={"markersize": 2},
        )
        ax.set_yticks(
            range(1, len(table) + 1), [text(f"{name}\ncoverage {c:.1%}") for name, c in table["coverage"].items()]
        )
        ax.axvline(0, color="0.4", linestyle="--", linewidth=1)
        ax.invert_yaxis()
        return finish(ax, f"(estimate - truth) / mean se; whiskers hold {self.level:.0%}", "")

    def __repr__(self) -> str:
        return f"Simulation study of {self.reps} replicates, {self.n_failed} failed\n{self.summary()}"


def _one(
    generate: Mapping[str, Any], options: dict[str, Any], level: float, rng: np.random.Generator
) -> pd.DataFrame | str:
    data = genfrail(**generate, seed=rng)
    try:
        fit = quiet_fit(data=data, **options)
    except DataError as error:
        return str(error)
    return fit.summary(level) if fit.converged else fit.message


def _truth(generate: Mapping[str, Any], options: Mapping[str, Any], labels: pd.Index) -> pd.Series:
    """The values generated from, where the fitted parameter means the same thing; otherwise NaN."""
    law, made = generate.get("baseline"), get_frailty(generate.get("frailty", "gamma"))
    fitted = ALIASES.get(options["baseline"], options["baseline"])
    effects = generate.get("effects") or (law._law.effects if law else "ph")
    fitted_effects = options["effects"] or (LIFETIMES[fitted].effects if fitted in LIFETIMES else "ph")
    factor = 1.0
    if effects != fitted_effects:
        power = law._law.time_ratio_power(law._phi) if law else None
        factor = np.nan if power is None else -(power[0] ** (1 if effects == "aft" else -1))
    known = {f"beta[Z{k + 1}]": factor * b for k, b in enumerate(np.atleast_1d(generate.get("beta", ())))}
    if law and law.name == fitted:
        known |= law.parameters
    wanted = get_frailty(options["frailty"] or "gamma")
    known["theta"] = (
        generate.get("theta")
        if made is wanted and made.name != "none"
        else wanted.null
        if made.name == "none"
        else np.nan
    )
    return pd.Series(known, dtype=float).reindex(labels)


def simfrail(
    reps: int,
    generate: Mapping[str, Any],
    fit: Mapping[str, Any] | None = None,
    *,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
    level: float = 0.95,
) -> Study:
    """Generate data ``reps`` times, fit each set, and compare the estimates with the truth.

    Parameters
    ----------
    generate : mapping
        Arguments of ``genfrail``, without ``seed``.
    fit : mapping, optional
        Arguments of ``fitfrail``, without ``data``. The formula defaults to every covariate and ``cluster(family)``,
        and the frailty to the one generated.
    seed, n_jobs, progress
        A seed gives the same result for any ``n_jobs``.
    """
    if "seed" in generate:
        raise ValueError("A seed in generate would make every replicate the same. Pass it to simfrail itself.")
    terms = [f"Z{k + 1}" for k in range(np.size(generate.get("beta", ())))]
    defaults = {
        "formula": f"Surv(time, status) ~ {' + '.join([*terms, 'cluster(family)'])}",
        **(fitfrail.__kwdefaults__ or {}),
    }
    for name in fit or {}:
        if name not in defaults:
            raise ValueError(f"Unknown key {name!r} in fit. Choose from {', '.join(defaults)}.")
    options = defaults | {"frailty": generate.get("frailty", "gamma")} | dict(fit or {})
    task = partial(_one, dict(generate), options, check_fraction("level", level))
    outcomes = replicate(task, check_count("reps", reps), seed, n_jobs, progress, "Simulation study")
    failures = pd.Series({rep: why for rep, why in enumerate(outcomes) if isinstance(why, str)}, dtype=object)
    tables = {rep: table for rep, table in enumerate(outcomes) if not isinstance(table, str)}
    if not tables:
        raise ValueError(f"Every replicate failed. The first: {failures.iloc[0]}")
    if len(failures):
        warn(
            f"{len(failures)} of {reps} replicates failed, and are left out of the summary. The first: "
            f"{failures.iloc[0]}",
            ConvergenceWarning,
        )
    results = pd.concat(tables, names=["rep", "parameter"]).reset_index()
    return Study(
        _truth(generate, options, pd.Index(results["parameter"].unique()).rename(None)), results, failures, reps, level
    )
