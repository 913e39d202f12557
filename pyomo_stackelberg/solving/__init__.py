"""The stages joined up: read, scale, propose, certify, and wrap the verdict as a Result."""

from .api import evaluate, solve
from .job import read
from .transcribing import transcribe
from .verdict import provenance

__all__ = ["evaluate", "provenance", "read", "solve", "transcribe"]
