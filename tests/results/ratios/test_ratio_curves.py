"""``hazard_ratio_curves`` follows a covariate through every term that holds it, and so equals the fit's own ratio."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from helpers import QUIET, dataset
from numpy.testing import assert_allclose

import bayesfrail as bf

WOMEN = dataset("gbsg").assign(
    arm=lambda rows: np.where(rows["hormon"], "drug", "control"),
    treated=lambda rows: rows["hormon"] == 1,
    share=lambda rows: rows["age"] / 100,
    seen=lambda rows: pd.Timestamp("2020-01-01") + pd.to_timedelta(rows["age"], "D"),
)
MEANS = WOMEN[["age", "nodes", "size", "share", "seen"]].mean()
REFERENCE = {**MEANS, "hormon": 0, "treated": False, "arm": "control", "grade": 1, "meno": 0}
TIMES = [1.0, 4.0]


def fit_of(right, baseline="weibull", **options):
    return bf.fitfrail(f"Surv(years, status) ~ {right}", WOMEN, baseline=baseline, **options)


def own_ratio(fit, change, reference=(), **options):
    lower = REFERENCE | dict(reference)
    hazards = fit.predict(pd.DataFrame([lower, lower | change]), times=TIMES, kind="hazard", **options)
    first, second = hazards["estimate"].to_numpy().reshape(2, -1)
    return second / first


def above(name, step=1):
    return {name: MEANS[name] + step}


@pytest.mark.parametrize(
    ("right", "options", "term", "curves"),
    [
        ("hormon * age", {}, None, {"hormon": {"hormon": 1}, "age": above("age")}),
        ("treated * age", {"baseline": "nonparametric"}, "treated", {"treated": {"treated": True}}),
        ("arm * np.log(nodes)", {"baseline": "lognormal"}, "arm", {"arm[T.drug]": {"arm": "drug"}}),
        ("np.log(nodes) * age", {}, "nodes", {"nodes": above("nodes")}),
        ("np.log(nodes) * age", {}, "np.log(nodes)", {"np.log(nodes)": {"nodes": MEANS["nodes"] * np.e}}),
        ("nodes + I(nodes**2)", {}, None, {"nodes": above("nodes")}),
        ("poly(age, 2)", {}, "poly(age, 2)", {"age": above("age")}),
        ("bs(age, df=4) + hormon", {}, None, {"age": above("age"), "hormon": {"hormon": 1}}),
        ("bs(age, df=4)", {}, "bs(age,df=4)", {"age": above("age")}),
        ("bs(share, df=4)", {}, "share", {"share (per 0.1)": above("share", 0.1)}),
        ("C(grade) * age", {}, "grade", {"C(grade)[T.2]": {"grade": 2}, "C(grade)[T.3]": {"grade": 3}}),
        ("C(grade) * age", {}, "C(grade)[T.3]", {"C(grade)[T.3]": {"grade": 3}}),
        ("C(grade, Sum)", {}, None, {"grade[T.2]": {"grade": 2}, "grade[T.3]": {"grade": 3}}),
        ("I(age > 60) * nodes", {}, "age", {"I(age > 60)": {"age": 70}}),
        ("I(size / nodes) * age", {}, "size", {"size": above("size")}),
        ("I(seen.dt.day_of_year / 7) * hormon + nodes", {}, "seen", {"seen": above("seen", pd.Timedelta(days=1))}),
        ("tve(hormon, knots=[2]) + age + hormon:age", {}, None, {"hormon": {"hormon": 1}}),
        ("tve(center(age), knots=[2]) + I(age**2)", {}, "age", {"age": above("age")}),
        ("hormon * center(nodes); shape ~ np.log(nodes)", {}, None, {"nodes": above("nodes")}),
        ("nodes + offset(np.log(nodes))", {}, "nodes", {"nodes": above("nodes")}),
        ("age * strata(meno)", {}, None, {"age": above("age")}),
        ("age * strata(meno)", {}, "meno", {"meno": {"meno": 1}}),
        ("age * strata(meno)", {"baseline": "nonparametric"}, "meno", {"meno": {"meno": 1}}),
    ],
)
def test_a_curve_is_the_ratio_of_the_fits_own_hazards(right, options, term, curves):
    fit = fit_of(right, **options)
    table = fit.hazard_ratio_curves(term, TIMES)
    assert list(table["term"].unique()) == list(curves)
    assert_allclose(table["estimate"], np.concatenate([own_ratio(fit, change) for change in curves.values()]))


def test_the_interval_is_that_of_the_coefficient_when_the_other_covariate_is_centred():
    curve = fit_of("hormon * age").hazard_ratio_curves("hormon", 2)
    centred = fit_of("hormon * center(age)").hazard_ratios().loc[["hormon"]]
    assert_allclose(curve[["estimate", "lower", "upper"]], centred, rtol=1e-3)


def test_the_means_are_weighted():
    counts = WOMEN["grade"]
    repeated = bf.fitfrail("Surv(years, status) ~ hormon * nodes", WOMEN.loc[WOMEN.index.repeat(counts)])
    weighted = bf.fitfrail("Surv(years, status) ~ hormon * nodes", WOMEN, weights="grade")
    pd.testing.assert_frame_equal(weighted.hazard_ratio_curves(times=2), repeated.hazard_ratio_curves(times=2))


@pytest.mark.parametrize(
    "right",
    [
        "I(age / 10) + scale(nodes) + I(size / pgr.clip(1)) + arm",
        "C(grade, Treatment(2)) + I(hormon == 0) + np.where(age > 60, 'old', 'young')",
        "I(grade == 2) + I(grade == 3) + I((age > 50) & (nodes > 3))",
        "nodes.rank() + C(grade)",
    ],
)
def test_covariates_that_are_in_one_term_each_have_their_coefficients_ratios(right):
    fit = fit_of(right)
    curves = fit.hazard_ratio_curves(times=2).set_index("term").drop(columns="time")
    pd.testing.assert_frame_equal(curves, fit.hazard_ratios(), check_names=False, rtol=1e-4)


def test_a_coefficient_that_is_no_covariate_keeps_its_own_curve():
    fit = fit_of("hormon * age + I(age**2) + bs(nodes, df=3)")
    ratios = fit.hazard_ratios()["estimate"]
    assert_allclose(fit.hazard_ratio_curves("age:hormon", 2)["estimate"], ratios["hormon:age"])
    for name, column in {"I(age ** 2)": "age", "bs(nodes, df=3)[1]": "nodes"}.items():
        with pytest.warns(bf.DataWarning, match=f"that coefficient alone.*term='{column}'"):
            assert_allclose(fit.hazard_ratio_curves(name, 2)["estimate"], ratios[name])
    with pytest.raises(ValueError, match="Did you mean 'hormon'"):
        fit.hazard_ratio_curves("hormone")


def test_a_formula_that_takes_no_new_data_warns_of_the_other_terms():
    with pytest.warns(bf.DataWarning, match="hormon is also in 'hormon:age'"):
        fit_of("hormon * age + nodes.rank()").hazard_ratio_curves("hormon", 2)


def test_a_covariate_of_the_cure_has_the_ratio_among_those_not_cured_and_a_warning():
    fit = fit_of("hormon + nodes; cure ~ hormon", fixed={"cure": 0.3, "beta_cure": 0.5})
    assert_allclose(fit.hazard_ratio_curves("nodes", 2)["estimate"], fit.hazard_ratios()["estimate"]["nodes"])
    with pytest.warns(bf.DataWarning, match="hormon also changes the chance of cure"):
        assert_allclose(fit.hazard_ratio_curves("hormon", 2)["estimate"], fit.hazard_ratios()["estimate"]["hormon"])


def test_each_of_several_events_follows_its_own_terms_after_loading(tmp_path):
    formulas = {
        "early": "Surv(years, status * (years < 2)) ~ nodes",
        "late": "Surv(years, status * (years >= 2)) ~ arm * age",
    }
    bf.fitfrail(formulas, WOMEN, baseline="weibull").save(tmp_path / "fit.nc")
    fit = bf.load(tmp_path / "fit.nc")
    curve = fit.hazard_ratio_curves("arm", TIMES, event="late")
    assert_allclose(curve["estimate"], own_ratio(fit, {"arm": "drug"}, event="late"))


def test_a_curve_is_for_a_group_whose_effects_are_0():
    fit = fit_of("hormon * age + (0 + hormon | grade)", fixed={"sd": 0.5})
    beta = fit.summary()["estimate"][:3]
    assert_allclose(fit.hazard_ratio_curves("hormon", 2)["estimate"], np.exp(beta @ [1, 0, MEANS["age"]]))


def test_a_posteriors_curve_is_the_mean_ratio_at_equal_frailty():
    eyes = dataset("retinopathy")
    fit = bf.fitbayes("Surv(time, status) ~ trt * age + cluster(id)", eyes, **QUIET)
    beta = np.asarray(fit.idata["posterior"]["beta"]).reshape(-1, 3)
    assert_allclose(fit.hazard_ratio_curves("trt", 9)["estimate"], np.exp(beta @ [1, 0, eyes["age"].mean()]).mean())


def test_a_hand_written_model_is_followed_through_its_containers():
    slopes = np.random.default_rng(1).normal(0.5, 0.1, (4, 500))
    with pm.Model() as model:
        treated, share = pm.Data("treated", WOMEN["hormon"]), pm.Data("share", WOMEN["share"])
        grade, age = pm.Data("grade", WOMEN["grade"] - 1), pm.Data("age", WOMEN["age"])
        bf.SharedFrailty(
            "relapse",
            eta=pm.Normal("slope") * (treated * share + share**2 + age / 50) + pm.math.constant([0, 0.2, 0.7])[grade],
            cluster=WOMEN.index,
            parameters={"shape": 1.5, "scale": 8.0},
            theta=1.0,
            observed=WOMEN[["years", "status"]],
        )
    fit = bf.from_pymc(model, xr.Dataset({"slope": (("chain", "draw"), slopes)}))
    changes = {"treated": MEANS["share"], "share": 2 * MEANS["share"] + 1, "age": 1 / 50}
    expected = {name: np.exp(slopes * change).mean() for name, change in changes.items()}
    assert dict(fit.hazard_ratio_curves(times=2).set_index("term")["estimate"]) == pytest.approx(expected)
    assert_allclose(fit.hazard_ratio_curves("grade", 2)["estimate"], np.exp([0.2, 0.7]))


def test_a_unit_of_an_expression_includes_its_offset():
    fit = fit_of("np.log(nodes) + offset(np.log(nodes))")
    curves = fit.hazard_ratio_curves(times=TIMES)
    assert_allclose(curves["estimate"], np.e * fit.hazard_ratios()["estimate"].item())


@pytest.mark.parametrize(
    ("effects", "term", "nodes"), [("ph", "np.log(nodes)", np.e * MEANS["nodes"]), ("aft", "nodes", MEANS["nodes"] + 1)]
)
def test_an_expression_in_a_custom_model_has_the_ratio_of_its_predicted_hazards(effects, term, nodes):
    built = bf.build_model(
        "Surv(years, status) ~ np.log(nodes)",
        WOMEN,
        baseline="loglogistic",
        effects=effects,
        fixed={"shape": 2.0, "scale": 4.0},
    )
    with built:
        offset = pm.Normal("slope") * pm.Data("menopause", WOMEN["meno"])
    slopes = xr.Dataset({"slope": (("chain", "draw"), np.random.default_rng(1).normal(0.5, 0.1, (4, 500)))})
    intervened = pm.do(built, {"offset": offset, "beta": np.array([0.5])})
    fit = bf.from_pymc(intervened, slopes)
    curves = fit.hazard_ratio_curves(times=TIMES)
    hazards = fit.predict({"nodes": [MEANS["nodes"], nodes], "menopause": [0, 0]}, times=TIMES, kind="hazard")
    lower, upper = hazards["estimate"].to_numpy().reshape(2, -1)
    assert set(curves["term"]) == {term}
    assert_allclose(curves["estimate"], upper / lower)


def test_curves_that_compare_strata_have_the_intervals_of_effect():
    fit = fit_of("nodes + strata(hormon)", baseline="nonparametric")
    bounds = ["estimate", "lower", "upper"]
    assert_allclose(fit.hazard_ratio_curves("hormon", TIMES)[bounds], fit.effect("hormon", times=TIMES)[bounds])


def test_the_plot_has_one_line_for_a_spline():
    ax = fit_of("bs(age, df=4) + hormon").plot_hazard_ratio()
    assert ax.get_legend_handles_labels()[1] == ["age", "hormon"]
