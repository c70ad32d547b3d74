"""The hash that keeps compiled code in step with its source."""

import importlib
import pickle
import sys

import pytest

from bayesfrail.kernels import jit
from bayesfrail.kernels.jit import kernel


@kernel("f")
def double(x):
    return 2 * x


def test_a_kernel_can_be_defined_outside_the_package():
    assert double(1.5) == 3.0
    assert double.key.endswith(jit.source_hash(__name__))


def test_a_kernel_pickles_by_name():
    assert pickle.loads(pickle.dumps(double)) is double


@pytest.mark.parametrize(
    "statement",
    [
        "from bayesfrail.kernels.special import TINY",
        "from bayesfrail.kernels import jets, special",
        "from bayesfrail.kernels import special as functions",
        "from bayesfrail.kernels import (\n    jets,\n    special,\n)",
        "import bayesfrail.kernels.special",
        pytest.param("from bayesfrail.kernels.beta import log_betainc", id="through another module"),
    ],
)
def test_the_hash_changes_with_an_imported_kernel_module(statement, tmp_path, monkeypatch):
    (tmp_path / "own_kernels.py").write_text(statement + "\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "own_kernels", raising=False)
    importlib.import_module("own_kernels")
    uncached_hash = jit.source_hash.__wrapped__
    before = uncached_hash("own_kernels")

    read = jit._read
    monkeypatch.setattr(jit, "_read", lambda file: read(file) + "# edited" if file.stem == "special" else read(file))
    assert uncached_hash("own_kernels") != before
