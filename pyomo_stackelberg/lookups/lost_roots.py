"""Up to when the roots of implicit equations are followed, in a result that is not certified.

A root is enclosed at one instant on the straight line from its anchor. That is the root which the
model follows only if it was also enclosed at all earlier times.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cache

import casadi as ca
import numpy as np

from ..certify import Enclosure, Unproved
from ..certify.arithmetic import Cells
from ..problem import Array, Condition, Piecewise, Problem
from ..problem.integration import Diverged
from ..problem.tape import Tape, holds_implicit
from ..propose.evidence import Certifier, Reply

_DEPTH = 12
_MOST_CELLS = 2_000
"""Halving stops at this depth or this many cells, and the earliest cell left counts as lost."""

Until = Callable[[ca.SX], float]
"""Maps an expression to the last time at which all its roots are known to be the model's."""


def always(_: ca.SX) -> float:
    """Return the end of the horizon: a certificate has followed every root to there."""
    return 1.0


def _by_roots(problem: Problem, until: Callable[[int], float]) -> Until:
    """Extend `until`, which takes the index of one root, to expressions that hold several."""
    p, own = problem, cache(until)
    symbols, blocks = ca.vertcat(p.x, p.u, p.w, p.v, p.d), cache(p.algebraic_roots)

    def last(expression: ca.SX) -> float:
        if not holds_implicit(expression):
            return 1.0
        held = Tape.record(symbols, expression).blocks
        return min((own(k) for k, b in enumerate(blocks()) if b in held), default=1.0)

    return last


@np.errstate(all="ignore")
def _enclosed_until(top: Callable[[Cells], Array], breaks: Array) -> float:
    """Return the time up to which the bound `top` is finite, found by halving cells."""
    cells = Cells.between(breaks)
    for depth in range(_DEPTH + 1):
        cells = cells[~np.isfinite(top(cells))]
        if not len(cells):
            return 1.0
        if depth == _DEPTH or len(cells) > _MOST_CELLS:
            break
        # Nothing after an instant that fails can count, so only the earlier cells are halved.
        middles = cells.inside(0.5)
        failed = middles[~np.isfinite(top(Cells.at(middles)))]
        cells = cells[cells.low <= failed.min(initial=1)].halves()
    return float(cells.low.min())


def in_enclosure(problem: Problem, enclosure: Enclosure) -> Until:
    """Return how long the roots are followed under all legal replies."""
    checker, cover = enclosure.checker, enclosure.cover

    def top(root: Condition, cells: Cells) -> Array:
        ceiling, kept = checker.ceiling(root), enclosure.kept
        tops = [ceiling.on_box_of(tube, cells, kept) for tube in enclosure.tubes]
        return np.asarray(np.fmin.reduce(tops + ([cover.top(root, cells, kept)] if cover else [])))

    def until(place: int) -> float:
        return _enclosed_until(lambda cells: top(checker.roots[place], cells), enclosure.breaks)

    return _by_roots(problem, until)


def along_reply(certifier: Certifier, strategy: Piecewise, reply: Reply | None) -> Until:
    """Return how long the roots are followed under `reply`, or if None in the unmoved states."""

    @np.errstate(all="ignore")
    def until(place: int) -> float:
        with suppress(Diverged, Unproved):
            checker, known = certifier.enclosed_play(strategy, reply)
            ceiling = checker.ceiling(checker.roots[place])
            return _enclosed_until(lambda cells: ceiling.along(known, cells).top, known.breaks)
        return 0.0

    return _by_roots(certifier.original, until)
