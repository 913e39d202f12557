"""Each benchmark yields the rows of one table, and keeps what it measures in a store."""

from __future__ import annotations

import importlib
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np

import pyomo_stackelberg as ps
from pyomo_stackelberg.ipopt.idaes import idaes_location
from pyomo_stackelberg.models import paper, pendulum, receding_horizon, spring_chain

from .cells import published_problems, strong_followers
from .hunt.report import by_family, run_trials
from .linear_games import Strategy, random_linear_game
from .nonlinear_games import bang_bang, random_nonlinear_game
from .practice import practice
from .runs import measure
from .simultaneous import dense_games, problem_26, routes, ruled_games
from .store import Store
from .time_limits import time_limits

Rows = Iterator[dict[str, Any]]
PEER_TIME_LIMIT = 120
HUNTED_GAMES, QUICKLY_HUNTED_GAMES = 2000, 80
STRONG = 20
"""The follower's inputs are so many times as large."""


def _row(store: Store, label: str, model: str, **arguments: Any) -> dict[str, Any]:
    run = store.keep(
        f"ours {model} {arguments}", partial(measure, "ours", model=model, **arguments)
    )
    return {
        "Case": label,
        "Value": f"{run['value']:.5f}" if run["certified"] else "not certified",
        "Best response": f"{run['response']:.5f}",
        "Elements": len(run["breaks"]) - 1,
        "Process, s": round(run["process"], 1),
        "MB": round(run["megabytes"]),
    }


def papers_game(store: Store) -> Rows:
    yield _row(store, "default", "paper")
    yield _row(store, "alternating", "paper", method="alternating")
    yield _row(store, "`gap_tolerance=0.002`", "paper", gap_tolerance=0.002)
    yield _row(store, "without X2", "paper", build={"follower_constraint": False})


def scale(store: Store, sizes: tuple[int, ...] = (4, 8, 12, 24, 48)) -> Rows:
    for states in sizes:
        nfe = 40 if states < 48 else 80
        yield _row(
            store, f"chain, {states} states", "spring_chain", build={"states": states}, nfe=nfe
        )


def _seconds_by_mesh(model: str, build: dict[str, Any]) -> list[float]:
    run = partial(measure, "ours", model=model, build=build, method="alternating")
    return [run(nfe=nfe)["seconds"] for nfe in (40, 400)]


def elements(store: Store) -> Rows:
    for model, build in (("paper", {}), ("spring_chain", {"states": 8}), ("pendulum", {})):
        few, many = store.keep(f"elements {model}", partial(_seconds_by_mesh, model, build))
        yield {
            "Game": model,
            "nfe 40, s": round(few, 1),
            "nfe 400, s": round(many, 1),
            "Ratio": round(many / few, 1),
        }


def models(store: Store) -> Rows:
    for name in (
        "pendulum",
        "seesaw",
        "race",
        "pursuit",
        "reactor",
        "feedback",
        "platoon",
        "laub_loomis",
        "saponification",
    ):
        yield _row(store, name, name)
    yield _row(store, "cart_pole, `feedback=True`", "cart_pole", feedback=True)
    yield _row(store, "pendulum, disturbance 0.2", "pendulum", build={"disturbance": 0.2})
    yield _row(store, "feedback, open loop", "feedback", build={"closed_loop": False})
    yield _row(store, "platoon, x1 ≥ −26.7", "platoon", build={"x1": -26.7})
    yield _row(store, "laub_loomis, radius 0.1", "laub_loomis", build={"radius": 0.1, "ceiling": 5})


def _true_worst_case(game: ps.Game, run: dict[str, Any]) -> str:
    """Between a legal reply and a certified bound."""
    if run.get("values") is None:
        return "no strategy"
    breaks, values = np.array(run["breaks"]), np.ravel(run["values"]).clip(*game.model.u1[0].bounds)
    strategy = {"u1": lambda t: values[np.searchsorted(breaks[1:-1], t)]}
    result = ps.evaluate(game, strategy, method="alternating", nfe=160)
    if result.certified and result.response:
        return f"{result.response.value:.4f} to {result.value:.4f}"
    return "breaks a constraint" if result.counterexample else "not certified"


def _contest(
    label: str, model: str, build: dict[str, Any], nfe: int, rival: str, **task: Any
) -> Rows:
    game = importlib.import_module(f"pyomo_stackelberg.models.{model}").build(**build)
    theirs = measure("peer", patience=PEER_TIME_LIMIT, time_limit=PEER_TIME_LIMIT, **task)
    runs = {rival: theirs}
    for method in ("auto", "alternating")[: 1 + (model == "paper")]:
        runs[f"ours, {method}"] = measure("ours", model=model, build=build, nfe=nfe, method=method)
    for name, run in runs.items():
        at_least = "" if theirs["converged"] else "over "
        yield {
            "Game": label,
            "Solver": name,
            "Value": f"{run['value']:.4f}" if run["converged"] else "did not converge",
            "True worst case": _true_worst_case(game, run) if run["converged"] else "",
            "Solve, s": round(run["seconds"], 2),
            "MB": run["megabytes"] and round(run["megabytes"]),
            "Times faster": ""
            if run is theirs
            else f"{at_least}{theirs['seconds'] / run['seconds']:.1f}",
        }


def peers(store: Store) -> Rows:
    def contest(label: str, *game: Any, **task: Any) -> list[dict[str, Any]]:
        return store.rows(f"peers {label}", partial(_contest, label, *game, **task))

    cold = {"rival": "CasADi, cold", "module": "cold_casadi"}
    yield from contest("paper", "paper", {}, 20, function="solve_paper", **cold)
    for states in (4, 8, 12):
        build = {"states": states}
        yield from contest(
            f"chain, {states}", "spring_chain", build, 40, function="solve_chain", **cold, **build
        )
    for pieces in (10, 20):
        label, build = f"paper without X2, {pieces} pieces", {"follower_constraint": False}
        yield from contest(
            label,
            "paper",
            build,
            pieces,
            "PyROS",
            module="pyros",
            function="solve_paper",
            pieces=pieces,
        )


@dataclass(frozen=True)
class _Trial:
    certified: bool
    seconds: float
    unsound: bool = False
    gap: float = np.nan
    """In percent of the range of payoffs; NaN if the oracle could not give that."""

    @classmethod
    def of(cls, result: ps.Result, high: float, low: float, limit_fails: bool = False) -> _Trial:
        unsound = limit_fails or result.value < high - 1e-6 * (1 + abs(high))
        gap = 100 * result.gap / max(high - low, 1e-12) if np.isfinite(high - low) else np.nan
        return cls(True, result.timings["total"], bool(unsound), gap)


def _linear_trial(seed: int) -> _Trial:
    game = random_linear_game(seed)
    result = ps.solve(game.build())
    if not result.certified:
        return _Trial(False, result.timings["total"])
    strategy = Strategy.of(result)
    limit_fails = any(
        game.worst(strategy, direction, share, 80) > bound + 1e-4
        for (direction, bound), share in product(game.limits, np.linspace(0.2, 1, 5))
    )
    high, low = game.worst(strategy, game.c), -game.worst(strategy, -game.c)
    return _Trial.of(result, high, low, limit_fails)


def _nonlinear_trial(seed: int, strength: float = 1.0) -> _Trial:
    game = random_nonlinear_game(seed, strength)
    result = ps.solve(game.build())
    if not (result.certified and result.response):
        return _Trial(False, result.timings["total"])
    payoffs = game.c @ game.simulate(Strategy.of(result), bang_bang(seed, 1000))[-1]
    payoffs = np.append(payoffs, result.response.value)
    return _Trial.of(result, payoffs.max(), payoffs.min())


def _as_dict(trial: Callable[[int], _Trial], seed: int) -> dict[str, Any]:
    return asdict(trial(seed))


def random_games(store: Store) -> Rows:
    for label, trial, count in (
        ("linear, 2 to 8 states", _linear_trial, 200),
        ("nonlinear, 2 to 4 states", _nonlinear_trial, 50),
        ("the same, with a strong follower", partial(_nonlinear_trial, strength=STRONG), 50),
    ):
        found = store.by_seed(f"random {label}", partial(_as_dict, trial), range(count), None)
        trials = [_Trial(**each) for each in found]
        gaps = np.array([each.gap for each in trials if each.certified])
        yield {
            "Games": label,
            "Certified": f"{len(gaps)} of {count}",
            "Unsound": sum(each.unsound for each in trials),
            "Oracle gave no answer": np.isnan(gaps).sum(),
            "Median gap": f"{np.nanmedian(gaps):.2f}%",
            "Gap under 1%": (gaps < 1).sum(),
            "Gap under 10%": (gaps < 10).sum(),
            "Median solve, s": round(float(np.median([each.seconds for each in trials])), 1),
        }


def hunt(store: Store, games: int = HUNTED_GAMES) -> Rows:
    yield from by_family(list(run_trials(store, range(games))))


def _least_time(run: Callable[[], Any]) -> float:
    def once() -> float:
        began = time.perf_counter()
        run()
        return time.perf_counter() - began

    return min(once() for _ in range(3))


def _cold_and_warm(before: ps.Game, after: ps.Game, options: dict[str, Any]) -> list[float]:
    """Return the times of a cold solve, a warm one, and the reading and proof that both need."""
    solve = partial(ps.solve, after, **options)
    warm = partial(solve, warm_start=ps.solve(before))
    return [_least_time(run) for run in (solve, warm, partial(ps.verify, after, warm()))]


def warm_starts(store: Store) -> Rows:
    moved = receding_horizon.build()
    moved.model.measured["p"] = 0.95
    cases: dict[str, tuple[ps.Game, ps.Game, dict[str, Any]]] = {
        "paper, same grid": (paper.build(), paper.build(), {}),
        "paper, nfe 20 to 30": (paper.build(), paper.build(), {"nfe": 30}),
        "pendulum, new start and bounds": (pendulum.build(), pendulum.build(0.12, 0.9), {}),
        "cart, new Param": (receding_horizon.build(), moved, {}),
        "chain of 12, nfe 40 to 50": (spring_chain.build(), spring_chain.build(), {"nfe": 50}),
    }
    for label, case in cases.items():
        cold, warm, proof = store.keep(f"warm {label}", partial(_cold_and_warm, *case))
        yield {
            "Change": label,
            "Cold, s": round(cold, 2),
            "Warm, s": round(warm, 2),
            "Ratio": round(cold / warm, 1),
            "`verify` alone, s": round(proof, 2),
        }


def _whole(table: Callable[[], Rows], store: Store) -> Rows:
    yield from store.rows(table.__name__, table)


def _routes(store: Store) -> Rows:
    """Without an executable the table only says so, which is not worth keeping."""
    return _whole(routes, store) if idaes_location().exists() else routes()


def _headline_models(store: Store) -> Rows:
    yield _row(store, "paper", "paper")
    yield from scale(store, (12, 48))
    for name in ("platoon", "laub_loomis"):
        yield _row(store, name, name)


TABLES: dict[str, Callable[[Store], Rows]] = {
    "papers_game": papers_game,
    **{each.__name__: partial(_whole, each) for each in (problem_26, dense_games, ruled_games)},
    "routes": _routes,
    "scale": scale,
    "elements": elements,
    "models": models,
    "strong_followers": strong_followers,
    "published_problems": published_problems,
    "practice": practice,
    "peers": peers,
    "random_games": random_games,
    "hunt": hunt,
    "warm_starts": warm_starts,
    "time_limits": time_limits,
}
QUICK: dict[str, Callable[[Store], Rows]] = {
    "models": _headline_models,
    "published_problems": published_problems,
    "practice": partial(practice, names=("CSTR", "batch reactor")),
    "hunt": partial(hunt, games=QUICKLY_HUNTED_GAMES),
}
"""The rows behind the README's figures, and the hunt's first seeds. The full tables reuse them."""
