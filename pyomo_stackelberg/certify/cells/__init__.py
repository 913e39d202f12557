"""Bounds that are proved cell by cell, each on a linear relaxation of the game over that cell.

The support function of a relaxation is what the best ellipsoidal tube for each direction and time
would give. docs/cells.md follows the argument through these files.
"""

from .boxes import Boxes
from .cell import Cell, Outgrown, Split
from .cover import Cover, Summit
from .steps import Steps, System, Target

__all__ = ["Boxes", "Cell", "Cover", "Outgrown", "Split", "Steps", "Summit", "System", "Target"]
