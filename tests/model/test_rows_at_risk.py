"""Events with different rows at risk, as the transitions of an illness-death model have."""

import numpy as np
import pandas as pd
import pytest
from helpers import PYTHON
from numpy.testing import assert_allclose
from scipy import special

import bayesfrail as bf
from bayesfrail.bayes.model.build import build_pymc_model
from bayesfrail.bayes.model.priors.model_priors import Priors
from bayesfrail.data.multi_event_preparation import prepare_formulas
from bayesfrail.likelihood.parametric import ParametricLikelihood
from bayesfrail.ml.choose_estimator import EstimatorOptions
from bayesfrail.ml.fit import MLFit
from bayesfrail.ml.inference.intervals import MLInference
from bayesfrail.model.parameters import Parameters
from bayesfrail.model.specification.build import specify_model

DEFAULTS = {"baseline": "weibull", "frailty": None, "effects": None, "delayed_entry": False, "knots": None}
TRANSITIONS = {"onset": ("well", "ill"), "sudden": ("well", "dead"), "late": ("ill", "dead")}
SHARED = {"loadings": {"sudden": 1, "late": 1}}


def histories(count):
    """Return a row for each stay. Only the first half can fall ill, so whole blocks lack the last transition."""
    rng = np.random.default_rng(1)
    patients = pd.DataFrame({"id": range(count), "x": rng.normal(size=count), "centre": np.arange(count) % 8})
    risk = rng.gamma(1, 1, count) * np.exp(0.4 * patients["x"] + rng.normal(0, 0.5, 8)[patients["centre"]])
    ill, dead, after = rng.exponential([[1], [2], [1]], (3, count)) / risk.to_numpy()
    ill[count // 2 :] = np.inf
    left = np.minimum(ill, dead)
    well = patients.assign(state="well", start=0.0, stop=left, to=np.where(ill < dead, "ill", "dead"))
    later = patients.assign(state="ill", start=left, stop=left + after, to="dead")[ill < np.minimum(dead, 3)]
    rows = pd.concat([well, later], ignore_index=True)
    return rows.assign(to=rows["to"].where(rows["stop"] < 3, "none"), stop=rows["stop"].clip(upper=3))


def formula(to, right):
    return f"Surv(start, stop, to == '{to}') ~ {right}"


def illness_death(rows, right, **options):
    data = prepare_formulas({name: formula(to, right) for name, (_, to) in TRANSITIONS.items()}, rows)
    at_risk = [(rows["state"] == origin).to_numpy() for origin, _ in TRANSITIONS.values()]
    parts = [part.with_rows_at_risk(mask) for part, mask in zip(data.parts.values(), at_risk)]
    return specify_model(data.with_parts(parts), **DEFAULTS | options)


def maximise(model):
    options = EstimatorOptions("ml", "breslow")
    estimator = options.build_estimator(model)
    return MLFit(MLInference(options, estimator, estimator.fit()))


def gamma_weibull_terms(rows, values):
    """Return each patient's log-likelihood, when one gamma frailty multiplies all three Weibull hazards."""
    log_hazards, events, exposure = np.zeros((3, rows["id"].nunique()))
    for name, (origin, to) in TRANSITIONS.items():
        stays = rows[rows["state"] == origin]
        beta, shape, scale = (values[f"{name}::{label}"] for label in ("beta[x]", "shape", "scale"))
        at_start, at_stop = ((stays[end] / scale) ** shape * np.exp(beta * stays["x"]) for end in ("start", "stop"))
        log_hazards[stays["id"]] += (stays["to"] == to) * np.log(shape * at_stop / stays["stop"])
        events[stays["id"]] += stays["to"] == to
        exposure[stays["id"]] += at_stop - at_start
    theta = values["theta"]
    rising = special.gammaln(1 / theta + events) - special.gammaln(1 / theta) + events * np.log(theta)
    return log_hazards + rising - (1 / theta + events) * np.log1p(theta * exposure)


@pytest.mark.parametrize("loadings", [SHARED, {}], ids=["Laplace transform", "quadrature"])
def test_the_likelihood_takes_each_event_on_its_own_rows(loadings):
    rows = histories(2000)
    model = illness_death(rows, "x + cluster(id)", **loadings)
    values = pd.Series(np.linspace(0.6, 1.8, model.layout.size), model.layout.labels)
    values[["sudden::loading", "late::loading"]] = 1.0
    (terms,) = ParametricLikelihood(model).cluster_loglik(model.from_reported(values.to_numpy()[None]))
    assert_allclose(terms, gamma_weibull_terms(rows, values), rtol=1e-8)


@pytest.mark.parametrize(
    ("baseline", "right"), [("spline", "tve(x) + cluster(id)"), ("gengamma", "x + cluster(id); sigma ~ x; Q ~ x")]
)
def test_without_a_frailty_the_likelihood_and_its_gradient_are_the_events_own(baseline, right):
    model = illness_death(histories(2000), right, baseline=baseline, frailty="none")
    beta = np.linspace(-0.1, 0.1, len(model.event.predictor.columns))
    parameters = Parameters(beta[None], model.event.baseline.starting_values[0][None], np.zeros(1))
    together, *apart = (
        ParametricLikelihood(each)(values.beta[0], values.phi[0], 0.0)
        for each, values in zip([model, *model.single_event_models], [parameters, *model.split_by_event(parameters)])
    )
    assert_allclose(together.loglik, sum(event.loglik for event in apart), rtol=1e-12)
    assert_allclose(together.grad_beta, np.hstack([event.grad_beta for event in apart]), rtol=1e-10)
    assert_allclose(together.grad_phi, np.hstack([event.grad_phi for event in apart]), rtol=1e-10)


def test_the_pymc_model_takes_each_event_on_its_own_rows():
    rows = histories(60)
    model = illness_death(rows, "x + cluster(id)", **SHARED)
    pymc_model = build_pymc_model(Priors(model, None))
    reported = pymc_model.replace_rvs_by_values([pymc_model[block.name] for block in model.layout])
    outputs = [*pymc_model.logp(pymc_model["outcome"], sum=False), *reported]
    function = pymc_model.compile_fn(outputs, inputs=pymc_model.value_vars, mode=PYTHON)
    terms, *values = function({value.name: np.full(value.type.shape, 0.2) for value in pymc_model.value_vars})
    assert_allclose(terms, gamma_weibull_terms(rows, pd.Series(np.hstack(values), model.layout.labels)), rtol=1e-10)


@pytest.mark.parametrize(
    ("baseline", "right"),
    [("spline", "x"), ("weibull", "x + (1 | centre)"), ("nonparametric", "tve(x, knots=[1])")],
)
def test_without_a_frailty_the_fit_is_that_of_each_event_on_its_rows(baseline, right):
    rows = histories(400)
    options = {"baseline": baseline, "frailty": "none"}
    together = maximise(illness_death(rows, f"{right} + cluster(id)", **options))
    for name, (origin, to) in TRANSITIONS.items():
        alone = bf.fitfrail(formula(to, f"{right} + cluster(id)"), rows[rows["state"] == origin], **options)
        expected = alone.summary()["estimate"].filter(like="beta").add_prefix(f"{name}::")
        assert_allclose(together.summary()["estimate"][expected.index], expected, atol=1e-4)


def test_with_a_frailty_the_nonparametric_fit_is_that_of_the_transitions_as_strata():
    rows = histories(400)
    together = maximise(illness_death(rows, "1 + cluster(id)", baseline="nonparametric", **SHARED))
    stacked = pd.concat(
        rows[rows["state"] == origin].assign(transition=name, status=lambda stays, to=to: stays["to"] == to)
        for name, (origin, to) in TRANSITIONS.items()
    )
    expected = bf.fitfrail("Surv(start, stop, status) ~ strata(transition) + cluster(id)", stacked, method="ml")
    assert_allclose(together.loglik, expected.loglik, rtol=1e-9)
    assert_allclose(*(fit.summary().loc["theta", ["estimate", "se"]] for fit in (together, expected)), rtol=1e-4)
