import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.read.support.problem_values import (
    assert_speed_limit_game,
    conditions_at,
    random_points,
    value_at,
)
from tests.read.support.speed_limit_game import ODES, play, rescaled, speed_limit_model
from tests.read.support.spellings import (
    RESTATEMENTS,
    SPELLINGS,
    bounds_by_domain,
    bounds_by_ranged_constraint,
    bounds_by_two_constraints,
    bounds_set_afterwards,
    bounds_through_a_defined_variable,
    discretised_by_legendre,
    inactive_and_unused_parts,
    objective_by_rule,
    objective_through_a_scalar,
    start_by_constraints,
    start_by_coupled_constraints,
    start_by_list_rule,
    start_equal_to_a_param,
)
from tests.read.support.wind_spellings import WINDS


@pytest.mark.parametrize("name", SPELLINGS)
def test_spelling_reads_as_the_clean_game(name):
    problem = SPELLINGS[name]().read()
    assert_speed_limit_game(problem)
    assert problem.d.numel() == 0
    assert ca.is_linear(problem.rate, ca.vertcat(problem.x, problem.u, problem.w))


@pytest.mark.parametrize("name", WINDS)
def test_data_in_time(name):
    build, wind = WINDS[name]
    problem = build().read()
    assert_speed_limit_game(problem, wind)
    assert problem.d.numel() == (wind(0.1) != wind(1.9))
    jumps = abs(wind(0.7 - 1e-9) - wind(0.7 + 1e-9)) > 0.1
    assert list(problem.knots) == ([0, 0.35, 1] if jumps else [0, 1])


@pytest.mark.parametrize(("duration", "length"), [(1e-5, 1e-4), (1e5, 1e5), (1e-5, 1e5)])
def test_only_time_is_scaled(duration, length):
    problem = rescaled(duration, length, start=-duration).read()
    assert problem.horizon == (-duration, duration)
    assert_speed_limit_game(problem, duration=duration, length=length)


def test_state_dependent_mass():
    assert_speed_limit_game(RESTATEMENTS["state_dependent_mass"]().read())


def test_maximising_turns_the_payoff_round():
    problem = RESTATEMENTS["maximised"]().read()
    assert problem.sense == -1
    assert value_at(problem, problem.payoff, x=[3, 4]) == 3


@pytest.mark.parametrize(("name", "user_states"), [("integral", 2), ("cost_state", 3)])
def test_running_cost_is_a_state(name, user_states):
    problem = RESTATEMENTS[name]().read()
    assert problem.user_states == user_states
    assert list(value_at(problem, problem.start)) == [0, 0, 0]
    assert list(value_at(problem, problem.rate, x=[1, 2, 3], u=[4], w=[5])) == [4, 18, 4]
    assert value_at(problem, problem.payoff, x=[1, 2, 3]) == 3


def test_list_of_initial_and_terminal_rows():
    problem = RESTATEMENTS["start_listed_with_terminal_rows"]().read()
    assert list(value_at(problem, problem.start)) == [0, 0]
    assert conditions_at(problem, problem.limits, x=[1, 2]) == {("ends[2]", "end"): -9}


def test_start_equal_to_a_players_variable():
    problem = RESTATEMENTS["start_equal_to_a_players_variable"]().read()
    assert list(problem.leader.constant) == [False, True]
    assert list(value_at(problem, problem.start, u=[np.nan, 0.3])) == [0.3, 0]


def test_free_final_time():
    problem = RESTATEMENTS["free_final_time"]().read()
    assert (problem.leader.lower[1], problem.leader.upper[1]) == (1, 1.2)
    for point in random_points(problem):
        expected = 2 * point.u[1] * np.array([point.x[1], point.u[0] + point.w[0]])
        np.testing.assert_allclose(value_at(problem, problem.rate, **vars(point)), expected)


STARTS = [
    start_by_constraints,
    start_by_coupled_constraints,
    start_by_list_rule,
    start_equal_to_a_param,
]
BOUNDS = [
    bounds_by_domain,
    bounds_by_ranged_constraint,
    bounds_by_two_constraints,
    bounds_set_afterwards,
    bounds_through_a_defined_variable,
]


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(
    ode=st.sampled_from(sorted(ODES)),
    edits=st.tuples(
        st.sampled_from(STARTS),
        st.sampled_from(BOUNDS),
        st.sampled_from([objective_by_rule, objective_through_a_scalar]),
    ).flatmap(st.permutations),
    interior=st.sets(st.sampled_from([0.1, 0.5, 1, 4 / 3, 1.999])),
    factor=st.floats(1e-6, 1e6),
    last=st.sampled_from([None, discretised_by_legendre, inactive_and_unused_parts]),
)
def test_random_respelling(ode, edits, interior, factor, last):
    points = (0, *sorted(interior), 2)
    m = speed_limit_model("position", "speed", "start", "bounds", "distance", points=points)
    m.position = pyo.Constraint(m.t, rule=lambda m, t: factor * (m.v[t] - m.dp[t]) == 0)
    m.speed = pyo.Constraint(m.t, rule=ODES[ode])
    for edit in edits:
        edit(m)
    # Discretising leaves the new points without the bounds that were set afterwards.
    edited = bounds_by_domain in edits or bounds_set_afterwards in edits
    if last and not (edited and last is discretised_by_legendre):
        last(m)
    assert_speed_limit_game(play(m).read())
