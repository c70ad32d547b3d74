"""Each row of the table in docs/limits.md: what is not available is refused, and what it offers instead works."""

import re

import numpy as np
import pytest
from helpers import EYES, QUIET, ROOT, dataset, in_centres, joint

import bayesfrail as bf

eyes = dataset("retinopathy").assign(one=1.0, entry=0.1, cause=lambda rows: rows["status"] * (1 + rows["trt"]))
visits = dataset("sim_visits").query("family < 60").assign(entry=0.0)
cgd = dataset("cgd")
cured = dataset("sim_cure").assign(entry=1e-3)
VISITS = "Interval(lower, upper) ~ x + cluster(family)"
LATE = "Surv(entry, time, status) ~ trt + cluster(id)"
SPANNING = "Surv(time, status) ~ age + strata(trt) + cluster(id)"
CENTRES = f"{EYES} + (1 | risk)"
THREE = "Surv(time, status) ~ trt + (1 + trt + age | risk)"
GAPS = "Surv(stop - start, event) ~ number + cluster(id)"
SHAPE = f"{EYES}; shape ~ trt"
CHANGING = "Surv(time, status) ~ tve(trt) + cluster(id)"
CHANGING_GAPS = GAPS.replace("number", "tve(number, knots=[6])")
CURE = "Surv(time, status) ~ x + cluster(family); cure ~ z"
LATE_CURE = CURE.replace("Surv(", "Surv(entry, ")
PATH = {"id": [0, 0], "start": [0, 5], "stop": [5, 9], "trt": [0, 1], "age": [20, 20]}
RANKED = "Surv(time, status) ~ I(age.rank())"


def fit(formula=EYES, data=eyes, **options):
    return bf.fitfrail(formula, data, **options)


def fit_joint(recurrence=None, **options):
    formulas = joint("number + cluster(id)")
    formulas["recurrence"] = recurrence or formulas["recurrence"]
    return fit(formulas, dataset("bladder1"), recurrent=["recurrence"], **options)


def fit_ph_and_aft():
    return fit_joint(baseline="weibull", effects={"recurrence": "ph", "death": "aft"})


# By the words that begin a row: calls that are refused, each with its message; and calls that work in their place.
ROWS = {
    "more than one `cluster()`": (
        [(lambda: fit(f"{EYES} + cluster(laser)"), "group term")],
        [lambda: fit(CENTRES)],
    ),
    "a group term that is not integrated": (
        [
            (lambda: fit(CENTRES, method="score"), "method='ml'"),
            (lambda: fit(CENTRES, frailty="none", ties="efron"), "breslow"),
            (lambda: fit(CENTRES, sampling_weights="age"), "independent clusters"),
            (lambda: fit(CENTRES).bootstrap(), "independent clusters"),
        ],
        [lambda: fit(CENTRES, frailty="none")],
    ),
    "`piecewise` under `aft`": (
        [(lambda: fit(CENTRES, baseline="piecewise", effects="aft"), "fitbayes, baseline='gengamma' or effects='ph'")],
        [
            lambda: bf.build_model(CENTRES, eyes, baseline="piecewise", effects="aft"),
            lambda: fit(*in_centres("trt + (1 | centre)", levels=20, size=40), baseline="gengamma"),
            lambda: fit(CENTRES, baseline="piecewise"),
        ],
    ),
    "fixing one correlation": (
        [
            (lambda: fit(THREE, fixed={"cor[1,trt|risk]": 0}), "only between two"),
        ],
        [lambda: fit(THREE.replace("|", "||"))],
    ),
    "[`shape ~ x`]": (
        [
            (lambda baseline=baseline: fit(SHAPE, baseline=baseline), r"baseline='weibull'.*tve\(x\) or strata\(x\)")
            for baseline in ("exponential", "spline", "nonparametric")
        ],
        [lambda: fit(SHAPE, baseline="weibull"), lambda: fit(CHANGING), lambda: fit(f"{EYES} + strata(type)")],
    ),
    "a group term, `strata()`": (
        [
            (lambda term=term: fit(f"{SHAPE} + {term}", baseline="weibull"), "before the first ';'")
            for term in ("(1 | risk)", "strata(type)", "offset(one)")
        ],
        [lambda: fit(f"{CENTRES} + strata(type) + offset(one); shape ~ trt", baseline="weibull")],
    ),
    "`tve()` under": (
        [
            (lambda: fit(CHANGING, baseline="lognormal"), "effects='ph'"),
            (lambda: fit(f"{CHANGING}; shape ~ age", baseline="weibull"), r"tve\(\) for each"),
        ],
        [lambda: fit(CHANGING, baseline="lognormal", effects="ph"), lambda: fit(f"{CHANGING} + tve(age)")],
    ),
    "`tve()` and the nonparametric": (
        [(lambda: fit_joint(recurrence=CHANGING_GAPS), "different clocks")],
        [lambda: fit_joint(recurrence=CHANGING_GAPS, baseline="spline", knots=1)],
    ),
    "[`cure ~`]": (
        [(lambda: fit(CURE, cured), "baseline='weibull'")],
        [lambda: fit(CURE, cured, baseline="weibull"), lambda: bf.build_model(CURE, cured, baseline="spline")],
    ),
    "`cure ~` with `pvf`": (
        [(lambda law=law: fit(CURE, cured, baseline="weibull", frailty=law), "gamma") for law in ("pvf", "posstab")],
        [lambda law=law: fit(CURE, cured, baseline="weibull", frailty=law) for law in ("invgauss", "lognormal")],
    ),
    "`cure ~` among": ([(lambda: fit({"one": CURE}, cured, baseline="weibull"), "by itself")], []),
    "`cure ~` with split": (
        [
            (lambda: fit("Surv(start, stop, status) ~ cluster(id); cure ~ 1", cgd, baseline="weibull"), "one row"),
            (lambda: fit(LATE_CURE, cured, baseline="weibull"), "delayed_entry=True"),
        ],
        [
            lambda: fit(CURE.replace("~ x", "~ tve(x)"), cured, baseline="weibull"),
            lambda: fit(LATE_CURE, cured, baseline="weibull", delayed_entry=True),
        ],
    ),
    "[several events]": (
        [
            (lambda: fit({"one": VISITS}, visits, baseline="weibull"), "by itself"),
            (lambda: fit_joint(method="score"), "method='ml'"),
        ],
        [lambda: fit(VISITS, visits, baseline="weibull"), fit_joint],
    ),
    "the nonparametric baseline for only": (
        [(lambda: fit_joint(baseline={"recurrence": "nonparametric", "death": "weibull"}), "spline")],
        [lambda: fit_joint(baseline={"recurrence": "spline", "death": "weibull"})],
    ),
    "loadings other than": (
        [
            (lambda: fit_joint(frailty="pvf"), "loadings="),
            (lambda: fit_joint(frailty="posstab", loadings={"death": 0.5}), "gamma"),
        ],
        [lambda: fit_joint(frailty="pvf", loadings={"death": 1}), lambda: fit_joint(frailty="invgauss")],
    ),
    "a recurrent event with": (
        [(lambda: fit_joint(baseline="weibull", delayed_entry=True), "Leave it False")],
        [lambda: fit_joint(baseline="weibull")],
    ),
    "incidence or replicates": (
        [
            (lambda: fit_joint(recurrence=GAPS).predict(times=5, kind="incidence"), "different clocks"),
            (lambda: fit_joint(recurrence=GAPS).predict(times=99, conditional="fitted"), "different clocks"),
        ],
        [lambda: fit_joint().predict(times=5, kind="incidence")],
    ),
    "the nonparametric baseline with": (
        [
            (lambda: bf.fitbayes(EYES, eyes, baseline="nonparametric", **QUIET), "spline"),
            (lambda: fit(effects="aft"), "name a baseline"),
            (lambda: fit(VISITS, visits), "spline"),
            (lambda: fit(LATE, delayed_entry=True), "spline"),
        ],
        [
            lambda: bf.build_model(EYES, eyes, baseline="spline"),
            lambda: fit(effects="aft", baseline="spline"),
            lambda: fit(VISITS, visits, baseline="spline"),
            lambda: fit(LATE, delayed_entry=True, baseline="spline"),
        ],
    ),
    '[`method="importance"`]': (
        [
            (
                lambda: bf.fitbayes(f"{EYES} + (1 | age)", eyes.assign(age=eyes["id"] % 60), method="importance"),
                "method='nuts'",
            ),
            (lambda: bf.sbc(bf.build_model(EYES, eyes), method="importance"), "method='nuts'"),
        ],
        [lambda: bf.fitbayes(bf.build_model(EYES, eyes), method="importance", **QUIET).summary()],
    ),
    "`Interval` with `pvf`": (
        [(lambda law=law: fit(VISITS, visits, baseline="weibull", frailty=law), "gamma") for law in ("pvf", "posstab")],
        [lambda law=law: fit(VISITS, visits, baseline="weibull", frailty=law) for law in ("invgauss", "lognormal")],
    ),
    "`Interval` with entry": ([(lambda: fit("Interval(entry, lower, upper) ~ x", visits), "Interval")], []),
    "Efron's ties": ([(lambda: fit(ties="efron"), "breslow")], [lambda: fit(ties="breslow")]),
    '`method="score"`': (
        [
            (lambda: fit(method="score", frailty="posstab"), "method='ml'"),
            (lambda: fit(SPANNING, method="score"), "method='ml'"),
        ],
        [lambda: fit(frailty="posstab"), lambda: fit(SPANNING)],
    ),
    "`sampling_weights` in": (
        [(lambda: bf.fitbayes(EYES, eyes, sampling_weights="age"), "fitfrail")],
        [lambda: fit("Surv(time, status) ~ strata(trt)", sampling_weights="age")],
    ),
    "`sampling_weights` with": (
        [
            (lambda: fit(weights="one", sampling_weights="age"), "not both"),
            (lambda: fit(sampling_weights=1 + eyes["trt"]), "frailty='none'"),
        ],
        [lambda: fit(sampling_weights=1 + eyes["trt"], frailty="none")],
    ),
    "`delayed_entry` and a frailty": (
        [
            (
                lambda: fit(
                    "Surv(start, stop, status) ~ treat + cluster(id)",
                    cgd,
                    baseline="weibull",
                    delayed_entry=True,
                    subject="id",
                ),
                "names a subject again",
            )
        ],
        [],
    ),
    "new data for an expression": (
        [(lambda: fit(RANKED).predict({"age": [20]}, times=10), "Compute it as a column")],
        [lambda: fit("Surv(time, status) ~ r", eyes.assign(r=eyes["age"].rank())).predict({"r": [20]}, times=10)],
    ),
    "a path along": (
        [
            (lambda: fit(f"{EYES} + (0 + trt | risk)").predict(PATH, times=9, subject="id"), "changes within"),
            (lambda: fit(SPANNING).predict(PATH, times=9, subject="id"), "parametric baseline"),
        ],
        [lambda: fit(SPANNING, baseline="weibull").predict(PATH, times=9, subject="id")],
    ),
    "`effect` or `table` of a formula": (
        [(lambda: fit(RANKED).effect("age"), "as a column"), (lambda: fit(RANKED).table(), "as a column")],
        [lambda: fit(RANKED).hazard_ratios()],
    ),
    "`effect` of hazard ratios and time ratios": (
        [(lambda: fit_ph_and_aft().effect("number"), "event=")],
        [lambda: fit_ph_and_aft().effect("number", event="death")],
    ),
    "`contrast` by": (
        [(lambda: fit().contrast("laser", times=9), "adjusted_survival")],
        [lambda: fit(f"{EYES} + laser").contrast("laser", times=9), lambda: fit().adjusted_survival(9, by="laser")],
    ),
    "`brier` or": (
        [(lambda: fit_joint().brier(9, event="recurrence"), "ends follow-up")],
        [lambda: fit_joint().brier(9, event="death")],
    ),
    "residuals, validation": (
        [
            (lambda: fit(VISITS, visits, baseline="weibull").brier(2), "compare"),
            (lambda: fit(VISITS, visits, baseline="weibull").residuals(), "interval"),
            (lambda: fit(VISITS, visits, baseline="weibull").discrimination(), "(?i)interval"),
            (lambda: bf.kaplan_meier("Interval(lower, upper) ~ 1", visits), "(?i)interval"),
        ],
        [],
    ),
    "[Schoenfeld or": (
        [
            (lambda: fit(baseline="weibull", effects="aft").ph_test(), "effects='ph'"),
            (lambda: fit(f"{EYES}; shape ~ trt", baseline="weibull").plot_schoenfeld(), "without that clause"),
        ],
        [],
    ),
}


def numbered(part):
    return [
        pytest.param(case, id=f"{row} {number}")
        for row, cases in ROWS.items()
        for number, case in enumerate(cases[part])
    ]


def test_every_row_of_the_table_is_walked():
    sections = (ROOT / "docs" / "limits.md").read_text(encoding="utf-8").split("\n## ")
    (models,) = (section for section in sections if section.startswith("Options that do not combine"))
    _, *rows = re.findall(r"^\| (.*?) \|", models, flags=re.MULTILINE)
    assert [next((words for words in ROWS if row.startswith(words)), row) for row in rows] == list(ROWS)


@pytest.mark.parametrize("case", numbered(0))
def test_what_is_not_available_is_refused(case):
    call, message = case
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("call", numbered(1))
@pytest.mark.filterwarnings("ignore:The times of 'recurrence' in 'stop - start' lie on a grid")  # of whole months
def test_what_is_offered_instead_works(call):
    result = call()
    if isinstance(result, bf.MLFit):
        assert result.converged
    elif hasattr(result, "free_RVs"):
        assert "step" in result.named_vars
    else:
        assert np.isfinite(result["estimate"]).all()
