"""Errors that rest on few clusters are not given in silence."""

import numpy as np
import pytest
from helpers import SIMULATED, simulate

import bayesfrail as bf

SANDWICHES = {
    "cox": {"frailty": "none"},
    "weibull": {"frailty": "none", "baseline": "weibull"},
    "score": {"method": "score"},
}
sandwiches = pytest.mark.parametrize("options", SANDWICHES.values(), ids=SANDWICHES)


@sandwiches
@pytest.mark.parametrize("clusters", [4, 29])
def test_few_clusters_get_a_warning_and_a_better_method(clusters, options):
    with pytest.warns(bf.DataWarning, match=f"too small with few clusters.*there are {clusters} .*method='ml'"):
        fit = bf.fitfrail(SIMULATED, simulate(clusters, 20), **options)
    assert "too small with few clusters" in repr(fit)


@sandwiches
def test_enough_clusters_get_none(options):
    assert "too small" not in repr(bf.fitfrail(SIMULATED, simulate(30, 10), **options))


def test_the_likelihoods_own_errors_get_none():
    assert "too small" not in repr(bf.fitfrail(SIMULATED, simulate(4, 50)))


def test_a_few_large_clusters_among_many_are_few():
    with pytest.warns(bf.DataWarning, match="55 clusters of unequal size or weight, which are worth 10"):
        bf.fitfrail(SIMULATED, simulate(None, np.repeat([50, 2], [5, 50])), frailty="none")


def test_counted_clusters_are_many():
    assert "too small" not in repr(bf.fitfrail(SIMULATED, simulate(4, 20).assign(w=10), frailty="none", weights="w"))


def test_a_few_heavy_sampling_weights_are_few():
    data = simulate(200, 1).assign(w=lambda d: np.where(d.index < 5, 100, 1))
    with pytest.warns(bf.DataWarning, match="200 subjects of unequal size or weight.*Trim"):
        bf.fitfrail("Surv(time, status) ~ Z1", data, sampling_weights="w")


@pytest.mark.parametrize("baseline", ["nonparametric", "weibull"])
def test_one_cluster_gives_no_errors(baseline):
    data = simulate(1, 100)
    with pytest.warns(bf.DataWarning, match="need several clusters, but 'family' has one"):
        fit = bf.fitfrail(SIMULATED, data, frailty="none", baseline=baseline)
    plain = bf.fitfrail("Surv(time, status) ~ Z1", data, baseline=baseline)
    np.testing.assert_allclose(fit.summary().estimate, plain.summary().estimate)
    assert fit.summary().se.isna().all()
    assert fit.hazard_ratios().lower.isna().all()
    assert fit.predict({"Z1": [0]}, times=1).lower.isna().all()
    assert np.isnan(fit.wald_test().pvalue)


def test_the_bootstrap_has_the_same_fault():
    fit = bf.fitfrail(SIMULATED, simulate(10, 20))
    with pytest.warns(bf.DataWarning, match="Bootstrap errors are too small"):
        fit.bootstrap(5, seed=1, progress=False)
