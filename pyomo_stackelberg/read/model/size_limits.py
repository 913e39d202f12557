"""Sizes past which a model is refused at once, rather than exhausting time or memory."""

from collections import Counter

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


def too_large(limit: int, what: str, counts: Counter[str], remedy: str) -> ModelError:
    """Return the refusal for a limit. It names the three largest causes in `counts`."""
    causes = ", ".join(f"{count:,} from {cause}" for cause, count in counts.most_common(3))
    return ModelError(
        f"The model has more than {limit:,} {what}, which is the limit: {causes}. {remedy}"
    )
