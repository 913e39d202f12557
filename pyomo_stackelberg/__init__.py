"""Stackelberg differential games with state constraints, for Pyomo."""

from .certify import Status
from .errors import FileFormatError, ModelError
from .ipopt import SolverError, solve_nlp
from .lookups import Ellipsoid
from .read import Game
from .results import Result, load
from .solving import evaluate, solve, transcribe
from .version import __version__
from .workflows import sweep, verify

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
    "load",
    "solve",
    "solve_nlp",
    "sweep",
    "transcribe",
    "verify",
]
