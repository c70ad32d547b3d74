"""What gets imported, in which direction, and that the reference lists it."""

import ast
import graphlib
import re
import subprocess
import sys

import pytest
from helpers import ROOT, eyes_fit
from numpydoc.docscrape import ClassDoc

import bayesfrail as bf

LAYERS = [
    {"kernels"},
    {"ops", "optimize", "distributions", "io", "datasets"},
    {"formula"},
    {"terms"},
    {"data"},
    {"model"},
    {"likelihood"},
    {"simulate"},
    {"classical"},
    {"results"},
    {"bayes", "ml"},
    {"pooling"},
    {"loading"},
    {"cli"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}


PACKAGE = ROOT / "bayesfrail"
SOURCES = sorted(path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py"))
LAYERED = [path for path in SOURCES if not path.parts[0].startswith("__")]  # the entry points may import anything


def dotted_name(path):
    return ".".join(["bayesfrail", *path.with_suffix("").parts]).removesuffix(".__init__")


MODULES = set(map(dotted_name, SOURCES))


def modules_imported(path):
    """Return the package's modules that a file imports anywhere, even within a function or for type checking alone."""
    imported = set()
    for node in ast.walk(ast.parse((PACKAGE / path).read_text())):
        if isinstance(node, ast.ImportFrom):
            members = [f"{node.module}.{alias.name}" for alias in node.names]
            imported.update(member if member in MODULES else node.module for member in members)
    return imported & MODULES - {"bayesfrail"}


def parts_imported(path):
    return {module.split(".")[1] for module in modules_imported(path)}


def test_no_modules_import_each_other_in_a_circle():
    order = graphlib.TopologicalSorter({dotted_name(path): modules_imported(path) for path in SOURCES})
    assert set(order.static_order()) == MODULES  # it raises CycleError, which names the circle


@pytest.mark.parametrize("path", LAYERED, ids=str)
def test_imports_point_one_way(path):
    """The small shared modules are in no layer: they may use each other, and every layer may use them."""
    own = path.parts[0].removesuffix(".py")
    layers_used = parts_imported(path) & DEPTH.keys() - {own}
    assert [name for name in layers_used if DEPTH[name] >= DEPTH.get(own, -1)] == []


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


@pytest.mark.parametrize("name", bf.__all__)
def test_a_public_name_loads_and_has_a_docstring(name):
    assert getattr(bf, name).__doc__


def test_the_reference_has_an_entry_for_each_public_name_and_no_other():
    listed = re.findall(r"^   ([\w.]+)$", (ROOT / "docs" / "api.md").read_text(), flags=re.MULTILINE)
    assert set(listed) == set(bf.__all__) - {"ops"} | {f"ops.{name}" for name in bf.ops.__all__}


@pytest.mark.parametrize("kind", ["weibull", "bayes"])
def test_the_reference_has_an_entry_for_each_attribute_of_a_fit_and_no_other(kind):
    """Methods and properties get pages of their own. The other attributes must be in the class's docstring."""
    fit = eyes_fit(kind)
    entries = ClassDoc(type(fit), config={"show_class_members": False})["Attributes"]
    listed = {name for entry in entries for name in entry.name.split(", ")}
    assert listed == {name for name in set(dir(fit)) - set(dir(type(fit))) if not name.startswith("_")}
