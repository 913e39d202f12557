"""The plain description of a game, which every later stage works from."""

from .description import Condition, FollowerInputs, LeaderInputs, Problem
from .piecewise import Array, Piecewise

__all__ = ["Array", "Condition", "FollowerInputs", "LeaderInputs", "Piecewise", "Problem"]
