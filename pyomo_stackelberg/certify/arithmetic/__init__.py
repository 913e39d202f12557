"""Arithmetic that rounds outwards. It knows nothing of games.

It assumes IEEE doubles that round to nearest, and elementary functions within 16 units in the
last place. NaN means "not known to be defined", and every later result inherits it.
"""

from .formulas import Formula, Numbers, Value
from .intervals import Interval
from .models import Model
from .paths import Cells, Path, Spline

__all__ = ["Cells", "Formula", "Interval", "Model", "Numbers", "Path", "Spline", "Value"]
