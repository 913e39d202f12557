"""`solve` and `evaluate`: read, scale, search, and wrap up the certificate's verdict."""

from __future__ import annotations

import logging
import math
import platform
import sys
import time
from dataclasses import fields, replace
from datetime import datetime, timezone
from typing import TYPE_CHECKING, Any

import numpy as np

from .certify import Certifier, Proposal, Status
from .deadline import Deadline, OutOfTime
from .ipopt import SolverError, find_ipopt
from .options import OptionArguments, Options
from .problem import Array, Piecewise, Problem
from .problem.magnitudes import choose_scaling
from .problem.scaling import Scaling
from .propose import meshes
from .propose.collocation import Solver
from .propose.context import Workshop
from .read import Game, read_strategy
from .results import Result
from .results.record import Record, user_value
from .rounds import Finding
from .search import Search
from .version import __version__

if TYPE_CHECKING:
    from typing_extensions import Unpack

logger = logging.getLogger(__name__)


def solve(game: Game, **options: Unpack[OptionArguments]) -> Result:
    """Find the leader's strategy, with a guaranteed worst case.

    A game that cannot be certified still returns a Result, and logs a warning.
    """
    return _Job(game, Options.of(options)).run(None)


def evaluate(game: Game, strategy: Any, **options: Unpack[OptionArguments]) -> Result:
    """Certify a given strategy: pairs or a mapping from variables to numbers or functions of time."""
    job = _Job(game, Options.of(options))
    return job.run(job.scaling.scaled_strategy(read_strategy(job.problem, strategy)))


def read(game: Game) -> Problem:
    if not isinstance(game, Game):
        raise TypeError(
            f"Expected a Game, not {type(game).__name__}. Wrap the model in ps.Game(model, leader=..., follower=...)."
        )
    return game.read()


def provenance() -> dict[str, str]:
    versions = {name: sys.modules[name].__version__ for name in ("pyomo", "casadi", "numpy")}
    now = datetime.now(timezone.utc).isoformat(timespec="seconds")
    return {
        "created": now,
        "pyomo_stackelberg": __version__,
        "python": platform.python_version(),
        **versions,
    }


class _Job:
    def __init__(self, game: Game, options: Options) -> None:
        self._began, self._deadline = time.perf_counter(), Deadline.after(options.time_limit)
        self.options, self._route = options, find_ipopt(options.solver)
        logger.info("Reading the model.")
        self.problem = read(game)
        self._warm = _warm_record(self.problem, options.warm_start)
        self.scaling = choose_scaling(self.problem)

    def run(self, strategy: Piecewise | None) -> Result:
        options, scaling = self.options, self.scaling
        certifier = Certifier(scaling.apply(self.problem))
        solver = Solver(self._route, options.solver_options or {}, options.tee)
        workshop = Workshop(certifier, solver, self._deadline)
        if not self.problem.leader.names:
            strategy = Piecewise.constant([])
        gap_goal = (
            None if options.gap_tolerance is None else options.gap_tolerance / scaling.payoff_unit
        )
        search = Search(workshop, options, strategy, gap_goal)
        search.progress.timings["reading"] = time.perf_counter() - self._began
        mesh, leader_breaks = self._meshes(workshop.speed, strategy)
        stopped = None
        try:
            search.run(mesh, leader_breaks, self._warm and _warm_proposal(self._warm, scaling))
        except OutOfTime:
            stopped = Status.OUT_OF_TIME, f"The time limit of {options.time_limit:g} s was reached."
        except SolverError as error:
            stopped = Status.SOLVER_FAILED, str(error)
        search.progress.timings["total"] = time.perf_counter() - self._began
        result = self._result(search, certifier, mesh, stopped)
        if not result.certified:
            logger.warning("Not certified: %s. %s", result.status.value, result.message)
        return result

    def _meshes(self, speed: float, strategy: Piecewise | None) -> tuple[Array, Array | None]:
        options, points = self.options, self.problem.knots
        if options.mesh is not None:
            points = meshes.users_mesh(self.problem, options.mesh)
        elements = options.nfe or (
            1 if options.mesh is not None else meshes.default_elements(speed)
        )
        breaks = None
        if strategy is None and options.leader_pieces:
            breaks = np.linspace(0, 1, options.leader_pieces + 1)
            points = meshes.with_points(points, breaks)
            breaks = points[np.abs(points[:, None] - breaks).argmin(0)]
        elif strategy is not None and len(strategy.breaks) <= 4 * max(elements, 20):
            points = meshes.with_points(points, strategy.breaks)
        return meshes.spread(points, elements), breaks

    def _verdict(self, search: Search, stopped: tuple[Status, str] | None) -> tuple[Status, str]:
        best, options = search.progress.best, self.options
        if stopped and not (best and (best.certificate.certified or best.counterexample)):
            advice = (
                " Allow more time, or try a smaller nfe."
                if stopped[0] is Status.OUT_OF_TIME
                else ""
            )
            return stopped[0], stopped[1] + advice
        assert best is not None
        status, notes = best.certificate.status, [best.certificate.message]
        if not best.converged:
            notes.append(
                "IPOPT did not converge, so a better strategy may exist; tee=True shows its log."
            )
            if status is not Status.CERTIFIED and best.method == "alternating":
                status = Status.SOLVER_FAILED
        if status is Status.CERTIFIED:
            if options.method == "simultaneous" and best.method != options.method:
                notes.append(
                    "Problem (26) gave nothing certifiable, so this is the alternation's answer."
                )
            if stopped:
                notes.append(f"The search ended early. {stopped[1]}")
            gap = best.gap * self.scaling.payoff_unit
            if options.gap_tolerance is not None and gap > options.gap_tolerance:
                notes.append(f"The gap of {gap:.3g} is above gap_tolerance.")
        return status, " ".join(notes)

    def _result(
        self, search: Search, certifier: Certifier, mesh: Array, stopped: tuple[Status, str] | None
    ) -> Result:
        status, message = self._verdict(search, stopped)
        record = Record(
            problem=self.problem,
            scaling=self.scaling,
            status=status,
            message=message,
            value=user_value(self.problem, self.scaling, math.inf),
            proposal=None,
            response=None,
            counterexample=None,
            mesh=mesh,
            method=self.options.method,
            converged=False,
            solver=str(self._route),
            options=_plain(self.options),
            timings=dict(search.progress.timings),
            provenance=provenance(),
        )
        if search.progress.best is None:
            return Result(record, certifier)
        return Result(
            _with_finding(record, search.progress.best),
            certifier,
            search.progress.best.certificate.tubes,
        )


def _with_finding(record: Record, finding: Finding) -> Record:
    certificate = finding.certificate
    response = finding.response or certificate.witness
    return replace(
        record,
        value=user_value(record.problem, record.scaling, certificate.value),
        proposal=certificate.proposal,
        response=response and response.reply,
        counterexample=finding.counterexample and finding.counterexample.reply,
        mesh=finding.grid.mesh,
        method=finding.method,
        converged=finding.converged,
    )


def _plain(options: Options) -> dict[str, str]:
    values = {each.name: getattr(options, each.name) for each in fields(options) if each.repr}
    return {name: str(value) for name, value in values.items() if value is not None}


def _warm_record(problem: Problem, warm_start: Any) -> Record | None:
    if warm_start is None:
        return None
    if not isinstance(warm_start, Result):
        raise TypeError(f"warm_start must be a Result, not {type(warm_start).__name__}.")
    record = warm_start._record
    for player in ("leader", "follower", "follower_constants"):
        old, new = (getattr(each, player).names for each in (record.problem, problem))
        if old != new:
            raise ValueError(
                f"warm_start comes from another game: it has the inputs {', '.join(old)} where this one has {', '.join(new)}."
            )
    return record if record.proposal else None


def _warm_proposal(record: Record, scaling: Scaling) -> Proposal:
    """Multipliers are quick to find again, so only the inputs are carried over."""
    assert record.proposal is not None
    strategy = scaling.scaled_strategy(record.scaling.user_strategy(record.proposal.strategy))
    return Proposal(strategy, record.proposal.witness, ())
