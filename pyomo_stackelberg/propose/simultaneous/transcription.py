"""The paper's problem (26) as one undiscretised pyomo.dae model.

Every rule reaches the variables through the model that it is given, so the model can be cloned.
Inputs and multipliers are indexed by element, so they keep their shape under any scheme.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo import dae

from ...problem import Array, Condition, Piecewise
from ...tubes.equations import TubeEquations
from ...tubes.taylor import Algebra
from ..collocation import as_array
from ..grid import StrategyBasis
from ..leader.step import leader_inputs
from ..translate import Translation
from . import smooth
from .decisions import Decisions
from .guess import Guess

SMOOTHING = 1e-3
_MARGIN = 1e-4
_SLACK_PRICE = 30.0
_ANCHOR = 1e-3
"""The weight that ties multipliers to their start. Many of them have little or no effect."""
_STIFFNESS = 3.0
"""The most that a tube may shrink in one element, in e-folds. Beyond it collocation is no longer
accurate, and IPOPT would optimise the discretisation error."""
_GROWTH = 0.5
"""The most that a keep-out zone may widen it. Beyond this it is close to escaping to infinity."""


@dataclass(frozen=True)
class _Point:
    element: int
    time: float
    within: float
    stretch: float
    """True time for each unit of the model's time."""


Entry = tuple[str, tuple[str, ...]]
"""The name of a variable, and its index without time."""
Values = Callable[[Any, float], Sequence[Any]]


class Transcription:
    """`labels` are the model's times for the mesh. FORWARD differences need `ahead`."""

    def __init__(
        self,
        guess: Guess,
        mesh: Array,
        labels: Array,
        leader: StrategyBasis | Piecewise,
        ahead: bool = False,
    ) -> None:
        self._problem = p = guess.problem
        self.equations = TubeEquations(p, Algebra(SMOOTHING))
        self._guess, self._mesh, self._labels, self._ahead = guess, mesh, labels, ahead
        self._leader = leader
        self._locate, self._sample = cache(self._point_at), cache(self._signal_at)
        self.model = m = pyo.ConcreteModel(name="ellipsoidal game")
        m.t = dae.ContinuousSet(initialize=labels.tolist())
        self.decisions = Decisions(self.equations, mesh, leader, guess.tube.backward is not None)
        self.decisions.declare(m, guess)
        self._declare_states()
        self._add_forward_tube()
        if guess.tube.backward:
            self._add_backward_tube()
        if p.rules:
            self._add_auxiliary_state()
        self._add_bounds()

    def _point_at(self, label: float) -> _Point:
        labels, mesh = self._labels, self._mesh
        e = int(np.searchsorted(labels[1:-1], label, side="right" if self._ahead else "left"))
        stretch = (mesh[e + 1] - mesh[e]) / (labels[e + 1] - labels[e])
        time = mesh[e] + (label - labels[e]) * stretch
        return _Point(e, float(time), float(mesh[e] + mesh[e + 1]) / 2, float(stretch))

    def _signal_at(self, signal: Piecewise, label: float) -> Array:
        point = self._locate(label)
        margin = 1e-9 if point.time < point.within else -1e-9
        return signal(point.time, point.time + margin)

    def u(self, m: Any, label: float) -> Sequence[Any]:
        if isinstance(self._leader, Piecewise):
            return self._sample(self._leader, label).tolist()
        point = self._locate(label)
        theta = as_array(m.u1.values(), self._leader.size)
        return leader_inputs(self._leader, theta, point.time, point.within)

    def known(self, m: Any, label: float) -> tuple[Sequence[Any], Array]:
        return self.u(m, label), self._sample(self._problem.data, label)

    def _declare_states(self) -> None:
        p, guess = self._problem, self._guess
        states = [(name,) for name in p.state_names]
        moved = [p.state_names[i] for i in self.equations.layout.moved]
        pairs = [(a, b) for i, a in enumerate(moved) for b in moved[i:]]
        self._forward: list[Entry] = [("q_F", key) for key in states] + [
            ("Sigma_F", key) for key in pairs
        ]
        self._forward.append(("rho_F", ()))
        self._backward: list[Entry] = []
        for i, name in enumerate(moved):
            self._backward += [("P_B", (name, other)) for other in moved[i:]] + [("p_B", (name,))]
        self._backward.append(("r_B", ()))
        self._auxiliary = [("x", key) for key in states]
        self._declare(self._forward, guess.tube.forward)
        if guess.tube.backward:
            self._declare(self._backward, guess.tube.backward)
        if p.rules:
            self._declare(self._auxiliary, guess.witness.states)

    def _declare(self, entries: Sequence[Entry], start: Piecewise) -> None:
        m, slope = self.model, start.derivative()
        for name in dict.fromkeys(name for name, _ in entries):
            column = {key: k for k, (owner, key) in enumerate(entries) if owner == name}

            def value(_: Any, *index: Any, column: dict[Any, int] = column) -> float:
                return float(self._sample(start, index[-1])[column[index[:-1]]])

            def rate(_: Any, *index: Any, column: dict[Any, int] = column) -> float:
                stretch = self._locate(index[-1]).stretch
                return float(stretch * self._sample(slope, index[-1])[column[index[:-1]]])

            sets = [] if () in column else [[key[0] if len(key) == 1 else key for key in column]]
            m.add_component(name, pyo.Var(*sets, m.t, initialize=value))
            m.add_component(
                f"d{name}", dae.DerivativeVar(m.component(name), wrt=m.t, initialize=rate)
            )

    @staticmethod
    def _vector(m: Any, entries: Sequence[Entry], label: float, prefix: str = "") -> list[Any]:
        return [m.component(prefix + name)[(*key, label)] for name, key in entries]

    def y(self, m: Any, label: float) -> list[Any]:
        return self._vector(m, self._forward, label)

    def _rows(self, name: str, keys: Sequence[Any], values: Values, equal: bool) -> None:
        """A constraint over time. Its rows at one time are built together, to share their terms."""
        built: dict[tuple[int, float], tuple[Any, Sequence[Any]]] = {}
        position = {key: k for k, key in enumerate(keys)}

        def rule(m: Any, key: Any, label: float) -> Any:
            if (id(m), label) not in built:
                built[id(m), label] = m, values(m, label)
            value = built[id(m), label][1][position[key]]
            if value is None or isinstance(value, float):
                return pyo.Constraint.Skip
            return value == 0 if equal else value <= 0

        if keys:
            self.model.add_component(name, pyo.Constraint(list(keys), self.model.t, rule=rule))

    def _ode(
        self,
        name: str,
        entries: Sequence[Entry],
        rate: Values,
        at: float,
        values: Sequence[Any],
    ) -> None:
        def residuals(m: Any, label: float) -> list[Any]:
            stretch, derivatives = self._locate(label).stretch, self._vector(m, entries, label, "d")
            return [
                left - stretch * right
                for left, right in zip(derivatives, rate(m, label), strict=True)
            ]

        keys = [f"{owner}[{', '.join(key)}]" if key else owner for owner, key in entries]
        self._rows(f"{name}_ode", keys, residuals, equal=True)
        pairs = zip(self._vector(self.model, entries, at), values, strict=True)
        rows = {key: left == right for key, (left, right) in zip(keys, pairs, strict=True)}
        self.model.add_component(f"{name}_boundary", pyo.Constraint(keys, rule=rows))

    def _add_forward_tube(self) -> None:
        equations, decisions, first = self.equations, self.decisions, self.model.t.first()
        clips = self._guess.tube.backward is not None
        rate = Translation.of(equations.clipped_forward if clips else equations.forward)
        shrinking = smooth.stiffness(equations, clips)

        def arguments(m: Any, label: float) -> list[Any]:
            e = self._locate(label).element
            common = [self.y(m, label), *self.known(m, label), decisions.multipliers(m, "F", e)]
            return (
                [*common, self._vector(m, self._backward, label), [m.kappa_F[e]]]
                if clips
                else common
            )

        def stiffness(m: Any, label: float) -> list[Any]:
            e, size = self._locate(label).element, equations.layout.backward_size
            unused = [np.zeros(size + 1 + equations.path.slots.size)]
            rates = shrinking(
                *arguments(m, label), *([decisions.multipliers(m, "B", e)] if clips else unused)
            )
            folds = [float(self._mesh[e + 1] - self._mesh[e]) * each for each in rates]
            return [each - _STIFFNESS for each in folds] + [-each - _GROWTH for each in folds]

        start = Translation.of(equations.initial)(
            self.u(self.model, first), decisions.start_multipliers(self.model)
        )
        self._ode("forward", self._forward, lambda m, t: rate(*arguments(m, t)), first, start)
        self._rows(
            "stiffness_limit",
            range(shrinking.size * (1 if self._guess.convex else 2)),
            stiffness,
            equal=False,
        )

    def _add_backward_tube(self) -> None:
        equations, m, last = self.equations, self.model, self.model.t.last()
        backward = Translation.of(equations.backward)

        def rate(m: Any, label: float) -> list[Any]:
            multipliers = self.decisions.multipliers(m, "B", self._locate(label).element)
            return backward(
                self._vector(m, self._backward, label),
                *self.known(m, label),
                multipliers,
                self.y(m, label),
            )

        weights = np.ones(len(equations.final_rules))
        end = Translation.of(equations.terminal)(self.y(m, last), *self.known(m, last), weights)
        self._ode("backward", self._backward, rate, last, end)

    def _add_auxiliary_state(self) -> None:
        p, first = self._problem, self.model.t.first()
        rate = Translation([p.x, p.u, p.d, p.w], p.rate)
        rules = [Translation([p.x, p.u, p.d, p.w, p.v], rule.expression) for rule in p.rules]

        def arguments(m: Any, label: float) -> list[Any]:
            w = [m.u2[name, self._locate(label).element] for name in p.follower.names]
            return [self._vector(m, self._auxiliary, label), *self.known(m, label), w]

        def value(m: Any, label: float, index: int) -> Any:
            return rules[index](*arguments(m, label), m.u2_constant.values())[0]

        start = Translation([p.u, p.v], p.start)(
            self.u(self.model, first), self.model.u2_constant.values()
        )
        self._ode("auxiliary", self._auxiliary, lambda m, t: rate(*arguments(m, t)), first, start)
        self._elastic("follower", p.rules, value)

    def _elastic(
        self, owner: str, conditions: Sequence[Condition], value: Callable[[Any, float, int], Any]
    ) -> None:
        names = [f"{index}: {each.name}" for index, each in enumerate(conditions)]
        self.model.add_component(f"{owner}_slack", pyo.Var(names, bounds=(0, None), initialize=0.0))
        first, last = self._labels[0], self._labels[-1]
        margins = [
            0.0 if each.equality else _MARGIN * self._guess.room(each) for each in conditions
        ]

        def rows(m: Any, label: float) -> list[Any]:
            applies = {"start": label == first, "path": label != first, "end": label == last}
            slacks = m.component(f"{owner}_slack")
            return [
                value(m, label, index) + margins[index] - slacks[name]
                if applies[each.when]
                else None
                for index, (name, each) in enumerate(zip(names, conditions, strict=True))
            ]

        slacks = self.model.component(f"{owner}_slack")
        for label in self.model.t:
            for name, row in zip(names, rows(self.model, label), strict=True):
                slacks[name].value += 0 if row is None else max(pyo.value(row), 0)
        self._rows(f"{owner}_constraints", names, rows, equal=False)

    def _add_bounds(self) -> None:
        equations, p, m, last = self.equations, self._problem, self.model, self.model.t.last()
        cut = smooth.final_cut(equations)(
            self.y(m, last), *self.known(m, last), m.final_weight.values()
        )
        m.final_tube = pyo.Var(range(len(cut)), initialize=dict(enumerate(map(pyo.value, cut))))
        # A cut that is not convex must not turn the tube inside out.
        for k in () if self._guess.convex else (*equations.layout.variances, len(cut) - 1):
            m.final_tube[int(k)].bounds = (0, 10 * m.final_tube[int(k)].value + self._guess.typical)
        m.final_cut = pyo.Constraint(range(len(cut)), rule=lambda m, k: m.final_tube[k] == cut[k])
        limits = [smooth.bound_on_tube(equations, limit.expression) for limit in p.limits]

        def value(m: Any, label: float, index: int) -> Any:
            y = m.final_tube.values() if p.limits[index].when == "end" else self.y(m, label)
            return limits[index](y, *self.known(m, label))[0]

        self._elastic("leader", p.limits, value)
        payoff = smooth.bound_on_tube(equations, p.payoff)
        m.worst_case = pyo.Expression(expr=payoff(m.final_tube.values(), *self.known(m, last))[0])
        slacks = [*m.leader_slack.values(), *(m.follower_slack.values() if p.rules else ())]
        m.anchor = pyo.Param(initialize=_ANCHOR * self._guess.typical, mutable=True)
        m.penalty = pyo.Expression(
            expr=_SLACK_PRICE * sum(slacks) + m.anchor * self.decisions.drift(m)
        )
