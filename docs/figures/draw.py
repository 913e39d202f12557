"""Draws the gallery's pictures."""

import importlib
from pathlib import Path
from typing import Any

import pyomo_stackelberg as ps

VIEWS: dict[str, dict[str, Any]] = {
    "paper": {},
    "seesaw": {},
    "race": {},
    "pursuit": {"phase": ("man[x,:]", "man[y,:]")},
    "pendulum": {"phase": ("theta", "omega")},
    "reactor": {},
    "saponification": {},
    "feedback": {"states": ["x", "force"]},
    "platoon": {"states": ["x[1,:]", "x[4,:]", "x[7,:]"]},
    "laub_loomis": {"states": ["x[1,:]", "x[4,:]"]},
}

for name, view in VIEWS.items():
    game = importlib.import_module(f"pyomo_stackelberg.models.{name}").build()
    ps.solve(game).plot(**view).savefig(Path(__file__).with_name(f"{name}.png"), dpi=80)
