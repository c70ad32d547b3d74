"""The generalized gamma's quantiles, and its truncation far in a tail, against mpmath."""

import mpmath
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import PYTHON
from numpy.testing import assert_allclose
from pymc.logprob.utils import ParameterValueError
from scipy import stats

import bayesfrail as bf

MU = 1.0
SIGMA = 0.5
each_sign_of_Q = pytest.mark.parametrize("Q", [-1.5, 0.0, 0.4])


@mpmath.workdps(50)
def tail(time, Q, upper):
    """The probability above a time, or below it."""
    w = (mpmath.log(time) - MU) / SIGMA
    if Q == 0:
        return mpmath.ncdf(-w if upper else w)
    x = mpmath.exp(Q * w) / Q**2
    limits = (x, mpmath.inf) if upper == (Q > 0) else (0, x)
    return mpmath.gammainc(1 / mpmath.mpf(Q) ** 2, *limits, regularized=True)


def law(Q, **options):
    return bf.GeneralizedGamma.dist(MU, SIGMA, Q, **options)


@each_sign_of_Q
def test_quantiles_invert_the_distribution_function(Q):
    p = np.array([1e-100, 1e-9, 0.3, 0.9, 1 - 1e-12])
    quantiles = pm.icdf(law(Q), p).eval(mode=PYTHON)
    found = [float(tail(time, Q, upper=share > 0.5)) for time, share in zip(quantiles, p)]
    assert_allclose(found, np.minimum(p, 1 - p), rtol=1e-8)


def test_quantiles_at_and_beyond_the_ends():
    assert_allclose(pm.icdf(law(0.4), [0, 1, -0.1, 1.1]).eval(mode=PYTHON), [0, np.inf, np.nan, np.nan])


def test_quantiles_refuse_an_invalid_sigma():
    with pytest.raises(ParameterValueError):
        pm.icdf(bf.GeneralizedGamma.dist(0, -1, 1), 0.5).eval(mode=PYTHON)


def test_quantiles_have_gradients():
    x = pt.dvector()
    quantile = pm.icdf(bf.GeneralizedGamma.dist(x[0], x[1], x[2]), x[3])
    function = pytensor.function([x], [quantile, pytensor.grad(quantile, x)], mode=PYTHON)
    point = np.array([MU, SIGMA, -0.7, 0.8])
    differences = [(function(point + step)[0] - function(point - step)[0]) / 2e-6 for step in 1e-6 * np.eye(4)]
    assert_allclose(function(point)[1], differences, rtol=1e-6)


@pytest.mark.parametrize(("Q", "survived"), [(-1.5, 1e30), (0.0, 1e4), (0.4, 400.0), (1.0, 1e3)])
def test_remaining_time_far_in_the_tail(Q, survived):
    assert tail(survived, Q, upper=True) < 1e-30
    drawn = pm.draw(pm.Truncated.dist(law(Q), lower=survived, shape=200), random_seed=1, mode=PYTHON)
    conditional = [float(tail(time, Q, upper=True) / tail(survived, Q, upper=True)) for time in drawn]
    assert stats.kstest(conditional, "uniform").pvalue > 0.01


@pytest.mark.parametrize(("lower", "upper"), [(1.0, 4.0), (None, 1e-3), (400.0, 401.0)])
def test_draws_between_bounds(lower, upper):
    drawn = pm.draw(pm.Truncated.dist(law(0.4), lower=lower, upper=upper, shape=200), random_seed=1, mode=PYTHON)
    ends = [tail(bound, 0.4, upper > 100) if bound else 0 for bound in (lower, upper)]
    shares = [float((tail(time, 0.4, upper > 100) - ends[0]) / (ends[1] - ends[0])) for time in drawn]
    assert stats.kstest(shares, "uniform").pvalue > 0.01


def test_the_truncated_density_far_in_the_tail():
    found = pm.logp(pm.Truncated.dist(law(1.0), lower=1e3), 1000.01).eval(mode=PYTHON)
    weibull = stats.weibull_min(1 / SIGMA, scale=np.exp(MU))
    assert_allclose(found, weibull.logpdf(1000.01) - weibull.logsf(1e3), rtol=1e-8)


def test_a_forecast_has_a_bound_for_each_subject():
    survived = np.array([1.0, 50.0, 900.0])
    with pm.Model():
        forecast = pm.Truncated("total", bf.GeneralizedGamma.dist(pm.Normal("mu", 1, 0.1), SIGMA, 1), lower=survived)
    drawn = pm.draw(forecast, 20, random_seed=1, mode=PYTHON)
    assert ((drawn > survived) & (drawn < survived + 20)).all()
    assert len(np.unique(drawn)) == drawn.size
