"""What a model learns from its data before the fit: the default knots, and the covariates' means and spreads."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesfrail as bf

SPLIT = "Surv(start, stop, status) ~ "


def ages_at_death(count):
    return 10 * np.log1p(np.random.default_rng(1).exponential(size=count) / 2e-4)


def split(rows, cut):
    early = rows.assign(stop=np.minimum(rows.stop, cut), status=rows.status * (rows.stop <= cut))
    return pd.concat([early[rows.start < cut], rows.assign(start=np.maximum(rows.start, cut))[rows.stop > cut]])


@pytest.fixture(scope="module")
def whole():
    rows = bf.load_dataset("veteran").rename(columns={"time": "stop"})
    return rows.assign(id=np.arange(len(rows)), start=0.0, count=1 + np.arange(len(rows)) % 3)


@pytest.fixture(scope="module")
def pieces(whole):
    return split(split(whole, 25), 100).sample(frac=1, random_state=0, ignore_index=True)  # both are censoring times


@pytest.mark.parametrize("baseline", ["spline", "piecewise"])
def test_the_default_knots_follow_a_late_rising_hazard(baseline):
    ages = ages_at_death(2000)
    fit = bf.fitfrail("Surv(age) ~ 1", {"age": ages}, baseline=baseline)
    times = np.array([35, 50, 65])
    dead = (ages[:, None] < times).mean(axis=0)
    found = fit.predict(pd.DataFrame(index=[0]), times=times, kind="incidence")["estimate"]
    assert (np.abs(found - dead) < 1.5 * np.sqrt(dead * (1 - dead) / len(ages))).all()


def test_counts_give_the_early_knots_of_repeated_rows():
    rows = pd.DataFrame({"age": ages_at_death(200), "count": 1 + np.arange(200) % 4})
    counted = bf.fitfrail("Surv(age) ~ 1", rows, baseline="spline", weights="count")
    repeated = bf.fitfrail("Surv(age) ~ 1", rows.loc[rows.index.repeat(rows["count"])], baseline="spline")
    assert len(counted.knots) > 3
    assert_allclose(counted.knots, repeated.knots)


def test_other_data_and_a_count_of_knots_keep_the_quantiles():
    gbsg, ages = bf.load_dataset("gbsg"), ages_at_death(200)
    usual = bf.fitfrail("Surv(years, status) ~ 1", gbsg, baseline="spline")
    assert_allclose(usual.knots, gbsg.years[gbsg.status == 1].quantile([0.25, 0.5, 0.75]))
    with pytest.warns(bf.DataWarning, match="rises too steeply before the first knot"):
        counted = bf.fitfrail("Surv(age) ~ 1", {"age": ages}, baseline="spline", knots=3)
    assert_allclose(counted.knots, np.quantile(ages, [0.25, 0.5, 0.75]))


@pytest.mark.parametrize(
    "options",
    [
        {"baseline": "spline", "subject": "id"},
        {"baseline": "piecewise"},
        {"baseline": "spline", "weights": "count"},
    ],
)
def test_splitting_rows_changes_no_flexible_accelerated_fit(whole, pieces, options):
    formula = SPLIT + "karno + trt + offset(age / 100)"
    one, other = (bf.fitfrail(formula, rows, effects="aft", **options) for rows in (whole, pieces))
    assert_allclose(other.loglik, one.loglik, atol=1e-5)
    assert_allclose(other.summary()["estimate"], one.summary()["estimate"], rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("terms", ["prior + (1 + diagtime | celltype); shape ~ age", "tve(prior) + karno"])
def test_splitting_rows_changes_no_default_prior(whole, pieces, terms):
    one, other = (bf.build_model(SPLIT + terms, rows, subject="id") for rows in (whole, pieces))
    for variable in one.free_RVs:
        for given, same in zip(variable.owner.inputs[2:], other[variable.name].owner.inputs[2:]):
            assert_allclose(same.eval(mode="FAST_COMPILE"), given.eval(mode="FAST_COMPILE"))


def test_a_saved_fit_of_split_rows_keeps_its_average_subject(whole, pieces, tmp_path):
    bf.fitfrail(SPLIT + "karno", pieces, baseline="weibull").save(tmp_path / "fit.nc")
    assert_allclose(bf.load(tmp_path / "fit.nc")._model.event.predictor.mean, whole.karno.mean())
