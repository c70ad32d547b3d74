"""Answers of models with group terms, against quadrature of the Weibull's own formulas."""

import json
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import QUIET, SAVED, in_centres
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import bayesfrail as bf

FORMULA, DATA = in_centres("trt + (1 + trt | centre) + cluster(id)", levels=15, size=40, sd=0.7, cor=0.3)
NEW = pd.DataFrame({"trt": [0, 1]})
BOUNDS = ["estimate", "lower", "upper"]


@cache
def fitted(engine):
    if engine == "bayes":
        return bf.fitbayes(FORMULA, DATA, **QUIET)
    if engine == "long chains":  # the bounds have a Monte Carlo error of 0.002, and of 0.004 from the default chains
        return bf.fitbayes(FORMULA, DATA, draws=4000, **QUIET)
    return bf.fitfrail(
        FORMULA,
        DATA,
        **{"steps": {}, "aft": {"baseline": "weibull", "effects": "aft"}}.get(engine, {"baseline": "weibull"}),
    )


@cache
def estimates(effects):
    return tuple(fitted(effects).summary()["estimate"])


def survival(effects, trt, time):
    """Return the marginal survival of a new subject in a new centre."""
    beta, shape, scale, theta, of_one, of_trt, cor = estimates(effects)
    sd = np.sqrt(of_one**2 + trt * (2 * cor * of_one * of_trt + of_trt**2))
    power = 1 if effects == "ph" else -shape
    z = np.linspace(-30, 30, 6001)
    cumhaz = (time / scale) ** shape * np.exp(power * (beta * trt + sd * z))
    return integrate.trapezoid(stats.norm.pdf(z) * (1 + theta * cumhaz) ** (-1 / theta), z)


@pytest.mark.parametrize("effects", ["ph", "aft"])
@pytest.mark.parametrize("trt", [0, 1])
class TestAveraged:
    def answer(self, effects, trt, method, *arguments, **options):
        return getattr(fitted(effects), method)(*arguments, newdata={"trt": [trt]}, **options)["estimate"].item()

    @pytest.mark.parametrize("time", [1e-3, 8, 300])
    def test_the_cumulative_hazard(self, effects, trt, time):
        found = self.answer(effects, trt, "predict", times=time, kind="cumhaz")
        assert_allclose(found, -np.log(survival(effects, trt, time)), rtol=1e-6)

    def test_the_hazard(self, effects, trt):
        slope = np.log(survival(effects, trt, 7.999) / survival(effects, trt, 8.001)) / 0.002
        assert_allclose(self.answer(effects, trt, "predict", times=8, kind="hazard"), slope, rtol=1e-6)

    def test_the_restricted_mean(self, effects, trt):
        area, _ = integrate.quad(lambda time: survival(effects, trt, time), 0, 12)
        assert_allclose(self.answer(effects, trt, "predict", times=12, kind="rmst"), area, rtol=1e-6)

    def test_the_mean_residual_life(self, effects, trt):
        area, _ = integrate.quad(lambda time: survival(effects, trt, time), 5, np.inf)
        assert_allclose(self.answer(effects, trt, "residual_life", 5), area / survival(effects, trt, 5), rtol=1e-6)

    def test_the_median_residual_life(self, effects, trt):
        half = survival(effects, trt, 5) / 2
        wait = optimize.brentq(lambda wait: survival(effects, trt, 5 + wait) - half, 0, 1e3)
        assert_allclose(self.answer(effects, trt, "residual_life", 5, kind="median"), wait, rtol=1e-6)


def test_far_in_the_tail_the_survivors_are_those_of_the_best_groups():
    held = {"beta": 0, "rate": 1, "sd": 0.5}
    result = bf.fitfrail("Surv(time, status) ~ trt + (0 + trt | centre)", DATA, baseline="exponential", fixed=held)
    z = np.linspace(-30, 0, 30001)
    expected = -np.log(integrate.trapezoid(np.exp(stats.norm.logpdf(z) - 3000 * np.exp(0.5 * z)), z))
    assert_allclose(result.predict({"trt": [1]}, times=3000, kind="cumhaz")["estimate"], expected, rtol=1e-6)


def test_a_power_law_tail_has_no_mean_once_its_hazard_is_multiplied_by_a_normal_effect():
    options = {"baseline": "loglogistic", "effects": "ph", "fixed": {"shape": 8, "sd": 0.1}}
    result = bf.fitfrail("Surv(time, status) ~ (0 + trt | centre)", DATA, **options)
    assert np.isinf(result.residual_life(1, NEW)["estimate"]).tolist() == [False, True]


@pytest.mark.parametrize("engine", ["ph", "steps", "bayes"])
def test_the_adjusted_curve_is_the_mean_of_the_predictions(engine):
    each = fitted(engine).predict(times=8)["estimate"]
    assert_allclose(fitted(engine).adjusted_survival(8)["estimate"], each.mean(), rtol=1e-6)


@pytest.mark.parametrize(
    ("engine", "conditional"), [("steps", False), ("steps", True), ("bayes", False), ("long chains", True)]
)
def test_the_engines_agree(engine, conditional):
    rows = NEW.assign(centre=[2, 5])
    one, other = (fitted(name).predict(rows, times=8, conditional=conditional)[BOUNDS] for name in ("ph", engine))
    assert_allclose(other, one, atol=0.03)


@pytest.mark.parametrize("engine", ["steps", "bayes"])
@pytest.mark.parametrize("kind", ["rmst", "median"])
def test_the_engines_agree_on_times(engine, kind):
    def answer(result):
        return result.predict(NEW, times=8, kind=kind) if kind == "rmst" else result.residual_life(1, NEW, kind=kind)

    assert_allclose(answer(fitted(engine))["estimate"], answer(fitted("ph"))["estimate"], rtol=0.08)


@pytest.mark.filterwarnings("ignore:The intervals of .* are too narrow")
def test_a_conditional_curve_has_its_centres_effects():
    result = fitted("ph")
    beta, shape, scale, theta, *_ = result.summary()["estimate"]
    of_one, of_trt = result.group_effects().query("level == 4")["estimate"]
    cumhaz = (8 / scale) ** shape * np.exp(of_one + (beta + of_trt) * NEW["trt"])
    found = result.predict(NEW.assign(centre=4), times=8, conditional=True)
    assert_allclose(found["estimate"], (1 + theta * cumhaz) ** (-1 / theta), rtol=1e-8)


@pytest.mark.filterwarnings("ignore:The intervals of .* are too narrow")
def test_a_conditional_curve_has_its_clusters_history_too():
    result = fitted("ph")
    beta, shape, scale, theta, *_ = result.summary()["estimate"]
    of_one, of_trt = result.group_effects().query("level == 0")["estimate"]
    pair = DATA.query("id == 3")
    exposure = ((pair["time"] / scale) ** shape * np.exp(of_one + (beta + of_trt) * pair["trt"])).sum()
    expected = (1 + (8 / scale) ** shape * np.exp(of_one) / (1 / theta + exposure)) ** -(
        1 / theta + pair["status"].sum()
    )
    assert_allclose(result.predict(pair.head(1), times=8, conditional=True)["estimate"], expected, rtol=1e-8)


@pytest.mark.parametrize("engine", ["ph", "steps", "bayes"])
@pytest.mark.parametrize("level", [99, np.nan, "elsewhere"])
def test_an_unseen_level_is_averaged_over(engine, level):
    result = fitted(engine)
    found = result.predict(NEW.assign(centre=level), times=8, conditional=True)
    assert_allclose(found[BOUNDS], result.predict(NEW, times=8)[BOUNDS], rtol=1e-6)


def test_a_new_level_within_a_known_one_keeps_the_known_ones_effect():
    formula, data = in_centres("trt + (1 | centre/ward)")
    result = bf.fitfrail(formula, data, baseline="exponential", effects="aft", fixed={"sd": 0.5})
    _, rate, _, of_ward = result.summary()["estimate"]
    effect = result.group_effects().query("term == '1|centre' and level == 3")["estimate"].item()
    z = np.linspace(-10, 10, 2001)
    expected = integrate.trapezoid(stats.norm.pdf(z) * np.exp(-8 * rate * np.exp(-effect - of_ward * z)), z)
    found = result.predict({"trt": [0, 0], "centre": [3, 3], "ward": [7, 1]}, times=8, conditional=True)["estimate"]
    assert_allclose(found[0], expected, rtol=1e-6)
    assert abs(found[1] - expected) > 1e-4


@pytest.mark.parametrize("rows", [NEW, NEW.assign(id=3)], ids=["no group", "a cluster without its centre"])
def test_a_conditional_answer_needs_the_column_of_its_group(rows):
    with pytest.raises(bf.DataError, match="no column 'centre'"):
        fitted("ph").predict(rows, times=8, conditional=True)


@pytest.mark.parametrize("engine", ["steps", "bayes"])
@pytest.mark.filterwarnings("ignore:The intervals of .* are too narrow")
def test_the_engines_agree_on_the_group_effects(engine):
    one, other = fitted("ph").group_effects(), fitted(engine).group_effects()
    assert list(one) == ["term", "level", *BOUNDS]
    assert one["term"].unique().tolist() == ["1|centre", "trt|centre"]
    assert (abs(other["estimate"] - one["estimate"]) < 0.15 * (one["upper"] - one["lower"])).all()


@pytest.mark.filterwarnings("ignore:The intervals of .* are too narrow")
def test_the_group_effects_have_their_conditional_intervals():
    """With every parameter fixed, a posterior has only the effects to be unsure of."""
    formula, data = in_centres("trt + (1 | centre/ward)", levels=6, size=200)
    held = {"beta": 0.5, "shape": 1.4, "scale": 10, "sd": 0.5}
    maximised = bf.fitfrail(formula, data, baseline="weibull", fixed=held)
    sampled = bf.fitbayes(formula, data, fixed=held, **QUIET)
    assert sampled.converged
    assert_allclose(maximised.group_effects()[BOUNDS], sampled.group_effects()[BOUNDS], atol=0.06)
    assert_allclose(
        np.log(maximised.frailties()[["lower", "upper"]]), np.log(sampled.frailties()[["lower", "upper"]]), atol=0.06
    )


def test_a_model_without_group_terms_has_no_group_effects():
    with pytest.raises(ValueError, match="no group term"):
        bf.fitfrail("Surv(time, status) ~ trt + cluster(id)", DATA).group_effects()


def test_kendalls_tau_is_refused_where_only_latent_terms_tie_the_rows():
    with pytest.raises(ValueError, match="frailty, which this model lacks"):
        bf.fitfrail("Surv(time, status) ~ trt + (1 + trt | centre)", DATA).kendall_tau()


@pytest.mark.parametrize("engine", ["ph", "bayes"])
@pytest.mark.filterwarnings("ignore:The intervals of .* are too narrow")
def test_the_caterpillars_show_each_term_in_order(engine):
    figure = fitted(engine).plot_group_effects()
    table = fitted(engine).group_effects()
    for ax, (term, effects) in zip(figure.axes, table.groupby("term"), strict=True):
        assert ax.get_title() == term
        assert_allclose(ax.lines[0].get_ydata(), np.sort(effects["estimate"]))
    _, ax = plt.subplots()
    assert fitted(engine).plot_group_effects("trt|centre", ax=ax) is ax
    assert ax.get_title() == "trt|centre"
    plt.close("all")


@pytest.mark.parametrize("plot", ["plot_survival", "plot_hazard", "plot_residual_life"])
@pytest.mark.parametrize("conditional", [False, True])
def test_the_curves_can_be_plotted(plot, conditional):
    ax = getattr(fitted("ph"), plot)(conditional=conditional)
    assert len(ax.lines) == (3 if conditional else 2)
    assert all(np.isfinite(line.get_ydata()).all() for line in ax.lines)
    plt.close("all")


def answers(result):
    rows = NEW.assign(centre=[2, 99])
    tables = [result.summary(), result.group_effects(), result.predict(rows, times=8, conditional=True)]
    return np.vstack([table[BOUNDS] for table in tables])


@pytest.mark.parametrize("engine", ["ph", "aft", "steps", "bayes"])
@pytest.mark.filterwarnings("ignore:The intervals of .* are too narrow")
def test_a_loaded_fit_answers_as_the_original(engine, tmp_path):
    fitted(engine).save(tmp_path / "fit.nc")
    assert_allclose(answers(bf.load(tmp_path / "fit.nc")), answers(fitted(engine)), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("right", ["(1 | centre)", "(1 | centre) + (1 | device)", "(1 + trt | device)"])
def test_a_fit_on_its_boundary_can_be_saved(right, tmp_path):
    _, alike = in_centres("trt + (1 | centre)", sd=0, seed=3)
    result = bf.fitfrail(f"Surv(time, status) ~ trt + {right}", alike, baseline="weibull")
    result.save(tmp_path / "fit.nc")
    loaded = bf.load(tmp_path / "fit.nc")
    assert loaded.on_boundary
    assert_allclose(loaded.summary(), result.summary(), rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("name", ["groups-v2.nc", "bayes-groups-v2.nc"])
@pytest.mark.filterwarnings("ignore:The intervals of .* are too narrow")
def test_a_file_with_group_terms_keeps_its_answers(name):
    expected = json.loads((SAVED / "expected-groups-v2.json").read_text())[name]
    assert_allclose(answers(bf.load(SAVED / name)), expected, rtol=1e-4, atol=1e-6)
