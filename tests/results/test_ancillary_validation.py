"""Contrasts and validation of models with covariates on a shape, or with changing effects."""

import numpy as np
import pytest
from helpers import EYES, dataset
from numpy.testing import assert_allclose

import bayesfrail as bf

eyes = dataset("retinopathy")
CHANGING = "Surv(time, status) ~ age + tve(trt, knots=[12]) + cluster(id)"


@pytest.fixture(
    scope="module",
    params=[(f"{EYES}; shape ~ trt + age", "weibull"), (CHANGING, "weibull"), (CHANGING, "nonparametric")],
    ids=str,
)
def fit(request):
    formula, baseline = request.param
    return bf.fitfrail(formula, eyes, baseline=baseline)


@pytest.mark.parametrize("kind", ["survival", "rmst"])
def test_a_contrast_is_that_of_the_mean_predictions(fit, kind):
    untreated, treated = (fit.predict(eyes.assign(trt=trt), times=40, kind=kind)["estimate"].mean() for trt in (0, 1))
    assert_allclose(fit.contrast("trt", times=40, kind=kind)["estimate"], treated - untreated, rtol=1e-6)


def test_the_brier_score_before_any_censoring_is_the_mean_squared_error(fit):
    rows = eyes.query("status == 1 or time > 20")
    errors = (rows["time"] > 20).to_numpy() - fit.predict(rows, times=20)["estimate"]
    assert_allclose(fit.brier(20, rows)["estimate"], np.mean(errors**2))


def test_the_roc_curve_orders_subjects_by_their_risk_by_its_own_time():
    truth = {"beta[trt, 1]": 1.0, "beta[trt, 2]": -3.0, "shape": 1.0, "scale": 30.0}
    formula = "Surv(time, status) ~ tve(trt, knots=[12])"
    fit = bf.fitfrail(formula, bf.gendata(formula, eyes[["trt"]], truth, censoring=100, seed=1), baseline="weibull")
    assert min(fit.roc(10).auc, fit.roc(80).auc) > 0.6


def test_only_concordance_is_given_without_proportional_hazards(fit):
    measures = fit.discrimination()
    assert measures["c_index"] > 0.55
    assert measures.drop("c_index").isna().all()
