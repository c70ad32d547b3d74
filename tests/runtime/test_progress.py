"""Long work shows a bar where someone is watching, and stops on Ctrl-C."""

import io
import os
import re
import signal
import threading
import time

import numpy as np
import pytest
from helpers import EYES, dataset, eyes_fit

import bayesfrail as bf
from bayesfrail._runtime import progress_bar
from bayesfrail.cli import main
from bayesfrail.kernels._numba.jit import gc_disabled


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


def watched(monkeypatch, kind=Terminal, delay=0.0):
    """Standard error, with every call counting as long."""
    stream = kind()
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(progress_bar, "DELAY", delay)
    monkeypatch.delenv("BAYESFRAIL_PROGRESS", raising=False)
    return stream


def slow_work():
    with progress_bar.show_progress("Waiting"):
        for _ in progress_bar.track(range(2)):
            for _ in progress_bar.track(range(2)):
                time.sleep(0.1)


@pytest.mark.parametrize(("kind", "shows"), [(Terminal, True), (Notebook, True), (io.StringIO, False)])
def test_a_bar_shows_only_where_it_is_watched(kind, shows, monkeypatch):
    stream = watched(monkeypatch, kind)
    slow_work()
    assert ("Waiting" in stream.getvalue()) == shows


def test_quick_work_shows_none(monkeypatch):
    stream = watched(monkeypatch, delay=60)
    slow_work()
    assert not stream.getvalue()


def test_the_environment_turns_it_off(monkeypatch):
    stream = watched(monkeypatch)
    monkeypatch.setenv("BAYESFRAIL_PROGRESS", "0")
    slow_work()
    assert not stream.getvalue()


def test_loops_within_loops_share_out_the_bar():
    with progress_bar.show_progress(""):
        done = [
            progress_bar._state.work.done for _ in progress_bar.track(range(2)) for _ in progress_bar.track(range(2))
        ]
    assert done == [0, 0.25, 0.5, 0.75]


CALLS = {
    "Fitting": lambda: bf.fitfrail(EYES, dataset("retinopathy")),
    "Predicting": lambda: eyes_fit("bayes").predict(times=np.arange(60)),
    "Residual life": lambda: eyes_fit("bayes").residual_life(5, kind="median"),
    "Adjusted survival": lambda: eyes_fit("bayes").adjusted_survival(np.arange(60)),
    "Frailties": lambda: eyes_fit("bayes").frailties(),
    "Cross-validation": lambda: eyes_fit("bayes").loo(),
    "Replicating": lambda: eyes_fit("bayes").posterior_predictive(),
    "Bootstrap": lambda: eyes_fit("weibull").bootstrap(4, seed=1),
}


@pytest.mark.parametrize("title", CALLS)
def test_a_call_has_one_bar_under_its_own_name(title, monkeypatch):
    eyes_fit("bayes")
    eyes_fit("weibull")
    stream = watched(monkeypatch)
    CALLS[title]()
    assert {name for name in CALLS if re.search(name, stream.getvalue())} == {title}


def test_a_fit_without_progress_shows_none(monkeypatch):
    stream = watched(monkeypatch)
    bf.fitbayes(EYES, dataset("retinopathy"), seed=1, progress=False)
    assert not stream.getvalue()


def test_a_quiet_command_shows_none(monkeypatch, tmp_path):
    dataset("retinopathy").to_csv(tmp_path / "eyes.csv")
    stream = watched(monkeypatch)
    assert main(["fit", str(tmp_path / "eyes.csv"), EYES, "--ml", "--quiet"]) == 0
    assert not stream.getvalue()


ENDLESS = {
    "an answer": lambda: eyes_fit("bayes").predict(times=np.arange(1, 3000), kind="rmst", conditional=True),
    "a calibration": lambda: bf.sbc(EYES, dataset("retinopathy"), simulations=50_000, seed=1),
    "a calibration's long chains": lambda: bf.sbc(EYES, dataset("retinopathy"), tune=20_000_000, seed=1),
}


@pytest.fixture
def interruptible():
    """A process that was started in the background ignores Ctrl-C, and Python drops one that lands in a finaliser."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with gc_disabled():
        yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("work", ENDLESS)
def test_ctrl_c_stops_hours_of_work_and_its_threads(work, interruptible, monkeypatch):
    eyes_fit("bayes")
    stream = watched(monkeypatch)
    before = set(threading.enumerate())
    threading.Timer(1.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        ENDLESS[work]()
    for thread in set(threading.enumerate()) - before:
        thread.join(60)
        assert not thread.is_alive()
    assert stream.getvalue().count("\x1b[?25l") == stream.getvalue().count("\x1b[?25h") == 1  # the cursor is back
