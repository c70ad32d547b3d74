"""What the package takes from the inside of other libraries is listed in one place, and their versions are capped."""

import ast
import tomllib

import pytest
from helpers import ROOT

from bayesfrail._runtime import private_names

LIBRARIES = ("pymc", "pytensor", "nutpie", "numba")


@pytest.mark.parametrize("name", private_names.MODULE_BY_NAME)
def test_the_installed_library_has_the_name(name):
    assert hasattr(private_names, name)


def test_no_other_module_imports_a_private_name():
    found = []
    for path in set((ROOT / "bayesfrail").rglob("*.py")) - {ROOT / "bayesfrail" / "_runtime" / "private_names.py"}:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith(LIBRARIES):
                names = [alias.name for alias in node.names]
                found += [
                    (path.name, name) for name in names if name.startswith("_") or name in private_names.MODULE_BY_NAME
                ]
                found += [(path.name, node.module)] if node.module.startswith("numba.core") else []
    assert found == []


@pytest.mark.parametrize("library", LIBRARIES)
def test_the_version_is_capped(library):
    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (requirement,) = [line for line in dependencies if line.startswith(f"{library}>=")]
    assert ",<" in requirement
