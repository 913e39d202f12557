"""The game relaxed over a host tube, for one condition that holds integrals."""

from __future__ import annotations

from ...certify.tubes.totals import Ledger
from ...problem.scaling import Scaling
from ...tubes.layout import Layout
from ...tubes.relaxation import Relaxation
from ..evidence.ledgers import stages_of


class Relaxed:
    """The relaxations of one ledger's three stages, and the units of its condition."""

    def __init__(self, limit: int | None, ledger: Ledger, layout: Layout, scaling: Scaling) -> None:
        self.limit, self.ledger = limit, ledger
        self.start, self.path, self.end = (
            Relaxation(stage, layout, scaling, is_rate)
            for stage, is_rate in zip(stages_of(ledger), (False, True, False), strict=True)
        )
        self.exact = not any(stage.needs_host for stage in stages_of(ledger)[1:])
        """Whether the bound is the same on every host, however wide."""
        self.offset = scaling.payoff_offset if limit is None else 0.0
        self.unit = scaling.payoff_unit if limit is None else float(scaling.limit_unit[limit])
