"""An enzyme network with seven nonlinear states, verified over a long horizon.

The follower picks the initial state from a box, and nothing else. The model is Laub and
Loomis's, a common reachability benchmark. The start and the limits are those of
ReachabilityAnalysis.jl's example, which has 1.6 for the 1.5 in the last equation.
"""

import pyomo.environ as pyo
from pyomo import dae

import pyomo_stackelberg as ps

START = (1.2, 1.05, 1.5, 2.4, 1.0, 0.1, 0.45)


def build(radius: float = 0.05, ceiling: float = 4.5) -> ps.Game:
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 20))
    m.i = pyo.RangeSet(7)
    m.x = pyo.Var(m.i, m.t)
    m.dx = dae.DerivativeVar(m.x)

    @m.Constraint(m.i, m.t)
    def ode(m: pyo.ConcreteModel, i: int, t: float) -> object:
        x1, x2, x3, x4, x5, x6, x7 = (m.x[j, t] for j in m.i)
        rates = (
            1.4 * x3 - 0.9 * x1,
            2.5 * x5 - 1.5 * x2,
            0.6 * x7 - 0.8 * x2 * x3,
            2 - 1.3 * x3 * x4,
            0.7 * x1 - x4 * x5,
            0.3 * x1 - 3.1 * x6,
            1.8 * x6 - 1.5 * x2 * x7,
        )
        return m.dx[i, t] == rates[i - 1]

    m.box = pyo.Constraint(m.i, rule=lambda m, i: (-radius, m.x[i, 0] - START[i - 1], radius))
    m.safe = pyo.Constraint(m.t, rule=lambda m, t: m.x[4, t] <= ceiling)
    return ps.Game(m, follower=[m.x[i, 0] for i in m.i])
