"""simfrail and the bootstrap."""

from functools import cache

import pytest
from helpers import WEIBULL, eyes_fit
from numpy.testing import assert_allclose
from scipy import stats

import bayesfrail as bf

STUDY = {"n_clusters": 100, "beta": [0.5], "theta": 1.0, "baseline": WEIBULL, "censor_rate": 0.2}
ESTIMATORS = {"weibull": {"baseline": "weibull"}, "nonparametric": {}, "score": {"method": "score"}}
estimators = pytest.mark.parametrize("estimator", ESTIMATORS)


@cache
def small_study(estimator):
    return bf.simfrail(100, STUDY, ESTIMATORS[estimator], seed=1, progress=False)


@estimators
def test_a_study_knows_the_truth(estimator):
    assert small_study(estimator).summary().truth[["beta[Z1]", "theta"]].tolist() == [0.5, 1.0]


@estimators
def test_the_bias_is_small(estimator):
    table = small_study(estimator).summary()
    assert (table.bias.abs() < 0.4 * table.sd).all()


@estimators
def test_the_errors_match_the_spread_of_the_estimates(estimator):
    table = small_study(estimator).summary()
    assert_allclose(table.mean_se, table.sd, rtol=0.25)


@estimators
@pytest.mark.parametrize(("parameter", "truth"), [("beta[Z1]", 0.5), ("theta", 1.0)])
def test_coverage_is_the_share_of_intervals_that_do_not_miss(parameter, truth, estimator):
    study = small_study(estimator)
    intervals = study.results[study.results.parameter == parameter]
    misses = sum(intervals.lower > truth) + sum(intervals.upper < truth)
    assert_allclose(study.summary().coverage[parameter], 1 - misses / len(intervals))


@estimators
def test_the_plot_has_a_box_for_each_parameter(estimator):
    study = small_study(estimator)
    assert len(study.plot().get_yticklabels()) == len(study.summary())


@pytest.mark.slow
@estimators
def test_intervals_cover_at_their_level(estimator):
    """The band runs from 93.3% to 96.5%. Errors that are a tenth too small would cover 92.2%."""
    reps = 2000
    study = bf.simfrail(reps, STUDY | {"n_clusters": 300}, ESTIMATORS[estimator], seed=1, progress=False)
    assert study.n_failed == 0
    fewest, most = stats.binom.interval(0.999, reps, 0.95)
    coverage = study.summary().coverage
    assert coverage.between(fewest / reps, most / reps).all(), coverage


def test_simfrail_counts_failures():
    with pytest.warns(bf.ConvergenceWarning, match="replicates failed"):
        study = bf.simfrail(30, STUDY | {"n_clusters": 4, "censor_rate": 0.8}, seed=1, progress=False)
    assert 0 < study.n_failed == 30 - study.summary().n.iloc[0]


@pytest.mark.parametrize("engine", ["weibull", "nonparametric", "score"])
def test_bootstrap_agrees_with_the_errors(engine):
    fit = eyes_fit(engine)
    assert_allclose(fit.bootstrap(150, seed=1, progress=False).summary().se, fit.summary().se, rtol=0.2)
