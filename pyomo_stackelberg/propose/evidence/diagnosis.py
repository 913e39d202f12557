"""Finds out why a proof fell short, and chooses the message that says so."""

from __future__ import annotations

import math
from collections.abc import Sequence

import casadi as ca
import numpy as np

from ...certify import Proof, Status, Unproved
from ...certify.arithmetic import Formula, Interval, Numbers
from ...deadline import Deadline
from ...problem import Array, Piecewise, Problem
from ...problem.batch import call
from ...problem.implicit import ImplicitBlock
from ...problem.integration import Diverged
from ...problem.tape import Tape
from ...tubes.equations import TubeEquations
from . import messages
from .plays import Breach, Simulator
from .proposal import Proposal
from .tube_flow import TubeEnds, TubeFlow, forward_steps

_NEARBY = 0.02
"""A fold is looked for this far around the states, in the search's units."""
_AROUND = np.array([-1e-3, 0, 1e-3])
"""It is looked for at these offsets in time, since an input may have jumped."""
_WIDER = 4
"""A tube ends just short of the edge of the domain, so that is sought at this multiple of rho."""


def verdict(
    problem: Problem, proof: Proof, broken: Sequence[Breach], unproven: Sequence[Breach]
) -> tuple[Status, str]:
    """Return a proof's status and message, given the `broken` rules and the `unproven` limits."""
    if math.isfinite(proof.value):
        return Status.CERTIFIED, messages.certified(problem)
    if broken:
        return Status.NO_LEGAL_REPLY, messages.no_reply(problem, broken)
    if lost := [each for each in proof.roots if not each.met]:
        first = min(lost, key=lambda each: each.times.min())
        message = messages.irregular(problem, "tube", first.times.min(), [first.condition.name])
        return Status.TUBE_DIVERGED, message
    if unproven:
        return Status.CONSTRAINT_NOT_MET, messages.unproven(problem, unproven)
    return Status.TUBE_DIVERGED, messages.objective_undefined(problem)


def no_trajectory(
    simulator: Simulator, proposal: Proposal, error: Diverged | Unproved, deadline: Deadline
) -> str:
    """Return the message that explains why the witness's trajectory has no enclosure."""
    p, strategy = simulator.problem, proposal.strategy
    try:
        states = simulator.play(strategy, proposal.witness, deadline).states(error.time)
        time, message = error.time, messages.not_enclosed(p, "trajectory", error)
    except Diverged as plain:
        time, states, message = plain.time, plain.state, messages.trajectory_ends(p, plain)
    blocks = _irregular_near(p, strategy, time, states)
    return messages.irregular(p, "trajectory", time, blocks) if blocks else message


def no_tube(
    flow: TubeFlow,
    breaks: Array,
    proposal: Proposal,
    error: Diverged | Unproved,
    deadline: Deadline,
) -> str:
    """Return the message that explains why the payoff's tube could not be proved."""
    p, layout, strategy = flow.equations.problem, flow.equations.layout, proposal.strategy
    try:
        if isinstance(error, TubeEnds):
            raise error
        y = flow.run(strategy, proposal.tubes[0], breaks, deadline)(error.time)
        time, message = error.time, messages.not_enclosed(p, "tube", error)
    except Diverged as plain:
        time, y, message = plain.time, plain.state, _tube_ends(flow.equations, proposal, plain)
    widths = np.zeros(layout.n)
    widths[layout.moved] = np.sqrt(np.abs(layout.ellipsoids(y)[1].diagonal()))
    blocks = _irregular_near(p, strategy, time, y[: layout.n], widths)
    return messages.irregular(p, "tube", time, blocks) if blocks else message


def _tube_ends(equations: TubeEquations, proposal: Proposal, error: Diverged) -> str:
    """Say when a tube ends, and in which state it diverges or leaves the dynamics' domain."""
    p, layout, wider = equations.problem, equations.layout, error.state.copy()
    wider[-1] *= _WIDER
    signals = proposal.strategy, p.data, forward_steps(equations, proposal.tubes[0])
    (rates,) = call(equations.forward, wider, *(signal(error.time) for signal in signals))
    if (undefined := np.isnan(rates[0, : layout.n])).any():
        return messages.tube_undefined(p, int(undefined.argmax()), error.time)
    variances = np.zeros(layout.n)
    variances[layout.moved] = layout.ellipsoids(error.state)[1].diagonal()
    return messages.tube_diverges(p, int(variances.argmax()), error.time)


def _irregular_near(
    problem: Problem, strategy: Piecewise, time: float, states: Array, widths: Array | float = 0.0
) -> list[str]:
    """Name the first blocks of implicit equations whose roots have no enclosure near `states`."""
    p, times = problem, (time + _AROUND).clip(0, 1)
    reach, free = 2 * widths + _NEARBY, np.ones(p.w.numel() + p.v.numel())
    inputs, data = strategy(times), p.data(times)
    low = np.concatenate([states - reach, inputs.min(0), -free, data.min(0)])
    high = np.concatenate([states + reach, inputs.max(0), free, data.max(0)])
    box = [Interval(np.array([a]), np.array([b])) for a, b in zip(low, high, strict=True)]
    variables = ca.vertcat(p.x, p.u, p.w, p.v, p.d)
    failed: dict[ImplicitBlock, list[ImplicitBlock]] = {}
    for block, operands in p.algebraic_roots().items():
        numbers = Numbers()
        formula = Formula(numbers.hidden(block(operands)[0], variables), variables, numbers)
        if not np.isfinite(formula.range(box, (1,)).magnitude).all():
            failed[block] = Tape.record(variables, operands).blocks
    return [str(block) for block, earlier in failed.items() if not failed.keys() & earlier]
