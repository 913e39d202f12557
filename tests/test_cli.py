"""The command line, and what importing the package costs."""

import json
import logging
import subprocess
import sys
from pathlib import Path

import pytest

import pyomo_stackelberg as ps
from pyomo_stackelberg import cli

QUICK = ["--nfe", "4", "--method", "alternating"]
MODEL = f"""
import os, sys
sys.path.insert(0, {str(Path(__file__).parents[1])!r})
from tests.results.small_games import drift

def build():
    print("from Python")
    os.write(1, b"from C")
    return drift(ARGUMENTS)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("good.py").write_text(MODEL.replace("ARGUMENTS", ""))
    Path("tight.py").write_text(MODEL.replace("ARGUMENTS", "ceiling=0.3"))


def test_both_methods_side_by_side(capfd):
    assert cli.main(["solve", "good.py", "--nfe", "4", "--compare"]) == 0
    rows = [line.split() for line in capfd.readouterr().out.splitlines()]
    values = next(row[2:] for row in rows if row[:2] == ["guaranteed", "value"])
    assert [*map(float, values)] == pytest.approx([0.5, 0.5], abs=1e-3)
    assert "found by alternating, 4 elements simultaneous, 4 elements" in map(" ".join, rows)
    assert cli.main(["solve", "good.py", "--compare", "--json"]) == 2
    assert "--compare does not go with" in capfd.readouterr().err


def test_solve_save_plot_and_verify(capfd):
    assert cli.main(["solve", "good.py", *QUICK, "--save", "r.json", "--plot", "r.png"]) == 0
    output = capfd.readouterr()
    assert "guaranteed value  0.5" in output.out
    assert "Solving on 4 elements" in output.err
    assert Path("r.png").read_bytes().startswith(b"\x89PNG")
    assert cli.main(["verify", "good.py", "r.json", "--json"]) == 0
    assert json.loads(capfd.readouterr().out)["value"] == pytest.approx(0.5, abs=1e-5)
    assert cli.main(["verify", "tight.py", "r.json"]) == 1
    assert "only the game has upper bound of x" in capfd.readouterr().out
    assert not logging.getLogger("pyomo_stackelberg").isEnabledFor(logging.INFO)


def test_json_is_all_that_a_real_process_prints():
    command = [sys.executable, "-m", "pyomo_stackelberg", "solve", "tight.py", *QUICK, "--json"]
    run = subprocess.run(command, capture_output=True, text=True)
    summary = json.loads(run.stdout)
    assert run.returncode == 1
    assert (summary["status"], summary["value"]) == ("constraint_not_met", None)
    assert "from Python" in run.stderr
    assert "from C" in run.stderr


def test_a_shipped_model_is_found_by_name(capfd):
    assert cli.main(["solve", "paper", "--time-limit", "0"]) == 1
    assert "out of time" in capfd.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "required"),
        ("solve papr", "neither a file nor a shipped model"),
        ("solve paper --nfe 0", "nfe must be"),
        ("solve paper --nfe many", "--nfe"),
        ("solve paper --scheme CENTRAL", "--scheme"),
        ("solve paper --solver no-such-ipopt", "no-such-ipopt"),
        ("solve paper --save missing/r.json", "Cannot write missing/r.json"),
        ("solve paper --save .", "folder"),
        ("solve paper --plot r.docx", "png"),
        ("solve paper --plot r.png --save r.png", "different files"),
        ("solve good.py --save good.py", "different files"),
        ("verify paper missing.json", "missing.json"),
        ("verify paper good.py", "not JSON"),
    ],
)
def test_bad_input_gets_one_line_before_any_work(capfd, arguments, cause):
    assert cli.main(arguments.split()) == 2
    output = capfd.readouterr()
    (line,) = output.err.splitlines()
    assert cause in line
    assert not output.out


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("x = 1", "needs a function build()"),
        ("def build(): pass", "returns NoneType"),
        ("def build():\n    return 1 / 0", "line 2: ZeroDivisionError"),
        ("def build(:", "SyntaxError"),
        ("raise SystemExit(0)", "SystemExit"),
    ],
)
def test_a_faulty_model_file_is_explained(capfd, source, cause):
    Path("faulty.py").write_text(source)
    assert cli.main(["solve", "faulty.py"]) == 2
    assert cause in capfd.readouterr().err


@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_gives_130(capfd):
    Path("slow.py").write_text("import signal\ndef build(): signal.raise_signal(signal.SIGINT)")
    assert cli.main(["solve", "slow.py", "--json"]) == 130
    assert "interrupted" in capfd.readouterr().err


def test_doctor_and_version(capfd):
    assert cli.main(["doctor"]) == 0
    assert "Test solve: passed" in capfd.readouterr().out
    assert cli.main(["--version"]) == 0
    assert ps.__version__ in capfd.readouterr().out


def test_importing_leaves_out_the_slow_packages():
    code = "import sys, pyomo_stackelberg; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "casadi" in loaded
    assert not loaded & {"scipy", "matplotlib", "pandas", "tqdm", "dask", "distributed"}
