"""Calls from several threads neither change the process's warning filters nor lose each other's warnings."""

import sys
import threading
import warnings
from collections import UserDict
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
from helpers import EYES, eyes_fit

import bayesfrail as bf

WITH_A_GAP = {"time": [1.0, 2.0, np.nan], "status": [1, 0, 1]}


def drop_a_row():
    bf.kaplan_meier("Surv(time, status) ~ 1", WITH_A_GAP)


def warning_state():
    return list(warnings.filters), warnings.showwarning, warnings._showwarnmsg_impl


@contextmanager
def paused_call(**block):
    """A call in another thread, paused within a ``catch_warnings`` block such as libraries open. Gives its ending."""
    inside = threading.Event()
    resume = threading.Event()

    class SlowColumns(UserDict):
        def __getitem__(self, name):
            if not inside.is_set():
                with warnings.catch_warnings(**block):
                    inside.set()
                    resume.wait()
            return super().__getitem__(name)

    def finish():
        resume.set()
        call.result()

    with ThreadPoolExecutor(1) as pool:
        call = pool.submit(bf.kaplan_meier, "Surv(time, status) ~ 1", SlowColumns(time=[1, 2], status=[1, 0]))
        call.add_done_callback(lambda _: inside.set())
        try:
            inside.wait()
            assert not call.done()
            yield finish
        finally:
            finish()


BLOCKS = pytest.mark.parametrize(
    "block", [{"action": "ignore"}, {"action": "always", "record": True}], ids=["ignoring", "recording"]
)


@BLOCKS
def test_overlapping_calls_leave_nothing_behind(block):
    expect_a_warning()  # imports may add filters
    before = warning_state()
    with paused_call(**block) as finish_first, paused_call(**block):
        finish_first()
    assert warning_state() == before


def expect_a_warning():
    with pytest.warns(bf.DataWarning):
        drop_a_row()


@BLOCKS
def test_another_threads_call_does_not_hide_a_warning(block):
    with pytest.warns(bf.DataWarning, match="missing"), paused_call(**block):
        drop_a_row()


@BLOCKS
def test_the_users_own_filter_holds_meanwhile(block):
    with paused_call(**block):
        with pytest.raises(bf.DataWarning):  # the project's settings make it an error
            drop_a_row()
        with warnings.catch_warnings(action="ignore"):
            drop_a_row()


def test_a_thread_of_the_users_does_not_prolong_a_block():
    inside = threading.Event()
    resume = threading.Event()

    def wait_in_a_block():
        with warnings.catch_warnings():
            inside.set()
            resume.wait()

    expect_a_warning()
    before = warning_state()
    other = threading.Thread(target=wait_in_a_block)
    with warnings.catch_warnings(action="ignore"):
        other.start()
        inside.wait()
    after = warning_state()
    resume.set()
    other.join()
    assert after == before


def test_loading_and_fitting_in_threads(tmp_path):
    eyes_fit("bayes").save(tmp_path / "fit.nc")
    eyes = bf.load_dataset("retinopathy")

    def work(_):
        bf.load(tmp_path / "fit.nc").summary()
        bf.fitfrail(EYES + " + type", eyes, baseline="weibull")
        drop_a_row()

    interval = sys.getswitchinterval()
    with warnings.catch_warnings(record=True, action="always", category=bf.DataWarning) as seen:
        work(0)  # xarray adds a filter of its own at the first reading
        before = warning_state()
        sys.setswitchinterval(1e-4)
        try:
            with ThreadPoolExecutor(3) as pool:
                list(pool.map(work, range(6)))
        finally:
            sys.setswitchinterval(interval)
        assert warning_state() == before
    assert len(seen) == 7
