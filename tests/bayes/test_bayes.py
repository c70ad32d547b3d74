"""fitbayes: convergence, agreement with maximum likelihood, priors and LOO."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import EYES, FRAILTIES, SIMULATED, dataset, eyes_fit, simulate
from numpy.testing import assert_allclose
from scipy import special, stats

import bayesfrail as bf
from bayesfrail.bayes import checks
from bayesfrail.likelihood.graph import Likelihood
from bayesfrail.results.hazards import ParametricHazard

QUIET = {"seed": 1, "progress": False}


def assert_agree(posterior, mle, rows=slice(None)):
    table, point = posterior.summary(), mle.summary()
    assert posterior.converged
    assert posterior.n_divergent == 0
    assert table.r_hat.max() <= 1.01
    assert list(table.index) == list(point.index)
    expected = point.estimate.copy()
    if "theta" in expected:  # near the edge of its range, the normal approximation is cut off there
        centre, se = point.loc["theta", ["estimate", "se"]]
        expected["theta"] = stats.truncnorm.mean(-centre / se, np.inf, centre, se)
    assert (abs(table.estimate - expected) < 0.75 * point.se)[rows].all()
    assert_allclose(table.se.iloc[0], point.se.iloc[0], rtol=0.12)


@pytest.mark.parametrize("frailty", FRAILTIES)
def test_retinopathy(frailty):
    assert_agree(eyes_fit("bayes", frailty), eyes_fit("weibull", frailty))


@pytest.mark.parametrize("baseline", ["weibull", "gengamma"])
def test_breast_cancer(baseline):
    arguments, options = (
        ("Surv(years, status) ~ hormon + nodes", bf.load_dataset("gbsg")),
        {"baseline": baseline, "effects": "aft"},
    )
    assert_agree(bf.fitbayes(*arguments, **options, **QUIET), bf.fitfrail(*arguments, **options))


def test_generalized_gamma_on_lognormal_data():
    data = simulate(600, 1, "none", beta=[0.5, -0.5], baseline=bf.lifetime("lognormal", meanlog=1, sdlog=0.8))
    posterior = bf.fitbayes("Surv(time, status) ~ Z1 + Z2", data, baseline="gengamma", **QUIET)
    assert_agree(posterior, bf.fitfrail("Surv(time, status) ~ Z1 + Z2", data, baseline="gengamma"))
    assert posterior.summary().lower["Q"] < 0 < posterior.summary().upper["Q"]


def test_almost_no_frailty():
    data = simulate(1000, theta=0.05)
    assert_agree(bf.fitbayes(SIMULATED, data, **QUIET), bf.fitfrail(SIMULATED, data, baseline="weibull"))


@pytest.mark.parametrize("baseline", ["piecewise", "spline"])
def test_flexible_baseline(baseline):
    fit = bf.fitbayes(EYES, bf.load_dataset("retinopathy"), baseline=baseline, **QUIET)
    assert_agree(fit, eyes_fit(baseline), ["beta[trt]", "theta"])
    curves = [f.predict({"trt": [0]}, times=[10, 30, 55]).estimate for f in (fit, eyes_fit("nonparametric"))]
    assert_allclose(*curves, atol=0.03)
    assert "rate[2]" in az.summary(fit.idata).index


def test_interval_censoring():
    arguments = "Interval(lower, upper) ~ x + cluster(family)", dataset("sim_visits").query("family < 60")
    fit = bf.fitbayes(*arguments, chains=2, **QUIET)
    assert_agree(fit, bf.fitfrail(*arguments, baseline="weibull"))
    replicates = fit.posterior_predictive(40, seed=1)
    assert_allclose(np.isinf(replicates.upper).mean(), arguments[1].upper.isna().mean(), atol=0.05)
    assert (
        stats.kstest(
            checks.pit(ParametricHazard(fit._model, fit._draws.take(slice(20)), None), np.random.default_rng(0)),
            "uniform",
        ).pvalue
        > 0.01
    )
    assert len(fit.check(draws=10).axes) == 4


def test_arviz_takes_the_result():
    fit = eyes_fit("bayes")
    assert fit.idata.posterior["beta"].dims == ("chain", "draw", "term")
    assert dict(fit.idata.log_likelihood["outcome"].sizes) == {"chain": 4, "draw": 1000, "cluster": 197}
    assert_allclose(
        az.summary(fit.idata, round_to=6).loc[fit.summary().index, "mean"], fit.summary().estimate, rtol=1e-4
    )
    assert_allclose(np.sum(az.loo(fit.idata, pointwise=True).pareto_k < 0.7), 197)
    assert az.plot_trace(fit.idata, var_names=["theta"]) is not None


def test_a_seed_repeats_and_a_short_run_warns():
    with pytest.warns(bf.ConvergenceWarning, match="effective sample size"):
        one, other = (
            bf.fitbayes(EYES, bf.load_dataset("retinopathy"), draws=30, tune=100, cores=cores, **QUIET)
            for cores in (1, 2)
        )
    assert not one.converged
    assert "NOT CONVERGED" in repr(one)
    pd.testing.assert_frame_equal(one.summary(), other.summary())


def test_divergences_are_reported():
    with pytest.warns(bf.ConvergenceWarning, match="divergent"):
        assert not bf.fitbayes(EYES, bf.load_dataset("retinopathy"), target_accept=0.05, **QUIET).converged


def test_priors_are_on_the_users_scale():
    priors = {
        "beta[age]": pm.Normal.dist(0.05, 1e-4),
        "scale": pm.LogNormal.dist(np.log(300), 0.001),
        "theta": pm.Uniform.dist(2, 3),
    }
    fit = bf.fitbayes(
        "Surv(time, status) ~ trt + age + cluster(id)", bf.load_dataset("retinopathy"), priors=priors, **QUIET
    )
    table = fit.summary()
    assert_allclose(table.loc[["beta[age]", "scale"], ["estimate", "se"]], [[0.05, 1e-4], [300, 0.3]], rtol=0.07)
    assert 2 < table.lower["theta"] < table.upper["theta"] < 3
    assert "Uniform(2, 3)" in fit.model.str_repr()
    assert "theta ~ Uniform(2, 3)" in repr(fit)
    assert {rv.name for rv in fit.model.free_RVs} <= set(fit.idata.posterior.data_vars)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"beta[treat]": pm.Normal.dist()}, r"Did you mean 'beta\[trt\]'"),
        ({"theta": pm.Normal.dist()}, r"within \(0, inf\)"),
        ({"shape": 2.0}, "PyMC distribution"),
        ({"scale": pm.HalfNormal.dist(), "location": pm.Normal.dist()}, "conflicts"),
    ],
)
def test_bad_priors(priors, message):
    with pytest.raises(ValueError, match=message):
        bf.build_model(EYES, bf.load_dataset("retinopathy"), priors=priors)


def test_loo_against_exact_refits():
    data = simulate(14, 3)
    priors = {"beta": pm.Normal.dist(0, 1), "shape": pm.LogNormal.dist(0.4, 0.4), "scale": pm.LogNormal.dist(1, 0.5)}
    fit = bf.fitbayes(SIMULATED, data, priors=priors, **QUIET)
    exact = []
    for k, own in data.groupby("family"):
        draws = bf.fitbayes(SIMULATED, data[data.family != k], priors=priors, **QUIET).idata.posterior
        beta, shape, scale, theta = (draws[name].values.reshape(-1, 1) for name in ("beta", "shape", "scale", "theta"))
        cumhaz, d = (own.time.to_numpy() / scale) ** shape * np.exp(beta * own.Z1.to_numpy()), own.status.sum()
        shared = (
            np.log1p(theta * np.arange(d)).sum(axis=1)
            - ((1 / theta + d) * np.log1p(theta * cumhaz.sum(axis=1)[:, None]))[:, 0]
        )
        exact.append(
            special.logsumexp(np.log(cumhaz * shape / own.time.to_numpy()) @ own.status.to_numpy() + shared)
            - np.log(4000)
        )
    assert_allclose(fit.loo().elpd_i, exact, atol=0.1)


def test_loo_names_an_influential_cluster():
    data = simulate(30, 2, theta=0.01, censor_rate=None)
    data.loc[data.family == 7, "Z1"] = 40.0
    with pytest.warns(bf.ConvergenceWarning, match="Pareto k is above .*: 7"):
        bf.fitbayes(SIMULATED, data, target_accept=0.99, **QUIET).loo()


def test_compare_by_loo():
    eyes, fits = (
        bf.load_dataset("retinopathy"),
        {name: eyes_fit("bayes", name) for name in ("none", "gamma", "posstab")},
    )
    table = bf.compare(fits)
    assert list(table.index) == ["gamma", "posstab", "none"]
    assert_allclose(table.elpd_diff, table.elpd - table.elpd.max(), atol=1e-9)
    with pytest.raises(ValueError, match="different units"):
        bf.compare(fits | {"rows": bf.fitbayes("Surv(time, status) ~ trt", eyes, **QUIET)})
    with pytest.raises(ValueError, match="one is Bayesian"):
        bf.compare(fits | {"ml": eyes_fit("weibull")})


def test_replicates_resemble_the_data():
    fit, eyes = eyes_fit("bayes"), bf.load_dataset("retinopathy")
    observed = eyes.groupby("id").status.sum()
    new, own = (fit.posterior_predictive(100, conditional=conditional, seed=1) for conditional in (False, True))
    assert list(new) == ["draw", "row", "cluster", "time", "status"]
    assert_allclose(
        [new.status.mean(), new.time.mean(), own.status.mean()],
        [eyes.status.mean(), eyes.time.mean(), eyes.status.mean()],
        rtol=0.05,
    )
    assert (
        abs(new.groupby("cluster").status.mean().corr(observed))
        < 0.3
        < 0.8
        < own.groupby("cluster").status.mean().corr(observed)
    )
    assert len(fit.check(by="type").axes) == 4


def test_recurrent_replicates_keep_the_follow_up():
    cgd = bf.load_dataset("cgd")
    fit = bf.fitbayes("Surv(start, stop, status) ~ treat + cluster(id)", cgd, **QUIET)
    replicates = fit.posterior_predictive(100, seed=1)
    assert_allclose((replicates.time - replicates.start).sum() / 100, (cgd.stop - cgd.start).sum())
    assert_allclose(replicates.status.sum() / 100, cgd.status.sum(), rtol=0.1)


def test_pit_is_uniform_only_under_the_right_model():
    data = simulate(400, 6, theta=2.0)
    pvalues = []
    for frailty in ("gamma", "none"):
        fit = bf.fitbayes(SIMULATED, data, frailty=frailty, **QUIET)
        hazard = ParametricHazard(fit._model, fit._draws.take(slice(50)), fit._point.spread)
        pvalues.append(stats.kstest(checks.pit(hazard, np.random.default_rng(0)), "uniform").pvalue)
        assert_allclose(Likelihood(fit._model).terms(hazard.parameters), fit.idata.log_likelihood["outcome"][0, :50])
    assert pvalues[0] > 0.05 > 1e-3 > pvalues[1]
