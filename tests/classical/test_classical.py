"""Curves, group tests and discrimination."""

import numpy as np
import pandas as pd
import pytest
from helpers import dataset, eyes_fit, reference, simulate
from numpy.testing import assert_allclose
from scipy import special, stats

import bayesfrail as bf

R = reference("survival")
VETERAN = bf.load_dataset("veteran")
COLUMNS = ["estimate", "se", "lower", "upper"]


def column_by_column(table, columns):
    return table[columns].T.to_numpy().ravel()


@pytest.fixture(params=["plain", "logit", "log-log"])
def ci(request):
    return request.param


@pytest.fixture
def by_treatment(ci):
    return bf.kaplan_meier("Surv(time, status) ~ trt", VETERAN, ci=ci)


def test_kaplan_meier_against_r(by_treatment, ci):
    assert_allclose(column_by_column(by_treatment.at([30, 200]), COLUMNS), R[f"km_{ci}"], rtol=1e-9)


def test_quantiles_against_r(by_treatment, ci):
    quantiles = by_treatment.quantile([0.25, 0.5])
    assert_allclose(column_by_column(quantiles, ["estimate", "lower", "upper"]), R[f"quantiles_{ci}"])


def test_the_restricted_mean_against_r(by_treatment):
    assert_allclose(column_by_column(by_treatment.rmst(300), ["estimate", "se"]), R["rmst"], rtol=1e-9)


def test_late_entry_against_r():
    curve = bf.kaplan_meier("Surv(entry, exit, death) ~ 1", dataset("channing").query("male == 0"))
    assert_allclose(column_by_column(curve.at([75, 85, 95]), ["estimate", "se"]), R["late_entry"], rtol=1e-9)


def test_quantile_error_is_the_asymptotic_one():
    times = np.random.default_rng(0).exponential(size=50_000)
    assert_allclose(bf.kaplan_meier("Surv(t) ~ 1", {"t": times}).quantile(0.5).se, 1 / np.sqrt(50_000), rtol=0.05)


# In group a all fail, in b none does, and in c the last is censored.
EDGES = {"t": [1, 2, 2, 5, 1, 3, 4, 1, 2, 3], "d": [1, 1, 1, 1, 0, 0, 0, 1, 0, 0], "g": list("aaaabbbccc")}


@pytest.fixture
def edges():
    return bf.kaplan_meier("Surv(t, d) ~ g", EDGES)


def test_a_curve_is_unknown_past_a_censored_end(edges):
    assert_allclose(edges.at([0, 2, 9]).estimate, [1, 0.25, 0, 1, 1, np.nan, 1, 2 / 3, np.nan])


def test_a_curve_that_reaches_zero_has_no_error_there(edges):
    assert edges.at(5).loc[0, COLUMNS].tolist() == [0, 0, 0, 0]


def test_a_median_that_is_not_reached_is_unknown(edges):
    assert_allclose(edges.quantile(0.5).estimate, [2, np.nan, np.nan])


def test_a_mean_needs_a_curve_that_reaches_zero(edges):
    with pytest.warns(bf.DataWarning, match="unknown past"):
        assert_allclose(edges.mean().estimate, [2.5, np.nan, np.nan])


def test_a_plot_shows_the_numbers_at_risk(edges):
    assert {"at risk", "4", "3"} <= {label.get_text() for label in edges.plot().texts}


def test_nelson_aalen_sums_events_over_numbers_at_risk():
    assert_allclose(bf.nelson_aalen("Surv(t, d) ~ g", EDGES).at(2).estimate, [1 / 4 + 2 / 3, 0, 1 / 3])


def test_logrank_keeps_a_group_without_events():
    test = bf.logrank("Surv(t, d) ~ g", EDGES)
    assert test.df == 2
    assert test.table.observed.tolist() == [4, 0, 1]


@pytest.mark.parametrize(("weights", "expected"), list(zip(["logrank", "peto"], R["logrank"], strict=True)))
def test_stratified_logrank_against_r(weights, expected):
    test = bf.logrank("Surv(time, status) ~ celltype + strata(trt)", VETERAN, weights=weights)
    assert_allclose(test.statistic, expected, rtol=1e-9)


TIED = simulate(round_to=2.0)


def test_logrank_with_ties_against_scipy():
    samples = [stats.CensoredData.right_censored(part.time, part.status == 0) for _, part in TIED.groupby("rep")]
    assert_allclose(bf.logrank("Surv(time, status) ~ rep", TIED).pvalue, stats.logrank(*samples).pvalue)


def test_logrank_needs_groups():
    with pytest.raises(bf.DataError, match="grouping column"):
        bf.logrank("Surv(time, status) ~ 1", TIED)


def test_logrank_says_that_it_ignores_clusters():
    with pytest.warns(bf.DataWarning, match="ignores cluster"):
        bf.logrank("Surv(time, status) ~ rep + cluster(family)", TIED)


HEAVY_TIES = simulate(100, covariates=stats.randint(0, 5), round_to=1.0)


def test_discrimination_against_every_pair_with_heavy_ties():
    fit = bf.fitfrail("Surv(time, status) ~ Z1", HEAVY_TIES)
    score = fit.summary().estimate.iloc[0] * HEAVY_TIES.Z1.to_numpy()
    gap = score[:, None] - score
    time = HEAVY_TIES.time.to_numpy()
    failed = HEAVY_TIES.status.to_numpy() == 1
    outlived = (time[:, None] < time) | ((time[:, None] == time) & ~failed)
    comparable = failed[:, None] & outlived
    c_index = np.mean((np.sign(gap[comparable]) + 1) / 2)
    k_index = special.expit(gap[gap > 0]).sum() / special.comb(200, 2)
    assert_allclose(fit.discrimination()[["c_index", "k_index"]], [c_index, k_index], rtol=1e-10)


def test_discrimination_does_not_depend_on_the_order_of_tied_rows():
    fit = bf.fitfrail("Surv(time, status) ~ Z1", HEAVY_TIES)
    shuffled = bf.fitfrail("Surv(time, status) ~ Z1", HEAVY_TIES.sample(frac=1, random_state=1))
    assert_allclose(shuffled.discrimination(), fit.discrimination(), rtol=1e-8)
    assert_allclose(shuffled.roc(2).auc, fit.roc(2).auc, rtol=1e-8)


def test_concordance_of_counting_process_rows():
    fit = bf.fitfrail("Surv(start, stop, status) ~ treat + age", bf.load_dataset("cgd"), subject="id")
    assert_allclose(fit.discrimination().c_index, R["cgd_concordance"])


def weibull_fit(effects):
    return bf.fitfrail("Surv(time, status) ~ karno + age", VETERAN, baseline="weibull", effects=effects)


def test_aft_scores_point_the_other_way():
    ph = weibull_fit("ph")
    aft = weibull_fit("aft")
    assert_allclose([aft.discrimination().c_index, aft.roc(100).auc], [ph.discrimination().c_index, ph.roc(100).auc])
    assert ph.discrimination().c_index > 0.7


def test_under_aft_only_the_c_index_is_defined():
    assert weibull_fit("aft").discrimination().isna().tolist() == [False, True, True, True, True]


def test_roc_without_censoring_is_mann_whitney():
    data = simulate(300, censor_rate=None)
    roc = bf.fitfrail("Surv(time) ~ Z1", data).roc(3)
    cases = data.Z1[data.time <= 3]
    controls = data.Z1[data.time > 3]
    assert_allclose(roc.auc, stats.mannwhitneyu(cases, controls).statistic / len(cases) / len(controls))


def test_roc_has_a_table_and_a_plot():
    roc = weibull_fit("ph").roc(100)
    assert isinstance(roc.curve, pd.DataFrame)
    assert len(roc.plot().lines) == 2


def test_roc_refuses_a_time_past_the_data():
    with pytest.raises(ValueError, match="another time"):
        eyes_fit("weibull").roc(500)


def test_the_expected_events_print_with_two_decimals():
    assert repr(bf.logrank("Surv(time, status) ~ celltype", VETERAN)).endswith(" 47.65")
