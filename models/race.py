"""A two-car race. The leader starts ahead, and the follower has the stronger engine.

Each car must stay on the track: one such constraint is the leader's, the other the follower's.
The rule against collisions binds both, so it is a follower constraint: the follower, who knows
the leader's line, must keep clear of it, and the leader must leave it a way to do so.
"""

import pyomo.environ as pyo
from pyomo import dae

import pyomo_stackelberg as ps

CARS = ("leader", "follower")


def build() -> ps.Game:
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 3))
    m.along, m.across, m.speed = (pyo.Var(CARS, m.t) for _ in range(3))
    m.dalong, m.dacross = dae.DerivativeVar(m.along), dae.DerivativeVar(m.across)
    m.dspeed = dae.DerivativeVar(m.speed)
    engine = {"leader": 0.5, "follower": 0.7}
    m.throttle = pyo.Var(CARS, m.t, bounds=lambda m, car, t: (0, engine[car]))
    m.steer = pyo.Var(CARS, m.t, bounds=(-0.1, 0.1))

    @m.Constraint(CARS, m.t)
    def drag(m: pyo.ConcreteModel, car: str, t: float) -> object:
        return m.dspeed[car, t] == m.throttle[car, t] - 0.1 * m.speed[car, t] ** 2

    m.drive = pyo.Constraint(CARS, m.t, rule=lambda m, c, t: m.dalong[c, t] == m.speed[c, t])
    m.drift = pyo.Constraint(CARS, m.t, rule=lambda m, c, t: m.dacross[c, t] == m.steer[c, t])
    m.track = pyo.Constraint(CARS, m.t, rule=lambda m, c, t: (-0.2, m.across[c, t], 0.2))

    @m.Constraint(m.t)
    def no_collision(m: pyo.ConcreteModel, t: float) -> object:
        ahead, aside = (x["leader", t] - x["follower", t] for x in (m.along, m.across))
        return ahead**2 + aside**2 >= 0.6**2

    for car, start in zip(CARS, (1.2, 0), strict=True):
        m.along[car, 0].fix(start)
        m.across[car, 0].fix(0)
        m.speed[car, 0].fix(2)
    m.lead = pyo.Objective(expr=m.along["leader", 3] - m.along["follower", 3], sense=pyo.maximize)
    return ps.Game(
        m,
        leader=[m.throttle["leader", :], m.steer["leader", :]],
        follower=[m.throttle["follower", :], m.steer["follower", :]],
        follower_constraints=[m.track["follower", :], m.no_collision],
    )
