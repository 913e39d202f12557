"""A Record as JSON. Every name is spelled out, so the format changes only when this file does."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..certify import Status
from ..lookups.margins import Margin
from ..lookups.record import Record
from ..problem import Piecewise, Problem
from ..problem.scaling import Scaling
from ..propose.evidence import Proposal, Reply, TubePlan
from ..propose.evidence.proposal import TotalPlan
from .cells import read_cells, write_cells
from .fields import Document, Field, optional, write_numbers, write_piecewise
from .problem import read_problem, write_problem

_STATUSES = {
    "certified": Status.CERTIFIED,
    "constraint_not_met": Status.CONSTRAINT_NOT_MET,
    "no_legal_reply": Status.NO_LEGAL_REPLY,
    "tube_diverged": Status.TUBE_DIVERGED,
    "solver_failed": Status.SOLVER_FAILED,
    "out_of_time": Status.OUT_OF_TIME,
    "mismatch": Status.MISMATCH,
}
UNPROVED = "The file is of format 1, whose results were not proved. ps.verify proves it."
STATUS_NAMES = {status: name for name, status in _STATUSES.items()}


def write_record(record: Record) -> Document:
    return {
        "status": STATUS_NAMES[record.status],
        "value": write_numbers(record.value),
        "message": record.message,
        "method": record.method,
        "converged": bool(record.converged),
        "solver": record.solver,
        "options": {name: str(value) for name, value in record.options.items()},
        "timings": {stage: write_numbers(seconds) for stage, seconds in record.timings.items()},
        "provenance": dict(record.provenance),
        "game": write_problem(record.problem),
        "scaling": _write_scaling(record.scaling),
        "mesh": write_numbers(record.mesh),
        "proposal": optional(_write_proposal, record.proposal),
        "response": optional(_write_reply, record.response),
        "counterexample": optional(_write_reply, record.counterexample),
        "margins": {name: write_numbers(margin) for name, margin in record.margins.items()},
        "tolerances": {name: write_numbers(value) for name, value in record.tolerances.items()},
        "assumptions": list(record.assumptions),
        "features": write_numbers(record.features),
        **({"cells": write_cells(record.cells)} if record.cells else {}),
    }


def read_record(document: Document) -> Record:
    field = Field(document)
    problem = read_problem(field["game"])
    record = Record(
        problem=problem,
        scaling=_read_scaling(field["scaling"], problem),
        status=_STATUSES[field["status"].choice(_STATUSES)],
        message=field["message"].text(),
        value=field["value"].number(),
        proposal=field["proposal"].optional(lambda each: _read_proposal(each, problem)),
        response=field["response"].optional(lambda each: _read_reply(each, problem)),
        counterexample=field["counterexample"].optional(lambda each: _read_reply(each, problem)),
        mesh=field["mesh"].times(),
        method=field["method"].text(),
        converged=field["converged"].flag(),
        solver=field["solver"].text(),
        options=field["options"].mapping(Field.text),
        timings=field["timings"].mapping(Field.number),
        provenance=field["provenance"].mapping(Field.text),
    )
    _refuse_undefined(field, record)
    if document["format"] == 1:
        return replace(record, assumptions=(UNPROVED,))
    return replace(
        record,
        strategy=_read_strategy(field["strategy"], record.proposal),
        margins=field["margins"].mapping(lambda each: Margin(*each.array(2).tolist())),
        tolerances=field["tolerances"].mapping(lambda each: float(each.finite(least=-5e-324))),
        assumptions=field["assumptions"].names(),
        features=field["features"].finite(None).clip(0, 1),
        cells=read_cells(field["cells"], problem) if "cells" in document else None,
    )


def _refuse_undefined(field: Field, record: Record) -> None:
    """Refuse NaN in a strategy that has a reply. Only a failed search may leave NaN behind."""
    if record.proposal and (record.response or record.status is Status.CERTIFIED):
        finite = np.isfinite(record.proposal.strategy.coefficients).all((0, 1))
        for name in np.array(record.problem.leader.names)[~finite]:
            field["proposal"]["strategy"].refuse(
                f"is not finite, and so outside any bound of {name}"
            )
        for reply in (field["proposal"]["witness"], field["response"], field["counterexample"]):
            if reply.value is not None:
                reply["constants"].finite(None)
                reply["inputs"]["coefficients"].finite(None, None, None)


def _read_strategy(field: Field, proposal: Proposal | None) -> Piecewise | None:
    if proposal is None:
        return None
    scaled = proposal.strategy
    return Piecewise(scaled.breaks, field["coefficients"].array(*scaled.coefficients.shape))


def _write_scaling(scaling: Scaling) -> Document:
    return {
        "state_offset": write_numbers(scaling.state_offset),
        "state_unit": write_numbers(scaling.state_unit),
        "input_offset": write_numbers(scaling.input_offset),
        "input_unit": write_numbers(scaling.input_unit),
        "payoff_offset": write_numbers(scaling.payoff_offset),
        "payoff_unit": write_numbers(scaling.payoff_unit),
        "limit_unit": write_numbers(scaling.limit_unit),
        "rule_unit": write_numbers(scaling.rule_unit),
    }


def _read_scaling(field: Field, problem: Problem) -> Scaling:
    return Scaling(
        state_offset=field["state_offset"].finite(problem.x.numel()),
        state_unit=field["state_unit"].finite(problem.x.numel(), least=0),
        input_offset=field["input_offset"].finite(problem.u.numel()),
        input_unit=field["input_unit"].finite(problem.u.numel(), least=0),
        payoff_offset=float(field["payoff_offset"].finite()),
        payoff_unit=float(field["payoff_unit"].finite(least=0)),
        limit_unit=field["limit_unit"].finite(len(problem.limits), least=0),
        rule_unit=field["rule_unit"].finite(len(problem.rules), least=0),
    )


def _write_reply(reply: Reply) -> Document:
    return {"constants": write_numbers(reply.constants), "inputs": write_piecewise(reply.inputs)}


def _read_reply(field: Field, problem: Problem) -> Reply:
    return Reply(
        constants=field["constants"].array(problem.v.numel()),
        inputs=field["inputs"].piecewise(problem.w.numel()),
    )


def _write_proposal(proposal: Proposal) -> Document:
    return {
        "strategy": write_piecewise(proposal.strategy),
        "witness": _write_reply(proposal.witness),
        "multipliers": [_write_plan(plan) for plan in proposal.tubes],
    }


def _read_proposal(field: Field, problem: Problem) -> Proposal:
    plans = tuple(map(_read_plan, field["multipliers"].entries()))
    if not plans:
        field["multipliers"].refuse("is empty")
    return Proposal(
        strategy=field["strategy"].piecewise(problem.u.numel()),
        witness=_read_reply(field["witness"], problem),
        tubes=plans,
    )


def _write_plan(plan: TubePlan) -> Document:
    return {
        "start": write_numbers(plan.start),
        "forward": write_piecewise(plan.forward),
        "final": write_numbers(plan.final),
        "backward": optional(write_piecewise, plan.backward),
        "backward_final": optional(write_numbers, plan.backward_final),
        "clip": optional(write_piecewise, plan.clip),
    } | _write_integrals(plan)


def _write_integrals(plan: TubePlan) -> Document:
    """Write the keys `budgets` and `totals`, each only if the tube uses it."""
    totals = [
        {
            "limit": total.limit,
            "start": write_numbers(total.start),
            "path": write_piecewise(total.path),
            "final": write_numbers(total.final),
        }
        for total in plan.totals
    ]
    fields = {"budgets": write_numbers(plan.budgets), "totals": totals}
    return {name: value for name, value in fields.items() if value}


def _read_total(field: Field) -> TotalPlan:
    return TotalPlan(
        limit=field["limit"].optional(lambda each: each.whole(range(2**31))),
        start=field["start"].array(None),
        path=field["path"].piecewise(),
        final=field["final"].array(None),
    )


def _read_plan(field: Field) -> TubePlan:
    forward, final = field["forward"].piecewise(), field["final"].array(None)
    return TubePlan(
        start=field["start"].array(None),
        forward=forward,
        final=final,
        backward=field["backward"].optional(lambda each: each.piecewise(forward.size)),
        backward_final=field["backward_final"].optional(lambda each: each.array(len(final))),
        clip=field["clip"].optional(lambda each: each.piecewise(1)),
        budgets=field["budgets"].array(None) if "budgets" in field.value else np.zeros(0),
        totals=tuple(
            map(_read_total, field["totals"].entries() if "totals" in field.value else ())
        ),
    )
