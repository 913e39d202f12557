"""One call of `solve`, `evaluate` or `transcribe`: the game, in the search's units."""

from __future__ import annotations

import logging
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from ..certify import Status
from ..deadline import Deadline
from ..errors import ModelError
from ..ipopt import find_ipopt
from ..options import Options
from ..problem import Array, Piecewise, Problem
from ..problem.costs import with_hidden_costs
from ..problem.feedback import (
    closed_loop,
    input_names,
    measurements,
    measures_alike,
    steerable,
    telling_states,
    with_bounds_as_limits,
)
from ..problem.invariants import with_invariants
from ..problem.magnitudes import Magnitudes
from ..problem.scaling import Scaling
from ..propose import meshes
from ..propose.collocation import Solver
from ..propose.evidence import Certifier, Reply
from ..propose.grid import Spacing
from ..propose.leader.courses import WarmStart
from ..propose.toolkit import Toolkit
from ..read import Game, read_strategy, read_variables, strategy_assumptions
from ..read.constraint_names import read_tolerances
from ..results import Result
from ..results.policy import Policy
from .findings import Progress

logger = logging.getLogger(__name__)

_FREE = object()
_LARGEST = 2e6
"""The most that states times collocation points may come to: several gigabytes of Pyomo model."""
_LARGEST_SIMULTANEOUS = 2e5


class Scaled(Protocol):
    """Something that was made in units of its own, as a transcribed model is."""

    def scaling_for(self, problem: Problem) -> Scaling: ...


def read(game: Game) -> Problem:
    if not isinstance(game, Game):
        raise TypeError(
            f"Expected a Game, not {type(game).__name__}. "
            "Wrap the model in ps.Game(model, leader=..., follower=...)."
        )
    return with_hidden_costs(game.read())


class Job:
    def __init__(
        self, game: Game, options: Options, origin: Scaled | None = None, strategy: Any = _FREE
    ) -> None:
        """`strategy` is as the user gave it to `evaluate`."""
        self.began, self.deadline = time.perf_counter(), Deadline.after(options.time_limit)
        self.options, self.route = options, find_ipopt(options.solver)
        self.progress = Progress()
        self.stopped: tuple[Status, str] | None = None
        """Why the search ended early, if it did."""
        logger.info("Reading the model.")
        with self.progress.timed("reading"):
            self.problem = read(game)
            self._check_size()
            given, self.assumptions = self._given(strategy)
            self.loop = self._loop()
            """With `feedback=`, the inputs that are to be steered, and what is measured."""
            if not (self.loop or self.problem.feedback):  # a law reads the user's own states
                self.problem = with_invariants(self.problem)
            steered = with_bounds_as_limits(self.problem, self.loop[0] if self.loop else ())
            self.tolerances = read_tolerances(steered, options.tolerance)
            self._start = self._earlier_result()
            self.pose(steered, disturbed=not self.loop)
            if origin:
                self.rescale(origin.scaling_for(self.problem))
            elif (
                given
                and (own := self.magnitudes.following(self.scaling, given)) is not self.scaling
            ):
                self.rescale(own)
            self.strategy = given and self.toolkit.certifier.adopt(given)

    def _given(self, strategy: Any) -> tuple[Piecewise | None, tuple[str, ...]]:
        """In the user's units, with what reading it takes on trust. A policy closes the loop."""
        if strategy is _FREE:
            return None, ()
        if isinstance(strategy, Policy):
            if (strategy.problem.horizon, input_names(strategy.problem)) != (
                self.problem.horizon,
                self.problem.leader.names,
            ):
                raise ModelError(
                    "The policy comes from a game with another horizon or other inputs."
                )
            if law := strategy.problem.feedback:
                self.problem = closed_loop(self.problem, law)
                for name in law.measured:
                    if not measures_alike(strategy.problem, self.problem, name):
                        raise ModelError(
                            f"The policy measures {name}, which this game defines differently, so "
                            "it would be another law here. Solve this game for a policy of its own."
                        )
            return strategy.inputs, ()
        return read_strategy(self.problem, strategy), strategy_assumptions(self.problem, strategy)

    def _loop(self) -> tuple[Sequence[str], Sequence[str]] | None:
        wish, problem = self.options.feedback, self.problem
        if wish is False:
            return None
        if not (inputs := steerable(problem)):
            raise ModelError(
                "feedback needs an input of the leader's that varies in time, and that no equality "
                "depends on. This game has none."
            )
        measured = (
            telling_states(problem, inputs) if wish is True else read_variables(wish, "feedback")
        )
        measurements(problem, measured)
        self.open_loop = problem
        return (inputs, measured) if measured else None

    def pose(
        self,
        problem: Problem,
        start: Piecewise | None = None,
        inputs: tuple[Array, Array] | None = None,
        disturbed: bool = True,
    ) -> None:
        """Go on with this game, from the `start` if one is given. See `Magnitudes` for the rest."""
        self.problem = problem
        self.magnitudes = Magnitudes(problem, self.deadline, inputs, disturbed)
        scaling = self.magnitudes.general
        if start:
            self._start = WarmStart(
                start, self._start.witness if self._start else Reply.idle(problem)
            )
            scaling = self.magnitudes.following(scaling, start)
        self.rescale(scaling)

    def rescale(self, scaling: Scaling) -> None:
        """All that is in the search's units is made anew."""
        solver = Solver(self.route, self.options.solver_options or {}, self.options.tee)
        certifier = Certifier(self.problem, scaling, self.tolerances)
        self.scaling, self.toolkit = scaling, Toolkit(certifier, solver, self.deadline)

    @property
    def gap_goal(self) -> float | None:
        """`gap_tolerance`, scaled."""
        tolerance = self.options.gap_tolerance
        return None if tolerance is None else tolerance / self.scaling.payoff_unit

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

    def _earlier_result(self) -> WarmStart | None:
        """With its strategy in the user's units."""
        given = self.options.warm_start
        if given is None:
            return None
        if not isinstance(given, Result):
            raise TypeError(f"warm_start must be a Result, not {type(given).__name__}.")
        record = given._record
        players = (
            (input_names(each), each.follower.names, each.follower_constants.names)
            for each in (record.problem, self.problem)
        )
        for old, new in zip(*players, strict=True):
            if old != new:
                raise ValueError(
                    f"warm_start comes from another game: it has the inputs {list(old)} where "
                    f"this one has {list(new)}."
                )
        if record.proposal is None:
            return None
        strategy = record.scaling.user_strategy(record.proposal.strategy)
        return WarmStart(strategy, record.proposal.witness, record.response)

    @property
    def warm(self) -> WarmStart | None:
        """Where the search sets out from, if that is given, in the present units."""
        start = self._start
        return start and replace(start, strategy=self.scaling.scaled_strategy(start.strategy))

    def spacing(self, strategy: Piecewise | None) -> Spacing:
        """For a given strategy, or else for one that is to be found."""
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
        """The first mesh, if the user chose it: by an option, or by discretising the model."""
        if not spacing.adaptive:
            return meshes.spread(spacing.points, self.options.nfe or 1)
        return meshes.of_discretisation(spacing.points, self.problem.elements)
