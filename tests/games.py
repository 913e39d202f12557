"""Small games with known answers, and a short way to write more."""

import math

import pyomo.environ as pyo
from pyomo import dae

import pyomo_stackelberg as ps


class At:
    """A model's variables at one time, so that a rule reads `s.x + s.u`."""

    def __init__(self, model, time):
        self._model, self.t = model, time

    def __getattr__(self, name):
        variable = self._model.component(name)
        return variable[self.t] if variable.is_indexed() else variable


def make(
    horizon,
    odes,
    start,
    leader=None,
    follower=None,
    payoff=None,
    *,
    limits=None,
    rules=None,
    final_limits=None,
    final_rules=None,
    constants=(),
    running_cost=None,
    sense=pyo.minimize,
):
    """Inputs map names to bounds. The other arguments map names to functions of an `At`."""
    leader, follower = leader or {}, follower or {}
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, horizon))
    for name, bounds in {**leader, **follower}.items():
        m.add_component(name, pyo.Var(*[] if name in constants else [m.t], bounds=bounds))
    for name in odes:
        m.add_component(name, pyo.Var(m.t))
        m.add_component(f"d{name}", dae.DerivativeVar(m.component(name)))

    def over_time(function):
        return lambda m, t: function(At(m, t))

    def ode(name):
        return lambda m, t: m.component(f"d{name}")[t] == odes[name](At(m, t))

    for name, value in zip(odes, start, strict=True):
        m.add_component(f"{name}_ode", pyo.Constraint(m.t, rule=ode(name)))
        value = value(At(m, 0)) if callable(value) else value
        m.add_component(f"{name}_start", pyo.Constraint(expr=m.component(name)[0] == value))
    for name, function in {**(limits or {}), **(rules or {})}.items():
        m.add_component(name, pyo.Constraint(m.t, rule=over_time(function)))
    for name, function in {**(final_limits or {}), **(final_rules or {})}.items():
        m.add_component(name, pyo.Constraint(expr=function(At(m, horizon))))
    if running_cost:
        m.cost = dae.Integral(m.t, wrt=m.t, rule=over_time(running_cost))
    if payoff or running_cost:
        total = (payoff(At(m, horizon)) if payoff else 0) + (m.cost if running_cost else 0)
        m.payoff = pyo.Objective(expr=total, sense=sense)
    return ps.Game(
        m,
        leader=[m.component(name) for name in leader],
        follower=[m.component(name) for name in follower],
        follower_constraints=[
            m.component(name) for name in {**(rules or {}), **(final_rules or {})}
        ],
    )


def speed_limit(rule=True, **extra):
    """Exactly 0.75, or 1 without the rule."""
    odes = {"p": lambda s: s.v, "v": lambda s: s.u + s.w}
    rules = {"speed_limit": lambda s: s.v <= 0.5} if rule else {}
    return make(
        2, odes, [0, 0], {"u": (-0.5, 0.5)}, {"w": (-1, 1)}, lambda s: s.p, rules=rules, **extra
    )


def trap():
    """Exactly -1. Below u = -2 on average, the follower has no legal reply."""
    rules = {"pen": lambda s: s.x**2 <= 1}
    return make(
        1,
        {"x": lambda s: s.u + s.w},
        [0],
        {"u": (-3, 3)},
        {"w": (-1, 1)},
        lambda s: s.x,
        rules=rules,
    )


def funnel(limit=None, squared=False):
    """Exactly 0.2. The follower's reach is min(t, 1.2 - t), which peaks at 0.6."""

    def within(radius):
        if squared:
            return lambda s: s.x**2 <= radius(s.t) ** 2
        return lambda s: pyo.inequality(-radius(s.t), s.x, radius(s.t))

    return make(
        1,
        {"x": lambda s: s.w},
        [0],
        follower={"w": (-1, 1)},
        payoff=lambda s: s.x,
        rules={"funnel": within(lambda t: 0.2 + 3 * (1 - t))},
        limits={"corridor": within(lambda t: limit)} if limit else {},
    )


def fishery():
    odes = {
        "x": lambda s: s.x * (1 - s.y) - 0.4 * s.u * s.x + s.w,
        "y": lambda s: -s.y * (1 - s.x) - 0.2 * s.u * s.y,
    }
    return make(3, odes, [0.5, 0.7], {"u": (0, 1)}, {"w": (-0.02, 0.02)}, lambda s: s.x)


def powerless(follower=True):
    """Exactly tanh 1. It starts on the bounds of both states."""
    odes = {"x1": lambda s: s.u + (s.w if follower else 0), "x2": lambda s: s.x1**2 + s.u**2}
    box = {"box1": lambda s: (0, s.x1, 1), "box2": lambda s: (0, s.x2, 1)}
    idle = {"w": (0, 0)} if follower else {}
    return make(1, odes, [1, 0], {"u": (None, None)}, idle, lambda s: s.x2, limits=box)


def _integrators(**arguments):
    return make(
        1, {"x": lambda s: s.a, "y": lambda s: s.b}, arguments.pop("start", [0, 0]), **arguments
    )


BOX = {"a": (-1, 1), "b": (-1, 1)}
FREE = {"a": (None, None), "b": (None, None)}
UNIT = {"w": (-1, 1)}

# Each is a game and its exact value.
CLOSED_FORMS = {
    "disc of inputs": (
        lambda: _integrators(
            follower=FREE,
            payoff=lambda s: s.x + 2 * s.y,
            rules={"disc": lambda s: s.a**2 + s.b**2 <= 1},
        ),
        math.sqrt(5),
    ),
    "polytope of inputs": (
        lambda: make(
            1,
            {"x": lambda s: s.t * s.a + (1 - s.t) * s.b},
            [0],
            follower={"a": (0, None), "b": (0, None)},
            payoff=lambda s: s.x,
            rules={"simplex": lambda s: s.a + s.b <= 1},
        ),
        0.75,
    ),
    "disc for the leader": (
        lambda: make(
            1,
            {"x": lambda s: s.a + 2 * s.b + s.w},
            [0],
            FREE,
            UNIT,
            lambda s: s.x,
            limits={"disc": lambda s: s.a**2 + s.b**2 <= 1},
        ),
        1 - math.sqrt(5),
    ),
    "quadratic objective with a kink": (
        lambda: make(1, {"x": lambda s: s.u + s.w}, [0.5], {"u": (-2, 2)}, UNIT, lambda s: s.x**2),
        1.0,
    ),
    "distance in a box": (
        lambda: _integrators(follower=BOX, payoff=lambda s: s.x**2 + 2 * s.y**2),
        3.0,
    ),
    "concave objective": (
        lambda: _integrators(follower=BOX, payoff=lambda s: 1 - (s.x - 2) ** 2 - s.y**2),
        0.0,
    ),
    "exponential objective": (
        lambda: make(
            1, {"x": lambda s: s.u + 0.1 * s.w}, [0], {"u": (-1, 1)}, UNIT, lambda s: pyo.exp(s.x)
        ),
        math.exp(-0.9),
    ),
    "maximised": (
        lambda: make(
            1,
            {"x": lambda s: s.u + s.w},
            [0],
            {"u": (0, 3)},
            UNIT,
            lambda s: s.x,
            sense=pyo.maximize,
        ),
        2.0,
    ),
    "active path limit": (
        lambda: make(
            2,
            {"p": lambda s: s.v, "v": lambda s: s.u + 0.1 * s.w},
            [0, 0],
            {"u": (-1.1, 1.1)},
            UNIT,
            lambda s: s.p,
            limits={"slow": lambda s: s.v >= -0.6},
        ),
        -(0.5 * 0.5 / 2 + 1.5 * 0.6) + 0.2 * 2 - 0.025,
    ),
    "terminal limit": (
        lambda: make(
            1,
            {"x": lambda s: s.u + s.w},
            [0],
            {"u": (-3, 3)},
            UNIT,
            lambda s: s.x,
            final_limits={"floor": lambda s: s.x >= -2},
        ),
        0.0,
    ),
    "terminal rule": (
        lambda: make(
            2,
            {"p": lambda s: s.v, "v": lambda s: s.w},
            [0, 0],
            None,
            UNIT,
            lambda s: s.p,
            final_rules={"stop": lambda s: s.v <= 0},
        ),
        1.0,
    ),
    "limit on a derivative": (
        lambda: make(
            1,
            {"x": lambda s: s.u + 0.5 * s.w},
            [0],
            {"u": (-3, 3)},
            UNIT,
            lambda s: s.x,
            limits={"rate": lambda s: s.dx >= -2},
        ),
        -1.0,
    ),
    "rule on state and input": (
        lambda: make(
            1,
            {"x": lambda s: s.w},
            [0],
            None,
            {"w": (-2, 2)},
            lambda s: s.x,
            rules={"tiring": lambda s: s.w + s.x <= 1},
        ),
        1 - math.exp(-1),
    ),
    "running cost": (
        lambda: make(
            1,
            {"x": lambda s: s.u + s.w},
            [0],
            {"u": (None, None)},
            UNIT,
            lambda s: s.x,
            running_cost=lambda s: s.u**2,
        ),
        0.75,
    ),
    "follower's start": (
        lambda: make(
            1,
            {"x": lambda s: s.x + s.w},
            [lambda s: s.k],
            None,
            {"k": (1, 2), **UNIT},
            lambda s: s.x,
            constants=["k"],
        ),
        3 * math.e - 1,
    ),
    "follower's start in a disc": (
        lambda: make(
            1,
            {"x": lambda s: s.y, "y": lambda s: 0 * s.x},
            [lambda s: s.a, lambda s: s.b],
            follower=FREE,
            payoff=lambda s: s.x,
            final_rules={"disc": lambda s: s.a**2 + s.b**2 <= 1},
            constants=["a", "b"],
        ),
        math.sqrt(2),
    ),
    "leader's start": (
        lambda: make(
            1,
            {"x": lambda s: -s.x + s.w},
            [lambda s: s.k],
            {"k": (-2, 2)},
            UNIT,
            lambda s: s.x,
            constants=["k"],
            limits={"floor": lambda s: s.x >= -1.5},
        ),
        1 - 2.5 / math.e,
    ),
    "uncertain rate": (
        lambda: make(
            1,
            {"x": lambda s: -s.k * s.x},
            [1],
            None,
            {"k": (0.95, 1.05)},
            lambda s: s.x,
            constants=["k"],
        ),
        math.exp(-0.95),
    ),
    "free final time": (
        lambda: make(
            1,
            {"x": lambda s: s.T * (s.u + 0.2 * s.w)},
            [0],
            {"T": (0.1, 10), "u": (-1, 1)},
            UNIT,
            lambda s: s.T,
            constants=["T"],
            final_limits={"arrive": lambda s: s.x >= 2},
        ),
        2.5,
    ),
    "terminal equality": (
        lambda: make(
            1,
            {"p": lambda s: s.v, "v": lambda s: s.u},
            [0, 0],
            {"u": (None, None)},
            running_cost=lambda s: s.u**2 / 12,
            final_limits={"there": lambda s: s.p == 1, "still": lambda s: s.v == 0},
        ),
        1.0,
    ),
    "keep-out zone": (
        lambda: make(
            1,
            {"x": lambda s: s.w},
            [0],
            None,
            UNIT,
            lambda s: s.x,
            rules={"zone": lambda s: (s.x - 1.5) ** 2 >= 1},
        ),
        0.5,
    ),
    "nonlinear rule": (
        lambda: make(
            1,
            {"x": lambda s: s.w},
            [0],
            None,
            UNIT,
            lambda s: s.x,
            rules={"soft": lambda s: pyo.exp(s.x / 2) <= 1.3},
        ),
        2 * math.log(1.3),
    ),
    "nonlinear input": (
        lambda: make(
            1,
            {"x": lambda s: pyo.sin(0.3 * s.w) + s.u**3},
            [0],
            {"u": (-1, 1)},
            UNIT,
            lambda s: s.x,
        ),
        math.sin(0.3) - 1,
    ),
    "follower's feedback": (
        lambda: make(
            1,
            {"x": lambda s: s.k * s.x + 0.05 * s.w},
            [1],
            None,
            {"k": (-0.05, 0.05), **UNIT},
            lambda s: s.x,
        ),
        2 * math.exp(0.05) - 1,
    ),
    "quadratic running cost": (
        lambda: make(
            1, {"x": lambda s: s.u + s.w}, [0], {"u": (-2, 2)}, UNIT, running_cost=lambda s: s.x**2
        ),
        1 / 3,
    ),
    "quadratic cost state": (
        lambda: make(
            1, {"x": lambda s: s.w, "J": lambda s: s.x**2}, [0, 0], None, UNIT, lambda s: s.J
        ),
        1 / 3,
    ),
    "start on a limit": (
        lambda: make(
            1,
            {"p": lambda s: s.v, "v": lambda s: s.u + s.w},
            [0, 0],
            {"u": (-2, 2)},
            UNIT,
            lambda s: s.p,
            limits={"floor": lambda s: s.p >= 0},
        ),
        1.0,
    ),
    "minimum time from an unbounded guess": (
        lambda: make(
            1,
            {"p": lambda s: s.T * s.v, "v": lambda s: s.T * s.u},
            [0, 0],
            {"u": (-1, 1), "T": (0, None)},
            None,
            lambda s: s.T,
            constants=["T"],
            final_limits={"there": lambda s: s.p == 100, "still": lambda s: s.v == 0},
        ),
        20.0,
    ),
    "stiff": (
        lambda: make(
            1,
            {"x": lambda s: 500 * (s.u + s.w - s.x), "y": lambda s: s.x},
            [0, 0],
            {"u": (-2, 2)},
            UNIT,
            lambda s: s.y,
        ),
        -1 + 1 / 500,
    ),
    "unstable": (
        lambda: make(
            5,
            {"x": lambda s: 2 * s.x + s.u + 1e-5 * s.w},
            [0.1],
            {"u": (-1, 1)},
            UNIT,
            lambda s: s.x,
            limits={"box": lambda s: (-1, s.x, 1)},
        ),
        -1 + 1e-5 * (math.exp(10) - 1),
    ),
}
