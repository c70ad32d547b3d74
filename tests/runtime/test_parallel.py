"""Replicates on several processes, and on a Dask cluster that loses a worker."""

import os
import threading
import time

import joblib
import pandas as pd
import pytest
from helpers import SIMULATED, WEIBULL, eyes_fit, simulate

import bayesfrail as bf


def jobs(n_jobs, progress=False):
    common = {"seed": 3, "n_jobs": n_jobs, "progress": progress}
    generate = {"n_clusters": 200, "beta": [0.5], "theta": 1.0, "baseline": WEIBULL}
    return [
        bf.simfrail(60, generate, **common).results,
        eyes_fit("weibull").bootstrap(10, **common).estimates,
        bf.sbc(SIMULATED, simulate(50, censor_rate=None), simulations=6, target_accept=0.99, **common).ranks,
    ]


@pytest.fixture(scope="module")
def serial():
    return jobs(1)


def test_processes_give_the_serial_result(serial, capsys):
    for got, expected in zip(jobs(2, progress=True), serial):
        pd.testing.assert_frame_equal(got, expected)
    assert "Calibration" in capsys.readouterr().err


def test_dask_loses_no_result_with_a_worker(serial):
    from distributed import Client, LocalCluster

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": 50,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        killed = []

        def kill_a_busy_worker():
            nanny = cluster.workers[0]
            deadline = time.monotonic() + 120
            while time.monotonic() < deadline and not killed:
                if cluster.scheduler.workers[nanny.worker_address].processing and cluster.scheduler.n_tasks > 4:
                    killed.append(nanny.pid)
                    nanny.process.process._process.kill()
                time.sleep(0.005)

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        with joblib.parallel_config(backend="dask"):
            results = jobs(None)
        killer.join()
        assert killed
        assert killed[0] not in client.run(os.getpid).values()
    for got, expected in zip(results, serial):
        pd.testing.assert_frame_equal(got, expected)


def test_a_fit_without_frailty_survives_the_trip_to_a_worker():
    fit = eyes_fit("nonparametric", "none")
    here, there = (fit.bootstrap(4, seed=1, n_jobs=n_jobs, progress=False).estimates for n_jobs in (1, 2))
    pd.testing.assert_frame_equal(here, there)
