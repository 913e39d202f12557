"""The multipliers of one tube, in the form in which the search changes them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...problem import Array, Piecewise
from ..evidence import TubePlan


@dataclass(frozen=True, eq=False)
class Multipliers:
    """A `TubePlan` as arrays, with a row for each piece of the stepper's mesh."""

    start: Array
    forward: Array
    final: Array
    backward: Array | None = None
    budgets: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of(cls, plan: TubePlan, mesh: Array) -> Multipliers:
        """Return the multipliers of a plan's forward tube, averaged onto another mesh."""
        times = mesh[:-1, None] + np.diff(mesh)[:, None] * (np.arange(4) + 0.5) / 4
        return cls(plan.start, plan.forward(times).mean(1), plan.final, None, plan.budgets)

    def times(self, factor: float) -> Multipliers:
        """Multiply all multipliers by a common factor, which leaves the tubes as they are."""
        backward = None if self.backward is None else factor * self.backward
        return Multipliers(
            factor * self.start,
            factor * self.forward,
            factor * self.final,
            backward,
            factor * self.budgets,
        )

    def towards(self, other: Multipliers, share: float) -> Multipliers:
        """Blend in a `share` of another forward tube's multipliers, scaled to the size of these."""
        sizes = [
            each.start.sum() + each.forward.mean(0).sum() + each.final.sum()
            for each in (self, other)
        ]
        own, theirs = self.times(1 - share), other.times(share * sizes[0] / sizes[1])
        parts = ("start", "forward", "final", "budgets")
        return replace(own, **{name: getattr(own, name) + getattr(theirs, name) for name in parts})

    @cached_property
    def _plans(self) -> dict[bytes, TubePlan]:
        return {}

    def plan(self, mesh: Array) -> TubePlan:
        """Return the plan on `mesh`. It is the same object each time, for the proofs' cache."""
        backward = None if self.backward is None else Piecewise.steps(mesh, self.backward)
        forward = Piecewise.steps(mesh, self.forward)
        plan = TubePlan(self.start, forward, self.final, backward, budgets=self.budgets)
        return self._plans.setdefault(mesh.tobytes(), plan)
