"""A lion chases a man in a circular arena, and has to announce its path.

Each player's velocity lies in a disc, and each must stay in the arena. The wall limits the man's
escape, and the lion's guarantee makes use of that.
"""

from typing import Any

import pyomo.environ as pyo
from pyomo import dae

import pyomo_stackelberg as ps

AXES = ("x", "y")


def squared_length(vector: pyo.Var, t: float) -> Any:
    return sum(vector[axis, t] ** 2 for axis in AXES)


def build() -> ps.Game:
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.lion, m.man, m.chase, m.flight = (pyo.Var(AXES, m.t) for _ in range(4))
    m.dlion, m.dman = dae.DerivativeVar(m.lion), dae.DerivativeVar(m.man)
    m.lion_runs = pyo.Constraint(AXES, m.t, rule=lambda m, i, t: m.dlion[i, t] == m.chase[i, t])
    m.man_runs = pyo.Constraint(AXES, m.t, rule=lambda m, i, t: m.dman[i, t] == m.flight[i, t])

    # A constraint on one player's inputs alone is that player's input set.
    m.lion_speed = pyo.Constraint(m.t, rule=lambda m, t: squared_length(m.chase, t) <= 0.6**2)
    m.man_speed = pyo.Constraint(m.t, rule=lambda m, t: squared_length(m.flight, t) <= 0.6**2)
    m.lion_arena = pyo.Constraint(m.t, rule=lambda m, t: squared_length(m.lion, t) <= 1)
    m.man_arena = pyo.Constraint(m.t, rule=lambda m, t: squared_length(m.man, t) <= 1)

    for axis, lion, man in zip(AXES, (-0.5, -0.3), (0.8, 0.1), strict=True):
        m.lion[axis, 0].fix(lion)
        m.man[axis, 0].fix(man)
    m.squared_distance = pyo.Objective(expr=sum((m.lion[i, 1] - m.man[i, 1]) ** 2 for i in AXES))
    return ps.Game(m, leader=[m.chase], follower=[m.flight], follower_constraints=[m.man_arena])
