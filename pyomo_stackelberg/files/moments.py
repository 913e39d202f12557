"""The `moments` section of a stored game."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..problem import Problem
from ..problem.moments import Moments
from ..problem.tape import Tape
from .fields import Document, Field, write_numbers
from .tape import Expressions, read_block, write_block, write_steps


def _inputs(p: Problem, symbols: ca.SX) -> ca.SX:
    return ca.vertcat(p.x, p.u, p.w, p.v, p.d, symbols)


def write_moments(problem: Problem) -> Document:
    own = problem.moments
    values = ca.vertcat(ca.SX(0, 1), *(v for each in own.outputs for v in each.values()))
    tape = Tape.record(_inputs(problem, own.symbols), values)
    results = iter(tape.results)
    return {
        "times": write_numbers(own.times),
        "data": write_numbers(own.data),
        "kinds": own.kinds.tolist(),
        "outputs": [{name: next(results) for name in each} for each in own.outputs],
        "tape": write_steps(tape),
        "implicit": list(map(write_block, tape.blocks)),
    }


def read_moments(field: Field, problem: Problem) -> Moments:
    times = field["times"].finite(None)
    if not len(times) or times[0] < 0 or times[-1] > 1 or (np.diff(times) < 0).any():
        field["times"].refuse("must rise within [0, 1]")
    rows = field["data"].entries(len(times))
    symbols = ca.SX.sym("e", count := len(rows[0].entries()))
    data = np.array([[entry.number() for entry in row.entries(count)] for row in rows])
    blocks = list(map(read_block, field["implicit"].entries()))
    tape = Expressions(field["tape"], _inputs(problem, symbols), blocks)
    outputs = tuple(each.mapping(tape.scalar) for each in field["outputs"].entries())
    kinds = [each.whole(range(len(outputs))) for each in field["kinds"].entries(len(times))]
    return Moments(times, symbols, data, outputs, np.array(kinds))
