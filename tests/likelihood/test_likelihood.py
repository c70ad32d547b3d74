"""The parametric likelihood and its maximisation."""

import numpy as np
import pandas as pd
import pytest
from helpers import EYES, FRAILTIES, LAWS, SIMULATED, dataset, eyes_fit, simulate
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import bayesfrail as bf
from bayesfrail.data.preparation import prepare
from bayesfrail.likelihood.specify import specify
from bayesfrail.ml.parametric import Parametric

RESPONSES = ["Surv(time, status)", "Surv(start, time, status)", "Interval(lower, upper)"]


def awkward_data():
    rng = np.random.default_rng(0)
    data = simulate(25, stats.randint(1, 6), beta=[0.5, -0.3]).sample(frac=1, random_state=0)
    kind = np.where(data.status == 1, rng.integers(1, 4, len(data)), 0)
    lower, upper = (
        np.choose(kind, [data.time, data.time, 0, 0.7 * data.time]),
        np.choose(kind, [np.inf, data.time, data.time, data.time]),
    )
    return data.assign(
        start=data.time * rng.choice([0, 0.4], len(data)), lower=lower, upper=upper, g=data.family % 2, o=0.2 * data.rep
    )


def engine(formula, data, baseline, frailty, effects, delayed_entry=False):
    return Parametric(
        specify(
            prepare(formula, data),
            baseline=baseline,
            frailty=frailty,
            effects=effects,
            delayed_entry=delayed_entry,
            knots=None,
        )
    )


@pytest.mark.parametrize("effects", ["ph", "aft"])
@pytest.mark.parametrize("baseline", [*LAWS, "piecewise", "spline"])
def test_gradient_is_exact(baseline, effects):
    rng, data = np.random.default_rng(1), awkward_data()
    for response, delayed in [*((response, False) for response in RESPONSES), (RESPONSES[1], True)]:
        frailty = rng.choice([*FRAILTIES, "none"] if "Surv" in response else ["gamma", "invgauss", "lognormal", "none"])
        objective = engine(
            f"{response} ~ Z1 + Z2 + strata(g) + offset(o) + cluster(family)", data, baseline, frailty, effects, delayed
        )
        x = objective._starts()[0] + rng.uniform(-0.1, 0.1, objective.size)
        differences = [(objective(x + h)[0] - objective(x - h)[0]) / 2e-5 for h in 1e-5 * np.eye(len(x))]
        assert_allclose(objective(x)[1], differences, rtol=1e-5, atol=1e-6, err_msg=f"{response} {frailty}")


@pytest.mark.parametrize("effects", ["ph", "aft"])
@pytest.mark.parametrize("baseline", LAWS)
def test_likelihood_is_the_formula_at_the_reported_parameters(baseline, effects):
    """Covariates far from 0 test the way back from the centred scale."""
    data = awkward_data().assign(Z1=lambda d: d.Z1 + 3)
    for frailty in [*FRAILTIES, "none"]:
        objective = engine(
            "Surv(start, time, status) ~ Z1 + offset(o) + cluster(family)", data, baseline, frailty, effects, True
        )
        x = objective._starts()[0] + 0.07
        values = dict(zip(objective.model.labels, objective.model.reported(objective.parameters(x[None]))[0]))
        eta, shared = values.pop("beta[Z1]") * data.Z1 + data.o, bf.frailty_law(frailty, values.pop("theta", None))
        law, clock, factor = (
            bf.lifetime(baseline, **values),
            *((np.exp(-eta), 1) if effects == "aft" else (1, np.exp(eta))),
        )
        rows = pd.DataFrame(
            {
                "d": data.status,
                "s": factor * law.cumhaz(data.time * clock),
                "entry": factor * law.cumhaz(data.start * clock),
            }
        )
        total = data.status @ np.log(factor * clock * law.hazard(data.time * clock))
        total += sum(
            np.log(shared.laplace(c.s, c.d) / shared.laplace(c.entry))
            for c in rows.groupby(data.family).sum().itertuples()
        )
        assert_allclose(objective(x)[0], total, rtol=1e-10)


@pytest.mark.parametrize("frailty", ["gamma", "invgauss", "lognormal"])
def test_fifty_interval_censored_rows_in_a_cluster(frailty):
    data = simulate(6, 50, frailty, censor_rate=None)
    data = data.assign(lower=np.floor(data.time), upper=np.floor(data.time) + 1)
    data.loc[data.family == 1, ["lower", "upper"]] = 0, 9
    fit = bf.fitfrail("Interval(lower, upper) ~ Z1 + cluster(family)", data, baseline="weibull", frailty=frailty)
    beta, shape, scale, theta = fit.summary().estimate
    w = np.exp(np.linspace(-15, 8, 23001))
    early, late = (np.outer((bound / scale) ** shape * np.exp(beta * data.Z1), w) for bound in (data.lower, data.upper))
    logs = (
        (np.log(-np.expm1(early - late)) - early).reshape(6, 50, -1).sum(axis=1)
        + bf.frailty_law(frailty, theta).logpdf(w)
        + np.log(w)
    )
    assert fit.converged
    assert_allclose(fit.loglik, np.sum(special.logsumexp(logs, axis=1) + np.log(0.001)), rtol=1e-9)
    weights = special.softmax(logs, axis=1)
    bounds = [np.interp([0.025, 0.975], np.cumsum(row) - row / 2, w) for row in weights]
    assert_allclose(fit.frailties(), np.column_stack([weights @ w, bounds]), rtol=1e-3)


@pytest.mark.parametrize("frailty", [*FRAILTIES, "none"])
def test_weibull_effects_are_one_model(frailty):
    ph, aft = (
        bf.fitfrail(SIMULATED, simulate(), baseline="weibull", frailty=frailty, effects=e) for e in ("ph", "aft")
    )
    one, other = ph.summary().estimate, aft.summary().estimate
    assert_allclose([one["beta[Z1]"], ph.loglik], [-other["shape"] * other["beta[Z1]"], aft.loglik], rtol=1e-6)
    assert_allclose(ph.time_ratios(), aft.time_ratios(), rtol=1e-4)
    assert_allclose(ph.hazard_ratios(), aft.hazard_ratios(), rtol=1e-4)


@pytest.mark.parametrize("baseline", ["weibull", "gompertz", "gengamma", "piecewise", "spline", "nonparametric"])
@pytest.mark.parametrize("frailty", ["gamma", "posstab"])
def test_splitting_a_row_changes_nothing(baseline, frailty):
    data = simulate(frailty=frailty)
    cut = data.time * np.random.default_rng(0).random(len(data))
    split = pd.concat([data.assign(start=0.0, time=cut, status=0), data.assign(start=cut)])
    whole = bf.fitfrail(SIMULATED, data, baseline=baseline, frailty=frailty)
    parts = bf.fitfrail("Surv(start, time, status) ~ Z1 + cluster(family)", split, baseline=baseline, frailty=frailty)
    assert_allclose(parts.loglik, whole.loglik, rtol=1e-9)
    assert_allclose(parts.summary().estimate, whole.summary().estimate, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("options", [{"baseline": "weibull"}, {}, {"method": "score"}, {"frailty": "none"}], ids=str)
def test_a_weight_repeats_a_cluster(options):
    data = simulate(90).assign(w=lambda d: d.family % 3)
    repeated = pd.concat([data[data.w > k].assign(family=lambda d, k=k: d.family + 1000 * k) for k in range(2)])
    expected = bf.fitfrail(SIMULATED, repeated, **options)
    by_cluster = data.groupby("family").w.first()
    for weights in ("w", data.w, data.w.to_numpy(), by_cluster.iloc[::-1], by_cluster.to_numpy()):
        fit = bf.fitfrail(SIMULATED, data, weights=weights, **options)
        assert_allclose(fit.summary(), expected.summary(), rtol=1e-3)
        assert_allclose(fit.loglik, expected.loglik, rtol=1e-8)


def test_strata_and_offsets():
    data = bf.load_dataset("veteran")
    fit = bf.fitfrail("Surv(time, status) ~ strata(celltype)", data, baseline="loglogistic")
    for name, part in data.groupby("celltype"):
        alone = bf.fitfrail("Surv(time, status) ~ 1", part, baseline="loglogistic").summary()
        assert_allclose(fit.summary().loc[[f"shape[{name}]", f"scale[{name}]"]], alone, rtol=1e-5)
    for baseline in ("gamma", "nonparametric"):
        plain, moved = (
            bf.fitfrail(f"Surv(time, status) ~ karno{more}", data, baseline=baseline)
            for more in ("", " + offset(0.01 * karno)")
        )
        assert_allclose(
            [moved.loglik, moved.summary().estimate.iloc[0] + 0.01],
            [plain.loglik, plain.summary().estimate.iloc[0]],
            rtol=1e-6,
        )


def test_piecewise_rates_are_events_over_exposure():
    data, knots = bf.load_dataset("veteran"), [30, 100]
    table = bf.fitfrail("Surv(time, status) ~ 1", data, baseline="piecewise", knots=knots).summary()
    events = np.bincount(np.searchsorted(knots, data.time), data.status)
    exposure = np.array([np.clip(data.time - a, 0, b - a).sum() for a, b in zip([0, *knots], [*knots, np.inf])])
    assert_allclose(table[["estimate", "se"]].T, [events / exposure, np.sqrt(events) / exposure], rtol=1e-5)


@pytest.mark.parametrize("effects", ["ph", "aft"])
@pytest.mark.parametrize("baseline", ["piecewise", "spline"])
def test_flexible_baselines_recover_a_humped_hazard(baseline, effects):
    law = bf.lifetime("loglogistic", shape=2.5, scale=3)
    data = simulate(3000, baseline=law, effects=effects, censor_rate=None, censoring=10)
    fit = bf.fitfrail(SIMULATED, data, baseline=baseline, effects=effects, knots=8)
    assert fit.converged
    right, rows = bf.fitfrail(SIMULATED, data, baseline="loglogistic", effects=effects).summary(), ["beta[Z1]", "theta"]
    assert (abs(fit.summary().estimate[rows] - right.estimate[rows]) < 1.5 * fit.summary().se[rows]).all()
    times = np.array([1.5, 3, 6])
    assert_allclose(
        fit.predict({"Z1": [0]}, times=times).estimate,
        bf.frailty_law("gamma", 0.8).laplace(law.cumhaz(times)),
        atol=0.02,
    )


def test_profile_interval_and_frailty_test():
    eyes, fit = bf.load_dataset("retinopathy"), eyes_fit("weibull")
    d = eyes.groupby("id").status.sum().to_numpy()

    def deviance(x, theta):
        log_cumhaz = np.exp(x[0]) * (np.log(eyes.time) - x[1]) + x[2] * eyes.trt
        s = np.exp(log_cumhaz).groupby(eyes.id).sum().to_numpy()
        frailty = (d == 2) * np.log1p(theta) - (1 / theta + d) * np.log1p(theta * s)
        return 2 * (fit.loglik - eyes.status @ (log_cumhaz + x[0] - np.log(eyes.time)) - frailty.sum())

    def profile(theta):
        return optimize.minimize(deviance, [0, 4, -1], args=(theta,)).fun

    for level in (0.8, 0.95):
        assert_allclose(
            [profile(end) for end in fit.summary(level).loc["theta", ["lower", "upper"]]],
            stats.chi2.ppf(level, 1),
            rtol=1e-4,
        )
    test = fit.frailty_test()
    assert_allclose([test.statistic, test.pvalue], [profile(1e-9), stats.chi2.sf(profile(1e-9), 1) / 2], rtol=1e-5)
    assert_allclose([fit.aic, fit.bic], -2 * fit.loglik + 4 * np.array([2, np.log(394)]))
    assert_allclose(np.sqrt(np.diag(fit.vcov())), fit.summary().se)


def test_robust_errors_match_the_jackknife():
    data = simulate(150, 4, covariates=np.repeat(np.linspace(-2, 2, 150), 4))
    options = {"baseline": "weibull", "frailty": "none"}
    left_out = [bf.fitfrail(SIMULATED, data[data.family != k], **options).summary().estimate for k in range(1, 151)]
    assert_allclose(
        bf.fitfrail(SIMULATED, data, **options).summary().se, np.std(left_out, axis=0) * np.sqrt(149), rtol=0.08
    )


@pytest.mark.parametrize(("baseline", "name"), [("gengamma.orig", "k"), ("genf", "P")])
def test_a_law_that_tends_to_another_says_so(baseline, name):
    with pytest.warns(bf.ConvergenceWarning, match=f"maximum in {name}.*'gengamma'"):
        fit = bf.fitfrail("Surv(time, status) ~ trt + age", bf.load_dataset("retinopathy"), baseline=baseline)
    assert not fit.converged


def test_an_unidentified_model_says_so():
    with pytest.warns(bf.ConvergenceWarning, match="theta"):
        assert not bf.fitfrail(
            "Surv(time, status) ~ karno", bf.load_dataset("veteran"), baseline="weibull", frailty="posstab"
        ).converged


@pytest.mark.parametrize(
    ("formula", "data", "options", "message"),
    [
        (
            "Interval(lower, upper) ~ cluster(family)",
            "sim_visits",
            {"baseline": "weibull", "frailty": "pvf"},
            "'lognormal'",
        ),
        ("Interval(lower, upper) ~ x", "sim_visits", {}, "parametric baseline"),
        ("Surv(entry, exit, status) ~ cluster(family)", "sim_entry", {"delayed_entry": True}, "parametric baseline"),
        (EYES, "retinopathy", {"delayed_entry": True}, "entry times"),
        (EYES, "retinopathy", {"effects": "aft"}, "'ph' only"),
        (EYES, "retinopathy", {"ties": "efron"}, "frailty='none'"),
        (EYES, "retinopathy", {"method": "score", "frailty": "posstab"}, "mean, which is infinite"),
        (EYES, "retinopathy", {"method": "score", "baseline": "weibull"}, "nonparametric"),
        (f"{EYES} + strata(risk)", "retinopathy", {"method": "score"}, "within one stratum"),
        (EYES, "retinopathy", {"baseline": "spline", "knots": [5, 500]}, "below the last time"),
        (EYES, "retinopathy", {"baseline": "spline", "knots": 99}, "limit"),
        (EYES, "retinopathy", {"baseline": "weibull", "knots": 3}, "knots belong"),
        (EYES, "retinopathy", {"weights": "risk"}, "varies within a cluster"),
    ],
)
def test_impossible_combinations_are_refused(formula, data, options, message):
    with pytest.raises(ValueError, match=message):
        bf.fitfrail(formula, dataset(data), **options)
