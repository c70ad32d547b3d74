"""Residuals, the test of proportional hazards and its plot: against R's survival, and across baselines and engines."""

import pickle
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import EYES, QUIET, competing, dataset, eyes_fit, reference, two_events
from numpy.testing import assert_allclose

import bayesfrail as bf

R = reference("diagnostics")
R_NAMES = {"scaled_schoenfeld": "scaledsch"}
VETERAN = bf.load_dataset("veteran").assign(w=1 + np.arange(137) % 3)
LUNG = "Surv(time, status) ~ karno + celltype"
MODELS = {
    "factor": (f"{LUNG} + strata(trt)", VETERAN, {}),
    "spline": ("Surv(time, status) ~ bs(age, df=4) + trt * karno", VETERAN, {}),
    "recurrent": ("Surv(start, stop, status) ~ treat + age", bf.load_dataset("cgd"), {}),
    "counts": (LUNG, VETERAN, {"weights": "w"}),
    "sampled": (LUNG, VETERAN, {"sampling_weights": "w"}),
}
every_rule = pytest.mark.parametrize("ties", ["breslow", "efron"])


@cache
def cox(name, ties="efron"):
    formula, data, options = MODELS[name]
    return bf.fitfrail(formula, data, ties=ties, **options)


def assert_as_in_r(table, key, counts=1):
    """Compare the columns' sums against sin(1), sin(2), ..., with the events at one time added together."""
    if "time" in pd.DataFrame(table):
        table = table.drop(columns="time").mul(counts, axis=0).groupby(table["time"]).sum()
    assert_allclose(np.sin(1 + np.arange(len(table))) @ table.to_numpy(), R[key], rtol=2e-5)


@every_rule
@pytest.mark.parametrize("name", ["factor", "spline", "recurrent"])
def test_residuals_and_tests_by_term_against_r(name, ties):
    fit = cox(name, ties)
    for kind in ["deviance", "score", "dfbeta", "dfbetas", "scaled_schoenfeld"]:
        assert_as_in_r(fit.residuals(kind), f"{ties} {name} {R_NAMES.get(kind, kind)}")
    assert_allclose(fit.ph_test(terms=True)["statistic"], R[f"{ties} {name} zph"], rtol=1e-5)


@every_rule
def test_sums_by_subject_against_r(ties):
    for kind in ["martingale", "score", "dfbeta"]:
        assert_as_in_r(cox("recurrent", ties).residuals(kind, by="id"), f"{ties} collapsed {kind}")


@every_rule
def test_weights_against_r(ties):
    fit = cox("counts", ties)
    assert_as_in_r(fit.residuals("dfbeta"), f"{ties} counts dfbeta")
    assert_as_in_r(fit.residuals("deviance"), f"{ties} counts deviance")
    scaled = fit.residuals("scaled_schoenfeld")
    assert_as_in_r(scaled, f"{ties} counts scaledsch", VETERAN["w"][scaled.index])
    assert_allclose(fit.ph_test(terms=True)["statistic"], R[f"{ties} counts zph"], rtol=1e-5)
    assert_as_in_r(cox("sampled", ties).residuals("dfbeta"), f"{ties} sampled dfbeta")


def test_a_gamma_frailty_against_r():
    fit = bf.fitfrail("Surv(time, status) ~ age + female + cluster(id)", dataset("kidney"), fixed={"theta": 0.5})
    assert_as_in_r(fit.residuals("deviance"), "frailty deviance")
    assert_as_in_r(fit.residuals("scaled_schoenfeld"), "frailty scaledsch")
    assert_allclose(fit.ph_test(terms=True)["statistic"], R["frailty zph"], rtol=1e-4)


def test_a_cluster_that_is_never_at_risk_changes_nothing_under_a_stable_frailty():
    kidney = dataset("kidney")
    early = kidney.head(2).assign(id=0, time=1, status=0)
    with_it, without = (
        bf.fitfrail("Surv(time, status) ~ age + female + cluster(id)", rows, frailty="posstab").ph_test("identity")
        for rows in (pd.concat([kidney, early]), kidney)
    )
    pd.testing.assert_frame_equal(with_it, without, rtol=1e-4)


def test_parametric_dfbeta_against_survreg():
    fit = bf.fitfrail("Surv(time, status) ~ karno + age", VETERAN, baseline="weibull", effects="aft")
    assert_as_in_r(fit.residuals("dfbeta"), "weibull dfbeta")


def test_the_deviance_of_a_subject_with_several_events_is_poissons():
    fit = cox("recurrent")
    observed = bf.load_dataset("cgd").groupby("id")["status"].sum()
    expected = observed - fit.residuals(by="id")
    deviance = 2 * (observed * np.log(observed.clip(lower=1) / expected) - observed + expected)
    assert_allclose(fit.residuals("deviance", by="id") ** 2, deviance)


def test_terms_have_their_names_and_a_factor_points_to_them():
    assert cox("spline").ph_test(terms=True)["df"].to_dict() == {
        "bs(age, df=4)": 4, "trt": 1, "karno": 1, "trt:karno": 1, "global": 7
    }  # fmt: skip
    by_coefficient = cox("factor").ph_test().round(3)
    assert "terms=True" in repr(by_coefficient)
    assert "terms=True" in by_coefficient._repr_html_()
    assert "terms=True" not in repr(cox("factor").ph_test(terms=True)) + repr(cox("recurrent").ph_test())


@pytest.mark.parametrize("right", ["karno + celltype + strata(trt)", "age + tve(center(karno), knots=[60])"])
def test_a_wrong_baseline_does_not_change_the_test(right):
    semiparametric, parametric = (
        bf.fitfrail(f"Surv(time, status) ~ {right}", VETERAN, baseline=baseline).ph_test(terms=True)
        for baseline in ("nonparametric", "exponential")
    )
    pd.testing.assert_frame_equal(parametric, semiparametric, rtol=1e-4)


def test_bayesian_residuals_average_over_the_posterior():
    fit, eyes = eyes_fit("bayes"), bf.load_dataset("retinopathy")
    draws = fit.summary(draws=True).stack(sample=["chain", "draw"]).to_pandas().T
    beta, shape, scale, theta = (draws[[name]].to_numpy() for name in ["beta[trt]", "shape", "scale", "theta"])
    cumhaz = (eyes["time"].to_numpy() / scale) ** shape * np.exp(beta * eyes["trt"].to_numpy())
    same_patient = np.equal.outer(*[eyes["id"].to_numpy()] * 2)
    frailty = (1 + theta * (eyes["status"].to_numpy() @ same_patient)) / (1 + theta * (cumhaz @ same_patient))
    assert_allclose(fit.residuals(), eyes["status"] - (frailty * cumhaz).mean(axis=0), atol=1e-8)
    assert_allclose(fit.ph_test()["statistic"], eyes_fit("weibull").ph_test()["statistic"], atol=0.1)


def test_each_cause_has_the_diagnostics_of_its_own_fit():
    formulas = competing("x", "x + arm")
    data = two_events(formulas)
    both, alone = bf.fitfrail(formulas, data), bf.fitfrail(formulas["death"], data)
    for kind in ["deviance", "dfbetas", "scaled_schoenfeld"]:
        assert_allclose(both.residuals(kind, event="death"), alone.residuals(kind), atol=1e-5)
    assert both.plot_schoenfeld("arm", event="death").get_ylabel() == "beta[arm[T.b]]"


def test_a_cure_leaves_the_coefficients_of_the_hazard():
    fit = bf.fitfrail("Surv(time, status) ~ x; cure ~ x", dataset("sim_cure"), baseline="weibull")
    assert list(fit.ph_test().index) == ["beta[x]", "global"]
    assert list(fit.residuals("dfbeta")) == ["beta[x]", "beta_cure[x]"]


def band_of(ax):
    """The half-width of the band at its first and last times."""
    x, y = ax.collections[0].get_paths()[0].vertices.T
    return np.array([np.ptp(y[x == end]) / 2 for end in (x.min(), x.max())])


def test_the_plot_against_r():
    fit = bf.fitfrail("Surv(time, status) ~ karno", VETERAN, ties="efron")
    ax = fit.plot_schoenfeld(df=2)
    points, smooth, fitted = ax.lines
    scaled = fit.residuals("scaled_schoenfeld")
    assert_allclose(points.get_ydata(), scaled["beta[karno]"])
    x, middle, upper, _ = np.reshape(R["line"], (4, 2))  # at the first and last times, with two standard errors
    assert_allclose(smooth.get_xydata()[[0, -1]].T, [x, middle], rtol=1e-5)
    assert_allclose(fitted.get_ydata(), fit.summary()["estimate"].item())
    assert_allclose(band_of(ax) / 1.959964, (upper - middle) / 2, rtol=1e-5)


def test_the_ticks_are_in_real_time():
    ax = cox("factor").plot_schoenfeld("karno", transform="log")
    assert_allclose([float(label.get_text()) for label in ax.get_xticklabels()], np.exp(ax.get_xticks()), rtol=1e-6)
    assert len(cox("factor").plot_schoenfeld(["celltype"]).axes) == 3


def test_copies_within_a_cluster_do_not_narrow_the_band():
    rows = VETERAN.assign(id=VETERAN.index)
    twice, often = (
        bf.fitfrail("Surv(time, status) ~ karno + cluster(id)", pd.concat([rows] * copies), frailty="none")
        for copies in (2, 6)
    )
    assert_allclose(band_of(twice.plot_schoenfeld(df=2)), band_of(often.plot_schoenfeld(df=2)), rtol=1e-5)


def test_a_period_is_plotted_as_its_own_fit():
    ax = bf.fitfrail("Surv(time, status) ~ tve(karno, knots=[60])", VETERAN).plot_schoenfeld("beta[karno, 1]")
    early = bf.fitfrail("Surv(time, status * (time <= 60)) ~ karno", VETERAN)
    assert_allclose(ax.lines[0].get_ydata(), early.residuals("scaled_schoenfeld")["beta[karno]"], atol=1e-6)


REFUSED = {
    "Use kind='score'": lambda: cox("factor").residuals("schoenfeld", by="trt"),
    "groups whole clusters": lambda: eyes_fit("weibull").residuals("dfbeta", by="trt"),
    "Unknown term 'sex'": lambda: cox("factor").plot_schoenfeld("sex"),
    "no coefficients": lambda: bf.fitfrail("Surv(time, status) ~ 1", VETERAN).plot_schoenfeld(),
    "prior_only": lambda: bf.fitbayes(EYES, dataset("retinopathy"), prior_only=True, draws=10, **QUIET).residuals(),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_draw_nothing(message):
    before = plt.get_fignums()
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()
    assert plt.get_fignums() == before


def frail_pairs(rng, n=100):
    """Pairs with proportional hazards, given a gamma frailty of variance 2."""
    rows = pd.DataFrame({"id": np.arange(2 * n) // 2, "x": rng.integers(0, 2, 2 * n)})
    rows["z"] = rng.integers(0, 2, n)[rows["id"]]
    life = rng.exponential(size=2 * n) / rng.gamma(0.5, 2, n)[rows["id"]] / np.exp((rows["x"] + rows["z"]) / 2)
    return rows.assign(time=np.minimum(life, 5), status=life < 5)


def test_the_robust_test_has_its_null_distribution_in_frail_pairs():
    rng, n_fits = np.random.default_rng(0), 200
    fits = [bf.fitfrail("Surv(time, status) ~ x + z + cluster(id)", frail_pairs(rng)) for _ in range(n_fits)]
    robust, default = (np.mean([fit.ph_test(robust=r)["statistic"]["global"] for fit in fits]) for r in (True, False))
    error = 4 * np.sqrt(4 / n_fits)  # chi-squared on 2 degrees of freedom has mean 2 and variance 4
    assert default < 2 - error < robust < 2 + error


def test_a_conservative_test_says_so():
    fit = eyes_fit("weibull")
    assert "robust=True" in repr(fit.ph_test(terms=True).round(2))
    assert "robust=True" not in repr(fit.ph_test(robust=True)) + repr(cox("factor").ph_test())
    assert (band_of(fit.plot_schoenfeld(robust=True)) != band_of(fit.plot_schoenfeld())).all()


def test_a_table_with_a_note_serves_as_a_plain_one():
    noted = cox("factor").ph_test()
    plain = pd.DataFrame(noted)
    pd.testing.assert_frame_equal(plain, noted)
    pd.testing.assert_frame_equal(noted, plain)
    assert b"bayesfrail" not in pickle.dumps(noted)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(noted)), plain)
    assert "terms=True" not in repr(pd.concat([noted, cox("recurrent").ph_test()]))


def test_a_splines_panels_have_short_labels():
    panels = cox("spline").plot_schoenfeld("bs(age)").axes
    assert [panel.get_ylabel() for panel in panels] == [f"beta[bs(age)[{k}]]" for k in range(1, 5)]
