"""Predictions for subjects that were fitted, against the gamma frailty's closed forms and against new members."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import QUIET, competing, dataset, in_centres, joint, two_events
from numpy.testing import assert_allclose
from scipy import integrate

import bayesfrail as bf

BOUNDS = ["estimate", "lower", "upper"]
RECURRENCES = "Surv(start, stop, status) ~ treat + cluster(id)"


@cache
def fleet():
    """Pairs of units of different ages."""
    rng = np.random.default_rng(0)
    site = np.arange(200) // 2
    x = rng.normal(size=200)
    life = 10 * (rng.exponential(size=200) / rng.gamma(1, 1, 100)[site] / np.exp(0.4 * x)) ** (1 / 1.5)
    age = rng.uniform(4, 12, 200)
    columns = {"site": site, "x": x, "time": np.minimum(life, age), "status": 1 * (life < age)}
    return pd.DataFrame(columns, index=[f"unit {k}" for k in range(200)])


def running():
    return fleet().query("status == 0")


@cache
def fitted(engine="weibull"):
    formula = "Surv(time, status) ~ x + cluster(site)"
    if engine == "bayes":
        return bf.fitbayes(formula, fleet(), **QUIET)
    return bf.fitfrail(formula, fleet(), baseline=engine)


def survival(units, start, time, values=None):
    """Given its site's rows, with its own counted up to ``start`` exactly, a unit's frailty is a gamma variable."""
    beta, shape, scale, theta = fitted().summary()["estimate"] if values is None else values

    def cumhaz(rows, t):
        return (t / scale) ** shape * np.exp(beta * rows["x"])

    by_site = fleet().assign(exposure=cumhaz(fleet(), fleet()["time"])).groupby("site")[["status", "exposure"]].sum()
    events, exposure = by_site.loc[units["site"]].to_numpy().T
    rate = 1 / theta + exposure - cumhaz(units, units["time"]) + cumhaz(units, start)
    return (rate / (rate + cumhaz(units, time) - cumhaz(units, start))) ** (1 / theta + events - units["status"])


@pytest.mark.parametrize("start", [None, "time", 13, 3])
def test_a_running_units_follow_up_counts_once(start):
    units = running()
    found = fitted().predict(units, start=start, times=15, conditional="fitted")
    assert found["row"].tolist() == units.index.tolist()
    assert_allclose(found["estimate"], survival(units, units["time"] if start in (None, "time") else start, 15))


def test_from_an_earlier_start_a_units_later_failure_is_unknown():
    units = fleet().query("status == 1 and time > 3")
    found = fitted().predict(units, start=3, times=15, kind="incidence", conditional="fitted")
    assert_allclose(found["estimate"], 1 - survival(units, 3, 15))


def test_the_hazard_and_the_areas_are_those_of_the_curve():
    unit = running().head(1)
    (end,) = unit["time"]

    def curve(time):
        return survival(unit, end, time).item()

    def ask(kind):
        return fitted().predict(unit, times=15, kind=kind, conditional="fitted")["estimate"]

    assert_allclose(ask("hazard"), np.log(curve(14.999) / curve(15.001)) / 0.002, rtol=1e-6)
    assert_allclose(ask("rmst"), integrate.quad(curve, end, 15)[0], rtol=1e-6)
    median = fitted().residual_life(newdata=unit, kind="median", conditional="fitted")
    assert median["life"].item() == end
    assert_allclose(curve(end + median["estimate"].item()), 0.5)
    mean = fitted().residual_life("time", unit, conditional="fitted")["estimate"]
    assert_allclose(mean, integrate.quad(curve, end, np.inf)[0], rtol=1e-5)


def test_a_posterior_gives_the_mean_over_its_draws():
    units = running().head(3)
    draws = fitted("bayes").idata.posterior
    values = [draws[name].to_numpy().ravel() for name in ("beta", "shape", "scale", "theta")]
    expected = np.mean([survival(units, units["time"], 15, own) for own in list(zip(*values))[::10]], axis=0)
    assert_allclose(fitted("bayes").predict(units, times=15, conditional="fitted")["estimate"], expected, atol=0.01)


def test_by_default_every_subject_is_predicted_and_those_that_failed_are_nan():
    with pytest.warns(bf.DataWarning, match="'unit .* had failed by the start"):
        found = fitted().predict(times=15, conditional="fitted").set_index("row")["estimate"]
    assert found.isna().equals(fleet()["status"] == 1)
    assert_allclose(found.dropna(), survival(running(), running()["time"], 15))


@pytest.mark.parametrize(("kind", "certain"), [("survival", 1), ("hazard", 0), ("incidence", 0), ("rmst", 0)])
def test_nothing_is_counted_before_a_rows_own_start(kind, certain):
    with pytest.warns(bf.DataWarning, match="start after time 8"):
        found = fitted().predict(running(), times=8, kind=kind, conditional="fitted")
    assert ((found[BOUNDS] == certain).all(axis=1).to_numpy() == (running()["time"] > 8)).all()


@pytest.mark.parametrize("engine", ["weibull", "nonparametric"])
@pytest.mark.parametrize("kind", ["survival", "rmst", "incidence"])
def test_a_column_of_starts_is_each_rows_own(engine, kind):
    rows = pd.DataFrame({"x": [0, 0, 1], "age": [0, 2, 5]})
    each = [fitted(engine).predict(rows.iloc[[k]], start=rows["age"][k], times=[6, 9], kind=kind) for k in rows.index]
    assert_allclose(fitted(engine).predict(rows, start="age", times=[6, 9], kind=kind)[BOUNDS], pd.concat(each)[BOUNDS])


def test_a_column_of_lives_is_each_rows_own():
    rows = pd.DataFrame({"x": [0, 0], "age": [2.0, 5.0]})
    assert_allclose(
        fitted().residual_life("age", rows).iloc[:, 1:], fitted().residual_life([2, 5], rows[:1]).iloc[:, 1:]
    )
    with pytest.raises(bf.DataError, match="'age' is missing, negative or infinite in row 1"):
        fitted().residual_life("age", rows.assign(age=[2, np.nan]))


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.predict(running(), start=12, times=15, conditional=True),
        lambda fit: fit.predict(running().reset_index(drop=True), start="time", times=15, conditional=True),
        lambda fit: fit.predict(running()[["x", "site"]], start=12, times=15, conditional=True),
        lambda fit: fit.residual_life(12, kind="median", conditional=True),
        lambda fit: fit.plot_incidence(running().head(2), start=3, conditional=True),
        lambda fit: fit.plot_residual_life([0, 3], running().head(2), conditional=True),
    ],
)
def test_fitted_rows_taken_for_new_members_get_a_warning(ask):
    with pytest.warns(bf.DataWarning, match="counted twice.*conditional='fitted'"):
        ask(fitted())


def test_a_new_member_gets_none():
    found = fitted().predict({"x": [0], "site": [0]}, start=12, times=15, conditional=True)
    assert 0 < found["estimate"].item() < 1


def test_rows_that_have_lost_their_index_are_not_taken_for_others():
    with pytest.raises(bf.DataError, match="finds no subject with the index label and 'site' of rows 0, 1"):
        fitted().predict(running().reset_index(drop=True), times=15, conditional="fitted")
    numbered = fleet().reset_index(drop=True)
    fit = bf.fitfrail("Surv(time, status) ~ x + cluster(site)", numbered.assign(status=1 * (numbered.index > 20)))
    with pytest.warns(bf.DataWarning, match="Rows 0 of newdata differ from the fitted rows"):
        fit.predict({"x": [0.0]}, start=0, times=1, conditional="fitted")


def test_a_label_of_several_subjects_is_refused():
    fit = bf.fitfrail("Surv(time, status) ~ x + cluster(site)", fleet().set_index("site", drop=False))
    with pytest.raises(bf.DataError, match="more than one subject"):
        fit.predict(running().set_index("site", drop=False), times=11, conditional="fitted")


def test_split_rows_are_one_subject_and_are_found_by_its_name():
    units = fleet().assign(unit=fleet().index, start=0.0)
    early = units.assign(time=units["time"] / 2, status=0)
    rows = pd.concat([units.assign(start=early["time"]), early], ignore_index=True)
    fit = bf.fitfrail("Surv(start, time, status) ~ x + cluster(site)", rows, baseline="weibull", subject="unit")
    for start in (None, 3):
        found = fit.predict({"unit": running().index}, start=start, times=15, conditional="fitted")
        assert_allclose(found["estimate"], survival(running(), start or running()["time"], 15), rtol=1e-5)


def test_each_landmark_has_the_covariates_in_force_at_it():
    units = fleet().assign(unit=fleet().index, start=0.0)
    early = units.assign(time=np.minimum(units["time"], 3), status=units["status"] * (units["time"] <= 3), x=0.0)
    rows = pd.concat([early, units.query("time > 3").assign(start=3.0)], ignore_index=True)
    fit = bf.fitfrail("Surv(start, time, status) ~ x", rows, baseline="weibull", subject="unit")
    unit = running().head(1)
    found = fit.residual_life([1, 3.5], {"unit": unit.index}, kind="median", conditional="fitted")
    expected = fit.residual_life("life", {"life": [1, 3.5], "x": [0, unit["x"].item()]}, kind="median")
    assert_allclose(found[BOUNDS], expected[BOUNDS])


def test_a_late_entrant_has_shown_only_what_followed_its_entry():
    rows = fleet().assign(start=fleet()["time"] / 2, unit=fleet().index)
    fit = bf.fitfrail("Surv(start, time, status) ~ cluster(site)", rows, baseline="exponential", subject="unit")
    rate, theta = fit.summary()["estimate"]
    unit = rows.query("status == 0").head(1)
    site = rows[rows["site"] == unit["site"].item()]
    shown = 1 / theta + rate * (site["time"] - site["start"]).sum()
    expected = (shown / (shown + rate * (15 - unit["time"]))) ** (1 / theta + site["status"].sum())
    assert_allclose(fit.predict(unit, times=15, conditional="fitted")["estimate"], expected)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Surv(time, status) ~ x + cluster(site); cure ~ 1", {"baseline": "weibull", "fixed": {"theta": 0.8}}),
        ("Interval(0.8 * time, upper) ~ x + cluster(site)", {"baseline": "weibull"}),
        ("Surv(time, status) ~ x + cluster(site)", {"baseline": "loglogistic", "frailty": "invgauss"}),
        ("Surv(time, status) ~ tve(x, knots=[5]) + cluster(site)", {"baseline": "weibull", "frailty": "posstab"}),
        (competing("x + cluster(site)"), {"baseline": "weibull", "loadings": {"death": 1}}),
    ],
    ids=["cure", "intervals", "aft", "tve", "competing"],
)
@pytest.mark.filterwarnings("ignore:.*cure")
def test_a_fitted_subject_is_a_new_member_of_its_cluster_without_it(formula, options):
    """Both fits have the same parameters, but for one row of 200."""
    rows = fleet().assign(
        upper=fleet()["time"].where(fleet()["status"] == 1), cause=fleet()["status"] * np.tile([1, 2], 100)
    )
    unit = rows.query("status == 0").head(1)
    whole = bf.fitfrail(formula, rows, **options)
    held = options | {"fixed": whole.summary()["estimate"].to_dict(), "loadings": None}
    without = bf.fitfrail(formula, rows.drop(unit.index), **held)
    ask = {"start": 12.5, "times": 20, "kind": "incidence"}
    expected = without.predict(unit[["x", "site"]], conditional=True, **ask)["estimate"]
    assert_allclose(whole.predict(unit, conditional="fitted", **ask)["estimate"], expected, rtol=1e-6)


def test_a_fitted_subject_keeps_its_groups():
    formula, rows = in_centres("trt + (1 + trt | centre)", cor=0.3)
    fit = bf.fitfrail(formula, rows, baseline="weibull")
    units = rows.query("status == 0")
    ask = {"start": "time", "times": 100}
    assert_allclose(
        fit.predict(units[["time", "trt"]], conditional="fitted", **ask), fit.predict(units, conditional=True, **ask)
    )


@cache
def infections(as_dict, baseline="weibull"):
    if as_dict:
        return bf.fitfrail({"event": RECURRENCES}, dataset("cgd"), recurrent="event", baseline=baseline)
    return bf.fitfrail(RECURRENCES, dataset("cgd"), baseline=baseline)


@pytest.mark.parametrize("baseline", ["weibull", "nonparametric"])
@pytest.mark.parametrize("kind", ["cumhaz", "hazard"])
def test_a_recurrent_formula_has_the_mean_count_and_the_rate_of_its_dict(baseline, kind):
    ask = {"newdata": {"treat": ["placebo"]}, "start": 50, "times": [100, 300], "kind": kind}
    expected = infections(True, baseline).predict(event="event", **ask)
    assert_allclose(infections(False, baseline).predict(**ask)[BOUNDS], expected[BOUNDS], rtol=1e-3)


@pytest.mark.parametrize("as_dict", [False, True])
@pytest.mark.parametrize("start", [None, 230])
def test_a_fitted_subjects_further_recurrences(as_dict, start):
    _, shape, scale, theta = infections(as_dict).summary()["estimate"]
    rows = dataset("cgd").query("id == 2")
    assert (rows["treat"] == "placebo").all()
    since = start or rows["stop"].max()
    so_far, by_500 = (np.array([since, 500]) / scale) ** shape
    frailty = (1 / theta + rows.query("stop <= @since")["status"].sum()) / (1 / theta + so_far)
    found = infections(as_dict).predict({"id": [2]}, start=start, times=500, kind="incidence", conditional="fitted")
    assert_allclose(found["estimate"], frailty * (by_500 - so_far), rtol=1e-6)


def test_with_recurrence_and_death_it_is_the_prediction_from_the_subjects_history():
    rows = two_events(joint(), count=80, recurrent=["recurrence"])
    fit = bf.fitfrail(joint(), rows, baseline="weibull", recurrent=["recurrence"], loadings={"death": 0.5})
    alive = rows.groupby("id").tail(1).query("death == 0").head(2)
    found = fit.predict(alive, times=10, kind="incidence", conditional="fitted")
    each = [
        fit.predict(history=rows[rows["id"] == last.id], start=last.stop, times=10, kind="incidence")
        for last in alive.itertuples()
    ]
    assert_allclose(found[BOUNDS], pd.concat(each)[BOUNDS], rtol=1e-6)


@pytest.mark.parametrize("plot", ["plot_survival", "plot_hazard", "plot_incidence"])
def test_a_fitted_subjects_curve_is_drawn_from_its_own_start(plot):
    units = running().head(2)
    lines = getattr(fitted(), plot)(units, conditional="fitted").lines
    assert_allclose([line.get_xdata()[np.isfinite(line.get_ydata())][0] for line in lines], units["time"])
    assert len(getattr(fitted(), plot)(conditional="fitted").lines) == 3


def test_a_loaded_fit_finds_its_subjects(tmp_path):
    fitted().save(tmp_path / "fit.nc")
    found = bf.load(tmp_path / "fit.nc").predict(running(), times=15, conditional="fitted")
    assert_allclose(found["estimate"], survival(running(), running()["time"], 15))


def test_a_misspelt_option_is_not_taken_for_true_in_silence():
    with pytest.warns(bf.DataWarning, match="conditional='fit' is taken as True"):
        fitted().predict(running(), times=15, conditional="fit")
