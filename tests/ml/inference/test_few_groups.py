"""Tests and intervals by maximum likelihood that rest on few groups are not given in silence."""

import numpy as np
import pandas as pd
import pytest
from helpers import competing

import bayesfrail as bf

FORMS = {
    "integrated": ("(1 | centre)", {}),
    "latent": ("(1 | centre)", {"baseline": "weibull", "effects": "aft"}),
    "frailty": ("cluster(centre)", {"baseline": "exponential"}),
}


def centres(count, size=30):
    """Rows in centres with their true ``effect``; ``x`` varies within a centre, and ``z`` and ``w`` do not."""
    rng = np.random.default_rng(1)
    centre = np.arange(count * size) // size
    effect, z, w = rng.normal(size=(3, count))[:, centre] * 0.5
    rows = {"centre": centre, "effect": effect, "z": z, "w": w, "x": rng.normal(size=len(centre))}
    return pd.DataFrame(rows).assign(time=rng.exponential(np.exp(-effect)), cause=rng.integers(1, 3, len(centre)))


def fit(right, rows, **options):
    return bf.fitfrail(f"Surv(time) ~ {right}", rows, **options)


def few(label, count):
    return pytest.warns(bf.DataWarning, match=rf"of {label} rest on only {count} groups of 'centre'.*fitbayes")


@pytest.mark.parametrize(("term", "options"), FORMS.values(), ids=FORMS)
def test_a_centre_level_covariate_needs_enough_centres(term, options):
    with few(r"beta\[z\]", 8):
        large = fit(f"x + z + {term}", centres(8), **options)
    small = fit(f"x + {term}", centres(8), **options)
    for call in (lambda: large.wald_test("z"), large.coefficients, large.lr_test, lambda: bf.lrtest(small, large)):
        with few(r"beta\[z\]", 8):
            call()
    assert "rest on only 8 groups" in repr(large)
    assert large.wald_test("x").df == 1
    assert fit(f"z + {term}", centres(15), **options).wald_test("z").df == 1


def test_more_centre_level_covariates_need_more_centres():
    with few(r"beta\[z\], beta\[w\]", 15):
        fit("z + w + (1 | centre)", centres(15))


def test_the_mean_of_a_random_slope_needs_enough_centres(tmp_path):
    fit("x + (0 + x | centre)", centres(8), baseline="exponential").save(tmp_path / "fit.nc")
    loaded = bf.load(tmp_path / "fit.nc")
    with few(r"beta\[x\]", 8):
        loaded.wald_test("x")
    assert "slope that varies by group" in repr(loaded)


def test_each_event_has_its_own_warning():
    with few(r"death::beta\[z\]", 8):
        both = bf.fitfrail(competing("z", "z + (1 | centre)"), centres(8), baseline="exponential")
    assert both.wald_test("relapse::z").df == 1
    with pytest.warns(bf.DataWarning, match=r"effects death::1\|centre are too narrow"):
        both.group_effects()


def test_a_known_variance_or_counted_centres_need_no_warning():
    assert fit("z + (1 | centre)", centres(8), fixed={"sd": 0.5}).wald_test().df == 1
    assert fit("z + (1 | centre)", centres(8).assign(n=5), weights="n").wald_test().df == 1


@pytest.mark.parametrize(("term", "options"), FORMS.values(), ids=FORMS)
@pytest.mark.parametrize(("count", "size"), [(8, 30), (40, 400)], ids=["few", "large"])
def test_the_effects_of_few_or_large_groups_are_too_narrow(term, options, count, size):
    result = fit(term, centres(count, size), **options)
    with pytest.warns(bf.DataWarning, match=f"too narrow.*{count} groups of 'centre'.*fitbayes"):
        result.plot_frailties() if "cluster" in term else result.plot_group_effects()


def test_a_known_variance_leaves_the_error_of_the_baseline():
    with pytest.warns(bf.DataWarning, match="too narrow"):
        fit("(1 | centre)", centres(8, 200), fixed={"sd": 0.5}).group_effects()


def test_the_effects_of_many_small_groups_are_covered_without_a_warning():
    rows = centres(200, 15)
    table = fit("(1 | centre)", rows, baseline="exponential").group_effects()
    truth = rows.groupby("centre")["effect"].first().to_numpy()
    assert ((table["lower"] < truth) & (truth < table["upper"])).mean() > 0.9
