"""What a file of the current format holds, and that loading checks it."""

import json
import shutil

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import EYES, SAVED, dataset, eyes_fit
from numpy.testing import assert_allclose

import bayesfrail as bf
from bayesfrail.results import uncertainty

FORMULA = f"{EYES} + center(age) + bs(risk, df=3) + laser + strata(type)"
NEW = {"trt": [1], "age": [30], "risk": [9], "laser": ["xenon"], "type": ["adult"], "id": [14]}


@pytest.fixture(scope="module")
def fit():
    return bf.fitfrail(FORMULA, dataset("retinopathy"), baseline="weibull")


@pytest.fixture(scope="module")
def original(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("format") / "fit.nc"
    fit.save(path)
    return path


@pytest.fixture
def path(original, tmp_path):
    """A copy to alter."""
    return shutil.copy(original, tmp_path)


def read_group(path, name):
    with xr.open_dataset(path, group=name, engine="h5netcdf") as group:
        return group.load()


def read_record(path):
    with h5netcdf.File(path, "r") as file:
        return json.loads(file.attrs["bayesfrail_fit"])


def write_record(path, record):
    with h5netcdf.File(path, "r+") as file:
        file.attrs["bayesfrail_fit"] = json.dumps(record)


def replace_group(path, name, change):
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        tree = tree.load()
    tree[name] = xr.DataTree(change(tree[name].to_dataset()))
    tree.to_netcdf(path, engine="h5netcdf")


def predictor_of(record):
    return record["events"][0]["predictors"]["beta"]


def test_the_parameters_are_named_and_labelled(fit, original):
    parameters = read_group(original, "bayesfrail_parameters").isel(value=0)
    estimate = fit.summary()["estimate"]
    assert list(parameters.data_vars) == ["beta", "shape", "scale", "theta"]
    assert_allclose(parameters["beta"].sel(term="laser[T.xenon]"), estimate["beta[laser[T.xenon]]"])
    assert_allclose(np.exp(parameters["shape"].sel(stratum="adult")), estimate["shape[adult]"])
    assert_allclose(parameters["theta"], estimate["theta"])


def test_a_curve_can_be_worked_out_from_the_file_by_the_manual_alone(tmp_path):
    fit = eyes_fit("weibull")
    fit.save(tmp_path / "fit.nc")
    record = read_record(tmp_path / "fit.nc")
    found = read_group(tmp_path / "fit.nc", "bayesfrail_parameters").isel(value=0)
    time = 24 / np.exp(record["events"][0]["baseline"]["log_unit"])
    predictor = found["beta"].item() * (1 - predictor_of(record)["centre"][0])
    cumhaz = (time / np.exp(found["scale"])) ** np.exp(found["shape"]) * np.exp(predictor)
    survival = (1 + found["theta"] * cumhaz) ** (-1 / found["theta"])
    assert_allclose(fit.predict({"trt": [1]}, times=24)["estimate"], survival.item())


def test_the_covariance_is_that_of_the_named_parameters(fit, original):
    estimate = read_group(original, "bayesfrail_estimate")
    covariance = pd.DataFrame(estimate["covariance"].values, *[estimate["parameter"].values] * 2)
    unchanged_by_centring = ["beta[trt]", "beta[center(age)]", "theta"]
    chosen = (unchanged_by_centring, unchanged_by_centring)
    assert_allclose(covariance.loc[chosen], fit.vcov().loc[chosen], rtol=1e-9)


def test_the_designs_state_is_recorded(original):
    design = predictor_of(read_record(original))["design"]
    assert design["levels"] == {"laser": ["argon", "xenon"]}
    assert design["strata"] == ["adult", "juvenile"]
    assert [dataset("retinopathy")["age"].mean()] in [pytest.approx(found) for found in design["learned"].values()]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("center(age)", "scale(age)", "now gives the terms"),
        ("strata(type)", "strata(laser)", "now gives the strata"),
        ("+ laser", "+ laser + offset(age / 100)", r"offset\(\) has changed"),
    ],
)
def test_another_formula_is_refused(path, old, new, message):
    record = read_record(path)
    write_record(path, record | {"formula": record["formula"].replace(old, new)})
    with pytest.raises(ValueError, match=message):
        bf.load(path)


def test_other_levels_are_refused(path):
    record = read_record(path)
    predictor_of(record)["design"]["levels"]["laser"].reverse()
    write_record(path, record)
    with pytest.raises(ValueError, match="now gives the levels"):
        bf.load(path)


def test_other_knots_are_refused(path):
    record = read_record(path)
    learned = predictor_of(record)["design"]["learned"]
    (knots,) = [name for name in learned if name.endswith("knots")]
    learned[knots][-1] += 1
    write_record(path, record)
    with pytest.raises(ValueError, match=r"learns other numbers for bs\(risk"):
        bf.load(path)


def test_a_covariate_whose_rows_are_swapped_is_refused(path):
    """Its mean and its spread stay as they were."""
    name = f"column_{read_record(path)['columns'].index('trt')}"
    replace_group(path, "bayesfrail_data", lambda rows: rows.assign({name: ("row", rows[name].values[::-1])}))
    with pytest.raises(ValueError, match="trt has changed"):
        bf.load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda found: found.drop_vars("theta"), "has the parameters"),
        (lambda found: found.rename(shape="sigma"), "has the parameters"),
        (lambda found: found.isel(term=slice(None, None, -1)), "its parameters are for"),
    ],
    ids=["missing", "renamed", "reordered"],
)
def test_parameters_that_are_not_the_models_are_refused(path, change, message):
    replace_group(path, "bayesfrail_parameters", change)
    with pytest.raises(ValueError, match=message):
        bf.load(path)


def test_a_file_does_not_depend_on_how_anchors_are_chosen(tmp_path, monkeypatch):
    fit = eyes_fit("nonparametric")
    fit.save(tmp_path / "fit.nc")
    monkeypatch.setattr(uncertainty, "_FEW_TIMES", 10)
    pd.testing.assert_frame_equal(bf.load(tmp_path / "fit.nc").baseline_cumhaz(), fit.baseline_cumhaz(), rtol=1e-9)


@pytest.mark.parametrize("name", ["bayes", "parametric", "spline", "semiparametric", "cox"])
def test_a_version_1_file_is_saved_again_as_version_2_with_the_same_answers(name, tmp_path):
    old = bf.load(SAVED / f"{name}-v1.nc")
    old.save(tmp_path / "fit.nc")
    with h5netcdf.File(tmp_path / "fit.nc", "r") as file:
        assert file.attrs["bayesfrail_format"] == 2
    new = bf.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(new.summary(), old.summary(), rtol=1e-8)
    pd.testing.assert_frame_equal(new.predict(NEW, times=[10, 40]), old.predict(NEW, times=[10, 40]), rtol=1e-9)
