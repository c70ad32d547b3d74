"""The posterior of models with covariates on a shape, or with changing effects."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from helpers import EYES, PYTHON, QUIET, RECURRENT, centres, dataset, joint, pit_pvalue, two_events
from numpy.testing import assert_allclose
from scipy import stats

import bayesfrail as bf

eyes = dataset("retinopathy")
SHAPE = f"{EYES}; shape ~ trt + age"
REPORTED = ["beta", "beta_shape", "shape", "scale", "theta"]
CHANGING = "Surv(time, status) ~ age + tve(trt, knots=[12, 30]) + cluster(id)"


@cache
def posterior(formula):
    return bf.fitbayes(formula, eyes, **QUIET)


def assert_near_the_maximum(post, fit, within=0.5):
    rows = [label for label in fit.summary().index if "beta" in label]
    assert post.converged
    distance = (post.summary().loc[rows, "estimate"] - fit.summary().loc[rows, "estimate"]).abs()
    assert (distance <= within * fit.summary().loc[rows, "se"]).all()
    assert_allclose(post.summary().loc[rows, "se"], fit.summary().loc[rows, "se"], rtol=0.2)


@pytest.mark.parametrize("formula", [SHAPE, CHANGING])
def test_the_posterior_is_near_the_maximum(formula):
    assert_near_the_maximum(posterior(formula), bf.fitfrail(formula, eyes, baseline="weibull"))


@pytest.mark.parametrize(
    ("right", "baseline", "truth"),
    [
        ("x + cluster(id); shape ~ trt", "gompertz", {"beta_shape": 0.05, "shape": 0.1, "rate": 0.1, "theta": 0.5}),
        ("x; sigma ~ z; Q ~ trt", "gengamma", {"beta_sigma": 0.2, "beta_Q": 0.5, "mu": 2, "sigma": 0.7, "Q": 0.2}),
        (
            "x + (1 | device) + (1 | centre); sdlog ~ z",
            "lognormal",
            {"beta_sdlog": 0.2, "meanlog": 2, "sdlog": 1, "sd": 0.4},
        ),
    ],
    ids=["rate", "two shapes", "groups"],
)
def test_other_distributions_are_near_their_maxima(right, baseline, truth):
    formula = f"Surv(time, status) ~ {right}"
    rows = bf.gendata(formula, centres(15, 60), {"beta": 0.4} | truth, baseline=baseline, censor_rate=0.2, seed=1)
    assert_near_the_maximum(
        bf.fitbayes(formula, rows, baseline=baseline, **QUIET), bf.fitfrail(formula, rows, baseline=baseline)
    )


def test_several_events_are_near_their_maximum_and_can_be_drawn():
    formulas = joint("tve(x, knots=[2]) + cluster(id)", "x + cluster(id); shape ~ arm")
    rows = two_events(formulas, 400, truth={"recurrence::beta": [0.6, 0.1], "death::beta_shape": 0.3}, **RECURRENT)
    post = bf.fitbayes(formulas, rows, **RECURRENT, **QUIET)
    assert_near_the_maximum(post, bf.fitfrail(formulas, rows, baseline="weibull", **RECURRENT))
    assert pm.draw(post.model["outcome"], random_seed=1, mode=PYTHON).shape == (2 * len(rows), 2)


@pytest.mark.parametrize("formula", [SHAPE, CHANGING])
def test_a_draws_log_likelihood_is_that_of_its_reported_parameters(formula):
    post = posterior(formula)
    draw = post.idata["posterior"].isel(chain=0, draw=7)
    fixed = {name: draw[name].values for name in REPORTED if name in draw}
    terms = post.idata["log_likelihood"]["outcome"].isel(chain=0, draw=7)
    assert_allclose(terms.sum(), bf.fitfrail(formula, eyes, baseline="weibull", fixed=fixed).loglik)


@pytest.mark.parametrize(("formula", "mode"), [(SHAPE, "NUMBA"), (CHANGING, PYTHON)], ids=["shape", "changing"])
def test_the_pymc_model_has_that_likelihood_too(formula, mode):
    model = bf.build_model(formula, eyes)
    point = {name: value + 0.01 for name, value in model.initial_point().items()}
    names = [name for name in REPORTED if name in model.named_vars]
    reported = model.replace_rvs_by_values([model[name] for name in names])
    function = pytensor.function(model.value_vars, [model.observedlogp, *reported], mode=mode)
    logp, *values = function(**point)
    fixed = dict(zip(names, values))
    assert_allclose(logp, bf.fitfrail(formula, eyes, baseline="weibull", fixed=fixed).loglik)


@pytest.mark.parametrize("formula", [SHAPE, CHANGING])
def test_replicates_look_like_the_data(formula):
    assert pit_pvalue(posterior(formula), 200) > 0.01


def test_the_default_prior_is_on_the_average_subjects_shape():
    near = posterior(SHAPE)
    far = bf.fitbayes(SHAPE, eyes.assign(age=eyes["age"] + 200), **QUIET)
    assert far.priors.equals(near.priors)
    difference = (far.summary()["estimate"] - near.summary()["estimate"]) / near.summary()["se"]
    assert_allclose(difference.drop("shape"), 0, atol=0.1)


def test_a_users_prior_is_on_the_shape_at_covariates_0():
    post = bf.fitbayes(SHAPE, eyes, priors={"shape": pm.LogNormal.dist(np.log(0.7), 0.001)}, **QUIET)
    assert_allclose(post.summary().loc["shape", ["estimate", "se"]], [0.7, 0.0007], rtol=0.1)
    assert_near_the_maximum(post, bf.fitfrail(SHAPE, eyes, baseline="weibull", fixed={"shape": 0.7}))


def test_a_changing_effect_is_a_random_walk():
    beta = pm.draw(bf.build_model(CHANGING, eyes)["beta"], 4000, random_seed=1, mode=PYTHON)
    _, first, *_ = beta.T
    steps = np.diff(beta[:, 1:]) * eyes["trt"].std(ddof=0) * np.sqrt(2)
    assert stats.kstest(steps.ravel(), stats.t(5).cdf).pvalue > 0.01
    assert np.abs(np.corrcoef([first, *steps.T]) - np.eye(3)).max() < 0.06


def test_the_walk_smooths_many_periods():
    formula = "Surv(time, status) ~ tve(trt, knots=12) + cluster(id)"
    rough = bf.fitfrail(formula, eyes, baseline="weibull").hazard_ratios()
    smooth = bf.fitbayes(formula, eyes, **QUIET).hazard_ratios()
    assert np.log(smooth["estimate"]).diff().std() < 0.5 * np.log(rough["estimate"]).diff().std()


@pytest.mark.parametrize(
    ("priors", "labels"),
    [
        ({"beta": 1}, ["beta[age]", "beta[trt, 1]", "beta[trt, 2]", "beta[trt, 3]"]),
        ({"beta": 1, "beta_step": 0.1}, ["beta[age]", "beta[trt, 1]", "beta_step[trt, 2]", "beta_step[trt, 3]"]),
        ({"beta[trt, 2]": 1}, ["beta[age]", "beta[trt, 1]", "beta[trt, 2]", "beta_step[trt, 3]"]),
    ],
    ids=["independent", "own steps", "one period"],
)
def test_a_users_priors_replace_the_walk_or_its_steps(priors, labels):
    given = {key: pm.Normal.dist(0, sd) for key, sd in priors.items()}
    assert list(bf.fitbayes(CHANGING, eyes, priors=given, **QUIET).priors.index[:4]) == labels


def test_the_smoothing_can_be_learned():
    priors = {"beta_step": pm.Normal.dist(0, pm.HalfNormal.dist(0.5))}
    post = bf.fitbayes(CHANGING, eyes, priors=priors, **QUIET)
    assert post.converged
    assert post.summary().index[-1] == "beta_step_sigma"


def test_other_rows_are_refused_before_they_are_sampled():
    model = bf.build_model(CHANGING, eyes)
    bf.set_data(eyes.iloc[:-2], model=model)
    with pytest.raises(ValueError, match="call build_model on them"):
        bf.fitbayes(model, step="none that could be used")


@pytest.mark.parametrize("formula", [SHAPE, CHANGING])
def test_a_sampled_model_gives_the_same_fit(formula):
    post = posterior(formula)
    again = bf.from_pymc(post.model, post.idata)
    pd.testing.assert_frame_equal(*(fit._posterior.reported_draws() for fit in (again, post)), rtol=1e-11, atol=1e-14)
    # R-hat ranks the draws' distances from their median. The middle two tie, so the last bit decides their order.
    pd.testing.assert_frame_equal(*(fit.summary().drop(columns="r_hat") for fit in (again, post)), rtol=1e-6)


@pytest.mark.parametrize("formula", [SHAPE, CHANGING])
def test_new_rows_are_drawn_as_they_are_predicted(formula):
    estimates = bf.fitfrail(formula, eyes, baseline="weibull").summary()["estimate"].copy()
    estimates[estimates.index.str.contains(r"shape\[trt|trt, 2")] = 0.8
    held = bf.fitfrail(formula, eyes, baseline="weibull", fixed=estimates.to_dict())
    model = bf.build_model(formula, eyes, fixed=estimates.drop("theta").to_dict())
    bf.set_data({"trt": np.ones(4000), "age": np.full(4000, 50)}, model=model)
    times, _ = pm.draw(pm.do(model, {"theta": estimates["theta"]})["outcome"], random_seed=1, mode=PYTHON).T
    assert stats.kstest(held.predict({"trt": [1], "age": [50]}, times=times)["estimate"], "uniform").pvalue > 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesfrail.ConvergenceWarning")
@pytest.mark.parametrize(
    ("formula", "baseline"),
    [(SHAPE, "weibull"), (f"{EYES}; shape ~ trt", "loglogistic"), (CHANGING, "weibull")],
    ids=["shape", "shape under aft", "changing"],
)
def test_the_ranks_are_uniform(formula, baseline):
    result = bf.sbc(formula, eyes.iloc[:160], baseline=baseline, simulations=200, **QUIET)
    assert result.n_failed <= 4
    assert (result.summary()["pvalue"] > 0.01 / len(result.summary())).all()
