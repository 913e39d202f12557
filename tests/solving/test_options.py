import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_stackelberg as ps
from pyomo_stackelberg.deadline import Deadline
from pyomo_stackelberg.models import paper, pendulum, receding_horizon, spring_chain
from pyomo_stackelberg.propose.follower.replies import ReplyProblem
from pyomo_stackelberg.propose.scenarios.problem import ScenarioProblem
from tests import games
from tests.ipopt.ipopt_support import POUNCE


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"nfee": 3}, TypeError, "Did you mean 'nfe'"),
        ({"nfe": 0}, ValueError, "nfe"),
        ({"nfe": 2.5}, ValueError, "whole number"),
        ({"nfe": 10**9}, ValueError, "nfe"),
        ({"ncp": 11}, ValueError, "ncp"),
        ({"scheme": "CENTRAL"}, ValueError, "leave states free"),
        ({"method": "best"}, ValueError, "alternating"),
        ({"time_limit": -1}, ValueError, "time_limit"),
        ({"gap_tolerance": math.nan}, ValueError, "gap_tolerance"),
        ({"mesh": [0, 3]}, ValueError, "horizon"),
        ({"mesh": [1], "nfe": 3}, ValueError, "not both"),
        ({"warm_start": 3}, TypeError, "must be a Result"),
        ({"solver_options": "tol=1"}, TypeError, "solver_options"),
        ({"solver": "/no/such/ipopt"}, ps.SolverError, "/no/such/ipopt"),
    ],
)
def test_a_bad_option_is_refused_by_name(options, error, words):
    with pytest.raises(error, match=words):
        ps.solve(games.speed_limit(), **options)


def test_a_bare_model_is_refused():
    with pytest.raises(TypeError, match=r"ps\.Game"):
        ps.solve(games.speed_limit().model)


@pytest.mark.parametrize("options", [{"nfe": 5000, "ncp": 10}, {"method": "simultaneous"}])
def test_a_size_that_would_exhaust_memory_is_refused(options):
    with pytest.raises(ValueError, match="48"):
        ps.solve(spring_chain.build(48), **options)


@pytest.mark.parametrize("method", ["alternating", "simultaneous"])
def test_an_executable_solves_the_papers_game(method):
    result = ps.solve(paper.build(), solver=POUNCE, method=method, nfe=10, starts=1)
    assert "pounce" in result.solver
    assert (result.method, result.converged) == (method, True)
    assert -3.4851 <= result.value <= -3.3


def test_a_nonlinear_problem_26_goes_through_an_executable():
    assert (
        -1.4557
        <= ps.solve(pendulum.build(), solver=POUNCE, method="simultaneous", nfe=10, starts=1).value
        <= -1.4
    )


def test_an_option_that_ipopt_does_not_know_is_a_status():
    result = ps.solve(games.speed_limit(), solver_options={"no_such_option": 1})
    assert (result.status, result.value) == (ps.Status.SOLVER_FAILED, math.inf)
    assert "no_such_option" in result.message


def test_a_solver_that_does_not_converge_is_reported_and_claims_nothing_false():
    result = ps.solve(games.speed_limit(), solver_options={"max_iter": 1})
    assert not result.converged
    assert "did not converge" in result.message
    assert result.value >= 0.75


def test_no_time_gives_a_status():
    result = ps.solve(paper.build(), time_limit=0)
    assert (result.status, result.value, result.response) == (ps.Status.OUT_OF_TIME, math.inf, None)
    with pytest.raises(ValueError, match="time limit"):
        _ = result.strategy


def test_a_reading_that_is_cut_short_certifies_nothing_of_the_earlier_model(monkeypatch):
    """The clock runs out once, in the reader, after the model has gained a limit that fails."""
    game, late = games.speed_limit(), iter([True])
    game.model.wall = pyo.Constraint(expr=game.model.p[2] <= -10)
    monkeypatch.setattr(Deadline, "passed", property(lambda _: next(late, False)))
    result = ps.solve(game, time_limit=600, tolerance=[(game.model.wall, 0.1)])
    assert (result.status, result.value) == (ps.Status.OUT_OF_TIME, math.inf)


def test_a_time_limit_keeps_the_best_certified_result(monkeypatch, caplog):
    """The clock runs out as the second mesh begins."""
    caplog.set_level("INFO")
    monkeypatch.setattr(Deadline, "passed", property(lambda _: caplog.text.count("Solving on") > 1))
    result = ps.solve(games.speed_limit(), gap_tolerance=1e-9, time_limit=600, method="alternating")
    assert result.certified
    assert 0.75 <= result.value <= 0.76
    assert "time limit" in result.message and "gap_tolerance" in result.message


def test_tee_shows_ipopts_log_and_nothing_is_printed_without_it(capfd):
    ps.solve(games.trap(), nfe=4)
    assert capfd.readouterr() == ("", "")
    ps.solve(games.trap(), nfe=4, tee=True)
    assert "iter" in capfd.readouterr().out


def test_a_warm_start_follows_a_change_of_game_and_grid():
    first = ps.solve(pendulum.build(), method="alternating")
    changed = pendulum.build(0.12, angle=0.9)
    warm, cold = (ps.solve(changed, nfe=30, warm_start=each) for each in (first, None))
    assert warm.value == pytest.approx(cold.value, abs=1e-3)
    assert "simultaneous" not in warm.timings
    with pytest.raises(ValueError, match="another game"):
        ps.solve(games.trap(), warm_start=first)


def test_the_same_call_solves_the_papers_game():
    first, second = (ps.solve(games.fishery(), nfe=5) for _ in range(2))
    assert first.value == second.value
    assert np.array_equal(*(each.sample(2)[1].states(3) for each in (first, second)))


def counting(function, calls):
    return lambda *arguments: calls.append(None) or function(*arguments)


def test_a_warm_start_keeps_a_response_only_while_it_is_as_good(monkeypatch):
    first, built = ps.solve(games.speed_limit()), []
    monkeypatch.setattr(ReplyProblem, "best", counting(ReplyProblem.best, built))
    same = ps.solve(games.speed_limit(), warm_start=first)
    assert not built and same.gap <= 1.5 * first.gap
    assert same.response.value <= 0.75 + 1e-7 <= same.value + 2e-7

    # Under a higher limit the old reply is still legal, but far from the best.
    odes, rules = {"p": lambda s: s.v, "v": lambda s: s.u + s.w}, {"limit": lambda s: s.v <= 0.75}
    roomier = games.make(
        2, odes, [0, 0], {"u": (-0.5, 0.5)}, {"w": (-1, 1)}, lambda s: s.p, rules=rules
    )
    assert ps.solve(roomier, warm_start=first).response.value == pytest.approx(0.9375, abs=1e-3)


def test_a_warm_start_designs_against_all_earlier_scenarios_at_once(monkeypatch):
    game, built = receding_horizon.build(), []
    first = ps.solve(game)
    game.model.measured["p"] = 0.95
    monkeypatch.setattr(ScenarioProblem, "__init__", counting(ScenarioProblem.__init__, built))
    warm = ps.solve(game, warm_start=first)
    assert len(built) == 1
    assert warm.value == pytest.approx(ps.solve(game).value, abs=1e-6)


@pytest.mark.parametrize("inputs", ["constant", "linear"])
def test_a_game_with_nothing_to_optimise_has_the_pieces_that_were_asked_for(inputs):
    game = games.make(1, {"x": lambda a: a.u + a.w}, [0], {"u": (0, 1)}, {"w": (-1, 1)})
    result = ps.solve(game, leader_pieces=4, leader_inputs=inputs)
    assert result.certified
    assert result.strategy["u"].breaks == pytest.approx([0, 0.25, 0.5, 0.75, 1])
    assert result.strategy["u"].series.degree == (inputs == "linear")
