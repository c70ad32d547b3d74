"""Several events on the command line."""

import pandas as pd
import pytest
from helpers import RECURRENT, joint, patients, two_events
from numpy.testing import assert_allclose

import bayesfrail as bf
from bayesfrail.cli import main

FORMULAS = [f"{name}={text}" for name, text in joint().items()]
FLAGS = ["--recurrent", "recurrence"]
DATA = two_events(joint(), 100, **RECURRENT)


@pytest.fixture
def file(tmp_path):
    DATA.to_csv(tmp_path / "data.csv", index=False)
    return str(tmp_path / "data.csv")


def test_each_event_takes_its_own_options(file, tmp_path):
    flags = ["--baseline", "recurrence=spline", "--baseline", "death=weibull", "--knots", "recurrence=1"]
    assert main(["fit", file, *FORMULAS, *FLAGS, "--ml", *flags, "--loadings", "death=1", "--out", str(tmp_path)]) == 0
    options = {"baseline": {"recurrence": "spline", "death": "weibull"}, "knots": 1, "loadings": {"death": 1}}
    fit = bf.fitfrail(joint(), DATA, **options, **RECURRENT)
    assert_allclose(pd.read_csv(tmp_path / "summary.csv", index_col=0), fit.summary(), rtol=1e-5)
    assert {"incidence.png", "coefficients.png", "frailties.csv"} <= {path.name for path in tmp_path.iterdir()}


def test_a_posterior_is_checked(file, tmp_path):
    flags = ["--chains", "2", "--draws", "500", "--seed", "1", "--quiet", "--loadings", "death=1"]
    assert main(["fit", file, *FORMULAS, *FLAGS, *flags, "--out", str(tmp_path)]) == 0
    assert (tmp_path / "check.png").exists()
    assert bf.load(tmp_path / "fit.nc").recurrent == ["recurrence"]


def test_calibration_ranks_each_events_parameters(file, capsys):
    main(["sbc", file, *FORMULAS, *FLAGS, "--simulations", "3", "--seed", "1", "--quiet"])
    assert "death::loading" in capsys.readouterr().out


def test_simulate_fills_a_design(tmp_path):
    patients(30).to_csv(tmp_path / "design.csv", index=False)
    truth = {f"{name}::{label}": 2.0 for name in joint() for label in ("beta[x]", "shape", "scale")} | {"theta": 0.5}
    parameters = [f"{label}={value}" for label, value in truth.items()]
    flags = ["--design", str(tmp_path / "design.csv"), "--follow-up", "1", "--seed", "1", "--loadings", "death=1"]
    assert (
        main(["simulate", *FORMULAS, *FLAGS, *flags, "--parameters", *parameters, "--out", str(tmp_path / "new.csv")])
        == 0
    )
    expected = bf.gendata(joint(), patients(30), truth, censoring=1, loadings={"death": 1}, seed=1, **RECURRENT)
    columns = ["start", "stop", "event", "death"]
    assert_allclose(pd.read_csv(tmp_path / "new.csv")[columns], expected[columns])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["fit", "FILE", *joint().values(), "--ml"], "name of its own"),
        (["fit", "FILE", FORMULAS[0], FORMULAS[0], "--ml"], "name of its own"),
        (["simulate", *FORMULAS], "--design"),
        (["simulate", *FORMULAS, "--theta", "1"], "does not go with a formula"),
        (["simulate", *FLAGS], "needs a formula"),
    ],
)
def test_flags_that_do_not_go_together_are_refused(words, message, file, capsys):
    assert main([file if word == "FILE" else word for word in words]) == 1
    assert message in capsys.readouterr().err
