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
