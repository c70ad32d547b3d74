"""Contrasts and validation on the command line."""

import pandas as pd
import pytest
from helpers import competing, dataset, two_events
from pandas.testing import assert_frame_equal

import bayesfrail as bf
from bayesfrail.cli import main

VETERANS = dataset("veteran")
FORMULA = "Surv(time, status) ~ karno + celltype"


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    VETERANS[::2].to_csv("training.csv", index=False)
    VETERANS[1::2].to_csv("others.csv", index=False)
    return ["fit", "training.csv", FORMULA, "--ml", "--out", "."]


def test_a_contrast_is_written(command, tmp_path):
    flags = ["--contrast", "karno", "--values", "60", "82.5", "--kind", "rmst", "--scale", "ratio", "--times", "30,90"]
    assert main([*command, *flags]) == 0
    fit = bf.fitfrail(FORMULA, VETERANS[::2])
    expected = fit.contrast("karno", values=[60, 82.5], kind="rmst", scale="ratio", times=[30, 90])
    assert_frame_equal(pd.read_csv("contrast.csv"), expected)
    assert (tmp_path / "contrast.png").exists()


def test_a_contrast_is_discounted(command):
    flags = ["--contrast", "celltype", "--kind", "rmst", "--discount", "0.002", "--times", "90"]
    assert main([*command, *flags]) == 0
    expected = bf.fitfrail(FORMULA, VETERANS[::2]).contrast("celltype", kind="rmst", discount=0.002, times=90)
    assert_frame_equal(pd.read_csv("contrast.csv"), expected)


def test_several_events_are_contrasted_by_incidence(command):
    two_events(competing()).to_csv("causes.csv", index=False)
    formulas = [f"{name}={text}" for name, text in competing("arm").items()]
    assert main(["fit", "causes.csv", *formulas, "--ml", "--contrast", "arm", "--times", "2", "--out", "."]) == 0
    assert pd.read_csv("contrast.csv")["event"].tolist() == ["relapse", "death"]


def test_a_fit_is_validated_on_another_file(command, tmp_path, capsys):
    assert main([*command, "--validate", "others.csv", "--times", "30,90"]) == 0
    assert_frame_equal(pd.read_csv("brier.csv"), bf.fitfrail(FORMULA, VETERANS[::2]).brier([30, 90], VETERANS[1::2]))
    assert "Brier score" in capsys.readouterr().out
    assert (tmp_path / "calibration.png").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--contrast", "karno"], "need --times"),
        (["--times", "30"], "needs --contrast or --validate"),
        (["--kind", "rmst"], "--kind needs --contrast"),
        (["--validate", "absent.csv", "--times", "30"], "absent.csv"),
    ],
)
def test_a_mistake_is_found_before_fitting(command, tmp_path, capsys, flags, message):
    assert main([*command, *flags]) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "fit.nc").exists()


@pytest.mark.parametrize("right", ["tve(center(karno), knots=[60])", "center(karno); shape ~ celltype"])
def test_a_model_with_side_predictors_is_fitted_and_saved(command, tmp_path, right):
    formula = f"Surv(time, status) ~ {right}"
    assert main(["fit", "training.csv", formula, "--ml", "--baseline", "weibull", "--out", "."]) == 0
    (saved,) = tmp_path.glob("*.nc")
    assert_frame_equal(bf.load(saved).summary(), bf.fitfrail(formula, VETERANS[::2], baseline="weibull").summary())
