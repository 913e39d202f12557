"""Reads a user's Pyomo model as a game. No other stage knows how users spell things."""

from .game import Game
from .loading import load_values
from .model.names import name_of
from .strategy import read_strategy, read_variables, strategy_assumptions

__all__ = [
    "Game",
    "load_values",
    "name_of",
    "read_strategy",
    "read_variables",
    "strategy_assumptions",
]
