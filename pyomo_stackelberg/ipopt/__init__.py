"""Finding IPOPT and running it on Pyomo models."""

from pyomo_stackelberg.ipopt.doctor import diagnose
from pyomo_stackelberg.ipopt.nlp import Nlp
from pyomo_stackelberg.ipopt.outcome import Outcome, SolverError, Termination
from pyomo_stackelberg.ipopt.routes import Route, find_ipopt
from pyomo_stackelberg.ipopt.standalone import solve_nlp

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
