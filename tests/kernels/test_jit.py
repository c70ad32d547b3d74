"""How kernels are compiled, and the hash that keeps them in step with their source."""

import importlib
import os
import pickle
import subprocess
import sys

import pytest

from bayesfrail._runtime import thread_pool
from bayesfrail.kernels._numba import ahead, source_hash
from bayesfrail.kernels._numba.jit import kernel


@kernel("f")
def double(x):
    return 2 * x


def test_a_kernel_can_be_defined_outside_the_package():
    assert double(1.5) == 3.0
    assert double.cache_key.endswith(source_hash.source_hash(__name__))


def test_a_kernel_pickles_by_name():
    assert pickle.loads(pickle.dumps(double)) is double


@pytest.mark.parametrize(
    "statement",
    [
        "from bayesfrail.kernels.special.cancellation_free import TINY",
        "from bayesfrail.kernels.special import chebyshev, cancellation_free",
        "from bayesfrail.kernels.special import cancellation_free as functions",
        "from bayesfrail.kernels.special import (\n    chebyshev,\n    cancellation_free,\n)",
        "import bayesfrail.kernels.special.cancellation_free",
        pytest.param("from bayesfrail.kernels.special.incomplete_beta import log_betainc", id="through another module"),
    ],
)
def test_the_hash_changes_with_an_imported_kernel_module(statement, tmp_path, monkeypatch):
    (tmp_path / "own_kernels.py").write_text(statement + "\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "own_kernels", raising=False)
    importlib.import_module("own_kernels")
    uncached_hash = source_hash.source_hash.__wrapped__
    before = uncached_hash("own_kernels")

    read = source_hash._read
    monkeypatch.setattr(
        source_hash, "_read", lambda file: read(file) + "# edited" if file.stem == "cancellation_free" else read(file)
    )
    assert uncached_hash("own_kernels") != before


AHEAD = """
from numba.core import event
from bayesfrail._runtime import thread_pool
from bayesfrail.kernels.frailty.marginal import fill_marginal_cumhaz
{spoil}
with thread_pool.thread_limit(2), event.install_recorder("numba:compile") as compiled:
    fill_marginal_cumhaz.compile_in_background()
    assert fill_marginal_cumhaz.address
print(len(compiled.buffer))
"""


@pytest.mark.parametrize(
    ("spoil", "compiles_here"), [("", False), ("import sys; sys.executable = 'no/such/python'", True)]
)
def test_another_process_compiles_a_kernel_ahead_if_it_can(spoil, compiles_here, tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    printed = subprocess.check_output([sys.executable, "-c", AHEAD.format(spoil=spoil)], env=environment)
    assert (int(printed) > 0) == compiles_here


def test_a_cached_kernel_starts_no_process(monkeypatch):
    assert double.address
    monkeypatch.delitem(vars(double), "jitted")
    monkeypatch.setattr(ahead, "Popen", lambda *_, **__: pytest.fail("it started one"))
    with thread_pool.thread_limit(2):
        double.compile_in_background()
    assert double(2.0) == 4.0
