"""Files of several events, as a release wrote them."""

import json

import numpy as np
import pytest
from helpers import SAVED
from numpy.testing import assert_allclose

import bayesfrail as bf


def answers(fit):
    tables = [fit.summary(), fit.frailties(), fit.predict({"x": [0.5]}, times=[2, 5], kind="incidence", start=1)]
    return np.vstack([table[["estimate", "lower", "upper"]] for table in tables])


@pytest.mark.parametrize("name", ["events-v2.nc", "events-steps-v2.nc", "bayes-events-v2.nc"])
def test_a_file_keeps_its_answers(name):
    expected = json.loads((SAVED / "expected-events-v2.json").read_text())[name]
    assert_allclose(answers(bf.load(SAVED / name)), expected, rtol=1e-4, atol=1e-6)
