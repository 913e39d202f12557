"""Three trucks follow a vehicle that may brake hard, while their radio link comes and goes.

This is verification: there is no leader and no objective, only gaps that must stay safe. The
data are those of the ARCH-COMP benchmark PLAD01, from the examples of CORA and
ReachabilityAnalysis.jl.
"""

import pyomo.environ as pyo
from pyomo import dae

import pyomo_stackelberg as ps

# The controllers of the three trucks, as coefficients of x1 to x9.
GAINS = {
    3: (1.6050, 4.8680, -3.5754, -0.8198, 0.4270, -0.0450, -0.1942, 0.3626, -0.0946),
    6: (0.8718, 3.8140, -0.0754, 1.1936, 3.6258, -3.2396, -0.5950, 0.1294, -0.0796),
    9: (0.7132, 3.5730, -0.0964, 0.8472, 3.2568, -0.0876, 1.2726, 3.0720, -3.1356),
}


def build(x1: float = -27.4, x4: float = -24.75, x7: float = -9.6) -> ps.Game:
    """The arguments are the least spacing errors, in metres, that are to be proved."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(initialize=[0, 5, 10, 15, 20])
    m.x = pyo.Var(range(1, 10), m.t)  # each truck's spacing error, its rate, and acceleration
    m.dx = dae.DerivativeVar(m.x)
    m.braking = pyo.Var(m.t, bounds=(-9, 1))

    @m.Constraint(range(1, 10), m.t)
    def ode(m: pyo.ConcreteModel, i: int, t: float) -> object:
        if i % 3 == 1:
            return m.dx[i, t] == m.x[i + 1, t]
        if i % 3 == 2:
            ahead = m.braking[t] if i == 2 else m.x[i - 2, t]
            return m.dx[i, t] == ahead - m.x[i + 1, t]
        connected = t < 5 or 10 <= t < 15
        heard = range(1, 10) if connected or i == 9 else range(i - 2, i + 1)
        return m.dx[i, t] == sum(GAINS[i][j - 1] * m.x[j, t] for j in heard)

    least = {1: x1, 4: x4, 7: x7}
    m.safe = pyo.Constraint(list(least), m.t, rule=lambda m, i, t: m.x[i, t] >= least[i])
    m.x[:, 0].fix(0)
    return ps.Game(m, follower=[m.braking])
