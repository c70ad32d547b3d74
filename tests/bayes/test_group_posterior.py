"""Group terms by NUTS: the posterior, its priors, its PyMC model, and how well it is sampled."""

import copy
import warnings
from functools import cache, partial

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from helpers import PYTHON, QUIET, centres, in_centres
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import bayesfrail as bf

FORMULA, DATA = in_centres("trt + (1 + trt | centre) + cluster(id)", levels=8, size=30, cor=0.3)
THREE = "Surv(time, status) ~ trt + (1 + trt + x | centre)"


@cache
def fitted():
    return bf.fitbayes(FORMULA, DATA, **QUIET)


@pytest.mark.parametrize("effects", ["ph", "aft"])
def test_the_posterior_is_that_of_a_grid(effects):
    """The intercept is integrated out under ph, and sampled under aft. For an exponential they are the same model."""
    formula, data = in_centres("trt + (1 | centre)", levels=6, size=10)
    priors = {"rate": pm.LogNormal.dist(-2, 1), "sd": pm.HalfNormal.dist(1)}
    options = {"baseline": "exponential", "effects": effects, "fixed": {"beta": 0}, "draws": 4000}
    table = bf.fitbayes(formula, data, priors=priors, **options, **QUIET).summary()

    log_rate, sd, z = np.meshgrid(
        np.linspace(-5, 0, 121), np.linspace(0, 4, 161), np.linspace(-7, 7, 281), indexing="ij", sparse=True
    )
    log_density = stats.norm.logpdf(log_rate, -2, 1) + stats.norm.logpdf(sd)
    for _, rows in data.groupby("centre"):
        given = rows["status"].sum() * (log_rate + sd * z) - rows["time"].sum() * np.exp(log_rate + sd * z)
        log_density = log_density + special.logsumexp(given - z**2 / 2, axis=2, keepdims=True)
    density = np.exp(log_density - log_density.max())

    def mean(values):
        return integrate.trapezoid((values * density).sum(axis=(0, 2))) / integrate.trapezoid(density.sum(axis=(0, 2)))

    for label, values in {"rate": np.exp(log_rate), "sd[1|centre]": sd}.items():
        row = table.loc[label]
        assert abs(row["estimate"] - mean(values)) < 4 * row["se"] / np.sqrt(row["ess_bulk"])
        assert_allclose(row["se"], np.sqrt(mean(values**2) - mean(values) ** 2), rtol=0.06)


def test_the_models_likelihood_is_the_weibull_gamma_formula():
    post = fitted()
    draw = post.idata.posterior.isel(chain=0, draw=5)
    value = {name: draw[name].values for name in ("beta", "shape", "scale", "theta", "1|centre", "trt|centre")}
    predictor = value["1|centre"][DATA["centre"]] + (value["beta"] + value["trt|centre"][DATA["centre"]]) * DATA["trt"]
    cumhaz = (DATA["time"] / value["scale"]) ** value["shape"] * np.exp(predictor)
    of_events = (DATA["status"] * np.log(value["shape"] * cumhaz / DATA["time"])).groupby(DATA["id"]).sum()
    events, exposure = DATA["status"].groupby(DATA["id"]).sum(), cumhaz.groupby(DATA["id"]).sum()
    precision = 1 / value["theta"]
    integral = np.log(special.poch(precision, events) / precision**events) - (precision + events) * np.log1p(
        exposure / precision
    )
    assert_allclose(post.idata.log_likelihood["outcome"][0, 5], of_events + integral, rtol=1e-9)

    free = post.model.free_RVs
    terms = pm.logp(post.model["outcome"], post.model.rvs_to_values[post.model["outcome"]])
    assert_allclose(
        terms.eval({variable: draw[variable.name].values for variable in free}, mode=PYTHON),
        of_events + integral,
        rtol=1e-9,
    )


@pytest.mark.parametrize("sd", [0, 0.8])
@pytest.mark.parametrize(("levels", "size"), [(5, 8), (5, 400), (60, 4)])
@pytest.mark.parametrize("right", ["(1 | centre) + cluster(id)", "(1 + trt | centre)", "(1 | centre/ward)"])
def test_default_settings_give_no_divergences(right, levels, size, sd):
    formula, data = in_centres(f"trt + {right}", levels, size, sd=sd, **{"cor": 0.3} if "+ trt" in right else {})
    assert bf.fitbayes(formula, data, **QUIET).converged


@pytest.mark.slow
@pytest.mark.parametrize(("levels", "size", "sd"), [(501, 10, 0), (501, 10, 0.12), (2000, 4, 0), (2000, 20, 0.5)])
def test_very_many_groups_give_no_divergences(levels, size, sd):
    formula, data = in_centres("trt + (1 | centre) + cluster(id)", levels, size, sd=sd)
    assert bf.fitbayes(formula, data, **QUIET).converged


@pytest.mark.slow
@pytest.mark.parametrize("right", ["(1 | centre) + cluster(id)", "(1 | centre/ward)", "(1 + trt | centre)"])
def test_calibration_is_uniform(right):
    formula, data = in_centres(f"trt + {right}", 10, 12, **{"cor": 0.3} if "+ trt" in right else {})
    priors = {"beta": pm.Normal.dist(0, 1), "location": pm.Normal.dist(2, 0.5), "shape": pm.LogNormal.dist(0, 0.3)}
    priors["sd"] = pm.HalfNormal.dist(0.7)
    if "cluster" in right:
        priors["theta"] = pm.Exponential.dist(2)
    table = bf.sbc(formula, data, simulations=200, priors=priors, **QUIET).summary()
    assert table["pvalue"].min() > 0.01 / len(table)


def test_a_fit_says_what_loo_leaves_out():
    assert "LOO leaves out one level of id at a time, given the effects of centre" in repr(fitted())
    assert len(fitted().loo().elpd_i) == DATA["id"].nunique()


def test_loo_prefers_the_term_that_the_data_have():
    without = bf.fitbayes("Surv(time, status) ~ trt + cluster(id)", DATA, **QUIET)
    assert bf.compare({"without": without, "with": fitted()}).index[0] == "with"


def test_loo_of_an_integrated_term_is_compared_on_the_rows():
    formula = "Surv(time, status) ~ trt"
    models = {"without": formula, "with": f"{formula} + (1 | centre)"}
    with pytest.raises(ValueError, match="finer unit"):
        bf.compare({name: bf.fitbayes(text, DATA, **QUIET) for name, text in models.items()})
    rows = DATA.assign(row=DATA.index)
    fits = {name: bf.fitbayes(f"{text} + cluster(row)", rows, frailty="none", **QUIET) for name, text in models.items()}
    assert bf.compare(fits).index[0] == "with"


def test_the_default_priors_follow_the_scale_of_a_slope():
    scaled = bf.build_model(FORMULA, DATA.assign(trt=100 * DATA["trt"]))
    one, other = (pm.draw(model["sd"], 5, random_seed=1, mode=PYTHON) for model in (fitted().model, scaled))
    assert_allclose(other * [1, 100], one)
    assert fitted().priors["cor[1,trt|centre]"] == "LKJCorr(n=2, eta=2)"


@pytest.mark.parametrize("make", [bf.build_model, partial(bf.fitbayes, **QUIET)])
def test_a_slope_far_from_its_intercept_gets_a_warning(make):
    with pytest.raises(bf.DataWarning, match=r"pulls sd\[age\|centre\] towards 0. Write center\(age\)"):
        make("Surv(time, status) ~ age + (1 + age | centre)", DATA.assign(age=60 + 10 * DATA["x"]))


@pytest.mark.parametrize(
    ("term", "options"),
    [
        ("(1 + center(age) | centre)", {}),
        ("(1 + age || centre)", {}),
        ("(1 + usual | centre)", {}),
        ("(1 + age | centre)", {"priors": {"cor": pm.LKJCorr.dist(n=2, eta=0.2)}}),
    ],
)
def test_a_slope_that_the_default_prior_does_not_shrink_gets_no_warning(term, options):
    rows = DATA.assign(age=60 + 10 * DATA["x"], usual=1.0 * (DATA["x"] > -1.5))
    with warnings.catch_warnings(record=True, action="always") as caught:
        bf.build_model(f"Surv(time, status) ~ age + {term}", rows, **options)
    assert not caught


@pytest.mark.parametrize(("priors", "eta"), [({}, 2), ({"cor": pm.LKJCorr.dist(n=3, eta=0.7)}, 0.7)])
def test_each_correlation_has_the_lkj_priors_marginal_distribution(priors, eta):
    model = bf.build_model(THREE, DATA, priors=priors)
    drawn = pm.draw(model["cor"], 1500, random_seed=1, mode=PYTHON)
    assert stats.kstest(drawn, stats.beta(eta + 0.5, eta + 0.5, -1, 2).cdf).pvalue.min() > 0.003


def test_each_prior_can_be_replaced_and_is_saved(tmp_path):
    priors = {"sd[trt|centre]": pm.Uniform.dist(0.2, 0.21), "cor": pm.LKJCorr.dist(n=2, eta=400)}
    bf.fitbayes(FORMULA, DATA, priors=priors, **QUIET).save(tmp_path / "fit.nc")
    loaded = bf.load(tmp_path / "fit.nc")
    assert_allclose(loaded.summary().loc["sd[trt|centre]", "estimate"], 0.205, atol=0.001)
    assert_allclose(loaded.summary().loc["cor[1,trt|centre]", "se"], 801**-0.5, rtol=0.1)
    assert_allclose(pm.draw(loaded.model["cor"], 500, random_seed=1, mode=PYTHON).std(), 801**-0.5, rtol=0.15)


@pytest.mark.parametrize(
    ("formula", "priors", "message"),
    [
        (FORMULA, {"sd": pm.Normal.dist(0, 1)}, "must lie within"),
        (FORMULA, {"cor": pm.Normal.dist(0, 1)}, r"must lie within \(-1, 1\)"),
        (FORMULA, {"1|centre_deviate": pm.Normal.dist(0, 2)}, "no parameter"),
        (THREE, {"cor": pm.Uniform.dist(-1, 1)}, "all together"),
    ],
)
def test_a_prior_that_cannot_hold_is_refused(formula, priors, message):
    with pytest.raises(ValueError, match=message):
        bf.build_model(formula, DATA, priors=priors)


@pytest.mark.parametrize("conditional", [False, True])
def test_replicates_keep_the_groups_effects_only_if_they_are_conditional(conditional):
    replicates = fitted().posterior_predictive(200, conditional=conditional, seed=1)
    events = replicates["status"].groupby(DATA["centre"].to_numpy()[replicates["row"]]).mean()
    assert (events.std() > 0.05) == conditional


def test_the_checks_run():
    assert len(fitted().check(by="trt", draws=20).axes) == 4
    plt.close("all")
    idata = copy.deepcopy(fitted()).extend(draws=20, seed=1)
    assert idata.prior["trt|centre"].shape == (1, 20, 8)


@pytest.mark.parametrize("formula", [FORMULA, "Surv(time, status) ~ trt + (1 | centre) + (1 | device)"])
def test_from_pymc_gives_the_same_fit(formula):
    post = fitted() if formula == FORMULA else bf.fitbayes(formula, DATA, **QUIET)
    again = bf.from_pymc(bf.build_model(formula, DATA), post.idata)
    rows = DATA.head(3)
    assert_allclose(again.summary().iloc[:, :4], post.summary().iloc[:, :4], rtol=1e-8)
    assert_allclose(again.predict(rows, times=8), post.predict(rows, times=8), rtol=1e-8)
    assert_allclose(again.group_effects()["estimate"], post.group_effects()["estimate"], atol=1e-8)


def test_an_altered_model_answers_within_its_groups():
    model = bf.build_model(FORMULA, DATA)
    altered = pm.do(model, {"offset": 0 * model["covariates"][0] * model["theta"]})
    again = bf.from_pymc(altered, fitted().idata.posterior)
    rows = DATA.head(3).drop(columns="id")
    assert_allclose(again.predict(rows, times=8), fitted().predict(rows, times=8, conditional=True), rtol=1e-8)


def test_pymc_samples_the_model_itself():
    formula = "Surv(time, status) ~ trt + (1 | centre) + cluster(id)"
    # From 1,000 draws a chain, the sd's effective size is about 900, and its R-hat can pass 1.01 by chance.
    own = bf.fitbayes(bf.build_model(formula, DATA), draws=3000, **QUIET).summary()
    ours = bf.fitbayes(formula, DATA, **QUIET).summary()
    assert (abs(own["estimate"] - ours["estimate"]) < 0.2 * ours["se"]).all()


@pytest.mark.parametrize(("name", "value"), [("sd", [0.0, 0.0]), ("cor", [1.0])])
def test_an_intervention_reaches_the_effects(name, value):
    model = pm.do(bf.build_model(FORMULA, DATA), {name: np.array(value)})
    sd, intercepts, slopes = pm.draw([model["sd"], model["1|centre"], model["trt|centre"]], random_seed=1, mode=PYTHON)
    assert_allclose(slopes * sd[0], intercepts * sd[1], atol=1e-12)
    assert intercepts.any() == (name == "cor")


def test_new_rows_take_the_effects_of_their_levels():
    model = bf.build_model(FORMULA, DATA)
    bf.set_data({"trt": [0, 1], "centre": [3, 7]}, model=model)
    assert model["effect_index"].get_value().tolist() == [[3, 7], [11, 15]]
    assert pm.draw(model["outcome"], random_seed=1, mode=PYTHON).shape == (2, 2)
    with pytest.raises(bf.DataError, match="missing or new"):
        bf.set_data({"trt": [0], "centre": [99]}, model=model)


def test_new_rows_may_be_in_new_levels_of_an_integrated_term():
    formula = "Surv(time, status) ~ trt + (1 | centre/ward)"
    model = bf.build_model(formula, DATA)
    bf.set_data(centres(2, 8).assign(ward=lambda rows: rows["ward"] + 5, time=1.0, status=1), model=model)
    assert model.coords["cluster"] == ("0:5", "0:6", "1:5", "1:6")


def test_an_index_beyond_the_effects_is_refused():
    model = bf.build_model(FORMULA, DATA)
    pm.set_data({"effect_index": model["effect_index"].get_value() + 1}, model=model)
    with pytest.raises(AssertionError, match="one row each"):
        model.compile_logp(mode=PYTHON)(model.initial_point())
