"""Finished measurements on disk, so that a run that was stopped goes on where it ended."""

from __future__ import annotations

import hashlib
import json
import logging
import re
import subprocess
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
SOURCES = ("pyomo_stackelberg", "models")


def _commit(root: Path) -> str:
    """Return the last commit that changed the package's source."""
    command = ["git", "log", "-1", "--format=%h", "--abbrev=10", "--", *SOURCES]
    try:
        return subprocess.check_output(command, cwd=root, stderr=subprocess.PIPE, text=True).strip()
    except (OSError, subprocess.CalledProcessError):
        return "no-commit"


def _digest(root: Path) -> str:
    """Return a hash of the package's source, which also shows edits that are not committed."""
    files = sorted(file for folder in SOURCES for file in (root / folder).rglob("*.py"))
    return hashlib.sha256(b"\0".join(map(Path.read_bytes, files))).hexdigest()[:8]


class Store:
    """The measurements of the package's present source, with a JSON file for each key.

    With `again`, everything that is asked for is measured anew, and replaces what was stored.
    """

    def __init__(self, again: bool = False, root: Path = ROOT) -> None:
        self._again, self._root, self._source = again, root, _digest(root)
        self.folder = root / ".measurements" / f"{_commit(root)}-{self._source}"

    def keep(self, key: str, measure: Callable[[], Any]) -> Any:
        """Return what is stored under `key`, and call `measure` for it if there is nothing.

        Times that are compared in a ratio belong in one call, since the machine's speed varies.
        """
        if not self._has(key):
            self._write(key, measure())
        return self._read(key)

    def rows(self, key: str, table: Callable[[], Iterable[Any]]) -> list[Any]:
        """Return rows that are measured together, and stored only once all have ended."""
        return self.keep(key, lambda: list(table()))

    def by_seed(
        self, name: str, measure: Callable[[int], Any], seeds: Iterable[int], workers: int | None
    ) -> Iterator[Any]:
        """Yield the stored result of each seed, and then each of the others as it ends.

        One worker runs in this process, where a debugger can stop. None means one for each core.
        """
        missing = []
        for seed in seeds:
            if self._has(key := f"{name} {seed}"):
                yield self._read(key)
            else:
                missing.append(seed)
        if workers == 1:
            for seed in missing:
                yield self.keep(f"{name} {seed}", lambda seed=seed: measure(seed))
            return
        pool = ProcessPoolExecutor(
            workers, initializer=logging.disable, initargs=(logging.WARNING,)
        )
        try:
            futures = {pool.submit(measure, seed): seed for seed in missing}
            for future in as_completed(futures):
                yield self.keep(f"{name} {futures[future]}", future.result)
        finally:
            pool.shutdown(cancel_futures=True)

    def _file(self, key: str) -> Path:
        words = "-".join(re.findall("[A-Za-z0-9]+", key))[:80]
        return self.folder / f"{words}-{hashlib.sha256(key.encode()).hexdigest()[:8]}.json"

    def _has(self, key: str) -> bool:
        return not self._again and self._file(key).exists()

    def _read(self, key: str) -> Any:
        return json.loads(self._file(key).read_text())

    def _write(self, key: str, result: Any) -> None:
        if _digest(self._root) != self._source:
            raise SystemExit(
                "The package's source changed during the run, so its figures would mix two "
                "versions. Run it in a checkout that nobody edits."
            )
        self.folder.mkdir(parents=True, exist_ok=True)
        # A run that is killed while it writes must not leave half a result.
        draft = self._file(key).with_suffix(".part")
        draft.write_text(json.dumps(result, default=lambda number: number.item()))
        draft.replace(self._file(key))
