"""Reads the arguments that refer to the game: a policy, measurements, and a warm start."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from ..errors import FileFormatError, ModelError
from ..lookups.policy import Policy
from ..problem import Problem
from ..problem.feedback import (
    closed_loop,
    input_names,
    measurements,
    measures_alike,
    steerable,
    telling_states,
)
from ..propose.leader.searches import WarmStart
from ..read import read_variables
from ..results import Result


@dataclass(frozen=True, eq=False)
class Loop:
    """A game that `feedback=` is to close."""

    problem: Problem
    inputs: tuple[str, ...]
    measured: tuple[str, ...]


def read_feedback(problem: Problem, wish: Any) -> Loop | None:
    """Return the loop to close, or None if none is wanted or no state can leave its plan."""
    if wish is False:
        return None
    if not (inputs := steerable(problem)):
        raise ModelError(
            "feedback needs an input of the leader's that varies in time, and that no equality "
            "depends on. This game has none."
        )
    measured = telling_states(problem, inputs) if wish is True else read_variables(wish, "feedback")
    measurements(problem, measured)
    return Loop(problem, inputs, measured) if measured else None


def under_policy(problem: Problem, policy: Policy) -> Problem:
    """Return the game in which the policy's own inputs are the strategy."""
    own = policy.problem
    if (own.horizon, input_names(own)) != (problem.horizon, problem.leader.names):
        raise ModelError("The policy comes from a game with another horizon or other inputs.")
    if own.feedback is None:
        return problem
    closed = closed_loop(problem, own.feedback)
    for name in own.feedback.measured:
        if not measures_alike(own, closed, name):
            raise ModelError(
                f"The policy measures {name}, which this game defines differently, so it would be "
                "another law here. Solve this game for a policy of its own."
            )
    return closed


def read_warm_start(problem: Problem, given: Any) -> WarmStart | None:
    """Return the start that an earlier Result gives, in the user's units."""
    if given is None:
        return None
    if not isinstance(given, Result):
        raise TypeError(f"warm_start must be a Result, not {type(given).__name__}.")
    record = given._record
    players = (
        (input_names(each), each.follower.names, each.follower_constants.names)
        for each in (record.problem, problem)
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
    start = WarmStart(strategy, record.proposal.witness, record.response, known=record.scenarios)
    with suppress(FileFormatError):  # a stored reply that diverges is still a start
        return replace(start, gap=given.gap if given.certified else 0.0)
    return start
