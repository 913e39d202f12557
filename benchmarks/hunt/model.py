"""Writes a known game as a Pyomo model, in its own units."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import pyomo.environ as pyo
from pyomo import dae

import pyomo_stackelberg as ps

from .games import KnownGame


def build(known: KnownGame) -> ps.Game:
    plant, units = known.plant, known.units
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, plant.horizon * units["t"]))
    end, players = m.t.last(), {**plant.leader, **plant.follower}
    for name, (low, high) in players.items():
        index = () if name in plant.constants else (m.t,)
        m.add_component(name, pyo.Var(*index, bounds=(low * units[name], high * units[name])))
    uncertain_starts = _add_states(m, known)

    def point(t: Any) -> SimpleNamespace:
        values = {
            name: m.component(name)[None if name in plant.constants else t] / units[name]
            for name in (*plant.start, *players)
        }
        return SimpleNamespace(t=t / units["t"], exp=pyo.exp, **values)

    def ode(m: Any, name: str, t: Any) -> Any:
        rate = plant.rates(point(t))[list(plant.start).index(name)]
        return m.component(f"d{name}")[t] == units[name] / units["t"] * rate

    def limit(m: Any, t: Any) -> Any:
        if plant.window and not plant.window[0] * units["t"] <= t <= plant.window[1] * units["t"]:
            return pyo.Constraint.Skip
        return units["limit"] * plant.output(point(t)) <= units["limit"] * known.limit

    def rule(m: Any, t: Any) -> Any:
        return units["rule"] * plant.rule(point(t)) <= 0

    def constraint(row: Any, at_end: bool) -> Any:
        return pyo.Constraint(expr=row(m, end)) if at_end else pyo.Constraint(m.t, rule=row)

    m.ode = pyo.Constraint(list(plant.start), m.t, rule=ode)
    m.limit = constraint(limit, at_end=plant.window is None)
    if plant.rule:
        m.legal = constraint(rule, plant.rule_at_end)
    if known.sense:
        m.payoff = pyo.Objective(
            expr=known.sense * units["payoff"] * plant.output(point(end)),
            sense=pyo.minimize if known.sense > 0 else pyo.maximize,
        )
    return ps.Game(
        m,
        leader=[m.component(name) for name in plant.leader],
        follower=[m.component(name) for name in plant.follower] + uncertain_starts,
        follower_constraints=[m.legal] if plant.rule else [],
    )


def _add_states(m: Any, known: KnownGame) -> list[Any]:
    """Returns the initial values that the follower chooses."""
    plant, uncertain = known.plant, []
    for name, start in plant.start.items():
        unit = known.units[name]
        state = pyo.Var(m.t, bounds=(0 if name in plant.nonnegative else None, None))
        m.add_component(name, state)
        m.add_component(f"d{name}", dae.DerivativeVar(state))
        if isinstance(start, tuple):
            state[0].bounds = (start[0] * unit, start[1] * unit)
            uncertain.append(state[0])
        else:
            state[0].fix(start * unit)
        if name in plant.targets:
            arrival = state[m.t.last()] == plant.targets[name] * unit
            m.add_component(f"target_{name}", pyo.Constraint(expr=arrival))
    return uncertain


def given_strategy(known: KnownGame) -> dict[str, Any]:
    """The plant's strategy in the model's units."""

    def convert(value: Any, unit: float) -> Any:
        return (lambda t: unit * value(t / known.units["t"])) if callable(value) else unit * value

    return {name: convert(value, known.units[name]) for name, value in known.plant.strategy.items()}
