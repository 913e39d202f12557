"""The manual's tables of the proof name functions that exist."""

import re
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.parametrize(("page", "package"), [("method", "certify"), ("cells", "certify.cells")])
def test_each_step_of_the_proof_names_its_function(page, package):
    text = (DOCS / f"{page}.md").read_text(encoding="utf-8")
    steps = re.findall(r"`([\w/]+)\.py`(?: \||:) ((?:`[\w.]+`(?:, )?)+)", text)
    assert steps
    for file, names in steps:
        module = import_module(f"pyomo_stackelberg.{package}.{file.replace('/', '.')}")
        assert all(map(callable, (attrgetter(n)(module) for n in re.findall(r"[\w.]+", names))))
