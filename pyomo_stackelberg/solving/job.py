"""One call of `solve`, `evaluate` or `transcribe`: the game, in the search's units."""

from __future__ import annotations

import logging
import time
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from ..certify import Status
from ..deadline import UNLIMITED, Deadline, OutOfTime, running_until
from ..ipopt import find_ipopt
from ..lookups.policy import Policy
from ..options import Options
from ..problem import Array, Piecewise, Problem
from ..problem.costs import with_hidden_costs
from ..problem.feedback import with_bounds_as_limits
from ..problem.invariants import with_invariants
from ..problem.magnitudes import Magnitudes
from ..problem.scaling import Scaling
from ..propose import meshes
from ..propose.collocation import Solver
from ..propose.evidence import Certifier, Reply
from ..propose.grid import Spacing
from ..propose.leader.searches import WarmStart
from ..propose.workspace import Workspace
from ..read import Game, read_strategy, strategy_assumptions
from ..read.constraint_names import read_tolerances
from ..read.game import LAST_READ
from .arguments import read_feedback, read_warm_start, under_policy
from .progress import Progress

logger = logging.getLogger(__name__)

_FREE = object()
_LARGEST = 2e6
"""States times collocation points may come to this, which is several gigabytes of Pyomo model."""
_LARGEST_SIMULTANEOUS = 2e5
"""The same for problem (26), which collocates each entry of the tubes' matrices in dense rows."""
_ENTRIES_PER_STATE = 20
"""The alternation keeps those matrices as numbers. This many entries weigh as much as a state."""


class Scaled(Protocol):
    """Something that was made in units of its own, as a transcribed model is."""

    def scaling_for(self, problem: Problem) -> Scaling: ...


def read(game: Game) -> Problem:
    """Read the model afresh, with its running costs as hidden states."""
    if not isinstance(game, Game):
        raise TypeError(
            f"Expected a Game, not {type(game).__name__}. "
            "Wrap the model in ps.Game(model, leader=..., follower=...)."
        )
    return with_hidden_costs(game.read())


def _was_read(game: Any) -> bool:
    return isinstance(game, Game) and game in LAST_READ


class Job:
    """The game, the options, the units and the progress of one call."""

    def __init__(
        self, game: Game, options: Options, origin: Scaled | None = None, strategy: Any = _FREE
    ) -> None:
        """Read and scale the game. `strategy` is the argument of `evaluate`, if that was called."""
        self.began, self.deadline = time.perf_counter(), Deadline.after(options.time_limit)
        self.options, self.route = options, find_ipopt(options.solver)
        self.progress = Progress()
        self.stopped: tuple[Status, str] | None = None
        """Why the search ended early, if it did."""
        logger.info("Reading the model.")
        with self.progress.timed("reading"):
            try:
                with running_until(self.deadline if _was_read(game) else UNLIMITED):
                    self.problem = read(game)
            except OutOfTime:
                # The model may have changed since, so this only gives the empty result its names.
                self.problem, self.stopped = with_hidden_costs(LAST_READ[game]), self.out_of_time
                options, origin, strategy = Options(), None, _FREE
            self._check_size()
            given, self.assumptions = None, tuple[str, ...]()
            if isinstance(strategy, Policy):
                self.problem, given = under_policy(self.problem, strategy), strategy.inputs
            elif strategy is not _FREE:
                given = read_strategy(self.problem, strategy)
                self.assumptions = strategy_assumptions(self.problem, strategy)
            self.loop = read_feedback(self.problem, options.feedback)
            if not (self.loop or self.problem.feedback):  # a law reads the user's own states
                self.problem = with_invariants(self.problem)
            steered = with_bounds_as_limits(self.problem, self.loop.inputs if self.loop else ())
            self.tolerances = read_tolerances(steered, options.tolerance)
            self._start = read_warm_start(self.problem, options.warm_start)
            self.problem = steered
            self.magnitudes = Magnitudes(steered, self.deadline, disturbed=not self.loop)
            scaling = origin.scaling_for(steered) if origin else self.magnitudes.general
            self.rescale(self.magnitudes.following(scaling, given) if given else scaling)
            self.strategy = given and self.workspace.certifier.strategies.adopt(given)

    def pose(self, problem: Problem, start: Piecewise) -> None:
        """Go on with a game that has the same inputs, from a strategy in the user's units."""
        inputs = self.scaling.input_offset, self.scaling.input_unit
        self.problem, self.magnitudes = problem, Magnitudes(problem, self.deadline, inputs)
        self._start = WarmStart(start, self._start.witness if self._start else Reply.idle(problem))
        self.rescale(self.magnitudes.following(self.magnitudes.general, start))

    def rescale(self, scaling: Scaling) -> None:
        """Change the search's units. Solutions in the old ones are dropped."""
        self.progress.best = None
        solver = Solver(self.route, self.options.solver_options or {}, self.options.tee)
        certifier = Certifier(self.problem, scaling, self.tolerances)
        self.scaling, self.workspace = scaling, Workspace(certifier, solver, self.deadline)

    @property
    def out_of_time(self) -> tuple[Status, str]:
        return Status.OUT_OF_TIME, f"The time limit of {self.options.time_limit:g} s was reached."

    @property
    def gap_goal(self) -> float | None:
        """The option `gap_tolerance` in the scaled payoff's units."""
        tolerance = self.options.gap_tolerance
        return None if tolerance is None else tolerance / self.scaling.payoff_unit

    @property
    def convex(self) -> bool:
        """Whether the tubes have no remainder, and the legal replies form a convex set."""
        return self.workspace.equations.exact and self.workspace.convex_follower

    @property
    def tubes_can_be_exact(self) -> bool:
        """Whether the best tube bounds the payoff exactly, so that only the mesh leaves a gap."""
        workspace = self.workspace
        return self.convex and workspace.certifier.support_bound(workspace.payoff).majorant.affine

    def _check_size(self) -> None:
        options, states = self.options, self.problem.x.numel()
        elements = options.nfe or (meshes.MOST if options.mesh is None else np.size(options.mesh))
        moved, points = len(self.problem.moved_states()), elements * options.ncp
        if points * (states + moved**2 / _ENTRIES_PER_STATE) > _LARGEST:
            raise ValueError(
                f"{states} states on {points} collocation points would exhaust memory. "
                "Use a smaller nfe or ncp."
            )
        if (
            options.method == "simultaneous"
            and points * (states + moved**2) > _LARGEST_SIMULTANEOUS
        ):
            raise ValueError(
                f"Problem (26) is too large with {moved} uncertain states on {points} collocation "
                'points. Use method="alternating".'
            )

    @property
    def warm(self) -> WarmStart | None:
        """Where the search sets out from, if that is given, in the present units."""
        if (start := self._start) is None:
            return None
        strategy = self.scaling.scaled_strategy(start.strategy)
        return replace(start, strategy=strategy, gap=start.gap / self.scaling.payoff_unit)

    def spacing(self, strategy: Piecewise | None) -> Spacing:
        """Return the rules for meshes that suit a given strategy, or one that is to be found."""
        options, points, breaks = self.options, self.problem.knots, None
        if options.mesh is not None:
            points = meshes.users_mesh(self.problem, options.mesh)
        if strategy is None and options.leader_pieces:
            breaks = np.linspace(0, 1, options.leader_pieces + 1)
            points = meshes.with_points(points, breaks)
            breaks = points[np.abs(points[:, None] - breaks).argmin(0)]
        elif strategy is not None and len(strategy.breaks) <= meshes.FINEST:
            points = meshes.with_points(points, strategy.breaks)
        linear, ours = (
            options.leader_inputs == "linear",
            options.nfe is None and options.mesh is None,
        )
        return Spacing(options.scheme, options.ncp, linear, breaks, points, ours)

    def chosen_mesh(self, spacing: Spacing) -> Array | None:
        """Return the first mesh if the user chose it, by an option or by discretising the model."""
        if not spacing.adaptive:
            return meshes.spread(spacing.points, self.options.nfe or 1)
        return meshes.of_discretisation(spacing.points, self.problem.elements)
