"""``tve()`` by maximum likelihood. The oracle is the same model, fitted to rows that are split by hand."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import EYES, FLEXIBLE, FRAILTIES, LAWS, RECURRENT, centres, dataset, joint, two_events
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import bayesfrail as bf

KNOTS = [12, 30]
TVE = f"tve(trt, knots={KNOTS})"
BY_HAND = "trt1 + trt2 + trt3"
LABELS = {f"beta[trt{k}]": f"beta[trt, {k}]" for k in (1, 2, 3)}

eyes = dataset("retinopathy").assign(row=lambda rows: rows.index, weight=lambda rows: 1 + rows["id"] % 3)
eyes.loc[eyes.index[eyes["status"] == 1][:3], "time"] = KNOTS[0]  # events on a knot belong to the period before it


def split(rows, knots=KNOTS, name="trt", stop="time", statuses=("status",)):
    edges = [0, *knots, np.inf]
    pieces = []
    for k, (opens, closes) in enumerate(itertools.pairwise(edges), start=1):
        start = np.maximum(rows["start"], opens) if "start" in rows else opens
        piece = rows.assign(start=start, **{stop: np.minimum(rows[stop], closes)})
        piece[list(statuses)] = rows[list(statuses)].mul(rows[stop] <= closes, axis=0)
        piece = piece.assign(**{f"{name}{j}": rows[name] * (j == k) for j in range(1, len(edges))})
        pieces.append(piece[piece[stop] > piece["start"]])
    return pd.concat(pieces)


def both(others="age + cluster(id)", rows=eyes, **options):
    ours = bf.fitfrail(f"Surv(time, status) ~ {TVE} + {others}", rows, **options)
    if ours.knots is not None:
        options["knots"] = ours.knots
    return ours, bf.fitfrail(f"Surv(start, time, status) ~ {BY_HAND} + {others}", split(rows), **options)


def assert_same(ours, by_hand, rtol=2e-4):
    assert ours.converged
    assert_allclose(ours.loglik, by_hand.loglik, rtol=1e-8)
    expected = by_hand.summary().rename(LABELS)
    assert_allclose(ours.summary().loc[expected.index, "estimate"], expected["estimate"], rtol=rtol, atol=1e-6)
    assert_allclose(ours.summary().loc[expected.index, "se"], expected["se"], rtol=10 * rtol, atol=1e-6)


@pytest.mark.parametrize(
    "baseline", [*(name for name in LAWS if name not in ("genf", "genf.orig", "gengamma.orig")), *FLEXIBLE]
)
def test_every_baseline_fits_as_on_split_rows(baseline):
    assert_same(*both(baseline=baseline, effects="ph"))


@pytest.mark.parametrize("baseline", ["genf", "genf.orig", "gengamma.orig"])
def test_the_laws_that_these_data_cannot_tell_fit_as_on_split_rows_with_their_shapes_fixed(baseline):
    fixed = dict(list(LAWS[baseline].items())[2:])
    assert_same(*both(baseline=baseline, effects="ph", fixed=fixed))


@pytest.mark.parametrize("baseline", ["weibull", "nonparametric"])
@pytest.mark.parametrize("frailty", ["none", *FRAILTIES])
def test_every_frailty_fits_as_on_split_rows(frailty, baseline):
    assert_same(*both(baseline=baseline, frailty=frailty))


@pytest.mark.parametrize("baseline", ["weibull", "nonparametric"])
@pytest.mark.parametrize(
    ("others", "options"),
    [
        ("age + strata(laser) + cluster(id)", {}),
        ("offset(age / 100) + cluster(id)", {"weights": "weight"}),
        ("age + cluster(id)", {"sampling_weights": "weight"}),
        ("age + (1 | risk) + cluster(id)", {}),
        ("age + (1 | risk)", {}),
        ("age + cluster(id)", {"fixed": {"beta[age]": 0.01}}),
    ],
    ids=str,
)
def test_every_design_fits_as_on_split_rows(others, options, baseline):
    assert_same(*both(others, baseline=baseline, **options))


def test_sampling_weights_leave_a_rows_pieces_in_one_cluster():
    ours = bf.fitfrail(f"Surv(time, status) ~ {TVE}", eyes, sampling_weights="weight")
    formula = f"Surv(start, time, status) ~ {BY_HAND} + cluster(row)"
    assert_same(ours, bf.fitfrail(formula, split(eyes), sampling_weights="weight", frailty="none"))


def test_the_score_method_fits_as_on_split_rows():
    assert_same(*both(method="score"))


def test_the_nonparametric_baseline_takes_a_covariate_far_from_0():
    formula = f"Surv(time, status) ~ {TVE} + cluster(id)"
    near = bf.fitfrail(formula, eyes)
    far = bf.fitfrail(formula, eyes.assign(trt=eyes["trt"] + 2000))
    assert_allclose(far.summary(), near.summary(), rtol=1e-4)
    assert_allclose(far.predict({"trt": [2001]}, times=40), near.predict({"trt": [1]}, times=40), rtol=1e-3)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_residuals_and_their_test_are_those_of_split_rows(ties):
    ours, by_hand = both(frailty="none", ties=ties)
    assert_allclose(ours.residuals(), by_hand.residuals().groupby(level=0).sum(), atol=1e-6)
    expected = by_hand.residuals("schoenfeld").rename(columns=LABELS)
    pd.testing.assert_frame_equal(ours.residuals("schoenfeld"), expected, check_like=True, atol=1e-6)
    expected = by_hand.ph_test("identity").rename(LABELS)
    pd.testing.assert_frame_equal(ours.ph_test("identity"), expected, check_like=True, rtol=1e-4)


def test_the_bootstrap_is_that_of_split_rows():
    ours, by_hand = (fit.bootstrap(3, seed=1).estimates for fit in both())
    pd.testing.assert_frame_equal(ours, by_hand.rename(columns=LABELS), check_like=True, rtol=1e-3)


def test_an_event_at_time_0_is_in_the_first_period():
    rows = eyes.assign(time=eyes["time"].mask(eyes.index == eyes["status"].idxmax(), 0.0))
    at_zero = bf.fitfrail(f"Surv(time, status) ~ {TVE}", rows)
    just_after = bf.fitfrail(f"Surv(time, status) ~ {TVE}", rows.assign(time=rows["time"].clip(lower=1e-3)))
    assert_allclose(at_zero.summary(), just_after.summary())
    assert_allclose(at_zero.predict({"trt": [1]}, times=40), just_after.predict({"trt": [1]}, times=40))


def test_terms_may_have_different_knots():
    formula = f"Surv(time, status) ~ {TVE} + tve(age, knots=[20]) + cluster(id)"
    rows = split(split(eyes), [20], "age")
    for baseline in ("weibull", "nonparametric"):
        ours = bf.fitfrail(formula, eyes, baseline=baseline)
        by_hand = bf.fitfrail(
            f"Surv(start, time, status) ~ {BY_HAND} + age1 + age2 + cluster(id)", rows, baseline=baseline
        )
        assert_allclose(ours.summary()["estimate"], by_hand.summary()["estimate"], rtol=1e-4)


@pytest.mark.parametrize("baseline", ["weibull", "nonparametric"])
def test_each_of_several_events_may_have_changing_effects(baseline):
    formulas = joint("tve(x, knots=[1, 3]) + cluster(id)", "x + cluster(id)")
    rows = two_events(formulas, truth={"recurrence::beta": [0.8, 0.4, 0]}, **RECURRENT)
    ours = bf.fitfrail(formulas, rows, baseline=baseline, **RECURRENT)
    pieces = split(rows, [1, 3], "x", "stop", ("event", "death"))
    by_hand = bf.fitfrail(
        joint("x1 + x2 + x3 + cluster(id)", "x + cluster(id)"), pieces, baseline=baseline, **RECURRENT
    )
    assert_allclose(ours.summary()[["estimate", "se"]], by_hand.summary()[["estimate", "se"]], rtol=2e-3)

    path = split(pd.DataFrame({"id": [0], "x": [1.0], "stop": [9.0]}), [1, 3], "x", "stop", ())
    expected = by_hand.predict(path, times=[2, 5], kind="incidence", subject="id")
    found = ours.predict({"x": [1.0]}, times=[2, 5], kind="incidence")
    assert_allclose(found[["estimate", "lower"]], expected[["estimate", "lower"]], rtol=2e-3)


TRUTH = {"beta[trt, 1]": -1.0, "beta[trt, 2]": 0.2, "beta[trt, 3]": 0.7, "shape": 1.3, "scale": 40.0, "theta": 0.6}


def true_cumhaz(time, trt=1):
    edges = np.minimum(np.asarray(time, float)[..., None], [0, *KNOTS, np.inf])
    return np.diff((edges / 40) ** 1.3) @ np.exp(trt * np.array([-1.0, 0.2, 0.7]))


def true_survival(time):
    return (1 + 0.6 * true_cumhaz(time)) ** (-1 / 0.6)


def at_truth(left="Surv(time, status)", rows=eyes, **options):
    return bf.fitfrail(f"{left} ~ {TVE} + cluster(id)", rows, baseline="weibull", fixed=TRUTH, **options)


def cumhaz_of(rows, name):
    return np.where(rows["trt"], true_cumhaz(rows[name]), true_cumhaz(rows[name], 0))


def test_an_interval_may_span_knots():
    rows = eyes.assign(lower=eyes["time"] / 3, upper=eyes["time"], id=eyes.index)
    lower, upper = ((1 + 0.6 * cumhaz_of(rows, name)) ** (-1 / 0.6) for name in ("lower", "upper"))
    assert_allclose(at_truth("Interval(lower, upper)", rows).loglik, np.log(lower - upper).sum(), rtol=1e-8)


def test_delayed_entry_conditions_on_the_changing_hazard_before_it():
    rows = eyes.assign(entry=eyes["time"] / 2)
    survived = -np.log1p(0.6 * np.bincount(rows["id"], cumhaz_of(rows, "entry"))) / 0.6
    late = at_truth("Surv(entry, time, status)", rows, delayed_entry=True)
    assert_allclose(late.loglik, at_truth().loglik - survived.sum(), rtol=1e-10)


@pytest.mark.parametrize("left", ["Interval(entry, time)", "Surv(entry, time, status)"])
def test_the_gradient_is_exact_at_every_time_of_a_row(left):
    rows = eyes.assign(entry=eyes["time"] / 2 * (eyes["age"] > 10))
    fit = bf.fitfrail(f"{left} ~ age + {TVE} + cluster(id)", rows, baseline="spline", delayed_entry="Surv" in left)
    estimator = fit._inference.estimator
    x = estimator.starting_points()[0] + 0.1 * np.random.default_rng(0).standard_normal(estimator.coordinates.size)
    differences = [(estimator(x + step)[0] - estimator(x - step)[0]) / 2e-5 for step in 1e-5 * np.eye(len(x))]
    assert_allclose(estimator(x)[1], differences, rtol=1e-5, atol=1e-5)


def test_predictions_follow_the_changing_effect():
    fit = at_truth()
    times = np.array([0, 5, 12, 20, 30, 80])
    assert_allclose(fit.predict({"trt": [1]}, times=times)["estimate"], true_survival(times))
    slopes = (np.log(true_survival(times[1:] - 1e-6)) - np.log(true_survival(times[1:]))) / 1e-6
    assert_allclose(fit.predict({"trt": [1]}, times=times[1:], kind="hazard")["estimate"], slopes, rtol=1e-5)
    area, _ = integrate.quad(true_survival, 0, 50, points=KNOTS)
    assert_allclose(fit.predict({"trt": [1]}, times=50, kind="rmst")["estimate"], area, rtol=1e-8)


@pytest.mark.parametrize("life", [0, 5, 12, 40])
def test_residual_life_follows_the_changing_effect(life):
    fit = at_truth()
    mean = integrate.quad(true_survival, life, 50, points=KNOTS)[0] + integrate.quad(true_survival, 50, np.inf)[0]
    assert_allclose(fit.residual_life(life, {"trt": [1]})["estimate"], mean / true_survival(life), rtol=1e-6)
    for p in (0.05, 0.3, 0.8):
        wait = optimize.brentq(lambda time, p=p: true_survival(life + time) / true_survival(life) - 1 + p, 0, 1e4)
        assert_allclose(fit.residual_life(life, {"trt": [1]}, kind="percentile", p=p)["estimate"], wait, rtol=1e-8)


@pytest.mark.parametrize("baseline", ["weibull", "spline", "nonparametric"])
@pytest.mark.parametrize("kind", ["survival", "rmst"])
def test_a_changing_effect_predicts_as_the_path_of_its_split_rows(baseline, kind):
    ours, by_hand = both("age + (1 | risk) + cluster(id)", baseline=baseline)
    new = eyes.iloc[:4].assign(time=60.0)
    for conditional in (False, True):
        options = {"times": [5, 20, 50], "kind": kind, "conditional": conditional}
        expected = by_hand.predict(split(new), subject="row", **options)
        assert_allclose(ours.predict(new, **options), expected, rtol=2e-3)


def test_simulated_times_follow_the_changing_effect():
    design = pd.DataFrame({"trt": np.arange(8000) % 2, "id": np.arange(8000)})
    rows = bf.gendata(f"Surv(time, status) ~ {TVE} + cluster(id)", design, TRUTH, seed=1)
    assert stats.kstest(true_survival(rows.query("trt == 1")["time"]), "uniform").pvalue > 0.01


def test_simulated_rows_that_start_late_follow_it_too():
    design = pd.DataFrame({"trt": np.arange(8000) % 2, "start": np.linspace(0, 40, 8000)})
    truth = {label: value for label, value in TRUTH.items() if label != "theta"}
    rows = bf.gendata(f"Surv(start, time, status) ~ {TVE}", design, truth, seed=1)
    assert stats.kstest(cumhaz_of(rows, "time") - cumhaz_of(rows, "start"), "expon").pvalue > 0.01


def test_simulating_needs_knots_that_are_times_or_a_response():
    formula = "Surv(time, status) ~ tve(trt) + cluster(id)"
    with pytest.raises(ValueError, match="knots as times"):
        bf.gendata(formula, centres(2, 10), TRUTH)
    assert len(bf.gendata(formula, eyes, TRUTH, seed=1)) == len(eyes)


@pytest.mark.parametrize(("written", "periods"), [("tve(trt)", 3), ("tve(trt, knots=4)", 5)])
def test_counted_knots_share_out_the_events(written, periods):
    rows = dataset("retinopathy")
    knots = bf.fitfrail(f"Surv(time, status) ~ {written}", rows).periods["beta[trt, 2]":]["start"]
    counts = np.bincount(np.searchsorted(knots, rows.query("status == 1")["time"]))
    assert_allclose(counts, np.full(periods, 155 / periods), atol=1.5)


def test_a_factor_has_periods_for_each_contrast():
    fit = bf.fitfrail("Surv(time, status) ~ tve(celltype, knots=[60])", dataset("veteran"))
    assert list(fit.hazard_ratios().index[:2]) == ["celltype[T.large], 1", "celltype[T.large], 2"]
    assert [fit.wald_test(name).df for name in ("celltype", "tve(celltype)", "beta[celltype[T.large], 2]")] == [6, 6, 1]
    assert fit.hazard_ratio_curves("celltype")["term"].nunique() == 3


def test_the_curve_of_the_hazard_ratio_has_each_periods_own():
    fit = bf.fitfrail(f"Surv(time, status) ~ age + {TVE}", eyes)
    curve = fit.hazard_ratio_curves(times=[0, 12, 12.001, 500])
    expected = fit.hazard_ratios().loc[["trt, 1", "trt, 1", "trt, 2", "trt, 3"]]
    assert_allclose(curve[["estimate", "lower", "upper"]], expected, rtol=1e-4)
    line, *_ = fit.plot_hazard_ratio().lines
    assert_allclose(np.unique(line.get_ydata()), np.sort(expected["estimate"].unique()))


def test_a_steady_effect_is_nested_in_one_that_changes_and_coarse_periods_in_finer():
    steady, coarse, fine, other = (
        bf.fitfrail(f"Surv(time, status) ~ {right}", eyes)
        for right in ("trt", "tve(trt, knots=[12])", TVE, "tve(trt, knots=[20])")
    )
    assert [bf.lrtest(steady, fine).df, bf.lrtest(coarse, fine).df] == [2, 1]
    with pytest.raises(ValueError, match="not nested"):
        bf.lrtest(other, fine)


@pytest.mark.parametrize("baseline", ["weibull", "spline"])
def test_a_smooth_baseline_warns_of_an_origin_outside_the_data(baseline):
    veterans = dataset("veteran")
    with pytest.warns(bf.DataWarning, match=r"tve\(center\(karno\)\)"):
        bf.fitfrail("Surv(time, status) ~ tve(karno, knots=[90])", veterans, baseline=baseline)
    centred = bf.fitfrail("Surv(time, status) ~ tve(center(karno), knots=[90])", veterans, baseline=baseline)
    cox = bf.fitfrail("Surv(time, status) ~ tve(karno, knots=[90])", veterans)
    assert_allclose(centred.hazard_ratios()["estimate"], cox.hazard_ratios()["estimate"], atol=0.01)


def test_a_piecewise_baseline_with_the_same_knots_has_no_origin():
    formula = f"Surv(time, status) ~ {TVE}"
    near, far = (
        bf.fitfrail(formula, eyes.assign(trt=eyes["trt"] + by), baseline="piecewise", knots=KNOTS) for by in (0, 3)
    )
    assert_allclose(far.hazard_ratios(), near.hazard_ratios(), rtol=1e-4)


def test_the_smoothed_hazard_of_steps_does_not_depend_on_the_origin():
    veterans = dataset("veteran")
    hazards = []
    for origin in (0, 60):
        fit = bf.fitfrail(
            "Surv(time, status) ~ tve(karno, knots=[90])", veterans.assign(karno=veterans["karno"] - origin)
        )
        hazards.append(fit.predict({"karno": [60 - origin]}, times=[80, 90, 100, 150], kind="hazard"))
    assert_allclose(*hazards, rtol=1e-3)


def test_a_study_knows_the_truth_only_of_the_periods_generated():
    formula = f"Surv(time, status) ~ {TVE} + cluster(id)"
    generate = {"formula": formula, "design": eyes[["trt", "id"]], "parameters": TRUTH, "censoring": 80}
    same, other = (
        bf.simfrail(2, generate, {"formula": own}, seed=1).summary() for own in (formula, formula.replace("12", "20"))
    )
    assert same.loc["beta[trt, 2]", "truth"] == TRUTH["beta[trt, 2]"]
    assert np.isnan(other.loc["beta[trt, 2]", "truth"])


def test_the_typical_subjects_of_a_plot_spread_over_a_changing_effect():
    fit = bf.fitfrail("Surv(time, status) ~ tve(karno, knots=[90])", dataset("veteran").sample(frac=1, random_state=1))
    assert fit.plot_survival().get_legend_handles_labels()[1] == ["karno=80", "karno=60", "karno=30"]


def test_a_dot_leaves_out_a_changing_covariate():
    fit = bf.fitfrail(f"Surv(time, status) ~ . + {TVE}", eyes[["time", "status", "age", "trt"]])
    assert list(fit.summary().index) == ["beta[age]", *LABELS.values()]


def test_a_period_without_events_is_said_to_have_no_estimate():
    with pytest.warns(bf.ConvergenceWarning, match=r"beta\[trt, 2\]"):
        assert not bf.fitfrail("Surv(time, status) ~ tve(trt, knots=[70])", eyes).converged


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        (TVE, {"baseline": "lognormal"}, "effects='ph'"),
        (f"{TVE}; shape ~ age", {"baseline": "weibull"}, "do not go together"),
        (f"trt + {TVE}", {}, r"'tve\(trt\)' is collinear with 'trt'"),
        (f"age:{TVE}", {}, "stands alone"),
        ("tve(trt + age)", {}, r"tve\(I\(trt \+ age\)\)"),
        ("tve(trt:age)", {}, r"tve\(I\(a \* b\)\)"),
        ("tve(strata(trt))", {}, "takes a covariate"),
        ("tve(trt, [12])", {}, "knots="),
        ("tve(trt, knots=0)", {}, "count of 1 or more"),
        ("tve(trt, knots=age)", {}, "written out"),
        ("tve(trt, knots=[12, 500])", {}, "below the last time"),
        ("tve(trt, knots=[12, 12])", {}, "distinct"),
        ("(tve(trt) | risk)", {}, "group term"),
    ],
)
def test_a_changing_effect_that_cannot_be_fitted_is_refused(right, options, message):
    with pytest.raises(ValueError, match=message):
        bf.fitfrail(f"Surv(time, status) ~ {right}", eyes, **options)


@pytest.mark.parametrize("right", ["tve(trt)", "trt; shape ~ age"])
def test_the_classical_tools_refuse_what_they_would_ignore(right):
    with pytest.raises(ValueError, match="use fitfrail"):
        bf.kaplan_meier(f"Surv(time, status) ~ {right}", eyes)


def test_the_plain_model_has_no_periods():
    assert bf.fitfrail(EYES, eyes).periods.empty
