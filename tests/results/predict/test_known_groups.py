"""The curves of a known centre, whichever way the fit treats its effect."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import QUIET
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayesfrail as bf

BOUNDS = ["estimate", "lower", "upper"]
INTEGRATED = "Surv(time) ~ x + (1 | centre)"
NEW = pd.DataFrame({"x": [0, 1, 0], "centre": [2, 5, 99]})


@cache
def in_centres(count, size, sd):
    """Exponential lives, and each centre's true effect."""
    rng = np.random.default_rng(1)
    centre = np.arange(count * size) // size
    effect = rng.normal(0, sd, count)
    x = rng.normal(size=len(centre))
    time = rng.exponential(np.exp(-effect[centre] - 0.3 * x))
    return pd.DataFrame({"id": np.arange(len(centre)), "centre": centre, "x": x, "time": time}), effect


@cache
def fitted(engine, latent):
    rows, _ = in_centres(12, 60, 0.7)
    formula, options = (f"{INTEGRATED} + cluster(id)", {"frailty": "none"}) if latent else (INTEGRATED, {})
    if engine == "bayes":
        return bf.fitbayes(formula, rows, **options, **QUIET)
    return bf.fitfrail(formula, rows, baseline=engine, **options)


@pytest.mark.parametrize("engine", ["weibull", "nonparametric", "bayes"])
@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.predict(NEW, times=[0.3, 1], conditional=True),
        lambda fit: fit.predict(NEW, start=0.3, times=1, kind="incidence", conditional=True),
        lambda fit: fit.predict(NEW, times=1, kind="rmst", conditional=True),
        lambda fit: fit.predict(NEW[:2], times=1, kind="hazard", conditional=True),
        lambda fit: fit.residual_life(0.2, NEW, kind="median", conditional=True),
        lambda fit: fit.adjusted_survival(0.5, by="centre"),
    ],
    ids=["survival", "incidence", "rmst", "hazard", "median", "adjusted"],
)
def test_it_does_not_matter_which_term_is_integrated_out(engine, ask):
    assert_allclose(ask(fitted(engine, False))[BOUNDS], ask(fitted(engine, True))[BOUNDS], rtol=0.04, atol=0.01)


@pytest.mark.parametrize(("count", "size", "sd"), [(200, 30, 0.5), (600, 2, 1.0)], ids=["centres", "pairs"])
def test_a_centres_band_holds_its_true_curve(count, size, sd):
    rows, effect = in_centres(count, size, sd)
    fit = bf.fitfrail(INTEGRATED, rows, baseline="weibull")
    band = fit.predict({"x": np.zeros(count), "centre": np.arange(count)}, times=1, conditional=True)
    assert 0.91 < pd.Series(np.exp(-np.exp(effect))).between(band["lower"], band["upper"]).mean() < 0.98


def test_with_known_parameters_the_curve_is_that_of_the_effects_conditional_law():
    rows, _ = in_centres(12, 60, 0.7)
    fit = bf.fitbayes(INTEGRATED, rows, baseline="exponential", fixed={"beta": 0.3, "sd": 0.7}, **QUIET)
    own = rows.query("centre == 2")
    effect = np.linspace(-4, 4, 2001)
    rate = fit.idata.posterior["rate"].to_numpy().reshape(-1, 1)
    exposure = (own["time"] * np.exp(0.3 * own["x"])).sum()
    log_density = len(own) * effect - rate * exposure * np.exp(effect) + stats.norm.logpdf(effect, scale=0.7)
    weights = np.exp(log_density - log_density.max(axis=1, keepdims=True))
    weights /= integrate.trapezoid(weights, axis=1)[:, None]
    survival = np.exp(-rate * np.exp(effect))
    bounds = np.quantile(survival, [0.025, 0.975], weights=weights, method="inverted_cdf")
    expected = [np.average(survival, weights=weights), *bounds]
    assert_allclose(fit.predict(NEW[:1], times=1, conditional=True)[BOUNDS].iloc[0], expected, atol=0.005)


def test_a_centres_curve_does_not_depend_on_the_other_rows_asked_for():
    fit = fitted("bayes", False)
    assert_allclose(fit.predict(NEW[1:2], times=1, conditional=True), fit.predict(NEW, times=1, conditional=True)[1:2])


def test_under_cluster_the_band_is_that_of_a_new_members_curve():
    rows, _ = in_centres(12, 60, 0.7)
    clustered = bf.fitfrail("Surv(time) ~ x + cluster(centre)", rows, baseline="weibull", frailty="lognormal")
    member, centre = (fit.predict(NEW[:2], times=1, conditional=True) for fit in (clustered, fitted("weibull", False)))
    assert_allclose(member["estimate"], centre["estimate"], rtol=1e-5)
    assert (member["upper"] - member["lower"] < 0.7 * (centre["upper"] - centre["lower"])).all()


@pytest.mark.parametrize(
    "formula",
    [
        INTEGRATED,
        "Surv(time) ~ x + cluster(centre)",
        "Surv(time) ~ x + (1 + x || centre)",
        "Surv(time) ~ x + teaching + strata(region) + cluster(centre)",
        "Surv(time) ~ x + (1 | region) + cluster(centre)",
        {"odd": "Surv(time, id % 2) ~ x + (1 | centre)", "even": "Surv(time, 1 - id % 2) ~ x + (1 | region)"},
    ],
    ids=str,
)
@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.filterwarnings("ignore:The p-values and intervals of .* rest on only")
def test_a_centres_adjusted_curve_is_the_mean_of_its_conditional_predictions(formula, standardize):
    rows, _ = in_centres(12, 60, 0.7)
    rows = rows.assign(teaching=rows["centre"] % 2, region=rows["centre"] // 3)
    fit = bf.fitfrail(formula, rows, baseline="exponential")
    curves = fit.adjusted_survival(1, by="centre", standardize=standardize)
    subjects = rows.assign(centre=5, teaching=1, region=1) if standardize else rows.query("centre == 5")
    assert_allclose(curves["estimate"][5], fit.predict(subjects, times=1, conditional=True)["estimate"].mean())


@pytest.mark.parametrize("term", ["(1 | centre)", "cluster(centre)"])
def test_large_centres_adjusted_curves_are_near_their_true_ones(term):
    rows, effect = in_centres(6, 1000, 1.0)
    curves = bf.fitfrail(f"Surv(time) ~ x + {term}", rows, baseline="weibull").adjusted_survival(1, by="centre")
    truth = np.exp(-np.exp(effect[:, None] + 0.3 * rows["x"].to_numpy())).mean(axis=1)
    assert_allclose(curves["estimate"], truth, atol=0.035)  # three standard errors


@pytest.mark.filterwarnings("ignore:The p-values and intervals of .* rest on only")
def test_a_covariate_that_differs_in_every_centre_takes_no_centres_effect():
    rows, _ = in_centres(12, 60, 0.7)
    fit = bf.fitfrail("Surv(time) ~ beds + (1 | centre)", rows.assign(beds=rows["centre"] + 1), baseline="exponential")
    expected = fit.predict({"beds": np.arange(1, 13)}, times=1)
    assert_allclose(fit.adjusted_survival(1, by="beds")[BOUNDS], expected[BOUNDS])
