"""Maximum likelihood with a parametric baseline: estimates, errors, tests and refusals."""

import numpy as np
import pytest
from helpers import EYES, FLEXIBLE, SIMULATED, dataset, eyes_fit, simulate
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayesfrail as bf


def test_piecewise_rates_are_events_over_exposure():
    data = bf.load_dataset("veteran")
    knots = [30, 100]
    table = bf.fitfrail("Surv(time, status) ~ 1", data, baseline="piecewise", knots=knots).summary()
    events = np.bincount(np.searchsorted(knots, data.time), data.status)
    exposure = np.array([np.clip(data.time - a, 0, b - a).sum() for a, b in zip([0, *knots], [*knots, np.inf])])
    assert_allclose(table[["estimate", "se"]].T, [events / exposure, np.sqrt(events) / exposure], rtol=1e-5)


@pytest.mark.parametrize("effects", ["ph", "aft"])
@pytest.mark.parametrize("baseline", FLEXIBLE)
def test_flexible_baselines_recover_a_humped_hazard(baseline, effects):
    law = bf.lifetime("loglogistic", shape=2.5, scale=3)
    data = simulate(3000, baseline=law, effects=effects, censor_rate=None, censoring=10)
    fit = bf.fitfrail(SIMULATED, data, baseline=baseline, effects=effects, knots=8)
    assert fit.converged
    right = bf.fitfrail(SIMULATED, data, baseline="loglogistic", effects=effects).summary()
    rows = ["beta[Z1]", "theta"]
    assert (abs(fit.summary().estimate[rows] - right.estimate[rows]) < 1.5 * fit.summary().se[rows]).all()
    times = np.array([1.5, 3, 6])
    assert_allclose(
        fit.predict({"Z1": [0]}, times=times).estimate,
        bf.frailty_law("gamma", 0.8).laplace(law.cumhaz(times)),
        atol=0.02,
    )


def profile_deviance(theta):
    """Of the Weibull-gamma model of the retinopathy data, from the formula."""
    eyes = bf.load_dataset("retinopathy")
    events = eyes.groupby("id").status.sum().to_numpy()

    def deviance(point):
        log_shape, log_scale, beta = point
        log_cumhaz = np.exp(log_shape) * (np.log(eyes.time) - log_scale) + beta * eyes.trt
        log_hazard = log_cumhaz + log_shape - np.log(eyes.time)
        exposure = np.exp(log_cumhaz).groupby(eyes.id).sum().to_numpy()
        shared = np.where(events == 2, np.log1p(theta), 0) - (1 / theta + events) * np.log1p(theta * exposure)
        return 2 * (eyes_fit("weibull").loglik - eyes.status @ log_hazard - shared.sum())

    return optimize.minimize(deviance, [0, 4, -1]).fun


@pytest.mark.parametrize("end", ["lower", "upper"])
@pytest.mark.parametrize("level", [0.8, 0.95])
def test_the_interval_of_theta_is_the_profile_likelihoods(level, end):
    theta = eyes_fit("weibull").summary(level).loc["theta", end]
    assert_allclose(profile_deviance(theta), stats.chi2.ppf(level, 1), rtol=1e-4)


def test_the_frailty_test_halves_the_chi_squared_tail():
    test = eyes_fit("weibull").frailty_test()
    deviance = profile_deviance(1e-9)
    assert_allclose([test.statistic, test.pvalue], [deviance, stats.chi2.sf(deviance, 1) / 2], rtol=1e-5)


def test_information_criteria_count_parameters_and_rows():
    fit = eyes_fit("weibull")
    assert_allclose([fit.aic, fit.bic], -2 * fit.loglik + 4 * np.array([2, np.log(394)]))


def test_the_errors_are_those_of_the_covariance():
    fit = eyes_fit("weibull")
    assert_allclose(np.sqrt(np.diag(fit.vcov())), fit.summary().se)


def test_robust_errors_match_the_jackknife():
    data = simulate(150, 4, covariates=np.repeat(np.linspace(-2, 2, 150), 4))
    options = {"baseline": "weibull", "frailty": "none"}
    left_out = [bf.fitfrail(SIMULATED, data[data.family != k], **options).summary().estimate for k in range(1, 151)]
    assert_allclose(
        bf.fitfrail(SIMULATED, data, **options).summary().se, np.std(left_out, axis=0) * np.sqrt(149), rtol=0.08
    )


@pytest.mark.parametrize(("baseline", "name"), [("gengamma.orig", "k"), ("genf", "P")])
def test_a_law_that_tends_to_another_says_so(baseline, name):
    with pytest.warns(bf.ConvergenceWarning, match=f"maximum in {name}.*'gengamma'"):
        fit = bf.fitfrail("Surv(time, status) ~ trt + age", bf.load_dataset("retinopathy"), baseline=baseline)
    assert not fit.converged


def test_an_unidentified_model_says_so():
    with pytest.warns(bf.ConvergenceWarning, match="theta"):
        assert not bf.fitfrail(
            "Surv(time, status) ~ karno", bf.load_dataset("veteran"), baseline="weibull", frailty="posstab"
        ).converged


@pytest.mark.parametrize(
    ("formula", "data", "options", "message"),
    [
        (
            "Interval(lower, upper) ~ cluster(family)",
            "sim_visits",
            {"baseline": "weibull", "frailty": "pvf"},
            "'lognormal'",
        ),
        ("Interval(lower, upper) ~ x", "sim_visits", {}, "parametric baseline"),
        ("Surv(entry, exit, status) ~ cluster(family)", "sim_entry", {"delayed_entry": True}, "parametric baseline"),
        (EYES, "retinopathy", {"delayed_entry": True}, "entry times"),
        (EYES, "retinopathy", {"effects": "aft"}, "'ph' only"),
        (EYES, "retinopathy", {"ties": "efron"}, "frailty='none'"),
        (EYES, "retinopathy", {"method": "score", "frailty": "posstab"}, "mean, which is infinite"),
        (EYES, "retinopathy", {"method": "score", "baseline": "weibull"}, "nonparametric"),
        (f"{EYES} + strata(risk)", "retinopathy", {"method": "score"}, "within one stratum"),
        (EYES, "retinopathy", {"baseline": "spline", "knots": [5, 500]}, "below the last time"),
        (EYES, "retinopathy", {"baseline": "spline", "knots": 99}, "limit"),
        (EYES, "retinopathy", {"baseline": "weibull", "knots": 3}, "knots belong"),
        (EYES, "retinopathy", {"weights": "risk"}, "varies within a cluster"),
    ],
)
def test_impossible_combinations_are_refused(formula, data, options, message):
    with pytest.raises(ValueError, match=message):
        bf.fitfrail(formula, dataset(data), **options)
