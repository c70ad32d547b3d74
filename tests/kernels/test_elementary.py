"""The vectorising exp and log, against mpmath."""

import math
from functools import cache

import mpmath
import numba
import numpy as np
import pytest
from numpy.testing import assert_array_equal, assert_array_max_ulp

from bayesfrail.kernels.special import elementary

MOST_ULPS = 2
LARGEST = np.finfo(float).max
LEAST = np.finfo(float).smallest_subnormal
LEAST_NORMAL = np.finfo(float).smallest_normal
RNG = np.random.default_rng(0)


def beside(*centres):
    """Each number, and the 20 floats on either side of it."""
    bits = np.array(centres).view(np.int64)[:, None] + np.arange(-20, 21)
    return bits.ravel().view(float)


def of_every_size(low, high):
    return np.exp(RNG.uniform(math.log(low), math.log(high), 2000))


SMALL = of_every_size(LEAST, 1) * RNG.choice([-1, 1], 2000)
SEAMS = beside(*(np.arange(-60, 60) + 0.5) * math.log(2))  # where the power of 2 changes
RANGES = {
    ("exp", "ordinary"): RNG.uniform(-5, 5, 4000),
    ("exp", "whole range"): RNG.uniform(-745, 709.7, 4000),
    ("exp", "near 0"): SMALL,
    ("exp", "seams"): SEAMS,
    ("exp", "subnormal results"): np.append(RNG.uniform(-746, -708, 2000), beside(math.log(LEAST_NORMAL))),
    ("exp", "largest results"): math.log(LARGEST) - np.append(0, of_every_size(1e-13, 1)),
    ("expm1", "ordinary"): RNG.uniform(-2, 2, 8000),
    ("expm1", "whole range"): RNG.uniform(-50, 709.7, 4000),
    ("expm1", "near 0"): SMALL,
    ("expm1", "seams"): SEAMS,
    ("expm1", "largest results"): math.log(LARGEST) - np.append(0, of_every_size(1e-13, 1)),
    ("log", "ordinary"): RNG.uniform(0.2, 5, 4000),
    ("log", "whole range"): of_every_size(LEAST, LARGEST),
    ("log", "near 1"): np.append(1 + of_every_size(1e-16, 0.3) * RNG.choice([-1, 1], 2000), beside(1.0)),
    ("log", "seams"): beside(*2 ** (np.arange(-8, 8) / 2)),
    ("log", "subnormal"): np.concatenate([of_every_size(LEAST, 1e-308), beside(LEAST_NORMAL), [LEAST]]),
    ("log", "largest"): LARGEST * np.append(1, RNG.uniform(0.1, 1, 500)),
    ("log1p", "ordinary"): RNG.uniform(-0.9, 3, 8000),
    ("log1p", "near 0"): SMALL,
    ("log1p", "near -1"): of_every_size(2e-16, 0.5) - 1,
    ("log1p", "large"): np.append(of_every_size(1, LARGEST), LARGEST),
}
NAMES = ["exp", "expm1", "log", "log1p"]


@cache
def loop(name):
    function = getattr(elementary, name)

    @numba.njit(error_model="numpy")
    def over(x):
        result = np.empty(x.size)
        for j in range(x.size):
            result[j] = function(x[j])
        return result

    return over


@pytest.mark.parametrize(("name", "where"), RANGES)
def test_it_is_within_two_units_in_the_last_place(name, where):
    x = RANGES[name, where]
    with mpmath.workprec(120):
        exact = [getattr(mpmath, name)(mpmath.mpf(value)) for value in x]
        errors = [abs(found - true) / math.ulp(float(true)) for found, true in zip(loop(name)(x).tolist(), exact)]
    assert all(error <= MOST_ULPS for error in errors)


@pytest.mark.parametrize("name", NAMES)
def test_it_has_the_c_librarys_limits(name):
    x = np.array([-np.inf, -LARGEST, -1e4, -746, 0, np.inf, np.nan])
    x = np.append(x, [709.79, 1e4, LARGEST] if "exp" in name else [-1, -1 - 1e-15])
    with np.errstate(all="ignore"):
        assert_array_equal(loop(name)(np.tile(x, 8)), getattr(np, name)(np.tile(x, 8)))


@pytest.mark.parametrize("name", NAMES)
def test_a_number_gives_the_same_alone_as_among_many(name):
    x = RANGES[name, "ordinary"][:200]
    assert_array_equal(loop(name)(x), [loop(name)(x[j : j + 1]).item() for j in range(x.size)])


@pytest.mark.parametrize("name", NAMES)
def test_a_loop_that_calls_it_is_vectorised(name):
    loop(name)(np.ones(1))
    (code,) = loop(name).inspect_llvm().values()
    assert " x double>" in code


def test_the_quicker_exp_is_exp_within_its_range():
    x = np.concatenate([np.linspace(-700, 700, 4001), SMALL, SEAMS])
    assert_array_max_ulp(loop("fast_exp")(x), np.exp(x), MOST_ULPS)


def test_the_quicker_exp_is_never_subnormal_and_overflows_to_infinity():
    x = np.array([-np.inf, -LARGEST, -720, 701, 1e4, LARGEST, np.inf, np.nan])
    (least,) = loop("fast_exp")(np.array([-700.0]))
    assert_array_equal(loop("fast_exp")(np.tile(x, 8)), np.tile([*[least] * 3, *[np.inf] * 4, np.nan], 8))
