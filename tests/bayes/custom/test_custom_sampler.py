"""A custom model is sampled from its own posterior, whatever it holds and whatever was sampled before it."""

import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from custom_models import OBSERVED, eyes, observe
from helpers import PYTHON, QUIET
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import bayesfrail as bf
from bayesfrail.bayes.sampling.custom_sampler import CustomSampler
from bayesfrail.bayes.sampling.geometry.whitening import Whitening
from bayesfrail.kernels import tape

TRT = eyes["trt"].to_numpy(float)
AGE = eyes["age"].to_numpy(float)
X = np.column_stack([TRT, AGE / 50, eyes["risk"] / 10])
STABILISED = pytensor.compile.Mode("py", "stabilize")  # the stage at which the predictor is rewritten
GROUP = eyes["risk"].factorize()[0]


def normal(name, *shape):
    return pm.Normal(name, shape=shape)


def a_potential_and_another_outcome():
    b = normal("b")
    pm.Potential("penalty", -(b**4))
    pm.Normal("marker", b * TRT, observed=AGE / 50)
    return b * TRT


# Each gives a predictor, and says whether the kernel takes all of it, so that a tape has no arithmetic by row.
PREDICTORS = {
    "a product and an intercept": (lambda: pm.Data("X", X) @ normal("b", 3) - normal("a") + 0.1 * TRT, True),
    "from the left, scaled": (lambda: pt.dot(normal("b", 3), X.T) * TRT / pm.LogNormal("s"), True),
    "a sum of products": (lambda: pm.Deterministic("eta", (X * normal("b", 3)).sum(axis=1)), True),
    "two lookups": (
        lambda: (
            pm.HalfNormal("sd") * normal("z", 6)[pm.Data("g", GROUP)]
            - normal("u", 2, 6)[TRT.astype(int), -1 - GROUP] * AGE / 50
        ),
        True,
    ),
    "a term twice": (lambda: (term := X @ normal("b", 3)) + term - term * TRT * normal("c") / 2, True),
    "ordered effects": (
        lambda: pm.Normal("u", transform=pm.distributions.transforms.ordered, shape=6, initval=np.arange(6) / 9)[GROUP],
        True,
    ),
    "a constant": (lambda: normal("a"), True),
    "partly non-linear": (
        lambda: normal("b") * TRT + 0.5 ** (AGE / pm.LogNormal("h", 2)) + normal("u", 6)[GROUP],
        False,
    ),
    "a product within a function": (lambda: pt.tanh(X @ normal("b", 3)), False),
    "other terms": (a_potential_and_another_outcome, False),
}


def model_of(predictor, **options):
    with pm.Model() as model:
        observe(predictor(), **{"theta": pm.Exponential("theta", 1)} | options)
    return model


def checked_density(model):
    """Check the sampled density and its gradient against PyMC's. Return its sampler and its C function."""
    sampler = CustomSampler(model, 0.9)
    target, geometry = sampler.prepare(0)
    size = len(geometry.whitening.mode)
    native = target.native_density(Whitening.linear(np.zeros(size), np.zeros((0, 0))))
    point = np.random.default_rng(1).normal(0, 0.3, size)
    initial = model.initial_point()
    parts = np.split(point, np.cumsum([value.size for value in initial.values()]))
    values = {name: part.reshape(value.shape) for (name, value), part in zip(initial.items(), parts)}
    logp = model.logp()
    gradient = pt.concatenate([part.ravel() for part in pt.grad(logp, model.value_vars)])
    expected = model.compile_fn([logp, gradient], inputs=model.value_vars, mode=PYTHON)(values)
    for found, wanted in zip(native(point), expected):
        assert_allclose(found, wanted, rtol=1e-8)
    return sampler, target, native


@pytest.mark.parametrize(("predictor", "is_linear"), PREDICTORS.values(), ids=PREDICTORS)
def test_the_density_is_the_models_and_needs_no_compiling(predictor, is_linear):
    _, target, native = checked_density(model_of(predictor))
    assert native.address == tape.tape_logp_c_function().address
    assert (len(target._tapes.tapes.initial_registers) < len(eyes)) == is_linear


def test_an_op_that_a_tape_lacks_is_compiled_quietly(caplog):
    *_, native = checked_density(model_of(lambda: pt.erf(normal("b") * TRT)))
    assert native.address != tape.tape_logp_c_function().address
    assert not caplog.text


def test_a_sparse_product_is_not_taken_for_a_dense_one():
    model = model_of(lambda: pytensor.sparse.dot(pytensor.sparse.as_sparse(sparse.csr_matrix(X)), normal("b", 3)))
    dense = model_of(lambda: X @ normal("b", 3))
    point = {"b": np.array([0.1, -0.2, 0.3]), "theta_log__": 0.0}
    assert_allclose(*(each.compile_logp(mode=STABILISED)(point) for each in (model, dense)))


def regression(covariates, rows=slice(None), sd=1.0):
    return model_of(
        lambda: covariates[rows] @ pm.Normal("b", 0, sd, shape=3), cluster=eyes["id"][rows], observed=OBSERVED[rows]
    )


def test_other_rows_share_a_density_and_other_priors_do_not():
    covariates = X.copy()
    first, *_ = checked_density(regression(covariates))
    covariates[:, 0] = 1 - TRT
    assert checked_density(regression(covariates))[0].backends is first.backends
    assert checked_density(regression(covariates, slice(100)))[0].backends is first.backends
    assert checked_density(regression(covariates, sd=2.0))[0].backends is not first.backends


def test_the_containers_are_read_for_each_sample():
    with pm.Model() as model:
        observe(normal("b") * pm.Data("x", TRT), cluster=pm.Data("id", eyes["id"]), observed=pm.Data("y", OBSERVED))
    first, *_ = checked_density(model)
    pm.set_data({"x": TRT[:90], "id": np.arange(90) % 7, "y": OBSERVED[100:190]}, model)
    assert checked_density(model)[0].backends is first.backends
    pm.set_data({"x": TRT[:80]}, model)
    with pytest.raises(AssertionError, match="one row each"):
        bf.fitbayes(model, **QUIET)


@pytest.fixture
def without_pm_sample(monkeypatch):
    monkeypatch.delattr(pm, "sample")


@pytest.mark.usefixtures("without_pm_sample")
@pytest.mark.parametrize("method", ["nuts", "importance"])
def test_an_unscaled_covariate_has_the_posterior_that_quadrature_gives(method, capfd):
    days = 365 * AGE
    with pm.Model() as model:
        observe(normal("b") * days)
    fit = bf.fitbayes(model, method=method, seed=1)
    assert (fit.pareto_k is None) == (method == "nuts")
    assert not capfd.readouterr().out
    grid = np.linspace(-2e-4, 2e-4, 401)
    cumhaz = (OBSERVED[:, 0] / 80 * np.exp(grid[:, None] * days)).reshape(len(grid), -1, 2).sum(axis=2)
    status = OBSERVED[:, 1]
    logp = grid * (days @ status) - np.log1p(cumhaz) @ (1 + status.reshape(-1, 2).sum(axis=1))
    weights = np.exp(logp - logp.max())
    mean = np.average(grid, weights=weights)
    sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    found = fit.summary().loc["b"]
    assert fit.converged
    assert abs(found["estimate"] - mean) < 5 * sd / found["ess_bulk"] ** 0.5
    assert_allclose(found["se"], sd, rtol=5 / found["ess_bulk"] ** 0.5)


@pytest.mark.usefixtures("without_pm_sample")
def test_a_second_mode_is_not_hidden():
    with pm.Model() as model:
        observe(-4 * pm.Normal("b", 0.05) ** 2 * TRT)
        pm.Potential("valley", 20 * pt.log(abs(model["b"])))
    with pytest.warns(bf.ConvergenceWarning, match="R-hat"):
        bf.fitbayes(model, chains=16, draws=100, tune=100, **QUIET)


def with_two_signs():
    """The sign of ``b`` is not identified, and its initial value lies in the valley between the two modes."""
    with pm.Model() as model:
        observe(-(normal("b") ** 2) * TRT + X @ normal("c", 3) / 100)
        pm.Potential("valley", -200 * (model["b"] ** 2 - 0.5) ** 2)
    return model


def test_both_signs_are_found_under_every_seed():
    model = with_two_signs()
    for seed in range(5):
        _, geometry = CustomSampler(model, 0.9, seed).prepare(1)
        assert sorted(np.sign(mode[0]) for mode in geometry.rival_modes) == [-1, 1]


def test_a_mode_that_no_chain_visits_is_reported():
    with pytest.warns(bf.ConvergenceWarning, match="2 modes of similar height, and the chains visited 1"):
        bf.fitbayes(with_two_signs(), chains=1, draws=100, tune=100, **QUIET)


def test_importance_sampling_refuses_what_is_not_roughly_normal():
    hierarchy = model_of(lambda: pm.Normal("u", 0, pm.HalfNormal("sd"), shape=6)[GROUP])
    discrete = model_of(lambda: pm.Bernoulli("included", 0.5) * TRT)
    for model in (with_two_signs(), hierarchy, discrete):
        with pytest.raises(ValueError, match=r"cannot sample this model: it has .* Use method='nuts'"):
            bf.fitbayes(model, method="importance", **QUIET)


def test_importance_sampling_keeps_the_deterministics_asked_for_and_refits():
    with pm.Model() as model:
        pm.Deterministic("ratio", pt.exp(normal("b")))
        observe(pm.Deterministic("eta", model["b"] * TRT))
    fit = bf.fitbayes(model, method="importance", var_names=["ratio"], draws=300, **QUIET)
    assert set(fit.idata.posterior.data_vars) == {"b", "ratio"}
    assert fit.kfold(2, **QUIET).elpd == pytest.approx(fit.kfold(2, method="nuts", **QUIET).elpd, abs=0.5)


@pytest.mark.usefixtures("without_pm_sample")
@pytest.mark.filterwarnings("ignore::bayesfrail.ConvergenceWarning")
def test_a_centred_hierarchy_has_the_groups_of_a_sample():
    labels = list("abcdef")
    with pm.Model(coords={"risk": labels}) as model:
        u = pm.Normal("u", 0, pm.HalfNormal("sd", initval=0.5), dims="risk")
        pm.Deterministic("ratio", pt.exp(u), dims="risk")
        pm.Deterministic("unwanted", u.sum())
        observe(u[pm.Data("group", GROUP)], dims="eye")
    fit = bf.fitbayes(
        model, chains=2, draws=50, tune=100, var_names=["ratio"], save_warmup=True, max_treedepth=3, **QUIET
    )
    idata = fit.idata
    for draws, length in ((idata.posterior, 50), (idata.warmup_posterior, 100)):
        assert set(draws.data_vars) == {"sd", "u", "ratio"}
        assert draws["ratio"].sizes == {"chain": 2, "draw": length, "risk": 6}
        assert list(draws["risk"].values) == labels
        assert_allclose(draws["ratio"], np.exp(draws["u"]))
    assert idata.posterior.attrs["inference_library"] == idata.observed_data.attrs["inference_library"] == "nutpie"
    assert idata.sample_stats["depth"].max() == 3
    assert_array_equal(idata.constant_data["group"], GROUP)
    assert idata.observed_data["sight"].dims == ("eye", "field")


def test_chains_do_not_start_in_the_neck_of_a_funnel():
    with pm.Model() as model:
        u = pm.Flat("u", shape=len(eyes) // 2)
        pm.Potential("hierarchy", pm.logp(pm.Normal.dist(0, pm.HalfNormal("sd")), u))
        observe(u[np.arange(len(eyes)) // 2])
    _, geometry = CustomSampler(model, 0.9).prepare(2)
    assert abs(geometry.whitening.mode[-1]) < 2  # the log of sd
