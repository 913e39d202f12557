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
TESTS = ["ellipsoids", "spoilt_candidates", "conditions", "allowances", "arithmetic"]
"""The tests that need no long search. Those most likely to fail come first for each file."""
FIRST = {
    "arithmetic": "arithmetic",
    "checker": "conditions",
    "invariance": "conditions",
    "game": "conditions",
    "ceilings": "conditions",
    "conditions": "conditions",
    "allowances": "allowances",
}
CHECKS = ("require", "check")
GUARDS = ("only_where", "widened")
"""Methods that mark a result as undefined, or add an error to it."""


def _called(node: ast.AST) -> str:
    function = node.func if isinstance(node, ast.Call) else None
    return getattr(function, "id", None) or getattr(function, "attr", "")


def mutations(source: str) -> Iterator[tuple[ast.AST, str]]:
    """Each place, with the code that takes its place."""
    for node in ast.walk(ast.parse(source)):
        is_check = isinstance(node, ast.Expr) and _called(node.value) in CHECKS
        if isinstance(node, ast.Raise | ast.AugAssign) or is_check:
            if "deadline" not in ast.unparse(node):
                yield node, "pass"
        elif _called(node) in GUARDS:
            yield node, f"({ast.unparse(node.func.value)})"
        elif _called(node) == "all" and isinstance(node.func, ast.Name):
            yield node, "True"


def mutated(source: str, node: ast.AST, code: str) -> str:
    lines = source.encode().splitlines(keepends=True)
    before = b"".join(lines[: node.lineno - 1]) + lines[node.lineno - 1][: node.col_offset]
    after = lines[node.end_lineno - 1][node.end_col_offset :] + b"".join(lines[node.end_lineno :])
    return (before + code.encode() + after).decode()


def fails(copy: Path, file: Path) -> bool:
    first = FIRST.get(file.parent.name, FIRST.get(file.stem))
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
    files = [f for f in sorted((ROOT / CHECKER).rglob("*.py")) if not names or f.stem in names]
    count = survivors = 0
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "copy"
        shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "__pycache__", "docs"))
        if fails(copy, CHECKER):
            raise SystemExit("The tests fail without any change.")
        for file in files:
            source, target = file.read_text(), copy / file.relative_to(ROOT)
            for node, code in mutations(source):
                target.write_text(mutated(source, node, code))
                count += 1
                if not fails(copy, file):
                    survivors += 1
                    print(
                        f"No test misses {file.name}:{node.lineno}: {ast.unparse(node)}", flush=True
                    )
            target.write_text(source)
    print(f"{count - survivors} of {count} removals make a test fail.")
    return int(survivors > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
