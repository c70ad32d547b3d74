"""Draws of predictions and estimands: their labels, the tables that summarise them, and the normal approximation."""

from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from helpers import EYES, PYTHON, QUIET, competing, eyes_fit, in_centres, simulate, two_events
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayesfrail as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayesfrail.ConvergenceWarning")  # of the short chains

SAMPLE = ("chain", "draw")
ARMS = pd.DataFrame({"trt": [0, 1]}, index=["control", "treated"])
TIMES = [12, 48]
N = 4000
eyes = bf.load_dataset("retinopathy")
RUNNING = eyes[eyes["status"] == 0].head(3)


@cache
def posterior(name):
    short = {"draws": 100, "tune": 200, "chains": 2, **QUIET}
    if name == "groups":
        return bf.fitbayes(*in_centres("trt + (1 | centre/ward)"), **short)
    if name == "events":
        return bf.fitbayes(competing(), two_events(competing(), 60), **short)
    return eyes_fit("bayes")


def flat(draws):
    """The draws as ``(n_draws, n_cells)``, without the cells that only pad them."""
    values = draws.values.reshape(draws.sizes["chain"] * draws.sizes["draw"], -1)
    return values[:, ~np.isnan(values).all(axis=0)]


def assert_mean(values, expected):
    """Within five Monte Carlo standard errors."""
    assert (np.abs(values.mean(axis=0) - expected) < 5 * values.std(axis=0) / np.sqrt(len(values))).all()


def assert_sd(values, expected):
    """Of normal values, within five Monte Carlo standard errors."""
    assert_allclose(values.std(axis=0), expected, rtol=5 / np.sqrt(2 * len(values)))


def log_se(table):
    return np.log(table["upper"] / table["lower"]).to_numpy() / (2 * stats.norm.ppf(0.975))


CALLS = {
    "survival": ("eyes", "predict", {"newdata": ARMS, "times": TIMES}, ("row", "time")),
    "hazard": ("eyes", "predict", {"newdata": ARMS, "times": TIMES, "kind": "hazard"}, ("row", "time")),
    "rmst": ("eyes", "predict", {"newdata": ARMS, "times": 48, "kind": "rmst", "start": 6}, ("row", "time")),
    "known groups": ("groups", "predict", {"times": 5, "kind": "cumhaz", "conditional": True}, ("row", "time")),
    "incidence": ("events", "predict", {"times": [1, 2], "kind": "incidence"}, ("row", "event", "time")),
    "median of two events": ("events", "residual_life", {"life": [0, 1], "kind": "median"}, ("row", "life")),
    "own life": ("eyes", "residual_life", {"newdata": RUNNING, "kind": "median", "conditional": "fitted"}, ("row",)),
    "adjusted": ("groups", "adjusted_survival", {"times": [2, 5], "by": "centre"}, ("centre", "time")),
    "contrast": ("eyes", "contrast", {"by": "trt", "times": TIMES, "scale": "ratio"}, ("trt", "time")),
    "hazard ratios": ("events", "hazard_ratios", {}, ("term",)),
    "time ratios": ("eyes", "time_ratios", {}, ("term",)),
    "ratio curves": ("eyes", "hazard_ratio_curves", {"times": TIMES}, ("term", "time")),
    "effect": ("events", "effect", {"by": "x", "values": [-1, 1], "times": 1}, ("x", "event", "time")),
    "tau": ("eyes", "kendall_tau", {}, ()),
    "group effects": ("groups", "group_effects", {}, ("term", "level")),
    "baseline": ("events", "baseline_cumhaz", {"times": [1, 2], "event": "death"}, ("time",)),
    "summary": ("groups", "summary", {}, ("parameter",)),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_posterior_table_summarises_the_draws(name):
    fit, method, arguments, keys = CALLS[name]
    call = getattr(posterior(fit), method)
    draws = call(**arguments, draws=True)
    assert draws.dims == (*SAMPLE, *keys)
    values = flat(draws)
    shortest = np.transpose(
        [az.hdi(column, 0.8) if az.__version__ < "1" else az.hdi(column, prob=0.8) for column in values.T[:20]]
    )
    for table, expected in [
        (call(**arguments), np.vstack([values.mean(axis=0), np.quantile(values, [0.025, 0.975], axis=0)])),
        (call(**arguments, level=0.8, interval="hdi", point="median"), [np.median(values[:, :20], axis=0), *shortest]),
    ]:
        if name == "group effects":  # the array sorts the levels of all the terms together, as text
            table = table.assign(level=table["level"].map(str)).sort_values(["term", "level"])
        found = np.array([np.ravel(table[column]) for column in ["estimate", "lower", "upper"]])
        assert_allclose(found[:, : len(expected[0])], expected, rtol=1e-9)


def test_posterior_draws_are_the_closed_form_at_each_draw_of_idata():
    fit = eyes_fit("bayes")
    at = fit.idata.posterior
    draws = fit.predict(ARMS, times=TIMES, covariates=True, draws=True)
    cumhaz = (draws["time"] / at["scale"]) ** at["shape"] * np.exp(at["beta"].squeeze(drop=True) * draws["trt"])
    xr.testing.assert_allclose(draws, ((1 + at["theta"] * cumhaz) ** (-1 / at["theta"])).transpose(*draws.dims))

    thinned = fit.predict(ARMS, times=TIMES, covariates=True, draws=100)
    assert thinned.sizes["chain"] * thinned.sizes["draw"] == 100
    xr.testing.assert_allclose(thinned, draws.sel(draw=thinned["draw"]))
    assert_allclose(fit.summary(draws=100).sel(parameter="theta"), at["theta"].sel(draw=thinned["draw"]))
    assert_allclose(fit.kendall_tau(draws=100), (at["theta"] / (2 + at["theta"])).sel(draw=thinned["draw"]))


def test_a_custom_model_keeps_the_labels_of_its_trace_when_thinned():
    slope = xr.DataArray(np.linspace(0, 1, 20).reshape(2, 10), {"chain": [3, 5], "draw": np.arange(100, 110)})
    with pytensor.config.change_flags(mode=PYTHON):
        with pm.Model() as model:
            eta = pm.Normal("slope") * pm.Data("trt", eyes["trt"].to_numpy(float))
            outcome = {"cluster": eyes["id"], "observed": eyes[["time", "status"]]}
            bf.SharedFrailty("sight", eta=eta, parameters={"shape": 1.0, "scale": 80.0}, theta=1.0, **outcome)
        fit = bf.from_pymc(model, xr.Dataset({"slope": slope}))
        draws = fit.predict({"trt": [2.0]}, times=40, draws=10).squeeze(drop=True)
    xr.testing.assert_allclose(draws, 1 / (1 + np.exp(2 * slope[:, ::2]) / 2))
    with pytest.raises(ValueError, match="for you to say"):
        fit.baseline_cumhaz(40)


@pytest.mark.parametrize("engine", ["bayes", "weibull"])
def test_frailties_are_drawn_from_their_gamma_distribution_given_each_draw(engine):
    fit = eyes_fit(engine)
    draws = fit.frailties(draws=True)
    beta, shape, scale, theta = flat(fit.summary(draws=True)).T[:, :, None]
    cumhaz = (eyes["time"].to_numpy() / scale) ** shape * np.exp(beta * eyes["trt"].to_numpy())
    is_member = eyes["id"].to_numpy()[:, None] == draws["id"].values
    events = eyes["status"].to_numpy() @ is_member
    uniform = stats.gamma.cdf(flat(draws) * (1 / theta + cumhaz @ is_member), 1 / theta + events)
    assert stats.kstest(uniform.ravel(), "uniform").pvalue > 1e-5
    if engine == "bayes":
        assert_allclose(fit.frailties(point="median").T, np.quantile(flat(draws), [0.5, 0.025, 0.975], axis=0))


class TestNormalApproximation:
    def test_calls_with_one_seed_share_their_parameters(self):
        fit = eyes_fit("weibull")
        beta, shape, scale, theta = flat(fit.summary(draws=True, seed=3)).T
        survival = fit.predict(ARMS[1:], times=48, draws=1000, seed=3)
        assert survival.shape == (1, 1000, 1, 1)
        assert_allclose(survival.squeeze(), (1 + theta * (48 / scale) ** shape * np.exp(beta)) ** (-1 / theta))
        assert not np.allclose(survival, fit.predict(ARMS[1:], times=48, draws=True, seed=4))

    @pytest.mark.parametrize("engine", ["nonparametric", "score"])
    def test_calls_share_their_nonparametric_baseline_by_default(self, engine):
        fit = eyes_fit(engine)
        beta, theta = flat(fit.summary(draws=True)).T[:, :, None]
        assert_allclose(flat(fit.hazard_ratios(draws=True)), np.exp(beta))
        cumhaz = flat(fit.baseline_cumhaz(TIMES, draws=True))
        control, treated = (np.exp(-np.log1p(theta * cumhaz * ratio) / theta) for ratio in (1, np.exp(beta)))
        has_frailty = theta[:, 0] > 0
        assert_allclose(
            flat(fit.contrast("trt", times=TIMES, draws=True))[has_frailty], (treated - control)[has_frailty]
        )

    @pytest.mark.parametrize("options", [{}, {"frailty": "none"}, {"baseline": "weibull", "fixed": {"shape": 1.5}}])
    def test_the_spread_is_that_of_the_standard_errors(self, options):
        """With over 200 event times, whose covariance is interpolated; a sandwich; and a fixed parameter."""
        fit = bf.fitfrail("Surv(time, status) ~ Z1 + cluster(family)", simulate(300), **options)
        parameters = fit.summary(draws=N)
        assert_mean(flat(parameters)[:, 0], fit.summary()["estimate"].iloc[0])
        assert_sd(flat(parameters)[:, 0], fit.summary()["se"].iloc[0])
        assert all((parameters.sel(parameter=label) == value).all() for label, value in fit.fixed.items())
        table = fit.baseline_cumhaz([1, 2, 4])
        log_cumhaz = np.log(flat(fit.baseline_cumhaz([1, 2, 4], draws=N)))
        assert_mean(log_cumhaz, np.log(table["estimate"]))
        assert_sd(log_cumhaz, log_se(table))

    def test_a_step_curve_never_rises_and_its_quantile_is_where_it_crosses(self):
        fit = bf.fitfrail("Surv(time, status) ~ strata(trt) + cluster(id)", eyes)
        times = np.unique([0, *eyes.loc[eyes["status"] == 1, "time"]])
        survival = fit.predict(ARMS, times=times, draws=200)
        assert (survival.sel(time=0) == 1).all()
        assert (survival.diff("time") <= 0).all()
        with pytest.warns(bf.DataWarning, match="past the last observed time.*are inf"):
            quantile = fit.residual_life(0, ARMS, kind="percentile", p=0.3, draws=200)
        assert_allclose(
            quantile.squeeze("life"),
            survival["time"].where(survival <= 0.7, np.inf).min("time").transpose(*SAMPLE, "row"),
        )

    def test_a_short_span_among_many_events_has_the_variance_of_nelson_and_aalen(self):
        time = np.arange(1, 1001)
        fit = bf.fitfrail("Surv(time, status) ~ 1", {"time": time, "status": np.ones(1000)})
        cumhaz = fit.baseline_cumhaz(time, draws=N)
        assert (cumhaz.diff("time") >= 0).all()
        jumps = 1 / (1001 - time[450:470])
        rise = flat(cumhaz.sel(time=470) - cumhaz.sel(time=450))
        assert_mean(rise, jumps.sum())
        assert_sd(rise, np.sqrt(np.sum(jumps**2)))

    def test_a_spline_with_a_height_of_zero_keeps_the_interval_of_its_table(self):
        fit = eyes_fit("spline")
        table = fit.predict(ARMS, times=[24, 48])
        bounds = np.quantile(flat(fit.predict(ARMS, times=[24, 48], draws=N)), [0.025, 0.975], axis=0)
        assert (
            np.abs(bounds.T - table[["lower", "upper"]]).max(axis=1) < 0.15 * (table["upper"] - table["lower"])
        ).all()

    @pytest.mark.parametrize("baseline", ["weibull", "nonparametric"])
    def test_group_effects_vary_jointly_with_the_parameters(self, baseline):
        """No term is integrated out, so the log cumulative hazard is linear and the delta method exact."""
        formula, data = in_centres("trt + (1 + trt | centre) + (1 | device)", levels=20, size=30, cor=0.3)
        fit = bf.fitfrail(formula, data, baseline=baseline)
        request = {"newdata": data.iloc[[0, 41, 90]], "times": 8, "kind": "cumhaz", "conditional": True}
        log_cumhaz = np.log(flat(fit.predict(**request, draws=N)))
        assert_sd(log_cumhaz, log_se(fit.predict(**request)))
        effects = fit.group_effects(draws=N)
        first = request["newdata"].iloc[0]
        own = effects.sel(term="1|centre", level=first["centre"]) + effects.sel(term="1|device", level=first["device"])
        assert_allclose(log_cumhaz[:, :1], np.log(flat(fit.baseline_cumhaz(8, draws=N))) + flat(own))

    def test_a_parameter_on_its_boundary_stays_there_with_a_warning(self):
        pairs = {"time": [*range(1, 21), *range(40, 20, -1)], "status": [1] * 40, "id": [*range(20)] * 2}
        fit = bf.fitfrail("Surv(time, status) ~ cluster(id)", pairs, baseline="weibull")
        assert fit.predict(times=20, draws=True).std() > 0
        for call in (fit.summary, fit.kendall_tau):
            with pytest.warns(bf.DataWarning, match="hold theta at the estimate"):
                assert (flat(call(draws=True))[:, -1] == 0).all()

    def test_a_fit_without_a_covariance_is_refused(self):
        fit = bf.fitfrail("Surv(time, status) ~ x", {"time": [1, 2, 3, 4], "status": [1] * 4, "x": [1, 1, 0, 0]})
        with pytest.raises(ValueError, match="no covariance"):
            fit.hazard_ratios(draws=True)


class TestLabels:
    @pytest.mark.parametrize(
        ("index", "expected"),
        [
            ([7, 8, 7], ["7 (1)", "8", "7 (2)"]),
            (pd.MultiIndex.from_tuples([(1, "a"), (1, "b"), (2, "a")]), [(1, "a"), (1, "b"), (2, "a")]),
            (pd.CategoricalIndex(["c", "a", "b"]), ["c", "a", "b"]),
            ([1, "a", 2], ["1", "a", "2"]),
        ],
    )
    def test_arviz_takes_any_index(self, index, expected):
        rows = pd.DataFrame({"trt": [0, 1, 1], "since": [0, 6, 12]}, index=index)
        draws = eyes_fit("bayes").predict(rows, times=[48, 12, 48], start="since", covariates=["since"], draws=400)
        assert list(draws["row"].values) == expected
        assert_array_equal(draws["time"], [48, 12])
        assert_allclose(az.summary(draws, kind="stats", round_to=6)["mean"], flat(draws).mean(axis=0), atol=1e-5)
        assert az.hdi(draws).sizes["row"] == 3

    @pytest.mark.parametrize(("by", "key"), [("arm", "arm"), ("chain", "group")])
    def test_a_categorical_key_keeps_its_order(self, by, key):
        data = eyes.assign(**{by: pd.Categorical.from_codes(eyes["trt"], ["none", "laser"])})
        fit = bf.fitfrail(EYES.replace("trt", by), data, baseline="weibull")
        curves = fit.adjusted_survival(TIMES, by, draws=True)
        assert list(curves[key].values) == ["none", "laser"]
        difference = fit.contrast(by, times=TIMES, draws=True)
        assert_allclose(difference.sel({key: "laser"}), curves.sel({key: "laser"}) - curves.sel({key: "none"}))
        assert len(az.summary(curves, kind="stats")) == 4

    def test_a_table_carries_covariates(self):
        fit = eyes_fit("weibull")
        rows = eyes.iloc[[5, 2, 5]]
        table = fit.predict(rows, times=TIMES, covariates=True)
        pd.testing.assert_frame_equal(table.drop(columns=["trt", "id"]), fit.predict(rows, times=TIMES))
        assert_array_equal(table[["trt", "id"]], eyes.loc[table["row"], ["trt", "id"]])
        table = fit.predict(rows, times=TIMES, covariates=["age", "time"])
        assert list(table)[:4] == ["row", "age", "time_covariate", "time"]
        assert_array_equal(table["time_covariate"], eyes.loc[table["row"], "time"])
        with pytest.raises(bf.DataError, match="Did you mean 'age'"):
            fit.predict(rows, times=TIMES, covariates="agee")

    def test_fitted_subjects_carry_their_own_covariates_and_life(self):
        life = eyes_fit("weibull").residual_life(
            None, RUNNING[["id"]], kind="median", conditional="fitted", covariates=True, draws=10
        )
        assert_array_equal(life["trt"], RUNNING["trt"])
        assert_allclose(life["life"], RUNNING["time"])


def test_a_plot_draws_the_summary_asked_for():
    fit = eyes_fit("bayes")
    options = {"interval": "hdi", "point": "median"}
    table = fit.predict(ARMS[:1], times=TIMES, kind="hazard", **options)
    ax = fit.plot_hazard(ARMS[:1], times=TIMES, **options)
    assert_allclose(ax.lines[0].get_ydata(), table["estimate"])
    assert_allclose(ax.collections[0].get_paths()[0].vertices[:, 1].max(), table["upper"].max())
    assert_allclose(fit.plot_coefficients(**options).lines[0].get_xdata(), fit.hazard_ratios(**options)["estimate"])


@pytest.mark.parametrize(
    ("engine", "options", "message"),
    [
        ("weibull", {"interval": "hdi"}, "maximum likelihood"),
        ("weibull", {"point": "median"}, "maximum likelihood"),
        ("bayes", {"interval": "hpd"}, "Choose from 'eti', 'hdi'"),
        ("bayes", {"draws": True, "point": "median"}, "unsummarised"),
        ("bayes", {"draws": 0.5}, "whole number"),
    ],
)
def test_bad_options_are_refused(engine, options, message):
    fit = eyes_fit(engine)
    for call in (fit.summary, fit.kendall_tau, fit.frailties, fit.hazard_ratios):
        with pytest.raises(ValueError, match=message):
            call(**options)
