"""The benchmark data. The peers' environment imports this too."""

import numpy as np
import pandas as pd

COVARIATES = ["Z1", "Z2", "Z3"]
REGRESSION = "Surv(time, status) ~ Z1 + Z2 + Z3"
FORMULA = f"{REGRESSION} + cluster(id)"


def workload(rows):
    """Pairs with a Weibull(1.5, 100) baseline and a gamma frailty of variance 1, about 30% censored, with no ties."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(rows, 3)), columns=COVARIATES)
    risk = np.exp(data.to_numpy() @ [0.7, -0.5, 0.3]) * rng.gamma(1.0, 1.0, rows // 2).repeat(2)
    failure = 100 * (rng.exponential(size=rows) / risk) ** (1 / 1.5)
    censoring = rng.lognormal(np.log(200), 0.5, rows)
    status = (failure <= censoring).astype(int)
    return data.assign(id=np.arange(rows) // 2, time=np.minimum(failure, censoring), status=status)


def widened(rows, more):
    """The formula and the data, with so many more covariates that have no effect."""
    names = [f"X{k + 1}" for k in range(more)]
    noise = pd.DataFrame(np.random.default_rng(2).normal(size=(rows, more)), columns=names)
    return " + ".join([FORMULA, *names]), pd.concat([workload(rows), noise], axis=1)
