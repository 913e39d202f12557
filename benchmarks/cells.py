"""The tables of games whose tubes alone fall short."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pyomo_stackelberg as ps

from . import published
from .store import Store


def _pushed(name: str, push: float, horizon: float) -> dict[str, Any]:
    result = ps.solve(published.pushed_oscillator(name, push, horizon))
    least = min(each.value for each in result.sample(200))
    return {
        "Oscillator": name,
        "Force": push,
        "T": horizon,
        "Value": f"{result.value:.4f}",
        "Gap": f"{result.gap / (result.response.value - least):.2%}",
        "Solve, s": round(result.timings["total"], 1),
    }


def strong_followers(store: Store) -> Iterator[dict[str, Any]]:
    for case in published.PUSHED:
        yield store.keep(f"pushed {case}", partial(_pushed, *case))


def _verdict(label: str, run: Callable[[], ps.Result]) -> dict[str, Any]:
    result = run()
    verdict = "counterexample" if result.counterexample else "not certified"
    if result.certified:
        verdict = f"certified at {result.value:.4f}" if result.value else "certified"
    return {"Problem": label, "Result": verdict, "Solve, s": round(result.timings["total"], 1)}


def published_problems(store: Store) -> Iterator[dict[str, Any]]:
    runs = {
        "Van der Pol, y ≤ 2.69": lambda: ps.solve(published.van_der_pol(2.69)),
        "Van der Pol, y ≤ 2.678": lambda: ps.solve(published.van_der_pol(2.678)),
        "Lorenz, x ≤ 19.9": lambda: ps.solve(published.lorenz(19.9)),
        "production-destruction": lambda: ps.solve(published.production_destruction()),
        "air3D, a full turn": lambda: ps.evaluate(published.air3d(), {"a": 1}),
        "around a disc": lambda: ps.solve(published.around_a_disc()),
    }
    for label, run in runs.items():
        yield store.keep(f"published {label}", partial(_verdict, label, run))
