"""Incidence and mean curves of many rows, which are interpolated, against each row's own and against quadrature."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import RECURRENT, competing, joint, patients, two_events
from joint_oracle import Oracle
from numpy.testing import assert_allclose
from scipy import special

import bayesfrail as bf
from bayesfrail.results.hazards import interpolation
from bayesfrail.results.hazards.multi_event import factorized
from bayesfrail.results.hazards.predictor_grid import PredictorGrid

RIGHT = "x + arm + cluster(family)"
DATA = two_events(competing(RIGHT), 400)
TIED = DATA.assign(time=np.ceil(2 * DATA["time"]) / 2)
WIDE = {"relapse::beta": 0.8, "theta": 1.5, "death::loading": -0.5}
BY_CENTRE = competing("x + (1 | centre) + cluster(family)")
CENTRES = two_events(BY_CENTRE, 200, truth={"relapse::sd": 1, "death::sd": 1, "death::scale": 3})
THREE = DATA.assign(cause=DATA["cause"].mask((DATA["cause"] == 1) & (DATA["id"] % 3 == 0), 3), x=DATA["x"] / 3)
STEPS = {"baseline": "nonparametric"}
MODELS = {
    "gamma": (competing(RIGHT), DATA, {}),
    "negative loading": (competing(RIGHT), two_events(competing(RIGHT), 400, truth=WIDE), {}),
    "inverse Gaussian": (competing(RIGHT), DATA, {"frailty": "invgauss", "baseline": "gompertz"}),
    "stable": (competing(RIGHT, "arm + cluster(family)"), DATA, {"frailty": "posstab", "loadings": {"death": 1}}),
    "strata and a shape": (competing("x + strata(centre % 2); shape ~ arm"), DATA, {}),
    "changing effect": (competing("x + tve(arm, knots=[1])"), DATA, {}),
    "three causes": (competing("x + arm") | {"other": "Surv(time, cause == 3) ~ x"}, THREE, {}),
    "recurrences": (joint("x + arm + cluster(id)"), two_events(joint(), 200, **RECURRENT), RECURRENT),
    "steps": (competing("x + arm"), DATA.head(150), STEPS),
    "tied steps": (competing(RIGHT), TIED, STEPS | {"loadings": {"death": 0.5}}),
}
CALLS = {
    "incidence": lambda fit: fit.predict(times=[0, 0.01, 4], kind="incidence"),
    "from a start": lambda fit: fit.predict(times=3, start=0.5, kind="incidence"),
    "mean incidence": lambda fit: fit.contrast("arm", times=[0, 0.01, 4], kind="incidence", scale="ratio"),
    "mean area": lambda fit: fit.contrast("arm", times=3, kind="rmst", discount=0.1, scale="ratio"),
    "Brier score": lambda fit: fit.brier([1, 3]),
}


@cache
def fitted(model):
    formulas, data, options = MODELS[model]
    return bf.fitfrail(formulas, data, **{"baseline": "weibull"} | options)


@cache
def centres_fit():
    return bf.fitfrail(BY_CENTRE, CENTRES, baseline="weibull")


def both_ways(call, monkeypatch):
    """Return the result of a call, and then its result from each row's own quadrature."""
    quick = call()
    monkeypatch.setattr(interpolation, "MIN_ROWS_TO_INTERPOLATE", np.inf)
    monkeypatch.setattr(factorized, "_MAX_FRAILTY_NODES", 0)
    return quick, call()


def assert_same_table(found, exact):
    assert_allclose(found["estimate"], exact["estimate"], rtol=1e-6)
    if "upper" in exact:
        assert_allclose(found["upper"] - found["lower"], exact["upper"] - exact["lower"], rtol=1e-4)


@pytest.mark.parametrize("model", MODELS)
def test_many_rows_have_the_results_of_each_alone(model, monkeypatch):
    calls = [call for name, call in CALLS.items() if model != "recurrences" or name != "from a start"]
    grids = []
    rows_at_nodes = PredictorGrid.rows_at_nodes
    monkeypatch.setattr(PredictorGrid, "rows_at_nodes", lambda grid: grids.append(grid) or rows_at_nodes(grid))
    for found, exact in zip(*both_ways(lambda: [call(fitted(model)) for call in calls], monkeypatch)):
        assert_same_table(found, exact)
    assert grids


@pytest.mark.parametrize("model", ["gamma", "tied steps"])
def test_every_draw_keeps_its_place(model, monkeypatch):
    def draws():
        return fitted(model).contrast("arm", times=3, kind="incidence", draws=70, seed=1)

    assert_allclose(*both_ways(draws, monkeypatch), atol=1e-7)


def test_an_extreme_row_leaves_the_others_accurate(monkeypatch):
    rows = DATA.assign(x=np.append(DATA["x"][1:], 60))
    assert_same_table(*both_ways(lambda: fitted("gamma").predict(rows, times=2, kind="incidence"), monkeypatch))


def test_a_tiny_incidence_keeps_its_precision(monkeypatch):
    assert_same_table(*both_ways(lambda: fitted("changing effect").predict(times=1e-12, kind="incidence"), monkeypatch))


def test_a_tiny_mean_survival_keeps_its_precision(monkeypatch):
    def survival():
        return fitted("changing effect").adjusted_survival([1, 40])

    found, exact = both_ways(survival, monkeypatch)
    assert exact["estimate"].min() < 1e-4
    assert_same_table(found, exact)


@pytest.mark.parametrize("start", [0, 0.5])
def test_unknown_groups_and_a_frailty_give_the_results_of_each_row_alone(start, monkeypatch):
    def incidence(rows):
        return centres_fit().predict(rows, times=2, start=start, kind="incidence")

    among_many = incidence(CENTRES).head(4)
    alone, exact = both_ways(lambda: incidence(CENTRES.head(2)), monkeypatch)
    assert_same_table(among_many, exact)
    assert_same_table(alone, exact)


def test_unknown_groups_and_a_frailty_give_the_fourfold_integral():
    fit = centres_fit()
    values = fit.summary()["estimate"]
    nodes, weights = special.roots_hermitenorm(24)
    log_frailty = np.linspace(-60, 5, 400)
    density = np.exp((log_frailty - np.exp(log_frailty)) / values["theta"])
    points, time_weights = special.roots_legendre(60)
    share = (points + 1) / 2
    times = 2 * share**4
    x = CENTRES["x"].iloc[0]

    def survival_and_density(name, loading):
        """Return them given the frailty, ``(n_frailties, n_times)``, averaged over the centre's effect."""
        shape = values[f"{name}::shape"]
        effects = values[f"{name}::beta[x]"] * x + values[f"{name}::sd[1|centre]"] * nodes
        risk = np.exp(loading * log_frailty[:, None, None] + effects)
        cumhaz = risk * (times[:, None] / values[f"{name}::scale"]) ** shape
        given_effect = np.array([np.exp(-cumhaz), np.exp(-cumhaz) * cumhaz * shape / times[:, None]])
        return given_effect @ weights / weights.sum()

    _, relapses = survival_and_density("relapse", 1)
    alive, _ = survival_and_density("death", values["death::loading"])
    expected = density / density.sum() @ (relapses * alive) @ (4 * share**3 * time_weights)
    found = fit.predict(times=2, kind="incidence", event="relapse")["estimate"]
    assert_allclose(found.iloc[0], expected, rtol=1e-5)


def test_a_row_among_many_has_the_double_integral():
    formulas = competing("x + cluster(family)")
    fit = bf.fitfrail(formulas, DATA, baseline="weibull")
    oracle = Oracle(fit.summary()["estimate"], fit.formula, fit.frailty)
    found = fit.predict(DATA.sort_values("x"), times=3, kind="incidence").head(2)["estimate"]
    assert_allclose(found, [oracle.incidence(name, DATA["x"].min(), 3) for name in formulas], rtol=1e-6)


@pytest.mark.parametrize(
    ("right", "baseline"),
    [("x + arm", "nonparametric"), ("x + (1 | centre) + cluster(family)", "weibull")],
)
def test_the_mean_survival_of_one_event_is_the_mean_of_the_rows(right, baseline):
    fit = bf.fitfrail(f"Surv(time, cause > 0) ~ {right}", CENTRES, baseline=baseline)
    by_row = fit.predict(times=[0.1, 1, 4]).groupby("time")["estimate"].mean()
    assert_allclose(fit.adjusted_survival([0.1, 1, 4])["estimate"], by_row, rtol=1e-6)


def spread_rows(low, high):
    return patients(600).assign(x=np.linspace(low, high, 600))


@pytest.mark.parametrize(
    ("right", "data", "options"),
    [
        ("", DATA.head(60), {}),
        ("", TIED, {}),
        (" + cluster(family)", TIED, {"fixed": {"relapse::beta[x]": 1, "theta": 0.1}, "loadings": {"death": 0.3}}),
    ],
    ids=["untied", "tied", "frailty"],
)
def test_a_step_that_leaves_no_survivors_goes_to_its_own_cause(right, data, options, monkeypatch):
    fit = bf.fitfrail(competing(f"x{right}", f"1{right}"), data, **{"fixed": {"relapse::beta[x]": 1}} | options)
    found, exact = both_ways(lambda: fit.predict(spread_rows(6, 12), times=2, kind="incidence"), monkeypatch)
    assert_allclose(found["estimate"], exact["estimate"], rtol=1e-6, atol=1e-9)


def test_incidence_is_zero_until_the_first_step_after_the_start():
    options = {"fixed": {"relapse::beta[x]": 1, "theta": 0.1}, "loadings": {"death": 0.3}}
    fit = bf.fitfrail(competing("x + cluster(family)", "1 + cluster(family)"), TIED, **options)
    found = fit.predict(spread_rows(-1.5, 0.5), times=[3.001, 5], start=3, kind="incidence").query("time < 5")
    assert not found[["estimate", "lower", "upper"]].any(axis=None)


def test_the_lowest_of_widely_spread_rows_keep_their_precision(monkeypatch):
    fit = bf.fitfrail(competing("x", "1"), DATA, baseline="weibull", fixed={"relapse::beta[x]": 1})
    assert_same_table(*both_ways(lambda: fit.predict(spread_rows(-15, 15), times=1e-9, kind="incidence"), monkeypatch))


def test_a_coefficient_of_zero_keeps_its_uncertainty(monkeypatch):
    mirrored = pd.concat([DATA, DATA.assign(x=-DATA["x"])], ignore_index=True)
    fit = bf.fitfrail(competing("x"), mirrored, baseline="weibull")
    rows = spread_rows(-0.02, 0.02)
    assert_same_table(*both_ways(lambda: fit.predict(rows, times=2, kind="incidence"), monkeypatch))


def test_a_high_risk_is_accurate_when_groups_differ_vastly(monkeypatch):
    fixed = {"relapse::beta[x]": 1, "relapse::sd[1|centre]": 7}
    fit = bf.fitfrail(competing("x + (1 | centre)", "1"), CENTRES, baseline="weibull", fixed=fixed)
    found, exact = both_ways(lambda: fit.predict(DATA.head(1).assign(x=15), times=4, kind="incidence"), monkeypatch)
    assert_allclose(found["estimate"], exact["estimate"], rtol=1e-6)
