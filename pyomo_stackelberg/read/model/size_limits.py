"""Sizes past which a model is refused at once, rather than exhausting time or memory."""

from ...errors import ModelError

MAX_STATES = 200
MAX_ROWS = 10_000
"""Variables and constraints, counting each once however many time points it has."""
MAX_MEMBERS = 1_000_000
"""Variables and constraints, counting every time point."""
MAX_NODES = 200_000
"""Operations in one row, with its Expressions written out."""
MAX_PIECES = 2_000
"""Polynomial pieces of the data."""
MAX_SAMPLES = 60_000
"""Times at which the data are evaluated."""


def check_size(count: int, limit: int, what: str, remedy: str) -> None:
    if count > limit:
        raise ModelError(f"The model has more than {limit:,} {what}, which is the limit. {remedy}")


def check_state_count(count: int) -> None:
    remedy = "A tube has an equation for each pair of states, so reduce the model's order."
    check_size(count, MAX_STATES, "states", remedy)
