"""``wald_test`` says when it leaves out other terms that hold a covariate."""

import ast
import re

import pytest
from helpers import dataset

import bayesfrail as bf

WOMEN = dataset("gbsg").rename(columns={"size": "size mm"})


def fit_of(right, **options):
    return bf.fitfrail(f"Surv(years, status) ~ {right}", WOMEN, baseline="weibull", **options)


def follow_advice(fit, name):
    """The degrees of freedom of the test asked for, and of the one that its warning suggests."""
    with pytest.warns(bf.DataWarning, match="leaves out other terms") as caught:
        alone = fit.wald_test(name)
    suggested = re.search(r"wald_test\((\[.*\])\)\.", str(caught[0].message))[1]
    return alone.df, fit.wald_test(ast.literal_eval(suggested)).df


@pytest.mark.parametrize(
    ("right", "name", "df"),
    [
        ("hormon * age + I(age**2) + nodes", "age", (1, 3)),
        ("C(grade) * `size mm`", "grade", (2, 4)),
        ("C(grade) * `size mm`", "size mm", (1, 3)),
        ("np.log(nodes) * strata(meno)", "np.log(nodes)", (1, 2)),
        ("tve(hormon, knots=[2]) + age + hormon:age", "tve(hormon)", (2, 3)),
        ("center(nodes); shape ~ hormon * nodes", "nodes", (2, 3)),
    ],
)
def test_the_warning_says_how_to_test_every_term(right, name, df):
    assert follow_advice(fit_of(right), name) == df


def test_a_test_of_an_interaction_a_curvature_or_a_labelled_coefficient_is_silent():
    fit = fit_of("hormon * age + I(age**2) + nodes")
    names = ["hormon:age", "I(age**2)", "beta[age]", "nodes", ["hormon", "age:hormon"], None]
    assert [fit.wald_test(name).df for name in names] == [1, 1, 1, 1, 2, 5]
    assert fit_of("hormon * age", fixed={"beta[hormon:age]": 0}).wald_test("age").df == 1


@pytest.mark.filterwarnings("ignore:Follow-up is too short")
def test_a_time_varying_term_is_tested_without_the_cure():
    fit = fit_of("tve(hormon, knots=[2]); cure ~ hormon")
    assert [fit.wald_test(name).df for name in ("tve(hormon)", "hormon")] == [2, 3]
    assert fit.wald_test("tve(hormon)").statistic == fit.wald_test("beta").statistic


def test_among_several_events_a_prefix_keeps_to_its_own():
    formulas = {
        "early": "Surv(years, status * (years < 2)) ~ age",
        "late": "Surv(years, status * (years >= 2)) ~ hormon * age",
    }
    fit = bf.fitfrail(formulas, WOMEN, baseline="weibull")
    assert fit.wald_test("early::age").df == 1
    assert [follow_advice(fit, name) for name in ("late::age", "age")] == [(1, 2), (2, 3)]
