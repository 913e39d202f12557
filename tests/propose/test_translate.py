"""CasADi expressions as Pyomo ones."""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables

from pyomo_stackelberg.propose.translate import Translation


def test_pieces_that_data_switch_off_leave_the_expression():
    pieces, switches = ca.SX.sym("u", 50), ca.SX.sym("d", 50)
    m = pyo.ConcreteModel()
    m.u = pyo.Var(range(50), initialize=lambda _, k: k)
    translation = Translation([pieces, switches], ca.sin(ca.dot(pieces, switches)))
    (value,) = translation(m.u.values(), np.eye(50)[7])
    assert [each.name for each in identify_variables(value)] == ["u[7]"]
    assert pyo.value(value) == np.sin(7)
