"""What all cells of one game, and of one strategy on one mesh, have in common."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import casadi as ca
import numpy as np

from ...problem import Array, Condition
from ..arithmetic import Cells, Interval, Model, Value
from ..game import ExactGame, Known, Unproved, applies_on, ranges
from ..invariance import kept_box, ruled_box
from ..tubes.tube import START, centred
from .boxes import Boxes
from .remainders import Rows, repeated

DEGREE = 7
"""The degree on a step. Steps are short, so it follows a function to about nine digits."""


class System:
    """The recursion's rows: the moved states, and then each rule that reads the follower's inputs.

    Such a row adds up the rule over one step, or holds its value at the start. So it is never
    positive at a node.
    """

    def __init__(self, game: ExactGame) -> None:
        self.game, self.states, rules = game, game.moved, game.problem.rules
        on_inputs = [rule for rule in rules if game.reads(game.expression(rule), game.w + game.v)]
        self.state_rules = [
            rule
            for rule in rules
            if rule not in on_inputs and game.reads(game.expression(rule), game.moved)
        ]
        try:
            self._build(on_inputs)
        # A relaxation is valid without any of the rules, so all those on inputs are left out.
        except Unproved:
            self._build([])
        self.rows = cache(
            lambda condition, sign: Rows(
                game, sign * game.expression(condition), self.states, game.w
            )
        )

    def curved(self, target: Condition) -> list[int]:
        """Return the places of the states in which the dynamics, a rule or the target is curved."""
        every = self.path, self.rows(target, 1), *(self.rows(each, -1) for each in self.state_rules)
        states = {state for rows in every for term in rows.terms for state in term.states}
        return sorted(map(self.states.index, states))

    def _build(self, rules: list[Condition]) -> None:
        game = self.game
        opening, self.input_rules = (
            [rule for rule in rules if rule.when == when] for when in ("start", "path")
        )
        self.size = len(self.states) + max(len(opening), len(self.input_rules))

        def column(mapping: ca.SX, own: list[Condition]) -> ca.SX:
            rows = [*(mapping[i] for i in self.states), *map(game.expression, own)]
            return ca.vertcat(*rows, ca.SX.zeros(self.size - len(rows)))

        self.start = Rows(game, column(game.start, opening), (), game.v)
        self.path = Rows(game, column(game.rate, self.input_rules), self.states, game.w)


def _short(values: list[Value]) -> list[Value]:
    return [each.cut_off(DEGREE) if isinstance(each, Model) else each for each in values]


class Steps:
    """A mesh under one strategy. `known` must hold the states that the follower cannot move."""

    def __init__(self, system: System, known: Known, breaks: Array) -> None:
        game = system.game
        if known.game is not game or not known.holds(game.still):
            raise ValueError("The steps need all that the follower cannot move.")
        self.system, self.known = system, known
        self.cells = Cells.between(known.breaks, breaks)
        self.breaks = self.cells.breaks
        self._on_steps = _short(known.on(self.cells))
        self._at_nodes = known.on(Cells.at(self.breaks))
        self.at_start = known.on(START)
        first, later = ranges(self.at_start), ranges(self._on_steps)
        for state in game.moved:
            later[state] = Interval(np.array(-np.inf), np.array(np.inf))
        for position in game.w + game.v:
            first[position] = later[position] = Interval(np.array(-1.0), np.array(1.0))
        ruled = ruled_box(game)
        self.kept = kept_box(game, first, later).clip(ruled.low, ruled.high)[list(system.states)]
        """No legal trajectory leaves this box."""

    def __len__(self) -> int:
        return len(self.cells)

    def on_steps(self, boxes: Boxes) -> list[Value]:
        """Return all variables on each step, with the moved states at the centre of the boxes."""
        centre = boxes.centre.values.model.cut_off(DEGREE)
        return centred(self._on_steps, self.system.states, centre)

    def at_nodes(self, boxes: Boxes) -> list[Value]:
        return centred(self._at_nodes, self.system.states, Model.of(boxes.centre.ends))

    def nodes_of(self, rule: Condition) -> Array:
        """Return the nodes at which a rule holds.

        A node has the data of the step that it begins.
        """
        if rule.when == "end":
            return np.array([len(self)])
        applies = applies_on(rule, self.cells)
        return np.flatnonzero(np.append(applies, applies[-1]))


@dataclass(frozen=True, eq=False)
class Target:
    """A function to be bounded, on each step or else at one node. Those are called its spans."""

    condition: Condition
    node: int | None

    def nodes(self, steps: Steps) -> Array:
        """Return the nodes at the two ends of each span."""
        if self.node is not None:
            return np.full((1, 2), self.node)
        return np.arange(len(steps))[:, None] + np.arange(2)

    def host(self, steps: Steps, boxes: Boxes, spans: Array) -> tuple[list[Value], Array]:
        """Return all variables at the centre, and the widths of the moved states, on some spans."""
        if self.node is None:
            return repeated(steps.on_steps(boxes), spans), boxes.on_steps[spans]
        nodes = np.full(len(spans), self.node)
        return repeated(steps.at_nodes(boxes), nodes), boxes.at_nodes[nodes]
