"""The ops against mpmath, quadrature and differences."""

import os
import subprocess
import sys

import mpmath as mp
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import FRAILTIES
from numpy.testing import assert_allclose
from pytensor.graph.replace import vectorize_graph
from scipy import integrate, special, stats

import bayesfrail as bf
from bayesfrail import ops
from bayesfrail.likelihood.graph import PYTHON


def value(tensor):
    return tensor.eval(mode=PYTHON)


def with_gradient(op, count):
    inputs = [pt.dscalar() for _ in range(count)]
    y = op(*inputs)
    return pytensor.function(inputs, [y, *pytensor.grad(y, inputs)], mode=PYTHON)


def exact(function, point):
    with mp.workdps(50):
        orders = [(0,) * len(point), *map(tuple, np.eye(len(point), dtype=int).tolist())]
        return [float(mp.diff(function, tuple(point), order)) for order in orders]


def test_log_gammaincc_everywhere():
    def truth(a, x):
        if x > a:
            return mp.log(mp.gammainc(a, x, mp.inf, regularized=True))
        return mp.log1p(-mp.gammainc(a, 0, x, regularized=True))

    rng, function = np.random.default_rng(0), with_gradient(ops.log_gammaincc, 2)
    points = [(a, a * np.exp(rng.normal() * rng.choice([0.1, 1, 2]))) for a in 10 ** rng.uniform(-6, 3.5, 80)]
    points += [*zip(10 ** rng.uniform(-6, 2, 60), 10 ** rng.uniform(-3, 2, 60)), (2.5, 1e8), (1e4, 1e6), (0.5, 1e-30)]
    for point in points:
        assert_allclose(function(*point), exact(truth, point), rtol=1e-9, atol=1e-290, err_msg=str(point))
    assert value(ops.log_gammaincc(2.0, [0.0, np.inf])).tolist() == [0, -np.inf]


def test_log_betainc_everywhere():
    def truth(a, b, x):
        if x < a / (a + b):
            return mp.log(mp.betainc(a, b, 0, x, regularized=True))
        return mp.log1p(-mp.betainc(b, a, 0, 1 - x, regularized=True))

    rng, function = np.random.default_rng(0), with_gradient(ops.log_betainc, 3)
    for point in zip(*10 ** rng.uniform(-2, 3, (2, 60)), rng.random(60)):
        assert_allclose(function(*point), exact(truth, point), rtol=1e-9, atol=1e-290, err_msg=str(point))


def test_gengamma_is_smooth_through_zero():
    function, w = with_gradient(ops.gengamma_logsf, 2), 1.3
    slope = -(w * w + 2) / 6 * stats.norm.pdf(w) / stats.norm.sf(w)
    for Q in (-1e-9, -1e-200, 0.0, 1e-12):
        assert_allclose(np.array(function(w, Q))[[0, 2]], [stats.norm.logsf(w), slope], rtol=1e-8)


@pytest.mark.parametrize("frailty", FRAILTIES)
def test_laplace_derivative_is_a_moment_of_the_density(frailty):
    rng = np.random.default_rng(3)
    log_w = np.linspace(-45, 8, 5301)
    for _ in range(3):
        theta, d, s = rng.uniform(0.2, 0.8), rng.integers(0, 9), rng.uniform(0.1, 5)
        log_terms = bf.frailty_law(frailty, theta).logpdf(np.exp(log_w)) + (d + 1) * log_w - s * np.exp(log_w)
        assert_allclose(
            value(ops.log_laplace(frailty, d, s, theta)), special.logsumexp(log_terms) + np.log(0.01), rtol=1e-7
        )


@pytest.mark.parametrize("frailty", FRAILTIES)
def test_laplace_is_finite_and_consistent_at_the_extremes(frailty):
    """The slope in s is minus the ratio of successive derivatives, which the kernels compute separately."""
    null = float(frailty in ("pvf", "posstab"))
    s, theta = pt.dmatrix(), pt.dscalar()
    events = np.array([0, 1, 2, 50, 700, 1999])[:, None]
    now, following = (ops.log_laplace(frailty, events + more, s, theta) for more in (0, 1))
    function = pytensor.function([s, theta], [now, following, pytensor.grad(now.sum(), s)], mode=PYTHON)
    grid = np.tile([1e-9 if frailty == "posstab" else 0.0, 1e-3, 1.0, 2e3, 1e8], (6, 1))
    for parameter in (abs(null - 1e-12), abs(null - 1e-4), 0.3, 0.02):
        now, following, slope = function(grid, parameter)
        assert np.isfinite([now, following, slope]).all()
        assert_allclose(np.log(-slope), following - now, rtol=1e-9, atol=1e-7)
    assert_allclose(function(grid, null)[0], -grid, rtol=1e-14)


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
    null = float(frailty in ("pvf", "posstab"))
    assert_allclose(function(1.7, null)[2], function(1.7, abs(null - 1e-9))[2], rtol=1e-6)


OPS = {
    **{name: (lambda s, theta, name=name: ops.log_laplace(name, 3, s, theta), (0.9, 0.6)) for name in FRAILTIES},
    "gengamma": (ops.gengamma_logsf, (0.7, 1e-5)),
    "gammaincc": (ops.log_gammaincc, (2.5, 4.0)),
    "betainc": (ops.log_betainc, (2.5, 4.0, 0.3)),
}


@pytest.mark.parametrize("name", OPS)
def test_second_derivatives(name):
    (op, point), x = OPS[name], pt.dvector()
    y = op(*(x[k] for k in range(len(point))))
    gradient = pytensor.grad(y, x)
    function = pytensor.function(
        [x], [y, pt.stack([pytensor.grad(gradient[k], x) for k in range(len(point))])], mode=PYTHON
    )
    h = 2e-4 * np.eye(len(point))
    corners = [[[function(point + i * a + j * b)[0] * i * j for i in (1, -1) for j in (1, -1)] for a in h] for b in h]
    assert_allclose(function(np.array(point))[1], np.sum(corners, axis=2) / (4 * 2e-4**2), rtol=1e-4, atol=1e-6)


def test_arguments_broadcast_and_vectorize():
    events, s, theta = np.array([0, 2, 5])[:, None, None], np.array([0.5, 2.0])[:, None], np.array([0.2, 0.5, 0.7, 0.9])
    one = np.vectorize(
        lambda *arguments: np.log(bf.frailty_law("pvf", arguments[2]).laplace(arguments[1], arguments[0]))
    )
    assert_allclose(value(ops.log_laplace("pvf", events, s, theta)), one(events, s, theta), rtol=1e-12)
    scalar = pt.dscalar()
    batched = vectorize_graph(ops.log_laplace("pvf", events.ravel(), 0.5, scalar), {scalar: pt.as_tensor(theta)})
    assert_allclose(value(batched), one(events.ravel(), 0.5, theta[:, None]), rtol=1e-12)


def test_bad_arguments():
    assert np.isnan(value(ops.log_laplace("gamma", [1, -1, 1], [-1.0, 1.0, 1.0], [1.0, 1.0, -1.0]))).all()
    with pytest.raises(ValueError, match="'posstab'"):
        ops.log_laplace("stable", 1, 1.0, 0.5)
    with pytest.raises(ValueError, match="whole"):
        ops.log_laplace("gamma", 1.5, 1.0, 0.5)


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
