"""``(0 + factor | g)`` gives every level of the factor an effect, as in lme4."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import SAVED, centres
from numpy.testing import assert_allclose, assert_array_equal

import bayesfrail as bf
from bayesfrail.data.preparation import prepare_single_event

DESIGN = centres(12, 24).assign(
    arm=lambda rows: np.where(rows["trt"], "drug", "control"),
    dose=lambda rows: np.array(["high", "low", "none"])[rows.index % 3],
    treated=lambda rows: rows["trt"] == 1,
    control=lambda rows: 1 - rows["trt"],
)
TRUTH = {"beta": -0.5, "rate": 0.1}
ARMS = ["arm[T.control]", "arm[T.drug]"]


def simulate(right, design=DESIGN, **truth):
    return bf.gendata(f"Surv(time) ~ arm + {right}", design, TRUTH | truth, baseline="exponential", seed=1)


DATA = simulate("(0 + control + trt | centre)", sd=0.8, cor=0.3)


def fit(right, **options):
    return bf.fitfrail(f"Surv(time) ~ arm + {right}", DATA, baseline="exponential", **options)


@pytest.mark.parametrize(
    ("right", "effects"),
    [
        ("(0 + arm | centre)", ARMS),
        ("(arm - 1 || centre)", ARMS),
        ("(0 + C(treated) | centre)", ["C(treated)[T.False]", "C(treated)[T.True]"]),
        (
            "(0 + C(arm, Treatment('drug')) | centre)",
            [f"C(arm, Treatment('drug'))[T.{a}]" for a in ("drug", "control")],
        ),
        ("(0 + x + arm + dose | centre)", [ARMS[0], "x", ARMS[1], "dose[T.low]", "dose[T.none]"]),
        ("(0 + arm * x | centre)", [*ARMS, "x", "arm[T.drug]:x"]),
        ("(0 + arm:x | centre)", ["arm[control]:x", "arm[drug]:x"]),
        ("(0 + treated | centre)", ["treated"]),
        ("(1 | device) + (0 + arm | centre)", ["1", *ARMS]),
        ("(1 | centre) + (0 + arm || centre)", ["1", *ARMS]),
        ("(0 + arm | centre) + (1 | centre)", [ARMS[1], "1"]),
        ("(0 + arm | centre) + (0 + dose | centre)", [*ARMS, "dose[T.low]", "dose[T.none]"]),
        ("strata(centre) + (0 + arm | centre)", ARMS[1:]),
        ("C(centre) + (0 + arm | centre)", ARMS[1:]),
    ],
)
def test_the_reference_level_has_an_effect_unless_the_groups_have_intercepts(right, effects):
    terms = prepare_single_event(f"Surv(time) ~ {right}", DATA).design.group_terms
    assert [effect for term in terms for effect in term.effects] == effects


@pytest.mark.parametrize("effects", ["arm:dose", "arm * dose", "C(dose, Sum)", "C(dose, Poly)"])
def test_the_effects_span_every_combination_of_levels(effects):
    columns = prepare_single_event(f"Surv(time) ~ (0 + {effects} | centre)", DATA).rows.groups.covariates
    cells = pd.get_dummies(DATA["dose"] + (DATA["arm"] if "arm" in effects else "")).T
    assert np.linalg.matrix_rank(np.vstack([columns, cells])) == np.linalg.matrix_rank(columns) == len(cells)
    assert len(columns) == len(cells)


@pytest.mark.parametrize("bar", ["|", "||"])
def test_a_factor_is_the_same_as_an_indicator_for_each_level(bar, tmp_path):
    by_hand = fit(f"(0 + control + trt {bar} centre)")
    fit(f"(0 + arm {bar} centre)").save(tmp_path / "fit.nc")
    loaded = bf.load(tmp_path / "fit.nc")
    assert_allclose(loaded.summary(), by_hand.summary(), rtol=1e-6)
    for conditional in (False, True):
        got, expected = (own.predict(DATA.head(2), times=5, conditional=conditional) for own in (loaded, by_hand))
        assert_allclose(got, expected, rtol=1e-6)


def test_it_is_the_same_model_as_with_an_intercept():
    assert_allclose(fit("(0 + arm | centre)").loglik, fit("(1 + arm | centre)").loglik, atol=1e-3)


@pytest.mark.parametrize(
    "given",
    [
        {"sd[dose[T.low]|centre]": 0.5, "sd[dose[T.none]|centre]": 1, "cor[dose[T.low],dose[T.none]|centre]": 0.3},
        {"sd": [0.5, 1], "cor": [0.3]},
    ],
)
def test_simulating_without_the_reference_levels_parameters_gives_it_no_effect(given):
    in_full = simulate("(0 + dose | centre)", sd=[0, 0.5, 1], cor=[0, 0, 0.3])
    assert_array_equal(simulate("(0 + dose | centre)", **given)["time"], in_full["time"])


def test_fixed_values_may_leave_out_the_reference_level():
    assert fit("(0 + dose || centre)", fixed={"sd": [0.5, 1]}).fixed == {
        "sd[dose[T.low]|centre]": 0.5,
        "sd[dose[T.none]|centre]": 1,
    }


@pytest.mark.parametrize("prefix", ["", "event::"])
def test_a_correlation_of_two_contrasts_can_still_be_fixed(prefix):
    def summary(effects):
        formula = f"Surv(time) ~ arm + (0 + {effects} | centre)"
        rows = DATA.assign(low=DATA["dose"] == "low", none=DATA["dose"] == "none")
        options = {"baseline": "exponential", "fixed": {f"{prefix}cor": 0.3}}
        return bf.fitfrail({"event": formula} if prefix else formula, rows, **options).summary()

    with pytest.warns(bf.DataWarning, match="the reference level does not vary by 'centre'"):
        found = summary("dose")
    assert_allclose(found, summary("low + none"), rtol=1e-6)


def test_a_fit_saved_without_the_reference_levels_effect_keeps_its_model(tmp_path):
    expected = json.loads((SAVED / "expected-factor-slopes-v2.json").read_text())
    old = bf.load(SAVED / "factor-slopes-v2.nc")
    old.save(tmp_path / "again.nc")
    new = {"arm": ["control", "drug"], "centre": [1, 1]}
    for loaded in (old, bf.load(tmp_path / "again.nc")):
        tables = [loaded.summary(), loaded.predict(new, times=5), loaded.predict(new, times=5, conditional=True)]
        assert list(loaded.summary().index) == expected["labels"]
        assert_allclose(np.concatenate([table["estimate"] for table in tables]), expected["estimates"], rtol=1e-6)
        assert_allclose(loaded.loglik, expected["loglik"])
