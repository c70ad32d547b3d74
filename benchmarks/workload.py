"""The benchmark data, and the one way in which every job is timed. The peers' environment imports this too."""

import time

import numpy as np
import pandas as pd

COVARIATES = ["Z1", "Z2", "Z3"]
REGRESSION = "Surv(time, status) ~ Z1 + Z2 + Z3"
FORMULA = f"{REGRESSION} + cluster(id)"


def workload(rows: int) -> pd.DataFrame:
    """Pairs with a Weibull(1.5, 100) baseline and a gamma frailty of variance 1, about 30% censored, with no ties."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(rows, 3)), columns=COVARIATES)
    risk = np.exp(data.to_numpy() @ [0.7, -0.5, 0.3]) * rng.gamma(1.0, 1.0, rows // 2).repeat(2)
    failure, censoring = 100 * (rng.exponential(size=rows) / risk) ** (1 / 1.5), rng.lognormal(np.log(200), 0.5, rows)
    return data.assign(
        id=np.arange(rows) // 2, time=np.minimum(failure, censoring), status=(failure <= censoring).astype(int)
    )


def timed(job, budget: float = 3.0) -> tuple[float, object]:
    """The median seconds of a call after one warm-up, over as many calls as fill ``budget``; and the last result."""
    job()
    seconds: list[float] = []
    while sum(seconds) < budget:
        start = time.perf_counter()
        result = job()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result
