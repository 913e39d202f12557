"""What an optimiser hands to the certificate, in the search's units. None of it is trusted."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ...problem import Array, Piecewise, Problem
from ...tubes.equations import TubeEquations

_NEARLY = 1e-6
"""An input this near to a bound or to zero may be rounded to it, since IPOPT stops just short."""


@dataclass(frozen=True, eq=False)
class Reply:
    """The follower's constants and inputs, each scaled to [-1, 1]."""

    constants: Array
    inputs: Piecewise

    @classmethod
    def idle(cls, problem: Problem) -> Reply:
        """Return the reply that stays in the middle of the follower's box."""
        return cls(np.zeros(problem.v.numel()), Piecewise.constant(np.zeros(problem.w.numel())))

    def within_bounds(self) -> Reply:
        """Return the nearest reply that is inside the box and constant on each piece."""
        values = np.append(self.constants, self.inputs.coefficients)
        if not self.inputs.degree and (np.abs(values) <= 1).all():
            return self
        steps = self.inputs.coefficients[:, 0].clip(-1, 1)
        return Reply(self.constants.clip(-1, 1), Piecewise.steps(self.inputs.breaks, steps))

    def rounded(self) -> Reply:
        """Return the reply with each value that is nearly -1, 0 or 1 made exactly so."""

        def whole(values: Array) -> Array:
            return np.where(np.abs(values - values.round()) < _NEARLY, values.round(), values)

        return Reply(
            whole(self.constants), Piecewise(self.inputs.breaks, whole(self.inputs.coefficients))
        )


@dataclass(frozen=True, eq=False)
class TotalPlan:
    """The multipliers that bound one condition with integrals, in the order of its ledger.

    They are in the user's units, with the condition's own weight taken as 1.
    """

    limit: int | None
    """The condition's position among the leader's limits, or None for the payoff."""
    start: Array
    """One multiplier for each of the follower's constants, and then for each rule."""
    path: Piecewise
    """One multiplier for each of the follower's inputs, each rule, and each remainder."""
    final: Array


@dataclass(frozen=True, eq=False)
class TubePlan:
    """The multipliers of one forward tube, and of the backward tube that goes with it."""

    start: Array
    forward: Piecewise
    final: Array
    """A weight for each rule that holds at the final time."""
    backward: Piecewise | None = None
    backward_final: Array | None = None
    """The weights that start the backward tube, where they differ from `final`."""
    clip: Piecewise | None = None
    """The paper's kappa_F: how hard the backward tube clips the forward one."""
    budgets: Array = field(default_factory=lambda: np.zeros(0))
    """The weight of each budget in the forward tube. Those that are missing are zero."""
    totals: tuple[TotalPlan, ...] = ()
    """The bounds on conditions with integrals whose remainders are taken over this tube."""

    @classmethod
    def neutral(cls, equations: TubeEquations) -> TubePlan:
        """Return a plan that ignores the rules, and favours no direction."""
        forward = Piecewise.constant(equations.path.slots.neutral())
        return cls(equations.start.slots.neutral(), forward, np.zeros(len(equations.final_rules)))

    def spending(self, count: int) -> Array:
        """Return the weights of the game's `count` budgets."""
        return np.fmax(np.append(self.budgets, np.zeros(count))[:count], 0)

    @property
    def opening(self) -> Array:
        """The weights that start the backward tube."""
        return np.fmax(self.final if self.backward_final is None else self.backward_final, 0)


@dataclass(frozen=True, eq=False)
class Proposal:
    """A strategy, with all that the checker needs in order to prove its value."""

    strategy: Piecewise
    witness: Reply
    """A reply that is to show that the follower has a legal one."""
    tubes: tuple[TubePlan, ...]
    """The first tube bounds the payoff. All of them serve the leader's constraints."""
