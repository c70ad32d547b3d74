"""Group terms in a formula: what they mean, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from helpers import in_centres
from numpy.testing import assert_allclose

import bayesfrail as bf
from bayesfrail.data.preparation import prepare_single_event

_, DATA = in_centres("trt + (1 | centre)")
DATA = DATA.assign(
    arm=np.where(DATA["trt"], "new", "old"), one=1, row=DATA.index, site=DATA["centre"].map("site {}".format)
)


def fit(right, data=DATA, **options):
    return bf.fitfrail(f"Surv(time, status) ~ {right}", data, **{"baseline": "weibull"} | options)


@pytest.mark.parametrize(
    ("right", "terms"),
    [
        ("(1 | centre)", ["(1 | centre)"]),
        ("(1|centre) + x", ["(1 | centre)"]),
        ("x + (1 + trt | centre)", ["(1 + trt | centre)"]),
        ("x + (trt | centre)", ["(1 + trt | centre)"]),
        ("(1 + trt || centre)", ["(1 | centre)", "(0 + trt | centre)"]),
        ("(0 + trt | centre)", ["(0 + trt | centre)"]),
        ("(trt - 1 | centre)", ["(0 + trt | centre)"]),
        ("(1 | centre/ward)", ["(1 | centre)", "(1 | centre:ward)"]),
        ("(1 | centre/ward/trt)", ["(1 | centre)", "(1 | centre:ward)", "(1 | centre:ward:trt)"]),
        ("(1 | centre) + (1 | device) - 1", ["(1 | centre)", "(1 | device)"]),
        ("(1 + arm | centre)", ["(1 + arm[T.old] | centre)"]),
        ("(0 + I((x > 0) | (z > 0)) | `centre`)", ["(0 + I((x > 0) | (z > 0)) | centre)"]),
        ("I((x > 0) | (z > 0))", []),
    ],
)
def test_a_formula_gives_its_terms(right, terms):
    assert list(map(str, prepare_single_event(f"Surv(time, status) ~ {right}", DATA).design.group_terms)) == terms


def test_the_summary_labels_each_sd_and_correlation():
    labels = ["beta[trt]", "shape", "scale", "sd[1|centre]", "sd[trt|centre]", "sd[1|device]", "cor[1,trt|centre]"]
    assert list(fit("trt + (1 + trt | centre) + (1 | device)").summary().index) == labels


def test_a_dot_leaves_out_the_columns_that_group():
    few = DATA[["time", "status", "x", "centre"]]
    assert prepare_single_event("Surv(time, status) ~ . + (1 | centre)", few).design.main_column_names == ["x"]


@pytest.mark.filterwarnings("ignore:The intervals of .* are too narrow")
def test_nested_levels_are_told_apart_by_their_parents():
    effects = fit("trt + (1 | centre/ward)").group_effects().groupby("term")["level"]
    assert effects.size().to_dict() == {"1|centre": 12, "1|centre:ward": 24}
    assert effects.first()["1|centre:ward"] == "0:0"


def test_labels_and_the_order_of_the_rows_do_not_matter():
    shuffled = DATA.sample(frac=1, random_state=1)
    one = fit("trt + (1 | centre) + (1 | device)")
    other = fit("trt + (1 | device) + (1 | site)", shuffled)
    assert_allclose(other.loglik, one.loglik, rtol=1e-9)


def test_a_row_without_its_group_is_dropped_and_the_table_is_left_alone():
    holed = DATA.assign(centre=DATA["centre"].mask(DATA.index == 3))
    before = holed.copy()
    with pytest.warns(bf.DataWarning, match="centre: 1"):
        assert fit("trt + (1 | centre)", holed).n_dropped == 1
    pd.testing.assert_frame_equal(holed, before)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("(1 | one)", "'one' has one level"),
        ("(1 | row) + cluster(id)", "'row' has a level for every row"),
        ("(1 | id) + cluster(id)", r"\(1 \| id\) and cluster\(id\) divide the rows alike"),
        ("(1 + trt | site) + cluster(centre)", "divide the rows alike"),
        ("(1 | centre) + (1 | site)", "cannot be told apart"),
        ("(1 | centre) + (1 + trt | centre)", r"write \(0 \+ x \| g\)"),
        ("strata(centre) + (1 | centre)", "already give each level of 'centre' an intercept"),
        ("x + strata(site, ward) + (1 + x | centre)", "already give each level of 'centre' an intercept"),
        ("x + site + (1 | centre)", "already give each level of 'centre' an intercept"),
        ("x * site + (0 + x | centre)", "already give each level of 'centre' a slope of 'x'"),
        ("(1 + one | centre)", "'one' is constant"),
        ("(1 | center)", "Did you mean 'centre'"),
        ("x * (1 | centre)", "is added to the others"),
        ("x - (1 | centre)", "is added to the others"),
        ("(1 | centre | device)", "one bar"),
        ("(1 | )", "one bar"),
        ("(0 | centre)", "Before its bar"),
        ("(1 | 1)", "Before its bar"),
        ("(offset(x) | centre)", "Before its bar"),
        ("(C(centre) | device)", "the limit is 10"),
    ],
)
def test_a_bad_term_is_refused(right, message):
    with pytest.raises(ValueError, match=message):
        fit(right)


@pytest.mark.parametrize(
    "right",
    [
        "trt + strata(centre) + (0 + trt | centre)",
        "trt + strata(ward) + (1 | centre)",
        "trt + I(centre % 3) + C(device) * x + (1 | centre)",
    ],
)
@pytest.mark.filterwarnings("ignore:The p-values and intervals of .* rest on only")
def test_a_term_that_the_rest_of_the_formula_leaves_room_for_is_fitted(right):
    assert fit(right).converged


def test_the_classical_tools_refuse_a_group_term():
    with pytest.raises(ValueError, match="no group term"):
        bf.kaplan_meier("Surv(time, status) ~ (1 | centre)", DATA)


@pytest.mark.parametrize(
    ("limit", "call"),
    [
        ("model.specification.integrated_term.MAX_GROUP_EFFECTS", bf.fitfrail),
        ("likelihood.laplace_approximation.random_effects_design.MAX_CROSSED_EFFECTS", bf.fitfrail),
        ("bayes.model.priors.model_priors.MAX_SAMPLED_EFFECTS", bf.build_model),
    ],
)
def test_too_many_levels_are_refused(limit, call, monkeypatch):
    monkeypatch.setattr(f"bayesfrail.{limit}", 5)
    with pytest.raises(ValueError, match=r"6 .*group effects.*the limit is 5"):
        call("Surv(time, status) ~ (1 | centre) + (1 | device)", DATA)
