"""What must not change a fit: the order of the rows, labels, units, split rows, counts and a trip through a file."""

import tempfile
from functools import cache
from pathlib import Path

import pandas as pd
import pytest
from helpers import simulate
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayesfrail as bf

N_CLUSTERS = 60
DATA = simulate(N_CLUSTERS, 3, beta=[0.6, -0.4])
RIGHT = "Z1 + Z2 + cluster(family)"
FORMULA = f"Surv(time, status) ~ {RIGHT}"
COEFFICIENTS = ["beta[Z1]", "beta[Z2]", "theta"]
MODELS = {
    "nonparametric": {},
    "weibull": {"baseline": "weibull", "frailty": "invgauss"},
    "accelerated": {"baseline": "loglogistic", "frailty": "lognormal"},
    "spline": {"baseline": "spline", "knots": 1},
}

models = pytest.mark.parametrize("model", MODELS)
seeded = settings(max_examples=10, derandomize=True, database=None, deadline=None)
scales = st.floats(-6, 6).map(lambda power: 10.0**power)


@cache
def original(model):
    return bf.fitfrail(FORMULA, DATA, **MODELS[model])


def assert_same_fit(fit, expected):
    assert_allclose(fit.loglik, expected.loglik, rtol=1e-8)
    assert_allclose(fit.summary().loc[COEFFICIENTS], expected.summary().loc[COEFFICIENTS], rtol=1e-3, atol=1e-5)


@models
@seeded
@given(order=st.permutations(range(len(DATA))))
def test_the_order_of_the_rows_does_not_matter(model, order):
    assert_same_fit(bf.fitfrail(FORMULA, DATA.iloc[order], **MODELS[model]), original(model))


@models
@seeded
@given(
    numbers=st.lists(st.integers(-(10**12), 10**12), min_size=N_CLUSTERS, max_size=N_CLUSTERS, unique=True),
    spell=st.sampled_from([int, float, "Zoë {}".format]),
)
def test_the_labels_of_the_clusters_do_not_matter(model, numbers, spell):
    label = dict(zip(original(model).frailties().index, map(spell, numbers)))
    fit = bf.fitfrail(FORMULA, DATA.assign(family=DATA["family"].map(label)), **MODELS[model])
    assert_same_fit(fit, original(model))
    assert_allclose(fit.frailties().loc[list(label.values())], original(model).frailties(), rtol=1e-3)


@models
@seeded
@given(time_unit=scales, covariate_unit=scales)
def test_the_units_do_not_matter(model, time_unit, covariate_unit):
    def rescale(rows):
        return rows.assign(time=rows["time"] * time_unit, Z1=rows["Z1"] * covariate_unit)

    times = DATA["time"].quantile([0.2, 0.7]).to_numpy()
    found = bf.fitfrail(FORMULA, rescale(DATA), **MODELS[model]).predict(rescale(DATA[:3]), times=times * time_unit)
    expected = original(model).predict(DATA[:3], times=times)
    assert_allclose(found["estimate"], expected["estimate"], rtol=1e-4)


@models
@seeded
@given(fractions=arrays.arrays(float, len(DATA), elements=st.floats(0.01, 0.99)))
def test_splitting_the_rows_does_not_matter(model, fractions):
    rows = DATA.assign(subject=range(len(DATA)))
    cut = rows["time"] * fractions
    split = pd.concat([rows.assign(start=0.0, time=cut, status=0), rows.assign(start=cut)])
    fit = bf.fitfrail(f"Surv(start, time, status) ~ {RIGHT}", split, subject="subject", **MODELS[model])
    assert_same_fit(fit, original(model))


@models
@seeded
@given(counts=arrays.arrays(int, N_CLUSTERS, elements=st.integers(1, 3)))
def test_a_count_is_as_many_copies_of_the_cluster(model, counts):
    counted = DATA.assign(count=counts[DATA["family"].factorize()[0]])
    copies = counted.loc[counted.index.repeat(counted["count"])]
    copies = copies.assign(family=copies["family"] + 1000 * copies.groupby(level=0).cumcount())
    fit = bf.fitfrail(FORMULA, counted, weights="count", **MODELS[model])
    assert_same_fit(fit, bf.fitfrail(FORMULA, copies, **MODELS[model]))


@cache
def saved_and_loaded(model):
    with tempfile.TemporaryDirectory() as folder:
        original(model).save(Path(folder) / "fit.nc")
        return bf.load(Path(folder) / "fit.nc")


@models
@seeded
@given(
    covariates=arrays.arrays(float, (3, 2), elements=st.floats(-3, 3)),
    time=st.floats(0.01, DATA["time"].max()),
    kind=st.sampled_from(["survival", "cumhaz"]),
)
def test_a_saved_fit_predicts_as_the_original(model, covariates, time, kind):
    rows = pd.DataFrame(covariates, columns=["Z1", "Z2"])
    found, expected = (fit.predict(rows, times=time, kind=kind) for fit in (saved_and_loaded(model), original(model)))
    assert_frame_equal(found, expected, rtol=1e-6)


WRITERS = {
    "table.csv": lambda table, path: table.to_csv(path, index=False),
    "table.csv.gz": lambda table, path: table.to_csv(path, index=False),
    "table.tsv": lambda table, path: table.to_csv(path, index=False, sep="\t", encoding="utf-16"),
    "table.parquet": pd.DataFrame.to_parquet,
    "table.xlsx": lambda table, path: table.to_excel(path, index=False),
}
labels = st.text('abcXYZéüñ東 ,;"', max_size=8).map("site {}x".format)


@pytest.mark.parametrize("name", WRITERS)
@seeded
@given(rows=st.lists(st.tuples(labels, st.floats(1e-6, 1e9), st.integers(0, 1)), min_size=2, max_size=20))
def test_a_table_is_read_as_it_was_written(name, rows):
    table = pd.DataFrame(rows, columns=["centre", "time", "status"])
    with tempfile.TemporaryDirectory() as folder:
        WRITERS[name](table, Path(folder) / name)
        found = bf.read_table(Path(folder) / name)
    assert_frame_equal(found, table, check_dtype=False, rtol=1e-14, atol=0)
