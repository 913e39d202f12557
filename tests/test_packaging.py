import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parent.parent


def test_the_wheel_is_whole_and_solves_the_papers_game_outside_the_checkout(tmp_path):
    source, installed = tmp_path / "source", tmp_path / "installed"
    for folder in ("pyomo_stackelberg", "models"):
        shutil.copytree(ROOT / folder, source / folder)
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation", source], check=True)
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        wheel.extractall(installed)
    package = installed / "pyomo_stackelberg"
    wanted = {path.relative_to(ROOT / package.name) for path in (ROOT / package.name).rglob("*.py")}
    wanted |= {Path("py.typed"), *(path.relative_to(ROOT) for path in ROOT.glob("models/*.py"))}
    assert [path for path in wanted if not (package / path).exists()] == []

    environment = {**os.environ, "PYTHONPATH": str(installed)}

    def python(*arguments):
        return subprocess.check_output(
            [sys.executable, *arguments], cwd=tmp_path, env=environment, text=True
        )

    assert str(package) in python("-c", "import pyomo_stackelberg.models as m; print(m.__file__)")
    summary = json.loads(
        python("-m", "pyomo_stackelberg", "solve", "paper", "--method", "alternating", "--json")
    )
    assert -3.4851 <= summary["value"] <= -3.475
