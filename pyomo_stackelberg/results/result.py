"""The answer to a game. Pickled results name this module, so it cannot move."""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from .. import files
from ..errors import FileFormatError
from ..files import Document, read_record, user_units, write_record
from ..lookups import ResultView
from . import display

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(ResultView):
    """A strategy, and what the certificate says of it.

    Results come from `solve`, `evaluate`, `load` and `verify`. They can be pickled, and do not
    change when the model does. A look-up takes your own Var, a slice such as `m.x[1, :]`, or its
    name. Trajectories, `bounds` and `plot` also take a named Expression.

    Examples:
        >>> result.status is ps.Status.CERTIFIED
        True
        >>> result.response.value <= result.value
        True
    """

    def plot(
        self,
        states: Sequence[Any] | None = None,
        *,
        phase: tuple[Any, Any] | None = None,
        samples: int = 30,
    ) -> Figure:
        """Draw the tubes, legal replies and limits over time, with both players' inputs below.

        Args:
            states: The variables or Expressions that get a panel. The default is at most eight,
                from those that the objective and the close constraints use.
            phase: Two of them, to draw one against the other instead.
            samples: How many random legal replies are drawn.

        Returns:
            A matplotlib Figure. It needs no display, and a notebook shows it.

        Raises:
            KeyError: A variable is not in the game.
            ValueError: Both `states` and `phase` are given, or `phase` is not two variables.

        Examples:
            >>> result.plot(states=[m.x], samples=5).savefig("cart.png")
        """
        from ..plots import plot  # matplotlib is slow to import

        return plot(self, states, phase, samples)

    def save(self, path: files.FilePath) -> None:
        """Write a JSON file that `load` opens and `verify` checks.

        Args:
            path: The file to write. One that exists is replaced in one step.

        Raises:
            OSError: The file cannot be written. One that was there is left as it was.

        Examples:
            >>> result.save("cart.json")
        """
        files.write_document(self._document, path)

    @cached_property
    def _document(self) -> Document:
        """The content of the file, which is also what is pickled."""
        record, proposal = self._record, self._record.proposal
        enclosure = self._reach.own[0] if self.certified else self._enclosure
        strategy = proposal and self._frame.certifier.strategies.in_user_units(proposal.strategy)
        return files.sealed(
            {
                **write_record(record),
                "strategy": strategy and user_units.write_strategy(record.problem, strategy),
                "tubes": enclosure and user_units.write_tubes(enclosure, record.mesh),
            }
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return from_document, (self._document,)

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)


def from_document(document: Document) -> Result:
    result = Result(read_record(document))
    # Kept as it came, so that saving or pickling an edited file does not give it a new digest.
    result._document = document
    return result


def load(path: files.FilePath) -> Result:
    """Open a saved result. It is taken at its word: `verify` checks it.

    Args:
        path: A file that `Result.save` wrote, in this release or an earlier one.

    Returns:
        A Result, which needs no model: names stand in for Vars.

    Raises:
        FileFormatError: The file is truncated, foreign, malformed or too new.
        OSError: The file cannot be read.

    Examples:
        >>> result.save("cart.json")
        >>> round(ps.load("cart.json").strategy["u"](0.5), 3)
        -0.5
    """
    document = files.read_document(path)
    try:
        return from_document(document)
    except FileFormatError as error:
        raise FileFormatError(f"Cannot open {os.fspath(path)}. {error}") from None
