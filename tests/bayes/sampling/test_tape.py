"""A tape gives what PyTensor does."""

import itertools
import logging
import re
from collections import OrderedDict
from functools import partial
from unittest.mock import Mock

import numba
import numpy as np
import pymc as pm
import pytest
from helpers import EYES, allocations, dataset
from numpy.testing import assert_allclose
from pytensor import scalar
from test_density import MORE_MODELS, points, sampler_for, skewed_whitening, two_data_sets

from bayesfrail.bayes.sampling import density_cache, nuts
from bayesfrail.bayes.sampling.tape.registers import ARITHMETIC_OPS, LOGICAL_OPS, TapeRecorder
from bayesfrail.kernels import tape
from bayesfrail.ops.interpreter import InterpretedFunction

NUMBERS = [-800.0, -30.0, -1.5, -1e-12, 0.0, 1.0, 2.5, 800.0]
SCALAR_OPS = {type(op).__name__: op for op in vars(scalar).values() if isinstance(op, scalar.ScalarOp)}


@numba.njit
def run(instructions, registers):
    tape._run(instructions, registers)


@pytest.mark.parametrize("name", ARITHMETIC_OPS | LOGICAL_OPS)
def test_an_operation_is_pytensors(name):
    op = SCALAR_OPS[name]
    count = op.nin if op.nin > 0 else 2
    recorder = TapeRecorder()
    _, operands = recorder.allocate(count)
    result = recorder.copy_to_new_registers(np.array((ARITHMETIC_OPS | LOGICAL_OPS)[name](recorder, *operands), object))
    instructions = recorder.take_instructions()
    for numbers in itertools.product(np.array([False, True] if name in LOGICAL_OPS else NUMBERS), repeat=count):
        registers = recorder.initial_registers
        registers[:count] = numbers
        run(instructions, registers)
        with np.errstate(all="ignore"):
            assert_allclose(registers[result], float(op.impl(*numbers)), rtol=1e-12, atol=1e-300, err_msg=str(numbers))


ON_BETA = [
    partial(pm.Cauchy.dist, 0, 2),
    partial(pm.Laplace.dist, 0, 1),
    partial(pm.Logistic.dist, 0, 1),
    partial(pm.Gumbel.dist, 0, 1),
    partial(pm.TruncatedNormal.dist, 0, 1, upper=0.5),
    partial(pm.Triangular.dist, -2, 2, 0.3),
]
ON_THETA = [
    partial(pm.Gamma.dist, 2, 1),
    partial(pm.InverseGamma.dist, 2, 1),
    partial(pm.HalfCauchy.dist, 1),
    partial(pm.HalfStudentT.dist, 3, 1),
    partial(pm.Weibull.dist, 1.5, 1),
    partial(pm.Wald.dist, 1, 2),
    partial(pm.Beta.dist, 2, 3),
]
# Each prior is a term of its own in the density, so one graph can test two.
PAIRS = list(itertools.zip_longest(ON_BETA, ON_THETA, fillvalue=ON_BETA[0]))


@pytest.mark.parametrize(("on_beta", "on_theta"), PAIRS, ids=lambda prior: prior.func.__self__.__name__)
def test_a_common_prior_needs_no_compiling_and_has_its_graphs_gradient(on_beta, on_theta):
    priors, sampler = sampler_for(EYES, dataset("retinopathy"), {}, {"beta": on_beta(), "theta": on_theta()})
    whitening = skewed_whitening(priors)
    native = sampler.target_density(whitening).native_density(whitening)
    assert native.address == tape.tape_logp_c_function().address

    graph = sampler.backends.density.whitened_graph
    expected = InterpretedFunction([graph.z, *graph.inputs], [graph.logp, graph.gradient])
    arguments = [*sampler.density_input_values(whitening), whitening.mode, whitening.covariance_root]
    for z in points(priors.layout.size):
        for found, wanted in zip(native(z), expected(z, *arguments)):
            assert_allclose(found, wanted, rtol=1e-9)


def test_a_point_that_fails_a_priors_own_check_is_rejected():
    priors, sampler = sampler_for(
        EYES, dataset("retinopathy"), {}, {"theta": pm.Exponential.dist(pm.Normal.dist(1, 1))}
    )
    whitening = skewed_whitening(priors)._replace(covariance_root=np.eye(priors.layout.size))
    native = sampler.target_density(whitening).native_density(whitening)
    along_the_rate = np.eye(priors.layout.size)[0]
    assert np.isfinite(native(0.5 * along_the_rate)[0])
    assert native(-3 * along_the_rate)[0] == -np.inf


@pytest.mark.parametrize("options", [{}, {"frailty": "pvf"}, {"baseline": "spline"}], ids=str)
def test_a_gradient_frees_all_that_it_allocates(options):
    priors, sampler = sampler_for(EYES, dataset("retinopathy"), options, {})
    whitening = skewed_whitening(priors)
    native = sampler.target_density(whitening).native_density(whitening)
    made, freed = allocations(lambda: native(np.zeros(native.size)))
    assert made == freed > 0


@pytest.mark.parametrize(("formula", "options"), MORE_MODELS.values(), ids=MORE_MODELS)
def test_the_default_priors_need_no_compiling(formula, options):
    priors, sampler = sampler_for(formula, dataset("retinopathy"), options, {})
    whitening = skewed_whitening(priors)
    assert sampler.target_density(whitening).native_density(whitening).address == tape.tape_logp_c_function().address


def test_a_fall_back_to_compiling_is_logged_once_for_a_graph_and_names_the_op(monkeypatch, caplog):
    monkeypatch.setattr(nuts, "CompiledDensity", Mock())
    monkeypatch.setattr(density_cache, "_by_graph", OrderedDict())
    for data in two_data_sets("retinopathy"):
        priors, sampler = sampler_for(EYES, data, {}, {"beta": pm.SkewNormal.dist(alpha=2)})
        whitening = skewed_whitening(priors)
        sampler.target_density(whitening).native_density(whitening)
    ((logger, level, message),) = caplog.record_tuples
    assert (logger, level) == ("bayesfrail", logging.WARNING)
    assert re.search("operation Erf.* will compile the model first", message)
