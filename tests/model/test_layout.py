"""The layout of named blocks, and the coordinates that share it."""

import numpy as np
import pytest
from helpers import EYES, FLEXIBLE, FRAILTIES, LAWS, dataset
from numpy.testing import assert_allclose, assert_array_equal

from bayesfrail.data.preparation import prepare_single_event
from bayesfrail.distributions.links import LOG_LINK
from bayesfrail.likelihood.coordinates import OptimizerCoordinates, WhitenedCovariates
from bayesfrail.model.layout import ParameterBlock, ParameterLayout, Role
from bayesfrail.model.specification.build import specify_model

# Not in the order that a model has, since nothing may depend on that.
LAYOUT = ParameterLayout(
    [
        ParameterBlock("theta", Role.FRAILTY),
        ParameterBlock("rate", Role.BASELINE, {"basis": range(1, 3), "stratum": ["a", "b"]}, LOG_LINK),
        ParameterBlock("unused", Role.COEFFICIENTS, {"nothing": []}),
        ParameterBlock("beta", Role.COEFFICIENTS, {"term": ["x"]}),
    ]
)


def test_labels_follow_the_blocks_and_their_dimensions():
    assert LAYOUT.labels == ["theta", "rate[1, a]", "rate[1, b]", "rate[2, a]", "rate[2, b]", "beta[x]"]


def test_an_empty_block_is_left_out():
    assert [block.name for block in LAYOUT] == ["theta", "rate", "beta"]
    assert "nothing" not in LAYOUT.coords


def test_a_role_knows_its_places():
    assert LAYOUT.indices(Role.BASELINE).tolist() == [1, 2, 3, 4]
    assert LAYOUT.labels_with_role(Role.COEFFICIENTS) == ["beta[x]"]


def test_split_gives_each_block_its_shape():
    named = LAYOUT.split(np.arange(12.0).reshape(2, 6))
    assert_array_equal(named["theta"], [0, 6])
    assert_array_equal(named["rate"], [[[1, 2], [3, 4]], [[7, 8], [9, 10]]])


def test_join_undoes_split():
    values = np.arange(36.0).reshape(2, 3, 6)
    assert_array_equal(LAYOUT.join(LAYOUT.split(values), (2, 3)), values)


def test_each_block_leaves_its_own_link():
    assert_allclose(LAYOUT.from_link_scale(np.zeros(6)), [0, 1, 1, 1, 1, 0])


def model_and_point(baseline="weibull", frailty="gamma"):
    data = prepare_single_event(f"{EYES} + age + strata(type)", dataset("retinopathy"))
    model = specify_model(data, baseline=baseline, frailty=frailty, effects=None, delayed_entry=False, knots=None)
    coordinates = OptimizerCoordinates(model, WhitenedCovariates.from_model(model).whitening)
    return model, coordinates, np.random.default_rng(0).uniform(0.2, 0.8, model.layout.size)


MODELS = [{"baseline": name} for name in [*LAWS, *FLEXIBLE, "nonparametric"]]
MODELS += [{"frailty": name} for name in [*FRAILTIES, "none"]]


@pytest.mark.parametrize("options", MODELS, ids=str)
def test_coordinates_come_back_from_the_named_parameters(options):
    model, coordinates, x = model_and_point(**options)
    named = model.to_centred(coordinates.to_parameters(x[None]))
    assert_allclose(coordinates.from_parameters(model.from_centred(named)), x, rtol=1e-12)


@pytest.mark.parametrize("options", MODELS, ids=str)
def test_the_complex_step_agrees_with_differences(options):
    model, coordinates, x = model_and_point(**options)
    steps = 1e-6 * np.eye(len(x))
    ahead = model.to_link_scale(coordinates.to_parameters(x + steps))
    behind = model.to_link_scale(coordinates.to_parameters(x - steps))
    assert_allclose(coordinates.jacobian(model.to_link_scale, x), (ahead - behind).T / 2e-6, rtol=1e-6, atol=1e-8)
