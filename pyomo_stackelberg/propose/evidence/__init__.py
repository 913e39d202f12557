"""From multipliers to the polynomials that the checker is handed. None of it is trusted."""

from .certificate import Certificate, Certifier
from .plays import Breach
from .proposal import Proposal, Reply, TubePlan

__all__ = ["Breach", "Certificate", "Certifier", "Proposal", "Reply", "TubePlan"]
