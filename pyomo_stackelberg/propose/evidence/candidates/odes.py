"""The tube equations as smooth ODEs in the user's units, with the remainder as a given signal."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import casadi as ca
import numpy as np

from ....certify.stages import Stage
from ....problem import Array
from ....problem.batch import Batch
from ....tubes.equations import Homogeneous, Linearisation, about, forward_rate
from ....tubes.layout import Layout, pack, unpack
from ....tubes.taylor import EXACT
from .radau import Ode

_LARGE_PRODUCT = 1500
"""From this many multiplications on, a matrix product is left to NumPy."""


class _AllMoved(Layout):
    """The layout of a tube in which every state has a width."""

    def __init__(self, states: int) -> None:
        self.n = self.nz = states
        self.moved = list(range(states))
        self.size = states + states * (states + 1) // 2 + 1


def _is_large(A: ca.SX) -> bool:
    """Return whether a product with `A` is quicker as one operation than entry by entry."""
    return bool(A.nnz() * A.size1() > _LARGE_PRODUCT)


def _linearisation(stage: Stage) -> tuple[Linearisation, list[ca.SX]]:
    """Return the stage's linearisation, and the signals that it reads.

    Those are alpha, beta, bend, and the middle and the room of each curved row.
    """
    game, rules, curved = stage.game, stage.rules, list(stage.dynamics.curved)
    n, free, size = len(stage.states), len(stage.inputs), len(rules.variables)
    counts = free, len(stage.conditions), size**2 * bool(stage.inexact), len(curved), len(curved)
    alpha, beta, bend, middle, room = signals = [ca.SX.sym("p", count) for count in counts]
    limits = ca.diagcat(ca.SX(len(stage.read), len(stage.read)), ca.diag(alpha), -ca.sum1(alpha))
    if stage.inexact:
        limits += ca.diagcat(ca.reshape(bend, size, size), ca.SX(1, 1))
    for k, weight in enumerate(beta.elements()):
        half, G = rules.slopes[k, :] / 2, ca.SX(size, size)
        if k in rules.curved and k not in stage.inexact:
            G = ca.sparsify(ca.jacobian(half, game.symbols(rules.variables)))
        value = rules.expressions[k]
        form = ca.blockcat([[G, half.T], [half, value]]) if size else value
        limits += ca.sparsify(ca.if_else(weight > 0, weight * form, 0))
    places = [*map(stage.states.index, stage.read), *range(n, n + free + 1)]
    embed = ca.SX.eye(n + free + 1)[:, places]
    f, r, nu = ca.densify(stage.dynamics.expressions), ca.SX(n, 1), ca.SX.ones(n)
    for k, row in enumerate(curved):
        f[row], r[row], nu[row] = f[row] + middle[k], 1, 1 / room[k]
    slopes = stage.dynamics.slopes
    return Linearisation(f, slopes[:, :n], slopes[:, n:], r, nu, embed @ limits @ embed.T), signals


def forward_ode(stage: Stage, clipped: tuple[int, ...] = ()) -> Ode:
    """Return the ODE of a forward tube, whose y is (q, Sigma).

    The signals are all other variables, and then those of `_linearisation`. A cut on the states
    `clipped` adds its weight, its centre and its form.
    """
    game, n = stage.game, len(stage.states)
    local, signals = _linearisation(stage)
    q, packed = game.symbols(stage.states), ca.SX.sym("Sigma", n * (n + 1) // 2)
    if count := len(clipped):
        weight, centre, form = (ca.SX.sym("p", each) for each in (1, count, (count + 1) ** 2))
        rows = [*map(stage.states.index, clipped), local.M.size1() - 1]
        shift = game.symbols(clipped) - centre
        local.M[rows, rows] += weight * about(ca.reshape(form, count + 1, count + 1), shift)
        signals += [weight, centre, form]
    rate = forward_rate(_AllMoved(n), ca.vertcat(q, packed, 0), local, EXACT)[:-1]
    others = game.symbols([k for k in range(game.variables.numel()) if k not in stage.states])
    split, restored = None, game.numbers.restored
    if _is_large(local.A):
        still = replace(local, A=ca.SX(n, n))
        rest = forward_rate(_AllMoved(n), ca.vertcat(q, packed, 0), still, EXACT)[:-1]
        split = restored(ca.densify(local.A)), restored(rest)
    return Ode(ca.vertcat(q, packed), ca.vertcat(others, *signals), restored(rate), split)


def backward_ode(stage: Stage) -> Ode:
    """Return the ODE of a backward tube's quadratic form, about a centre that is a signal.

    Its y is the form's last column and then its square part. The signals are all variables, those
    of `_linearisation`, and the centre's rate.
    """
    game, n = stage.game, len(stage.states)
    local, signals = _linearisation(stage)
    p, packed, motion = (ca.SX.sym("y", each) for each in (n, n * (n + 1) // 2, n))
    local.f[:] = local.f - motion
    layout = _AllMoved(n)
    W = ca.blockcat([[unpack(packed), p], [p.T, ca.SX(1, 1)]])
    rate = Homogeneous.of(layout, ca.SX(layout.size, 1), local).backward_rate(W, EXACT)
    rate = game.numbers.restored(ca.vertcat(rate[:n, n], pack(rate[:n, :n])))
    return Ode(
        ca.vertcat(p, packed), ca.vertcat(game.variables, *signals, motion), ca.densify(rate)
    )


def remainder_estimate(stage: Stage) -> Callable[[Array, Array, Array], Array]:
    """Return a function that estimates the largest remainder of each row.

    It takes the centres, the signals of `forward_ode`, and the widths.
    """
    game, n = stage.game, len(stage.states)
    q, widths, sizes = game.symbols(stage.states), ca.SX.sym("widths", n), ca.SX.zeros(n)
    for row in stage.dynamics.curved:
        sizes[row] = ca.bilin(
            ca.fabs(ca.jacobian(stage.dynamics.slopes[row, :], q)), widths, widths
        )
    others = game.symbols([k for k in range(game.variables.numel()) if k not in stage.states])
    batch = Batch([q, others, widths], [game.numbers.restored(sizes)])

    def estimate(centres: Array, signals: Array, widths: Array) -> Array:
        rows = slice(None, None, 3)
        arguments = centres[rows], signals[rows, : others.numel()]
        return np.fmax.reduce(
            batch(*arguments, np.tile(widths, (len(arguments[0]), 1)))[0], initial=0
        )

    return estimate
