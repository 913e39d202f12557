"""The paper's problem (26) as one undiscretised pyomo.dae model.

Inputs and multipliers are indexed by element, so they keep their shape under any scheme.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from ...problem import Array, Condition, Piecewise
from ...problem.batch import dense_function
from ..collocation import as_array, weighted_sum
from ..grid import StrategyBasis
from ..inputs import leader_inputs
from .builder import Builder, Entry, States, Values, vector
from .decisions import Decisions
from .guess import Guess

_BACK_OFF = 1e-4
"""Each inequality is tightened by this share of its first slack, to leave room for the proof."""
_SLACK_PRICE = 30.0
"""The cost of missing a scaled constraint by one. It is large beside a payoff of order one."""
_CLIP_PRICE = 0.05
"""The cost of kappa. Clipping by the backward tube nearly repeats clipping by the rules, so
without a price IPOPT would wander between the two."""
_ANCHOR = 1e-2
"""The weight that ties multipliers to their start. Many have too little effect to be fixed by
the objective alone."""

_STIFFNESS = 3.0
"""The most that a tube may shrink in one element, in e-folds. Beyond it collocation is no longer
accurate, and IPOPT would optimise the discretisation error."""
_GROWTH = 0.5
"""The most that a rule that is not convex may widen a tube in one element, in e-folds. Beyond it
the tube is close to escaping to infinity."""
_FINAL_GROWTH, _FINAL_PAD = 10.0, 1e-3
"""In the final cut such a rule may multiply a variance by at most the first number, and add the
second, which leaves room where the variance is zero."""
_UNDERSHOOT, _LEAST_SIZE = 0.02, 0.1
"""A variance or rho may go below zero by this share of its largest start plus the second number.
Without a floor, IPOPT's early steps make them negative and rarely come back."""
_FINAL_UNDERSHOOT = 1e-6
"""After the final cut they may be negative by this much, so that zero is inside their bounds."""


class Transcription:
    """Builds `model`, without an objective. A `leader` that is a Piecewise is a fixed strategy."""

    def __init__(self, guess: Guess, leader: StrategyBasis | Piecewise, builder: Builder) -> None:
        self.guess, self.equations, self._leader = guess, guess.equations, leader
        self._problem, self._timeline = guess.equations.problem, builder.timeline
        self.builder, self.model = builder, builder.model
        self._first, self._last = self.model.t.first(), self.model.t.last()
        self.decisions = Decisions(guess, self._timeline.mesh, leader)
        self.decisions.declare(self.model, guess)
        self._odes = self._declare_states()
        """The states of each differential equation, by its name."""
        self._add_tubes()
        if self._problem.rules:
            self._add_auxiliary_state()
        self._add_final_tube()
        self._add_limits()
        self._add_worst_case()

    def u(self, m: Any, label: float) -> Sequence[Any]:
        """Return the leader's inputs at a time point."""
        if isinstance(self._leader, Piecewise):
            return self._timeline.sample(self._leader, label).tolist()
        point = self._timeline.locate(label)
        theta = as_array(m.u1.values(), self._leader.size)
        return leader_inputs(self._leader, theta, point.time, point.middle)

    def known(self, m: Any, label: float) -> tuple[Sequence[Any], Array]:
        """Return the leader's inputs and the data at a time point."""
        return self.u(m, label), self._timeline.sample(self._problem.data, label)

    def y(self, m: Any, label: float) -> list[Any]:
        """Return the packed forward tube at a time point."""
        return vector(m, self._odes["forward"], label)

    def W(self, m: Any, label: float) -> list[Any]:
        """Return the packed backward tube, or zeros, which exclude nothing, if there is none."""
        if "backward" not in self._odes:
            return [0.0] * self.equations.layout.backward_size
        return vector(m, self._odes["backward"], label)

    def _element(self, label: float) -> int:
        return self._timeline.locate(label).element

    def _declare_states(self) -> dict[str, Sequence[Entry]]:
        p, guess = self._problem, self.guess
        moved = [p.state_names[i] for i in self.equations.layout.moved]
        forward: list[Entry] = [("q_F", (name,)) for name in p.state_names]
        backward: list[Entry] = []
        for i, name in enumerate(moved):
            forward += [("Sigma_F", (name, other)) for other in moved[i:]]
            backward += [("P_B", (name, other)) for other in moved[i:]] + [("p_B", (name,))]
        sizes = np.abs(guess.forward(self._timeline.mesh)).max(0)
        variances, last = self.equations.layout.variances.tolist(), len(forward)
        floors = dict.fromkeys(
            variances, -_UNDERSHOOT * (sizes[variances].max(initial=0) + _LEAST_SIZE)
        )
        floors[last] = -_UNDERSHOOT * (sizes[last] + _LEAST_SIZE)
        odes = {"forward": States([*forward, ("rho_F", ())], guess.forward, floors)}
        if guess.backward:
            odes["backward"] = States([*backward, ("r_B", ())], guess.backward)
        if p.rules:
            entries = [("x", (name,)) for name in p.state_names]
            odes["auxiliary"] = States(entries, guess.witness.states)
        self.builder.add_states(odes.values())
        return {name: each.entries for name, each in odes.items()}

    def _once(self, name: str, function: ca.Function, at: float, *arguments: Any) -> Sequence[Any]:
        """Return the expressions of a formula that is needed at one end of the horizon only."""
        return self.builder.add_formula(name, function, lambda *_: arguments, at)(self.model, at)

    def _add_boundary(self, name: str, function: ca.Function, at: float, *arguments: Any) -> None:
        values = self._once(f"{name}_boundary", function, at, *arguments)
        self.builder.add_boundary(name, self._odes[name], at, values)

    def _add_tubes(self) -> None:
        equations, decisions, builder, m = self.equations, self.decisions, self.builder, self.model
        backward, clips = "backward" in self._odes, self.guess.plan.clip is not None

        def arguments(m: Any, label: float) -> list[Any]:
            e = self._element(label)
            multipliers = [*decisions.multipliers(m, "F", e), *m.budget_weight.values()]
            given = [self.y(m, label), *self.known(m, label), multipliers]
            if backward:
                given += [self.W(m, label), decisions.multipliers(m, "B", e)]
            return [*given, [m.kappa_F[e]]] if clips else given

        function = equations.tubes(backward, clips)
        values = builder.add_formula("tube", function, arguments)
        size = equations.layout.size
        both = size + backward * equations.layout.backward_size
        builder.add_ode("forward", self._odes["forward"], lambda m, t: values(m, t)[:size])
        opening = [*decisions.multipliers(m, "0", 0), *m.budget_weight.values()]
        self._add_boundary(
            "forward", equations.initial, self._first, self.u(m, self._first), opening
        )
        if backward:
            builder.add_ode("backward", self._odes["backward"], lambda *i: values(*i)[size:both])
            closing = self.y(m, self._last), *self.known(m, self._last), self.guess.plan.opening
            self._add_boundary("backward", equations.terminal, self._last, *closing)
        self._limit_stiffness(lambda m, t: values(m, t)[both:], function.numel_out(0) - both)

    def _limit_stiffness(self, stiffnesses: Values, count: int) -> None:
        lengths = np.diff(self._timeline.mesh).tolist()

        def rows(m: Any, label: float) -> list[Any]:
            folds = [lengths[self._element(label)] * each for each in stiffnesses(m, label)]
            return [each - _STIFFNESS for each in folds] + [-each - _GROWTH for each in folds]

        keys = range(count * (1 if self.guess.convex else 2))
        self.builder.add_inequalities("stiffness_limit", keys, rows)

    def _add_auxiliary_state(self) -> None:
        p, m, entries = self._problem, self.model, self._odes["auxiliary"]

        def arguments(m: Any, label: float) -> list[Any]:
            w = [m.u2[name, self._element(label)] for name in p.follower.names]
            return [vector(m, entries, label), *self.known(m, label), w, m.u2_constant.values()]

        def formula(name: str, *expressions: ca.SX) -> Values:
            function = dense_function([p.x, p.u, p.d, p.w, p.v], [ca.vertcat(*expressions)])
            return self.builder.add_formula(name, function, arguments)

        opening = self.u(m, self._first), m.u2_constant.values()
        self._add_boundary(
            "auxiliary", dense_function([p.u, p.v], [p.start]), self._first, *opening
        )
        self.builder.add_ode("auxiliary", entries, formula("auxiliary", p.rate))
        self._add_elastic(
            "follower", p.rules, formula("follower", *(rule.expression for rule in p.rules))
        )

    def _add_elastic(self, owner: str, conditions: Sequence[Condition], values: Values) -> None:
        """Add the conditions as rows. Each may be missed by a slack, which the objective prices."""
        names = [f"{index}: {each.name}" for index, each in enumerate(conditions)]
        self.model.add_component(f"{owner}_slack", pyo.Var(names, bounds=(0, None), initialize=0.0))
        margins = [
            0.0 if each.equality else _BACK_OFF * self.guess.room(each) for each in conditions
        ]

        def rows(m: Any, label: float) -> list[Any]:
            first, last = label == self._first, label == self._last
            applies = {"start": first, "path": not first, "end": last}
            slacks = m.component(f"{owner}_slack")
            return [
                value + margin - slacks[name] if applies[each.when] else None
                for name, each, margin, value in zip(
                    names, conditions, margins, values(m, label), strict=True
                )
            ]

        slacks = self.model.component(f"{owner}_slack")
        for label in self.model.t:
            for name, row in zip(names, rows(self.model, label), strict=True):
                slacks[name].value += 0 if row is None else max(pyo.value(row), 0)
        self.builder.add_inequalities(f"{owner}_constraints", names, rows)

    def _add_final_tube(self) -> None:
        m, last, layout = self.model, self._last, self.equations.layout
        arguments = self.y(m, last), *self.known(m, last), [*m.final_weight.values()]
        values = self.builder.add_cut("final", self.equations.final_cut, lambda *_: arguments, last)
        cut = values(m, last)
        m.final_tube = pyo.Var(range(len(cut)), initialize=dict(enumerate(map(pyo.value, cut))))
        m.final_cut = pyo.Constraint(range(len(cut)), rule=lambda m, k: m.final_tube[k] == cut[k])
        # The cut must leave an ellipsoid, and a rule that is not convex could make it unbounded.
        variances = layout.variances.tolist()
        for k in (*variances, len(cut) - 1):
            m.final_tube[k].setlb(-_FINAL_UNDERSHOOT)
        if self.equations.final_rules and not self.guess.convex:
            y = arguments[0]
            rows = {k: m.final_tube[k] <= _FINAL_GROWTH * y[k] + _FINAL_PAD for k in variances}
            m.final_growth_limit = pyo.Constraint(variances, rule=rows)

    def _on_final_tube(self, name: str, expressions: list[ca.SX]) -> Sequence[Any]:
        m, last = self.model, self._last
        function = self.equations.bounds(expressions)
        return self._once(name, function, last, m.final_tube.values(), *self.known(m, last))

    def _add_limits(self) -> None:
        """Add the paper's H: the limits on the tubes' intersection, and on the final cut."""
        equations, limits = self.equations, self._problem.limits
        on_path = [each for each in limits if each.when != "end"]
        at_end = [each for each in limits if each.when == "end"]

        def tubes(m: Any, label: float) -> list[Any]:
            weight = m.intersection_weight[self._element(label)]
            return [self.y(m, label), self.W(m, label), [weight]]

        tube: Values = self.y
        if self.decisions.intersects:
            tube = self.builder.add_cut("intersection", equations.intersection, tubes)
        along = self.builder.add_formula(
            "leader",
            equations.bounds([each.expression for each in on_path]),
            lambda m, t: [tube(m, t), *self.known(m, t)],
        )
        final = self._on_final_tube("leader_end", [each.expression for each in at_end])

        def values(m: Any, label: float) -> list[Any]:
            found = dict(zip(on_path + at_end, [*along(m, label), *final], strict=True))
            return [found[each] for each in limits]

        self._add_elastic("leader", limits, values)

    def _add_worst_case(self) -> None:
        """Add the paper's M as `worst_case`, and the slacks' and multipliers' `penalty`."""
        m, p = self.model, self._problem
        m.worst_case = pyo.Expression(expr=self._on_final_tube("payoff", [p.payoff])[0])
        slacks = [*m.leader_slack.values(), *(m.follower_slack.values() if p.rules else ())]
        m.anchor = pyo.Param(initialize=_ANCHOR * self.guess.width, mutable=True)
        prices = _SLACK_PRICE * sum(slacks)
        if self.guess.plan.clip:
            lengths = np.diff(self._timeline.mesh).tolist()
            prices += _CLIP_PRICE * weighted_sum(lengths, m.kappa_F.values())
        m.penalty = pyo.Expression(expr=prices + m.anchor * self.decisions.drift(m))
