"""Every public method of a fit, on a pooled fit: it refuses, or treats all the imputations alike."""

import functools
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesfrail as bf

N_ROWS = 120
TIMES = [0.3, 0.8]
NEW = {"x": [0.0, 1.0], "arm": [1, 2], "stage": ["a", "c"], "nodes": [1, 2], "centre": [0, 1]}


@functools.cache
def tables():
    """Return three tables in which a third of each covariate is drawn anew, from different distributions."""
    rng = np.random.default_rng(0)

    def covariates(k):
        return pd.DataFrame(
            {
                "x": rng.normal(k / 2, 1 + k / 2, N_ROWS),
                "arm": rng.integers(1, 3, N_ROWS),
                "stage": rng.choice(list("abc"), N_ROWS),
                "nodes": rng.integers(k != 2, 4, N_ROWS),
            }
        )

    full = covariates(0)
    centre = np.arange(N_ROWS) % 24
    time = rng.exponential(np.exp(rng.normal(0, 0.6, 24)[centre] - 0.8 * full["x"] + 0.7 * (full["arm"] - 1)))
    end = rng.uniform(1, 4, N_ROWS)
    outcome = {"time": np.minimum(time, end), "status": (time < end) * 1, "centre": centre, "id": range(N_ROWS)}
    outcome["cause"] = outcome["status"] * rng.integers(1, 3, N_ROWS)
    is_missing = rng.random(full.shape) < 1 / 3
    return [full.mask(is_missing, covariates(k)).assign(**outcome) for k in range(3)]


def two_events(right):
    return {name: f"Surv(time, cause == {k}) ~ {right}" for k, name in enumerate(["one", "two"], 1)}


def importance(formula, table):
    return bf.fitbayes(formula, table, method="importance", draws=50, chains=2, seed=0, progress=False)


weibull = functools.partial(bf.fitfrail, baseline="weibull")
MODELS = {
    "cox": (bf.fitfrail, "Surv(time, status) ~ ns(x, df=2) + arm + nodes + strata(stage)"),
    "aft": (
        functools.partial(bf.fitfrail, baseline="lognormal"),
        "Surv(time, status) ~ arm * (x + stage) + nodes + cluster(centre)",
    ),
    "events": (weibull, two_events("I(x > 0.5) + arm + nodes")),
    "posterior": (importance, "Surv(time, status) ~ x + arm * stage + nodes"),
}


def calls(fit):
    """Return the keyword arguments of each call to make, by method. One that is not listed is called with none."""
    event = {} if isinstance(fit.formula, str) else {"event": "two"}
    kind = {"kind": "incidence"} if event else {}
    new = {"newdata": NEW, "times": TIMES}
    return {
        "predict": [new | kind, {"times": TIMES, "covariates": True}, {"kind": "lp"} | event],
        "residual_life": [{"life": 0.1, "newdata": NEW, "kind": "percentile", "p": 0.2}],
        "adjusted_survival": [{"times": TIMES, "by": "stage", "standardize": False}],
        "baseline_cumhaz": [{"times": TIMES} | event],
        "contrast": [{"by": "nodes", "times": TIMES} | kind],
        "effect": [{"by": "x"}, {"by": "arm", "at": ["stage", "x"] if not event else ["x"]}],
        "interaction_test": [{"by": "arm", "at": "x"}],
        "hazard_ratio_curves": [
            {"times": TIMES} | event,
            {"term": "arm:x" if "arm * (x" in fit.formula else "x", "times": TIMES} | event,
        ],
        "plot_adjusted_survival": [{"by": "arm"}],
        "plot_contrast": [{"by": "arm", "times": TIMES} | kind],
        "plot_effect": [{"by": "x"}, {"by": "arm", "at": ["x"]}],
        "plot_hazard": [new | event],
        "plot_hazard_ratio": [event],
        "plot_incidence": [new, {"times": TIMES}],
        "plot_residual_life": [{"life": [0.1, 0.2], "newdata": NEW, "kind": "percentile", "p": 0.2}],
        "plot_survival": [{}, new | {"conditional": True}, {"times": [4, 5], "conditional": "fitted"}],
    }


REFUSED = {
    **dict.fromkeys(["brier", "integrated_brier", "calibration", "plot_calibration", "roc"], (0.5,)),
    **dict.fromkeys(["forecast", "plot_forecast"], (1,)),
    "forecast_time": (200,),
    **dict.fromkeys(
        ["discrimination", "ph_test", "plot_frailty_laws", "plot_loglog", "plot_schoenfeld", "residuals"], ()
    ),
}


def contents(result):
    """Return what a result holds or a plot shows, as a list of arrays and texts."""
    if isinstance(result, plt.Figure):
        return [part for ax in result.axes for part in contents(ax)]
    if isinstance(result, plt.Axes):
        paths = [path.vertices for collection in result.collections for path in collection.get_paths()]
        texts = [text.get_text() for text in result.texts] + result.get_legend_handles_labels()[1]
        return [*(np.array(line.get_xydata()) for line in result.lines), *paths, texts]
    if isinstance(result, pd.Series | pd.DataFrame):
        table = pd.DataFrame(result)
        numbers = table.select_dtypes("number")
        return [numbers.to_numpy(float), table.drop(columns=numbers.columns).to_csv()]
    return [repr(result)]


def outcome(fit, name, arguments):
    """Return the contents of a call's result, or the message of its error."""
    try:
        return contents(getattr(fit, name)(**arguments))
    except ValueError as error:
        return [f"error: {error}"]
    finally:
        plt.close("all")


@functools.cache
def both_orders(model):
    engine, formula = MODELS[model]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fits = [engine(formula, table) for table in tables()]
        return bf.pool(fits), bf.pool(fits[::-1])


def methods(fit):
    """Return the public methods that a pooled fit has in common with its members, but for ``save``."""
    names = [name for name in dir(type(fit.fits[0])) if not name.startswith("_") and name != "save"]
    return [name for name in names if callable(getattr(type(fit), name, None))]


@pytest.mark.filterwarnings("ignore::bayesfrail.DataWarning", "ignore::bayesfrail.ConvergenceWarning")
@pytest.mark.parametrize("model", MODELS)
def test_each_method_refuses_or_does_not_depend_on_the_order_of_the_fits(model):
    forward, backward = both_orders(model)
    for name in set(methods(forward)) - set(REFUSED):
        for arguments in calls(forward).get(name, [{}]):
            call = f"{name}({arguments})"
            first, second = (outcome(fit, name, arguments) for fit in (forward, backward))
            if first and str(first[0]).startswith("error"):  # which must be one that a single fit has too
                assert first == outcome(forward.fits[0], name, arguments), call
            for one, other in zip(first, second, strict=True):
                if isinstance(one, np.ndarray):
                    assert_allclose(one, other, rtol=1e-5, atol=1e-8, err_msg=call)
                else:
                    assert one == other, call


@pytest.mark.filterwarnings("ignore::bayesfrail.ConvergenceWarning")
@pytest.mark.parametrize("is_bayesian", [False, True])
def test_the_other_methods_are_refused(is_bayesian):
    _, formula = MODELS["posterior"]
    fit = both_orders("posterior")[0] if is_bayesian else bf.pool(weibull(formula, table) for table in tables())
    for name in {name for name in dir(fit.fits[0]) if not name.startswith("_")} - set(dir(fit)) | set(REFUSED):
        with pytest.raises((ValueError, AttributeError), match=r"pooled\.fits\[k\]"):
            getattr(fit, name)(*REFUSED.get(name, ()))


def test_a_hazard_ratio_plot_draws_the_pooled_curve():
    fit, _ = both_orders("aft")
    drawn = fit.plot_hazard_ratio("arm", times=TIMES).lines[0].get_ydata()
    plt.close("all")
    assert_allclose(drawn, fit.hazard_ratio_curves("arm", TIMES)["estimate"])


def test_a_contrast_compares_the_values_of_every_imputation():
    assert both_orders("cox")[0].contrast("nodes", times=0.5)["nodes"].tolist() == [1, 2, 3]


def test_a_restricted_mean_is_no_longer_than_its_discounted_span():
    fit, _ = both_orders("aft")
    rows = pd.DataFrame({"x": np.linspace(-4, 4, 41), "arm": 2, "stage": "a", "nodes": 1})
    upper = fit.predict(rows, times=0.3, start=0.1, discount=0.5, kind="rmst")["upper"]
    assert_allclose(upper.max(), -np.expm1(-0.5 * 0.2) / 0.5)


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.summary(draws=True),
        lambda fit: fit.effect("arm", draws=True),
        lambda fit: fit.contrast("arm", times=1, draws=True),
    ],
)
def test_draws_warn_if_they_vary_much_less_than_rubins_rules_say(call):
    fits = [weibull("Surv(time, status) ~ arm", table) for table in (tables()[0], tables()[0].eval("arm = 3 - arm"))]
    with pytest.warns(bf.DataWarning, match="With only 2 imputations"):
        call(bf.pool(fits))
    many = bf.pool(fits * 10)
    call(many)
    assert_allclose(
        many.summary(draws=True).sel(parameter="beta[arm]").std(), many.summary().loc["beta[arm]", "se"], rtol=0.07
    )


def test_importance_samples_are_drawn_again_by_importance_sampling_and_warn_if_few():
    formula = "Surv(time, status) ~ center(x)"
    options = {"method": "importance", "seed": 0, "progress": False}
    fits = [bf.fitbayes(formula, table, **options) for table in (tables()[0], tables()[0].eval("x = -x"))]
    with pytest.warns(bf.DataWarning, match="With only 2 imputations"):
        fit = bf.pool(fits)
    assert "Importance sampling made 2 of the fits" in repr(fit)
    assert_allclose(fit.summary()["estimate"].filter(like="beta"), 0, atol=0.02)
