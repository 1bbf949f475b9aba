"""Every Python example in the docstrings, the README and the guide runs, and prints what is shown."""

import doctest
import importlib
import pkgutil
import re
import shutil
from datetime import date, timedelta

import pytest

import datafusion_bitemporal as bt

MODULES = [bt.__name__, *(it.name for it in pkgutil.iter_modules(bt.__path__, f"{bt.__name__}."))]
EXAMPLES = [
    it
    for name in MODULES
    for it in doctest.DocTestFinder().find(importlib.import_module(name))
    if it.examples
]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda it: it.name)
def test_docstring(db, repository, example):
    example.globs = {"bt": bt, "db": db, "date": date, "timedelta": timedelta}
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_page(repository, run_python, tmp_path, page):
    """A comment that starts with `#>` is a line that the code before it prints."""
    shutil.copytree(repository / "examples", tmp_path / "examples")
    code = "".join(re.findall(r"```python\n(.*?)```", (repository / page).read_text(), re.DOTALL))
    shown = re.findall(r"^ *#> (.*)$", code, re.MULTILINE)
    assert shown and run_python(code).splitlines() == shown


def test_the_story_draws_its_picture(repository, run_python, tmp_path):
    printed = run_python((repository / "examples/revisions.py").read_text())
    assert "-0.3" in printed
    assert (tmp_path / "revisions.png").read_bytes().startswith(b"\x89PNG")
