"""Finding IPOPT and running it on Pyomo models."""

from pyomo_stackelberg.ipopt.nlp import Nlp
from pyomo_stackelberg.ipopt.outcome import Outcome, SolverError, Termination
from pyomo_stackelberg.ipopt.routes import Route, find_ipopt

__all__ = ["Nlp", "Outcome", "Route", "SolverError", "Termination", "find_ipopt"]
