"""The answers of a fit with several events, and ``start=``."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import FRAILTIES, RECURRENT, WITH_DENSITY, competing, dataset, eyes_fit, joint, two_events
from joint_oracle import Oracle, V
from numpy.testing import assert_allclose
from scipy import integrate, special

import bayesfrail as bf

JOINT = two_events(joint(), **RECURRENT)
FAMILIES = two_events(competing("x + cluster(family)"), 400)
STATUSES = ["event", "death"]
ONE = {"x": [0.5]}
TIMES = [1e-3, 1.0, 6.0]


@cache
def joint_fit(baseline="weibull", frailty="gamma", loading=None):
    loadings = None if loading is None else {"death": loading}
    return bf.fitfrail(joint(), JOINT, baseline=baseline, frailty=frailty, loadings=loadings, **RECURRENT)


def oracle_of(fit):
    return Oracle(fit.summary()["estimate"], fit.formula, fit.frailty, fit.recurrent)


def incidences(oracle, x, times, **known):
    return [oracle.incidence(name, x, t, **known) for name in oracle.names for t in times]


@pytest.mark.parametrize("frailty", WITH_DENSITY)
@pytest.mark.parametrize("loading", [None, -0.7, 0, 1])
@pytest.mark.parametrize("start", [0.0, 5e-4])
def test_marginal_incidence_is_the_double_integral(frailty, loading, start):
    fit = joint_fit(frailty=frailty, loading=loading)
    table = fit.predict(ONE, times=TIMES, kind="incidence", start=start)
    assert list(table) == ["row", "event", "time", "estimate", "lower", "upper"]
    assert_allclose(table["estimate"], incidences(oracle_of(fit), 0.5, TIMES, start=start), rtol=2e-6)
    assert (table["lower"] < table["estimate"]).all()


def test_the_interval_is_the_delta_methods():
    fit = joint_fit()
    table = fit.summary()

    def log_count(values):
        return np.log(Oracle(values, joint(), recurrent=["recurrence"]).incidence("recurrence", 0.5, 4))

    steps = np.diag(1e-3 * table["se"])
    slopes = np.array([log_count(table["estimate"] + step) - log_count(table["estimate"] - step) for step in steps])
    slopes /= 2 * np.diag(steps)
    found = fit.predict(ONE, times=4, kind="incidence", event="recurrence").iloc[0]
    assert_allclose(
        np.log(found["upper"] / found["estimate"]), 1.959964 * np.sqrt(slopes @ fit.vcov() @ slopes), rtol=1e-3
    )


@pytest.mark.parametrize("baseline", ["weibull", "piecewise", "spline", "gengamma", "nonparametric"])
@pytest.mark.parametrize("frailty", [*FRAILTIES, "none"])
def test_the_ending_events_and_survival_sum_to_one(baseline, frailty):
    loadings = {"death": 1} if frailty in ("pvf", "posstab") else None
    fit = bf.fitfrail(competing("x + cluster(family)"), FAMILIES, baseline=baseline, frailty=frailty, loadings=loadings)
    for options in ({}, {"start": 0.5, "conditional": True}):
        asked = {"newdata": FAMILIES.head(3)[["x", "family"]].to_dict("list"), "times": [0.5, 1, 5], **options}
        ended = fit.predict(kind="incidence", **asked).groupby(["row", "time"])["estimate"].sum()
        assert_allclose(ended.to_numpy() + fit.predict(**asked)["estimate"], 1, rtol=1e-12)


def patient(has):
    """The rows of the first that has so many recurrences and was then censored after time 3."""
    summed = JOINT.groupby("id").agg({"event": "sum", "death": "sum", "stop": "max"})
    return JOINT[JOINT["id"] == summed.query(f"event == {has} and death == 0 and stop > 3").index[0]]


@pytest.mark.parametrize("later", [0.0, 1.5], ids=["when last seen", "afterwards"])
def test_a_patient_goes_on_from_its_own_history(later):
    fit = joint_fit()
    oracle = oracle_of(fit)
    rows = patient(has=3)
    seen = rows["stop"].max()
    known = {"start": seen + later, "shown": oracle.given(rows, STATUSES), "seen": seen}
    asked = {"times": 12, "start": seen + later, "conditional": True}
    x = rows["x"].iloc[0]
    assert_allclose(
        fit.predict(rows.tail(1), kind="incidence", **asked)["estimate"],
        incidences(oracle, x, [12], **known),
        rtol=1e-6,
    )
    assert_allclose(fit.predict(rows.tail(1), **asked)["estimate"], oracle.survival(x, 12, **known), rtol=1e-8)


@pytest.mark.parametrize("baseline", ["weibull", "nonparametric"])
def test_what_happened_after_the_start_is_not_used(baseline):
    fit = joint_fit(baseline)
    rows = patient(has=4)
    start = rows["stop"].iloc[1] + 1e-3
    so_far = rows.head(3).assign(stop=[*rows["stop"].iloc[:2], start], event=[1, 1, 0], id=-1)
    ours = fit.predict(rows.tail(1), times=7, start=start, kind="incidence", conditional=True)
    new = fit.predict(history=so_far, times=7, start=start, kind="incidence")
    assert_allclose(ours[["estimate", "lower", "upper"]], new[["estimate", "lower", "upper"]], rtol=1e-7)


def test_a_new_patients_history_is_given_as_rows():
    fit = joint_fit()
    oracle = oracle_of(fit)
    rows = pd.DataFrame({"id": "new", "x": 0.5, "start": [0, 0.4, 0.9, 1.7], "stop": [0.4, 0.9, 1.7, 2]})
    rows = rows.assign(event=[1, 1, 1, 0], death=0)
    found = fit.predict(history=rows, start=2, times=5, kind="incidence")
    expected = incidences(oracle, 0.5, [5], start=2, shown=oracle.given(rows, STATUSES), seen=2)
    assert_allclose(found["estimate"], expected, rtol=1e-6)


def test_one_who_has_died_has_no_future():
    rows = JOINT.query("death == 1 and stop < 1").tail(1)
    with pytest.warns(bf.DataWarning, match="NaN"):
        assert joint_fit().predict(rows, start=2, times=5, conditional=True)["estimate"].isna().all()


def test_a_new_member_of_a_family_adds_its_own_survival():
    fit = bf.fitfrail(competing("x + cluster(family)"), FAMILIES, baseline="weibull")
    oracle = oracle_of(fit)
    shown = oracle.given(FAMILIES.query("family == 3"), ["cause == 1", "cause == 2"], time="time")
    found = fit.predict(ONE | {"family": [3]}, start=1, times=4, kind="incidence", conditional=True)
    assert_allclose(found["estimate"], incidences(oracle, 0.5, [4], start=1, shown=shown), rtol=1e-6)


def test_hazards_and_areas_follow_from_the_oracle():
    fit = joint_fit()
    oracle = oracle_of(fit)

    def hazard(name, t):
        return oracle.density(name, 0.5, t) / oracle.survival(0.5, t)

    def estimate(**options):
        return fit.predict(ONE, times=3, **options)["estimate"].item()

    assert_allclose(estimate(kind="hazard"), hazard("death", 3))
    assert_allclose(estimate(kind="hazard", event="recurrence"), hazard("recurrence", 3))
    assert_allclose(
        estimate(kind="cumhaz", event="recurrence"),
        integrate.quad(lambda t: hazard("recurrence", t), 0, 3)[0],
        rtol=1e-6,
    )
    assert_allclose(
        estimate(kind="rmst", start=1), integrate.quad(lambda t: oracle.survival(0.5, t, 1), 1, 3)[0], rtol=1e-6
    )
    median = fit.residual_life(1, ONE, kind="median")["estimate"].item()
    assert_allclose(oracle.survival(0.5, 1 + median, 1), 0.5, rtol=1e-6)


@pytest.mark.parametrize("baseline", ["weibull", "lognormal", "nonparametric"])
@pytest.mark.parametrize("frailty", ["gamma", "lognormal", "none"])
@pytest.mark.filterwarnings("ignore:The curve is unknown past")
def test_a_dict_of_one_formula_answers_as_the_formula_does(baseline, frailty):
    formula = "Surv(time, cause > 0) ~ x + cluster(family)"
    fits = [bf.fitfrail(own, FAMILIES, baseline=baseline, frailty=frailty) for own in (formula, {"event": formula})]
    rows = FAMILIES.head(2)[["x", "family"]].to_dict("list")  # new members of the first family
    for answer in (
        lambda fit: fit.predict(rows, times=[1, 3], start=0.5, conditional=True),
        lambda fit: fit.predict(rows, times=[1, 3], kind="incidence"),
        lambda fit: fit.predict(rows, times=[1, 3], kind="rmst", start=0.5),
        lambda fit: fit.predict(rows, times=[1, 3], kind="hazard"),
        lambda fit: fit.residual_life([0, 1], rows),
        lambda fit: fit.residual_life(1, rows, kind="median", conditional=True),
        lambda fit: fit.adjusted_survival([1, 3], by="arm"),
        lambda fit: fit.frailties(),
    ):
        pd.testing.assert_frame_equal(*map(answer, fits), rtol=1e-3)


def test_without_covariates_the_steps_are_aalen_and_johansens():
    formulas = joint("1")
    table = bf.fitfrail(formulas, JOINT, **RECURRENT).predict(ONE, times=[1, 4], kind="incidence")
    classical = bf.cumulative_incidence(joint("cluster(id)"), JOINT, **RECURRENT).at([1, 4])
    assert_allclose(table["estimate"], classical["estimate"], rtol=5e-3)


def test_steps_are_near_the_smooth_curves_and_end_with_the_data():
    smooth, steps = (
        joint_fit(name).predict(ONE, times=[2, 5], kind="incidence") for name in ("weibull", "nonparametric")
    )
    assert_allclose(steps[["estimate", "lower", "upper"]], smooth[["estimate", "lower", "upper"]], rtol=0.2)
    with pytest.warns(bf.DataWarning, match="unknown past"):
        late = joint_fit("nonparametric").predict(ONE, times=[5, 50], kind="incidence")
    assert late["estimate"].isna().tolist() == [False, True, False, True]


def test_unknown_groups_are_averaged_out_for_each_event():
    formulas = competing("x + (1 | centre)")
    data = two_events(formulas, 600, truth={"relapse::sd": 0.6, "death::sd": 0.8})
    fit = bf.fitfrail(formulas, data, baseline="weibull")
    values = fit.summary()["estimate"]
    nodes, weights = special.roots_hermitenorm(14)
    expected = 0
    for one, first in zip(nodes, weights / weights.sum()):
        for other, second in zip(nodes, weights / weights.sum()):
            moved = values.copy()
            for name, node in zip(formulas, (one, other)):
                moved[f"{name}::scale"] *= np.exp(-node * values[f"{name}::sd[1|centre]"] / values[f"{name}::shape"])
            expected += first * second * np.array(incidences(Oracle(moved, formulas), 0.5, [2]))
    assert_allclose(fit.predict(ONE, times=2, kind="incidence")["estimate"], expected, rtol=1e-4)
    known = fit.predict(ONE | {"centre": [3]}, times=2, kind="incidence", conditional=True)
    moved = values.copy()
    for name, effect in zip(formulas, fit.group_effects().query("level == 3")["estimate"]):
        moved[f"{name}::scale"] *= np.exp(-effect / values[f"{name}::shape"])
    assert_allclose(known["estimate"], incidences(Oracle(moved, formulas), 0.5, [2]), rtol=1e-5)


def test_frailties_are_those_of_the_oracle():
    fit = joint_fit()
    oracle = oracle_of(fit)
    rows = patient(has=3)
    weights = special.softmax(oracle.prior + oracle.given(rows, STATUSES))
    bounds = np.exp(np.interp([0.025, 0.975], np.cumsum(weights) - weights / 2, V))
    assert_allclose(fit.frailties().loc[rows["id"].iloc[0]], [weights @ np.exp(V), *bounds], rtol=2e-3)


@pytest.mark.parametrize("engine", ["bayes", "weibull", "nonparametric"])
def test_start_conditions_one_formula_on_survival(engine):
    fit = eyes_fit(engine)
    before, after = fit.predict({"trt": [1]}, times=[12, 48], kind="cumhaz")["estimate"]
    assert_allclose(fit.predict({"trt": [1]}, times=48, start=12, kind="cumhaz")["estimate"], after - before)
    asked = {"newdata": {"trt": [1]}, "times": [12, 48], "start": 12}
    assert_allclose(fit.predict(**asked)["estimate"] + fit.predict(**asked, kind="incidence")["estimate"], 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"event": "deth", "kind": "hazard"}, "Did you mean 'death'"),
        ({"event": "recurrence"}, "kind='incidence'"),
        ({"start": 4}, "none may be before 4"),
        ({"start": [1, 2]}, "one time"),
        ({"start": -1}, "start"),
    ],
)
def test_a_question_without_an_answer_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        joint_fit().predict(ONE, times=3, **options)


def test_what_is_of_one_event_asks_which():
    with pytest.raises(ValueError, match="event="):
        joint_fit().discrimination()
    with pytest.raises(ValueError, match="one formula"):
        eyes_fit("weibull").hazard_ratios(event="death")
    assert list(joint_fit().hazard_ratios().index) == ["recurrence::x", "death::x"]
    assert 0.5 < joint_fit().discrimination(event="death")["c_index"] < 1


def test_recurrences_of_one_formula_are_not_mistaken_for_first_events():
    formula = "Surv(start, stop, status) ~ treat + cluster(id)"
    with pytest.raises(ValueError, match="recurrent="):
        bf.fitfrail(formula, dataset("cgd")).predict(times=100, kind="incidence")
    fit = bf.fitfrail({"infection": formula}, dataset("cgd"), recurrent="infection")
    count = fit.predict({"treat": ["placebo"]}, times=100, kind="incidence")["estimate"]
    assert_allclose(count, fit.baseline_cumhaz(100)["estimate"])


@pytest.mark.parametrize("baseline", ["weibull", "nonparametric"])
def test_the_plots_show_the_predictions(baseline):
    fit = joint_fit(baseline)
    figure = fit.plot_incidence(ONE, times=[1, 2, 3])
    assert [ax.get_title() for ax in figure.axes] == ["recurrence", "death"]
    drawn = np.concatenate([ax.lines[0].get_ydata() for ax in figure.axes])
    assert_allclose(drawn, fit.predict(ONE, times=[1, 2, 3], kind="incidence")["estimate"])
    assert len(fit.plot_incidence(event="death").lines) == 3
    assert fit.plot_hazard(event="recurrence").get_ylabel() == "hazard of recurrence"
    assert len(fit.plot_coefficients().get_yticks()) == 2
    for ax in (
        fit.plot_survival(),
        fit.plot_frailties(),
        fit.plot_loglog(event="death"),
        fit.plot_residual_life([0, 1]),
    ):
        assert ax.lines


@pytest.mark.parametrize(
    ("formulas", "options"),
    [
        (joint(), {"baseline": "nonparametric"}),
        (
            joint(death="arm + strata(x > 0) + cluster(id)"),
            {"baseline": {"recurrence": "spline", "death": "lognormal"}},
        ),
        (
            joint("x + (1 | centre) + cluster(id)", death="x + cluster(id)"),
            {"baseline": "weibull", "loadings": {"death": 1}},
        ),
    ],
    ids=["steps", "mixed", "groups"],
)
def test_a_saved_fit_answers_alike(formulas, options, tmp_path):
    fit = bf.fitfrail(formulas, JOINT, **options, **RECURRENT)
    fit.save(tmp_path / "fit.nc")
    loaded = bf.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit)
    asked = {"newdata": JOINT.head(4), "times": [1, 4], "kind": "incidence", "conditional": True}
    pd.testing.assert_frame_equal(loaded.predict(**asked), fit.predict(**asked), rtol=1e-5)


@pytest.mark.parametrize("loading", [-0.2, -0.01, 0.01])
def test_nobody_survives_a_vast_exposure(loading):
    fit = joint_fit(loading=loading)
    times = 10.0 ** np.arange(6, 32)
    assert_allclose(fit.predict(ONE, times=times)["estimate"], 0, atol=1e-100)


def test_survival_falls_steadily_under_a_wide_frailty_and_a_loading_near_zero():
    fit = bf.fitfrail(joint(), JOINT, baseline="weibull", loadings={"death": 0.001}, fixed={"theta": 10}, **RECURRENT)
    survival = fit.predict(ONE, times=np.geomspace(1, 1e5, 60))["estimate"]
    assert (np.diff(survival) <= 0).all()
    assert survival.iloc[-1] == 0


def test_the_mean_life_under_a_loading_near_zero_is_the_oracles():
    fit = joint_fit(loading=0.01)
    expected, _ = integrate.quad(lambda t: oracle_of(fit).survival(0.5, t, start=1), 1, np.inf)
    assert_allclose(fit.residual_life(1, ONE)["estimate"], expected, rtol=1e-6)


def test_one_who_has_died_has_no_median_residual_life():
    rows = pd.concat([JOINT.query("death == 1 and stop < 1").tail(1), patient(has=3).tail(1)])
    with pytest.warns(bf.DataWarning, match="NaN"):
        table = joint_fit().residual_life(2, rows, kind="median", conditional=True)
    assert table["estimate"].isna().tolist() == [True, False]


@pytest.mark.parametrize("rights", [("x + strata(arm)", "x"), ("x", "x + strata(arm)")], ids=["first", "second"])
@pytest.mark.parametrize("p", [0.1, 0.2, 0.3])
def test_a_percentile_of_steps_is_where_survival_falls_whichever_event_has_strata(rights, p):
    stopped = (FAMILIES["arm"] == "a") & (FAMILIES["time"] > 1.5)
    data = FAMILIES.assign(time=FAMILIES["time"].mask(stopped, 1.5), cause=FAMILIES["cause"].mask(stopped, 0))
    fit = bf.fitfrail(competing(*rights), data)
    new = {"x": [0.5], "arm": ["a"]}
    curve = fit.predict(new, times=np.unique(data["time"].clip(upper=1.5)))
    expected = curve["time"][curve["estimate"] <= 1 - p].min()
    assert_allclose(fit.residual_life(0, new, kind="percentile", p=p)["estimate"], [float(expected)])


AT_ONCE = FAMILIES.assign(time=FAMILIES["time"].mask(FAMILIES.index < 80, 0.0))


def test_events_at_time_zero_count_towards_incidence():
    table = bf.fitfrail(competing("1"), AT_ONCE).predict(ONE, times=[0, 2], kind="incidence")
    classical = bf.cumulative_incidence(competing("1"), AT_ONCE).at([0, 2])
    assert_allclose(table["estimate"], classical["estimate"], rtol=0.1)  # Breslow's curve is not Kaplan and Meier's


@pytest.mark.parametrize("kind", ["survival", "incidence", "rmst"])
def test_events_at_time_zero_count_in_a_dict_as_in_one_formula(kind):
    formula = "Surv(time, cause > 0) ~ x + cluster(family)"
    one, several = (bf.fitfrail(given, AT_ONCE) for given in (formula, {"any": formula}))
    asked = {"times": [0, 2], "kind": kind}
    assert_allclose(several.predict(ONE, **asked)["estimate"], one.predict(ONE, **asked)["estimate"], rtol=1e-5)


@pytest.mark.parametrize("formula", ["Surv(time, cause > 0) ~ x", competing()], ids=["one", "several"])
def test_the_restricted_mean_counts_those_who_fail_at_time_zero(formula):
    fit = bf.fitfrail(formula, AT_ONCE)
    edges = np.union1d(AT_ONCE["time"].clip(upper=2), [2])
    area = fit.predict(ONE, times=edges[:-1])["estimate"] @ np.diff(edges)
    assert_allclose(fit.predict(ONE, times=2, kind="rmst")["estimate"], area, rtol=1e-9)


SO_FAR = pd.DataFrame({"id": "new", "x": 0.5, "centre": 3, "start": [0, 1], "stop": [1, 2], "event": 1, "death": 0})
AHEAD = {"start": 2, "times": 5, "kind": "incidence"}


@pytest.mark.parametrize("right", ["x + cluster(id)", "x + (1 | centre) + cluster(id)"])
def test_the_history_of_one_cluster_is_that_of_rows_that_name_none(right):
    fit = bf.fitfrail(joint(right, "x + cluster(id)"), JOINT, baseline="weibull", loadings={"death": 1}, **RECURRENT)
    found = fit.predict(ONE | {"centre": [3]}, history=SO_FAR, **AHEAD)
    assert_allclose(found["estimate"], fit.predict(history=SO_FAR, **AHEAD)["estimate"])


def test_a_row_that_the_history_is_not_of_is_warned_of():
    with pytest.warns(bf.DataWarning, match="Rows 0 of newdata are in no cluster of the history"):
        found = joint_fit().predict(ONE | {"id": ["other"]}, history=SO_FAR, **AHEAD)
    assert_allclose(found["estimate"], joint_fit().predict(ONE, **AHEAD)["estimate"])


def test_a_history_that_ends_in_death_has_no_future_without_a_frailty_either():
    with pytest.warns(bf.DataWarning, match="NaN"):
        found = joint_fit(frailty="none").predict(history=SO_FAR.assign(death=[0, 1]), **AHEAD)
    assert found["estimate"].isna().all()


def test_a_patients_history_may_not_overlap():
    with pytest.raises(bf.DataError, match="'id' names a subject who is at risk twice at once in row 1"):
        joint_fit().predict(history=SO_FAR.assign(start=[0, 0.5]), **AHEAD)


def test_a_history_that_outlasts_the_steps_is_warned_of():
    with pytest.warns(bf.DataWarning, match="history goes on past the last observed time"):
        found = joint_fit("nonparametric").predict(history=SO_FAR.assign(stop=[1, 50]), times=5)
    assert found["estimate"].isna().all()


def test_a_history_is_read_in_the_codes_of_the_data_fitted():
    with pytest.warns(bf.DataWarning, match="coded 1 and 2"):
        fit = bf.fitfrail(joint(), JOINT.assign(event=JOINT["event"] + 1), baseline="weibull", **RECURRENT)
    found = fit.predict(history=SO_FAR.assign(event=1), **AHEAD)
    assert_allclose(found["estimate"], joint_fit().predict(history=SO_FAR.assign(event=0), **AHEAD)["estimate"])


@pytest.mark.parametrize("baseline", ["weibull", "nonparametric"])
@pytest.mark.parametrize("error", [-1e-15, 1e-15])
@pytest.mark.parametrize("start", [2.0, JOINT.query("event == 1 and stop > 2")["stop"].min()], ids=["new", "fitted"])
def test_a_history_may_end_at_the_start_but_for_rounding(baseline, error, start):
    asked = AHEAD | {"start": start}
    exact = joint_fit(baseline).predict(history=SO_FAR.assign(stop=[1, start]), **asked)
    rounded = joint_fit(baseline).predict(history=SO_FAR.assign(stop=[1, start + error]), **asked)
    assert_allclose(rounded["estimate"], exact["estimate"])


@pytest.mark.parametrize("baseline", ["weibull", "nonparametric"])
def test_recurrences_under_a_stable_frailty_have_no_mean(baseline):
    fit = joint_fit(baseline, "posstab", loading=0)
    with pytest.warns(bf.DataWarning, match="no finite mean"):
        assert fit.predict(ONE, times=[0, 3], kind="incidence", event="recurrence")["estimate"].tolist() == [0, np.inf]
    assert np.isfinite(fit.predict(history=SO_FAR, **AHEAD)["estimate"]).all()


def test_one_who_has_died_has_no_steps_even_at_the_start():
    with pytest.warns(bf.DataWarning, match="NaN"):
        found = joint_fit("nonparametric").predict(history=SO_FAR.assign(death=[0, 1]), **AHEAD | {"times": 2})
    assert found["estimate"].isna().all()


def test_a_plot_from_after_the_follow_up_asks_for_times():
    with pytest.raises(ValueError, match=r"not after start=50\. Give times="):
        joint_fit().plot_incidence(start=50)


@pytest.mark.parametrize("baseline", ["weibull", "nonparametric"])
def test_survival_runs_to_the_end_of_its_own_clock(baseline):
    formulas = joint() | {"recurrence": "Surv(gap, event) ~ x + cluster(id)"}
    data = JOINT.assign(gap=(JOINT["stop"] - JOINT["start"]) / 10)
    fit = bf.fitfrail(formulas, data, baseline=baseline, **RECURRENT)
    assert fit.predict(ONE, times=5)["estimate"].notna().all()
    assert_allclose(fit.plot_survival(ONE).get_xlim(), [0, JOINT["stop"].max()])
