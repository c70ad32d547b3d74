"""What gets imported, and in which direction."""

import ast
import subprocess
import sys

import pytest
from helpers import ROOT

import bayesfrail as bf

LAYERS = [
    {"kernels"},
    {"ops"},
    {"laws", "data", "datasets"},
    {"likelihood", "simulate"},
    {"classical"},
    {"results"},
    {"bayes", "ml"},
    {"loading"},
    {"cli"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}


def test_imports_point_one_way():
    for path in (ROOT / "bayesfrail").rglob("*.py"):
        own = path.relative_to(ROOT / "bayesfrail").parts[0].removesuffix(".py")
        modules = [
            node.module.split(".") for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)
        ]
        used = {parts[1] for parts in modules if parts[0] == "bayesfrail" and len(parts) > 1} - {own}
        if not own.startswith("__"):
            assert all(DEPTH.get(name, -2) < DEPTH.get(own, -1) for name in used), path


@pytest.mark.parametrize(
    ("script", "absent"),
    [
        ("import bayesfrail.cli", "numpy"),
        (
            "print(bf.fitfrail('Surv(time, status) ~ rx + cluster(litter)', bf.load_dataset('rats'), "
            "baseline='weibull'))",
            "pymc",
        ),
    ],
)
def test_imports_are_lazy(script, absent):
    check = f"import sys, bayesfrail as bf; {script}; sys.exit({absent!r} in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], capture_output=True).returncode == 0


def test_every_public_name_loads_and_is_documented():
    reference = (ROOT / "docs" / "api.md").read_text()
    for name in bf.__all__:
        assert getattr(bf, name).__doc__
        assert name in reference
    for method in {*dir(bf.MLFit), *dir(bf.BayesFit), *bf.ops.__all__}:
        assert method.startswith("_") or method in reference
