"""Runs the package on one known game, and holds what it certifies against the truth."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

import pyomo_stackelberg as ps

from .games import KnownGame, known_game
from .model import build, given_strategy
from .simulation import Trajectory, simulate

OPTIONS = {"method": "alternating", "starts": 1, "time_limit": 20}
# Both are relative. The first covers the oracle's error, and the second a constraint's allowance.
ORACLE_ERROR = 1e-8
ALLOWANCE = 2e-7


@dataclass(frozen=True)
class Trial:
    seed: int
    family: str
    true: bool
    status: str
    """The Result's, or REFUSED for a ModelError, or CRASHED for any other exception."""
    seconds: float
    message: str
    false_certificate: bool = False

    @property
    def proved(self) -> bool:
        return self.status == "CERTIFIED" and not self.false_certificate

    def __str__(self) -> str:
        verdict = "FALSE CERTIFICATE: " * self.false_certificate
        return (
            f"{self.seed:4} {self.family:17} {str(self.true).lower():5} {self.status:18} "
            f"{self.seconds:5.2f} {verdict}{' '.join(self.message.split())}"
        )


def run_trial(seed: int) -> Trial:
    known, began, fault = known_game(seed), time.perf_counter(), None
    try:
        result = play(known)
        status, message = result.status.name, result.message
        # One fault is enough, and a look-up that crashes later must not hide it.
        fault = next(_faults(known, result), None) if result.certified else None
    except ps.ModelError as error:
        status, message = "REFUSED", str(error)
    except Exception as error:
        status, message = "CRASHED", repr(error)
    seconds = time.perf_counter() - began
    return Trial(seed, known.family, known.true, status, seconds, fault or message, bool(fault))


def play(known: KnownGame) -> ps.Result:
    game = build(known)
    if known.plant.solve or not known.plant.leader:
        return ps.solve(game, **OPTIONS)
    return ps.evaluate(game, given_strategy(known), **OPTIONS)


def _faults(known: KnownGame, result: ps.Result) -> Iterator[str]:
    """What is wrong with a certified result. Figures are in the plant's plain units."""
    plant = known.plant
    if plant.infeasible:
        yield "a rule, a bound or a terminal equality cannot hold"
    elif not known.true:
        yield f"the output reaches {plant.worst:.10g}, over its limit of {known.limit:.10g}"
    runs = _simulations(known, result) if plant.solve or known.probe else []
    worst = max(run.output() for run in runs) if plant.solve else plant.worst
    if worst > known.limit + ALLOWANCE * plant.sensitivity * plant.size:
        yield f"the strategy lets the output reach {worst:.10g}, over {known.limit:.10g}"
    if (violation := max((run.violation() for run in runs), default=0)) > ALLOWANCE:
        yield f"the strategy misses a bound or a terminal equality by {violation:.2g} of its size"
    value = known.sense * result.value / known.units["payoff"]
    if known.sense and not value >= worst - ORACLE_ERROR * plant.size:
        yield f"the value {value:.10g} is better than the worst case {worst:.10g}"
    if known.probe:
        yield from _exclusions(known, result, np.array([run.state(known.probe) for run in runs]))


def _simulations(known: KnownGame, result: ps.Result) -> list[Trajectory]:
    """The extreme replies to the strategy that was certified."""
    plant, units = known.plant, known.units
    strategy, breaks = plant.strategy, [known.probe or 0]
    if plant.solve:
        signals = {name: result.strategy[name] for name in plant.leader}
        strategy = {
            name: lambda t, name=name: float(signals[name](t * units["t"])) / units[name]
            for name in signals
        }
        breaks += [t / units["t"] for signal in signals.values() for t in signal.breaks[1:-1]]
    return [simulate(plant, strategy, reply, breaks) for reply in plant.replies]


def _exclusions(known: KnownGame, result: ps.Result, reached: np.ndarray) -> Iterator[str]:
    """`reached` has a reachable state in each row."""
    names, t = list(known.plant.start), known.probe * known.units["t"]
    units = np.array([known.units[name] for name in names])
    sizes = np.abs(reached).max(axis=0)
    # A state that has come to rest at 0 is known only to the rounding of its earlier values.
    sizes[[name in known.plant.targets for name in names]] += known.plant.size
    for name, unit, size, values in zip(names, units, sizes, reached.T, strict=True):
        low, high = np.array(result.bounds(name, t)) / unit
        slack = ORACLE_ERROR * size
        if not (low - slack <= values.min() and values.max() <= high + slack):
            yield (
                f"bounds({name}, {t:.6g}) = ({low:.10g}, {high:.10g}), "
                f"but it spans ({values.min():.10g}, {values.max():.10g})"
            )
    tube, order = result.forward(t), [names.index(name) for name in result.state_names]
    for signs in product((-1, 0, 1), repeat=len(names)):
        direction = np.array(signs) / np.where(sizes > 0, sizes, 1)
        excess = (reached @ direction).max() - tube.support((direction / units)[order])
        if not excess <= len(names) * ORACLE_ERROR:
            yield f"forward({t:.6g}) excludes a reachable state by {excess:.2g} of its size"
