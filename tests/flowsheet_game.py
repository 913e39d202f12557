"""A linear game written as a flowsheet is: in blocks, with holdups, units and Expressions."""

import math

import pyomo.environ as pyo
from pyomo import dae

import pyomo_stackelberg as ps

UNITS = pyo.units
JOULE = UNITS.kg * UNITS.m**2 / UNITS.s**2
CAPACITY = 1000.0


def _vessel(m, unit):
    def properties(b, t):
        b.temperature = pyo.Var(units=UNITS.K, bounds=(250, 400))
        b.excess = pyo.Expression(expr=b.temperature - 300 * UNITS.K)

    unit.control_volume = cv = pyo.Block()
    cv.properties_out = pyo.Block(m.t, rule=properties)
    cv.energy_holdup, cv.holdup = pyo.Var(m.t, units=JOULE), pyo.Var(m.t)
    cv.heating = dae.DerivativeVar(cv.energy_holdup, units=JOULE / UNITS.s)
    cv.filling = dae.DerivativeVar(cv.holdup)
    cv.full = pyo.Constraint(m.t, rule=lambda b, t: b.filling[t] == 0)
    cv.caloric = pyo.Constraint(
        m.t, rule=lambda b, t: b.energy_holdup[t] == CAPACITY * b.properties_out[t].excess
    )
    cv.holdup[0].fix(1)
    cv.properties_out[0].temperature.fix(300)


def plant():
    """Three vessels, each with T' = (heat + gust) / 1000. Only the first two get the gust."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 2))
    m.fs = fs = pyo.Block()
    fs.heat = pyo.Var(m.t, bounds=(0, 4000), units=JOULE / UNITS.s)
    fs.gust = pyo.Var(m.t, bounds=(-500, 500))
    for name, share, gust in (("reactor", 1, 1), ("jacket", 0.5, 1), ("store", 0.1, 0)):
        fs.add_component(name, unit := pyo.Block())
        _vessel(m, unit)
        unit.balance = pyo.Constraint(
            m.t,
            rule=lambda b, t, share=share, gust=gust: (
                b.control_volume.heating[t] == share * fs.heat[t] + gust * fs.gust[t]
            ),
        )
    reactor, jacket = (each.control_volume.properties_out for each in (fs.reactor, fs.jacket))
    fs.too_hot = pyo.Constraint(m.t, rule=lambda _, t: jacket[t].temperature <= 303)
    m.warmth = pyo.Objective(expr=reactor[2].temperature, sense=pyo.maximize)

    m.weight, m.table = (
        pyo.Param(initialize=2, mutable=True),
        pyo.Param(m.t, initialize={0: 1, 2: 3}),
    )
    m.spare = pyo.Var(m.t)
    rules = {
        "weighed": lambda m, t: m.weight * reactor[t].excess,
        "rise": lambda m, t: reactor[t].temperature - reactor[0].temperature,
        "error": lambda m, t: reactor[t].excess - pyo.sin(3 * t),
        "sampled": lambda m, t: reactor[t].excess - math.sin(3 * t),
        "kinked": lambda m, t: abs(reactor[t].excess),
        "tabled": lambda m, t: m.table[t] * reactor[t].excess,
        "tabled_too": lambda m, t: m.table[t] + reactor[t].excess,
        "edited": lambda m, t: reactor[t].excess,
        "idle": lambda m, t: 2 * m.spare[t],
        "windowed": lambda m, t: reactor[t].excess if t > 1 else pyo.Expression.Skip,
    }
    for name, rule in rules.items():
        m.add_component(name, pyo.Expression(m.t, rule=rule))
    for t in m.t:
        m.edited[t] = 2 * reactor[t].excess
    m.final = pyo.Expression(expr=3 * reactor[2].excess)
    return ps.Game(m, fs.heat, fs.gust)


def heated(game, heat=2000):
    """Under this heat the reactor is at 300 + (2 +- 0.5) t, and the jacket reaches 303."""
    return ps.evaluate(game, {"fs.heat": heat - 1e-3}, method="alternating", nfe=4)
