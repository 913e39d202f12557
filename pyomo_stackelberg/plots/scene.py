"""The numbers behind a picture of a result. Any of them may be missing if it is not certified."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import cache, cached_property

import casadi as ca
import numpy as np

from ..certify.tubes.tube import Tube
from ..lookups import Ellipsoid, ResultView, Trajectory
from ..lookups.expressions import is_final
from ..lookups.reach import PICTURE_TIMES
from ..problem import Array, Condition
from ..problem.batch import Batch
from ..problem.piecewise import merge_breaks
from ..propose.evidence import Breach
from .boundaries import Boundaries
from .labels import short_names, short_units

_POINTS = 161
_SETTLING = 0.05
"""A fast transient at the start is taken to be over after this share of the horizon."""
_PROBES = 6
"""At least so many replies are sampled to see what moves, however many are drawn."""
_LISTED = 6
"""The title lists about this many of each player's constants."""


def around(breaks: Array) -> Array:
    """Return scaled times that cover the horizon, and show each jump as a vertical line."""
    return merge_breaks(np.linspace(0, 1, _POINTS), breaks + 1e-9, (breaks - 1e-9).clip(0))


def extent(*arrays: Array, least: float = 0.0) -> tuple[float, float]:
    """Return the range of the finite values, widened to `least` so that noise fills no panel."""
    values = np.concatenate([np.zeros(0), *map(np.ravel, arrays)])
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
    pad = max((least - (high - low)) / 2, 0)
    return low - pad, high + pad


class Scene:
    """Computes what the panels of one result show. Variables and Expressions are given by name."""

    def __init__(self, result: ResultView, samples: int) -> None:
        record = result._record
        self.result, self.problem, self.scaling = result, record.problem, record.scaling
        p = self.problem
        self.strategy = record.scaling.user_strategy(result._proposal.strategy)
        self.boundaries = Boundaries(p, self.strategy, self.scaling)
        jumps = self.strategy.breaks if len(self.strategy.breaks) < _POINTS else p.knots
        self.scaled_times = around(merge_breaks(p.knots, jumps))
        self.times = p.user_time(self.scaled_times)
        self.settled = self.scaled_times >= _SETTLING
        """The times after any fast transient at the start."""
        self._forward: dict[Tube, list[Ellipsoid]] = {}
        self._can_sample = bool(result.response) and self.follower_acts
        self.samples = result.sample(samples) if self._can_sample else []
        self._short = short_names([*result._frame.names, *p.glossary.expressions])
        self.output = cache(self._output)

    @property
    def follower_acts(self) -> bool:
        return bool(self.problem.follower.names or self.problem.follower_constants.names)

    @cached_property
    def leader_inputs(self) -> list[str]:
        """The names of the leader's inputs that vary in time, be it by pieces or by feedback."""
        leader = self.problem.leader
        held = [name for name, *_ in leader.pieces.values()]
        timed = np.compress(~leader.constant, list(self.result.strategy)).tolist()
        return list(dict.fromkeys(timed + held))

    @property
    def inputs(self) -> list[str]:
        return [*self.leader_inputs, *self.problem.follower.names]

    def label(self, name: str) -> str:
        return self._short.get(name, name)

    def unit(self, name: str) -> str:
        return short_units(self.problem.glossary.units.get(name, ""))

    @property
    def time_label(self) -> str:
        unit = short_units(self.problem.glossary.time_unit)
        return f"time [{unit}]" if unit else "time"

    @cached_property
    def has_tube(self) -> bool:
        try:
            return self.follower_acts and bool(self.result._reach.own)
        except ValueError:
            return False

    @cached_property
    def has_backward_tube(self) -> bool:
        return self.has_tube and self.result._frame.certifier.equations.looks_ahead

    @property
    def replies(self) -> list[tuple[str, Trajectory]]:
        """The trajectories that stand out, each with its role."""
        best = "best response" if self.problem.sense else "a legal reply"
        roles = {
            best if self.follower_acts else "trajectory": self.result.response,
            "counterexample": self.result.counterexample,
        }
        return [(role, reply) for role, reply in roles.items() if reply]

    @cached_property
    def probes(self) -> list[Trajectory]:
        """Enough replies to tell what moves, and which constraints come close."""
        few = self._can_sample and len(self.samples) < _PROBES
        sampled = self.result.sample(_PROBES) if few else self.samples
        return [*(reply for _, reply in self.replies), *sampled]

    @cached_property
    def _probed(self) -> list[Array]:
        """The values of (x, u, w, d) in the user's units, with a row for each probe and time."""
        p, times, count = self.problem, self.scaled_times, len(self.probes)
        x = np.concatenate([self.result._frame.user_states(e._play, times) for e in self.probes])
        w = [[each[name](self.times) for each in self.probes] for name in p.follower.names]
        u, d = (np.tile(each(times), (count, 1)) for each in (self.strategy, p.data))
        return [x, u, np.reshape(w, (len(w), len(x))).T, d]

    def along_probes(self, expression: ca.SX) -> Array:
        """Evaluate an expression, with a row for each probe and a column for each time."""
        if not self.probes:
            return np.zeros((0, len(self.times)))
        p = self.problem
        (values,) = Batch([p.x, p.u, p.w, p.d], [expression])(*self._probed)
        return values.reshape(len(self.probes), -1)

    def paths(self, name: str) -> list[Array]:
        """Return a variable's values: an array for all samples, then one for each of `replies`."""
        sampled = np.reshape(
            [each[name](self.times) for each in self.samples], (-1, len(self.times))
        )
        return [sampled, *(reply[name](self.times) for _, reply in self.replies)]

    def state(self, name: str) -> int | None:
        """Return a variable's place among the user's states, or None if it is not one."""
        names = self.result.state_names
        return names.index(name) if name in names else None

    def _output(self, name: str) -> ca.SX | None:
        """Return a variable in the game's own symbols, or None if it cannot be written in them."""
        with suppress(KeyError):
            own = self.problem.glossary.expressions.get(name)
            if (own is None or not own.data.size) and not is_final(self.problem, name):
                return self.result._frame.output(name)
        return None

    def view(self, name: str, *arrays: Array) -> tuple[float, float]:
        """Return the range of an axis that shows these values of a variable."""
        if (state := self.state(name)) is not None:
            return extent(*arrays, least=1e-4 * self.scaling.state_unit[state])
        return extent(*arrays, least=1e-6 * np.abs(extent(*arrays)).max() or 1.0)

    def band(self, name: str) -> Array:
        """Return the lower and upper bound over all legal replies, with NaN where there is none."""
        band = np.full((2, len(self.times)), np.nan)
        if self.has_tube:
            with suppress(KeyError):  # It has trajectories all the same.
                reach = self.result._holding(name)._reach
                band = np.array(reach.bounds(name, self.scaled_times, PICTURE_TIMES))
        return np.where(np.isfinite(band).all(0) & (band[0] <= band[1]), band, np.nan)

    @cached_property
    def _backward(self) -> list[Ellipsoid]:
        return self.result._reach.backward(self.scaled_times)

    def backward_band(self, name: str) -> Array | None:
        """Return the extent of the backward tube in a state, or None if it is not to be drawn.

        It is drawn only in a linear game. In any other it is a loose part of the forward tube.
        """
        state, equations = self.state(name), self.result._frame.certifier.equations
        if not (
            self.has_backward_tube and equations.exact and state in self.problem.moved_states()
        ):
            return None
        centre = np.array([each.center[state] for each in self._backward])
        radius = np.sqrt([max(each.shape[state, state], 0) for each in self._backward])
        return np.array([centre - radius, centre + radius])

    def ellipsoids(self, row: int, names: Sequence[str]) -> list[Ellipsoid]:
        """Return ellipsoids around the legal states at `times[row]`, some aimed at `names`."""
        reach = self.result._reach
        found = [self._backward[row]] if self.has_backward_tube else []
        aimed = (
            each for name in names for side in reach.band(name, PICTURE_TIMES) for each in side
        )
        for enclosure in dict.fromkeys((*reach.own, *aimed)):
            for tube in enclosure.tubes:
                if tube not in self._forward:
                    self._forward[tube] = reach.forward(self.scaled_times, tube)
                found.append(self._forward[tube][row])
        return found or reach.forward(self.scaled_times[[row]])

    def is_alike(self, first: str, second: str) -> bool:
        """Whether one is a multiple of the other, plus a function of time."""
        outputs = self.output(first), self.output(second)
        return all(each is not None for each in outputs) and self.boundaries.is_affine(*outputs)

    def subjects(self, condition: Condition, written: Sequence[str] | None = None) -> list[str]:
        """Name the Expression or the variables in which a condition is written, or its states."""
        p = self.problem
        names = p.glossary.constraints.get(condition.name, ()) if written is None else written
        for name, own in p.glossary.expressions.items() if names else ():
            # A variable by itself needs no other name.
            if len(names) > 1 and set(names) <= {variable for variable, _ in own.variables}:
                output = self.output(name)
                if output is not None and self.boundaries.is_affine(condition.expression, output):
                    return [name]
        for name in p.feedback.inputs if p.feedback and not names else ():
            if self.boundaries.is_affine(condition.expression, p.outputs[name]):
                return [name]
        read = sorted(self.boundaries.reads(condition.expression))
        return list(names) or [p.state_names[k] for k in read if k < p.user_states]

    @cached_property
    def _breach(self) -> Breach | None:
        if self.result.counterexample is None:
            return None
        simulator = self.result._frame.certifier.simulator
        breaches = simulator.breaches(self.result.counterexample._play, simulator.problem.limits)
        return max(breaches, key=lambda breach: breach.worst[1], default=None)

    @cached_property
    def broken(self) -> Condition | None:
        """The limit that the counterexample breaks most."""
        if self._breach is None:
            return None
        return self.problem.limits[self.result._frame.problem.limits.index(self._breach.condition)]

    def breach_point(self, name: str) -> tuple[float, float] | None:
        """Return the time at which the counterexample is worst, and the variable's value there."""
        if self._breach is None or self.result.counterexample is None:
            return None
        if self.broken and self.problem.looks_back(self.broken):
            return None
        time = float(self.problem.user_time(self._breach.worst[0]))
        return time, self.result.counterexample[name](time)

    def is_broken(self, name: str) -> bool:
        if self.broken is None:
            return False
        output, limit = self.output(name), self.broken.expression
        alike = output is not None and self.boundaries.is_affine(limit, output)
        return alike or name in self.subjects(self.broken)

    def constants(self) -> list[str]:
        """Return a line of text for each player who has constants."""
        leader, response = self.problem.leader, self.result.response
        values = zip(leader.names, self.strategy(0.0), leader.constant, strict=True)
        chosen = {
            "Leader": {
                n: value for n, value, constant in values if constant and n not in leader.pieces
            },
            "Follower's reply": {
                name: float(response[name])
                for name in self.problem.follower_constants.names
                if response
            },
        }
        lines = []
        for player, named in chosen.items():
            parts = [f"{self.label(n)} = {v:.5g} {self.unit(n)}".strip() for n, v in named.items()]
            if len(parts) > _LISTED + 1:
                parts[_LISTED:] = [f"and {len(parts) - _LISTED} more"]
            lines += [f"{player}: {', '.join(parts)}"] * bool(parts)
        return lines
