"""The checker. It proves what it is handed, in arithmetic that rounds outwards.

It calls no integrator and no optimiser. docs/method.md follows the proof through these files.
"""

from .checker import Checker, Enclosure, Proof, Witness
from .conditions import Outcome
from .game import Known, Unproved
from .status import Status

__all__ = ["Checker", "Enclosure", "Known", "Outcome", "Proof", "Status", "Unproved", "Witness"]
