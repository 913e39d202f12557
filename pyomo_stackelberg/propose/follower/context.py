"""The part of a search's workspace that the follower's problems need."""

from __future__ import annotations

from functools import cache, cached_property

import casadi as ca
import numpy as np

from ...deadline import Deadline
from ...problem import Condition, Piecewise
from ...problem.batch import Batch
from ...problem.integration import Diverged
from ..collocation import Solver
from ..evidence import Certifier, Reply
from ..evidence.plays import Play, Simulator
from .headings import Headings

_CONVEXITY_TIMES, _FLAT = 17, 1e-9
"""A rule counts as convex if at this many times no curvature is further below zero than this."""


class FollowerContext:
    """The scaled game, with its certifier, its simulators, the solver and the deadline."""

    def __init__(self, certifier: Certifier, solver: Solver, deadline: Deadline) -> None:
        self.certifier, self.solver, self.deadline = certifier, solver, deadline
        self.problem, self.equations = certifier.problem, certifier.equations
        self.payoff = certifier.simulator.payoff
        self.headings = cache(lambda condition: Headings(self.problem, condition))
        self._rough = Simulator(self.problem, rough=True)

    @property
    def rough(self) -> Simulator:
        """The quick simulator. It stops at the same narrow features as the accurate one."""
        self._rough.breaks = self.certifier.simulator.breaks
        return self._rough

    def play(self, strategy: Piecewise, reply: Reply, rough: bool = False) -> Play | None:
        """Simulate a reply, and return None if its trajectory diverges."""
        simulator = self.rough if rough else self.certifier.simulator
        try:
            return simulator.play(strategy, reply, self.deadline)
        except Diverged:
            return None

    @cached_property
    def convex_follower(self) -> bool:
        """Whether the legal replies are known to form a convex set."""
        p = self.problem
        unknowns = ca.vertcat(self.equations.layout.z, p.w, p.v)
        affine = ca.is_linear(ca.vertcat(p.rate, p.start), unknowns)
        return bool(affine) and all(map(self._is_convex, p.rules))

    def _is_convex(self, rule: Condition) -> bool:
        """Return whether a rule is known to be convex in all that the follower can change."""
        p = self.problem
        unknowns = ca.vertcat(self.equations.layout.z, p.w, p.v)
        hessian = ca.hessian(ca.densify(rule.expression), unknowns)[0]
        if ca.depends_on(ca.densify(hessian), ca.vertcat(p.x, p.u, p.w, p.v)):
            return False
        (values,) = Batch([p.d], [hessian])(p.data(np.linspace(0, 1, _CONVEXITY_TIMES)))
        return (
            not values.size or np.linalg.eigvalsh(values.reshape(-1, *hessian.shape)).min() > -_FLAT
        )
