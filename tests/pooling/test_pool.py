"""Pooling the fits of imputed data sets, against R's mice and against the rules applied by hand."""

import functools
import json
import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, SAVED
from numpy.testing import assert_allclose
from scipy import stats

import bayesfrail as bf

REFERENCE = ROOT / "tests" / "reference"
COLUMNS = ["estimate", "lower", "upper"]
RESPONSE = "Surv(time, status) ~ "
NEW = {"x": [0.0, 1.0], "trt": [0, 1], "stage": ["a", "c"]}


def tables():
    long = pd.read_csv(REFERENCE / "pooling.csv")
    each = [table.drop(columns=".imp").reset_index(drop=True) for _, table in long.groupby(".imp")]
    return [table.assign(centre=np.arange(80) % 16, cause=table["status"] * (1 + np.arange(80) % 2)) for table in each]


@functools.cache
def pooled(terms="x + trt + stage", **options):
    return bf.pool(bf.fitfrail(RESPONSE + terms, table, **options) for table in tables())


@functools.cache
def posterior(terms="x + trt * stage + cluster(centre)"):
    """Return a pool of two short samples of different sizes."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bf.ConvergenceWarning)
        warnings.filterwarnings("ignore", "With only 2 imputations")
        return bf.pool(
            bf.fitbayes(RESPONSE + terms, table, chains=2 + k, draws=100 + 50 * k, tune=150, seed=k, progress=False)
            for k, table in enumerate(tables()[:2])
        )


def by_hand(results, link, inverse, complete_df):
    """Return ``estimate, lower, upper`` by Rubin's rules, from 95% intervals that are symmetric on a link scale."""
    linked = link(np.array([result[COLUMNS].to_numpy(float) for result in results]))
    m = len(linked)
    within = np.mean(((linked[..., 2] - linked[..., 1]) / (2 * stats.norm.ppf(0.975))) ** 2, axis=0)
    between = (1 + 1 / m) * linked[..., 0].var(axis=0, ddof=1)
    share = between / (within + between)
    old, observed = (m - 1) / share**2, (complete_df + 1) / (complete_df + 3) * complete_df * (1 - share)
    half_width = stats.t.ppf(0.975, old * observed / (old + observed)) * np.sqrt(within + between)
    values = inverse(linked[..., 0].mean(axis=0)[:, None] + half_width[:, None] * [0, -1, 1])
    return np.column_stack([values[:, 0], np.sort(values[:, 1:])])


def test_coefficients_and_the_joint_test_are_those_of_mice():
    reference = pd.read_csv(REFERENCE / "pooling_results.csv", index_col=0)
    table = pooled().coefficients()
    for name, values in reference[:-1].items():
        assert_allclose(table[name], values, rtol=1e-4, err_msg=name)
    test = pooled().wald_test("stage")
    assert_allclose([test.statistic, test.df_denominator, test.pvalue], reference.iloc[-1].dropna(), rtol=1e-4)
    assert_allclose(np.diag(pooled().vcov()), table["se"] ** 2)
    assert_allclose(pooled().hazard_ratios(), np.exp(table[COLUMNS]), rtol=1e-6)
    assert_allclose(pooled().table()["pvalue"].dropna(), table["pvalue"], rtol=1e-6)


LOG = np.log, np.exp
PLAIN = np.positive, np.positive
SURVIVAL = (lambda s: np.log(-np.log(s))), (lambda x: np.exp(-np.exp(x)))
RESULTS = {
    "new rows": (lambda fit: fit.predict(NEW, times=[0.3, 1]), SURVIVAL),
    "fitted rows": (lambda fit: fit.predict(times=[0.5], kind="cumhaz"), LOG),
    "adjusted": (lambda fit: fit.adjusted_survival([0.5], "stage", standardize=False), SURVIVAL),
    "difference": (lambda fit: fit.contrast("trt", times=[0.5, 1], kind="rmst"), PLAIN),
    "ratio": (lambda fit: fit.contrast("stage", times=[1], scale="ratio"), LOG),
    "baseline": (lambda fit: fit.baseline_cumhaz([0.5]), LOG),
    "averaged effect": (lambda fit: fit.effect("trt", at=["stage", {"x": [0, 1]}]), LOG),
}


@pytest.mark.parametrize("baseline", ["nonparametric", "weibull"])
@pytest.mark.parametrize("name", RESULTS)
def test_a_result_follows_rubins_rules_on_each_imputations_own_rows(name, baseline):
    compute, scale = RESULTS[name]
    fit = pooled("trt * (x + stage)", baseline=baseline)
    expected = by_hand(map(compute, fit.fits), *scale, fit.n_events - fit.fits[0].n_parameters)
    assert_allclose(compute(fit)[COLUMNS], expected, rtol=1e-6)


def test_an_interaction_test_is_the_joint_test_of_its_coefficients():
    fit = pooled("x + trt * stage")
    assert_allclose(fit.interaction_test("trt", "stage")["pvalue"], fit.wald_test("trt:stage").pvalue, rtol=1e-6)


def test_counts_are_means_and_imputed_covariates_are_not_shown():
    table = pooled().table().query("variable == 'stage'")
    assert_allclose(table["subjects"], pd.concat(tables())["stage"].value_counts().sort_index() / 5)
    shown = pooled().predict(times=[1], covariates=["x"])["x"]
    assert shown.isna().tolist() == (np.ptp([table["x"] for table in tables()], axis=0) > 0).tolist()


@pytest.mark.parametrize("term", ["ns(x, df=2)", "bs(x, df=3)", "poly(x, 2)", "scale(x)", "I(x - x.mean())"])
def test_learned_numbers_are_held_in_common_and_saved(term, tmp_path):
    """Under one encoding, the pooled linear predictor at any point is the same combination of each fit's betas."""
    fit = pooled(term)
    grid = {"x": np.linspace(-1, 1, 5)}
    betas = np.array([one.summary()["estimate"] for one in fit.fits])
    predictors = np.array([one.predict(grid, kind="lp")["estimate"] for one in fit.fits])
    assert_allclose(betas @ np.linalg.lstsq(betas, predictors)[0], predictors, atol=1e-9)
    if term.startswith("ns"):
        fit.save(tmp_path / "fit.nc")
        for copy in (bf.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
            pd.testing.assert_frame_equal(copy.effect("x"), fit.effect("x"), rtol=1e-6)
    else:
        fit.fits[1].save(tmp_path / "fit.nc")
        assert_allclose(bf.load(tmp_path / "fit.nc").predict(grid, kind="lp")["estimate"], predictors[1], atol=1e-9)


def test_a_pooled_fit_saved_earlier_keeps_its_numbers():
    fit = bf.load(SAVED / "pooled-v2.nc")
    results = {
        "summary": fit.summary(),
        "effect": fit.effect("age", values=[45, 65], reference=55),
        "predict": fit.predict({"age": [50], "karno": [60]}, times=[50, 100]),
    }
    for name, expected in json.loads((SAVED / "expected-pooled-v2.json").read_text()).items():
        assert_allclose(results[name][COLUMNS], expected, rtol=1e-6)


def test_levels_in_another_order_and_other_row_labels_are_made_the_same():
    each = tables()
    each[2].index += 80
    each[1]["stage"] = pd.Categorical(each[1]["stage"], ["c", "b", "a"])
    fit = bf.pool(bf.fitfrail(RESPONSE + "x + trt + stage", table) for table in each)
    pd.testing.assert_frame_equal(fit.summary(), pooled().summary(), rtol=1e-6)
    pd.testing.assert_frame_equal(fit.predict(times=[1]), pooled().predict(times=[1]), rtol=1e-6)


@pytest.mark.filterwarnings("ignore::bayesfrail.DataWarning")  # of few groups
@pytest.mark.parametrize("terms", ["cluster(centre)", "(1 | centre)"])
def test_a_variance_on_its_boundary_has_an_interval_from_0(terms):
    fit = pooled(f"center(x) + {terms}", baseline="weibull")
    assert any(one.on_boundary for one in fit.fits)
    each = np.array([one.summary()[COLUMNS].iloc[-1] for one in fit.fits])
    estimate, lower, upper = fit.summary()[COLUMNS].iloc[-1]
    assert (estimate, lower) == (pytest.approx(each[:, 0].mean()), 0)
    assert each[:, 2].mean() < upper < 1.5 * each[:, 2].max()
    assert "boundary" in repr(fit)
    assert np.isfinite((fit.frailties() if "cluster" in terms else fit.group_effects())[COLUMNS]).all(axis=None)


def test_competing_risks_are_pooled_by_event():
    formulas = {"one": "Surv(time, cause == 1) ~ scale(x) + trt", "two": "Surv(time, cause == 2) ~ x + strata(stage)"}
    fit = bf.pool(bf.fitfrail(formulas, table, baseline="weibull") for table in tables())
    df = fit.n_events - fit.fits[0].n_parameters
    each = [one.predict(NEW, times=[1], kind="incidence") for one in fit.fits]
    expected = by_hand(each, lambda p: np.log(-np.log1p(-p)), lambda x: -np.expm1(-np.exp(x)), df)
    assert_allclose(fit.predict(NEW, times=[1], kind="incidence")[COLUMNS], expected, rtol=1e-6)
    each = [one.effect("stage", times=[1]) for one in fit.fits]
    assert_allclose(fit.effect("stage", times=[1])[COLUMNS], by_hand(each, *LOG, df), rtol=1e-6)


@pytest.mark.filterwarnings("ignore::bayesfrail.ConvergenceWarning")
@pytest.mark.parametrize("name", [name for name in RESULTS if name != "averaged effect"])
def test_a_bayesian_result_summarises_the_draws_together(name):
    compute, _ = RESULTS[name]

    class WithDraws:
        def __init__(self, fit):
            self.fit = fit

        def __getattr__(self, method):
            return functools.partial(getattr(self.fit, method), draws=True)

    fit = posterior()
    first, second = (compute(WithDraws(one)).values for one in fit.fits)
    together = np.concatenate([first, second[:2, np.arange(100) * 3 // 2]])
    assert_allclose(compute(WithDraws(fit)), together)
    flat = together.reshape(400, -1)
    assert_allclose(compute(fit)[COLUMNS].T, [flat.mean(axis=0), *np.quantile(flat, [0.025, 0.975], axis=0)])


@pytest.mark.filterwarnings("ignore::bayesfrail.ConvergenceWarning")
def test_a_posterior_is_judged_within_each_fit_and_can_be_saved(tmp_path):
    fit = posterior()
    assert_allclose(fit.summary()["r_hat"], np.max([one.summary()["r_hat"] for one in fit.fits], axis=0))
    assert not fit.converged
    assert "fits[0]" in repr(fit)
    assert_allclose(fit.idata.posterior["theta"].mean(), fit.summary().loc["theta", "estimate"])
    assert fit.idata.posterior["imputation"].values.tolist() == [0, 0, 1, 1]
    fit.save(tmp_path / "fit.nc")
    for copy in (bf.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(copy.table(interval="hdi"), fit.table(interval="hdi"))


def test_bayesian_fits_are_sampled_again_under_one_encoding():
    at_zero = [one.predict({"x": [0.0]}, kind="lp", draws=True).values.ravel() for one in posterior("center(x)").fits]
    betas = [
        one.summary(draws=True).sel(parameter="beta[center(x)]").values.ravel() for one in posterior("center(x)").fits
    ]
    assert_allclose(np.concatenate(at_zero) / np.concatenate(betas), -pd.concat(tables()[:2])["x"].mean())


@pytest.mark.filterwarnings("ignore::bayesfrail.ConvergenceWarning")
@pytest.mark.parametrize("make", [pooled, posterior])
def test_plots_draw_the_pooled_numbers(make):
    fit = make()
    times = [0.2, 0.5]
    drawn = [
        (fit.plot_survival(NEW, times=times), fit.predict(NEW, times=times)),
        (fit.plot_contrast("trt", times=times), fit.contrast("trt", times=times)),
        (fit.plot_adjusted_survival("trt", times=times), fit.adjusted_survival(times, "trt")),
        (fit.plot_effect("x", values=times), fit.effect("x", values=times)),
    ]
    for ax, table in drawn:
        assert_allclose(ax.lines[0].get_ydata()[-2:], table["estimate"][:2])
    plt.close("all")


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.residuals(),
        lambda fit: fit.residuals("dfbeta"),
        lambda fit: fit.ph_test(),
        lambda fit: fit.discrimination(),
        lambda fit: fit.brier([1]),
        lambda fit: fit.forecast(1),
        lambda fit: fit.plot_loglog("stage"),
        lambda fit: fit.aic,
        lambda fit: fit.bootstrap(),
        lambda fit: bf.lrtest(fit, fit.fits[0]),
        lambda fit: bf.compare({"pooled": fit, "first": fit.fits[0]}),
    ],
)
def test_what_has_no_pooled_meaning_is_refused(call):
    with pytest.raises((ValueError, AttributeError), match=r"pooled\.fits\[k\]"):
        call(pooled())


@pytest.mark.parametrize(
    ("terms", "change", "options", "message"),
    [
        ("x", lambda table: table, {}, "formula"),
        ("x + stage", lambda table: table, {"baseline": "weibull"}, "baseline"),
        ("x + stage", lambda table: table, {"ties": "efron"}, "ties"),
        ("x + stage", lambda table: table, {"fixed": {"beta[x]": 1}}, "fixed"),
        ("x + stage", lambda table: table[1:], {}, "number of rows"),
        ("x + stage", lambda table: table.assign(time=2 * table["time"]), {}, "outcomes"),
        ("x + stage", lambda table: table.replace({"stage": {"c": "b"}}), {}, "level 'c' of stage"),
    ],
)
def test_fits_of_different_models_are_refused(terms, change, options, message):
    first, second, *_ = tables()
    fits = [bf.fitfrail(RESPONSE + "x + stage", first), bf.fitfrail(RESPONSE + terms, change(second), **options)]
    with pytest.raises(ValueError, match=message):
        bf.pool(fits)


def test_too_few_or_identical_fits_are_reported():
    fit = pooled().fits[0]
    with pytest.raises(ValueError, match="two or more"):
        bf.pool([fit])
    with pytest.raises(ValueError, match="engine"):
        bf.pool([fit, posterior().fits[0]])
    with pytest.warns(bf.DataWarning, match="are the same"):
        bf.pool([fit, fit])


@pytest.mark.parametrize(("column", "is_suggested"), [("x", True), ("time", False)])
def test_the_warning_of_dropped_rows_suggests_pooling_for_covariates(column, is_suggested):
    table = tables()[0]
    table.loc[0, column] = np.nan
    with pytest.warns(bf.DataWarning, match="Dropped 1") as caught:
        bf.fitfrail(RESPONSE + "x", table)
    assert ("bf.pool" in str(caught[0].message)) == is_suggested
