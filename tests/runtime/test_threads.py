"""Idle cores share large data, with the same result for any number of threads."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
import threadpoolctl
from helpers import QUIET, SIMULATED, simulate
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import bayesfrail as bf
from bayesfrail._runtime import thread_pool
from bayesfrail.kernels.loglik import spec

SHORT = {"draws": 30, "tune": 60, **QUIET}


@pytest.fixture(scope="module")
def large():
    return simulate(41_000)  # four stripes


def threads_that_call_the_kernel(monkeypatch):
    """A set that fills with each thread that works out part of the likelihood from Python."""
    seen = set()
    accumulate = spec.accumulate

    class Watched:
        def __getattr__(self, name):
            return getattr(accumulate, name)

        def __call__(self, *arguments):
            seen.add(threading.get_ident())
            accumulate(*arguments)

    monkeypatch.setattr(spec, "accumulate", Watched())
    return seen


def summary(data, threads):
    with thread_pool.thread_limit(threads):
        return bf.fitfrail(SIMULATED, data, baseline="weibull").summary()


@pytest.mark.parametrize("threads", [2, 3, 7])
def test_maximum_likelihood_is_the_same_to_the_last_bit(large, threads, monkeypatch):
    expected = summary(large, 1)
    seen = threads_that_call_the_kernel(monkeypatch)
    assert_frame_equal(summary(large, threads), expected, check_exact=True)
    assert len(seen) > 1


def test_fits_in_the_users_own_threads_do_not_disturb_each_other(large):
    halves = [large, large.assign(Z1=-large["Z1"])]
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(summary, halves, [2, 2]))
    for found, data in zip(together, halves):
        assert_frame_equal(found, summary(data, 1), check_exact=True)


@pytest.mark.filterwarnings("ignore::bayesfrail.ConvergenceWarning")  # the chains are short
def test_chains_with_cores_to_spare_use_them_and_give_the_same_draws(large, monkeypatch):
    seen = threads_that_call_the_kernel(monkeypatch)
    with thread_pool.thread_limit(4):
        expected = bf.fitbayes(SIMULATED, large, chains=2, cores=2, **SHORT).summary()
        assert not seen
        found = bf.fitbayes(SIMULATED, large, chains=2, cores=4, **SHORT).summary()
    assert len(seen) > 2
    assert_frame_equal(found, expected, check_exact=True)


def test_a_joblib_worker_keeps_to_one_thread():
    assert joblib.Parallel(2)(joblib.delayed(thread_pool.n_available_threads)() for _ in range(2)) == [1, 1]


def test_numbas_variable_limits_the_threads(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    script = "from bayesfrail._runtime import thread_pool; print(thread_pool.n_available_threads())"
    assert int(subprocess.check_output([sys.executable, "-c", script])) == 1


@pytest.mark.filterwarnings("ignore::bayesfrail.ConvergenceWarning")
def test_calibration_in_threads_gives_the_ranks_of_one():
    data = simulate(40)
    with thread_pool.thread_limit(3):
        in_threads = bf.sbc(SIMULATED, data, simulations=8, **QUIET)
    assert_frame_equal(in_threads.ranks, bf.sbc(SIMULATED, data, simulations=8, n_jobs=1, **QUIET).ranks)


def test_results_come_in_order_under_the_callers_error_state():
    with thread_pool.thread_limit(3), np.errstate(divide="ignore"):
        found = list(thread_pool.threaded_map(np.log, np.arange(40.0)))
        assert_array_equal(found, np.log(np.arange(40.0)))


def test_an_error_in_a_thread_reaches_the_caller_and_drops_what_waits():
    begun = []

    def task(item):
        begun.append(item)
        return 1 / item

    with thread_pool.thread_limit(2), pytest.raises(ZeroDivisionError):
        list(thread_pool.threaded_map(task, range(1000)))
    assert len(begun) < 20


def test_blas_keeps_to_one_thread_meanwhile_and_then_has_its_own_back():
    def blas_threads(_=None):
        return max(pool["num_threads"] for pool in threadpoolctl.threadpool_info() if "numpy" in pool["filepath"])

    with threadpoolctl.threadpool_limits(2, "blas"), thread_pool.thread_limit(2):
        assert list(thread_pool.threaded_map(blas_threads, range(2))) == [1, 1]
        assert blas_threads() == 2
