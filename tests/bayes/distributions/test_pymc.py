"""The PyMC model, the distributions, and the scripts in models/."""

import runpy

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import EYES, PYTHON, ROOT, eyes_fit
from numpy.testing import assert_allclose
from scipy import stats

import bayesfrail as bf

GBSG = "Surv(years, status) ~ hormon + nodes"


def data_loglik(model, values):
    """Every transform in these models is the log."""
    point = {}
    for rv in model.free_RVs:
        value = np.array(values[rv.name])
        point[model.rvs_to_values[rv].name] = np.log(value) if model.rvs_to_transforms[rv] else value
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


def test_pymc_samples_the_prior_predictive():
    prior = pm.sample_prior_predictive(10, model=eyes_fit("bayes").model, random_seed=1)
    assert prior.prior_predictive["outcome"].shape == (1, 10, 394, 2)


def test_pymc_samples_a_posterior_predictive_like_the_data():
    fit = eyes_fit("bayes")
    thinned = fit.idata.posterior.isel(draw=slice(25))
    if hasattr(thinned, "children"):  # a DataTree, as ArviZ 1 has it
        thinned = thinned.to_dataset()
    sampled = pm.sample_posterior_predictive(thinned, model=fit.model, random_seed=1, progressbar=False)
    by_row = sampled.posterior_predictive["outcome"].mean(("chain", "draw")).values
    assert_allclose(by_row.mean(axis=0), bf.load_dataset("retinopathy")[["time", "status"]].mean(), rtol=0.05)


def test_pymc_computes_the_same_log_likelihood():
    fit = eyes_fit("bayes")
    terms = pm.compute_log_likelihood(fit.idata, model=fit.model, extend_inferencedata=False, progressbar=False)
    assert_allclose(terms["outcome"], fit.idata.log_likelihood["outcome"], rtol=1e-9)


def test_the_model_shows_its_priors():
    assert "shape ~ LogNormal(-0.0958, 1)" in eyes_fit("bayes").model.str_repr()


def shared_frailty_model(eyes):
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 5)
        shape = pm.LogNormal("shape")
        scale = pm.LogNormal("scale", 4, 3)
        theta = pm.Exponential("theta", 0.5)
        bf.SharedFrailty(
            "y",
            eta=beta * eyes.trt.to_numpy(),
            cluster=eyes.id.astype(str),
            parameters={"shape": shape, "scale": scale},
            theta=theta,
            observed=eyes[["time", "status"]],
        )
    return model


def test_shared_frailty_samples_with_plain_pymc():
    model = shared_frailty_model(bf.load_dataset("retinopathy"))
    draws = pm.sample(model=model, nuts_sampler="nutpie", chains=2, random_seed=1, progressbar=False).posterior
    table = eyes_fit("bayes").summary()
    means = [float(draws[name].mean()) for name in ("beta", "shape", "scale", "theta")]
    assert (abs(means - table.estimate) < 0.3 * table.se).all()


def test_shared_frailty_has_second_derivatives():
    eyes = bf.load_dataset("retinopathy")
    mle = eyes_fit("weibull")
    x = pt.dvector()
    rv = bf.SharedFrailty.dist(
        eta=x[0] * eyes.trt.to_numpy(), cluster=eyes.id, parameters={"shape": x[1], "scale": x[2]}, theta=x[3]
    )
    total = pm.logp(rv, eyes[["time", "status"]].to_numpy()).sum()
    gradient = pytensor.grad(total, x)
    function = pytensor.function([x], [total, pt.stack([pytensor.grad(gradient[k], x) for k in range(4)])], mode=PYTHON)
    value, hessian = function(mle.summary().estimate.to_numpy())
    assert_allclose(value, mle.loglik, rtol=1e-11)
    assert_allclose(np.linalg.inv(-hessian), mle.vcov(), rtol=1e-4)


each_sign_of_Q = pytest.mark.parametrize("Q", [-1.5, 0.0, 0.4])


@each_sign_of_Q
@pytest.mark.parametrize(("function", "method"), [("logp", "logpdf"), ("logcdf", "logcdf"), ("logccdf", "logsf")])
@np.errstate(all="ignore")
def test_generalized_gamma_is_the_frozen_law(function, method, Q):
    times = np.array([0.3, 2.0, 1e4, np.inf])
    law = bf.lifetime("gengamma", mu=1, sigma=0.5, Q=Q)
    graph = getattr(pm, function)(bf.GeneralizedGamma.dist(1, 0.5, Q), times)
    assert_allclose(graph.eval(mode=PYTHON), getattr(law, method)(times), rtol=1e-9)


@each_sign_of_Q
@np.errstate(all="ignore")
def test_generalized_gamma_can_be_censored_on_both_sides(Q):
    law = bf.lifetime("gengamma", mu=1, sigma=0.5, Q=Q)
    censored = pm.Censored.dist(bf.GeneralizedGamma.dist(1, 0.5, Q), lower=0.3, upper=1e4)
    logp = pm.logp(censored, np.array([0.3, 2.0, 1e4])).eval(mode=PYTHON)
    assert_allclose(logp, [law.logcdf(0.3), law.logpdf(2), law.logsf(1e4)])


@each_sign_of_Q
@np.errstate(all="ignore")
def test_generalized_gamma_has_no_density_at_or_below_zero(Q):
    logp = pm.logp(bf.GeneralizedGamma.dist(1, 0.5, Q), np.array([-1.0, 0.0])).eval(mode=PYTHON)
    assert logp.tolist() == [-np.inf, -np.inf]


@each_sign_of_Q
def test_generalized_gamma_draws_follow_the_law(Q):
    draws = pm.draw(bf.GeneralizedGamma.dist(1, 0.5, Q, shape=3000), random_seed=1, mode=PYTHON)
    assert stats.kstest(draws, bf.lifetime("gengamma", mu=1, sigma=0.5, Q=Q).cdf).pvalue > 0.01


def test_censored_generalized_gamma_has_a_finite_gradient_far_out():
    with pm.Model() as model:
        lifetime = bf.GeneralizedGamma.dist(pm.Normal("mu"), pm.HalfNormal("sigma"), pm.Normal("Q", initval=1.0))
        pm.Censored("t", lifetime, lower=None, upper=[np.inf, 1e5, np.inf], observed=[1e-9, 1e5, 2.0])
    assert np.isfinite(
        model.compile_fn(model.dlogp(), inputs=model.value_vars, mode=PYTHON)(model.initial_point())
    ).all()
