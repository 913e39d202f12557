"""Which equations have to be solved together, by Pyomo's incidence analysis."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeVar

Row = TypeVar("Row")


def first_blocks(unknowns_of: Mapping[Row, set[str]]) -> list[tuple[list[Row], list[str]]]:
    """Return the smallest groups of equations that can be solved first, with their unknowns.

    Where a group has more equations than unknowns, those that it can spare come last.
    """
    rows = [row for row, held in unknowns_of.items() if held]
    if not rows:
        return []
    # These take a while to import, and most models have no loop.
    import networkx
    from pyomo.contrib.incidence_analysis.dulmage_mendelsohn import dulmage_mendelsohn
    from pyomo.contrib.incidence_analysis.triangularize import get_scc_of_projection

    # Nodes are numbers, so that the order does not depend on how names are hashed.
    names = dict(enumerate(sorted({name for row in rows for name in unknowns_of[row]}), len(rows)))
    nodes = {name: node for node, name in names.items()}
    graph = networkx.Graph(
        (k, nodes[name]) for k, row in enumerate(rows) for name in sorted(unknowns_of[row])
    )
    by_row, by_name = dulmage_mendelsohn(graph, top_nodes=list(range(len(rows))))
    groups = [(sorted(by_row.overconstrained) + sorted(by_row.unmatched), by_name.overconstrained)]
    square = graph.subgraph(by_row.square + by_name.square)
    for pairs in get_scc_of_projection(square, by_row.square):
        groups.append(([row for row, _ in pairs], [name for _, name in pairs]))
    blocks = [([rows[k] for k in own], [names[k] for k in sorted(held)]) for own, held in groups]
    return [
        (group, held)
        for group, held in blocks
        if held and all(unknowns_of[row] <= set(held) for row in group)
    ]
