"""Cure models by maximum likelihood: the likelihood, its edges, and what is refused."""

import numpy as np
import pytest
from cure_oracle import FORMULA, RIGHT, TRUTH, Oracle, design, families
from helpers import dataset, reference
from numpy.testing import assert_allclose
from scipy import stats

import bayesfrail as bf

WEIBULL = {"baseline": "weibull"}
LATE = f"Surv(entry, time, status) ~ {RIGHT}"
VISITS = f"Interval(lower, upper) ~ {RIGHT}"
SIZES = (1, 2, 3, 5, 9, 20) * 10
BLIND = pytest.mark.filterwarnings("ignore:Follow-up is too short")


def late_entrants():
    rows = design(SIZES)
    rows["entry"] = np.random.default_rng(1).uniform(-0.5, 2, len(rows)).clip(0)
    return bf.gendata(LATE, rows, TRUTH, censoring=stats.uniform(1, 14), delayed_entry=True, seed=2)


def at_visits():
    visits = [0.5, 1, 2, 4, 7, 11, 16]
    return bf.gendata(VISITS, design(SIZES), TRUTH, visits=visits, censoring=stats.uniform(2, 20), seed=3)


RESPONSES = {
    "right": (FORMULA, lambda: families(SIZES), {}),
    "entry": (LATE, late_entrants, {"delayed_entry": True}),
    "interval": (VISITS, at_visits, {}),
}


def assert_exact_gradient(fit):
    """A little way from the estimate, where the gradient is not 0."""
    objective = fit._inference.estimator.objective
    x = fit._inference.estimate.maximum.x + 0.05
    steps = 1e-5 * np.eye(len(x))
    differences = [(objective(x + step)[0] - objective(x - step)[0]) / 2e-5 for step in steps]
    assert_allclose(objective(x)[1], differences, rtol=1e-6, atol=1e-5)


@BLIND
@pytest.mark.parametrize("case", reference("cure"), ids=lambda case: case["id"])
def test_a_fit_has_the_reference_estimates(case):
    fit = bf.fitfrail(case["formula"], dataset(case["data"]), **case["options"])
    table = fit.summary()
    for name, (value, se) in case["params"].items():
        assert_allclose(table.loc[name, "estimate"], value, rtol=0, atol=case["tolerance"] * se, err_msg=name)
        assert_allclose(table.loc[name, "se"], se, rtol=case["se_rtol"], err_msg=name)
    assert_allclose(fit.loglik, case["loglik"], rtol=0, atol=case["loglik_atol"])


@pytest.mark.parametrize("response", RESPONSES)
@pytest.mark.parametrize("effects", ["ph", "aft"])
@pytest.mark.parametrize("frailty", ["none", "gamma", "invgauss", "lognormal"])
def test_the_likelihood_is_the_plain_integral_and_has_its_gradient(frailty, effects, response):
    formula, make, options = RESPONSES[response]
    data = make()
    fit = bf.fitfrail(formula, data, frailty=frailty, effects=effects, **WEIBULL, **options)
    oracle = Oracle(dict(fit.summary()["estimate"]), frailty, effects)
    assert_allclose(fit.loglik, oracle.terms(data).sum(), rtol=0, atol=1e-7)
    assert_exact_gradient(fit)


@BLIND
@pytest.mark.parametrize(
    ("formula", "baseline"),
    [
        (FORMULA, "lognormal"),
        (FORMULA, "gengamma"),
        (FORMULA, "piecewise"),
        (FORMULA, "spline"),
        (f"{FORMULA}; shape ~ z", "weibull"),
        ("Surv(time, status) ~ x + strata(z) + cluster(id); cure ~ z", "weibull"),
        ("Surv(time, status) ~ tve(x, knots=[2]) + cluster(id); cure ~ z", "weibull"),
    ],
)
def test_other_hazards_find_the_cure(formula, baseline):
    fit = bf.fitfrail(formula, families(), baseline=baseline)
    cure = fit.summary(level=0.999).loc["cure"]
    assert cure["lower"] < TRUTH["cure"] < cure["upper"]
    assert_exact_gradient(fit)


def test_clusters_larger_than_a_block_have_the_plain_integral():
    data = families((1500, 700, 30), seed=4)
    fit = bf.fitfrail(FORMULA, data, fixed={"theta": 0.5}, **WEIBULL)
    oracle = Oracle(dict(fit.summary()["estimate"]))
    with np.errstate(divide="ignore"):
        log_chances = np.log(oracle.frailty()[1])
        logs = [np.log(oracle.factors(rows)).sum(axis=0) + log_chances for _, rows in data.groupby("id")]
    assert_allclose(fit.loglik, np.logaddexp.reduce(logs, axis=1).sum(), rtol=0, atol=1e-7)


@pytest.mark.parametrize("response", RESPONSES)
@pytest.mark.parametrize("frailty", ["none", "gamma"])
def test_counts_stand_for_repeated_clusters(frailty, response):
    formula, make, options = RESPONSES[response]
    data = make()
    data["count"] = 1 + data["id"] % 2
    again = data[data["count"] == 2].assign(id=lambda rows: rows["id"] + 1000)
    counted = bf.fitfrail(formula, data, frailty=frailty, weights="count", **WEIBULL, **options)
    both = {name: np.append(data[name], again[name]) for name in data}
    written = bf.fitfrail(formula, both, frailty=frailty, **WEIBULL, **options)
    assert_allclose(counted.summary()["estimate"], written.summary()["estimate"], rtol=1e-5)


def test_an_integrated_intercept_is_a_lognormal_frailty():
    grouped = bf.fitfrail("Surv(time, status) ~ x + (1 | id); cure ~ z", families(), **WEIBULL)
    assert_allclose(grouped.loglik, bf.fitfrail(FORMULA, families(), frailty="lognormal", **WEIBULL).loglik)


def test_a_latent_intercept_is_near_the_exact_integral():
    data = families((60,) * 12).assign(row=np.arange(720))
    exact = bf.fitfrail(FORMULA, data, frailty="lognormal", **WEIBULL)
    latent = bf.fitfrail(
        "Surv(time, status) ~ x + (1 | id) + cluster(row); cure ~ z", data, fixed={"theta": 1e-9}, **WEIBULL
    )
    assert_allclose(latent.loglik, exact.loglik, atol=0.1)
    shared = ["beta[x]", "cure", "beta_cure[z]", "shape"]
    assert_allclose(latent.summary().loc[shared], exact.summary().loc[shared], rtol=0.01)


def test_no_frailty_is_found_on_its_boundary():
    data = families((10,) * 40, seed=1, theta=0.0)
    data["id"] = data["time"].rank(method="first").astype(int) % 40
    fit = bf.fitfrail(FORMULA, data, **WEIBULL)
    assert fit.on_boundary
    assert_allclose(fit.loglik, bf.fitfrail("Surv(time, status) ~ x; cure ~ z", data, **WEIBULL).loglik)


def test_a_share_that_runs_to_zero_says_so():
    data = families(cure=1e-12).query("status == 1")
    with pytest.warns(bf.ConvergenceWarning, match="maximum in cure.*runs to 0, so the data show no cure"):
        fit = bf.fitfrail("Surv(time, status) ~ x + cluster(id); cure ~ 1", data, **WEIBULL)
    plain = bf.fitfrail("Surv(time, status) ~ x + cluster(id)", data, **WEIBULL)
    assert_allclose(fit.loglik, plain.loglik, atol=1e-5)


def test_a_group_without_cure_is_named():
    with pytest.warns(bf.ConvergenceWarning, match=r"beta_cure\[z\].*for some values of its covariates"):
        bf.fitfrail(FORMULA, families().query("status == 1 or z == 0"), **WEIBULL)


def test_short_follow_up_is_doubted():
    data = bf.gendata(FORMULA, design((4,) * 500), TRUTH, censoring=3, seed=1)
    with pytest.warns(UserWarning, match="too short to tell cure from a long tail"):
        fit = bf.fitfrail(FORMULA, data, **WEIBULL)
    assert "too short" in repr(fit)


def test_a_cure_is_tested_on_its_boundary():
    data = families(cure=0.03, seed=1)
    small = bf.fitfrail("Surv(time, status) ~ x + cluster(id)", data, **WEIBULL)
    large = bf.fitfrail("Surv(time, status) ~ x + cluster(id); cure ~ 1", data, **WEIBULL)
    test = bf.lrtest(small, large)
    assert_allclose(test.pvalue, stats.chi2(1).sf(2 * (large.loglik - small.loglik)) / 2)


def test_a_coefficient_of_the_cure_is_tested_as_any_other():
    small = bf.fitfrail("Surv(time, status) ~ x + cluster(id); cure ~ 1", families(), **WEIBULL)
    large = bf.fitfrail(FORMULA, families(), **WEIBULL)
    assert_allclose(bf.lrtest(small, large).pvalue, stats.chi2(1).sf(2 * (large.loglik - small.loglik)))


@pytest.mark.parametrize(
    ("small", "large", "message"),
    [
        ("x", "x; cure ~ z", r"beta_cure\[z\] is not identified"),
        ("1; cure ~ 1", "x + z", "the larger has no cure fraction"),
        ("1; cure ~ z", "x + z; cure ~ 1", "not nested"),
    ],
)
def test_a_test_that_does_not_hold_is_refused(small, large, message):
    fits = [bf.fitfrail(f"Surv(time, status) ~ {right}", families(), **WEIBULL) for right in (small, large)]
    with pytest.raises(ValueError, match=message):
        bf.lrtest(*fits)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {}, "needs a smooth baseline.*baseline='weibull'"),
        (FORMULA, WEIBULL | {"frailty": "pvf"}, "pvf frailty.*Use frailty='gamma'"),
        (FORMULA, WEIBULL | {"frailty": "posstab"}, "posstab frailty.*Use frailty='gamma'"),
        ({"relapse": FORMULA}, WEIBULL, "Fit the formula of 'relapse' by itself"),
        (LATE, WEIBULL, "pass delayed_entry=True"),
        (LATE, WEIBULL | {"frailty": "none"}, "pass delayed_entry=True"),
    ],
)
def test_what_does_not_go_with_cure_is_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        bf.fitfrail(formula, late_entrants(), **options)


@pytest.mark.parametrize("subject", [None, "person"])
@pytest.mark.parametrize("formula", [LATE, "Surv(entry, time, status) ~ x; cure ~ 1"])
def test_split_rows_are_refused(formula, subject):
    whole = families().assign(entry=0.0, person=lambda rows: rows.index)
    first = whole.assign(time=whole["time"] / 2, status=0)
    second = whole.assign(entry=whole["time"] / 2)
    split = {name: np.append(first[name], second[name]) for name in whole}
    with pytest.raises(bf.DataError, match="each row is a whole subject"):
        bf.fitfrail(formula, split, delayed_entry=True, subject=subject, **WEIBULL)


def test_rows_that_join_by_chance_can_be_named_as_subjects():
    data = late_entrants().assign(person=lambda rows: rows.index)
    data["entry"] = np.floor(data["entry"] * 4) / 4
    data["time"] = np.ceil(data["time"] * 4) / 4
    assert bf.fitfrail(LATE, data, delayed_entry=True, subject="person", **WEIBULL).converged


@BLIND
@pytest.mark.parametrize("seed", [9, 14, 17])
def test_no_fixed_share_fits_a_spline_better(seed):
    """On these data the first search ends at a lower maximum, with a hazard that falls to 0."""
    formula = "Surv(time, status) ~ x + cluster(id); cure ~ 1"
    rows = bf.gendata(FORMULA, design((3,) * 70), TRUTH, censoring=stats.uniform(3, 17), seed=seed)
    free = bf.fitfrail(formula, rows, baseline="spline")
    held = [bf.fitfrail(formula, rows, baseline="spline", fixed={"cure": share}) for share in (0.3, 0.4, 0.5)]
    assert free.loglik >= max(fit.loglik for fit in held) - 1e-6


def test_a_share_at_covariates_far_from_the_data_is_said_to_mean_nothing():
    rows = dataset("sim_cure")
    with pytest.warns(UserWarning, match=r"center\(z\)"):
        bf.fitfrail("Surv(time, status) ~ x + cluster(family); cure ~ z", rows.assign(z=rows["z"] + 2000), **WEIBULL)


@pytest.mark.parametrize("life", [0.1, 0.25, 0.5, 0.75])
def test_a_percentiles_lower_bound_is_where_the_band_of_survival_reaches_it(life):
    fit = bf.fitfrail("Surv(time, status) ~ x + cluster(family); cure ~ z", dataset("sim_cure"), **WEIBULL)
    new = {"x": [0, 0.5, 1], "z": [0, 0, 0]}
    for row, wait in enumerate(fit.residual_life(life, new, kind="median")["lower"]):
        assert_allclose(fit.predict(new, times=life + wait, start=life)["lower"][row], 0.5, rtol=1e-6)


def test_a_plot_of_residual_life_keeps_to_where_it_is_finite():
    fit = bf.fitfrail("Surv(time, status) ~ x + cluster(family); cure ~ z", dataset("sim_cure"), **WEIBULL)
    (line,) = fit.plot_residual_life(newdata={"x": [0], "z": [0]}).lines
    assert np.isfinite(line.get_ydata()).all()
    with pytest.raises(ValueError, match="smaller p"):
        fit.plot_residual_life(newdata={"x": [0], "z": [3]})
