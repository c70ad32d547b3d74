"""Predictions along a path of covariates."""

import numpy as np
import pandas as pd
import pytest
from helpers import ENGINES, EYES, RECURRENT, dataset, eyes_fit, joint, two_events
from numpy.testing import assert_allclose
from scipy import integrate

import bayesfrail as bf

eyes = dataset("retinopathy")
TIMES = [0, 5, 10, 25, 50]
PATHS = pd.DataFrame(
    {"who": ["late", "never", "late", "late"], "start": [10, 0, 0, 30], "stop": [30, 20, 10, 40], "trt": [1, 0, 0, 0]}
)


def treated_between(fit, times):
    """The cumulative hazard of one who is treated from 10 to 30, from those of steady subjects."""

    def steady(trt, at):
        return fit.predict({"trt": [trt]}, times=at, kind="cumhaz")["estimate"].to_numpy()

    during = np.clip(times, 10, 30)
    return steady(0, times) + steady(1, during) - steady(1, 10) - steady(0, during) + steady(0, 10)


@pytest.mark.parametrize(
    "options",
    [{}, {"baseline": "weibull"}, {"baseline": "lognormal"}, {"baseline": "piecewise", "effects": "aft"}],
    ids=str,
)
def test_each_row_adds_its_own_hazard_while_it_lasts(options):
    fit = bf.fitfrail("Surv(time, status) ~ trt", eyes, **options)
    table = fit.predict(PATHS, times=TIMES, kind="cumhaz", subject="who").set_index("row")
    assert_allclose(table.loc["late", "estimate"], treated_between(fit, TIMES), atol=1e-12)

    grid = np.linspace(0, 50, 20_001)
    area = integrate.trapezoid(np.exp(-treated_between(fit, grid)), grid)
    assert_allclose(fit.predict(PATHS, times=50, kind="rmst", subject="who")["estimate"][0], area, rtol=1e-4)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("kind", ["survival", "hazard", "rmst"])
def test_a_path_that_never_changes_is_a_steady_row(engine, kind):
    fit = eyes_fit(engine)
    found = fit.predict(PATHS.assign(trt=1), times=TIMES[1:], kind=kind, subject="who")
    expected = fit.predict({"trt": [1, 1]}, times=TIMES[1:], kind=kind)
    assert_allclose(found.drop(columns="row"), expected.drop(columns="row"), rtol=1e-4)


def test_the_frailty_is_shared_along_the_path():
    fit = eyes_fit("weibull")
    beta, shape, scale, theta = fit.summary()["estimate"]
    at_10, at_30, at_50 = (np.array([10, 30, 50]) / scale) ** shape
    cumhaz = at_50 + np.expm1(beta) * (at_30 - at_10)
    assert_allclose(fit.predict(PATHS, times=50, subject="who")["estimate"][0], (1 + theta * cumhaz) ** (-1 / theta))


def test_the_hazard_is_that_of_the_row_in_force():
    fit = bf.fitfrail("Surv(time, status) ~ trt", eyes, baseline="weibull")
    found = fit.predict(PATHS, times=[10, 20, 90], kind="hazard", subject="who")["estimate"][:3]
    steady = fit.predict({"trt": [0, 1]}, times=[10, 20, 90], kind="hazard")["estimate"]
    assert_allclose(found, steady[[0, 4, 2]])


def test_the_rows_fitted_are_paths_too_in_the_formulas_own_columns():
    rows = eyes.assign(begin=0.0, end=eyes["time"], eye=eyes.index)
    fit = bf.fitfrail("Surv(begin, end, status) ~ trt + cluster(id)", rows, baseline="weibull")
    found = fit.predict(times=20, subject="eye", conditional=True)
    assert_allclose(found, fit.predict(times=20, conditional=True))


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"start": [11, 0, 0, 30]}, r"'start' is not where the last row stops in row 0"),
        ({"start": [9, 0, 0, 30]}, "not where the last row stops"),
        ({"stop": [30, 0, 10, 40]}, "not a time before the stop in row 1"),
        ({"stop": [30, np.nan, 10, 40]}, "not a time before the stop in row 1"),
        ({"who": ["a", None, "a", "a"]}, "'who' is missing in row 1"),
        ({"id": [5, 5, 14, 5]}, "'id' changes within a subject"),
    ],
)
def test_rows_that_make_no_path_are_refused(changed, message):
    with pytest.raises(bf.DataError, match=message):
        eyes_fit("weibull").predict(PATHS.assign(id=5).assign(**changed), times=5, subject="who", conditional=True)


def test_a_groups_slope_may_not_change_along_a_path():
    fit = bf.fitfrail(f"{EYES} + (0 + trt | risk)", eyes, baseline="weibull")
    with pytest.raises(bf.DataError, match="changes within a subject"):
        fit.predict(PATHS, times=5, subject="who")


@pytest.mark.parametrize("baseline", ["weibull", "nonparametric"])
def test_a_median_is_where_the_paths_curve_falls_to_a_half(baseline):
    fit = bf.fitfrail("Surv(time, status) ~ trt", eyes, baseline=baseline)
    median, _ = fit.residual_life(0, PATHS.assign(stop=[30, 20, 10, np.inf]), kind="median", subject="who")["estimate"]
    before, after, *_ = fit.predict(PATHS, times=[median - 1e-4, median + 1e-4], subject="who")["estimate"]
    assert before > 0.5 >= after


def test_steps_cannot_change_stratum_along_a_path():
    with pytest.raises(bf.DataError, match="parametric baseline"):
        bf.fitfrail("Surv(time, status) ~ strata(trt)", eyes).predict(PATHS, times=5, subject="who")


def test_a_history_is_its_own_path():
    fit = bf.fitfrail(joint(), two_events(joint(), **RECURRENT), baseline="weibull", **RECURRENT)
    history = pd.DataFrame({"id": -1, "start": [0, 1], "stop": [1, 3], "event": [1, 0], "death": 0, "x": [2.0, -1.0]})
    options = {"times": 4, "start": 0.5, "kind": "incidence", "history": history, "subject": "id"}
    pd.testing.assert_frame_equal(fit.predict(**options), fit.predict(history, **options))
