"""The effective sample size by which a calibration thins is ArviZ's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from bayesfrail._runtime import compat
from bayesfrail.bayes.sbc import effective_size


def chain(correlation, length):
    return signal.lfilter([1], [1, -correlation], np.random.default_rng(0).normal(size=(length, 5)), axis=0)


CHAINS = {
    "antithetic": chain(-0.6, 396),
    "independent": chain(0, 396),
    "slow": chain(0.9, 1089),
    "wandering": chain(1, 396),
    "ties": chain(0.5, 396).round(),
    "stuck": np.ones((396, 2)),
}


@pytest.mark.parametrize("kind", CHAINS)
def test_it_is_the_least_of_arvizs(kind):
    with np.errstate(invalid="ignore"):
        mixing = [compat.mixing_diagnostics(values[None]) for values in CHAINS[kind].T]
    expected = [min(each.ess_bulk, each.ess_tail) for each in mixing]
    assert_allclose([effective_size.min_ess(values[:, None]) for values in CHAINS[kind].T], expected, rtol=1e-9)
    assert_allclose(effective_size.min_ess(CHAINS[kind]), min(expected), rtol=1e-9)
