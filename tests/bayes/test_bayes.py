"""fitbayes: its result, its warnings and its priors."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import EYES, QUIET, eyes_fit
from numpy.testing import assert_allclose

import bayesfrail as bf


def test_the_draws_have_named_dimensions():
    idata = eyes_fit("bayes").idata
    assert idata.posterior["beta"].dims == ("chain", "draw", "term")
    assert dict(idata.log_likelihood["outcome"].sizes) == {"chain": 4, "draw": 1000, "cluster": 197}


def test_arviz_gives_the_same_means():
    fit = eyes_fit("bayes")
    table = fit.summary()
    assert_allclose(az.summary(fit.idata, round_to=6).loc[table.index, "mean"], table.estimate, rtol=1e-4)


def test_arviz_can_leave_out_every_cluster():
    pareto_k = az.loo(eyes_fit("bayes").idata, pointwise=True).pareto_k
    assert np.sum(pareto_k < 0.7) == 197


def test_arviz_traces_every_chain():
    idata = eyes_fit("bayes").idata
    az.plot_trace(idata, var_names=["theta"])
    traces = [line.get_ydata() for ax in plt.gcf().axes for line in ax.lines if len(line.get_ydata()) == 1000]
    assert_allclose(traces, idata.posterior["theta"])


def short_run(cores):
    with pytest.warns(bf.ConvergenceWarning, match="effective sample size"):
        return bf.fitbayes(EYES, bf.load_dataset("retinopathy"), draws=30, tune=100, cores=cores, **QUIET)


def test_a_short_run_has_not_converged():
    fit = short_run(cores=1)
    assert not fit.converged
    assert "NOT CONVERGED" in repr(fit)


def test_a_seed_repeats_on_any_number_of_cores():
    pd.testing.assert_frame_equal(short_run(cores=1).summary(), short_run(cores=2).summary())


def test_divergences_are_reported():
    with pytest.warns(bf.ConvergenceWarning, match="divergent"):
        assert not bf.fitbayes(EYES, bf.load_dataset("retinopathy"), target_accept=0.05, **QUIET).converged


@pytest.fixture(scope="module")
def tight_priors():
    priors = {
        "beta[age]": pm.Normal.dist(0.05, 1e-4),
        "scale": pm.LogNormal.dist(np.log(300), 0.001),
        "theta": pm.Uniform.dist(2, 3),
    }
    formula = "Surv(time, status) ~ trt + age + cluster(id)"
    return bf.fitbayes(formula, bf.load_dataset("retinopathy"), priors=priors, **QUIET)


def test_priors_are_on_the_users_scale(tight_priors):
    table = tight_priors.summary()
    assert_allclose(table.loc[["beta[age]", "scale"], ["estimate", "se"]], [[0.05, 1e-4], [300, 0.3]], rtol=0.07)
    assert 2 < table.lower["theta"] < table.upper["theta"] < 3


def test_a_given_prior_is_shown(tight_priors):
    assert "Uniform(2, 3)" in tight_priors.model.str_repr()
    assert "theta ~ Uniform(2, 3)" in repr(tight_priors)


def test_the_draws_hold_every_free_variable_of_the_model(tight_priors):
    assert {rv.name for rv in tight_priors.model.free_RVs} <= set(tight_priors.idata.posterior.data_vars)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"beta[treat]": pm.Normal.dist()}, r"Did you mean 'beta\[trt\]'"),
        ({"theta": pm.Normal.dist()}, r"within \(0, inf\)"),
        ({"shape": 2.0}, "PyMC distribution"),
        ({"scale": pm.HalfNormal.dist(), "location": pm.Normal.dist()}, "conflicts"),
    ],
)
def test_a_bad_prior_is_refused(priors, message):
    with pytest.raises(ValueError, match=message):
        bf.build_model(EYES, bf.load_dataset("retinopathy"), priors=priors)
