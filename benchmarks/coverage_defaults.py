"""How often 95% intervals cover the truth in designs that strain the default knots and priors.

python benchmarks/coverage_defaults.py [REPLICATES]
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import bayesfrail as bf

REPLICATES = 100
SAMPLING = {"draws": 500, "tune": 500, "chains": 2, "cores": 1, "progress": False}


def late_rising_hazard(baseline, fitter, rng):
    """The share dead by 50, from 1,000 ages at death under a Gompertz hazard."""
    ages = 10 * np.log1p(rng.exponential(size=1000) / 2e-4)
    fit = fitter("Surv(age) ~ 1", {"age": ages}, baseline=baseline)
    return fit.predict(pd.DataFrame(index=[0]), times=50, kind="incidence").iloc[0], -np.expm1(-2e-4 * np.expm1(5))


def accelerated_life_test(fitter, rng):
    """The log hazard ratio for a step in stress, from 10 units at each of four stresses."""
    stress = np.repeat([0.0, 1, 2, 3], 10)
    rows = {"stress": stress, "time": 1e4 * np.exp(-1.5 * stress) * rng.weibull(6, 40)}
    return fitter("Surv(time) ~ stress", rows, baseline="weibull").summary().loc["beta[stress]"], 1.5 * 6


def sudden_drop(fitter, rng):
    """The rate just after the hazard falls from 5 to 0.03, from 1,000 subjects."""
    cumhaz = rng.exponential(size=1000)
    life = np.where(cumhaz < 0.15, cumhaz / 5, 0.03 + (cumhaz - 0.15) / 0.03)
    rows = {"time": np.minimum(life, 10), "status": life < 10}
    fit = fitter("Surv(time, status) ~ 1", rows, baseline="piecewise", knots=[0.03, 0.25, 0.5, 1, 2, 3, 4, 5, 6, 8])
    return fit.summary().loc["rate[2]"], 0.03


DESIGNS = {
    "late-rising hazard, spline": partial(late_rising_hazard, "spline"),
    "late-rising hazard, piecewise": partial(late_rising_hazard, "piecewise"),
    "accelerated life test": accelerated_life_test,
    "sudden drop": sudden_drop,
}


def replicate(design, seed):
    warnings.simplefilter("ignore")
    found = {}
    for name, fitter in {"fitfrail": bf.fitfrail, "fitbayes": partial(bf.fitbayes, seed=seed, **SAMPLING)}.items():
        row, found["truth"] = design(fitter, np.random.default_rng(seed))
        found[f"{name}: mean"] = row["estimate"]
        found[f"{name}: coverage"] = row["lower"] <= found["truth"] <= row["upper"]
    return found


if __name__ == "__main__":
    replicates = int(sys.argv[1]) if len(sys.argv) > 1 else REPLICATES
    print("| Design | Truth | `fitfrail`: mean | coverage | `fitbayes`: mean | coverage |\n|---|---|---|---|---|---|")
    for name, design in DESIGNS.items():
        means = pd.DataFrame(Parallel(n_jobs=-1)(delayed(replicate)(design, seed) for seed in range(replicates))).mean()
        cells = [f"{value:.0%}" if "coverage" in column else f"{value:.3g}" for column, value in means.items()]
        print(f"| {name} |", " | ".join(cells), "|", flush=True)
