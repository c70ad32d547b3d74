"""Laplace's approximation: its value against dense differences of the plain likelihood, and its gradient."""

import numpy as np
import pytest
from helpers import FRAILTIES, in_centres
from numpy.testing import assert_allclose
from scipy import optimize

import bayesfrail as bf
from bayesfrail.data.preparation import prepare_single_event
from bayesfrail.likelihood.parametric import ParametricLikelihood
from bayesfrail.ml.choose_estimator import EstimatorOptions
from bayesfrail.model.specification.build import specify_model

_, DATA = in_centres("trt + (1 | centre) + cluster(id)", levels=4, size=16)
DATA = DATA.assign(
    entry=DATA["time"] * 0.3 * (DATA.index % 3 > 0),
    lower=np.where(DATA["status"], np.floor(DATA["time"] / 2) * 2, DATA["time"]),
    upper=np.where(DATA["status"], np.floor(DATA["time"] / 2) * 2 + 2, np.inf),
    count=1 + DATA["id"] % 3,
)
PLAIN = "Surv(time, status) ~ trt + x"
LATE = "Surv(entry, time, status) ~ trt"
SLOPES = "(1 + trt | centre)"
DEFAULTS = {"baseline": "weibull", "frailty": None, "effects": None, "delayed_entry": False, "knots": None}
CASES = {
    **{frailty: (f"{PLAIN} + {SLOPES} + (1 | device) + cluster(id)", {"frailty": frailty}) for frailty in FRAILTIES},
    "no frailty": (f"{PLAIN} + (1 + trt + x | centre)", {}),
    "an integrated intercept, crossed": (f"{PLAIN} + (1 | centre) + (1 | device)", {}),
    "independent slopes": (f"{PLAIN} + (1 + x || centre)", {}),
    "aft": (f"{PLAIN} + (1 | centre/ward) + (0 + x | device)", {"baseline": "loglogistic"}),
    "aft with a frailty": (f"{PLAIN} + {SLOPES} + (1 | device) + cluster(id)", {"baseline": "gengamma"}),
    "strata and an offset": (f"{PLAIN} + strata(ward) + offset(z / 5) + {SLOPES}", {"baseline": "gompertz"}),
    "a spline": (f"{PLAIN} + {SLOPES} + cluster(id)", {"baseline": "spline", "knots": 1}),
    "entry": (f"{LATE} + {SLOPES} + cluster(id)", {}),
    "delayed entry": (f"{LATE} + {SLOPES} + cluster(id)", {"delayed_entry": True}),
    "intervals": (f"Interval(lower, upper) ~ x + {SLOPES} + (1 | device) + cluster(id)", {}),
    "counts": (f"{PLAIN} + {SLOPES} + cluster(id)", {"weights": "count"}),
    "counts without a frailty": (f"{PLAIN} + {SLOPES}", {"weights": "count"}),
    "a fixed scale": (f"{PLAIN} + {SLOPES}", {"fixed": {"scale": 9}}),
}
STEPS = {
    "steps": (f"{PLAIN} + {SLOPES}", {}),
    "steps, crossed": (f"{PLAIN} + (1 | centre) + (1 | device)", {}),
    "steps with all else": (f"{LATE} + strata(ward) + {SLOPES} + cluster(id)", {"weights": "count"}),
}
STEPS = {name: (formula, options | {"baseline": "nonparametric"}) for name, (formula, options) in STEPS.items()}


def estimator_and_point(formula, options):
    options = DEFAULTS | options
    data = prepare_single_event(formula, DATA, weights=options.pop("weights", None))
    model = specify_model(data, **options)
    estimator = EstimatorOptions("ml", "breslow").build_estimator(model)
    phi = model.event.baseline.starting_values[0] if estimator.coordinates.phi_indices.size else 0.0
    x = estimator.coordinates.make_point(0.2, phi, 0.3) + np.random.default_rng(1).uniform(0, 0.2, model.layout.size)
    return estimator, estimator.coordinates.with_fixed_values(x)


def differences(function, x, step):
    return np.array([function(x + move) - function(x - move) for move in step * np.eye(len(x))]) / (2 * step)


@pytest.mark.parametrize("case", CASES)
def test_the_value_is_laplaces_approximation(case):
    estimator, x = estimator_and_point(*CASES[case])
    model = estimator.model
    likelihood = ParametricLikelihood(model)
    one = estimator.coordinates.to_parameters(x[None])

    def log_joint(standardized):
        """Return the log joint density of the data and the standardised effects, for each row of effects."""
        many = one.take(np.zeros(len(standardized), int))
        effects = model.groups.with_standardized_effects(many.groups, standardized).effects
        return (
            likelihood.cluster_loglik(many.with_group_effects(effects)) @ model.data.cluster_weights
            - (standardized**2).sum(axis=1) / 2
        )

    def gradient(standardized, step=1e-4):
        moves = step * np.eye(len(standardized))
        return (log_joint(standardized + moves) - log_joint(standardized - moves)) / (2 * step)

    mode = optimize.root(gradient, np.zeros(model.groups.n_effects)).x
    expected = log_joint(mode[None]).item() - np.linalg.slogdet(-differences(gradient, mode, 1e-3)).logabsdet / 2
    assert_allclose(estimator(x)[0], expected, rtol=0, atol=2e-5)


@pytest.mark.parametrize("case", CASES | STEPS)
def test_the_gradient_is_that_of_the_value(case):
    estimator, x = estimator_and_point(*(CASES | STEPS)[case])
    _, gradient = estimator(x)
    assert_allclose(gradient, differences(lambda at: estimator(at)[0], x, 1e-4), rtol=1e-5, atol=1e-5)


def test_the_jumps_are_those_of_an_exponential_piece_for_each_event():
    """With a piece that ends at each event, and no censoring between, the two likelihoods differ by a constant."""
    data = DATA.query("status == 1").assign(time=lambda rows: np.ceil(rows["time"].rank() / 8))
    formula = "Surv(time, status) ~ x + (1 | centre) + (0 + x | device)"
    steps = bf.fitfrail(formula, data).summary()
    with pytest.warns(bf.DataWarning, match="lie on a grid"):
        pieces = bf.fitfrail(formula, data, baseline="piecewise", knots=np.unique(data["time"])[:-1]).summary()
    assert_allclose(steps, pieces.loc[steps.index], rtol=2e-3, atol=1e-4)
