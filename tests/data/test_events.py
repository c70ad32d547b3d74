"""Bad input with a dict of formulas."""

import numpy as np
import pandas as pd
import pytest
from helpers import RECURRENT, competing, joint, two_events

import bayesfrail as bf

JOINT = two_events(joint(), 60, **RECURRENT)
CAUSES = two_events(competing(), 80)


@pytest.mark.parametrize("call", [bf.fitfrail, bf.build_model, bf.cumulative_incidence])
def test_two_ending_events_on_one_row_are_refused(call):
    data = CAUSES.assign(
        a=CAUSES["cause"] == 1, b=(CAUSES["cause"] == 2) | (CAUSES.index == CAUSES["cause"].eq(1).idxmax())
    )
    with pytest.raises(bf.DataError, match=rf"'b' shows 'two' where 'a' shows 'one'.*{CAUSES['cause'].eq(1).idxmax()}"):
        call({"one": "Surv(time, a) ~ 1", "two": "Surv(time, b) ~ 1"}, data)


def test_a_recurrence_may_come_with_the_death():
    data = JOINT.assign(event=JOINT["event"] | JOINT["death"])
    assert bf.fitfrail(joint(), data, baseline="weibull", loadings={"death": 1}, **RECURRENT).converged


@pytest.mark.parametrize("call", [bf.fitfrail, bf.build_model, bf.cumulative_incidence])
def test_an_event_that_never_happens_is_refused(call):
    with pytest.raises(bf.DataError, match="'other' never happens: 'cause == 3'"):
        call(competing("1") | {"other": "Surv(time, cause == 3) ~ 1"}, CAUSES)


@pytest.mark.parametrize(
    ("formulas", "options", "message"),
    [
        (joint(death="x"), {}, r"same cluster\(\), but 'recurrence' has cluster\(id\) and 'death' has no"),
        (joint(death="x + cluster(family)"), {}, r"cluster\(family\)"),
        ({}, {"recurrent": None}, "empty"),
        ({"a::b": joint()["death"]}, {"recurrent": None}, "name"),
        ({1: joint()["death"]}, {"recurrent": None}, "name"),
        (joint(), {"recurrent": ["recurence"]}, "Did you mean 'recurrence'"),
        (joint(), {"recurrent": True}, "names of events"),
        (joint(), {"loadings": {"deth": 1}}, "loadings=.*Did you mean 'death'"),
        (joint(), {"loadings": {"death": np.nan}}, "finite"),
        (joint(), {"loadings": 1}, "dict"),
        (joint(), {"loadings": {"recurrence": 2}}, "put another first"),
        (joint(), {"loadings": {"death": 1}, "fixed": {"death::loading": 0}}, "different values"),
        (joint(), {"baseline": {"recurrence": "weibull", "deth": "weibull"}}, "baseline=.*Did you mean"),
        (joint(), {"baseline": {"recurrence": "weibull"}}, "lacks the event 'death'"),
        (joint(), {"effects": {"deth": "ph"}}, "effects=.*Did you mean"),
        (joint(), {"baseline": "spline", "knots": {"deth": 2}}, "knots=.*Did you mean"),
        (joint(), {"baseline": "weibull", "knots": 2}, "knots belong"),
        (joint(), {"baseline": "weibull", "fixed": {"shape": 1}}, "death::shape"),
        (joint(), {"fixed": {"theta": 0}}, "not identified"),
        (joint()["death"], {}, "dict of formulas"),
        (joint()["death"], {"recurrent": None, "loadings": {"death": 1}}, "dict of formulas"),
        (joint()["death"], {"recurrent": None, "baseline": {"death": "weibull"}}, "dict of formulas"),
    ],
)
def test_options_that_do_not_fit_the_events_are_refused(formulas, options, message):
    with pytest.raises(ValueError, match=message):
        bf.fitfrail(formulas, JOINT, **RECURRENT | options)


@pytest.mark.parametrize(("right", "options"), [("x + cluster(id)", {"frailty": "none"}), ("x", {"subject": "id"})])
def test_rows_after_an_ending_event_are_warned_of(right, options):
    with pytest.warns(bf.DataWarning, match=r"go on after their subject's 'recurrence'.*recurrent=\['recurrence'\]"):
        bf.fitfrail(joint(right), JOINT, **options)


def test_a_row_that_lacks_a_value_for_one_event_is_dropped_for_all():
    data = CAUSES.assign(z=np.where(CAUSES.index < 5, np.nan, CAUSES["last"]))
    before = data.copy()
    with pytest.warns(bf.DataWarning, match=r"Dropped 5 of 80 rows with missing values \(z: 5\)") as caught:
        fit = bf.fitfrail(competing(death="z"), data)
    assert (len(caught), fit.n_obs, fit.n_dropped) == (1, 75, 5)
    pd.testing.assert_frame_equal(fit.summary(), bf.fitfrail(competing(death="z"), data.dropna()).summary())
    pd.testing.assert_frame_equal(data, before)


def test_the_error_for_three_statuses_shows_a_dict_that_works():
    with pytest.raises(bf.DataError, match="dict") as caught:
        bf.fitfrail("Surv(time, cause) ~ x", CAUSES)
    assert "{'cause 1': 'Surv(time, cause == 1) ~ ...', 'cause 2': 'Surv(time, cause == 2) ~ ...'}" in str(caught.value)
    assert bf.fitfrail({f"cause {k}": f"Surv(time, cause == {k}) ~ x" for k in (1, 2)}, CAUSES).converged


def test_a_dot_leaves_out_every_events_response():
    fit = bf.fitfrail(
        joint(". + cluster(id)"), JOINT[["id", "x", "start", "stop", "event", "death"]], frailty="none", **RECURRENT
    )
    assert list(fit.summary().index) == ["recurrence::beta[x]", "death::beta[x]"]


def test_a_row_some_time_after_a_death_is_warned_of():
    ghost = JOINT.query("death == 1").head(1).assign(start=9.0, stop=10.0, death=0).set_axis(["ghost"])
    with pytest.warns(bf.DataWarning, match="Rows 'ghost' go on after their subject's 'death'"):
        bf.fitfrail(joint(), pd.concat([JOINT, ghost]), frailty="none", **RECURRENT)


def test_a_group_term_can_show_whose_rows_go_on():
    with pytest.warns(bf.DataWarning, match="go on after their subject's 'recurrence'"):
        bf.build_model(joint("x + (1 | id)", "x"), JOINT)


def test_a_familys_late_entrants_are_not_taken_for_one_subject():
    data = CAUSES.assign(
        entry=0.9 * CAUSES["time"],
    )
    formulas = {name: text.replace("(time", "(entry, time") for name, text in competing("cluster(family)").items()}
    assert bf.cumulative_incidence(formulas, data).events == list(formulas)
