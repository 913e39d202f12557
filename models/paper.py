"""The game of Feng, Villanueva and Houska, section 4.1.

The leader pushes x1 down, and the follower pushes x2 up. Both states must stay in a box, which is
the leader's duty. The follower must stay inside an ellipse that turns as time passes.
"""

import math

import numpy as np
import pyomo.environ as pyo
from pyomo import dae

import pyomo_stackelberg as ps

CENTRE = np.array([5 / 50, -71 / 25])
SHAPE = np.array([[802 / 25, 16 / 5], [16 / 5, 802 / 25]])


def build(follower_constraint: bool = True) -> ps.Game:
    """Without the follower's constraint, this is ordinary robust optimal control."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1.5))
    m.x1, m.x2 = pyo.Var(m.t, bounds=(-6, 6)), pyo.Var(m.t, bounds=(-6, 6))
    m.dx1, m.dx2 = dae.DerivativeVar(m.x1), dae.DerivativeVar(m.x2)
    m.u1 = pyo.Var(m.t, bounds=(-1.4, 0))
    m.u2 = pyo.Var(m.t, bounds=(0, 2))

    m.ode1 = pyo.Constraint(m.t, rule=lambda m, t: m.dx1[t] == m.x1[t] + m.x2[t] / 2 + m.u1[t])
    m.ode2 = pyo.Constraint(m.t, rule=lambda m, t: m.dx2[t] == 1.5 * m.x1[t] + m.x2[t] + m.u2[t])
    m.x1[0].fix(0)
    m.x2[0].fix(0)
    m.payoff = pyo.Objective(expr=m.x1[1.5] - m.x2[1.5])

    if not follower_constraint:
        return ps.Game(m, leader=[m.u1], follower=[m.u2])

    (p11, p12), (_, p22) = np.linalg.inv(SHAPE).tolist()

    @m.Constraint(m.t)
    def ellipse(m: pyo.ConcreteModel, t: float) -> object:
        # The paper's R(t) stretches the ellipse and then turns it; this undoes both.
        cos, sin = pyo.cos(math.pi * t / 2), pyo.sin(math.pi * t / 2)
        a = (cos * m.x1[t] + sin * m.x2[t]) / 1.05 - CENTRE[0]
        b = (cos * m.x2[t] - sin * m.x1[t]) / 0.95 - CENTRE[1]
        return p11 * a**2 + 2 * p12 * a * b + p22 * b**2 <= 1

    return ps.Game(m, leader=[m.u1], follower=[m.u2], follower_constraints=[m.ellipse])
