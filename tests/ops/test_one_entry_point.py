"""The maximiser, the sampler's tape and a ``pm.Model`` all evaluate the one likelihood op, and agree."""

import numpy as np
import pytensor
import pytest
from helpers import EYES, PYTHON, competing, dataset, two_events
from numpy.testing import assert_allclose
from pytensor.graph import ancestors

import bayesfrail as bf
from bayesfrail.bayes.api import specify_parametric_model
from bayesfrail.bayes.model.priors.model_priors import Priors
from bayesfrail.bayes.sampling.sampler import Sampler
from bayesfrail.kernels.loglik.single_event import KernelParameters
from bayesfrail.likelihood.parametric import ParametricLikelihood
from bayesfrail.ops.likelihood import ClusterLikelihoodOp, split_inputs

DEFAULTS = {"baseline": "weibull", "frailty": None, "effects": None, "delayed_entry": False, "knots": None}
TWO_EVENTS = competing("x + cluster(family)")
CASES = {
    "spline and strata": (f"{EYES} + strata(type)", "retinopathy", {"baseline": "spline", "frailty": "pvf"}),
    "cure": (f"{EYES}; cure ~ age", "retinopathy", {"baseline": "weibull"}),
    "intervals": ("Interval(lower, upper) ~ x + cluster(family)", "sim_visits", {"baseline": "gengamma"}),
    "two events": (TWO_EVENTS, None, {"baseline": "weibull"}),
}


@pytest.fixture
def bound(monkeypatch):
    """Return a list that receives each op that is bound to data, with what binding it gave."""
    calls = []
    bind = ClusterLikelihoodOp.bind

    def record(op, data):
        calls.append((op, bind(op, data)))
        return calls[-1][1]

    monkeypatch.setattr(ClusterLikelihoodOp, "bind", record)
    return calls


def likelihood_node(model):
    owners = (variable.owner for variable in ancestors([model.logp(model["outcome"])]))
    (node,) = {owner for owner in owners if owner is not None and isinstance(owner.op, ClusterLikelihoodOp)}
    return node


def test_fitfrail_evaluates_the_op_that_the_pymc_model_holds(bound):
    bf.fitfrail(EYES, dataset("retinopathy"), baseline="weibull")
    assert likelihood_node(bf.build_model(EYES, dataset("retinopathy"), baseline="weibull")).op in dict(bound)


@pytest.mark.parametrize("case", CASES)
def test_the_graph_the_tape_and_the_maximiser_agree(case, bound):
    formula, name, options = CASES[case]
    data = dataset(name) if name else two_events(formula)
    model = specify_parametric_model(formula, data, **DEFAULTS | options)
    maximiser = ParametricLikelihood(model)
    Sampler(Priors(model, None))._main_mode  # noqa: B018  (finding it records the tape)
    (maximisers_op, _), *_, (tapes_op, tapes_likelihood) = bound

    pymc_model = bf.build_model(formula, data, **options)
    node = likelihood_node(pymc_model)
    assert node.op == maximisers_op == tapes_op
    parameters, _ = split_inputs(node.inputs)
    graph = pytensor.function(pymc_model.value_vars, [*parameters, *node.outputs], mode=PYTHON)
    unconstrained = [np.full(value.type.shape, 0.1) for value in pymc_model.value_vars]
    *values, _, total, grad_beta, _, grad_phi, grad_theta = graph(*unconstrained)
    point = KernelParameters(*values)

    on_tape = tapes_likelihood(point)
    from_tape = (on_tape.total, on_tape.grad_beta, on_tape.grad_phi, on_tape.grad_theta)
    for found in (maximiser(point.beta, point.phi, point.theta), from_tape):
        for part, expected in zip(found, (total, grad_beta, grad_phi, grad_theta), strict=True):
            assert_allclose(part, expected, rtol=1e-10)
