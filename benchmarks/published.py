"""Other people's problems, and oscillators with strong followers.

The data of Van der Pol, Lorenz and production-destruction are those of the examples in
ReachabilityAnalysis.jl. Those of air3D are from hj_reachability, with a head-on start.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import pyomo.environ as pyo
from pyomo import dae

import pyomo_stackelberg as ps

Range = tuple[float, float]


class Writer:
    """An ODE as a Pyomo model. A start that is a range is the follower's choice."""

    def __init__(
        self,
        times: Sequence[float],
        start: Mapping[str, float | Range],
        rates: Callable[[SimpleNamespace], Sequence[Any]],
        constants: Mapping[str, Range] | None = None,
        **inputs: Range,
    ) -> None:
        self.m = m = pyo.ConcreteModel()
        m.t = dae.ContinuousSet(initialize=[0, *times])
        self._names, self.uncertain = [*start, *inputs], []
        self._constants = {name: pyo.Var(bounds=box) for name, box in (constants or {}).items()}
        for name, constant in self._constants.items():
            m.add_component(name, constant)
        for name in self._names:
            m.add_component(name, pyo.Var(m.t, bounds=inputs.get(name)))
        for name, value in start.items():
            state = m.component(name)
            m.add_component(f"d{name}", dae.DerivativeVar(state))
            if isinstance(value, tuple):
                state[0].bounds = value
                self.uncertain.append(state[0])
            else:
                state[0].fix(value)

        def ode(m: Any, name: str, t: Any) -> Any:
            return m.component(f"d{name}")[t] == rates(self.at(t))[self._names.index(name)]

        m.ode = pyo.Constraint(list(start), m.t, rule=ode)

    def at(self, t: Any) -> SimpleNamespace:
        values = {name: self.m.component(name)[t] for name in self._names}
        return SimpleNamespace(t=t, **values, **self._constants)

    def always(self, row: Callable[[SimpleNamespace], Any]) -> Any:
        return pyo.Constraint(self.m.t, rule=lambda m, t: row(self.at(t)))


FORCES = {
    "pendulum": lambda lib, x, y: -lib.sin(x) - 0.2 * y - 0.5,
    "Van der Pol": lambda lib, x, y: 0.5 * (1 - x**2) * y - x - 0.3,
    "Duffing": lambda lib, x, y: -x - 0.5 * x**3 - 0.3 * y,
}
PUSHED = [
    ("pendulum", 0.4, 3),
    ("pendulum", 1, 3),
    ("pendulum", 0.1, 10),
    ("Van der Pol", 0.2, 2.5),
    ("Van der Pol", 0.4, 2.5),
    ("Duffing", 0.2, 4),
    ("Duffing", 0.4, 4),
]


def pushed_oscillator(name: str, push: float, horizon: float) -> ps.Game:
    """From rest at 1, the follower's force takes it as far as it can."""

    def rates(s: SimpleNamespace) -> list[Any]:
        return [s.y, FORCES[name](pyo, s.x, s.y) + s.w]

    m = Writer([horizon], {"x": 1, "y": 0}, rates, w=(-push, push)).m
    m.reach = pyo.Objective(expr=m.x[horizon])
    return ps.Game(m, follower=[m.w])


def van_der_pol(ceiling: float) -> ps.Game:
    """Simulation reaches y = 2.67868."""
    start = {"x": (1.25, 1.55), "y": (2.35, 2.45)}
    writer = Writer([7], start, lambda s: [s.y, (1 - s.x**2) * s.y - s.x])
    writer.m.ceiling = writer.always(lambda s: s.y <= ceiling)
    return ps.Game(writer.m, follower=writer.uncertain)


def lorenz(ceiling: float) -> ps.Game:
    """The ceiling holds until t = 1.5, and the tube until 10. Simulation reaches x = 19.8254."""

    def rates(s: SimpleNamespace) -> list[Any]:
        return [10 * (s.y - s.x), s.x * (28 - s.z) - s.y, s.x * s.y - 8 / 3 * s.z]

    writer = Writer([1.5, 10], {"x": (0.9, 1.1), "y": 0, "z": 0}, rates)
    skip = pyo.Constraint.Skip
    writer.m.ceiling = writer.always(lambda s: s.x <= ceiling if s.t <= 1.5 else skip)
    return ps.Game(writer.m, follower=writer.uncertain)


def production_destruction() -> ps.Game:
    """With both the start and the rate of decay uncertain."""

    def rates(s: SimpleNamespace) -> list[Any]:
        uptake, decay = s.x * s.y / (1 + s.x), s.a * s.y
        return [-uptake, uptake - decay, decay, 0]

    writer = Writer([100], {"x": (9.5, 10), "y": 0.01, "z": 0.01, "a": (0.296, 0.304)}, rates)
    m = writer.m
    m.positive = pyo.Constraint(["x", "y", "z"], rule=lambda m, name: m.component(name)[100] >= 0)
    return ps.Game(m, follower=writer.uncertain)


def air3d(distance: float = 5) -> ps.Game:
    """The evader turns at the rate `a`, and must keep its distance from the pursuer."""

    def rates(s: SimpleNamespace) -> list[Any]:
        return [-5 + 5 * pyo.cos(s.psi) + s.a * s.y, 5 * pyo.sin(s.psi) - s.a * s.x, s.b - s.a]

    writer = Writer([2.8], {"x": 20, "y": 0, "psi": math.pi}, rates, a=(-1, 1), b=(-1, 1))
    m = writer.m
    m.apart = writer.always(lambda s: s.x**2 + s.y**2 >= distance**2)
    return ps.Game(m, leader=[m.a], follower=[m.b])


AROUND_THE_DISC = 4 - math.sqrt(3) - math.pi / 6


def around_a_disc() -> ps.Game:
    """The follower runs from (-2, 0) at unit speed, and has the unit disc in its way."""
    writer = Writer([4], {"x": -2, "y": 0}, lambda s: [s.vx, s.vy], vx=(-1, 1), vy=(-1, 1))
    m = writer.m
    m.speed = writer.always(lambda s: s.vx**2 + s.vy**2 <= 1)
    m.outside = writer.always(lambda s: s.x**2 + s.y**2 >= 1)
    m.progress = pyo.Objective(expr=m.x[4])
    return ps.Game(m, follower=[m.vx, m.vy], follower_constraints=[m.outside])
