"""Spellings of data in time. `WINDS` maps a name to a Game's builder and the function meant."""

import bisect
import math

import numpy as np
import pyomo.environ as pyo

from tests.read.support.speed_limit_game import push, speed_limit_model, with_speed

WINDS = {}


def windy(wind, declare=None, points=(0, 2)):
    """The game with `wind(m, t)` added to v', after `declare(m)` has added its components."""
    m = speed_limit_model("speed", points=points)
    if declare:
        declare(m)
    return with_speed(lambda m, t: m.dv[t] == push(m, t) + wind(m, t), m)


def _wave(t):
    return 0.1 * math.cos(3 * t)


def _step(t):
    return 0.2 if t < 0.7 else -0.1


def _ramp(t):
    return float(np.interp(t, [0, 0.5, 1.5, 2], [0, 0.2, -0.1, -0.1]))


def _named_wind(m, t):
    return m.wind[t]


def _param(**options):
    return lambda m: m.add_component("wind", pyo.Param(m.t, **options))


def _set_everywhere(m):
    m.wind = pyo.Param(m.t, default=0, mutable=True)
    m.wind[:] = 0.1


def _fixed_to_rule(m):
    m.wind = pyo.Var(m.t, initialize=lambda m, t: _wave(t))
    m.wind.fix()


def _fixed_to_number(m):
    m.wind = pyo.Var(m.t)
    m.wind.fix(0.1)


def _defined(m):
    m.wind = pyo.Var(m.t)
    m.weather = pyo.Constraint(m.t, rule=lambda m, t: m.wind[t] == _step(t))


def _fixed_in_blocks(m):
    @m.Block(m.t)
    def weather(b, t):
        b.wind = pyo.Var()
        b.wind.fix(_wave(t))


def _onset(m):
    m.onset = pyo.Param(initialize=0.7, mutable=True)


for name, function, *arguments in [
    ("math", _wave, lambda m, t: _wave(t)),
    ("numpy", _wave, lambda m, t: np.float64(0.1) * np.cos(np.float64(3) * t)),
    ("pyomo", _wave, lambda m, t: 0.1 * pyo.cos(3 * t)),
    ("branch", _step, lambda m, t: _step(t)),
    ("where", _step, lambda m, t: float(np.where(t < 0.7, 0.2, -0.1))),
    ("bisect", _step, lambda m, t: [0.2, -0.1][bisect.bisect([0.7], t)]),
    ("untraced_branch", _step, lambda m, t: 0.2 if math.exp(t) < math.exp(0.7) else -0.1),
    ("expr_if", _step, lambda m, t: pyo.Expr_if(t < m.onset, 0.2, -0.1), _onset),
    ("jump_at_a_point", _step, lambda m, t: 0.2 if t <= m.t.at(2) else -0.1, None, (0, 0.7, 2)),
    ("defined_variable", _step, _named_wind, _defined),
    ("interp", _ramp, lambda m, t: np.interp(t, [0, 0.5, 1.5], [0, 0.2, -0.1])),
    ("param_default", _wave, _named_wind, _param(default=lambda m, t: _wave(t))),
    ("param_initialize", _wave, _named_wind, _param(initialize=lambda m, t: _wave(t))),
    ("mutable_default", _ramp, _named_wind, _param(default=lambda m, t: _ramp(t), mutable=True)),
    ("uniform_table", lambda t: 0.1, _named_wind, _param(initialize={0: 0.1, 2: 0.1})),
    ("mutable_set_everywhere", lambda t: 0.1, _named_wind, _set_everywhere),
    ("fixed_to_rule", _wave, _named_wind, _fixed_to_rule),
    ("fixed_to_number", lambda t: 0.1, lambda m, t: abs(m.wind[t]), _fixed_to_number),
    ("fixed_in_blocks", _wave, lambda m, t: m.weather[t].wind, _fixed_in_blocks),
]:
    WINDS[name] = (lambda arguments=arguments: windy(*arguments)), function
