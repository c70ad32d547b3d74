"""Timing two programs at one job. Each has a process of its own, and they take turns, so noise falls on both alike.

A *job* is a function that prepares and warms up, and then returns the function to be timed. That returns a ``Result``.
"""

import json
import logging
import os
import statistics
import subprocess
import sys
import time
import warnings
from typing import NamedTuple

TURN = 0.3  # seconds for which a quick job is repeated before the other program's turn
REST = 0.2  # seconds before a turn, in which the other's threads stop spinning


class Result(NamedTuple):
    """Some numbers by which two programs' answers are compared, their errors if known, and the work done."""

    answer: list
    errors: list | None = None
    work: float = 1.0


class Pace(NamedTuple):
    """The median seconds of a call, the median work in a second, and the last result."""

    seconds: float
    rate: float
    result: Result


def serve(jobs):
    """Be one program: take a turn at the job that the command line names, for each line of standard input."""
    name, arguments = json.loads(sys.argv[1])
    report, sys.stdout = sys.stdout, sys.stderr
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    call = jobs[name](**arguments)
    print("[]", file=report, flush=True)
    for _ in sys.stdin:
        calls = []
        while sum(seconds for seconds, _ in calls) < TURN:
            start = time.perf_counter()
            result = call()
            calls.append((time.perf_counter() - start, result))
        print(json.dumps(calls, default=lambda array: array.tolist()), file=report, flush=True)


class Program(NamedTuple):
    """A script that calls ``serve``, the Python that runs it, and a folder to import from first."""

    script: str
    python: str = sys.executable
    path: str = ""

    @property
    def environment(self):
        return os.environ | {"PYTHONPATH": self.path, "BAYESFRAIL_PROGRESS": "0"}

    def start(self, job, **arguments):
        """Its process, once that is warm."""
        command = [self.python, os.path.join(os.path.dirname(__file__), self.script), json.dumps([job, arguments])]
        process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=self.environment
        )
        _read(process)
        return process


def _read(process):
    line = process.stdout.readline()
    if not line:
        raise SystemExit(f"{' '.join(process.args)} has failed.")
    return json.loads(line)


def _turn(process):
    time.sleep(REST)
    print(file=process.stdin, flush=True)
    return [(seconds, Result(*result)) for seconds, result in _read(process)]


def _pace(calls):
    _, last = calls[-1]
    rates = [result.work / seconds for seconds, result in calls]
    return Pace(statistics.median(seconds for seconds, _ in calls), statistics.median(rates), last)


def race(*processes, budget):
    """The ``Pace`` of each, over as many rounds as begin within ``budget`` seconds. The processes then end."""
    calls = [[] for _ in processes]
    start = time.perf_counter()
    while time.perf_counter() - start < budget:
        for own, process in zip(calls, processes):
            own += _turn(process)
    for process in processes:
        process.communicate()
    return [_pace(own) for own in calls]
