"""``sampling_weights=`` gives sandwich errors."""

import numpy as np
import pandas as pd
import pytest
from helpers import SIMULATED, reference, simulate
from numpy.testing import assert_allclose
from scipy import stats

import bayesfrail as bf

R = reference("survival")
VET = bf.load_dataset("veteran").assign(w=lambda d: 30 + d.index % 7 * 25, g=lambda d: d.index // 2)
FORMULA = "Surv(time, status) ~ karno + age"
MODELS = {"breslow": {}, "efron": {"ties": "efron"}, "weibull": {"baseline": "weibull", "effects": "aft"}}


@pytest.mark.parametrize(("unit", "term"), [("id", ""), ("g", " + cluster(g)")])
@pytest.mark.parametrize("model", MODELS)
def test_against_r(model, unit, term):
    fit = bf.fitfrail(FORMULA + term, VET, frailty="none", sampling_weights="w", **MODELS[model])
    table = fit.coefficients()
    found = [*table.estimate, *table.se, fit.loglik, fit.discrimination().c_index]
    assert_allclose(found, R[f"sampled_{model}_{unit}"], rtol=1e-4)


PAIRS = simulate(70).assign(w=lambda d: 1 + d.family % 4)
ESTIMATORS = {
    "cox": {"frailty": "none"},
    "efron": {"frailty": "none", "ties": "efron"},
    "npmle": {},
    "score": {"method": "score"},
    "weibull": {"baseline": "weibull"},
}
estimators = pytest.mark.parametrize("estimator", ESTIMATORS)


def weighted(estimator, weights):
    return bf.fitfrail(SIMULATED, PAIRS, sampling_weights=weights, **ESTIMATORS[estimator])


def answers(fit):
    return [fit.summary(), fit.predict({"Z1": [0.5]}, times=[1, 3]), fit.discrimination().to_frame()]


@estimators
def test_the_scale_does_not_matter(estimator):
    for small, large in zip(answers(weighted(estimator, PAIRS.w * 1e-6)), answers(weighted(estimator, PAIRS.w * 1e6))):
        pd.testing.assert_frame_equal(small, large, rtol=1e-5)


@estimators
def test_errors_are_the_infinitesimal_jackknifes(estimator):
    def estimates(fit):
        return np.append(fit.summary().estimate, np.log(fit.baseline_cumhaz(2.0).estimate))

    def influence(family):
        refit = weighted(estimator, PAIRS.w * (1 + 1e-3 * (PAIRS.family == family)))
        return (estimates(refit) - at_given_weights) / 1e-3

    fit = weighted(estimator, "w")
    at_given_weights = estimates(fit)
    cumhaz = fit.baseline_cumhaz(2.0)
    errors = [*fit.summary().se, np.log(cumhaz.upper / cumhaz.estimate).item() / stats.norm.ppf(0.975)]
    assert_allclose(errors, np.linalg.norm([influence(family) for family in range(1, 71)], axis=0), rtol=0.01)


@estimators
def test_a_saved_fit_keeps_them(estimator, tmp_path):
    fit = weighted(estimator, "w")
    fit.save(tmp_path / "fit.nc")
    loaded = bf.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit)
    for got, expected in zip(answers(loaded), answers(fit)):
        pd.testing.assert_frame_equal(got, expected)


def test_the_bootstrap_agrees_with_the_sandwich():
    fit = bf.fitfrail(FORMULA, VET, sampling_weights="w")
    assert_allclose(fit.bootstrap(400, seed=1, progress=False).summary().se, fit.summary().se, rtol=0.12)


def test_ph_test_keeps_its_level():
    def pvalue(seed):
        data = simulate(400, 1, "none", seed=seed)
        weights = np.random.default_rng(seed).choice([10, 10, 10, 60], len(data))
        return bf.fitfrail("Surv(time, status) ~ Z1", data, sampling_weights=weights).ph_test().pvalue["global"]

    assert stats.kstest([pvalue(seed) for seed in range(200)], "uniform").pvalue > 0.01


@pytest.mark.parametrize(
    "use",
    [
        lambda fit: fit.lr_test(),
        lambda fit: fit.frailty_test(),
        lambda fit: bf.compare({"only": fit}),
        lambda fit: bf.lrtest(weighted("cox", "w"), fit),
    ],
)
def test_what_needs_a_likelihood_is_refused(use):
    with pytest.raises(ValueError, match="no likelihood to test"):
        use(weighted("npmle", "w"))


def test_combinations_that_are_refused():
    with pytest.raises(bf.DataError, match=r"'rep' varies within a cluster.*frailty='none'"):
        weighted("npmle", "rep")
    with pytest.raises(ValueError, match="not both"):
        bf.fitfrail(SIMULATED, PAIRS, weights="w", sampling_weights="w")
    with pytest.raises(ValueError, match="Use fitfrail"):
        bf.fitbayes(SIMULATED, PAIRS, sampling_weights="w")
