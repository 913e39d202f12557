import pyomo.environ as pyo
import pytest
from pyomo import dae

from pyomo_stackelberg.ipopt import SolverError, find_ipopt, solve_nlp
from tests.ipopt.ipopt_support import POUNCE, disc


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_values_and_duals_are_those_of_pyomos_own_interface(installed, sense):
    m = disc()
    m.cost.sense = sense
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    reference = m.clone()
    pyo.SolverFactory("ipopt", executable=str(POUNCE)).solve(reference)
    results = solve_nlp(m)
    assert pyo.check_optimal_termination(results)
    assert results.solver.name == str(find_ipopt(installed))
    assert m.x.value == pytest.approx(-sense)
    assert m.dual[m.disc] == pytest.approx(-sense / 2)
    assert m.dual[m.disc] == pytest.approx(reference.dual[reference.disc], abs=1e-4)


@pytest.mark.parametrize(
    ("arguments", "condition"),
    [
        ({"solver_options": {"max_iter": 1}}, "maxIterations"),
        ({"solver_options": {"tol": 1e-30, "acceptable_iter": 1}}, "feasible"),
        ({"time_limit": 0}, "maxTimeLimit"),
    ],
)
def test_other_endings_are_not_optimal(arguments, condition):
    results = solve_nlp(disc(), **arguments)
    assert results.solver.termination_condition == condition
    assert not pyo.check_optimal_termination(results)


def test_a_model_that_is_not_discretised_is_refused():
    m = disc()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.z = pyo.Var(m.t)
    m.dz = dae.DerivativeVar(m.z)
    with pytest.raises(SolverError, match="dz is not discretised"):
        solve_nlp(m)


def test_integers_are_refused():
    m = disc()
    m.y.domain = pyo.Integers
    with pytest.raises(SolverError, match="keep y integer"):
        solve_nlp(m)
