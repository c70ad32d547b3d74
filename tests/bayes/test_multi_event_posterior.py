"""The posterior of several events."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from helpers import PYTHON, QUIET, RECURRENT, competing, joint, two_events
from joint_oracle import Oracle
from numpy.testing import assert_allclose

import bayesfrail as bf

JOINT = two_events(joint(), 150, **RECURRENT)
STATUSES = ["event", "death"]


@cache
def posterior():
    return bf.fitbayes(joint(), JOINT, **RECURRENT, **QUIET)


def one_draw(fit):
    draw = fit.idata["posterior"].isel(chain=0, draw=5)
    return {label: draw[label.removesuffix("[x]")].item() for label in fit.summary().index}


def assert_near_the_maximum(post, fit, within=0.5):
    rows = [label for label in fit.summary().index if "beta" in label or label.endswith(("theta", "loading"))]
    assert post.converged
    distance = (post.summary().loc[rows, "estimate"] - fit.summary().loc[rows, "estimate"]).abs()
    assert (distance <= within * fit.summary().loc[rows, "se"]).all()


def test_the_posterior_is_near_the_maximum():
    assert_near_the_maximum(posterior(), bf.fitfrail(joint(), JOINT, baseline="weibull", **RECURRENT))


@pytest.mark.filterwarnings("ignore:LOO is unreliable for 1 of 150")  # one patient has a Pareto k near the limit
def test_each_cluster_has_the_log_likelihood_by_brute_force():
    fit = posterior()
    terms = fit.idata["log_likelihood"]["outcome"].isel(chain=0, draw=5)
    assert_allclose(terms, Oracle(one_draw(fit), joint()).terms(JOINT, "id", STATUSES), rtol=1e-8, atol=1e-10)
    assert fit.loo().elpd_i.size == 150


@pytest.mark.parametrize(
    "options",
    [
        {"frailty": "posstab", "loadings": {"death": 1}},
        {"frailty": "none", "baseline": {"relapse": "spline", "death": "gompertz"}, "effects": {"death": "aft"}},
        {"frailty": "lognormal", "baseline": "piecewise", "knots": 2},
    ],
    ids=["transform", "no frailty", "flexible"],
)
def test_other_forms_are_near_their_maxima(options):
    data = two_events(competing("x + cluster(family)"), 800)
    formulas = competing("x + cluster(family)", death="x + strata(arm) + cluster(family)")
    options = {"baseline": "weibull"} | options
    assert_near_the_maximum(bf.fitbayes(formulas, data, **options, **QUIET), bf.fitfrail(formulas, data, **options))


def test_group_terms_belong_to_their_events():
    formulas = joint("x + (1 + x | centre) + cluster(id)", death="x + (1 | centre) + cluster(id)")
    truth = {"recurrence::sd": [0.5, 0.3], "recurrence::cor": 0.2, "death::sd": 0.7}
    data = two_events(formulas, 300, truth=truth, **RECURRENT)
    post = bf.fitbayes(formulas, data, **RECURRENT, **QUIET)
    table = post.summary(0.99).iloc[-4:]
    assert list(table.index) == [
        "recurrence::sd[1|centre]",
        "recurrence::sd[x|centre]",
        "recurrence::cor[1,x|centre]",
        "death::sd[1|centre]",
    ]
    assert pd.Series([0.5, 0.3, 0.2, 0.7], table.index).between(table["lower"], table["upper"]).all()
    assert set(post.group_effects()["term"]) == {"recurrence::1|centre", "recurrence::x|centre", "death::1|centre"}
    again = bf.from_pymc(post.model, post.idata)
    pd.testing.assert_frame_equal(again.summary().loc[table.index], post.summary().loc[table.index], rtol=1e-6)


def test_priors_and_fixed_values_take_prefixes():
    priors = {"death::loading": pm.Normal.dist(2, 0.01), "recurrence::beta[x]": pm.Normal.dist(-1, 0.01)}
    table = bf.fitbayes(joint(), JOINT, priors=priors, fixed={"death::shape": 1}, **RECURRENT, **QUIET).summary()
    assert_allclose(table.loc[[*priors, "death::shape"], "estimate"], [2, -1, 1], atol=0.05)


@pytest.mark.parametrize("mode", [PYTHON, "NUMBA"], ids=["python", "numba"])
def test_the_pymc_model_has_the_gradient_of_its_log_probability(mode):
    model = bf.build_model(joint(), JOINT, **RECURRENT)
    logp = model.logp()
    function = pytensor.function(model.value_vars, [logp, model.dlogp()], mode=mode)
    point = [np.asarray(value + 0.1) for value in model.initial_point().values()]
    _, gradient = function(*point)
    direction = np.random.default_rng(0).normal(size=len(point))
    ahead, behind = (function(*(x + step * d for x, d in zip(point, direction)))[0] for step in (1e-5, -1e-5))
    assert_allclose(gradient @ direction, (ahead - behind) / 2e-5, rtol=1e-5)


def test_the_variables_have_pymcs_prefixes():
    names = {variable.name for variable in posterior().model.free_RVs}
    assert {"death::beta", "death::shape", "death::loading", "theta", "recurrence::location"} <= names


def test_the_pymc_model_takes_other_rows():
    fit = posterior()
    model = bf.build_model(joint(), JOINT, **RECURRENT)
    some = JOINT[JOINT["id"] < 20]
    bf.set_data(some, model=model)
    draw = fit.idata["posterior"].isel(chain=0, draw=5)
    given = pm.do(model, {variable.name: draw[variable.name].values for variable in model.free_RVs})
    (terms,) = given.logp(sum=False)
    assert_allclose(terms.eval(mode=PYTHON), Oracle(one_draw(fit), joint()).terms(some, "id", STATUSES), rtol=1e-8)
    bf.set_data({"x": [0.0, 1.0, 2.0]}, model=model)
    (first, second) = np.split(pm.draw(model["outcome"], random_seed=1, mode=PYTHON), 2)
    assert_allclose(first[:, 0], second[:, 0])
    assert_allclose(first[:, 1] + second[:, 1], 1)


@pytest.mark.parametrize("container", ["cluster_index", "stratum_index"])
def test_a_container_that_puts_the_events_rows_out_of_step_is_refused(container):
    model = bf.build_model(joint(), JOINT, **RECURRENT)
    values = model[container].get_value()
    values[len(JOINT)] = 1 - values[len(JOINT)]  # in the first row of the second event
    pm.set_data({container: values}, model=model)
    logp = model.compile_fn(model.logp(), inputs=model.value_vars, mode=PYTHON)
    with pytest.raises(ValueError, match="each event's in turn, in the same clusters"):
        logp({value.name: np.zeros(value.type.shape) for value in model.value_vars})


def test_incidence_is_near_that_of_the_maximum_and_sums_to_one():
    asked = {"newdata": {"x": [0.0]}, "times": [1, 5]}
    table = posterior().predict(**asked, kind="incidence")
    fit = bf.fitfrail(joint(), JOINT, baseline="weibull", **RECURRENT)
    columns = ["estimate", "lower", "upper"]
    assert_allclose(table[columns], fit.predict(**asked, kind="incidence")[columns], rtol=0.06)
    assert_allclose(table["estimate"].iloc[2:].to_numpy() + posterior().predict(**asked)["estimate"], 1)
    assert_allclose(posterior().frailties()["estimate"], fit.frailties()["estimate"], rtol=0.15)


@pytest.mark.parametrize("conditional", [False, True])
def test_replicates_end_at_death_and_resemble_the_data(conditional):
    table = posterior().posterior_predictive(60, conditional=conditional, seed=1)
    is_last = ~table.duplicated(["draw", "cluster"], keep="last")
    assert is_last[table["event"] == "death"].all()
    counts = table.groupby(["event", "draw"], observed=True).size().groupby("event", observed=True)
    assert (abs(counts.mean() - JOINT[STATUSES].sum().to_numpy()) < counts.std()).all()


def test_the_check_sets_each_incidence_against_replicates():
    figure = posterior().check(by="arm", draws=10)
    titles = [ax.get_title() for ax in figure.axes]
    assert titles[:2] == ["recurrence: data and replicates", "death: data and replicates"]
    assert len(figure.axes[1].lines) == 2 * 11


def test_a_saved_posterior_answers_alike(tmp_path):
    posterior().save(tmp_path / "fit.nc")
    loaded = bf.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(posterior())
    idata = loaded.extend(
        "prior", "prior_predictive", "posterior_predictive", "log_prior", draws=20, censored=True, seed=1
    )
    assert idata["posterior_predictive"]["time"].shape == (4, 1000, len(JOINT))
    assert idata["prior_predictive"]["status"].shape == (1, 20, len(JOINT))


@pytest.mark.filterwarnings("ignore::bayesfrail.ConvergenceWarning")
def test_a_weak_frailty_leaves_the_loading_in_doubt():
    data = two_events(joint(), 60, truth={"theta": 0.0}, **RECURRENT)
    with pytest.warns(bf.DataWarning, match="death::loading is not identified"):
        bf.fitbayes(joint(), data, **RECURRENT, **QUIET)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesfrail.ConvergenceWarning")
@pytest.mark.parametrize(
    ("formulas", "options"),
    [(joint(), RECURRENT), (competing("x + cluster(family)"), {"frailty": "lognormal"}), (competing(), {})],
    ids=["joint", "competing in families", "competing"],
)
def test_the_ranks_are_uniform(formulas, options):
    """The default priors give some data sets with hardly any of the first event, which leave a loading's sign open."""
    result = bf.sbc(formulas, two_events(formulas, 60, **options), simulations=200, **options, **QUIET)
    n_unsettled = result.runs["error"].str.contains("the sign of a loading").sum()
    assert n_unsettled <= 20
    assert result.n_failed - n_unsettled <= 4
    assert (result.summary()["pvalue"] > 0.01 / len(result.summary())).all()
