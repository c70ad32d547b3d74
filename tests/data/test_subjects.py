"""Splitting a subject's row into ``(start, stop]`` rows changes no answer."""

import numpy as np
import pandas as pd
import pytest
from helpers import dataset
from numpy.testing import assert_allclose

import bayesfrail as bf

VET = bf.load_dataset("veteran").assign(id=lambda d: d.index, site=lambda d: d.index % 60, w=lambda d: 1 + d.index % 3)
EYES = bf.load_dataset("retinopathy").assign(eye=lambda d: d.groupby("id").cumcount())


def split(data, width):
    """Cut at each multiple of ``width``, with the rows in no order."""
    parts = []
    for start in np.arange(0, data.time.max(), width):
        part = data[data.time > start]
        stop = np.minimum(part.time, start + width)
        parts.append(part.assign(start=start, time=stop, status=part.status * (part.time == stop)))
    return pd.concat(parts).sample(frac=1, random_state=0).reset_index(drop=True)


def pair(right, data=VET, width=30, subject=None, **options):
    whole = bf.fitfrail(f"Surv(time, status) ~ {right}", data, **options)
    return whole, bf.fitfrail(f"Surv(start, time, status) ~ {right}", split(data, width), subject=subject, **options)


ANSWERS = {
    "adjusted": lambda fit: fit.adjusted_survival([20, 50]),
    "standardised": lambda fit: fit.adjusted_survival([20, 50], by="trt"),
    "own rows": lambda fit: fit.adjusted_survival([20, 50], by="trt", standardize=False),
    "discrimination": lambda fit: fit.discrimination(),
    "roc": lambda fit: fit.roc(45).curve,
}
DESIGNS = {
    "by cluster": {"right": "karno + trt + cluster(id)", "frailty": "none"},
    "by column": {"right": "karno + trt", "subject": "id"},
    "parametric": {"right": "karno + trt", "subject": "id", "baseline": "weibull"},
    "counted": {"right": "karno + trt", "subject": "id", "weights": "w"},
    "sampled": {"right": "karno + trt", "subject": "id", "sampling_weights": "w"},
    "within clusters": {"right": "karno + trt + cluster(site)", "subject": "id", "frailty": "none"},
    "named within each cluster": {"right": "trt + risk + cluster(id)", "data": EYES, "width": 9, "subject": "eye"},
    "with their own frailty": {"right": "karno + trt", "subject": "id", "frailty": "gamma"},
}


@pytest.mark.parametrize("answer", ANSWERS)
@pytest.mark.parametrize("design", DESIGNS)
def test_splitting_changes_no_answer(design, answer):
    assert_allclose(*map(ANSWERS[answer], pair(**DESIGNS[design])), rtol=1e-4, atol=1e-9)


def test_the_value_that_r_gives():
    fit = pair(**DESIGNS["by cluster"])[1]
    assert_allclose(fit.adjusted_survival(100, by="trt").estimate, [0.4184110, 0.3666767], atol=1e-6)


def test_splitting_makes_no_cluster_larger():
    assert "too small" not in repr(pair("karno + cluster(id)", VET.head(35), frailty="none")[1])


def test_a_saved_fit_keeps_its_subjects(tmp_path):
    whole, parts = pair(**DESIGNS["within clusters"])
    parts.save(tmp_path / "fit.nc")
    assert_allclose(bf.load(tmp_path / "fit.nc").discrimination(), whole.discrimination())


def test_a_posterior_counts_subjects_too():
    options = {"seed": 1, "progress": False}
    whole = bf.fitbayes("Surv(time, status) ~ karno", VET, **options)
    parts = bf.fitbayes("Surv(start, time, status) ~ karno", split(VET, 30), subject="id", **options)
    assert_allclose(parts.adjusted_survival(100), whole.adjusted_survival(100), atol=0.01)
    assert parts.loo().elpd_i.size == len(VET)


@pytest.mark.parametrize("answer", ANSWERS)
def test_rows_that_nothing_links_are_reported(answer):
    fit = pair("karno + trt")[1]
    with pytest.warns(bf.DataWarning, match="counted as subjects.*subject="):
        ANSWERS[answer](fit)


def test_sampling_weights_need_the_subjects():
    with pytest.warns(bf.DataWarning, match="subject="):
        pair("karno", sampling_weights="w")


def test_members_split_together_are_a_guess():
    whole, parts = pair("trt + risk + cluster(id)", EYES, 9)
    with pytest.warns(bf.DataWarning, match="linked where they join.*subject="):
        assert_allclose(parts.discrimination(), whole.discrimination(), rtol=1e-4)


def test_a_gap_is_reported():
    rows = split(VET, 30)
    fit = bf.fitfrail("Surv(start, time, status) ~ karno + cluster(id)", rows[rows.start != 30], frailty="none")
    with pytest.warns(bf.DataWarning, match="subject="):
        fit.adjusted_survival(20)


def test_late_entrants_are_subjects():
    data = dataset("sim_entry")
    fit = bf.fitfrail("Surv(entry, exit, status) ~ x + cluster(family)", data, baseline="weibull", delayed_entry=True)
    assert_allclose(fit.adjusted_survival(1).estimate, fit.predict(times=1).estimate.mean())


def test_a_subject_is_described_by_its_first_row():
    rows = split(VET, 30).assign(karno=lambda d: d.karno - d.start * (d.id % 2) / 10)
    fit = bf.fitfrail("Surv(start, time, status) ~ karno + cluster(id)", rows, frailty="none")
    with pytest.warns(bf.DataWarning, match="first row"):
        assert_allclose(fit.adjusted_survival(50).estimate, fit.predict(VET, times=50).estimate.mean())


def test_roc_is_of_the_first_of_recurrent_events():
    cgd = bf.load_dataset("cgd")
    recurrent = bf.fitfrail("Surv(start, stop, status) ~ age + cluster(id)", cgd)
    first = bf.fitfrail("Surv(stop, status) ~ age", cgd[cgd.start == 0])
    assert_allclose(recurrent.roc(200).auc, first.roc(200).auc)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(start, time, status) ~ karno", {"subject": "site"}, "'site' names a subject who is at risk twice"),
        ("Surv(time, status) ~ karno", {"subject": "id"}, r"at risk twice.*\(start, stop\]"),
        ("Surv(start, time, status) ~ karno", {"subject": "ID"}, "no column 'ID'.*Did you mean 'id'"),
        (
            "Surv(start, time, status) ~ karno + cluster(site)",
            {"subject": "id", "delayed_entry": True, "baseline": "weibull"},
            "'id' names a subject again.*leave it False",
        ),
    ],
)
def test_subjects_that_cannot_be(formula, options, message):
    with pytest.raises(bf.DataError, match=message):
        bf.fitfrail(formula, split(VET, 30), **options)


def test_delayed_entry_with_a_few_split_rows_is_questioned():
    formula = "Surv(start, time, status) ~ karno + cluster(site)"
    with pytest.warns(bf.DataWarning, match="2 rows start where another row of their cluster stops"):
        bf.fitfrail(formula, split(VET, 900), delayed_entry=True, baseline="weibull")


def test_bic_counts_the_subjects_named():
    assert_allclose(*(fit.bic for fit in pair(**DESIGNS["counted"])))
