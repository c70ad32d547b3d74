"""Covariates on a baseline's parameters, by maximum likelihood. The oracle gives each row a ``lifetime`` of its own."""

import numpy as np
import pandas as pd
import pytest
from helpers import EYES, FRAILTIES, LAWS, RECURRENT, centres, dataset, joint, two_events
from numpy.testing import assert_allclose
from oracles import log_frailty_integral
from scipy import integrate, optimize

import bayesfrail as bf
from bayesfrail.data.preparation import prepare_single_event
from bayesfrail.ml.choose_estimator import EstimatorOptions
from bayesfrail.model.specification.build import specify_model

UNBOUNDED = {"Q"}  # and the Gompertz distribution's shape
LEVELS = {"scale", "rate", "mu", "meanlog"}
SHAPES = {name: [key for key in values if key not in LEVELS] for name, values in LAWS.items() if name != "exponential"}
EACH_SHAPE = [(name, [key]) for name, keys in SHAPES.items() for key in keys]
EVERY_SHAPE = [(name, keys) for name, keys in SHAPES.items() if len(keys) > 1]
BETA = 0.3
ANCILLARY_BETA = {"trt": 0.15, "z": -0.04}

eyes = dataset("retinopathy")


def rows_of(count=60, seed=1):
    rng = np.random.default_rng(seed)
    time = rng.uniform(0.5, 5, count)
    drawn = {"time": time, "start": time * rng.uniform(0, 0.6, count), "status": rng.integers(2, size=count)}
    design = centres(1, count, seed)
    return design.assign(**drawn, x=design["x"] + 1, z=design["z"] + 2)


def distribution_of(row, name, keys):
    offset = sum(slope * row[term] for term, slope in ANCILLARY_BETA.items())
    values = dict(LAWS[name])
    for key in keys:
        is_unbounded = key in UNBOUNDED or name == "gompertz"
        values[key] = values[key] + offset if is_unbounded else values[key] * np.exp(offset)
    return bf.lifetime(name, **values)


def curves_of(row, name, keys, effects):
    """The cumulative hazard and the hazard, as functions of time."""
    distribution = distribution_of(row, name, keys)
    factor = np.exp(BETA * row["x"])
    speed, ratio = (1 / factor, 1.0) if effects == "aft" else (1.0, factor)

    def cumhaz(time):
        return -ratio * distribution.logsf(time * speed)

    def hazard(time):
        return ratio * speed * np.exp(distribution.logpdf(time * speed) - distribution.logsf(time * speed))

    return cumhaz, hazard


def formula_for(keys, left="Surv(time, status)", right="x + cluster(id)"):
    return "; ".join([f"{left} ~ {right}", *(f"{key} ~ trt + z" for key in keys)])


def truth_for(name, keys, **others):
    coefficients = {f"beta_{key}[{term}]": slope for key in keys for term, slope in ANCILLARY_BETA.items()}
    return {"beta[x]": BETA, **coefficients, **LAWS[name], **others}


def at_truth(name, keys, effects, frailty="gamma", left="Surv(time, status)", **options):
    fixed = truth_for(name, keys) | ({} if frailty == "none" else {"theta": FRAILTIES[frailty]})
    options |= {"baseline": name, "effects": effects, "frailty": frailty, "fixed": fixed}
    return bf.fitfrail(formula_for(keys, left), rows_of(), **options)


def direct_loglik(name, keys, effects, frailty="gamma", entry=False):
    rows = rows_of()
    exposure = []
    log_hazards = 0.0
    for _, row in rows.iterrows():
        cumhaz, hazard = curves_of(row, name, keys, effects)
        exposure.append(cumhaz(row["time"]) - (cumhaz(row["start"]) if entry else 0.0))
        log_hazards += row["status"] * np.log(hazard(row["time"]))
    events = np.bincount(rows["id"], rows["status"])
    summed = np.bincount(rows["id"], exposure)
    return log_hazards + log_frailty_integral(frailty, FRAILTIES.get(frailty), events, summed).sum()


@pytest.mark.parametrize("effects", ["ph", "aft"])
@pytest.mark.parametrize(("name", "keys"), EACH_SHAPE + EVERY_SHAPE, ids=str)
def test_the_likelihood_is_that_of_each_rows_own_distribution(name, keys, effects):
    fit = at_truth(name, keys, effects, left="Surv(start, time, status)")
    assert_allclose(fit.loglik, direct_loglik(name, keys, effects, entry=True), rtol=1e-9)


@pytest.mark.parametrize("frailty", ["none", *FRAILTIES])
def test_a_shape_goes_with_any_frailty(frailty):
    fit = at_truth("weibull", ["shape"], "ph", frailty)
    assert_allclose(fit.loglik, direct_loglik("weibull", ["shape"], "ph", frailty), rtol=1e-7)


@pytest.mark.parametrize("effects", ["ph", "aft"])
@pytest.mark.parametrize(("name", "keys"), EACH_SHAPE + EVERY_SHAPE, ids=str)
def test_the_gradient_is_the_likelihoods(name, keys, effects):
    rows = rows_of().assign(start=lambda rows: rows["start"] * rows["trt"])
    formula = formula_for(keys, "Surv(start, time, status)", "x + strata(ward) + cluster(id)")
    data = prepare_single_event(formula, rows)
    model = specify_model(data, baseline=name, frailty=None, effects=effects, delayed_entry=False, knots=None)
    estimator = EstimatorOptions("ml", "breslow").build_estimator(model)
    x = estimator.starting_points()[0] + 0.05 * np.random.default_rng(0).standard_normal(estimator.coordinates.size)
    _, gradient = estimator(x)
    differences = [(estimator(x + step)[0] - estimator(x - step)[0]) / 2e-5 for step in 1e-5 * np.eye(len(x))]
    assert_allclose(gradient, differences, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(("name", "keys"), SHAPES.items(), ids=str)
def test_a_covariate_on_every_parameter_gives_each_group_its_own_fit(name, keys):
    design = pd.DataFrame({"trt": np.arange(3000) % 2})
    formula = "; ".join(["Surv(time, status) ~ trt", *(f"{key} ~ trt" for key in keys)])
    truth = {"beta[trt]": 0.4, **LAWS[name], **{f"beta_{key}": 0.2 for key in keys}}
    rows = bf.gendata(formula, design, truth, baseline=name, effects="aft", censor_rate=0.1, seed=1)
    together = bf.fitfrail(formula, rows, baseline=name, effects="aft")
    apart = [bf.fitfrail("Surv(time, status) ~ 1", own, baseline=name) for _, own in rows.groupby("trt")]
    assert_allclose(together.loglik, sum(fit.loglik for fit in apart), atol=1e-5)
    untreated = apart[0].summary()
    assert_allclose(together.summary().loc[untreated.index], untreated, rtol=2e-3)


@pytest.mark.parametrize("effects", ["ph", "aft"])
@pytest.mark.parametrize(("name", "keys"), SHAPES.items(), ids=str)
def test_predictions_follow_each_rows_own_distribution(name, keys, effects):
    fit = at_truth(name, keys, effects)
    new = rows_of().iloc[:2]
    theta = FRAILTIES["gamma"]
    for label, row in new.iterrows():
        cumhaz, hazard = curves_of(row, name, keys, effects)

        def survival(time, cumhaz=cumhaz):
            return (1 + theta * cumhaz(time)) ** (-1 / theta)

        expected = {
            "survival": survival(2.0),
            "hazard": hazard(2.0) / (1 + theta * cumhaz(2.0)),
            "rmst": integrate.quad(survival, 0, 2)[0],
        }
        for kind, value in expected.items():
            assert_allclose(
                fit.predict(new, times=2, kind=kind).set_index("row").loc[label, "estimate"], value, rtol=1e-6
            )
        median = optimize.brentq(lambda time: survival(1 + time) / survival(1.0) - 0.5, 0, 1e4)
        assert_allclose(fit.residual_life(1, new.loc[[label]], kind="median")["estimate"], median, rtol=1e-6)


def test_many_rows_are_not_taken_for_a_function_of_one_predictor():
    fit = bf.fitfrail(f"{EYES} + age; shape ~ risk", eyes, baseline="weibull")
    few = pd.concat([fit.predict(eyes.iloc[[k]], times=30, kind="rmst") for k in range(0, len(eyes), 50)])
    assert_allclose(fit.predict(times=30, kind="rmst")["estimate"][::50], few["estimate"], rtol=1e-8)
    assert_allclose(fit.adjusted_survival(30)["estimate"], fit.predict(times=30)["estimate"].mean(), rtol=1e-10)


def test_a_mean_life_is_infinite_only_where_the_rows_own_tail_is_heavy():
    fixed = {"beta_shape[trt]": np.log(0.25), "shape": 2.0, "scale": 3.0}
    fit = bf.fitfrail("Surv(time, status) ~ 1; shape ~ trt", rows_of(), baseline="loglogistic", fixed=fixed)
    assert_allclose(fit.residual_life(0, {"trt": [0, 1]})["estimate"], [3 * np.pi / 2, np.inf])


def test_the_origin_of_a_shapes_covariate_changes_only_the_shape_at_0():
    near = bf.fitfrail(f"{EYES}; shape ~ age", eyes, baseline="weibull")
    far = bf.fitfrail(f"{EYES}; shape ~ age", eyes.assign(age=eyes["age"] + 2000), baseline="weibull")
    assert_allclose(far.summary().drop("shape"), near.summary().drop("shape"), rtol=1e-5)
    slope = near.summary().loc["beta_shape[age]", "estimate"]
    assert_allclose(
        far.summary().loc["shape", "estimate"] * np.exp(2000 * slope),
        near.summary().loc["shape", "estimate"],
        rtol=1e-4,
    )


@pytest.mark.parametrize(("terms", "highest"), [("age", -742.09), ("karno + age", -719.78)])
def test_a_far_origin_under_ph_gets_a_warning_and_the_highest_maximum(terms, highest):
    """SciPy found those values from 30 starts."""
    with pytest.warns(bf.DataWarning, match="depends on the origin of"):
        fit = bf.fitfrail(f"Surv(time, status) ~ {terms}; shape ~ {terms}", dataset("veteran"), baseline="weibull")
    assert_allclose(fit.loglik, highest, atol=0.01)


@pytest.mark.parametrize("options", [{"baseline": "gompertz"}, {"baseline": "weibull", "effects": "aft"}], ids=str)
def test_other_models_with_shapes_have_no_origin(options):
    near, far = (bf.fitfrail(f"{EYES}; shape ~ age", eyes.assign(trt=eyes["trt"] + by), **options) for by in (0, 50))
    assert_allclose(far.loglik, near.loglik)


def test_a_covariate_that_is_spelt_in_two_ways_has_one_curve():
    fit = bf.fitfrail(f"{EYES}; shape ~ C(trt)", eyes, baseline="weibull")
    spelt_alike = bf.fitfrail(f"{EYES}; shape ~ trt", eyes, baseline="weibull")
    pd.testing.assert_frame_equal(fit.hazard_ratio_curves(), spelt_alike.hazard_ratio_curves(), rtol=1e-4)
    with pytest.warns(bf.DataWarning, match="trt also changes"):
        fit.hazard_ratios()


@pytest.mark.parametrize("effects", ["ph", "aft"])
def test_a_rates_coefficients_follow_the_unit_of_time(effects):
    options = {"baseline": "gompertz", "effects": effects}
    months = bf.fitfrail(f"{EYES}; shape ~ trt", eyes, **options).summary()
    seconds = bf.fitfrail(f"{EYES}; shape ~ trt", eyes.assign(time=eyes["time"] * 2.6e6), **options).summary()
    assert_allclose(seconds.loc["beta_shape[trt]"] * 2.6e6, months.loc["beta_shape[trt]"], rtol=1e-4)


@pytest.mark.parametrize("label", ["shape", "scale", "beta_shape[age]"])
def test_fixing_a_parameter_at_its_estimate_changes_nothing(label):
    formula = f"{EYES}; shape ~ trt + age"
    free = bf.fitfrail(formula, eyes, baseline="weibull", effects="aft")
    estimates = free.summary()["estimate"]
    held = bf.fitfrail(formula, eyes, baseline="weibull", effects="aft", fixed={label: estimates[label]})
    assert_allclose(held.summary()["estimate"], estimates, rtol=1e-4)


def test_a_shape_without_covariates_is_the_plain_model():
    plain = bf.fitfrail(EYES, eyes, baseline="weibull")
    pd.testing.assert_frame_equal(
        bf.fitfrail(f"{EYES}; shape ~ 1;", eyes, baseline="weibull").summary(), plain.summary()
    )


def test_group_terms_go_with_a_shape():
    formula = "Surv(time, status) ~ x + (1 | centre) + (1 | device); shape ~ trt"
    truth = {"beta": 0.5, "beta_shape": 0.4, "shape": 1.2, "scale": 10, "sd": 0.5}
    rows = bf.gendata(formula, centres(20, 40), truth, censor_rate=0.2, seed=1)
    fit = bf.fitfrail(formula, rows, baseline="weibull")
    estimate, se, *_ = fit.summary().loc["beta_shape[trt]"]
    assert abs(estimate - 0.4) < 3 * se
    for step in (-0.5, 0.5):
        held = bf.fitfrail(formula, rows, baseline="weibull", fixed={"beta_shape": estimate + step * se})
        assert_allclose(2 * (fit.loglik - held.loglik), step**2, rtol=0.05)


def test_each_of_several_events_has_its_own_shapes():
    formulas = joint("x + cluster(id); shape ~ arm", "x + cluster(id); shape ~ x")
    rows = two_events(formulas, truth={"recurrence::beta_shape": 0.2, "death::beta_shape": -0.2}, **RECURRENT)
    together = bf.fitfrail(formulas, rows, baseline="weibull", loadings={"death": 0}, **RECURRENT).summary()
    for name, frailty in {"recurrence": "gamma", "death": "none"}.items():
        alone = bf.fitfrail(formulas[name], rows, baseline="weibull", frailty=frailty).summary()["estimate"]
        alone = alone.drop("theta", errors="ignore").add_prefix(f"{name}::")
        assert_allclose(together.loc[alone.index, "estimate"], alone, rtol=1e-4)


def test_tests_take_a_term_in_every_predictor_or_one_block():
    fit = bf.fitfrail(f"{EYES}; shape ~ trt + laser", eyes, baseline="weibull")
    assert [fit.wald_test(terms).df for terms in (None, "trt", "beta[trt]", "beta_shape", "laser")] == [3, 2, 1, 2, 1]
    assert bf.lrtest(bf.fitfrail(EYES, eyes, baseline="weibull"), fit).df == 2


def test_a_covariate_of_the_hazard_is_not_nested_in_one_of_the_shape():
    small = bf.fitfrail(EYES, eyes, baseline="weibull")
    large = bf.fitfrail("Surv(time, status) ~ age + cluster(id); shape ~ trt", eyes, baseline="weibull")
    with pytest.raises(ValueError, match="lacks 'trt'"):
        bf.lrtest(small, large)


def test_a_covariate_on_the_shape_has_a_ratio_that_changes():
    fit = bf.fitfrail(f"{EYES}; shape ~ trt", eyes, baseline="weibull")
    beta, offset, shape, scale, _ = fit.summary()["estimate"]
    times = np.array([5.0, 50.0])
    expected = np.exp(beta + offset) * (times / scale) ** (shape * np.expm1(offset))
    assert_allclose(fit.hazard_ratio_curves(times=times)["estimate"], expected)
    with pytest.warns(bf.DataWarning, match="trt also changes the baseline's shape"):
        assert list(fit.hazard_ratios().index) == ["trt"]
    with pytest.raises(ValueError, match="no constant time ratios"):
        fit.time_ratios()


@pytest.mark.parametrize(
    ("clause", "baseline", "message"),
    [
        ("scale ~ trt", "weibull", "sets the level"),
        ("shap ~ trt", "weibull", "Did you mean 'shape'"),
        ("shape ~ trt", "exponential", "baseline='weibull'"),
        ("rate ~ trt", "spline", r"tve\(x\) or strata"),
        ("shape ~ trt", "nonparametric", r"tve\(x\) or strata"),
        ("shape ~ trt; shape ~ age", "weibull", "twice"),
        ("shape", "weibull", "After a ';'"),
        ("shape ~ 0 + trt", "weibull", "keeps its intercept"),
        ("shape ~ (1 | risk)", "weibull", "before the first ';'"),
        ("shape ~ strata(trt)", "weibull", "before the first ';'"),
        ("shape ~ tve(trt)", "weibull", "before the first ';'"),
        ("shape ~ .", "weibull", "by name"),
        ("shape ~ trt + I(2 * trt)", "weibull", "collinear"),
        ("shape ~ absent", "weibull", "absent"),
    ],
)
def test_a_clause_that_cannot_be_fitted_is_refused(clause, baseline, message):
    with pytest.raises(ValueError, match=message):
        bf.fitfrail(f"{EYES}; {clause}", eyes, baseline=baseline)


def test_a_row_that_lacks_a_shapes_covariate_is_dropped():
    with pytest.warns(bf.DataWarning, match="Dropped 1 of 394"):
        bf.fitfrail(f"{EYES}; shape ~ age", eyes.assign(age=eyes["age"].mask(eyes.index == 3)), baseline="weibull")


def test_a_semicolon_in_quotes_ends_no_clause():
    rows = eyes.assign(note=np.where(eyes["trt"], "a;b", "c"))
    assert bf.fitfrail("Surv(time, status) ~ I(note == 'a;b')", rows).converged
