"""The discounted restricted mean survival time, against closed forms and quadrature of the survival curve."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import competing, dataset, eyes_fit, in_centres, two_events
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayesfrail as bf

RATE = 0.3
TRIAL = in_centres("x + trt + (1 + trt || centre)", levels=10, size=12)[1]
CAUSES = two_events(competing(), 120).assign(trt=lambda rows: rows["id"] % 2)
CURED = dataset("sim_cure")[:300].assign(trt=lambda rows: rows["z"])
MODELS = {
    "Cox": ("Surv(time, status) ~ x + trt + cluster(centre)", TRIAL, {}),
    "frailty": ("Surv(time, status) ~ x + trt + cluster(centre)", TRIAL, {"baseline": "lognormal"}),
    "tve": ("Surv(time, status) ~ x + tve(trt, knots=[2])", TRIAL, {"baseline": "weibull"}),
    "group terms": ("Surv(time, status) ~ x + trt + (1 + trt || centre)", TRIAL, {"baseline": "weibull"}),
    "cure": ("Surv(time, status) ~ x; cure ~ trt", CURED, {"baseline": "weibull"}),
    "competing": (competing("x + trt"), CAUSES, {"baseline": "weibull"}),
    "competing steps": (competing("x + trt"), CAUSES, {}),
}
ROWS = pd.DataFrame({"x": 0.4, "trt": [0, 1]})


@cache
def fitted(name):
    formula, data, options = MODELS[name]
    return bf.fitfrail(formula, data, **options)


def quadrature(fit, rows, start, end, jumps, **options):
    """Gauss-Legendre between the jumps, of the discounted survival that ``predict`` gives."""
    edges = np.unique(np.clip([*jumps, *np.geomspace(1e-6, end, 30), start], start, end))
    nodes, weights = np.polynomial.legendre.leggauss(6)
    half = np.diff(edges)[:, None] / 2
    times = (edges[:-1, None] + half * (nodes + 1)).ravel()
    survival = fit.predict(rows, times=times, start=start, **options)["estimate"].to_numpy().reshape(-1, len(times))
    return survival @ ((half * weights).ravel() * np.exp(-RATE * (times - start)))


@pytest.mark.parametrize("name", MODELS)
def test_a_discounted_mean_is_the_integral_of_discounted_survival(name):
    fit, jumps = fitted(name), [2, *MODELS[name][1]["time"]]
    expected = {start: quadrature(fit, ROWS, start, 5, jumps) for start in (0, 1.5)}
    for start, areas in expected.items():
        table = fit.predict(ROWS, times=5, kind="rmst", start=start, discount=RATE)
        assert_allclose(table["estimate"], areas, rtol=1e-6)
        assert (table["upper"] <= -np.expm1(-RATE * (5 - start)) / RATE + 1e-12).all()
    contrast = fit.contrast("trt", times=5, kind="rmst", discount=RATE, newdata=ROWS)
    assert_allclose(contrast["estimate"], np.diff(expected[0]), atol=1e-6)


def test_a_path_of_covariates_is_discounted():
    path = pd.DataFrame({"id": 1, "start": [0, 2], "stop": [2, 9], "x": [-1, 2], "trt": 1})
    found = fitted("frailty").predict(path, times=5, kind="rmst", subject="id", discount=RATE)
    assert_allclose(found["estimate"], quadrature(fitted("frailty"), path, 0, 5, [2], subject="id"), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:discount=")
@pytest.mark.parametrize("rate", [1e-12, 0.03, 500])
@pytest.mark.parametrize("formula", ["Surv(time, cause > 0) ~ trt", competing("trt")], ids=["one", "several"])
def test_constant_hazards_have_a_closed_form_at_any_horizon(formula, rate):
    fit = bf.fitfrail(formula, CAUSES, baseline="exponential")
    total = fit.predict(ROWS, times=1, kind="hazard")["estimate"].to_numpy()[:, None] + rate
    spans = np.array([0, 3, 1e4, 1e30])
    expected = -np.expm1(-total * spans) / total
    for start in (0, 4):
        found = fit.predict(ROWS, times=start + spans, kind="rmst", start=start, discount=rate)
        assert_allclose(found["estimate"], expected.ravel(), rtol=1e-6)
    ratio = fit.contrast("trt", times=1e30, kind="rmst", scale="ratio", discount=rate)
    assert_allclose(ratio["estimate"], total[0] / total[1], rtol=1e-6)


def test_the_cured_live_a_finite_discounted_time():
    fit = fitted("cure")
    found = fit.predict(ROWS, times=1e9, kind="rmst", discount=RATE / 3)["estimate"]
    assert_allclose(found, fit.predict(ROWS, times=400, kind="rmst", discount=RATE / 3)["estimate"], rtol=1e-8)


def test_a_posterior_contrast_is_the_difference_of_discounted_draws():
    options = {"times": 48, "kind": "rmst", "discount": 0.01, "draws": 40}
    each = eyes_fit("bayes").predict({"trt": [0, 1]}, **options)
    assert_allclose(eyes_fit("bayes").contrast("trt", **options), each.diff("row"), rtol=1e-6)


def test_a_discount_of_zero_changes_nothing():
    with_zero, without = (fitted("Cox").predict(ROWS, times=5, kind="rmst", **more) for more in ({"discount": 0}, {}))
    assert_frame_equal(with_zero, without, check_exact=True)


def test_a_plot_says_that_it_is_discounted():
    ax = fitted("tve").plot_contrast("trt", times=[1, 5], kind="rmst", discount=RATE, newdata=ROWS)
    table = fitted("tve").contrast("trt", times=[1, 5], kind="rmst", discount=RATE, newdata=ROWS)
    assert "discounted" in ax.get_ylabel()
    assert_allclose(ax.lines[0].get_ydata(), table["estimate"])
    plt.close("all")


def test_a_yearly_rate_on_days_warns():
    fit = bf.fitfrail("Surv(time, status) ~ trt", dataset("veteran"), baseline="weibull")
    with pytest.warns(bf.DataWarning, match="/ 365.25"):
        fit.contrast("trt", times=365, kind="rmst", discount=0.035)
    with pytest.warns(bf.DataWarning, match="/ 365.25"):
        fit.predict({"trt": [1]}, times=365, kind="rmst", discount=0.035)
    fit.predict({"trt": [1]}, times=1e9, kind="rmst", discount=0.035 / 365.25)


@pytest.mark.parametrize(
    ("kind", "discount"), [("survival", 0.1), ("incidence", 0.1), *(("rmst", bad) for bad in (-1, np.nan, "3%", [0.1]))]
)
def test_a_bad_discount_is_refused(kind, discount):
    with pytest.raises(ValueError, match="discount"):
        fitted("Cox").predict(times=5, kind=kind, discount=discount)
    with pytest.raises(ValueError, match="discount"):
        fitted("Cox").contrast("trt", times=5, kind=kind, discount=discount)
