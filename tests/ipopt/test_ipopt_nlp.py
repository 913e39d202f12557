import math

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae

from pyomo_stackelberg.ipopt import Nlp, SolverError, Termination, find_ipopt
from pyomo_stackelberg.propose.translate import Translation
from tests.ipopt.ipopt_support import disc


def near(expected):
    return pytest.approx(expected, abs=1e-6)


def test_a_solve_loads_the_optimum_and_prints_nothing(route, capfd):
    m = disc()
    outcome = Nlp(m, route).solve(None)
    assert outcome.converged and outcome.acceptable
    assert not outcome.infeasible and not outcome.timed_out
    assert outcome.iterations > 0
    assert (m.x.value, m.y.value, outcome.objective) == near((-1, -1, -2))
    assert capfd.readouterr() == ("", "")


def test_tee_shows_the_log(route, capfd):
    Nlp(disc(), route, tee=True).solve(None)
    assert "Number of Iterations" in capfd.readouterr().out


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_multipliers_match_the_closed_form(route, sense):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5), initialize=0)
    m.upper = pyo.Constraint(expr=m.x[0] - 1 <= 0)
    m.lower = pyo.Constraint(expr=m.x[1] >= 5)
    m.equal = pyo.Constraint(expr=2 * m.x[2] == 2)
    m.ranged = pyo.Constraint(expr=pyo.inequality(-1, m.x[3] ** 3 + m.x[3], 2))
    m.slack = pyo.Constraint(expr=m.x[4] <= 10)
    m.cost = pyo.Objective(expr=sense * sum((x - 3) ** 2 for x in m.x.values()), sense=sense)
    outcome = Nlp(m, route).solve(None)
    assert outcome.objective == near(sense * 16)
    rows = [m.slack, m.upper, m.lower, m.equal, m.ranged]
    assert outcome.multipliers(rows) == near([0, 4, -4, 2, 1])
    assert outcome.multipliers([]).shape == (0,)


@pytest.mark.parametrize("fixed", [False, True])
def test_each_solve_reads_the_parameters_again(route, fixed):
    m = disc()
    m.a, m.b, m.size = parameters = [pyo.Var(initialize=1) for _ in range(3)]
    m.a.fixed = fixed
    m.cost.expr = m.a * m.x + m.b * m.y + m.size
    m.disc.set_value((m.x**2 + m.y**2) / m.size <= m.size)
    nlp = Nlp(m, route, parameters=parameters)
    outcomes = []
    for m.a.value, m.b.value, m.size.value in [(3, 4, 1), (0, -2, 3)]:
        outcomes.append(nlp.solve(None))
    assert [outcome.objective for outcome in outcomes] == near([-4, -3])
    assert [outcome.multipliers([m.disc])[0] for outcome in outcomes] == near([2.5, 1])
    assert (m.a.value, m.a.fixed, m.b.fixed) == (0, fixed, False)


def test_parameters_as_the_ends_of_a_range(route):
    m = disc()
    m.low = pyo.Var(initialize=0)
    m.band = pyo.Constraint(expr=pyo.inequality(m.low, m.x, m.low + 1))
    nlp = Nlp(m, route, parameters=[m.low])
    for m.low.value in (0, 1):
        nlp.solve(None)
        assert m.x.value == near(m.low.value)


def test_a_parameter_needs_a_value(route):
    m = disc()
    m.weight = pyo.Var()
    with pytest.raises(ValueError, match="weight"):
        Nlp(m, route, parameters=[m.weight]).solve(None)


def test_each_solve_reads_the_bounds_again_and_honours_them(route):
    m = disc()
    nlp = Nlp(m, route)
    for lower, upper, expected in [(0, 1, 0), (1, 1, 1), (None, None, -1)]:
        m.x.bounds = (lower, upper)
        assert nlp.solve(None).converged
        assert m.x.value == near(expected)
        assert lower is None or m.x.value >= lower
    m.x.bounds = (1, 0)
    outcome = nlp.solve(None)
    assert outcome.infeasible and "bound of x" in outcome.message


def test_each_solve_starts_from_the_current_values(route):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.cost = pyo.Objective(expr=(m.x**2 - 1) ** 2)
    nlp = Nlp(m, route)
    for side in (-1, 1):
        m.x.value = 2 * side
        nlp.solve(None)
        assert m.x.value == near(side)


def test_rows_that_become_constant(route):
    m = disc()
    m.on, m.limit = pyo.Var(initialize=0), pyo.Var(initialize=0)
    m.known = pyo.Var()
    m.known.fix(1)
    m.cut = pyo.Constraint(expr=-m.on * m.x <= 0)
    m.tie = pyo.Constraint(expr=m.on * (m.y + 0.5) == 0)
    m.check = pyo.Constraint(expr=m.limit <= 0)
    m.always = pyo.Constraint(expr=m.known == 1)
    rows = [m.cut, m.tie, m.check, m.always]
    nlp = Nlp(m, route, parameters=[m.on, m.limit])
    outcome = nlp.solve(None)
    assert outcome.objective == near(-2)
    assert outcome.multipliers(rows).tolist() == [0, 0, 0, 0]
    m.on.value = 1
    assert nlp.solve(None).multipliers(rows) == near([1, -1, 0, 0])
    m.limit.value = 1
    outcome = nlp.solve(None)
    assert outcome.infeasible and "check" in outcome.message


def test_a_model_without_free_variables(route):
    m = disc()
    m.x.fix(1)
    m.y.fix(0.5)
    outcome = Nlp(m, route).solve(None)
    assert outcome.converged and outcome.objective == 1.5


def test_a_model_without_an_objective(route):
    m = disc()
    m.cost.deactivate()
    m.x.value = 5
    assert Nlp(m, route).solve(None).converged
    assert m.x.value**2 + m.y.value**2 <= 2


def test_a_collocated_control_problem(route):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.x, m.effort, m.u = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
    m.dx, m.deffort = dae.DerivativeVar(m.x), dae.DerivativeVar(m.effort)
    m.motion = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    m.work = pyo.Constraint(m.t, rule=lambda m, t: m.deffort[t] == m.x[t] ** 2 + m.u[t] ** 2)
    m.x[0].fix(1)
    m.effort[0].fix(0)
    m.cost = pyo.Objective(expr=m.effort[1])
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=10, ncp=3)
    assert Nlp(m, route).solve(None).objective == near(math.tanh(1))


def test_mu_target_keeps_multipliers_off_zero(route):
    m = disc()
    m.far = pyo.Constraint(expr=m.x <= 1)
    options = {"mu_target": 1e-3, "mu_init": 1, "bound_relax_factor": 0, "bound_push": 0.1}
    outcome = Nlp(m, route, options=options).solve(None)
    assert outcome.multipliers([m.far])[0] == pytest.approx(1e-3 / 2, rel=0.01)


@pytest.mark.parametrize(
    "limit", [{"max_iter": 1}, {"OF_max_iter": "1"}, {"max_iter": np.float64(1)}]
)
def test_the_last_iterate_is_loaded_at_the_iteration_limit(route, limit):
    m = disc()
    outcome = Nlp(m, route, options=limit).solve(None)
    assert outcome.termination is Termination.ITERATION_LIMIT
    assert outcome.iterations == 1 and not outcome.acceptable
    assert m.x.value != 0.3
    assert outcome.objective == near(m.x.value + m.y.value)


def test_the_acceptable_level_is_not_convergence(route):
    options = {"tol": 1e-30, "acceptable_iter": 1, "acceptable_tol": 1e-3}
    outcome = Nlp(disc(), route, options=options).solve(None)
    assert outcome.acceptable and not outcome.converged


def test_an_infeasible_model(route):
    m = disc()
    m.x.setlb(3)
    outcome = Nlp(m, route).solve(None)
    assert outcome.infeasible and not outcome.acceptable


def test_nan_is_neither_loaded_nor_printed(route, capfd):
    m = disc()
    m.cost.expr = pyo.log(m.x - 5)
    outcome = Nlp(m, route).solve(None)
    assert outcome.termination is Termination.FAILED
    assert np.isfinite([m.x.value, m.y.value, *outcome.multipliers([m.disc])]).all()
    assert capfd.readouterr() == ("", "")


def test_more_equations_than_variables_prints_nothing(route, capfd):
    m = disc()
    m.rows = pyo.Constraint([1, 2, 3], rule=lambda m, i: m.x + i * m.y**2 == i**2)
    assert not Nlp(m, route).solve(None).acceptable
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "setting"),
    [("tolerance", 1), ("tol", -1), ("tol", "small"), ("tol", None), ("option_file_name", "a")],
)
def test_a_bad_option_is_named(route, name, setting, capfd):
    with pytest.raises(SolverError, match=name):
        Nlp(disc(), route, options={name: setting}).solve(None)
    assert capfd.readouterr() == ("", "")


def test_a_stray_options_file_is_not_read(route, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("max_iter 0\n")
    assert Nlp(disc(), route).solve(None).converged


def test_what_ipopt_cannot_honour_is_refused():
    m = disc()
    m.second = pyo.Objective(expr=m.x)
    with pytest.raises(SolverError, match="cost, second"):
        Nlp(m, find_ipopt("casadi"))
    m.second.deactivate()
    m.flag = pyo.BooleanVar()
    m.logic = pyo.LogicalConstraint(expr=~m.flag)
    with pytest.raises(SolverError, match="logic"):
        Nlp(m, find_ipopt("casadi"))


def test_a_deep_formula_is_handed_over_without_being_written_out(route):
    """A turn by 45 degrees, 80 times over, has a tree of 2**80 nodes and changes nothing."""
    m, (x, y) = pyo.ConcreteModel(), (ca.SX.sym(name) for name in "xy")
    a, b = x, y
    for _ in range(80):
        a, b = (a + b) / 2**0.5, (b - a) / 2**0.5
    m.x, m.y = pyo.Var(initialize=0.0), pyo.Var(initialize=0.0)
    row, cost = Translation([x, y], ca.vertcat(a, (b - 3) ** 2 + a))([m.x, m.y])
    m.row, m.cost = pyo.Constraint(expr=row == 2), pyo.Objective(expr=cost)
    outcome = Nlp(m, route).solve(None)
    assert (m.x.value, m.y.value, outcome.objective) == pytest.approx((2, 3, 2))
