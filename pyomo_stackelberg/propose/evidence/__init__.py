"""Turns a proposal into the polynomials that the checker proves. Nothing here is trusted."""

from .certificate import Certificate, Certifier
from .plays import Breach
from .proposal import Proposal, Reply, TubePlan

__all__ = ["Breach", "Certificate", "Certifier", "Proposal", "Reply", "TubePlan"]
