"""What a cure model answers, against the model written out plainly."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from cure_oracle import FORMULA, RIGHT, TRUTH, Oracle, design, families
from helpers import SAVED
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import bayesfrail as bf

LAWS = ["none", "gamma", "invgauss", "lognormal"]
NEW = pd.DataFrame({"x": [0.4], "z": [1]})
TIMES = np.array([0.01, 1.0, 4.0, 30.0])
CLUSTERS = {"new": None, "small": 2, "large": 5}

laws = pytest.mark.parametrize("law", LAWS)
clusters = pytest.mark.parametrize("cluster", CLUSTERS.values(), ids=CLUSTERS)


@cache
def fitted(law):
    fit = bf.fitfrail(FORMULA, families(), baseline="weibull", frailty=law)
    return fit, Oracle(dict(fit.summary()["estimate"]), law)


def asked(cluster):
    return {"newdata": NEW} if cluster is None else {"newdata": NEW.assign(id=cluster), "conditional": True}


def curves(oracle, cluster):
    """The survival function and the density of the new subject."""
    chances = oracle.frailty()[1] if cluster is None else oracle.given(families().query(f"id == {cluster}"))
    return (
        np.vectorize(lambda time: oracle.survival(NEW, [time])[0] @ chances),
        np.vectorize(lambda time: oracle.density(NEW, [time])[0] @ chances),
    )


@laws
@clusters
def test_every_kind_of_curve_is_the_mixtures(law, cluster):
    fit, oracle = fitted(law)
    survival, density = curves(oracle, cluster)
    expected = {
        "survival": survival(TIMES),
        "cumhaz": -np.log(survival(TIMES)),
        "incidence": 1 - survival(TIMES),
        "hazard": density(TIMES) / survival(TIMES),
        "cure": oracle.cure(NEW) / survival(TIMES),
        "rmst": [integrate.quad(survival, 0, time)[0] for time in TIMES],
    }
    for kind, values in expected.items():
        table = fit.predict(times=TIMES, kind=kind, **asked(cluster))
        assert_allclose(table["estimate"], values, rtol=1e-7, err_msg=kind)
        assert (table["lower"] <= table["estimate"]).all() and (table["estimate"] <= table["upper"]).all(), kind


@clusters
def test_a_later_start_is_for_those_still_alive(cluster):
    fit, oracle = fitted("gamma")
    survival, _ = curves(oracle, cluster)
    found = [fit.predict(times=6, start=2, kind=kind, **asked(cluster))["estimate"] for kind in ("survival", "rmst")]
    assert_allclose(np.ravel(found), np.array([survival(6), integrate.quad(survival, 2, 6)[0]]) / survival(2))


@laws
@clusters
def test_the_curves_level_off_at_the_cure(law, cluster):
    fit, oracle = fitted(law)
    far = {"times": [1e30, 1e300], **asked(cluster)}
    assert_allclose(fit.predict(**far)["estimate"], oracle.cure(NEW)[0])
    assert_allclose(fit.predict(kind="cure", **far)[["estimate", "lower", "upper"]], 1, atol=1e-6)
    assert_allclose(fit.predict(kind="hazard", **far)["estimate"], 0, atol=1e-30)


def test_the_chance_of_cure_at_time_zero_is_the_summarys():
    fit, _ = fitted("gamma")
    at_zero = fit.predict({"x": [3.0], "z": [0]}, times=0, kind="cure")[["estimate", "lower", "upper"]]
    assert_allclose(at_zero.iloc[0], fit.summary().loc["cure", ["estimate", "lower", "upper"]], rtol=0.01)


@laws
@clusters
@pytest.mark.parametrize("life", [0.0, 1.0])
def test_a_percentile_that_is_reached_inverts_the_curve(law, cluster, life):
    fit, oracle = fitted(law)
    survival, _ = curves(oracle, cluster)
    expected = optimize.brentq(lambda wait: survival(life + wait) / survival(life) - 0.8, 0, 100, xtol=1e-12)
    table = fit.residual_life(life, kind="percentile", p=0.2, **asked(cluster))
    assert_allclose(table["estimate"], expected, rtol=1e-7)


@pytest.mark.parametrize("life", [0.0, 1.0])
def test_a_percentiles_bounds_are_where_the_band_reaches_it(life):
    fit, _ = fitted("gamma")
    table = fit.residual_life(life, NEW, kind="percentile", p=0.2)
    band = fit.predict(NEW, times=life + table[["lower", "upper"]].iloc[0], start=life)
    assert_allclose([band["lower"][0], band["upper"][1]], 0.8)


@pytest.mark.parametrize(
    ("beyond", "finite"), [(-0.01, [True, True, False]), (0.01, [False, True, False]), (0.3, [False] * 3)]
)
def test_a_percentile_that_may_never_be_reached_is_infinite(beyond, finite):
    fit, oracle = fitted("gamma")
    table = fit.residual_life(0, NEW, kind="percentile", p=1 - oracle.cure(NEW)[0] + beyond)
    assert np.isfinite(table[["estimate", "lower", "upper"]].iloc[0]).tolist() == finite
    assert not table.isna().any().any()


def test_the_mean_life_is_infinite_and_says_why():
    with pytest.warns(UserWarning, match="cured never fail, so the mean life is infinite"):
        table = fitted("gamma")[0].residual_life([0, 5], NEW)
    assert np.isinf(table[["estimate", "lower", "upper"]]).all().all()


@pytest.mark.parametrize("rows", [12, 480])
def test_adjusted_survival_is_the_mean_of_the_curves(rows):
    data = families().head(rows)
    fit = bf.fitfrail(FORMULA, data, baseline="weibull", fixed={key: TRUTH[key] for key in TRUTH if key != "scale"})
    oracle = Oracle(dict(fit.summary()["estimate"]))
    expected = [np.mean(oracle.survival(data, time) @ oracle.frailty()[1]) for time in TIMES]
    assert_allclose(fit.adjusted_survival(TIMES)["estimate"], expected, rtol=1e-9)


@pytest.mark.parametrize("law", LAWS[1:])
def test_the_frailties_are_conditional_on_rows_that_may_be_cured(law):
    fit, oracle = fitted(law)
    w, _ = oracle.frailty()
    table = fit.frailties()
    for cluster, rows in families().query("id < 12").groupby("id"):
        chances = oracle.given(rows)
        assert_allclose(table.loc[cluster, "estimate"], chances @ w)
        below = np.interp(table.loc[cluster, ["lower", "upper"]], w, np.cumsum(chances) - chances / 2)
        assert_allclose(below, [0.025, 0.975], atol=3e-4)


@laws
def test_a_residual_expects_events_only_of_those_not_cured(law):
    fit, oracle = fitted(law)
    w, _ = oracle.frailty()
    residuals = fit.residuals()
    for _, rows in families().query("id < 12").groupby("id"):
        at_risk = 1 - np.outer(oracle.cure(rows) * (1 - rows["status"]), np.ones(len(w))) / oracle.survival(
            rows, rows["time"]
        )
        expected = oracle.cumhaz(rows, rows["time"]) * (at_risk @ (w * oracle.given(rows)))
        assert_allclose(residuals[rows.index], rows["status"] - expected, atol=1e-8)
    assert abs(residuals.sum()) < 1e-4


def test_a_history_with_intervals_and_cure_gives_the_frailties():
    formula = f"Interval(lower, upper) ~ {RIGHT}"
    data = bf.gendata(formula, design((2, 9) * 30), TRUTH, visits=[1, 2, 4, 8, 16], censoring=20, seed=1)
    fit = bf.fitfrail(formula, data, baseline="weibull")
    oracle = Oracle(dict(fit.summary()["estimate"]))
    expected = [oracle.given(rows) @ oracle.frailty()[0] for _, rows in data.groupby("id")]
    assert_allclose(fit.frailties()["estimate"], expected)


@cache
def with_centres():
    formula = "Surv(time, status) ~ x + (1 | centre) + cluster(id); cure ~ z"
    rows = design((3,) * 200).assign(centre=lambda rows: rows["id"] % 10)
    data = bf.gendata(formula, rows, TRUTH | {"sd[1|centre]": 0.6}, censoring=stats.uniform(1, 20), seed=1)
    fit = bf.fitfrail(formula, data, baseline="weibull")
    named = dict(fit.summary()["estimate"])
    oracle = Oracle(named)
    deviates, weights = np.polynomial.hermite_e.hermegauss(60)
    shifted = pd.DataFrame({"x": NEW["x"][0] + named["sd[1|centre]"] * deviates / named["beta[x]"], "z": 1})
    survival = np.vectorize(lambda time: weights @ oracle.survival(shifted, time) @ oracle.frailty()[1] / weights.sum())
    return fit, oracle.cure(NEW)[0], survival, data


def test_the_curves_average_over_unknown_groups():
    fit, cure, survival, _ = with_centres()
    assert_allclose(fit.predict(NEW, times=TIMES)["estimate"], survival(TIMES), rtol=1e-6)
    assert_allclose(fit.predict(NEW, times=TIMES, kind="cure")["estimate"], cure / survival(TIMES), rtol=1e-6)


def test_a_percentile_averages_over_unknown_groups():
    fit, _, survival, _ = with_centres()
    (wait,) = fit.residual_life(1, NEW, kind="percentile", p=0.2)["estimate"]
    assert_allclose(survival(1 + wait) / survival(1), 0.8, rtol=1e-6)
    assert np.isinf(fit.residual_life(1, NEW, kind="percentile", p=0.9)["estimate"]).all()


@pytest.mark.filterwarnings("ignore:The intervals of .* are too narrow")
def test_a_cluster_within_a_group_is_known_by_rows_that_may_be_cured():
    fit, _, _, data = with_centres()
    oracle = Oracle(dict(fit.summary()["estimate"]))
    (effect,) = fit.group_effects().query("level == 3")["estimate"]
    cluster = data.query("centre == 3 and status == 0")["id"].iloc[0]
    shift = effect / oracle.named["beta[x]"]
    chances = oracle.given(data[data["id"] == cluster].assign(x=lambda rows: rows["x"] + shift))
    expected = oracle.survival(NEW.assign(x=NEW["x"] + shift), 2.0) @ chances
    assert_allclose(fit.predict(NEW.assign(id=cluster, centre=3), times=2, conditional=True)["estimate"], expected)


@pytest.mark.parametrize(
    ("right", "changed"),
    [
        ("tve(x, knots=[2]) + cluster(id); cure ~ z", {"beta[x, 1]": 0.8, "beta[x, 2]": -0.5}),
        ("x + cluster(id); shape ~ x; cure ~ z", {"beta[x]": 0.5, "beta_shape[x]": 0.4}),
        ("x + cluster(id); cure ~ z; shape ~ x", {"beta[x]": 0.5, "beta_shape[x]": 0.4}),
    ],
)
def test_a_changing_hazard_ratio_predicts_what_it_simulates(right, changed):
    formula = f"Surv(time, status) ~ {right}"
    truth = {label: TRUTH[label] for label in TRUTH if label != "beta[x]"} | changed
    rows = design((2,) * 10_000).assign(x=lambda rows: 1.0 * (rows["x"] > 0))
    data = bf.gendata(formula, rows, truth, censoring=40, seed=1)
    fit = bf.fitfrail(formula, data, baseline="weibull")
    table = fit.summary().loc[list(truth)]
    assert (abs(table["estimate"] - list(truth.values())) < 4 * table["se"]).all()
    alive = [(data.query("x == 1 and z == 1")["time"] > time).mean() for time in TIMES]
    assert_allclose(fit.predict({"x": [1], "z": [1]}, times=TIMES)["estimate"], alive, atol=0.02)
    (wait,) = fit.residual_life(0, {"x": [1], "z": [1]}, kind="percentile", p=0.45)["estimate"]
    assert_allclose(fit.predict({"x": [1], "z": [1]}, times=wait)["estimate"], 0.55)


def test_along_a_path_the_first_row_decides_the_cure():
    fit, oracle = fitted("gamma")
    path = {"patient": [1, 1], "start": [0, 2], "stop": [2, 9], "x": [0.4, 2.0], "z": [1, 0]}
    assert_allclose(fit.predict(path, times=1e30, subject="patient")["estimate"], oracle.cure(NEW))


def saved_answers(fit):
    new = NEW.assign(id=5)
    tables = [
        fit.summary(),
        fit.frailties(),
        fit.predict(new, times=[2, 5], kind="cure", conditional=True),
        fit.residual_life(1, new, kind="percentile", p=0.1),
    ]
    return np.vstack([table[["estimate", "lower", "upper"]] for table in tables])


@pytest.mark.parametrize("name", ["cure-v2.nc", "bayes-cure-v2.nc"])
@pytest.mark.filterwarnings("ignore:The intervals of .* are too narrow")
def test_a_file_keeps_its_answers(name):
    expected = json.loads((SAVED / "expected-cure-v2.json").read_text())[name]
    assert_allclose(saved_answers(bf.load(SAVED / name)), expected, rtol=1e-4, atol=1e-6)
