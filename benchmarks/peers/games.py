"""The benchmark games as plain matrices."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class LinearGame:
    """x' = Ax + b1 u1 + b2 u2 from x(0) = 0. The follower maximises c'x(T).

    The follower keeps (x - s)'G(x - s) <= 1, where (s, G) = `follower_set(t)`.
    The leader keeps every |x_i| <= `state_limit`.
    """

    A: np.ndarray
    b1: np.ndarray
    b2: np.ndarray
    c: np.ndarray
    T: float
    u1_bounds: tuple[float, float]
    u2_bounds: tuple[float, float]
    follower_set: Callable[[float], tuple[np.ndarray, np.ndarray]]
    state_limit: float = np.inf


def paper() -> LinearGame:
    """The example of Feng, Villanueva and Houska."""
    s, S = np.array([0.1, -2.84]), np.array([[32.08, 3.2], [3.2, 32.08]])

    def rotating_ellipse(t: float) -> tuple[np.ndarray, np.ndarray]:
        cos, sin = np.cos(np.pi * t / 2), np.sin(np.pi * t / 2)
        R = np.array([[1.05 * cos, -0.95 * sin], [1.05 * sin, 0.95 * cos]])
        return R @ s, np.linalg.inv(R @ S @ R.T)

    return LinearGame(
        A=np.array([[1.0, 0.5], [1.5, 1.0]]),
        b1=np.array([1.0, 0.0]),
        b2=np.array([0.0, 1.0]),
        c=np.array([1.0, -1.0]),
        T=1.5,
        u1_bounds=(-1.4, 0.0),
        u2_bounds=(0.0, 2.0),
        follower_set=rotating_ellipse,
        state_limit=6.0,
    )


def spring_chain(states: int, T: float) -> LinearGame:
    """Masses between two walls, positions first. The players push the first and the last."""
    if states < 4 or states % 2:
        raise ValueError(f"A chain has an even number of states, at least 4, not {states}.")
    k = states // 2
    springs = np.eye(k, k=-1) - 2 * np.eye(k) + np.eye(k, k=1)
    unit = np.eye(states)
    speed_limit = (np.zeros(states), np.outer(unit[-1], unit[-1]) / 0.25)
    return LinearGame(
        A=np.block([[np.zeros((k, k)), np.eye(k)], [springs, -0.1 * np.eye(k)]]),
        b1=unit[k],
        b2=unit[-1],
        c=unit[k // 2],
        T=T,
        u1_bounds=(-0.3, 0.3),
        u2_bounds=(-1.0, 1.0),
        follower_set=lambda t: speed_limit,
    )
