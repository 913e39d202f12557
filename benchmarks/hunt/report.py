"""Runs many seeds, and counts the outcomes by family."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import Any

from ..store import Store
from .games import FAMILIES
from .trial import Trial, run_trial


def _measure(seed: int) -> dict[str, Any]:
    return asdict(run_trial(seed))


def run_trials(store: Store, seeds: Iterable[int], workers: int | None = None) -> Iterator[Trial]:
    """Yield the trials that are stored, and then each of the others as it ends."""
    return (Trial(**each) for each in store.by_seed("hunt", _measure, seeds, workers))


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
