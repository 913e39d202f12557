"""Spellings of the speed limit game that lay the whole model out differently."""

import tempfile
from pathlib import Path

import pyomo.environ as pyo
from pyomo import dae

from pyomo_stackelberg.read import Game
from tests.read.support.speed_limit_game import (
    ODES,
    play,
    push,
    rescaled,
    speed_limit_model,
    with_speed,
)

LAYOUTS = {}


def layout(build):
    LAYOUTS[build.__name__] = build
    return build


def _second_order(declare):
    m = speed_limit_model("position", "speed", "speed_limit", "start", "dv", "v")
    m.acceleration = declare(m)
    m.speed = pyo.Constraint(m.t, rule=lambda m, t: m.acceleration[t] == push(m, t))
    m.speed_limit = pyo.Constraint(m.t, rule=lambda m, t: m.dp[t] <= 0.5)
    m.p[0].fix(0)
    m.dp[0].fix(0)
    return play(m)


@layout
def derivative_of_a_derivative():
    return _second_order(lambda m: dae.DerivativeVar(m.dp))


@layout
def second_derivative():
    return _second_order(lambda m: dae.DerivativeVar(m.p, wrt=(m.t, m.t)))


def _indexed(labels, time_first=False):
    """Both states in one Var, and both inputs in another."""
    m = pyo.ConcreteModel()
    m.t, m.i = dae.ContinuousSet(bounds=(0, 2)), pyo.Set(initialize=labels)
    first, second = labels
    sets = (m.t, m.i) if time_first else (m.i, m.t)

    def at(label, t):
        return (t, label) if time_first else (label, t)

    m.x, m.u = pyo.Var(*sets), pyo.Var(*sets, bounds=(-1, 1))
    m.dx = dae.DerivativeVar(m.x, wrt=m.t)
    m.position = pyo.Constraint(m.t, rule=lambda m, t: m.dx[at(first, t)] == m.x[at(second, t)])
    m.speed = pyo.Constraint(m.t, rule=lambda m, t: m.dx[at(second, t)] == sum(m.u[at(..., t)]))
    m.speed_limit = pyo.Constraint(m.t, rule=lambda m, t: m.x[at(second, t)] <= 0.5)
    m.distance = pyo.Objective(expr=m.x[at(first, 2)])
    for label in labels:
        m.x[at(label, 0)].fix(0)
    brake, throttle = m.u[at(first, slice(None))], m.u[at(second, slice(None))]
    brake.setlb(-0.5)
    brake.setub(0.5)
    return Game(m, brake, pyo.Reference(throttle), m.speed_limit[:])


LAYOUTS["index_then_time"] = lambda: _indexed([1, 2])
LAYOUTS["time_then_index"] = lambda: _indexed([1, 2], time_first=True)
LAYOUTS["string_indices"] = lambda: _indexed(["far, away", "fast"])
LAYOUTS["time_after_tuples"] = lambda: _indexed([("car", 1), ("car", 2)])


@layout
def sub_blocks():
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 2))

    @m.Block([1, 2])
    def integrator(b, _):
        b.x, b.inflow = pyo.Var(m.t), pyo.Var(m.t)
        b.dx = dae.DerivativeVar(b.x)
        b.balance = pyo.Constraint(m.t, rule=lambda b, t: b.dx[t] == b.inflow[t])
        b.x[0].fix(0)

    outer, inner = m.integrator[1], m.integrator[2]
    m.brake, m.throttle = pyo.Var(m.t, bounds=(-0.5, 0.5)), pyo.Var(m.t, bounds=(-1, 1))
    m.link = pyo.Constraint(m.t, rule=lambda m, t: outer.inflow[t] == inner.x[t])
    m.feed = pyo.Constraint(m.t, rule=lambda m, t: inner.inflow[t] == push(m, t))
    m.speed_limit = pyo.Constraint(m.t, rule=lambda m, t: inner.x[t] <= 0.5)
    m.distance = pyo.Objective(expr=outer.x[2])
    return play(m)


@layout
def blocks_indexed_by_time():
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 2))

    @m.Block(m.t)
    def car(b, _):
        b.p, b.v, b.force = pyo.Var(), pyo.Var(), pyo.Var()
        b.brake, b.throttle = pyo.Var(bounds=(-0.5, 0.5)), pyo.Var(bounds=(-1, 1))
        b.forces = pyo.Constraint(expr=b.force == b.brake + b.throttle)
        b.speed_limit = pyo.Constraint(expr=b.v <= 0.5)

    m.p, m.v = pyo.Reference(m.car[:].p), pyo.Reference(m.car[:].v)
    m.dp, m.dv = dae.DerivativeVar(m.p), dae.DerivativeVar(m.v)
    m.position = pyo.Constraint(m.t, rule=lambda m, t: m.dp[t] == m.v[t])
    m.speed = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == m.car[t].force)
    m.car[0].p.fix(0)
    m.v[0].fix(0)
    m.distance = pyo.Objective(expr=m.car[2].p)
    return Game(m, m.car[:].brake, m.car[:].throttle, m.car[:].speed_limit)


LAYOUTS["later_start"] = lambda: rescaled(start=5.0)


@layout
def with_units():
    units = pyo.units
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 2))
    m.p, m.v = pyo.Var(m.t, units=units.m), pyo.Var(m.t, units=units.m / units.s)
    m.dp = dae.DerivativeVar(m.p, units=units.m / units.s)
    m.dv = dae.DerivativeVar(m.v, units=units.m / units.s**2)
    m.brake = pyo.Var(m.t, bounds=(-0.5, 0.5), units=units.m / units.s**2)
    m.throttle = pyo.Var(m.t, bounds=(-1, 1), units=units.m / units.s**2)
    m.top = pyo.Param(initialize=1.8, units=units.km / units.hour)
    top = units.convert(m.top, units.m / units.s)
    m.position = pyo.Constraint(m.t, rule=lambda m, t: m.dp[t] == m.v[t])
    m.speed_limit = pyo.Constraint(m.t, rule=lambda m, t: m.v[t] <= top)
    m.distance = pyo.Objective(expr=m.p[2])
    m.p[0].fix(0 * units.km)
    m.v[0].fix(0)
    return with_speed(ODES["reversed"], m)


@layout
def abstract_with_data_file():
    m = pyo.AbstractModel()
    m.t, m.top = dae.ContinuousSet(), pyo.Param()
    m.p, m.v = pyo.Var(m.t), pyo.Var(m.t)
    m.dp, m.dv = dae.DerivativeVar(m.p), dae.DerivativeVar(m.v)
    m.brake, m.throttle = pyo.Var(m.t, bounds=(-0.5, 0.5)), pyo.Var(m.t, bounds=(-1, 1))
    m.position = pyo.Constraint(m.t, rule=lambda m, t: m.dp[t] == m.v[t])
    m.speed = pyo.Constraint(m.t, rule=ODES["start_returned"])
    m.speed_limit = pyo.Constraint(m.t, rule=lambda m, t: m.v[t] <= m.top)
    m.start = pyo.Constraint(rule=lambda m: m.p[0] == 0)
    m.distance = pyo.Objective(rule=lambda m: m.p[m.t.last()])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "speed.dat")
        path.write_text("set t := 0 2;\nparam top := 0.5;\n")
        return play(m.create_instance(str(path)))
