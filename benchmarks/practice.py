"""Our solve beside plain collocation and corner scenarios, with each strategy's true worst case."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import pairwise, product
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import pyomo_stackelberg as ps

from .control import PROBLEMS, ControlProblem
from .runs import measure
from .store import Store

_GRID = 7
"""Points along each constant, for the true worst case."""


def solve(name: str) -> dict[str, Any]:
    """Our own entry, in the form of a peer's."""
    began, problem = time.perf_counter(), PROBLEMS[name]
    result = ps.solve(problem.game())
    seconds, middles = time.perf_counter() - began, (result.mesh[1:] + result.mesh[:-1]) / 2
    values = {u: result.strategy[u](middles).tolist() for u in problem.controls}
    return {
        "value": result.value,
        "converged": result.certified,
        "seconds": seconds,
        "breaks": result.mesh.tolist(),
        "values": values,
    }


def true_worst_case(problem: ControlProblem, run: dict[str, Any]) -> tuple[float, float]:
    """The largest cost, and the largest breach of a bound, on a grid of the constants."""
    axes = (np.linspace(*box, _GRID) for box in problem.constants.values())
    grid = np.array([*product(*axes)]).T
    constants, count = dict(zip(problem.constants, grid, strict=True)), grid.shape[1]

    def named(y: np.ndarray, **controls: float) -> SimpleNamespace:
        states = zip(problem.start, y.reshape(-1, count), strict=False)
        return SimpleNamespace(**dict(states), **constants, **controls)

    def rate(t: float, y: np.ndarray, piece: int) -> np.ndarray:
        now = named(y, **{u: values[piece] for u, values in run["values"].items()})
        every = *problem.rates(np, now), problem.stage(now) / problem.step
        return np.concatenate([np.broadcast_to(each, count) for each in every])

    y, breach = np.repeat([*problem.start.values(), 0.0], count), 0.0
    for piece, span in enumerate(pairwise(run["breaks"])):
        times = np.linspace(*span, 20)
        path = solve_ivp(rate, span, y, "DOP853", times, args=(piece,), rtol=1e-9, atol=1e-11).y
        y, states = path[:, -1], dict(zip(problem.start, path.reshape(-1, count, 20), strict=False))
        for name, (low, high) in problem.ranges.items():
            breach = max(breach, 0 if low is None else low - states[name].min())
            breach = max(breach, 0 if high is None else states[name].max() - high)
    return float((y[-count:] + problem.stage(named(y))).max()), float(breach)


def _contest(name: str, problem: ControlProblem) -> Iterator[dict[str, Any]]:
    ours = measure("benchmarks.practice:solve", name=name)
    # Without a follower the contest is one of speed, so it is held at our own accuracy.
    nfe = 20 if problem.constants else len(ours["breaks"]) - 1
    peers = {"plain collocation": False} | ({"corners": True} if problem.constants else {})
    runs = {
        label: measure("benchmarks.peers.collocation:solve", name=name, corners=each, nfe=nfe)
        for label, each in peers.items()
    }
    for label, run in (runs | {"ours": ours}).items():
        worst, breach = true_worst_case(problem, run)
        yield {
            "Problem": name,
            "Solver": label,
            "Claimed": f"{run['value']:.5g}" if run["converged"] else "failed",
            "True worst case": f"{worst:.5g}",
            "Worst breach": f"{breach:.1g}" if breach > 1e-8 else "none",
            "Solve, s": round(run["seconds"], 1),
            "Time ratio": round(run["seconds"] / runs["plain collocation"]["seconds"], 1),
        }


def practice(store: Store, names: Iterable[str] = PROBLEMS) -> Iterator[dict[str, Any]]:
    for name in names:
        yield from store.rows(f"practice {name}", partial(_contest, name, PROBLEMS[name]))
