"""The route through the IPOPT inside CasADi, which needs the model's derivatives built for it."""

from .in_process import InProcessIpopt

__all__ = ["InProcessIpopt"]
