"""How often 95% intervals from a sandwich cover the truth, by the number of clusters, beside the likelihood's."""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import bayesfrail as bf

# The clusters' sizes. The unequal ones are worth 10 and 31 equal clusters.
DESIGNS = {str(count): np.full(count, 10) for count in (4, 10, 20, 30, 50, 80)}
DESIGNS["5 of 50 rows and 50 of 2"] = np.repeat([50, 2], [5, 50])
DESIGNS["16 of 25 rows and 85 of 2"] = np.repeat([25, 2], [16, 85])
REPLICATES = 1000
THETA = 0.5
BETA = 0.5
# Z1 is shared by a cluster's members, which is the hard case for a sandwich.
FORMULA = "Surv(time, status) ~ Z1 + cluster(family)"
WEIBULL = bf.lifetime("weibull", shape=2, scale=1)


def simulate(sizes, frailty, seed):
    shared = np.repeat(np.random.default_rng([seed, 1]).standard_normal(len(sizes)), sizes)
    options = {"frailty": frailty, "theta": THETA, "baseline": WEIBULL, "censor_rate": 0.3, "seed": seed}
    return bf.genfrail(None, sizes, beta=[BETA], covariates=shared, **options)


def covers(fit, label, truth):
    if not fit.converged:
        return np.nan
    row = fit.summary().loc[label]
    return float(row["lower"] <= truth <= row["upper"])


def replicate(sizes, seed):
    warnings.simplefilter("ignore")
    # A positive stable frailty leaves hazards proportional, with the coefficient times theta.
    marginal = simulate(sizes, "posstab", seed)
    cox = bf.fitfrail(FORMULA, marginal, frailty="none")
    weibull = bf.fitfrail(FORMULA, marginal, frailty="none", baseline="weibull")
    data = simulate(sizes, "gamma", seed)
    score = bf.fitfrail(FORMULA, data, method="score")
    likelihood = bf.fitfrail(FORMULA, data)
    return {
        "Cox, robust": covers(cox, "beta[Z1]", BETA * THETA),
        "Weibull, robust": covers(weibull, "beta[Z1]", BETA * THETA),
        "score: beta": covers(score, "beta[Z1]", BETA),
        "score: theta": covers(score, "theta", THETA),
        "ml: beta": covers(likelihood, "beta[Z1]", BETA),
        "ml: theta": covers(likelihood, "theta", THETA),
    }


def coverage(sizes):
    found = Parallel(n_jobs=-1)(delayed(replicate)(sizes, seed) for seed in range(REPLICATES))
    return pd.DataFrame(found).mean()


if __name__ == "__main__":
    table = pd.DataFrame({name: coverage(sizes) for name, sizes in DESIGNS.items()}).T
    print("| Clusters |", " | ".join(table.columns), "|")
    print("|---|" + "|".join("---" for _ in table.columns) + "|")
    for name, shares in table.iterrows():
        print(f"| {name} |", " | ".join(f"{share:.1%}" for share in shares), "|")
