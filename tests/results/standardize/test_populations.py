"""Adjusted curves and contrasts over another population, against means of ``predict``."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import RECURRENT, competing, dataset, eyes_fit, in_centres, joint, two_events
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayesfrail as bf

TIMES = [3, 1]
TRIAL = in_centres("x + trt + (1 + trt || centre)", levels=10, size=12, sd=0.8)[1].assign(
    arm=lambda rows: np.where(rows["trt"] == 1, "b", "a"),
    w=lambda rows: rows.index % 4,
    row=lambda rows: rows.index,
    start=0.0,
)
SPLIT = pd.concat(
    [
        TRIAL.assign(time=np.minimum(TRIAL["time"], 2), status=TRIAL["status"] * (TRIAL["time"] <= 2)),
        TRIAL.query("time > 2").assign(start=2.0),
    ],
    ignore_index=True,
)[::-1]
RECURRENCES = two_events(joint(), 60, **RECURRENT)
WEIBULL = {"baseline": "weibull"}
MODELS = {
    "Cox": ("Surv(time, status) ~ scale(x) + strata(arm)", TRIAL, {}),
    "counts": ("Surv(time, status) ~ x * arm", TRIAL, {"weights": "w", **WEIBULL}),
    "sampled": ("Surv(time, status) ~ x * arm", TRIAL, {"sampling_weights": "w"}),
    "frailty": ("Surv(time, status) ~ x + arm + cluster(centre)", TRIAL, WEIBULL),
    "group terms": ("Surv(time, status) ~ x + arm + (1 + trt || centre)", TRIAL, WEIBULL),
    "schedule": ("Surv(start, time, status) ~ arm + x + x:I(start >= 2)", SPLIT, {"subject": "row", **WEIBULL}),
    "competing": (competing("x", "x + arm"), two_events(competing(), 120), WEIBULL),
    "recurrent": (joint("x + arm + cluster(id)"), RECURRENCES, {"loadings": {"death": 1}, **RECURRENT}),
}
OTHERS = pd.DataFrame({"x": [1.5, -0.2, 0.7, 2], "trt": [1, 0, 0, 1], "w": [1, 2.5, 4, 0], "centre": [3, 3, 99, 4]})


@cache
def fitted(name):
    formula, data, options = MODELS[name]
    return bf.fitfrail(formula, data, **options)


def mean_curve(fit, rows, kind="survival", **options):
    table = fit.predict(rows, times=TIMES, kind=kind, **options)
    return np.average(table["estimate"].to_numpy().reshape(len(rows), -1), axis=0, weights=rows["w"])


@pytest.mark.parametrize("name", MODELS)
def test_the_fitted_data_give_the_default(name):
    fit, data = fitted(name), MODELS[name][1]
    before = data.copy()
    expected = fit.contrast("arm", times=TIMES, kind="incidence")
    no_status = data.drop(columns=["arm", "status", "cause", "event", "death"], errors="ignore")
    for newdata in (data, no_status, data.assign(arm=np.nan)):
        assert_frame_equal(fit.contrast("arm", times=TIMES, kind="incidence", newdata=newdata), expected, rtol=1e-7)
    for options in ({}, {"by": "arm"}, {"by": "centre"}, {"by": "centre", "standardize": False}):
        found = fit.adjusted_survival(TIMES, newdata=data, **options)
        assert_frame_equal(found, fit.adjusted_survival(TIMES, **options), rtol=1e-7)
    assert_frame_equal(data, before)


@pytest.mark.parametrize(
    ("name", "kind"), list(zip(["Cox", "group terms", "competing"], ["rmst", "survival", "incidence"]))
)
def test_a_contrast_is_of_the_weighted_mean_predictions(name, kind):
    fit = fitted(name)
    first, second = (mean_curve(fit, OTHERS.assign(arm=arm), kind) for arm in "ab")
    for weights in ("w", OTHERS["w"].to_numpy() * 7):
        found = fit.contrast("arm", times=TIMES, kind=kind, newdata=OTHERS, weights=weights)
        assert_allclose(found["estimate"], second - first, atol=1e-7)


def test_one_subject_has_the_draws_and_the_interval_of_its_prediction():
    row = {"trt": [1]}
    posterior = eyes_fit("bayes")
    assert_allclose(
        posterior.adjusted_survival(48, newdata=row, draws=40), posterior.predict(row, times=48, draws=40)[:, :, 0]
    )
    fit = eyes_fit("weibull")
    assert_allclose(fit.adjusted_survival(48, newdata=row), fit.predict(row, times=48).drop(columns="row"), rtol=1e-5)


def test_a_weighted_fit_takes_the_column_of_its_weights_or_warns():
    fit, rows = fitted("counts"), OTHERS.assign(arm="a")
    assert_allclose(fit.adjusted_survival(TIMES, newdata=rows)["estimate"], mean_curve(fit, rows))
    with pytest.warns(bf.DataWarning, match="no column 'w'"):
        equal = fit.adjusted_survival(TIMES, newdata=rows.drop(columns="w"))
    assert_frame_equal(equal, fit.adjusted_survival(TIMES, newdata=rows, weights=1))
    assert_allclose(equal["estimate"], mean_curve(fit, rows.assign(w=1)))


@pytest.mark.parametrize("name", ["frailty", "group terms"])
def test_curves_by_centre_have_the_effects_of_known_centres(name):
    fit, rows = fitted(name), OTHERS.assign(arm="a", site=list("ppqq"))
    own = fit.adjusted_survival(TIMES, "centre", standardize=False, newdata=rows, weights="w")
    assert own["centre"].unique().tolist() == [3, 99]
    expected = [mean_curve(fit, rows[rows["centre"] == centre], conditional=True) for centre in (3, 99)]
    assert_allclose(own["estimate"], np.ravel(expected), rtol=1e-6)
    moved = fit.adjusted_survival(TIMES, "centre", newdata=rows.drop(columns="centre"), weights="w")
    expected = mean_curve(fit, rows.assign(centre=5), conditional=True)
    assert_allclose(moved.query("centre == 5")["estimate"], expected, rtol=1e-6)
    by_site = fit.adjusted_survival(TIMES, "site", newdata=rows, weights="w")
    assert_allclose(by_site.query("site == 'p'")["estimate"], mean_curve(fit, rows[:2]), rtol=1e-6)


def test_single_rows_follow_the_fitted_schedule():
    by_tve = bf.fitfrail("Surv(time, status) ~ arm + tve(x, knots=[2])", TRIAL, **WEIBULL)
    expected = by_tve.contrast("arm", times=TIMES, newdata=OTHERS)
    for rows in (OTHERS.assign(start=0), OTHERS.assign(start=0, time=1)):
        assert_frame_equal(fitted("schedule").contrast("arm", times=TIMES, newdata=rows), expected, atol=1e-5)


def test_rows_without_times_are_linked_by_their_subjects():
    fit, rows = fitted("recurrent"), RECURRENCES[["id", "x"]]
    assert_frame_equal(fit.contrast("arm", times=TIMES, newdata=rows), fit.contrast("arm", times=TIMES))
    with pytest.raises(bf.DataError, match="Give the rows' times"):
        fit.contrast("arm", times=TIMES, newdata=rows.assign(x=np.arange(len(rows))))


def test_new_covariates_that_change_off_any_schedule_warn():
    rows = RECURRENCES.assign(x=np.arange(len(RECURRENCES)) / 100)
    with pytest.warns(bf.DataWarning, match="first row"):
        fitted("recurrent").contrast("arm", times=TIMES, newdata=rows)


def test_a_loaded_fit_takes_another_population(tmp_path):
    fitted("counts").save(tmp_path / "fit.nc")
    fits = (fitted("counts"), bf.load(tmp_path / "fit.nc"))
    assert_frame_equal(*(fit.contrast("arm", times=TIMES, newdata=OTHERS) for fit in fits))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"newdata": OTHERS.drop(columns="x")}, "no column 'x'"),
        ({"newdata": OTHERS.assign(x=[1, np.nan, 1, 1])}, "'x' is missing in row 1. Fill in or drop"),
        ({"newdata": OTHERS[:0]}, "no rows"),
        ({"newdata": OTHERS, "weights": 0}, "weight above 0"),
        ({"newdata": OTHERS, "weights": "x"}, "'x' is negative or infinite in row 1"),
        ({"newdata": OTHERS, "weights": [1, 1, np.nan, 1]}, "'weights' is missing in row 2"),
        ({"newdata": OTHERS, "weights": [1, 2]}, "one value for each row"),
        ({"weights": "w"}, "pass them as newdata"),
    ],
)
def test_a_bad_population_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fitted("frailty").contrast("arm", times=TIMES, **options)


def test_an_unseen_level_is_refused():
    fit = bf.fitfrail("Surv(time, status) ~ trt + celltype", dataset("veteran"))
    with pytest.raises(bf.DataError, match="giant"):
        fit.contrast("trt", times=30, newdata={"celltype": ["giant"]})
