"""A short hunt for false certificates, and a check of the answers that it relies on."""

import random

import pytest

from benchmarks.hunt.games import FAMILIES, known_game
from benchmarks.hunt.simulation import simulate
from benchmarks.hunt.trial import run_trial

# One true and one false game of each family.
SEEDS = range(4 * len(FAMILIES), 6 * len(FAMILIES))


def test_no_certificate_is_false_and_nine_in_ten_true_games_are_certified():
    trials = [run_trial(seed) for seed in SEEDS]
    wrong = [each for each in trials if each.false_certificate or each.status == "CRASHED"]
    assert not wrong, "\n".join(map(str, wrong))
    missed = [each for each in trials if each.true and not each.proved]
    assert len(missed) <= 0.1 * sum(each.true for each in trials), "\n".join(map(str, missed))


def random_reply(plant, dice):
    """Corners for the constants and the starts, and one switch for each input."""
    switch = dice.uniform(0, plant.horizon)
    reply = {name: dice.choice(box) for name, box in plant.start.items() if isinstance(box, tuple)}
    for name, box in plant.follower.items():
        first, then = dice.sample(box, 2)
        switching = name not in plant.constants
        reply[name] = (lambda t, a=first, b=then: a if t < switch else b) if switching else first
    return reply, [switch]


@pytest.mark.parametrize("seed", SEEDS)
def test_simulation_confirms_the_known_answer(seed):
    known = known_game(seed)
    plant = known.plant
    extremes = [simulate(plant, plant.strategy, reply) for reply in plant.replies]
    feasible = all(run.is_legal() and run.violation() < 1e-9 for run in extremes)
    assert feasible != plant.infeasible
    assert known.true == (feasible and plant.worst < known.limit)
    if feasible:
        error = 1e-9 * plant.size
        assert max(run.output() for run in extremes) == pytest.approx(plant.worst, abs=error)
        other = simulate(plant, plant.strategy, *random_reply(plant, random.Random(seed)))
        assert not other.is_legal() or other.output() <= plant.worst + error
