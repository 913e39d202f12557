"""Describes what tracing and fitting took on trust, in sentences that name the component."""

from __future__ import annotations

from collections.abc import Iterator

from ..time.paths import Paths
from ..time.source import Source


def assumptions_of(paths: Paths) -> tuple[str, ...]:
    return tuple(dict.fromkeys(line for source in paths.traces for line in _lines(paths, source)))


def _lines(paths: Paths, source: Source) -> Iterator[str]:
    trace = paths.traces[source]
    # Each variable of a Block that is indexed by time has a source, whether or not it has bounds.
    if source.block and source.kind == "bounds" and not paths.of[source]:
        return
    inner = sorted((trace.hidden_in | trace.looked_up_in) - {"", source.name})
    subject = source.subject + (f" (through {', '.join(inner)})" if inner else "")
    if trace.hidden_in:
        yield f"{subject} depends on time in a way that could only be sampled."
    elif trace.looked_up_in:
        yield f"{subject} looks time up in a table, which could only be sampled."
    if source in paths.moved:
        yield (
            f"{source.subject} starts or stops within a tolerance of t = {paths.moved[source]:g}, "
            "and is read as doing so at that time."
        )
    if paths.fit.shallow and paths.of[source]:
        yield f"{source.subject} has data that are fitted only to 1e-13 of their peak."
