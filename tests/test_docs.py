import re
import subprocess
import sys
from pathlib import Path

import pytest

import pyomo_stackelberg as ps
from pyomo_stackelberg.options import Options

ROOT = Path(__file__).parent.parent


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if blocks(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_each_page_runs(page, tmp_path):
    script = tmp_path / "page.py"
    script.write_text("\n".join(blocks(page)), encoding="utf-8")
    run = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_the_manual_builds_without_warnings(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_the_reference_names_all_that_is_public():
    api, options = (
        (ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("api.md", "options.md")
    )
    names = [*ps.__all__, *dir(ps.Result), *ps.Status.__members__]
    assert [name for name in names if not name.startswith("_") and f"`{name}" not in api] == []
    assert [name for name in Options.__dataclass_fields__ if f"`{name}`" not in options] == []
