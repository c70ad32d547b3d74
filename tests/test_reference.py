"""The reference tables."""

import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import REFERENCE, dataset, reference
from numpy.testing import assert_allclose

import bayesfrail as bf


@pytest.mark.parametrize("case", reference("fits"), ids=lambda case: case["id"])
def test_fit(case):
    fit = bf.fitfrail(case["formula"], dataset(case["data"]), **case["options"])
    table = fit.summary()
    assert fit.converged
    for name, (value, se) in case["params"].items():
        assert_allclose(table.loc[name, "estimate"], value, rtol=0, atol=0.01 * se, err_msg=name)
        if case["se_rtol"]:
            assert_allclose(table.loc[name, "se"], se, rtol=case["se_rtol"], err_msg=name)
    if case["loglik"] is not None:
        assert_allclose(fit.loglik, case["loglik"], rtol=0, atol=1e-3)


@pytest.mark.parametrize("name", ["gamma", "invgauss", "lognormal", "pvf", "posstab", "gengamma"])
def test_op_compiled_by_numba(name):
    events, a, b = pt.lvector(), pt.dvector(), pt.dscalar()
    if name == "gengamma":
        y, table = bf.ops.gengamma_logsf(a, b), pd.read_csv(REFERENCE / "gengamma.csv").assign(events=0)
        columns = ["events", "w", "Q", "logsf", "d_w", "d_Q"]
    else:
        y, table = (
            bf.ops.log_laplace(name, events, a, b),
            pd.read_csv(REFERENCE / "laplace.csv").query("frailty == @name"),
        )
        columns = ["events", "s", "theta", "value", "d_s", "d_theta"]
    outputs = [y.sum(), *pytensor.grad(y.sum(), [a, b])]
    function = pytensor.function([events, a, b], outputs, mode="NUMBA", on_unused_input="ignore")
    for d, x, parameter, *expected in table[columns].itertuples(index=False):
        for got, value, tolerance in zip(function([d], [x], parameter), expected, (1e-9, 1e-7, 1e-6)):
            assert_allclose(got, value, rtol=tolerance, atol=tolerance / 10)


@pytest.mark.parametrize(
    "row", list(pd.read_csv(REFERENCE / "residual_life.csv").itertuples()), ids=lambda row: row.distribution
)
def test_residual_life(row):
    parameters = {name: float(value) for name, value in (part.split("=") for part in row.parameters.split())}
    got = bf.residlife([row.life], row.distribution, parameters, kind="all", p=0.7)
    assert_allclose(got.iloc[0], [row.mean, row.median, row.p70], rtol=1e-6)


def test_classical():
    (case,) = reference("classical")
    data, response = dataset(case["data"]), case["response"]
    km, na = bf.kaplan_meier(f"{response} ~ 1", data), bf.nelson_aalen(f"{response} ~ 1", data)
    expected = [case[name] for name in ("km", "km_se", "km_lower", "km_upper")]
    assert_allclose(km.at(case["times"])[["estimate", "se", "lower", "upper"]].T, expected, rtol=1e-6)
    assert_allclose(na.at(case["times"])[["estimate", "se"]].T, [case["cumhaz"], case["cumhaz_se"]], rtol=1e-6)
    assert_allclose(km.quantile(0.5)["estimate"], case["median"], rtol=1e-6)
    assert_allclose(km.rmst(case["tau"])["estimate"], case["rmst"], rtol=1e-6)
    for weights in ("logrank", "wilcoxon", "peto"):
        assert_allclose(
            bf.logrank(f"{response} ~ {case['group']}", data, weights=weights).statistic, case[weights], rtol=1e-6
        )
    fit, names = bf.fitfrail(f"{response} ~ {case['covariates']}", data), ["c_index", "k_index", "D", "r2_p"]
    assert_allclose(fit.discrimination()[names], [case[name] for name in names], rtol=1e-4)
    assert_allclose(fit.roc(case["tau"]).auc, case["auc"], atol=0.002)
