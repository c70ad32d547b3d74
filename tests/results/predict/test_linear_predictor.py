"""``predict(kind="lp")``, against the summary's coefficients and the fit's other predictions."""

import custom_models
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import RECURRENT, competing, eyes_fit, in_centres, joint, simulate, two_events
from numpy.testing import assert_allclose
from scipy import special, stats

import bayesfrail as bf

VET = bf.load_dataset("veteran")
EYES = bf.load_dataset("retinopathy")


def lp(fit, *newdata, **options):
    return fit.predict(*newdata, kind="lp", **options)["estimate"].to_numpy()


def frailty_part(fit, *newdata, conditional=True, **options):
    return lp(fit, *newdata, conditional=conditional, **options) - lp(fit, *newdata, **options)


@pytest.mark.parametrize("baseline", ["nonparametric", "weibull", "spline"])
def test_it_multiplies_the_baseline(baseline):
    fit = bf.fitfrail("Surv(time, status) ~ karno + celltype + offset(age / 100)", VET, baseline=baseline)
    (at_zero,) = fit.baseline_cumhaz(100)["estimate"]
    assert_allclose(at_zero * np.exp(lp(fit)), fit.predict(times=100, kind="cumhaz")["estimate"], rtol=1e-9)


@pytest.mark.parametrize(
    ("rest", "options"),
    [
        ("+ strata(celltype)", {}),
        ("+ cluster(id)", {"frailty": "none"}),
        ("; shape ~ karno", {"baseline": "weibull", "effects": "aft"}),
        ("; cure ~ 1", {"baseline": "weibull", "fixed": {"cure": 0.02}}),
    ],
)
def test_its_interval_is_that_of_the_coefficients(rest, options):
    fit = bf.fitfrail(f"Surv(time, status) ~ karno + age {rest}", VET.assign(id=VET.index // 2), **options)
    labels = ["beta[karno]", "beta[age]"]
    X = VET[["karno", "age"]].to_numpy(float)
    estimate = X @ fit.summary()["estimate"][labels].to_numpy()
    half_width = stats.norm.ppf(0.95) * np.sqrt(((X @ fit.vcov().loc[labels, labels].to_numpy()) * X).sum(axis=1))
    table = fit.predict(VET, kind="lp", level=0.9, covariates="age")
    assert list(table) == ["row", "age", "estimate", "lower", "upper"]
    assert_allclose(table.iloc[:, 2:].T, [estimate, estimate - half_width, estimate + half_width], atol=1e-5)


def test_it_has_an_interval_with_more_strata_than_curves_allow():
    pairs = simulate(3200)
    fit = bf.fitfrail("Surv(time, status) ~ Z1 + strata(family)", pairs)
    table = fit.predict(pairs.head(1).assign(Z1=1), kind="lp")
    assert_allclose(table.iloc[0, 1:], np.log(fit.hazard_ratios().iloc[0]), rtol=1e-6)


@pytest.mark.parametrize("engine", ["bayes", "nonparametric"])
def test_its_draws_are_those_of_the_coefficients(engine):
    fit = eyes_fit(engine)
    draws = fit.predict({"trt": [0, 2]}, kind="lp", draws=True)
    assert (draws.name, draws.dims) == ("lp", ("chain", "draw", "row"))
    assert_allclose(draws, np.log(fit.hazard_ratios(draws=True).values) * [0, 2], atol=1e-12)


def test_it_follows_changing_effects_and_covariates():
    fit = bf.fitfrail("Surv(time, status) ~ age + tve(karno, knots=[90])", VET)
    age, early, late = fit.summary()["estimate"]
    path = {"who": 1, "start": [0, 50], "stop": [50, 200], "age": [60, 61], "karno": [80, 40]}
    assert_allclose(
        lp(fit, pd.DataFrame(path), subject="who", times=[0, 50, 90, 91]),
        [60 * age + 80 * early, 60 * age + 80 * early, 61 * age + 40 * early, 61 * age + 40 * late],
    )
    with pytest.raises(ValueError, match="Pass times="):
        lp(fit)


def test_a_fitted_subject_has_its_covariates_at_each_time():
    cgd = bf.load_dataset("cgd")
    fit = bf.fitfrail("Surv(start, stop, status) ~ enum + cluster(id)", cgd, frailty="none", subject="id")
    rows = cgd[cgd["id"] == 1]
    expected = fit.summary()["estimate"].item() * rows["enum"].to_numpy()
    assert_allclose(lp(fit, {"id": [1]}, conditional="fitted", times=rows["stop"]), expected)
    assert_allclose(lp(fit, {"id": [1]}, conditional="fitted"), expected[-1])


# The interval takes the spread of a frailty at the estimate of theta, to which the positive stable's is sensitive.
@pytest.mark.parametrize("options", [{}, {"baseline": "weibull", "frailty": "posstab", "fixed": {"theta": 0.8}}])
def test_given_its_cluster_it_adds_the_log_frailty(options):
    fit = bf.fitfrail("Surv(time, status) ~ trt + cluster(id)", EYES, **options)
    rows = EYES.head(8)
    frailties = np.log(fit.frailties().loc[rows["id"]])
    for conditional in (True, "fitted"):
        assert_allclose(frailty_part(fit, rows, conditional=conditional), frailties["estimate"], atol=1e-9)
    table = fit.predict(rows, kind="lp", conditional=True)
    (draws,) = fit.predict(rows, kind="lp", conditional=True, draws=2000).values
    is_within = (table["lower"].to_numpy() < draws) & (draws < table["upper"].to_numpy())
    assert_allclose(is_within.mean(axis=0), 0.95, atol=5 * np.sqrt(0.95 * 0.05 / 2000))
    assert frailty_part(fit, {"trt": [1], "id": [-5]}) == 0


def test_a_posterior_draws_each_clusters_frailty_once():
    fit = eyes_fit("bayes")
    rows = EYES.head(6)
    given = fit.predict(rows, kind="lp", conditional=True, draws=True)
    log_w = (given - fit.predict(rows, kind="lp", draws=True)).values.reshape(-1, 6)
    assert_allclose(log_w[:, ::2], log_w[:, 1::2], atol=1e-12)
    assert_allclose(lp(fit, rows.tail(1), conditional=True), given[..., -1].mean())

    # Given the parameters a gamma frailty is gamma, with the cluster's events and cumulative hazard added.
    theta = fit.summary(var_names="theta", draws=True).values.reshape(-1, 1)
    baseline = fit.baseline_cumhaz(rows["time"][:2] + np.array([0, 1e-6]), draws=True).values.reshape(-1, 2)
    risk = np.exp(fit.predict(rows[:2], kind="lp", draws=True).values.reshape(-1, 2))
    shape = 1 / theta + rows["status"][:2].sum()
    rate = 1 / theta + (baseline * risk).sum(axis=1, keepdims=True)
    assert stats.kstest(special.gammainc(shape, rate * np.exp(log_w[:, :1])).ravel(), "uniform").pvalue > 1e-5


@pytest.mark.filterwarnings("ignore:.*(too narrow|few).*")
@pytest.mark.parametrize(
    ("right", "effects"), [("(1 | centre)", "ph"), ("(1 | centre) + (0 + x | device)", "ph"), ("(1 | centre)", "aft")]
)
def test_given_its_groups_it_adds_their_effects(right, effects):
    formula, data = in_centres(f"x + {right}")
    fit = bf.fitfrail(formula, data, baseline="weibull", effects=effects)
    by_level = fit.group_effects().set_index(["term", "level"])["estimate"]
    expected = by_level["1|centre"][data["centre"]].to_numpy()
    if "device" in right:
        expected = expected + by_level["x|device"][data["device"]].to_numpy() * data["x"]
    assert_allclose(frailty_part(fit, data), expected, atol=1e-6)
    assert_allclose(lp(fit), fit.summary()["estimate"]["beta[x]"] * data["x"])

    table = fit.predict(data[:1], kind="lp", conditional=True)
    sd = fit.predict(data[:1], kind="lp", conditional=True, draws=2000).std().item()
    assert_allclose((table["upper"] - table["lower"]) / 3.92, sd, rtol=0.15)


@pytest.mark.filterwarnings("ignore:.*(too narrow|few).*")
def test_each_event_has_its_own_group_effects():
    formulas = competing("x + (1 | centre)")
    data = two_events(formulas, truth={"relapse::sd": 1, "death::sd": 2})
    fit = bf.fitfrail(formulas, data, baseline="weibull")
    by_level = fit.group_effects().set_index(["term", "level"])["estimate"]
    for event in formulas:
        assert_allclose(frailty_part(fit, data, event=event), by_level[f"{event}::1|centre"][data["centre"]], atol=1e-6)


def test_under_aft_the_frailty_is_left_out_with_a_warning():
    fit = bf.fitfrail("Surv(time, status) ~ trt + cluster(id)", EYES, baseline="weibull", effects="aft")
    with pytest.warns(bf.DataWarning, match="leaves the frailty out"):
        assert not frailty_part(fit, EYES).any()


@pytest.mark.parametrize("baseline", ["weibull", "nonparametric"])
def test_each_event_has_its_own_with_its_loading(baseline):
    data = two_events(joint(), count=100, **RECURRENT)
    fit = bf.fitfrail(joint(), data, baseline=baseline, loadings={"death": -0.5}, **RECURRENT)
    rows = data[data["id"] < 3]
    log_w = np.log(fit.frailties()["estimate"][rows["id"]].to_numpy())
    for event, loading in {"recurrence": 1, "death": -0.5}.items():
        expected = fit.summary()["estimate"][f"{event}::beta[x]"] * rows["x"]
        assert_allclose(lp(fit, rows, event=event), expected)
        assert_allclose(lp(fit, rows, event=event, history=rows), expected + loading * log_w)
        table = fit.predict(rows, kind="lp", event=event, conditional=True)
        assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()


@pytest.mark.filterwarnings("ignore::bayesfrail.ConvergenceWarning")
def test_for_a_custom_model_it_is_eta():
    with pm.Model() as model:
        custom_models.observe(3 + pm.Normal("b") ** 2 * pm.Data("trt", EYES["trt"]))
    draws = custom_models.made_up(model)
    fit = bf.from_pymc(model, draws)
    expected = 3 + draws["b"].values[..., None] ** 2 * [0, 2]
    assert_allclose(fit.predict({"trt": [0, 2]}, kind="lp", draws=True), expected)
    assert np.isfinite(lp(fit, conditional=True)).all()


def test_what_it_cannot_take_is_refused():
    fit = bf.fitfrail(competing(), two_events(competing()))
    with pytest.raises(ValueError, match="Pick one with event="):
        lp(fit)
    with pytest.raises(ValueError, match="takes no start="):
        lp(fit, event="death", start=1)
    with pytest.raises(TypeError, match="needs times="):
        fit.predict()
    with pytest.raises(ValueError, match="'cure', 'lp'"):
        fit.predict(kind="linear")
