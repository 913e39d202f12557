"""Encloses a proved tube or cover at some instants, in ellipsoids of plain numbers."""

from __future__ import annotations

import numpy as np

from ..problem import Array
from .arithmetic import Cells, Interval, Model, Value
from .arithmetic.intervals import ARITHMETIC as RANGES
from .arithmetic.models import above
from .cells import Cover
from .ellipsoids import Quadratic, Region, off_diagonal, symmetric, top_eigenvalue
from .tubes.tube import Tube

_GROWTH = 2.0**-24
"""The share by which an ellipsoid grows to take in the radius of its centre."""


def _rounded_out(
    centre: list[Value], states: tuple[int, ...], Q: Model, size: int
) -> tuple[Array, Array]:
    """Return plain centres and shapes of the first `size` variables, which cover all radii.

    Q spans only `states`.
    """
    count, places = Q.shape[0], np.array(states, int)
    middle = Model.assemble(
        (count, size), [(np.s_[:, k], Model.of(centre[k])) for k in range(size)]
    )
    middle, shape = (
        middle.cut_off(0),
        Model.assemble((count, size, size), [(np.s_[:, places[:, None], places], Q)]),
    )
    # E(A) + E(B) lies in E((1 + g) A + (1 + 1 / g) B), and a box in E(size * its squares).
    box = above(size * (1 + 1 / _GROWTH) * middle.radius**2)
    shape = symmetric(shape * (1 + _GROWTH) + box[:, :, None] * np.eye(size)).cut_off(0)
    radius = np.maximum(shape.radius, shape.T.radius)
    doubt = off_diagonal(radius, 1 / np.sqrt(shape.diagonal().magnitude))
    doubt = above(doubt + radius.diagonal(axis1=1, axis2=2))
    return middle.mean, (Interval.of(shape.mean) + doubt[:, :, None] * np.eye(size)).high


def forward_sections(tube: Tube, times: Array) -> tuple[Array, Array]:
    """Return the tube's centre and shape over all states, at each time."""
    host = tube.host(Cells.at(times), tube.states)
    return _rounded_out(list(host.centre), tube.states, host.Q, len(tube.known.game.x))


def cover_sections(cover: Cover, times: Array) -> tuple[Array, Array]:
    """Return the centre and shape of an ellipsoid around the boxes of all cells, at each time."""
    game = cover.known.game
    box: list[Value] = [*cover.hull(Cells.at(times))]
    middle = [Model.of(Interval.of(np.zeros(len(times))) + box[k]) for k in game.moved]
    squares = above(len(middle) * np.column_stack([each.radius for each in middle]) ** 2)
    for state, each in zip(game.moved, middle, strict=True):
        box[state] = Model.of(each.mean)
    Q = Model.of(squares[:, :, None] * np.eye(len(middle)))
    return _rounded_out(box, game.moved, Q, len(game.x))


def _closed(level: Quadratic, Q: Model, units: Array) -> Quadratic:
    """Return `level`, plus enough of the forward tube's inequality to make its set bounded."""
    assert level.bend is not None
    square, size = np.outer(units, units), len(units)
    P, slope, shape = level.bend.mean * square, level.gradient.mean * units / 2, Q.mean / square
    spectrum = np.linalg.eigvalsh(P)
    is_open = spectrum[:, 0] <= 1e-6 * np.maximum(spectrum[:, -1], np.abs(slope).max(1))
    shape = shape + 1e-6 * (np.trace(shape, axis1=1, axis2=2) + 1)[:, None, None] * np.eye(size)
    factor = np.linalg.cholesky(shape)
    relative = np.linalg.eigvalsh(factor.swapaxes(1, 2) @ P @ factor)
    terms = np.column_stack([relative, (slope[:, None] @ factor)[:, 0], level.value.mean])
    weight = 2 * np.maximum(-relative[:, 0], 0) + np.abs(terms).max(1)
    closing = symmetric(Model.of(np.linalg.inv(shape) / square))
    inside = Quadratic(-top_eigenvalue(closing, Q).positive_part(), level.gradient * 0, closing)
    return level.plus(inside, weight * is_open)


def backward_sections(tube: Tube, times: Array, units: Array) -> tuple[Array, Array]:
    """Return the backward tube's centre and shape at each time, with cost states at their centre.

    Where it is unbounded it is closed with the forward tube. `units` only shape how.
    """
    assert tube.backward is not None
    cells, states = Cells.at(times), tube.backward.states
    host = tube.host(cells, states)
    level = _closed(
        tube.backward.about(list(host.centre), states, cells), host.Q, units[list(states)]
    )
    assert level.bend is not None
    scales = 1 / np.sqrt(level.bend.mean.diagonal(axis1=1, axis2=2))[:, :, None]
    squares, axes = np.linalg.eigh(scales * level.bend.mean * scales.swapaxes(1, 2))
    factor = scales * axes / np.sqrt(squares)[:, None, :]
    shift = -(factor @ (factor.swapaxes(1, 2) @ level.gradient.mean[:, :, None]))[:, :, 0] / 2
    Q, about = Model.of(factor) @ Model.of(factor).T, level.about(Model.of(shift))
    # On r times the boundary of E(Q) about that point, the level is at least least r^2 - slope r -
    # depth. That is positive for every r above `reach`.
    least = Interval.of(-top_eigenvalue(-level.bend, Q).range.high).clip(0, np.inf)
    slope = Region(Q, np.ones((len(cells), 1))).support(about.gradient).range
    depth = (-about.value).range.clip(0, np.inf)
    reach = (slope / least + RANGES["sqrt"](depth / least)).magnitude
    centre = list(host.centre)
    for k, state in enumerate(states):
        centre[state] = Model.of(centre[state]) + shift[:, k]
    return _rounded_out(centre, states, Q * above(reach**2)[:, None, None], len(units))
