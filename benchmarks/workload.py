"""The benchmark data. The peers' environment imports this too."""

import numpy as np
import pandas as pd

COVARIATES = ["Z1", "Z2", "Z3"]
REGRESSION = "Surv(time, status) ~ Z1 + Z2 + Z3"
FORMULA = f"{REGRESSION} + cluster(id)"
IN_CENTRES = f"{FORMULA} + (1 | centre)"
NESTED = f"{REGRESSION} + (1 | centre/id)"
RECURRENCES = "Surv(start, stop, event) ~ Z1 + Z2 + Z3 + cluster(id)"
JOINT = {"recurrence": RECURRENCES, "death": RECURRENCES.replace("event", "death")}
CROSSED = f"{REGRESSION} + (1 | surgeon) + (1 | device)"


def workload(rows):
    """Pairs with a Weibull(1.5, 100) baseline and a gamma frailty of variance 1, about 30% censored, with no ties."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(rows, 3)), columns=COVARIATES)
    log_frailty = np.log(rng.gamma(1.0, 1.0, rows // 2)).repeat(2)
    return _with_outcome(data.assign(id=data.index // 2), log_frailty, 1.5, rng)


def widened(rows, more):
    """The formula and the data, with so many more covariates that have no effect."""
    names = [f"X{k + 1}" for k in range(more)]
    noise = pd.DataFrame(np.random.default_rng(2).normal(size=(rows, more)), columns=names)
    return " + ".join([FORMULA, *names]), pd.concat([workload(rows), noise], axis=1)


def _with_outcome(data, log_frailty, shape, rng):
    risk = np.exp(data[COVARIATES].to_numpy() @ [0.7, -0.5, 0.3] + log_frailty)
    failure = 100 * (rng.exponential(size=len(data)) / risk) ** (1 / shape)
    censoring = rng.lognormal(np.log(200), 0.5, len(data))
    return data.assign(time=np.minimum(failure, censoring), status=(failure <= censoring).astype(int))


def nested(rows):
    """As ``workload``, with every 50 pairs in a centre, whose effects have an sd of 0.5."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(rows, 3)), columns=COVARIATES)
    data = data.assign(id=data.index // 2, centre=data.index // 100)
    log_frailty = np.log(rng.gamma(1.0, 1.0, rows // 2))[data["id"]] + rng.normal(0, 0.5, rows // 100)[data["centre"]]
    return _with_outcome(data, log_frailty, 1.5, rng)


def crossed(rows):
    """Exponential times. A surgeon has 100 rows and a device 500 on average, and their effects sds of 0.5 and 0.3."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(rows, 3)), columns=COVARIATES)
    log_frailty = 0.0
    for name, levels, sd in (("surgeon", rows // 100, 0.5), ("device", rows // 500, 0.3)):
        data[name] = rng.integers(levels, size=rows)
        log_frailty += rng.normal(0, sd, levels)[data[name]]
    return _with_outcome(data, log_frailty, 1.0, rng)


def patients(count):
    """Recurrences until death or censoring, in about 2.9 rows each. The gamma frailty has a variance of 1."""
    import bayesfrail as bf

    rng = np.random.default_rng(1)
    design = pd.DataFrame(rng.normal(size=(count, 3)), columns=COVARIATES).assign(id=np.arange(count))
    truth = {
        "recurrence::beta": [0.4, -0.3, 0.2],
        "recurrence::shape": 1.2,
        "recurrence::scale": 2.5,
        "death::beta": [0.3, 0.2, -0.2],
        "death::shape": 1.3,
        "death::scale": 10,
        "theta": 1.0,
        "death::loading": 0.8,
    }
    return bf.gendata(JOINT, design, truth, censoring=rng.uniform(2, 8, count), recurrent=["recurrence"], seed=rng)
