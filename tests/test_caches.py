"""A machine on which nothing can be cached."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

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
    (tmp_path / "bayesfrail" / "kernels" / "__pycache__").touch()
    (tmp_path / "home").touch()
    kept = {name: value for name, value in os.environ.items() if name not in ("PYTENSOR_FLAGS", "NUMBA_CACHE_DIR")}
    homeless = {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": str(tmp_path / "home" / "cache")}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=tmp_path, env=kept | homeless, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert_allclose(float(done.stdout), -0.6931471805599453)
