"""The groups for ArviZ."""

import copy
import pickle

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from helpers import eyes_fit
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayesfrail as bf
from bayesfrail._runtime.compat import get_idata_groups, set_idata_groups

eyes = bf.load_dataset("retinopathy")
needs_arviz_1 = pytest.mark.skipif(az.__version__.startswith("0."), reason="ArviZ 0 has no such function")


@pytest.fixture(scope="module")
def extended():
    fit = copy.deepcopy(eyes_fit("bayes"))
    fit.extend("prior", "prior_predictive", "posterior_predictive", "log_prior", draws=300, seed=1)
    return fit


def test_predicted_times_are_event_times(extended):
    times = extended.idata.posterior_predictive["time"]
    assert times.shape == (4, 1000, 394)
    assert_allclose((times > 48).mean(("chain", "draw")), extended.predict(times=48)["estimate"], atol=0.03)


def test_the_observed_time_stands_apart_from_its_status(extended):
    assert list(extended.idata.observed_data.data_vars) == ["time"]
    assert_allclose(extended.idata.observed_data["time"], eyes["time"])
    assert_array_equal(extended.idata.constant_data["time"], eyes["status"])


def test_censored_predictions_are_like_the_data():
    predicted = copy.deepcopy(eyes_fit("bayes")).extend("posterior_predictive", censored=True).posterior_predictive
    assert_allclose([predicted[name].mean() for name in ("time", "status")], eyes[["time", "status"]].mean(), rtol=0.03)


def test_the_prior_group_follows_the_prior(extended):
    prior = extended.idata.prior
    assert set(prior.data_vars) == set(extended.idata.posterior.data_vars)
    assert prior["beta"].dims == ("chain", "draw", "term")
    assert stats.kstest(prior["theta"].values.ravel(), stats.expon(scale=2).cdf).pvalue > 0.01


def test_the_prior_predictive_is_not_censored(extended):
    assert (extended.idata.prior_predictive["time"] > eyes["time"].max()).mean() > 0.3


def test_the_log_prior_is_at_the_posteriors_draws(extended):
    assert_allclose(extended.idata.log_prior["theta"], stats.expon(scale=2).logpdf(extended.idata.posterior["theta"]))


@needs_arviz_1
@pytest.mark.parametrize("plot", ["plot_ppc_censored", "plot_prior_posterior"])
def test_arviz_draws_its_checks(extended, plot):
    figure = getattr(az, plot)(extended.idata, backend="matplotlib").viz["figure"].item()
    assert len(figure.axes[0].lines) >= 2
    plt.close(figure)


@needs_arviz_1
def test_arvizs_predicted_curves_surround_the_kaplan_meier_curve(extended):
    figure = az.plot_ppc_censored(extended.idata, backend="matplotlib").viz["figure"].item()
    *predicted, observed = (
        np.interp(60, *np.nan_to_num(line.get_xydata(), nan=1e9).T) for line in figure.axes[0].lines
    )
    plt.close(figure)
    assert abs(np.median(predicted) - observed) < 0.04


@needs_arviz_1
@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")  # within ArviZ
def test_arviz_finds_little_sensitivity_to_the_default_prior(extended):
    table = az.psense_summary(extended.idata, var_names=["beta"])
    assert (table["prior"] < 0.05).all()
    assert (table["likelihood"] > 0.05).all()


def test_an_unknown_group_is_refused():
    with pytest.raises(ValueError, match="Did you mean 'prior'"):
        eyes_fit("bayes").extend("priors")


def through_a_file(fit, folder):
    fit.save(folder / "fit.nc")
    return bf.load(folder / "fit.nc")


@pytest.mark.parametrize(
    "keep", [through_a_file, lambda fit, _: pickle.loads(pickle.dumps(fit))], ids=["save", "pickle"]
)
def test_added_groups_and_variables_are_kept(extended, tmp_path, keep):
    groups = get_idata_groups(extended.idata)
    mine = {
        "predictions": xr.Dataset({"alive": ("arm", [True, False])}, {"arm": ["laser", "none"]}),
        "posterior": groups["posterior"].assign(ratio=np.exp(groups["posterior"]["beta"])),
    }
    set_idata_groups(extended.idata, mine)
    kept = get_idata_groups(keep(extended, tmp_path).idata)
    for name, group in get_idata_groups(extended.idata).items():
        xr.testing.assert_equal(kept[name], group)


def test_draws_that_were_thinned_in_place_are_saved_whole(tmp_path):
    fit = copy.deepcopy(eyes_fit("bayes"))
    set_idata_groups(fit.idata, {"posterior": get_idata_groups(fit.idata)["posterior"].isel(draw=slice(10))})
    assert repr(through_a_file(fit, tmp_path)) == repr(fit)


def test_pymc_labels_the_clusters_of_a_built_model():
    fit = eyes_fit("bayes")
    terms = pm.compute_log_likelihood(fit.idata, model=fit.model, extend_inferencedata=False, progressbar=False)
    assert_array_equal(terms["outcome"]["cluster"], np.unique(eyes["id"]))
