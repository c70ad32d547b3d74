"""An ROC curve climbs from one corner of the unit square to the other, whatever the data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesfrail as bf


def test_a_score_that_parts_the_cases_from_the_controls_has_an_area_near_1():
    rows = {"x": [8, 7, 6, 5, 4, 3, 2, 1], "time": [5, 1, 2, 3, 4, 6, 7, 8], "status": [1, 1, 1, 0, 0, 1, 0, 1]}
    assert 0.9 < bf.fitfrail("Surv(time, status) ~ x", rows).roc(5.5).auc <= 1


@pytest.mark.parametrize("late_entry", [False, True])
@pytest.mark.parametrize("weights", [None, "w"])
def test_the_curve_is_monotone_from_corner_to_corner(weights, late_entry):
    rng = np.random.default_rng(1)
    for _ in range(10):
        x = rng.normal(size=25)
        entry = np.maximum(rng.uniform(-0.3, 0.5, 25), 0) * late_entry
        life, limit = rng.exponential(np.exp(-x)), rng.exponential(1.5, 25)
        rows = pd.DataFrame({"x": x, "entry": entry, "exit": entry + np.minimum(life, limit), "status": life < limit})
        rows = rows.assign(w=rng.integers(1, 20, 25))
        roc = bf.fitfrail("Surv(entry, exit, status) ~ x", rows, weights=weights).roc(rows.exit.median())
        points = np.column_stack([1 - roc.curve.sensitivity, roc.curve.specificity])
        assert (np.diff(points, axis=0) >= 0).all()
        assert points[[0, -1]].tolist() == [[0, 0], [1, 1]]
        assert 0 <= roc.auc <= 1


def test_a_constant_score_has_an_area_of_one_half():
    assert_allclose(bf.fitfrail("Surv(years, status) ~ 1", bf.load_dataset("gbsg")).roc(4).auc, 0.5)
