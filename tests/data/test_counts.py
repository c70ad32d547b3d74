"""``weights=`` gives what repeating the rows gives."""

from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pytest
from helpers import PYTHON, SIMULATED, simulate
from numpy.testing import assert_allclose

import bayesfrail as bf
from bayesfrail.likelihood import cox_partial

VET = bf.load_dataset("veteran").assign(w=lambda d: np.where(d.time < 30, 5, 1) + d.index % 3 - 1)
REPEATED = VET.loc[VET.index.repeat(VET.w)]
RESPONSE = "Surv(time, status) ~ "
NEW = VET.head(3)


def both(call, right, **options):
    return call(RESPONSE + right, VET, weights="w", **options), call(RESPONSE + right, REPEATED, **options)


def assert_alike(pair, answer, rtol=1e-6):
    counted, repeated = map(answer, pair)
    assert_allclose(counted, repeated, rtol=rtol, atol=1e-10)


def drawn(ax):
    return np.concatenate([line.get_xydata() for line in ax.lines])


ANSWERS = {
    "summary": lambda fit: fit.summary(),
    "criteria": lambda fit: [fit.loglik, fit.aic, fit.bic],
    "predict": lambda fit: fit.predict(NEW, times=[20, 100]),
    "baseline": lambda fit: fit.baseline_cumhaz([20, 100]),
    "adjusted_survival": lambda fit: fit.adjusted_survival([20, 100], by="trt"),
    "discrimination": lambda fit: fit.discrimination(),
    "roc": lambda fit: fit.roc(60).curve,
    "residuals": lambda fit: fit.residuals().groupby(level=0).first(),
    "lr_test": lambda fit: fit.lr_test().statistic,
    "plot_loglog": lambda fit: drawn(fit.plot_loglog("trt")),
    "plot_survival": lambda fit: drawn(fit.plot_survival()),
}
MODELS = {
    "breslow": {},
    "efron": {"ties": "efron"},
    "weibull": {"baseline": "weibull"},
    "piecewise": {"baseline": "piecewise"},
    "spline": {"baseline": "spline", "knots": 1},
}


@cache
def fits(model):
    return both(bf.fitfrail, "karno + age + trt", **MODELS[model])


@pytest.mark.parametrize("answer", ANSWERS)
@pytest.mark.parametrize("model", MODELS)
def test_answers(model, answer):
    assert_alike(fits(model), ANSWERS[answer], rtol=1e-6 if model in ("breslow", "efron") else 1e-3)


@pytest.mark.parametrize("transform", ["km", "rank", "identity", "log"])
@pytest.mark.parametrize("model", ["breslow", "efron"])
def test_ph_test(model, transform):
    assert_alike(fits(model), lambda fit: fit.ph_test(transform))


@pytest.mark.parametrize("model", ["piecewise", "spline"])
def test_default_knots(model):
    assert_alike(fits(model), lambda fit: fit.knots, rtol=1e-12)


@pytest.mark.parametrize("right", ["scale(karno)", "bs(age, df=5)", "poly(age, 2)", "I(karno > karno.median())"])
def test_what_an_expression_learns(right, tmp_path):
    counted, repeated = both(bf.fitfrail, right)
    counted.save(tmp_path / "fit.nc")
    assert_alike((bf.load(tmp_path / "fit.nc"), repeated), ANSWERS["predict"])
    assert_alike((counted, repeated), ANSWERS["summary"])


def test_what_it_cannot_learn_is_reported():
    with pytest.warns(bf.DataWarning, match="without their counts"):
        bf.fitfrail(RESPONSE + "I(karno.rank())", VET, weights="w")


def test_huge_counts_need_no_memory(monkeypatch):
    counts = VET.w * 1000
    expected = bf.fitfrail(RESPONSE + "karno", VET, weights=counts, ties="efron")
    monkeypatch.setattr(cox_partial, "_MAX_DENOMINATORS", 10_000)
    fit = bf.fitfrail(RESPONSE + "karno", VET, weights=counts * 10**6, ties="efron")
    assert_allclose(fit.summary().estimate, expected.summary().estimate, rtol=1e-4)
    assert_allclose(fit.discrimination(), expected.discrimination(), rtol=1e-3)


CURVE_TABLES = {
    "table": lambda curve: curve.table,
    "summary": lambda curve: curve.summary(),
    "rmst": lambda curve: curve.rmst(200),
    "quantile": lambda curve: curve.quantile([0.3, 0.6]),
}


@pytest.mark.parametrize("name", CURVE_TABLES)
@pytest.mark.parametrize("estimator", [bf.kaplan_meier, bf.nelson_aalen])
def test_a_curve_has_the_same_tables(estimator, name):
    counted, repeated = both(estimator, "trt")
    pd.testing.assert_frame_equal(CURVE_TABLES[name](counted), CURVE_TABLES[name](repeated))


@pytest.mark.parametrize("estimator", [bf.kaplan_meier, bf.nelson_aalen])
def test_a_curve_has_the_same_plot(estimator):
    counted, repeated = both(estimator, "trt")
    assert_alike((counted, repeated), lambda curve: drawn(curve.plot()))
    assert [text.get_text() for text in counted.plot().texts] == [text.get_text() for text in repeated.plot().texts]


@pytest.mark.parametrize("test", ["logrank", "wilcoxon", "peto"])
def test_logrank(test):
    counted, repeated = both(bf.logrank, "celltype + strata(trt)", test=test)
    assert_allclose(counted.statistic, repeated.statistic)
    pd.testing.assert_frame_equal(counted.table, repeated.table)


def test_logrank_says_what_its_weights_can_be():
    with pytest.raises(ValueError, match="column of counts, or one of 'logrank', 'wilcoxon', 'peto'"):
        bf.logrank(RESPONSE + "trt", VET, weights="gehan")


@pytest.mark.parametrize("call", [bf.fitfrail, bf.kaplan_meier, bf.nelson_aalen, bf.logrank, bf.build_model])
def test_fractional_counts_are_questioned(call):
    with pytest.warns(bf.DataWarning, match="not a whole number in rows 1, 4, .*sampling_weights="):
        call(RESPONSE + "trt", VET, weights=VET.index % 3 / 2)


def test_a_curve_does_not_depend_on_the_scale_of_its_weights():
    with pytest.warns(bf.DataWarning, match="sampling_weights="):
        small = bf.kaplan_meier(RESPONSE + "trt", VET, weights=VET.w / 997)
    assert_allclose(small.table.estimate, bf.kaplan_meier(RESPONSE + "trt", REPEATED).table.estimate, atol=1e-12)


PAIRS = simulate(80).assign(w=lambda d: 1 + 3 * (d.groupby("family").time.transform("min") < 1))
PAIRS_REPEATED = pd.concat([PAIRS[PAIRS.w > k].assign(family=lambda d, k=k: d.family + 1000 * k) for k in range(4)])


def test_the_pymc_model_has_the_same_density():
    models = bf.build_model(SIMULATED, PAIRS, weights="w"), bf.build_model(SIMULATED, PAIRS_REPEATED)
    point = {name: value + 0.3 for name, value in models[0].initial_point().items()}
    assert_alike(models, lambda model: model.compile_logp(mode=PYTHON)(point), rtol=1e-10)


@cache
def posteriors():
    options = {"seed": 1, "progress": False}
    return bf.fitbayes(SIMULATED, PAIRS, weights="w", **options), bf.fitbayes(SIMULATED, PAIRS_REPEATED, **options)


def test_the_posterior_is_the_same():
    counted, repeated = posteriors()
    pd.testing.assert_series_equal(counted.priors, repeated.priors)
    table = repeated.summary()
    assert (abs(counted.summary().estimate - table.estimate) < 0.1 * table.se).all()
    assert_allclose(counted.summary().se, table.se, rtol=0.1)


def test_loo_leaves_out_one_copy(tmp_path):
    counted, repeated = posteriors()
    counted.save(tmp_path / "fit.nc")
    expected = repeated.loo()
    for loo in (counted.loo(), bf.load(tmp_path / "fit.nc").loo()):
        assert_allclose([loo.elpd, loo.se, loo.p], [expected.elpd, expected.se, expected.p], atol=0.4)
    assert_allclose(az.loo(counted.idata).se, counted.loo().se, rtol=1e-3)
    assert bf.compare({"counted": counted}).elpd.item() == counted.loo().elpd


def test_each_copy_is_replicated():
    counted, repeated = posteriors()
    table = counted.posterior_predictive(3, seed=1)
    assert (table.groupby(["draw", "cluster", "copy"]).size() == 2).all()
    assert len(table) == 3 * len(PAIRS_REPEATED)
    assert_alike((counted, repeated), lambda post: post.check(draws=5).axes[0].lines[0].get_xydata())


def test_calibration_simulates_each_copy():
    study = bf.sbc(
        SIMULATED, PAIRS, weights="w", simulations=3, censoring=1e30, seed=1, progress=False, target_accept=0.99
    )
    assert study.runs.events.max() == len(PAIRS_REPEATED)


def test_a_posterior_with_fractional_counts():
    with pytest.warns(bf.DataWarning, match="not a whole number"):
        post = bf.fitbayes(SIMULATED, PAIRS.assign(w=PAIRS.w + 0.25), weights="w", seed=1, progress=False)
    with pytest.warns(bf.DataWarning, match="az.compare would give wrong"):
        loo = post.loo()
    assert_allclose(loo.elpd, (PAIRS.groupby("family").w.first() + 0.25) @ np.asarray(loo.elpd_i))
    assert bf.compare({"post": post}).elpd.item() == loo.elpd
    with pytest.warns(bf.DataWarning, match="Simulating needs whole counts"):
        assert len(post.posterior_predictive(1)) == len(PAIRS_REPEATED)
