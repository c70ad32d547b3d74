"""The IPCW ROC curve and the integrated Brier score, against R's riskRegression and brute force."""

from functools import cache

import numpy as np
import pytest
from helpers import competing, dataset, eyes_fit, reference, two_events
from numpy.testing import assert_allclose

import bayesfrail as bf

pytestmark = pytest.mark.filterwarnings("ignore:The times of .* lie on a grid")  # they are tied on purpose

SCORES = reference("scores")
VETERANS = dataset("veteran")
# Tied times and risks, late entry and counts
CAUSES = two_events(competing(), 160).assign(
    time=lambda rows: np.ceil(rows["time"] * 4) / 4,
    x=lambda rows: rows["x"].round(1),
    entry=lambda rows: np.where(rows["id"] % 5, 0, rows["time"] // 2 + 0.1 * (rows["time"] > 1)),
    w=lambda rows: 1 + rows["id"] % 3,
)
LATE = {name: formula.replace("Surv(", "Surv(entry, ") for name, formula in competing().items()}


@cache
def late_fit(baseline):
    return bf.fitfrail(LATE, CAUSES[::2], baseline=baseline, weights="w", subject="id")


def test_a_cox_model_has_the_scores_of_r():
    fit = bf.fitfrail("Surv(time, status) ~ karno + age + strata(trt)", VETERANS[::2], ties="breslow")
    assert_allclose([fit.roc(t, VETERANS[1::2], method="ipcw").auc for t in (30, 100, 200)], SCORES["auc"], rtol=1e-9)
    table = fit.integrated_brier([100, 200], VETERANS[1::2])
    assert_allclose(table["estimate"], SCORES["ibs"], rtol=1e-6)
    assert_allclose(table["null"], SCORES["ibs_null"], rtol=1e-9)


def test_competing_risks_have_the_areas_of_r():
    rows = dataset("mgus2")
    fit = bf.fitfrail(competing("age + sex"), rows[::2], baseline="exponential")
    for cause, event in enumerate(["relapse", "death"], 1):
        found = [fit.roc(time, rows[1::2], event=event, method="ipcw").auc for time in (60, 120)]
        assert_allclose(found, SCORES[f"auc_cause_{cause}"], rtol=1e-9)


def shares(rows, at):
    """The fraction of the cohort that each row stands for, from the product limit one time after another."""
    time, entry, ended = rows["time"].to_numpy(), rows["entry"].to_numpy(), rows["cause"].to_numpy() > 0
    share, alive = np.zeros(len(rows)), 1.0
    for step in np.unique(time[ended & (time <= at)]):
        failing = ended & (time == step)
        share[failing] = alive / np.sum((entry < step) & (time >= step))
        alive -= share[failing].sum()
    followed = (entry <= at) & (time > at)
    share[followed] = alive / followed.sum()
    return share


@pytest.mark.parametrize(("baseline", "event", "cause"), [("weibull", "relapse", 1), ("nonparametric", "death", 2)])
def test_the_curve_and_its_area_count_weighted_pairs(baseline, event, cause):
    fit, held_out = late_fit(baseline), CAUSES[1::2]
    roc = fit.roc(3, held_out, event=event, method="ipcw")
    rows = held_out.loc[held_out.index.repeat(held_out["w"])]
    risk = fit.predict(rows, times=3, kind="incidence", event=event)["estimate"].to_numpy()
    is_case = ((rows["cause"] == cause) & (rows["time"] <= 3)).to_numpy()
    cases, controls = shares(rows, 3) * is_case, shares(rows, 3) * ~is_case
    wins = (1 + np.sign(risk[:, None] - risk)) / 2
    assert_allclose(roc.auc, cases @ wins @ controls / cases.sum() / controls.sum())
    is_above = risk > roc.curve["threshold"].to_numpy()[:, None] + 1e-9
    assert_allclose(roc.curve["sensitivity"], is_above @ cases / cases.sum(), atol=1e-12)
    assert_allclose(roc.curve["specificity"], ~is_above @ controls / controls.sum(), atol=1e-12)


def test_without_censoring_the_two_methods_agree():
    fit = bf.fitfrail("Surv(time, status) ~ karno", VETERANS.query("status == 1"))
    assert_allclose(fit.roc(90, method="ipcw").auc, fit.roc(90).auc)


def mean_brier(fit, jumps, start, end, *rows, **options):
    """Gauss-Legendre between the jumps, of the scores that ``brier`` gives."""
    edges = np.unique(np.clip([*jumps, *np.geomspace(1e-4, end, 30), start], start, end))
    nodes, weights = np.polynomial.legendre.leggauss(3)
    half = np.diff(edges)[:, None] / 2
    table = fit.brier((edges[:-1, None] + half * (nodes + 1)).ravel(), *rows, **options)
    return (half * weights).ravel() @ table[["estimate", "null"]].to_numpy() / (end - start)


@pytest.mark.parametrize(("baseline", "error"), [("weibull", 1e-6), ("piecewise", 1e-6), ("nonparametric", 1e-12)])
def test_the_integrated_score_is_the_mean_of_the_brier_score(baseline, error):
    fit, rows = late_fit(baseline), CAUSES[1::2]
    jumps = [*np.arange(0, 5, 0.125), *CAUSES["entry"]]
    for start, event in ((None, "death"), (0.6, None)):
        table = fit.integrated_brier([4, 1.3], rows, event=event, start=start)
        expected = [mean_brier(fit, jumps, start or 0, end, rows, event=event) for end in (4, 1.3)]
        assert_allclose(table[["estimate", "null"]], expected, atol=error, rtol=0)


def test_a_posterior_is_scored_by_its_mean_risks():
    fit = eyes_fit("bayes")
    assert_allclose(fit.roc(30, method="ipcw").auc, eyes_fit("weibull").roc(30, method="ipcw").auc)
    expected = mean_brier(fit, dataset("retinopathy")["time"], 0, 30)
    assert_allclose(fit.integrated_brier(30).loc[0, ["estimate", "null"]], expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.roc(3, method="uno"), "Unknown method"),
        (lambda fit: fit.roc([1, 3], method="ipcw"), "one time"),
        (lambda fit: fit.roc(0.01, method="ipcw"), "needs both failures"),
        (lambda fit: fit.integrated_brier(1000, CAUSES.assign(cause=0)), "Nobody is followed"),
        (lambda fit: fit.integrated_brier([0, 3]), "Choose later times"),
        (lambda fit: fit.integrated_brier(3, start=4), "Choose later times"),
    ],
)
def test_a_bad_request_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(late_fit("weibull"))
