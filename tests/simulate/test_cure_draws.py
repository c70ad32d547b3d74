"""Simulated rows that may be cured."""

import numpy as np
import pandas as pd
import pytest
from cure_oracle import FORMULA, RIGHT, TRUTH, Oracle
from scipy import stats

import bayesfrail as bf

PAIRS = 40_000
ROWS = pd.DataFrame({"x": [0.5, -1.0], "z": [0, 1], "entry": [3.0, 1.5]})
DESIGN = pd.concat([ROWS] * PAIRS, ignore_index=True).assign(id=np.arange(2 * PAIRS) // 2)
LATE = f"Surv(entry, time, status) ~ {RIGHT}"


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("effects", ["ph", "aft"])
@pytest.mark.parametrize("frailty", ["gamma", "lognormal"])
def test_a_pair_survives_together_as_the_model_says(frailty, effects, late):
    options = {"frailty": frailty, "effects": effects, "delayed_entry": late}
    data = bf.gendata(LATE if late else FORMULA, DESIGN, TRUTH, censoring=1e9, seed=1, **options)
    oracle = Oracle(TRUTH, frailty, effects)
    _, chances = oracle.frailty()
    entered = chances @ oracle.survival(ROWS, ROWS["entry"]).prod(axis=0) if late else 1.0
    for ends in [(4.0, 2.0), (3.5, 1e6), (1e6, 1e6)]:
        expected = chances @ oracle.survival(ROWS, ends).prod(axis=0) / entered
        both = (data["time"].to_numpy().reshape(-1, 2) > ends).all(axis=1).sum()
        assert stats.binomtest(both, PAIRS, expected).pvalue > 1e-4, ends


def test_a_rate_of_censoring_below_the_cure_is_refused():
    with pytest.raises(ValueError, match="never fail, so are always censored"):
        bf.gendata(FORMULA, DESIGN.head(500), TRUTH, censor_rate=0.1, seed=1)


def test_recurrences_are_refused():
    with pytest.raises(ValueError, match="fails at most once"):
        bf.gendata(LATE, DESIGN.head(20), TRUTH, censoring=5, recurrent=True, delayed_entry=True)
