"""What several test modules share."""

import itertools
import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from numba.core.runtime import _nrt_python, rtsys
from pytensor.compile.mode import Mode
from scipy import stats

import bayesfrail as bf

ROOT = Path(__file__).parents[1]
SAVED = ROOT / "tests" / "saved"
REFERENCE = ROOT / "tests" / "reference"
EYES = "Surv(time, status) ~ trt + cluster(id)"
FRAILTIES = {"gamma": 0.8, "invgauss": 1.2, "lognormal": 0.7, "pvf": 0.4, "posstab": 0.7}
WITH_DENSITY = ["gamma", "invgauss", "lognormal"]  # the frailties that interval censoring can take
FLEXIBLE = ["piecewise", "spline"]
LAWS = {
    "exponential": {"rate": 0.4},
    "weibull": {"shape": 1.6, "scale": 3.0},
    "gompertz": {"shape": 0.3, "rate": 0.15},
    "gamma": {"shape": 2.2, "rate": 0.8},
    "lognormal": {"meanlog": 1.0, "sdlog": 0.7},
    "loglogistic": {"shape": 2.5, "scale": 3.0},
    "gengamma": {"mu": 1.0, "sigma": 0.6, "Q": -0.5},
    "gengamma.orig": {"shape": 1.4, "scale": 2.0, "k": 1.5},
    "genf": {"mu": 1.0, "sigma": 0.5, "Q": 0.3, "P": 1.5},
    "genf.orig": {"mu": 1.0, "sigma": 0.4, "s1": 1.0, "s2": 1.5},
}
WEIBULL = bf.lifetime("weibull", **LAWS["weibull"])
SIMULATED = "Surv(time, status) ~ Z1 + cluster(family)"
ENGINES = ["bayes", "weibull", "spline", "nonparametric", "score"]  # of eyes_fit
QUIET = {"seed": 1, "progress": False}
PYTHON = Mode(linker="py", optimizer=None)  # runs a graph without compiling it


def pairwise(*options, allowed=lambda *case: True):
    """Return a few of the ``allowed`` combinations of the options, among which every allowed pair of values occurs."""
    pairs = {
        case: set(itertools.combinations(enumerate(case), 2)) for case in itertools.product(*options) if allowed(*case)
    }
    missing = set().union(*pairs.values())
    chosen = []
    while missing:
        chosen.append(max(pairs, key=lambda case: len(pairs[case] & missing)))
        missing -= pairs[chosen[-1]]
    return chosen


def reference(name):
    return json.loads((REFERENCE / f"{name}.json").read_text())


def dataset(name):
    path = REFERENCE / f"{name}.csv"
    return pd.read_csv(path) if path.exists() else bf.load_dataset(name)


def simulate(clusters=200, size=2, frailty="gamma", **options):
    defaults = {"beta": [0.6], "theta": FRAILTIES.get(frailty), "baseline": WEIBULL, "censor_rate": 0.25, "seed": 1}
    return bf.genfrail(clusters, size, frailty=frailty, **defaults | options)


def eyes_fit(engine, frailty="gamma"):
    """One seeded fit of the retinopathy data for all the tests of a process."""
    return _eyes_fit(engine, frailty)  # a cache would tell a default argument from the same one given


@cache
def _eyes_fit(engine, frailty):
    eyes = bf.load_dataset("retinopathy")
    if engine == "bayes":
        return bf.fitbayes(EYES, eyes, frailty=frailty, **QUIET)
    if engine == "score":
        return bf.fitfrail(EYES, eyes, frailty=frailty, method="score")
    return bf.fitfrail(EYES, eyes, frailty=frailty, baseline=engine)


def pit_pvalue(fit, draws):
    """Kolmogorov's test of the line in the last panel of ``check()``: the PIT's distribution less the uniform."""
    line = fit.check(draws=draws).axes[-1].lines[-1]
    distance = np.abs(line.get_ydata()).max()
    assert distance > 0  # or this is the axis
    return stats.kstwo.sf(distance, fit.n_obs)


def allocations(call):
    """How many arrays compiled code makes in a second call, and how many it frees."""
    call()
    _nrt_python.memsys_enable_stats()
    try:
        before = rtsys.get_allocation_stats()
        call()
        after = rtsys.get_allocation_stats()
    finally:
        _nrt_python.memsys_disable_stats()
    return after.alloc - before.alloc, after.free - before.free


def centres(levels, size, seed=1):
    """A design: pairs within wards within centres, devices across them, and three covariates."""
    rng = np.random.default_rng(seed)
    row = np.arange(levels * size)
    groups = {"centre": row // size, "ward": row // 2 % 2, "id": row // 2, "device": rng.integers(6, size=len(row))}
    covariates = {"trt": row % 2, "x": rng.normal(size=len(row)), "z": rng.normal(size=len(row))}
    return pd.DataFrame(groups | covariates)


def in_centres(right, levels=12, size=20, seed=1, sd=0.5, **truth):
    """A formula with this right side, and data from it."""
    formula = f"Surv(time, status) ~ {right}"
    parameters = {"beta": 0.5, "shape": 1.4, "scale": 10, "sd": sd} | truth
    if "cluster" in right:
        parameters.setdefault("theta", 0.5)
    return formula, bf.gendata(formula, centres(levels, size, seed), parameters, censor_rate=0.25, seed=seed)


def joint(right="x + cluster(id)", death=None):
    """The formulas of recurrences and death."""
    return {
        "recurrence": f"Surv(start, stop, event) ~ {right}",
        "death": f"Surv(start, stop, death) ~ {death or right}",
    }


def competing(right="x", death=None):
    """Those of two competing risks."""
    return {"relapse": f"Surv(time, cause == 1) ~ {right}", "death": f"Surv(time, cause == 2) ~ {death or right}"}


RECURRENT = {"recurrent": ["recurrence"]}


def patients(count, seed=1):
    """A design with families of four, within centres of twenty."""
    rng = np.random.default_rng([seed, 1])  # apart from the frailties, which gendata draws from the seed itself
    row = np.arange(count)
    drawn = {"x": rng.normal(size=count), "arm": rng.choice(["a", "b"], count), "last": rng.uniform(2, 8, count)}
    return pd.DataFrame({"id": row, "family": row // 4, "centre": row // 20, **drawn})


def two_events(formulas, count=200, seed=1, truth=None, **options):
    """Weibull data for two formulas that have the covariate ``x``. ``truth`` adds or replaces parameters."""
    first, second = formulas
    parameters = {f"{first}::beta": 0.4, f"{first}::shape": 1.2, f"{first}::scale": 3}
    parameters |= {f"{second}::beta": -0.3, f"{second}::shape": 0.9, f"{second}::scale": 8}
    if "cluster" in formulas[first] and options.get("frailty") != "none":
        parameters |= {"theta": 0.7, f"{second}::loading": 0.6}
    design = patients(count, seed)
    return bf.gendata(formulas, design, parameters | (truth or {}), censoring="last", seed=seed, **options)
