"""One call of `solve`, `evaluate` or `transcribe`, from reading the game to the best finding."""

from __future__ import annotations

import logging
import time
from typing import TYPE_CHECKING, Any

import numpy as np

from ..certify import Status
from ..deadline import Deadline, OutOfTime
from ..ipopt import SolverError, find_ipopt
from ..options import Options
from ..problem import Array, Piecewise, Problem
from ..problem.costs import with_hidden_costs
from ..problem.magnitudes import choose_scaling
from ..propose import meshes
from ..propose.collocation import Solver
from ..propose.evidence import Certifier, Proposal
from ..propose.leader.courses import WarmStart
from ..propose.toolkit import Toolkit
from ..read import Game, read_strategy, strategy_assumptions
from ..read.constraint_names import read_tolerances
from ..results import Result
from .rounds import Progress
from .search import Search
from .tightening import tighten

if TYPE_CHECKING:
    from .transcribing import Origin

logger = logging.getLogger(__name__)

_FREE = object()
_LARGEST = 2e6
"""The most that states times collocation points may come to: several gigabytes of Pyomo model."""
_LARGEST_SIMULTANEOUS = 2e5


def read(game: Game) -> Problem:
    if not isinstance(game, Game):
        raise TypeError(
            f"Expected a Game, not {type(game).__name__}. "
            "Wrap the model in ps.Game(model, leader=..., follower=...)."
        )
    return with_hidden_costs(game.read())


class Job:
    def __init__(
        self, game: Game, options: Options, origin: Origin | None = None, strategy: Any = _FREE
    ) -> None:
        """`strategy` is as the user gave it to `evaluate`."""
        self._began, deadline = time.perf_counter(), Deadline.after(options.time_limit)
        self.options, self.route = options, find_ipopt(options.solver)
        self.progress = Progress()
        self.stopped: tuple[Status, str] | None = None
        """Why the search ended early, if it did."""
        logger.info("Reading the model.")
        with self.progress.timed("reading"):
            self.problem = read(game)
            self._check_size()
            self.tolerances = read_tolerances(self.problem, options.tolerance)
            given = None if strategy is _FREE else read_strategy(self.problem, strategy)
            self.assumptions = strategy_assumptions(self.problem, strategy) if given else ()
            self.scaling = (
                origin.scaling_for(self.problem) if origin else choose_scaling(self.problem, given)
            )
            self._warm = self._warm_start()
            solver = Solver(self.route, options.solver_options or {}, options.tee)
            certifier = Certifier(self.problem, self.scaling, self.tolerances)
            self.toolkit = Toolkit(certifier, solver, deadline)
            self.strategy = given and certifier.adopt(given)

    def _check_size(self) -> None:
        options, states = self.options, self.problem.x.numel()
        elements = options.nfe or np.size(options.mesh if options.mesh is not None else range(200))
        moved, points = len(self.problem.moved_states()), elements * options.ncp
        if points * (states + moved**2 / 20) > _LARGEST:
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

    def _warm_start(self) -> WarmStart | None:
        given = self.options.warm_start
        if given is None:
            return None
        if not isinstance(given, Result):
            raise TypeError(f"warm_start must be a Result, not {type(given).__name__}.")
        record = given._record
        for player in ("leader", "follower", "follower_constants"):
            old, new = (getattr(each, player).names for each in (record.problem, self.problem))
            if old != new:
                raise ValueError(
                    f"warm_start comes from another game: it has the inputs {list(old)} where "
                    f"this one has {list(new)}."
                )
        if record.proposal is None:
            return None
        strategy = record.scaling.user_strategy(record.proposal.strategy)
        return WarmStart(
            self.scaling.scaled_strategy(strategy), record.proposal.witness, record.response
        )

    def search(self, strategy: Piecewise | None = None, offered: Proposal | None = None) -> None:
        """Look for a strategy unless one is given. `offered` is a solution of problem (26)."""
        options, tolerance = self.options, self.options.gap_tolerance
        if not self.problem.leader.names:
            strategy = Piecewise.constant([])
        gap_goal = None if tolerance is None else tolerance / self.scaling.payoff_unit
        self.mesh, leader_breaks = self._meshes(strategy)
        search = Search(self.toolkit, options, self.progress, strategy, leader_breaks)
        warm = WarmStart(offered.strategy, offered.witness) if offered else self._warm
        try:
            search.run(self.mesh, gap_goal, warm, offered)
            tighten(self.toolkit, self.progress, options, gap_goal)
        except OutOfTime:
            self.stopped = (
                Status.OUT_OF_TIME,
                f"The time limit of {options.time_limit:g} s was reached.",
            )
        except SolverError as error:
            self.stopped = Status.SOLVER_FAILED, str(error)
        self.progress.timings["total"] = time.perf_counter() - self._began

    def _meshes(self, strategy: Piecewise | None) -> tuple[Array, Array | None]:
        """The first mesh, and the leader's own pieces if it has any."""
        options, points, breaks = self.options, self.problem.knots, None
        elements = options.nfe or meshes.default_elements(self.toolkit.speed)
        if options.mesh is not None:
            points, elements = meshes.users_mesh(self.problem, options.mesh), 1
        if strategy is None and options.leader_pieces:
            breaks = np.linspace(0, 1, options.leader_pieces + 1)
            points = meshes.with_points(points, breaks)
            breaks = points[np.abs(points[:, None] - breaks).argmin(0)]
        elif strategy is not None and len(strategy.breaks) <= meshes.FINEST:
            points = meshes.with_points(points, strategy.breaks)
        return meshes.spread(points, elements), breaks
