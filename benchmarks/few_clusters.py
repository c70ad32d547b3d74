"""How often 95% intervals cover the truth, by the number of clusters.

The first table sets a sandwich beside the likelihood. The second is for group terms, by maximum likelihood.
"""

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

# The numbers of centres, of rows in each, and of covariates that are constant within a centre.
CENTRES = [(count, 30, 1) for count in (4, 8, 12, 15, 30, 60)]
CENTRES += [(8, 200, 1), (15, 200, 1), (30, 200, 1), (15, 30, 4), (30, 30, 4)]
WITH_SLOPES = [(8, 30, 1), (15, 30, 1)]  # the designs that are also fitted with a random slope, which takes longer
CENTRE_REPLICATES = 400
SD = 0.5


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


def simulate_centres(count, size, shared, seed):
    """Return rows with centres' intercepts, their times with a random slope too, and the intercepts.

    No covariate has an effect on average, and about 30% of the rows are censored.
    """
    rng = np.random.default_rng([seed, 2])
    centre = np.arange(count * size) // size
    intercept, slope = rng.normal(0, SD, (2, count))
    rows = pd.DataFrame({f"z{k}": rng.normal(size=count)[centre] for k in range(shared)})
    rows = rows.assign(centre=centre, x=rng.normal(size=len(rows)))
    life = rng.exponential(np.exp(-intercept[centre]))
    lives = life, life * np.exp(-slope[centre] * rows["x"])
    return *(rows.assign(time=np.minimum(own, 1.2), status=own < 1.2) for own in lives), intercept


def replicate_centres(count, size, shared, seed):
    warnings.simplefilter("ignore")
    rows, with_slopes, intercept = simulate_centres(count, size, shared, seed)
    terms = " + ".join(f"z{k}" for k in range(shared))
    fit = bf.fitfrail(f"Surv(time, status) ~ {terms} + (1 | centre)", rows, baseline="exponential")
    with warnings.catch_warnings(record=True, action="always") as seen:
        effects = fit.group_effects()
    found = {
        "centre-level beta": fit.wald_test("z0").pvalue > 0.05,
        "group effects": effects["lower"].le(intercept).mul(effects["upper"].ge(intercept)).mean(),
        "fits that warn of those": bool(seen),
    }
    if (count, size, shared) in WITH_SLOPES:
        sloped = bf.fitfrail("Surv(time, status) ~ x + (1 + x || centre)", with_slopes, baseline="exponential")
        found["mean slope"] = sloped.wald_test("x").pvalue > 0.05
    return found


def coverage(task, design, replicates):
    found = Parallel(n_jobs=-1)(delayed(task)(*design, seed) for seed in range(replicates))
    return pd.DataFrame(found).mean()


def show(heading, shares_by_design):
    table = pd.DataFrame(shares_by_design).T
    print(f"| {heading} |", " | ".join(table.columns), "|")
    print("|---|" + "|".join("---" for _ in table.columns) + "|")
    for name, shares in table.iterrows():
        print(f"| {name} |", " | ".join("" if np.isnan(share) else f"{share:.1%}" for share in shares), "|")


if __name__ == "__main__":
    show("Clusters", {name: coverage(replicate, [sizes], REPLICATES) for name, sizes in DESIGNS.items()})
    print()
    by_design = {", ".join(map(str, own)): coverage(replicate_centres, own, CENTRE_REPLICATES) for own in CENTRES}
    show("Centres, rows in each, centre-level covariates", by_design)
