"""Removes one check or one term at a time from the checker, and expects a test to fail.

Run it with `python -m benchmarks.mutants [FILE ...]`. It works on a copy of the checkout.
"""

from __future__ import annotations

import ast
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).parents[1]
CHECKER = Path("pyomo_stackelberg/certify")
TESTS = [
    *("ellipsoids", "spoilt_candidates", "conditions", "allowances"),
    *("arithmetic", "cells", "integrals", "implicit"),
]
"""The tests that need no long search. Those most likely to fail come first for each file."""
FIRST = {
    "arithmetic": "arithmetic",
    "cells": "cells",
    "checker": "conditions",
    "invariance": "conditions",
    "game": "conditions",
    "ceilings": "conditions",
    "conditions": "conditions",
    "allowances": "allowances",
    "budgets": "integrals",
    "totals": "integrals",
    "implicit": "implicit",
}
CHECKS = ("require", "check")
GUARDS = ("only_where", "widened")
"""Methods that mark a result as undefined, or add an error to it."""


CLAUSES = {
    "allowances": {
        "cells.high <= _NEARBY": "True",
        "cells.low >= 1 - _NEARBY": "True",
        "np.minimum(3 * doubt, most)": "most",
    },
    "boxes": {"2 * np.abs(self.bubbles - centre.bubbles).sum(-1)": "0"},
    "cell": {
        "np.maximum(tops, level)": "tops",
        "max(level, self.level)": "level",
        " + bulge).high": ").high",
        "bound < host.on_steps": "True",
        "[legal.bound, leads, -level]": "[legal.bound, -abs(leads), -level]",
    },
    "cover": {
        "target.condition is not condition": "False",
        "(times.low == time) & (times.high == time)": "times.low >= 0",
        "times.high <= self.breaks[steps + 1]": "True",
    },
    "majorants": {"slopes[:, n:].clip(0)": "slopes[:, n:]", "weight > 0": "weight != 0"},
    "relaxation": {
        "lengths * _times(defect, reach)": "0",
        "_times(above(A.range.high - A.range.low)[:, :n], reach)": "0",
        " + _times(pace, travel)": "",
    },
    "remainders": {" + sag": "", " + off_diagonal(sizes, widths)": ""},
    "steps": {"applies_on(rule, self.cells)": "self.cells.low >= 0"},
    "budgets": {
        " - self.floor": "",
        "formula.tape.has_kink(variables)": "False",
        "curvature.quadratic and ": "",
        "(lowest.pivots > 0).all()": "True",
        "condition.windows is not None": "False",
        "game.reads(g, game.varying)": "False",
        "game.formula(g).tape.has_kink(game.x)": "False",
        "game.reads(first, game.v)": "False",
        "np.maximum(beta[:, k], 0).max()": "np.maximum(beta[:, k], 0).min()",
        "np.maximum(beta[:, k], 0)": "beta[:, k]",
    },
    "ceilings": {
        "applies_on(rule, cells)": "(cells.low >= 0)",
        "max(blend.get(rule, 0), 0)": "blend.get(rule, 0)",
        "region.hull), 0)": "region.hull), -np.inf)",
    },
    "checker": {
        "rule.when == limit.when": "True",
        "rule.windows in (None, limit.windows)": "True",
        "game.value(rule).tape == game.value(limit).tape": "True",
        "outcome.worst > 0 for outcome": "False for outcome",
        "checker.ceiling(checker.payoff).along(play, END).top[0]": "-math.inf",
        "(*inputs, *witness.rules, *limits)": "(*inputs, *witness.rules)",
        "limit.applies(time)": "True",
        "each.known is self.known": "True",
        "not own.met": "False",
        "plain if (plain := outcome(None)).met else outcome(self.kept)": "own",
    },
    "conditions": {"not len(cells), float": "True, float"},
    "ellipsoids": {
        " + above(rest.sum((1, 2)))": "",
        "top + reach": "top",
        "self.hull).positive_part()": "self.hull)",
        "np.where(self.shares > 0, self.shares, np.nan)": "self.shares",
        "np.where(scales > 0, scales, np.nan)": "scales",
    },
    "forward": {
        "np.maximum(weight, 0)": "weight",
        " + residual.flat_costs": "",
        " + credit(self._known, stage, candidate.path.beta)": "",
    },
    "implicit": {
        "np.where(slack > 0, right / slack, np.nan)": "right / np.abs(slack)",
        " - _beside_diagonal(matrix, weights)": "",
        "regular & (short <= 0).all((0, 2))": "regular",
        "proved = regular & ": "proved = ",
        "across - outwards * signs": "-outwards * signs",
        "_hull(joints[:-count], joints[count:])": "joints[count:]",
        "_hull(roots[:-count], roots[count:])": "roots[count:]",
        "linked.reshape(links + 1, count).all(0)": "linked.reshape(links + 1, count)[1:].all(0)",
        "_hull(root, Interval.of(z0))": "root",
        "_hull(z, guess.range)": "guess.range",
    },
    "invariance": {
        "if begin <= level": "",
        "(outwards <= 0)": "True",
        "game.sides.get(state, side) == side": "True",
        "if rule.windows is None": "",
    },
    "stages": {
        "np.maximum(beta, 0)": "beta",
        "applies_on(rule, cells)": "cells.low >= 0",
        " - off_diagonal(": " - 0 * off_diagonal(",
    },
    "totals": {
        " if self._splits(pair[1])": "",
        "jumps or ": "",
        "game.x + game.varying": "game.x",
        "slopes, game.x + ": "slopes, ",
        " if not self.game.reads(pair[1], self._integrals)": "",
        "self.floor = rise.floor": "pass",
        "replace(candidate.path, beta=beta)": "candidate.path",
        " / self._weights[0]": "",
        " - ledger.floor": "",
    },
}
"""Checks that are part of an expression, by file, each with what takes its place."""


def _called(node: ast.AST) -> str:
    function = node.func if isinstance(node, ast.Call) else None
    return getattr(function, "id", None) or getattr(function, "attr", "")


def _replaced(source: str, node: ast.AST, code: str) -> tuple[str, str]:
    lines = source.encode().splitlines(keepends=True)
    before = b"".join(lines[: node.lineno - 1]) + lines[node.lineno - 1][: node.col_offset]
    after = lines[node.end_lineno - 1][node.end_col_offset :] + b"".join(lines[node.end_lineno :])
    return ast.unparse(node), (before + code.encode() + after).decode()


def mutants(file: Path) -> Iterator[tuple[str, str]]:
    """What is removed, and the source without it."""
    source = ast.unparse(ast.parse(file.read_text()))  # so that no clause spans two lines
    for node in ast.walk(ast.parse(source)):
        is_check = isinstance(node, ast.Expr) and _called(node.value) in CHECKS
        if isinstance(node, ast.Raise | ast.AugAssign) or is_check:
            if "deadline" not in ast.unparse(node):
                yield _replaced(source, node, "pass")
        elif _called(node) in GUARDS:
            yield _replaced(source, node, f"({ast.unparse(node.func.value)})")
        elif _called(node) == "all" and isinstance(node.func, ast.Name):
            yield _replaced(source, node, "True")
    for clause, code in CLAUSES.get(file.stem, {}).items():
        if source.count(clause) != 1:
            raise SystemExit(f"{file.name} does not hold {clause!r} exactly once.")
        yield clause, source.replace(clause, code)


def fails(copy: Path, file: Path) -> bool:
    first = FIRST.get(file.stem, FIRST.get(file.parent.name))
    tests = [
        f"tests/certify/test_{name}.py" for name in sorted(TESTS, key=lambda name: name != first)
    ]
    command = [sys.executable, "-B", "-m", "pytest", "-xq", "-p", "no:cacheprovider", *tests]
    environment = os.environ | {"PYTHONPATH": str(copy)}
    try:
        return (
            subprocess.run(
                command, cwd=copy, env=environment, capture_output=True, timeout=300
            ).returncode
            == 1
        )
    except subprocess.TimeoutExpired:
        return True


def main(names: list[str]) -> int:
    count = survivors = 0
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "copy"
        shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "__pycache__", "docs"))
        files = [f for f in sorted((copy / CHECKER).rglob("*.py")) if not names or f.stem in names]
        changes = {file: list(mutants(file)) for file in files}
        if fails(copy, CHECKER):
            raise SystemExit("The tests fail without any change.")
        for file, own in changes.items():
            original = file.read_text()
            for removed, source in own:
                file.write_text(source)
                count += 1
                if not fails(copy, file):
                    survivors += 1
                    print(f"No test misses this in {file.name}: {removed}", flush=True)
            file.write_text(original)
    print(f"{count - survivors} of {count} removals make a test fail.")
    return int(survivors > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
