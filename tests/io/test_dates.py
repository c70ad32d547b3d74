"""Dates held as text."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesfrail as bf

VET = bf.load_dataset("veteran")
ENTERED = pd.Series(pd.Timestamp("2019-01-13 13:30") + pd.to_timedelta(VET.index * 3, "D"))
LEFT = ENTERED + pd.to_timedelta(VET.time, "D")
FOLLOW_UP = "Surv(left - entered, status) ~ karno"
SPELLINGS = [
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%Y",
    "%d-%m-%Y %H:%M",
    "%m/%d/%Y %I:%M:%S %p",
    "%Y-%m-%dT%H:%M:%S.%f+02:00",
    "%d %b %Y",
    "%d%b%Y",
    "%d-%b-%Y",
    "%A, %B %d, %Y",
]


def written(spelling):
    return VET.assign(entered=ENTERED.dt.strftime(spelling), left=LEFT.dt.strftime(spelling))


def assert_follow_up_is_right(data):
    assert_allclose(bf.fitfrail(FOLLOW_UP, data).summary(), bf.fitfrail("Surv(time, status) ~ karno", VET).summary())


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_text_that_is_subtracted_is_read_as_dates(spelling):
    assert_follow_up_is_right(written(spelling))


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_dates_do_not_become_dummies(spelling):
    with pytest.raises(bf.DataError, match=r"'entered' holds dates as text.*C\(entered\)"):
        bf.fitfrail("Surv(time, status) ~ entered", written(spelling))


def test_dates_are_levels_when_asked():
    data = VET.assign(visit=[f"2019-03-{13 + k % 3}" for k in VET.index])
    expected = bf.fitfrail("Surv(time, status) ~ C(visit)", data).summary()
    with pytest.warns(bf.DataWarning, match="gives each date its own coefficient"):
        assert_allclose(
            bf.fitfrail("Surv(time, status) ~ visit", data.astype({"visit": "category"})).summary(), expected
        )


@pytest.mark.parametrize("spelling", ["%Y-%m", "%b %Y", "%m/%Y", "13 marca %Y"])
def test_what_resembles_dates_is_questioned(spelling):
    with pytest.warns(bf.DataWarning, match="'entered' holds dates as text"):
        bf.fitfrail("Surv(time, status) ~ entered", written(spelling))


@pytest.mark.parametrize(
    "left", ["3. März 2019", "3 mars 2019", "3 de marzo de 2019", "3rd of March 2019", "2019年3月3日"]
)
def test_months_in_other_words(left):
    assert bf.kaplan_meier("Surv(b - a) ~ 1", {"a": ["2019-03-01"], "b": [left]}).table.time.tolist() == [2]


@pytest.mark.parametrize("dtype", ["date32[pyarrow]", "timestamp[s][pyarrow]", "datetime64[s]"])
def test_dates_however_stored(dtype):
    data = VET.assign(entered=ENTERED.dt.normalize(), left=LEFT.dt.normalize()).astype(
        {"entered": dtype, "left": dtype}
    )
    fit = bf.fitfrail("Surv((left - entered) / 365.25, status) ~ karno", data)
    assert_allclose(fit.summary(), bf.fitfrail("Surv(time, status) ~ karno", VET).summary())


def test_dates_are_ordered_as_dates():
    fit = bf.fitfrail("Surv(time, status) ~ I(entered > '2019-07-01')", written("%d/%m/%Y"))
    expected = bf.fitfrail(
        "Surv(time, status) ~ late", VET.assign(late=ENTERED.dt.date > pd.Timestamp("2019-07-01").date())
    )
    assert_allclose(fit.predict({"entered": ["13/01/2020"]}, times=60), expected.predict({"late": [1]}, times=60))


@pytest.mark.parametrize("dtype", ["int64", "str"])
def test_numbers_that_spell_dates_are_subtracted_as_dates(dtype):
    with pytest.warns(bf.DataWarning, match="spell dates"):
        assert_follow_up_is_right(written("%Y%m%d").astype({"entered": dtype, "left": dtype}))


@pytest.mark.parametrize("spelling", ["%d/%m/%y", "%d-%b-%y"])
def test_a_guessed_century_is_shown(spelling):
    with pytest.warns(bf.DataWarning, match="two digits: '.*19' is read as 2019-0"):
        assert_follow_up_is_right(written(spelling))


@pytest.mark.parametrize(
    ("left", "message"),
    [
        (["05/06/2019", "07/08/2019", "09/10/2019"], "cannot be told apart, such as '05/06/2019'.*dayfirst="),
        (["15/06/2019", "31/06/2019", "19/10/2019"], "holds dates, but also '31/06/2019', in row 1"),
        (["15/06/19", "31/06/19", "19/10/19"], "holds dates, but also '31/06/19', in row 1"),
        (["15/06/2019", "16/06/2019 25:61", "19/10/2019"], "holds dates, but also '16/06/2019 25:61', in row 1"),
        (["15/06/2019", "unknown", "19/10/2019"], "holds dates, but also 'unknown', in row 1"),
        (["15/06/2019", "06/15/2019", "15/07/2019"], "in the opposite order in row 1"),
    ],
)
def test_dates_that_cannot_be_read_say_why(left, message):
    with pytest.raises(bf.DataError, match=message):
        bf.kaplan_meier("Surv(left - entered) ~ 1", {"left": left, "entered": ["01/01/2019"] * 3})


def test_the_end_of_a_day_and_a_needless_am_or_pm_are_read(tmp_path):
    (tmp_path / "visits.csv").write_text("id,seen\n1,2019-06-30 24:00\n2,2019-06-30 13:30 PM\n3,2019-06-30 00:30 AM\n")
    expected = pd.to_datetime(["2019-07-01 00:00", "2019-06-30 13:30", "2019-06-30 00:30"])
    assert bf.read_table(tmp_path / "visits.csv")["seen"].tolist() == expected.tolist()
