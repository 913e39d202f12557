"""What a user gets back: look-ups, samples and files."""

from .ellipsoid import Ellipsoid
from .result import Result, load
from .trajectory import Signal, Strategy, Trajectory

__all__ = ["Ellipsoid", "Result", "Signal", "Strategy", "Trajectory", "load"]
