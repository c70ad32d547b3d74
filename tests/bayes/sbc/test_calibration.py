"""Simulation-based calibration passes for right models and fails for wrong ones."""

import numpy as np
import pymc as pm
import pytest
from helpers import SIMULATED, simulate

import bayesfrail as bf
from bayesfrail.bayes.diagnostics import uniformity
from bayesfrail.bayes.sampling.sampler import Sampler

OPTIONS = {"simulations": 80, "seed": 1, "progress": False, "target_accept": 0.95}
WEIBULL = {"beta": pm.Normal.dist(0, 1), "shape": pm.LogNormal.dist(0.4, 0.4), "scale": pm.LogNormal.dist(1, 0.5)}
GENGAMMA = {
    "beta": pm.Normal.dist(0, 0.5),
    "mu": pm.Normal.dist(1, 0.3),
    "sigma": pm.LogNormal.dist(-0.5, 0.3),
    "Q": pm.Normal.dist(0, 0.6),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (SIMULATED, {"priors": WEIBULL}),
        ("Surv(time, status) ~ Z1", {"priors": WEIBULL, "effects": "aft"}),
        ("Surv(time, status) ~ Z1", {"priors": GENGAMMA, "baseline": "gengamma"}),
    ],
    ids=["weibull-gamma", "weibull-aft", "gengamma"],
)
def test_the_named_models_are_calibrated(formula, options):
    result = bf.sbc(formula, simulate(60), **options, **OPTIONS)
    assert result.ranks.shape[0] == 80
    assert result.summary().pvalue.min() > 0.01 / result.ranks.shape[1]


def test_each_quantity_has_ranks_and_a_panel():
    result = bf.sbc(SIMULATED, simulate(60), priors=WEIBULL, **OPTIONS | {"simulations": 5})
    assert list(result.ranks.columns) == ["beta[Z1]", "shape", "scale", "theta", "loglik"]
    assert len(result.plot().axes) == 5


@pytest.mark.parametrize(
    ("wrong", "parameter"),
    [({"priors": {"theta": pm.Uniform.dist(8, 12)}}, "theta"), ({"frailty": "lognormal"}, "scale")],
)
def test_a_wrong_model_fails(wrong, parameter):
    result = bf.sbc(SIMULATED, simulate(60), priors=WEIBULL, simulate_from=wrong, **OPTIONS)
    assert result.summary().pvalue[parameter] < 1e-3


def test_a_failed_refit_is_counted(monkeypatch):
    run = Sampler.run_one_chain
    calls = []

    def fail_once(self, *given):
        calls.append(1)
        if len(calls) == 1:
            raise RuntimeError("no valid starting point")
        return run(self, *given)

    monkeypatch.setattr(Sampler, "run_one_chain", fail_once)
    with pytest.warns(bf.ConvergenceWarning, match="1 failed"):
        result = bf.sbc(SIMULATED, simulate(60), priors=WEIBULL, **OPTIONS | {"simulations": 5, "n_jobs": 1})
    assert result.ranks.isna().all(axis=1).tolist() == [True, False, False, False, False]
    assert result.runs.error[0] == "no valid starting point"
    assert result.summary()[["n", "n_failed"]].iloc[0].tolist() == [4, 1]


def test_the_uniformity_test_holds_its_level():
    rng = np.random.default_rng(1)
    assert 0.03 < np.mean([uniformity.pvalue(rng.integers(100, size=150), 100) < 0.05 for _ in range(1000)]) < 0.07


def test_data_whose_event_times_floating_point_cannot_hold_are_drawn_again():
    """Under nearly half of this prior's draws, every event with ``x = 1`` comes within 1e-12 of its row's start."""
    rows = {"start": [1.0] * 20, "stop": [2.0] * 20, "status": [1, 1, 0, 0] * 5, "x": [0, 1] * 10}
    options = {"baseline": "exponential", "fixed": {"rate": 1}, "priors": {"beta": pm.Uniform.dist(0, 60)}}
    result = bf.sbc("Surv(start, stop, status) ~ x", rows, simulations=60, seed=1, progress=False, **options)
    assert (result.summary()["pvalue"] > 0.01).all()
