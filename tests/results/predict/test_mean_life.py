"""The interval of a mean life under a heavy tail, by maximum likelihood."""

import numpy as np
import pandas as pd
import pytest
from helpers import eyes_fit
from scipy import special

import bayesfrail as bf

ANYONE = pd.DataFrame(index=[0])


def fit_of_pairs(shape, theta, seed):
    rng = np.random.default_rng(seed)
    life = 10 * (rng.exponential(size=300) / rng.gamma(1 / theta, theta, 150).repeat(2)) ** (1 / shape)
    rows = {"time": np.minimum(life, 25), "status": life < 25, "id": np.arange(300) // 2}
    return bf.fitfrail("Surv(time, status) ~ cluster(id)", rows, baseline="weibull")


@pytest.mark.parametrize("seed", range(4))
def test_its_lower_bound_is_no_less_than_a_restricted_means(seed):
    fit = fit_of_pairs(1.2, 1.0, seed)
    restricted = fit.predict(ANYONE, times=np.geomspace(1, 1e4, 15), kind="rmst")
    assert fit.residual_life(0, ANYONE)["lower"].item() > 0.995 * restricted["lower"].max()


def test_it_covers_a_mean_that_barely_exists():
    shape, theta = 1.1, 1.0
    truth = 10 * theta ** (-1 / shape) * special.beta(1 / shape, 1 / theta - 1 / shape) / shape
    found = pd.concat([fit_of_pairs(shape, theta, seed).residual_life(0, ANYONE) for seed in range(60)])
    assert found["estimate"].eq(np.inf).any()
    assert ((found["lower"] < truth) & (truth < found["upper"])).mean() > 0.88


def test_a_mean_that_is_always_infinite_has_no_finite_bound():
    assert np.isinf(eyes_fit("lognormal").residual_life(10, {"trt": [0]})[["estimate", "lower"]]).all(axis=None)
