"""``gendata`` draws from the model that is fitted, and ``simfrail`` takes it as a source."""

import numpy as np
import pandas as pd
import pytest
from helpers import FRAILTIES, LAWS, QUIET, centres, dataset
from numpy.testing import assert_allclose
from scipy import stats

import bayesfrail as bf

PLAIN = "Surv(time, status) ~ trt"
WEIBULL = {"beta[trt]": 0.5, "shape": 1.4, "scale": 10}
LARGE = centres(100, 40)
SMALL = centres(4, 4)


def assert_recovered(formula, data, truth, **options):
    table = bf.fitfrail(formula, data, **{"baseline": "weibull"} | options).summary().loc[list(truth)]
    assert (abs(table["estimate"] - pd.Series(truth)) < 3.5 * table["se"]).all(), table


@pytest.mark.parametrize("law", LAWS)
def test_each_baseline_has_its_own_law(law):
    data = bf.gendata("Surv(time) ~ 1", LARGE, LAWS[law], baseline=law, seed=1)
    assert stats.kstest(data["time"], bf.lifetime(law, **LAWS[law]).cdf).pvalue > 0.001


def test_group_effects_have_their_covariance():
    """With almost no other noise, the log times are the effects."""
    truth = {"beta[trt]": 0, "meanlog": 0, "sdlog": 1e-6, "sd": [0.5, 0.8], "cor": -0.6}
    data = bf.gendata("Surv(time) ~ trt + (1 + trt | id)", centres(1000, 100), truth, baseline="lognormal", seed=1)
    control, treated = np.log(data["time"].to_numpy()).reshape(-1, 2).T
    assert_allclose(np.cov(control, treated - control), [[0.25, -0.24], [-0.24, 0.64]], atol=0.02)


@pytest.mark.parametrize("law", FRAILTIES)
def test_a_frailty_below_centres_is_recovered(law):
    formula = f"{PLAIN} + (1 | centre) + cluster(id)"
    truth = WEIBULL | {"theta": FRAILTIES[law], "sd[1|centre]": 0.4}
    assert_recovered(
        formula, bf.gendata(formula, LARGE, truth, frailty=law, censor_rate=0.2, seed=1), truth, frailty=law
    )


def test_strata_and_an_offset_are_recovered():
    formula = f"{PLAIN} + strata(ward) + offset(x)"
    truth = {"beta[trt]": 0.5, "shape[0]": 1, "shape[1]": 2, "scale[0]": 5, "scale[1]": 50}
    assert_recovered(formula, bf.gendata(formula, LARGE, truth, censoring=60, seed=1), truth)


def test_delayed_entry_is_recovered():
    formula = "Surv(entry, exit, status) ~ trt + cluster(id)"
    truth = WEIBULL | {"theta": 1.0}
    data = bf.gendata(
        formula, LARGE.assign(entry=5 * LARGE["x"].abs()), truth, delayed_entry=True, censoring=20, seed=1
    )
    assert_allclose((data["exit"] - data["entry"]).max(), 20)
    assert_recovered(formula, data, truth, delayed_entry=True)


def test_intervals_are_recovered():
    formula = "Interval(lower, upper) ~ trt + (1 | centre)"
    truth = WEIBULL | {"sd[1|centre]": 0.4}
    data = bf.gendata(formula, LARGE, truth, visits=[2, 5, 10, 20], censoring=stats.uniform(4, 30), seed=1)
    assert set(data["lower"]) == {0, 2, 5, 10, 20}
    assert_recovered(formula, data, truth)


def test_recurrent_events_are_recovered():
    formula = "Surv(start, stop, status) ~ trt + cluster(id)"
    truth = WEIBULL | {"theta": 0.5}
    design = centres(20, 40).assign(id=range(800))
    data = bf.gendata(formula, design, truth, recurrent=True, censoring=15, seed=1)
    assert_allclose((data["stop"] - data["start"]).groupby(data["id"]).sum(), 15)
    assert_recovered(formula, data, truth)


def test_a_subjects_rows_end_with_its_event():
    formula = "Surv(start, stop, status) ~ trt"
    design = LARGE.assign(start=6.0 * LARGE["trt"], stop=6.0 + 9 * LARGE["trt"])
    data = bf.gendata(formula, design, WEIBULL, censoring="stop", subject="id", seed=1)
    assert len(data) == len(design) - data.query("trt == 0")["status"].sum()
    assert_recovered(formula, data, WEIBULL, subject="id")


def test_a_piecewise_baseline_has_its_rates():
    truth = {"rate[1]": 0.3, "rate[2]": 0.05, "rate[3]": 0.2}
    options = {"baseline": "piecewise", "knots": [2, 6]}
    data = bf.gendata("Surv(time, status) ~ 1", LARGE, truth, **options, seed=1)
    assert_recovered("Surv(time, status) ~ 1", data, truth, **options)


def test_a_fit_can_be_simulated_from_its_own_summary():
    eyes = dataset("retinopathy")
    fit = bf.fitfrail(f"{PLAIN} + (1 | id)", eyes, baseline="spline")
    data = pd.concat(
        [bf.gendata(fit.formula, eyes, fit.summary()["estimate"], baseline="spline", seed=k) for k in range(30)]
    )
    assert_allclose((data["time"] > 30).mean(), fit.adjusted_survival(30)["estimate"], atol=0.015)


def test_the_design_is_kept_and_a_seed_repeats():
    design = SMALL.set_axis(list("abcdefghijklmnop"))
    before = design.copy()
    one, other = (bf.gendata(PLAIN, design, WEIBULL, seed=1) for _ in range(2))
    pd.testing.assert_frame_equal(design, before)
    pd.testing.assert_frame_equal(one[list(design)], design)
    pd.testing.assert_frame_equal(one, other)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"parameters": {"shap": 1}}, "no parameter 'shap', which parameters= names"),
        ({"parameters": {"shape": 1}}, r"lacks beta\[trt\], scale"),
        ({"parameters": WEIBULL | {"shap": 1}}, "Did you mean 'shape'"),
        ({"formula": f"{PLAIN} + (1 | centre)", "parameters": WEIBULL | {"sd": -1}}, "its range"),
        (
            {"formula": f"{PLAIN} + (trt + x | centre)", "parameters": WEIBULL | {"sd": 1, "cor": [0.9, 0.9, -0.9]}},
            "not positive definite",
        ),
        ({"formula": "Surv(time / 7, status) ~ trt"}, "name one"),
        ({"formula": "Surv(time) ~ trt", "censoring": 5}, "column for the status"),
        ({"formula": "Interval(lower, upper) ~ trt"}, "visits"),
        ({"recurrent": True}, "start, stop"),
        ({"formula": "Surv(start, stop, status) ~ trt", "recurrent": True}, "needs censoring"),
        ({"formula": "Surv(start, stop, status) ~ trt", "recurrent": True, "censoring": 1e4}, "over 1,000 events"),
        ({"censoring": "x"}, "'x' is missing, or not after"),
        ({"baseline": "nonparametric"}, "piecewise"),
        ({"baseline": "spline", "knots": [3]}, "end="),
        ({"design": SMALL.assign(trt=[np.nan, *range(15)])}, "'trt' is missing"),
    ],
    ids=str,
)
def test_what_cannot_be_simulated_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        bf.gendata(**{"formula": PLAIN, "design": SMALL, "parameters": WEIBULL} | change)


def test_a_study_has_the_power_of_the_wald_test():
    generate = {"formula": PLAIN, "design": centres(5, 40), "parameters": {"beta[trt]": 0.3, "rate": 1}}
    table = bf.simfrail(300, generate | {"baseline": "exponential"}, **QUIET).summary()
    assert_allclose(table.loc["beta[trt]", "power"], stats.norm.sf(1.96 - 0.3 * np.sqrt(200 / 4)), atol=0.09)
    assert np.isnan(table.loc["rate", "power"])


def test_a_study_fits_the_model_generated_and_may_draw_its_design():
    truth = WEIBULL | {"sd[1|centre]": 0.6}
    generate = {"formula": f"{PLAIN} + (1 | centre)", "design": lambda rng: centres(20, 20, rng), "parameters": truth}
    table = bf.simfrail(10, generate, **QUIET).summary()
    assert table["truth"].to_dict() == pytest.approx(truth)
    assert table.loc["sd[1|centre]", "power"] == 1


def test_a_study_converts_the_truth_to_the_effects_fitted():
    generate = {"formula": f"{PLAIN} + (1 | centre)", "design": centres(20, 20), "parameters": WEIBULL | {"sd": 0.7}}
    truth = bf.simfrail(2, generate, {"effects": "aft"}, **QUIET).truth
    assert_allclose(truth, [-0.5 / 1.4, 1.4, 10, 0.5])
