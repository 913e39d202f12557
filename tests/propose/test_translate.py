"""CasADi expressions as Pyomo ones."""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import identify_variables

import pyomo_stackelberg as ps
from pyomo_stackelberg.propose.translate import Translation
from tests import games


def test_pieces_that_data_switch_off_leave_the_expression():
    pieces, switches = ca.SX.sym("u", 50), ca.SX.sym("d", 50)
    m = pyo.ConcreteModel()
    m.u = pyo.Var(range(50), initialize=lambda _, k: k)
    translation = Translation([pieces, switches], ca.sin(ca.dot(pieces, switches)))
    (value,) = translation(m.u.values(), np.eye(50)[7])
    assert [each.name for each in identify_variables(value)] == ["u[7]"]
    assert pyo.value(value) == np.sin(7)


@pytest.mark.parametrize("function", [lambda w: 1 / (w + 1), ca.log, ca.sqrt, lambda w: w**0.3])
def test_a_number_outside_the_domain_gives_nan(function):
    u, w = ca.SX.sym("u"), ca.SX.sym("w")
    m = pyo.ConcreteModel()
    m.u = pyo.Var(initialize=2.0)
    translation = Translation([u, w], u + function(w))
    assert np.isnan(translation([m.u], [-1.0])).all()
    assert pyo.value(*translation([m.u], [2.0])) == pytest.approx(2 + function(2.0))


def test_a_rate_that_has_no_value_under_an_idle_follower_gives_a_result():
    odes = {"x": lambda s: s.u + pyo.log(s.w)}
    game = games.make(1, odes, [0], {"u": (-1, 1)}, {"w": (-1, 1)}, lambda s: s.x)
    result = ps.solve(game, nfe=2, starts=1)
    assert result.status is ps.Status.TUBE_DIVERGED and "leaves the domain" in result.message
