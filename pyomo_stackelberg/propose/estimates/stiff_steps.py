"""Steps that may be much longer than the fastest mode's time constant.

The linear part of each equation is solved by a matrix exponential, and the rest is held at the
middle of the step, which is of second order. The exponential comes from a short step that is
doubled, so the cost grows only with the logarithm of the stiffness.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import casadi as ca

from ...problem.batch import dense_function
from ...tubes.equations import TubeEquations, forward_rate
from ...tubes.taylor import EXACT
from .steps import NODES, Recurrence, Steps

_ORDER = 4
"""The degree of the Taylor series for the exponential of the short step."""
_FIRST, _MIDDLE, _LAST = 0, len(NODES) // 2, len(NODES) - 1


def _short_exponential(Z: ca.MX) -> ca.MX:
    """Return exp(Z) for a matrix of small norm, by Horner's rule."""
    identity = ca.DM.eye(Z.size1())
    E = identity + Z / _ORDER
    for k in reversed(range(1, _ORDER)):
        E = identity + Z @ E / k
    return E


class StiffSteps(Steps):
    def __init__(self, equations: TubeEquations, check: Callable[[], None], doublings: int) -> None:
        """A step's length divided by 2**doublings must be well below the least time constant."""
        super().__init__(equations, check)
        self._doublings, p = doublings, equations.problem
        rate = ca.substitute(p.rate, p.w, ca.SX.zeros(p.w.numel()))
        self._rate = dense_function([p.x, p.u, p.d], [rate])
        self._jacobian = dense_function([p.x, p.u, p.d], [ca.jacobian(rate, p.x)])
        self._linear = bool(ca.is_linear(rate, p.x))

    def _flow(self, Z: ca.MX, source: ca.MX | None) -> tuple[ca.MX, ca.MX | None]:
        """Return exp(Z), and the integral over [0, 1] of `source` as the moved states carry it."""
        moved, length = self._layout.moved, 2.0**-self._doublings
        half = _short_exponential(Z * (length / 2))
        E = half @ half

        def carried(matrix: ca.MX, by: ca.MX) -> ca.MX:
            return by[moved, moved] @ matrix @ by[moved, moved].T

        if source is not None:  # Simpson's rule keeps it positive semidefinite
            source = (source + carried(4 * source + carried(source, half), half)) * (length / 6)
        for _ in range(self._doublings):
            source = None if source is None else source + carried(source, E)
            E = E @ E
        return E, source

    def _centre(
        self, start: ca.MX, at: ca.MX, rate: ca.MX, h: ca.MX, signals: list[list[ca.MX]]
    ) -> ca.MX:
        """Return the matrix whose exponential moves the centre from `start` over one step.

        `rate` is the rate at the point `at`, in mid-step. `signals` are the inputs and data at the
        step's start, middle and end. A fast state follows their drift, so a clock carries that.
        """
        first, middle, last = signals
        J, drift = self._jacobian(at, *middle), self._rate(at, *last) - self._rate(at, *first)
        top = h * ca.horzcat(J, drift, rate + J @ (start - at) - drift / 2)
        clock = ca.DM(2, top.size2())
        clock[0, -1] = 1
        return ca.vertcat(top, ca.densify(clock))

    def _recurrence(
        self, size: int, more: int, step: Callable[[ca.MX, ca.MX, ca.MX, list[list[ca.MX]]], ca.MX]
    ) -> Recurrence:
        """Wrap `step`, a function of y, `more` varied numbers, the fixed ones and each (u, d)."""
        p, count = self._equations.problem, len(NODES)
        inputs, data = p.u.numel(), p.d.numel()
        y, varied = ca.MX.sym("y", size), ca.MX.sym("varied", count * inputs + more)
        fixed = ca.MX.sym("fixed", self._fixed.numel())
        *u, rest = ca.vertsplit(varied, [*(k * inputs for k in range(count + 1)), varied.numel()])
        d = ca.vertsplit(fixed, [0, *(2 + k * data for k in range(count + 1))])[1:]
        signals = [list(pair) for pair in zip(u, d, strict=True)]
        return Recurrence(y, varied, fixed, step(y, rest, fixed, signals), self._check)

    def _twice(
        self,
        advance: Callable[[ca.MX, ca.MX, list[list[ca.MX]]], ca.MX],
        y: ca.MX,
        h: ca.MX,
        signals: list[list[ca.MX]],
        predict: bool,
    ) -> ca.MX:
        """Take a step, linearised about the middle that half a step finds if `predict` is set."""
        middle = advance(y, h / 2, signals[: _MIDDLE + 1]) if predict else y
        return advance(middle, h, [signals[node] for node in (_FIRST, _MIDDLE, _LAST)])

    @cached_property
    def nominal(self) -> Recurrence:
        n = self._layout.n

        def step(x: ca.MX, _: ca.MX, fixed: ca.MX, signals: list[list[ca.MX]]) -> ca.MX:
            def advance(at: ca.MX, h: ca.MX, own: list[list[ca.MX]]) -> ca.MX:
                Z = self._centre(x, at, self._rate(at, *own[1]), h, own)
                return x + self._flow(Z, None)[0][:n, -1]

            return self._twice(advance, x, fixed[0], signals, not self._linear)

        return self._recurrence(n, 0, step)

    @cached_property
    def forward(self) -> Recurrence:
        equations, layout, p = self._equations, self._layout, self._equations.problem
        y, moved = equations.y, layout.moved
        arguments = [y, p.u, p.d, equations.multipliers, self._h, self._strength]
        local = self._linearise(y, p.u, p.d, self._input_part)
        sources = forward_rate(layout, y, replace(local, A=ca.SX(*local.A.shape)), EXACT)
        rates = dense_function(arguments, layout.split(sources))
        clip = dense_function(arguments, [self._clip(y, p.u, p.d) if self._has_rules else y])
        parts = [ca.SX.sym("part", *each.shape) for each in layout.split(y)]
        split = dense_function([y], layout.split(y))
        join = dense_function(parts, [layout.join(*parts)])

        def step(y: ca.MX, weights: ca.MX, fixed: ca.MX, signals: list[list[ca.MX]]) -> ca.MX:
            others = weights, fixed[0], fixed[1]
            y = clip(y, *signals[_FIRST], *others)
            q, Sigma, rho = split(y)

            def advance(at: ca.MX, h: ca.MX, own: list[list[ca.MX]]) -> ca.MX:
                rate, source, growth = rates(at, *own[1], *others)
                Z = self._centre(q, at[: layout.n], rate, h, own)
                E, added = self._flow(Z, h * source if moved else None)
                shape = E[moved, moved] @ Sigma @ E[moved, moved].T + added if moved else Sigma
                return join(q + E[: layout.n, -1], shape, rho + h * growth)

            linear = self._linear and equations.exact and not equations.path.minorants
            following = self._twice(advance, y, fixed[0], signals, not linear)
            return clip(following, *signals[_LAST], *others)

        return self._recurrence(layout.size, equations.multipliers.numel(), step)

    @cached_property
    def backward(self) -> Recurrence:
        equations, size = self._equations, self._layout.nz + 1
        transition = ca.SX.sym("transition", size, size)
        varied, A, following = self._backward_step(lambda W, _: transition.T @ W @ transition)
        slopes = dense_function([varied, self._fixed], [A * self._h / 2])
        finish = dense_function([equations.packed_W, varied, self._fixed, transition], [following])
        W, given, fixed = (
            ca.MX.sym("s", each.numel()) for each in (equations.packed_W, varied, self._fixed)
        )
        E = self._flow(slopes(given, fixed), None)[0]
        return Recurrence(W, given, fixed, finish(W, given, fixed, E), self._check)
