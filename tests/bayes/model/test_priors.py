"""Interventions, fixed values, and priors that are hierarchical, truncated or typed back."""

import numpy as np
import pymc as pm
import pytest
from helpers import EYES, FLEXIBLE, LAWS, PYTHON, QUIET, eyes_fit
from numpy.testing import assert_allclose
from scipy import stats

import bayesfrail as bf
from bayesfrail.bayes.api import specify_parametric_model
from bayesfrail.bayes.model.priors import description, user_priors
from bayesfrail.bayes.model.priors.model_priors import Priors

STRATIFIED = f"{EYES} + age + strata(type)"
DEFAULTS = {"baseline": "weibull", "frailty": None, "effects": None, "delayed_entry": False, "knots": None}


@pytest.fixture(scope="module")
def eyes():
    return bf.load_dataset("retinopathy")


def loglik(model):
    return model.compile_fn(model.observedlogp, inputs=model.value_vars, mode=PYTHON, on_unused_input="ignore")(
        model.initial_point()
    )


def reported(model, names):
    """At the model's initial point."""
    outputs = model.replace_rvs_by_values([model[name] for name in names])
    function = model.compile_fn(outputs, inputs=model.value_vars, mode=PYTHON, on_unused_input="ignore")
    return dict(zip(names, function(model.initial_point())))


@pytest.mark.parametrize(
    ("baseline", "effects"), [*((name, None) for name in (*LAWS, *FLEXIBLE)), ("gompertz", "aft"), ("weibull", "aft")]
)
def test_an_intervention_on_any_reported_parameter_reaches_the_likelihood(eyes, baseline, effects):
    options = {"baseline": baseline, "effects": effects}
    model = bf.build_model(STRATIFIED, eyes, priors={"beta[age]": pm.Normal.dist(0.01, 1)}, **options)
    names = ["beta", *LAWS.get(baseline, ["rate"]), "theta"]
    for name, value in reported(model, names).items():
        if name in (variable.name for variable in model.deterministics):
            altered = pm.do(model, {name: 1.1 * value + 0.001})
            values = reported(altered, names)
            assert_allclose(values[name], 1.1 * value + 0.001)
            assert_allclose(loglik(altered), bf.fitfrail(STRATIFIED, eyes, fixed=values, **options).loglik, rtol=1e-9)


def test_a_level_that_overflows_does_not_reach_the_likelihood(eyes):
    def at_a_large_effect(formula):
        model = bf.build_model(formula, eyes, priors={"beta": pm.Normal.dist(1, 1)})
        return model.compile_fn([model.logp(), model.dlogp()], inputs=model.value_vars, mode=PYTHON)(
            model.initial_point()
        )

    with np.errstate(all="ignore"):
        far = at_a_large_effect("Surv(time, status) ~ I(trt + 2000)")
    assert_allclose(np.hstack(far), np.hstack(at_a_large_effect("Surv(time, status) ~ trt")), rtol=1e-9)


@pytest.mark.parametrize(
    ("options", "fixed"),
    [
        ({}, {"scale[adult]": 60.0, "beta[age]": 0.01}),
        ({}, {"shape": 1.0, "theta": 0.0}),
        ({"baseline": "gompertz", "effects": "aft"}, {"shape[adult]": -0.01, "beta": [0.5, 0.01]}),
        ({"baseline": "piecewise", "knots": 1}, {"rate": 0.01}),
    ],
    ids=str,
)
def test_fixed_values_are_those_of_the_likelihood(eyes, options, fixed):
    model = bf.build_model(STRATIFIED, eyes, fixed=fixed, **options)
    values = reported(model, ["beta", *LAWS.get(options.get("baseline", "weibull"), ["rate"]), "theta"])
    at_values = bf.fitfrail(STRATIFIED, eyes, **{"baseline": "weibull"} | options, fixed=values)
    assert_allclose(loglik(model), at_values.loglik, rtol=1e-9)
    wanted = bf.fitfrail(STRATIFIED, eyes, **{"baseline": "weibull"} | options, fixed=values | fixed)
    assert_allclose(at_values.summary()["estimate"], wanted.summary()["estimate"], rtol=1e-9)


@pytest.fixture(scope="module")
def pooled_and_fixed(eyes):
    """Four covariates that have no effect, so that their common scale can be near 0."""
    noise = np.random.default_rng(1).normal(size=(4, len(eyes)))
    data = eyes.assign(**dict(zip("abcd", noise)))
    priors = {
        "beta": pm.Normal.dist(0, pm.HalfNormal.dist(1)),
        "beta[trt]": pm.Normal.dist(0, 2),
        "theta": pm.Truncated.dist(pm.LogNormal.dist(0, 1), upper=1.2),
    }
    return bf.fitbayes(f"{EYES} + a + b + c + d", data, priors=priors, fixed={"shape": 1}, save_warmup=True, **QUIET)


def test_a_hierarchy_with_no_effects_has_no_funnel(pooled_and_fixed):
    assert pooled_and_fixed.converged
    assert pooled_and_fixed.summary().loc["beta_rest_sigma", "lower"] < 0.01


def test_a_hyperparameter_has_the_posterior_that_its_children_imply(pooled_and_fixed):
    """Given the coefficients, the distribution function of their scale is uniform."""
    draws = pooled_and_fixed.idata.posterior.isel(draw=slice(None, None, 10))
    grid = np.geomspace(1e-7, 6, 2000)[:, None]
    squares = (draws["beta_rest"] ** 2).sum("beta_rest_dim_0").values.ravel()
    mass = np.cumsum(grid**-3 * np.exp(-squares / (2 * grid**2) - grid**2 / 2), axis=0)
    place = np.searchsorted(grid.ravel(), draws["beta_rest_sigma"].values.ravel())
    assert stats.kstest(mass[place, np.arange(len(place))] / mass[-1], "uniform").pvalue > 0.01


def test_a_truncated_prior_bounds_the_posterior(pooled_and_fixed):
    assert 1.15 < pooled_and_fixed.idata.posterior["theta"].max() < 1.2


def test_a_fixed_parameter_is_reported_without_error(pooled_and_fixed):
    assert pooled_and_fixed.summary().loc["shape"].tolist()[:4] == [1, 0, 1, 1]
    assert (pooled_and_fixed.idata.posterior["shape"] == 1).all()
    assert pooled_and_fixed.fixed == {"shape": 1}


def test_the_warm_up_is_kept_in_the_users_parameters(pooled_and_fixed):
    late = pooled_and_fixed.idata.warmup_posterior["scale"].isel(draw=slice(500, None))
    assert_allclose(late.mean(), pooled_and_fixed.summary().loc["scale", "estimate"], rtol=0.03)


def test_such_a_fit_is_saved(pooled_and_fixed, tmp_path):
    pooled_and_fixed.save(tmp_path / "fit.nc")
    assert repr(bf.load(tmp_path / "fit.nc")) == repr(pooled_and_fixed)


def test_a_shared_hyperparameter_is_one_variable(eyes):
    scale = pm.HalfNormal.dist(1)
    priors = {"beta[trt]": pm.Normal.dist(0, scale), "beta[age]": pm.Laplace.dist(0, scale / 10)}
    model = bf.build_model(f"{EYES} + age", eyes, priors=priors)
    assert [free.name for free in model.free_RVs][:3] == ["beta_trt_sigma", "beta_trt", "beta_age"]
    assert scale.name is None


def test_one_parent_may_depend_on_another(eyes):
    scale = pm.HalfNormal.dist(1)
    model = bf.build_model(EYES, eyes, priors={"beta": pm.Normal.dist(pm.Normal.dist(0, scale), scale)})
    point = model.initial_point() | {"beta_mu_sigma_log__": np.log(2), "beta_mu": np.array(0.5), "beta": np.ones(1)}
    logp = model.compile_fn(model.logp(model["beta"]), inputs=model.value_vars, mode=PYTHON, on_unused_input="ignore")
    assert_allclose(logp(point), stats.norm(0.5, 2).logpdf(1))


def test_calibration_draws_children_given_their_parents(eyes):
    given = {"beta": pm.Normal.dist(pm.Normal.dist(0, 1), 0.001)}
    priors = Priors(specify_parametric_model(f"{EYES} + age", eyes, **DEFAULTS), given)
    rng = np.random.default_rng(1)
    beta = np.vstack([priors.draw(rng).beta for _ in range(10)])
    assert np.ptp(beta, axis=1).max() < 0.01 < np.ptp(beta, axis=0).min()


def test_a_hyperparameter_of_another_model_is_refused(eyes):
    with pm.Model():
        scale = pm.HalfNormal("s")
    with pytest.raises(ValueError, match="belongs to a model already"):
        bf.build_model(EYES, eyes, priors={"beta": pm.Normal.dist(0, scale)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"theta": 1}, "priors": {"theta": pm.Exponential.dist(1)}}, "is fixed"),
        ({"fixed": {"beta": 0, "shape": 1, "scale": 1, "theta": 1}}, "Every parameter is fixed"),
        ({"fixed": {"rate[1]": 0.01}, "baseline": "spline"}, "Give a prior on 'rate'"),
        ({"priors": {"theta": pm.Truncated.dist(pm.Laplace.dist(0, 1), upper=5)}}, "must lie within"),
    ],
    ids=["a prior too", "everything", "one rate", "negative"],
)
def test_what_cannot_be_sampled_is_refused(eyes, options, message):
    with pytest.raises(ValueError, match=message):
        bf.build_model(EYES, eyes, **options)


@pytest.mark.parametrize(
    "option", [{"initvals": {"theta": 1.0}}, {"var_names": ["theta"]}, {"init_mean": np.ones(4)}, {"blocking": False}]
)
def test_a_sampler_option_that_would_be_misread_is_refused(eyes, option):
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        bf.fitbayes(EYES, eyes, **option)


def typed_back(printed):
    return eval("pm." + printed.replace("(", ".dist(", 1))


FAMILIES = {
    "AsymmetricLaplace": {"kappa": 2, "mu": 0.1, "b": 3},
    "Beta": {"alpha": 2, "beta": 3},
    "Cauchy": {"alpha": 2, "beta": 3},
    "ExGaussian": {"mu": 1, "sigma": 2, "nu": 3},
    "Exponential": {"lam": 4},
    "Flat": {},
    "Gamma": {"alpha": 2, "beta": 3},
    "Gumbel": {"mu": 2, "beta": 3},
    "HalfCauchy": {"beta": 3},
    "HalfFlat": {},
    "HalfNormal": {"tau": 4},
    "HalfStudentT": {"nu": 4, "sigma": 3},
    "InverseGamma": {"alpha": 2, "beta": 3},
    "Kumaraswamy": {"a": 2, "b": 3},
    "Laplace": {"mu": 2, "b": 3},
    "LogNormal": {"mu": 2, "sigma": 3},
    "Logistic": {"mu": 2, "s": 3},
    "LogitNormal": {"mu": 2, "sigma": 3},
    "Moyal": {"mu": 2, "sigma": 3},
    "Normal": {"mu": 1995, "tau": 4},
    "Pareto": {"alpha": 2, "m": 0.1},
    "Rice": {"nu": 2, "sigma": 4},
    "SkewNormal": {"alpha": 2, "mu": 3, "sigma": 4},
    "SkewStudentT": {"a": 2, "b": 3, "mu": 4, "sigma": 5},
    "StudentT": {"nu": 2, "mu": 3, "sigma": 4},
    "Triangular": {"lower": -1, "upper": 3, "c": 2},
    "TruncatedNormal": {"mu": 2, "sigma": 3, "lower": 0},
    "Uniform": {"lower": -1, "upper": 3},
    "VonMises": {"mu": 2, "kappa": 3},
    "Wald": {"mu": 2, "lam": 3, "alpha": 0.1},
    "Weibull": {"alpha": 2, "beta": 3},
}
PRIORS = {name: (lambda name=name: getattr(pm, name).dist(**FAMILIES[name])) for name in FAMILIES}
PRIORS["Truncated"] = lambda: pm.Truncated.dist(pm.Exponential.dist(4), upper=5)


@pytest.mark.parametrize("family", PRIORS)
@np.errstate(all="ignore")
def test_a_printed_prior_can_be_typed_back(family):
    prior = PRIORS[family]()
    printed = description.format_prior(prior, {})
    again = typed_back(printed)
    assert description.format_prior(again, {}) == printed
    assert_allclose(pm.logp(again, 0.4).eval(mode=PYTHON), pm.logp(prior, 0.4).eval(mode=PYTHON), rtol=1e-6)


def test_the_default_priors_can_be_typed_back(eyes):
    printed = eyes_fit("bayes").priors
    assert printed["theta"] == "Exponential(scale=2)"
    again = Priors(specify_parametric_model(EYES, eyes, **DEFAULTS), printed.map(typed_back).to_dict())
    assert again.prior_strings() == printed.to_dict()


def test_a_truncated_prior_is_described_for_a_file():
    rebuilt = user_priors.prior_from_record(user_priors.prior_to_record(PRIORS["Truncated"]()))
    assert_allclose(pm.logp(rebuilt, 0.4).eval(mode=PYTHON), stats.truncexpon(20, scale=0.25).logpdf(0.4), rtol=1e-6)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("Exponential(2)", "Exponential(scale=2)"),
        ("Gamma(2, 0.25)", "Gamma(alpha=2, beta=4)"),
        ("HalfNormal(0, 1e-05)", "HalfNormal(1e-05)"),
        ("LogNormal(-0.0958, 1)", "LogNormal(-0.0958, 1)"),
    ],
)
def test_the_words_of_an_old_file_are_respelled(old, new):
    assert description.reformat_legacy_prior(old) == new
