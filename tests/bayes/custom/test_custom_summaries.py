"""New rows for a hand-written model whose graph summarises its data. The draws are made up, so answers are exact."""

import pickle

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from helpers import PYTHON
from numpy.testing import assert_allclose

import bayesfrail as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayesfrail.ConvergenceWarning")  # of so few draws

eyes = bf.load_dataset("retinopathy")
AGE = eyes["age"].to_numpy(float)
PATIENT = eyes["id"].factorize(sort=True)[0]
PATIENT_AGE = eyes.groupby("id")["age"].first().to_numpy(float)
NEW = np.array([50.0, 60.0, 60.0])
SLOPES = np.random.default_rng(1).normal(0.5, 0.1, (4, 10))
TIME = 40


@pytest.fixture(autouse=True)
def mode(request):
    """PyTensor's default mode. Graphs are interpreted, unless a test gives this fixture another mode."""
    with pytensor.config.change_flags(mode=getattr(request, "param", PYTHON)):
        yield


def fit_of(predictor):
    """An exponential model with a gamma frailty of variance 1. ``predictor`` makes its containers."""
    with pm.Model() as model:
        bf.SharedFrailty(
            "sight",
            eta=predictor(pm.Normal("slope")),
            cluster=eyes["id"],
            parameters={"shape": 1.0, "scale": 80.0},
            theta=1.0,
            observed=eyes[["time", "status"]],
        )
    return bf.from_pymc(model, xr.Dataset({"slope": (("chain", "draw"), SLOPES)}))


def fit_of_age(predictor):
    return fit_of(lambda slope: predictor(slope, pm.Data("age", AGE)))


def survival(covariate):
    return np.mean(1 / (1 + TIME / 80 * np.exp(np.outer(SLOPES, covariate))), axis=0)


def standardised(slope, age):
    return slope * (age - age.mean()) / age.std()


def in_columns(slope, age):
    design = pt.stack([age, age**2], axis=1)
    return ((design - design.mean(axis=0)) / design.std(axis=0)) @ pt.stack([slope, 0.0])


# Each predictor, and the covariate that it gives the new rows.
SUMMARIES = {
    "mean and sd": (standardised, (NEW - AGE.mean()) / AGE.std()),
    "of a matrix": (in_columns, (NEW - AGE.mean()) / AGE.std()),
    "greatest": (lambda slope, age: slope * age / age.max(), NEW / AGE.max()),
    "median": (lambda slope, age: slope * (age - pt.median(age)) / 9, (NEW - np.median(AGE)) / 9),
    "first": (lambda slope, age: slope * (age - age[0]) / 9, (NEW - AGE[0]) / 9),
    "count and sum": (lambda slope, age: slope * age * age.shape[0] / age.sum(), NEW / AGE.mean()),
    "of the predictor": (lambda slope, age: slope * age / 9 - (slope * age / 9).mean(), (NEW - AGE.mean()) / 9),
    "none, but a shape": (lambda slope, age: pt.zeros(age.shape[0]) + slope * age / 9, NEW / 9),
    "none, but a broadcast": (lambda slope, age: slope * (age[:, None] - [10, 30]).sum(axis=1) / 9, (2 * NEW - 40) / 9),
}


@pytest.mark.parametrize("summary", SUMMARIES)
def test_new_rows_take_the_summaries_of_the_rows_fitted(summary):
    predictor, covariate = SUMMARIES[summary]
    assert_allclose(fit_of_age(predictor).predict({"age": NEW}, times=TIME)["estimate"], survival(covariate))


@pytest.mark.parametrize("mode", ["FAST_RUN"], indirect=True)
def test_one_new_row_needs_no_spread_of_its_own():
    fit = pickle.loads(pickle.dumps(fit_of_age(standardised)))
    assert_allclose(fit.predict({"age": 50}, times=TIME)["estimate"], survival((50 - AGE.mean()) / AGE.std()))


def test_a_centred_treatment_keeps_its_effect_in_the_adjusted_curves():
    def predictor(slope):
        treated = pm.Data("trt", eyes["trt"])
        return slope * (treated - treated.mean())

    assert_allclose(fit_of(predictor).adjusted_survival(TIME, by="trt")["estimate"], survival([-0.5, 0.5]))


def test_a_container_by_cluster_keeps_its_summaries_too():
    fit = fit_of(lambda slope: standardised(slope, pm.Data("age", PATIENT_AGE))[pm.Data("patient", PATIENT)])
    found = fit.predict({"age": NEW[:2], "patient": [0, 1, 1]}, times=TIME)
    assert_allclose(found["estimate"], survival((NEW - PATIENT_AGE.mean()) / PATIENT_AGE.std()))


def test_a_container_of_one_number_can_still_be_changed():
    fit = fit_of(lambda slope: slope * pm.Data("dose", 1.0) * pm.Data("age", AGE))
    assert_allclose(fit.predict({"age": NEW, "dose": 0.01}, times=TIME)["estimate"], survival(NEW / 100))


def less_the_patients_mean(slope, values):
    totals = pt.zeros(len(PATIENT_AGE))[PATIENT].inc(values)
    return slope * (values - totals[PATIENT] / 2)


TIES = {
    "a cluster's mean": less_the_patients_mean,
    "a running sum": lambda slope, trt: slope * trt.cumsum() / 100,
    "the row before": lambda slope, trt: slope * pt.roll(trt, 1),
    "a summary within a product": lambda slope, trt: trt[:, None] @ (slope / trt.sum())[None],
    "a spread that is the same for any 0s and 1s": lambda slope, trt: trt[:, None] @ (slope / trt.std())[None],
}


@pytest.mark.parametrize("tie", TIES)
def test_a_container_that_ties_the_rows_together_cannot_be_changed(tie):
    fit = fit_of(lambda slope: TIES[tie](slope, pm.Data("trt", eyes["trt"])))
    with pytest.raises(bf.DataError, match="depends on 'trt' in other rows"):
        fit.adjusted_survival(TIME, by="trt")


def test_the_other_containers_can_still_be_changed():
    def predictor(slope):
        return less_the_patients_mean(slope, pm.Data("trt", eyes["trt"])) + slope * pm.Data("age", AGE) / 9

    found = fit_of(predictor).predict({"age": AGE + 1, "trt": eyes["trt"]}, times=TIME)
    assert_allclose(found["estimate"], survival(eyes["trt"] - 0.5 + (AGE + 1) / 9))
