"""Each estimator's objective has the gradient that it reports, in its own coordinates."""

import numpy as np
import pytest
from helpers import EYES, FRAILTIES, dataset
from numpy.testing import assert_allclose

from bayesfrail.data.preparation import prepare_single_event
from bayesfrail.ml.choose_estimator import EstimatorOptions
from bayesfrail.model.specification.build import specify_model


@pytest.mark.parametrize("frailty", [*FRAILTIES, "none"])
@pytest.mark.parametrize("baseline", ["weibull", "spline", "nonparametric"])
def test_the_gradient_is_that_of_the_value(baseline, frailty):
    data = prepare_single_event(f"{EYES} + age + strata(type)", dataset("retinopathy"))
    model = specify_model(data, baseline=baseline, frailty=frailty, effects=None, delayed_entry=False, knots=None)
    objective = EstimatorOptions("ml", "breslow").build_estimator(model).objective
    x = np.linspace(0.3, 0.6, model.layout.size)
    slopes = [(objective(x + step)[0] - objective(x - step)[0]) / 2e-5 for step in 1e-5 * np.eye(len(x))]
    assert_allclose(objective(x)[1], slopes, rtol=1e-5, atol=1e-5)
