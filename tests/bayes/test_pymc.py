"""The PyMC model, the distributions, and the scripts in models/."""

import runpy

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import EYES, ROOT, eyes_fit
from numpy.testing import assert_allclose
from scipy import stats

import bayesfrail as bf
from bayesfrail.likelihood.graph import PYTHON

GBSG = "Surv(years, status) ~ hormon + nodes"


def data_loglik(model, values):
    point = {
        model.rvs_to_values[rv].name: np.log(values[rv.name])
        if model.rvs_to_transforms[rv]
        else np.array(values[rv.name])
        for rv in model.free_RVs
    }
    return model.compile_fn(model.datalogp, inputs=model.value_vars, mode=PYTHON)(point)


@pytest.mark.parametrize(
    ("script", "name", "formula", "options", "level"),
    [
        ("weibull_gamma_frailty", "retinopathy", EYES, {"baseline": "weibull"}, "scale"),
        ("weibull_aft", "gbsg", GBSG, {"baseline": "weibull", "effects": "aft"}, "scale"),
        ("generalized_gamma", "gbsg", GBSG, {"baseline": "gengamma"}, "mu"),
    ],
)
def test_script_has_the_builders_likelihood(script, name, formula, options, level):
    data = bf.load_dataset(name)
    plain = runpy.run_path(str(ROOT / "models" / f"{script}.py"))["build"](data)
    built = bf.build_model(
        formula, data, priors={level: pm.LogNormal.dist() if level == "scale" else pm.Normal.dist()}, **options
    )
    mle = bf.fitfrail(formula, data, **options)
    estimate = mle.summary().estimate
    for factor in (1.2, 1.0):
        values = {"beta": factor * estimate.filter(like="beta").to_numpy(), **(factor * estimate)}
        assert_allclose(data_loglik(plain, values), data_loglik(built, values), rtol=1e-11)
    assert_allclose(data_loglik(built, values), mle.loglik, rtol=1e-11)


def test_predictive_sampling_and_log_likelihood():
    fit, eyes = eyes_fit("bayes"), bf.load_dataset("retinopathy")
    thinned = fit.idata.posterior.isel(draw=slice(25))
    thinned = thinned.to_dataset() if hasattr(thinned, "to_dataset") and hasattr(thinned, "children") else thinned
    prior = pm.sample_prior_predictive(10, model=fit.model, random_seed=1)
    assert prior.prior_predictive["outcome"].shape == (1, 10, 394, 2)
    draws = pm.sample_posterior_predictive(
        thinned, model=fit.model, random_seed=1, progressbar=False
    ).posterior_predictive["outcome"]
    assert_allclose(draws.mean(("chain", "draw")).values.mean(axis=0), eyes[["time", "status"]].mean(), rtol=0.05)
    terms = pm.compute_log_likelihood(fit.idata, model=fit.model, extend_inferencedata=False, progressbar=False)
    assert_allclose(terms["outcome"], fit.idata.log_likelihood["outcome"], rtol=1e-9)
    assert "shape ~ LogNormal(-0.0958, 1)" in fit.model.str_repr()


def shared_frailty_model(eyes):
    with pm.Model() as model:
        beta, shape, scale = pm.Normal("beta", 0, 5), pm.LogNormal("shape"), pm.LogNormal("scale", 4, 3)
        options = {"parameters": {"shape": shape, "scale": scale}, "theta": pm.Exponential("theta", 0.5)}
        bf.SharedFrailty(
            "y",
            eta=beta * eyes.trt.to_numpy(),
            cluster=eyes.id.astype(str),
            observed=eyes[["time", "status"]],
            **options,
        )
    return model


def test_shared_frailty_samples_with_plain_pymc():
    model = shared_frailty_model(bf.load_dataset("retinopathy"))
    draws = pm.sample(model=model, nuts_sampler="nutpie", chains=2, random_seed=1, progressbar=False).posterior
    table = eyes_fit("bayes").summary()
    assert (
        abs([float(draws[name].mean()) for name in ("beta", "shape", "scale", "theta")] - table.estimate)
        < 0.3 * table.se
    ).all()


def test_shared_frailty_has_second_derivatives():
    eyes, mle, x = bf.load_dataset("retinopathy"), eyes_fit("weibull"), pt.dvector()
    rv = bf.SharedFrailty.dist(
        eta=x[0] * eyes.trt.to_numpy(), cluster=eyes.id, parameters={"shape": x[1], "scale": x[2]}, theta=x[3]
    )
    total = pm.logp(rv, eyes[["time", "status"]].to_numpy()).sum()
    gradient = pytensor.grad(total, x)
    function = pytensor.function([x], [total, pt.stack([pytensor.grad(gradient[k], x) for k in range(4)])], mode=PYTHON)
    value, hessian = function(mle.summary().estimate.to_numpy())
    assert_allclose(value, mle.loglik, rtol=1e-11)
    assert_allclose(np.linalg.inv(-hessian), mle.vcov(), rtol=1e-4)


@pytest.mark.parametrize("Q", [-1.5, 0.0, 0.4])
def test_generalized_gamma_distribution(Q):
    law, rv, t = (
        bf.lifetime("gengamma", mu=1, sigma=0.5, Q=Q),
        bf.GeneralizedGamma.dist(1, 0.5, Q),
        np.array([-1, 0, 0.3, 2.0, 1e4, np.inf]),
    )
    with np.errstate(all="ignore"):
        for ours, theirs in ((pm.logp, law.logpdf), (pm.logcdf, law.logcdf), (pm.logccdf, law.logsf)):
            assert_allclose(ours(rv, t).eval(mode=PYTHON)[2:], theirs(t)[2:], rtol=1e-9)
        assert_allclose(
            pm.logp(pm.Censored.dist(rv, lower=0.3, upper=1e4), t[2:5]).eval(mode=PYTHON),
            [law.logcdf(0.3), law.logpdf(2), law.logsf(1e4)],
        )
        assert pm.logp(rv, t).eval(mode=PYTHON)[:2].tolist() == [-np.inf] * 2
    draws = pm.draw(bf.GeneralizedGamma.dist(1, 0.5, Q, shape=3000), random_seed=1, mode=PYTHON)
    assert stats.kstest(draws, law.cdf).pvalue > 0.01


def test_censored_generalized_gamma_has_a_finite_gradient_far_out():
    with pm.Model() as model:
        lifetime = bf.GeneralizedGamma.dist(pm.Normal("mu"), pm.HalfNormal("sigma"), pm.Normal("Q", initval=1.0))
        pm.Censored("t", lifetime, lower=None, upper=[np.inf, 1e5, np.inf], observed=[1e-9, 1e5, 2.0])
    assert np.isfinite(
        model.compile_fn(model.dlogp(), inputs=model.value_vars, mode=PYTHON)(model.initial_point())
    ).all()
