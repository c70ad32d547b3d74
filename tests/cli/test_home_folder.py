"""A shell leaves ``~`` as it is after ``--out=``, in quotes, and on Windows."""

import bayesfrail as bf
from bayesfrail.cli import main


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    monkeypatch.chdir(tmp_path)
    assert main(["simulate", "--seed", "1", "--out=~/rows.csv"]) == 0
    assert main(["fit", "~/rows.csv", "Surv(time, status) ~ 1", "--ml", "--out=~/out"]) == 0
    assert bf.load(tmp_path / "out" / "fit.nc").converged
    assert not (tmp_path / "~").exists()
