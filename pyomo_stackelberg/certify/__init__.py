"""The checker. It proves what it is handed, in arithmetic that rounds outwards.

It calls no integrator and no optimiser. docs/method.md lists each step of the proof with its
function, and docs/proof.md gives the arguments. A *rule* is a constraint of the follower's, a
*limit* is one of the leader's, and a *host* is the set over which a remainder is bounded.
"""

from .checker import Checker, Enclosure, Proof, Witness
from .conditions import Outcome
from .game import Known, Unproved
from .status import Status

__all__ = ["Checker", "Enclosure", "Known", "Outcome", "Proof", "Status", "Unproved", "Witness"]
