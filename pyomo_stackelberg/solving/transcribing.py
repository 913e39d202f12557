"""Problem (26) in the user's hands: `transcribe` builds it, and `evaluate` takes it back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from ..deadline import OutOfTime
from ..errors import ModelError
from ..options import Options
from ..problem import Array, Problem
from ..problem.scaling import Scaling
from ..propose.grid import StrategyBasis
from ..propose.simultaneous.builder import Builder, Values
from ..propose.simultaneous.decisions import Decisions
from ..propose.simultaneous.ellipsoids import add_ellipsoids
from ..propose.simultaneous.guess import make_guess
from ..propose.simultaneous.solve import IPOPT_OPTIONS
from ..propose.simultaneous.timeline import Timeline
from ..propose.simultaneous.transcription import Transcription
from ..read import Game
from .job import Job
from .search import search

_LABEL_DIGITS = 6


@dataclass(frozen=True, eq=False)
class Origin:
    """What it takes to read a transcribed model's variables. Clones share it."""

    names: tuple[tuple[str, ...], ...]
    scaling: Scaling
    decisions: Decisions

    def __deepcopy__(self, memo: dict[int, Any]) -> Origin:
        return self

    def scaling_for(self, problem: Problem) -> Scaling:
        if _names(problem) != self.names:
            raise ValueError("The model comes from a game with other variables or constraints.")
        return self.scaling


def _names(problem: Problem) -> tuple[tuple[str, ...], ...]:
    inputs = (each.names for each in (problem.leader, problem.follower, problem.follower_constants))
    conditions = (tuple(each.name for each in group) for group in (problem.limits, problem.rules))
    return (problem.state_names, *inputs, *conditions)


def transcribe(game: Game, **options: Any) -> pyo.ConcreteModel:
    """Build the paper's problem (26) as a Pyomo model, to extend, discretise and solve.

    The model's own objective is no bound. Pass the solved model to `evaluate` for a certificate.

    Args:
        game: The model, and who chooses what in it.
        **options: Those of `solve`, except for `feedback`. They set the elements on which inputs
            and multipliers are constant.

    Returns:
        An undiscretised pyomo.dae model on the times from 0 to 1. Its variables start at the answer
        of the alternating search, which runs first.

    Raises:
        ModelError: The model cannot be read as a game, or two mesh points are too close for Pyomo.
        TypeError: An option is unknown.
        ValueError: An option has a bad value, the search found no tube to start from, or
            `time_limit` passed.

    Examples:
        >>> model = ps.transcribe(game, nfe=4)
        >>> model.gentle = pyo.Constraint(model.t, rule=lambda m, t: m.strategy["u", t] >= -0.25)
        >>> pyo.TransformationFactory("dae.collocation").apply_to(model, nfe=4, ncp=3)
        >>> pyo.check_optimal_termination(ps.solve_nlp(model))
        True
        >>> round(ps.evaluate(game, model).value, 2)
        0.75
    """
    given = Options.of({**options, "method": "alternating"})
    if given.feedback is not False:
        raise ValueError(
            "Only solve designs feedback. Write the law into the model to transcribe it."
        )
    job = Job(game, given)
    search(job)
    try:
        return _transcribe(job)
    except OutOfTime:
        raise ValueError(
            f"Problem (26) was not built within the time limit of {job.options.time_limit:g} s."
        ) from None


def _transcribe(job: Job) -> pyo.ConcreteModel:
    solution = job.progress.best
    guess = (
        make_guess(job.workspace, solution.certificate.proposal, solution.grid.mesh)
        if solution
        else None
    )
    if solution is None or guess is None:
        reason = job.stopped[1] if job.stopped else solution and solution.certificate.message
        raise ValueError(f"There is no tube to start problem (26) from. {reason}")
    mesh, strategy = solution.grid.mesh, solution.certificate.proposal.strategy
    labels = mesh.round(_LABEL_DIGITS)
    if np.diff(labels).min() < 1e-4:
        raise ModelError(
            "Two jumps or mesh points are too close for Pyomo's six-decimal time points. "
            "Move them apart, or use ps.solve."
        )
    leader = StrategyBasis(job.workspace.problem.leader, strategy.breaks, strategy.degree > 0)
    timeline = Timeline(mesh, labels, job.options.scheme == "FORWARD")
    transcription = Transcription(guess, leader, Builder(timeline, job.workspace.deadline))
    add_ellipsoids(transcription)
    _add_views(transcription, job)
    transcription.model.origin = Origin(_names(job.problem), job.scaling, transcription.decisions)
    transcription.model.ipopt_options = {
        **IPOPT_OPTIONS,
        "obj_scaling_factor": 1 / job.scaling.payoff_unit,
    }
    return transcription.model


def _add_views(transcription: Transcription, job: Job) -> None:
    """The variables are scaled. These expressions, and the objective, are in the user's units."""
    m, p, scaling = transcription.model, job.workspace.problem, job.scaling
    begin, end = p.horizon
    m.time = pyo.Expression(m.t, rule=lambda m, t: begin + (end - begin) * t)

    def view(name: str, keys: Sequence[str], values: Values, offset: Array, unit: Array) -> None:
        def rule(m: Any, key: str, t: float) -> Any:
            k = keys.index(key)
            return float(offset[k]) + float(unit[k]) * values(m, t)[k]

        m.add_component(name, pyo.Expression(list(keys), m.t, rule=rule))

    view("strategy", p.leader.names, transcription.u, scaling.input_offset, scaling.input_unit)
    states = p.state_names[: p.user_states]
    for name, sign in (("low", -1), ("high", 1)):
        edges = transcription.builder.add_formula(
            name,
            transcription.equations.bounds([sign * p.x[i] for i in range(len(states))]),
            lambda m, t: [transcription.y(m, t), *transcription.known(m, t)],
        )
        view(name, states, edges, scaling.state_offset, sign * scaling.state_unit)
    for name, numbers in (
        ("state_offset", scaling.state_offset),
        ("state_unit", scaling.state_unit),
    ):
        by_state = dict(zip(p.state_names, numbers.tolist(), strict=True))
        m.add_component(name, pyo.Param(p.state_names, initialize=by_state))
    sense = p.sense or 1
    m.objective = pyo.Objective(
        expr=sense * (scaling.payoff_offset + scaling.payoff_unit * (m.worst_case + m.penalty)),
        sense=sense,
    )


@pyo.TransformationFactory.register(
    "stackelberg.transcribe", doc="Create the ellipsoidal problem (26) of a Stackelberg game."
)
class TranscribeTransformation(pyo.Transformation):
    """`create_using(model, leader=..., follower=..., follower_constraints=..., **options)`."""

    def _create_using(self, model: Any, **options: Any) -> pyo.ConcreteModel:
        roles = {
            name: options.pop(name, ()) for name in ("leader", "follower", "follower_constraints")
        }
        game = Game(model, **roles, interpolation=options.pop("interpolation", None))
        return transcribe(game, **options)

    def _apply_to(self, model: Any, **options: Any) -> None:
        raise ValueError("Problem (26) is a new model, and yours stays as it is. Use create_using.")
