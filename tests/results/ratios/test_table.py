"""``table``, and the ratios in the printed fit and in ``plot_coefficients``."""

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
