"""Robust control problems from elsewhere, each as plain data that any solver can be given.

The reactors and the three discs are examples of do-mpc, open loop over one prediction horizon,
with the stage cost as an integral and no penalty on moves.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import pyomo.environ as pyo
from pyomo import dae

import pyomo_stackelberg as ps

from .published import Range, Writer


@dataclass(frozen=True)
class ControlProblem:
    """The cost is the integral of `stage` over `step`, plus `stage` at the end."""

    horizon: float
    start: Mapping[str, float]
    rates: Callable[[Any, SimpleNamespace], Sequence[Any]]
    """From a library of functions, and all variables by name."""
    stage: Callable[[SimpleNamespace], Any]
    step: float
    controls: Mapping[str, Range]
    constants: Mapping[str, Range] = field(default_factory=dict)
    ranges: Mapping[str, tuple[float | None, float | None]] = field(default_factory=dict)

    def game(self) -> ps.Game:
        writer = Writer(
            [self.horizon],
            self.start,
            lambda s: self.rates(pyo, s),
            self.constants,
            **self.controls,
        )
        m = writer.m
        for name, (low, high) in self.ranges.items():
            m.component(name).setlb(low)
            m.component(name).setub(high)
        m.running = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: self.stage(writer.at(t)))
        m.cost = pyo.Objective(expr=m.running / self.step + self.stage(writer.at(self.horizon)))
        return ps.Game(m, *([*map(m.component, each)] for each in (self.controls, self.constants)))


def _cstr_rates(lib: Any, s: SimpleNamespace) -> Sequence[Any]:
    kelvin = s.TR + 273.15
    rate = 1.287e12 * lib.exp(-9758.3 / kelvin)
    made, lost = s.beta * rate * s.Ca, rate * s.Cb
    paired = 9.043e9 * lib.exp(-s.alpha * 8560 / kelvin) * s.Ca**2
    cooling = 4032 * 0.215 * (s.TR - s.TK)
    heat = 11 * lost + 41.85 * paired - 4.2 * made - cooling / 10.01
    return (
        s.F * (5.1 - s.Ca) - made - paired,
        made - lost - s.F * s.Cb,
        heat / (0.9342 * 3.01) + s.F * (130 - s.TR),
        (s.Q + cooling) / 10,
    )


def _batch_rates(lib: Any, s: SimpleNamespace) -> Sequence[Any]:
    growth, dilution = 0.02 * s.X * s.S / (0.05 + s.S + s.S**2 / 5), s.feed / s.V
    uptake = growth / s.Yx + 0.004 * s.X / 1.2
    return (
        growth - dilution * s.X,
        dilution * (s.Sin - s.S) - uptake,
        0.004 * s.X - dilution * s.P,
        s.feed,
    )


def _disc_rates(lib: Any, s: SimpleNamespace) -> Sequence[Any]:
    angles, speeds = (s.m1, s.p1, s.p2, s.p3, s.m2), (s.w1, s.w2, s.w3)
    springs, frictions = (2.697e-3, 2.66e-3, 3.05e-3, 2.86e-3), (6.78e-5, 8.01e-5, 8.82e-5)
    torques = [spring * (angles[k + 1] - angles[k]) for k, spring in enumerate(springs)]
    spins = (
        (torques[k + 1] - torques[k] - frictions[k] * speeds[k]) / inertia
        for k, inertia in enumerate((s.J1, s.J2, 2.25e-4))
    )
    return (*speeds, *spins, 100 * (s.set1 - s.m1), 100 * (s.set2 - s.m2))


_TURN = -2 * math.pi, 2 * math.pi
_HALF_TURNS = {"p1": 1, "p2": 1, "p3": -1.5, "w1": 1, "w2": -1, "w3": 1, "m1": 0, "m2": 0}
_LINKS = 15


def _chain_rates(lib: Any, s: SimpleNamespace) -> Sequence[Any]:
    angles, speeds = ([getattr(s, f"{kind}{k}") for k in range(_LINKS)] for kind in "pv")
    ends = [s.left, *angles, s.right]
    pulls = (4 * (ends[k] - 2 * ends[k + 1] + ends[k + 2]) for k in range(_LINKS))
    spins = (pull - lib.sin(p) - v / 10 for pull, p, v in zip(pulls, angles, speeds, strict=True))
    return (*speeds, *spins)


PROBLEMS = {
    "CSTR": ControlProblem(
        0.1,
        {"Ca": 0.8, "Cb": 0.5, "TR": 134.14, "TK": 130.0},
        _cstr_rates,
        lambda s: (s.Cb - 0.6) ** 2,
        0.005,
        {"F": (5, 100), "Q": (-8500, 0)},
        {"alpha": (0.95, 1.05), "beta": (0.9, 1.1)},
        {"Ca": (0.1, 2), "Cb": (0.1, 2), "TR": (50, 140), "TK": (50, 140)},
    ),
    "batch reactor": ControlProblem(
        20,
        {"X": 1.0, "S": 0.5, "P": 0.0, "V": 120.0},
        _batch_rates,
        lambda s: -s.P,
        1.0,
        {"feed": (0, 0.2)},
        {"Yx": (0.3, 0.5), "Sin": (180, 220)},
        {"X": (0, 3.7), "S": (-0.01, None), "P": (0, 3), "V": (0, None)},
    ),
    "three discs": ControlProblem(
        2,
        {name: math.pi * turns for name, turns in _HALF_TURNS.items()},
        _disc_rates,
        lambda s: s.p1**2 + s.p2**2 + s.p3**2,
        0.1,
        {"set1": _TURN, "set2": _TURN},
        dict.fromkeys(("J1", "J2"), (0.9 * 2.25e-4, 1.1 * 2.25e-4)),
        dict.fromkeys(("p1", "p2", "p3"), _TURN),
    ),
    "15 pendulums, no follower": ControlProblem(
        8,
        {f"p{k}": math.sin(k / 2) for k in range(_LINKS)} | {f"v{k}": 0.0 for k in range(_LINKS)},
        _chain_rates,
        lambda s: sum(getattr(s, f"p{k}") ** 2 for k in range(_LINKS)),
        1.0,
        {"left": (-1, 1), "right": (-1, 1)},
        ranges={f"v{k}": (-2, 2) for k in range(_LINKS)},
    ),
}
