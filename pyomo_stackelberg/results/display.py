"""A result in a few lines, for a terminal or a notebook."""

from __future__ import annotations

import html
import math
import textwrap
from typing import Any

from ..files import STATUS_NAMES
from ..lookups import ResultView
from ..problem.description import Feedback


def summary(result: ResultView) -> dict[str, Any]:
    """Return the main figures as plain values, for tables and scripts."""
    return {
        "certified": result.certified,
        "status": STATUS_NAMES[result.status],
        "value": result.value,
        "best_response": result.response.value if result.response else None,
        "gap": result.gap,
        "method": result.method,
        "solver": result.solver,
        "seconds": result.timings.get("total"),
        "message": result.message,
        "allowances": _allowances(result),
        "assumptions": " ".join(result.assumptions),
    }


def _allowances(result: ResultView) -> str:
    """Describe the allowances that a certified result needed."""
    return "; ".join(
        f"{name} may fail by {worst:.3g} of the {allowance:.3g} allowed"
        for name, (worst, allowance) in result._record.margins.items()
        if result.certified and worst > 0
    )


def _values(result: ResultView) -> dict[str, str]:
    sense = result._record.problem.sense
    if not sense:
        return {"objective": "none, so this is a question of feasibility"}
    side, estimate = ("most", "a lower") if sense > 0 else ("least", "an upper")
    rows = {"guaranteed value": "none", "best response": "none found"}
    if result.certified:
        rows["guaranteed value"] = f"{result.value:.6g} (the objective is at {side} this)"
    if result.response:
        rows["best response"] = (
            f"{result.response.value:.6g} ({estimate} estimate of the worst case)"
        )
    if result.certified and result.response:
        rows["gap"] = f"{result.gap:.3g}"
    return rows


def _time(result: ResultView) -> str:
    stages = dict(result.timings)
    total = stages.pop("total", sum(stages.values()))
    parts = ", ".join(f"{stage} {seconds:.2f}" for stage, seconds in stages.items())
    return f"{total:.2f} s ({parts})" if parts else f"{total:.2f} s"


def _law(law: Feedback) -> str:
    return f"{', '.join(law.inputs)} from {', '.join(law.measured)}; see result.policy"


def _rows(result: ResultView) -> dict[str, str]:
    caveats = {"allowances": _allowances(result), "assumptions": " ".join(result.assumptions)}
    return {
        **_values(result),
        **({"feedback": _law(law)} if (law := result._record.problem.feedback) else {}),
        **{label: text for label, text in caveats.items() if text},
        "method": f"{result.method}, on {len(result.mesh) - 1} elements",
        "solver": result.solver,
        "time": _time(result),
        "message": result.message,
    }


def as_text(result: ResultView) -> str:
    # The message stays on one line, so that the names in it can be searched for.
    lines = (f"{label:<18}{text}" for label, text in _rows(result).items())
    return f"Result: {result._record.headline}\n" + textwrap.indent("\n".join(lines), "  ")


def as_html(result: ResultView) -> str:
    left = 'style="text-align: left"'
    rows = "".join(
        f"<tr><th {left}>{label}</th><td {left}>{html.escape(text)}</td></tr>"
        for label, text in _rows(result).items()
    )
    # The class names keep notebooks from reading a $ in a user's name as mathematics.
    return (
        '<table class="tex2jax_ignore mathjax_ignore">'
        f'<tr><th colspan="2" {left}>Result: {result._record.headline}</th></tr>{rows}</table>'
    )


def side_by_side(results: dict[str, ResultView]) -> str:
    """Return a table as text, with a column for each result under its key."""

    def column(title: str, result: ResultView) -> list[str]:
        figures = summary(result)
        numbers = (figures[name] for name in ("value", "best_response", "gap"))
        return [
            title,
            "yes" if result.certified else "no",
            *("none" if each is None or math.isinf(each) else f"{each:.6g}" for each in numbers),
            f"{result.method}, {len(result.mesh) - 1} elements",
            f"{figures['seconds']:.2f} s",
        ]

    labels = ["", "certified", "guaranteed value", "best response", "gap", "found by", "time"]
    rows = zip(labels, *(column(*each) for each in results.items()), strict=True)
    lines = (f"  {label:18}" + "".join(f"{each:29}" for each in cells) for label, *cells in rows)
    return "\n".join(line.rstrip() for line in lines)
