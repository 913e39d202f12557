"""The numbers behind a picture of a result. Any of them may be missing if it is not certified."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..certify.tubes import Tube
from ..problem import Array
from ..problem.piecewise import merge_breaks
from ..propose.evidence import Breach
from .boundaries import Boundaries
from .ellipsoid import Ellipsoid
from .reach import PICTURE_TIMES
from .trajectory import Trajectory

if TYPE_CHECKING:
    from .result import Result

_POINTS = 161


def around(breaks: Array) -> Array:
    """Scaled times that cover the horizon, and show each jump as a vertical line."""
    return merge_breaks(np.linspace(0, 1, _POINTS), breaks, (breaks - 1e-9).clip(0))


def extent(*arrays: Array, least: float = 0.0) -> tuple[float, float]:
    """The range of the finite values, widened to `least` so that noise does not fill a panel."""
    values = np.concatenate([np.zeros(0), *map(np.ravel, arrays)])
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
    pad = max((least - (high - low)) / 2, 0)
    return low - pad, high + pad


class Scene:
    def __init__(self, result: Result, samples: int) -> None:
        record = result._record
        self.result, self.problem, self.scaling = result, record.problem, record.scaling
        self.strategy = record.scaling.user_strategy(result._proposal.strategy)
        self.boundaries = Boundaries(self.problem, self.strategy)
        self.scaled_times = around(self.problem.knots)
        self.times = self.problem.user_time(self.scaled_times)
        self._forward: dict[Tube, list[Ellipsoid]] = {}
        self.samples = result.sample(samples) if result.response and self.follower_acts else []

    @property
    def follower_acts(self) -> bool:
        return bool(self.problem.follower.names or self.problem.follower_constants.names)

    @cached_property
    def has_tube(self) -> bool:
        try:
            return self.follower_acts and bool(self.result._reach.own)
        except ValueError:
            return False

    @cached_property
    def has_backward_tube(self) -> bool:
        return self.has_tube and self.result._frame.certifier.equations.looks_ahead

    @cached_property
    def sampled_states(self) -> Array:
        """Indexed by sample, time and state."""
        paths = [sample.states(self.times) for sample in self.samples]
        return np.reshape(paths, (len(paths), len(self.times), self.problem.user_states))

    @property
    def replies(self) -> list[tuple[str, Trajectory]]:
        """The trajectories that stand out, each with its role."""
        best = "best response" if self.problem.sense else "a legal reply"
        roles = {
            best if self.follower_acts else "trajectory": self.result.response,
            "counterexample": self.result.counterexample,
        }
        return [(role, reply) for role, reply in roles.items() if reply]

    def paths(self, state: int) -> list[Array]:
        special = (reply.states(self.times)[:, state] for _, reply in self.replies)
        return [self.sampled_states[:, :, state], *special]

    def view(self, state: int, *arrays: Array) -> tuple[float, float]:
        return extent(*arrays, least=1e-4 * self.scaling.state_unit[state])

    def band(self, state: int) -> Array:
        """The lower and upper bound over all legal replies. It is NaN where there is none."""
        if not self.has_tube:
            return np.full((2, len(self.times)), np.nan)
        name = self.problem.state_names[state]
        band = np.array(self.result._reach.bounds(name, self.scaled_times, PICTURE_TIMES))
        return np.where(np.isfinite(band).all(0) & (band[0] <= band[1]), band, np.nan)

    @cached_property
    def _backward(self) -> list[Ellipsoid]:
        return self.result._reach.backward(self.scaled_times)

    def backward_band(self, state: int) -> Array | None:
        if not self.has_backward_tube or state not in self.problem.moved_states():
            return None
        centre = np.array([each.center[state] for each in self._backward])
        radius = np.sqrt([max(each.shape[state, state], 0) for each in self._backward])
        return np.array([centre - radius, centre + radius])

    def ellipsoids(self, row: int, states: Sequence[int]) -> list[Ellipsoid]:
        """Each holds every legal state at `times[row]`. Some are narrow in these states."""
        reach, names = self.result._reach, self.result.state_names
        found = [self._backward[row]] if self.has_backward_tube else []
        aimed = (
            each for k in states for side in reach.band(names[k], PICTURE_TIMES) for each in side
        )
        for enclosure in dict.fromkeys((*reach.own, *aimed)):
            for tube in enclosure.tubes:
                if tube not in self._forward:
                    self._forward[tube] = reach.forward(self.scaled_times, tube)
                found.append(self._forward[tube][row])
        return found or reach.forward(self.scaled_times[[row]])

    @cached_property
    def breach(self) -> Breach | None:
        """The limit that the counterexample breaks most."""
        if self.result.counterexample is None:
            return None
        referee = self.result._frame.certifier.referee
        breaches = referee.breaches(self.result.counterexample._play, referee.problem.limits)
        return max(breaches, key=lambda breach: breach.worst[1], default=None)

    def broken_states(self) -> set[int]:
        if self.breach is None:
            return set()
        scaled = Boundaries(self.result._frame.problem, self.strategy)
        return scaled.reads(self.breach.condition.expression)

    def breach_point(self) -> tuple[float, Array] | None:
        """The time and the states at which the counterexample is worst."""
        if self.breach is None or self.result.counterexample is None:
            return None
        time = float(self.problem.user_time(self.breach.worst[0]))
        return time, self.result.counterexample.states(time)

    def telling_states(self, most: int) -> list[int]:
        """First those in a broken limit, then in the objective, then in any constraint."""
        p, reads = self.problem, self.boundaries.reads
        groups = [
            self.broken_states(),
            reads(p.payoff),
            set().union(*(reads(each.expression) for each in p.rules)),
            set().union(*(reads(each.expression) for each in p.limits)),
        ]
        ranked = sorted(range(p.user_states), key=lambda k: [k not in group for group in groups])
        return sorted(ranked[:most])

    def constants(self) -> list[str]:
        """A line of text for each player who has constants."""
        leader, response = self.problem.leader, self.result.response
        values = zip(leader.names, self.strategy(0.0), leader.constant, strict=True)
        chosen = {
            "Leader": {name: value for name, value, constant in values if constant},
            "Follower's reply": {
                name: float(response[name])
                for name in self.problem.follower_constants.names
                if response
            },
        }
        return [
            f"{player}: " + ", ".join(f"{name} = {value:.5g}" for name, value in named.items())
            for player, named in chosen.items()
            if named
        ]
