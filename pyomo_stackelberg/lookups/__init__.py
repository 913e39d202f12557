"""What a result is made of, and its look-ups by the user's names, times and units."""

from .ellipsoid import Ellipsoid
from .trajectory import Signal, Strategy, Trajectory
from .view import ResultView

__all__ = ["Ellipsoid", "ResultView", "Signal", "Strategy", "Trajectory"]
