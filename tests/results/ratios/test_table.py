"""``table``, and the ratios in the printed fit and in ``plot_coefficients``."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import dataset
from numpy.testing import assert_allclose

import bayesfrail as bf

VETERANS = dataset("veteran")
BOUNDS = ["estimate", "lower", "upper"]


@cache
def fit_of(right, **options):
    return bf.fitfrail(f"Surv(time, status) ~ {right}", VETERANS, **options)


@cache
def with_clauses():
    formula = "Surv(years, status) ~ hormon + center(age); shape ~ meno; cure ~ hormon"
    return bf.fitfrail(formula, dataset("gbsg"), baseline="weibull", fixed={"cure": 0.35})


def test_plain_covariates_have_their_coefficients_ratios_tests_and_counts():
    fit = fit_of("celltype + np.log(diagtime) + karno + I(age > 60)")
    table = fit.table()
    estimated = table[table["note"] == ""]
    assert_allclose(estimated[BOUNDS], fit.hazard_ratios(), rtol=1e-6)
    assert_allclose(estimated["pvalue"], fit.coefficients()["pvalue"], rtol=1e-5)
    counts = VETERANS.groupby("celltype")["status"].agg(["size", "sum"])
    assert table[["subjects", "events"]][:4].to_numpy().tolist() == counts.to_numpy().tolist()
    assert table["level"].tolist() == [*counts.index, "per 1", "per 1", "False", "True"]
    tens = fit.table(per={"karno": 10, "np.log(diagtime)": 10})
    assert_allclose(tens[BOUNDS][4:6], table[BOUNDS][4:6] ** 10)


def test_a_spline_has_its_quartiles_and_an_interaction_its_subgroups():
    fit = fit_of("bs(age, df=4) + C(trt) * karno", baseline="loglogistic", effects="aft")
    table = fit.table().set_index("variable")
    assert set(table["measure"]) == {"time ratio"}
    quartiles = VETERANS["age"].quantile([0.25, 0.5, 0.75])
    assert table.loc["age", "level"].astype(float).tolist() == quartiles.tolist()
    assert table.loc["age", "subjects"].isna().all()
    assert_allclose(table.loc["age", BOUNDS], fit.effect("age", values=quartiles)[BOUNDS])
    assert table.loc["karno", "at"].tolist() == ["trt = 1", "trt = 2"]
    assert_allclose(table.loc["karno", BOUNDS], fit.effect("karno", values=61, reference=60, at="trt")[BOUNDS])


def test_each_period_counts_those_at_risk_in_it():
    fit = fit_of("tve(karno, knots=[90])")
    table = fit.table()
    later = VETERANS.query("time > 90")
    forest = fit.plot_effect("karno", values=70)
    assert [tick.get_text() for tick in forest.get_yticklabels()][::3] == table["at"].tolist()
    assert table["at"].tolist() == ["time 0 to 90", "time after 90"]
    assert table["subjects"].tolist() == [137, len(later)]
    assert table["events"].tolist() == [128 - later["status"].sum(), later["status"].sum()]
    assert_allclose(table[BOUNDS], fit.hazard_ratios())


def test_clauses_have_rows_of_their_own_measure():
    fit = with_clauses()
    table = fit.table().query("note == ''").set_index("measure")
    beta = np.exp(fit.summary()[BOUNDS])
    assert_allclose(
        table.loc[["odds ratio of cure", "ratio of shape"], BOUNDS], beta.loc[["beta_cure[hormon]", "beta_shape[meno]"]]
    )
    assert table.loc["hazard ratio if uncured"].query("variable == 'meno'")["at"].str.startswith("time = ").all()


def test_a_fixed_coefficient_is_marked_and_not_tested():
    table = bf.fitfrail("Surv(time, status) ~ karno + age", VETERANS, fixed={"beta[age]": 0.01}).table()
    assert table["note"].tolist() == ["", "fixed"]
    assert table["pvalue"].isna().tolist() == [False, True]
    assert "1.01 (fixed)" in table.to_html()


def test_a_ratio_that_the_formula_holds_at_1_is_marked_as_fixed():
    table = fit_of("I(trt - 1):karno").table().query("variable == 'karno'")
    assert table["note"].tolist() == ["fixed", ""]


def test_arms_coded_1_and_2_each_have_a_row_and_counts():
    fit = fit_of("trt")
    table = fit.table()
    assert table["level"].tolist() == ["1", "2"]
    assert table["subjects"].tolist() == VETERANS.groupby("trt").size().tolist()
    assert_allclose(table[BOUNDS][1:], fit.hazard_ratios())
    assert fit.table(per={"trt": 1})["level"].tolist() == ["per 1"]


def test_calendar_years_keep_their_fractions():
    fit = bf.fitfrail("Surv(time, status) ~ ns(year, 2)", VETERANS.assign(year=1970 + VETERANS["karno"] / 100))
    assert fit.table()["level"].tolist() == ["1970.4", "1970.6", "1970.75"]


def test_counts_and_split_rows_give_the_table_of_the_plain_data():
    right = "celltype + poly(karno, 2)"
    repeated = VETERANS.loc[VETERANS.index.repeat(VETERANS["trt"])].reset_index(drop=True)
    plain = bf.fitfrail(f"Surv(time, status) ~ {right}", repeated).table()
    pd.testing.assert_frame_equal(fit_of(right, weights="trt").table(), plain, rtol=1e-4)
    whole = repeated.assign(id=repeated.index, start=0.0)
    long = whole.query("time > 50")
    split = pd.concat([whole.query("time <= 50"), long.assign(time=50, status=0), long.assign(start=50.0)])
    in_pieces = bf.fitfrail(f"Surv(start, time, status) ~ {right}", split, subject="id").table()
    pd.testing.assert_frame_equal(in_pieces, plain, rtol=1e-4)


def test_latex_and_html_are_for_a_reader():
    fit = fit_of("celltype + np.log(diagtime) + karno + I(age > 60)")
    table = fit.table(labels={"celltype": "cell_type & 5%", ("celltype", "large"): "<large>"})
    latex = table.to_latex()
    assert r"cell\_type \& 5\% & adeno & 27 & 26 & 1.00 (reference) &  \\" in latex
    assert "{:.2f} ({:.2f} to {:.2f})".format(*table.loc[1, BOUNDS]) in latex
    assert "$<$0.001" in latex
    assert "nan" not in latex.lower()
    assert "&lt;large&gt;" in table[1:].to_html(digits=3)
    assert "estimate" in table[BOUNDS].to_latex()


def test_a_rounded_table_claims_no_decimals_that_it_has_lost():
    table = fit_of("karno").table().assign(estimate=0.967, lower=0.958, upper=0.977, pvalue=0.004)
    assert "0.967 (0.958 to 0.977) & 0.004" in table.to_latex()
    assert "0.97 (0.96 to 0.98) & $<$0.01 " in pickle.loads(pickle.dumps(table.round(2))).to_latex()
    assert "0.967 (0.958 to 0.977) & $<$0.01 " in table.round({"pvalue": 2}).to_latex()


def test_the_keys_of_concatenated_tables_are_written():
    tables = {"crude": fit_of("karno").table(), "adjusted": fit_of("karno + trt").table().assign(event="death")}
    text = pd.concat(tables, names=["model"]).formatted()
    assert text["Model"].tolist() == ["crude", "adjusted", "", ""]
    assert text["Variable"].tolist() == ["karno", "karno", "trt", ""]
    assert "adjusted & death & karno" in pd.concat(tables).to_latex()


@pytest.mark.parametrize("writer", ["to_latex", "to_html"])
def test_the_writers_take_pandas_arguments(writer):
    table = fit_of("karno").table()
    write = getattr(table, writer)
    estimate = table["estimate"].item()
    assert f"{estimate:.5f}" in write(float_format="{:.5f}".format)
    assert f"{estimate:.6f}" in write(columns=["variable", "estimate"])
    assert "Subjects" not in write(columns=["Variable", "Hazard ratio (95% CI)"])
    assert "karno" not in getattr(table[:0], writer)()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"labels": {"karnoo": "x"}}, "Did you mean 'karno'"),
        ({"per": {"age": 10}}, "only these have a ratio for each unit"),
        ({"per": {"karno": 0}}, "positive"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit_of("celltype + np.log(diagtime) + karno + I(age > 60)").table(**arguments)


def test_the_printed_fit_has_the_ratios_that_one_coefficient_gives():
    fit = with_clauses()
    for text in (repr(fit), fit._repr_html_()):
        assert all(name in text for name in ("hazard ratio if uncured", "ratio of shape", "odds ratio of cure"))
        assert f"{fit.hazard_ratios().loc['hormon', 'upper']:#.4g}" in text
    printed = repr(fit_of("bs(age, df=4) + C(trt) * karno", baseline="loglogistic", effects="aft"))
    assert "No one coefficient is the time ratio of age, trt, karno" in printed
    assert "is the whole effect of age" in repr(fit_of("1; shape ~ ns(age, 2)", baseline="weibull"))


def test_splines_have_short_labels_in_the_forest_of_coefficients():
    ax = fit_of("bs(age, df=3) + ns(karno, df=2)").plot_coefficients()
    assert [tick.get_text() for tick in ax.get_yticklabels()][2:4] == ["bs(age)[3]", "ns(karno)[1]"]


@pytest.mark.parametrize(
    ("var_names", "labels"),
    [
        (None, ["beta[hormon]", "beta[center(age)]", "beta_shape[meno]", "beta_cure[hormon]"]),
        ("beta[hormon]", ["beta[hormon]"]),
        ("hormon", ["beta[hormon]", "beta_cure[hormon]"]),
        ("~beta", ["beta_shape[meno]", "beta_cure[hormon]"]),
    ],
)
def test_the_forest_of_coefficients_has_the_clauses(var_names, labels):
    ax = with_clauses().plot_coefficients(var_names=var_names)
    assert_allclose(ax.lines[0].get_xdata(), np.exp(with_clauses().summary()["estimate"][labels]))
    assert ax.get_yticklabels()[-1].get_text().endswith("(odds ratio of cure)") == ("cure" in labels[-1])


@pytest.mark.parametrize(
    "call", [lambda fit, **labels: fit.table(**labels), lambda fit, **labels: fit.plot_effect("trt", **labels)]
)
def test_a_label_for_a_level_that_does_not_exist_is_refused(call):
    with pytest.raises(ValueError, match=r"level 'lrge' of 'celltype'.*large"):
        call(fit_of("celltype + trt"), labels={("celltype", "large"): "Large", ("celltype", "lrge"): "Large"})


@pytest.mark.parametrize("right", ["karno * strata(trt, old)", "karno + karno:C(old) + strata(trt, old)"])
def test_only_the_strata_in_the_data_are_tabulated(right):
    data = VETERANS.assign(old=(VETERANS["age"] > 60).astype(int)).query("not (trt == 1 and old == 1)")
    fit = bf.fitfrail(f"Surv(time, status) ~ {right}", data)
    rows = fit.table().query("variable == 'karno'")
    groups = [part for _, part in data.groupby(["trt", "old"] if "*" in right else "old")]
    separate = [bf.fitfrail("Surv(time, status) ~ karno + strata(trt)", part).hazard_ratios() for part in groups]
    assert_allclose(rows[BOUNDS], pd.concat(separate), rtol=1e-5)
    assert rows["subjects"].tolist() == list(map(len, groups))


def test_a_column_of_the_strata_is_compared_only_between_strata_in_the_data():
    data = VETERANS.query("not (celltype == 'large' and trt == 2)")
    formula = "Surv(time, status) ~ karno + karno:C(trt) + strata(trt, celltype)"
    rows = bf.fitfrail(formula, data, baseline="weibull").table().query("note == '' and level == '2'")
    assert rows["at"].str.contains("celltype = squamous").any()
    assert not rows["at"].str.contains("celltype = large").any()
