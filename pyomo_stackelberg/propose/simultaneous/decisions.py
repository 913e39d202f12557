"""The free variables of problem (26): both players' inputs, and the multipliers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from ...problem import Array, Piecewise, Problem
from ...tubes.equations import Stage
from ..evidence import Proposal, Reply, TubePlan
from ..grid import StrategyBasis
from .guess import Guess

_CEILING = 10.0
"""A multiplier stays below this many times the sum of its start and a typical value."""
_FLOOR, _SHRINKAGE = 0.01, 5
"""Small alpha and nu make the tube equations stiff. So they stay above this share of a typical
value, or above their least start divided by the second number, whichever is lower."""
_CUT_SIZE = 10
"""A typical weight of the backward tube in a cut, relative to a typical forward multiplier."""
_FIRST_INTERSECTION = 1e-2
"""The intersection's weights start at this share of a typical multiplier, and so cut little."""
_INSET = 1e-8
"""The leader's inputs start this far inside their bounds. IPOPT differentiates at the very start,
and on a bound a square root may have no slope."""


class Decisions:
    """Declares the variables on a model, and reads them back. It holds no Pyomo component."""

    def __init__(self, guess: Guess, mesh: Array, leader: StrategyBasis | Piecewise) -> None:
        equations, p = guess.equations, guess.equations.problem
        self.mesh, self.leader = mesh, leader
        self._backward, self._clips = bool(guess.plan.backward), bool(guess.plan.clip)
        self.intersects = self._backward and any(
            limit.when == "path" and ca.depends_on(limit.expression, equations.layout.z)
            for limit in p.limits
        )
        """Whether a limit is bounded on the intersection of the two tubes."""
        self._leader_names, self._input_names = p.leader.names, p.follower.names
        self._constant_names = p.follower_constants.names
        self._path = _slot_names(equations.path, p.follower.names, p)
        self._start = _slot_names(equations.start, p.follower_constants.names, p)
        self._anchors: list[tuple[str, Any, float, float]] = []
        """For each multiplier: its variable's name, its index, its start and its unit of drift."""

    def declare(self, m: Any, guess: Guess) -> None:
        """Add the variables to the model, with their bounds and the guess as their values."""
        play, lengths = guess.witness, np.diff(self.mesh)
        middles, elements = self.mesh[:-1] + lengths / 2, range(len(lengths))
        if isinstance(basis := self.leader, StrategyBasis):
            knots = np.arange(basis.size) - basis.index[0, basis.owner]
            keys = [
                (self._leader_names[j], int(k)) for j, k in zip(basis.owner, knots, strict=True)
            ]
            inset = np.minimum(_INSET, (basis.upper - basis.lower) / 2)
            theta = basis.nearest(play.strategy).clip(basis.lower + inset, basis.upper - inset)
            m.u1 = pyo.Var(keys, initialize=dict(zip(keys, theta.tolist(), strict=True)))
            for variable, *bounds in zip(
                m.u1.values(), basis.lower.tolist(), basis.upper.tolist(), strict=True
            ):
                variable.bounds = bounds
        inputs = play.reply.inputs(middles).tolist()
        start = {
            (name, e): inputs[e][j] for j, name in enumerate(self._input_names) for e in elements
        }
        m.u2 = pyo.Var(list(start), bounds=(-1, 1), initialize=start)
        constants = dict(zip(self._constant_names, play.reply.constants.tolist(), strict=True))
        m.u2_constant = pyo.Var(list(constants), bounds=(-1, 1), initialize=constants)
        self._declare_multipliers(m, guess.plan, guess.typical)

    def _declare_multipliers(self, m: Any, plan: TubePlan, typical: float) -> None:
        lengths = np.diff(self.mesh)
        middles, elements = self.mesh[:-1] + lengths / 2, range(len(lengths))
        self._declare_stage(m, "0", self._start, plan.start[None], typical)
        self._declare_stage(m, "F", self._path, plan.forward(middles), typical)
        self._declare(m, "final_weight", dict(enumerate(plan.final)), 0.0, typical)
        self._declare(m, "budget_weight", dict(enumerate(plan.budgets)), 0.0, typical)
        if plan.backward:
            self._declare_stage(m, "B", self._path, plan.backward(middles), 1.0)
        if self.intersects:
            weights = dict.fromkeys(elements, _FIRST_INTERSECTION * typical)
            self._declare(m, "intersection_weight", weights, 0.0, _CUT_SIZE * typical)
        if plan.clip:
            weights = dict(enumerate(plan.clip(middles)[:, 0]))
            self._declare(m, "kappa_F", weights, 0.0, _CUT_SIZE * typical)
        # A common factor on the forward multipliers changes nothing, so their total is held.
        # It counts the rules' multipliers too, or those would run off to infinity.
        spent = sum([*m.alpha_0.values(), *m.beta_0.values(), *m.final_weight.values()])
        spent += sum(m.budget_weight.values())
        for (_, e), multiplier in (*m.alpha_F.items(), *m.beta_F.items()):
            spent += float(lengths[e]) * multiplier
        if len(m.alpha_0) + len(m.alpha_F):
            m.normalisation = pyo.Constraint(expr=spent == pyo.value(spent))

    def _declare_stage(
        self,
        m: Any,
        suffix: str,
        slots: Sequence[tuple[str, str] | None],
        rows: Array,
        typical: float,
    ) -> None:
        for symbol in ("alpha", "beta", "nu"):
            columns = {slot[1]: k for k, slot in enumerate(slots) if slot and slot[0] == symbol}
            start = {(name, e): row[k] for name, k in columns.items() for e, row in enumerate(rows)}
            floor = 0.0 if symbol == "beta" else min(start.values(), default=0.0) / _SHRINKAGE
            self._declare(m, f"{symbol}_{suffix}", start, min(floor, _FLOOR * typical), typical)

    def _declare(
        self, m: Any, name: str, start: dict[Any, Any], floor: float, typical: float
    ) -> None:
        values = {key: float(value) for key, value in start.items()}
        bounds = {
            key: (float(floor), _CEILING * (value + typical)) for key, value in values.items()
        }
        m.add_component(name, pyo.Var(list(values), initialize=values, bounds=bounds))
        weight = np.sqrt(len(values))
        self._anchors += [
            (name, key, value, float(weight * (value + typical))) for key, value in values.items()
        ]

    def drift(self, m: Any) -> Any:
        """Return the multipliers' squared relative distance from their start, averaged by kind."""
        return sum(
            ((m.component(name)[key] - start) / size) ** 2
            for name, key, start, size in self._anchors
        )

    def multipliers(self, m: Any, tube: str, element: int) -> list[Any]:
        """Return an element's multipliers for the tube "F" or "B", or for the initial set "0"."""
        slots = self._start if tube == "0" else self._path
        return [
            m.component(f"{slot[0]}_{tube}")[slot[1], element] if slot else 1.0 for slot in slots
        ]

    def proposal(self, m: Any) -> Proposal:
        """Return the strategy, the witness and the multipliers that the variables now hold."""
        elements = range(len(self.mesh) - 1)

        def numbers(items: Any) -> Array:
            return np.array([pyo.value(item) for item in items], float)

        def steps(row: Callable[[int], Any]) -> Piecewise:
            return Piecewise.steps(self.mesh, [numbers(row(e)) for e in elements])

        final = numbers(m.final_weight.values())
        plan = TubePlan(
            numbers(self.multipliers(m, "0", 0)),
            steps(lambda e: self.multipliers(m, "F", e)),
            final,
            budgets=numbers(m.budget_weight.values()),
        )
        if self._backward:
            backward = steps(lambda e: self.multipliers(m, "B", e))
            clip = steps(lambda e: [m.kappa_F[e]]) if self._clips else None
            plan = replace(plan, backward=backward, backward_final=np.ones_like(final), clip=clip)
        inputs = steps(lambda e: [m.u2[name, e] for name in self._input_names])
        strategy = self.leader
        if isinstance(strategy, StrategyBasis):
            strategy = strategy.strategy(numbers(m.u1.values()))
        return Proposal(strategy, Reply(numbers(m.u2_constant.values()), inputs), (plan,))


def _slot_names(
    stage: Stage, inputs: Sequence[str], problem: Problem
) -> list[tuple[str, str] | None]:
    """Return the symbol and index of each multiplier, or None where it has no effect."""
    remainders = [
        ("nu", name) if i in stage.curved else None for i, name in enumerate(problem.state_names)
    ]
    rules = [("beta", f"{index}: {name}") for index, name in enumerate(stage.rule_names)]
    return [*(("alpha", name) for name in inputs), *rules, *remainders]
