"""The command line."""

import shlex
import signal
import subprocess
import sys

import pandas as pd
import pytest
from helpers import EYES, SIMULATED, eyes_fit, in_centres, simulate
from numpy.testing import assert_allclose

import bayesfrail as bf
from bayesfrail.cli import main


@pytest.fixture
def eyes(tmp_path):
    bf.load_dataset("retinopathy").to_csv(tmp_path / "eyes.csv", index=False, sep=";", decimal=",")
    return str(tmp_path / "eyes.csv")


@pytest.mark.parametrize(
    ("flags", "engine"),
    [
        (["--seed", "1", "--quiet"], "bayes"),
        (["--ml"], "nonparametric"),
        (["--ml", "--baseline", "weibull"], "weibull"),
    ],
)
def test_fit_prints_and_writes_its_results(flags, engine, eyes, tmp_path, capsys):
    assert main(["fit", eyes, EYES, "--out", str(tmp_path / "out"), *flags]) == 0
    assert "beta[trt]" in capsys.readouterr().out
    assert_allclose(pd.read_csv(tmp_path / "out" / "summary.csv", index_col=0), eyes_fit(engine).summary())
    assert bf.load(tmp_path / "out" / "fit.nc").n_obs == 394
    assert {"survival.png", "coefficients.png", "frailties.png"} <= {path.name for path in (tmp_path / "out").iterdir()}


@pytest.mark.parametrize("flags", [["--ml"], ["--seed", "1", "--quiet"]], ids=["ml", "bayes"])
@pytest.mark.filterwarnings("ignore:The intervals of .* are too narrow")
def test_fit_writes_the_group_effects(flags, tmp_path, capsys):
    formula, data = in_centres("trt + (1 | centre) + cluster(id)")
    data.to_csv(tmp_path / "data.csv", index=False)
    assert main(["fit", str(tmp_path / "data.csv"), formula, "--out", str(tmp_path), *flags]) == 0
    assert "sd[1|centre]" in capsys.readouterr().out
    written = pd.read_csv(tmp_path / "group_effects.csv")
    assert_allclose(written["estimate"], bf.load(tmp_path / "fit.nc").group_effects()["estimate"])
    assert (tmp_path / "group_effects.png").exists()


@pytest.mark.parametrize("option", ["weights", "sampling_weights"])
def test_weights_subjects_and_dates(option, tmp_path):
    data = bf.load_dataset("veteran").assign(id=lambda d: d.index, entered="01/02/2019")
    data["left"] = (pd.Timestamp("2019-02-01") + pd.to_timedelta(data.time, "D")).dt.strftime("%Y-%m-%d")
    data.to_csv(tmp_path / "data.csv", index=False)
    flags = ["--ml", f"--{option.replace('_', '-')}", "trt", "--subject", "id", "--dayfirst", "--out", str(tmp_path)]
    assert main(["fit", str(tmp_path / "data.csv"), "Surv(left - entered, status) ~ karno", *flags]) == 0
    expected = bf.fitfrail("Surv(time, status) ~ karno", data, **{option: "trt"})
    assert_allclose(bf.load(tmp_path / "fit.nc").summary(), expected.summary())


@pytest.fixture
def simulated(tmp_path):
    path = str(tmp_path / "data.csv")
    flags = shlex.split("--clusters 40 --beta 0.5 -1 --parameters shape=2 scale=3 --seed 1")
    assert main(["simulate", *flags, "--out", path]) == 0
    return path


def test_simulate_writes_what_genfrail_gives(simulated):
    law = bf.lifetime("weibull", shape=2, scale=3)
    assert_allclose(bf.read_table(simulated), bf.genfrail(40, beta=[0.5, -1], theta=0.5, baseline=law, seed=1))


def test_sbc_writes_the_ranks(simulated, tmp_path, capsys):
    flags = ["--simulations", "4", "--seed", "1", "--quiet", "--out", str(tmp_path)]
    assert main(["sbc", simulated, SIMULATED, *flags]) == 0
    assert "4 simulations" in capsys.readouterr().out
    assert len(pd.read_csv(tmp_path / "ranks.csv")) == 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["Surv(tiem, status) ~ trt", "--ml"], "Did you mean 'time'"),
        ([EYES, "--ml", "--baseline", "x"], "'gompertz'"),
        ([EYES, "--ties", "efron"], "needs --ml"),
    ],
)
def test_an_error_is_one_line(arguments, message, eyes, capsys):
    assert main(["fit", eyes, *arguments]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_not_converging_has_its_own_status(eyes, capsys):
    assert main(["fit", eyes, "Surv(time, status) ~ I(status == 0)", "--ml"]) == 3
    assert capsys.readouterr().err.startswith("warning: The fit did not converge")


def test_labels_cannot_become_spreadsheet_formulas(tmp_path):
    data = simulate(40)
    data.assign(family=data.family.map(lambda k: f"{'=+-@'[k % 4]}A{k}")).to_csv(tmp_path / "data.csv", index=False)
    assert main(["fit", str(tmp_path / "data.csv"), SIMULATED, "--ml", "--out", str(tmp_path)]) == 0
    assert pd.read_csv(tmp_path / "frailties.csv").cluster.str.startswith("'").all()


def test_ctrl_c_leaves_no_file(eyes, tmp_path):
    data = pd.read_csv(eyes, sep=";", decimal=",")
    data.loc[0, "trt"] = None  # the warning about this row shows that the fit has begun
    data.to_csv(eyes, index=False)
    flags = ["--tune", "1000000", "--quiet", "--out", str(tmp_path / "out")]
    command = [sys.executable, "-m", "bayesfrail", "fit", eyes, EYES, *flags]

    def restore():
        signal.signal(signal.SIGINT, signal.default_int_handler)

    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=restore) as process:
        assert "Dropped 1" in process.stderr.readline()
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=120)[1] == "bayesfrail: interrupted\n"
    assert process.returncode == 130
    assert not list((tmp_path / "out").iterdir())
