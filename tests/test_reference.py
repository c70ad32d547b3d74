"""The reference tables."""

from functools import partial

import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import REFERENCE, dataset, reference
from numpy.testing import assert_allclose

import bayesfrail as bf

*EVENTS, AALEN_JOHANSEN = sorted(reference("events"), key=lambda case: "curves" in case)
FITS = reference("fits") + reference("designs") + reference("shapes") + EVENTS


@pytest.mark.parametrize("case", FITS, ids=lambda case: case["id"])
def test_a_fit_has_the_reference_estimates(case):
    fit = bf.fitfrail(case["formula"], dataset(case["data"]), **case["options"])
    table = fit.summary()
    assert fit.converged
    for name, (value, se) in case["params"].items():
        assert_allclose(table.loc[name, "estimate"], value, rtol=0, atol=case.get("tolerance", 0.01) * se, err_msg=name)
        if case["se_rtol"]:
            assert_allclose(table.loc[name, "se"], se, rtol=case["se_rtol"], err_msg=name)
    if case["loglik"] is not None:
        assert_allclose(fit.loglik, case["loglik"], rtol=0, atol=case.get("loglik_atol", 1e-3))


@pytest.mark.parametrize("case", [case for case in EVENTS if "incidence" in case], ids=lambda case: case["id"])
def test_a_fit_has_the_reference_incidence(case):
    fit = bf.fitfrail(case["formula"], dataset(case["data"]), **case["options"])
    curve = case["incidence"]
    table = fit.predict(pd.DataFrame([curve["row"]]), times=curve["times"], kind="incidence").set_index("event")
    for event, values in curve["values"].items():
        assert_allclose(table.loc[event, "estimate"], values, rtol=curve["rtol"], err_msg=event)


def test_cumulative_incidence_has_the_reference_values():
    case = AALEN_JOHANSEN
    table = bf.cumulative_incidence(case["formula"], dataset(case["data"])).at(case["times"]).set_index("event")
    for event, expected in case["curves"].items():
        assert_allclose(table.loc[event, ["estimate", "se"]].T, expected, rtol=1e-6, err_msg=event)


def assert_op_matches(op, table):
    """``table`` holds the op's three arguments, then its value and its slopes in the last two."""
    events = pt.lvector()
    x = pt.dvector()
    parameter = pt.dscalar()
    y = op(events, x, parameter).sum()
    outputs = [y, *pytensor.grad(y, [x, parameter])]
    function = pytensor.function([events, x, parameter], outputs, mode="NUMBA", on_unused_input="ignore")
    for count, at, given, *expected in table.itertuples(index=False):
        for got, value, tolerance in zip(function([count], [at], given), expected, (1e-9, 1e-7, 1e-6)):
            assert_allclose(got, value, rtol=tolerance, atol=tolerance / 10, err_msg=f"at {count}, {at}, {given}")


@pytest.mark.parametrize("frailty", ["gamma", "invgauss", "lognormal", "pvf", "posstab"])
def test_log_laplace_compiled_by_numba(frailty):
    table = pd.read_csv(REFERENCE / "laplace.csv").query("frailty == @frailty")
    assert_op_matches(partial(bf.ops.log_laplace, frailty), table[["events", "s", "theta", "value", "d_s", "d_theta"]])


def test_gengamma_logsf_compiled_by_numba():
    table = pd.read_csv(REFERENCE / "gengamma.csv").assign(events=0)
    columns = ["events", "w", "Q", "logsf", "d_w", "d_Q"]
    assert_op_matches(lambda _, w, Q: bf.ops.gengamma_logsf(w, Q), table[columns])


@pytest.mark.parametrize(
    "row", list(pd.read_csv(REFERENCE / "residual_life.csv").itertuples()), ids=lambda row: row.distribution
)
def test_residual_life_has_the_reference_values(row):
    parameters = {name: float(value) for name, value in (part.split("=") for part in row.parameters.split())}
    got = bf.residlife([row.life], row.distribution, parameters, kind="all", p=0.7)
    assert_allclose(got.iloc[0], [row.mean, row.median, row.p70], rtol=1e-6)


(CLASSICAL,) = reference("classical")


def classical(function, right, **options):
    return function(f"{CLASSICAL['response']} ~ {right}", dataset(CLASSICAL["data"]), **options)


def test_kaplan_meier_has_the_reference_values():
    table = classical(bf.kaplan_meier, "1").at(CLASSICAL["times"])
    expected = [CLASSICAL[name] for name in ("km", "km_se", "km_lower", "km_upper")]
    assert_allclose(table[["estimate", "se", "lower", "upper"]].T, expected, rtol=1e-6)


def test_nelson_aalen_has_the_reference_values():
    table = classical(bf.nelson_aalen, "1").at(CLASSICAL["times"])
    assert_allclose(table[["estimate", "se"]].T, [CLASSICAL["cumhaz"], CLASSICAL["cumhaz_se"]], rtol=1e-6)


def test_the_median_and_restricted_mean_have_the_reference_values():
    curve = classical(bf.kaplan_meier, "1")
    assert_allclose(curve.quantile(0.5)["estimate"], CLASSICAL["median"], rtol=1e-6)
    assert_allclose(curve.rmst(CLASSICAL["tau"])["estimate"], CLASSICAL["rmst"], rtol=1e-6)


@pytest.mark.parametrize("weights", ["logrank", "wilcoxon", "peto"])
def test_logrank_has_the_reference_value(weights):
    test = classical(bf.logrank, CLASSICAL["group"], weights=weights)
    assert_allclose(test.statistic, CLASSICAL[weights], rtol=1e-6)


@pytest.mark.parametrize("index", ["c_index", "k_index", "D", "r2_p"])
def test_discrimination_has_the_reference_value(index):
    fit = classical(bf.fitfrail, CLASSICAL["covariates"])
    assert_allclose(fit.discrimination()[index], CLASSICAL[index], rtol=1e-4)


def test_roc_has_the_reference_area():
    fit = classical(bf.fitfrail, CLASSICAL["covariates"])
    assert_allclose(fit.roc(CLASSICAL["tau"]).auc, CLASSICAL["auc"], atol=0.002)
