"""`solve` and `evaluate`."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..options import OptionArguments, Options
from ..read import Game
from ..results import Result
from .job import Job
from .search import search
from .transcribing import Origin
from .verdict import result_of

if TYPE_CHECKING:
    from typing_extensions import Unpack


def solve(game: Game, **options: Unpack[OptionArguments]) -> Result:
    """Find the leader's strategy, with a guaranteed worst case.

    A game that cannot be certified still returns a Result, and logs a warning.

    Args:
        game: The model, and who chooses what in it.
        feedback: True for a feedback law on the states, or a list of the Vars to measure.
        time_limit: Seconds, after which the best certified result so far is returned.
        gap_tolerance: Work on until the gap is at most this, in the objective's units.
        tolerance: By how much constraints may fail: a number, or a mapping from Constraints.
        warm_start: An earlier Result of a game with the same inputs.
        starts: How many starts the leader's search tries.
        method: "auto", "alternating", or "simultaneous" for the paper's problem (26).
        nfe: The number of finite elements. By default the dynamics decide.
        mesh: The ends of the elements as times, in place of `nfe`.
        scheme: "LAGRANGE-RADAU", "LAGRANGE-LEGENDRE", "BACKWARD" or "FORWARD".
        ncp: The number of collocation points in each element.
        leader_inputs: "constant" or "linear" on each piece.
        leader_pieces: A number of equal pieces, in place of one for each element.
        solver: "idaes", "path", "casadi", or the path of an IPOPT executable.
        solver_options: IPOPT's own options.
        tee: Whether to show IPOPT's log.

    Returns:
        A Result. If it is `certified`, no legal reply to its `policy` does worse than its `value`.

    Raises:
        ModelError: The model cannot be read as a game, or does not suit `feedback`.
        TypeError, ValueError: An option is unknown, or has a bad value.
        SolverError: The IPOPT that `solver` names is missing.

    Example:
        >>> result = solve(Game(m, leader=m.u, follower=m.w), time_limit=60)
        >>> result.certified, result.value, result.strategy[m.u](0.5)
    """
    job = Job(game, Options.of(options))
    search(job)
    return result_of(job)


def evaluate(game: Game, strategy: Any, **options: Unpack[OptionArguments]) -> Result:
    """Certify a given strategy.

    It is pairs or a mapping from the leader's variables to numbers or functions of time, a
    result's `policy`, or a solved model from `transcribe`.
    """
    given, origin = Options.of(options), getattr(strategy, "origin", None)
    if given.feedback is not False:
        raise ValueError("Only solve designs feedback. To certify a law, pass result.policy.")
    if isinstance(origin, Origin):
        job = Job(game, replace(given, method="alternating"), origin)
        proposal = origin.decisions.proposal(strategy)
        search(job, proposal.strategy, proposal)
    else:
        job = Job(game, given, strategy=strategy)
        search(job, job.strategy)
    return result_of(job)
