"""Runs every example in the docstrings, the README and the manual."""

import doctest
import importlib
import os
import pkgutil
import subprocess
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest
import run_page

import jaxstep

ROOT = Path(__file__).parent.parent
PAGES = [page for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")] if run_page.blocks(page)]
MODULES = ["jaxstep", *(info.name for info in pkgutil.walk_packages(jaxstep.__path__, "jaxstep."))]
DOCSTRINGS = [
    docstring
    for name in MODULES
    for docstring in doctest.DocTestFinder().find(importlib.import_module(name), globs={})
    if docstring.examples
]


def run(page, folder):
    # A process of its own lets a page set precision or devices, and keeps that from other tests.
    warnings = ["-W", "error", "-W", "ignore:FigureCanvasAgg is non-interactive"]
    command = [sys.executable, *warnings, run_page.__file__, page]
    environment = os.environ | {"MPLBACKEND": "agg"}
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)
def test_page(page, tmp_path):
    finished = run(page, tmp_path)
    assert finished.returncode == 0, finished.stderr


def test_blocks_share_a_namespace_and_a_failure_names_its_line(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```python\na = 1\n```\n```sh\nls\n```\n- Item\n\n  ```python\n  1 / (a - 1)\n  ```\n"
    )
    error = run(page, tmp_path).stderr
    assert 'page.md", line 10' in error
    assert "ZeroDivisionError" in error


@pytest.mark.parametrize("docstring", DOCSTRINGS, ids=lambda docstring: docstring.name)
def test_docstring(docstring):
    plt.switch_backend("agg")
    report, x64 = [], jax.config.jax_enable_x64
    try:
        outcome = doctest.DocTestRunner(verbose=False).run(docstring, out=report.append)
    finally:
        jax.config.update("jax_enable_x64", x64)
        plt.close("all")
    assert not outcome.failed, "".join(report)
