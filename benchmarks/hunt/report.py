"""Runs many seeds, and counts the outcomes by family."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from typing import Any

from .games import FAMILIES
from .trial import Trial, run_trial


def run_trials(seeds: Iterable[int], workers: int | None = None) -> Iterator[Trial]:
    """Yields each trial as it ends. One worker runs in this process, where a debugger can stop."""
    if workers == 1:
        yield from map(run_trial, seeds)
        return
    quiet = {"initializer": logging.disable, "initargs": (logging.WARNING,)}
    with ProcessPoolExecutor(workers, **quiet) as pool:
        for future in as_completed([pool.submit(run_trial, seed) for seed in seeds]):
            yield future.result()


def by_family(trials: list[Trial]) -> Iterator[dict[str, Any]]:
    groups = {
        family.__name__: [each for each in trials if each.family == family.__name__]
        for family in FAMILIES
    }
    for name, group in {**groups, "all": trials}.items():
        if group:
            yield {
                "Family": name,
                "Games": len(group),
                "False certificates": sum(each.false_certificate for each in group),
                "True": sum(each.true for each in group),
                "True and certified": sum(each.proved for each in group),
                "Crashes": sum(each.status == "CRASHED" for each in group),
                "Mean, s": round(sum(each.seconds for each in group) / len(group), 2),
            }
