"""A new law takes a kernel, a class and one line in a registry, and then works throughout.

Each law here is a known one in disguise, so that its results can be checked.
"""

import math
import pickle

import numpy as np
import pytest
from helpers import EYES, PYTHON, SIMULATED, dataset, eyes_fit
from numpy.testing import assert_allclose
from scipy import stats

import bayesfrail as bf
from bayesfrail.distributions.baselines.base import Baseline, BaselineParameter, CumhazGrowth
from bayesfrail.distributions.baselines.registry import LIFETIME_DISTRIBUTIONS
from bayesfrail.distributions.frailties.base import Frailty, LaplaceDecay
from bayesfrail.distributions.frailties.registry import FRAILTIES
from bayesfrail.kernels.baselines import value_and_gradient
from bayesfrail.kernels.baselines.value_and_gradient import GRAD_LOG_TIME, GRAD_PHI, LOG_CUMHAZ, LOG_T_HAZARD, VALUE
from bayesfrail.kernels.frailty.laplace_transform import laplace_transform_kernel
from bayesfrail.kernels.frailty.registry import LAPLACE_TRANSFORMS


@value_and_gradient.baseline_signature
def rayleigh(u, phi, basis, jet, times):
    """The cumulative hazard is ``(t / scale)**2``, and ``phi = (log scale,)``."""
    for j in times:
        jet[LOG_CUMHAZ, VALUE, j] = 2 * (u[j] - phi[0])
        jet[LOG_T_HAZARD, VALUE, j] = jet[LOG_CUMHAZ, VALUE, j] + math.log(2)
        jet[:, GRAD_LOG_TIME, j] = 2.0
        jet[:, GRAD_PHI, j] = -2.0


class Rayleigh(Baseline):
    name = "rayleigh"
    kernel = rayleigh
    parameters = (BaselineParameter("scale"),)
    phi_names = ("scale",)
    parent_families = ("weibull",)

    def phi_to_user(self, phi, shift, xp=np):
        return [phi[0] + shift.log_time_factor]

    def user_to_phi(self, linked, shift, xp=np):
        return [linked[0] - shift.log_time_factor]

    def starting_values(self, sigma):
        return [[0.0]]

    def cumhaz_growth(self, phi):
        return CumhazGrowth(log_time_power=np.full(len(phi), np.inf), rate=np.full(len(phi), 2.0))


@laplace_transform_kernel()
def half_gamma(events, exposure, theta, table, value, by_exposure, by_theta):
    """The gamma frailty whose variance is half of ``theta``."""
    variance = max(theta / 2, 1e-7)
    for i, s in enumerate(exposure):
        power = 1 / variance + events[i]
        value[i] = -power * math.log1p(variance * s)
        by_exposure[i] = -power * variance / (1 + variance * s)
        by_theta[i] = (math.log1p(variance * s) / variance**2 - power * s / (1 + variance * s)) / 2
        for earlier in range(events[i]):
            value[i] += math.log1p(variance * earlier)
            by_theta[i] += earlier / (1 + variance * earlier) / 2


class HalfGamma(Frailty):
    name = "halfgamma"

    def _draw_non_null(self, theta, rng):
        return rng.gamma(2 / theta, theta / 2)

    def logpdf(self, w, theta):
        return stats.gamma.logpdf(w, 2 / theta, scale=theta / 2)

    def mean_and_variance(self, theta):
        return 1.0, theta / 2

    def conditional_quantile(self, history, theta, p):
        precision = 2 / theta[:, None]
        return stats.gamma.ppf(p, precision + history.events) / (precision + history.exposure)

    def laplace_decay(self, theta):
        return LaplaceDecay(power=0.0, factor=2 / theta)


@pytest.fixture(scope="module", autouse=True)
def _registered():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(LIFETIME_DISTRIBUTIONS, "rayleigh", Rayleigh())
        patch.setitem(LAPLACE_TRANSFORMS, "halfgamma", (half_gamma, math.inf))
        patch.setitem(FRAILTIES, "halfgamma", HalfGamma())
        yield


@pytest.fixture(scope="module")
def data():
    law = bf.lifetime("rayleigh", scale=3)
    return bf.genfrail(400, 2, beta=[0.5], frailty="halfgamma", theta=1.0, baseline=law, censor_rate=0.2, seed=1)


@pytest.fixture(scope="module")
def fit(data):
    return bf.fitfrail(SIMULATED, data, baseline="rayleigh", frailty="halfgamma")


@pytest.mark.parametrize("name", list(FRAILTIES))
def test_a_frailty_in_the_registry_unpickles_to_itself(name):
    assert pickle.loads(pickle.dumps(FRAILTIES[name])) is FRAILTIES[name]


def test_a_new_baseline_can_be_frozen():
    law = bf.lifetime("rayleigh", scale=3)
    expected = stats.weibull_min(2, scale=3)
    found = [law.sf(2), law.pdf(2), law.ppf(0.3), law.mean(), law.var()]
    assert_allclose(found, [expected.sf(2), expected.pdf(2), expected.ppf(0.3), expected.mean(), expected.var()])


def test_a_new_baseline_has_a_residual_life():
    found = bf.residlife([0, 2], "rayleigh", {"scale": 3}, kind="all")
    assert_allclose(found, bf.residlife([0, 2], "weibull", {"shape": 2, "scale": 3}, kind="all"), rtol=1e-6)


def test_new_laws_are_simulated_and_recovered(fit):
    table = fit.summary()
    assert list(table.index) == ["beta[Z1]", "scale", "theta"]
    assert ((table["estimate"] - [0.5, 3, 1]).abs() < 3 * table["se"]).all()


def test_a_new_baseline_says_where_it_nests(fit, data):
    larger = bf.fitfrail(SIMULATED, data, baseline="weibull", effects="aft", frailty="halfgamma")
    wald = (np.log(larger.summary()["estimate"]["shape"] / 2) * 2 / larger.summary()["se"]["shape"]) ** 2
    assert_allclose(bf.lrtest(fit, larger).statistic, wald, rtol=0.2, atol=0.05)


def test_new_laws_are_saved_and_predict(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    _, scale, theta = fit.summary()["estimate"]
    survival = bf.load(tmp_path / "fit.nc").predict({"Z1": [0]}, times=2)["estimate"]
    assert_allclose(survival, (1 + theta / 2 * (2 / scale) ** 2) ** (-2 / theta))


@pytest.mark.parametrize("baseline", ["weibull", "nonparametric"])
def test_a_new_frailty_has_the_answers_of_the_one_it_disguises(baseline):
    new = bf.fitfrail(EYES, dataset("retinopathy"), baseline=baseline, frailty="halfgamma")
    known = eyes_fit(baseline)
    assert_allclose(new.summary().loc["theta"], 2 * known.summary().loc["theta"], rtol=1e-3)
    assert_allclose(new.frailties(), known.frailties(), rtol=1e-4)
    assert_allclose(new.kendall_tau(), known.kendall_tau(), rtol=1e-3)


def test_a_new_frailty_is_an_op():
    found = bf.ops.log_laplace("halfgamma", 2, 1.5, 0.8).eval(mode=PYTHON)
    assert_allclose(found, np.log(bf.frailty_law("gamma", 0.4).laplace(1.5, order=2)))


def test_new_laws_are_sampled(fit, data):
    posterior = bf.fitbayes(SIMULATED, data, baseline="rayleigh", frailty="halfgamma", seed=1, progress=False)
    table = fit.summary()
    assert ((posterior.summary()["estimate"] - table["estimate"]).abs() < 0.3 * table["se"]).all()
