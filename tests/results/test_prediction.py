"""Predictions, residual life, frailties and plots."""

import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import FRAILTIES, LAWS, SIMULATED, eyes_fit, simulate
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayesfrail as bf

BOUNDS = ["estimate", "lower", "upper"]
ENGINES = ["bayes", "weibull", "spline", "nonparametric", "score"]


@pytest.mark.parametrize("frailty", FRAILTIES)
def test_predictions_agree_with_direct_simulation(frailty):
    data = simulate(300, 3, frailty)
    fit = bf.fitfrail(SIMULATED, data, baseline="weibull", frailty=frailty)
    (beta, shape, scale, theta), rng = fit.summary().estimate, np.random.default_rng(0)
    w = bf.frailty_law(frailty, theta).rvs(400_000, rng)
    t = scale * (rng.standard_exponential(len(w)) / w / np.exp(beta * 0.5)) ** (1 / shape)
    own = data[data.family == data.groupby("family").status.sum().idxmax()]
    evidence = own.status.sum() * np.log(w) - w * ((own.time / scale) ** shape * np.exp(beta * own.Z1)).sum()
    new = {"Z1": [0.5], "family": [own.family.iloc[0]]}
    for conditional, weights in ((False, np.ones(len(w))), (True, np.exp(evidence - evidence.max()))):
        survival, rmst = (
            fit.predict(new, times=[1, 3], kind=kind, conditional=conditional).estimate for kind in ("survival", "rmst")
        )
        assert_allclose(survival, [np.average(t > x, weights=weights) for x in (1, 3)], atol=0.004)
        assert_allclose(rmst, [np.average(np.minimum(t, x), weights=weights) for x in (1, 3)], rtol=0.005)
        late = fit.residual_life(1, new, kind="percentile", p=0.7, conditional=conditional).estimate[0]
        assert_allclose(np.average(t < 1 + late, weights=weights * (t > 1)), 0.7, atol=0.005)
    assert_allclose(
        fit.residual_life(1, new, conditional=True).estimate, np.average(t - 1, weights=weights * (t > 1)), rtol=0.015
    )
    expected = [np.average(w, weights=weights), *np.quantile(w, [0.025, 0.975], weights=weights, method="inverted_cdf")]
    assert_allclose(fit.frailties().loc[new["family"][0]], expected, rtol=0.06)


@pytest.mark.parametrize("effects", ["ph", "aft"])
@pytest.mark.parametrize("baseline", [*LAWS, "piecewise", "spline"])
def test_the_kinds_of_prediction_agree(baseline, effects):
    law = bf.lifetime(baseline, **LAWS[baseline]) if baseline in LAWS else bf.lifetime("weibull", **LAWS["weibull"])
    data = simulate(1500, 2, "pvf", baseline=law, effects=effects)
    fit, new = bf.fitfrail(SIMULATED, data, baseline=baseline, effects=effects, frailty="pvf"), {"Z1": [0.4]}
    times = np.linspace(0, 2, 4001) ** 2
    survival, hazard, cumhaz = (
        fit.predict(new, times=times, kind=kind).estimate for kind in ("survival", "hazard", "cumhaz")
    )
    assert_allclose(survival, np.exp(-cumhaz))
    assert_allclose(integrate.trapezoid(hazard[1:], times[1:]), cumhaz.iloc[-1], rtol=1e-3)
    assert_allclose(fit.predict(new, times=4, kind="rmst").estimate, integrate.trapezoid(survival, times), rtol=1e-6)
    median = fit.residual_life(4, new, kind="median").estimate[0]
    assert_allclose(fit.predict(new, times=4 + median).estimate, survival.iloc[-1] / 2, rtol=1e-8)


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
def test_mean_residual_life_is_the_area_under_the_curve(baseline, frailty, theta):
    law = (
        bf.lifetime("loglogistic", shape=3, scale=3)
        if baseline == "loglogistic"
        else bf.lifetime("weibull", shape=1.6, scale=3)
    )
    data = simulate(4000, 2, frailty, theta=theta, baseline=law, effects="ph")
    fit, new = bf.fitfrail(SIMULATED, data, baseline=baseline, frailty=frailty, effects="ph"), {"Z1": [0.0]}
    for life in (0, 5):
        x = np.linspace(-25, 400, 85001)
        curve = fit.predict(new, times=[life, *(life + np.exp(x))]).estimate.to_numpy()
        assert_allclose(fit.residual_life(life, new).estimate, curve[1:] @ np.exp(x) * 0.005 / curve[0], rtol=2e-5)


def test_a_mean_that_does_not_exist():
    new = {"trt": [0], "id": [bf.load_dataset("retinopathy").groupby("id").status.sum().idxmax()]}
    mle, posterior = eyes_fit("weibull"), eyes_fit("bayes")
    assert mle.residual_life(10, new).estimate[0] == np.inf
    assert np.isfinite(mle.residual_life(10, new, conditional=True)[BOUNDS]).all().all()
    share = float((posterior.idata.posterior["shape"] <= posterior.idata.posterior["theta"]).mean())
    with pytest.warns(bf.DataWarning, match=f"infinite in up to {100 * share:.3g}%"):
        assert posterior.residual_life(10, new).infinite_share[0] == share
    assert list(posterior.residual_life(10, new, kind="median")) == ["row", "life", *BOUNDS]


def test_no_frailty_residual_life_is_residlife():
    fit = bf.fitfrail("Surv(years, status) ~ hormon", bf.load_dataset("gbsg"), baseline="weibull")
    beta, shape, scale = fit.summary().estimate
    expected = bf.residlife(
        [0, 4, 300], "weibull", {"shape": shape, "scale": scale * np.exp(-beta / shape)}, kind="all"
    )
    for kind in ("mean", "median"):
        assert_allclose(fit.residual_life([0, 4, 300], {"hormon": [1]}, kind=kind).estimate, expected[kind], rtol=1e-8)


def test_intervals_follow_the_draws_and_the_covariance():
    posterior, new = eyes_fit("bayes"), {"trt": [1]}
    beta, shape, scale, theta = (
        posterior.idata.posterior[name].values.ravel() for name in ("beta", "shape", "scale", "theta")
    )
    draws = (1 + theta * (30 / scale) ** shape * np.exp(beta)) ** (-1 / theta)
    assert_allclose(
        posterior.predict(new, times=30, level=0.8)[BOUNDS].iloc[0], [draws.mean(), *np.quantile(draws, [0.1, 0.9])]
    )
    assert_allclose(
        eyes_fit("weibull").predict(new, times=30)[BOUNDS], posterior.predict(new, times=30)[BOUNDS], atol=0.008
    )
    assert_allclose(eyes_fit("weibull").kendall_tau(), posterior.kendall_tau(), atol=0.02)
    assert_allclose(eyes_fit("weibull").hazard_ratios(), np.exp(eyes_fit("weibull").summary()[BOUNDS][:1]), rtol=1e-6)


def test_gamma_frailties_are_conjugate():
    fit, eyes = eyes_fit("weibull"), bf.load_dataset("retinopathy")
    beta, shape, scale, theta = fit.summary().estimate
    sums = eyes.assign(s=(eyes.time / scale) ** shape * np.exp(beta * eyes.trt)).groupby("id")[["status", "s"]].sum()
    law = stats.gamma(1 / theta + sums.status, scale=1 / (1 / theta + sums.s))
    assert_allclose(fit.frailties(), np.column_stack([law.mean(), *law.interval(0.95)]), rtol=1e-9)
    assert fit.frailties().index.equals(sums.index)
    assert_allclose(eyes_fit("bayes").frailties().estimate, law.mean(), rtol=0.06)


@pytest.mark.parametrize("engine", ENGINES)
def test_every_fit_answers_alike(engine):
    fit = eyes_fit(engine)
    new = pd.DataFrame({"extra": list("abc"), "id": [5, -1, 5], "trt": [0, 0, 1]}, index=list("xyz"))
    for kind in ("survival", "hazard", "cumhaz", "rmst"):
        marginal, conditional = (fit.predict(new, times=[5, 40], kind=kind, conditional=c) for c in (False, True))
        assert list(marginal) == ["row", "time", *BOUNDS]
        assert marginal.row.tolist() == list("xxyyzz")
        assert ((conditional.lower < conditional.estimate) & (conditional.estimate < conditional.upper)).all()
        assert np.isclose(marginal.estimate, conditional.estimate).tolist() == [False, False, True, True, False, False]
    assert fit.predict(new, times=0)[BOUNDS].eq(1).all().all()
    assert_allclose(fit.adjusted_survival([5, 40]).estimate, fit.predict(times=[5, 40]).groupby("time").estimate.mean())
    assert_allclose(
        fit.adjusted_survival(40, by="trt")[BOUNDS], fit.predict({"trt": [0, 1]}, times=40)[BOUNDS], rtol=1e-6
    )
    assert (fit.n_obs, fit.n_events, fit.n_clusters, fit.n_dropped) == (394, 155, 197, 0)
    for name in [name for name in dir(fit) if name.startswith("plot_")]:
        ax = plt.subplots()[1]
        assert getattr(fit, name)(ax=ax) is ax
        assert ax.lines
        ax.figure.canvas.draw()


def test_adjusting_sets_or_selects_the_group():
    data = bf.load_dataset("veteran")
    fit = bf.fitfrail("Surv(time, status) ~ karno + celltype", data, baseline="weibull")
    assert_allclose(
        fit.adjusted_survival(90, by="celltype").estimate[1],
        fit.predict(data.assign(celltype="large"), times=90).estimate.mean(),
    )
    for by, standardize in (("celltype", False), ("prior", True)):
        assert_allclose(
            fit.adjusted_survival(90, by, standardize=standardize).estimate,
            fit.predict(times=90).estimate.groupby(data[by]).mean(),
        )


def test_new_data_are_checked():
    fit = bf.fitfrail("Surv(time, status) ~ karno + celltype + C(prior) + strata(trt)", bf.load_dataset("veteran"))
    good = {"karno": [50], "celltype": ["large"], "prior": [10], "trt": [1]}
    faults = [
        ({"celltype": ["giant"]}, "'celltype' has the level 'giant'"),
        ({"prior": [5]}, "'prior' has the level 5"),
        ({"trt": [3]}, "'trt' has the stratum 3"),
        ({"karno": [np.nan]}, "'karno' is missing"),
        ({"karno": ["high"]}, "'karno' must be numeric"),
    ]
    for change, message in faults:
        with pytest.raises(bf.DataError, match=message):
            fit.predict(good | change, times=10)
    with pytest.raises(bf.DataError, match="no column 'karno'"):
        fit.predict({name: good[name] for name in list(good)[1:]}, times=10)


def test_memory_does_not_grow_with_rows_times_draws():
    fit = eyes_fit("bayes")
    tracemalloc.start()
    fit.predict({"trt": np.linspace(0, 1, 5000)}, times=20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5000 * 4000 * 8 / 3


def test_labels_stay_text():
    data = simulate(20).assign(
        g=lambda d: np.where(d.rep == 1, "<b>a</b>", r"$\nosuch$"), family=lambda d: "$_" + d.family.astype(str) + "^$"
    )
    fit, curve = (
        bf.fitfrail("Surv(time, status) ~ g + cluster(family)", data),
        bf.kaplan_meier("Surv(time, status) ~ g", data),
    )
    for shown in (fit, curve):
        assert "&lt;b&gt;" in shown._repr_html_()
        assert "<b>" not in shown._repr_html_()
    for ax in (fit.plot_survival(), fit.plot_frailties(), fit.plot_loglog("g"), curve.plot()):
        ax.figure.canvas.draw()  # raises if a label is typeset as mathematics
    assert len(bf.plot_frailty_laws().lines) == 5


def test_a_spline_hazard_that_ends_at_zero_has_no_mean():
    fit = eyes_fit("spline")
    assert fit.summary().estimate["rate[7]"] == 0
    assert [fit.residual_life(70, {"trt": [0]}, kind=kind).estimate[0] for kind in ("mean", "median")] == [np.inf] * 2
