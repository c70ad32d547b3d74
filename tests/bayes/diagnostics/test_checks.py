"""Posterior predictive replicates, and the figure of check()."""

import pytest
from helpers import QUIET, SIMULATED, eyes_fit, pit_pvalue, simulate
from numpy.testing import assert_allclose

import bayesfrail as bf

EYES = bf.load_dataset("retinopathy")


@pytest.fixture(scope="module")
def new_frailties():
    return eyes_fit("bayes").posterior_predictive(100, seed=1)


@pytest.fixture(scope="module")
def own_frailties():
    return eyes_fit("bayes").posterior_predictive(100, conditional=True, seed=1)


def correlation_with_the_data(replicates):
    """Of the clusters' numbers of events."""
    return replicates.groupby("cluster").status.mean().corr(EYES.groupby("id").status.sum())


def test_replicates_are_a_long_table(new_frailties):
    assert list(new_frailties) == ["draw", "row", "cluster", "time", "status"]


def test_replicates_resemble_the_data(new_frailties, own_frailties):
    assert_allclose(new_frailties[["time", "status"]].mean(), EYES[["time", "status"]].mean(), rtol=0.05)
    assert_allclose(own_frailties.status.mean(), EYES.status.mean(), rtol=0.05)


def test_only_conditional_replicates_follow_their_own_cluster(new_frailties, own_frailties):
    assert abs(correlation_with_the_data(new_frailties)) < 0.3
    assert correlation_with_the_data(own_frailties) > 0.8


def test_recurrent_replicates_keep_the_follow_up():
    cgd = bf.load_dataset("cgd")
    fit = bf.fitbayes("Surv(start, stop, status) ~ treat + cluster(id)", cgd, **QUIET)
    replicates = fit.posterior_predictive(100, seed=1)
    assert_allclose((replicates.time - replicates.start).sum() / 100, (cgd.stop - cgd.start).sum())
    assert_allclose(replicates.status.sum() / 100, cgd.status.sum(), rtol=0.1)


def test_the_check_by_a_column_has_four_panels():
    assert len(eyes_fit("bayes").check(by="type").axes) == 4


def strong_frailty_fit(frailty):
    return bf.fitbayes(SIMULATED, simulate(400, 6, theta=2.0), frailty=frailty, **QUIET)


def test_the_pit_is_uniform_under_the_right_model():
    assert pit_pvalue(strong_frailty_fit("gamma"), draws=50) > 0.05


def test_the_pit_is_not_uniform_if_the_frailty_is_left_out():
    assert pit_pvalue(strong_frailty_fit("none"), draws=50) < 1e-3
