"""``cumulative_incidence``."""

import numpy as np
import pandas as pd
import pytest
from helpers import RECURRENT, competing, joint, two_events
from numpy.testing import assert_allclose

import bayesfrail as bf

TIMES = [1.0, 3.0, 5.0]
VALUES = ["estimate", "se", "lower", "upper"]
JOINT = two_events(joint(), 50, **RECURRENT)
JOINT = JOINT.assign(start=JOINT["start"].round(1), stop=JOINT["stop"].round(1)).query(
    "start < stop and stop > id / 40"
)
CAUSES = two_events(competing(), 80)


def by_definition(data, event, ending, weights):
    """One time after another."""
    start, stop, happened = data[["start", "stop", event]].to_numpy(float).T
    ended = data[ending].to_numpy(float).sum(axis=1)
    alive = 1.0
    total = 0.0
    found = {}
    for time in np.union1d(stop, TIMES):
        at_risk = weights[(start < time) & (stop >= time)].sum()
        now = weights * (stop == time) / (at_risk or 1)
        total += alive * (now @ happened)
        alive *= 1 - now @ ended
        found[time] = total
    return np.array([found[time] for time in TIMES])


@pytest.mark.parametrize(("name", "column"), [("recurrence", "event"), ("death", "death")])
def test_late_entry_ties_and_recurrences_give_the_definition_and_its_jackknife(name, column):
    table = bf.cumulative_incidence(joint("cluster(id)"), JOINT, **RECURRENT).at(TIMES).query("event == @name")
    ones = np.ones(len(JOINT))
    estimate = by_definition(JOINT, column, ["death"], ones)
    nudged = [
        by_definition(JOINT, column, ["death"], ones + 1e-7 * (JOINT["id"] == key).to_numpy())
        for key in set(JOINT["id"])
    ]
    assert_allclose(table["estimate"], estimate)
    assert_allclose(table["se"], np.linalg.norm((nudged - estimate) / 1e-7, axis=0), rtol=1e-5)


def test_one_event_is_one_less_kaplan_meier():
    formula = "Surv(time, cause > 0) ~ arm"
    ours = bf.cumulative_incidence({"any": formula}, CAUSES).at(TIMES)
    theirs = bf.kaplan_meier(formula, CAUSES).at(TIMES)
    assert list(ours) == ["group", "event", "time", *VALUES]
    assert_allclose(ours[VALUES], np.c_[1 - theirs["estimate"], theirs["se"], 1 - theirs[["upper", "lower"]]])


def test_counts_are_copies():
    counts = 1 + CAUSES.index % 3
    ours = bf.cumulative_incidence(competing("1"), CAUSES, weights=counts).table
    copies = CAUSES.loc[CAUSES.index.repeat(counts)].reset_index()
    pd.testing.assert_frame_equal(ours, bf.cumulative_incidence(competing("1"), copies).table)


def test_a_curve_is_unknown_past_its_follow_up_unless_all_have_ended():
    data = pd.DataFrame({"time": [1, 2, 3, 1, 2, 3], "cause": [1, 2, 0, 1, 2, 2], "arm": list("aaabbb")})
    table = bf.cumulative_incidence(competing("arm"), data).at([0.5, 9])
    assert_allclose(table["estimate"], [0, np.nan, 0, np.nan, 0, 1 / 3, 0, 2 / 3])


def test_recurrences_without_subjects_are_warned_of():
    with pytest.warns(bf.DataWarning, match=r"cluster\(id\)"):
        bf.cumulative_incidence(joint("1"), JOINT, **RECURRENT)


@pytest.mark.parametrize(
    ("formulas", "message"),
    [
        (competing("arm", death="1"), "same one"),
        (competing("1") | {"death": "Surv(last, cause == 2) ~ 1"}, "different clocks"),
        (competing("(1 | centre)"), "group term"),
    ],
)
def test_formulas_that_do_not_go_together_are_refused(formulas, message):
    with pytest.raises(ValueError, match=message):
        bf.cumulative_incidence(formulas, CAUSES)


def test_the_plot_has_a_panel_for_each_event_and_a_curve_for_each_group():
    curves = bf.cumulative_incidence(competing("arm"), CAUSES)
    assert [len(ax.lines) for ax in curves.plot().axes] == [2, 2]
    last = curves.summary().query("event == 'death'")["estimate"]
    assert_allclose([line.get_ydata()[-1] for line in curves.plot(event="death").lines], last)
    assert "by arm" in repr(curves)


def test_the_table_counts_those_at_risk_and_the_events():
    data = JOINT.assign(w=1 + JOINT["id"] % 3)
    table = bf.cumulative_incidence(joint("arm + cluster(id)"), data, weights="w", **RECURRENT).table
    assert list(table) == ["group", "event", "time", *VALUES, "at_risk", "events"]
    for row in table.iloc[::5].itertuples():
        at_risk = data[(data["arm"] == row.group) & (data["start"] < row.time) & (row.time <= data["stop"])]
        failed = at_risk[(at_risk["stop"] == row.time) & (at_risk["death" if row.event == "death" else "event"] == 1)]
        assert (row.at_risk, row.events) == (at_risk["w"].sum(), failed["w"].sum())


def test_the_plot_has_numbers_at_risk_and_takes_a_style():
    curves = bf.cumulative_incidence(joint("cluster(id)"), JOINT, **RECURRENT)
    ax = curves.plot(event="death", at_risk=TIMES, label="observed", color="black")
    expected = [str(((JOINT["start"] < time) & (time <= JOINT["stop"])).sum()) for time in TIMES]
    assert [text.get_text() for text in ax.texts] == ["at risk", "observed", *expected]
    assert (ax.get_xlabel(), ax.lines[0].get_color()) == ("time", "black")
    assert not curves.plot(event="death", at_risk=False).texts
