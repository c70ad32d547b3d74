"""The default priors give way to strong data, say when they may not have, and stay with a saved fit."""

import numpy as np
import pymc as pm
import pytest
from helpers import ROOT
from numpy.testing import assert_allclose
from scipy import special, stats

import bayesfrail as bf
from bayesfrail.ops.interpreter import PYTHON_MODE

pytestmark = pytest.mark.filterwarnings("ignore::bayesfrail.ConvergenceWarning")  # the chains are short

QUICK = {"draws": 400, "tune": 300, "chains": 2, "cores": 1, "seed": 1, "progress": False}
EYES = "Surv(time, status) ~ trt + cluster(id)"


def life_test(shape):
    stress = np.repeat([0.0, 1, 2, 3], 10)
    return {"stress": stress, "time": 1e4 * np.exp(-1.5 * stress) * np.random.default_rng(1).weibull(shape, 40)}


def distance_from_ml(label, formula, rows, **options):
    """From the maximum likelihood estimate to the posterior mean, in standard errors."""
    ml = bf.fitfrail(formula, rows, **options).summary().loc[label]
    return abs(bf.fitbayes(formula, rows, **options, **QUICK).summary().estimate[label] - ml.estimate) / ml.se


def log_prior(model, name, value):
    return pm.logp(model[name], value).eval(mode=PYTHON_MODE)


def test_a_large_coefficient_is_not_shrunk():
    assert distance_from_ml("beta[stress]", "Surv(time) ~ stress", life_test(6), baseline="weibull") < 1


def test_a_sudden_drop_is_not_smeared():
    spent = np.random.default_rng(3).exponential(size=500)
    life = np.where(spent < 0.15, spent / 5, 0.03 + (spent - 0.15) / 0.03)
    rows = {"time": np.minimum(life, 10), "status": life < 10}
    options = {"baseline": "piecewise", "knots": [0.03, 0.25, 0.5, 1, 2, 3, 4, 5, 6, 8]}
    assert distance_from_ml("rate[2]", "Surv(time, status) ~ 1", rows, **options) < 1.5


def test_a_posterior_in_the_tail_of_a_default_prior_warns():
    with pytest.warns(bf.DataWarning, match=r"tail of the default prior for beta\[stress\] .*, shape .*priors=\{'beta"):
        fit = bf.fitbayes("Surv(time) ~ stress", life_test(60), **QUICK)
    with pytest.warns(bf.DataWarning, match=r"tail of the default prior for beta\[stress\] .*, shape "):
        bf.from_pymc(fit.model, fit.idata)


def test_a_posterior_in_the_tail_of_the_users_prior_does_not():
    priors = {"beta[stress]": pm.Normal.dist(0, 20), "shape": pm.LogNormal.dist(0, 1)}
    fit = bf.fitbayes("Surv(time) ~ stress", life_test(60), priors=priors, **QUICK)
    assert bf.from_pymc(fit.model, fit.idata).summary().estimate["shape"] > np.exp(3)


def test_a_huge_group_sd_warns():
    rng = np.random.default_rng(1)
    centre = np.repeat(np.arange(40), 4)
    rows = {"centre": centre, "time": rng.exponential(np.exp(rng.normal(0, 10, 40))[centre])}
    with pytest.warns(bf.DataWarning, match=r"tail of the default prior for sd\[1\|centre\]"):
        bf.fitbayes("Surv(time) ~ (1 | centre)", rows, baseline="exponential", **QUICK)


def test_a_fit_saved_with_normal_priors_keeps_them(tmp_path):
    old = bf.load(ROOT / "tests/saved/bayes-changing-v2.nc")
    old.save(tmp_path / "again.nc")
    for fit in (old, bf.load(tmp_path / "again.nc")):
        assert "Normal" in fit.model.str_repr()
        assert "StudentT" not in fit.model.str_repr()


def test_a_fit_saved_with_student_priors_keeps_them(tmp_path):
    eyes = bf.load_dataset("retinopathy")
    bf.fitbayes(EYES, eyes, **QUICK).save(tmp_path / "fit.nc")
    assert_allclose(log_prior(bf.load(tmp_path / "fit.nc").model, "beta", [20.0]), stats.t.logpdf(20, 3, scale=5))


def test_a_logit_normal_prior_is_sampled_and_saved(tmp_path):
    priors = {"theta": pm.LogitNormal.dist(-1, 0.02)}
    fit = bf.fitbayes(EYES, bf.load_dataset("retinopathy"), priors=priors, **QUICK)
    assert fit.priors["theta"] == "LogitNormal(-1, 0.02)"
    theta = fit.summary().loc["theta"]
    assert_allclose(special.logit(theta[["lower", "upper"]].to_numpy(float)), [-1.039, -0.961], atol=0.01)
    fit.save(tmp_path / "fit.nc")
    expected = stats.norm.logpdf(special.logit(0.27), -1, 0.02) - np.log(0.27 * 0.73)
    assert_allclose(log_prior(bf.load(tmp_path / "fit.nc").model, "theta", 0.27), expected)


def test_a_logit_normal_prior_may_be_hierarchical():
    priors = {"theta": pm.LogitNormal.dist(pm.Normal.dist(0, 1), 0.5)}
    model = bf.build_model(EYES, bf.load_dataset("retinopathy"), priors=priors)
    assert model["theta_hyper"] in model["theta"].owner.inputs


def test_a_custom_prior_has_the_range_of_its_expression():
    shifted = pm.CustomDist.dist(1.0, dist=lambda rate, size: pm.Exponential.dist(rate, size=size) - 1)
    with pytest.raises(ValueError, match=r"it covers \(-1, inf\)"):
        bf.build_model(EYES, bf.load_dataset("retinopathy"), priors={"theta": shifted})


def test_too_many_knots_name_the_fitter_that_has_a_freer_baseline():
    with pytest.raises(ValueError, match=r"50 knots, and 60 were asked for.*fitfrail with baseline='nonparametric'"):
        bf.fitbayes(EYES, bf.load_dataset("retinopathy"), baseline="spline", knots=60)
