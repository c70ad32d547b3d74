"""The nonparametric baseline: NPMLE, the score estimator and Cox regression."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from helpers import FRAILTIES, SIMULATED, WEIBULL, eyes_fit, reference, simulate
from numpy.testing import assert_allclose
from scipy import stats

import bayesfrail as bf

R = reference("survival")
WITH_MEAN = ["gamma", "invgauss", "lognormal", "pvf"]
Z_95 = stats.norm.ppf(0.975)
LATE = "Surv(start, time, status) ~ Z1 + strata(g) + cluster(family)"


def late_entries(clusters, frailty):
    data = simulate(clusters, stats.randint(1, 5), frailty, beta=[1.0], round_to=0.02)
    return data.assign(start=data.time * np.random.default_rng(0).choice([0, 0.5, 0.9], len(data)), g=data.family % 2)


def error_of_the_log(table):
    """The standard error behind a 95% interval that is symmetric on the log scale."""
    return np.log(table.upper / table.estimate) / Z_95


def direct_recursion(data, beta, law):
    """Every cluster's term at every event time."""
    cluster = pd.factorize(data.family)[0]
    risk = np.exp(beta * data.Z1.to_numpy())
    start, time, status = data[["start", "time", "status"]].to_numpy().T
    spent = np.zeros(len(data))  # the baseline hazard that each row has been exposed to
    jumps = []
    for now in np.unique(time[status == 1]):
        s = np.bincount(cluster, risk * spent)
        seen = np.bincount(cluster, status * (time < now))
        mean_frailty = np.empty(len(s))
        for d in np.unique(seen).astype(int):
            mean_frailty[seen == d] = law.laplace(s[seen == d], d + 1) / law.laplace(s[seen == d], d)
        at_risk = (start < now) & (now <= time)
        jumps.append(status[time == now].sum() / (mean_frailty[cluster] * risk)[at_risk].sum())
        spent[at_risk] += jumps[-1]
    return np.cumsum(jumps)


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("frailty", WITH_MEAN)
def test_fast_recursion_is_the_direct_sum(frailty, late):
    data = late_entries(400, frailty)
    if not late:
        data["start"] = 0.0
    fit = bf.fitfrail(LATE, data, frailty=frailty, method="score")
    beta, theta = fit.summary().estimate
    baseline = fit.baseline_cumhaz()
    for g, part in data.groupby("g"):
        assert_allclose(
            baseline[baseline.stratum == g].estimate,
            direct_recursion(part, beta, bf.frailty_law(frailty, theta)),
            rtol=1e-10,
        )


@pytest.mark.parametrize("frailty", WITH_MEAN)
@pytest.mark.filterwarnings("ignore:.*is not a whole number")  # it differentiates in the counts
def test_sandwich_is_the_sum_of_squared_influences(frailty):
    first = late_entries(40, frailty).assign(Z1=lambda d: d.Z1 + 1)
    more = late_entries(80, frailty).assign(family=lambda d: (d.family - 1) % 40 + 1, g=lambda d: d.family % 2)
    data = pd.concat([first, more])
    speed = 1 + data.family % 3
    data = data.assign(time=data.time / speed, start=data.start / speed)

    def estimates(fit):
        return np.append(fit.summary().estimate, np.log(fit.baseline_cumhaz(1.0).estimate))

    fit = bf.fitfrail(LATE, data, frailty=frailty, method="score")
    unweighted = estimates(fit)
    refits = (bf.fitfrail(LATE, data, frailty=frailty, method="score", weights=1 + step) for step in 1e-4 * np.eye(40))
    influences = [(estimates(refit) - unweighted) / 1e-4 for refit in refits]
    assert not fit.on_boundary
    errors = np.append(fit.summary().se, error_of_the_log(fit.baseline_cumhaz(1.0)))
    assert_allclose(errors, np.linalg.norm(influences, axis=0), rtol=0.01)


class FullLikelihood(NamedTuple):
    """The gamma model's likelihood as a function of ``beta``, ``theta`` and the log of every jump."""

    fit: bf.MLFit
    loglik: Callable
    estimate: np.ndarray
    deaths: np.ndarray  # at each jump

    def covariance(self):
        def second_difference(a, b):
            x = self.estimate
            return self.loglik(x + a + b) - self.loglik(x + a - b) - self.loglik(x - a + b) + self.loglik(x - a - b)

        steps = 1e-3 * np.eye(len(self.estimate))
        hessian = np.array([[second_difference(a, b) for a in steps] for b in steps]) / 4e-6
        return np.linalg.inv(-hessian)


@pytest.fixture(scope="module")
def full():
    data = simulate(40, 3, censor_rate=0.5, round_to=0.25)
    fit = bf.fitfrail(SIMULATED, data)
    baseline = fit.baseline_cumhaz()
    at_risk = data.time.to_numpy()[:, None] >= baseline.time.to_numpy()
    events = data.groupby("family").status.sum().to_numpy()
    deaths = data[data.status == 1].groupby("time").size().to_numpy()
    z, status = data[["Z1", "status"]].to_numpy().T

    def loglik(point):
        beta, theta, *log_jumps = point
        s = np.bincount(data.family - 1, np.exp(beta * z) * (at_risk @ np.exp(log_jumps)))
        rising = sum(np.where(events > k, np.log1p(k * theta), 0) for k in range(3))
        shared = rising - (1 / theta + events) * np.log1p(theta * s)
        return beta * (z @ status) + deaths @ log_jumps + shared.sum()

    jumps = np.diff(baseline.estimate, prepend=0)
    return FullLikelihood(fit, loglik, np.append(fit.summary().estimate, np.log(jumps)), deaths)


def test_npmle_is_a_stationary_point_of_the_full_likelihood(full):
    steps = 1e-3 * np.eye(len(full.estimate))
    changes = [full.loglik(full.estimate + step) - full.loglik(full.estimate - step) for step in steps]
    assert_allclose(changes, 0, atol=1e-7)


def test_npmle_covariance_is_that_of_the_full_hessian(full):
    assert_allclose(full.fit.vcov(), full.covariance()[:2, :2], rtol=1e-3)


def test_npmle_bands_are_those_of_the_full_hessian(full):
    jumps = np.exp(full.estimate[2:])
    slopes = np.tri(len(jumps)) * jumps / np.cumsum(jumps)[:, None]  # of each log sum in each log jump
    variances = np.diag(slopes @ full.covariance()[2:, 2:] @ slopes.T)
    assert_allclose(error_of_the_log(full.fit.baseline_cumhaz()), np.sqrt(variances), rtol=1e-3)


def test_npmle_loglik_is_on_the_scale_of_the_partial_likelihood(full):
    constant = full.deaths @ (1 - np.log(full.deaths))
    assert_allclose(full.fit.loglik, full.loglik(full.estimate) + constant, rtol=1e-10)


def test_bands_between_anchors_are_close_to_exact():
    data = simulate(3000, 1, "none")
    table = bf.fitfrail("Surv(time, status) ~ 1", data).baseline_cumhaz()
    exact = bf.nelson_aalen("Surv(time, status) ~ 1", data).table
    assert_allclose(table.estimate, exact.estimate, rtol=1e-10)
    assert_allclose(np.log(table.upper / table.estimate), np.log(exact.upper / exact.estimate), rtol=0.02)


@pytest.fixture(scope="module", params=["breslow", "efron"])
def cox(request):
    return bf.fitfrail("Surv(time, status) ~ karno + age + strata(trt)", bf.load_dataset("veteran"), ties=request.param)


def test_martingale_residuals_against_r(cox):
    assert_allclose(cox.residuals()[:8], R[f"{cox.ties}_martingale"], rtol=1e-6)


def test_schoenfeld_residuals_against_r(cox):
    squares = cox.residuals("schoenfeld").drop(columns="time") ** 2
    assert_allclose(squares.sum(), R[f"{cox.ties}_schoenfeld"], rtol=1e-6)


def test_cox_tests_and_concordance_against_r(cox):
    statistics = [cox.wald_test().statistic, cox.lr_test().statistic, cox.discrimination().c_index]
    assert_allclose(statistics, R[f"{cox.ties}_tests"], rtol=1e-6)


def test_cox_curve_against_r(cox):
    curve = cox.predict({"karno": [60], "age": [50], "trt": [2]}, times=[10, 100, 300])
    assert_allclose(curve[["estimate", "lower", "upper"]].T.to_numpy().ravel(), R[f"{cox.ties}_curve"], rtol=1e-4)


TRANSFORMS = ["km", "rank", "identity", "log"]


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_ph_test_against_r(cox, transform):
    expected = np.reshape(R[f"{cox.ties}_zph"], (len(TRANSFORMS), -1))[TRANSFORMS.index(transform)]
    assert_allclose(cox.ph_test(transform).statistic, expected, rtol=1e-5)


@pytest.mark.parametrize("method", ["ml", "score"])
def test_row_order_does_not_matter_with_ties(method):
    data = simulate(round_to=0.5)
    ordered = bf.fitfrail(SIMULATED, data, method=method)
    shuffled = bf.fitfrail(SIMULATED, data.sample(frac=1, random_state=0), method=method)
    assert_allclose(ordered.summary(), shuffled.summary(), rtol=1e-6)


@pytest.mark.parametrize("frailty", FRAILTIES)
def test_npmle_recovers_the_truth(frailty):
    table = bf.fitfrail(SIMULATED, simulate(1500, 3, frailty), frailty=frailty).summary()
    assert (abs(table.estimate - [0.6, FRAILTIES[frailty]]) < 3 * table.se).all()


def test_recurrent_gap_times_give_the_marginal_curve():
    data = bf.genfrail(1500, theta=0.5, baseline=WEIBULL, follow_up=stats.uniform(5, 10), seed=1)
    curve = bf.fitfrail("Surv(time, status) ~ cluster(family)", data).predict(pd.DataFrame(index=[0]), times=[1, 3, 5])
    assert_allclose(curve.estimate, bf.frailty_law("gamma", 0.5).laplace(WEIBULL.cumhaz([1, 3, 5])), atol=0.015)


@pytest.mark.parametrize("kind", ["survival", "hazard", "cumhaz", "rmst"])
def test_the_curve_is_unknown_past_the_data(kind):
    with pytest.warns(bf.DataWarning, match="unknown past the last observed time, 74.97"):
        table = eyes_fit("nonparametric").predict({"trt": [1]}, times=[74.97, 75], kind=kind)
    assert table.estimate.isna().tolist() == [False, True]


def test_mean_residual_life_is_restricted_to_the_data():
    fit = eyes_fit("nonparametric")
    with pytest.warns(bf.DataWarning, match="restricted"):
        mean = fit.residual_life(0, {"trt": [1]})
    assert_allclose(mean.estimate, fit.predict({"trt": [1]}, times=74.97, kind="rmst").estimate)


def test_a_median_past_the_data_is_unknown():
    assert eyes_fit("nonparametric").residual_life(0, {"trt": [1]}, kind="median").estimate.isna().all()


@pytest.fixture
def steps():
    """The untreated eye's curve, at 0 and at every jump."""
    fit = eyes_fit("nonparametric")
    return fit.predict({"trt": [0]}, times=np.append(0, fit.baseline_cumhaz().time))


def test_the_restricted_mean_is_the_area_of_the_steps(steps):
    rmst = eyes_fit("nonparametric").predict({"trt": [0]}, times=steps.time.iloc[-1], kind="rmst")
    assert_allclose(rmst.estimate, steps.estimate[:-1] @ np.diff(steps.time))


@pytest.mark.parametrize("column", ["estimate", "lower", "upper"])
def test_a_percentile_is_the_first_step_to_reach_it(column, steps):
    found = eyes_fit("nonparametric").residual_life(0, {"trt": [0]}, kind="percentile", p=0.3)
    assert found[column][0] == steps.time[steps[column] <= 0.7].iloc[0]


@pytest.mark.parametrize("engine", ["nonparametric", "score"])
def test_frailty_test_is_the_ratio_to_cox(engine):
    gain = eyes_fit("nonparametric").loglik - eyes_fit("nonparametric", "none").loglik
    assert_allclose(eyes_fit(engine).frailty_test().statistic, 2 * gain, rtol=1e-7)
