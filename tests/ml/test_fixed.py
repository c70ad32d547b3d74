"""Parameters held at values, under maximum likelihood."""

import numpy as np
import pytest
from helpers import EYES, FLEXIBLE, LAWS, SIMULATED, eyes_fit, simulate
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayesfrail as bf
from bayesfrail.cli import main

TWO = "Surv(time, status) ~ trt + risk + cluster(id)"
ESTIMATORS = [
    {"baseline": "weibull"},
    {"baseline": "gompertz", "effects": "aft"},
    {"baseline": "spline"},
    {"frailty": "none"},
    {"frailty": "none", "sampling_weights": "age"},
    {},
]


@pytest.fixture(scope="module")
def eyes():
    return bf.load_dataset("retinopathy")


def weibull_gamma_loglik(eyes, beta, shape, scale, theta):
    cumhaz = (eyes["time"] / scale) ** shape * np.exp(beta * eyes["trt"])
    sums = eyes.assign(cumhaz=cumhaz).groupby("id")[["status", "cumhaz"]].sum()
    frailty = (sums["status"] == 2) * np.log1p(theta) - (1 / theta + sums["status"]) * np.log1p(theta * sums["cumhaz"])
    return (eyes["status"] * np.log(cumhaz * shape / eyes["time"])).sum() + frailty.sum()


def test_a_weibull_of_shape_one_is_the_exponential(eyes):
    held = bf.fitfrail(EYES, eyes, baseline="weibull", fixed={"shape": 1})
    exponential = bf.fitfrail(EYES, eyes, baseline="exponential")
    assert_allclose([held.loglik, held.aic, held.bic], [exponential.loglik, exponential.aic, exponential.bic])
    rows = ["beta[trt]", "theta"]
    assert_allclose(held.summary().loc[rows], exponential.summary().loc[rows], rtol=1e-3)
    assert held.summary().loc["shape"].tolist() == [1, 0, 1, 1]
    assert_allclose(held.predict({"trt": [1]}, times=40), exponential.predict({"trt": [1]}, times=40), rtol=1e-4)


@pytest.mark.parametrize("options", ESTIMATORS, ids=str)
def test_a_fixed_coefficient_is_an_offset(eyes, options):
    held = bf.fitfrail(TWO, eyes, fixed={"beta[risk]": 0.1}, **options)
    offset = bf.fitfrail("Surv(time, status) ~ trt + offset(0.1 * risk) + cluster(id)", eyes, **options)
    assert_allclose(held.loglik, offset.loglik, rtol=1e-9)
    assert_allclose(held.summary().drop("beta[risk]"), offset.summary(), rtol=2e-3, atol=1e-9)
    new = {"trt": [1], "risk": [9]}
    assert_allclose(held.predict(new, times=30), offset.predict(new, times=30), rtol=1e-3)
    assert_allclose(held.wald_test().statistic, offset.wald_test().statistic, rtol=1e-3)
    assert np.isnan(held.coefficients().loc["beta[risk]", "pvalue"])


@pytest.mark.parametrize("fixed", [{"scale": 60.0}, {"theta": 0.3}, {"scale": 90.0, "beta[trt]": -0.5}], ids=str)
def test_the_maximum_is_that_of_the_likelihood_written_by_hand(eyes, fixed):
    fit = bf.fitfrail(EYES, eyes, baseline="weibull", fixed=fixed)
    start = {"beta[trt]": -1.0, "shape": 1.0, "scale": 70.0, "theta": 1.0}
    free = [label for label in start if label not in fixed]

    def loss(factors):
        values = start | {label: start[label] * np.exp(x) for label, x in zip(free, factors)} | fixed
        return -weibull_gamma_loglik(eyes, *values.values())

    best = optimize.minimize(loss, np.zeros(len(free)))
    assert_allclose(fit.loglik, -best.fun, rtol=1e-9)
    assert_allclose(fit.summary().loc[free, "estimate"], [start[k] for k in free] * np.exp(best.x), rtol=1e-4)


@pytest.mark.parametrize("effects", ["ph", "aft"])
@pytest.mark.parametrize("baseline", [*LAWS, *FLEXIBLE])
def test_each_parameter_held_at_its_estimate_gives_the_conditional_errors(baseline, effects):
    law = bf.lifetime(baseline, **LAWS[baseline]) if baseline in LAWS else bf.lifetime("weibull", **LAWS["weibull"])
    data = simulate(1000, baseline=law, effects=effects, frailty="none")
    options = {"baseline": baseline, "effects": effects} | ({"knots": 1} if baseline in FLEXIBLE else {})
    formula = "Surv(time, status) ~ I(Z1 + 0.5)"
    full = bf.fitfrail(formula, data, **options)
    estimate = full.summary()["estimate"]
    for label in estimate.index[estimate != 0]:
        held = bf.fitfrail(formula, data, fixed={label: estimate[label]}, **options)
        vcov = full.vcov()
        conditional = np.diag(vcov) - vcov[label] ** 2 / vcov.loc[label, label]
        assert_allclose(held.loglik, full.loglik, rtol=1e-9)
        assert_allclose(held.summary()["se"].drop(label), np.sqrt(conditional.drop(label)), rtol=5e-3, atol=1e-9)


@pytest.mark.parametrize("engine", ["nonparametric", "score"])
def test_theta_held_at_its_estimate_leaves_the_coefficients(eyes, engine):
    full = eyes_fit(engine).summary()["estimate"]
    held = bf.fitfrail(EYES, eyes, method=eyes_fit(engine).method, fixed={"theta": full["theta"]})
    assert_allclose(held.summary()["estimate"], full, rtol=1e-5)
    assert not held.on_boundary
    assert_allclose(held.kendall_tau(), full["theta"] / (full["theta"] + 2))


def test_theta_held_at_an_end_of_its_interval_is_just_significant(eyes):
    full = eyes_fit("nonparametric")
    held = bf.fitfrail(EYES, eyes, fixed={"theta": full.summary().loc["theta", "upper"]})
    assert_allclose(bf.lrtest(held, full).pvalue, 0.05, rtol=1e-2)


def test_theta_held_at_no_frailty_is_tested_on_the_boundary(eyes):
    full = eyes_fit("weibull")
    test = bf.lrtest(bf.fitfrail(EYES, eyes, baseline="weibull", fixed={"theta": 0}), full)
    assert_allclose(test.statistic, full.frailty_test().statistic)
    assert_allclose(test.pvalue, stats.chi2.sf(test.statistic, 1) / 2)


def test_a_value_that_only_the_larger_model_fixes_is_not_nested(eyes):
    large = bf.fitfrail(TWO, eyes, baseline="weibull", fixed={"shape": 0.9})
    with pytest.raises(ValueError, match="only the larger fixes shape"):
        bf.lrtest(bf.fitfrail(EYES, eyes, baseline="weibull", fixed={"shape": 1}), large)


def test_with_everything_fixed_the_likelihood_is_at_that_point(eyes):
    fit = bf.fitfrail(EYES, eyes, baseline="weibull", fixed={"beta": -1, "shape": 0.9, "scale": 70, "theta": 0.5})
    assert fit.converged
    assert fit.n_parameters == 0
    assert_allclose(fit.loglik, weibull_gamma_loglik(eyes, -1, 0.9, 70, 0.5))


def test_one_stratums_parameter_can_be_fixed(eyes):
    fit = bf.fitfrail("Surv(time, status) ~ strata(type)", eyes, baseline="weibull", fixed={"shape[adult]": 1})
    adults = eyes[eyes["type"] == "adult"]
    assert_allclose(fit.summary().loc["scale[adult]", "estimate"], adults["time"].sum() / adults["status"].sum())
    assert fit.summary().loc["shape[juvenile]", "se"] > 0


@pytest.mark.parametrize(
    "options",
    [{"baseline": "weibull", "fixed": {"scale": 60, "theta": 0.4}}, {"fixed": {"beta[risk]": 0.1}}],
    ids=str,
)
def test_a_saved_fit_keeps_what_was_fixed(eyes, tmp_path, options):
    fit = bf.fitfrail(TWO, eyes, **options)
    fit.save(tmp_path / "fit.nc")
    loaded = bf.load(tmp_path / "fit.nc")
    assert loaded.fixed == options["fixed"]
    assert repr(loaded) == repr(fit)
    assert_allclose(loaded.predict(eyes[:2], times=30), fit.predict(eyes[:2], times=30), rtol=1e-7)


def test_the_bootstrap_holds_them_too():
    fit = bf.fitfrail(SIMULATED, simulate(), baseline="weibull", fixed={"scale": 3.1})
    assert (fit.bootstrap(3, seed=1, progress=False).estimates["scale"] == 3.1).all()


def test_the_command_line_takes_several(eyes, tmp_path, capsys):
    eyes.to_csv(tmp_path / "eyes.csv", index=False)
    options = ["--baseline", "weibull", "--fixed", "shape=1", "--fixed", "theta=0.5"]
    main(["fit", str(tmp_path / "eyes.csv"), EYES, "--ml", *options])
    assert "Fixed, not estimated: shape, theta." in capsys.readouterr().out


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        ({"shap": 1}, "Did you mean 'shape'"),
        ({"shape": 0}, "must be positive"),
        ({"theta": -1}, "0 or more"),
        ({"shape": np.nan}, "finite number"),
        ({"shape": "1"}, "finite number"),
        ({"beta": [1, 2]}, "finite number"),
        (["shape"], "must be a dict"),
    ],
)
def test_bad_values_are_refused(eyes, fixed, message):
    with pytest.raises(ValueError, match=message):
        bf.fitfrail(EYES, eyes, baseline="weibull", fixed=fixed)
