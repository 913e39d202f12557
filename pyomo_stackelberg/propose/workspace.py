"""What all parts of a search share. The costly parts are built when they are first needed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, cached_property

import casadi as ca
import numpy as np

from ..deadline import Deadline, OutOfTime
from ..problem import Array, Condition, Piecewise
from ..problem.modes import Modes
from .collocation import Solver
from .estimates.relaxed import Relaxed
from .estimates.stepper import Stepper
from .estimates.steps import Steps
from .estimates.stiff_steps import StiffSteps
from .evidence import Certifier
from .follower.context import FollowerContext
from .follower.duals import FollowerDuals
from .follower.replies import ReplyProblem
from .grid import SAMPLES, Grid

_HURRY = 0.6
"""Improvements stop after this share of the time, so that the rest is left for the proof."""
_FEW_ELEMENTS = 40
"""Multipliers that need no duals take four values per element up to this many, and else two."""
_LARGEST_GUESS = 1e3
"""Scaled states are clipped to this as a start for IPOPT, since an estimate may have diverged."""


class Workspace(FollowerContext):
    """The parts of a search that do not depend on the grid."""

    def __init__(self, certifier: Certifier, solver: Solver, deadline: Deadline) -> None:
        super().__init__(certifier, solver, deadline)
        self.hurry = deadline.share(_HURRY)
        """The deadline for work that is only an improvement."""
        self.steps = cache(self._steps)
        self.modes = Modes.near_start(self.problem)
        self._discretisations: dict[tuple[bytes, str, int], Discretisation] = {}
        self._replies: dict[bytes, ReplyProblem] = {}
        self.separable = cache(self._separable)
        self.relaxed = cache(self._relaxed)

    def _steps(self, doublings: int) -> Steps:
        def check() -> None:
            self.deadline.check()

        if doublings:
            return StiffSteps(self.equations, check, doublings)
        return Steps(self.equations, check)

    def follow(self, strategy: Piecewise, paths: Sequence[Piecewise]) -> None:
        """Take the modes along these trajectories from now on."""
        self.modes = Modes.along(self.problem, strategy, paths)

    def on(self, grid: Grid) -> Discretisation:
        """Return the discretisation on `grid`. Only the last one is kept for reuse."""
        key = grid.mesh.tobytes(), grid.scheme, grid.ncp
        if key not in self._discretisations:
            self._discretisations = {key: Discretisation(self, grid)}
        return self._discretisations[key]

    def replies(self, mesh: Array) -> ReplyProblem:
        """Return the follower's true problem on `mesh`. It is large, so only the last is kept."""
        if (key := mesh.tobytes()) not in self._replies:
            self._replies = {key: ReplyProblem(self, mesh)}
        return self._replies[key]

    @property
    def zero_payoff(self) -> float:
        """The scaled payoff where the user's is zero."""
        return -self.certifier.scaling.payoff_offset / self.certifier.scaling.payoff_unit

    @cached_property
    def needs_scenarios(self) -> bool:
        """Whether the strategy has a say in which reply is worst, but not in which are legal."""
        conditions = self.payoff, *self.problem.limits
        return not (self.problem.rules_read_leader() or all(map(self.separable, conditions)))

    def _relaxed(self, condition: Condition) -> Relaxed | None:
        """Return the relaxed game for the payoff or a limit, or None if it needs no total."""
        if self.certifier.support_bound(condition).certain:
            return None
        limit = None if condition is self.payoff else self.problem.limits.index(condition)
        ledger = self.certifier.ledgers[limit]
        layout, scaling = self.equations.layout, self.certifier.scaling
        return Relaxed(limit, ledger, layout, scaling) if ledger else None

    @contextmanager
    def hurried(self) -> Iterator[None]:
        """End the enclosed work silently once it is time to certify."""
        final, self.deadline = self.deadline, self.hurry
        try:
            with suppress(OutOfTime):
                yield
        finally:
            self.deadline = final

    @cached_property
    def steps_need_dynamics(self) -> bool:
        """Whether the leader's step needs a copy of the dynamics.

        In a linear game without limits, the follower's duals are all that it needs.
        """
        return not (self.linear and self.has_duals and not self.problem.limits)

    @cached_property
    def has_duals(self) -> bool:
        """Whether any rule affects the tubes, so that their multipliers come from duals."""
        path, start = self.equations.path, self.equations.start
        return self.equations.looks_ahead or any(path.reads_inputs + start.reads_inputs)

    def _separable(self, condition: Condition) -> bool:
        """Return whether the condition's back-off is the same under every strategy."""
        p, z = self.problem, self.equations.layout.z
        if self.certifier.support_bound(condition).certain:
            return True
        unknowns = ca.vertcat(p.x, p.u, p.w, p.v)
        maps = ca.vertcat(p.rate, p.start, condition.expression)
        slopes = ca.densify(ca.jacobian(maps, ca.vertcat(z, p.w, p.v)))
        rules = ca.vertcat(ca.SX(0), *(rule.expression for rule in p.rules))
        return not (ca.depends_on(slopes, unknowns) or ca.depends_on(rules, ca.vertcat(p.x, p.u)))

    @cached_property
    def linear(self) -> bool:
        """Whether dynamics, payoff and limits are all affine in states and inputs together."""
        p = self.problem
        maps = ca.vertcat(p.rate, p.start, p.payoff, *(limit.expression for limit in p.limits))
        return bool(ca.is_linear(maps, ca.vertcat(p.x, p.u, p.w, p.v)))


class Discretisation:
    """The parts of a search that belong to one grid."""

    def __init__(
        self,
        workspace: Workspace,
        grid: Grid,
        conditions: Sequence[Condition] = (),
        sharpness: float = 1.0,
    ) -> None:
        """Tubes will be made tight for `conditions`, which are the leader's limits by default.

        `sharpness` divides the barrier at which the duals stop, and so what it adds to a bound.
        """
        self._sharpness = sharpness
        self.workspace = workspace
        self.grid = grid
        self._conditions = conditions or workspace.problem.limits
        self.sample_times = grid.times(SAMPLES).ravel()
        self.last_row = len(self.sample_times) - 1
        """The sample at the final time."""
        self.sample_within = np.repeat(grid.middles, len(SAMPLES))

    @cached_property
    def stepper(self) -> Stepper:
        workspace, grid = self.workspace, self.grid
        # Multipliers that need no NLP are cheap, so they get a finer mesh than the grid's.
        parts = 1 if workspace.has_duals else 4 if grid.elements <= _FEW_ELEMENTS else 2
        return Stepper(workspace.equations, workspace.steps, grid, workspace.modes.fastest, parts)

    @cached_property
    def duals(self) -> FollowerDuals:
        workspace = self.workspace
        posed = workspace.equations, self.grid, workspace.solver, self._conditions
        return FollowerDuals(*posed, self._sharpness, workspace.deadline)

    def at_supports(self, by_sample: Array) -> Array:
        """Interpolate values by sample at the scheme's own points, as a start for IPOPT."""
        weights = [np.interp(self.grid.supports, SAMPLES, unit) for unit in np.eye(len(SAMPLES))]
        values = np.nan_to_num(by_sample).clip(-_LARGEST_GUESS, _LARGEST_GUESS)
        return np.transpose(weights) @ values.reshape(self.grid.elements, len(SAMPLES), -1)
