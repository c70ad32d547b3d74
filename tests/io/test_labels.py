"""Labels that are spelled in more than one way."""

import unicodedata

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesfrail as bf

VET = bf.load_dataset("veteran")
SITES = VET.assign(site=[f"Sité {k % 5}" for k in range(len(VET))])
SAME_TEXT = [
    " Sité 0",
    "Sité 0\N{NO-BREAK SPACE}",
    "Sité\N{NO-BREAK SPACE}0",
    "Sité  0",
    "Sité 0\N{ZERO WIDTH SPACE}",
    unicodedata.normalize("NFD", "Sité 0"),
]
LOOKALIKES = ["SITÉ 0", "Sité0", "Sité \N{FULLWIDTH DIGIT ZERO}"]
USES = ["karno + cluster(site)", "site", "C(site)", "karno + strata(site)", "I(site == 'Sité 0')"]


def with_twin(twin, dtype="str"):
    return SITES.assign(site=SITES.site.mask(SITES.index == 5, twin).astype(dtype))


def fit(right, data):
    return bf.fitfrail(f"Surv(time, status) ~ {right}", data)


@pytest.mark.parametrize("right", USES)
@pytest.mark.parametrize("twin", SAME_TEXT)
def test_the_same_text_is_one_label(twin, right):
    data = with_twin(twin)
    pd.testing.assert_frame_equal(fit(right, data).summary(), fit(right, SITES).summary())
    assert data.site[5] == twin


def test_categories_that_are_the_same_text_are_one():
    assert fit("karno + cluster(site)", with_twin("Sité 0 ", "category")).n_clusters == 5


def test_a_number_and_its_text_are_one_cluster():
    assert (
        fit("karno + cluster(id)", VET.assign(id=[k % 5 if k % 2 else str(k % 5) for k in VET.index])).n_clusters == 5
    )


def test_a_blank_category_is_missing():
    with pytest.warns(bf.DataWarning, match="Dropped 1 of"):
        assert fit("karno + cluster(site)", with_twin(" ", "category")).n_clusters == 5


@pytest.mark.parametrize("right", USES)
@pytest.mark.parametrize("twin", LOOKALIKES)
def test_labels_that_look_alike_are_reported(twin, right):
    with pytest.warns(bf.DataWarning, match=f"'site' has labels that differ only.*'Sité 0', '{twin}'.*rows 5"):
        fit(right, with_twin(twin))


def test_groups_of_curves_and_averages_are_unified():
    data = with_twin("Sité 0 ")
    assert len(bf.kaplan_meier("Surv(time, status) ~ site", data).summary()) == 5
    assert bf.logrank("Surv(time, status) ~ site", data).df == 4
    assert len(fit("karno", data).adjusted_survival(60, by="site")) == 5


@pytest.mark.parametrize("right", USES)
@pytest.mark.parametrize("twin", SAME_TEXT)
def test_new_data_match_the_same_text(twin, right):
    result = fit(right, SITES)
    curves = result.predict({"karno": [60, 60], "site": ["Sité 0", twin]}, times=60, conditional=True)
    assert curves.estimate[0] == curves.estimate[1]


def test_a_new_cluster_that_looks_like_a_fitted_one_is_reported():
    with pytest.warns(bf.DataWarning, match="'SITÉ 0' for 'site' does not match the data's 'Sité 0'"):
        fit("karno + cluster(site)", SITES).predict({"karno": [60], "site": ["SITÉ 0"]}, times=60, conditional=True)


def test_a_label_in_a_formula_matches_the_same_text():
    padded = VET.assign(end=np.where(VET.status, "died ", "left "))
    curve = bf.kaplan_meier("Surv(time, end == 'died') ~ 1", padded)
    assert_allclose(curve.table, bf.kaplan_meier("Surv(time, status) ~ 1", VET).table)
    with pytest.warns(bf.DataWarning, match="'Died' .* does not match the data's 'died '"):
        bf.kaplan_meier("Surv(time, end == 'Died') ~ 1", padded)


@pytest.mark.parametrize("right", ["cluster(site)", "(1 | site)", "(1 | site) + (1 | celltype)", "strata(site)"])
@pytest.mark.parametrize(("spell", "asked"), [(float, "1.0"), (int, "01"), ("{:02}".format, 1), ("{:02}".format, 1.0)])
def test_a_number_matches_the_text_that_spells_it(right, spell, asked):
    result = fit(right, VET.assign(site=pd.Series(VET["karno"] // 35).map(spell)))
    one, other = (result.predict({"site": [label]}, times=60, conditional=True) for label in (asked, spell(1)))
    assert_allclose(one, other)


@pytest.mark.parametrize(("labels", "asked"), [(["1.1", "2", "3"], "1.10"), (["01", "001", "3"], 1)])
def test_a_number_that_may_be_another_label_is_reported(labels, asked):
    result = fit("cluster(site)", VET.assign(site=np.array(labels)[VET["karno"] // 35]))
    with pytest.warns(bf.DataWarning, match="for 'site' does not match"):
        found = result.predict({"site": [asked]}, times=60, conditional=True)
    assert_allclose(found, result.predict({"site": [asked]}, times=60))


def test_several_columns_to_group_by_get_a_plain_message():
    with pytest.raises(TypeError, match="by must be the name of one column"):
        fit("karno", VET).adjusted_survival(60, by=["trt", "celltype"])
