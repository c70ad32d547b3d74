"""Averages and scores follow a subject's covariates where their path is known, and otherwise warn."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesfrail as bf

VETERAN = bf.load_dataset("veteran").assign(id=lambda d: d.index, w=lambda d: 1 + d.index % 3)
VETERAN["karno"] -= 60
LATE = "Surv(start, stop, status) ~ trt + karno + karno:I(start >= 60)"
TVE = "Surv(time, status) ~ trt + tve(karno, knots=[60])"


def split(data, cut):
    """Rows cut at one time, or at each subject's own, in no order. ``later`` marks the second."""
    data = data.assign(cut=cut, start=data.get("start", 0.0), stop=data.time)
    early = data.assign(
        stop=np.minimum(data.time, data["cut"]), status=data.status * (data.time <= data["cut"]), later=0
    )
    late = data.assign(start=np.maximum(data.start, data["cut"]), later=1)
    rows = pd.concat([early, late]).query("start < stop")
    return rows.sample(frac=1, random_state=0).reset_index(drop=True)


def answers(time):
    return {
        "adjusted": lambda fit: fit.adjusted_survival([20, time]),
        "standardised": lambda fit: fit.adjusted_survival(time, by="trt"),
        "own rows": lambda fit: fit.adjusted_survival(time, by="trt", standardize=False),
        "contrast": lambda fit: fit.contrast("trt", times=time),
        "restricted mean": lambda fit: fit.contrast("trt", times=time, kind="rmst"),
        "brier": lambda fit: fit.brier([20, time]),
        "calibration": lambda fit: fit.calibration(time),
        "roc": lambda fit: fit.roc(time).curve[["sensitivity", "specificity"]],
    }


@pytest.mark.parametrize("options", [{}, {"baseline": "weibull", "weights": "w"}], ids=["steps", "smooth"])
def test_a_change_with_time_alone_gives_the_answers_of_tve(options):
    by_rows = bf.fitfrail(LATE, split(VETERAN, 60), subject="id", **options)
    by_tve = bf.fitfrail(TVE, VETERAN, **options)
    for name, answer in answers(130).items():
        assert_allclose(answer(by_rows), answer(by_tve), atol=1e-4, rtol=1e-3, err_msg=name)


def test_a_column_of_periods_is_followed_in_new_rows_and_after_loading(tmp_path):
    formula = "Surv(start, stop, status) ~ trt + karno + karno:later + cluster(id)"
    bf.fitfrail(formula, split(VETERAN[::2], 60), frailty="none").save(tmp_path / "fit.nc")
    by_rows, by_tve = bf.load(tmp_path / "fit.nc"), bf.fitfrail(TVE, VETERAN[::2])
    assert_allclose(by_rows.brier(130), by_tve.brier(130), atol=1e-6)
    assert_allclose(by_rows.brier(130, split(VETERAN[1::2], 60)), by_tve.brier(130, VETERAN[1::2]), atol=1e-6)
    assert_allclose(by_rows.roc(130, split(VETERAN[1::2], 60)).auc, by_tve.roc(130, VETERAN[1::2]).auc)


def test_a_late_entrant_is_followed_from_time_0():
    data = VETERAN.assign(start=np.where(VETERAN.id % 3, 0, VETERAN.time / 2))
    by_rows = bf.fitfrail(LATE, split(data, 60), subject="id")
    by_tve = bf.fitfrail(TVE.replace("Surv(", "Surv(start, "), data, subject="id")
    for time in (40, 130):
        assert_allclose(by_rows.adjusted_survival(time).estimate, by_tve.adjusted_survival(time).estimate, atol=1e-6)


def test_a_path_is_followed_under_a_group_term():
    by_rows = bf.fitfrail(LATE + " + (0 + trt | celltype)", split(VETERAN, 60), subject="id", baseline="exponential")
    paths = split(VETERAN.assign(time=1000), 60)
    each = by_rows.predict(paths, times=130, subject="id")
    assert_allclose(by_rows.adjusted_survival(130).estimate, each.estimate.mean(), rtol=1e-6)


def test_a_path_is_followed_among_competing_risks():
    def fit(formula, rows, **options):
        other = formula.split("~")[0].replace("status", "status * (id % 4 == 0)") + "~ trt"
        formulas = {"one": formula.replace("status", "status * (id % 4 > 0)"), "other": other}
        return bf.fitfrail(formulas, rows, baseline="exponential", **options)

    by_rows, by_tve = fit(LATE, split(VETERAN, 60), subject="id"), fit(TVE, VETERAN)
    for kind in ("incidence", "rmst"):
        found = [each.contrast("trt", times=130, kind=kind).estimate for each in (by_rows, by_tve)]
        assert_allclose(*found, rtol=1e-4)
    assert_allclose(by_rows.brier(130, event="one"), by_tve.brier(130, event="one"), atol=1e-6)


@pytest.fixture(scope="module")
def own_changes():
    """Each subject changes at a time of its own, from day 30 on."""
    rows = split(VETERAN, 30 + VETERAN.id % 7 * 20)
    return bf.fitfrail("Surv(start, stop, status) ~ trt + karno + later", rows, subject="id", baseline="weibull")


@pytest.mark.parametrize("answer", answers(130))
def test_a_path_that_stops_at_the_exit_is_not_followed(own_changes, answer):
    with pytest.warns(bf.DataWarning, match="change from time 30 on.*first row"):
        answers(130)[answer](own_changes)


def test_the_first_row_serves_until_the_first_change(own_changes):
    each = own_changes.predict(VETERAN.assign(later=0), times=30)
    assert_allclose(own_changes.adjusted_survival(30).estimate, each.estimate.mean())


def test_setting_the_column_that_changes_leaves_no_path(own_changes):
    each = [own_changes.predict(VETERAN.assign(later=value), times=130).estimate.mean() for value in (0, 1)]
    assert_allclose(own_changes.adjusted_survival(130, by="later").estimate, each)
    assert_allclose(own_changes.contrast("later", times=130).estimate, np.diff(each))


def test_subjects_who_change_differently_at_one_time_are_not_followed():
    rows = split(VETERAN, 60).assign(treated=lambda d: d["later"] * (d.id % 2))
    fit = bf.fitfrail("Surv(start, stop, status) ~ treated + cluster(id)", rows, frailty="none")
    with pytest.warns(bf.DataWarning, match="first row"):
        fit.brier(130, rows)


def test_only_the_c_index_follows_a_changing_score(own_changes):
    with pytest.warns(bf.DataWarning, match="c_index follows.*first row"):
        own_changes.discrimination()


def test_a_change_after_the_first_event_does_not_bear_on_it():
    cgd = bf.load_dataset("cgd")
    fit = bf.fitfrail("Surv(start, stop, status) ~ treat + enum + cluster(id)", cgd, frailty="none")
    assert_allclose(fit.adjusted_survival(200).estimate, fit.predict(cgd[cgd.enum == 1], times=200).estimate.mean())


def test_a_covariate_of_recurrences_bears_only_on_their_number():
    rows = bf.load_dataset("bladder1").assign(again=lambda d: 1 * (d.start > 0))
    formulas = {"recurrence": "Surv(start, stop, event) ~ number + again", "death": "Surv(start, stop, death) ~ number"}
    fit = bf.fitfrail(formulas, rows, recurrent=["recurrence"], subject="id")
    each = fit.predict(rows[rows.start == 0], times=24)
    assert_allclose(fit.adjusted_survival(24).estimate, each.estimate.mean())
    with pytest.warns(bf.DataWarning, match="first row"):
        fit.contrast("number", times=24, kind="incidence", values=[1, 2])


def test_a_posterior_follows_the_path_too():
    post = bf.fitbayes(LATE, split(VETERAN, 60), subject="id", seed=1, progress=False)
    each = post.predict(split(VETERAN.assign(time=1000), 60), times=250, subject="id")
    assert_allclose(post.adjusted_survival(250).estimate, each.estimate.mean(), rtol=1e-6)


def test_a_prediction_does_not_hold_the_period_fixed_in_silence():
    by_rows, by_tve = bf.fitfrail(LATE, split(VETERAN, 60), subject="id"), bf.fitfrail(TVE, VETERAN)
    early, late = ({"trt": [1], "karno": [10], "start": [start]} for start in (0, 60))
    with pytest.warns(bf.DataWarning, match="'start' as a covariate, which changes at time 60.*first row"):
        by_rows.predict(early, times=130)
    assert_allclose(by_rows.predict(early, times=50), by_tve.predict(early, times=50), rtol=1e-3)
    assert_allclose(by_rows.predict(late, start=60, times=130), by_tve.predict(late, start=60, times=130), rtol=1e-3)
