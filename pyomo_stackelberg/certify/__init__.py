"""The certificate: it integrates and checks a proposal, and knows nothing of IPOPT."""

from .certificate import Breach, Certificate, Certifier
from .proposal import Proposal, Reply, TubePlan
from .status import Status

__all__ = ["Breach", "Certificate", "Certifier", "Proposal", "Reply", "Status", "TubePlan"]
