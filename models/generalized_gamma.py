"""Generalized gamma regression of breast cancer recurrence, in plain PyMC.

Q = 1 is the Weibull and Q = 0 the log-normal, so the posterior of Q says which of them the data allow.
"""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import bayesfrail as bf

TERMS = ["hormon", "nodes"]


def build(women: pd.DataFrame) -> pm.Model:
    X, years = women[TERMS].to_numpy(float), women["years"].to_numpy()
    with pm.Model(coords={"term": TERMS}) as model:
        beta = pm.Normal("beta", 0, 2.5 / X.std(axis=0), dims="term")
        mu = pm.Normal("mu", np.log(5), 2)
        sigma = pm.LogNormal("sigma", 0, 1)
        Q = pm.Normal("Q", 0, 1)

        lifetime = bf.GeneralizedGamma.dist(mu + X @ beta, sigma, Q)
        pm.Censored("years", lifetime, upper=np.where(women["status"] == 1, np.inf, years), observed=years)
    return model


if __name__ == "__main__":
    print(az.summary(pm.sample(model=build(bf.load_dataset("gbsg")), chains=4, target_accept=0.9, random_seed=1)))
