"""The quick way into nutpie, and the public one that takes its place when it does not fit."""

import dataclasses

import nutpie
import pytest
from helpers import EYES, QUIET, dataset
from numpy.testing import assert_allclose

import bayesfrail as bf
from bayesfrail._runtime import private_names


@dataclasses.dataclass
class WithOtherFields:
    something_new: int


def with_other_methods(cls):
    """It is made as before, and fails only once it is sampled."""

    class Changed(cls):
        def _make_sampler(self, *arguments):
            raise AttributeError("'Changed' object has no attribute 'something_new'")

    return Changed


def exponential_fit(data):
    """A small model, since the time that nutpie's public compiler takes grows with the graph."""
    return bf.fitbayes(EYES, data, baseline="exponential", frailty="none", **QUIET)


def assert_same_posterior(fit, expected):
    table = expected.summary()
    assert fit.converged
    assert ((fit.summary()["estimate"] - table["estimate"]).abs() < 0.1 * table["se"]).all()
    assert_allclose(fit.summary()["se"], table["se"], rtol=0.08)


def test_the_installed_nutpie_takes_the_quick_way(monkeypatch, caplog):
    monkeypatch.delattr(nutpie, "compile_pymc_model")
    assert bf.fitbayes(EYES, dataset("retinopathy"), **QUIET).converged
    assert "nutpie" not in caplog.text


@pytest.mark.parametrize("change", ["moved", "other fields", "other methods"])
def test_a_changed_nutpie_gives_the_same_posterior(change, monkeypatch):
    expected = exponential_fit(dataset("retinopathy"))
    if change == "moved":
        monkeypatch.setitem(private_names.MODULE_BY_NAME, "CompiledPyMCModel", "nutpie.elsewhere")
    else:
        changed = WithOtherFields if change == "other fields" else with_other_methods(private_names.CompiledPyMCModel)
        monkeypatch.setitem(vars(private_names), "CompiledPyMCModel", changed)
    assert_same_posterior(exponential_fit(dataset("retinopathy")), expected)


def test_the_public_way_compiles_a_graph_once_and_takes_each_data_set(monkeypatch):
    eyes = dataset("retinopathy")
    adults = eyes[eyes["type"] == "adult"]
    expected = exponential_fit(adults)
    monkeypatch.setitem(vars(private_names), "CompiledPyMCModel", WithOtherFields)
    exponential_fit(eyes)
    monkeypatch.delattr(nutpie, "compile_pymc_model")
    assert_same_posterior(exponential_fit(adults), expected)


def test_a_bad_option_is_not_taken_for_a_changed_nutpie(monkeypatch):
    monkeypatch.setattr(
        "bayesfrail.bayes.sampling.nuts.DensityBackends.compile_with_nutpie", lambda *_: pytest.fail("it fell back")
    )
    with pytest.raises((AttributeError, TypeError, ValueError), match="no_such_option"):
        bf.fitbayes(EYES, dataset("retinopathy"), no_such_option=1, **QUIET)
