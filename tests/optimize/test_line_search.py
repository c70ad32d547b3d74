"""Shortening a step until it loses nothing."""

import math

import pytest

from bayesfrail.optimize.line_search import step_halving


def parabola(x):
    return -((x - 1) ** 2)


@pytest.mark.parametrize(("step", "end"), [(1.5, 1.5), (3, 1.5), (40, 1.25)])
def test_the_longest_share_that_loses_nothing_is_taken(step, end):
    assert step_halving(0.0, lambda share: share * step, parabola, cancelled=0) == end


def test_a_step_downhill_is_given_up():
    assert step_halving(0.0, lambda share: -share, parabola, cancelled=0) is None


@pytest.mark.parametrize("failure", [None, math.nan])
def test_a_place_where_nothing_can_be_worked_out_is_passed_over(failure):
    assert step_halving(0.0, lambda share: failure if share > 0.3 else share, parabola, cancelled=0) == 0.25


def test_rounding_error_is_no_loss_where_the_terms_cancel():
    assert step_halving(1.0, lambda share: 1 + share * 1e-6, parabola, cancelled=100) == 1 + 1e-6
