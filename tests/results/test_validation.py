"""Brier scores, calibration, and discrimination on new data."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import (
    ENGINES,
    RECURRENT,
    competing,
    dataset,
    eyes_fit,
    in_centres,
    joint,
    patients,
    reference,
    two_events,
)
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayesfrail as bf
from bayesfrail._runtime.compat import get_idata_groups

EYES = dataset("retinopathy")
VETERANS = dataset("veteran")
TRAINING = VETERANS[::2]
HELD_OUT = VETERANS[1::2]
VET = "Surv(time, status) ~ scale(karno) + celltype"
CAUSES = two_events(competing(), 300)

ANSWERS = {
    "brier": lambda fit, time, **options: fit.brier([time / 2, time], **options),
    "calibration": lambda fit, time, **options: fit.calibration(time, groups=2, **options),
    "discrimination": lambda fit, time, **options: fit.discrimination(**options).to_frame(),
    "roc": lambda fit, time, **options: fit.roc(time, **options).curve,
}
answers = pytest.mark.parametrize("answer", ANSWERS.values(), ids=ANSWERS)


@cache
def trained(baseline="weibull"):
    return bf.fitfrail(VET, TRAINING, baseline=baseline)


def graf(time, ended, is_case, chance, at):
    """Graf's formula, with the censoring curve worked out one time after another. Events come before censorings."""

    def uncensored(until):
        steps = np.unique(time[~ended & until(time)])
        lost = [np.sum((time == step) & ~ended) for step in steps]
        staying = [np.sum(time > step) for step in steps]
        return np.prod(np.divide(staying, np.add(staying, lost)))

    weights = np.where(time > at, 1 / uncensored(lambda times: times <= at), 0.0)
    for row in np.flatnonzero(ended & (time <= at)):
        weights[row] = 1 / uncensored(lambda times, row=row: times < time[row])
    return np.mean(weights * ((is_case & (time <= at)) - chance) ** 2)


def graf_of(fit, rows, at):
    ended = rows["status"].to_numpy() == 1
    return graf(rows["time"].to_numpy(), ended, ended, 1 - fit.predict(rows, times=at)["estimate"].to_numpy(), at)


def split(rows, at):
    """The same subjects, in two (start, time] rows if they outlive a time."""
    whole = rows.assign(id=np.arange(len(rows)), start=0.0)
    goes_on = whole["time"] > at
    early = whole.assign(time=np.minimum(whole["time"], at), status=whole["status"].where(~goes_on, 0))
    return pd.concat([whole[goes_on].assign(start=at), early], ignore_index=True)


def test_the_brier_score_has_the_reference_values():
    (case,) = [case for case in reference("answers") if "brier" in case]
    table = bf.fitfrail(case["formula"], dataset(case["data"]), **case["options"]).brier(case["times"])
    assert list(table) == ["time", "estimate", "null"]
    assert_allclose(table["estimate"], case["brier"], rtol=2e-3)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_brier_score_is_grafs(engine):
    assert_allclose(eyes_fit(engine).brier(42.17)["estimate"], graf_of(eyes_fit(engine), EYES, 42.17))


@pytest.mark.parametrize("time", [25, 87, 100, 200])  # the first three have both an event and a censoring
@pytest.mark.parametrize("baseline", ["weibull", "nonparametric"])
def test_so_it_is_on_new_data(baseline, time):
    assert_allclose(trained(baseline).brier(time, VETERANS)["estimate"], graf_of(trained(baseline), VETERANS, time))


@pytest.mark.parametrize("baseline", ["weibull", "nonparametric"])
def test_group_effects_are_averaged_out(baseline):
    formula, data = in_centres("x + trt + (1 + trt || centre)", levels=8)
    fit = bf.fitfrail(formula, data, baseline=baseline)
    assert_allclose(fit.brier(5)["estimate"], graf_of(fit, data, 5))
    assert_frame_equal(fit.brier(5, data.drop(columns="centre")), fit.brier(5))


def test_the_null_score_is_kaplan_meiers():
    survival = bf.kaplan_meier("Surv(time, status) ~ 1", HELD_OUT).at([30, 100])["estimate"]
    assert_allclose(trained().brier([30, 100], HELD_OUT)["null"], survival * (1 - survival))


@pytest.mark.parametrize("baseline", ["weibull", "nonparametric"])
def test_an_event_scores_its_cumulative_incidence(baseline):
    fit = bf.fitfrail(competing(), CAUSES, baseline=baseline)
    chance = fit.predict(times=3, kind="incidence", event="death")["estimate"].to_numpy()
    overall = bf.cumulative_incidence(competing("1"), CAUSES).at(3).set_index("event").loc["death", "estimate"]
    time, cause = CAUSES[["time", "cause"]].to_numpy().T
    expected = [graf(time, cause > 0, cause == 2, own, 3) for own in (chance, overall)]
    assert_allclose(fit.brier(3, event="death").loc[0, ["estimate", "null"]], expected, rtol=1e-6)


def test_without_an_event_it_scores_them_together():
    fit = bf.fitfrail(competing(), CAUSES, baseline="weibull")
    assert_allclose(fit.brier(3)["estimate"], graf_of(fit, CAUSES.assign(status=1 * (CAUSES["cause"] > 0)), 3))


def test_death_is_scored_once_for_a_subject_with_recurrences():
    data = two_events(joint(), 100, **RECURRENT)
    fit = bf.fitfrail(joint(), data, baseline="weibull", loadings={"death": 1}, **RECURRENT)
    last = data.groupby("id").last().rename(columns={"stop": "time", "death": "status"})
    assert_allclose(fit.brier(3, data, event="death")["estimate"], graf_of(fit, last, 3), rtol=1e-6)
    with pytest.raises(ValueError, match="a count and not a chance"):
        fit.brier(3, event="recurrence")


def test_one_formulas_recurrences_are_scored_by_the_first():
    cgd = dataset("cgd")
    fit = bf.fitfrail("Surv(start, stop, status) ~ treat + age + cluster(id)", cgd)
    first = cgd.query("enum == 1").rename(columns={"stop": "time"})
    assert_allclose(fit.brier(200)["estimate"], graf_of(fit, first, 200))


@answers
@pytest.mark.parametrize("is_new", [False, True])
def test_splitting_rows_changes_nothing(answer, is_new):
    whole = bf.fitfrail("Surv(time, status) ~ karno", VETERANS)
    parts = bf.fitfrail("Surv(start, time, status) ~ karno", split(VETERANS, 50), subject="id")
    found = answer(parts, 100, newdata=split(HELD_OUT, 20) if is_new else None)
    assert_frame_equal(found, answer(whole, 100, newdata=HELD_OUT if is_new else None), rtol=1e-6)


@cache
def late_entrants():
    """A fit to those who outlive their entry, and all who were alive when the first entered."""
    truth = {"beta": 1.0, "shape": 1.2, "scale": 4}
    everyone = bf.gendata("Surv(time, status) ~ x", patients(40_000), truth, censoring="last", seed=1)
    everyone["entry"] = np.random.default_rng(2).choice([0.5, 1.0, 2.0, 2.5], len(everyone))
    seen = everyone.query("time > entry")
    fit = bf.fitfrail("Surv(entry, time, status) ~ x", seen, baseline="weibull", subject="id")
    return fit, everyone.query("time > 0.5")


def test_late_entry_recovers_the_score_of_the_whole_cohort():
    fit, cohort = late_entrants()
    chance = fit.predict(cohort, times=1.9, start=0.5, kind="incidence")["estimate"].to_numpy()
    failed = (cohort["time"] <= 1.9).to_numpy()  # nobody is censored before 2
    assert_allclose(fit.brier(1.9).loc[0, ["estimate", "null"]], [np.mean((failed - chance) ** 2), failed.var()], 0.02)


def test_with_late_entry_the_true_model_is_calibrated():
    table = late_entrants()[0].calibration(3)
    assert_allclose(table["observed"], table["predicted"], atol=0.035)


def test_a_group_that_enters_later_is_predicted_from_its_own_entry():
    fit, cohort = late_entrants()
    rows = cohort.assign(x=np.sign(cohort["x"]), entry=np.where(cohort["x"] > 0, 2.0, 0.5)).query("time > entry")
    expected = [fit.predict({"x": [x]}, times=3, start=start).loc[0, "estimate"] for x, start in [(-1, 0.5), (1, 2)]]
    assert_allclose(1 - fit.calibration(3, rows)["predicted"], expected)


def test_few_early_entrants_get_a_warning():
    rows = {"id": range(4), "x": [0, 1, 2, 3], "entry": [0, 0, 2, 2], "time": [1, 5, 5, 5], "status": [1, 0, 0, 0]}
    with pytest.warns(bf.DataWarning, match="stands for 50% of the cohort"):
        late_entrants()[0].brier(3, rows)


@pytest.mark.parametrize(("time", "message"), [(0.5, "before time 1"), (5, "just after time 2.*start later")])
def test_a_time_that_nobody_is_followed_to_is_refused(time, message):
    rows = {"id": range(3), "x": [0, 1, 2], "entry": [1, 3, 3], "time": [2, 4, 6], "status": [0, 1, 0]}
    with pytest.raises(ValueError, match=message):
        late_entrants()[0].brier(time, rows)


def test_follow_up_may_stop_at_the_very_time():
    stopped = HELD_OUT.assign(time=HELD_OUT["time"].clip(upper=60), status=HELD_OUT.eval("status * (time <= 60)"))
    assert_frame_equal(trained().brier(60, stopped), trained().brier(60, HELD_OUT))
    with pytest.raises(ValueError, match="Choose times up to 60"):
        trained().brier(61, stopped)


def test_a_time_past_a_nonparametric_baseline_is_refused():
    fit = bf.fitfrail(VET, VETERANS.query("time < 100"))
    with pytest.raises(ValueError, match="unknown past time 99"):
        fit.brier(150, VETERANS)


def test_interval_censored_rows_are_refused_but_their_model_is_not():
    visits = dataset("sim_visits")
    fit = bf.fitfrail("Interval(lower, upper) ~ x", visits, baseline="weibull")
    with pytest.raises(ValueError, match="Interval-censored"):
        fit.brier(1)
    rows = pd.DataFrame({"x": [0, 1, 0], "time": [0.5, 2, 3], "status": [1, 0, 1]})
    bounds = rows.assign(lower=rows["time"], upper=[0.5, np.nan, 3])
    assert_allclose(fit.brier(1, bounds)["estimate"], graf_of(fit, rows, 1))


def test_calibration_sets_kaplan_meier_against_the_mean_prediction():
    fit = bf.fitfrail("Surv(time, status) ~ celltype", TRAINING)
    chance = 1 - fit.predict(HELD_OUT, times=60)["estimate"].to_numpy()
    curves = bf.kaplan_meier("Surv(time, status) ~ chance", HELD_OUT.assign(chance=chance)).at(60)
    values, counts = np.unique(chance, return_counts=True)
    table = fit.calibration(60, HELD_OUT, groups=4)
    assert_allclose(table[["n", "predicted"]].T, [counts, values])
    assert_allclose(1 - table[["observed", "upper", "lower"]], curves[["estimate", "lower", "upper"]])


def test_an_events_calibration_is_against_aalen_johansen():
    table = bf.fitfrail(competing(), CAUSES).calibration(3, event="death", groups=1)
    expected = bf.cumulative_incidence(competing("1"), CAUSES).at(3).query("event == 'death'")
    assert_allclose(table[["observed", "lower", "upper"]], expected[["estimate", "lower", "upper"]])


def test_groups_are_of_equal_size_and_rising_risk():
    table = bf.fitfrail(competing(), CAUSES).calibration(2)
    assert table["n"].tolist() == [50, 50, 50, 50, 50, 50]
    assert table["predicted"].is_monotonic_increasing


def test_a_group_that_is_not_followed_so_long_is_nan():
    short = EYES.query("trt == 1 or time < 30")
    with pytest.warns(bf.DataWarning, match="Groups 2 are not followed"):
        table = eyes_fit("weibull").calibration(40, short.assign(status=short["status"] * short["trt"]))
    assert table["observed"].isna().tolist() == [False, True]


def test_the_plot_draws_the_table():
    ax = trained().plot_calibration(60, HELD_OUT)
    assert_allclose(ax.lines[-1].get_xydata(), trained().calibration(60, HELD_OUT)[["predicted", "observed"]])
    plt.close(ax.figure)


@answers
@pytest.mark.parametrize("engine", ENGINES)
def test_the_rows_fitted_as_new_data_give_the_same(engine, answer):
    assert_frame_equal(answer(eyes_fit(engine), 40, newdata=EYES[::-1]), answer(eyes_fit(engine), 40))


@answers
def test_so_they_do_for_an_event_with_group_terms(answer):
    fit = bf.fitfrail(competing("x + (1 | centre)", "x + strata(arm)"), CAUSES, baseline="weibull")
    assert_frame_equal(answer(fit, 3, newdata=CAUSES, event="relapse"), answer(fit, 3, event="relapse"))


@answers
def test_so_they_do_for_a_loaded_fit(answer, tmp_path):
    trained().save(tmp_path / "fit.nc")
    loaded = bf.load(tmp_path / "fit.nc")
    assert_frame_equal(answer(loaded, 60, newdata=HELD_OUT), answer(trained(), 60, newdata=HELD_OUT))


def test_new_rows_are_ordered_by_the_coefficients_fitted():
    fit = bf.fitfrail("Surv(time, status) ~ karno + age + strata(celltype)", TRAINING)
    rows = HELD_OUT.query("celltype != 'large'")
    beta = fit.summary()["estimate"]
    scored = rows.assign(score=rows[["karno", "age"]] @ beta[["beta[karno]", "beta[age]"]].to_numpy())
    same = bf.fitfrail("Surv(time, status) ~ offset(score) + strata(celltype)", scored)
    assert_allclose(fit.discrimination(rows), same.discrimination())
    assert_allclose(fit.roc(60, rows).auc, same.roc(60).auc)


def test_new_rows_without_events_have_no_concordance():
    assert trained("nonparametric").discrimination(HELD_OUT.assign(status=0))[["c_index", "D"]].isna().all()


@answers
@pytest.mark.parametrize("is_new", [False, True])
def test_counts_stand_for_repeated_rows(answer, is_new):
    counted = VETERANS.assign(n=np.resize([1, 3, 2], len(VETERANS)))
    fit = bf.fitfrail("Surv(time, status) ~ karno", counted, weights="n")
    rows = counted[1::2] if is_new else counted
    repeated = rows.loc[rows.index.repeat(rows["n"])].assign(n=1)
    assert_frame_equal(answer(fit, 60, newdata=rows if is_new else None), answer(fit, 60, newdata=repeated), rtol=1e-6)


def test_sampling_weights_have_no_scale():
    fit = bf.fitfrail(VET, VETERANS, sampling_weights="age")
    assert_frame_equal(fit.calibration(60, VETERANS.assign(age=VETERANS["age"] / 7)), fit.calibration(60))


def test_new_data_without_the_weights_get_a_warning():
    fit = bf.fitfrail(VET, VETERANS, sampling_weights="age")
    with pytest.warns(bf.DataWarning, match="no column 'age', so each of its rows counts once"):
        table = fit.brier(60, HELD_OUT.drop(columns="age"))
    assert_allclose(table["estimate"], graf_of(fit, HELD_OUT, 60))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (HELD_OUT.drop(columns="status"), "no column 'status' in the new data"),
        (HELD_OUT.assign(time=HELD_OUT["time"].mask(HELD_OUT.index == 3)), "'time' is missing in row 3"),
        (HELD_OUT.assign(time=HELD_OUT["time"].mask(HELD_OUT.index == 3, -1)), "'time' is negative in row 3"),
        (HELD_OUT.assign(status=HELD_OUT["status"].mask(HELD_OUT.index == 3, 7)), "'status' has the values.* row 3"),
        (HELD_OUT.assign(celltype="other"), "'other'"),
        (HELD_OUT[:0], "no rows"),
    ],
    ids=["column", "missing", "negative", "status", "level", "empty"],
)
@answers
def test_a_fault_in_new_data_is_named(answer, rows, message):
    with pytest.raises(bf.DataError, match=message):
        answer(trained(), 60, newdata=rows)


def test_a_status_of_ones_is_censoring_under_rs_codes():
    with pytest.warns(bf.DataWarning, match="coded 1 and 2"):
        fit = bf.fitfrail(VET, TRAINING.assign(status=TRAINING["status"] + 1))
    assert fit.brier(60, HELD_OUT.assign(status=1)).loc[0, "null"] == 0


def test_a_new_code_in_the_status_gets_a_warning():
    fit = bf.fitfrail("Surv(time, fate == 'death') ~ karno", TRAINING.assign(fate=np.resize(["death", "alive"], 69)))
    with pytest.warns(bf.DataWarning, match="'fate' has 'dead' in rows 1, 5"):
        fit.brier(60, HELD_OUT.assign(fate=np.resize(["dead", "alive"], 68)))


def test_a_response_that_depends_on_other_rows_is_refused():
    fit = bf.fitfrail("Surv(time / time.max(), status) ~ karno", TRAINING)
    with pytest.raises(bf.DataError, match="Compute it as a column"):
        fit.brier(0.1, HELD_OUT)


def test_a_new_row_that_ends_twice_is_refused():
    rows = CAUSES.assign(one=CAUSES["cause"] == 1, two=CAUSES["cause"] == 2)
    fit = bf.fitfrail({"one": "Surv(time, one) ~ x", "two": "Surv(time, two) ~ x"}, rows)
    with pytest.raises(bf.DataError, match="Only one event can end a row"):
        fit.brier(3, rows.assign(two=True))


def written_by_hand(design, shape_factor=lambda trt: 1):
    """With the very draws of the formula's fit. Its container is a column, or a matrix."""
    with pm.Model(coords={"term": ["trt"]}) as model:
        trt = pm.Data("trt", design)
        beta = pm.Normal("beta", 0, 5, dims="term")
        bf.SharedFrailty(
            "sight",
            eta=trt @ beta if design.ndim == 2 else beta[0] * trt,
            cluster=EYES["id"],
            parameters={"shape": pm.LogNormal("shape") * shape_factor(trt), "scale": pm.LogNormal("scale", 4, 3)},
            theta=pm.Exponential("theta", 0.5),
            observed=EYES[["time", "status"]].to_numpy(float),
        )
    return bf.from_pymc(model, get_idata_groups(eyes_fit("bayes").idata)["posterior"])


@pytest.mark.parametrize("columns", ["trt", ["trt"]], ids=["column", "matrix"])
def test_a_hand_written_model_is_judged_as_its_formula_is(columns):
    own = written_by_hand(EYES[columns].to_numpy())
    some = EYES[:200]
    rows = {"trt": some[columns].to_numpy(), "time": some["time"], "status": some["status"]}
    assert_frame_equal(own.brier(40), eyes_fit("bayes").brier(40))
    assert_frame_equal(own.brier(40, rows), eyes_fit("bayes").brier(40, some))
    assert_allclose(own.discrimination(rows), eyes_fit("bayes").discrimination(some))


@pytest.mark.parametrize("kind", ["survival", "rmst", "incidence"])
def test_a_hand_written_model_has_its_formulas_contrasts(kind):
    found = written_by_hand(EYES["trt"].to_numpy()).contrast("trt", times=40, kind=kind)
    assert_frame_equal(found, eyes_fit("bayes").contrast("trt", times=40, kind=kind))


def test_a_hand_written_model_is_standardised_over_another_population():
    fits = written_by_hand(EYES["trt"].to_numpy()), eyes_fit("bayes")
    options = {"newdata": EYES[:6], "weights": "age", "draws": 20}
    assert_allclose(*(fit.contrast("trt", times=40, kind="rmst", discount=0.01, **options) for fit in fits))
    assert_allclose(*(fit.adjusted_survival(40, **options) for fit in fits))


@pytest.mark.parametrize("newdata", [None, EYES], ids=["fitted", "new"])
def test_rows_whose_baselines_differ_are_still_compared(newdata):
    own = written_by_hand(EYES["trt"].to_numpy(), shape_factor=lambda trt: 1 + 0.01 * trt)
    assert_allclose(own.discrimination(newdata)["c_index"], eyes_fit("bayes").discrimination()["c_index"])
