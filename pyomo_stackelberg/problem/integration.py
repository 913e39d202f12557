"""Adaptive integration that restarts wherever an input jumps, and returns a dense solution."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from ..deadline import UNLIMITED, Deadline
from .piecewise import Array, Piecewise, chebyshev_nodes, merge_breaks

TOLERANCE = 1e-12
"""The integrator's relative tolerance."""
_RESOLVED = 1e3
"""A piece's series may miss by this many tolerances, since its samples have errors of their own."""
_SMALL_STATE = 1e-3
"""A state below this size is resolved absolutely, as it may pass through zero."""
_BLOWN_UP = 1e30
"""A solution that grows beyond this has diverged."""
_NODES = 17
_SHORTEST_PIECE = 1e-13
"""The shortest piece, which is some hundred roundings of time long."""
_SHORTEST_STEP = 1e-11
"""The least step with implicit equations. CVODES would creep up to a fold, at a high cost."""
_SMOOTH_STEPS = 400
"""If a piece that one polynomial resolves takes more steps than this, the equation is stiff."""
_METHODS: dict[bool, dict[str, Any]] = {
    False: {
        "linear_multistep_method": "adams",
        "nonlinear_solver_iteration": "functional",
        "max_num_steps": 600,
    },
    True: {"linear_multistep_method": "bdf", "linear_solver": "csparse", "max_num_steps": 4000},
}


class Diverged(Exception):
    """The solution blows up, or its rate is undefined, just after `time`."""

    def __init__(self, time: float, state: Array) -> None:
        super().__init__(f"the solution ends at {time}")
        self.time = time
        self.state = state


def _as_one_call(ode: dict[str, ca.SX]) -> dict[str, ca.MX]:
    """Give an ODE a Jacobian by differences. CasADi 3.7 cannot build that of coupled roots."""
    symbols = {name: ca.MX.sym(name, ode[name].numel()) for name in "xtp"}
    by_differences = {f"enable_{mode}": False for mode in ("forward", "reverse", "jacobian")}
    by_differences["enable_fd"] = True
    rate = ca.Function("rate", [ode[name] for name in symbols], [ode["ode"]], by_differences)
    return {**symbols, "ode": rate(*symbols.values())}


class Flow:
    """The ODE y' = rate(y, *signals) over [0, 1], solved by CVODES."""

    def __init__(
        self,
        rate: ca.Function,
        tolerance: float = TOLERANCE,
        steps: int = 1_000_000,
        resolution: float = 1e-4,
        finest: float = 0.0,
    ) -> None:
        """A run gives up after about `steps` steps, as where it chatters on a discontinuity.

        It also gives up where CVODES fails on a piece that is shorter than `resolution`.
        A piece that is shorter than `finest` is kept even if a transient in it is not resolved.
        """
        self._steps, self._resolution, self._finest = steps, resolution, finest
        self._rate = rate
        self._tolerance = tolerance
        self._integrators: dict[tuple[bool, tuple[int, ...]], ca.Function] = {}

    @classmethod
    def rough(cls, rate: ca.Function) -> Flow:
        """Return a quick flow, whose solutions are good only as guesses."""
        return cls(rate, tolerance=1e-7, steps=60_000, resolution=1e-3, finest=0.02)

    def run(
        self,
        start: Array,
        signals: Sequence[Piecewise],
        *,
        backward: bool = False,
        breaks: Sequence[float] | Array = (),
        deadline: Deadline = UNLIMITED,
        restarts: Piecewise | None = None,
    ) -> Piecewise:
        """Integrate from time 0, or from time 1 if `backward`, stopping at `breaks` too.

        With `restarts`, each of its pieces is shot forwards from its value. Raises `Diverged`.
        """
        shots = np.zeros(0) if restarts is None else restarts.breaks[1:-1]
        breaks = merge_breaks(breaks, shots, *(signal.breaks for signal in signals))
        shots = breaks[np.searchsorted(breaks, shots - 2 * _SHORTEST_PIECE)]
        ends = breaks[::-1] if backward else breaks
        pending = list(pairwise(ends))[::-1]
        state, stiff = np.asarray(start, float), False
        if not np.isfinite(state).all():
            raise Diverged(ends[0], state)
        reached, values, jumps, opening = [ends[0]], [], set(ends.tolist()), np.inf
        self._steps_left = self._steps * (1 + len(pending) // 100)
        while pending:
            deadline.check()
            begin, end = pending.pop()
            if restarts is not None and begin in shots:
                state = restarts(begin, (begin + end) / 2)
            if self._steps_left < 0:
                raise Diverged(begin, state)
            samples = self._advance(state, signals, begin, end, stiff)
            if samples is None and not stiff:
                samples = self._advance(state, signals, begin, end, True)
                stiff = samples is not None
            length = abs(end - begin)
            if samples is not None and (length < self._finest or self._resolved(state, samples)):
                stiff |= self._last_steps > _SMOOTH_STEPS
                opening = length if begin in jumps and end not in jumps else opening
                state = samples[-1]
                reached.append(end)
                values.append(samples[:-1])
            elif length < (self._resolution if samples is None else _SHORTEST_PIECE):
                raise Diverged(begin, state)
            else:
                # A jump is likely to set off the same transient as the last one did.
                known = begin in jumps and end in jumps and 2 * opening < length
                halvings = int(np.log2(length / opening) + 0.5) if known else 1
                cuts = [end, *(begin + (end - begin) / 2**k for k in range(1, halvings + 1)), begin]
                pending += [(first, last) for last, first in pairwise(cuts)]
        order = -1 if backward else 1
        return Piecewise.interpolate(reached[::order], np.array(values)[::order, ::order])

    def _resolved(self, start: Array, samples: Array) -> bool:
        """Return whether the series has died out, and meets both ends of its piece.

        The ends matter since a fast transient may be over before the first node.
        """
        series = Piecewise.interpolate([0, 1], samples[None, :-1]).coefficients[0]
        misses = series.sum(0) - samples[-1], series[::2].sum(0) - series[1::2].sum(0) - start
        error = np.abs([*series[-3:], *misses]).max(0)
        size = np.abs(samples).max(0) + _SMALL_STATE
        return bool((error <= _RESOLVED * self._tolerance * size).all())

    def _advance(
        self, state: Array, signals: Sequence[Piecewise], begin: float, end: float, stiff: bool
    ) -> Array | None:
        """Return the solution at the nodes and the end of a piece, or None if CVODES fails."""
        parameters = [np.array([end - begin])]
        parameters += [signal.restricted(begin, end).ravel() for signal in signals]
        integrator = self._integrator(stiff, tuple(signal.degree for signal in signals))
        try:
            samples = integrator(x0=state, p=np.concatenate(parameters))["xf"].full().T
        except RuntimeError as error:
            if "KeyboardInterrupt" in str(error):  # CasADi turns Ctrl-C into an error of its own.
                raise KeyboardInterrupt from None
            self._steps_left -= _METHODS[stiff]["max_num_steps"]
            return None
        self._last_steps = integrator.stats()["nsteps"]
        self._steps_left -= self._last_steps
        return samples if np.abs(samples).max() < _BLOWN_UP else None

    def _integrator(self, stiff: bool, degrees: tuple[int, ...]) -> ca.Function:
        if (stiff, degrees) not in self._integrators:
            y, local, length = ca.SX.sym("y", self._rate.nnz_in(0)), ca.SX.sym("s"), ca.SX.sym("h")
            basis = [ca.SX(1), 2 * local - 1]
            while len(basis) <= max(degrees):
                basis.append(2 * basis[1] * basis[-1] - basis[-2])
            series = [
                ca.SX.sym("c", self._rate.nnz_in(k + 1), degree + 1)
                for k, degree in enumerate(degrees)
            ]
            signals = [each @ ca.vertcat(*basis[: each.size2()]) for each in series]
            ode = {
                "x": y,
                "t": local,
                "p": ca.vertcat(length, *map(ca.vec, series)),
                "ode": ca.densify(length * self._rate(y, *signals)),
            }
            options = {
                "reltol": self._tolerance,
                "abstol": self._tolerance / 100,
                "disable_internal_warnings": True,
                "show_eval_warnings": False,
                **_METHODS[stiff],
            }
            if self._rate.find_functions(0):
                options["min_step_size"] = _SHORTEST_STEP
                if ca.__version__.startswith("3.7."):
                    ode = _as_one_call(ode)
            grid = [*chebyshev_nodes(_NODES), 1.0]
            self._integrators[stiff, degrees] = ca.integrator("I", "cvodes", ode, 0, grid, options)
        return self._integrators[stiff, degrees]
