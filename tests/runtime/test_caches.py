"""A machine on which nothing can be cached."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import bayesfrail as bf

SCRIPT = """
import bayesfrail as bf
bf.lifetime("weibull", shape=1, scale=1).hazard(1.0)
bf.build_model("Surv(time, status) ~ 1", {"time": [1, 2], "status": [1, 0]})
print(bf.ops.log_laplace("gamma", 0, 1.0, 1.0).eval(mode="FAST_COMPILE"))
"""


def test_it_runs_without_a_folder_to_write_to(tmp_path):
    """Plain files stand where the folders would go, since permissions do not bind every user."""
    shutil.copytree(Path(bf.__file__).parent, tmp_path / "bayesfrail", ignore=shutil.ignore_patterns("__pycache__"))
    for package in (tmp_path / "bayesfrail" / "kernels").rglob("__init__.py"):
        (package.parent / "__pycache__").touch()
    (tmp_path / "home").touch()
    kept = {name: value for name, value in os.environ.items() if name not in ("PYTENSOR_FLAGS", "NUMBA_CACHE_DIR")}
    homeless = {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": str(tmp_path / "home" / "cache")}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=tmp_path, env=kept | homeless, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert_allclose(float(done.stdout), -0.6931471805599453)


def flags_after_import(home, prelude="", **environment):
    """``PYTENSOR_FLAGS`` as PyTensor would find them, in a process with this home."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith("PYTENSOR")}
    script = f"import os\n{prelude}\nimport bayesfrail._runtime.caches\nprint(os.environ.get('PYTENSOR_FLAGS', ''))"
    return subprocess.check_output(
        [sys.executable, "-c", script], env=kept | {"HOME": str(home)} | environment, text=True
    ).strip()


@pytest.mark.parametrize("name", [".pytensorrc", "named_by_variable"])
def test_the_folder_in_a_pytensorrc_is_kept(tmp_path, name):
    (tmp_path / ".pytensor").touch()
    environment = {} if name == ".pytensorrc" else {"PYTENSORRC": os.pathsep.join(["absent", f"~/{name}"])}
    (tmp_path / name).write_text("[global]\nfloatX = float64\n")
    assert flags_after_import(tmp_path, **environment).startswith("base_compiledir=")
    (tmp_path / name).write_text("[global]\nbase_compiledir = /scratch/%(USER)s\n")
    assert flags_after_import(tmp_path, **environment) == ""


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on file sizes")
def test_pytensor_is_lent_a_folder_when_its_own_has_no_room(tmp_path):
    assert flags_after_import(tmp_path) == ""
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    assert flags_after_import(tmp_path, limit).startswith("base_compiledir=")
