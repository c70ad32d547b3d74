"""R's ``ns()``, and the short labels of a spline's columns."""

import numpy as np
import pandas as pd
import pytest
from helpers import competing, reference, two_events
from numpy.testing import assert_allclose

import bayesfrail as bf

VET = bf.load_dataset("veteran")
FROM_R = reference("splines")
NEW = {"age": [20, 34, 57.5, 81, 95], "karno": [0, 10, 55, 99, 120], "trt": [1, 2, 1, 2, 2]}
LONG = "bs(karno, knots=[40, 60], degree=2)"


def fit(right, data=VET, **options):
    return bf.fitfrail(f"Surv(time, status) ~ {right}", data, **options)


@pytest.mark.parametrize("term", FROM_R)
def test_coefficients_and_linear_predictors_are_those_of_r(term):
    result = fit(term)
    predicted = result.predict(NEW, kind="lp")
    assert_allclose(result.summary()["estimate"], FROM_R[term]["coef"], rtol=1e-5, atol=1e-5)
    assert_allclose(predicted["estimate"], FROM_R[term]["lp"], rtol=1e-5, atol=1e-5)
    assert_allclose((predicted["upper"] - predicted["lower"]) / 3.919928, FROM_R[term]["se"], rtol=1e-3, atol=1e-9)


def test_knots_come_from_the_rows_fitted_as_often_as_they_count():
    counts = 1 + 3 * (VET["age"] < 55)
    dropped = pd.concat([VET.assign(n=counts), VET.head(30).assign(age=99, time=np.nan, n=1)], ignore_index=True)
    with pytest.warns(bf.DataWarning, match="30"):
        counted = fit("ns(age, 3)", dropped, weights="n")
    assert_allclose(counted.summary(), fit("ns(age, 3)", VET.loc[VET.index.repeat(counts)]).summary(), rtol=1e-5)


def test_a_saved_fit_keeps_its_splines(tmp_path):
    result = fit("tve(ns(karno, 2), knots=c(90)) + ns(age, knots=c(60), Boundary.knots=c(40, 75))")
    result.save(tmp_path / "fit.nc")
    loaded = bf.load(tmp_path / "fit.nc")
    assert {"beta[ns(age)[2]]", "beta[ns(karno)[2], 1]"} <= set(loaded.summary().index)
    assert_allclose(loaded.predict(NEW, times=100), result.predict(NEW, times=100), rtol=1e-6)
    assert_allclose(loaded.predict(VET.tail(1), times=100), result.predict(times=100).tail(1), rtol=1e-6)
    names = ["tve(ns(karno))", "tve(ns(karno, 2))", "ns(age, knots=c(60), Boundary.knots=c(40, 75))", "ns(age)", "age"]
    assert [loaded.wald_test(name).df for name in names] == [4, 4, 2, 2, 2]


def test_a_clause_has_its_own_spline():
    result = fit("ns(age, 3); shape ~ ns(age, 2)", baseline="weibull", effects="aft")
    assert "beta_shape[ns(age)[2]]" in result.summary().index
    assert [result.wald_test(name).df for name in ("ns(age)", "ns(age, 3)", "ns(age, 2)")] == [5, 3, 2]


def test_advice_to_centre_names_the_whole_spline():
    with pytest.warns(bf.DataWarning, match=r"Write tve\(center\(ns\(karno, 2\)\)\)"):
        fit("tve(ns(karno, 2), knots=[90])", baseline="weibull")
    centred = fit("tve(center(ns(karno, 2)), knots=[90])", baseline="weibull")
    assert_allclose(centred.predict(kind="lp", times=1)["estimate"].mean(), 0, atol=1e-9)
    assert_allclose(centred.predict(VET.tail(1), times=100), centred.predict(times=100).tail(1))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("ns(age, df=0)", "df must be a whole number of at least 1"),
        ("ns(age, df=900000000)", "limit is 500"),
        ("ns(age, knots=3)", "between the boundary knots, 34 and 81"),
        ("ns(age, df=4, knots=[50])", "either df or knots"),
        ("ns(age, 3, boundary_knots=[50])", "two different finite numbers"),
        ("ns(age, 3, boundary_knots=[1, 2])", "no value lies between"),
        ("ns(age, knots=[50, 50, 50, 50])", "tied, at 50"),
        ("ns(age, intercept='no')", "True or False"),
        ("ns(trt, 3)", "only 2 distinct values"),
        ("ns(0 * age, 3)", "does not vary"),
        ("ns(log(age - 34), 3)", "infinite or undefined"),
        ("ns(celltype, 3)", "celltype"),
    ],
)
def test_a_bad_spline_is_refused(term, message):
    with pytest.raises(bf.DataError, match=message):
        fit(term)


def test_a_study_has_no_true_values_for_a_spline_with_other_knots():
    formula = "Surv(time, status) ~ trt + ns(age, 2)"
    truth = {"beta": [0.3, 0.5, -0.5], "shape": 1, "scale": 100}
    generate = {"formula": formula, "design": VET[["trt", "age"]], "parameters": truth}
    for df, n_known in {2: 3, 3: 1}.items():
        options = {"formula": formula.replace("2", str(df))}
        study = bf.simfrail(2, generate, options, seed=1, n_jobs=1, progress=False)
        assert study.summary().filter(like="beta", axis=0)["truth"].count() == n_known


def test_short_labels_are_shown_and_full_ones_returned():
    result = fit(f"{LONG} + trt:bs(np.maximum(age, 40), df=3)", fixed={"beta[bs(karno)[1]]": -1})
    assert result.fixed == {f"beta[{LONG}[1]]": -1}
    assert result.summary().index[1] == f"beta[{LONG}[2]]"
    for text in (repr(result), result._repr_html_()):
        assert text.count(LONG) == 1  # in the formula
        assert "beta[bs(karno)[2]]" in text and "beta[trt:bs(np.maximum(age, 40))[3]]" in text
    ax = result.plot_coefficients(var_names=["bs(karno)", "~bs(karno)[1]"])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["bs(karno)[2]", "bs(karno)[3]", "bs(karno)[4]"]


def test_short_labels_mean_what_full_ones_do():
    result = fit(f"{LONG} + age + trt:ns(diagtime, 2)")
    for name in (LONG, f"{LONG}[2]", f"beta[{LONG}[2]]"):
        assert result.wald_test(name.replace(LONG, "bs(karno)")).statistic == result.wald_test(name).statistic
    assert result.wald_test("ns(diagtime) : trt").df == 2
    assert result.summary(var_names="beta[bs(karno)[2]]").equals(result.summary().iloc[[1]])
    assert result.hazard_ratio_curves("bs(karno)", 10).equals(result.hazard_ratio_curves(LONG, 10))
    with pytest.raises(ValueError, match="same parameter"):
        fit(LONG, fixed={"beta[bs(karno)[1]]": 0, f"beta[{LONG}[1]]": 1})


def test_a_prior_takes_a_short_label():
    import pymc as pm

    priors = {"beta[bs(karno)[1]]": pm.Normal.dist(7, 1e-3)}
    model = bf.build_model(f"Surv(time, status) ~ {LONG}", VET, priors=priors)
    assert_allclose(pm.draw(model["beta"], mode="FAST_COMPILE", random_seed=1)[0], 7, atol=0.01)


def test_a_full_name_is_not_taken_for_a_short_one():
    data = two_events(competing())
    result = bf.fitfrail(competing("bs(x)", "bs(x, df=4) + ns(last, 2)"), data, baseline="weibull")
    assert [result.wald_test(name).df for name in ("bs(x)", "death::bs(x)", "ns(last, 2)")] == [3, 4, 2]


def test_labels_that_would_be_the_same_stay_long():
    printed = repr(fit("bs(age, degree=1) + cc(karno, df=1, constraints='center') + cc(karno, knots=[20, 80])[1]"))
    assert "beta[cc(karno, df=1, constraints='center')[1]]" in printed
