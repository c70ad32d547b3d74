"""A damaged or full compile cache costs a compilation, and nothing else."""

import errno
import os
import sys
from importlib import import_module

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

import bayesfrail as bf

SOURCE = """
from bayesfrail.kernels._numba.jit import kernel

@kernel("f")
def double(x):
    return 2 * x
"""
DAMAGE = {
    "empty": lambda stored: b"",
    "truncated": lambda stored: stored[: len(stored) // 2],
    "garbage": lambda stored: np.random.default_rng(0).bytes(len(stored)),
    "zeroed in part": lambda stored: stored[:200] + bytes(len(stored[200:600])) + stored[600:],
}


@pytest.fixture
def new_kernel(tmp_path, monkeypatch):
    """Declares one kernel afresh at each call, as a new process would, with its cache in ``tmp_path``."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    (tmp_path / "tiny.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)

    def declare():
        sys.modules.pop("tiny", None)
        return import_module("tiny").double

    return declare


def damage_files(folder, pattern, damage):
    files = list(folder.rglob(pattern))
    assert files
    for file in files:
        file.write_bytes(DAMAGE[damage](file.read_bytes()))


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"], ids=["index", "code"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_kernel_is_compiled_and_cached_again(new_kernel, tmp_path, pattern, damage):
    new_kernel()(1.0)
    damage_files(tmp_path, pattern, damage)
    for hits in (0, 1):
        double = new_kernel()
        assert double(3.0) == 6
        assert double.jitted.stats.cache_hits.total() == hits


@pytest.mark.parametrize("suffix", [".nbi", ".nbc"], ids=["index", "code"])
def test_a_kernel_runs_when_the_disk_is_full(new_kernel, tmp_path, monkeypatch, suffix):
    replace = os.replace

    def replace_if_room(source, target):
        if str(target).endswith(suffix):
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, target)

    monkeypatch.setattr(os, "replace", replace_if_room)
    assert new_kernel()(3.0) == 6
    assert list(tmp_path.rglob("*.nb*")) == []


def test_a_damaged_graph_is_compiled_again(tmp_path, monkeypatch):
    x = pt.dscalar()
    graph = bf.ops.log_laplace("gamma", 0, x, 1.0)
    monkeypatch.setattr("pytensor.link.numba.cache.NUMBA_CACHE_PATH", tmp_path)
    expected = pytensor.function([x], graph, mode="NUMBA")(1.0)
    damage_files(tmp_path, "*.nb?", "truncated")
    assert pytensor.function([x], graph, mode="NUMBA")(1.0) == expected == pytest.approx(-np.log(2))
