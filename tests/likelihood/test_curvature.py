"""With many covariates, their block of the information comes from matrix products."""

import numpy as np
import pytest
from helpers import FRAILTIES, simulate
from numpy.testing import assert_allclose
from scipy import stats

import bayesfrail as bf
from bayesfrail.likelihood.parametric import ParametricLikelihood
from bayesfrail.ml.estimators import parametric
from bayesfrail.optimize.objective import Objective, evaluate_objective

COVARIATES = " + ".join(f"Z{k + 1}" for k in range(14))
PLAIN = f"Surv(time, status) ~ {COVARIATES} + offset(o) + strata(g) + cluster(family)"
LATE = PLAIN.replace("time", "start, time")
CASES = {
    **{frailty: (PLAIN, {"frailty": frailty}) for frailty in [*FRAILTIES, "none"]},
    "accelerated": (PLAIN, {"baseline": "loglogistic", "effects": "aft"}),
    "spline": (PLAIN, {"baseline": "spline", "knots": 1}),
    "late entry": (LATE, {"effects": "aft"}),
    "delayed entry": (LATE, {"delayed_entry": True}),
    "delayed entry under a positive stable frailty": (LATE, {"delayed_entry": True, "frailty": "posstab"}),
    "counts": (PLAIN, {"weights": "w"}),
    "weights by row": (PLAIN, {"sampling_weights": "v", "frailty": "none"}),
    "a fixed coefficient": (PLAIN, {"fixed": {"beta[Z2]": 0.1}}),
}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    data = simulate(300, stats.randint(1, 6), beta=np.linspace(-0.3, 0.3, 14)).sample(frac=1, random_state=0)
    start = data["time"] * rng.choice([0, 0.2], len(data))
    return data.assign(start=start, o=0.1 * data["rep"], g=data["rep"] % 2, w=1 + data["family"] % 3, v=1 + data["rep"])


def fit_of(data, case):
    formula, options = CASES[case]
    return bf.fitfrail(formula, data, **{"baseline": "weibull"} | options)


@pytest.mark.parametrize("case", CASES)
def test_it_is_what_differences_give_away_from_the_maximum(data, case, monkeypatch):
    inference = fit_of(data, case)._inference
    estimator = inference.estimator
    point = evaluate_objective(estimator, inference.estimate.maximum.x + 0.05)
    expected = Objective.information(estimator, point, precise=True)
    monkeypatch.delattr(Objective, "information")
    scale = np.sqrt(np.abs(np.diag(expected)))
    assert_allclose(
        estimator.information(point, True) / np.outer(scale, scale), expected / np.outer(scale, scale), atol=1e-7
    )


@pytest.mark.parametrize("case", ["gamma", "accelerated", "a fixed coefficient"])
def test_the_fit_is_the_same_from_fewer_gradients(data, case, monkeypatch):
    calls = []
    evaluate = ParametricLikelihood._evaluate
    monkeypatch.setattr(
        ParametricLikelihood, "_evaluate", lambda *given, **named: calls.append(1) or evaluate(*given, **named)
    )
    found = fit_of(data, case).summary()
    by_products = len(calls)
    monkeypatch.setattr(parametric, "_MANY_COEFFICIENTS", 1000)
    assert_allclose(found, fit_of(data, case).summary(), rtol=1e-5, atol=1e-7)
    assert by_products < len(calls) - by_products
