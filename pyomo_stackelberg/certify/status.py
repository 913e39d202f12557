"""How a solve ended."""

from enum import Enum


class Status(Enum):
    """Only `CERTIFIED` comes with a guarantee. `Result.message` gives the particulars."""

    CERTIFIED = "certified"
    CONSTRAINT_NOT_MET = "a leader constraint is not met"
    NO_LEGAL_REPLY = "no legal follower reply was found"
    TUBE_DIVERGED = "the tube diverged"
    SOLVER_FAILED = "the solver failed"
    OUT_OF_TIME = "out of time"
    MISMATCH = "the result does not match the game"
    """Only `verify` gives this status."""
