"""Steps that run in batches, against the closed form of a linear recurrence."""

import casadi as ca
import numpy as np
import pytest

from pyomo_stackelberg.propose.estimates import steps


@pytest.mark.parametrize(("entries", "batches"), [(1000, 1), (6, 3)])
def test_batches_change_neither_the_steps_nor_their_adjoint(monkeypatch, entries, batches):
    monkeypatch.setattr(steps, "_BATCH_ENTRIES", entries)
    y, push, factor, checks = ca.SX.sym("y", 2), ca.SX.sym("push"), ca.SX.sym("factor"), []
    recurrence = steps.Recurrence(y, push, factor, factor * y + push, lambda: checks.append(1))
    pushes, halves, powers = np.ones((7, 1)), np.full((7, 1), 0.5), 0.5 ** np.arange(8)
    path = recurrence.run(np.array([0.0, 3.0]), pushes, halves)
    assert len(checks) == batches
    np.testing.assert_allclose(path, 2 + np.outer(powers, [-2, 1]))
    seeds = np.zeros_like(path)
    seeds[-1, 0] = 1
    by_y, by_push = recurrence.pull_back(path, pushes, halves, seeds)
    np.testing.assert_allclose(by_y[:, 0], powers[::-1])
    np.testing.assert_allclose(by_push[:, 0], powers[-2::-1])
