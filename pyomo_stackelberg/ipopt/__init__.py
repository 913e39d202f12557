"""Finding IPOPT and running it on Pyomo models."""

from .doctor import diagnose
from .nlp import Nlp
from .outcome import Outcome, SolverError, Termination
from .routes import Route, find_ipopt
from .standalone import solve_nlp

__all__ = [
    "Nlp",
    "Outcome",
    "Route",
    "SolverError",
    "Termination",
    "diagnose",
    "find_ipopt",
    "solve_nlp",
]
