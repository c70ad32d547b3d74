"""``effect``, ``interaction_test`` and ``plot_effect``, against R, contrasts of coefficients, and predictions."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from helpers import QUIET, dataset, in_centres, reference
from numpy.testing import assert_allclose

import bayesfrail as bf

WOMEN = dataset("gbsg").assign(
    arm=lambda rows: np.where(rows["hormon"], "drug", "control"),
    old=lambda rows: rows["age"] > 60,
    stage=lambda rows: pd.Categorical.from_codes(rows["grade"] - 1, ["low", "mid", "high"]),
)
BOUNDS = ["estimate", "lower", "upper"]
IN_R = {"cox": {"ties": "efron"}, "lognormal": {"baseline": "lognormal", "effects": "aft"}}


@cache
def fit_of(right, **options):
    return bf.fitfrail(f"Surv(years, status) ~ {right}", WOMEN, **options)


@pytest.mark.parametrize("name", IN_R)
def test_effects_and_tests_are_those_of_contrasts_in_r(name):
    fit = fit_of("hormon * C(grade) + meno * bs(age, df=4) + nodes + I(nodes**2)", **IN_R[name])
    expected = reference("effects")
    tables = {
        "age": fit.effect("age", values=[50, 55, 72], reference=60, at={"meno": 1}),
        "nodes": fit.effect("nodes", values=[1, 10, 20]),  # against the median, 3
        "hormon": fit.effect("hormon", at="grade"),
    }
    for by, table in tables.items():
        assert_allclose(table[BOUNDS].to_numpy().T.ravel(), expected[f"{name}_{by}"], rtol=1e-4)
    assert list(tables["age"]) == ["age", "meno", *BOUNDS]
    tests = pd.concat([fit.interaction_test("hormon", "grade"), fit.interaction_test("age", "meno")])
    assert_allclose(tests["statistic"], expected[f"{name}_tests"], rtol=1e-3)
    assert tests["df"].tolist() == [2, 4]


def test_the_reference_has_a_row_only_if_asked_for_and_is_exactly_1():
    fit = fit_of("stage + old + bs(age, df=4)")
    assert fit.effect("stage")["stage"].tolist() == ["mid", "high"]
    assert fit.effect("old")["old"].tolist() == [True]
    assert fit.effect("age").attrs["reference"] == WOMEN["age"].median()
    assert (fit.effect("age", values=[40, 55.5, 70], reference=55.5).loc[1, BOUNDS] == 1).all()


def test_a_factor_of_0_and_1_is_compared_with_its_reference_level():
    fit = fit_of("C(hormon, Treatment(1))")
    assert fit.effect("hormon")["hormon"].tolist() == [0]
    assert_allclose(fit.effect("hormon")[BOUNDS], fit.hazard_ratios())


def test_equal_arms_coded_1_and_2_are_compared_with_each_other():
    fit = bf.fitfrail("Surv(years, status) ~ coded", WOMEN.assign(coded=np.arange(len(WOMEN)) % 2 + 1))
    assert fit.effect("coded")["coded"].tolist() == [2]
    assert_allclose(fit.effect("coded")[BOUNDS], fit.hazard_ratios())


def test_a_formula_that_has_no_reference_subject_is_refused():
    with pytest.warns(bf.DataWarning, match="saved by a release"):
        fit = bf.load(Path(__file__).parents[2] / "saved" / "booleans-v1.nc")
    for call in (fit.table, lambda: fit.effect("trt")):
        with pytest.raises(bf.DataError, match="Compute its expressions as columns and fit again"):
            call()


def test_a_list_of_subgroups_averages_over_the_other_interactions():
    table = fit_of("arm * (meno + nodes)").effect("arm", at=[{}, "meno"])
    assert table["subgroup"].tolist() == ["all", "meno = 0", "meno = 1"]
    centred = fit_of("arm * (center(meno) + center(nodes))").hazard_ratios().iloc[0]
    assert_allclose(table.loc[0, BOUNDS].astype(float), centred, rtol=1e-4)
    at_mean = fit_of("arm * (meno + nodes)").effect("arm", at={"meno": None, "nodes": WOMEN["nodes"].mean()})
    assert_allclose(table[BOUNDS][1:], at_mean[BOUNDS])


@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("tve(hormon, knots=[2]) + nodes", {}),
        ("hormon + center(nodes); shape ~ hormon", {"baseline": "weibull"}),
        ("strata(hormon) + nodes", {"baseline": "gompertz"}),
    ],
)
def test_a_ratio_that_changes_has_times_and_is_that_of_the_predicted_hazards(right, options):
    fit = fit_of(right, **options)
    table = fit.effect("hormon")
    assert table["estimate"].nunique() == len(table) > 1
    hazards = fit.predict({"hormon": [0, 1], "nodes": [3, 3]}, times=table["time"], kind="hazard")["estimate"]
    lower, upper = hazards.to_numpy().reshape(2, -1)
    assert_allclose(table["estimate"], upper / lower)


def test_a_time_ratio_that_changes_is_that_of_the_times_with_equal_survival():
    fit = fit_of("hormon; sdlog ~ hormon", baseline="lognormal", effects="aft")
    table = fit.effect("hormon", times=[1, 4])
    treated = fit.predict({"hormon": [1]}, times=table["time"] * table["estimate"])
    assert_allclose(treated["estimate"], fit.predict({"hormon": [0]}, times=[1, 4])["estimate"])


def test_an_offset_is_part_of_the_effect():
    fit = fit_of("nodes + offset(np.log(nodes))")
    assert_allclose(fit.effect("nodes", values=2, reference=1)[BOUNDS], 2 * fit.hazard_ratios())


def test_strata_too_many_for_the_baselines_covariance_leave_the_interval():
    rng = np.random.default_rng(1)
    pairs = {"time": rng.exponential(size=4000), "status": 1, "x": np.arange(4000) % 2, "pair": np.arange(4000) // 2}
    fit = bf.fitfrail("Surv(time, status) ~ x + strata(pair)", pd.DataFrame(pairs))
    assert_allclose(fit.effect("x")[BOUNDS], fit.hazard_ratios(), equal_nan=False)
    assert_allclose(fit.hazard_ratio_curves(times=1)[BOUNDS], fit.hazard_ratios(), equal_nan=False)


@pytest.mark.parametrize(
    ("by", "arguments", "message"),
    [
        ("arm", {}, "depends on meno, nodes.*meno = 0, nodes = 5.01"),
        ("nodes", {"at": {"arm": "drug", "meno": [0, 1]}}, "no interaction of nodes with meno"),
        ("nodes", {"values": 80, "at": "arm"}, "from 1 to 51.*80.*extrapolation"),
    ],
)
def test_a_ratio_that_could_be_misread_warns(by, arguments, message):
    with pytest.warns(bf.DataWarning, match=message):
        fit_of("arm * (meno + nodes)").effect(by, **arguments)


def test_a_covariate_of_the_cure_warns():
    fit = bf.fitfrail(
        "Surv(years, status) ~ hormon; cure ~ hormon", WOMEN, baseline="weibull", fixed={"cure": 0.3, "beta_cure": 0.5}
    )
    with pytest.warns(bf.DataWarning, match="among those who are not cured"):
        assert_allclose(fit.effect("hormon")[BOUNDS], fit.hazard_ratios())


def test_a_random_slope_is_at_its_mean_and_few_groups_warn():
    fit = bf.fitfrail(*in_centres("trt + (0 + trt | centre)", levels=8), baseline="weibull")
    for call in (lambda: fit.effect("trt"), lambda: fit.table()[1:]):
        with pytest.warns(bf.DataWarning, match="rest on only 8 groups"):
            assert_allclose(call()[BOUNDS], fit.hazard_ratios())


@pytest.mark.parametrize(
    ("by", "arguments", "message"),
    [
        ("agee", {}, "Did you mean 'age'"),
        ("stage", {"values": ["top"]}, "no value 'top'"),
        ("old", {"values": [2]}, "no value 2"),
        ("age", {"values": [50, np.nan]}, "none missing"),
        ("age", {"values": []}, "a value of 'age' or a list"),
        ("age", {"values": [90]}, "from 21 to 80.*does not reach"),
        ("age", {"reference": [50, 60]}, "one value"),
        ("age", {"at": {"age": 50}}, "is the column compared"),
        ("age", {"at": "meno"}, r"add age \* meno"),
        ("age", {"at": [50]}, "at must be a dict"),
        ("age", {"event": "death"}, "has one formula"),
    ],
)
def test_bad_arguments_are_refused(by, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit_of("stage + old + bs(age, df=4)").effect(by, **arguments)


def test_a_column_whose_name_is_taken_gets_a_suffix():
    rows = WOMEN.rename(columns={"nodes": "estimate", "meno": "time"})
    table = bf.fitfrail("Surv(years, status) ~ estimate * time", rows).effect("estimate", at="time", times=1)
    assert list(table) == ["estimate_value", "time_value", "time", *BOUNDS]


def test_each_of_several_events_has_its_own_rows_after_loading(tmp_path):
    formulas = {
        "early": "Surv(years, status * (years < 2)) ~ arm",
        "late": "Surv(years, status * (years >= 2)) ~ arm + age",
    }
    bf.fitfrail(formulas, WOMEN).save(tmp_path / "fit.nc")
    fit = bf.load(tmp_path / "fit.nc")
    table = fit.effect("arm")
    assert table["event"].tolist() == ["early", "late"]
    assert_allclose(table[BOUNDS], fit.hazard_ratios()[:2])
    assert set(fit.effect("age")["event"]) == {"late"}
    rows = fit.table().query("note == ''")
    assert rows["event"].tolist() == ["early", "late", "late"]
    assert_allclose(rows[BOUNDS], fit.hazard_ratios())


@pytest.mark.filterwarnings("ignore::bayesfrail.ConvergenceWarning")  # of the short chains
def test_a_posteriors_effects_and_tests_summarise_its_coefficients():
    short = {"draws": 200, "tune": 200, "chains": 2, **QUIET}
    post = bf.fitbayes("Surv(years, status) ~ hormon * meno", WOMEN, **short)
    main, _, product = np.asarray(post.idata["posterior"]["beta"]).reshape(-1, 3).T
    assert_allclose(post.effect("hormon", at="meno")["estimate"], np.exp([main, main + product]).mean(axis=1))
    test = post.interaction_test("hormon", "meno").iloc[0]
    assert_allclose(test["estimate"], np.exp(product).mean())
    assert_allclose(test["contour_prob"], np.mean(np.abs(product - product.mean()) >= abs(product.mean())))
    assert_allclose(post.table()["prob_higher"][[1, 3]], [np.mean(main > 0), np.mean(main + product > 0)])
    assert "95\\% CrI" in post.table().to_latex()
    assert any(text.get_text().startswith("ratio ") for text in post.plot_effect("hormon", at="meno").texts)


def test_a_hand_written_model_has_effects_and_warns_of_its_interactions():
    slopes = np.random.default_rng(1).normal(0.5, 0.1, (4, 500))
    with pm.Model() as model:
        treated, meno = pm.Data("treated", WOMEN["hormon"]), pm.Data("meno", WOMEN["meno"])
        bf.SharedFrailty(
            "relapse",
            eta=pm.Normal("slope") * (treated * (1 + meno) + pm.Data("age", WOMEN["age"]) / 50),
            cluster=WOMEN.index,
            parameters={"shape": 1.5, "scale": 8.0},
            theta=1.0,
            observed=WOMEN[["years", "status"]],
        )
    fit = bf.from_pymc(model, xr.Dataset({"slope": (("chain", "draw"), slopes)}))
    expected = [np.exp(slopes).mean(), np.exp(2 * slopes).mean()]
    assert_allclose(fit.effect("treated", at="meno")["estimate"], expected)
    assert_allclose(fit.table().query("variable == 'treated' and level == '1'")["estimate"], expected)
    assert len(fit.plot_effect("age").lines[0].get_xdata()) > 30
    with pytest.warns(bf.DataWarning, match="depends on meno, and"):
        fit.effect("treated")


def test_a_forest_prints_each_subgroups_counts_and_each_test():
    fit = fit_of("arm * (meno + stage)")
    ax = fit.plot_effect("arm", at=["meno", "stage"], labels={"meno": "Menopause", ("meno", 0): "before"})
    assert [tick.get_text() for tick in ax.get_yticklabels()][:4] == ["Menopause", "before", "1", "stage"]
    printed = {text.get_text() for text in ax.texts}
    assert (
        set(WOMEN.groupby("stage", observed=True)["status"].agg(["size", "sum"]).to_numpy().ravel().astype(str))
        < printed
    )
    assert {f"p = {fit.wald_test(term).pvalue:.3f}" for term in ("arm:meno", "arm:stage")} < printed


def test_a_forest_counts_the_events_of_each_period():
    ax = fit_of("tve(hormon, knots=[2]) + nodes").plot_effect("hormon")
    events = WOMEN.groupby([WOMEN["years"] > 2, "hormon"])["status"].sum()
    assert set(events.astype(str)) < {text.get_text() for text in ax.texts}


def test_a_number_cut_into_categories_has_a_value_from_each():
    fit = fit_of("I(nodes > 20)")
    assert fit.effect("nodes")["nodes"].tolist() == [21]
    assert_allclose(fit.effect("nodes")[BOUNDS], fit.hazard_ratios())


def test_curves_take_a_label_and_a_colour():
    fit = fit_of("arm * (meno + nodes)")
    ax = fit.plot_effect("nodes", at="arm", label="Cox", color="red")
    assert ax.get_legend_handles_labels()[1] == ["Cox: arm = control", "Cox: arm = drug"]
    x, y = ax.lines[1].get_data()
    assert (ax.lines[1].get_color(), ax.get_yscale(), x[0], x[-1]) == ("red", "log", 1, 51)
    assert_allclose(y, fit.effect("nodes", values=x, at={"arm": "drug"})["estimate"])


@pytest.mark.parametrize("by", ["arm", "nodes"])
def test_curves_and_forests_take_the_style_of_other_plots(by):
    fit = fit_of("arm + nodes")
    plain, styled = fit.plot_effect(by), fit.plot_effect(by, band=False, lw=3)
    assert styled.lines[0].get_linewidth() == 3
    assert len(styled.collections) == len(plain.collections) - 1
