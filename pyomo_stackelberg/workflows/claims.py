"""The claims of a stored result, each held against what is known without trusting the file."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..certify import Certificate, Certifier, Proposal, Reply, Status
from ..problem import Array, Piecewise, Problem
from ..problem.integration import Diverged
from ..problem.magnitudes import choose_scaling
from ..problem.scaling import Scaling
from ..results import files, user_units
from ..results.fields import Document, Field
from ..results.record import Record, user_value
from ..results.trajectory import Frame

_SCALING_FACTOR = 4.0
"""The certificate's tolerances are relative to the scaling, so a file may not choose it freely."""
_TOLERANCE = 1e-6


def _near(stored: Scaling, own: Scaling) -> bool:
    was, now = (
        np.hstack([s.state_unit, s.input_unit, s.payoff_unit, s.limit_unit, s.rule_unit])
        for s in (stored, own)
    )
    old, new = (np.hstack([s.state_offset, s.input_offset, s.payoff_offset]) for s in (stored, own))
    units = (was >= now / _SCALING_FACTOR) & (was <= now * _SCALING_FACTOR)
    return bool(units.all() and (np.abs(old - new) <= _SCALING_FACTOR * now[: len(new)]).all())


def scaling_fits(stored: Scaling, problem: Problem, own: Scaling) -> bool:
    """`own` depends on the values in the leader's variables, which loading a solution changes."""
    if _near(stored, own):
        return True
    blank = replace(problem.leader, guess=np.full(len(problem.leader.names), np.nan))
    return _near(stored, choose_scaling(replace(problem, leader=blank)))


def multipliers_fit(proposal: Proposal, certifier: Certifier) -> bool:
    equations = certifier.equations
    sizes = equations.start.slots.size, equations.path.slots.size, len(equations.final_rules)
    return all(
        (len(plan.start), plan.forward.size, len(plan.final)) == sizes for plan in proposal.tubes
    )


def is_legal(reply: Reply, strategy: Piecewise, certifier: Certifier) -> bool:
    inputs = np.append(reply.constants, reply.inputs.coefficients)
    if not (np.abs(inputs) <= 1 + _TOLERANCE).all():
        return False
    try:
        play = certifier.referee.play(strategy, reply)
    except Diverged:
        return False
    return not certifier.referee.breaches(play, certifier.problem.rules)


def false_claims(
    document: Document, stored: Record, frame: Frame, certificate: Certificate
) -> Iterator[str]:
    """What the file says that a passing certificate does not bear out."""
    strategy, scaling = certificate.proposal.strategy, frame.scaling
    if stored.status is not Status.CERTIFIED:
        yield f"The stored status is not certified, but: {stored.status.value}."
        return
    value = user_value(frame.original, scaling, certificate.value)
    if not abs(stored.value - value) <= _TOLERANCE * scaling.payoff_unit + 1e-14 * abs(value):
        yield f"The stored value is {stored.value:.9g}, but the certificate gives {value:.9g}."
    field = Field(document)
    if not _same_strategy(field["strategy"], user_units.write_strategy(stored, strategy), frame):
        yield "The stored strategy in the user's units is not the one in the proposal."
    tubes = user_units.write_tubes(frame, certificate.tubes[0], stored.mesh)
    if not _same_tubes(field["tubes"], tubes, frame):
        yield "The stored tubes are not those that the strategy and the multipliers give."
    if stored.response is None or not is_legal(stored.response, strategy, frame.certifier):
        yield "The stored best response is not a legal reply."
    if stored.counterexample is not None:
        yield "A certified result cannot have a counterexample."
    if document.get("digest") != files.digest(document):
        yield "The content does not match its digest, so the file was edited."


def _agree(stored: Field, own: Array, unit: Array | float, tolerance: float = _TOLERANCE) -> bool:
    found = stored.array(*own.shape)
    return bool(np.isclose(found, own, rtol=1e-13, atol=tolerance * unit, equal_nan=True).all())


def _same_times(stored: Field, own: Document, frame: Frame) -> bool:
    begin, end = frame.problem.horizon
    return _agree(stored["times"], np.array(own["times"]), end - begin, 1e-10)


def _same_strategy(stored: Field, own: Document, frame: Frame) -> bool:
    series, unit = np.array(own["coefficients"], float), frame.scaling.input_unit
    return (
        list(stored["names"].names()) == own["names"]
        and _same_times(stored, own, frame)
        and _agree(stored["coefficients"], series, unit, 1e-10)
    )


def _same_tubes(stored: Field, own: Document, frame: Frame) -> bool:
    centres, shapes = np.array(own["center"], float), np.array(own["shape"], float)
    widths = frame.scaling.state_unit + np.sqrt(np.abs(shapes.diagonal(axis1=1, axis2=2)))
    if own["backward"] is None:
        same_backward = stored["backward"].value is None
    else:
        forms = np.array(own["backward"], float)
        sizes = np.sqrt(np.abs(forms.diagonal(axis1=1, axis2=2)).max(0))
        unit = np.maximum(np.outer(sizes, sizes), np.abs(forms).max(0))
        same_backward = _agree(stored["backward"], forms, unit)
    return (
        same_backward
        and _same_times(stored, own, frame)
        and _agree(stored["center"], centres, widths)
        and _agree(stored["shape"], shapes, widths[:, :, None] * widths[:, None, :])
    )
