"""The density that is sampled is the posterior of the ``pm.Model`` that users are shown."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytest
from helpers import EYES, PYTHON, dataset
from numpy.testing import assert_allclose
from scipy import stats

import bayesfrail as bf
from bayesfrail.bayes.api import specify_parametric_model
from bayesfrail.bayes.model.priors.model_priors import Priors
from bayesfrail.bayes.sampling.geometry.whitening import Whitening
from bayesfrail.bayes.sampling.sampler import Sampler
from bayesfrail.kernels import tape
from bayesfrail.ops.interpreter import InterpretedFunction

DEFAULTS = {"baseline": "weibull", "frailty": None, "effects": None, "delayed_entry": False, "knots": None}
STRATIFIED = f"{EYES} + age + strata(type)"
IN_GROUPS = "Surv(time, status) ~ trt"
VISITS = "Interval(lower, upper) ~ x + cluster(family)"
ENTRY = "Surv(entry, exit, status) ~ x + cluster(family)"

# Each is a formula, a data set, the model's options and the user's priors.
CASES = {
    "default": (EYES, "retinopathy", {}, {}),
    "an index as theta": (EYES, "retinopathy", {"frailty": "pvf"}, {}),
    "spline": (EYES, "retinopathy", {"baseline": "spline"}, {}),
    "intervals": (VISITS, "sim_visits", {}, {}),
    "counts and delayed entry": (ENTRY, "sim_entry", {"delayed_entry": True, "weights": "count"}, {}),
    "one stratum's level": (
        STRATIFIED,
        "retinopathy",
        {"baseline": "gompertz", "effects": "aft"},
        {"rate[adult]": pm.LogNormal.dist(-4, 2)},
    ),
    "one coefficient": (
        f"{EYES} + age",
        "retinopathy",
        {"baseline": "genf.orig"},
        {"beta[age]": pm.HalfNormal.dist(1)},
    ),
    "steps": (STRATIFIED, "retinopathy", {"baseline": "spline"}, {"step": pm.StudentT.dist(3, sigma=0.3)}),
    "independent rates": (
        "Surv(time, status) ~ 1",
        "veteran",
        {"baseline": "piecewise"},
        {"rate": pm.Gamma.dist(1, 9)},
    ),
    "a vector of one prior": (EYES, "retinopathy", {}, {"theta": pm.Exponential.dist([1.0])}),
    "a vector of priors by knot and stratum": (
        STRATIFIED,
        "retinopathy",
        {"baseline": "piecewise", "knots": 2},
        {"step": pm.Normal.dist(0, [0.1, 0.2, 0.3, 0.4])},
    ),
    "a vector of compound priors": (
        STRATIFIED,
        "retinopathy",
        {"baseline": "piecewise", "knots": 2},
        {"step": pm.Truncated.dist(pm.Laplace.dist(0, [0.1, 0.2, 0.3, 0.4]), lower=-2, upper=2)},
    ),
    "a hierarchy": (
        f"{EYES} + age",
        "retinopathy",
        {},
        {
            "beta": pm.StudentT.dist(4, mu=pm.Normal.dist(0, 0.1), sigma=pm.HalfNormal.dist(0.1)),
            "theta": pm.LogNormal.dist(0, pm.HalfNormal.dist(pm.Exponential.dist(1))),
        },
    ),
    "fixed values": (STRATIFIED, "retinopathy", {"fixed": {"beta[age]": 0.01, "scale[adult]": 60, "theta": 0.5}}, {}),
    "theta truncated": (EYES, "retinopathy", {}, {"theta": pm.Truncated.dist(pm.LogNormal.dist(0, 1), upper=5)}),
    "no knots": (EYES, "retinopathy", {"baseline": "piecewise", "knots": 0}, {}),
    "theta within bounds": (EYES, "retinopathy", {}, {"theta": pm.Uniform.dist(0.5, 2)}),
    "recurrent events": ("Surv(start, stop, status) ~ treat + cluster(id)", "cgd", {}, {}),
    "an integrated intercept": (f"{IN_GROUPS} + (1 | laser)", "retinopathy", {}, {}),
    "a group term above clusters": (f"{EYES} + (1 | type)", "retinopathy", {}, {}),
    "nested slopes": (f"{IN_GROUPS} + (1 + trt | laser/type)", "retinopathy", {"effects": "aft"}, {}),
    "three correlated effects, and a crossed term": (
        f"{IN_GROUPS} + (1 + trt + age | laser) + (0 + trt | type)",
        "retinopathy",
        {},
        {"cor": pm.LKJCorr.dist(n=3, eta=1.5)},
    ),
    "group parameters fixed and given": (
        f"{IN_GROUPS} + (1 + trt | laser) + (1 | type:eye)",
        "retinopathy",
        {"fixed": {"sd[trt|laser]": 0.3}},
        {"cor[1,trt|laser]": pm.Uniform.dist(-1, 1), "sd[1|laser]": pm.HalfNormal.dist(1)},
    ),
    "a hierarchy beside groups": (
        f"{EYES} + age + (1 | laser)",
        "retinopathy",
        {},
        {"beta": pm.Normal.dist(0, pm.HalfNormal.dist(1))},
    ),
}
UNTRACEABLE = {
    "a prior with a special function": (EYES, "retinopathy", {}, {"beta": pm.SkewNormal.dist(alpha=2)}),
    "that and groups": (f"{EYES} + (1 | type)", "retinopathy", {}, {"beta": pm.SkewNormal.dist(alpha=2)}),
}
TWO_EVENTS = {
    name: f"Surv(time, (status == 1) & (laser == '{name}')) ~ trt + cluster(id)" for name in ("argon", "xenon")
}
# The kinds of model that CASES lacks, as formulas and options for the retinopathy data.
MORE_MODELS = {
    "two events": (TWO_EVENTS, {}),
    "two baselines": (TWO_EVENTS, {"baseline": {"argon": "gompertz", "xenon": "spline"}}),
    "a cure and an offset": (f"{EYES} + offset(age / 100); cure ~ trt", {}),
    "covariates on the shape": (f"{EYES}; shape ~ age", {"effects": "aft"}),
    "a time-varying effect": (f"{EYES} + tve(age, knots=[20])", {"frailty": "lognormal"}),
}


def two_data_sets(name):
    """The second has other rows and is on other scales, so every number that depends on the data differs."""
    data = dataset(name)
    if "family" in data:
        data = data.assign(count=1 + data["family"] % 3)
    other = data.iloc[len(data) // 4 :].copy()
    for column in {"time", "start", "stop", "entry", "exit", "lower", "upper", "x", "age", "trt"} & set(data):
        other[column] = 1.7 * other[column]
    return data, other


def sampler_for(formula, data, options, priors):
    chosen = Priors(specify_parametric_model(formula, data, **DEFAULTS | options), priors)
    return chosen, Sampler(chosen)


def skewed_whitening(priors):
    """Near the data, with axes that mix the variables, and with evidence of any group effects."""
    starts, units = zip(*(variable.start_and_scale() for variable in priors.free_variables))
    size = priors.layout.size
    dense = size - priors.model.groups.n_effects
    rng = np.random.default_rng(0)
    root = np.concatenate(units)[:dense, None] * (np.eye(dense) + rng.normal(0, 0.1, (dense, dense)))
    by_coordinate = {"softplus_scale": 0.4, "log_unit": 0.0, "information": 9.0, "precision_times_mean": 0.3}
    whitening = Whitening(
        np.concatenate(starts), root, **{name: np.full(size, value) for name, value in by_coordinate.items()}
    )
    if dense == size:
        return whitening
    _, found = Sampler(priors)._main_mode
    return found._replace(covariance_root=0.3 * found.covariance_root, log_unit=found.log_unit - 0.1)


def differences(function, z, step=1e-5):
    return np.array([function(z + move) - function(z - move) for move in step * np.eye(len(z))]) / (2 * step)


def points(size):
    return np.random.default_rng(1).normal(0, 0.1, (3, size))


def log_posterior_in_z(model, priors, sampler, whitening, step=1e-5):
    """At ``points``: the model's own density of its variables, times the Jacobian of the map from ``z``."""
    logp = model.compile_fn(model.logp(jacobian=False), inputs=model.value_vars, mode=PYTHON)
    moves = step * np.eye(priors.layout.size)
    found = []
    for z in points(priors.layout.size):
        (values,), ahead, behind = (sampler.constrained_values(at, whitening) for at in (z[None], z + moves, z - moves))
        point = {}
        for name, value in priors.layout.split(values).items():
            transform = model.rvs_to_transforms[model[name]]
            if transform is not None:
                value = transform.forward(value, *model[name].owner.inputs).eval(mode=PYTHON)
            point[model.rvs_to_values[model[name]].name] = value
        found.append(logp(point) + np.linalg.slogdet((ahead - behind) / (2 * step)).logabsdet)
    return np.array(found)


class Prepared(NamedTuple):
    """The samplers of a case's two data sets, with the second's whitening and its model's ``log_posterior_in_z``."""

    earlier: Sampler
    sampler: Sampler
    whitening: Whitening
    expected: np.ndarray


@cache
def prepared(case):
    """There are more cases than the package caches graphs, so each is kept here for all its tests."""
    formula, name, options, given = (CASES | UNTRACEABLE)[case]
    first, second = two_data_sets(name)
    _, earlier = sampler_for(formula, first, options, given)
    priors, sampler = sampler_for(formula, second, options, given)
    whitening = skewed_whitening(priors)
    model = bf.build_model(formula, second, priors=given, **options)
    return Prepared(earlier, sampler, whitening, log_posterior_in_z(model, priors, sampler, whitening))


@pytest.mark.parametrize("case", CASES)
def test_a_graph_derived_from_one_data_set_has_the_posterior_of_another(case):
    earlier, sampler, whitening, expected = prepared(case)
    assert sampler.backends is earlier.backends

    density = sampler.backends.density
    graph = density.whitened_graph
    arguments = [*sampler.density_input_values(whitening), *density.linear_map_inputs(whitening.linear_map())]
    logp = InterpretedFunction([graph.z, *graph.inputs], [graph.logp])
    size = len(whitening.mode)
    gaps = [logp(z, *arguments)[0] for z in points(size)] - expected
    linear = whitening.unwhiten(np.eye(size)) - whitening.mode
    assert_allclose(gaps, -np.linalg.slogdet(linear).logabsdet, rtol=0, atol=1e-6)


@pytest.fixture(scope="module", params=CASES | UNTRACEABLE)
def compiled(request):
    """The density as a C function of z, the model's own at some points, and those points."""
    _, sampler, whitening, expected = prepared(request.param)
    native = sampler.target_density(whitening).native_density(whitening)
    assert (native.address == tape.tape_logp_c_function().address) == (request.param in CASES)
    return native, expected, points(native.size)


def test_the_compiled_value_is_the_models(compiled):
    function, expected, some = compiled
    assert np.ptp([function(z)[0] for z in some] - expected) < 1e-6


def test_the_compiled_gradient_is_that_of_the_compiled_value(compiled):
    function, _, some = compiled
    for z in some:
        assert_allclose(function(z)[1], differences(lambda at: function(at)[0], z), rtol=1e-5, atol=1e-5)


def test_the_compiled_density_rejects_a_point_where_it_overflows(compiled):
    function, _, some = compiled
    assert function(np.full(some.shape[1], 1e200))[0] == -np.inf


@pytest.mark.parametrize("case", ["default", "counts and delayed entry"])
def test_a_gradient_takes_one_pass_over_the_rows_and_does_no_other_work_on_them(case):
    sampler, _, whitening, _ = prepared(case)
    density = sampler.backends.density
    graph = pm.pytensorf.compile(
        [density.point, *density.inputs], [density.logp, density.gradient], mode="FAST_COMPILE"
    )
    arguments = dict(zip(graph.maker.fgraph.inputs[1:], sampler.density_input_values(whitening)))
    large = {variable for variable, value in arguments.items() if value.size >= 100}
    readers = [type(node.op).__name__ for node in graph.maker.fgraph.apply_nodes if large & set(node.inputs)]
    assert [name for name in readers if name not in ("Assert", "CheckLength", "Shape", "Shape_i")] == [
        "ClusterLikelihoodOp"
    ]


@pytest.mark.parametrize(
    "change",
    [
        {"options": {"effects": "aft"}},
        {"options": {"frailty": "invgauss"}},
        {"priors": {"theta": pm.Exponential.dist(1)}},
        {"formula": f"{EYES} + age"},
    ],
    ids=str,
)
def test_another_model_has_another_graph(change):
    plain = {"formula": EYES, "data": dataset("retinopathy"), "options": {}, "priors": {}}
    assert sampler_for(**plain | change)[1].backends is not sampler_for(**plain)[1].backends


def test_a_users_prior_with_other_numbers_has_another_graph():
    eyes = dataset("retinopathy")
    one, same, other = (sampler_for(EYES, eyes, {}, {"beta": pm.Normal.dist(0, sd)})[1].backends for sd in (1, 1, 2))
    assert one is same
    assert one is not other


def test_a_vector_of_priors_follows_the_order_of_the_labels():
    formula, name, options, given = CASES["a vector of priors by knot and stratum"]
    model = bf.build_model(formula, dataset(name), priors=given, **options)
    draws = pm.draw(model["step"], 2000, random_seed=1, mode=PYTHON)
    assert_allclose(draws.std(axis=0), [[0.1, 0.2], [0.3, 0.4]], rtol=0.1)


def test_a_graph_is_in_double_precision_whatever_pytensor_is_set_to():
    with pytensor.config.change_flags(floatX="float32"):
        priors, sampler = sampler_for(
            f"{EYES} + age + risk", dataset("retinopathy"), {}, {"beta": pm.Normal.dist(0, 3)}
        )
        arguments = sampler.density_input_values(skewed_whitening(priors))
    density = sampler.backends.density
    logp, gradient = InterpretedFunction([density.point, *density.inputs], [density.logp, density.gradient])(
        np.zeros(priors.layout.size), *arguments
    )
    assert np.isfinite(logp)
    assert gradient.dtype == np.float64


@pytest.mark.parametrize("case", ["default", "one stratum's level"])
def test_calibration_draws_its_truths_from_the_models_prior(case):
    formula, name, options, given = CASES[case]
    priors = Priors(specify_parametric_model(formula, dataset(name), **DEFAULTS | options), given)
    model = bf.build_model(formula, dataset(name), priors=given, **options)
    rng = np.random.default_rng(1)
    ours = np.vstack([priors.model.to_centred(priors.draw(rng)) for _ in range(200)])
    drawn = pm.draw([model[block.name] for block in priors.layout], 2000, random_seed=1, mode=PYTHON)
    named = {block.name: values for block, values in zip(priors.layout, drawn)}
    theirs = priors.model.to_centred(priors.parameters_from_draws(priors.layout.join(named, (2000,))))
    assert stats.ks_2samp(ours, theirs).pvalue.min() > 0.01 / priors.layout.size
