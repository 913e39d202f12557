"""The outcomes of a sweep, and their export as a table."""

from __future__ import annotations

import csv
import io
from collections.abc import Mapping, Sequence
from numbers import Number
from typing import Any

from .. import files
from ..files import STATUS_NAMES
from ..results import Result, display
from .cases import Failure

_COLUMNS = (
    *("certified", "status", "value", "best_response", "gap"),
    *("method", "solver", "seconds", "message"),
)


class Sweep(Sequence[Result | Failure]):
    """The outcomes of `sweep`: a sequence with a Result or a Failure for each case, in order.

    The examples use the `study` of the example in `sweep`.

    Attributes:
        cases: The cases, as they were given.
    """

    def __init__(self, cases: Sequence[Any], outcomes: Sequence[Result | Failure]) -> None:
        self.cases, self._outcomes = tuple(cases), list(outcomes)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return Sweep(self.cases[index], self._outcomes[index])
        return self._outcomes[index]

    def __len__(self) -> int:
        return len(self._outcomes)

    def __repr__(self) -> str:
        certified = sum(outcome.certified for outcome in self)
        failed = sum(isinstance(outcome, Failure) for outcome in self)
        return f"<Sweep of {len(self)} cases: {certified} certified, {failed} failed>"

    def to_rows(self) -> list[dict[str, Any]]:
        """List the outcomes as plain values.

        Returns:
            A dict for each case. All have the same keys: the arguments, and then `certified`,
            `status`, `value`, `best_response`, `gap`, `method`, `solver`, `seconds` and `message`.

        Examples:
            >>> [(row["disturbance"], row["status"]) for row in study.to_rows()]
            [(0.01, 'certified'), (0.02, 'certified')]
        """
        cases = [_arguments(case) for case in self.cases]
        names = dict.fromkeys(name for case in cases for name in case)
        return [names | case | _figures(outcome) for case, outcome in zip(cases, self, strict=True)]

    def to_frame(self) -> Any:
        """Tabulate the outcomes with pandas.

        Returns:
            A DataFrame of `to_rows()`.

        Raises:
            ImportError: pandas is not installed.

        Examples:
            >>> study.to_frame()["certified"].tolist()
            [True, True]
        """
        try:
            import pandas
        except ImportError:
            raise ImportError("to_frame needs pandas: install it, or use to_rows.") from None
        return pandas.DataFrame(self.to_rows())

    def to_csv(self, path: files.FilePath) -> None:
        """Write `to_rows()` as CSV. Text that a spreadsheet would run as a formula gets a `'`.

        Args:
            path: The file to write, in UTF-8.

        Raises:
            OSError: The file cannot be written.

        Examples:
            >>> study.to_csv("study.csv")
        """
        rows, text = self.to_rows(), io.StringIO()
        lines = [rows[0] if rows else _COLUMNS, *(row.values() for row in rows)]
        csv.writer(text).writerows(map(_cell, line) for line in lines)
        files.write_atomically(path, text.getvalue())


def _arguments(case: Any) -> dict[str, Any]:
    if not isinstance(case, Mapping):
        return {"case": case}
    return {f"case.{name}" if name in _COLUMNS else name: value for name, value in case.items()}


def _figures(outcome: Result | Failure) -> dict[str, Any]:
    if isinstance(outcome, Result):
        summary = display.summary(outcome)
        return {name: summary[name] for name in _COLUMNS}
    return dict.fromkeys(_COLUMNS) | {
        "certified": False,
        "status": STATUS_NAMES[outcome.status],
        "value": outcome.value,
        "gap": outcome.gap,
        "message": outcome.message,
    }


def _cell(value: Any) -> Any:
    if value is None or isinstance(value, Number):
        return value
    text = str(value)
    runs = text.startswith(("\t", "\r", "\n")) or text.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + text if runs else text
