"""Simulating several events."""

import numpy as np
import pandas as pd
import pytest
from helpers import RECURRENT, competing, joint, patients, two_events
from joint_oracle import Oracle

import bayesfrail as bf

TRUTH = {"beta[x]": 0.0, "shape": 1.3, "scale": 4}


def truth_of(formulas, **others):
    return {f"{name}::{label}": value for name in formulas for label, value in TRUTH.items()} | others


@pytest.mark.parametrize("frailty", ["gamma", "lognormal"])
@pytest.mark.parametrize("loading", [-0.6, 1.5])
@pytest.mark.parametrize(("formulas", "recurrent"), [(joint(), ["recurrence"]), (competing("x + cluster(id)"), [])])
def test_the_data_have_the_incidence_of_their_model(formulas, recurrent, loading, frailty):
    truth = truth_of(formulas, theta=0.8, **{"death::loading": loading, "death::scale": 7})
    data = bf.gendata(formulas, patients(8000), truth, censoring="last", recurrent=recurrent, frailty=frailty, seed=1)
    plain = {name: text.replace("x + ", "") for name, text in formulas.items()}
    table = bf.cumulative_incidence(plain, data, recurrent=recurrent).at([1, 5])
    oracle = Oracle(truth, formulas, frailty, recurrent)
    expected = [oracle.incidence(name, 0, time) for name, time in zip(table["event"], table["time"])]
    assert (abs(table["estimate"] - expected) < 3.5 * table["se"]).all()


def test_a_subjects_rows_stop_at_its_death():
    design = pd.DataFrame({"id": np.arange(400) // 2, "start": np.tile([0, 2.0], 200), "last": np.tile([2, 6.0], 200)})
    design["x"] = design["start"]
    data = bf.gendata(joint("x"), design, truth_of(joint()), censoring="last", subject="id", seed=1, **RECURRENT)
    goes_on = data["id"].duplicated(keep="last")
    assert not data["death"][goes_on].any()
    assert (data["stop"][goes_on].to_numpy() == data["start"][data["id"].duplicated()].to_numpy()).all()
    assert (data["death"][~goes_on] | (data["stop"][~goes_on] == 6)).all()


def test_a_status_may_be_coded_in_words():
    formulas = {name: f"Surv(time, `how ended` == '{name}') ~ x" for name in ("left", "died")}
    data = bf.gendata(formulas, patients(100), truth_of(formulas), censor_rate=0.3, seed=1)
    assert set(data["how ended"]) == {"left", "died", "censored"}


@pytest.mark.parametrize(
    ("death", "message"),
    [
        ("Surv(time, cause > 1) ~ x", "cause == 2"),
        ("Surv(time, cause == 1) ~ x", "status of its own"),
        ("Surv(other, cause == 2) ~ x", "one clock"),
        ("Surv(time, cause == 'dead') ~ x", "all numbers or all words"),
        ("Surv(time, cause == `other one`) ~ x", "cause == 2"),
    ],
)
def test_a_response_that_cannot_be_written_is_refused(death, message):
    with pytest.raises(ValueError, match=message):
        bf.gendata(competing() | {"death": death}, patients(10), truth_of(competing()))


def test_delayed_entry_draws_the_frailties_of_survivors():
    formulas = {name: text.replace("(time", "(entry, time") for name, text in competing("x + cluster(family)").items()}
    truth = pd.Series(truth_of(formulas, theta=0.8, **{"death::loading": 1.6}))
    design = patients(6000).assign(entry=lambda rows: rows["last"] / 4)
    data = bf.gendata(formulas, design, truth, censoring=6, delayed_entry=True, seed=1)
    table = bf.fitfrail(formulas, data, baseline="weibull", delayed_entry=True).summary()
    assert (abs(table["estimate"] - truth) < 3.5 * table["se"]).all()


@pytest.mark.parametrize("baseline", ["weibull", "nonparametric"])
def test_a_study_knows_the_truth_of_each_event(baseline):
    truth = truth_of(joint(), theta=0.8, **{"death::loading": 0.5})
    generate = {"formula": joint(), "design": patients(150), "parameters": truth, "censoring": 5, **RECURRENT}
    table = bf.simfrail(4, generate, {"baseline": baseline}, seed=1, progress=False).summary()
    assert table["truth"].to_dict() == pytest.approx({label: truth[label] for label in table.index})
    assert table.loc[["death::beta[x]", "death::loading"], "power"].notna().all()


def test_a_flexible_baseline_is_placed_by_the_designs_own_response():
    data = two_events(joint(), 300, **RECURRENT)
    options = {"baseline": {"recurrence": "spline", "death": "weibull"}, "knots": 1, **RECURRENT}
    fit = bf.fitfrail(joint(), data, **options)
    again = bf.gendata(joint(), data, fit.summary()["estimate"], censoring="stop", subject="id", seed=1, **options)
    assert 0.5 < again["event"].sum() / data["event"].sum() < 1.5


def test_a_bare_status_cannot_share_its_column():
    with pytest.raises(ValueError, match="each needs a code"):
        bf.gendata(competing() | {"relapse": "Surv(time, cause) ~ x"}, patients(10), truth_of(competing()))


def test_a_code_may_be_negative():
    formulas = competing() | {"death": "Surv(time, cause == -1) ~ x"}
    assert set(bf.gendata(formulas, patients(100), truth_of(formulas), censoring=3, seed=1)["cause"]) == {-1, 0, 1}


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        (joint()["recurrence"], {"beta[x]": 0.0, "shape": 1.3, "scale": 4, "theta": 0.8}),
        (joint()["death"], {"beta[x]": 0.0, "rate": 0.2, "theta": np.nan}),
        ({"death": joint()["death"]}, {"death::beta[x]": 0.0, "death::rate": 0.2, "theta": np.nan}),
    ],
    ids=["the first", "a later one", "a dict"],
)
def test_a_study_may_fit_one_of_the_events(formula, expected):
    truth = truth_of(["recurrence"], **{"theta": 0.8, "death::beta": 0.0, "death::rate": 0.2})
    generate = {"formula": joint(), "design": patients(150), "parameters": truth, "censoring": 5, **RECURRENT}
    generate |= {"baseline": {"recurrence": "weibull", "death": "exponential"}, "loadings": {"death": 0.5}}
    study = bf.simfrail(2, generate, {"formula": formula}, seed=1, progress=False)
    assert study.truth.to_dict() == pytest.approx(expected, nan_ok=True)
