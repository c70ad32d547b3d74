"""Standardised contrasts, against reference values and against means of ``predict``."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import ENGINES, RECURRENT, competing, dataset, eyes_fit, in_centres, joint, reference, two_events
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayesfrail as bf

VETERANS = dataset("veteran")
VET = "Surv(time, status) ~ karno + trt + celltype"
KINDS = ["survival", "rmst", "incidence"]
TIMES = [3, 0.5, 1.5]
CAUSES = two_events(competing(), 120)
RECURRENCES = two_events(joint(), 60, **RECURRENT)
CENTRES = in_centres("x + trt + (1 + trt || centre)", levels=10, size=12)
TRIAL = CENTRES[1].assign(arm=lambda rows: np.where(rows["trt"] == 1, "b", "a"), entry=lambda rows: rows["time"] / 9)
VISITS = dataset("sim_visits").query("family < 40").assign(arm=lambda rows: np.resize(["a", "b"], len(rows)))

# Each has the column "arm": the formula, the data and the options.
MODELS = {
    "Cox": ("Surv(time, status) ~ x * arm", TRIAL, {}),
    "strata": ("Surv(time, status) ~ x + strata(arm)", TRIAL, {}),
    "parametric strata": ("Surv(time, status) ~ x + strata(arm)", TRIAL, {"baseline": "weibull"}),
    "frailty": ("Surv(time, status) ~ x + arm + cluster(centre)", TRIAL, {"baseline": "lognormal"}),
    "kinks": ("Surv(time, status) ~ x + arm", TRIAL, {"baseline": "piecewise", "knots": [1.0, 2.0]}),
    "group terms": ("Surv(time, status) ~ x + arm + (1 + trt || centre)", TRIAL, {"baseline": "weibull"}),
    "late entry": ("Surv(entry, time, status) ~ x + arm", TRIAL, {"baseline": "weibull", "subject": "row"}),
    "intervals": ("Interval(lower, upper) ~ x + arm", VISITS, {"baseline": "weibull"}),
    "competing": (competing("x", "x + arm"), CAUSES, {"baseline": "weibull"}),
    "competing steps": (competing("x + arm"), CAUSES, {}),
    "recurrent": (joint("x + arm + cluster(id)"), RECURRENCES, {"loadings": {"death": 1}, **RECURRENT}),
}


@cache
def fitted(name):
    formula, data, options = MODELS[name]
    return bf.fitfrail(formula, data.assign(row=np.arange(len(data))), **options)


@cache
def veterans_fit(baseline="weibull"):
    return bf.fitfrail(VET, VETERANS, baseline=baseline)


def mean_curve(fit, rows, times, kind):
    table = fit.predict(rows, times=times, kind=kind)
    return table["estimate"].to_numpy().reshape(len(rows), -1).mean(axis=0)


@pytest.mark.parametrize("case", [c for c in reference("answers") if "contrast" in c], ids=lambda case: case["id"])
def test_a_contrast_has_the_reference_values(case):
    fit = bf.fitfrail(case["formula"], dataset(case["data"]), **case["options"])
    expected = case["contrast"]
    table = fit.contrast(expected["by"], times=case["times"], kind=expected["kind"])
    assert list(table) == ["hormon", "time", "estimate", "se", "lower", "upper"]
    assert_allclose(table["estimate"], expected["values"], rtol=1e-3)
    assert_allclose(table["se"], expected["se"], rtol=0.02)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", MODELS)
def test_a_contrast_compares_the_means_of_predictions(name, kind):
    fit = fitted(name)
    _, data, _ = MODELS[name]
    subjects = data.drop_duplicates("id") if name == "recurrent" else data
    first, second = (mean_curve(fit, subjects.assign(arm=arm), TIMES, kind) for arm in "ab")
    assert_allclose(fit.contrast("arm", times=TIMES, kind=kind)["estimate"], second - first, atol=1e-7)
    assert_allclose(fit.contrast("arm", times=3, kind=kind, scale="ratio")["estimate"], (second / first)[::3], 1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("engine", ENGINES)
def test_with_one_covariate_it_compares_two_predictions(engine, kind):
    fit = eyes_fit(engine)
    untreated, treated = fit.predict({"trt": [0, 1]}, times=40, kind=kind)["estimate"]
    assert_allclose(fit.contrast("trt", times=40, kind=kind)["estimate"], treated - untreated, rtol=1e-6)


@pytest.mark.parametrize(("scale", "compare"), [("difference", np.subtract), ("ratio", np.divide)])
def test_a_posterior_contrast_summarises_each_draws(scale, compare):
    fit = eyes_fit("bayes")
    draws = {name: fit.idata.posterior[name].to_numpy().ravel() for name in ("beta", "shape", "scale", "theta")}
    cumhaz = (40 / draws["scale"]) ** draws["shape"] * np.exp(np.outer([1, 0], draws["beta"]))
    compared = compare(*(1 + draws["theta"] * cumhaz) ** (-1 / draws["theta"]))
    expected = [compared.mean(), compared.std(ddof=1), *np.quantile(compared, [0.1, 0.9])]
    assert_allclose(fit.contrast("trt", times=40, scale=scale, level=0.8).iloc[0, 2:], expected, rtol=1e-8)


def breslow_contrast(rows, beta, kind, horizon):
    """Return arm b's standardised survival or RMST less arm a's. Without a coefficient for the arm, it is a stratum."""
    time, x = rows[["time", "x"]].to_numpy().T
    failed = rows["cause"].to_numpy() > 0
    in_b = rows["arm"].to_numpy() == "b"
    beta_x, beta_arm = beta if len(beta) == 2 else (*beta, 0.0)
    risk = np.exp(beta_x * x + beta_arm * in_b)

    def standardised(is_b):
        in_stratum = (in_b == is_b) | (len(beta) == 2)
        event_times = np.sort(time[failed & in_stratum & (time <= horizon)])
        jumps = 1 / ((time >= event_times[:, None]) @ (risk * in_stratum))
        survival = np.exp(-np.outer(np.cumsum([0, *jumps]), np.exp(beta_x * x + beta_arm * is_b))).mean(axis=1)
        return survival[-1] if kind == "survival" else survival @ np.diff([0, *event_times, horizon])

    return standardised(True) - standardised(False)


@pytest.mark.parametrize(("formula", "kind"), [("x + strata(arm)", "survival"), ("x + arm", "rmst")])
def test_a_nonparametric_error_is_the_bootstraps(formula, kind):
    def fit_to(rows):
        return bf.fitfrail(f"Surv(time, cause > 0) ~ {formula}", rows)

    def estimate(rows):
        return breslow_contrast(rows, fit_to(rows).summary()["estimate"], kind, horizon=2)

    data = two_events(competing(), 300)
    resamples = [data.sample(frac=1, replace=True, random_state=seed) for seed in range(200)]
    found, with_ties = (fit_to(rows).contrast("arm", times=2, kind=kind).iloc[0] for rows in (data, resamples[0]))
    assert_allclose([found["estimate"], with_ties["estimate"]], [estimate(data), estimate(resamples[0])])
    assert_allclose(found["se"], np.std([estimate(rows) for rows in resamples]), rtol=0.15)


def test_a_ratios_interval_is_symmetric_in_its_log():
    row = veterans_fit().contrast("trt", times=100, scale="ratio").iloc[0]
    reach = np.exp(1.959964 * row["se"] / row["estimate"])
    assert_allclose([row["lower"], row["upper"]], [row["estimate"] / reach, row["estimate"] * reach], rtol=1e-5)


def test_an_error_is_in_the_units_of_time():
    in_seconds = bf.fitfrail(VET, VETERANS.assign(time=VETERANS["time"] * 1e9), baseline="weibull")
    expected = veterans_fit().contrast("trt", times=100, kind="rmst").iloc[:, 1:] * 1e9
    assert_allclose(in_seconds.contrast("trt", times=1e11, kind="rmst").iloc[:, 1:], expected, rtol=1e-4)


def test_an_area_over_many_steps_is_near_the_exact_one():
    data = two_events(competing(), 2500).assign(x=lambda rows: rows["x"].round())
    fit = bf.fitfrail("Surv(time, cause > 0) ~ x", data)
    edges = np.unique([0, 4, *data.query("time < 4")["time"]])
    exact = fit.contrast("x", values=[0, 1], times=edges[:-1])["estimate"] @ np.diff(edges)
    assert_allclose(fit.contrast("x", values=[0, 1], times=4, kind="rmst")["estimate"], exact, rtol=1e-3)


@pytest.mark.parametrize("right", ["x + arm", "x + strata(arm)", "x * arm + strata(centre % 5)"])
def test_so_is_the_area_of_many_subjects(right, monkeypatch):
    fit = bf.fitfrail(f"Surv(time, cause > 0) ~ {right}", two_events(competing(), 1100))
    found = fit.contrast("arm", times=[0.5, 1.5], kind="rmst")
    monkeypatch.setattr("bayesfrail.results.standardize.cohort._MAX_EXACT_ROWS", np.inf)
    exact = fit.contrast("arm", times=[0.5, 1.5], kind="rmst")
    assert (abs(found["estimate"] - exact["estimate"]) < 0.01 * exact["se"]).all()
    assert_allclose(found["se"], exact["se"], rtol=0.005)


def test_counts_stand_for_repeated_rows():
    counts = np.resize([1, 3, 2], len(VETERANS))
    counted = bf.fitfrail(VET, VETERANS, weights=counts).contrast("trt", times=100, kind="rmst")
    repeated = bf.fitfrail(VET, VETERANS.loc[VETERANS.index.repeat(counts)]).contrast("trt", times=100, kind="rmst")
    assert_frame_equal(counted, repeated, rtol=1e-4)


def test_sampling_weights_weigh_the_subjects():
    fit = bf.fitfrail(VET, VETERANS, sampling_weights="age")
    first, second = (fit.predict(VETERANS.assign(trt=trt), times=100)["estimate"] for trt in (1, 2))
    assert_allclose(fit.contrast("trt", times=100)["estimate"], np.average(second - first, weights=VETERANS["age"]))


def test_a_loaded_fit_gives_the_same(tmp_path):
    fit = fitted("competing")
    fit.save(tmp_path / "fit.nc")
    asked = {"times": TIMES, "kind": "incidence"}
    assert_frame_equal(bf.load(tmp_path / "fit.nc").contrast("arm", **asked), fit.contrast("arm", **asked), rtol=1e-5)


def test_each_value_is_set_against_the_first():
    table = veterans_fit().contrast("celltype", times=[30, 90])
    curves = veterans_fit().adjusted_survival([30, 90], by="celltype")
    assert table["celltype"].tolist() == curves["celltype"][2:].tolist()
    assert_allclose(table["estimate"], curves["estimate"][2:] - np.tile(curves["estimate"][:2], 3))


def test_values_choose_the_reference():
    forward = veterans_fit().contrast("celltype", times=90).iloc[0]
    backward = veterans_fit().contrast("celltype", times=90, values=["large", "adeno"]).iloc[0]
    assert backward["celltype"] == "adeno"
    assert_allclose([backward["estimate"], backward["se"]], [-forward["estimate"], forward["se"]])


@pytest.mark.parametrize("values", [[45, 85], [45.5, 85.5]])
def test_values_need_not_be_in_the_data(values):
    fit = veterans_fit()
    low, high = (mean_curve(fit, VETERANS.assign(karno=value), 90, "survival") for value in values)
    assert_allclose(fit.contrast("karno", times=90, values=values)["estimate"], high - low)


def test_an_event_picks_its_own_incidence():
    both = fitted("competing").contrast("arm", times=TIMES, kind="incidence")
    one = fitted("competing").contrast("arm", times=TIMES, kind="incidence", event="death")
    assert list(one) == ["arm", "event", "time", "estimate", "se", "lower", "upper"]
    assert_frame_equal(one, both[both["event"] == "death"].reset_index(drop=True))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["Cox", "frailty", "competing", "competing steps"])
def test_nothing_differs_at_time_zero(name, kind):
    assert_allclose(fitted(name).contrast("arm", times=0, kind=kind).loc[:, "estimate":], 0, atol=1e-12)


def test_a_ratio_of_nothing_is_nan():
    assert veterans_fit().contrast("trt", times=0, kind="rmst", scale="ratio").loc[0, "estimate":].isna().all()


def test_a_ratio_of_vanished_survival_is_nan():
    with pytest.warns(bf.DataWarning, match="Hardly anyone survives"):
        table = veterans_fit().contrast("trt", times=[100, 20_000], scale="ratio")
    assert table["estimate"].isna().tolist() == [False, True]


@pytest.mark.parametrize("kind", KINDS)
def test_past_follow_up_a_nonparametric_contrast_is_nan(kind):
    with pytest.warns(bf.DataWarning, match="past the last observed time"):
        table = veterans_fit("nonparametric").contrast("trt", times=[999, 999.5], kind=kind)
    assert table["estimate"].isna().tolist() == [False, True]


def test_a_column_named_like_a_results_is_called_group():
    fit = bf.fitfrail("Surv(time, status) ~ se", VETERANS.assign(se=VETERANS["trt"]))
    assert list(fit.contrast("se", times=30)) == ["group", "time", "estimate", "se", "lower", "upper"]


@pytest.mark.parametrize(
    ("name", "by", "options", "message"),
    [
        ("Cox", "z", {}, "does not use 'z'.*adjusted_survival"),
        ("Cox", "amr", {}, "Did you mean 'arm'"),
        ("frailty", "centre", {}, "names clusters or groups"),
        ("Cox", "x", {}, r"distinct values.*values=\["),
        ("Cox", "x", {"values": [1]}, "two or more"),
        ("Cox", "x", {"values": [1, 1]}, "distinct"),
        ("Cox", "x", {"values": [1, np.nan]}, "none missing"),
        ("Cox", "x", {"values": [1, np.inf]}, "or infinite"),
        ("Cox", "arm", {"values": ["a", "c"]}, "no value 'c'"),
        ("Cox", "arm", {"kind": "hazard"}, "Unknown kind"),
        ("Cox", "arm", {"scale": "odds"}, "Unknown scale"),
        ("Cox", "arm", {"level": 95}, "level"),
        ("Cox", "arm", {"event": "death"}, "one formula"),
        ("competing", "arm", {"event": "death"}, "kind='incidence'"),
    ],
)
def test_a_mistake_is_refused(name, by, options, message):
    with pytest.raises(ValueError, match=message):
        fitted(name).contrast(by, times=1, **options)


def test_one_formulas_recurrences_have_no_incidence():
    fit = bf.fitfrail("Surv(start, stop, status) ~ treat + cluster(id)", dataset("cgd"))
    with pytest.raises(ValueError, match="These events recur"):
        fit.contrast("treat", times=100, kind="incidence")


@pytest.mark.parametrize("scale", ["difference", "ratio"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_plot_draws_the_table(kind, scale):
    fit = fitted("strata")
    ax = fit.plot_contrast("arm", kind=kind, scale=scale)
    times, drawn = ax.lines[0].get_data()
    assert ax.lines[0].get_label() == "arm=b against a"
    assert_allclose(drawn, fit.contrast("arm", times=pd.Series(times), kind=kind, scale=scale)["estimate"])
    plt.close(ax.figure)


def test_the_plot_has_a_panel_for_each_event():
    figure = fitted("competing").plot_contrast("arm", kind="incidence")
    assert [ax.get_title() for ax in figure.axes] == ["relapse", "death"]
    plt.close(figure)
