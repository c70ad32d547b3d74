"""A fit warns if its model misreads the times, and is silent if it does not."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesfrail as bf

VETERAN = bf.load_dataset("veteran").assign(id=lambda d: d.index, karno=lambda d: d.karno - 60)
EXIT = r"says when each row ends.*tve\(x\)"


def split(data, cuts):
    edges = [0, *cuts, np.inf]
    parts = [data.assign(start=low, stop=np.minimum(data.time, high)) for low, high in pairwise(edges)]
    rows = pd.concat(parts, ignore_index=True).query("start < stop")
    return rows.assign(status=rows.status * (rows.stop == rows.time))


@pytest.mark.parametrize(
    "formula",
    [
        "Surv(time, status) ~ karno + karno:time",
        "Surv(time / 365.25, status) ~ karno:np.log(time)",
        "Surv(time, status) ~ karno + offset(np.log(time))",
        "Surv(time, status) ~ karno + strata(time > 60)",
        "Surv(time, status) ~ karno; shape ~ I(time > 60)",
        "Surv(time, status) ~ karno + (0 + I(time / 1000) | celltype)",
        "Surv(age, age + time, status) ~ karno:time",
        "Interval(time - 1, time) ~ karno:time",
        {"one": "Surv(time, status * (id % 2)) ~ karno:time", "other": "Surv(time, status * (1 - id % 2)) ~ karno"},
    ],
    ids=str,
)
@pytest.mark.parametrize("engine", ["fitfrail", "build_model"])
@pytest.mark.filterwarnings("ignore::bayesfrail.ConvergenceWarning")
def test_the_exit_time_is_no_covariate(engine, formula):
    with pytest.warns(bf.DataWarning, match=f"uses 'time', which {EXIT}"):
        getattr(bf, engine)(formula, VETERAN, baseline="weibull")


@pytest.mark.parametrize("term", ["np.log(stop)", "I(stop > 45)"])
def test_the_stop_is_the_exit_time_in_rows_split_on_a_grid(term):
    with pytest.warns(bf.DataWarning, match=f"uses 'stop', which {EXIT}"):
        bf.fitfrail(f"Surv(start, stop, status) ~ karno + karno:{term}", split(VETERAN, [30, 60, 90]))


@pytest.mark.parametrize("term", ["I(start >= 60)", "I(stop > 60)", "C(stop > 60)"])
def test_a_period_may_be_read_from_either_end_of_its_rows(term):
    fit = bf.fitfrail(f"Surv(start, stop, status) ~ karno + karno:{term}", split(VETERAN, [30, 60, 90]))
    assert_allclose(fit.loglik, bf.fitfrail("Surv(time, status) ~ tve(karno, knots=[60])", VETERAN).loglik)


def test_the_stop_is_the_current_time_in_rows_split_at_every_event():
    rows = split(VETERAN, np.unique(VETERAN.time[VETERAN.status == 1]))
    fit = bf.fitfrail("Surv(start, stop, status) ~ karno + karno:np.log(stop + 20)", rows, ties="breslow")
    beta = fit.summary().estimate.to_numpy()

    time, karno = VETERAN.time.to_numpy(), VETERAN.karno.to_numpy()
    failed = np.flatnonzero(VETERAN.status)
    predictor = np.outer(beta[0] + beta[1] * np.log(time[failed] + 20), karno)  # at each failure, for each subject
    at_risk = np.exp(predictor) * (time >= time[failed, None])
    assert_allclose(fit.loglik, np.sum(predictor[np.arange(len(failed)), failed] - np.log(at_risk.sum(axis=1))))


@pytest.mark.parametrize("response", ["Surv(age, age + time, status)", "Surv(end - age, status)"])
def test_the_origin_of_the_times_is_a_covariate(response):
    assert bf.fitfrail(f"{response} ~ age", VETERAN.assign(end=VETERAN.age + VETERAN.time)).converged


def months(count, steps=12):
    """Weibull lives of shape 1.2, rounded up to whole steps and censored after the last."""
    life = steps * 2 / 3 * np.random.default_rng(1).weibull(1.2, count)
    return pd.DataFrame({"month": np.minimum(np.ceil(life), steps), "left": life < steps, "even": np.arange(count) % 2})


@pytest.mark.parametrize("baseline", ["weibull", "exponential", "lognormal"])
def test_the_bias_stated_is_the_one_that_intervals_remove(baseline):
    rows = months(3000)
    with pytest.warns(bf.DataWarning, match=r"'month' lie on a grid with steps of 1,.*Interval") as caught:
        as_exact = bf.fitfrail("Surv(month, left) ~ 1", rows, baseline=baseline)
    bounds = {"lower": rows.month - rows.left, "upper": rows.month.where(rows.left)}
    right = bf.fitfrail("Interval(lower, upper) ~ 1", bounds, baseline=baseline)
    times = rows.month[rows.left].head(200)
    cumhaz = [fit.predict(rows.head(1), times=times, kind="cumhaz").estimate for fit in (as_exact, right)]
    stated = int(re.search(r"about (\d+)%", str(caught[0].message))[1]) / 100
    assert_allclose(stated, np.abs(np.log(cumhaz[0] / cumhaz[1])).mean(), rtol=0.25)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Surv(month / 12, left) ~ even", {"baseline": "spline"}),
        ("Surv(0 * month, month, left) ~ even", {"baseline": "piecewise"}),
        ({"one": "Surv(month, left * even) ~ 1", "other": "Surv(month, left * (1 - even)) ~ 1"}, {}),
    ],
)
def test_a_posterior_warns_of_a_coarse_grid_in_counted_rows(formula, options):
    counted = months(3000).value_counts().reset_index()
    with pytest.warns(bf.DataWarning, match="grid.*Interval"):
        bf.build_model(formula, counted, weights="count", **options)


def test_a_small_bias_is_not_reported():
    assert bf.fitfrail("Surv(month, left) ~ 1", months(3000)).converged
    for rows in (months(20), months(3000, steps=360), months(3000).assign(month=lambda d: d.month - d.left / 2)):
        assert bf.fitfrail("Surv(month, left) ~ 1", rows, baseline="weibull").converged
    assert bf.fitfrail("Surv(time, cause == 2) ~ age", bf.load_dataset("mgus2"), baseline="weibull").converged


def test_loading_does_not_warn_again(tmp_path):
    with pytest.warns(bf.DataWarning, match="grid|tve"):
        fit = bf.fitfrail("Surv(month, left) ~ even:month", months(300), baseline="weibull")
    fit.save(tmp_path / "fit.nc")
    assert_allclose(bf.load(tmp_path / "fit.nc").summary(), fit.summary())


def illness_and_death():
    """One row for each subject, with both times; and a ``(start, stop]`` row for each state that it was in."""
    rng = np.random.default_rng(1)
    onset, healthy_life, after = rng.exponential([[4], [8], [3]], (3, 200))
    life = np.where(onset < healthy_life, onset + after, healthy_life)
    end = np.minimum(life, 8)
    wide = pd.DataFrame({"onset": np.minimum(onset, end), "ill": onset < end, "end": end, "dead": life < 8})
    wide = wide.assign(id=wide.index, centre=wide.index % 40, x=rng.normal(size=200))
    well = wide.assign(start=0.0, stop=wide.onset, dead=wide.dead & ~wide.ill)
    ill = wide[wide.ill].assign(start=wide.onset, stop=wide.end, ill=False)
    return wide, pd.concat([well, ill], ignore_index=True)


WIDE, STATES = illness_and_death()
BY_STATE = {"ill": "Surv(start, stop, ill) ~ x", "dead": "Surv(start, stop, dead) ~ x"}
BY_SUBJECT = {"ill": "Surv(onset, ill) ~ x", "dead": "Surv(end, dead) ~ x"}


def test_illness_and_death_are_pointed_to_competing_risks():
    with pytest.raises(bf.DataError, match=r"again and again.*multi-state.*competing risks"):
        bf.fitfrail(BY_SUBJECT, WIDE)
    with pytest.warns(bf.DataWarning, match=r"again and again.*multi-state.*competing risks"):
        bf.fitfrail(BY_STATE, STATES, subject="id")


def test_the_advice_for_illness_and_death_gives_the_true_incidence():
    fit = bf.fitfrail(BY_STATE, STATES[STATES.start == 0], baseline="exponential")
    found = fit.predict({"x": [0]}, times=6, kind="incidence", event="ill")
    assert found.lower.item() < 2 / 3 * -np.expm1(-6 * 3 / 8) < found.upper.item()


@pytest.mark.parametrize(
    ("formulas", "rows", "clusters", "options"),
    [
        (BY_STATE, STATES, "", {"subject": "id"}),
        (BY_STATE, STATES, "", {}),
        (BY_STATE, STATES, " + cluster(id)", {}),
        (BY_STATE, STATES, " + cluster(centre)", {}),
        (BY_STATE | {"ill": "Surv(stop - start, ill) ~ x"}, STATES, " + cluster(id)", {}),
        (BY_SUBJECT, WIDE, " + cluster(centre)", {}),
    ],
)
def test_an_event_that_never_recurs_is_reported(formulas, rows, clusters, options):
    formulas = {name: formula + clusters for name, formula in formulas.items()}
    with pytest.warns(bf.DataWarning, match="recurrent= names 'ill', but no subject has it twice.*competing risks"):
        bf.fitfrail(formulas, rows, recurrent="ill", frailty="none", **options)


def test_a_few_subjects_may_show_no_recurrence_by_chance():
    assert bf.fitfrail(BY_STATE, STATES[STATES.id < 8], recurrent="ill", subject="id", baseline="exponential").converged
