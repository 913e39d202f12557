"""Turns a finished job into a Result. Its value is the certificate's, and nothing else."""

from __future__ import annotations

import logging
import math
import platform
import sys
from dataclasses import fields
from datetime import datetime, timezone

from ..certify import Status
from ..lookups.margins import margins_of
from ..lookups.record import Record, user_value
from ..problem.feedback import steerable
from ..propose.enclosures import plan_of
from ..propose.evidence import Certificate
from ..results import Result
from ..version import __version__
from .job import Job

logger = logging.getLogger(__name__)

_GRACE = 1.0
"""Variables that no rate reads may be proved for this many seconds past the time limit."""


def provenance() -> dict[str, str]:
    return {
        "created": datetime.now(timezone.utc).isoformat(timespec="seconds"),
        "pyomo_stackelberg": __version__,
        "python": platform.python_version(),
        **{name: sys.modules[name].__version__ for name in ("pyomo", "casadi", "numpy")},
    }


def _feedback_may_help(job: Job, certificate: Certificate) -> bool:
    """Return whether the follower's spread is the trouble, and the leader could act on it."""
    p, workspace = job.problem, job.workspace
    if job.options.feedback is not False or p.feedback or not (inputs := steerable(p)):
        return False
    steered = p.u[[p.leader.names.index(name) for name in inputs]]
    reached = set(p.influenced(steered, steered)) & set(p.moved_states())
    limits = [each.condition for each in certificate.unproven_limits]
    uncertain = any(not workspace.certifier.support_bound(limit).certain for limit in limits)
    return bool(reached) and (uncertain or certificate.status is Status.TUBE_DIVERGED)


def _status(job: Job) -> tuple[Status, str]:
    best, options, stopped = job.progress.best, job.options, job.stopped
    if stopped and not (best and (best.certificate.certified or best.counterexample)):
        late = stopped[0] is Status.OUT_OF_TIME
        return stopped[0], stopped[1] + " Allow more time, or try a smaller nfe." * late
    assert best is not None
    status, notes = best.certificate.status, [best.certificate.message]
    notes += job.progress.notes
    if _feedback_may_help(job, best.certificate):
        notes.append("The leader's plan is fixed in advance. Solve with feedback=True to react.")
    if not best.converged:
        notes.append("IPOPT did not converge, so a better strategy may exist; see tee=True.")
        if status is not Status.CERTIFIED and best.method == "alternating":
            status = Status.SOLVER_FAILED
    if status is Status.CERTIFIED:
        if options.method == "simultaneous" and best.method != options.method:
            notes.append("Problem (26) was not solved, so this is the alternation's answer.")
        if stopped:
            notes.append(f"The search ended early. {stopped[1]}")
        elif job.deadline.cut_short:
            notes.append("The search was cut short to keep the time limit.")
        if saving := job.progress.unused_saving * job.scaling.payoff_unit:
            option = "leader_pieces" if options.leader_pieces else "nfe"
            notes.append(
                f"More pieces for the leader may improve the value, by the order of {saving:.0e}. "
                f"Try a larger {option}."
            )
        gap = best.gap * job.scaling.payoff_unit
        if options.gap_tolerance is not None and gap > options.gap_tolerance:
            notes.append(f"The gap, {gap:.2g}, is above gap_tolerance.")
            notes += filter(None, [job.progress.stopped_short])
    elif job.deadline.cut_short and not best.counterexample:
        notes.append("The search was cut short to keep the time limit, so more time may help.")
    return status, " ".join(notes)


def result_of(job: Job) -> Result:
    status, message = _status(job)
    best = job.progress.best
    certificate, certifier = best and best.certificate, job.workspace.certifier
    proof = certificate.proof if certificate else None
    response = best and (best.response or best.certificate.witness)
    options = {
        each.name: getattr(job.options, each.name) for each in fields(job.options) if each.repr
    }
    grace = job.deadline.extended(_GRACE)
    in_user_units = certifier.strategies.in_user_units
    record = Record(
        problem=job.problem,
        scaling=job.scaling,
        status=status,
        message=message,
        value=user_value(job.problem, proof.value if proof else math.inf),
        proposal=certificate.proposal if certificate else None,
        response=response.reply if response else None,
        counterexample=best.counterexample.reply if best and best.counterexample else None,
        mesh=best.grid.mesh if best else job.problem.knots,
        method=best.method if best else job.options.method,
        converged=bool(best and best.converged and not (job.stopped or job.deadline.cut_short)),
        solver=str(job.route),
        options={name: str(value) for name, value in options.items() if value is not None},
        timings=dict(job.progress.timings),
        provenance=provenance(),
        strategy=in_user_units(certificate.proposal.strategy) if certificate else None,
        margins=margins_of(proof),
        tolerances=job.tolerances,
        assumptions=job.assumptions + (certificate.assumptions(grace) if certificate else ()),
        features=certifier.simulator.breaks,
        scenarios=job.progress.scenarios,
        cells=plan_of(certificate.enclosure if certificate else None),
    )
    if status is not Status.CERTIFIED:
        logger.warning("Not certified: %s. %s", status.value, message)
    return Result(record, certifier, certificate.enclosure if certificate else None)
