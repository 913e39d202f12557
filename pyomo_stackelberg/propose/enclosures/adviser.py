"""The guesses for one pass over one cell, and what they show of where its bound is loose."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...certify.arithmetic import Interval, Value
from ...certify.cells import Cell
from ...certify.cells.majorants import Majorant, Weights
from ...certify.cells.relaxation import Slopes
from ...certify.cells.remainders import Rows
from ...certify.cells.support import Recursion
from ...problem import Array, Piecewise
from ..evidence import Reply
from . import optimum, slopes
from .optimum import Programme
from .workbench import Workbench

_OUTSIDE = 1.02
"""The relaxation's worst trajectory may leave the boxes by this factor before they are priced."""
_CUTTING_SPLITS = 2
"""This many of the latest splits of a state serve as cuts. The boxes remember the others."""
_TANGENTS = 400
"""A concave function enters a linear programme as the least of this many tangents."""


@dataclass(frozen=True, eq=False)
class Anchor:
    """Where the worst reply is expected. Slopes are chosen to be exact there."""

    states: Array
    """The expected states, by node."""
    inputs: Array | None = None
    """The follower's expected inputs, by step."""


class Adviser:
    """The checker's `Guide` for one pass over one cell. It keeps its guesses for `Losses`."""

    def __init__(self, bench: Workbench, cell: Cell, anchor: Anchor | None) -> None:
        self._bench, self.fitter, self.cell, self._anchor = bench, bench.fitter, cell, anchor
        self._system, self._game = cell.steps.system, cell.steps.system.game
        self._splits = [(split, upper) for split, upper in cell.path if split.kind == "state"]
        self.found: optimum.Optimum | None = None
        self.tangents: dict[Rows, tuple[Array, Array]] = {}
        """Where each majorant touches its function, and the concave part of the Hessian."""

    def dynamics(self, centre: list[Value], widths: Array) -> Slopes:
        centre, cells = list(centre), self.cell.steps.cells
        if self._anchor and self._anchor.inputs is not None:
            for position, values in zip(self._game.w, self._anchor.inputs.T, strict=True):
                centre[position] = Interval.of(values)
        A, self.remainders = slopes.dynamics(self.fitter(self._system.path), centre, widths)
        return Slopes(A, slopes.pull(A, cells.high - cells.low))

    def slopes(
        self, rows: Rows, centre: list[Value], widths: Array, nodes: Array, on: Recursion | None
    ) -> Array:
        """Return a secant's slopes where the function is convex, else those at its likely peak."""
        fitter, middle = self.fitter(rows), slopes.numbers(centre, len(widths), 1)
        fitted = fitter.fit(middle, widths)[0][:, 0, 0]
        if not (self._anchor and rows.terms and self.cell.boxes):
            return fitted
        shift = (self._anchor.states - self.cell.boxes.centre.ends)[nodes].clip(-widths, widths)
        bend = fitter.concave_part(middle[:, 0], widths)
        if on and bend.any():
            shift = optimum.concave_peaks(on, nodes, fitted, bend, shift, widths)
            if self._splits:
                shift = self._peaks_within_boxes(on, nodes, fitted, bend, shift)
        self.tangents[rows] = shift, bend
        return np.asarray(fitted + (bend @ shift[:, :, None])[:, :, 0])

    def _programme(self, recursion: Recursion, rules: Sequence[Majorant]) -> Programme:
        assert self.cell.boxes is not None
        return Programme(recursion, rules, self.cell.boxes.at_nodes, self._bench.spend)

    def _peaks_within_boxes(
        self, recursion: Recursion, nodes: Array, slopes: Array, bends: Array, guess: Array
    ) -> Array:
        """Return the states of the trajectory within the boxes that is worst on the worst span."""
        assert self.cell.boxes is not None
        cell, widths = self.cell, self.cell.boxes.at_nodes
        span = int(cell.tops[nodes].argmax()) if len(nodes) > 1 else 0
        spread = np.random.default_rng(0).uniform(-1, 1, (_TANGENTS, widths.shape[1]))
        points = spread * widths[nodes[span]]
        points[::2] = guess[span] + points[::2] / 3
        turned = points @ bends[span]
        found = self._programme(recursion, []).maximise(
            nodes[span], slopes[span] + turned, -(turned * points).sum(1) / 2
        )
        return found.path[nodes, : widths.shape[1]] if found else guess

    def weights(
        self, recursion: Recursion, target: Majorant, span: int, end: int, rules: Sequence[Majorant]
    ) -> list[Weights]:
        assert self.cell.boxes is not None
        self.recursion, self.target, self.rules = recursion, target, rules
        self.span, self.end, self.node = span, end, int(target.nodes[span, end])
        widths = self.cell.boxes.at_nodes
        n, self.objective = widths.shape[1], np.zeros_like(recursion.sizes)
        self.objective[self.node, :n] = target.slopes[span]
        self.found = found = optimum.unconstrained(recursion, self.objective)
        broken = (found.path[:, n:] > 0).any() or any(
            ((each.slopes * found.path[each.nodes[:, 0], :n]).sum(1) < -each.offsets[:, 0]).any()
            for each in rules
        )
        if broken or (self._splits and (np.abs(found.path[:, :n]) > _OUTSIDE * widths).any()):
            programme = self._programme(recursion, rules)
            self.found = programme.maximise(self.node, target.slopes[[span]], np.zeros(1)) or found
        weights = [self.found.weights]
        for split, upper in self._splits[-_CUTTING_SPLITS:]:
            entries = np.zeros_like(self.objective)
            entries[split.node, split.place] = -1 if upper else 1
            weights.append(Weights([], entries))
        return weights

    @property
    def states(self) -> Array:
        """The states of the relaxation's worst trajectory, by node."""
        assert self.found is not None and self.cell.boxes is not None
        centre = self.cell.boxes.centre.ends
        return np.asarray(centre + self.found.path[:, : centre.shape[1]])

    @property
    def reply(self) -> Reply:
        """The reply that is worst in the relaxation. It need not be legal."""
        assert self.found is not None
        game, system, bounds = self._game, self._system, self.cell.bounds
        values = np.zeros((len(self.found.later), game.variables.numel()))
        values[:, game.v] = [sum(bounds[each]) / 2 for each in game.v]
        for rows, shares, ends in (
            (system.start, self.found.start, 1),
            (system.path, self.found.later, 2),
        ):
            first = 1
            for group in rows.groups:
                grid = np.tile(rows.grid(group, bounds), (ends, 1))
                values[:, group] = shares[:, first : first + len(grid)] @ grid / ends
                first += len(grid)
        levels = values[:, game.w].clip(-1, 1)
        changes = np.append(True, np.diff(levels, axis=0).any(1))
        inputs = Piecewise.steps(np.append(self.cell.steps.cells.low[changes], 1), levels[changes])
        return Reply(values[0, game.v].clip(-1, 1), inputs)
