"""`SolverFactory("stackelberg")`."""

import io
import math

import pyomo.environ as pyo
import pytest

import pyomo_stackelberg as ps
from tests.results.small_games import QUICK, cart, constants, drift_model


def solve(m, **arguments):
    solver = pyo.SolverFactory("stackelberg")
    return solver.solve(m, leader=[m.u], follower=[m.w], **QUICK, **arguments)


@pytest.mark.parametrize(
    ("sense", "bounds"), [(pyo.minimize, (-math.inf, 0.5)), (pyo.maximize, (-0.5, math.inf))]
)
def test_the_guarantee_is_on_the_right_side_and_the_solution_is_loaded(sense, bounds):
    m = drift_model(sense=sense)
    results = solve(m)
    assert pyo.check_optimal_termination(results)
    assert isinstance(results.result, ps.Result)
    problem = results.problem
    assert (problem.lower_bound, problem.upper_bound) == pytest.approx(bounds, abs=1e-5)
    loaded = m.u[0].value, m.w[0].value, pyo.value(m.goal)
    assert loaded == pytest.approx((-0.5 * sense, 1 * sense, 0.5 * sense), abs=1e-4)
    results.write(ostream=(text := io.StringIO()))
    assert "optimal" in text.getvalue()


def test_constants_are_loaded():
    m = constants().model
    with pyo.SolverFactory("stackelberg", leader=[m.gain], **QUICK) as solver:
        assert solver.available()
        solver.solve(m, follower=[m.bias])
    assert (m.gain.value, m.bias.value) == pytest.approx((1, 0.25), abs=1e-5)


def test_load_solutions_false_leaves_the_model():
    m = cart(drag=0).model
    roles = {"leader": [m.brake], "follower": [m.push], "follower_constraints": [m.top_speed]}
    results = pyo.SolverFactory("stackelberg").solve(m, load_solutions=False, **roles, **QUICK)
    assert pyo.check_optimal_termination(results)
    assert m.brake[0].value is None


def test_an_uncertified_game_is_not_optimal_and_not_loaded():
    m = drift_model(ceiling=0.3)
    results = solve(m)
    assert not pyo.check_optimal_termination(results)
    assert results.problem.upper_bound == math.inf
    assert results.result.status is ps.Status.CONSTRAINT_NOT_MET
    assert m.u[0].value is None


@pytest.mark.parametrize("name", ["time_limit", "timelimit"])
def test_both_names_of_the_time_limit(name):
    ending = solve(drift_model(), **{name: 0}).solver.termination_condition
    assert ending == pyo.TerminationCondition.maxTimeLimit


def test_tee_and_solver_options_reach_ipopt(capfd):
    solve(drift_model(), solver="casadi")
    assert not capfd.readouterr().out
    solve(drift_model(), solver="casadi", tee=True, solver_options={"max_iter": 1})
    assert "Maximum Number of Iterations" in capfd.readouterr().out


def test_bad_options_are_refused():
    with pytest.raises(TypeError, match="Unknown option 'followers'"):
        solve(drift_model(), followers=[])
    with pytest.raises(TypeError, match="not both"):
        solve(drift_model(), timelimit=1, time_limit=2)
