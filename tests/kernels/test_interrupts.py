"""Ctrl-C during a kernel is a KeyboardInterrupt, whatever the kernel returns."""

import subprocess
import sys

SCRIPT = """
import signal
import numpy as np
from numba import types
from bayesfrail.kernels._numba.jit import kernel

send = types.ExternalFunction("raise", types.intc(types.intc))  # C's, so the signal comes while the kernel runs

@kernel("i")
def one_array(number):
    if number:
        send(number)
    return np.ones(2)

@kernel("i")
def several_arrays(number):
    if number:
        send(number)
    return np.ones(2), (np.zeros(2), 3.0), np.ones(2)

signal.signal(signal.SIGINT, signal.default_int_handler)
for function in (one_array, several_arrays):
    function.jitted
    for _ in range(3):
        try:
            function(int(signal.SIGINT))
        except KeyboardInterrupt:
            print("interrupted")
    print(function(0))
"""


def test_an_interrupt_within_a_kernel_that_returns_arrays(tmp_path):
    """The second run takes the kernels from the cache. Each has a process of its own, which a fault would crash."""
    script = tmp_path / "script.py"
    script.write_text(SCRIPT)
    for _ in range(2):
        done = subprocess.run([sys.executable, script], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert done.stdout.splitlines() == [
            *["interrupted"] * 3,
            "[1. 1.]",
            *["interrupted"] * 3,
            "(array([1., 1.]), (array([0., 0.]), 3.0), array([1., 1.]))",
        ]
