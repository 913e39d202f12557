"""Hunts through a range of seeds, a line for each game. Exits with 1 on a false certificate."""

import argparse
import logging
import sys

from ..store import Store
from .games import FAMILIES
from .report import by_family, run_trials


def main() -> int:
    names = [family.__name__ for family in FAMILIES]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.hunt", description=__doc__)
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("stop", type=int, nargs="?", help="one past the last; default: first + 1")
    parser.add_argument("--family", choices=names, action="append", help="skip the other families")
    parser.add_argument("--workers", type=int, default=1, help="processes; default: 1")
    parser.add_argument("--again", action="store_true", help="run stored seeds anew")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.stop or arguments.first + 1)
    chosen = [seed for seed in seeds if names[seed % len(names)] in (arguments.family or names)]
    logging.disable(logging.WARNING)
    trials = []
    for trial in run_trials(Store(arguments.again), chosen, arguments.workers):
        print(trial, flush=True)
        trials.append(trial)
    for index, row in enumerate(by_family(trials)):
        if index == 0:
            print("\n" + "  ".join(f"{key:>17}" if key == "Family" else key for key in row))
        print("  ".join(f"{row[key]:>{17 if key == 'Family' else len(key)}}" for key in row))
    return int(any(trial.false_certificate for trial in trials))


if __name__ == "__main__":
    sys.exit(main())
