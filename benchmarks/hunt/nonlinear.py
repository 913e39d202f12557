"""Nonlinear families with a weak follower. Each is monotone, so a constant reply is the worst."""

from __future__ import annotations

import math

from .plant import Dice, Plant, pushed


def _logistic(start: float, rate: float, crowding: float, t: float) -> float:
    """x(t) for x' = x (rate - crowding x)."""
    return start / (math.exp(-rate * t) - crowding * start * math.expm1(-rate * t) / rate)


def recombination(dice: Dice) -> Plant:
    """x' = feed + w - k x^2. In most units k is tiny or huge."""
    T, k, feed = dice.uniform(0.5, 3), dice.uniform(0.3, 1.5), dice.uniform(0.3, 1)
    x0, d, sign = dice.uniform(0.3, 2), dice.log_uniform(1e-3, 2e-2), dice.choice([1, -1])

    def final(w: float) -> float:
        rest = math.sqrt((feed + w) / k)
        settled = math.tanh(k * rest * T)
        return rest * (x0 + rest * settled) / (rest + x0 * settled)

    return Plant(
        horizon=T,
        start={"x": x0},
        rates=lambda z: [feed + z.w - k * z.x**2],
        output=lambda z: sign * z.x,
        worst=sign * final(sign * d),
        spread=final(d) - final(-d),
        nonlinear=True,
        **pushed(d),
    )


def limit_cycle(dice: Dice) -> Plant:
    """Hopf's normal form, whose squared radius is logistic."""
    T, omega, x0 = dice.uniform(0.5, 2), dice.uniform(1, 4), dice.uniform(0.4, 1.3)
    d = dice.log_uniform(3e-4, 3e-3)
    high, low = (_logistic(x0**2, 2 * (1 + w), 2, T) for w in (d, -d))
    return Plant(
        horizon=T,
        start={"x": x0, "y": 0},
        rates=lambda z: [
            z.x * (1 + z.w - z.x**2 - z.y**2) - omega * z.y,
            z.y * (1 + z.w - z.x**2 - z.y**2) + omega * z.x,
        ],
        output=lambda z: z.x**2 + z.y**2,
        worst=high,
        spread=high - low,
        nonlinear=True,
        **pushed(d),
    )


def uncertain_rate(dice: Dice) -> Plant:
    """Logistic growth with an unknown constant rate and an unknown start."""
    T, rate, x0 = dice.uniform(0.5, 2), dice.uniform(0.5, 1.5), dice.uniform(0.05, 0.5)
    share = dice.log_uniform(1e-3, 2e-2)
    high, low = ({"k": rate * factor, "x": x0 * factor} for factor in (1 + share, 1 - share))
    most, least = (_logistic(each["x"], each["k"], each["k"], T) for each in (high, low))
    return Plant(
        horizon=T,
        start={"x": (low["x"], high["x"])},
        rates=lambda z: [z.k * z.x * (1 - z.x)],
        output=lambda z: z.x,
        window=dice.choice([None, (0, T)]),
        follower={"k": (low["k"], high["k"])},
        constants=("k",),
        worst=most,
        spread=most - least,
        replies=[high, low],
        nonlinear=True,
    )


def arrhenius(dice: Dice) -> Plant:
    """A limit on a reaction rate: a huge prefactor, which may age, times a tiny exponential."""
    T, start, heating = dice.uniform(0.5, 2), dice.uniform(300, 400), dice.uniform(5, 30)
    activation, d = dice.uniform(3e3, 1.2e4), dice.log_uniform(0.03, 0.3)
    prefactor, ageing = math.exp(activation / start), dice.choice([0, 0.1])
    high, low = (
        (1 + ageing * T) * prefactor * math.exp(-activation / (start + (heating + w) * T))
        for w in (d, -d)
    )
    return Plant(
        horizon=T,
        start={"x": start},
        rates=lambda z: [z.u + z.w],
        output=lambda z: (1 + ageing * z.t) * prefactor * z.exp(-activation / z.x),
        window=(0, T),
        leader={"u": (heating, 4 * heating)},
        strategy={"u": heating},
        solve=dice.chance(0.5),
        sensitivity=activation / start,
        worst=high,
        spread=high - low,
        nonlinear=True,
        **pushed(d),
    )
