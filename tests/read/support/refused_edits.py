"""Models whose time points were edited in ways that do not say what holds between them."""

import pyomo.environ as pyo

REFUSALS = {}


def refused(message, *without, points=(0, 2)):
    """Registers an edit of the clean model. It may return other arguments for the Game."""

    def register(edit):
        REFUSALS[edit.__name__] = edit, message, without, points
        return edit

    return register


@refused("Param wind has values at the points of t.*default=")
def param_table(m):
    m.wind = pyo.Param(m.t, initialize={0: 1, 2: 3})
    m.row = pyo.Constraint(m.t, rule=lambda m, t: m.p[t] <= m.wind[t])


@refused("Param wind has values at the points")
def param_table_beside_a_default(m):
    m.wind = pyo.Param(m.t, initialize={0: 1, 2: 1}, default=5)
    m.row = pyo.Constraint(m.t, rule=lambda m, t: m.p[t] <= m.wind[t])


@refused("row cannot be evaluated.*Give every Param")
def param_without_a_value(m):
    m.top = pyo.Param([1], mutable=True)
    m.row = pyo.Constraint(expr=m.p[2] <= m.top[1])


@refused(r"row\[0\] is not what its rule gives now.*value\(\)")
def stale_row(m):
    m.top = pyo.Param(initialize=1, mutable=True)
    m.row = pyo.Constraint(m.t, rule=lambda m, t: m.p[t] <= pyo.value(m.top))
    m.top = 2


@refused(r"row\[0\] is not what its rule gives now")
def edited_expression(m):
    m.margin = pyo.Expression(m.t, rule=lambda m, t: m.p[t] - 1)
    m.row = pyo.Constraint(m.t, rule=lambda m, t: m.margin[t] <= 0)
    for t in m.t:
        m.margin[t] = m.p[t] - 2


@refused("wind is fixed to different values.*initialize=rule")
def fixed_in_a_loop(m):
    m.wind = pyo.Var(m.t)
    for t in m.t:
        m.wind[t].fix(t)


@refused(r"upper bound of brake\[0\] depends on the input brake")
def input_bounded_at_one_time(m):
    m.brake[0].setub(0)


@refused(r"v\[0\] is fixed to None", "start")
def fixed_without_a_value(m):
    m.v[0].fix()


@refused("upper bound of p was changed at points.*bounds=rule")
def bounds_set_in_a_loop(m):
    for t in m.t:
        m.p[t].setub(1 + t)


@refused("upper bound of y was changed")
def bound_that_may_be_terminal_or_uniform(m):
    m.y = pyo.Var(m.t, bounds=lambda m, t: (None, 1 + t))
    m.y[2].setub(1)


@refused("upper bound of throttle was changed")
def bound_loosened_at_one_time(m):
    m.throttle[2].setub(5)


@refused("upper bound of p was changed")
def bounds_set_before_discretising(m):
    m.p.setub(1)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=5)


@refused(r"speed_limit\[1\] is deactivated.*Skip", points=(0, 1, 2))
def deactivated_inside(m):
    m.speed_limit[1].deactivate()


@refused(r"rows has a row on p at each point of t.*Constraint\(t, rule")
def list_filled_at_two_points(m):
    m.rows = pyo.ConstraintList()
    for t in m.t:
        m.rows.add(m.p[t] <= 1)


@refused("rows has a row on p at each point")
def list_whose_rows_change_shape(m):
    m.rows = pyo.ConstraintList()
    for t in m.t:
        m.rows.add((1 - t) * m.p[t] + t * m.v[t] <= 1)


@refused("rows has a row on p at each point", points=(0, 1, 2))
def list_filled_unevenly(m):
    m.rows = pyo.Constraint(list(m.t), rule=lambda m, t: m.p[t] <= 1 + t)
