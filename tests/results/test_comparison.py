"""Likelihood ratio tests, and ranking by AIC."""

import numpy as np
import pytest
from helpers import EYES, eyes_fit
from numpy.testing import assert_allclose
from scipy import stats

import bayesfrail as bf

DATA = bf.load_dataset("retinopathy")
FITS = {
    "bare": lambda: bf.fitfrail("Surv(time, status) ~ 1", DATA, baseline="weibull"),
    "treatment": lambda: bf.fitfrail("Surv(time, status) ~ trt", DATA, baseline="weibull"),
    "age": lambda: bf.fitfrail("Surv(time, status) ~ age", DATA, baseline="weibull"),
    "lognormal": lambda: bf.fitfrail("Surv(time, status) ~ trt", DATA, baseline="lognormal"),
    "fewer rows": lambda: bf.fitfrail(EYES, DATA[2:], baseline="exponential"),
    "exponential": lambda: eyes_fit("exponential"),
    "invgauss": lambda: eyes_fit("exponential", "invgauss"),
    "nonparametric": lambda: eyes_fit("nonparametric"),
    "full": lambda: eyes_fit("weibull"),
}


@pytest.mark.parametrize(
    ("small", "large", "mixture"),
    [("bare", "treatment", [1]), ("treatment", "full", [0, 1]), ("bare", "full", [1, 2]), ("exponential", "full", [1])],
)
def test_lrtest_mixes_chi_squared_laws_only_where_a_frailty_is_added(small, large, mixture):
    null = FITS[small]()
    alternative = FITS[large]()
    statistic = 2 * (alternative.loglik - null.loglik)
    tails = [stats.chi2.sf(statistic, df) if df else 0 for df in mixture]
    test = bf.lrtest(null, alternative)
    assert_allclose([test.statistic, test.pvalue], [statistic, np.mean(tails)])


@pytest.mark.parametrize(
    ("small", "large", "message"),
    [
        ("full", "treatment", "fewer parameters first"),
        ("fewer rows", "full", "different rows"),
        ("nonparametric", "full", "another scale"),
        ("invgauss", "full", "frailties differ"),
        ("age", "full", "lacks 'age'"),
        ("lognormal", "full", "not nested"),
    ],
)
def test_lrtest_refuses_fits_that_are_not_nested(small, large, message):
    null = FITS[small]()
    alternative = FITS[large]()
    with pytest.raises(ValueError, match=message):
        bf.lrtest(null, alternative)


def test_compare_ranks_by_aic():
    fits = {name: eyes_fit("weibull", name) for name in ("none", "gamma", "invgauss")}
    table = bf.compare(fits)
    assert list(table.index) == ["invgauss", "gamma", "none"]
    assert_allclose([table.aic["gamma"], table.weight.sum()], [fits["gamma"].aic, 1])


def test_compare_refuses_partial_likelihoods_with_different_strata():
    stratified = bf.fitfrail(f"{EYES} + strata(type)", DATA)
    with pytest.raises(ValueError, match="different strata"):
        bf.compare({"a": eyes_fit("nonparametric"), "b": stratified})
