"""Encloses what expressions leave over a linear function of the states, on a box of states.

Each expression is a sum of terms that share no variable. The follower's inputs are not linearised.
They are put on a grid, and between its points a term is a blend of its values there, up to the
error of multilinear interpolation. So the rest is small at the inputs for which the slopes fit.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import casadi as ca
import numpy as np

from ...problem import Array
from ..arithmetic import Formula, Interval, Model, Value
from ..arithmetic.models import above
from ..ellipsoids import dot, off_diagonal
from ..expansions import Curvature, Expansion
from ..game import ExactGame, Unproved, ranges
from ..stages import ROUGH

MOST_COUPLED = 5
"""The most inputs that can share one grid."""
_INPUT_POINTS, _STATE_POINTS = (17, 50), (9, 50)
"""The most points of a grid along one axis, and in all unless it has only corners."""
_WIDE = 0.1
"""A grid of states is tried where the Hessian's width is this share of Taylor's bound."""


def _joined(sets: Sequence[Sequence[int]]) -> list[tuple[int, ...]]:
    """Return the sets, with those that overlap merged."""
    groups: list[set[int]] = []
    for each in map(set, sets):
        touched = [group for group in groups if group & each]
        groups = [group for group in groups if not group & each] + [each.union(*touched)]
    return sorted(tuple(sorted(group)) for group in groups if group)


def _counts(bent: Sequence[bool], most: tuple[int, int]) -> list[int]:
    """Return the number of points on each axis. Where a function is linear, two are exact."""
    count = int((most[1] / 2 ** (len(bent) - sum(bent))) ** (1 / max(sum(bent), 1)))
    return [min(max(count, 2), most[0]) if each else 2 for each in bent]


def repeated(values: Sequence[Value], index: Array) -> list[Value]:
    """Return the values on the cells that `index` picks."""
    return [v if isinstance(v, Interval) and not v.low.ndim else v[index] for v in values]


def _shaped(model: Model, *shape: int) -> Model:
    coefficients = model.coefficients.reshape(*shape, model.degree + 1)
    return Model(coefficients, model.radius.reshape(shape), model.most)


def _sag(halves: Interval, spacings: Array) -> Interval:
    """Enclose a function less its multilinear interpolant, from half its Hessian's diagonal."""
    sides = (np.maximum(side, 0) * spacings**2 / 4 for side in (halves.high, -halves.low))
    below, over = (above(side.sum(-1)) for side in sides)
    return Interval(-below, over)


def _peak(slopes: Array, half: Interval, widths: Array) -> Array:
    """Bound l'd + d'G d for |l| <= slopes, G in `half` and |d| <= widths, by cell and point."""
    sizes = np.maximum(half.magnitude, half.magnitude.swapaxes(1, 2))
    bends = (Interval.of(half.high.diagonal(axis1=1, axis2=2)) + off_diagonal(sizes, widths)).high
    bends, widths = bends[:, None], widths[:, None]
    at = np.where(bends < 0, np.minimum(widths, slopes / (-2 * bends)), widths)
    return (above(slopes * at) + bends * at**2 + 2.0**-36 * np.abs(bends) * widths**2).sum(-1)


@dataclass(frozen=True, eq=False)
class Term:
    """The part of one row that is curved in these variables together."""

    row: int
    states: tuple[int, ...]
    inputs: tuple[int, ...]
    bent: frozenset[int]
    """The variables in which it is curved even if the others are held."""
    value: Formula
    slopes: Formula
    curvature: Curvature

    def half_hessian(self, box: Sequence[Interval], cells: int) -> Interval:
        places = np.array([*map(self.curvature.variables.index, self.states + self.inputs)])
        return self.curvature.formula.range(box, (cells,))[:, places[:, None], places]

    def rest(
        self,
        centre: list[Value],
        value: Model,
        own: Model,
        slopes: Model,
        widths: Array,
        half: Interval,
    ) -> Interval:
        """Enclose the term less its `value` and `slopes` times d. `own` are its true slopes.

        `value`, `own` and the centre have a row for each input point of each cell.
        """
        (cells, size), points = widths.shape, value.shape[0] // len(widths)
        if not size:
            return Interval.of(np.zeros((cells, points)))
        misfit = (_shaped(own, cells, points, size) - slopes[:, None]).magnitude
        low, high = -_peak(misfit, -half, widths), _peak(misfit, half, widths)
        doubt = ((half.high - half.low) * widths[:, :, None] * widths[:, None, :]).sum((1, 2))
        (wide,) = np.nonzero(doubt > _WIDE * (high - low).min(1))
        if len(wide) and 2**size <= _STATE_POINTS[1]:
            rows = (wide[:, None] * points + np.arange(points)).ravel()
            step = np.repeat(wide, points)
            grid = self._on_grid(
                repeated(centre, rows), value[rows], slopes[step], widths[step], half[step]
            )
            low[wide] = np.fmax(low[wide], grid.low.reshape(-1, points))
            high[wide] = np.fmin(high[wide], grid.high.reshape(-1, points))
        return Interval(low, high)

    def _on_grid(
        self, centre: list[Value], value: Model, slopes: Model, widths: Array, half: Interval
    ) -> Interval:
        """Enclose the same rest by its values on a grid of states, plus the sag between."""
        counts = _counts([state in self.bent for state in self.states], _STATE_POINTS)
        shares = np.array([*product(*(np.linspace(-1, 1, count) for count in counts))])
        index = np.repeat(np.arange(len(widths)), len(shares))
        offsets = (widths[:, None] * shares).reshape(len(index), -1)
        rough = [each.cut_off(ROUGH) if isinstance(each, Model) else each for each in centre]
        moved = repeated(rough, index)
        for state, offset in zip(self.states, offsets.T, strict=True):
            moved[state] = Model.of(moved[state]) + offset
        line = value.cut_off(ROUGH)[index] + dot(slopes.cut_off(ROUGH)[index], Model.of(offsets))
        rest = _shaped(self.value.model(moved, len(index))[:, 0, 0] - line, len(widths), -1).range
        axes = np.arange(len(counts))
        sag = _sag(half[:, axes, axes], above(2 * widths / (np.array(counts) - 1)))
        return Interval(rest.low.min(1), rest.high.max(1)) + sag


@dataclass(frozen=True, eq=False)
class Relaxed:
    """The rows less slopes times d lie in `base` plus the convex hull of each of `hulls`."""

    base: Model
    hulls: list[Model]
    """Each is indexed by cell, row and point."""


class Rows:
    """A column of expressions in some states and some of the follower's inputs."""

    def __init__(
        self, game: ExactGame, expressions: ca.SX, states: tuple[int, ...], inputs: tuple[int, ...]
    ) -> None:
        self.states, self.inputs = states, game.reads(expressions, inputs)
        variables = states + self.inputs
        self.expansion = whole = Expansion(game, expressions, variables)
        self.terms: list[Term] = []
        self._flat = np.ones((expressions.numel(), len(variables)))
        for row, curvature in whole.curved.items():
            pattern = ca.jacobian_sparsity(whole.slopes[row, :], game.symbols(curvature.variables))
            pairs = [
                (variables[i], curvature.variables[j])
                for i, j in zip(*pattern.get_triplet(), strict=True)
            ]
            value, bent = game.formula(expressions[row]), frozenset(i for i, j in pairs if i == j)
            for own in _joined([*pairs, *zip(curvature.variables)]):
                own = tuple(each for each in own if each in curvature.variables)
                places = [variables.index(each) for each in own if each in states]
                slopes = game.formula(whole.slopes[row, places] if places else ca.SX(1, 0))
                parts = own[: len(places)], own[len(places) :]
                self.terms.append(Term(row, *parts, bent, value, slopes, curvature))
                self._flat[row, [*map(variables.index, own)]] = 0
        self.groups = _joined([*zip(self.inputs), *(term.inputs for term in self.terms)])
        """The groups of inputs that share a grid."""
        if any(len(group) > MOST_COUPLED for group in self.groups):
            raise Unproved(f"more than {MOST_COUPLED} of the follower's inputs act on each other")
        self._bent = {variable for term in self.terms for variable in term.bent}

    def grid(self, group: tuple[int, ...], bounds: dict[int, tuple[float, float]]) -> Array:
        """Return the grid by point and input. An input runs over [-1, 1] unless it has `bounds`."""
        counts = _counts([each in self._bent for each in group], _INPUT_POINTS)
        ends = (bounds.get(each, (-1.0, 1.0)) for each in group)
        axes = (
            np.linspace(*end, count).clip(*end) for end, count in zip(ends, counts, strict=True)
        )
        return np.array([*product(*axes)])

    def relaxed(
        self,
        centre: list[Value],
        widths: Array,
        slopes: Model,
        bounds: dict[int, tuple[float, float]],
    ) -> Relaxed:
        """Enclose the rows less `slopes` times d, for |d| <= `widths`, which must be positive."""
        centre, box, (cells, n) = list(centre), ranges(centre), widths.shape
        grids = {group: self.grid(group, bounds) for group in self.groups}
        for state, width in zip(self.states, widths.T, strict=True):
            box[state] += Interval(-width, width)
        for group, grid in grids.items():
            for each, low, high in zip(group, grid[0], grid[-1], strict=True):
                centre[each], box[each] = Interval.of((low + high) / 2), Interval(low, high)
        value, own = self.expansion.linear(centre, cells)
        misfit = (own[:, :, :n] - slopes).magnitude * self._flat[:, :n]
        base, hulls = value.widened(above((misfit * widths[:, None]).sum(-1))), {}
        for group, grid in grids.items():
            places = [n + self.inputs.index(each) for each in group]
            moves = Interval.of(grid) - (grid[0] + grid[-1]) / 2
            hulls[group] = ((own[:, :, places] * self._flat[:, places])[:, :, None] * moves).sum()
        for term in self.terms:
            places, half = [*map(self.states.index, term.states)], term.half_hessian(box, cells)
            size, row, axes = len(places), term.row, np.arange(len(places), half.low.shape[1])
            about = slopes[:, row, places], widths[:, places], half[:, :size, :size]
            if not term.inputs:
                rest = term.rest(centre, value[:, row], own[:, row, places], *about)[:, 0]
                base += Model.assemble(base.shape, [(np.s_[:, row], Model.of(rest))])
                continue
            group = next(each for each in grids if term.inputs[0] in each)
            grid = grids[group][:, [*map(group.index, term.inputs)]]
            at, count = repeated(centre, np.repeat(np.arange(cells), len(grid))), cells * len(grid)
            for each, column in zip(term.inputs, grid.T, strict=True):
                at[each] = Interval.of(np.tile(column, cells))
            values = term.value.model(at, count)[:, 0, 0]
            rest = term.rest(at, values, term.slopes.model(at, count), *about)
            spacings = above(np.diff(np.sort(grid, axis=0), axis=0).max(0))
            rest += _sag(half[:, axes, axes], spacings)[:, None]
            part = _shaped(values, cells, len(grid)) - value[:, [row]] + rest
            hulls[group] += Model.assemble(hulls[group].shape, [(np.s_[:, row], part)])
        return Relaxed(base, list(hulls.values()))
