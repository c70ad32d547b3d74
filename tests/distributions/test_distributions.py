"""The frozen laws and residual life, against SciPy and against each other."""

import numpy as np
import pytest
from helpers import FLEXIBLE, FRAILTIES, LAWS
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayesfrail as bf
from bayesfrail.distributions.baselines import flexible
from bayesfrail.distributions.baselines import registry as lifetimes
from bayesfrail.distributions.frailties import registry

TIMES = np.array([1e-3, 0.3, 1.0, 2.5, 9.0])
SCIPY = {
    "exponential": stats.expon(scale=2.5),
    "weibull": stats.weibull_min(1.6, scale=3),
    "gompertz": stats.gompertz(0.5, scale=1 / 0.3),
    "gamma": stats.gamma(2.2, scale=1.25),
    "lognormal": stats.lognorm(0.7, scale=np.e),
    "loglogistic": stats.fisk(2.5, scale=3),
    "gengamma": stats.gengamma(4, -0.5 / 0.6, scale=np.e * 0.25 ** (-1.2)),
    "gengamma.orig": stats.gengamma(1.5, 1.4, scale=2),
}


def test_the_tests_know_every_baseline():
    assert set(LAWS) == set(lifetimes.LIFETIME_DISTRIBUTIONS)
    assert set(FLEXIBLE) == set(flexible.FLEXIBLE_BASELINES)


def test_the_tests_know_every_frailty():
    assert {*FRAILTIES, "none"} == set(registry.FRAILTIES)


def example(name):
    return bf.lifetime(name, **LAWS[name])


@pytest.mark.parametrize("method", ["logpdf", "sf", "cdf"])
@pytest.mark.parametrize("name", SCIPY)
def test_the_distribution_is_scipys(name, method):
    assert_allclose(getattr(example(name), method)(TIMES), getattr(SCIPY[name], method)(TIMES), rtol=1e-9)


@pytest.mark.parametrize("name", SCIPY)
def test_the_quantiles_are_scipys(name):
    shares = [1e-6, 0.4, 0.999]
    assert_allclose(example(name).ppf(shares), SCIPY[name].ppf(shares), rtol=1e-8)


@pytest.mark.parametrize("name", SCIPY)
def test_the_moments_are_scipys(name):
    law = example(name)
    assert_allclose([law.mean(), law.var()], SCIPY[name].stats("mv"), rtol=1e-7)


def test_generalized_f_is_a_power_of_an_f_variable():
    ours = bf.lifetime("genf.orig", **LAWS["genf.orig"])
    assert_allclose(ours.logsf(TIMES), stats.f(2, 3).logsf((TIMES / np.e) ** 2.5), rtol=1e-9)


@pytest.mark.parametrize("name", LAWS)
def test_the_hazard_integrates_to_the_cumulative_hazard(name):
    law = example(name)
    assert_allclose(integrate.quad(law.hazard, 0, 4)[0], law.cumhaz(4), rtol=1e-7)


@pytest.mark.parametrize("name", LAWS)
def test_the_cumulative_hazard_is_inverted(name):
    law = example(name)
    assert_allclose(law.inverse_cumhaz(law.cumhaz(TIMES[1:])), TIMES[1:], rtol=1e-9)


@pytest.mark.parametrize("name", LAWS)
def test_draws_follow_the_law(name):
    law = example(name)
    assert stats.kstest(law.rvs(3000, random_state=1), law.cdf).pvalue > 0.01


@pytest.mark.parametrize("name", LAWS)
def test_the_support_runs_from_zero_to_infinity(name):
    law = example(name)
    assert law.sf([-1, 0, np.inf]).tolist() == [1, 1, 0]
    assert law.ppf([0, 1]).tolist() == [0, np.inf]


locations_and_scales = pytest.mark.parametrize(("mu", "sigma"), [(-1, 0.3), (-0.5, 2), (0.5, 1), (2, 0.2), (1.8, 1.7)])
shapes = pytest.mark.parametrize("Q", [-2, -0.3, 0.4, 1.9])


def assert_same_law(one, other):
    assert_allclose(one.logsf(TIMES), other.logsf(TIMES), rtol=1e-9)
    assert_allclose(one.logpdf(TIMES), other.logpdf(TIMES), rtol=1e-9)


@locations_and_scales
def test_gengamma_with_Q_of_one_is_weibull(mu, sigma):
    general = bf.lifetime("gengamma", mu=mu, sigma=sigma, Q=1)
    assert_same_law(general, bf.lifetime("weibull", shape=1 / sigma, scale=np.exp(mu)))


@locations_and_scales
def test_gengamma_with_Q_of_zero_is_lognormal(mu, sigma):
    general = bf.lifetime("gengamma", mu=mu, sigma=sigma, Q=0)
    assert_same_law(general, bf.lifetime("lnorm", meanlog=mu, sdlog=sigma))


@locations_and_scales
def test_gengamma_with_Q_of_sigma_is_gamma(mu, sigma):
    general = bf.lifetime("gengamma", mu=mu, sigma=sigma, Q=sigma)
    assert_same_law(general, bf.lifetime("gamma", shape=sigma**-2, scale=np.exp(mu) * sigma**2))


@locations_and_scales
def test_genf_with_Q_of_zero_and_P_of_one_is_loglogistic(mu, sigma):
    general = bf.lifetime("genf", mu=mu, sigma=sigma, Q=0, P=1)
    assert_same_law(general, bf.lifetime("llogis", shape=np.sqrt(2) / sigma, scale=np.exp(mu)))


@locations_and_scales
@shapes
def test_genf_with_P_of_zero_is_gengamma(mu, sigma, Q):
    general = bf.lifetime("genf", mu=mu, sigma=sigma, Q=Q, P=0)
    assert_same_law(general, bf.lifetime("gengamma", mu=mu, sigma=sigma, Q=Q))


@locations_and_scales
@shapes
def test_genf_tends_to_gengamma(mu, sigma, Q):
    near = bf.lifetime("genf", mu=mu, sigma=sigma, Q=Q, P=1e-6)
    assert_allclose(near.sf(TIMES), bf.lifetime("gengamma", mu=mu, sigma=sigma, Q=Q).sf(TIMES), atol=1e-5)


@pytest.mark.parametrize("rate", [0.2, 1, 2])
def test_gompertz_with_shape_zero_is_exponential(rate):
    assert_same_law(bf.lifetime("gompertz", shape=0, rate=rate), bf.lifetime("exponential", rate=rate))


@pytest.mark.parametrize(
    ("name", "theta"), [*FRAILTIES.items(), ("pvf", 0.002), ("pvf", 0.66), ("pvf", 0.97), ("posstab", 0.1)]
)
def test_draws_have_the_laplace_transform(name, theta):
    law = bf.frailty_law(name, theta)
    draws = law.rvs(200_000, random_state=2)
    for s in (0.1, 1.0, 8.0):
        values = np.exp(-s * draws)
        assert abs(values.mean() - law.laplace(s)) < 4 * values.std() / np.sqrt(len(values))


@pytest.mark.parametrize("name", FRAILTIES)
def test_kendall_tau_is_that_of_simulated_pairs(name):
    law = bf.frailty_law(name, FRAILTIES[name])
    rng = np.random.default_rng(4)
    pairs = rng.standard_exponential((2, 40_000)) / law.rvs(40_000, rng)
    assert_allclose(law.kendall_tau(), stats.kendalltau(*pairs).statistic, atol=0.01)


@pytest.mark.parametrize(
    ("name", "closed_form"),
    [("posstab", stats.levy(scale=0.5)), ("pvf", stats.invgauss(0.5, scale=2))],
    ids=["posstab", "pvf"],
)
def test_the_density_at_an_alpha_of_one_half_is_scipys(name, closed_form):
    w = np.array([0.05, 0.5, 2.0, 30.0, 1e4])
    assert_allclose(bf.frailty_law(name, 0.5).pdf(w), closed_form.pdf(w), rtol=1e-8)


def test_pvf_at_one_half_has_the_tau_of_the_inverse_gaussian():
    assert_allclose(bf.frailty_law("pvf", 0.5).kendall_tau(), bf.frailty_law("invgauss", 0.5).kendall_tau(), rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "theta", "moment", "expected"),
    [("lognormal", 0.3884, "mean", 1.214), ("lognormal", 0.3884, "var", 0.7), ("pvf", 0.3, "var", 0.7)],
)
def test_moments_of_a_frailty(name, theta, moment, expected):
    assert_allclose(getattr(bf.frailty_law(name, theta), moment)(), expected, atol=1e-3)


PUBLISHED_LIFE = np.arange(1, 10.5, 0.5)  # the tables are those of section 3.4 of the paper on R's reslife


def test_published_residual_life_of_a_weibull():
    table = bf.residlife(PUBLISHED_LIFE, "weibull", {"shape": 1.272, "scale": 6.191}, kind="all", p=0.7)
    means = """5.280618 5.125825 4.994025 4.878801 4.776287 4.683907 4.599837 4.522725 4.451537 4.385457 4.323832
    4.266128 4.211904 4.160787 4.112464 4.066666 4.023161 3.981746 3.942246"""
    medians = """4.151524 3.988283 3.851217 3.733262 3.629997 3.538406 3.456318 3.382114 3.314545 3.252635 3.195598
    3.142799 3.093714 3.047908 3.005015 2.964725 2.926773 2.890929 2.856997"""
    late = """6.619995 6.423757 6.253251 6.102230 5.966703 5.843883 5.731711 5.628606 5.533322 5.444853 5.362376
    5.285206 5.212767 5.144570 5.080196 5.019284 4.961518 4.906624 4.854361"""
    assert_allclose(table.T, [np.array(column.split(), float) for column in (means, medians, late)], atol=1e-6)


@pytest.mark.parametrize("level", [{"scale": 6.191}, {"rate": 1 / 6.191}], ids=["scale", "rate"])
def test_published_residual_life_of_a_gamma(level):
    means = """7.498217 7.389908 7.302911 7.230487 7.168736 7.115159 7.068047 7.026172 6.988622 6.954700 6.923859
    6.895665 6.869766 6.845874 6.823747 6.803186 6.784020 6.766103 6.74931"""
    found = bf.residlife(PUBLISHED_LIFE, "gamma", {"shape": 1.272} | level)
    assert_allclose(found, np.array(means.split(), float), atol=5e-6)


def test_published_residual_life_far_in_a_tail():
    tail = bf.residlife(np.arange(15, 31), "weibull", {"shape": 2.9, "scale": 2.2}, kind="all", p=0.7)
    assert_allclose(tail.iloc[0], [0.01972296, 0.013693147, 0.02376936], atol=1e-8)
    assert_allclose(tail.iloc[6], [0.01042322, 0.007229272, 0.01255397], atol=1e-8)
    assert (tail > 0).all(axis=None)  # where the paper prints NaN and Inf
    assert (tail.diff().iloc[1:] < 0).all(axis=None)


@pytest.mark.parametrize("life", [0, 1e-200, 1e13])
def test_the_exponential_has_no_memory_at_any_age(life):
    table = bf.residlife([life], "exponential", {"rate": 2}, kind="all", p=0.5)
    assert_allclose(table.iloc[0], [0.5, np.log(2) / 2, np.log(2) / 2])


def test_residual_life_is_infinite_where_enough_never_fail():
    cured = bf.residlife([0, 50], "gompertz", {"shape": -0.1, "rate": 0.1}, kind="all")
    assert np.isinf(cured).to_numpy().tolist() == [[True, False, False], [True, True, True]]


def test_a_heavy_tail_has_no_mean_residual_life():
    assert bf.residlife(1, "llogis", {"shape": 1, "scale": 1})[0] == np.inf


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bf.residlife(1, "weibull", {"shape": 1, "not_scale": 2}), "shape, scale"),
        (lambda: bf.residlife(-1, "exponential", {"rate": 1}), "life must"),
        (lambda: bf.residlife(1, "exponential", {"rate": 1}, kind="mode"), "'median'"),
        (lambda: bf.lifetime("weibul", shape=1, scale=1), "Did you mean 'weibull'"),
        (lambda: bf.lifetime("weibull", shape=0, scale=1), "shape of weibull must be a positive"),
        (lambda: bf.frailty_law("pvf", 1.5), "at most 1"),
    ],
)
def test_a_bad_argument_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
