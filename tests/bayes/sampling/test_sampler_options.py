"""What reaches the sampler: options that it knows, and no more cores than the caller may use."""

import joblib
import nutpie
import pytest
from helpers import EYES, QUIET

import bayesfrail as bf
from bayesfrail._runtime import compat


class Reached(Exception):
    """Stops a fit at the sampler's door, with the sampler's options."""


@pytest.fixture
def eyes():
    return bf.load_dataset("retinopathy")


@pytest.fixture
def options_for_nutpie(monkeypatch):
    """A function that starts a fit, and gives the options with which it calls ``nutpie.sample``."""

    def stop(model, **options):
        raise Reached(options)

    def start(*arguments, **options):
        with pytest.raises(Reached) as reached:
            bf.fitbayes(*arguments, **options, **QUIET)
        return reached.value.args[0]

    monkeypatch.setattr(nutpie, "sample", stop)
    monkeypatch.setattr(nutpie, "compile_pymc_model", lambda model, **options: None)
    return start


@pytest.mark.parametrize(
    ("options", "hint"),
    [
        ({"target_acept": 0.9}, "Did you mean 'target_accept'"),
        ({"max_treedepth": 12}, "Did you mean 'maxdepth'"),
        ({"adapt_delta": 0.9}, "Did you mean 'target_accept'"),
        ({"prior": {}}, "Did you mean 'priors'"),
        ({"init": "adapt_diag"}, "pass nuts_sampler='pymc'"),
        ({"maxdepth": 12, "nuts_sampler": "pymc"}, "Did you mean 'max_treedepth'"),
    ],
)
def test_an_unknown_option_is_named_before_any_work(eyes, options, hint, monkeypatch):
    monkeypatch.setattr("bayesfrail.bayes.api.Sampler", lambda *_: pytest.fail("it began"))
    with pytest.raises(TypeError, match=f"Unknown option '{next(iter(options))}'.*{hint}"):
        bf.fitbayes(EYES, eyes, **options)


def test_an_unknown_sampler_is_named(eyes):
    with pytest.raises(ValueError, match="Did you mean 'numpyro'"):
        bf.fitbayes(EYES, eyes, nuts_sampler="numpiro")


def test_an_unknown_option_of_a_calibration(eyes):
    with pytest.raises(TypeError, match=r"neither sbc nor nutpie.*Did you mean 'simulations'"):
        bf.sbc(EYES, eyes, simulation=3)


def test_an_unknown_option_beside_a_model(eyes):
    """PyMC 5 would run without it, so there it is a warning, which the project's settings raise."""
    with pytest.raises(UserWarning if compat.is_pymc_5() else TypeError, match="Did you mean 'target_accept'"):
        bf.fitbayes(bf.build_model(EYES, eyes), target_acept=0.9)


def test_nutpies_own_settings_are_passed_on(eyes, options_for_nutpie):
    options = {"mindepth": 1, "store_divergences": True, "save_warmup": True, "mass_matrix_gamma": 0.1}
    assert options.items() <= options_for_nutpie(EYES, eyes, **options).items()


@pytest.mark.parametrize("is_model", [False, True], ids=["formula", "model"])
def test_a_joblib_worker_runs_one_chain_at_a_time(eyes, options_for_nutpie, is_model):
    arguments = (bf.build_model(EYES, eyes),) if is_model else (EYES, eyes)
    for asked, given in ((None, 1), (2, 2)):
        (options,) = joblib.Parallel(2, prefer="threads")([joblib.delayed(options_for_nutpie)(*arguments, cores=asked)])
        assert options["cores"] == given


def cores_for_nutpie():
    with pytest.raises(Reached) as reached:
        bf.fitbayes(EYES, bf.load_dataset("retinopathy"), **QUIET)
    return reached.value.args[0]["cores"]


@pytest.mark.usefixtures("options_for_nutpie")
def test_a_dask_worker_runs_one_chain_at_a_time():
    distributed = pytest.importorskip("distributed")
    assert cores_for_nutpie() is None
    with distributed.Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
        assert client.submit(cores_for_nutpie).result() == 1
