"""A test that does not hold is corrected, or comes with a warning."""

import numpy as np
import pandas as pd
import pytest
from helpers import WEIBULL, competing, dataset, simulate
from numpy.testing import assert_allclose

import bayesfrail as bf


def infections(terms="", **options):
    formula = f"Surv(start, stop, status) ~ {terms}cluster(id)"
    return bf.fitfrail(formula, dataset("cgd"), **{"frailty": "none"} | options)


@pytest.mark.parametrize("baseline", ["nonparametric", "weibull"])
def test_likelihood_ratios_of_robust_fits_point_to_the_wald_test(baseline, tmp_path):
    small, large = (infections(terms, baseline=baseline) for terms in ("", "treat + "))
    large.save(tmp_path / "fit.nc")
    unclustered = bf.fitfrail("Surv(start, stop, status) ~ treat", dataset("cgd"), baseline=baseline)
    for call in (
        large.lr_test,
        bf.load(tmp_path / "fit.nc").lr_test,
        lambda: bf.lrtest(small, large),
        lambda: bf.lrtest(small, unclustered),
        lambda: bf.compare({"small": small, "large": large}),
    ):
        with pytest.warns(bf.DataWarning, match="ignore the clustering by 'id'.*wald_test"):
            call()
    assert "AIC ignore it" in repr(large)


def test_a_robust_fit_is_a_valid_null_for_a_frailty():
    robust, frailty = infections("treat + "), infections("treat + ", frailty="gamma")
    assert_allclose(bf.lrtest(robust, frailty).pvalue, frailty.frailty_test().pvalue, rtol=1e-5)
    assert bf.compare({"robust": robust, "frailty": frailty}).index[0] == "frailty"


def test_clusters_of_one_event_leave_the_likelihood_ratio_valid():
    rows = dataset("veteran").assign(id=lambda table: table.index)
    robust = bf.fitfrail("Surv(time, status) ~ karno + cluster(id)", rows, frailty="none")
    assert_allclose(robust.lr_test().statistic, bf.fitfrail("Surv(time, status) ~ karno", rows).lr_test().statistic)


def test_copies_within_a_cluster_add_nothing_to_a_robust_ph_test():
    rows = dataset("veteran").assign(id=lambda table: table.index)
    formula = "Surv(time, status) ~ karno + age + cluster(id)"
    twice, often = (bf.fitfrail(formula, pd.concat([rows] * copies), frailty="none").ph_test() for copies in (2, 6))
    assert_allclose(often, twice, rtol=1e-6)


def test_a_robust_ph_test_keeps_its_level():
    """A positive stable frailty leaves the marginal hazards proportional."""

    def pvalue(seed):
        shared = np.random.default_rng([seed, 1]).normal(size=60).repeat(8)
        rows = bf.genfrail(
            60, 8, frailty="posstab", theta=0.5, beta=[0.5], covariates=shared, baseline=WEIBULL, seed=seed
        )
        return bf.fitfrail("Surv(time, status) ~ Z1 + cluster(family)", rows, frailty="none").ph_test().pvalue["global"]

    assert np.mean([pvalue(seed) < 0.05 for seed in range(60)]) < 0.15


@pytest.mark.parametrize("transform", ["km", "rank", "identity", "log"])
def test_a_cause_with_one_event_has_no_ph_test(transform):
    rows = dataset("mgus2").copy()
    rows.loc[rows.index[rows["cause"] == 1][1:], "cause"] = 0
    fit = bf.fitfrail(competing("age"), rows)
    with pytest.warns(bf.DataWarning, match=r"too few events.*\(1 in all.*beta\[age\], global cannot be tested"):
        assert fit.ph_test(transform, event="relapse")["pvalue"].isna().all()
    assert fit.ph_test(transform, event="death")["pvalue"].notna().all()


@pytest.mark.parametrize("options", [{}, {"ties": "efron"}, {"sampling_weights": "w"}], ids=str)
def test_events_at_one_time_have_no_ph_test(options):
    rows = simulate(100, 1, "none").assign(time=lambda table: 0.7 - 0.4 * table["status"], w=2.0)
    with pytest.warns(bf.DataWarning, match="distinct event times: 1"):
        table = bf.fitfrail("Surv(time, status) ~ Z1", rows, **options).ph_test()
    assert table["pvalue"].isna().all()


def test_a_period_with_one_event_time_leaves_the_other_ph_tests():
    fit = bf.fitfrail("Surv(time, status) ~ tve(age, knots=[1.5]) + karno", dataset("veteran"))
    with pytest.warns(bf.DataWarning, match="too few events"):
        table = fit.ph_test()
    assert table["pvalue"].isna().sum() == 2
    assert table.loc["beta[karno]", "pvalue"] < 0.01


@pytest.mark.parametrize("baseline", ["nonparametric", "weibull"])
def test_copies_within_a_cluster_do_not_narrow_a_robust_fits_band(baseline):
    rows = bf.load_dataset("veteran").assign(id=lambda d: d.index)
    once, four_times = (
        bf.fitfrail("Surv(time, status) ~ karno + cluster(id)", data, frailty="none", baseline=baseline)
        for data in (rows, rows.loc[rows.index.repeat(4)])
    )
    new = {"karno": [40, 80]}
    assert_allclose(four_times.predict(new, times=[30, 200]), once.predict(new, times=[30, 200]), rtol=1e-4)
