"""Crashes, garbage, time limits and Ctrl-C. The `machine` fixture checks for leftover files."""

import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from pyomo_stackelberg.ipopt import Nlp, SolverError, Termination, executable, find_ipopt
from pyomo_stackelberg.ipopt.embedded.watchdog import Watchdog
from tests.ipopt.ipopt_support import POUNCE, disc, has_ended, long_valley, script


def answer(
    message="Ipopt 3.13.2: Optimal Solution Found", sizes="1 1 2 2", values="-.5 -1 -1", code=0
):
    """Shell code that writes a .sol file for `disc`."""
    numbers = "\n".join(f"3 1 1 0 {sizes} {values}".split())
    return f"cat > model.sol <<END\n\n{message}\n\nOptions\n{numbers}\nobjno 0 {code}\nEND"


def solve_with(machine, body, model=None):
    return Nlp(model or disc(), find_ipopt(script(machine.path, body))).solve(None)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("kill -KILL $$", "killed by signal 9"),
        ("echo no licence; exit 7", r"status 7.*\n.*no licence"),
        ("true", "gave no answer"),
        (r"printf '\377\376' | tee model.sol", "no Options section"),
        (answer(values=""), "cannot be read"),
        (answer() + "\nhead -n 11 model.sol > cut; mv cut model.sol", "ends early"),
        (answer(sizes="1 1 3 3", values="0 0 0 0"), "another size"),
        (answer(sizes="1 0 2 0", values=""), "no values"),
    ],
)
def test_a_solver_that_cannot_run(machine, body, cause):
    m = disc()
    with pytest.raises(SolverError, match=cause):
        solve_with(machine, body, m)
    assert m.x.value == 0.3


@pytest.mark.parametrize(
    ("message", "code", "termination"),
    [
        ("Optimal Solution Found", 0, Termination.CONVERGED),
        ("Solved To Acceptable Level.", 1, Termination.ACCEPTABLE),
        ("Converged to a locally infeasible point.", 200, Termination.INFEASIBLE),
        ("Iterates diverging; problem might be unbounded.", 300, Termination.DIVERGED),
        ("Maximum Number of Iterations Exceeded.", 400, Termination.ITERATION_LIMIT),
        ("Maximum CPU Time Exceeded.", 401, Termination.TIME_LIMIT),
        ("Restoration Phase Failed.", 501, Termination.FAILED),
    ],
)
def test_result_codes(machine, message, code, termination):
    outcome = solve_with(machine, answer(message, code=code))
    assert (outcome.termination, outcome.message) == (termination, message)


def test_nan_in_an_answer_is_not_loaded(machine):
    m = disc()
    outcome = solve_with(machine, answer("Invalid number", values="nan nan 2", code=550), m)
    assert (m.x.value, m.y.value, *outcome.multipliers([m.disc])) == (0.3, 2, 0)


def test_too_few_degrees_of_freedom_is_an_outcome(machine):
    outcome = solve_with(machine, "echo Exception of type: TOO_FEW_DEGREES_OF_FREEDOM")
    assert outcome.termination is Termination.FAILED


def test_a_failed_evaluation_is_an_outcome(machine):
    words = "Error evaluating constraint 1: can't evaluate sqrt'(0)."
    outcome = solve_with(machine, f'echo "{words}"; exit 1')
    assert (outcome.termination, outcome.message) == (Termination.FAILED, words)


@pytest.mark.parametrize("unknown", ["max_wall_time", "mumps_"])
def test_options_that_a_build_may_lack_are_not_needed(machine, unknown):
    path = script(machine.path, f'grep {unknown} ipopt.opt && exit 1; exec {POUNCE} "$@"')
    nlp = Nlp(disc(), find_ipopt(path), options={"max_wall_time": 60})
    assert nlp.solve(time.monotonic() + 60).converged


def test_a_deadline_that_has_passed(route):
    m = disc()
    nlp = Nlp(m, route)
    assert nlp.solve(time.monotonic() - 1).timed_out
    assert m.x.value == 0.3
    assert nlp.solve(None).converged


def test_a_deadline_stops_a_long_solve_with_its_iterate(route, monkeypatch):
    monkeypatch.setattr(executable, "GRACE", 60)  # a busy machine gives out CPU time slowly
    m = long_valley()
    outcome = Nlp(m, route).solve(time.monotonic() + 0.3)
    assert outcome.timed_out and not outcome.acceptable
    assert outcome.objective == pytest.approx(m.cost())


def test_max_wall_time_is_a_deadline(route):
    assert Nlp(long_valley(), route, options={"max_wall_time": 0.05}).solve(None).timed_out


@pytest.fixture
def hanging(machine, tmp_path):
    """A solver that never ends and has a child, and the file that gets both process ids."""
    pids = tmp_path / "pids"
    body = f"sleep 60 & echo $$ $! > {pids}.new; mv {pids}.new {pids}; wait"
    return find_ipopt(script(machine.path, body)), pids


def test_a_hanging_solver_is_killed_at_the_deadline(hanging):
    route, pids = hanging
    assert Nlp(disc(), route).solve(time.monotonic() + 0.1).timed_out
    assert [has_ended(int(pid)) for pid in pids.read_text().split()] == [True, True]


def test_sigterm_kills_the_executable_and_then_the_process(hanging):
    route, pids = hanging
    program = (
        "import pyomo.environ as pyo\n"
        "from pyomo_stackelberg.ipopt import solve_nlp\n"
        "m = pyo.ConcreteModel(); m.x = pyo.Var(); m.cost = pyo.Objective(expr=m.x**2)\n"
        f"solve_nlp(m, solver={str(route.executable)!r})"
    )
    environment = {**os.environ, "TMPDIR": tempfile.gettempdir()}
    with subprocess.Popen([sys.executable, "-c", program], env=environment) as child:
        while not pids.exists() and child.poll() is None:
            time.sleep(0.01)
        assert os.listdir(tempfile.gettempdir())
        child.terminate()
    assert child.returncode == -signal.SIGTERM
    assert [has_ended(int(pid)) for pid in pids.read_text().split()] == [True, True]
    assert os.listdir(tempfile.gettempdir()) == []


def test_ctrl_c_kills_the_executable(hanging, ctrl_c):
    route, pids = hanging

    def press_once_it_runs():
        while not pids.exists():
            time.sleep(0.01)
        ctrl_c()

    threading.Thread(target=press_once_it_runs, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        Nlp(disc(), route).solve(None)
    assert [has_ended(int(pid)) for pid in pids.read_text().split()] == [True, True]


def test_ctrl_c_comes_out_of_casadi(ctrl_c, monkeypatch, capfd):
    iterations, check = [], Watchdog.eval

    def press_in_the_second_iteration(watchdog, arguments):
        iterations.append(check(watchdog, arguments))
        if len(iterations) == 2:
            ctrl_c()
        return iterations[-1]

    monkeypatch.setattr(Watchdog, "eval", press_in_the_second_iteration)
    nlp = Nlp(disc(), find_ipopt("casadi"))
    with pytest.raises(KeyboardInterrupt):
        nlp.solve(None)
    assert iterations == [[0], [0], [1]]
    assert capfd.readouterr() == ("", "")
    assert nlp.solve(None).converged


def test_solving_outside_the_main_thread(route):
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(lambda: Nlp(disc(), route).solve(None)).result().converged
