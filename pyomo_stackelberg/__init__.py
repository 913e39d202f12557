"""Stackelberg differential games with state constraints, for Pyomo.

Declare the players of a pyomo.dae model with `Game`, and pass that to `solve`. Start with
`help(solve)`: the other examples use the `m`, `game` and `result` of the example there.
"""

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
