"""The ops against mpmath, quadrature and differences."""

import os
import subprocess
import sys
from functools import cache

import mpmath as mp
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import FRAILTIES, PYTHON
from numpy.testing import assert_allclose
from pytensor.graph.replace import vectorize_graph
from scipy import integrate, special, stats

import bayesfrail as bf
from bayesfrail import ops


def value(tensor):
    return tensor.eval(mode=PYTHON)


@cache
def with_gradient(op, count):
    inputs = [pt.dscalar() for _ in range(count)]
    y = op(*inputs)
    return pytensor.function(inputs, [y, *pytensor.grad(y, inputs)], mode=PYTHON)


def exact(function, point):
    """The value and the gradient, by mpmath."""
    first_orders = np.eye(len(point), dtype=int).tolist()
    with mp.workdps(50):
        return [float(mp.diff(function, point, order)) for order in [[0] * len(point), *first_orders]]


def no_frailty_theta(frailty):
    return 1.0 if frailty in ("pvf", "posstab") else 0.0


def exact_log_gammaincc(a, x):
    if x > a:
        return mp.log(mp.gammainc(a, x, mp.inf, regularized=True))
    return mp.log1p(-mp.gammainc(a, 0, x, regularized=True))


def exact_log_betainc(a, b, x):
    if x < a / (a + b):
        return mp.log(mp.betainc(a, b, 0, x, regularized=True))
    return mp.log1p(-mp.betainc(b, a, 0, 1 - x, regularized=True))


def assert_gammaincc_is_exact(a, x):
    found = with_gradient(ops.log_gammaincc, 2)(a, x)
    assert_allclose(found, exact(exact_log_gammaincc, (a, x)), rtol=1e-9, atol=1e-290)


@pytest.mark.parametrize("ratio", [0.02, 0.2, 0.7, 0.93, 1.01, 1.1, 1.5, 5, 50])
@pytest.mark.parametrize("a", [1e-6, 1e-4, 0.01, 0.3, 1.0, 2.5, 20.0, 150.0, 3000.0])
def test_log_gammaincc_about_the_mean(a, ratio):
    assert_gammaincc_is_exact(a, a * ratio)


@pytest.mark.parametrize("x", [1e-3, 0.02, 0.3, 0.9, 1.6, 4.0, 25.0, 100.0])
@pytest.mark.parametrize("a", [1e-6, 1e-4, 0.003, 0.08, 0.7, 3.0, 17.0, 90.0])
def test_log_gammaincc_at_ordinary_arguments(a, x):
    assert_gammaincc_is_exact(a, x)


@pytest.mark.parametrize(("a", "x"), [(2.5, 1e8), (1e4, 1e6), (0.5, 1e-30)])
def test_log_gammaincc_far_out(a, x):
    assert_gammaincc_is_exact(a, x)


def test_log_gammaincc_at_the_ends():
    assert value(ops.log_gammaincc(2.0, [0.0, np.inf])).tolist() == [0, -np.inf]


BETA_SHAPES = [0.01, 0.3, 4.5, 60.0, 900.0]


@pytest.mark.parametrize("x", [0.02, 0.45, 0.97])
@pytest.mark.parametrize("b", BETA_SHAPES)
@pytest.mark.parametrize("a", BETA_SHAPES)
def test_log_betainc_is_exact(a, b, x):
    found = with_gradient(ops.log_betainc, 3)(a, b, x)
    assert_allclose(found, exact(exact_log_betainc, (a, b, x)), rtol=1e-9, atol=1e-290)


@pytest.mark.parametrize("Q", [-1e-9, -1e-200, 0.0, 1e-12])
def test_gengamma_is_smooth_through_zero(Q):
    w = 1.3
    logsf, _, slope_in_Q = with_gradient(ops.gengamma_logsf, 2)(w, Q)
    assert_allclose(logsf, stats.norm.logsf(w), rtol=1e-8)
    assert_allclose(slope_in_Q, -(w * w + 2) / 6 * stats.norm.pdf(w) / stats.norm.sf(w), rtol=1e-8)


@pytest.mark.parametrize(("theta", "events", "s"), [(0.25, 0, 0.1), (0.45, 1, 5.0), (0.6, 3, 0.6), (0.8, 8, 2.0)])
@pytest.mark.parametrize("frailty", FRAILTIES)
def test_laplace_derivative_is_a_moment_of_the_density(frailty, theta, events, s):
    log_w, spacing = np.linspace(-75, 8, 8301, retstep=True)
    w = np.exp(log_w)
    log_terms = bf.frailty_law(frailty, theta).logpdf(w) + (events + 1) * log_w - s * w
    log_moment = special.logsumexp(log_terms) + np.log(spacing)
    assert_allclose(value(ops.log_laplace(frailty, events, s, theta)), log_moment, rtol=1e-7)


EXTREME_EVENTS = np.array([0, 1, 2, 50, 700, 1999])[:, None]


def extreme_exposures(frailty):
    least = 1e-9 if frailty == "posstab" else 0.0  # its derivatives are infinite at 0
    return np.tile([least, 1e-3, 1.0, 2e3, 1e8], (len(EXTREME_EVENTS), 1))


EXTREME_THETAS = [
    (frailty, theta)
    for frailty in FRAILTIES
    for theta in (abs(no_frailty_theta(frailty) - 1e-12), abs(no_frailty_theta(frailty) - 1e-4), 0.3, 0.02)
]


@pytest.mark.parametrize(("frailty", "theta"), EXTREME_THETAS)
def test_laplace_is_finite_and_consistent_at_the_extremes(frailty, theta):
    """The slope in s is minus the ratio of successive derivatives, which the kernels compute separately."""
    s = pt.dmatrix()
    now = ops.log_laplace(frailty, EXTREME_EVENTS, s, np.float64(theta))
    following = ops.log_laplace(frailty, EXTREME_EVENTS + 1, s, np.float64(theta))
    function = pytensor.function([s], [now, following, pytensor.grad(now.sum(), s)], mode=PYTHON)
    now, following, slope = function(extreme_exposures(frailty))
    assert np.isfinite([now, following, slope]).all()
    assert_allclose(np.log(-slope), following - now, rtol=1e-9, atol=1e-7)


@pytest.mark.parametrize("frailty", FRAILTIES)
def test_laplace_at_no_frailty_is_the_exponential(frailty):
    s = extreme_exposures(frailty)
    assert_allclose(value(ops.log_laplace(frailty, EXTREME_EVENTS, s, no_frailty_theta(frailty))), -s, rtol=1e-14)


@pytest.mark.parametrize("s", [1e-3, 3.0, 1e8])
def test_two_thousand_events_against_bessel_functions(s):
    """At alpha = 1/2, PVF is the inverse Gaussian of variance 1/2."""
    with mp.workdps(40):
        root = mp.sqrt(1 + mp.mpf(s))
        bessel = mp.fsum(
            mp.factorial(1999 + k) / mp.factorial(1999 - k) / mp.factorial(k) / (4 * root) ** k for k in range(2000)
        )
        truth = float(2 - 2 * root - 2000 * mp.log(root) + mp.log(bessel))
    assert_allclose([value(ops.log_laplace(law, 2000, s, 0.5)) for law in ("pvf", "invgauss")], truth, rtol=1e-11)


def test_lognormal_keeps_its_digits_at_tiny_exposure():
    truth = integrate.quad(lambda z: -np.expm1(-1e-12 * np.exp(1.5 * z)) * stats.norm.pdf(z), -12, 12, epsabs=0)[0]
    assert_allclose(value(ops.log_laplace("lognormal", 0, 1e-12, 2.25)), -truth, rtol=1e-8)


@pytest.mark.parametrize("frailty", FRAILTIES)
def test_slope_in_theta_at_no_frailty(frailty):
    function = with_gradient(lambda s, theta: ops.log_laplace(frailty, 4, s, theta), 2)
    null = no_frailty_theta(frailty)
    assert_allclose(function(1.7, null)[2], function(1.7, abs(null - 1e-9))[2], rtol=1e-6)


OPS = {
    **{name: (lambda s, theta, name=name: ops.log_laplace(name, 3, s, theta), (0.9, 0.6)) for name in FRAILTIES},
    "gengamma": (ops.gengamma_logsf, (0.7, 1e-5)),
    "gammaincc": (ops.log_gammaincc, (2.5, 4.0)),
    "betainc": (ops.log_betainc, (2.5, 4.0, 0.3)),
}


@pytest.mark.parametrize("name", OPS)
def test_second_derivatives_are_second_differences(name):
    op, point = OPS[name]
    x = pt.dvector()
    y = op(*(x[k] for k in range(len(point))))
    gradient = pytensor.grad(y, x)
    hessian = pt.stack([pytensor.grad(gradient[k], x) for k in range(len(point))])
    f = pytensor.function([x], y, mode=PYTHON)

    def second_difference(a, b):
        return f(point + a + b) - f(point + a - b) - f(point - a + b) + f(point - a - b)

    step = 2e-4
    steps = step * np.eye(len(point))
    differences = np.array([[second_difference(a, b) for a in steps] for b in steps]) / (2 * step) ** 2
    assert_allclose(hessian.eval({x: np.array(point)}, mode=PYTHON), differences, rtol=1e-4, atol=1e-6)


EVENTS = np.array([0, 2, 5])
THETAS = np.array([0.2, 0.5, 0.7, 0.9])


@np.vectorize
def pvf_one_at_a_time(events, s, theta):
    return np.log(bf.frailty_law("pvf", theta).laplace(s, events))


def test_arguments_broadcast():
    arguments = np.ix_(EVENTS, [0.5, 2.0], THETAS)
    assert_allclose(value(ops.log_laplace("pvf", *arguments)), pvf_one_at_a_time(*arguments), rtol=1e-12)


def test_a_graph_can_be_vectorized():
    theta = pt.dscalar()
    batched = vectorize_graph(ops.log_laplace("pvf", EVENTS, 0.5, theta), {theta: pt.as_tensor(THETAS)})
    assert_allclose(value(batched), pvf_one_at_a_time(EVENTS, 0.5, THETAS[:, None]), rtol=1e-12)


@pytest.mark.parametrize(("events", "s", "theta"), [(1, -1.0, 1.0), (-1, 1.0, 1.0), (1, 1.0, -1.0)])
def test_a_negative_argument_gives_nan(events, s, theta):
    assert np.isnan(value(ops.log_laplace("gamma", [events], [s], [theta]))).all()


@pytest.mark.parametrize(("frailty", "events", "message"), [("stable", 1, "'posstab'"), ("gamma", 1.5, "whole")])
def test_a_bad_argument_is_refused(frailty, events, message):
    with pytest.raises(ValueError, match=message):
        ops.log_laplace(frailty, events, 1.0, 0.5)


def test_compiled_code_is_cached_across_processes():
    script = (
        "import pytensor, pytensor.tensor as pt; from bayesfrail import ops; w = pt.dvector()\n"
        "pytensor.function([w], ops.gengamma_logsf(w, 0.25), mode='NUMBA')([1.0])"
    )
    environment = os.environ | {"NUMBA_DEBUG_CACHE": "1"}
    runs = [
        subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=True)
        for _ in range(2)
    ]
    assert "data loaded" in runs[1].stdout
    assert "data saved" not in runs[1].stdout
