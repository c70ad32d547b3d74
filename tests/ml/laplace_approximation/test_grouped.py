"""Group terms by maximum likelihood: special cases, edges, tests and cautions."""

import pickle

import numpy as np
import pytest
from helpers import EYES, dataset, in_centres
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayesfrail as bf

BASELINES = ["nonparametric", "weibull", "spline"]
SLOPES, CENTRES = in_centres("trt + (1 + trt | centre)", levels=20, size=40, cor=0.4)


def fit(right, data=CENTRES, **options):
    return bf.fitfrail(f"Surv(time, status) ~ {right}", data, **{"baseline": "weibull"} | options)


@pytest.mark.parametrize("options", [{}, {"baseline": "weibull"}, {"method": "score"}], ids=str)
def test_an_intercept_alone_is_exactly_a_lognormal_frailty(options):
    eyes = dataset("retinopathy")
    grouped = bf.fitfrail("Surv(time, status) ~ trt + (1 | id)", eyes, **options)
    clustered = bf.fitfrail(EYES, eyes, frailty="lognormal", **options)
    columns = ["estimate", "lower", "upper"]
    assert grouped.loglik == clustered.loglik
    assert_allclose(grouped.summary().loc["sd[1|id]", columns] ** 2, clustered.summary().loc["theta", columns])
    of_level, of_member = (own.predict(times=24, conditional=True) for own in (grouped, clustered))
    assert_allclose(of_level["estimate"], of_member["estimate"])
    assert (of_level["lower"] < of_member["lower"]).all()  # its band holds the uncertainty of the level's effect too
    assert_allclose(grouped.kendall_tau(), clustered.kendall_tau())
    assert grouped.frailty_test() == clustered.frailty_test()


def test_the_weibull_is_the_same_model_under_both_kinds_of_effect():
    hazards, times = (bf.fitfrail(SLOPES, CENTRES, baseline="weibull", effects=kind) for kind in ("ph", "aft"))
    one, other = hazards.summary()["estimate"], times.summary()["estimate"]
    assert_allclose(times.loglik, hazards.loglik, rtol=1e-8)
    assert_allclose(other["sd[trt|centre]"] * other["shape"], one["sd[trt|centre]"], rtol=1e-4)
    assert_allclose(other["cor[1,trt|centre]"], one["cor[1,trt|centre]"], atol=1e-4)


def test_the_loglik_is_the_integral_over_a_terms_effects():
    result = fit("trt + (1 | centre)", effects="aft", baseline="loglogistic")
    beta, shape, scale, sd = result.summary()["estimate"]

    def of_centre(rows):
        def log_density(effect):
            law = stats.fisk(shape, scale=scale * np.exp(beta * rows["trt"] + effect))
            terms = np.where(rows["status"], law.logpdf(rows["time"]), law.logsf(rows["time"]))
            return terms.sum(axis=-1) + stats.norm.logpdf(effect[:, 0], 0, sd)

        grid = np.linspace(-3, 3, 601)
        return np.log(integrate.simpson(np.exp(log_density(grid[:, None])), x=grid))

    by_centre = [of_centre({name: rows[name].to_numpy() for name in rows}) for _, rows in CENTRES.groupby("centre")]
    assert_allclose(result.loglik, sum(by_centre), rtol=0, atol=1e-6)


@pytest.mark.parametrize("baseline", BASELINES)
def test_an_sd_fixed_at_zero_is_the_model_without_its_term(baseline):
    without = fit("trt + cluster(id)", baseline=baseline)
    held = fit("trt + (1 | device) + cluster(id)", baseline=baseline, fixed={"sd": 0})
    assert_allclose(held.loglik, without.loglik, rtol=1e-10)
    assert_allclose(
        held.summary().loc[["beta[trt]", "theta"]], without.summary().loc[["beta[trt]", "theta"]], rtol=2e-3
    )
    assert_allclose(held.predict(times=8), without.predict(times=8), rtol=1e-3)


def test_a_correlation_fixed_at_zero_is_a_double_bar():
    held = bf.fitfrail(SLOPES, CENTRES, baseline="weibull", effects="aft", fixed={"cor": 0})
    apart = fit("trt + (1 + trt || centre)", effects="aft")
    assert_allclose(held.summary().iloc[:-1], apart.summary(), rtol=2e-3)


@pytest.mark.parametrize("label", ["sd[1|centre]", "sd[trt|centre]", "cor[1,trt|centre]"])
@pytest.mark.parametrize("end", ["lower", "upper"])
def test_an_interval_ends_where_the_profile_has_fallen_or_else_with_the_range(label, end):
    free = bf.fitfrail(SLOPES, CENTRES, baseline="weibull")
    bound = free.summary().loc[label, end]
    fall = 2 * (free.loglik - bf.fitfrail(SLOPES, CENTRES, baseline="weibull", fixed={label: bound}).loglik)
    if bound in (-1, 0, 1):
        assert fall < stats.chi2.ppf(0.95, 1)
    else:
        assert_allclose(fall, stats.chi2.ppf(0.95, 1), atol=0.1)


def test_counts_are_repeated_rows():
    counted = CENTRES.assign(count=1 + CENTRES.index % 3)
    repeated = counted.loc[counted.index.repeat(counted["count"])]
    assert_allclose(
        bf.fitfrail(SLOPES, counted, weights="count").summary(), bf.fitfrail(SLOPES, repeated).summary(), rtol=2e-3
    )


def test_counts_that_vary_within_an_integrated_level_are_refused_with_a_way_that_works():
    counted = CENTRES.assign(count=1 + CENTRES.index % 3, row=CENTRES.index)
    with pytest.raises(bf.DataError, match="frailty='none'"):
        fit("trt + (1 | centre)", counted, weights="count")
    assert fit("trt + (1 | centre) + cluster(row)", counted, weights="count", frailty="none").converged


@pytest.fixture(scope="module")
def alike():
    """Every centre has the very same rows."""
    one = CENTRES.query("centre == 0")
    return one.loc[np.tile(one.index, 8)].assign(
        centre=np.arange(8).repeat(len(one)), id=np.arange(4 * len(one)).repeat(2)
    )


@pytest.mark.parametrize("baseline", BASELINES)
@pytest.mark.parametrize(
    "term", ["(1 | centre)", "(1 | centre) + cluster(id)", "(1 + trt | centre)", "(trt + x | centre)"]
)
@pytest.mark.filterwarnings("ignore:The intervals of .* are too narrow")
def test_an_sd_of_zero_is_a_boundary_result(alike, term, baseline):
    result = fit(f"trt + x + {term}", alike, baseline=baseline)
    row = result.summary().loc["sd[1|centre]"]
    assert result.converged
    assert result.on_boundary
    assert row["estimate"] == row["lower"] == 0 < row["se"] < row["upper"] < 1
    assert "sd[1|centre] is on its boundary" in repr(result)
    assert (result.group_effects()[["estimate", "lower", "upper"]] == 0).all(axis=None)
    assert np.isfinite(result.predict(times=5, conditional=True)).all(axis=None)


@pytest.mark.parametrize("baseline", BASELINES)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_correlation_of_one_is_a_boundary_result(alike, sign, baseline):
    effect = (alike["centre"] - 3.5) / 5
    stretched = alike.assign(time=alike["time"] * np.exp(effect * (1 + 0.6 * sign * alike["trt"])))
    result = bf.fitfrail(SLOPES, stretched, baseline=baseline)
    row = result.summary().loc["cor[1,trt|centre]"]
    assert result.converged
    assert result.on_boundary
    assert row["estimate"] == row["upper" if sign > 0 else "lower"] == sign
    assert row["lower"] < row["upper"]


def test_three_correlated_effects_are_recovered():
    formula, data = in_centres("trt + x + (1 + trt + x | centre)", levels=80, size=60, cor=[0.5, -0.3, 0.2])
    table = bf.fitfrail(formula, data, baseline="weibull").summary(0.999).iloc[-6:]
    truth = [0.5, 0.5, 0.5, 0.5, -0.3, 0.2]
    assert ((table["lower"] < truth) & (truth < table["upper"]) & (table["se"] < 0.2)).all()


def test_a_slope_is_the_same_model_from_any_origin():
    far = CENTRES.assign(trt=50 + 10 * CENTRES["trt"])
    assert_allclose(bf.fitfrail(SLOPES, far).loglik, bf.fitfrail(SLOPES, CENTRES).loglik, rtol=0, atol=1e-3)


def test_a_covariate_that_separates_is_named():
    with pytest.warns(bf.ConvergenceWarning, match=r"beta\[status\]|beta\[I\(status"):
        result = fit("I(status * 1) + (1 + trt | centre)")
    assert "NOT CONVERGED" in repr(result)


def accelerated_spline(censoring):
    formula = "Surv(time, status) ~ trt + (1 | centre)"
    row = np.arange(600)
    truth = {"beta[trt]": 0.4, "shape": 1.3, "scale": 10, "sd": 0.35}
    data = bf.gendata(formula, {"centre": row // 30, "trt": row % 2}, truth, effects="aft", censoring=censoring, seed=0)
    weibull = bf.fitfrail(formula, data, baseline="weibull", effects="aft")
    return bf.fitfrail(formula, data, baseline="spline", effects="aft"), weibull


def test_a_spline_under_aft_agrees_with_the_true_law():
    results = accelerated_spline(censoring=stats.expon(scale=30))
    spline, weibull = (result.summary().loc[["beta[trt]", "sd[1|centre]"]] for result in results)
    assert (abs(spline["estimate"] - weibull["estimate"]) < weibull["se"] / 2).all()


def test_a_spline_under_aft_says_why_it_fails_where_follow_up_ends_for_all():
    with pytest.warns(bf.ConvergenceWarning, match="events near a spline's end.* Use fitbayes"):
        spline, _ = accelerated_spline(censoring=15)
    assert not spline.converged


def test_groups_with_few_events_get_a_warning_unless_they_are_integrated_exactly():
    with pytest.warns(bf.DataWarning, match="Laplace's approximation biases the sd of .1 . id."):
        fit("trt + (1 | id)", effects="aft")
    assert "Laplace" not in repr(fit("trt + (1 | id)"))


@pytest.mark.parametrize(
    ("small", "large", "mixture"),
    [
        ("trt", "trt + (1 | centre)", [0.5, 0.5]),
        ("trt + (1 | centre)", "trt + (1 + trt || centre)", [0.5, 0.5]),
        ("trt + (1 | centre)", "trt + (1 + trt | centre)", [0, 0.5, 0.5]),
        ("trt + (1 + trt || centre)", "trt + (1 + trt | centre)", [0, 1]),
        ("trt + cluster(id)", "trt + (1 | centre) + cluster(id)", [0.5, 0.5]),
        ("trt + (1 | centre)", "trt + (1 | centre) + cluster(id)", [0.5, 0.5]),
        ("trt", "trt + (1 | centre/ward)", [0.25, 0.5, 0.25]),
        ("(1 + trt | centre)", "trt + (1 + trt | centre)", [0, 1]),
    ],
)
@pytest.mark.parametrize("baseline", ["nonparametric", "weibull"])
def test_the_likelihood_ratio_has_its_mixture(small, large, mixture, baseline):
    inner, outer = fit(small, baseline=baseline), fit(large, baseline=baseline)
    test = bf.lrtest(inner, outer)
    assert test.df == len(mixture) - 1
    assert_allclose(test.statistic, max(2 * (outer.loglik - inner.loglik), 0), atol=1e-6)
    tails = [test.statistic == 0, *stats.chi2.sf(test.statistic, range(1, len(mixture)))]
    assert_allclose(test.pvalue, np.dot(mixture, tails))
    assert_allclose(bf.compare({"small": inner, "large": outer}).loc["large", "aic"], outer.aic)


@pytest.mark.parametrize("baseline", ["nonparametric", "weibull"])
def test_a_term_that_adds_nothing_leaves_the_loglik_although_the_integral_is_then_approximate(baseline):
    exact = fit("trt + (1 | centre)", baseline=baseline)
    held = bf.fitfrail(SLOPES, CENTRES, baseline=baseline, fixed={"sd[trt|centre]": 0, "cor": 0})
    assert_allclose(held.loglik, exact.loglik, rtol=0, atol=1e-3)


def test_a_lognormal_frailty_is_nested_as_an_intercept():
    inner = fit("trt + cluster(centre)", frailty="lognormal")
    assert bf.lrtest(inner, fit("trt + (1 + trt | centre)")).df == 2


@pytest.mark.parametrize(
    ("small", "large"),
    [
        ("trt + (1 | device)", "trt + (1 + trt | centre)"),
        ("trt + cluster(centre)", "trt + (1 + trt | centre)"),
        ("(0 + x | centre)", "trt + (1 + trt | centre)"),
    ],
)
def test_other_terms_are_not_nested(small, large):
    with pytest.raises(ValueError, match="not nested"):
        bf.lrtest(fit(small), fit(large))


def test_the_tests_of_one_fit_are_those_of_lrtest():
    whole = fit("trt + (1 | centre) + cluster(id)")
    assert_allclose(whole.lr_test().statistic, bf.lrtest(fit("(1 | centre) + cluster(id)"), whole).statistic, atol=0.05)
    assert_allclose(whole.frailty_test().statistic, bf.lrtest(fit("trt + (1 | centre)"), whole).statistic, atol=0.2)


@pytest.mark.filterwarnings("ignore:The intervals of .* are too narrow")
def test_the_residuals_and_the_test_of_proportionality_hold_the_effects_as_an_offset():
    result = bf.fitfrail(SLOPES, CENTRES)
    effects = result.group_effects().pivot(index="level", columns="term", values="estimate").loc[CENTRES["centre"]]
    known = CENTRES.assign(known=effects["1|centre"].to_numpy() + effects["trt|centre"].to_numpy() * CENTRES["trt"])
    plain = bf.fitfrail("Surv(time, status) ~ trt + offset(known)", known)
    assert_allclose(result.residuals(), plain.residuals(), atol=0.06)
    assert_allclose(result.ph_test()["statistic"], plain.ph_test()["statistic"], atol=0.05)


def test_a_fit_can_be_pickled():
    result = bf.fitfrail(SLOPES, CENTRES)
    copy = pickle.loads(pickle.dumps(result))
    assert_allclose(copy.predict(times=5, conditional=True), result.predict(times=5, conditional=True), rtol=1e-5)
