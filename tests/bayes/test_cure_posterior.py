"""Cure models by sampling."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from cure_oracle import FORMULA, RIGHT, TRUTH, Oracle, design, families
from helpers import PYTHON
from numpy.testing import assert_allclose
from scipy import stats

import bayesfrail as bf
from bayesfrail.bayes.diagnostics.discrepancies import conditional_pit
from bayesfrail.data.preparation import prepare_single_event
from bayesfrail.model.specification.build import specify_model
from bayesfrail.results.hazards.build import build_smooth_hazard
from bayesfrail.results.uncertainty import PosteriorIntervals
from bayesfrail.simulate.gendata import read_true_parameters

QUICK = {"chains": 2, "draws": 600, "tune": 400, "seed": 1, "progress": False}
NEW = {"x": [0.4], "z": [1]}
LATE = f"Surv(entry, time, status) ~ {RIGHT}"
PRIORS = {
    "beta": pm.Normal.dist(0, 0.5),
    "shape": pm.LogNormal.dist(0.4, 0.3),
    "scale": pm.LogNormal.dist(1, 0.4),
    "cure": pm.Beta.dist(3, 6),
    "beta_cure": pm.Normal.dist(0, 0.7),
    "theta": pm.Gamma.dist(2, 3),
}


@cache
def posterior():
    return bf.fitbayes(FORMULA, families(), **QUICK)


def draws_of(post, count):
    return [Oracle(dict(row)) for _, row in post._posterior.reported_draws().head(count).iterrows()]


def test_the_posterior_is_near_the_likelihood():
    found = posterior().summary()
    expected = bf.fitfrail(FORMULA, families(), baseline="weibull").summary()
    assert (abs(found["estimate"] - expected["estimate"]) < 0.5 * expected["se"]).all()
    assert_allclose(found["se"], expected["se"], rtol=0.2)


def test_the_terms_left_out_are_the_clusters_integrals():
    terms = posterior().idata["log_likelihood"]["outcome"].values[0, :2]
    assert_allclose(terms, [oracle.terms(families()) for oracle in draws_of(posterior(), 2)], atol=1e-8)


def test_loo_prefers_the_cure():
    without = bf.fitbayes("Surv(time, status) ~ x + cluster(id)", families(), **QUICK)
    assert list(bf.compare({"without": without, "with": posterior()}).index) == ["with", "without"]


def test_the_pymc_model_has_the_same_likelihood():
    model = bf.build_model(FORMULA, families(), fixed={label: TRUTH[label] for label in TRUTH if label != "theta"})
    (terms,) = model.compile_logp(vars=model.observed_RVs, sum=False)({"theta_log__": np.log(TRUTH["theta"])})
    assert_allclose(terms, Oracle(TRUTH).terms(families()), atol=1e-8)


def test_pymc_draws_rows_that_are_cured():
    fixed = {label: TRUTH[label] for label in TRUTH if label != "theta"}
    model = bf.build_model(
        FORMULA, families().assign(time=1e9, status=0), priors={"theta": pm.Uniform.dist()}, fixed=fixed
    )
    status = pm.draw(model["outcome"], 40, random_seed=1, mode=PYTHON)[:, :, 1]
    assert_allclose(1 - status.mean(), Oracle(TRUTH).cure(families()).mean(), atol=0.015)


def test_the_mean_life_is_infinite_in_every_draw():
    with pytest.warns(UserWarning, match="infinite in up to 100%"):
        table = posterior().residual_life(0, NEW)
    assert np.isinf(table["estimate"]).all()


def test_a_percentile_is_infinite_in_the_draws_that_never_reach_it():
    cure = np.array([oracle.cure(NEW)[0] for oracle in draws_of(posterior(), 1200)])
    with pytest.warns(UserWarning, match="percentile residual life is infinite"):
        table = posterior().residual_life(0, NEW, kind="percentile", p=0.58)
    assert_allclose(table["infinite_share"], np.mean(cure >= 0.42))


@pytest.mark.parametrize("conditional", [False, True])
def test_replicates_have_as_many_events_as_the_data(conditional):
    replicates = posterior().posterior_predictive(60, conditional=conditional, seed=1)
    assert_allclose(replicates["status"].mean(), families()["status"].mean(), atol=0.02)


@pytest.mark.parametrize("response", ["right", "entry", "interval"])
def test_the_transform_is_uniform_under_the_truth(response):
    formula = {"right": FORMULA, "entry": LATE, "interval": f"Interval(lower, upper) ~ {RIGHT}"}[response]
    rows = design((2, 4, 12) * 500)
    rows["entry"] = np.random.default_rng(1).uniform(0, 3, len(rows))
    truth = TRUTH | {"theta": 1.5}
    options = {"delayed_entry": response == "entry"}
    visits = [0.5, 1, 2, 4, 8] if response == "interval" else None
    data = bf.gendata(formula, rows, truth, censoring=stats.uniform(1, 14), visits=visits, seed=1, **options)
    model = specify_model(
        prepare_single_event(formula, data), baseline="weibull", frailty="gamma", effects=None, knots=None, **options
    )
    values = conditional_pit(
        build_smooth_hazard(model, read_true_parameters(model, truth), PosteriorIntervals()), np.random.default_rng(2)
    )
    assert stats.kstest(values, "uniform").pvalue > 1e-3


def test_the_check_has_its_four_panels():
    assert len(posterior().check(draws=10).axes) == 4


def test_with_latent_groups_the_posterior_is_near_the_likelihood():
    formula = "Surv(time, status) ~ x + (1 | centre) + cluster(id); cure ~ z"
    rows = design((3,) * 200).assign(centre=lambda rows: rows["id"] % 20)
    truth = TRUTH | {"sd[1|centre]": 0.6}
    data = bf.gendata(formula, rows, truth, censoring=stats.uniform(1, 20), seed=1)
    found = bf.fitbayes(formula, data, **QUICK).summary()
    expected = bf.fitfrail(formula, data, baseline="weibull").summary()
    assert (abs(found["estimate"] - expected["estimate"]) < 0.5 * expected["se"]).all()


def test_short_follow_up_is_doubted():
    data = bf.gendata(FORMULA, design((4,) * 100), TRUTH, censoring=3, seed=1)
    with pytest.warns(UserWarning, match="too short to tell cure from a long tail"):
        post = bf.fitbayes(FORMULA, data, priors=PRIORS, **QUICK)
    assert "too short" in repr(post)


@pytest.mark.slow
def test_a_cure_model_with_a_frailty_is_calibrated():
    data = families((2, 3, 5, 12) * 8)
    result = bf.sbc(FORMULA, data, priors=PRIORS, simulations=120, seed=1, progress=False, target_accept=0.95)
    assert result.ranks.shape[0] == 120
    assert result.summary().pvalue.min() > 0.01 / result.ranks.shape[1]
