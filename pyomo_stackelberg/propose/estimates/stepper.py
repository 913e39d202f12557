"""Lays out the fixed steps in which tubes are estimated on one grid."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import casadi as ca
import numpy as np

from ...problem import Array
from ...problem.batch import dense_function
from ...tubes.equations import TubeEquations
from ..grid import SAMPLES, Grid, inside
from .multipliers import Multipliers
from .steps import NODES, Steps

_TURN = 0.4
"""An explicit step is at most this many time constants long."""
_MOST_EXPLICIT, _MOST_IN_ELEMENT = 400, 8
"""Stiff steps are taken where explicit ones would exceed both numbers: in all, and per element."""
_FEWEST_STIFF = 160
"""At least this many stiff steps are taken, since they are only of second order."""
_DENSE = 15_000
"""A linear game takes stiff steps if its Jacobian's entries times its moved states exceed this."""
_SPARE_DOUBLINGS = 2
"""Stiff steps stay accurate if the modes are this many octaves faster than was foreseen."""
_RESOLVED = 2
"""Collocation counts as accurate on elements of fewer time constants than this."""
_ROUNDING = 1e-9
"""A count of steps that exceeds a whole number by this little is not rounded up."""


def _is_dense_and_linear(equations: TubeEquations) -> bool:
    """Return whether a matrix exponential is exact, and cheaper than an explicit step."""
    p = equations.problem
    entries = ca.jacobian_sparsity(p.rate, p.x).nnz()
    return equations.exact and entries * equations.layout.nz > _DENSE and ca.is_linear(p.rate, p.x)


class Stepper:
    """The steps in time, and the data at them, that all estimates on one grid share."""

    def __init__(
        self,
        equations: TubeEquations,
        steps: Callable[[int], Steps],
        grid: Grid,
        speed: float,
        parts: int,
    ) -> None:
        """`speed` is the fastest mode's, and multipliers take `parts` values on each element.

        `steps` returns the stiff steps with that many doublings, or the explicit ones for 0.
        """
        self.equations, self.grid = equations, grid
        self.resolved = len(grid.nodes) >= 3 and speed * grid.lengths.max() < _RESOLVED
        """Whether collocation on this grid is accurate."""
        gaps = len(SAMPLES) - 1
        stiff = speed / _TURN > max(_MOST_EXPLICIT, _MOST_IN_ELEMENT * grid.elements)
        stiff |= _is_dense_and_linear(equations)
        wanted = (_FEWEST_STIFF if stiff else speed / _TURN) * grid.lengths
        counts = gaps * np.maximum(np.ceil(wanted / gaps - _ROUNDING), 1).astype(int)
        octaves = int(np.ceil(np.log2(max(speed * (grid.lengths / counts).max() / _TURN, 1))))
        self.steps = steps(octaves + _SPARE_DOUBLINGS if stiff else 0)
        element, first = np.repeat(np.arange(grid.elements), counts), np.cumsum(counts) - counts
        h = (grid.lengths / counts)[element]
        begin = grid.mesh[element] + h * (np.arange(counts.sum()) - first[element])
        # A fast mode may start far from rest, where no one linearisation follows it.
        opening = h[0] * 0.5 ** np.arange(octaves * stiff, 0, -1)
        begin = np.insert(begin, 1, opening)
        self.h = np.concatenate([np.diff(begin[: len(opening) + 1], append=h[0]), h[1:]])
        self.times = begin[:, None] + self.h[:, None] * NODES
        self.within = begin[:, None] + self.h[:, None] * inside(NODES)
        samples = (first[:, None] + np.rint(counts[:, None] * SAMPLES)).astype(int).ravel()
        self.sample_steps = samples + len(opening) * (samples > 0)
        self.mesh = np.append(grid.times(np.arange(parts) / parts), 1.0)
        """The mesh on which the multipliers are constant."""
        self.piece = np.searchsorted(self.mesh, begin + self.h / 2) - 1
        """The piece of that mesh that each step is in."""
        data = equations.problem.data
        self.data = data(self.times, self.within)
        self.sample_data = grid.values(data, SAMPLES).reshape(len(self.sample_steps), -1)
        forward = np.tile(equations.path.slots.neutral(), (len(self.mesh) - 1, 1))
        final, budgets = np.zeros(len(equations.final_rules)), np.zeros(len(equations.budgets))
        self.neutral = Multipliers(equations.start.slots.neutral(), forward, final, None, budgets)

    def by_piece(self, by_step: Array) -> Array:
        """Sum values by step over each piece of the multipliers' mesh."""
        return np.add.reduceat(by_step, np.flatnonzero(np.diff(self.piece, prepend=-1)))

    @cached_property
    def start_adjoint(self) -> ca.Function:
        return _adjoint(self.equations.initial)

    @cached_property
    def terminal_adjoint(self) -> ca.Function:
        return _adjoint(self.equations.terminal)

    @cached_property
    def nominal_start(self) -> ca.Function:
        p = self.equations.problem
        return dense_function([p.u], [ca.substitute(p.start, p.v, ca.SX.zeros(p.v.numel()))])

    @cached_property
    def nominal_start_adjoint(self) -> ca.Function:
        return _adjoint(self.nominal_start)


def _adjoint(function: ca.Function) -> ca.Function:
    """Build the map from (*inputs, seed) to the gradient of seed'output in each input."""
    inputs, seed = function.sx_in(), ca.SX.sym("seed", function.nnz_out(0))
    total = ca.dot(seed, function.call(inputs)[0])
    return dense_function([*inputs, seed], [ca.gradient(total, each) for each in inputs])
