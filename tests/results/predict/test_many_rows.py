"""Answers that are interpolated between a few predictors are those of each row alone."""

from functools import cache

import numpy as np
import pytest
from helpers import QUIET, simulate
from numpy.testing import assert_allclose, assert_array_equal

import bayesfrail as bf
from bayesfrail.results.hazards import interpolation
from bayesfrail.results.hazards.interpolation import fit_chebyshev_series
from bayesfrail.results.hazards.smooth import ParametricHazard

pytestmark = pytest.mark.filterwarnings("ignore::bayesfrail.ConvergenceWarning", "ignore:The .* residual life is inf")

FORMULA = "Surv(time, status) ~ Z1 + Z2 + cluster(family)"
DATA = simulate(150, beta=[0.6, -0.4], theta=1.4).assign(g=lambda rows: np.minimum(rows["family"] // 20, 1))
MODELS = {
    "some means are infinite": {},
    "accelerated": {"baseline": "gengamma", "frailty": "invgauss"},
    "no frailty": {"baseline": "gompertz", "frailty": "none"},
    "kinks": {"baseline": "piecewise", "effects": "aft", "knots": 2},
    "stable": {"frailty": "posstab"},
    "strata": {"formula": f"{FORMULA} + strata(g)", "baseline": "spline", "knots": 1},
}
ANSWERS = {
    "adjusted survival": lambda fit: fit.adjusted_survival([0, 1e-6, 0.5, 3, 40]),
    "restricted mean": lambda fit: fit.predict(DATA.head(140), times=[0, 4], kind="rmst"),
    "mean": lambda fit: fit.residual_life(1.5, DATA.head(140)),
    "median": lambda fit: fit.residual_life([0, 2], kind="median"),
    "some clusters known": lambda fit: fit.residual_life(
        1, DATA.assign(family=2 * DATA["family"]), kind="median", conditional=True
    ),
}


@cache
def fitted(engine, model):
    options = {"formula": FORMULA, "data": DATA, "baseline": "weibull"} | MODELS[model]
    return (
        bf.fitbayes(**options, chains=1, draws=30, tune=150, **QUIET) if engine == "bayes" else bf.fitfrail(**options)
    )


@pytest.mark.parametrize("answer", ANSWERS)
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("engine", "rtol"), [("bayes", 1e-8), ("ml", 1e-5)])  # whose bounds come from differences
def test_it_is_the_answer_row_by_row(engine, rtol, model, answer, monkeypatch):
    fit = fitted(engine, model)
    found = ANSWERS[answer](fit)
    monkeypatch.setattr(interpolation, "MIN_ROWS_TO_INTERPOLATE", 10_000)
    assert_allclose(found, ANSWERS[answer](fit), rtol=rtol)


@pytest.mark.parametrize("answer", ["adjusted survival", "restricted mean", "mean", "median"])
def test_few_rows_are_worked_out(answer, monkeypatch):
    fit = fitted("bayes", "accelerated")
    heights = []
    log_cumhaz = ParametricHazard.log_cumhaz

    def watched(hazard, rows, times):
        heights.append(len(rows))
        return log_cumhaz(hazard, rows, times)

    monkeypatch.setattr(ParametricHazard, "log_cumhaz", watched)
    ANSWERS[answer](fit)
    assert max(heights) < 140


def series_of(function, predictor):
    return fit_chebyshev_series(lambda x: function(x)[:, :, None], predictor, lambda values: np.array(1e-13))


PREDICTOR = np.random.default_rng(0).uniform(-1, 1, (3, 700)) * [[0], [1], [8]]


def test_a_series_gives_a_smooth_function_and_its_sums():
    series = series_of(np.tanh, PREDICTOR)
    weights = np.linspace(0, 1, 700)
    assert series.has_converged.all()
    assert_allclose(series.evaluate_at_rows(), np.tanh(PREDICTOR), atol=1e-12)
    assert_allclose(series.weighted_sum(weights)[:, 0], np.tanh(PREDICTOR) @ weights, atol=1e-10)


@pytest.mark.parametrize("function", [lambda x: np.abs(x - 2), lambda x: np.log(2 - x), lambda x: 1.0 * (x > 7.9)])
def test_a_series_does_not_hold_across_a_kink_an_infinity_or_a_step(function):
    assert_array_equal(series_of(function, PREDICTOR).has_converged, [True, True, False])
