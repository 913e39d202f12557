"""Stackelberg differential games with state constraints, for Pyomo."""

from .certify import Status
from .errors import FileFormatError, ModelError
from .ipopt import SolverError
from .read import Game
from .results import Ellipsoid, Result
from .solving import evaluate, solve
from .version import __version__

__all__ = [
    "Ellipsoid",
    "FileFormatError",
    "Game",
    "ModelError",
    "Result",
    "SolverError",
    "Status",
    "__version__",
    "evaluate",
    "solve",
]
