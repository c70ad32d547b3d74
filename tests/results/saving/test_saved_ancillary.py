"""Files of models with covariates on a shape or with changing effects, as a release wrote them."""

import json

import numpy as np
import pytest
from helpers import SAVED
from numpy.testing import assert_allclose

import bayesfrail as bf


def answers(fit):
    new = {"trt": [0, 1], "age": [10, 40]}
    tables = [fit.summary(), fit.predict(new, times=[5, 40]), fit.hazard_ratio_curves(times=[5, 40])]
    return np.vstack([table[["estimate", "lower", "upper"]] for table in tables])


@pytest.mark.parametrize("name", ["shapes-v2.nc", "changing-steps-v2.nc", "bayes-changing-v2.nc"])
def test_a_file_keeps_its_answers(name):
    expected = json.loads((SAVED / "expected-sides-v2.json").read_text())[name]
    assert_allclose(answers(bf.load(SAVED / name)), expected, rtol=1e-4, atol=1e-6)
