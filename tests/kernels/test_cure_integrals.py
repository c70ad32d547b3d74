"""The frailty integrals of clusters whose rows may be cured, against plain quadrature in extended precision."""

from typing import NamedTuple

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayesfrail.distributions.frailties.history import CensoringIntervals, CureHistory, MaybeCuredHistory
from bayesfrail.distributions.frailties.registry import get_frailty
from bayesfrail.kernels._numba.jit import kernel
from bayesfrail.kernels.frailty.cure import integrals
from bayesfrail.kernels.frailty.cure.integrand import CureIntegrals
from bayesfrail.kernels.frailty.laplace_transform import call_tabulator

FRAILTIES = ["gamma", "invgauss", "lognormal"]
THETAS = [1e-6, 1e-3, 0.09, 0.5, 2.0, 10.0]


class Cluster(NamedTuple):
    events: int
    exposure: float
    cumhaz: np.ndarray
    logit: np.ndarray
    intervals: tuple[float, ...] = ()


def cluster(events, exposure, rows, cumhaz, logit, intervals=()):
    """Its curable rows have cumulative hazards and logits that are spread over two ranges."""
    return Cluster(events, exposure, np.geomspace(*cumhaz, rows), np.linspace(*logit, rows), intervals)


CLUSTERS = {
    "one row": cluster(0, 0.0, 1, (1.5, 1.5), (-0.5, -0.5)),
    "one event": cluster(1, 0.7, 0, (1, 1), (0, 0)),
    "a pair": cluster(1, 0.4, 1, (3, 3), (1, 1)),
    "three, with extreme logits": cluster(2, 1.0, 3, (40, 0.1), (-30, 30)),
    "five": cluster(2, 1.0, 5, (0.01, 30), (-3, 2)),
    "seven": cluster(3, 2.0, 7, (0.1, 5), (-2, 1)),
    "no events": cluster(0, 0.0, 12, (1e-3, 20), (-2, 1)),
    "barely followed": cluster(0, 0.0, 9, (1e-9, 1e-6), (-2, 1)),
    "hardly any cure": cluster(4, 3.0, 10, (0.5, 60), (-30, -25)),
    "nearly all cured": cluster(1, 0.1, 10, (0.5, 1e6), (25, 30)),
    "far cliffs": cluster(0, 1e-3, 8, (1e2, 1e14), (-12, 6)),
    "two modes": cluster(30, 3.0, 20, (15, 20), (-4.4, -4.2)),
    "large": cluster(250, 200.0, 250, (0.05, 15), (-2, 1)),
    "large, with two modes": cluster(100, 20.0, 400, (4, 6), (-0.9, -0.8)),
    "large, with extreme logits": cluster(3, 1.0, 497, (100, 0.01), (-30, 30)),
    "large, without events": cluster(0, 0.0, 500, (0.01, 5), (-30, -1)),
    "intervals alone": cluster(1, 1.0, 0, (1, 1), (0, 0), intervals=(0.3, 2.0)),
    "intervals": cluster(0, 0.5, 2, (1, 8), (-1, 0), intervals=(1e-4, 0.3, 50.0)),
    "many intervals": cluster(0, 30.0, 40, (0.2, 8), (-1, 0), intervals=tuple(np.geomspace(0.01, 3, 40))),
}


@kernel("i i i f1", integrals.CureClusterData, "f")
def _integrate(integrate, tabulate, transform, density, data, theta):
    found = integrals.allocate_integrals(data)
    integrator = integrals.FrailtyIntegrator(transform, call_tabulator(tabulate, (data.events, theta)), density)
    integrals.call_cure_integrator(integrate, (data, integrator, theta, found))
    return (
        found.value,
        found.grad_exposure,
        found.grad_theta,
        found.grad_interval_cumhaz,
        found.cumhaz_adjoint,
        found.cure_probability,
    )


def by_kernel(name, theta, given):
    frailty = get_frailty(name)
    data = integrals.CureClusterData(
        events=np.array([given.events]),
        exposure=np.array([given.exposure]),
        interval_cumhaz=np.array(given.intervals, float),
        first_interval=np.array([0] if given.intervals else [], int),
        stop_interval=np.array([len(given.intervals)] if given.intervals else [], int),
        cumhaz=given.cumhaz,
        logit=given.logit,
        first_row=np.array([0]),
        stop_row=np.array([len(given.logit)]),
    )
    addresses = (
        integrals.integrate_cure_clusters.address,
        frailty.kernel.tabulate.address,
        frailty.kernel.integrate.address,
    )
    return CureIntegrals(*_integrate(*addresses, np.array(frailty.density_coefficients), data, theta))


@mp.workdps(40)
def log_density_and_score(name, theta, v):
    """Of ``v = log w``; and its derivative in theta."""
    a = 1 / np.longdouble(theta)
    if name == "gamma":
        shape = 1 / mp.mpf(theta)
        constant = np.longdouble(str(shape * mp.log(shape) - shape - mp.loggamma(shape)))
        by_shape = np.longdouble(str(mp.log(shape) - mp.digamma(shape)))
        penalty = np.expm1(v) - v
        return constant - a * penalty, a * a * (penalty - by_shape)
    penalty = 2 * np.sinh(v / 2) ** 2 if name == "invgauss" else v * v / 2
    tilt = -0.5 if name == "invgauss" else 0
    return tilt * v - a * penalty - np.log(2 * np.pi * theta) / 2, a * a * penalty - a / 2


def log_integrand(name, theta, given, v):
    w = np.exp(v)[:, None]
    factors = np.logaddexp(given.logit, -w * given.cumhaz).sum(axis=1)
    chances = np.log(-np.expm1(-w * np.array(given.intervals))).sum(axis=1)
    return log_density_and_score(name, theta, v)[0] + given.events * v - w[:, 0] * given.exposure + factors + chances


def nodes_and_shares(name, theta, given):
    """Gauss-Legendre rules on every piece of a wide range that matters; and the log of the integral."""
    scale = min(np.sqrt(theta), 1.0)
    edges = scale * np.concatenate([np.arange(-600, -50, 5.0), np.arange(-50, 70, 0.25)])
    at_edges = log_integrand(name, theta, given, edges)
    matters = np.maximum(at_edges[1:], at_edges[:-1]) + 2 * np.maximum(edges[1:], 0) > at_edges.max() - 50
    assert not matters[[0, -1]].any()
    half = np.diff(edges.astype(np.longdouble))[matters, None] / 2
    x, weights = np.polynomial.legendre.leggauss(24)
    v = (edges[:-1][matters, None] + half * (1 + x.astype(np.longdouble))).ravel()
    logs = log_integrand(name, theta, given, v)
    terms = (half * weights).ravel() * np.exp(logs - logs.max())
    return v, terms / terms.sum(), logs.max() + np.log(terms.sum())


def by_quadrature(name, theta, given):
    v, shares, value = nodes_and_shares(name, theta, given)
    w = np.exp(v)[:, None]
    row_cumhaz = w.astype(float) * given.cumhaz  # double precision serves each row's means, in which nothing cancels
    log_factor = np.logaddexp(given.logit, -row_cumhaz)
    across = w * np.array(given.intervals)
    found = CureIntegrals(
        value=value,
        grad_exposure=-shares @ w[:, 0],
        grad_theta=shares @ log_density_and_score(name, theta, v)[1],
        grad_interval_cumhaz=shares @ (w * np.exp(-across) / -np.expm1(-across)),
        cumhaz_adjoint=-shares @ (row_cumhaz * np.exp(-row_cumhaz - log_factor)),
        cure_probability=shares @ np.exp(given.logit - log_factor),
    )
    return CureIntegrals._make(np.asarray(values, float) for values in found)


@pytest.mark.parametrize("case", CLUSTERS)
@pytest.mark.parametrize("theta", THETAS)
@pytest.mark.parametrize("name", FRAILTIES)
def test_the_integral_and_its_derivatives_match_quadrature(name, theta, case):
    found = by_kernel(name, theta, CLUSTERS[case])
    expected = by_quadrature(name, theta, CLUSTERS[case])
    assert_allclose(found.value, expected.value, rtol=0, atol=1e-8)
    for field in CureIntegrals._fields[1:]:
        assert_allclose(getattr(found, field), getattr(expected, field), rtol=1e-8, atol=1e-8, err_msg=field)


@mp.workdps(120)
def gamma_by_expansion(theta, given):
    """For equal rows: the binomial sum over how many are not cured."""
    rows = len(given.logit)
    total = 0
    for k in range(rows + 1):
        exposure = mp.mpf(given.exposure) + k * mp.mpf(given.cumhaz[0])
        laplace = (
            mp.rf(1 / theta, given.events) * theta**given.events * (1 + theta * exposure) ** (-1 / theta - given.events)
        )
        total += mp.binomial(rows, k) * mp.exp(given.logit[0] * (rows - k)) * laplace
    return mp.log(total)


@pytest.mark.parametrize("theta", [1e-25, 1e-13, 1e-11, 1e-9, 1e-7, 0.3, 10.0, 100.0])
@pytest.mark.parametrize(("rows", "cumhaz", "logit"), [(8, 2.0, -1.0), (500, 1.0, -30.0), (20, 1e200, -3.0)])
def test_the_gamma_integral_matches_its_expansion_from_no_frailty_onwards(theta, rows, cumhaz, logit):
    given = cluster(3, 2.0, rows, (cumhaz, cumhaz), (logit, logit))
    found = by_kernel("gamma", theta, given)
    with mp.workdps(120):
        step = mp.mpf(theta) * mp.mpf("1e-6")
        above, below = (gamma_by_expansion(theta + change, given) for change in (step, -step))
        assert_allclose(found.value, float(gamma_by_expansion(mp.mpf(theta), given)), rtol=0, atol=1e-8)
        assert_allclose(found.grad_theta, float((above - below) / (2 * step)), rtol=1e-8)


@pytest.mark.parametrize("case", ["a pair", "seven", "intervals", "large"])
@pytest.mark.parametrize("name", FRAILTIES)
def test_no_frailty_is_the_limit(name, case):
    at_zero = by_kernel(name, 0.0, CLUSTERS[case])
    for field, near in zip(at_zero, by_kernel(name, 1e-9, CLUSTERS[case])):
        assert_allclose(field, near, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("rows", [2, 9])
@pytest.mark.parametrize("name", FRAILTIES)
@pytest.mark.parametrize("cumhaz", [1e40, 1e300, np.inf])
def test_a_row_that_has_outlived_an_immense_hazard_is_cured(name, rows, cumhaz):
    given = cluster(2, 1.0, rows, (0.5, 3), (-1, 1))
    others = by_kernel(name, 0.7, given)
    found = by_kernel(
        name, 0.7, given._replace(cumhaz=np.append(given.cumhaz, cumhaz), logit=np.append(given.logit, -2))
    )
    assert_allclose(found.value, others.value - 2)
    assert_allclose(found.grad_theta, others.grad_theta)
    assert_allclose(found.cure_probability, np.append(others.cure_probability, 1))
    assert_allclose(found.cumhaz_adjoint, np.append(others.cumhaz_adjoint, 0), atol=1e-12)


@pytest.mark.parametrize("rows", [2, 9])
@pytest.mark.parametrize("name", FRAILTIES)
def test_an_endless_exposure_is_impossible(name, rows):
    assert by_kernel(name, 0.7, cluster(2, np.inf, rows, (0.5, 3), (-1, 1))).value == -np.inf


@pytest.mark.parametrize("rows", [2, 9])
@pytest.mark.parametrize("name", FRAILTIES)
@pytest.mark.parametrize("field", ["cumhaz", "logit"])
def test_an_undefined_row_gives_an_undefined_integral(name, rows, field):
    given = cluster(2, 1.0, rows, (0.5, 3), (-1, 1))
    getattr(given, field)[1] = np.nan
    assert np.isnan(by_kernel(name, 0.7, given).value)


def history_of(given):
    ends = (np.array([0]), np.array([len(given.logit)]))
    intervals = (
        CensoringIntervals(np.array([given.intervals]), np.array([0]), np.array([len(given.intervals)]))
        if given.intervals
        else None
    )
    curable = MaybeCuredHistory(given.cumhaz[None], given.logit[None], *ends)
    return CureHistory(np.array([given.events]), np.array([[given.exposure]]), intervals, maybe_cured=curable)


@pytest.mark.parametrize("case", ["one row", "two modes", "intervals"])
@pytest.mark.parametrize("name", FRAILTIES)
def test_the_marginal_survival_given_a_history_is_a_mean_over_its_frailty(name, case):
    v, shares, log_evidence = nodes_and_shares(name, 0.8, CLUSTERS[case])
    cumhaz = np.array([1e-9, 0.1, 2.0])
    frailty = get_frailty(name)
    history = history_of(CLUSTERS[case])
    failed = shares @ -np.expm1(-np.exp(v)[:, None] * cumhaz)
    found = frailty.marginal_cumhaz(history, cumhaz[None, None], np.array([0.8]))
    assert_allclose(found.cumhaz.ravel(), -np.log1p(-failed).astype(float), rtol=1e-8)
    log_uncured = -np.logaddexp(0, CLUSTERS[case].logit).sum()
    assert_allclose(frailty.integrate(history, np.array([0.8])).log_integral, float(log_evidence + log_uncured))


@pytest.mark.parametrize("case", ["one row", "two modes", "far cliffs", "intervals", "large, with two modes"])
@pytest.mark.parametrize("theta", [1e-5, 0.5, 3.0])
@pytest.mark.parametrize("name", FRAILTIES)
def test_the_quantiles_given_a_history_have_their_shares_below_them(name, theta, case):
    given = CLUSTERS[case]
    p = np.array([[0.025, 0.5, 0.975]])
    (found,) = get_frailty(name).conditional_quantile(
        history_of(given).take_clusters(np.zeros(3, int)), np.array([theta]), p
    )
    nodes, _, _ = nodes_and_shares(name, theta, given)
    v = np.linspace(float(nodes.min()), float(nodes.max()), 20_000)
    logs = log_integrand(name, theta, given, v).astype(float)
    terms = np.exp(logs - logs.max())
    below = (np.cumsum(terms) - terms / 2) / terms.sum()
    assert_allclose(np.interp(np.log(found), v, below), p[0], atol=1e-3)
