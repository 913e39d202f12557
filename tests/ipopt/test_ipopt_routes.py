import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from pyomo_stackelberg.ipopt import Nlp, Route, SolverError, diagnose, find_ipopt, process
from pyomo_stackelberg.ipopt.idaes import idaes_location
from tests.ipopt.ipopt_support import POUNCE, disc, link_pounce, script


def test_each_route_is_found_and_solves(installed):
    route = find_ipopt(None)
    assert route.kind == installed
    assert route == find_ipopt(installed)
    assert "\n" not in str(route)
    assert Nlp(disc(), route).solve(None).objective == pytest.approx(-2)


def test_the_option_comes_first_and_idaes_before_path(machine):
    link_pounce(machine.idaes)
    link_pounce(machine.path)
    assert find_ipopt(None) == find_ipopt("ipopt") == Route("idaes", machine.idaes)
    assert find_ipopt("path") == Route("path", machine.path)
    assert find_ipopt("casadi") == Route("casadi", None)
    assert find_ipopt(POUNCE) == find_ipopt(str(POUNCE)) == Route("executable", POUNCE)


def test_a_command_name_or_a_relative_path(machine):
    command = link_pounce(machine.path.with_name("my-ipopt"))
    assert find_ipopt("my-ipopt") == Route("executable", command)
    assert Nlp(disc(), find_ipopt(os.path.relpath(command))).solve(None).converged


def test_idaes_lives_in_the_home_folder_by_default(monkeypatch, tmp_path):
    monkeypatch.delenv("IDAES_DATA")
    monkeypatch.setenv("HOME", str(tmp_path))
    assert idaes_location() == tmp_path / ".idaes/bin/ipopt"


@pytest.mark.parametrize(
    ("solver", "remedy"),
    [
        ("idaes", "idaes get-extensions"),
        ("path", "idaes get-extensions"),
        ("ipopt", "idaes get-extensions"),
        ("ipotp", "neither a file nor a command"),
        (Path("nowhere/ipopt"), 'solver="casadi"'),
    ],
)
def test_a_missing_solver_that_was_asked_for(solver, remedy):
    with pytest.raises(SolverError, match=remedy):
        find_ipopt(solver)


BREAKAGES = {
    "Permission denied": lambda path: script(path, "").chmod(0o644),
    "Exec format error": lambda path: script(path, "").write_bytes(b"\x00\x01"),
    "libgfortran": lambda path: script(path, "", version="echo no libgfortran >&2; exit 127"),
    "printed no version": lambda path: script(path, "", version="true"),
}


@pytest.mark.parametrize("cause", BREAKAGES)
def test_a_broken_solver_is_refused_if_asked_for_and_else_passed_over(cause, machine, caplog):
    BREAKAGES[cause](machine.idaes)
    for solver in ("idaes", machine.idaes):
        with pytest.raises(SolverError, match=cause):
            find_ipopt(solver)
    link_pounce(machine.path)
    assert find_ipopt(None).kind == "path"
    assert [record.levelname for record in caplog.records] == ["WARNING"]
    assert cause in caplog.text


def test_a_solver_that_hangs_when_asked_for_its_version(machine, monkeypatch, caplog):
    monkeypatch.setattr(process, "VERSION_TIMEOUT", 0.1)
    script(machine.path, "", version="sleep 60")
    assert find_ipopt(None).kind == "casadi"
    assert "did not answer in time" in caplog.text


def test_the_library_path_goes_to_the_child_alone(machine, tmp_path, monkeypatch):
    monkeypatch.setenv("LD_LIBRARY_PATH", "mine")
    seen = tmp_path / "seen"
    script(machine.idaes, f'echo "$LD_LIBRARY_PATH" > {seen}; exec {POUNCE} "$@"')
    before = dict(os.environ)
    assert Nlp(disc(), find_ipopt(None)).solve(None).converged
    assert seen.read_text() == f"mine:{machine.idaes.parent}\n"
    assert dict(os.environ) == before


ASK_IDAES = """
import json, idaes
print(json.dumps(idaes.cfg[idaes.cfg.default_solver].options.value()))
"""
HSL = {"ipopt": {"options": {"linear_solver": "ma86", "max_iter": 77}}}


@pytest.mark.parametrize(
    ("own", "local"), [(None, None), (HSL, None), (HSL, {"default_solver": "ipopt_v2"})]
)
def test_the_idaes_binary_gets_the_options_that_idaes_gives_it(machine, tmp_path, own, local):
    seen = tmp_path / "seen"
    script(machine.idaes, f"cp ipopt.opt {seen}")
    for folder, configuration in ((machine.idaes.parents[1], own), (Path(), local)):
        if configuration:
            (folder / "idaes.conf").write_text(json.dumps(configuration))
    wanted = json.loads(subprocess.check_output([sys.executable, "-c", ASK_IDAES]))
    assert find_ipopt(None).options() == find_ipopt(machine.idaes).options() == wanted
    with pytest.raises(SolverError, match="gave no answer"):
        Nlp(disc(), find_ipopt(None), options={"tol": 0.5}).solve(None)
    lines = {f"{name} {setting}" for name, setting in {**wanted, "tol": 0.5}.items()}
    assert lines <= set(seen.read_text().splitlines())
    assert find_ipopt(POUNCE).options() == {}
    Path("idaes.conf").unlink(missing_ok=True)


def test_idaes_may_be_told_to_come_after_path(machine):
    link_pounce(machine.idaes)
    link_pounce(machine.path)
    (machine.idaes.parents[1] / "idaes.conf").write_text('{"use_idaes_solvers": false}')
    assert find_ipopt(None).kind == "path"
    assert f"Using: {find_ipopt(None)}" in diagnose()


@pytest.mark.parametrize("text", ["{", "[]", '{"ipopt": {"options": {"tol": []}}}'])
def test_a_broken_idaes_configuration_is_named(machine, text):
    link_pounce(machine.idaes)
    (machine.idaes.parents[1] / "idaes.conf").write_text(text)
    with pytest.raises(SolverError, match=r"idaes\.conf cannot be read"):
        find_ipopt(None)
    assert "FAILED" in diagnose()
    assert find_ipopt("casadi").options() == {}


def test_a_fresh_process_prints_nothing_and_keeps_its_environment():
    program = (
        "import os, sys, pyomo.environ as pyo\n"
        "from pyomo_stackelberg.ipopt import solve_nlp\n"
        "os.environ.pop('OPENBLAS_NUM_THREADS', None); os.environ.pop('OMP_NUM_THREADS', None)\n"
        "before = dict(os.environ)\n"
        "m = pyo.ConcreteModel(); m.x = pyo.Var(); m.cost = pyo.Objective(expr=m.x**2)\n"
        "assert pyo.check_optimal_termination(solve_nlp(m))\n"
        "assert dict(os.environ) == before and 'idaes' not in sys.modules\n"
    )
    child = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (child.returncode, child.stdout, child.stderr) == (0, "", "")


def test_the_doctor_names_the_route_in_use(installed):
    report = diagnose()
    assert f"Using: {find_ipopt(None)}" in report
    assert "Test solve: passed" in report
    assert ("idaes get-extensions" in report) == (installed != "idaes")


def test_the_doctor_reports_what_is_broken(machine):
    BREAKAGES["libgfortran"](machine.idaes)
    script(machine.path, "exit 3")
    report = diagnose()
    assert "broken" in report and "libgfortran" in report
    assert "Test solve: FAILED" in report and "status 3" in report
