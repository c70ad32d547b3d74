"""How kernels are compiled, and the hash that keeps them in step with their source."""

import importlib
import pickle
import sys

import pytest

from bayesfrail.kernels._numba import source_hash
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
