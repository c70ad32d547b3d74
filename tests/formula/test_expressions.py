"""An expression means the same however its columns are stored, and whichever other rows are there."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesfrail as bf

VET = bf.load_dataset("veteran")
AGE, KARNO, PRIOR = (VET[name].astype(float) for name in ("age", "karno", "prior"))
RESPONSE = "Surv(time, status) ~ "


def beta(right, data=VET):
    return bf.fitfrail(RESPONSE + right, data).coefficients()["estimate"].to_numpy()


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("age + I(age^2)", [-0.2190437, 0.002046687]),
        ("I((age > 60) + (karno < 60) + (prior > 0))", [0.367152]),
        ("I(age**-2)", [23.02305]),
    ],
)
def test_coefficients_match_r(right, expected):
    assert_allclose(beta(right), expected, rtol=1e-3 if "-2" in right else 1e-4)


MEANINGS = {
    "I((age + karno)^2 / 100 + 1)": (AGE + KARNO) ** 2 / 100 + 1,
    "I(-age^2)": -(AGE**2),
    "I((age > 60) - (karno < 60))": 1.0 * (AGE > 60) - 1.0 * (KARNO < 60),
    "I(-(age > 60))": -1.0 * (AGE > 60),
    "np.add(age > 60, karno < 60)": 1.0 * (AGE > 60) + 1.0 * (KARNO < 60),
    "I((age > 60).add(karno < 60))": 1.0 * (AGE > 60) + 1.0 * (KARNO < 60),
    "exp(age > 60)": np.exp(1.0 * (AGE > 60)),
    "I(karno - age)": KARNO - AGE,
    "I(age * karno)": AGE * KARNO,
    "I(karno**11)": KARNO**11,
    "np.square(karno**6)": KARNO**12,
    "np.prod([karno**6, karno**6], axis=0)": KARNO**12,
    "I(karno**6):I(age**6)": KARNO**6 * AGE**6,
    "np.power(karno, -1)": 1 / KARNO,
    "I(karno.pow(-1))": 1 / KARNO,
    "I(2**-karno * 10^3)": 1000 * 2**-KARNO,
    "exp10(karno / 100)": 10 ** (KARNO / 100),
    "I(~(prior // 10))": 1 - PRIOR / 10,
    "I(40 < age <= 60)": AGE.between(41, 60),
    "I(age > 60 and not karno > 50)": (AGE > 60) & (KARNO <= 50),
    "I(karno in [60, 70])": KARNO.isin([60, 70]),
    "pmax(age, 50, karno)": np.maximum(np.maximum(AGE, 50), KARNO),
    "np.logical_or(age > 65, karno < 40, prior)": (AGE > 65) | (KARNO < 40) | (PRIOR > 0),
    "I(karno == '60')": KARNO == 60,
    "ifelse(age > 60, pmin(karno, 70), 0)": np.where(AGE > 60, np.minimum(KARNO, 70), 0),
}


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int64", "uint64", "Int16", "float32", "float64", "str", "object"])
@pytest.mark.parametrize("term", MEANINGS)
def test_storage_does_not_change_the_meaning(term, dtype):
    stored = VET.astype(dict.fromkeys(["age", "karno", "prior"], dtype))
    assert_allclose(beta(term, stored), beta("x", VET.assign(x=MEANINGS[term])), rtol=1e-6)


def test_arithmetic_on_categories_of_numbers():
    assert_allclose(
        beta("I(karno**2) + log(karno)", VET.astype({"karno": "category"})), beta("I(karno**2) + log(karno)")
    )


@pytest.mark.parametrize(
    "formula",
    [
        "Surv(time^2, status) ~ karno + offset(age^2 / 1e4) + strata((age > 60) + (prior > 0))",
        "Surv(time=t, event=~(1 - status)) ~ karno + offset(o) + strata(g)",
    ],
)
def test_every_part_of_a_formula_has_the_same_arithmetic(formula):
    data = VET.assign(t=VET.time**2.0, o=AGE**2 / 1e4, g=1 * (AGE > 60) + 1 * (PRIOR > 0))
    expected = bf.fitfrail("Surv(t, status) ~ karno + offset(o) + strata(g)", data, baseline="weibull")
    pd.testing.assert_frame_equal(bf.fitfrail(formula, data, baseline="weibull").summary(), expected.summary())


def test_whole_numbers_stay_whole_in_labels():
    fit = bf.fitfrail(RESPONSE + "C(age // 60) + strata(trt * 10)", VET)
    assert list(fit.summary().index) == ["beta[C(age // 60)[T.1]]"]
    assert fit.baseline_cumhaz(10)["stratum"].tolist() == [10, 20]


@pytest.mark.parametrize("unit", ["s", "us", "ns"])
@pytest.mark.parametrize("term", ["I(left - born)", "I((left - born) / 7.3):I(7.3 + 0 * age)", "exp(log(left - born))"])
def test_a_duration_counts_days(term, unit):
    born = pd.Timestamp("2000-01-01")
    data = VET.assign(born=born, left=born + pd.to_timedelta(VET.karno, "D"))
    assert_allclose(beta(term, data.astype(dict.fromkeys(["born", "left"], f"M8[{unit}]"))), beta("karno"), rtol=1e-8)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(age > 60 & trt)", "parentheses round each comparison"),
        ("I(status == 1 | status == 0)", "parentheses round each comparison"),
        ("log(age, 10)", r"log\(x\) / log\(base\)"),
        ("floor(age / 10)", r"Did you mean 'np\.floor'\?$"),
        ("I(max(age, 60))", "Use np.where, np.maximum"),
        ("log(offset(age))", "cannot be part of an expression"),
        ("pd.cut(age, 3)", "not pandas"),
        ("I(~trt)", "conditions, or columns of 0 and 1"),
        ("I((age > 60) ^ (karno < 60))", "exclusive-or, write a != b"),
        ("I(celltype == 1)", "compares a number with the labels 'squamous'"),
        ("I(age == 'old')", "compares numbers or conditions with the text 'old'"),
        ("I(celltype * 2)", "'celltype' must be numeric"),
        ("C(log(age - 40.5))", r"'log\(age - 40.5\)' is undefined in rows 2"),
        ("sqr(age)", r"no function sqr\(\). Did you mean 'sqrt'"),
        ("poly(age, 10**9)", "limit is 500"),
    ],
)
def test_what_has_no_meaning_is_refused(term, message):
    with pytest.raises(bf.DataError, match=message):
        beta(term)


SUMMARIES = {
    "I(karno - karno.mean())": "karno",
    "I((karno - np.min(karno)) / karno.std())": "karno",
    "I(karno - karno.sum() / len(karno))": "karno",
    "I(center(karno) * center(karno)) + karno": "I(karno**2) + karno",
    "I(karno > np.median(karno))": "I(karno > 60)",
    "C(np.digitize(karno, np.quantile(karno, [0.25, 0.5])))": "C(np.digitize(karno, [40, 60]))",
    "age + offset(-0.03 * center(karno))": "age + offset(-0.03 * karno)",
    "age + offset(scale(karno) * karno.std() / -50)": "age + offset(karno / -50)",
    "age + strata(karno > karno.median())": "age + strata(karno > 60)",
    "age + offset(np.zeros(len(karno)))": "age",
}


@pytest.mark.parametrize("baseline", ["weibull", "nonparametric"])
@pytest.mark.parametrize("right", SUMMARIES)
@pytest.mark.parametrize(
    "new", [{"age": [60], "karno": [90]}, {"age": [60, 50], "karno": [20, 30]}], ids=["one row", "two rows"]
)
def test_summaries_of_the_data_fitted_are_remembered(new, right, baseline):
    fit = bf.fitfrail(RESPONSE + right, VET, baseline=baseline)
    expected = bf.fitfrail(RESPONSE + SUMMARIES[right], VET, baseline=baseline)
    assert_allclose(fit.predict(new, times=60), expected.predict(new, times=60), atol=1e-5)


def test_a_saved_fit_remembers_its_summaries(tmp_path):
    fit = bf.fitfrail(RESPONSE + "I((age - age.mean())^2 / 10^3) + strata(karno > np.median(karno))", VET)
    fit.save(tmp_path / "fit.nc")
    new = VET.iloc[[3]]
    assert_allclose(bf.load(tmp_path / "fit.nc").predict(new, times=60), fit.predict(times=60).iloc[[3]])


def test_a_cluster_is_found_with_the_fitted_summary():
    eyes = bf.load_dataset("retinopathy")
    fit = bf.fitfrail("Surv(time, status) ~ trt + cluster(id - id.min())", eyes)
    expected = fit.predict(times=30, conditional=True).iloc[[200]]
    assert_allclose(fit.predict(eyes.iloc[[200]], times=30, conditional=True), expected)


ROW_DEPENDENT = [
    "I(karno.rank())",
    "I(karno.rank() > 130)",
    "I(karno - karno.groupby(celltype).transform('mean'))",
    "I(karno.shift().fillna(0))",
    "I(karno.astype('category').cat.codes)",
    "I(karno / len(karno))",
    "offset(np.cumsum(karno) / 1e4)",
    "strata(karno.rank(pct=True) > 0.5)",
]


@pytest.mark.parametrize("term", ROW_DEPENDENT)
def test_a_value_that_depends_on_other_rows_is_not_predicted(term):
    fit = bf.fitfrail(f"{RESPONSE} trt + {term}", VET, baseline="weibull")
    with pytest.raises(bf.DataError, match=r"depends on the other rows.*Compute it as a column"):
        fit.predict(VET.head(1), times=60)


ABOUT_THE_ROWS_FITTED = {
    "predict": lambda fit: fit.predict(times=60),
    "standardized": lambda fit: fit.adjusted_survival(60, "trt"),
    "not standardized": lambda fit: fit.adjusted_survival(60, "trt", standardize=False),
    "plot": lambda fit: fit.plot_survival().lines[0].get_ydata(),
}


@pytest.mark.parametrize("question", ABOUT_THE_ROWS_FITTED)
def test_the_rows_fitted_are_still_answered_for(question):
    answer = ABOUT_THE_ROWS_FITTED[question]
    fit = bf.fitfrail(RESPONSE + "trt + I(karno.rank())", VET)
    expected = bf.fitfrail(RESPONSE + "trt + rank", VET.assign(rank=KARNO.rank()))
    assert_allclose(answer(fit), answer(expected))


def test_a_column_that_is_ranked_cannot_be_set_to_one_value():
    fit = bf.fitfrail(RESPONSE + "trt + I(karno.rank())", VET)
    with pytest.raises(bf.DataError, match="depends on the other rows"):
        fit.adjusted_survival(60, "karno")


def test_new_labels_take_the_fitted_order():
    grade = pd.Categorical(VET.celltype, ["squamous", "large", "adeno", "smallcell"], ordered=True)
    fit = bf.fitfrail(RESPONSE + "I(celltype > 'large')", VET.assign(celltype=grade))
    assert_allclose(fit.predict(VET, times=60), fit.predict(times=60))
