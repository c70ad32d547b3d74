"""A fit's plots in the user's style, on shared Axes, and with readable limits."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import QUIET, eyes_fit
from matplotlib.colors import to_rgb
from numpy.testing import assert_allclose

import bayesfrail as bf

EYES = bf.load_dataset("retinopathy")
POOLED = "Surv(time, status) ~ 1"
TREATED = {"trt": [1]}
_lives = 100 * np.random.default_rng(1).weibull(1.5, 3000)
RARE = pd.DataFrame({"time": np.minimum(_lives, 4), "status": _lives < 4})


@cache
def rare_posterior():
    return bf.fitbayes(POOLED, RARE, **QUIET)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


ONE_CURVE = {
    "survival": lambda fit, **style: fit.plot_survival(TREATED, **style),
    "hazard": lambda fit, **style: fit.plot_hazard(TREATED, **style),
    "incidence": lambda fit, **style: fit.plot_incidence(TREATED, **style),
    "residual life": lambda fit, **style: fit.plot_residual_life([0, 10], TREATED, **style),
    "hazard ratio": lambda fit, **style: fit.plot_hazard_ratio("trt", **style),
    "adjusted survival": lambda fit, **style: fit.plot_adjusted_survival(**style),
    "contrast": lambda fit, **style: fit.plot_contrast("trt", **style),
    "forecast": lambda fit, **style: fit.plot_forecast([0, 6, 12], **style),
    "calibration": lambda fit, **style: fit.plot_calibration(40, **style),
    "roc": lambda fit, **style: fit.roc(40).plot(**style),
    "loglog": lambda fit, **style: fit.plot_loglog(**style),
    "frailties": lambda fit, **style: fit.plot_frailties(**style),
}
WITHOUT_BANDS = ["roc", "loglog", "frailties"]


@pytest.mark.parametrize("name", ONE_CURVE)
def test_each_call_adds_its_label_and_takes_the_next_colour_or_the_one_given(name):
    plot, fit = ONE_CURVE[name], eyes_fit("weibull")
    ax = plot(fit, label="a")
    plot(fit, label="b", ax=ax)
    plot(fit, label="c", color="red", linestyle=":", ax=ax)
    assert legend(ax) == ["a", "b", "c"]
    lines, _ = ax.get_legend_handles_labels()
    colours = [to_rgb(colour) for colour in ["C0", "C1", "red"]]
    assert [to_rgb(line.get_color()) for line in lines] == colours
    assert lines[-1].get_linestyle() == ":"
    if name not in WITHOUT_BANDS:
        plot(fit, band=False, ax=ax)
        assert [to_rgb(band.get_edgecolor()[0]) for band in ax.collections] == colours


def test_a_misspelt_argument_is_refused_before_a_figure_is_made():
    with pytest.raises(TypeError, match="'time' is neither an argument"):
        eyes_fit("weibull").plot_survival(time=[1, 2])
    assert not plt.get_fignums()


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (["young", "old"], ["young", "old"]),
        ([7, 3], ["trt=0", "trt=1"]),
        (["same", "same"], ["trt=0", "trt=1"]),
        (pd.Index([7, 3], name="patient"), ["patient=7", "patient=3"]),
        (pd.MultiIndex.from_tuples([("a", 1), ("b", 2)]), ["a, 1", "b, 2"]),
    ],
)
def test_the_legend_has_the_labels_of_the_index(index, expected):
    newdata = pd.DataFrame({"trt": [0, 1]}, index=index)
    assert legend(eyes_fit("weibull").plot_survival(newdata)) == expected


def test_the_time_axis_grows_to_the_times_asked_for_and_never_shrinks():
    fit = eyes_fit("weibull")
    ax = bf.kaplan_meier(POOLED, EYES).plot()
    limits = ax.axis()
    assert fit.plot_survival(ax=ax).axis() == limits
    assert_allclose(fit.plot_survival(times=[0, 200], ax=ax).axis(), [0, 200, 0, 1.03])
    assert_allclose(fit.plot_survival(times=[1, 2], ax=ax).axis(), [0, 200, 0, 1.03])


@pytest.mark.parametrize("calendar", [{}, {"date": "2020-01-01", "unit": "days"}])
def test_a_forecast_with_a_target_grows_to_a_later_horizon(calendar):
    fit = eyes_fit("weibull")
    ax = fit.plot_forecast([0, 1], target=200, **calendar)
    assert_allclose(np.ptp(ax.get_xlim()), 1)
    assert_allclose(np.ptp(fit.plot_forecast([0, 30], ax=ax, **calendar).get_xlim()), 30)


@pytest.mark.parametrize("engine", ["nonparametric", "bayes"])
def test_adjusted_curves_are_drawn_as_tabulated(engine):
    fit = eyes_fit(engine)
    ax = fit.plot_adjusted_survival("trt", times=[30, 10])
    assert legend(ax) == ["trt=0", "trt=1"]
    drawn = np.concatenate([line.get_ydata() for line in ax.lines])
    assert_allclose(drawn, fit.adjusted_survival([10, 30], "trt")["estimate"])


@pytest.mark.parametrize("baseline", ["weibull", "gengamma", "bayes"])
def test_neither_a_band_nor_a_pole_at_time_0_stretches_a_hazards_axis(baseline):
    fit = eyes_fit("bayes") if baseline == "bayes" else bf.fitfrail(POOLED, EYES, baseline=baseline)
    times = np.append([0, 1e-30, 1e-6], np.linspace(0.75, 75, 100))
    table = fit.predict(TREATED, times=times, kind="hazard")
    peak = table["estimate"][3:].max()
    assert table["upper"][1:3].max() > 100 * peak
    ax = fit.plot_hazard(TREATED, times=times)
    ax.plot([10], [peak / 2])  # the user's own drawing must not bring the band back
    assert ax.get_ylim()[0] == 0
    assert peak < ax.get_ylim()[1] < 2 * peak


def test_an_early_peak_of_the_hazard_is_not_cut_off():
    fit = bf.fitfrail(POOLED, EYES, baseline="gengamma")
    ax = fit.plot_hazard(times=np.geomspace(0.01, 10_000))
    times, hazard = ax.lines[0].get_data()
    assert times[hazard.argmax()] < 10
    assert hazard.max() < ax.get_ylim()[1]


RARE_PLOTS = {
    "survival": lambda post: post.plot_survival(),
    "adjusted survival": lambda post: post.plot_adjusted_survival(),
    "incidence": lambda post: post.plot_incidence(),
    "check": lambda post: post.check(draws=5).axes[0],
}


@pytest.mark.parametrize("name", RARE_PLOTS)
def test_rare_failures_are_not_a_flat_line(name):
    ax = RARE_PLOTS[name](rare_posterior())
    bottom, top = ax.get_ylim()
    curve = ax.lines[0].get_ydata()
    assert bottom <= curve.min() < curve.max() < top
    assert np.ptp(curve) > (top - bottom) / 4


def test_the_check_has_no_cluster_panels_without_clusters():
    figure = rare_posterior().check(draws=3, label="fleet", color="red")
    assert [ax.get_ylabel() for ax in figure.axes] == ["survival", "ECDF - uniform"]
    assert legend(figure.axes[0]) == ["fleet"]
    assert {line.get_color() for line in figure.axes[0].lines} == {"red"}


@pytest.mark.parametrize("is_used", [[True, True], [True, False, False, True]])
def test_the_check_takes_axes_with_or_without_those_for_clusters(is_used):
    _, axes = plt.subplots(len(is_used))
    rare_posterior().check(draws=3, ax=axes)
    assert [ax.has_data() for ax in axes] == [ax.axison for ax in axes] == is_used


def test_a_step_curve_is_not_drawn_past_the_follow_up():
    with pytest.warns(bf.DataWarning, match="unknown past"):
        ax = bf.fitfrail(POOLED, EYES).plot_survival(times=[0, 30, 60, 200])
    x, y = ax.lines[0].get_path().vertices.T
    assert x[np.isfinite(y)].max() == 60
    assert ax.get_xlim()[1] == 200
