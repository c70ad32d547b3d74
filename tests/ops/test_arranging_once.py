"""A compiled log-probability sorts its rows once, and again whenever they change."""

import pickle

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import bayesfrail as bf


def rows(n_rows, seed):
    rng = np.random.default_rng(seed)
    return rng.integers(0, 300, n_rows), np.column_stack([rng.exponential(size=n_rows), rng.random(n_rows) < 0.6])


def closed_form(labels, observed, eta):
    """The log-likelihood of a unit exponential with a gamma frailty of variance 1, and its slope in ``eta``."""
    _, cluster = np.unique(labels, return_inverse=True)
    cumhaz, events = (np.bincount(cluster, column) for column in observed.T)
    cumhaz *= np.exp(eta)
    log_factorials = np.cumsum(np.log(np.maximum(np.arange(events.max() + 1), 1)))
    terms = events * eta + log_factorials[events.astype(int)] - (1 + events) * np.log1p(cumhaz)
    return terms.sum(), (events - (1 + events) * cumhaz / (1 + cumhaz)).sum()


@pytest.mark.parametrize(
    ("mode", "is_pickled"),
    [("NUMBA", False), ("FAST_COMPILE", True), pytest.param("NUMBA", True, marks=pytest.mark.slow)],
)
def test_changed_containers_are_noticed(mode, is_pickled):
    labels, observed = map(pytensor.shared, rows(2400, 0))
    eta = pt.dscalar()
    variable = bf.SharedFrailty.dist(eta=eta, cluster=labels, parameters={"shape": 1, "scale": 1}, theta=1)
    logp = pm.logp(variable, observed).sum()
    function = pytensor.function([eta], [logp, pt.grad(logp, eta)], mode=mode)
    kinds = {type(node.op).__name__ for node in function.maker.fgraph.apply_nodes}
    assert kinds.isdisjoint({"ClusterLikelihoodOp", "ArgSortOp"}) == (mode == "NUMBA")

    def check(function):
        assert_allclose(function(0.3), closed_form(labels.get_value(), observed.get_value(), 0.3), rtol=1e-10)

    check(function)
    if is_pickled:
        check(pickle.loads(pickle.dumps(function)))
    observed.get_value(borrow=True, return_internal_type=True)[-1, 0] += 1
    check(function)
    for n_rows, seed in ((2400, 1), (50, 2), (2400, 0)):
        for container, value in zip((labels, observed), rows(n_rows, seed)):
            container.set_value(value)
        check(function)
