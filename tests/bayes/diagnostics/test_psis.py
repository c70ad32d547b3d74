"""Smoothing many clusters at once gives what ArviZ does for each."""

import arviz as az
import numpy as np
import pytest
import xarray as xr
from helpers import eyes_fit
from numpy.testing import assert_allclose

from bayesfrail._runtime import compat
from bayesfrail.bayes.diagnostics import psis


def test_a_fits_result_is_arvizs_in_every_part():
    fit = eyes_fit("bayes")
    found = fit.loo()
    expected = compat.loo(fit.idata, fit.summary()["ess_bulk"].mean() / 4000)
    assert type(found) is type(expected)
    assert str(found) == str(expected)
    assert_allclose([found.elpd, found.se, found.p], [expected.elpd, expected.se, expected.p], rtol=1e-9)
    for name in ("elpd_i", "pareto_k"):
        xr.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-8, atol=1e-9)
        assert getattr(found, name).name == getattr(expected, name).name
    if compat.is_arviz_1():  # equal draws may take their smoothed weights in either order
        assert found.log_weights.dims == expected.log_weights.dims
        in_order = [np.sort(result.log_weights.values.reshape(-1, 4000)) for result in (found, expected)]
        assert_allclose(*in_order, rtol=1e-9)


@pytest.mark.parametrize("shape", [0.1, 0.5, 0.9])
def test_the_shape_of_a_pareto_tail_is_recovered(shape):
    log_ratios = shape * np.random.default_rng(0).exponential(size=(20_000, 40))
    assert_allclose(psis.pareto_smooth(-log_ratios, 1.0).pareto_k.mean(), shape, atol=0.03)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.parametrize(("draws", "efficiency"), [(100, 1.0), (1000, 0.3), (1000, 1.6)])
def test_heavy_tails_are_smoothed_as_arviz_does(draws, efficiency):
    terms = -np.random.default_rng(0).exponential(np.linspace(0.05, 1.2, 30), (draws, 30))
    groups = {"posterior": terms[None], "log_likelihood": terms[None]}
    idata = compat.make_inference_data(
        {name: xr.Dataset({"y": (("chain", "draw", "i"), y)}) for name, y in groups.items()}
    )
    expected = compat.loo(idata, efficiency)
    is_same_rule = not az.__version__.startswith("0.")  # whose tails are one draw longer
    assert_allclose(psis.pareto_smooth(terms, efficiency).elpd_loo, expected.elpd_i, rtol=1e-9 if is_same_rule else 0.1)


@pytest.mark.parametrize("terms", [np.zeros((500, 3)), np.random.default_rng(0).normal(size=(16, 3))])
def test_a_tail_that_cannot_be_fitted_is_left_to_arviz(terms):
    assert psis.pareto_smooth(terms, 1.0) is None
