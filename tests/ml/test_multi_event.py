"""Several events by maximum likelihood."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import FRAILTIES, RECURRENT, WITH_DENSITY, competing, joint, two_events
from joint_oracle import Oracle
from numpy.testing import assert_allclose
from scipy import special

import bayesfrail as bf

JOINT = two_events(joint(), **RECURRENT)
FAMILIES = two_events(competing("x + cluster(family)"), 400)
CAUSES = ["cause == 1", "cause == 2"]


def stacked(data):
    """The rows once for each event, which makes the model with loadings of 1 one of a single formula."""
    parts = [
        data.assign(status=data[name], kind=name, x1=data["x"] * (k == 0), x2=data["x"] * k)
        for k, name in enumerate(["event", "death"])
    ]
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize("frailty", WITH_DENSITY)
@pytest.mark.parametrize("loading", [-0.8, 1.7])
def test_the_estimate_is_the_maximum_of_the_likelihood_by_brute_force(frailty, loading):
    data = two_events(joint(), 80, truth={"death::loading": loading, "theta": 1.0}, frailty=frailty, **RECURRENT)
    fit = bf.fitfrail(joint(), data, baseline="weibull", frailty=frailty, **RECURRENT)
    table = fit.summary()

    def loglik(values):
        return Oracle(values, joint(), frailty).terms(data, "id", ["event", "death"]).sum()

    assert_allclose(fit.loglik, loglik(table["estimate"]), rtol=1e-9)
    step = 1e-3 * table["se"] * np.random.default_rng(0).choice([-1, 1], len(table))
    assert abs(loglik(table["estimate"] + step) - loglik(table["estimate"] - step)) < 1e-6


@pytest.mark.parametrize("baseline", ["weibull", "nonparametric"])
@pytest.mark.parametrize("frailty", FRAILTIES)
def test_loadings_of_one_are_a_stratified_model(frailty, baseline, monkeypatch):
    monkeypatch.setattr("bayesfrail.distributions.frailties.stable._N_DRAWS", 200)  # for intervals, which go unused
    fit = bf.fitfrail(joint(), JOINT, baseline=baseline, frailty=frailty, loadings={"death": 1}, **RECURRENT)
    formula = "Surv(start, stop, status) ~ x1 + x2 + strata(kind) + cluster(id)"
    same = bf.fitfrail(formula, stacked(JOINT), baseline=baseline, frailty=frailty)
    assert_allclose(fit.loglik, same.loglik, rtol=1e-9)
    ours = fit.summary().loc[["recurrence::beta[x]", "death::beta[x]", "theta"]]
    assert_allclose(ours, same.summary().loc[["beta[x1]", "beta[x2]", "theta"]], rtol=2e-3)
    assert_allclose(fit.frailties()["estimate"], same.frailties()["estimate"], rtol=1e-3)


@pytest.mark.parametrize("baseline", ["weibull", "nonparametric"])
@pytest.mark.parametrize("frailty", FRAILTIES)
def test_a_loading_of_zero_is_two_separate_fits(frailty, baseline):
    fit = bf.fitfrail(joint(), JOINT, baseline=baseline, frailty=frailty, loadings={"death": 0}, **RECURRENT)
    first = bf.fitfrail(joint()["recurrence"], JOINT, baseline=baseline, frailty=frailty)
    second = bf.fitfrail(joint("x")["death"], JOINT, baseline=baseline)
    assert_allclose(fit.loglik, first.loglik + second.loglik, rtol=1e-9)
    assert_allclose(fit.hazard_ratios(event="death"), second.hazard_ratios(), rtol=1e-4)
    assert_allclose(fit.baseline_cumhaz(2, event="recurrence"), first.baseline_cumhaz(2), rtol=5e-3)
    assert_allclose(fit.residuals(event="recurrence"), first.residuals(), atol=1e-4)
    assert fit.fixed == {"death::loading": 0}


@pytest.mark.parametrize(
    "options",
    [
        {"baseline": {"relapse": "spline", "death": "gompertz"}, "knots": 2},
        {
            "baseline": {"relapse": "lognormal", "death": "piecewise"},
            "effects": {"relapse": "ph"},
            "knots": {"death": [2]},
        },
        {"baseline": {"relapse": "spline", "death": "weibull"}, "effects": {"relapse": "aft"}, "knots": {"relapse": 1}},
        {"baseline": {"relapse": "nonparametric", "death": "nonparametric"}},
    ],
    ids=["flexible", "mixed effects", "sliding", "steps"],
)
def test_without_a_frailty_each_event_has_its_own_fit(options):
    formulas = competing("x + arm + offset(last / 10)", death="x + strata(arm)")
    fit = bf.fitfrail(formulas, FAMILIES, **options)
    total = 0
    for name, formula in formulas.items():
        own = {key: value.get(name) if isinstance(value, dict) else value for key, value in options.items()}
        if own["baseline"] == "gompertz":
            own["knots"] = None
        alone = bf.fitfrail(formula, FAMILIES, **own)
        expected = alone.summary().add_prefix(f"{name}::", axis=0)
        assert_allclose(fit.summary().loc[expected.index], expected, rtol=2e-3, atol=1e-5)
        total += alone.loglik
    assert_allclose(fit.loglik, total, rtol=1e-8)


@pytest.mark.parametrize("baseline", ["weibull", "nonparametric"])
@pytest.mark.parametrize("loading", [0, 1])
def test_quadrature_meets_the_transform(loading, baseline):
    exact, near = (
        bf.fitfrail(joint(), JOINT, baseline=baseline, loadings={"death": value}, **RECURRENT)
        for value in (loading, loading + 1e-9)
    )
    assert_allclose(near.summary(), exact.summary(), rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("loadings", [None, {"death": 1}])
def test_delayed_entry_conditions_on_freedom_from_every_event(loadings):
    data = FAMILIES.assign(entry=FAMILIES["time"] * np.tile([0.0, 0.3, 0.5, 0.1], 100))
    formulas = {name: text.replace("(time", "(entry, time") for name, text in competing("x + cluster(family)").items()}
    fit = bf.fitfrail(formulas, data, baseline="weibull", delayed_entry=True, loadings=loadings)
    oracle = Oracle(fit.summary()["estimate"], formulas)
    whole = oracle.terms(data, "family", CAUSES, time="time")
    before = oracle.terms(data.assign(cause=0, entry=data["entry"] + 1e-300), "family", CAUSES, time="entry")
    assert_allclose(fit.loglik, whole.sum() - before.sum(), rtol=1e-9)


def test_three_events_have_the_likelihood_by_brute_force():
    formulas = joint() | {"other": "Surv(start, stop, other) ~ x + cluster(id)"}
    truth = {
        f"{name}::{label}": value for name in formulas for label, value in [("beta", 0.3), ("shape", 1), ("scale", 5)]
    }
    truth |= {"theta": 1, "death::loading": 1.2, "other::loading": -0.4}
    design = JOINT.drop_duplicates("id")[["id", "x"]]
    data = bf.gendata(formulas, design, truth, censoring=6, recurrent=["recurrence", "other"], seed=2)
    fit = bf.fitfrail(formulas, data, baseline="weibull", recurrent=["other", "recurrence"])
    table = fit.summary()
    assert_allclose(
        fit.loglik, Oracle(table["estimate"], formulas).terms(data, "id", ["event", "death", "other"]).sum()
    )
    assert_allclose(table["estimate"].iloc[-2:], [1.2, -0.4], atol=3 * table["se"].iloc[-2:].max())


@pytest.mark.parametrize("baseline", ["weibull", "nonparametric"])
def test_counts_are_copies(baseline):
    counted = JOINT.assign(n=1 + JOINT["id"] % 2)
    copies = pd.concat([JOINT, JOINT[counted["n"] == 2].assign(id=lambda rows: -rows["id"])], ignore_index=True)
    ours = bf.fitfrail(joint(), counted, baseline=baseline, weights="n", **RECURRENT)
    assert_allclose(ours.summary(), bf.fitfrail(joint(), copies, baseline=baseline, **RECURRENT).summary(), rtol=1e-3)


@pytest.mark.parametrize("baseline", ["weibull", "nonparametric"])
def test_sandwich_errors_without_a_frailty_are_those_of_each_event(baseline):
    options = {"baseline": baseline, "frailty": "none", "sampling_weights": 1 + JOINT["last"]}
    fit = bf.fitfrail(joint(), JOINT, **options, **RECURRENT)
    alone = bf.fitfrail(joint()["death"], JOINT, **options)
    assert_allclose(fit.summary().loc["death::beta[x]"], alone.summary().loc["beta[x]"], rtol=1e-3)


@pytest.mark.parametrize("baseline", ["weibull", "nonparametric"])
def test_the_sandwich_and_the_bootstrap_agree_with_the_information(baseline):
    """They agree in large samples. In small ones the loading, which is like a ratio, has long tails."""
    data = two_events(joint(), 800, **RECURRENT)
    fit = bf.fitfrail(joint(), data, baseline=baseline, **RECURRENT)
    robust = bf.fitfrail(joint(), data, baseline=baseline, sampling_weights=np.ones(len(data)), **RECURRENT)
    assert_allclose(robust.summary()["se"], fit.summary()["se"], rtol=0.25)
    assert_allclose(fit.bootstrap(60, seed=1, progress=False).summary()["se"], robust.summary()["se"], rtol=0.4)


def test_a_fixed_parameter_is_held():
    fit = bf.fitfrail(joint(), JOINT, baseline="weibull", fixed={"death::shape": 1}, **RECURRENT)
    same = bf.fitfrail(joint(), JOINT, baseline={"recurrence": "weibull", "death": "exponential"}, **RECURRENT)
    assert_allclose(fit.loglik, same.loglik, rtol=1e-9)
    assert fit.n_parameters == same.n_parameters


def test_gap_times_can_be_fitted_beside_a_death_in_calendar_time():
    data = JOINT.assign(gap=JOINT["stop"] - JOINT["start"])
    formulas = joint() | {"recurrence": "Surv(gap, event) ~ x + cluster(id)"}
    baseline = {"recurrence": "exponential", "death": "weibull"}
    gaps, calendar = (bf.fitfrail(own, data, baseline=baseline, **RECURRENT) for own in (formulas, joint()))
    assert_allclose(*(fit.summary()[["estimate", "se"]] for fit in (gaps, calendar)), rtol=1e-4)
    assert_allclose(*(fit.predict({"x": [1]}, times=3)["estimate"] for fit in (gaps, calendar)), rtol=1e-5)
    with pytest.raises(ValueError, match="different clocks"):
        gaps.predict({"x": [1]}, times=3, kind="incidence")


GROUPED = joint("x + (1 | centre) + cluster(id)")
IN_CENTRES = two_events(GROUPED, 400, truth={"recurrence::sd": 0.5, "death::sd": 0.7}, **RECURRENT)


@pytest.mark.parametrize("baseline", ["weibull", "nonparametric"])
@pytest.mark.parametrize("sharing", [{"frailty": "none"}, {"loadings": {"death": 0}}], ids=["none", "zero"])
@pytest.mark.filterwarnings("ignore:The intervals of .* are too narrow")
def test_group_terms_of_unlinked_events_are_those_of_separate_fits(baseline, sharing):
    fit = bf.fitfrail(GROUPED, IN_CENTRES, baseline=baseline, **sharing, **RECURRENT)
    for name, frailty in (("recurrence", sharing.get("frailty")), ("death", "none")):
        alone = bf.fitfrail(GROUPED[name], IN_CENTRES, baseline=baseline, frailty=frailty)
        rows = ["beta[x]", "sd[1|centre]"]
        assert_allclose(fit.summary().loc[[f"{name}::{row}" for row in rows]], alone.summary().loc[rows], rtol=5e-3)
        effects = fit.group_effects().query(f"term == '{name}::1|centre'")
        assert_allclose(effects["estimate"], alone.group_effects()["estimate"], atol=1e-3)


@pytest.mark.parametrize("baseline", ["weibull", "spline", "nonparametric"])
def test_group_terms_and_a_free_loading_find_the_truth(baseline):
    fit = bf.fitfrail(GROUPED, IN_CENTRES, baseline=baseline, **RECURRENT)
    truth = pd.Series(
        {"theta": 0.7, "death::loading": 0.6, "recurrence::sd[1|centre]": 0.5, "death::sd[1|centre]": 0.7}
    )
    table = fit.summary().loc[truth.index]
    assert fit.converged
    assert (abs(table["estimate"] - truth) < 3 * table["se"]).all()


def regular():
    """Less varied than independent events would be."""
    rows = [(i, j + i / 1e3 * (j > 0), j + 1 + i / 1e3, j < 2, j == 2 and i % 2) for i in range(60) for j in range(3)]
    return pd.DataFrame(rows, columns=["id", "start", "stop", "event", "death"]).astype({"event": int, "death": int})


@pytest.mark.parametrize("baseline", ["exponential", "nonparametric"])
def test_where_the_frailty_vanishes_the_loading_is_said_not_to_be_identified(baseline):
    with pytest.warns(UserWarning, match="not identified"):
        fit = bf.fitfrail(joint("cluster(id)"), regular(), baseline=baseline, **RECURRENT)
    assert "not identified" in repr(fit)
    assert not np.isfinite(fit.summary().loc["death::loading", ["se", "lower", "upper"]]).any()


def test_a_vanished_frailty_leaves_the_fit_without_one():
    with pytest.warns(bf.DataWarning, match="no frailty, so death::loading is not identified"):
        fit = bf.fitfrail(joint("cluster(id)"), regular(), baseline="exponential", **RECURRENT)
    plain = bf.fitfrail(joint("1"), regular(), baseline="exponential", **RECURRENT)
    assert fit.converged
    assert fit.on_boundary
    assert_allclose(fit.summary().iloc[:2], plain.summary(), rtol=1e-4)
    assert_allclose(
        *(own.predict({"x": [0]}, times=2, kind="incidence")["estimate"] for own in (fit, plain)), rtol=1e-6
    )


def test_nested_models_are_tested_and_compared():
    options = {"free": {}, "shared": {"loadings": {"death": 1}}, "none": {"frailty": "none"}}
    fits = {name: bf.fitfrail(joint(), JOINT, **own, **RECURRENT) for name, own in options.items()}
    test = bf.lrtest(fits["shared"], fits["free"])
    assert_allclose(test.pvalue, special.chdtrc(1, 2 * (fits["free"].loglik - fits["shared"].loglik)))
    assert_allclose(bf.lrtest(fits["none"], fits["shared"]).pvalue, fits["shared"].frailty_test().pvalue, rtol=1e-5)
    assert bf.compare(fits).index[-1] == "none"
    assert bf.lrtest(bf.fitfrail(joint(death="cluster(id)"), JOINT, **RECURRENT), fits["free"]).df == 1
    for call in (fits["free"].frailty_test, lambda: bf.lrtest(fits["none"], fits["free"])):
        with pytest.raises(ValueError, match="not identified"):
            call()


def test_a_term_is_tested_in_every_event_or_in_one():
    fit = bf.fitfrail(joint(), JOINT, **RECURRENT)
    assert fit.wald_test("x").df == fit.lr_test().df == 2
    assert_allclose(fit.wald_test("death::x").pvalue, fit.coefficients().loc["death::beta[x]", "pvalue"])
    assert list(fit.ph_test(event="death").index) == ["beta[x]", "global"]
    assert abs(fit.residuals(event="death").sum()) < 1e-5


@pytest.mark.parametrize("baseline", ["weibull", "nonparametric"])
def test_a_fit_can_be_pickled(baseline):
    fit = bf.fitfrail(joint(), JOINT, baseline=baseline, **RECURRENT)
    expected = fit.predict({"x": [0]}, times=2, kind="incidence")
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(fit)).predict({"x": [0]}, times=2, kind="incidence"), expected
    )


def test_many_blocks_and_stripes_give_the_likelihood_of_their_parts():
    fit = bf.fitfrail(joint(), JOINT, baseline="weibull", **RECURRENT)
    many = pd.concat([JOINT.assign(id=JOINT["id"] + 1000 * k) for k in range(60)], ignore_index=True)
    large = bf.fitfrail(joint(), many.sample(frac=1, random_state=0), baseline="weibull", **RECURRENT)
    assert_allclose(large.loglik, 60 * fit.loglik, rtol=1e-10)
    assert_allclose(large.summary()["se"] * 60**0.5, fit.summary()["se"], rtol=2e-3)
