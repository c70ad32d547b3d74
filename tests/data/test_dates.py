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
    with pytest.warns(bf.DataWarning, match="Each date gets its own coefficient"):
        assert_allclose(
            bf.fitfrail("Surv(time, status) ~ visit", data.astype({"visit": "category"})).summary(), expected
        )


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
        (["15/06/2019", "unknown", "19/10/2019"], "holds dates, but also 'unknown', in row 1"),
        (["15/06/2019", "06/15/2019", "15/07/2019"], "in the opposite order in row 1"),
    ],
)
def test_dates_that_cannot_be_read_say_why(left, message):
    with pytest.raises(bf.DataError, match=message):
        bf.kaplan_meier("Surv(left - entered) ~ 1", {"left": left, "entered": ["01/01/2019"] * 3})
