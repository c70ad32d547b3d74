"""A console that cannot print everything does not cost the results."""

import io
import sys

import numpy as np
import pandas as pd
import pytest

import bayesfrail as bf
from bayesfrail.cli import main

FORMULA = "Surv(time, status) ~ band"


@pytest.fixture
def eyes(tmp_path):
    data = bf.load_dataset("retinopathy")
    data.assign(band=np.where(data["age"] >= 20, "≥20", "<20")).to_csv(tmp_path / "eyes.csv", index=False)
    return str(tmp_path / "eyes.csv")


def run_on_ascii_console(monkeypatch, *words):
    """The exit status, and the bytes of both streams together."""
    console = io.TextIOWrapper(io.BytesIO(), encoding="ascii", write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    monkeypatch.setattr(sys, "stderr", console)
    return main(list(map(str, words))), console.buffer.getvalue()


def test_a_label_is_escaped_on_the_console_alone(eyes, tmp_path, monkeypatch):
    flags = ["--ml", "--contrast", "band", "--times", "10", "--out", tmp_path]
    status, printed = run_on_ascii_console(monkeypatch, "fit", eyes, FORMULA, *flags)
    assert status == 0
    assert rb"\u226520" in printed
    assert "≥20" in bf.load(tmp_path / "fit.nc").summary().index[0]
    assert "≥20" in (tmp_path / "contrast.csv").read_text(encoding="utf-8")


def test_calibration_with_its_progress_bar(eyes, tmp_path, monkeypatch):
    flags = ["--simulations", "2", "--seed", "1", "--out", tmp_path]
    _, printed = run_on_ascii_console(monkeypatch, "sbc", eyes, FORMULA, *flags)
    assert b"Calibration" in printed
    assert rb"\u226520" in printed
    assert (tmp_path / "ranks.csv").exists()


def test_an_error_is_escaped(eyes, monkeypatch):
    status, printed = run_on_ascii_console(monkeypatch, "fit", eyes, "Surv(time, status) ~ âge", "--ml")
    assert status == 1
    assert rb"\xe2ge" in printed


def test_simulated_data_keep_their_labels(eyes, monkeypatch):
    flags = ["--design", eyes, "--baseline", "exponential", "--parameters", "rate=0.1"]
    status, printed = run_on_ascii_console(monkeypatch, "simulate", "Surv(t, d) ~ 1", *flags)
    assert status == 0
    assert set(pd.read_csv(io.BytesIO(printed))["band"]) == {"≥20", "<20"}


def test_a_fit_is_saved_though_the_console_has_gone(eyes, tmp_path, monkeypatch):
    class Gone(io.StringIO):
        def write(self, text):
            raise BrokenPipeError

    monkeypatch.setattr(sys, "stdout", Gone())
    assert main(["fit", eyes, FORMULA, "--ml", "--out", str(tmp_path)]) == 1
    assert bf.load(tmp_path / "fit.nc").n_obs == 394
