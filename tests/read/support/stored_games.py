"""Games whose `game` sections, as release 0.1.0 wrote them, are in `format_1/`."""

import math

import pyomo.environ as pyo

from pyomo_stackelberg.read import Game
from tests.read.support.speed_limit_game import push, speed_limit_model

Skip = pyo.Constraint.Skip


def harbour(closes=1.5, drag=1e-30, gust=1.2, late=1e-16, level=1e-15):
    """Windows of both players, a fading tail, a narrow gust and tiny numbers."""
    m = speed_limit_model("speed")
    m.speed = pyo.Constraint(
        m.t,
        rule=lambda m, t: (
            m.dv[t]
            == push(m, t)
            + pyo.exp(-(((t - gust) / 1e-3) ** 2))
            - drag * m.v[t] ** 3
            + (0.1 if t < 1 else late) * m.p[t]
        ),
    )
    m.gate = pyo.Constraint(
        m.t, rule=lambda m, t: 1e-15 * m.p[t] <= level * (2 + t) if 0.5 <= t <= closes else Skip
    )
    m.calm = pyo.Constraint(m.t, rule=lambda m, t: m.throttle[t] <= 0.5 if t % 1 > 0.75 else Skip)
    m.idle = pyo.Constraint(m.t, rule=lambda m, t: m.brake[t] == 0 if t < 0.25 else Skip)
    m.fade = pyo.Constraint(m.t, rule=lambda m, t: m.brake[t] >= -0.4 * math.exp(-12 * t))
    return Game(m, m.brake, m.throttle, m.speed_limit)
