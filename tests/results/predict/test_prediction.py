"""Predictions, residual life and frailties."""

import tracemalloc
from functools import cache
from typing import NamedTuple

import numpy as np
import oracles
import pandas as pd
import pytest
from helpers import ENGINES, FLEXIBLE, FRAILTIES, LAWS, SIMULATED, WEIBULL, eyes_fit, simulate
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayesfrail as bf

BOUNDS = ["estimate", "lower", "upper"]
engines = pytest.mark.parametrize("engine", ENGINES)
conditioning = pytest.mark.parametrize("conditional", [False, True], ids=["marginal", "conditional"])


class Simulation(NamedTuple):
    """Many subjects drawn from a fitted model, all with the covariate of ``new``."""

    fit: bf.MLFit
    new: dict
    frailty: np.ndarray
    time: np.ndarray
    evidence: np.ndarray  # the likelihood of the rows of the cluster of ``new``, under each frailty

    def weights(self, conditional):
        return self.evidence if conditional else np.ones(len(self.time))


@pytest.fixture(scope="module", params=FRAILTIES)
def direct(request):
    frailty = request.param
    data = simulate(300, 3, frailty)
    fit = bf.fitfrail(SIMULATED, data, baseline="weibull", frailty=frailty)
    beta, shape, scale, theta = fit.summary().estimate
    rng = np.random.default_rng(0)
    w = bf.frailty_law(frailty, theta).rvs(400_000, rng)
    time = scale * (rng.standard_exponential(len(w)) / w / np.exp(beta * 0.5)) ** (1 / shape)

    family = data.groupby("family").status.sum().idxmax()
    own = data[data.family == family]
    exposure = np.sum((own.time / scale) ** shape * np.exp(beta * own.Z1))
    log_evidence = own.status.sum() * np.log(w) - w * exposure
    return Simulation(fit, {"Z1": [0.5], "family": [family]}, w, time, np.exp(log_evidence - log_evidence.max()))


@conditioning
def test_survival_agrees_with_direct_simulation(direct, conditional):
    survival = direct.fit.predict(direct.new, times=[1, 3], conditional=conditional).estimate
    expected = [np.average(direct.time > t, weights=direct.weights(conditional)) for t in (1, 3)]
    assert_allclose(survival, expected, atol=0.004)


@conditioning
def test_the_restricted_mean_agrees_with_direct_simulation(direct, conditional):
    rmst = direct.fit.predict(direct.new, times=[1, 3], kind="rmst", conditional=conditional).estimate
    expected = [np.average(np.minimum(direct.time, t), weights=direct.weights(conditional)) for t in (1, 3)]
    assert_allclose(rmst, expected, rtol=0.005)


@conditioning
def test_a_percentile_of_residual_life_agrees_with_direct_simulation(direct, conditional):
    late = direct.fit.residual_life(1, direct.new, kind="percentile", p=0.7, conditional=conditional).estimate[0]
    survivors = direct.weights(conditional) * (direct.time > 1)
    assert_allclose(np.average(direct.time < 1 + late, weights=survivors), 0.7, atol=0.005)


def test_mean_residual_life_agrees_with_direct_simulation(direct):
    mean = direct.fit.residual_life(1, direct.new, conditional=True).estimate
    survivors = direct.evidence * (direct.time > 1)
    assert_allclose(mean, np.average(direct.time - 1, weights=survivors), rtol=0.015)


def test_a_clusters_frailty_agrees_with_direct_simulation(direct):
    mean = np.average(direct.frailty, weights=direct.evidence)
    bounds = np.quantile(direct.frailty, [0.025, 0.975], weights=direct.evidence, method="inverted_cdf")
    assert_allclose(direct.fit.frailties().loc[direct.new["family"][0]], [mean, *bounds], rtol=0.06)


every_effect = pytest.mark.parametrize("effects", ["ph", "aft"])
every_baseline = pytest.mark.parametrize("baseline", [*LAWS, *FLEXIBLE])
Z1 = 0.4
NEW = {"Z1": [Z1]}
UP_TO_FOUR = np.linspace(0, 2, 4001) ** 2  # dense near 0, where a hazard may be steep


@cache
def pvf_fit(baseline, effects):
    """The fit and its data."""
    law = bf.lifetime(baseline, **LAWS[baseline]) if baseline in LAWS else WEIBULL
    data = simulate(1500, 2, "pvf", baseline=law, effects=effects)
    return bf.fitfrail(SIMULATED, data, baseline=baseline, effects=effects, frailty="pvf"), data


def assert_curves_are_the_pvf_transform(fit, times, cumhaz):
    """``cumhaz`` is that of the subject ``NEW`` with a frailty of 1."""
    exponent, _, _ = oracles.laplace_exponent("pvf", fit.summary().estimate["theta"], cumhaz)
    subnormal = np.finfo(float).tiny  # below this a number has too few digits for a relative error
    assert_allclose(fit.predict(NEW, times=times, kind="cumhaz").estimate, exponent, rtol=1e-9, atol=subnormal)
    assert_allclose(fit.predict(NEW, times=times).estimate, np.exp(-exponent), rtol=1e-9)


@every_effect
@pytest.mark.parametrize("baseline", LAWS)
def test_parametric_curves_are_the_formula_at_the_estimates(baseline, effects):
    fit, _ = pvf_fit(baseline, effects)
    estimate = fit.summary().estimate
    law = bf.lifetime(baseline, **estimate[list(LAWS[baseline])])
    ratio = np.exp(estimate["beta[Z1]"] * Z1)
    cumhaz = ratio * law.cumhaz(UP_TO_FOUR) if effects == "ph" else law.cumhaz(UP_TO_FOUR / ratio)
    assert_curves_are_the_pvf_transform(fit, UP_TO_FOUR, cumhaz)


@every_effect
@pytest.mark.parametrize("baseline", FLEXIBLE)
def test_flexible_curves_are_the_formula_at_the_estimates(baseline, effects):
    fit, data = pvf_fit(baseline, effects)
    estimate = fit.summary().estimate
    beta = estimate["beta[Z1]"]
    rates = estimate.filter(like="rate").to_numpy()
    edges = np.array([0, *fit.knots, data.time.max()])
    middles = (edges[:-1] + edges[1:]) / 2  # clear of the ramps that join the steps under aft
    if baseline == "piecewise":
        _, areas = oracles.piecewise_basis(fit.knots, middles)
    else:
        _, areas = oracles.spline_basis(fit.knots, edges[-1], middles)
    if baseline == "spline" and effects == "aft":  # its last two functions share a rate
        rates = np.append(rates, rates[-1])

    if effects == "ph":
        assert_curves_are_the_pvf_transform(fit, middles, np.exp(beta * Z1) * (areas @ rates))
    else:  # the knots are on an average subject's clock, and the rates on that of covariates 0
        average = np.exp(beta * data.Z1.mean())
        assert_curves_are_the_pvf_transform(fit, middles * np.exp(beta * Z1) / average, areas @ rates / average)


@every_effect
@every_baseline
def test_the_hazard_integrates_to_the_cumulative_hazard(baseline, effects):
    fit, _ = pvf_fit(baseline, effects)
    hazard = fit.predict(NEW, times=UP_TO_FOUR, kind="hazard").estimate
    area = integrate.trapezoid(hazard[1:], UP_TO_FOUR[1:])
    assert_allclose(area, fit.predict(NEW, times=4, kind="cumhaz").estimate, rtol=1e-3)


@every_effect
@every_baseline
def test_survival_integrates_to_the_restricted_mean(baseline, effects):
    fit, _ = pvf_fit(baseline, effects)
    area = integrate.trapezoid(fit.predict(NEW, times=UP_TO_FOUR).estimate, UP_TO_FOUR)
    assert_allclose(fit.predict(NEW, times=4, kind="rmst").estimate, area, rtol=1e-6)


@every_effect
@every_baseline
def test_survival_halves_over_the_median_residual_life(baseline, effects):
    fit, _ = pvf_fit(baseline, effects)
    median = fit.residual_life(4, NEW, kind="median").estimate[0]
    before, after = fit.predict(NEW, times=[4, 4 + median]).estimate
    assert_allclose(after, before / 2, rtol=1e-8)


@pytest.mark.parametrize("life", [0, 5])
@pytest.mark.parametrize(
    ("baseline", "frailty", "theta"),
    [
        ("weibull", "gamma", 0.3),
        ("weibull", "gamma", 1.45),
        ("weibull", "lognormal", 1),
        ("gamma", "posstab", 0.6),
        ("loglogistic", "none", 0),
        ("spline", "invgauss", 1),
    ],
)
def test_mean_residual_life_is_the_area_under_the_curve(baseline, frailty, theta, life):
    law = bf.lifetime("loglogistic", shape=3, scale=3) if baseline == "loglogistic" else WEIBULL
    data = simulate(4000, 2, frailty, theta=theta, baseline=law, effects="ph")
    fit = bf.fitfrail(SIMULATED, data, baseline=baseline, frailty=frailty, effects="ph")
    new = {"Z1": [0.0]}
    log_waits, spacing = np.linspace(-25, 400, 85001, retstep=True)
    waits = np.exp(log_waits)
    curve = fit.predict(new, times=[life, *(life + waits)]).estimate.to_numpy()
    assert_allclose(fit.residual_life(life, new).estimate, curve[1:] @ waits * spacing / curve[0], rtol=2e-5)


FRAIL_PATIENT = {"trt": [0], "id": [bf.load_dataset("retinopathy").groupby("id").status.sum().idxmax()]}


def test_a_mean_that_does_not_exist_is_infinite():
    assert eyes_fit("weibull").residual_life(10, FRAIL_PATIENT).estimate[0] == np.inf


def test_a_clusters_events_make_its_mean_finite():
    table = eyes_fit("weibull").residual_life(10, FRAIL_PATIENT, conditional=True)
    assert np.isfinite(table[BOUNDS]).all(axis=None)


def test_a_posterior_says_in_how_many_draws_the_mean_is_infinite():
    fit = eyes_fit("bayes")
    share = float((fit.idata.posterior["shape"] <= fit.idata.posterior["theta"]).mean())
    with pytest.warns(bf.DataWarning, match=f"infinite in up to {100 * share:.3g}%"):
        assert fit.residual_life(10, FRAIL_PATIENT).infinite_share[0] == share


def test_a_median_has_no_infinite_share():
    assert list(eyes_fit("bayes").residual_life(10, FRAIL_PATIENT, kind="median")) == ["row", "life", *BOUNDS]


@pytest.mark.parametrize("kind", ["mean", "median"])
def test_no_frailty_residual_life_is_residlife(kind):
    fit = bf.fitfrail("Surv(years, status) ~ hormon", bf.load_dataset("gbsg"), baseline="weibull")
    beta, shape, scale = fit.summary().estimate
    treated = {"shape": shape, "scale": scale * np.exp(-beta / shape)}
    expected = bf.residlife([0, 4, 300], "weibull", treated, kind="all")
    assert_allclose(fit.residual_life([0, 4, 300], {"hormon": [1]}, kind=kind).estimate, expected[kind], rtol=1e-8)


def test_a_posterior_interval_follows_the_draws():
    fit = eyes_fit("bayes")
    draws = {name: variable.values.ravel() for name, variable in fit.idata.posterior.data_vars.items()}
    cumhaz = (30 / draws["scale"]) ** draws["shape"] * np.exp(draws["beta"])
    survival = (1 + draws["theta"] * cumhaz) ** (-1 / draws["theta"])
    table = fit.predict({"trt": [1]}, times=30, level=0.8)
    assert_allclose(table[BOUNDS].iloc[0], [survival.mean(), *np.quantile(survival, [0.1, 0.9])])


def test_the_engines_agree_on_an_interval_for_survival():
    delta = eyes_fit("weibull").predict({"trt": [1]}, times=30)
    posterior = eyes_fit("bayes").predict({"trt": [1]}, times=30)
    assert_allclose(delta[BOUNDS], posterior[BOUNDS], atol=0.008)


def test_the_engines_agree_on_kendall_tau():
    assert_allclose(eyes_fit("weibull").kendall_tau(), eyes_fit("bayes").kendall_tau(), atol=0.02)


def test_hazard_ratios_are_exponentiated_coefficients():
    fit = eyes_fit("weibull")
    assert_allclose(fit.hazard_ratios(), np.exp(fit.summary()[BOUNDS][:1]), rtol=1e-6)


def test_gamma_frailties_are_conjugate():
    fit = eyes_fit("weibull")
    eyes = bf.load_dataset("retinopathy")
    beta, shape, scale, theta = fit.summary().estimate
    sums = eyes.assign(s=(eyes.time / scale) ** shape * np.exp(beta * eyes.trt)).groupby("id")[["status", "s"]].sum()
    law = stats.gamma(1 / theta + sums.status, scale=1 / (1 / theta + sums.s))
    assert_allclose(fit.frailties(), np.column_stack([law.mean(), *law.interval(0.95)]), rtol=1e-9)
    assert fit.frailties().index.equals(sums.index)
    assert_allclose(eyes_fit("bayes").frailties().estimate, law.mean(), rtol=0.06)


ROWS = pd.DataFrame({"extra": list("abc"), "id": [5, -1, 5], "trt": [0, 0, 1]}, index=list("xyz"))  # -1 is unknown
kinds = pytest.mark.parametrize("kind", ["survival", "hazard", "cumhaz", "rmst"])


@engines
@kinds
def test_a_prediction_has_a_line_for_each_row_and_time(kind, engine):
    table = eyes_fit(engine).predict(ROWS, times=[5, 40], kind=kind)
    assert list(table) == ["row", "time", *BOUNDS]
    assert table.row.tolist() == list("xxyyzz")


@engines
@kinds
def test_a_conditional_estimate_is_inside_its_interval(kind, engine):
    table = eyes_fit(engine).predict(ROWS, times=[5, 40], kind=kind, conditional=True)
    assert table.estimate.between(table.lower, table.upper, inclusive="neither").all()


@engines
@kinds
def test_only_an_unknown_cluster_gets_the_marginal_prediction(kind, engine):
    marginal = eyes_fit(engine).predict(ROWS, times=[5, 40], kind=kind)
    conditional = eyes_fit(engine).predict(ROWS, times=[5, 40], kind=kind, conditional=True)
    assert np.isclose(marginal.estimate, conditional.estimate).tolist() == [False, False, True, True, False, False]


@engines
def test_survival_at_time_zero_is_certain(engine):
    assert eyes_fit(engine).predict(ROWS, times=0)[BOUNDS].eq(1).all(axis=None)


@engines
def test_adjusted_survival_averages_the_rows_fitted(engine):
    fit = eyes_fit(engine)
    assert_allclose(fit.adjusted_survival([5, 40]).estimate, fit.predict(times=[5, 40]).groupby("time").estimate.mean())


@engines
def test_adjusting_by_the_only_covariate_is_predicting(engine):
    fit = eyes_fit(engine)
    expected = fit.predict({"trt": [0, 1]}, times=40)
    assert_allclose(fit.adjusted_survival(40, by="trt")[BOUNDS], expected[BOUNDS], rtol=1e-6)


@engines
def test_a_fit_counts_its_data(engine):
    fit = eyes_fit(engine)
    assert (fit.n_obs, fit.n_events, fit.n_clusters, fit.n_dropped) == (394, 155, 197, 0)


VETERAN = bf.load_dataset("veteran")


@pytest.fixture(scope="module")
def by_cell_type():
    return bf.fitfrail("Surv(time, status) ~ karno + celltype", VETERAN, baseline="weibull")


def test_standardizing_puts_every_row_in_the_group(by_cell_type):
    as_large = by_cell_type.predict(VETERAN.assign(celltype="large"), times=90)
    assert_allclose(by_cell_type.adjusted_survival(90, by="celltype").estimate[1], as_large.estimate.mean())


@pytest.mark.parametrize(
    ("by", "standardize"), [("celltype", False), ("prior", True)], ids=["not standardized", "not in the model"]
)
def test_otherwise_a_group_averages_its_own_rows(by, standardize, by_cell_type):
    expected = by_cell_type.predict(times=90).estimate.groupby(VETERAN[by]).mean()
    assert_allclose(by_cell_type.adjusted_survival(90, by, standardize=standardize).estimate, expected)


GOOD_ROW = pd.DataFrame({"karno": [50], "celltype": ["large"], "prior": [10], "trt": [1]})
FAULTS = {
    "'celltype' has the level 'giant'": GOOD_ROW.assign(celltype="giant"),
    "'prior' has the level 5": GOOD_ROW.assign(prior=5),
    "'trt' has the stratum 3": GOOD_ROW.assign(trt=3),
    "'karno' is missing": GOOD_ROW.assign(karno=np.nan),
    "'karno' must be numeric": GOOD_ROW.assign(karno="high"),
    "no column 'karno'": GOOD_ROW.drop(columns="karno"),
}


@pytest.mark.parametrize("message", FAULTS)
def test_faulty_new_data_are_refused(message):
    fit = bf.fitfrail("Surv(time, status) ~ karno + celltype + C(prior) + strata(trt)", VETERAN)
    with pytest.raises(bf.DataError, match=message):
        fit.predict(FAULTS[message].to_dict("list"), times=10)


def test_memory_does_not_grow_with_rows_times_draws():
    fit = eyes_fit("bayes")
    tracemalloc.start()
    fit.predict({"trt": np.linspace(0, 1, 5000)}, times=20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5000 * 4000 * 8 / 3


@pytest.mark.parametrize("kind", ["mean", "median"])
def test_life_is_infinite_past_a_spline_hazard_that_ends_at_zero(kind):
    fit = eyes_fit("spline")
    assert fit.summary().estimate["rate[7]"] == 0
    assert fit.residual_life(70, {"trt": [0]}, kind=kind).estimate[0] == np.inf
