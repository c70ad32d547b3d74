"""The nonparametric baseline: NPMLE, the score estimator and Cox regression."""

import numpy as np
import pandas as pd
import pytest
from helpers import EYES, FRAILTIES, SIMULATED, WEIBULL, eyes_fit, reference, simulate
from numpy.testing import assert_allclose
from scipy import stats

import bayesfrail as bf

R = reference("survival")
WITH_MEAN = ["gamma", "invgauss", "lognormal", "pvf"]
LATE = "Surv(start, time, status) ~ Z1 + strata(g) + cluster(family)"


def late_entries(clusters, frailty):
    data = simulate(clusters, stats.randint(1, 5), frailty, beta=[1.0], round_to=0.02)
    return data.assign(start=data.time * np.random.default_rng(0).choice([0, 0.5, 0.9], len(data)), g=data.family % 2)


def direct_recursion(data, beta, law):
    """Every cluster's term at every event time."""
    cluster, risk, spent = pd.factorize(data.family)[0], np.exp(beta * data.Z1.to_numpy()), np.zeros(len(data))
    start, time, status, jumps = data.start.to_numpy(), data.time.to_numpy(), data.status.to_numpy(), []
    for now in np.unique(time[status == 1]):
        s, seen, at_risk = (
            np.bincount(cluster, risk * spent),
            np.bincount(cluster, status * (time < now)),
            (start < now) & (now <= time),
        )
        mean = np.empty(len(s))
        for d in np.unique(seen).astype(int):
            mean[seen == d] = law.laplace(s[seen == d], d + 1) / law.laplace(s[seen == d], d)
        jumps.append(status[time == now].sum() / (mean[cluster] * risk)[at_risk].sum())
        spent += jumps[-1] * at_risk
    return np.cumsum(jumps)


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("frailty", WITH_MEAN)
def test_fast_recursion_is_the_direct_sum(frailty, late):
    data = late_entries(400, frailty).assign(start=lambda d: d.start * late)
    fit = bf.fitfrail(LATE, data, frailty=frailty, method="score")
    (beta, theta), baseline = fit.summary().estimate, fit.baseline_cumhaz()
    for g, part in data.groupby("g"):
        assert_allclose(
            baseline[baseline.stratum == g].estimate,
            direct_recursion(part, beta, bf.frailty_law(frailty, theta)),
            rtol=1e-10,
        )


@pytest.mark.parametrize("frailty", WITH_MEAN)
@pytest.mark.filterwarnings("ignore:.*is not a whole number")  # it differentiates in the counts
def test_sandwich_is_the_sum_of_squared_influences(frailty):
    data, options = late_entries(40, frailty).assign(Z1=lambda d: d.Z1 + 1), {"frailty": frailty, "method": "score"}
    data = pd.concat(
        [data, late_entries(80, frailty).assign(family=lambda d: (d.family - 1) % 40 + 1, g=lambda d: d.family % 2)]
    )
    data = data.assign(time=data.time / (1 + data.family % 3), start=data.start / (1 + data.family % 3))

    def outputs(fit):
        return np.append(
            fit._model.reported(fit._best)[0], np.log(fit._point.row_cumhaz(fit._model.data.rows.take([5]), np.ones(1)))
        )

    fit = bf.fitfrail(LATE, data, **options)
    assert not fit.on_boundary
    steps = 0.01 * np.eye(40)
    influence = [
        np.subtract(*(outputs(bf.fitfrail(LATE, data, weights=1 + s, **options)) for s in (h, -h))) / 0.02
        for h in steps
    ]
    cumhaz = fit._hazard.spread.summarise(fit._hazard.row_cumhaz(fit._model.data.rows.take([5]), np.ones(1)), 0.95)
    assert_allclose(
        [*fit.summary().se, np.log(cumhaz[2] / cumhaz[0]).item() / 1.959964],
        np.linalg.norm(influence, axis=0),
        rtol=0.01,
    )


def test_npmle_errors_against_the_full_hessian():
    data = simulate(40, 3, censor_rate=0.5, round_to=0.25)
    fit = bf.fitfrail(SIMULATED, data)
    baseline = fit.baseline_cumhaz()
    at_risk, d = (
        data.time.to_numpy()[:, None] >= baseline.time.to_numpy(),
        data.groupby("family").status.sum().to_numpy(),
    )
    deaths = data[data.status == 1].groupby("time").size().to_numpy()

    def loglik(x):
        s = np.bincount(data.family - 1, np.exp(x[0] * data.Z1) * (at_risk @ np.exp(x[2:])))
        rising = sum((d > k) * np.log1p(k * x[1]) for k in range(3))
        return x[0] * (data.Z1 @ data.status) + deaths @ x[2:] + np.sum(rising - (1 / x[1] + d) * np.log1p(x[1] * s))

    jumps = np.diff(baseline.estimate, prepend=0)
    x, h = np.concatenate([fit.summary().estimate, np.log(jumps)]), 1e-3 * np.eye(2 + len(jumps))
    assert_allclose([loglik(x + a) - loglik(x - a) for a in h], 0, atol=1e-7)
    hessian = [[loglik(x + a + b) - loglik(x + a - b) - loglik(x - a + b) + loglik(x - a - b) for a in h] for b in h]
    covariance = np.linalg.inv(-np.array(hessian) / 4e-6)
    assert_allclose(fit.vcov(), covariance[:2, :2], rtol=1e-3)
    slopes = np.tril(np.ones((len(jumps),) * 2)) * jumps / baseline.estimate.to_numpy()[:, None]
    assert_allclose(
        np.log(baseline.upper / baseline.estimate) / 1.959964,
        np.sqrt(np.diag(slopes @ covariance[2:, 2:] @ slopes.T)),
        rtol=1e-3,
    )
    assert_allclose(fit.loglik, loglik(x) + deaths @ (1 - np.log(deaths)), rtol=1e-10)


def test_bands_between_anchors_are_close_to_exact():
    data = simulate(3000, 1, "none")
    table = bf.fitfrail("Surv(time, status) ~ 1", data).baseline_cumhaz()
    exact = bf.nelson_aalen("Surv(time, status) ~ 1", data).table
    assert_allclose(table.estimate, exact.estimate, rtol=1e-10)
    assert_allclose(np.log(table.upper / table.estimate), np.log(exact.upper / exact.estimate), rtol=0.02)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_cox_against_r(ties):
    fit = bf.fitfrail("Surv(time, status) ~ karno + age + strata(trt)", bf.load_dataset("veteran"), ties=ties)
    assert_allclose(fit.residuals()[:8], R[f"{ties}_martingale"], rtol=1e-6)
    assert_allclose((fit.residuals("schoenfeld").drop(columns="time") ** 2).sum(), R[f"{ties}_schoenfeld"], rtol=1e-6)
    assert_allclose(
        [fit.wald_test().statistic, fit.lr_test().statistic, fit.discrimination().c_index],
        R[f"{ties}_tests"],
        rtol=1e-6,
    )
    curve = fit.predict({"karno": [60], "age": [50], "trt": [2]}, times=[10, 100, 300])
    assert_allclose(curve[["estimate", "lower", "upper"]].T.to_numpy().ravel(), R[f"{ties}_curve"], rtol=1e-4)
    tests = [fit.ph_test(transform).statistic for transform in ("km", "rank", "identity", "log")]
    assert_allclose(np.ravel(tests), R[f"{ties}_zph"], rtol=1e-5)


@pytest.mark.parametrize("method", ["ml", "score"])
def test_row_order_does_not_matter_with_ties(method):
    data = simulate(round_to=0.5)
    one, other = (
        bf.fitfrail(SIMULATED, rows, method=method).summary() for rows in (data, data.sample(frac=1, random_state=0))
    )
    assert_allclose(one, other, rtol=1e-6)


@pytest.mark.parametrize("frailty", FRAILTIES)
def test_npmle_recovers_the_truth(frailty):
    table = bf.fitfrail(SIMULATED, simulate(1500, 3, frailty), frailty=frailty).summary()
    assert (abs(table.estimate - [0.6, FRAILTIES[frailty]]) < 3 * table.se).all()


def test_recurrent_gap_times_give_the_marginal_curve():
    data = bf.genfrail(1500, theta=0.5, baseline=WEIBULL, follow_up=stats.uniform(5, 10), seed=1)
    curve = bf.fitfrail("Surv(time, status) ~ cluster(family)", data).predict(pd.DataFrame(index=[0]), times=[1, 3, 5])
    assert_allclose(curve.estimate, bf.frailty_law("gamma", 0.5).laplace(WEIBULL.cumhaz([1, 3, 5])), atol=0.015)


def test_the_curve_is_unknown_past_the_data():
    fit = eyes_fit("nonparametric")
    for kind in ("survival", "hazard", "cumhaz", "rmst"):
        with pytest.warns(bf.DataWarning, match="unknown past the last observed time, 74.97"):
            table = fit.predict({"trt": [1]}, times=[74.97, 75], kind=kind)
        assert table.estimate.isna().tolist() == [False, True]
    with pytest.warns(bf.DataWarning, match="restricted"):
        mean = fit.residual_life(0, {"trt": [1]})
    assert_allclose(mean.estimate, fit.predict({"trt": [1]}, times=74.97, kind="rmst").estimate)
    assert fit.residual_life(0, {"trt": [1]}, kind="median").estimate.isna().all()


def test_step_areas_and_quantiles_follow_the_curve():
    fit, new = eyes_fit("nonparametric"), {"trt": [0]}
    times = np.append(0, fit.baseline_cumhaz().time)
    curve = fit.predict(new, times=times)
    assert_allclose(fit.predict(new, times=times[-1], kind="rmst").estimate, curve.estimate[:-1] @ np.diff(times))
    found = fit.residual_life(0, new, kind="percentile", p=0.3).iloc[0]
    assert [found[name] for name in ("estimate", "lower", "upper")] == [
        times[curve[name] <= 0.7][0] for name in ("estimate", "lower", "upper")
    ]


def test_frailty_test_is_the_ratio_to_cox():
    cox = bf.fitfrail(EYES, bf.load_dataset("retinopathy"), frailty="none")
    for engine in ("nonparametric", "score"):
        assert_allclose(
            eyes_fit(engine).frailty_test().statistic, 2 * (eyes_fit("nonparametric").loglik - cox.loglik), rtol=1e-7
        )
