"""What several test modules share."""

import json
from functools import cache
from pathlib import Path

import pandas as pd

import bayesfrail as bf

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"
EYES = "Surv(time, status) ~ trt + cluster(id)"
FRAILTIES = {"gamma": 0.8, "invgauss": 1.2, "lognormal": 0.7, "pvf": 0.4, "posstab": 0.7}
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


def reference(name):
    return json.loads((REFERENCE / f"{name}.json").read_text())


def dataset(name):
    path = REFERENCE / f"{name}.csv"
    return pd.read_csv(path) if path.exists() else bf.load_dataset(name)


def simulate(clusters=200, size=2, frailty="gamma", **options):
    defaults = {"beta": [0.6], "theta": FRAILTIES.get(frailty), "baseline": WEIBULL, "censor_rate": 0.25, "seed": 1}
    return bf.genfrail(clusters, size, frailty=frailty, **defaults | options)


@cache
def eyes_fit(engine, frailty="gamma"):
    """One seeded fit of the retinopathy data for all the tests of a process."""
    eyes = bf.load_dataset("retinopathy")
    if engine == "bayes":
        return bf.fitbayes(EYES, eyes, frailty=frailty, seed=1, progress=False)
    options = {"score": {"method": "score"}}.get(engine, {"baseline": engine})
    return bf.fitfrail(EYES, eyes, frailty=frailty, **options)
