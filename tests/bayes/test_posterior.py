"""The posterior that fitbayes samples, against importance sampling of a likelihood and priors written afresh."""

from functools import cache, partial

import arviz as az
import importance
import numpy as np
import oracles
import pandas as pd
import pymc as pm
import pytest
from helpers import EYES, FLEXIBLE, FRAILTIES, PYTHON, QUIET, SIMULATED, dataset, eyes_fit, pit_pvalue, simulate
from numpy.testing import assert_allclose
from scipy import stats

import bayesfrail as bf

# A right sampler puts one comparison in 16,000 this many Monte Carlo errors out, and this file makes about 300.
MOST_ERRORS = 4
LEAST_EFFECTIVE_SIZE = 4000  # as many as the sampler has draws
TAIL = 0.05
VISITS = dataset("sim_visits").query("family < 60")
FEW_PAIRS = simulate(20)  # so few that the priors matter


def eyes(frailty):
    oracle = oracles.RightCensored(dataset("retinopathy"), ["trt"], oracles.Weibull(), frailty, cluster="id")
    return eyes_fit("bayes", frailty), oracle


def flexible(baseline):
    data = dataset("retinopathy")
    fit = bf.fitbayes(EYES, data, baseline=baseline, **QUIET)
    if baseline == "piecewise":
        basis = partial(oracles.piecewise_basis, fit.knots)
    else:
        basis = partial(oracles.spline_basis, fit.knots, data.time.max())
    return fit, oracles.RightCensored(data, ["trt"], oracles.Flexible(basis), "gamma", cluster="id")


def breast_cancer(baseline, law):
    data = dataset("gbsg")
    fit = bf.fitbayes("Surv(years, status) ~ hormon + nodes", data, baseline=baseline, effects="aft", **QUIET)
    return fit, oracles.RightCensored(data.assign(time=data.years), ["hormon", "nodes"], law)


def lognormal_times():
    data = simulate(600, 1, "none", beta=[0.5, -0.5], baseline=bf.lifetime("lognormal", meanlog=1, sdlog=0.8))
    fit = bf.fitbayes("Surv(time, status) ~ Z1 + Z2", data, baseline="gengamma", **QUIET)
    return fit, oracles.RightCensored(data, ["Z1", "Z2"], oracles.GeneralizedGamma())


def intervals():
    fit = bf.fitbayes("Interval(lower, upper) ~ x + cluster(family)", VISITS, chains=2, **QUIET)
    return fit, oracles.IntervalCensored(VISITS, ["x"], oracles.Weibull(), "gamma", cluster="family")


def pairs(data, **options):
    fit = bf.fitbayes(SIMULATED, data, **options, **QUIET)
    return fit, oracles.RightCensored(data, ["Z1"], oracles.Weibull(), "gamma", cluster="family")


def given_priors():
    priors = {"beta": pm.Laplace.dist(0, 0.5), "shape": pm.Gamma.dist(8, 8), "theta": pm.Uniform.dist(0.5, 3)}
    fit, oracle = pairs(FEW_PAIRS, priors=priors, target_accept=0.95)
    oracle.priors["beta[Z1]"] = stats.laplace(0, 0.5)
    oracle.priors["shape"] = stats.gamma(8, scale=1 / 8)
    oracle.priors["theta"] = stats.uniform(0.5, 2.5)
    return fit, oracle


DEFAULT_PRIORS = {
    **{f"{frailty} frailty": partial(eyes, frailty) for frailty in FRAILTIES},
    "no frailty": partial(eyes, "none"),
    **{baseline: partial(flexible, baseline) for baseline in FLEXIBLE},
    "weibull aft": partial(breast_cancer, "weibull", oracles.Weibull("aft")),
    "gengamma": partial(breast_cancer, "gengamma", oracles.GeneralizedGamma()),
    "gengamma on lognormal times": lognormal_times,
    "interval censoring": intervals,
    "almost no frailty": lambda: pairs(simulate(1000, theta=0.05)),
    "few clusters": partial(pairs, FEW_PAIRS, target_accept=0.95),
    "PyMC's sampler": partial(pairs, FEW_PAIRS, target_accept=0.95, nuts_sampler="pymc", chains=2, cores=1),
}
CASES = DEFAULT_PRIORS | {"given priors": given_priors}


@cache
def fit_and_oracle(case):
    return CASES[case]()


def fit_of(case):
    return fit_and_oracle(case)[0]


def draws_by_label(fit):
    """Chains by draws, for each row of the summary."""
    draws = {}
    for label in fit.summary().index:
        name, _, inside = label.removesuffix("]").partition("[")
        variable = fit.idata.posterior[name]
        if name == "beta":
            variable = variable.sel(term=inside)
        elif name == "rate":
            variable = variable.sel(basis=int(inside))
        draws[label] = variable.values
    return draws


def errors_apart(function, draws, exact, sample):
    """How many Monte Carlo errors lie between the two estimates of a function's posterior mean."""
    sampled = function(draws).astype(float)
    weighted = function(exact).astype(float)
    sampler_variance = sample.variance(weighted) / float(az.ess(sampled, method="mean"))
    return (sampled.mean() - sample.mean(weighted)) / np.sqrt(sampler_variance + sample.squared_error(weighted))


def compare_margin(draws, exact, sample):
    mean = sample.mean(exact)
    low, high = sample.quantile(exact, [TAIL, 1 - TAIL])
    functions = {
        "mean": lambda x: x,
        "variance": lambda x: (x - mean) ** 2,
        "lower quantile": lambda x: x < low,
        "upper quantile": lambda x: x > high,
    }
    return {name: errors_apart(function, draws, exact, sample) for name, function in functions.items()}


def discrepancies(fit, oracle):
    """In Monte Carlo errors, by summary and parameter."""
    sample = importance.sample(oracle)
    assert sample.effective_size > LEAST_EFFECTIVE_SIZE
    assert list(fit.summary().index) == list(sample.values)
    table = {}
    for label, draws in draws_by_label(fit).items():
        exact = sample.values[label].to_numpy()
        if label.startswith(("scale", "rate")):  # on their own scale the tails are too long to estimate a variance
            table[label] = compare_margin(np.log(draws), np.log(exact), sample)
        else:
            table[label] = compare_margin(draws, exact, sample)
    return pd.DataFrame(table)


@pytest.mark.parametrize("case", CASES)
def test_the_sampler_converges(case):
    fit = fit_of(case)
    assert fit.converged
    assert fit.n_divergent == 0
    assert fit.summary().r_hat.max() <= 1.01


@pytest.mark.parametrize("case", CASES)
def test_the_posterior_is_that_of_importance_sampling(case):
    table = discrepancies(*fit_and_oracle(case))
    assert (table.abs() < MOST_ERRORS).all(axis=None), f"Monte Carlo errors apart:\n{table.round(1)}"


def test_importance_sampling_tells_one_prior_from_another():
    oracle = oracles.RightCensored(FEW_PAIRS, ["Z1"], oracles.Weibull(), "gamma", cluster="family")
    oracle.priors["theta"] = stats.expon(scale=1)  # the default's mean is 2
    assert discrepancies(fit_of("few clusters"), oracle).loc["mean", "theta"] > MOST_ERRORS


@pytest.mark.parametrize("case", DEFAULT_PRIORS)
def test_the_default_priors_are_the_documented_ones(case):
    """They are too weak for a posterior to show a small mistake in them."""
    fit, oracle = fit_and_oracle(case)
    for variable in fit.model.free_RVs:
        documented = [prior for label, prior in oracle.priors.items() if label.partition("[")[0] == variable.name]
        values = np.array([prior.ppf(0.9) for prior in documented])
        expected = [prior.logpdf(value) for prior, value in zip(documented, values)]
        log_density = pm.logp(variable, values if variable.ndim else values[0]).eval(mode=PYTHON)
        assert_allclose(log_density, expected, atol=1e-7, err_msg=variable.name)


@pytest.mark.parametrize("case", ["gamma frailty", "gengamma", "spline"])
def test_the_summary_describes_the_draws(case):
    fit = fit_of(case)
    draws = pd.DataFrame({label: values.ravel() for label, values in draws_by_label(fit).items()})
    expected = [draws.mean(), draws.std(), draws.quantile(0.05), draws.quantile(0.95)]
    assert_allclose(fit.summary(0.9)[["estimate", "se", "lower", "upper"]].T, expected)


@pytest.mark.parametrize(("case", "baseline"), [("gamma frailty", "weibull"), *zip(FLEXIBLE, FLEXIBLE)])
def test_both_engines_label_the_parameters_alike(case, baseline):
    assert list(fit_of(case).summary().index) == list(eyes_fit(baseline).summary().index)


def test_lognormal_times_leave_room_for_a_Q_of_zero():
    Q = fit_of("gengamma on lognormal times").summary().loc["Q"]
    assert Q.lower < 0 < Q.upper


@pytest.mark.parametrize("baseline", FLEXIBLE)
def test_a_flexible_baseline_follows_the_nonparametric_curve(baseline):
    smooth = fit_of(baseline).predict({"trt": [0]}, times=[10, 30, 55])
    steps = eyes_fit("nonparametric").predict({"trt": [0]}, times=[10, 30, 55])
    assert_allclose(smooth.estimate, steps.estimate, atol=0.03)


@pytest.mark.parametrize("baseline", FLEXIBLE)
def test_arviz_labels_flexible_rates_as_the_summary_does(baseline):
    assert "rate[2]" in az.summary(fit_of(baseline).idata).index


def test_replicates_of_intervals_are_censored_as_often_as_the_data():
    replicates = fit_of("interval censoring").posterior_predictive(40, seed=1)
    assert_allclose(np.isinf(replicates.upper).mean(), VISITS.upper.isna().mean(), atol=0.05)


def test_the_pit_of_intervals_is_uniform():
    assert pit_pvalue(fit_of("interval censoring"), draws=20) > 0.01


def test_the_check_of_intervals_has_four_panels():
    assert len(fit_of("interval censoring").check(draws=10).axes) == 4
