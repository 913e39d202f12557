"""The multipliers that bound a condition with integrals, for one strategy and one host tube.

Over the host, the game relaxes to a linear one with quadratic forms. Collocation turns its states
into linear functions of the follower's inputs and the remainders, which are quadratics on each of
some pieces of time. The best multipliers that are constant on each piece then solve a small
semidefinite programme. No local search is involved, so several equally bad replies do no harm.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.polynomial.polynomial import polyvander

from ...deadline import Deadline, OutOfTime
from ...problem import Array, Piecewise
from ..estimates.estimator import TubeEstimate
from ..estimates.relaxed import Relaxed
from ..evidence.proposal import TotalPlan
from ..grid import SAMPLES, Grid
from .semidefinite import Optimum, Squares, best_multipliers

_ORDER = 3
"""The number of collocation nodes on a cell, and of an input's coefficients on a piece."""
_FEW, _MANY = 128, 320
"""The programme has about the former many unknowns in the search, and the latter for the proof."""
_FEWEST_PIECES = 6
"""However many inputs there are, the multipliers may have this many pieces."""
_MOST_CELLS = 800
"""Collocation takes about this many cells at most, which bounds the cost in a stiff game."""
_EASING = 2e-5
"""The best multipliers leave the Riccati equation on the point of escaping, so they are raised."""
_LEAST_SPENT = 1e-2
"""The easing is a share of what the multipliers add, or else of this share of the objective."""
_TURN = 1.5
"""Up to `_MOST_CELLS`, a cell is at most this many time constants long."""
_DIVERGED = 1e50
"""A relaxed game in which a state is this sensitive to an unknown gets no total."""
_RANK = 1e-9
"""Second moments below this share of the largest are left out of the slopes."""


def _squares(vectors: Array, forms: Array, weights: Array) -> Squares:
    """Return the weighted sum, over some points, of a form in each point's own vector."""
    (used,) = np.nonzero(forms.any((0, 1)))
    values, axes = np.linalg.eigh(forms[:, used[:, None], used])
    rows = axes.swapaxes(1, 2) @ vectors[:, used]
    return Squares(rows.reshape(-1, vectors.shape[2]), (values * weights[:, None]).ravel())


def _joined(*parts: Squares) -> Squares:
    return Squares(
        np.vstack([each.rows for each in parts]), np.concatenate([each.weights for each in parts])
    )


class Condensed:
    """The relaxed game, with all states as linear functions of one vector of unknowns."""

    def __init__(
        self, relaxed: Relaxed, grid: Grid, speed: float, host: TubeEstimate, unknowns: int = _FEW
    ) -> None:
        self.relaxed, self._elements, self._given = relaxed, grid.elements, (grid, speed, host)
        most = max(unknowns // (_ORDER * max(relaxed.path.channels, 1)), _FEWEST_PIECES)
        wanted = max(speed * grid.lengths.max() / _TURN, np.clip(most // grid.elements, 2, 4))
        parts = int(np.ceil(min(wanted, _MOST_CELLS / grid.elements)))
        mesh = np.append(grid.times(np.arange(parts) / parts), 1.0)
        self._cells = cells = Grid(mesh, ncp=_ORDER)
        self._weights = (cells.lengths[:, None] * cells.weights).ravel()
        pieces = np.arange(cells.elements) // int(np.ceil(cells.elements / most))
        self.breaks = np.append(mesh[np.flatnonzero(np.diff(pieces, prepend=-1))], 1.0)
        self._piece = np.repeat(pieces, _ORDER)

        local = ((np.arange(parts)[:, None] + cells.nodes) / parts).ravel()
        degree = len(SAMPLES) - 1
        self._blend = polyvander(local, degree) @ np.linalg.inv(polyvander(SAMPLES, degree))
        y, u, data = host.sections.y, host.sections.u, relaxed.ledger.game.problem.data
        d = cells.values(data, cells.nodes).reshape(len(self._weights), data.size)
        self._points = (
            (y[:1], u[:1], data([0.0])),
            (self._at_nodes(y), self._at_nodes(u), d),
            (y[-1:], u[-1:], data([1.0])),
        )
        self._stages = relaxed.start, relaxed.path, relaxed.end
        self._maps, self._forms = zip(
            *(stage(*at) for stage, at in zip(self._stages, self._points, strict=True)), strict=True
        )
        spans = zip(
            self._stages[1:],
            self._forms[1:],
            (cells.times(cells.nodes).ravel(), np.ones(1)),
            strict=True,
        )
        for stage, forms, times in spans:
            for k, rule in enumerate(stage.stage.conditions, len(stage.stage.inputs)):
                applies = rule.applies(times)
                if len(times) > 1:  # the checker weighs a rule only on whole cells of its windows
                    applies &= np.repeat(rule.applies(cells.middles), _ORDER)
                forms[~applies, k] = 0
        self.defined = all(np.isfinite(each).all() for each in (*self._maps, *self._forms))

    def finer(self) -> Condensed | None:
        """Return the same game with more pieces, or None if it would have no more."""
        finer = Condensed(self.relaxed, *self._given, _MANY)
        return finer if len(finer.breaks) > len(self.breaks) else None

    def _at_nodes(self, by_sample: Array) -> Array:
        values = self._blend @ by_sample.reshape(self._elements, len(SAMPLES), by_sample.shape[1])
        return values.reshape(len(self._weights), by_sample.shape[1])

    @cached_property
    def _collocation(self) -> tuple[Array, Array]:
        """For each cell, the scheme's matrix, and the inverse of that of its implicit equations."""
        cells, n = self._cells, len(self.relaxed.ledger.steered)
        powers = polyvander(cells.nodes, _ORDER)
        rise = (powers[:, 1:] / np.arange(1, _ORDER + 1)) @ np.linalg.inv(powers[:, :-1])
        rise = cells.lengths[:, None, None] * rise
        A = self._maps[1][:, :, :n].reshape(cells.elements, _ORDER, n, n)
        coupling = np.einsum("cij,cjab->ciajb", rise, A).reshape(-1, _ORDER * n, _ORDER * n)
        return rise, np.linalg.inv(np.eye(_ORDER * n) - coupling)

    @cached_property
    def _vectors(self) -> list[Array]:
        """For each stage and point, the matrix that gives its vector from the unknowns."""
        (start, path, end), n = self._stages, len(self.relaxed.ledger.steered)
        nodes, width = len(self._weights), _ORDER * path.channels
        count = start.channels + (len(self.breaks) - 1) * width + 1
        first, middle, last = vectors = [
            np.zeros((points, stage.size, count))
            for points, stage in ((1, start), (nodes, path), (1, end))
        ]
        first[:, -1, -1] = middle[:, -1, -1] = last[:, -1, -1] = 1
        # The unknowns are scaled so that each channel keeps them in a unit ball on each piece.
        first[0, n:-1, : start.channels] = np.diag(
            np.sqrt(-self._forms[0][0, self._balls(0), -1, -1])
        )
        lengths = np.diff(self.breaks)[self._piece]
        times = self._cells.times(self._cells.nodes).ravel()
        basis = legvander(2 * (times - self.breaks[self._piece]) / lengths - 1, _ORDER - 1)
        basis *= np.sqrt(2 * np.arange(_ORDER) + 1)
        for channel, form in enumerate(self._balls(1)):
            means = np.bincount(
                self._piece, -self._forms[1][:, form, -1, -1] * self._weights / lengths
            )
            columns = (
                start.channels + self._piece[:, None] * width + channel * _ORDER + np.arange(_ORDER)
            )
            middle[np.arange(nodes)[:, None], n + channel, columns] = (
                basis * np.sqrt(means)[self._piece, None]
            )
        z, forcing = self._maps[0][0] @ first[0], self._maps[1] @ middle
        for cell, (rise, inverse) in enumerate(zip(*self._collocation, strict=True)):
            own = slice(_ORDER * cell, _ORDER * (cell + 1))
            right = z + (rise @ forcing[own].reshape(_ORDER, -1)).reshape(_ORDER, n, count)
            middle[own, :n] = (inverse @ right.reshape(-1, count)).reshape(_ORDER, n, count)
            z = middle[own][-1, :n]
        last[0, :n] = z
        return vectors

    def _balls(self, index: int) -> list[int]:
        """Return the indices of a stage's forms that bound its inputs and its remainders."""
        stage, count = self._stages[index].stage, self._forms[index].shape[1]
        return [*range(len(stage.inputs)), *range(count - len(stage.dynamics.curved), count)]

    @cached_property
    def _integrands(self) -> dict[int, int]:
        """The form of the path that belongs to each final term with an integrand."""
        stage, links = self.relaxed.path.stage, self.relaxed.ledger.links
        first = len(stage.inputs) + len(stage.conditions) - len(links)
        return {term: first + k for k, term in enumerate(links)}

    @cached_property
    def _local(self) -> list[int]:
        """The forms of the path that have a multiplier on each piece."""
        return [k for k in range(self._forms[1].shape[1]) if k not in self._integrands.values()]

    def _terms(self) -> list[Squares]:
        """Return the forms of the end, the start and the path. The condition's comes first."""
        (first, middle, last), (opening, path, closing) = self._vectors, self._forms
        terms = [_squares(last, form[None], np.ones(1)) for form in closing[0]]
        for term, k in self._integrands.items():
            terms[term] = _joined(terms[term], _squares(middle, path[:, k], self._weights))
        terms += [_squares(first, form[None], np.ones(1)) for form in opening[0]]
        edges = np.searchsorted(self._piece, np.arange(len(self.breaks)))
        for own in map(slice, edges, edges[1:]):
            terms += [_squares(middle[own], path[own, k], self._weights[own]) for k in self._local]
        return terms

    def _parts(self, multipliers: Array) -> tuple[Array, Array, Array]:
        """Split multipliers into the start's, the path's by piece, and the end's with a first 1."""
        edges = np.cumsum([self._forms[2].shape[1], self._forms[0].shape[1]])
        final, start, path = np.split(np.append(1, multipliers), edges)
        return start, path.reshape(len(self.breaks) - 1, len(self._local)), final

    def solve(self, deadline: Deadline) -> Total | None:
        """Return the best total, or None if the relaxed game gives no bound."""
        if not (self.defined and all(np.abs(each).max() < _DIVERGED for each in self._vectors)):
            return None
        own, *terms = self._terms()
        objective = -own.matrix()
        best = best_multipliers(objective, terms, deadline)
        if best is None:
            return None
        value = float((objective * best.moments).sum())
        multipliers = self._eased(best.multipliers, terms, objective)
        weighted = (Squares(t.rows, m * t.weights) for t, m in zip(terms, multipliers, strict=True))
        form = _joined(*weighted).matrix() - objective
        peak = form[-1, :-1] @ np.linalg.solve(form[:-1, :-1], form[:-1, -1]) - form[-1, -1]
        value = max(value, peak)
        relaxed, (start, path, final) = self.relaxed, self._parts(multipliers)
        start = start[: len(start) - len(relaxed.start.stage.dynamics.curved)]
        plan = TotalPlan(relaxed.limit, start, Piecewise.steps(self.breaks, path), final[1:])
        return Total((value - relaxed.offset) / relaxed.unit, plan, self, best)

    def _eased(self, multipliers: Array, terms: list[Squares], objective: Array) -> Array:
        """Raise the multipliers a little, and the small ones most, as they are least accurate."""
        start, path, _ = self._parts(np.arange(len(terms)))
        balls = [self._local.index(k) for k in self._balls(1)]
        places = np.append(start[self._balls(0)], path[:, balls]).astype(int)
        shares = np.append(
            np.ones(len(self._balls(0))), np.repeat(np.diff(self.breaks), len(balls))
        )
        sizes = np.array([-(terms[k].weights @ terms[k].rows[:, -1] ** 2) for k in places])
        spent = max(multipliers[places] @ sizes, _LEAST_SPENT * np.abs(objective[:-1]).sum(1).max())
        eased = multipliers * (1 + _EASING)
        eased[places] += _EASING * spent * shares / shares.sum() / sizes
        return eased

    def slopes(self, best: Optimum) -> tuple[Array, Array]:
        """Return the bound's slopes in the host's y and u by sample, by the envelope theorem."""
        n, (start, local, final) = len(self.relaxed.ledger.steered), self._parts(best.multipliers)
        path = np.zeros(self._forms[1].shape[:2])
        path[:, self._local] = local[self._piece]
        path[:, list(self._integrands.values())] = final[list(self._integrands)]
        weights = start[None], path * self._weights[:, None], final[None]
        squares, axes = np.linalg.eigh(best.moments)
        factor = (axes * np.sqrt(squares.clip(0)))[:, squares > _RANK * squares[-1]]
        vectors = [each @ factor for each in self._vectors]
        _, pulls, closing = (
            2 * np.einsum("pk,pkij->pij", m, forms[:, :, :n]) @ own
            for m, forms, own in zip(weights, self._forms, vectors, strict=True)
        )
        costate, by_rate = closing[0], np.zeros_like(pulls)
        for cell, (rise, inverse) in reversed([*enumerate(zip(*self._collocation, strict=True))]):
            own = slice(_ORDER * cell, _ORDER * (cell + 1))
            pulls[own][-1] += costate
            right = (inverse.T @ pulls[own].reshape(_ORDER * n, -1)).reshape(pulls[own].shape)
            costate, by_rate[own] = right.sum(0), np.einsum("ij,iak->jak", rise, right)
        seeds = costate[None], by_rate, 0 * closing
        first, middle, last = (
            np.hstack(stage.pull_back(*at, seed @ own.swapaxes(1, 2), m, own @ own.swapaxes(1, 2)))
            for stage, at, seed, m, own in zip(
                self._stages, self._points, seeds, weights, vectors, strict=True
            )
        )
        by_sample = self._blend.T @ np.nan_to_num(middle).reshape(
            self._elements, -1, middle.shape[1]
        )
        by_sample = by_sample.reshape(-1, middle.shape[1])
        by_sample[[0, -1]] += np.nan_to_num(np.vstack([first, last]))
        by_y, by_u = np.split(-by_sample / self.relaxed.unit, [self._points[0][0].shape[1]], axis=1)
        return by_y, by_u


@dataclass(frozen=True, eq=False)
class Total:
    """The estimated bound on one condition with integrals, and the multipliers that give it."""

    value: float
    """An estimate of the bound that the checker will prove, in the search's units."""
    plan: TotalPlan
    model: Condensed
    best: Optimum

    @cached_property
    def slopes(self) -> tuple[Array, Array]:
        return self.model.slopes(self.best)

    def sharpest(self, deadline: Deadline) -> TotalPlan:
        """Return a plan on more pieces if that is better and there is time, and else this one."""
        with suppress(OutOfTime):
            finer = self.model.finer()
            if (other := finer and finer.solve(deadline)) and other.value < self.value:
                return other.plan
        return self.plan
