"""Curves, group tests, comparisons and discrimination."""

import numpy as np
import pandas as pd
import pytest
from helpers import EYES, dataset, eyes_fit, reference, simulate
from numpy.testing import assert_allclose
from scipy import special, stats

import bayesfrail as bf

R = reference("survival")
VETERAN = bf.load_dataset("veteran")
COLUMNS = ["estimate", "se", "lower", "upper"]


@pytest.mark.parametrize("ci", ["plain", "logit", "log-log"])
def test_kaplan_meier_against_r(ci):
    curve = bf.kaplan_meier("Surv(time, status) ~ trt", VETERAN, ci=ci)
    assert_allclose(curve.at([30, 200])[COLUMNS].T.to_numpy().ravel(), R[f"km_{ci}"], rtol=1e-9)
    assert_allclose(
        curve.quantile([0.25, 0.5])[["estimate", "lower", "upper"]].T.to_numpy().ravel(), R[f"quantiles_{ci}"]
    )
    assert_allclose(curve.rmst(300)[["estimate", "se"]].T.to_numpy().ravel(), R["rmst"], rtol=1e-9)


def test_late_entry_against_r():
    curve = bf.kaplan_meier("Surv(entry, exit, death) ~ 1", dataset("channing").query("male == 0"))
    assert_allclose(curve.at([75, 85, 95])[["estimate", "se"]].T.to_numpy().ravel(), R["late_entry"], rtol=1e-9)


def test_quantile_error_is_the_asymptotic_one():
    times = np.random.default_rng(0).exponential(size=50_000)
    assert_allclose(bf.kaplan_meier("Surv(t) ~ 1", {"t": times}).quantile(0.5).se, 1 / np.sqrt(50_000), rtol=0.05)


def test_edges_of_a_curve():
    data = {"t": [1, 2, 2, 5, 1, 3, 4, 1, 2, 3], "d": [1, 1, 1, 1, 0, 0, 0, 1, 0, 0], "g": list("aaaabbbccc")}
    curve = bf.kaplan_meier("Surv(t, d) ~ g", data)
    assert_allclose(curve.at([0, 2, 9]).estimate, [1, 0.25, 0, 1, 1, np.nan, 1, 2 / 3, np.nan])
    assert curve.at(5).loc[0, COLUMNS].tolist() == [0, 0, 0, 0]
    assert_allclose(curve.quantile(0.5).estimate, [2, np.nan, np.nan])
    with pytest.warns(bf.DataWarning, match="unknown past"):
        assert_allclose(curve.mean().estimate, [2.5, np.nan, np.nan])
    assert_allclose(bf.nelson_aalen("Surv(t, d) ~ g", data).at(2).estimate, [1 / 4 + 2 / 3, 0, 1 / 3])
    assert {"at risk", "4", "3"} <= {label.get_text() for label in curve.plot().texts}
    test = bf.logrank("Surv(t, d) ~ g", data)
    assert (test.df, test.table.observed.tolist()) == (2, [4, 0, 1])


def test_logrank_against_r_and_scipy():
    formula = "Surv(time, status) ~ celltype + strata(trt)"
    assert_allclose(
        [bf.logrank(formula, VETERAN, weights=w).statistic for w in ("logrank", "peto")], R["logrank"], rtol=1e-9
    )
    tied = simulate(round_to=2.0)
    samples = [stats.CensoredData.right_censored(part.time, part.status == 0) for _, part in tied.groupby("rep")]
    assert_allclose(bf.logrank("Surv(time, status) ~ rep", tied).pvalue, stats.logrank(*samples).pvalue)
    with pytest.raises(bf.DataError, match="grouping column"):
        bf.logrank("Surv(time, status) ~ 1", tied)
    with pytest.warns(bf.DataWarning, match="ignores cluster"):
        bf.logrank("Surv(time, status) ~ rep + cluster(family)", tied)


def test_lrtest():
    eyes, large = bf.load_dataset("retinopathy"), eyes_fit("weibull")
    plain, bare = (
        bf.fitfrail(formula, eyes, baseline="weibull")
        for formula in ("Surv(time, status) ~ trt", "Surv(time, status) ~ 1")
    )
    for small, big, mixture in (
        (bare, plain, [1]),
        (plain, large, [0, 1]),
        (bare, large, [1, 2]),
        (eyes_fit("exponential"), large, [1]),
    ):
        test, statistic = bf.lrtest(small, big), 2 * (big.loglik - small.loglik)
        assert_allclose(
            [test.statistic, test.pvalue],
            [statistic, np.mean([stats.chi2.sf(statistic, df) if df else 0 for df in mixture])],
        )
    refusals = [
        (large, plain, "fewer parameters first"),
        (bf.fitfrail(EYES, eyes[2:], baseline="exponential"), large, "different rows"),
        (eyes_fit("nonparametric"), large, "another scale"),
        (eyes_fit("exponential", "invgauss"), large, "frailties differ"),
        (bf.fitfrail("Surv(time, status) ~ age", eyes, baseline="weibull"), large, "lacks 'age'"),
        (bf.fitfrail("Surv(time, status) ~ trt", eyes, baseline="lognormal"), large, "not nested"),
    ]
    for small, big, message in refusals:
        with pytest.raises(ValueError, match=message):
            bf.lrtest(small, big)


def test_compare_by_aic():
    fits = {name: eyes_fit("weibull", name) for name in ("none", "gamma", "invgauss")}
    table = bf.compare(fits)
    assert list(table.index) == ["invgauss", "gamma", "none"]
    assert_allclose([table.aic["gamma"], table.weight.sum()], [fits["gamma"].aic, 1])
    with pytest.raises(ValueError, match="different strata"):
        bf.compare(
            {"a": eyes_fit("nonparametric"), "b": bf.fitfrail(f"{EYES} + strata(type)", bf.load_dataset("retinopathy"))}
        )


def test_discrimination_against_every_pair_with_heavy_ties():
    data = simulate(100, covariates=stats.randint(0, 5), round_to=1.0)
    fit = bf.fitfrail("Surv(time, status) ~ Z1", data)
    gap = np.subtract.outer(*[fit.summary().estimate.iloc[0] * data.Z1.to_numpy()] * 2)
    time, failed = data.time.to_numpy(), data.status.to_numpy() == 1
    comparable = failed[:, None] & ((time[:, None] < time) | ((time[:, None] == time) & ~failed))
    expected = [np.mean((np.sign(gap[comparable]) + 1) / 2), special.expit(gap[gap > 0]).sum() / special.comb(200, 2)]
    assert_allclose(fit.discrimination()[["c_index", "k_index"]], expected, rtol=1e-10)
    shuffled = bf.fitfrail("Surv(time, status) ~ Z1", data.sample(frac=1, random_state=1))
    assert_allclose(
        [*shuffled.discrimination(), shuffled.roc(2).auc], [*fit.discrimination(), fit.roc(2).auc], rtol=1e-8
    )


def test_concordance_of_counting_process_rows():
    fit = bf.fitfrail("Surv(start, stop, status) ~ treat + age", bf.load_dataset("cgd"), subject="id")
    assert_allclose(fit.discrimination().c_index, R["cgd_concordance"])


def test_aft_scores_point_the_other_way():
    ph, aft = (
        bf.fitfrail("Surv(time, status) ~ karno + age", VETERAN, baseline="weibull", effects=e) for e in ("ph", "aft")
    )
    assert_allclose([aft.discrimination().c_index, aft.roc(100).auc], [ph.discrimination().c_index, ph.roc(100).auc])
    assert ph.discrimination().c_index > 0.7
    assert aft.discrimination().isna().tolist() == [False, True, True, True, True]


def test_roc_without_censoring_is_mann_whitney():
    data = simulate(300, censor_rate=None)
    roc = bf.fitfrail("Surv(time) ~ Z1", data).roc(3)
    cases, controls = data.Z1[data.time <= 3], data.Z1[data.time > 3]
    assert_allclose(roc.auc, stats.mannwhitneyu(cases, controls).statistic / len(cases) / len(controls))
    assert isinstance(roc.curve, pd.DataFrame)
    assert len(roc.plot().lines) == 2
    with pytest.raises(ValueError, match="another time"):
        eyes_fit("weibull").roc(500)
