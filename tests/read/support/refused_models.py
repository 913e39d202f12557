"""Models that are no game. `REFUSALS` holds these, and the refused edits."""

import math
from itertools import pairwise

import numpy as np
import pyomo.environ as pyo
from pyomo import dae, gdp

from pyomo_stackelberg.read.model import size_limits
from tests.read.support.refused_edits import REFUSALS, refused
from tests.read.support.speed_limit_game import push, speed_limit_model

Skip = pyo.Constraint.Skip


def refused_row(name, rule, message, *without):
    def edit(m):
        m.row = pyo.Constraint(m.t, rule=rule)

    REFUSALS[name] = edit, message, without, (0, 2)


def refused_wind(name, wind, message):
    refused_row(name, lambda m, t: m.dv[t] == push(m, t) + wind(m, t), message, "speed")


def refused_objective(name, rule, message):
    def edit(m):
        m.cost = pyo.Objective(rule=rule)

    REFUSALS[name] = edit, message, ("distance",), (0, 2)


def refused_players(name, arguments, message):
    REFUSALS[name] = arguments, message, (), (0, 1, 2)


refused_players("stray_input", lambda m: {"leader": []}, "brake is neither.*leader=")
refused_players("both_players", lambda m: {"leader": [m.brake, m.throttle]}, "throttle.*both")
refused_players("state_as_input", lambda m: {"leader": [m.brake, m.v]}, r"v is .* state.*v\[0\]")
refused_players("one_instant", lambda m: {"leader": m.brake[1]}, r"brake\[1\].*whole of brake")
refused_players("fixed_start", lambda m: {"leader": [m.brake, m.p[0]]}, r"p\[0\] is fixed.*Unfix")
refused_players("row_as_input", lambda m: {"leader": m.speed}, r"speed\[0\] in leader.*Pass Vars")
refused_players("name_as_input", lambda m: {"follower": "throttle"}, "follower takes Vars")
refused_players("other_model", lambda m: {"leader": OTHER.brake}, "brake.*another model")
refused_players(
    "part_of_a_rule", lambda m: {"follower_constraints": m.speed_limit[1]}, "part of speed_limit"
)
OTHER = speed_limit_model()

refused_wind("abs", lambda m, t: abs(m.v[t]), "row applies abs to v.*smooth")
refused_wind("floor", lambda m, t: pyo.floor(m.v[t]), "row applies floor to v")
refused_wind("expr_if", lambda m, t: pyo.Expr_if(m.v[t] >= 0, 1, 2), "row applies Expr_if.* to v")
refused_wind("nan", lambda m, t: math.nan if 1 < t < 1.1 else 0, "row .*NaN")
refused_wind("infinity", lambda m, t: m.p[t] * math.inf, "row .*infinite")
refused_wind("pole", lambda m, t: 1 / (t - 0.77777), "row .*without bound near t = 0.7777")
refused_wind(
    "table", lambda m, t: {0: 1, 2: 3}[t], "row cannot be evaluated.*KeyError.*interpolate"
)
refused_wind("table_with_default", lambda m, t: {0: 1, 2: 3}.get(t, 0), r"row\[2\] differs")
refused_wind("future", lambda m, t: m.p[2], "row uses p at another time.*couples two times")
refused_wind("input_at_start", lambda m, t: m.brake[0], r"row uses brake\[0\].*couples two times")
refused_wind("neighbour", lambda m, t: m.p[m.t.prev(t)] if t else 0, "row .*couples two times")
refused_wind("history", lambda m, t: sum(m.p[s] for s in m.t if s <= t), r"row\[2\] is a sum")
refused_wind("sum", lambda m, t: sum(m.p[:]), "row uses p .*Integral")
refused_wind("rounded", lambda m, t: round(math.sin(t), 8), "row .*tiny steps")
refused_wind("too_many_jumps", lambda m, t: int(1e5 * t) % 2, "row .*2,000 polynomial pieces")
refused_row(
    "implicit",
    lambda m, t: m.dv[t] ** 3 == push(m, t),
    "row cannot be solved at the start: from dv = 0",
    "speed",
)
refused_row("singular", lambda m, t: (t - 1) * m.dv[t] == push(m, t), "row .*singular", "speed")
refused_row(
    "ode_on_a_part", lambda m, t: m.dv[t] == 1 if t < 1 else Skip, "row .*part.*dv", "speed"
)
refused_row("path_equality", lambda m, t: m.p[t] == m.v[t], "equality row defines no variable")
refused_row("second_ode", lambda m, t: m.dv[t] == m.brake[t], "equality row defines no variable")
refused_row("broken_at_start", lambda m, t: m.p[t] >= 1 - t, "initial state breaks row")
refused_row("empty_input_set", lambda m, t: m.throttle[t] >= t, "throttle leave it no value")
refused_row("only_at_points", lambda m, t: m.p[t] <= 1 if t in (0, 2) else Skip, "row has a row")
refused_row("one_sided", lambda m, t: m.throttle[t] <= 1, "throttle has no lower bound", "bounds")
refused_row(
    "bounded_on_a_part",
    lambda m, t: m.throttle[t] ** 2 <= 1 if t < 1 else Skip,
    "throttle has no upper bound",
    "bounds",
)
refused_objective(
    "sum_of_states", lambda m: sum(m.p[t] ** 2 for t in m.t), "cost is a sum.*Integral"
)
refused_objective("weighted_sum", lambda m: sum(t * m.p[t] for t in m.t), "cost is a sum")
refused_objective("sum_of_a_slice", lambda m: pyo.sqrt(1 + sum(m.p[:])), "cost is a sum")
refused_objective("input_at_the_end", lambda m: m.dv[2], "cost depends on the input brake")


@refused("state v has no ODE.*dv", "speed")
def no_ode(m):
    pass


@refused(r"no initial condition.*v\[0\].fix.*only a guess", "start")
def assigned_start(m):
    m.p[0].fix(0)
    m.v[0] = 0


@refused(r"nothing determines v\[0\]\. link couples it.*v\[0\].fix\(\).*only a guess", "start")
def assigned_start_that_defines_a_scalar(m):
    m.y = pyo.Var()
    m.p[0].fix(0)
    m.v[0] = 0
    m.link = pyo.Constraint(expr=m.y == m.v[0])


@refused(r"nothing determines p\[0\], v\[0\]\. link couples them", "start")
def assigned_start_that_defines_a_scalar_with_a_guess(m):
    m.y = pyo.Var(initialize=3)
    m.v[0].value = 0.25
    m.link = pyo.Constraint(expr=m.y == m.v[0] ** 2)


@refused(r"no initial condition.*cycle couples it", "start")
def periodic(m):
    m.p[0].fix(0)
    m.cycle = pyo.Constraint(expr=m.v[0] == m.v[2])


@refused("offset is neither", "start")
def start_from_a_stray_scalar(m):
    m.offset = pyo.Var()
    m.p[0].fix(0)
    m.start = pyo.Constraint(expr=m.v[0] == m.offset)


@refused(r"(again|v\[0\]) cannot hold.*0.001")
def starts_that_disagree(m):
    m.again = pyo.Constraint(expr=m.v[0] == 1e-3)


@refused("initial state breaks upper bound of p")
def start_outside_a_bound(m):
    m.p.setub(-1e-7)


@refused(r"throttle has no upper bound.*bounds=", "bounds")
def unbounded_follower(m):
    pass


@refused(r"brake\[0\], brake\[2\] have the domain Binary.*integer")
def integer_input(m):
    m.brake.domain = pyo.Binary


@refused(r"several ContinuousSets \(t, z\), and only time may.*wrt=m.z")
def coordinate_that_is_not_discretised(m):
    m.z = dae.ContinuousSet(bounds=(0, 1))
    m.y = pyo.Var(m.t, m.z)


@refused("different ends: t from 0 to 2, z from 0 to 1")
def two_horizons(m):
    m.z = dae.ContinuousSet(bounds=(0, 1))
    m.y = pyo.Var(m.z)


@refused("kernel is indexed by more than one")
def time_twice(m):
    m.kernel = pyo.Var(m.t, m.t)


@refused("row is indexed by a set made from t.*Skip")
def set_made_from_time(m):
    m.row = pyo.Constraint(m.t - [0], rule=lambda m, t: m.p[t] <= 1)


@refused("equation second cannot be solved at the start: from b = 0")
def nonlinear_loop(m):
    m.a, m.b = pyo.Var(m.t), pyo.Var(m.t)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.a[t] == pyo.sin(m.b[t]))
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.b[t] == m.a[t] + m.v[t])


@refused("algebraic loop first, second cannot be solved.*singular")
def singular_loop(m):
    m.a, m.b = pyo.Var(m.t), pyo.Var(m.t)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.a[t] == m.b[t])
    m.second = pyo.Constraint(m.t, rule=lambda m, t: 2 * m.b[t] == 2 * m.a[t])


@refused(r"terminal equality fixed value of p\[2\] holds p, which the follower moves.*inequality")
def terminal_equality(m):
    m.p[2].fix(1)


@refused("choice is of type Disjunct")
def unknown_component(m):
    m.choice = gdp.Disjunct()


@refused("row applies the external function drag to v")
def external_function(m):
    m.drag = pyo.ExternalFunction(math.erf)
    m.row = pyo.Constraint(m.t, rule=lambda m, t: m.drag(m.v[t]) <= 1)


@refused(r"Several objectives are active \(distance, other\)")
def two_objectives(m):
    m.other = pyo.Objective(expr=m.v[2])


@refused("ddv is a higher derivative, and v has no initial slope", "speed", "dv")
def second_derivative_without_a_slope(m):
    m.ddv = dae.DerivativeVar(m.v, wrt=(m.t, m.t))


@refused("row uses the Integral total at each time")
def integral_along_the_path(m):
    m.total = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: m.v[t])
    m.row = pyo.Constraint(m.t, rule=lambda m, t: m.p[t] <= m.total)


@refused("final is defined by a state at one time and used at all times")
def final_value_along_the_path(m):
    m.final = pyo.Var()
    m.link = pyo.Constraint(expr=m.final == m.p[2])
    m.row = pyo.Constraint(m.t, rule=lambda m, t: m.p[t] <= m.final)


@refused(r"b\[:\] builds b\[:\].row only between the points")
def row_that_blocks_hold_only_inside(m):
    @m.Block(m.t)
    def b(b, t):
        if 0.5 < t < 1.5:
            b.row = pyo.Constraint(expr=m.p[t] <= 1)


@refused(r"does not build b\[:\].y at every time")
def blocks_filled_in_a_loop(m):
    m.b = pyo.Block(m.t)
    for t in m.t:
        m.b[t].y = pyo.Var()


@refused("adds rows to rows")
def block_rule_with_a_side_effect(m):
    m.rows = pyo.ConstraintList()
    m.b = pyo.Block(m.t, rule=lambda b, t: m.rows.add(m.p[t] <= 1) and None)


@refused("Reference borrowed brings in speed_limit")
def reference_to_another_model(m):
    m.borrowed = pyo.Reference(OTHER.speed_limit[:])


@refused("more than 200 states.*200 from x")
def too_many_states(m):
    m.x = pyo.Var(range(size_limits.MAX_STATES), m.t)
    m.dx = dae.DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.x.index_set(), rule=lambda m, i, t: m.dx[i, t] == 1)


@refused("more than 200 states.*209 from the times .* rows use p", points=np.linspace(0, 2, 211))
def too_many_sampled_states(m):
    m.bend = pyo.Constraint(expr=sum(m.p[a] * m.p[b] for a, b in pairwise(m.t)) <= 1)


@refused("more than 10,000 variables and constraints.* from y")
def too_many_rows(m):
    m.y = pyo.Var(range(size_limits.MAX_ROWS))
