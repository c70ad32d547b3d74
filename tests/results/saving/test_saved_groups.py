"""What a user adds to ``idata`` comes back from a file as it was, and an edited file is refused."""

import copy
import datetime
import json
from decimal import Decimal

import arviz as az
import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import eyes_fit
from numpy.testing import assert_array_equal

import bayesfrail as bf
from bayesfrail._runtime.compat import get_idata_groups, set_idata_groups

DAYS = pd.to_datetime(["2020-03-01", "2020-04-01 10:00:00.000000001", None], format="ISO8601")
COLUMNS = {
    "dates": DAYS.to_numpy(),
    "seconds": np.array(["1500-01-01", "2020-01-01", "2500-01-01"], "datetime64[s]"),
    "zoned": DAYS.tz_localize("Europe/Paris"),
    "durations": (DAYS - DAYS[0]).to_numpy(),
    "calendar_days": np.array([datetime.date(2020, 1, day) for day in (1, 2, 3)]),
    "flags": np.array([True, False, True]),
    "complex": np.array([1j, 2, 3]),
    "bytes": np.array([b"a", b"\xff", b""]),
    "gaps": np.array(["é", None, ""], object),
    "mixed": np.array([1, "1", 2.5], object),
    "stages": pd.Categorical(["late", None, "early"], ["late", "early", "unused"], ordered=True),
}
ATTRIBUTES = {
    "sizes": [1, 2],
    "one": ["a"],
    "empty": "",
    "flag": True,
    "nothing": None,
    "huge": 2**70,
    "nested": {"pair": (1, np.float32(2.5)), 3: {"a"}},
    "when": pd.Timestamp("2020-01-01 12:00", tz="Europe/Paris"),
    "day": np.datetime64("2020-01-01"),
    "wait": datetime.timedelta(days=1, microseconds=1),
    "matrix": np.eye(2),
    "scale_factor": 10,
    "missing_value": 1,
    "_FillValue": 2,
    "coordinates": "polar",
    "NAME": "mine",
}


def with_groups(**groups):
    fit = copy.deepcopy(eyes_fit("bayes"))
    set_idata_groups(fit.idata, groups)
    return fit


def reopened(fit, folder):
    fit.save(folder / "fit.nc")
    return get_idata_groups(bf.load(folder / "fit.nc").idata)


def assert_same_attributes(found, expected):
    np.testing.assert_equal(dict(found), expected)
    assert all(isinstance(found[name], type(value)) for name, value in expected.items())


def test_every_type_of_variable_and_attribute_is_kept(tmp_path):
    posterior = get_idata_groups(eyes_fit("bayes").idata)["posterior"]
    groups = {
        "variables": xr.Dataset({name: ("k", values) for name, values in COLUMNS.items()} | {"scalar": DAYS[0]}),
        "labels": xr.Dataset({"x": 1}, COLUMNS),
        "described": xr.Dataset(
            {"x": ("k", [1, 2], ATTRIBUTES), "t": ("k", DAYS[:2], {"units": "?"})}, attrs=ATTRIBUTES
        ),
        "halves": xr.Dataset({"x": ("k", np.array([0.5, np.nan], np.float16))}),
        "stacked": posterior.isel(draw=slice(3)).stack(sample=("chain", "draw")),
    }
    kept = reopened(with_groups(**groups), tmp_path)
    for name, group in groups.items():
        xr.testing.assert_equal(kept[name], group)
    for name in ("variables", "labels"):
        assert {key: kept[name][key].dtype for key in COLUMNS} == {key: groups[name][key].dtype for key in COLUMNS}
    assert_same_attributes(kept["described"].attrs, ATTRIBUTES)
    assert_same_attributes(kept["described"]["x"].attrs, ATTRIBUTES)
    assert kept["described"]["t"].attrs == {"units": "?"}


def test_arviz_reads_the_dates_too(tmp_path):
    with_groups(mine=xr.Dataset({"when": ("k", DAYS)})).save(tmp_path / "fit.nc")
    assert_array_equal(az.from_netcdf(tmp_path / "fit.nc")["mine"]["when"], DAYS)


def test_the_attributes_of_idata_itself_are_kept(tmp_path):
    fit = with_groups()
    fit.idata.attrs = {"study": "DRS", "arms": [0, 1]}
    fit.save(tmp_path / "fit.nc")
    assert bf.load(tmp_path / "fit.nc").idata.attrs == fit.idata.attrs


def test_what_is_saved_as_text_is_named(tmp_path):
    mine = xr.Dataset({"x": 1}, {"band": pd.interval_range(0, 2)}, attrs={"dose": Decimal("0.1")})
    with pytest.warns(bf.DataWarning, match="'attribute dose of mine', 'mine/band', so they are saved as text"):
        kept = reopened(with_groups(mine=mine), tmp_path)["mine"]
    assert kept.attrs == {"dose": "0.1"}
    assert kept["band"].values.tolist() == ["(0, 1]", "(1, 2]"]


def test_the_latest_additions_to_the_fits_own_groups_are_kept(tmp_path):
    fit = with_groups()
    for factor in (2, 3):
        groups = get_idata_groups(fit.idata)
        posterior = groups["posterior"].assign_coords(arm=("term", ["laser"])).assign_attrs(tags=[factor])
        posterior = posterior.assign(more=factor * posterior["theta"], theta=posterior["theta"].assign_attrs(unit="1"))
        terms = groups["log_likelihood"].assign_coords(odd=groups["log_likelihood"]["cluster"] % 2 == 1)
        set_idata_groups(fit.idata, {"posterior": posterior, "log_likelihood": terms.assign_attrs(checked=True)})
        kept = reopened(fit, tmp_path)
        for name, group in get_idata_groups(fit.idata).items():
            xr.testing.assert_identical(kept[name], group)


@pytest.mark.parametrize(
    ("edit", "name"),
    [
        (lambda draws: draws.assign(theta=2 * draws["theta"]), "theta"),
        (lambda draws: draws.assign(ratio=np.exp(draws["beta"])).isel(draw=slice(10)), "ratio"),
        (lambda draws: draws.assign(ratio=np.exp(draws["beta"])).assign_coords(term=["laser"]), "ratio"),
    ],
    ids=["changed", "thinned", "relabelled"],
)
def test_an_edit_of_the_draws_that_is_not_kept_is_named(edit, name, tmp_path):
    draws = get_idata_groups(eyes_fit("bayes").idata)["posterior"]
    with pytest.warns(bf.DataWarning, match=f"'{name}' in idata.posterior are not kept"):
        kept = reopened(with_groups(posterior=edit(draws)), tmp_path)
    xr.testing.assert_equal(kept["posterior"], draws)


@pytest.mark.parametrize("engine", ["weibull", "bayes"])
@pytest.mark.parametrize("edit", [{"frailty": "lognormal"}, {"n_dropped": 1}, {"events": [None]}, {"new": 1}], ids=str)
def test_an_edited_record_is_refused(engine, edit, tmp_path):
    eyes_fit(engine).save(tmp_path / "fit.nc")
    with h5netcdf.File(tmp_path / "fit.nc", "r+") as file:
        file.attrs["bayesfrail_fit"] = json.dumps(json.loads(file.attrs["bayesfrail_fit"]) | edit)
    with pytest.raises(ValueError, match="has been altered"):
        bf.load(tmp_path / "fit.nc")


@pytest.mark.parametrize(
    ("engine", "array"),
    [
        ("weibull", "bayesfrail_parameters/beta"),
        ("weibull", "bayesfrail_estimate/loglik"),
        ("bayes", "log_likelihood/outcome"),
    ],
)
def test_an_edited_array_is_refused(engine, array, tmp_path):
    eyes_fit(engine).save(tmp_path / "fit.nc")
    with h5netcdf.File(tmp_path / "fit.nc", "r+") as file:
        file[array][...] = 2 * file[array][...]
    with pytest.raises(ValueError, match=f"{array} changed after the fit was saved"):
        bf.load(tmp_path / "fit.nc")


def test_a_file_to_which_xarray_added_a_group_still_opens(tmp_path):
    eyes_fit("bayes").save(tmp_path / "fit.nc")
    with xr.open_datatree(tmp_path / "fit.nc", engine="h5netcdf") as tree:
        tree["mine"] = xr.Dataset({"x": ("k", [1, 2])})
        tree.to_netcdf(tmp_path / "more.nc", engine="h5netcdf")
    assert repr(bf.load(tmp_path / "more.nc")) == repr(eyes_fit("bayes"))


def test_odd_numbers_are_not_taken_for_an_edit(tmp_path):
    odd = {"nans": ("a", [np.nan, -np.nan, -0.0]), "swapped": ("b", np.array([1, 2], ">i4")), "empty": ("c", [])}
    statistics = get_idata_groups(eyes_fit("bayes").idata)["sample_stats"].assign(odd)
    xr.testing.assert_equal(reopened(with_groups(sample_stats=statistics), tmp_path)["sample_stats"], statistics)


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    eyes_fit("weibull").save("~/fit.nc")
    assert (tmp_path / "fit.nc").is_file()
    assert bf.load("~/fit.nc").loglik == eyes_fit("weibull").loglik
