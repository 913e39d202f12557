"""The manual builds, its code runs, and its reference is complete."""

import doctest
import inspect
import json
import re
import runpy
import subprocess
import sys
from functools import cached_property
from pathlib import Path
from pkgutil import resolve_name

import pytest

import pyomo_stackelberg as ps
from pyomo_stackelberg.options import Options

ROOT = Path(__file__).parent.parent
NOTEBOOK = ROOT / "docs" / "paper.ipynb"


def text_of(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def code_cells():
    return [cell for cell in json.loads(text_of(NOTEBOOK))["cells"] if cell["cell_type"] == "code"]


def blocks(page):
    if page == NOTEBOOK:
        return ["".join(cell["source"]) for cell in code_cells()]
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


PAGES = list(filter(blocks, (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), NOTEBOOK)))
REFERENCE = [resolve_name(name) for name in re.findall(r"^::: (\S+)", text_of("api.md"), re.M)]


def with_members(entry):
    """A function, or a class and its public methods and properties, inherited ones included."""
    yield entry
    for base in getattr(entry, "__mro__", ()):
        for name, member in vars(base).items() if base.__module__.startswith(ps.__name__) else ():
            if isinstance(member, property | cached_property):
                member = member.fget if isinstance(member, property) else member.func
            if inspect.isfunction(member) and (name == "__call__" or name[0] != "_"):
                yield member


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_each_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = tmp_path / "page.py"
    script.write_text("\n".join(blocks(page)), encoding="utf-8")
    runpy.run_path(str(script), run_name="__main__")


def test_the_notebook_is_stored_without_outputs():
    assert not any(cell["outputs"] or cell["execution_count"] for cell in code_cells())


def test_the_examples_of_the_reference_run_in_its_order(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = "\n\n".join(
        inspect.getdoc(each) or "" for entry in REFERENCE for each in with_members(entry)
    )
    examples = doctest.DocTestParser().get_doctest(text, {}, "the reference", None, None)
    failed, attempted = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(
        examples
    )
    assert attempted and not failed


def test_the_manual_builds_without_warnings(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_the_reference_has_all_that_is_public():
    public = [getattr(ps, name) for name in ps.__all__ if name != "__version__"]
    assert [each for each in public if each not in REFERENCE] == []
    assert [each for each in with_members(ps.Result) if not each.__doc__] == []
    for name in Options.__dataclass_fields__:
        assert f"`{name}`" in text_of("options.md") and f" {name} (" in ps.solve.__doc__


@pytest.mark.parametrize("function", list(filter(inspect.isfunction, REFERENCE)))
def test_each_public_function_documents_its_arguments_result_and_errors(function):
    arguments = [f"{name}:" for name in inspect.signature(function).parameters if name != "options"]
    parts = [*arguments, "Returns:", "Raises:", ">>>"]
    assert [each for each in parts if each not in function.__doc__] == []
