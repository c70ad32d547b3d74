"""New data in a model from ``build_model``."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import EYES, PYTHON
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayesfrail as bf

FORMULA = "Surv(time, status) ~ trt + type + offset(risk / 10) + strata(laser) + cluster(id)"
LEVEL = {"scale": pm.LogNormal.dist(4, 1)}


@pytest.fixture
def eyes():
    return bf.load_dataset("retinopathy")


def terms(model):
    """At one value of the user's parameters."""
    point = {name: np.full_like(values, 0.3) for name, values in model.initial_point().items()}
    function = model.compile_fn(model.logp(model.observed_RVs, sum=False), inputs=model.value_vars, mode=PYTHON)
    return function(point)[0]


def draw(model, **values):
    at_values = pm.do(model, values)
    return pm.draw(at_values["outcome"], random_seed=1, mode=PYTHON)


def test_containers_hold_the_users_own_values(eyes):
    model = bf.build_model("Surv(time, status) ~ trt + age + offset(risk)", eyes)
    assert_array_equal(model["covariates"].get_value(), eyes[["trt", "age"]].T)
    assert_array_equal(model["offset"].get_value(), eyes["risk"])


@pytest.mark.parametrize("weights", [None, "count"])
def test_new_rows_have_the_likelihood_of_a_model_built_on_them(eyes, weights):
    eyes["count"] = eyes["id"] % 3 + 1
    model = bf.build_model(FORMULA, eyes, priors=LEVEL, weights=weights)
    others = eyes.iloc[100:180].sample(frac=1, random_state=1)
    bf.set_data(others, model=model)
    assert_allclose(terms(model), terms(bf.build_model(FORMULA, others, priors=LEVEL, weights=weights)), rtol=1e-10)
    assert model.coords["cluster"] == tuple(np.unique(others["id"]))


def test_new_rows_keep_the_first_datas_levels(eyes):
    model = bf.build_model("Surv(time, status) ~ type + scale(age)", eyes)
    first = model["covariates"].get_value()
    juvenile = np.flatnonzero(eyes["type"] == "juvenile")[:3]
    with model:
        bf.set_data(eyes.iloc[juvenile])
    assert_allclose(model["covariates"].get_value(), first[:, juvenile])


def test_rows_without_outcomes_draw_event_times_at_their_own_covariates(eyes):
    model = bf.build_model(EYES, eyes, priors=LEVEL)
    bf.set_data({"trt": np.zeros(3000)}, model=model)
    time, status = draw(model, beta=np.array([-1.0]), shape=1.2, scale=50.0, theta=0.5).T
    assert (status == 1).all()
    assert stats.kstest((1 + 0.5 * (time / 50) ** 1.2) ** -2, "uniform").pvalue > 0.01


def test_rows_without_outcomes_have_no_likelihood(eyes):
    model = bf.build_model(EYES, eyes)
    bf.set_data(pd.DataFrame({"trt": [0, 1, 1], "id": ["b", "a", "b"]}), model=model)
    assert_array_equal(model["cluster_index"].get_value(), [1, 0, 1])
    with np.errstate(all="ignore"):
        assert terms(model).tolist() == [-np.inf, -np.inf]


def test_rows_without_outcomes_keep_their_entry_times():
    model = bf.build_model("Surv(start, stop, status) ~ age + cluster(id)", bf.load_dataset("cgd"))
    bf.set_data({"age": [3, 4], "start": [0, 90]}, model=model)
    assert_array_equal(model["start"].get_value(), [0, 90])


def test_exact_rows_can_go_in_a_model_of_intervals():
    rows = pd.DataFrame({"low": [1.0, 2, 3, 1], "high": [2.0, 2, np.inf, 1], "x": [0.0, 1, 0, 2]})
    model = bf.build_model("Interval(low, high) ~ x", rows)
    before = terms(model)
    bf.set_data(rows[1:], model=model)
    assert_allclose(terms(model), before[1:])


@pytest.mark.parametrize(("change", "message"), [({"trt": np.nan}, "missing"), ({"type": "other"}, "other")])
def test_bad_rows_leave_the_model_as_it_was(eyes, change, message):
    model = bf.build_model(FORMULA, eyes)
    before = terms(model)
    with pytest.raises(bf.DataError, match=message):
        bf.set_data(eyes.drop(columns="time")[:5].assign(**change), model=model)
    assert_array_equal(terms(model), before)


def test_a_hand_written_model_is_sent_to_pymc():
    with pm.Model(), pytest.raises(ValueError, match=r"pm\.set_data"):
        bf.set_data({"x": [1]})
