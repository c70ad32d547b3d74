"""Saving and loading."""

import json
from decimal import Decimal
from pathlib import Path

import arviz as az
import h5netcdf
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from helpers import EYES, SAVED, eyes_fit
from numpy.testing import assert_allclose

import bayesfrail as bf

FORMULA = f"{EYES} + center(age) + bs(`risk score`, df=3) + laser + strata(type) + offset(0.1 * trt)"


def eyes():
    data = bf.load_dataset("retinopathy").rename(columns={"risk": "risk score"})
    return data.assign(id="p" + data.id.astype(str), laser=pd.Categorical(data.laser, ["xenon", "argon"])).set_axis(
        data.index * 2
    )


def answers(fit):
    new = eyes().iloc[[7, 100, 3]]
    return [
        fit.summary(),
        fit.frailties(),
        fit.predict(new, times=[5, 40], conditional=True),
        fit.adjusted_survival(20, "laser"),
        fit.predict(times=9),
    ]


@pytest.mark.parametrize(
    "options",
    [None, {"baseline": "spline"}, {}, {"method": "score"}, {"frailty": "none", "ties": "efron", "weights": "age"}],
    ids=str,
)
def test_a_loaded_fit_answers_identically(options, tmp_path):
    if options is None:
        fit = bf.fitbayes(FORMULA, eyes(), priors={"theta": pm.Gamma.dist(2, 3)}, chains=2, seed=1, progress=False)
    else:
        fit = bf.fitfrail(FORMULA, eyes(), **options)
    fit.save(tmp_path / "fit.nc")
    bf.load(tmp_path / "fit.nc").save(tmp_path / "fit.nc")
    loaded = bf.load(tmp_path / "fit.nc")
    assert type(loaded) is type(fit)
    assert repr(loaded) == repr(fit)
    for got, expected in zip(answers(loaded), answers(fit)):
        pd.testing.assert_frame_equal(got, expected, rtol=1e-7)
    if options is None:
        assert loaded.model.str_repr() == fit.model.str_repr()
        assert_allclose(
            az.loo(az.from_netcdf(tmp_path / "fit.nc"), pointwise=True).pareto_k,
            az.loo(fit.idata, pointwise=True).pareto_k,
        )


@pytest.mark.parametrize("name", ["bayes", "parametric", "spline", "semiparametric", "cox"])
def test_version_1_files_open_for_good(name):
    fit, expected = bf.load(SAVED / f"{name}-v1.nc"), json.loads((SAVED / "expected-v1.json").read_text())[name]
    new = {"trt": [1], "age": [30], "laser": ["xenon"], "type": ["adult"], "id": [14]}
    assert list(fit.summary().index) == expected["labels"]
    assert_allclose(fit.summary().estimate, expected["estimates"], rtol=1e-8)
    assert_allclose(
        fit.predict(new, times=[10, 40], conditional=True)[["estimate", "lower", "upper"]],
        expected["survival"],
        rtol=1e-6,
    )


VERSION_2 = json.loads((SAVED / "expected-v2.json").read_text())


@pytest.mark.parametrize("name", VERSION_2)
def test_version_2_files_open_for_good(name):
    fit = bf.load(SAVED / f"{name}-v2.nc")
    expected = VERSION_2[name]
    new = {"trt": [1], "age": [30], "laser": ["xenon"], "type": ["adult"], "id": [14]}
    curves = fit.predict(new, times=[10, 40], conditional=True)
    assert list(fit.summary().index) == expected["labels"]
    assert_allclose(fit.summary()["estimate"], expected["estimates"], rtol=1e-8)
    assert_allclose(fit.summary()["se"], expected["errors"], rtol=1e-6)
    assert_allclose(curves[["estimate", "lower", "upper"]], expected["survival"], rtol=1e-6)


FITTED = json.loads((SAVED / "expected-fitted-v2.json").read_text())


@pytest.mark.parametrize("name", FITTED)
def test_files_of_a_hand_written_model_and_of_fixed_values_open_for_good(name):
    fit = bf.load(SAVED / f"{name}-v2.nc")
    expected = FITTED[name]
    curves = fit.predict(times=40, conditional=True)[:4]
    assert list(fit.summary().index) == expected["labels"]
    assert_allclose(fit.summary()["estimate"], expected["estimates"], rtol=1e-8)
    assert_allclose(fit.summary()["se"], expected["errors"], rtol=1e-6)
    assert_allclose(curves[["estimate", "lower", "upper"]], expected["survival"], rtol=1e-6)


REREAD = json.loads((SAVED / "expected-reread-v1.json").read_text())


@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize("name", REREAD)
@pytest.mark.filterwarnings("ignore:.*read its formula or data differently")
def test_version_1_files_keep_their_numbers_where_input_is_now_read_differently(name, saved_again, tmp_path):
    fit = bf.load(SAVED / f"{name}-v1.nc")
    if saved_again:
        fit.save(tmp_path / "fit.nc")
        fit = bf.load(tmp_path / "fit.nc")
    expected = REREAD[name]
    assert list(fit.summary().index) == expected["labels"]
    assert fit.n_clusters == expected["n_clusters"]
    assert_allclose(fit.summary()[["estimate", "se"]], expected["summary"], rtol=1e-6)
    for newdata in (None, expected.get("newdata")):
        curves = fit.predict(newdata, times=expected["time"], conditional=True)
        assert_allclose(curves[["estimate", "lower", "upper"]].head(4), expected["fitted"], rtol=1e-6)
    if "martingale" in expected:
        assert_allclose(fit.residuals().head(4), expected["martingale"], rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "difference"),
    [
        ("bayes-booleans", "covariates and clusters would now be different"),
        ("overflow", "covariates would now be different"),
        ("rounding", "ties would now be different"),
        ("booleans", "would now be refused.*conditions"),
        ("labels", "would now be refused.*dates as text"),
    ],
)
def test_a_version_1_file_that_was_misread_says_so(name, difference):
    with pytest.warns(bf.DataWarning, match=f"fit it again.*{difference}"):
        bf.load(SAVED / f"{name}-v1.nc")


def test_a_fit_that_failed_or_has_no_parameters_is_kept(tmp_path):
    with pytest.warns(bf.ConvergenceWarning):
        failed = bf.fitfrail("Surv(t, d) ~ 1", {"t": [1, 2, 3], "d": [0, 0, 1]}, baseline="weibull")
    for fit in (failed, bf.fitfrail("Surv(t) ~ 1", {"t": [1, 2, 3]})):
        fit.save(tmp_path / "fit.nc")
        assert repr(bf.load(tmp_path / "fit.nc")) == repr(fit)


def test_a_fit_that_ran_off_keeps_its_curves(tmp_path):
    with pytest.warns(bf.ConvergenceWarning):
        fit = bf.fitfrail("Surv(time, status) ~ trt", eyes(), baseline="gengamma.orig")
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bf.load(tmp_path / "fit.nc").predict(times=9), fit.predict(times=9), rtol=1e-10)


@pytest.mark.parametrize("baseline", ["weibull", "nonparametric"])
@pytest.mark.parametrize("term", ["strata(dose)", "C(dose)"])
def test_labels_that_are_saved_as_text_keep_their_order(term, baseline, tmp_path):
    data = eyes().assign(dose=lambda rows: [Decimal(5 * (risk % 3)) for risk in rows["risk score"].tolist()])
    fit = bf.fitfrail(f"Surv(time, status) ~ trt + {term}", data, baseline=baseline)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bf.load(tmp_path / "fit.nc").predict(times=9), fit.predict(times=9), rtol=1e-9)


def test_saving_is_atomic(tmp_path, monkeypatch):
    def interrupted(self, path, **options):
        Path(path).write_bytes(b"half")
        raise KeyboardInterrupt

    eyes_fit("weibull").save(tmp_path / "fit.nc")
    monkeypatch.setattr(xr.DataTree, "to_netcdf", interrupted)
    with pytest.raises(KeyboardInterrupt):
        eyes_fit("nonparametric").save(tmp_path / "fit.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]
    assert bf.load(tmp_path / "fit.nc").baseline == "weibull"


def test_bad_files(tmp_path):
    path = tmp_path / "fit.nc"
    eyes_fit("weibull").save(path)
    whole = path.read_bytes()
    with h5netcdf.File(path, "r+") as file:
        file.attrs["bayesfrail_format"] = 3
    with pytest.raises(ValueError, match="version 3, newer"):
        bf.load(path)
    times = bf.load_dataset("retinopathy").time.to_numpy().tobytes()
    for content, message in (
        (whole[: len(whole) // 2], "truncated"),
        (b"id,time\n", "not a saved"),
        (whole.replace(times, times[8:] + times[:8]), "damaged"),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            bf.load(path)
    xr.Dataset({"x": ("i", np.arange(3))}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="NetCDF file, but not a saved"):
        bf.load(path)


@pytest.mark.parametrize(
    "term",
    [
        "I(open('{marker}', 'w').write('x') + trt)",
        "I(np.save('{marker}', trt))",
        "I(trt.to_csv('{marker}'))",
        "offset(__import__('os').mkdir('{marker}'))",
        "I(trt.__class__)",
        "I([x for x in trt])",
    ],
)
def test_loading_runs_no_code(term, tmp_path):
    path = tmp_path / "fit.nc"
    eyes_fit("weibull").save(path)
    with h5netcdf.File(path, "r+") as file:
        record = json.loads(file.attrs["bayesfrail_fit"])
        file.attrs["bayesfrail_fit"] = json.dumps(
            record | {"formula": f"{EYES} + {term.format(marker=tmp_path / 'marker')}"}
        )
    with pytest.raises(ValueError, match="operations allowed"):
        bf.load(path)
    assert list(tmp_path.iterdir()) == [path]


def test_a_formula_that_could_not_be_loaded_is_not_saved(tmp_path):
    with pytest.raises(ValueError, match="Compute it as a column"):
        bf.fitfrail("Surv(time, status) ~ I(age.clip(10, 40))", eyes()).save(tmp_path / "fit.nc")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444], ids=oct)
def test_saving_again_keeps_the_files_permissions(mode, tmp_path):
    path = tmp_path / "fit.nc"
    path.touch()
    path.chmod(mode)
    eyes_fit("weibull").save(path)
    assert path.stat().st_mode & 0o777 == mode


def test_saving_writes_through_a_link(tmp_path):
    (tmp_path / "latest.nc").symlink_to("fit.nc")
    eyes_fit("weibull").save(tmp_path / "latest.nc")
    assert (tmp_path / "latest.nc").is_symlink()
    assert bf.load(tmp_path / "fit.nc").converged


@pytest.mark.parametrize(
    "origin",
    [pd.Timestamp("2020-01-01"), pd.Timestamp("2020-01-01", tz="Europe/Paris"), pd.Timedelta(days=1)],
    ids=["time", "zoned", "duration"],
)
def test_labels_a_nanosecond_apart_stay_apart(origin, tmp_path):
    data = bf.load_dataset("retinopathy")
    data = data.assign(id=origin + pd.to_timedelta(data["id"]), type=origin + pd.to_timedelta(data["trt"]))
    data.index = origin + pd.to_timedelta(data.index)
    fit = bf.fitfrail("Surv(time, status) ~ strata(type) + cluster(id)", data, baseline="weibull")
    fit.save(tmp_path / "fit.nc")
    loaded = bf.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.frailties(), fit.frailties())
    pd.testing.assert_frame_equal(loaded.predict(times=9), fit.predict(times=9))
    assert loaded.n_clusters == 197
