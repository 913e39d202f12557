"""One game, written in the ways that people write it.

The game is p' = v, v' = brake + throttle + wind(t) from rest over [0, 2]. The leader brakes within
0.5 and minimises p(2). The follower has a throttle within 1 and keeps v <= 0.5. Without wind the
value is 0.75.

`SPELLINGS` all read as exactly that game without wind, with two states. `RESTATEMENTS` have the
value 0.75 too (-0.75 if maximised), but other expressions. Each maps a name to a builder of a Game.
"""

import tempfile
from pathlib import Path

import pyomo.environ as pyo
from pyomo import dae

from pyomo_stackelberg.read import Game

VALUE = 0.75
SPELLINGS = {}
RESTATEMENTS = {}


def speed_limit_model(*without, points=(0, 2)):
    """The clean model, less the components or parts named."""
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(initialize=points)
    m.p, m.v = pyo.Var(m.t), pyo.Var(m.t)
    m.dp, m.dv = dae.DerivativeVar(m.p), dae.DerivativeVar(m.v)
    m.brake = pyo.Var(m.t, bounds=(-0.5, 0.5))
    m.throttle = pyo.Var(m.t, bounds=None if "bounds" in without else (-1, 1))
    m.position = pyo.Constraint(m.t, rule=lambda m, t: m.dp[t] == m.v[t])
    m.speed = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == push(m, t))
    m.speed_limit = pyo.Constraint(m.t, rule=lambda m, t: m.v[t] <= 0.5)
    m.distance = pyo.Objective(expr=m.p[2])
    if "start" not in without:
        m.p[0].fix(0)
        m.v[0].fix(0)
    for name in without:
        m.del_component(name)
    return m


def push(m, t):
    return m.brake[t] + m.throttle[t]


def play(m):
    return Game(m, leader=[m.brake], follower=[m.throttle], follower_constraints=[m.speed_limit])


def respelling(*without, table=SPELLINGS):
    """Registers a function that completes the clean model, and may return a Game of its own."""

    def register(edit):
        def build():
            m = speed_limit_model(*without)
            return edit(m) or play(m)

        table[edit.__name__] = build
        return edit

    return register


def spelling(build):
    SPELLINGS[build.__name__] = build
    return build


def with_speed(rule, m=None):
    m = m or speed_limit_model("speed")
    m.speed = pyo.Constraint(m.t, rule=rule)
    return play(m)


SPELLINGS["clean"] = lambda: play(speed_limit_model())
SPELLINGS["more_points"] = lambda: play(speed_limit_model(points=(0, 0.5, 1, 2)))

ODES = {
    "reversed": lambda m, t: push(m, t) == m.dv[t],
    "residual": lambda m, t: push(m, t) - m.dv[t] == 0,
    "as_tuple": lambda m, t: (m.dv[t] - push(m, t), 0),
    "ranged_equality": lambda m, t: (0, m.dv[t] - push(m, t), 0),
    "constant_mass": lambda m, t: 3 * m.dv[t] == 3 * push(m, t),
    "inside_sum": lambda m, t: 2 * m.v[t] + m.dv[t] - push(m, t) == 2 * m.v[t],
    "two_derivatives": lambda m, t: m.dv[t] + 2 * m.dp[t] == push(m, t) + 2 * m.v[t],
    "skipped_at_start": lambda m, t: pyo.Constraint.Skip if t == 0 else m.dv[t] == push(m, t),
    "skipped_by_order": lambda m, t: (
        m.dv[t] == push(m, t) if t > m.t.first() else pyo.Constraint.Skip
    ),
    "other_at_start": lambda m, t: m.dv[t] == (0 if t == 0 else push(m, t)),
    "start_returned": lambda m, t: m.v[t] == 0 if t == 0 else m.dv[t] == push(m, t),
}
SPELLINGS |= {name: lambda rule=rule: with_speed(rule) for name, rule in ODES.items()}


@respelling("speed", table=RESTATEMENTS)
def state_dependent_mass(m):
    m.mass = pyo.Expression(m.t, rule=lambda m, t: 2 + pyo.sin(m.p[t]))
    return with_speed(lambda m, t: m.mass[t] * m.dv[t] == m.mass[t] * push(m, t), m)


@respelling("position", "speed")
def mass_matrix(m):
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.dp[t] + m.dv[t] == m.v[t] + push(m, t))
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.dp[t] - m.dv[t] == m.v[t] - push(m, t))


@respelling()
def deactivated_at_start(m):
    m.position[0].deactivate()
    m.speed[0].deactivate()


@respelling("speed")
def closure_over_the_model(model):
    model.gain = pyo.Var(initialize=1)
    model.gain.fix()
    return with_speed(lambda _, t: model.dv[t] == model.gain * push(model, t), model)


@respelling("speed")
def two_phases(m):
    def phase(applies):
        return lambda m, t: m.dv[t] == push(m, t) if applies(t) else pyo.Constraint.Skip

    m.early = pyo.Constraint(m.t, rule=phase(lambda t: t < 1))
    m.late = pyo.Constraint(m.t, rule=phase(lambda t: t >= 1))


def _second_order(declare):
    m = speed_limit_model("position", "speed", "speed_limit", "start", "dv", "v")
    m.acceleration = declare(m)
    m.speed = pyo.Constraint(m.t, rule=lambda m, t: m.acceleration[t] == push(m, t))
    m.speed_limit = pyo.Constraint(m.t, rule=lambda m, t: m.dp[t] <= 0.5)
    m.p[0].fix(0)
    m.dp[0].fix(0)
    return play(m)


@spelling
def derivative_of_a_derivative():
    return _second_order(lambda m: dae.DerivativeVar(m.dp))


@spelling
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


SPELLINGS["index_then_time"] = lambda: _indexed([1, 2])
SPELLINGS["time_then_index"] = lambda: _indexed([1, 2], time_first=True)
SPELLINGS["string_indices"] = lambda: _indexed(["far, away", "fast"])
SPELLINGS["time_after_tuples"] = lambda: _indexed([("car", 1), ("car", 2)])


@spelling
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


@spelling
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


@respelling("start")
def start_by_constraints(m):
    m.p_start, m.v_start = pyo.Constraint(expr=m.p[0] == 0), pyo.Constraint(expr=0 == 2 * m.v[0])


@respelling("start")
def start_by_coupled_constraints(m):
    m.total = pyo.Constraint(expr=m.p[0] + m.v[0] == 0)
    m.gap = pyo.Constraint(expr=m.p[0] == 2 * m.v[0])


@respelling("start")
def start_by_list_rule(m):
    def rows(m):
        yield m.p[0] == 0
        yield m.v[m.t.first()] == 0
        yield pyo.ConstraintList.End

    m.start = pyo.ConstraintList(rule=rows)


@respelling("start", table=RESTATEMENTS)
def start_listed_with_terminal_rows(m):
    m.ends = pyo.ConstraintList()
    for row in (m.p[0] == 0, m.p[2] <= 10, m.v[0] == 0):
        m.ends.add(row)


@respelling("start")
def start_equal_to_a_param(m):
    m.rest = pyo.Param(initialize=0, mutable=True)
    m.start = pyo.Constraint([0, 1], rule=lambda m, i: (m.p, m.v)[i][0] == m.rest)


@respelling("start", table=RESTATEMENTS)
def start_equal_to_a_players_variable(m):
    m.head_start = pyo.Var(bounds=(0, 1))
    m.start = pyo.Constraint(expr=m.p[0] == m.head_start)
    m.v[0].fix(0)
    return Game(m, [m.brake, m.head_start], m.throttle, m.speed_limit)


@respelling()
def duplicates_that_agree(m):
    m.again = pyo.Constraint(expr=m.p[0] + 0.3 == 0.1 + 0.2)
    m.position_again = pyo.Constraint(m.t, rule=lambda m, t: 0.1 * m.dp[t] == m.v[t] / 10)


@respelling("bounds")
def bounds_by_domain(m):
    m.throttle.domain = pyo.RangeSet(-1, 1, 0)


@respelling("throttle", "speed")
def bounds_by_rule_and_param(m):
    m.power = pyo.Param(initialize=1, mutable=True)
    m.throttle = pyo.Var(m.t, bounds=lambda m, t: (-m.power, 1 + 0 * t))
    return with_speed(ODES["reversed"], m)


@respelling("bounds")
def bounds_set_afterwards(m):
    m.throttle.setlb(-1)
    for t in m.t:
        m.throttle[t].setub(1)


@respelling("bounds")
def bounds_by_two_constraints(m):
    m.least = pyo.Constraint(m.t, rule=lambda m, t: 2 * m.throttle[t] >= -2)
    m.most = pyo.Constraint(m.t, rule=lambda m, t: 1 >= m.throttle[t])


@respelling("bounds")
def bounds_by_ranged_constraint(m):
    m.range = pyo.Constraint(m.t, rule=lambda m, t: pyo.inequality(-1, m.throttle[t], 1))


@respelling("bounds")
def bounds_through_a_defined_variable(m):
    m.power = pyo.Var(m.t, bounds=(-3, 3))
    m.engine = pyo.Constraint(m.t, rule=lambda m, t: m.power[t] == 3 * m.throttle[t])


@respelling("speed_limit")
def rule_as_a_states_bound(m):
    m.v.setub(0.5)
    return Game(m, m.brake, m.throttle, m.v)


@respelling("speed_limit")
def rule_as_a_derivatives_bound(m):
    m.dp[:].setub(0.5)
    return Game(m, m.brake, m.throttle, m.dp)


@spelling
def rule_filled_in_a_loop():
    m = speed_limit_model("speed_limit", points=(0, 1, 2))
    m.speed_limit = pyo.ConstraintList()
    for t in m.t:
        m.speed_limit.add(m.v[t] <= 0.5)
    return play(m)


@respelling("speed")
def expressions(m):
    m.one = pyo.Expression(expr=1)
    m.part = pyo.Expression([0, 1], m.t, rule=lambda m, i, t: (m.brake, m.throttle)[i][t])
    m.force = pyo.Expression(m.t, rule=lambda m, t: m.one * sum(m.part[:, t]))
    return with_speed(lambda m, t: m.dv[t] == m.force[t], m)


@respelling("speed")
def chain_of_defined_variables(m):
    m.a, m.b = pyo.Var(m.t), pyo.Var(m.t)
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.b[t] - m.brake[t] == m.a[t] / 2)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.a[t] == 2 * m.throttle[t])
    return with_speed(lambda m, t: m.dv[t] == m.b[t], m)


@respelling()
def inactive_and_unused_parts(m):
    m.unused = pyo.Var(m.t, bounds=(0, 1))
    m.dbrake = dae.DerivativeVar(m.brake)
    m.off = pyo.Constraint(m.t, rule=lambda m, t: m.p[t] <= -1)
    m.off[:].deactivate()
    m.spare = pyo.Block()
    m.spare.row = pyo.Constraint(expr=m.p[2] == 7)
    m.spare.deactivate()
    m.other = pyo.Objective(expr=m.v[2])
    m.other.deactivate()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)


@respelling("distance")
def objective_by_rule(m):
    m.distance = pyo.Objective(rule=lambda m: m.p[m.t.last()] - m.p[m.t.first()])


@respelling("distance")
def objective_through_a_scalar(m):
    m.cost = pyo.Var()
    m.bill = pyo.Constraint(expr=m.cost == m.p[2])
    m.distance = pyo.Objective(expr=m.cost)


@respelling("distance", table=RESTATEMENTS)
def maximised(m):
    m.distance = pyo.Objective(expr=-m.p[2], sense=pyo.maximize)


@respelling("distance", table=RESTATEMENTS)
def integral(m):
    m.travelled = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.v[t])
    m.distance = pyo.Objective(expr=m.travelled)


@respelling("distance", table=RESTATEMENTS)
def cost_state(m):
    m.cost = pyo.Var(m.t)
    m.dcost = dae.DerivativeVar(m.cost)
    m.running = pyo.Constraint(m.t, rule=lambda m, t: m.dcost[t] == m.v[t])
    m.cost[0].fix(0)
    m.distance = pyo.Objective(expr=m.cost[2])


@respelling("position", "speed", table=RESTATEMENTS)
def free_final_time(m):
    m.stretch = pyo.Var(bounds=(1, 1.2))
    m.position = pyo.Constraint(m.t, rule=lambda m, t: m.dp[t] == m.stretch * m.v[t])
    m.speed = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == m.stretch * push(m, t))
    return Game(m, [m.brake, m.stretch], m.throttle, m.speed_limit)


def rescaled(duration=1.0, length=1.0, start=0.0):
    """The game with these units of time and length. Its value is 0.75 times `length`."""
    speed, acceleration = length / duration, length / duration**2
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(start, start + 2 * duration))
    m.p, m.v = pyo.Var(m.t), pyo.Var(m.t)
    m.dp, m.dv = dae.DerivativeVar(m.p), dae.DerivativeVar(m.v)
    m.brake = pyo.Var(m.t, bounds=(-0.5 * acceleration, 0.5 * acceleration))
    m.throttle = pyo.Var(m.t, bounds=(-acceleration, acceleration))
    m.position = pyo.Constraint(m.t, rule=lambda m, t: m.dp[t] == m.v[t])
    m.speed_limit = pyo.Constraint(m.t, rule=lambda m, t: m.v[t] <= 0.5 * speed)
    m.distance = pyo.Objective(expr=m.p[m.t.last()])
    m.p[start].fix(0)
    m.v[start].fix(0)
    return with_speed(ODES["reversed"], m)


SPELLINGS["later_start"] = lambda: rescaled(start=5.0)


@spelling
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


@spelling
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


@respelling()
def discretised_by_radau(m):
    collocation = pyo.TransformationFactory("dae.collocation")
    collocation.apply_to(m, nfe=4, ncp=3)
    collocation.reduce_collocation_points(m, var=m.brake, ncp=1, contset=m.t)


@respelling()
def discretised_by_legendre(m):
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=3, scheme="LAGRANGE-LEGENDRE")


@respelling()
def discretised_by_differences(m):
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=7, scheme="FORWARD")


@spelling
def cloned():
    return play(speed_limit_model().clone())
