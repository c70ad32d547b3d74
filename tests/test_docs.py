"""Every example in the manual runs, and every link in it leads somewhere."""

import re
import shlex
import warnings

import pytest
from helpers import ROOT

import bayesfrail as bf
from bayesfrail.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, scope = page.read_text(), {"__name__": "__main__"}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\d+ simulations, \d+ with divergences, 0 failed", bf.ConvergenceWarning)
        for block in re.findall(r"```python\n(.*?)```", text, flags=re.DOTALL):
            exec(compile(block, page.name, "exec"), scope)
    for command in re.findall(r"^bayesfrail (.*)", text, flags=re.MULTILINE):
        assert main(shlex.split(command)) == 0
    for link in re.findall(r"\]\((?!https:)([^)#]+)", text):
        assert (page.parent / link).exists()
