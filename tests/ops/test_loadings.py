"""``ops.log_laplace_joint`` against mpmath, against the Laplace op, and as an op."""

from functools import cache

import mpmath as mp
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from bayesfrail import ops

FRAILTIES = ["gamma", "invgauss", "lognormal"]

# events, exposures
CLUSTERS = {
    "nothing": ([0, 0], [0.02, 0.001]),
    "usual": ([3, 1], [1.5, 0.4]),
    "frail": ([500, 1], [40.0, 0.3]),
    "sturdy": ([0, 0], [300.0, 20.0]),
    "many of the second": ([2, 500], [1.0, 450.0]),
}


@cache
def compiled(frailty, mode="FAST_COMPILE"):
    events, s, loadings = pt.dvectors(3)
    theta = pt.dscalar()
    value = ops.log_laplace_joint(frailty, events, s, theta, loadings)
    return pytensor.function([events, s, theta, loadings], [value, *pytensor.grad(value, [s, theta, loadings])], mode)


def log_density_and_score(frailty, theta):
    """Of ``v = log w``; and its derivative in theta."""
    a = 1 / theta
    if frailty == "gamma":
        constant = a * mp.log(a) - mp.loggamma(a)
        grad_a = mp.log(a) + 1 - mp.digamma(a)
        return lambda v: constant + a * (v - mp.exp(v)), lambda v: -a * a * (grad_a + v - mp.exp(v))
    penalty = (lambda v: mp.cosh(v) - 1) if frailty == "invgauss" else (lambda v: v * v / 2)
    tilt = -0.5 if frailty == "invgauss" else 0
    constant = -mp.log(2 * mp.pi * theta) / 2
    return lambda v: constant + tilt * v - a * penalty(v), lambda v: a * a * penalty(v) - a / 2


@mp.workdps(40)
def by_mpmath(frailty, events, s, theta, loadings):
    """By Gauss-Legendre rules on pieces that widen from the mode, as far as anything is left."""
    log_density, score = log_density_and_score(frailty, mp.mpf(theta))

    def log_integrand(v):
        return log_density(v) + sum(a * d * v - x * mp.exp(a * v) for d, x, a in zip(events, s, loadings))

    mode = mp.mpf(optimize.brentq(lambda v: float(mp.diff(log_integrand, v)), -10_000, 20, maxiter=500, xtol=1e-14))
    peak = log_integrand(mode)
    sd = 1 / mp.sqrt(-mp.diff(log_integrand, mode, 2))
    rule = mp.calculus.quadrature.GaussLegendre(mp.mp).calc_nodes(3, 160)
    nodes = []
    for side in (1, -1):
        near = mode
        width = min(sd, 0.25)
        while log_integrand(near) + max(a * (near - mode) for a in [0, *loadings]) > peak - 70:
            far = near + side * width
            if abs(log_integrand(near) + log_integrand(far) - 2 * log_integrand((near + far) / 2)) > 0.5:
                width /= 2
                continue
            nodes += [((near + far + x * width) / 2, weight * width / 2) for x, weight in rule]
            near = far
            width = min(2 * width, 4)
    terms = [(v, weight * mp.exp(log_integrand(v) - peak)) for v, weight in nodes]
    total = sum(term for _, term in terms)

    def mean(function):
        return float(sum(term * function(v) for v, term in terms) / total)

    grad_s = [mean(lambda v, a=a: -mp.exp(a * v)) for a in loadings]
    grad_loadings = [mean(lambda v, d=d, x=x, a=a: v * (d - x * mp.exp(a * v))) for d, x, a in zip(events, s, loadings)]
    return float(peak + mp.log(total)), grad_s, mean(score), grad_loadings


@pytest.mark.parametrize("frailty", FRAILTIES)
@pytest.mark.parametrize("cluster", CLUSTERS)
@pytest.mark.parametrize(
    ("theta", "loading"),
    [(1e-13, 5), (1e-9, -3), (1e-6, 0.5), (0.009, 5), (0.011, -3), (0.5, 0), (2, 1.3), (10, -3), (10, 0.1), (10, 5)],
)
def test_value_and_gradient_match_mpmath(frailty, cluster, theta, loading):
    arguments = (*CLUSTERS[cluster], theta, [1, loading])
    for got, wanted in zip(compiled(frailty)(*arguments), by_mpmath(frailty, *arguments), strict=True):
        assert_allclose(got, wanted, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("frailty", ["gamma", "lognormal"])
@pytest.mark.parametrize("cluster", CLUSTERS)
@pytest.mark.parametrize(("theta", "loading"), [(0.099, 0.8), (0.101, 0.8), (0.7, 0.01), (10, 0.02), (10, 1e-4)])
def test_stretched_tail_matches_mpmath(frailty, cluster, theta, loading):
    arguments = (*CLUSTERS[cluster], theta, [1, loading])
    for got, wanted in zip(compiled(frailty)(*arguments), by_mpmath(frailty, *arguments), strict=True):
        assert_allclose(got, wanted, rtol=2e-9, atol=2e-9)


@pytest.mark.parametrize(("s", "theta", "loading"), [([0.6, 0.7], 3.4, -0.004), ([1e-3, 1e-3], 0.5, -0.01)])
def test_a_mode_where_the_frailty_underflows_matches_mpmath(s, theta, loading):
    arguments = ([0, 500], s, theta, [1, loading])
    for got, wanted in zip(compiled("gamma")(*arguments), by_mpmath("gamma", *arguments), strict=True):
        assert_allclose(got, wanted, rtol=1e-8, atol=1e-8)


def test_an_integral_that_cannot_be_followed_is_nan():
    """The cliff is a thousand units of ``log w`` from the mode, and only one standard deviation."""
    value, *_ = compiled("gamma")([0, 0], [1, 11_000], 10.0, [1, 1e-5])
    assert np.isnan(value)


@pytest.mark.parametrize("frailty", FRAILTIES)
@pytest.mark.parametrize("loading", [0.8, -2.0])
def test_a_cluster_does_not_depend_on_the_others(frailty, loading):
    rng = np.random.default_rng(0)
    events = rng.choice([0.0, 0.0, 1.0, 3.0, 40.0, 500.0], (1100, 2))
    s = 10 ** rng.uniform(-3, 3, (1100, 2))
    s[::97, 1] = np.nan
    value = ops.log_laplace_joint(frailty, events, s, 1.3, [1, loading]).eval(mode="FAST_COMPILE")
    alone = [compiled(frailty)(*cluster, 1.3, [1, loading])[0] for cluster in zip(events, s)]
    assert_allclose(value, alone, rtol=1e-14)


@pytest.mark.parametrize(
    ("frailty", "mode"), [("gamma", "NUMBA"), ("invgauss", "FAST_COMPILE"), ("lognormal", "NUMBA")]
)
def test_no_loading_need_be_one(frailty, mode):
    """Two frailties are compiled, to show that they do not share cached code."""
    arguments = ([2, 0, 1], [0.7, 1.1, 0.2], 1.5, [0.4, -1.2, 2.5])
    for got, wanted in zip(compiled(frailty, mode)(*arguments), by_mpmath(frailty, *arguments), strict=True):
        assert_allclose(got, wanted, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("frailty", FRAILTIES)
def test_no_frailty_is_the_limit(frailty):
    at_zero = compiled(frailty)([3, 1], [1.5, 0.4], 0.0, [1, -2])
    assert at_zero[0] == -1.9
    for got, wanted in zip(at_zero, by_mpmath(frailty, [3, 1], [1.5, 0.4], 1e-13, [1, -2])):
        assert_allclose(got, wanted, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("frailty", FRAILTIES)
@pytest.mark.parametrize("theta", [0.7, np.array([[0.1], [3.0]])], ids=["shared", "by row"])
def test_loadings_of_one_and_zero_give_the_laplace_op(frailty, theta):
    rng = np.random.default_rng(0)
    events = rng.poisson(2, (2, 70, 3))
    s = rng.exponential(size=(2, 70, 3))
    got = ops.log_laplace_joint(frailty, events, s, theta, [1, 1, 0])
    wanted = ops.log_laplace(frailty, events[..., :2].sum(-1), s[..., :2].sum(-1), theta) - s[..., 2]
    assert_allclose(got.eval(mode="FAST_COMPILE"), wanted.eval(mode="FAST_COMPILE"), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("frailty", FRAILTIES)
def test_hessian_matches_differences_of_the_gradient(frailty):
    x = pt.dvector()
    value = ops.log_laplace_joint(frailty, [[3, 1], [0, 0]], x[:4].reshape((2, 2)), x[4], x[5:]).sum()
    gradient = pytensor.grad(value, x)
    direction = np.array([0.3, -1.0, 0.5, 0.2, 0.7, -0.4, 0.9])
    function = pytensor.function([x], [gradient, pytensor.grad(gradient @ direction, x)], mode="FAST_COMPILE")
    at = np.array([1.5, 0.4, 0.8, 0.2, 1.2, 1.0, -0.6])
    (ahead, _), (behind, _) = function(at + 1e-4 * direction), function(at - 1e-4 * direction)
    assert_allclose(function(at)[1], (ahead - behind) / 2e-4, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("events", "s", "theta", "loading"),
    [(-1, 1, 1, 1), (1, -1, 1, 1), (1, np.nan, 1, 1), (1, 1, -0.1, 1), (1, 1, np.inf, 1), (1, 1, 1, np.nan)],
)
def test_out_of_range_is_nan(events, s, theta, loading):
    value, *_ = compiled("gamma")([0, events], [1, s], theta, [1, loading])
    assert np.isnan(value)


def test_endless_exposure_is_impossible():
    value, *_ = compiled("gamma")([0, 1], [1, np.inf], 1.0, [1, 2])
    assert value == -np.inf


def test_a_frailty_without_a_density_is_refused():
    with pytest.raises(ValueError, match="'gamma', 'invgauss', 'lognormal'"):
        ops.log_laplace_joint("posstab", [1], [1], 0.5, [1])


def test_too_many_kinds_are_refused():
    with pytest.raises(ValueError, match="at most 15"):
        compiled("gamma")(np.ones(16), np.ones(16), 1.0, np.ones(16))
