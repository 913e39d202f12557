"""The plan of a result's cells as JSON."""

from __future__ import annotations

from ..problem import Problem
from ..propose.enclosures.plan import Branch, Claim, Plan, Tree
from .fields import Document, Field, write_numbers


def _write_tree(tree: Tree) -> Document:
    return {
        way: [branch.kind, branch.place, *write_numbers([branch.time, branch.value])]
        for way, branch in tree.items()
    }


def write_cells(plan: Plan) -> Document:
    return {
        "mesh": write_numbers(plan.mesh),
        "cover": _write_tree(plan.cover),
        "claims": [
            {
                "limit": claim.limit,
                "level": write_numbers(claim.level),
                "times": write_numbers(claim.times),
                "splits": _write_tree(claim.tree),
            }
            for claim in plan.claims
        ],
    }


def read_cells(field: Field, problem: Problem) -> Plan:
    if not problem.moved_states():
        field.refuse("cannot be there, since the follower moves no state")
    places = {"constant": problem.v.numel(), "state": len(problem.moved_states()), "time": 1}

    def branch(own: Field) -> Branch:
        kind, place, time, value = own.entries(4)
        allowed = range(places[kind.choice(places)])
        return Branch(kind.value, place.whole(allowed), float(time.finite()), float(value.finite()))

    def claim(own: Field) -> Claim:
        return Claim(
            limit=own["limit"].optional(lambda each: each.whole(range(len(problem.limits)))),
            level=float(own["level"].finite()),
            times=own["times"].finite(None, 2),
            tree=own["splits"].mapping(branch),
        )

    claims = tuple(map(claim, field["claims"].entries()))
    return Plan(field["mesh"].times(), field["cover"].mapping(branch), claims)
