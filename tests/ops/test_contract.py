"""What PyTensor expects of any op: checked lengths and types, forward derivatives, batching and single precision."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import PYTHON
from numpy.testing import assert_allclose
from pytensor.graph import vectorize_graph
from scipy import special

import bayesfrail as bf

OBSERVED = np.array([[0.7, 1], [2.0, 0], [1.4, 1], [3.1, 1]])
push_forward = getattr(pytensor.gradient, "pushforward", None) or pytensor.gradient.Rop


def cluster_terms(shape, theta):
    variable = bf.SharedFrailty.dist(cluster=[0, 0, 1, 1], parameters={"shape": shape, "scale": 2.0}, theta=theta)
    return pm.logp(variable, OBSERVED)


POINTWISE = {
    "log_gammaincc": bf.ops.log_gammaincc,
    "log_betainc": lambda a, x: bf.ops.log_betainc(a, 2.0, x),
    "gengamma_logsf": bf.ops.gengamma_logsf,
    "log_laplace": lambda s, theta: bf.ops.log_laplace("gamma", 2, s, theta),
}
OF_TWO_SCALARS = POINTWISE | {"SharedFrailty": lambda shape, theta: cluster_terms(shape, theta)[1]}
POINT = np.array([1.3, 0.6])


def differences(function, step=1e-5):
    return np.array([function(POINT + move) - function(POINT - move) for move in step * np.eye(2)]) / (2 * step)


@pytest.mark.parametrize(
    ("name", "mode"), [*((name, "FAST_COMPILE") for name in POINTWISE), ("log_gammaincc", "NUMBA")]
)
def test_lengths_that_differ_at_run_time_are_refused(name, mode):
    first, second = pt.dvectors("first", "second")
    value = POINTWISE[name](first, second)
    function = pytensor.function([first, second], [value, pytensor.grad(value.sum(), first)], mode=mode)
    for lengths in [(3, 2), (2, 4), (1, 3), (0, 2)]:
        with pytest.raises((AssertionError, ValueError)):
            function(*(np.full(length, 0.5) for length in lengths))


def test_matrices_of_one_size_but_other_shapes_are_refused():
    a, x = pt.dmatrices("a", "x")
    with pytest.raises((AssertionError, ValueError)):
        bf.ops.log_gammaincc(a, x).eval({a: np.ones((2, 3)), x: np.ones((3, 2))}, mode="FAST_COMPILE")


@pytest.mark.parametrize("reduce", [lambda terms, w: (terms * w).sum(), pt.dot], ids=["sum", "dot"])
def test_too_few_weights_on_the_clusters_are_refused(reduce):
    theta = pt.dscalar()
    weights = pt.dvector()
    gradient = pytensor.grad(reduce(cluster_terms(1.0, theta), weights), theta)
    with pytest.raises((AssertionError, ValueError)):
        gradient.eval({theta: 0.5, weights: np.ones(3)}, mode="FAST_COMPILE")


@pytest.mark.parametrize("name", POINTWISE)
def test_complex_arguments_are_refused(name):
    with pytest.raises(TypeError):
        POINTWISE[name](pt.zscalar(), 0.5)


@pytest.mark.parametrize("frailty", ["gamma", "invgauss", "lognormal", "pvf", "posstab", "none"])
def test_what_is_not_a_count_gives_nan(frailty):
    events = pt.as_tensor([1.9, -1.0, np.nan, np.inf, -0.5, 2.0])
    with np.errstate(invalid="ignore"):
        found = bf.ops.log_laplace(frailty, events, 1.0, 0.5).eval(mode=PYTHON)
    assert np.isnan(found[:-1]).all()
    assert found[-1] == bf.ops.log_laplace(frailty, 2, 1.0, 0.5).eval(mode=PYTHON)


@pytest.mark.parametrize("name", OF_TWO_SCALARS)
def test_forward_derivatives_are_the_differences(name):
    x = pt.dvector()
    value = OF_TWO_SCALARS[name](x[0], x[1])
    direction = np.array([0.3, -2.0])
    forward = push_forward(value, x, pt.as_tensor(direction)).eval({x: POINT}, mode=PYTHON)
    assert_allclose(forward, differences(pytensor.function([x], value, mode=PYTHON)) @ direction, rtol=1e-6)


@pytest.mark.parametrize("name", OF_TWO_SCALARS)
def test_a_hessian_is_right_where_the_cotangent_is_zero(name):
    x = pt.dvector()
    gradient = pytensor.grad((x[0] - POINT[0]) * OF_TWO_SCALARS[name](x[0], x[1]), x)
    hessian = pt.stack([pytensor.grad(gradient[k], x) for k in range(2)]).eval({x: POINT}, mode=PYTHON)
    assert_allclose(hessian, differences(pytensor.function([x], gradient, mode=PYTHON)), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", OF_TWO_SCALARS)
def test_values_and_gradients_can_be_batched(name):
    x = pt.tensor(shape=(2,), dtype="float64")
    value = OF_TWO_SCALARS[name](x[0], x[1])
    outputs = [value, pytensor.grad(value, x)]
    batch = np.array([POINT, 0.7 * POINT, 1.2 * POINT])
    batched = pytensor.function([], vectorize_graph(outputs, {x: pt.as_tensor(batch)}), mode=PYTHON)()
    one_by_one = zip(*map(pytensor.function([x], outputs, mode=PYTHON), batch))
    for found, expected in zip(batched, one_by_one):
        assert_allclose(found, expected)


@pytest.mark.parametrize("name", OF_TWO_SCALARS)
def test_single_precision_gives_the_same_gradient(name):
    def gradient(dtype):
        with pytensor.config.change_flags(floatX=dtype):
            x = pt.vector()
            return pytensor.grad(OF_TWO_SCALARS[name](x[0], x[1]), x).eval({x: POINT.astype(dtype)}, mode=PYTHON)

    assert_allclose(gradient("float32"), gradient("float64"), rtol=1e-5)


@pytest.mark.parametrize("baseline", ["weibull", "gengamma", "spline"])
def test_a_built_model_has_the_same_gradient_in_single_precision(baseline):
    def gradient(dtype):
        with pytensor.config.change_flags(floatX=dtype):
            model = bf.build_model(
                "Surv(time, status) ~ age + cluster(id)", bf.load_dataset("kidney"), baseline=baseline
            )
            return model.compile_fn(model.dlogp(), inputs=model.value_vars, mode=PYTHON)(model.initial_point())

    assert_allclose(gradient("float32"), gradient("float64"), rtol=1e-3)


def test_a_discarded_branch_leaves_the_gradient_finite():
    x = pt.dvector()
    chosen = pt.switch(x > 0, bf.ops.log_gammaincc(0.5, x), 0.0).sum()
    gradient = pytensor.grad(chosen, x).eval({x: np.array([0.0, 1.0])}, mode=PYTHON)
    assert_allclose(gradient, [0, -np.exp(-1) / np.sqrt(np.pi) / special.erfc(1)])
