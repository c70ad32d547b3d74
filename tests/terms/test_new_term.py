"""A new kind of term takes a class and one line in a registry, and then works throughout.

``hinge(x)`` has a slope on each side of the median. ``ar1(year)`` is a first-order autoregression of fixed correlation.
"""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import PYTHON, QUIET
from numpy.testing import assert_allclose
from scipy import linalg, sparse, special, stats

import bayesfrail as bf
from bayesfrail.bayes.model.priors.model_priors import Priors
from bayesfrail.data.preparation import prepare_single_event
from bayesfrail.formula.evaluator import ExpressionEvaluator
from bayesfrail.likelihood.laplace_approximation.random_effects_design import RandomEffectsDesign
from bayesfrail.model.group_effects import GroupParameters
from bayesfrail.model.specification.build import specify_model
from bayesfrail.terms.base import RandomTerm, Term
from bayesfrail.terms.formula import TERM_FUNCTIONS
from bayesfrail.terms.precision import LevelPrecision
from bayesfrail.terms.predictor_targets import DesignColumn

RHO = 0.7


class Hinge(Term):
    function_name = "hinge"

    def fit_transform(self, data):
        self.evaluators = [ExpressionEvaluator(self.factors[0], data.arithmetic)]
        self.knot = float(self.evaluators[0].fit_transform(data.frame, data.repeats).median())
        self.columns = [DesignColumn(f"{self}[below]"), DesignColumn(f"{self}[above]")]
        return self.encode(data.frame)

    def encode(self, frame):
        distance = self.evaluators[0](frame).to_numpy() - self.knot
        return [np.minimum(distance, 0), np.maximum(distance, 0)]

    def learned_numbers(self):
        return {f"the knot of {self}": [self.knot]}


class Autoregression(RandomTerm):
    """Its levels are every year from the first to the one after the last, and its innovations have variance 1."""

    function_name = "ar1"
    new_level_variance = 1 / (1 - RHO**2)

    def fit_transform(self, data):
        self.fit_grouping(data)
        self.grouping.extend_levels(pd.RangeIndex(self.grouping.labels.min(), self.grouping.labels.max() + 2))
        diagonal = np.r_[1, np.full(self.n_levels - 2, 1 + RHO**2), 1]
        beside = np.full(self.n_levels - 1, -RHO)
        self.precision = LevelPrecision(sparse.diags_array([beside, diagonal, beside], offsets=[-1, 0, 1]))
        return self.encode(data.frame)


@pytest.fixture(scope="module", autouse=True)
def _registered():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(TERM_FUNCTIONS, "hinge", Hinge)
        patch.setitem(TERM_FUNCTIONS, "ar1", Autoregression)
        yield


N_YEARS = 80  # enough for a sparse Cholesky factor
GAP = 30  # a year without rows, as the last is too
COVARIANCE = linalg.toeplitz(RHO ** np.arange(N_YEARS)) / (1 - RHO**2)
FORMULA = "Surv(time, status) ~ x + ar1(year)"
TRUTH = {"beta": 0.5, "shape": 1.4, "scale": 10, "sd": 0.5}
OPTIONS = {"baseline": "weibull", "frailty": None, "effects": None, "delayed_entry": False, "knots": None}


def design(years, size):
    row = np.arange(len(years) * size)
    x, z = np.random.default_rng(0).normal(size=(2, len(row)))
    return pd.DataFrame({"year": np.repeat(years, size), "x": x, "z": z, "device": row % 5, "id": row // 2})


@pytest.fixture(scope="module")
def data(_registered):
    return bf.gendata(FORMULA, design(np.delete(np.arange(N_YEARS - 1), GAP), 12), TRUTH, censor_rate=0.2, seed=1)


@pytest.fixture(scope="module")
def fit(data):
    return bf.fitfrail(FORMULA, data, baseline="weibull")


def model_of(formula, data):
    return specify_model(prepare_single_event(formula, data), **OPTIONS)


def cumhaz_and_loglik(data, beta, shape, scale, effect):
    cumhaz = (data["time"] / scale) ** shape * np.exp(beta * data["x"] + effect)
    return cumhaz.to_numpy(), (data["status"] * np.log(shape * cumhaz / data["time"]) - cumhaz).sum()


def dense_laplace(data, beta, shape, scale, Z, covariance):
    """Return Laplace's approximation, the effects' mode and their covariance there, by dense algebra."""
    precision = np.linalg.inv(covariance)
    mode = np.zeros(len(precision))
    for _ in range(20):
        cumhaz, loglik = cumhaz_and_loglik(data, beta, shape, scale, Z @ mode)
        information = Z.T * cumhaz @ Z + precision
        mode += np.linalg.solve(information, Z.T @ (data["status"] - cumhaz) - precision @ mode)
    value = loglik - mode @ precision @ mode / 2 - np.linalg.slogdet(information @ covariance).logabsdet / 2
    return value, mode, np.linalg.inv(information)


def by_year(data, beta, shape, scale, sd):
    return dense_laplace(data, beta, shape, scale, np.eye(N_YEARS)[data["year"]], sd**2 * COVARIANCE)


@pytest.mark.parametrize("others", ["z", "tve(z, knots=[5])"])
def test_a_new_term_is_fitted_as_its_columns_would_be(data, others):
    distance = data["x"] - data["x"].median()
    by_hand = data.assign(below=distance.clip(upper=0), above=distance.clip(lower=0))
    new = bf.fitfrail(f"Surv(time, status) ~ {others} + hinge(x)", data)
    known = bf.fitfrail(f"Surv(time, status) ~ {others} + below + above", by_hand)
    assert_allclose(new.summary(), known.summary(), rtol=1e-8)
    assert_allclose(new.wald_test("hinge(x)").statistic, known.wald_test(["below", "above"]).statistic)


def test_a_new_term_is_saved_and_predicts_with_what_it_learned(data, tmp_path, monkeypatch):
    fit = bf.fitfrail("Surv(time, status) ~ hinge(x)", data, baseline="weibull")
    fit.save(tmp_path / "fit.nc")
    below, above, shape, scale = fit.summary()["estimate"]
    found = bf.load(tmp_path / "fit.nc").predict({"x": data["x"].median() + np.array([-1, 2])}, times=5)
    assert_allclose(found["estimate"], np.exp(-((5 / scale) ** shape) * np.exp([-below, 2 * above])))

    monkeypatch.setattr(Hinge, "learned_numbers", lambda self: {f"the knot of {self}": [self.knot + 1]})
    with pytest.raises(ValueError, match=r"other numbers for the knot of hinge\(x\)"):
        bf.load(tmp_path / "fit.nc")


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("z:hinge(x)", r"hinge\(\) stands alone"),
        ("hinge(x, z)", "takes one column"),
        ("ar1(hinge(x))", r"not hinge\(\)"),
        ("(hinge(x) | year)", "Cannot read a group term"),
        ("x; shape ~ hinge(x)", "takes 1 or covariates"),
        ("ar1(year) + (1 | year)", "cannot be told apart"),
    ],
)
def test_a_new_term_is_refused_where_it_does_not_belong(data, right, message):
    with pytest.raises(ValueError, match=message):
        bf.fitfrail(f"Surv(time, status) ~ {right}", data, baseline="weibull")


def test_the_classical_tools_refuse_a_new_term(data):
    with pytest.raises(ValueError, match=r"takes no hinge\(\)"):
        bf.kaplan_meier("Surv(time, status) ~ hinge(x)", data)


def test_correlated_levels_are_fitted_by_laplaces_approximation(fit, data):
    """Integrating the term out as a frailty, or correcting it by quadrature, would give another log-likelihood."""
    table = fit.summary()
    estimate = table["estimate"].to_numpy()
    assert list(table.index) == ["beta[x]", "shape", "scale", "sd[1|year]"]
    value, mode, covariance = by_year(data, *estimate)
    assert_allclose(fit.loglik, value, rtol=1e-10)
    for step in 1e-3 * np.diag(table["se"]):
        assert abs(by_year(data, *estimate + step)[0] - by_year(data, *estimate - step)[0]) < 1e-5
    effects = fit.group_effects()
    assert list(effects["level"]) == list(range(N_YEARS))
    assert_allclose(effects["estimate"], mode, atol=1e-7)
    assert_allclose(effects["upper"] - mode, special.ndtri(0.975) * np.sqrt(covariance.diagonal()), rtol=1e-4)


def test_correlated_levels_go_with_a_crossed_group_term(data):
    fixed = {"beta": 0.5, "shape": 1.4, "scale": 10, "sd[z|device]": 0.02, "sd[1|year]": 0.5}
    fit = bf.fitfrail(f"{FORMULA} + (0 + z | device)", data, baseline="weibull", fixed=fixed)
    Z = np.hstack([np.eye(N_YEARS)[data["year"]], np.eye(5)[data["device"]] * data[["z"]].to_numpy()])
    value, *_ = dense_laplace(data, 0.5, 1.4, 10, Z, linalg.block_diag(0.5**2 * COVARIANCE, 0.02**2 * np.eye(5)))
    assert_allclose(fit.loglik, value, atol=1e-4)  # quadrature corrects the slopes, by less than this


def test_an_independent_intercept_is_integrated_out_in_place_of_a_finer_correlated_one(data):
    groups = model_of(f"{FORMULA} + (1 | device)", data).groups
    assert str(groups.integrated_term) == "(1 | device)"


def test_independent_levels_are_not_nested_in_correlated_ones(data):
    complete = data[data["year"] < GAP]
    inner = bf.fitfrail("Surv(time, status) ~ (1 | year)", complete, baseline="weibull")
    with pytest.raises(ValueError, match="not nested"):
        bf.lrtest(inner, bf.fitfrail(FORMULA, complete, baseline="weibull"))


def test_the_cholesky_factor_stays_sparse_for_many_levels():
    model = model_of(FORMULA, design(np.arange(20_000), 1).assign(time=1 + np.arange(20_000) / 7, status=1))
    pattern = RandomEffectsDesign(model.groups, model.data.rows, model.data.cluster).pattern
    assert len(pattern.row_indices) < 3 * pattern.size


def test_a_known_level_is_predicted_from_its_neighbours_and_a_new_one_from_the_terms_rule(fit, data):
    _, shape, scale, sd = estimate = fit.summary()["estimate"]
    _, mode, _ = by_year(data, *estimate)
    years = [3, GAP, N_YEARS - 1]
    found = fit.predict({"x": 0, "year": [*years, 500]}, times=5, conditional=True)["estimate"]
    nodes, weights = special.roots_hermitenorm(60)
    survival = np.exp(-((5 / scale) ** shape) * np.exp([*mode[years], *sd / np.sqrt(1 - RHO**2) * nodes]))
    assert_allclose(found, [*survival[:3], np.average(survival[3:], weights=weights)], rtol=1e-6)


def test_correlated_levels_are_saved_and_loaded(fit, tmp_path, monkeypatch):
    fit.save(tmp_path / "fit.nc")
    for restored in (bf.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(restored.group_effects(), fit.group_effects())

    monkeypatch.setitem(globals(), "RHO", 0.5)
    with pytest.raises(ValueError, match=r"the precision of ar1\(year\) has changed"):
        bf.load(tmp_path / "fit.nc")


def assert_has_covariance(draws):
    """Whitened, the draws of the standardised effects must be independent standard normals."""
    whitened = linalg.solve_triangular(np.linalg.cholesky(COVARIANCE), np.transpose(draws), lower=True)
    assert stats.kstest(whitened.ravel(), "norm").pvalue > 1e-3
    assert_allclose(np.cov(whitened), np.eye(N_YEARS), atol=6 / np.sqrt(len(draws)))


def test_simulated_effects_have_the_terms_covariance(data):
    values = GroupParameters(np.full((20_000, 1), 0.5), np.zeros((20_000, 0)), np.zeros((20_000, 0)))
    drawn = model_of(FORMULA, data).groups.draw_new_effects(values, np.random.default_rng(1))
    assert_has_covariance(drawn.effects / 0.5)


def test_draws_from_the_prior_have_the_terms_covariance(data):
    priors = Priors(model_of(FORMULA, data), None)
    rng = np.random.default_rng(1)
    drawn = [priors.draw(rng).groups for _ in range(300)]
    assert_has_covariance([(groups.effects / groups.sd)[0] for groups in drawn])
    assert_has_covariance(pm.draw(bf.build_model(FORMULA, data)["1|year_deviate"], 300, random_seed=1, mode=PYTHON))


def test_the_pymc_model_has_the_terms_density(data):
    model = bf.build_model(FORMULA, data, baseline="weibull")
    standardized = np.random.default_rng(1).normal(size=N_YEARS)
    point = model.initial_point() | {"1|year_deviate": standardized}
    terms = [model.logp([model[name]]) for name in ("1|year_deviate", "outcome")]
    reported = model.replace_rvs_by_values([model[name].sum() for name in ("beta", "shape", "scale", "sd")])
    function = model.compile_fn([*terms, *reported], inputs=model.value_vars, mode=PYTHON, on_unused_input="ignore")
    prior, likelihood, beta, shape, scale, sd = function(point)
    assert_allclose(prior, stats.multivariate_normal(cov=COVARIANCE).logpdf(standardized))
    assert_allclose(likelihood, cumhaz_and_loglik(data, beta, shape, scale, sd * standardized[data["year"]])[1])


def test_correlated_levels_are_sampled(fit, data, tmp_path):
    posterior = bf.fitbayes(FORMULA, data, baseline="weibull", **QUIET)
    table = fit.summary()
    assert ((posterior.summary()["estimate"] - table["estimate"]).abs() < 0.4 * table["se"]).all()
    posterior.save(tmp_path / "fit.nc")
    effects = bf.load(tmp_path / "fit.nc").group_effects()
    assert_allclose(effects["estimate"], fit.group_effects()["estimate"], atol=0.1)


def test_a_precision_is_reordered_to_keep_its_factor_sparse_and_gives_its_inverse_as_covariance():
    hub = sparse.coo_array((np.full(49, -0.1), (np.zeros(49, int), np.arange(1, 50))), (50, 50))
    precision = LevelPrecision(hub + hub.T + sparse.diags_array(1 + np.arange(50) / 50))
    root = precision.correlate(np.eye(50))
    assert precision.elimination_position[0] >= 48
    assert_allclose(root.T @ root, np.linalg.inv(precision.matrix.toarray()), atol=1e-12)


@pytest.mark.parametrize("matrix", [[[1, -1], [-1, 1]], [[1, 2], [2, 1]], [[0, 1], [1, 0]]])
def test_a_precision_must_be_positive_definite(matrix):
    with pytest.raises(ValueError, match="positive definite"):
        LevelPrecision(sparse.csc_array(np.array(matrix)))
