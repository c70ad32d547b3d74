"""The exit status of ``bayesfrail sbc``, on planted ranks."""

import numpy as np
import pandas as pd
import pytest
from helpers import SIMULATED, simulate

import bayesfrail as bf
from bayesfrail.bayes.sbc.result import Calibration
from bayesfrail.cli import main
from bayesfrail.cli.exit_codes import calibration_failure_reasons

QUANTITIES = ["beta[Z1]", "shape", "scale", "theta", "loglik"]
UNIFORM = np.arange(100)  # every possible rank among 99 draws, once
TOO_LOW = UNIFORM // 2
SLIGHTLY_LOW = np.where((UNIFORM >= 50) & (UNIFORM < 69), UNIFORM - 19, UNIFORM)


def calibration(ranks, failed=0):
    """A result with these ranks by quantity, whose first refits failed."""
    ranks = pd.DataFrame(ranks, dtype=float)
    ranks.iloc[:failed] = np.nan
    runs = pd.DataFrame({"events": 50, "divergences": 0, "ess": 200.0, "draws": 396, "error": ""}, index=ranks.index)
    runs.loc[runs.index < failed, "error"] = "The sampler stopped."
    return Calibration(ranks, runs)


def uniform_ranks(names=QUANTITIES):
    """Shuffled, so that they stay uniform when the first are lost."""
    return dict.fromkeys(names, np.random.default_rng(1).permutation(UNIFORM))


@pytest.fixture
def run_sbc(tmp_path, monkeypatch):
    """Run the command as though its simulations had given a result."""
    simulate(20).to_csv(tmp_path / "data.csv", index=False)

    def run(result, *flags):
        monkeypatch.setitem(vars(bf), "sbc", lambda *arguments, **options: result)
        return main(["sbc", str(tmp_path / "data.csv"), SIMULATED, *flags])

    return run


def test_uniform_ranks_pass_in_silence(run_sbc, capsys):
    assert run_sbc(calibration(uniform_ranks())) == 0
    assert capsys.readouterr().err == ""


def test_failure_names_only_the_quantities_that_are_not_uniform(run_sbc, capsys):
    assert run_sbc(calibration(uniform_ranks() | {"beta[Z1]": TOO_LOW, "theta": TOO_LOW})) == 3
    (line,) = capsys.readouterr().err.splitlines()
    assert [name for name in QUANTITIES if name in line] == ["beta[Z1]", "theta"]


def test_failure_still_writes_every_output(run_sbc, tmp_path, capsys):
    assert run_sbc(calibration(uniform_ranks() | {"theta": TOO_LOW}), "--out", str(tmp_path / "out")) == 3
    assert "100 simulations" in capsys.readouterr().out
    assert {path.name for path in (tmp_path / "out").iterdir()} == {"summary.csv", "ranks.csv", "sbc.png"}


@pytest.mark.parametrize(("failed", "status"), [(1, 0), (20, 0), (21, 3), (99, 3)])
def test_over_a_fifth_of_refits_failing_is_a_failure(failed, status, run_sbc, capsys):
    assert run_sbc(calibration(uniform_ranks(), failed)) == status
    assert (f"{failed} of 100 refits failed" in capsys.readouterr().err) == (status == 3)


@pytest.mark.parametrize(("others", "status"), [(0, 3), (9, 0)])
def test_the_limit_falls_with_the_number_of_quantities(others, status, run_sbc):
    result = calibration(uniform_ranks(f"beta[{k}]" for k in range(others)) | {"theta": SLIGHTLY_LOW})
    assert 0.001 < result.summary().loc["theta", "pvalue"] < 0.01
    assert run_sbc(result) == status


def test_a_limit_below_the_resolution_of_the_p_values_can_be_met():
    ranks = uniform_ranks(f"beta[{k}]" for k in range(60)) | {"theta": TOO_LOW}
    (fault,) = calibration_failure_reasons(calibration(ranks))
    assert "theta" in fault


def test_help_gives_the_rule(capsys):
    with pytest.raises(SystemExit):
        main(["sbc", "--help"])
    assert "below 0.01 divided by the number of quantities" in " ".join(capsys.readouterr().out.split())
