"""The speed limit game, written in the ways that people write it.

Each table maps a name to a builder of a Game. `SPELLINGS` all read as exactly that game.
`RESTATEMENTS` have its value too (negated if maximised), but other expressions.
"""

import pyomo.environ as pyo
from pyomo import dae

from pyomo_stackelberg.read import Game
from tests.read.support.layout_spellings import LAYOUTS
from tests.read.support.speed_limit_game import ODES, play, push, speed_limit_model, with_speed

SPELLINGS = dict(LAYOUTS)
RESTATEMENTS = {}


def respelling(*without, table=SPELLINGS):
    """Registers a function that completes the clean model, and may return a Game of its own."""

    def register(edit):
        def build():
            m = speed_limit_model(*without)
            return edit(m) or play(m)

        table[edit.__name__] = build
        return edit

    return register


SPELLINGS["clean"] = lambda: play(speed_limit_model())
SPELLINGS["more_points"] = lambda: play(speed_limit_model(points=(0, 0.5, 1, 2)))

SPELLINGS |= {name: lambda rule=rule: with_speed(rule) for name, rule in ODES.items()}


@respelling("speed", table=RESTATEMENTS)
def state_dependent_mass(m):
    m.mass = pyo.Expression(m.t, rule=lambda m, t: 2 + pyo.sin(m.p[t]))
    return with_speed(lambda m, t: m.mass[t] * m.dv[t] == m.mass[t] * push(m, t), m)


@respelling("speed", table=RESTATEMENTS)
def mass_in_each_term(m):
    def rule(m, t):
        mass = (1 + t) * (1 + m.p[t] ** 2)
        return mass * m.dv[t] - mass * m.brake[t] == mass * m.throttle[t]

    return with_speed(rule, m)


@respelling("position", "speed")
def mass_matrix(m):
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.dp[t] + m.dv[t] == m.v[t] + push(m, t))
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.dp[t] - m.dv[t] == m.v[t] - push(m, t))


@respelling()
def deactivated_at_start(m):
    m.position[0].deactivate()
    m.speed[0].deactivate()


@respelling("speed")
def skipped_within_a_tolerance(m):
    def rule(m, t):
        return pyo.Constraint.Skip if abs(t) < 1e-9 else m.dv[t] == push(m, t)

    return with_speed(rule, m)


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


@respelling("start")
def start_by_constraints(m):
    m.p_start, m.v_start = pyo.Constraint(expr=m.p[0] == 0), pyo.Constraint(expr=2 * m.v[0] == 0)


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
    m.most = pyo.Constraint(m.t, rule=lambda m, t: m.throttle[t] <= 1)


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


def rule_filled_in_a_loop():
    m = speed_limit_model("speed_limit", points=(0, 1, 2))
    m.speed_limit = pyo.ConstraintList()
    for t in m.t:
        m.speed_limit.add(m.v[t] <= 0.5)
    return play(m)


SPELLINGS["rule_filled_in_a_loop"] = rule_filled_in_a_loop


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


SPELLINGS["cloned"] = lambda: play(speed_limit_model().clone())
