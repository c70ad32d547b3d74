"""Times that are equal but for rounding are tied, and no others."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesfrail as bf

VET = bf.load_dataset("veteran")
STEPS = np.ceil(VET.time / 10)
# The origin of the entry times, the unit of follow-up, and how they are stored.
ROUNDINGS = {
    "ages": (20, 0.1, "float64"),
    "ages from days": (20, 1 / 365.25, "float64"),
    "calendar years": (1960, 0.01, "float64"),
    "Julian days": (2_450_000, 0.1, "float64"),
    "float32 ages": (20, 0.1, "float32"),
    "float32 ages from days": (20, 1 / 365.25 * 30, "float32"),
    "float32 ages to the day": (20, 1 / 365.25, "float32"),
    "float32 calendar years": (1960, 0.1, "float32"),
    "nullable float32": (20, 0.1, "Float32"),
}


def rounded(name):
    origin, unit, dtype = ROUNDINGS[name]
    entered = np.random.default_rng(0).integers(0, 60 / unit, len(VET))
    data = VET.assign(entry=origin + unit * entered, exit=origin + unit * (entered + STEPS), exact=unit * STEPS)
    data = data.astype({"entry": dtype, "exit": dtype})
    data["time"] = data.exit - data.entry
    assert data.time.nunique() > STEPS.nunique()
    return data, np.unique(data.exact)


rounding = pytest.mark.parametrize("name", ROUNDINGS)
subtraction = pytest.mark.parametrize("time", ["exit - entry", "time"])


def test_the_value_that_r_gives():
    data = {"entry": [0.1, 0, 0, 0.2], "exit": [0.4, 0.3, 0.5, 0.9], "status": [1, 0, 1, 0]}
    assert bf.kaplan_meier("Surv(exit - entry, status) ~ 1", data).at([0.3, 0.35]).estimate.tolist() == [0.75, 0.75]


@rounding
@subtraction
def test_curves_and_tests(name, time):
    data, times = rounded(name)
    formula = f"Surv({time}, status) ~ trt"
    exact = "Surv(exact, status) ~ trt"
    assert_allclose(bf.kaplan_meier(formula, data).at(times), bf.kaplan_meier(exact, data).at(times), rtol=1e-12)
    assert_allclose(bf.logrank(formula, data).statistic, bf.logrank(exact, data).statistic, rtol=1e-9)


@rounding
@subtraction
def test_fits_and_their_answers(name, time):
    data, times = rounded(name)
    fit, exact = (bf.fitfrail(f"Surv({t}, status) ~ karno", data, ties="efron") for t in (time, "exact"))
    assert_allclose(fit.summary(), exact.summary(), rtol=1e-9)
    assert_allclose(fit.predict({"karno": [60]}, times=times), exact.predict({"karno": [60]}, times=times), rtol=1e-7)
    assert_allclose(fit.adjusted_survival(times), exact.adjusted_survival(times), rtol=1e-7)
    assert_allclose(fit.baseline_cumhaz(times), exact.baseline_cumhaz(times), rtol=1e-7)
    assert_allclose(*([each.roc(t).auc for t in times[:12]] for each in (fit, exact)))


@rounding
def test_an_event_on_a_knot_is_in_the_earlier_piece(name):
    data, times = rounded(name)
    options = {"baseline": "piecewise", "knots": times[[2, 4, 9]]}
    fit, exact = (bf.fitfrail(f"Surv({t}, status) ~ karno", data, **options) for t in ("time", "exact"))
    assert_allclose(fit.summary(), exact.summary(), rtol=1e-3)


@rounding
def test_a_saved_fit_keeps_its_ties(name, tmp_path):
    data, times = rounded(name)
    fit = bf.fitfrail("Surv(time, status) ~ karno", data)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bf.load(tmp_path / "fit.nc").baseline_cumhaz(times), fit.baseline_cumhaz(times))


@pytest.mark.parametrize("seed", range(10))
@rounding
@subtraction
def test_a_handful_of_rows(name, time, seed):
    data = rounded(name)[0].query("exact <= 4 * exact.min()").sample(6, random_state=seed)
    times = np.unique(data.exact)
    curve, exact = (bf.kaplan_meier(f"Surv({t}) ~ 1", data) for t in (time, "exact"))
    assert_allclose(curve.at(times), exact.at(times))


def test_one_time_in_several_roundings():
    data = {"entry": [88.47, 2.83, 48.41], "exit": [88.48, 2.84, 48.42]}
    assert bf.kaplan_meier("Surv(exit - entry) ~ 1", data).table.events.tolist() == [3]


def test_entry_is_tied_with_another_rows_exit():
    data = {"start": [0, 0, 0.3], "stop": [0.1 + 0.2, 1, 1], "status": [1, 0, 0]}
    assert bf.kaplan_meier("Surv(start, stop, status) ~ 1", data).table.at_risk.tolist() == [2]


def test_an_interval_that_is_only_rounding_is_refused():
    with pytest.raises(bf.DataError, match="'stop' is not after 'start' in row 0"):
        bf.kaplan_meier("Surv(start, stop, d) ~ 1", {"start": [0.3, 0], "stop": [0.1 + 0.2, 1], "d": [1, 1]})


RANKS = np.arange(1, 201)
DISTINCT = {
    "small": RANKS * 1e-12,
    "of every size": 10.0 ** np.linspace(-30, 5, 200),
    "bunched": 1 + RANKS * 1e-11,
    "seconds since 1970": 1.7e9 + RANKS / 8,
    "microseconds since 1970": 1.7e15 + RANKS,
    "a few seconds and an outlier": np.array([5, 1.7e9, 1.7e9 + 1, 1.7e9 + 2]),
    "half seconds and an outlier": np.array([5, 1.7e9, 1.7e9 + 0.5, 1.7e9 + 1]),
    "a bunch among others": np.append(RANKS, 500 + RANKS * 1e-6),
    "many": np.random.default_rng(1).exponential(size=200_000),
    "float32 small": (RANKS * 1e-9).astype("float32"),
    "float32 bunched": (1 + RANKS * 1e-6).astype("float32"),
    "float32 whole": (1e7 + np.append(RANKS, 5e6)).astype("float32"),
    "float32 with ties broken": np.append(RANKS, RANKS[::7] + 0.001).astype("float32"),
    "float32 continuous": np.unique(np.random.default_rng(1).exponential(size=5000).astype("float32")),
}


@pytest.mark.parametrize("name", DISTINCT)
def test_distinct_times_stay_distinct(name):
    times = np.sort(DISTINCT[name])
    curve = bf.kaplan_meier("Surv(t) ~ 1", {"t": times})
    assert len(curve.table) == len(times)
    assert_allclose(curve.at(times).estimate, np.linspace(1, 0, len(times) + 1)[1:], atol=1e-9)


@pytest.mark.parametrize(
    ("stored", "asked"),
    [
        (0.1 + 0.2, 0.3),
        (0.3, 70.3 - 70),
        (2019.4 - 2019.37, 0.03),
        (np.float32(0.3), 0.3),
        (0.7, np.float32(0.7)),
        (np.float32(0.7), float(np.float32(0.7))),
        (float(np.float32(0.3)), 0.3),
        (np.float32(70.4) - np.float32(70.1), 0.3),
        (np.float32(1 / 3), 1 / 3),
    ],
)
def test_a_time_asked_for_finds_its_event(stored, asked):
    curve = bf.kaplan_meier("Surv(t) ~ 1", {"t": np.array([stored, 1, 2, 3], type(stored))})
    assert curve.at(asked).estimate[0] == 0.75


def test_just_before_an_event_is_before_it():
    curve = bf.kaplan_meier("Surv(t) ~ 1", {"t": [1, 100]})
    assert curve.at([1 - 1e-9, 100 - 1e-9]).estimate.tolist() == [1, 0.5]


def test_a_float32_threshold_is_the_decimal_written():
    data = VET.assign(dose=np.resize([0.1, 0.2, 0.3], len(VET)))
    fits = (bf.fitfrail("Surv(time, status) ~ I(dose > 0.2)", data.astype({"dose": kind})) for kind in ("f4", "f8"))
    assert_allclose(*(fit.summary() for fit in fits))
