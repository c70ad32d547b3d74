"""``method="importance"``, against closed forms, quadrature and NUTS."""

import pickle
from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import EYES, QUIET, SIMULATED, competing, dataset, eyes_fit, in_centres, simulate, two_events
from scipy import special, stats

import bayesfrail as bf
from bayesfrail.bayes.sampling.importance import scope, weights
from bayesfrail.cli import main

IMPORTANCE = {"method": "importance", **QUIET}
MOST_ERRORS = 4.5
LEVELS = np.array([0.005, 0.025, 0.25, 0.5, 0.75, 0.975, 0.995])


@cache
def eyes():
    return bf.fitbayes(EYES, dataset("retinopathy"), **IMPORTANCE)


def assert_has_quantiles(post, label, quantiles):
    """The share of the draws below each exact quantile is right, to within the error that the summary admits."""
    draws = post.summary(draws=True).sel(parameter=label).values.ravel()
    size = post.summary().loc[label, ["ess_bulk", "ess_tail"]].min()
    assert post.converged
    errors = ((draws[:, None] < quantiles).mean(axis=0) - LEVELS) / np.sqrt(LEVELS * (1 - LEVELS) / size)
    assert np.abs(errors).max() < MOST_ERRORS


def quantiles_on_grid(grid, log_density):
    density = np.exp(log_density - log_density.max())
    return np.interp(LEVELS, (np.cumsum(density) - density / 2) / density.sum(), grid)


@pytest.mark.parametrize(("events", "is_weighted"), [(2, True), (600, False)])
def test_a_conjugate_posterior(events, is_weighted):
    """With 600 events, the normal at the mode would be about 5 standard errors out, in 100,000 draws."""
    rows = {"time": np.linspace(1, 3, events), "status": np.ones(events, int)}
    priors = {"rate": pm.Gamma.dist(1, 2)}
    post = bf.fitbayes(
        "Surv(time, status) ~ 1", rows, baseline="exponential", priors=priors, draws=25_000, **IMPORTANCE
    )
    assert ("needed no weights" not in repr(post)) == is_weighted
    assert_has_quantiles(post, "rate", stats.gamma(1 + events, scale=1 / (2 + 2 * events)).ppf(LEVELS))


def test_unweighted_draws_have_the_dependence_of_a_skewed_posterior():
    """Two groups' rates have independent gamma posteriors, under priors that are flat on the log scale."""
    events = np.array([1500, 500])
    rows = {
        "time": np.concatenate([np.linspace(0.5, 1.5, count) for count in events]),
        "status": np.ones(2000, int),
        "x": np.repeat([0, 1], events),
    }
    priors = {"rate": pm.LogNormal.dist(0, 100), "beta": pm.Normal.dist(0, 100)}
    post = bf.fitbayes(
        "Surv(time, status) ~ x", rows, baseline="exponential", priors=priors, draws=10_000, **IMPORTANCE
    )
    assert "needed no weights" in repr(post)
    assert_has_quantiles(post, "beta[x]", np.log(stats.f(*2 * events[::-1]).ppf(LEVELS)))


def test_a_frailty_variance_near_zero():
    data = dataset("kidney")
    priors = {"rate": pm.LogNormal.dist(-5, 2), "theta": pm.Exponential.dist(1)}
    post = bf.fitbayes("Surv(time, status) ~ cluster(id)", data, baseline="exponential", priors=priors, **IMPORTANCE)

    time, events = data.groupby("id")[["time", "status"]].sum().to_numpy().T
    log_rate, log_theta = np.linspace(-6.5, -3, 150), np.linspace(-14, 2, 400)
    rate, theta = np.exp(log_rate)[:, None, None], np.exp(log_theta)[:, None]
    by_cluster = (
        events * np.log(rate) + (events == 2) * np.log1p(theta) - (1 / theta + events) * np.log1p(theta * rate * time)
    )
    joint = by_cluster.sum(axis=2) + stats.norm(-5, 2).logpdf(log_rate)[:, None] + log_theta - np.exp(log_theta)
    assert_has_quantiles(post, "theta", np.exp(quantiles_on_grid(log_theta, special.logsumexp(joint, axis=0))))
    assert_has_quantiles(post, "rate", np.exp(quantiles_on_grid(log_rate, special.logsumexp(joint, axis=1))))


def test_the_long_tail_of_a_category_without_events():
    rows = {"time": np.ones(40), "status": np.repeat([1, 0], 20), "x": np.repeat([0, 1], 20)}
    options = {"baseline": "exponential", "fixed": {"rate": 1}, "priors": {"beta": pm.StudentT.dist(3, sigma=5)}}
    post = bf.fitbayes("Surv(time, status) ~ x", rows, **options, **IMPORTANCE)
    beta = np.linspace(-3000, 3, 300_000)
    assert_has_quantiles(post, "beta[x]", quantiles_on_grid(beta, stats.t(3, scale=5).logpdf(beta) - 20 * np.exp(beta)))


def assert_agree(post, by_nuts):
    ours, theirs = post.summary(), by_nuts.summary()
    error = theirs.se * np.sqrt(1 / ours.ess_bulk + 1 / theirs.ess_bulk)
    assert post.converged
    assert ((ours.estimate - theirs.estimate).abs() < MOST_ERRORS * error).all()


def test_it_agrees_with_nuts():
    assert_agree(eyes(), eyes_fit("bayes"))
    assert eyes().loo().elpd == pytest.approx(eyes_fit("bayes").loo().elpd, abs=0.5)
    assert (eyes_fit("bayes").pareto_k, eyes_fit("bayes").effective_size) == (None, None)


def test_it_agrees_with_nuts_on_latent_group_effects():
    formula, data = in_centres("x + (1 | centre) + cluster(id)", levels=6, size=30)
    assert_agree(bf.fitbayes(formula, data, **IMPORTANCE), bf.fitbayes(formula, data, target_accept=0.99, **QUIET))


@pytest.mark.parametrize("levels", [12, 25])
def test_many_long_tails_are_flagged(levels, tmp_path):
    data = simulate(100)
    data["g"] = [f"g{row % levels + 1}" if status == 0 else "g0" for row, status in enumerate(data.status)]
    with pytest.warns(bf.ConvergenceWarning, match="use method='nuts'"):
        post = bf.fitbayes("Surv(time, status) ~ g", data, **IMPORTANCE)
    assert not post.converged
    assert post.summary()[["ess_bulk", "ess_tail"]].max(axis=None) <= post.effective_size < 2000
    post.save(tmp_path / "fit.nc")
    assert bf.load(tmp_path / "fit.nc").message == post.message


def test_the_loading_of_a_frailty_that_may_be_absent_is_flagged():
    formulas = competing("x + cluster(family)")
    data = two_events(formulas, 120, truth={"theta": 0.05})
    with pytest.warns(bf.DataWarning, match="loading"), pytest.warns(bf.ConvergenceWarning, match="method='nuts'"):
        assert not bf.fitbayes(formulas, data, **IMPORTANCE).converged


def test_one_large_weight_is_flagged_although_the_pareto_k_is_low():
    rng = np.random.default_rng(1)
    log_weights = np.log(np.append(rng.uniform(size=9999), 50))
    diagnostics = weights.resample(np.zeros((10_000, 1)), log_weights, 4000, rng).diagnostics
    assert diagnostics.pareto_k < 0.5
    assert "1.0% of their total" in diagnostics.weights_problem()


def test_repeated_draws_lower_the_effective_size_and_arviz_sees_them():
    """The effective size is checked against the actual variance of the draws' mean."""
    rng = np.random.default_rng(1)
    samples = [weights.resample(rng.normal(size=(400, 1)), rng.normal(0, 0.5, 400), 2000, rng) for _ in range(400)]
    actual = 1 / np.mean([sample.z.mean() ** 2 for sample in samples])
    tolerance = MOST_ERRORS * np.sqrt(2 / len(samples))
    assert np.mean([sample.diagnostics.effective_size for sample in samples]) == pytest.approx(actual, rel=tolerance)
    by_arviz = [float(az.ess(sample.z.reshape(4, -1))) for sample in samples[:30]]
    assert np.mean(by_arviz) == pytest.approx(actual, rel=tolerance)


def test_a_seed_gives_the_same_draws_on_any_number_of_cores():
    fits = [bf.fitbayes(EYES, dataset("retinopathy"), cores=cores, **IMPORTANCE) for cores in (1, 2)]
    assert all(fit.summary().equals(eyes().summary()) for fit in fits)


def test_the_fit_is_an_ordinary_one_and_keeps_its_diagnostics(tmp_path):
    post = eyes()
    assert f"Pareto k {post.pareto_k:.2f}, effective size {post.effective_size:,.0f}" in repr(post)
    assert post.predict(pd.DataFrame({"trt": [0]}), times=12, draws=True).shape[:2] == (4, 1000)
    post.extend("log_prior")
    post.save(tmp_path / "fit.nc")
    for copy in (bf.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(post))):
        assert (repr(copy), copy.pareto_k) == (repr(post), post.pareto_k)
        with pytest.raises(TypeError, match="method='importance' takes no target_accept"):
            copy.kfold(target_accept=0.9)


def test_refits_take_either_method():
    """The folds are the same, so the scores differ only by Monte Carlo error: about 0.1."""
    by_nuts = eyes().kfold(3, method="nuts", **QUIET).elpd
    assert eyes().kfold(3, **QUIET).elpd == pytest.approx(by_nuts, abs=0.5)
    assert eyes_fit("bayes").kfold(3, **IMPORTANCE).elpd == eyes().kfold(3, **QUIET).elpd != by_nuts


def test_the_command_line(tmp_path, capsys):
    dataset("retinopathy").to_csv(tmp_path / "eyes.csv")
    assert main(["fit", str(tmp_path / "eyes.csv"), EYES, "--method", "importance", "--seed", "1"]) == 0
    assert repr(eyes()) in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"tune": 200, "target_accept": 0.9}, TypeError, "takes no tune or target_accept"),
        ({"nuts_sampler": "pymc"}, TypeError, "takes no nuts_sampler"),
        ({"method": "importanse"}, ValueError, "Did you mean 'importance'"),
    ],
)
def test_options_without_meaning_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        bf.fitbayes(EYES, dataset("retinopathy"), **IMPORTANCE | options)


@pytest.mark.parametrize("function", [bf.fitbayes, bf.sbc])
def test_models_that_it_cannot_do_are_refused(function):
    with pytest.raises(ValueError, match=r"at most 50 group effects.*not 60"):
        function(*in_centres("x + (1 | centre) + cluster(id)", levels=60, size=4), **IMPORTANCE)
    with pytest.raises(ValueError, match="no hierarchical prior"):
        function(SIMULATED, simulate(20), priors={"beta": pm.Normal.dist(0, pm.HalfNormal.dist(1))}, **IMPORTANCE)


def test_calibration_refuses_a_pymc_model():
    with pytest.raises(ValueError, match="only with a formula"):
        bf.sbc(bf.build_model(SIMULATED, simulate(20)), **IMPORTANCE)


def test_the_method_has_no_effect_on_draws_from_the_prior():
    fits = [bf.fitbayes(SIMULATED, simulate(20), prior_only=True, draws=10, **given) for given in (QUIET, IMPORTANCE)]
    assert repr(fits[0]) == repr(fits[1])


def test_a_long_wait_for_nuts_is_logged_only_where_the_method_applies(monkeypatch, caplog):
    def is_suggested(formula, data):
        caplog.clear()
        with pytest.warns(bf.ConvergenceWarning):
            bf.fitbayes(formula, data, draws=10, tune=10, chains=1, **QUIET)
        return "method='importance'" in caplog.text

    assert not is_suggested(EYES, dataset("retinopathy"))
    monkeypatch.setattr(scope, "_LONG_WAIT", 0)
    assert is_suggested(EYES, dataset("retinopathy"))
    monkeypatch.setattr(scope, "_MAX_GROUP_EFFECTS", 5)
    assert not is_suggested(*in_centres("x + (1 | centre) + cluster(id)", levels=6, size=30))


def test_it_is_calibrated():
    priors = {"beta": pm.Normal.dist(0, 1), "shape": pm.LogNormal.dist(0.4, 0.4), "scale": pm.LogNormal.dist(1, 0.5)}
    result = bf.sbc(SIMULATED, simulate(30), priors=priors, simulations=80, target_accept=0.999, **IMPORTANCE)
    assert (result.runs.method == "importance").mean() > 0.9
    assert result.summary().pvalue.min() > 1e-3 / result.ranks.shape[1]


def test_calibration_redoes_unreliable_refits_by_nuts(monkeypatch):
    monkeypatch.setattr(weights, "_MAX_PARETO_K", -np.inf)
    priors = {"beta": pm.Normal.dist(0, 1), "shape": pm.LogNormal.dist(0.4, 0.1), "scale": pm.LogNormal.dist(1, 0.1)}
    result = bf.sbc("Surv(time, status) ~ Z1", simulate(100), priors=priors, simulations=3, **IMPORTANCE)
    assert "3 redone by NUTS" in repr(result)
    assert result.ranks.notna().all(axis=None)
    assert result.runs.pareto_k.notna().all()
