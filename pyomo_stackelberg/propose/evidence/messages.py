"""The certificate's messages, in the user's names, times and units."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...certify import Outcome, Unproved
from ...problem import Problem
from ...problem.integration import Diverged
from .plays import Breach

_NARROWER = "Try a shorter horizon, or smaller follower sets."
TOUCHES = (
    "The base of a fractional power touches zero. Where it is below zero by less than 1e-9 of its "
    "size, it is taken as zero."
)


def _advice(problem: Problem) -> str:
    return _NARROWER if problem.follower_acts else "Try a shorter horizon, or tighter bounds."


def certified(problem: Problem) -> str:
    if problem.follower_acts:
        return "The strategy meets the leader's constraints against every legal reply."
    return "The strategy meets the constraints."


def objective_undefined(problem: Problem) -> str:
    what = "tube" if problem.follower_acts else "trajectory"
    return f"At the final time the {what} leaves the domain of the objective. {_advice(problem)}"


def when(problem: Problem, time: float) -> str:
    span = problem.horizon[1] - problem.horizon[0]
    digits = 4 - int(np.floor(np.log10(span)))
    return f"t = {round(float(problem.user_time(time)), digits):.10g}"


def describe(problem: Problem, breach: Breach) -> str:
    time, value = breach.worst
    size = f"{breach.condition.name} by {value * breach.condition.unit:.3g}"
    return size if problem.looks_back(breach.condition) else f"{size} at {when(problem, time)}"


def _worst_first(problem: Problem, breaches: Sequence[Breach]) -> str:
    ordered = sorted(breaches, key=lambda breach: -breach.worst[1])
    more = f", and {len(ordered) - 3} more" if len(ordered) > 3 else ""
    return ", ".join(describe(problem, breach) for breach in ordered[:3]) + more


def varies(name: str) -> str:
    return f"{name} is a constant, but the strategy varies it in time."


def outside_box(problem: Problem, bound: Outcome) -> str:
    time = when(problem, bound.times[bound.values.argmax()])
    return f"The strategy breaks the {bound.condition.name} at {time}. Keep it within its bounds."


def not_enclosed(problem: Problem, what: str, error: Diverged | Unproved) -> str:
    reason = error if isinstance(error, Unproved) else "no polynomial follows it"
    time = when(problem, error.time)
    return f"The {what} cannot be enclosed at {time}: {reason}. {_advice(problem)}"


def irregular(problem: Problem, what: str, time: float, blocks: Sequence[str]) -> str:
    return (
        f"At {when(problem, time)} the {what} comes to where the root of {'; '.join(blocks)} is "
        "not shown to be regular and unique. Near a fold it may jump or cease to exist. Keep the "
        "model further from there, as by tighter bounds on the inputs."
    )


def no_reply(problem: Problem, broken: Sequence[Breach]) -> str:
    return (
        f"The best attempt at a legal reply breaks {_worst_first(problem, broken)}. The leader "
        "must leave the follower a way to keep its constraints. Try a larger nfe or a milder "
        "strategy, or relax that constraint."
    )


def unproven(problem: Problem, breaches: Sequence[Breach]) -> str:
    if not problem.follower_acts:
        return (
            f"The enclosure of the trajectory exceeds {_worst_first(problem, breaches)}. "
            "Allow for that with tolerance=, or relax the constraint."
        )
    return (
        f"The tube exceeds {_worst_first(problem, breaches)}. No legal reply that does so is "
        f"known, so the tube may be too wide to prove it. {_NARROWER}"
    )


def violated(problem: Problem, breach: Breach) -> str:
    if not problem.follower_acts:
        return (
            f"The trajectory breaks {describe(problem, breach)}; it is the result's "
            "counterexample. Relax that constraint, or widen the bounds of the inputs."
        )
    return (
        f"A legal follower reply breaks {describe(problem, breach)}; it is the result's "
        "counterexample. Relax that constraint, or give the leader more authority."
    )


def trajectory_ends(problem: Problem, error: Diverged) -> str:
    state = problem.state_names[int(np.nan_to_num(np.abs(error.state), nan=np.inf).argmax())]
    return (
        f"The trajectory itself diverges, or leaves the domain of the dynamics, at "
        f"{when(problem, error.time)}, where {state} has moved furthest. Bound the inputs more "
        "tightly, or shorten the horizon."
    )


def tube_undefined(problem: Problem, state: int, time: float) -> str:
    return (
        "The tube leaves the domain of a logarithm, root or quotient in the equation of "
        f"{problem.state_names[state]} at {when(problem, time)}. {_NARROWER}"
    )


def tube_diverges(problem: Problem, state: int, time: float) -> str:
    name = problem.state_names[state]
    return f"The tube diverges in {name} at {when(problem, time)}. {_NARROWER}"
