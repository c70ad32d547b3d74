"""Calibration of a ``pm.Model``."""

import runpy
import warnings
from collections import OrderedDict
from unittest.mock import Mock

import numpy as np
import nutpie
import pymc as pm
import pytest
from helpers import QUIET, ROOT
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import bayesfrail as bf
from bayesfrail.bayes.sampling import density_cache, nuts
from bayesfrail.bayes.sbc import custom_model

TIMES = np.arange(1.0, 21.0)


def exponential_model(stretch=1.0):
    """Its draws are ``stretch`` times as long as its density says."""

    def logp(value, rate):
        return pm.logp(pm.Exponential.dist(rate), value)

    def draw(rate, size):
        return pm.Exponential.dist(rate / stretch, size=size)

    with pm.Model(coords={"arm": ["a", "b"]}) as model:
        rate = pm.Gamma("rate", 4, 4, dims="arm", initval=np.ones(2))
        pm.Deterministic("ratio", rate[1] / rate[0])
        pm.CustomDist("time", rate[np.arange(20) % 2], logp=logp, dist=draw, observed=pm.Data("seen", TIMES))
    return model


@pytest.fixture(scope="module")
def model():
    return exponential_model()


def test_a_right_model_passes_with_one_compilation_and_is_not_changed(model, monkeypatch):
    compiler = Mock(wraps=nuts.CompiledDensity)
    monkeypatch.setattr(nuts, "CompiledDensity", compiler)
    monkeypatch.setattr(density_cache, "_by_graph", OrderedDict())
    monkeypatch.delattr(nutpie, "compile_pymc_model")
    custom_model._get_compiled_model.cache_clear()
    table = bf.sbc(model, simulations=40, var_names=["rate", "ratio"], **QUIET).summary()
    assert list(table.index) == ["rate[a]", "rate[b]", "ratio", "loglik"]
    assert table["pvalue"].min() > 0.01
    assert compiler.call_count == 1
    assert_array_equal(model["seen"].get_value(), TIMES)
    assert model.rvs_to_initial_values[model["rate"]] is not None


def test_a_planted_mistake_fails():
    assert bf.sbc(exponential_model(stretch=2), simulations=40, **QUIET).summary()["pvalue"].max() < 0.01


@pytest.mark.slow
def test_a_seed_gives_the_same_ranks_for_any_number_of_workers(model):
    alone, shared = (bf.sbc(model, simulations=6, n_jobs=n_jobs, **QUIET).ranks for n_jobs in (1, 2))
    assert_frame_equal(alone, shared)


@pytest.mark.slow
def test_data_from_another_model_fail(model):
    found = bf.sbc(model, simulations=40, simulate_from=exponential_model(stretch=2), **QUIET)
    assert found.summary()["pvalue"].max() < 0.01


@pytest.mark.slow
def test_a_discrete_variable_is_calibrated():
    with pm.Model() as model:
        pm.Normal("y", pm.Bernoulli("which", 0.5) + pm.Normal("mu", 0, 0.5), observed=np.zeros(2))
    assert bf.sbc(model, simulations=15, **QUIET).summary()["pvalue"].min() > 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "data", "rows"), [("hospital_frailty", "cgd", 203), ("generalized_gamma", "gbsg", 150)]
)
def test_the_scripts_that_use_our_distributions_pass(script, data, rows):
    model = runpy.run_path(str(ROOT / "models" / f"{script}.py"))["build"](bf.load_dataset(data)[:rows])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bf.ConvergenceWarning)  # a few of the prior's data sets are absurd
        table = bf.sbc(model, simulations=60, **QUIET).summary()
    assert table["n_failed"].max() == 0
    assert table["pvalue"].min() > 0.01 / len(table)


def with_a_potential():
    pm.Normal("y", pm.Normal("mu"), observed=[0.0])
    pm.Potential("extra", pm.math.constant(0.0))


@pytest.mark.parametrize(
    ("write", "options", "message"),
    [
        (with_a_potential, {}, "pm.Potential 'extra'"),
        (lambda: pm.Normal("mu"), {}, "both free and observed"),
        (lambda: pm.Normal("y", pm.Flat("mu"), observed=[0.0]), {}, "must draw every variable"),
        (lambda: pm.Normal("y", pm.Normal("mu"), observed=[0.0]), {"var_names": ["nu"]}, "no free or deterministic"),
        (lambda: pm.Normal("y", pm.Normal("mu"), observed=[0.0]), {"frailty": "gamma"}, "goes with a formula"),
    ],
    ids=["potential", "nothing observed", "improper", "unknown name", "formula's option"],
)
def test_what_cannot_be_calibrated_is_refused(write, options, message):
    with pm.Model() as model:
        write()
    with pytest.raises((TypeError, ValueError), match=message):
        bf.sbc(model, **options)
