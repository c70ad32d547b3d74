"""The style, limits and numbers at risk of Kaplan-Meier and Nelson-Aalen plots."""

import pickle

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from matplotlib.colors import to_rgb
from numpy.testing import assert_allclose

import bayesfrail as bf

WOMEN = bf.load_dataset("gbsg")
POOLED = bf.kaplan_meier("Surv(years, status) ~ 1", WOMEN)
BY_ARM = bf.kaplan_meier("Surv(years, status) ~ hormon", WOMEN)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()] if ax.get_legend() else []


def numbers_at_risk(ax):
    """Each line of the table, from the top, as a dict from time to count."""
    ax.figure.canvas.draw()
    rows = {}
    for text in ax.texts:
        if text.xycoords == ("data", "axes fraction"):
            row = rows.setdefault(text.xyann[1], {})
            assert text.xy[0] not in row
            row[text.xy[0]] = int(text.get_text())
    return [rows[height] for height in sorted(rows, reverse=True)]


def counted(data, times):
    return {time: (data["years"] >= time).sum() for time in times}


def visible_ticks(ax):
    left, right = ax.get_xlim()
    return [tick for tick in ax.get_xticks() if left <= tick <= right]


@pytest.mark.parametrize(
    ("curve", "label", "expected"),
    [
        (POOLED, "data", ["data"]),
        (BY_ARM, None, ["hormon=0", "hormon=1"]),
        (BY_ARM, r"$\hat S$", [r"$\hat S$: hormon=0", r"$\hat S$: hormon=1"]),
        (BY_ARM, ("control", "treated"), ["control", "treated"]),
        (BY_ARM, "", []),
        (BY_ARM, "_nolegend_", []),
    ],
)
def test_a_label_names_one_curve_and_goes_before_several(curve, label, expected):
    assert legend(curve.plot(label=label)) == expected


def test_bands_marks_and_numbers_take_their_curves_colours():
    ax = BY_ARM.plot(c=["red", (0, 0, 1)], lw=3, at_risk=[1])
    colours = [(1, 0, 0), (0, 0, 1)]
    assert [to_rgb(line.get_color()) for line in ax.lines] == 2 * colours
    assert [to_rgb(band.get_facecolor()[0]) for band in ax.collections] == colours
    assert [to_rgb(text.get_color()) for text in ax.texts[1:]] == 2 * colours
    assert ax.lines[1].get_linewidth() == 3


def test_curves_of_one_colour_differ_in_line_style_unless_it_is_given():
    for style, expected in [({}, ["-", "--"]), ({"linestyle": ":"}, [":", ":"]), ({"ls": ["-.", "-"]}, ["-.", "-"])]:
        ax = BY_ARM.plot(color=[0, 0, 0], censoring=False, band=False, **style)
        assert [line.get_linestyle() for line in ax.lines] == expected
        assert not ax.collections


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"colour": "red"}, TypeError, "'colour' is neither an argument"),
        ({"color": "reddish"}, ValueError, "color must be"),
        ({"label": {0: "a"}}, ValueError, "label must be"),
        ({"color": ["red", "green", "blue"]}, ValueError, "color lists 3, but the plot draws 2"),
        ({"at_risk": [-1, 2]}, ValueError, "at_risk must be"),
    ],
)
def test_a_bad_option_is_refused_before_anything_is_drawn(options, error, message):
    _, ax = plt.subplots()
    with pytest.raises(error, match=message):
        BY_ARM.plot(ax=ax, **options)
    assert not ax.has_data()


def test_numbers_at_risk_are_written_at_the_times_given():
    times = [0, 2.5, 5, 10]
    ax = BY_ARM.plot(at_risk=times)
    expected = [counted(arm, times) for _, arm in WOMEN.groupby("hormon")]
    assert numbers_at_risk(ax) == expected
    assert visible_ticks(ax) == times
    ax.set_xlim(0, 40)
    assert numbers_at_risk(ax) == expected
    assert {*times, 40} <= set(visible_ticks(ax))


def test_numbers_at_risk_follow_the_ticks_and_stack():
    early = WOMEN[WOMEN["years"] < 2]
    ax = bf.kaplan_meier("Surv(years, status) ~ 1", early).plot()
    POOLED.plot(ax=ax)
    assert ax.get_xlim()[1] > WOMEN["years"].max()
    for _ in range(2):
        assert numbers_at_risk(ax) == [counted(data, visible_ticks(ax)) for data in (early, WOMEN)]
        ax.set_xlim(0, 3)
    assert len(pickle.loads(pickle.dumps(ax.figure)).axes[0].texts) == len(ax.texts)


def test_rare_failures_fill_the_axis_until_common_ones_join_them():
    fleet = pd.DataFrame({"years": [1, 2, 3, 4], "status": [1, 1, 1, 0], "n": [5, 5, 5, 100_000]})
    rare = bf.kaplan_meier("Surv(years, status) ~ 1", fleet, weights="n")
    ax = rare.plot()
    bottom, top = ax.get_ylim()
    assert 0.9995 < bottom < rare.table["lower"].min() < 1 < top < 1.0001
    assert_allclose(POOLED.plot(ax=ax).get_ylim(), [0, 1.03])
    assert_allclose(rare.plot(ax=ax).get_ylim(), [0, 1.03])


def test_a_cumulative_hazard_grows_its_axis_unless_the_user_has_set_it():
    low, high = (bf.nelson_aalen("Surv(years, status) ~ 1", WOMEN.query(q)) for q in ("nodes < 3", "nodes > 9"))
    ax = high.plot(ax=low.plot())
    assert ax.get_ylim()[0] == 0
    assert ax.get_ylim()[1] > high.table["upper"].max()
    ax.set(xlim=(0, 2), ylim=(0, 1))
    assert (high.plot(ax=ax).get_xlim(), ax.get_ylim()) == ((0, 2), (0, 1))


def test_an_extended_axis_has_no_gap_in_its_ticks_after_the_times_at_risk():
    ax = POOLED.plot(at_risk=[0, 2, 4, 6])
    ax.set_xlim(0, 25)
    assert visible_ticks(ax) == [0, 2, 4, 6, 10, 15, 20, 25]
