"""A kernel that works on many points together gives each what it gives that point alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayesfrail.kernels.frailty import lognormal
from bayesfrail.kernels.special import gengamma_arrays

RNG = np.random.default_rng(0)
AWKWARD = [0, np.inf, -np.inf, np.nan, 1e-300, 1e300]


@pytest.mark.parametrize("Q", [-30, -1, -0.2, 0, 0.01, 0.3, 1, 4, 30])
def test_the_generalized_gammas_tails(Q):
    w = RNG.permutation(np.concatenate([RNG.normal(0, 1, 200), RNG.normal(0, 20, 100), AWKWARD]))
    together = gengamma_arrays.logsf(w[None], np.array([Q], float))
    alone = gengamma_arrays.logsf(w[:, None], np.full(len(w), Q, float))
    assert_allclose(np.squeeze(together), np.squeeze(alone), rtol=1e-12, atol=1e-300)


@pytest.mark.parametrize("shape", [1e-4, 0.5, 30, 1e5])
def test_the_incomplete_gamma(shape):
    x = RNG.permutation(np.concatenate([shape * RNG.lognormal(0, 1, 300), AWKWARD]))
    together = gengamma_arrays.log_gammaincc(x[None], np.array([shape], float))
    alone = gengamma_arrays.log_gammaincc(x[:, None], np.full(len(x), shape, float))
    assert_allclose(np.squeeze(together), np.squeeze(alone), rtol=1e-12, atol=1e-300)


@pytest.mark.parametrize("theta", [0, 1e-12, 0.01, 1, 50, 1e4])
def test_the_log_normal_frailtys_integral(theta):
    s = RNG.permutation(np.concatenate([RNG.lognormal(0, 6, 150), AWKWARD]))
    events = RNG.choice([-1, 0, 0, 0, 1, 2, 500], len(s))
    together = lognormal.lognormal(events[None], s[None], np.array([theta], float))
    alone = lognormal.lognormal(events[:, None], s[:, None], np.full(len(s), theta, float))
    assert_allclose(np.squeeze(together), np.squeeze(alone), rtol=1e-12, atol=1e-300)
