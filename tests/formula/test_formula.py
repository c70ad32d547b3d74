"""Terms that would vanish, and what R's users write."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesfrail as bf

VET = bf.load_dataset("veteran")
RESPONSE = "Surv(time, status) ~ "


def fit(right, data=VET, **options):
    return bf.fitfrail(RESPONSE + right, data, **options)


@pytest.mark.parametrize(
    ("right", "remedy"),
    [
        ("age + age**2", r"I\(age\*\*2\)"),
        ("age + age^2", r"I\(age\*\*2\)"),
        ("log(age)**3", r"I\(log\(age\)\*\*3\)"),
        ("age + age:age", r"I\(age\*\*2\)"),
        ("age * (karno + age)", r"I\(age\*\*2\)"),
        ("karno - offset(age / 100)", r"\+ offset\(-\(age / 100\)\)"),
        ("- offset(age / 100) + karno", r"\+ offset\(-"),
        ("karno + offset(age / 100) + offset(age / 100)", "twice but counts once"),
        ("karno + 2:offset(age / 100)", "Write it inside the offset"),
        ("karno - age", r"I\(a - b\)"),
        ("karno * age - karno:trt", "karno:trt takes away a term that is not there"),
        ("karno - strata(trt)", "not there"),
        (". - celtype", "celtype takes away a term that is not there"),
    ],
)
def test_a_term_that_vanishes_is_reported(right, remedy):
    with pytest.warns(bf.DataWarning, match=f"has no effect.*{remedy}"):
        fit(right)


@pytest.mark.parametrize(
    ("right", "count"),
    [("(age + karno)^2", 3), ("(age + karno):(age + karno)", 3), ("age * karno - age:karno", 2), ("0 + age - 1", 1)],
)
def test_the_usual_algebra_is_silent(right, count):
    assert len(fit(right).coefficients()) == count


@pytest.mark.parametrize("right", ["karno + trt:offset(age)", "karno + strata(trt, sep='-')", "karno + offset()"])
def test_nothing_in_a_special_term_is_ignored(right):
    with pytest.raises(ValueError, match="formula"):
        fit(right)


FEW = VET[["time", "status", "karno", "age", "trt"]].assign(id=np.arange(len(VET)) // 2, w=2)


@pytest.mark.parametrize(
    ("short", "full"),
    [
        (". + cluster(id)", "karno + age + trt + cluster(id)"),
        (". - id - trt + strata(trt)", "karno + age + strata(trt)"),
        ("(. - id - trt)^2", "karno * age"),
    ],
)
def test_a_dot_is_every_other_column(short, full, tmp_path):
    expected = fit(full, FEW, weights="w").summary()
    fit(short, FEW, weights="w").save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bf.load(tmp_path / "fit.nc").summary(), expected)


def test_a_dot_in_a_curve():
    table = bf.kaplan_meier(RESPONSE + ".", VET[["time", "status", "trt"]]).summary()
    pd.testing.assert_frame_equal(table, bf.kaplan_meier(RESPONSE + "trt", VET).summary())


def test_factor_is_c():
    table = fit("factor(prior)").summary()
    assert list(table.index) == ["beta[factor(prior)[T.10]]"]
    assert_allclose(table, fit("C(prior)").summary())


def test_text_from_an_expression_is_a_factor():
    result = fit("np.where(age > 60, 'old', 'young')")
    expected = fit("I(age <= 60)")
    assert_allclose(result.summary(), expected.summary())
    assert_allclose(result.predict({"age": [40]}, times=60), expected.predict({"age": [40]}, times=60))


def test_an_unseen_level_of_an_expression_is_named():
    with pytest.raises(bf.DataError, match=r"'age // 20' has the level 0, unseen.* row 0. The known levels are 1, 2"):
        fit("C(age // 20)", VET[VET.age < 80]).predict({"age": [5]}, times=60)


@pytest.mark.parametrize("right", ["celltype * strata(trt)", "celltype:strata(trt)", "strata(trt) / celltype"])
def test_a_factors_effect_by_stratum(right):
    result = fit(right)
    assert_allclose(result.loglik, -405.566529, atol=1e-5)  # R's coxph
    second = fit("celltype", VET[VET.trt == 2])
    new = {"celltype": ["large"], "trt": [2]}
    assert_allclose(result.predict(new, times=60), second.predict(new, times=60), rtol=1e-4)


def test_a_slope_by_stratum_is_each_stratums_own():
    table = fit("karno:strata(trt)", baseline="weibull").coefficients()
    assert list(table.index) == ["beta[karno:strata(trt)[1]]", "beta[karno:strata(trt)[2]]"]
    alone = [fit("karno", VET[VET.trt == arm], baseline="weibull").coefficients().iloc[0] for arm in (1, 2)]
    assert_allclose(table, alone, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("celltype", "[celltype"),
        ("prior", "C(prior)"),
        ("bs(age,df=3)", "bs("),
        ("celltype:trt", "trt:celltype"),
        ("I(karno^2)", "I(karno"),
    ],
)
def test_wald_test_of_a_whole_term(name, columns):
    result = fit("trt * celltype + C(prior) + bs(age, df=3) + I(karno^2)")
    labels = [label for label in result.summary().index if columns in label]
    estimate = result.summary()["estimate"][labels]
    with pytest.warns(bf.DataWarning, match="trt:celltype") if name == "celltype" else nullcontext():
        test = result.wald_test(name)
    assert test.df == len(labels)
    assert_allclose(test.statistic, estimate @ np.linalg.solve(result.vcov().loc[labels, labels], estimate))


def test_wald_test_of_an_unknown_term():
    with pytest.raises(ValueError, match="Did you mean 'celltype'"):
        fit("celltype").wald_test("celtype")


@pytest.mark.parametrize(
    ("term", "remedy"),
    [
        ("frailty(trt)", "cluster(id)"),
        ("frailty.gamma(trt)", "cluster(id)"),
        ("frailty(trt, distribution='gamma')", "cluster(id)"),
        ("as.factor(trt)", "C(x)"),
        ("relevel(celltype, ref='large')", "Treatment("),
        ("rcs(age, 4)", "ns(x"),
        ("I(trt %in% c(1, 2))", "x in [1, 2]"),
        ("I(!(age > 60))", "not condition"),
    ],
)
def test_what_only_r_has_gets_a_remedy(term, remedy):
    with pytest.raises(ValueError, match="The formula uses R's") as error:
        fit(f"karno + {term}")
    assert remedy in str(error.value)
