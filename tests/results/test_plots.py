"""Plots, and the HTML that a notebook shows."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import ENGINES, eyes_fit, simulate

import bayesfrail as bf

PLOTS = sorted({name for name in [*dir(bf.MLFit), *dir(bf.BayesFit)] if name.startswith("plot_")})
REQUIRED = {
    "plot_calibration": {"time": 40},
    "plot_contrast": {"by": "trt"},
    "plot_effect": {"by": "trt"},
    # Within follow-up, where every kind of baseline is known.
    "plot_forecast": {"horizon": 12, "newdata": bf.load_dataset("retinopathy").query("time < 50")},
}


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", PLOTS)
def test_a_plot_draws_on_the_axes_given(name, engine):
    figure, ax = plt.subplots()
    assert getattr(eyes_fit(engine), name)(**REQUIRED.get(name, {}), ax=ax) is ax
    assert ax.lines
    figure.canvas.draw()


def test_every_frailty_law_is_plotted_by_default():
    assert len(bf.plot_frailty_laws().lines) == 5


MARKUP = simulate(20).assign(
    g=lambda d: np.where(d.rep == 1, "<b>a</b>", r"$\nosuch$"),
    family=lambda d: "$_" + d.family.astype(str) + "^$",
)


def fit_with_markup():
    return bf.fitfrail("Surv(time, status) ~ g + cluster(family)", MARKUP)


def curve_with_markup():
    return bf.kaplan_meier("Surv(time, status) ~ g", MARKUP)


@pytest.mark.parametrize("result", [fit_with_markup, curve_with_markup])
def test_labels_do_not_become_html(result):
    html = result()._repr_html_()
    assert "&lt;b&gt;" in html
    assert "<b>" not in html


LABELLED_PLOTS = {
    "survival": lambda: fit_with_markup().plot_survival(),
    "effect": lambda: fit_with_markup().plot_effect("g"),
    "frailties": lambda: fit_with_markup().plot_frailties(),
    "loglog": lambda: fit_with_markup().plot_loglog("g"),
    "kaplan_meier": lambda: curve_with_markup().plot(),
}


@pytest.mark.parametrize("name", LABELLED_PLOTS)
@pytest.mark.filterwarnings("ignore:The intervals of .* are too narrow")
def test_labels_do_not_become_mathematics(name):
    LABELLED_PLOTS[name]().figure.canvas.draw()  # raises if a label is typeset as mathematics
