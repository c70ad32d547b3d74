"""What gets imported, in which direction, and that the reference lists it."""

import ast
import graphlib
import re
import subprocess
import sys

import pytest
from helpers import ROOT, eyes_fit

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


def reference_entries(*headings):
    """The names that open a piece of code in the first column of the tables under some headings of docs/api.md."""
    names = set()
    for section in (ROOT / "docs" / "api.md").read_text().split("\n## "):
        if section.startswith(headings):
            first_cells = re.findall(r"^\| (`.*?) \|", section, flags=re.MULTILINE)
            names.update(re.findall(r"`([\w.]+)[^`]*`", " ".join(first_cells)))
    return names


OF_THE_PACKAGE = reference_entries("Fitting", "Laws and simulation", "Classical tools and data", "PyMC")
OF_THE_FITS = reference_entries("On both fits")


@pytest.mark.parametrize("name", bf.__all__)
def test_a_public_name_loads_and_has_a_docstring(name):
    assert getattr(bf, name).__doc__


def test_the_reference_has_an_entry_for_each_public_name_and_no_other():
    with_tables_of_their_own = {"BayesFit", "MLFit", "ops"}
    ops = {f"ops.{name}" for name in bf.ops.__all__}
    assert set(bf.__all__) - with_tables_of_their_own | ops == OF_THE_PACKAGE


@pytest.mark.parametrize("name", ["BayesFit", "MLFit"])
def test_the_reference_has_a_table_for_each_kind_of_fit(name):
    assert f"| On `{name}` |" in (ROOT / "docs" / "api.md").read_text()


def test_the_reference_has_an_entry_for_each_member_of_a_fit_and_no_other():
    members = {*dir(eyes_fit("weibull")), *dir(eyes_fit("bayes"))}
    assert {name for name in members if not name.startswith("_")} == OF_THE_FITS
