"""A real `ipopt` executable where IDAES would put it. Run these with `make test-executable`."""

import re

import pyomo.environ as pyo
import pytest

import pyomo_stackelberg as ps
from pyomo_stackelberg.ipopt import Nlp, SolverError, Termination, find_ipopt
from pyomo_stackelberg.ipopt.idaes import idaes_location
from pyomo_stackelberg.models import paper, pendulum, spring_chain
from tests import games
from tests.ipopt.ipopt_support import disc, long_valley


def test_it_is_found_unasked():
    route = find_ipopt(None)
    assert (route.kind, route.version()[:8]) == ("idaes", "Ipopt 3.")


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_values_and_duals_match_the_closed_form(sense):
    m = disc()
    m.cost.sense, m.dual = sense, pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert pyo.check_optimal_termination(ps.solve_nlp(m, solver="idaes"))
    assert (m.x.value, m.dual[m.disc]) == pytest.approx((-sense, -sense / 2), abs=1e-5)


@pytest.mark.parametrize(
    ("build", "method"),
    [
        *((each.build, "auto") for each in (paper, pendulum, spring_chain)),
        (games.trap, "simultaneous"),
    ],
)
def test_both_routes_give_the_same_value(build, method):
    real, embedded = (ps.solve(build(), method=method, solver=each) for each in ("idaes", "casadi"))
    assert "IDAES" in real.solver
    assert (real.certified, real.converged, real.method) == (True, True, embedded.method)
    assert real.value == pytest.approx(embedded.value, abs=1e-6)


def test_pyomos_own_interface_solves_a_transcribed_model_without_options():
    model = ps.transcribe(game := games.speed_limit(False), nfe=5)
    pyo.TransformationFactory("dae.collocation").apply_to(model, nfe=5, ncp=3)
    model.gentle = pyo.Constraint(model.t, rule=lambda m, t: m.strategy["u", t] >= -0.25)
    solver = pyo.SolverFactory("ipopt", executable=str(idaes_location()))
    assert pyo.check_optimal_termination(solver.solve(model))
    assert 1.5 - 1e-6 <= ps.evaluate(game, model).value <= 1.52


def test_an_undefined_derivative_is_one_failed_solve():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0.0)
    m.cost = pyo.Objective(expr=(m.x**2) ** 0.75 + m.x)
    assert Nlp(m, find_ipopt("idaes")).solve(None).termination is Termination.FAILED


def test_the_search_goes_on_where_a_root_has_no_derivative(caplog):
    """The leader is best idle, which leaves h up to 0.9 / e**2 above its target."""
    odes = {"h": lambda s: pyo.sqrt(s.head) + s.w - s.h}
    game = games.make(
        2, odes, [1], {"head": (0, 1)}, {"w": (-0.1, 0.1)}, lambda s: (s.h - 0.1) ** 2
    )
    exact = (0.9 * pyo.exp(-2)) ** 2
    caplog.set_level("DEBUG", "pyomo_stackelberg.ipopt")
    assert exact - 1e-9 <= ps.solve(game, solver="idaes").value <= 2 * exact
    assert re.search("Invalid number|can't evaluate|Unknown Error", caplog.text)  # by version


def test_the_configuration_of_idaes_reaches_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert ps.solve_nlp(long_valley(300), solver="idaes").solver.iterations == 200
    (tmp_path / "idaes.conf").write_text('{"ipopt": {"options": {"max_iter": 7}}}')
    assert ps.solve_nlp(long_valley(300), solver="idaes").solver.iterations == 7
    (tmp_path / "idaes.conf").write_text('{"default_solver": "ipopt_v2"}')
    with pytest.raises(SolverError, match=r"(?is)ma57|hsl"):  # this build has MUMPS alone
        ps.solve_nlp(disc(), solver="idaes")


@pytest.mark.parametrize(("name", "setting"), [("no_such_option", 1), ("mumps_pivot_order", 99)])
def test_a_bad_option_is_named(name, setting):
    with pytest.raises(SolverError, match=name):
        ps.solve_nlp(disc(), solver="idaes", solver_options={name: setting})
