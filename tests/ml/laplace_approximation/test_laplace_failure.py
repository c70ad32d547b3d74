"""Latent group terms with few events, where Laplace's approximation is poor."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import bayesfrail as bf

LATENT = "Surv(time, status) ~ x + (1 | pair) + cluster(row)"  # with frailty="none"
TWINS = "Surv(time, status) ~ x + (0 + mz | pair) + (0 + dz | pair)"


def twins(share_with_event, pairs=600):
    rng = np.random.default_rng(1)
    pair = np.arange(2 * pairs) // 2
    x = rng.normal(size=2 * pairs)
    life = rng.exponential(np.exp(-1.2 * rng.normal(size=pairs)[pair] - 0.3 * x))
    end = np.quantile(life, share_with_event)
    groups = {"pair": pair, "mz": pair % 2, "dz": 1 - pair % 2, "centre": pair % 5, "row": np.arange(2 * pairs)}
    outcome = {"time": np.minimum(life, end), "status": life < end}
    return pd.DataFrame({**groups, **outcome, "x": x, "rater": rng.integers(8, size=2 * pairs)})


RARE = twins(0.05)


def failed(formula, rows=RARE, **options):
    with pytest.warns(bf.ConvergenceWarning, match="Laplace's approximation has failed for .*pair.*Use fitbayes"):
        fit = bf.fitfrail(formula, rows, **options)
    assert not fit.converged
    return fit


@pytest.mark.parametrize("baseline", ["weibull", "nonparametric"])
def test_a_failed_fit_lies_well_below_the_exact_maximum(baseline):
    exact = bf.fitfrail("Surv(time, status) ~ x + (1 | pair)", RARE, baseline=baseline)
    assert exact.converged
    assert failed(LATENT, baseline=baseline, frailty="none").loglik < exact.loglik - 1.92


def test_a_term_crossed_with_another_is_checked_and_named_alone():
    fit = failed("Surv(time, status) ~ x + (1 | pair) + (1 | rater)", baseline="weibull", effects="aft")
    assert "rater" not in fit.message


def test_a_term_within_the_clusters_of_a_frailty_is_checked():
    failed("Surv(time, status) ~ x + (1 | pair) + cluster(centre)", baseline="exponential")


def test_a_mild_bias_is_only_a_warning():
    rows = twins(0.5)
    with pytest.warns(bf.DataWarning, match="biases the sd"):
        fit = bf.fitfrail(LATENT, rows, baseline="weibull", frailty="none")
    assert fit.converged
    assert_allclose(
        fit.loglik, bf.fitfrail("Surv(time, status) ~ x + (1 | pair)", rows, baseline="weibull").loglik, atol=1
    )


def test_lrtest_shows_a_negative_statistic_and_gives_no_pvalue(tmp_path):
    null = bf.fitfrail("Surv(time, status) ~ x", RARE, baseline="weibull")
    fit = failed(TWINS, baseline="weibull")
    fit.save(tmp_path / "fit.nc")
    loaded = bf.load(tmp_path / "fit.nc")
    assert (loaded.message, loaded.loglik) == (fit.message, fit.loglik)
    with (
        pytest.warns(bf.ConvergenceWarning, match="did not converge"),
        pytest.warns(bf.ConvergenceWarning, match="below that of the smaller"),
    ):
        test = bf.lrtest(null, loaded)
    assert test.statistic == 2 * (fit.loglik - null.loglik) < -10
    assert np.isnan(test.pvalue)


def test_the_jumps_are_found_when_all_events_are_in_one_group():
    """Against Laplace's approximation maximised directly over the three jumps."""
    sd = 6.0
    rows = pd.DataFrame({"time": np.r_[1, 2, 3, np.full(77, 4)], "centre": np.arange(80) // 10, "row": np.arange(80)})
    rows["status"] = rows["time"] < 4
    events = rows.groupby("centre")["status"].sum().to_numpy()
    at_risk = np.array([(rows["time"] >= time).groupby(rows["centre"]).sum() for time in (1, 2, 3)])

    def laplace(log_jumps):
        exposure = np.exp(log_jumps) @ at_risk
        mode = sd**2 * events - special.lambertw(sd**2 * exposure * np.exp(sd**2 * events)).real
        mean = exposure * np.exp(mode)
        return log_jumps.sum() + np.sum(events * mode - mean - mode**2 / (2 * sd**2) - np.log1p(sd**2 * mean) / 2)

    best = optimize.minimize(lambda log_jumps: -laplace(log_jumps), np.full(3, -5.0), method="Powell", tol=1e-12).x
    with pytest.warns(bf.DataWarning, match="biases the sd"):
        fit = bf.fitfrail("Surv(time, status) ~ (1 | centre) + cluster(row)", rows, frailty="none", fixed={"sd": sd})
    assert_allclose(fit.baseline_cumhaz()["estimate"], np.exp(best).cumsum(), rtol=1e-4)
