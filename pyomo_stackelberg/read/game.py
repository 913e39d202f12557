"""A Pyomo model, and who chooses what in it."""

from __future__ import annotations

import logging
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from pyomo.core.base.reference import Reference
from pyomo.util.slices import slice_component_along_sets

from ..problem.description import Problem
from .assembly import read_problem
from .conditions.smoothness import refuse_irregular_terms
from .model.families import Family
from .model.players import as_items
from .model.walk import take_inventory
from .summary import summarise
from .time.probing import MODEL_LOCK

logger = logging.getLogger(__name__)

LAST_READ: WeakKeyDictionary[Game, Problem] = WeakKeyDictionary()
"""What each game last read as. It is kept apart, since CasADi's symbols cannot be pickled."""


def _fixed_name(name: str, *_: Any, **__: Any) -> str:
    return name


class Game:
    """A zero-sum Stackelberg game on a pyomo.dae model.

    The model's objective is the leader's, and the follower opposes it. The model is read at once,
    so a `ModelError` is raised here, and again for each solve, so later changes to it count.

    Args:
        model: A constructed model whose time is a ContinuousSet. It is left as it is.
        leader: The leader's variables: Vars, slices, References, or a state's initial value.
            A Port or an IDAES state block stands for those of its variables that are not fixed.
        follower: The follower's variables, likewise. They must be bounded.
        follower_constraints: The Constraints that a legal reply keeps. A Var stands for its bounds.
            The leader must ensure all others, but for those on the follower's variables alone.
        interpolation: How data that are given only at the time points run between them: "linear",
            or held at the "previous" or the "next" point's value. Without it they are refused.

    Attributes:
        model: The model that was given.

    Raises:
        ModelError: The model cannot be read as a game. The message names the component.
        ValueError: `interpolation` is none of those words.

    Examples:
        `print(game)` shows what was read. Here the wall binds the follower, and not the leader.

        >>> walled = ps.Game(m, leader=[m.u], follower=[m.w], follower_constraints=[m.wall])
        >>> print(walled)
        Stackelberg game from t = 0 to 1
        ...
        Follower must keep:
          wall: linear, along the path
    """

    def __init__(
        self,
        model: Any,
        leader: Any = (),
        follower: Any = (),
        follower_constraints: Any = (),
        *,
        interpolation: str | None = None,
    ) -> None:
        if interpolation is not None and interpolation not in ("linear", "previous", "next"):
            raise ValueError(
                f'interpolation must be "linear", "previous" or "next", not {interpolation!r}.'
            )
        self.model, self._interpolation = model, interpolation
        self._declared = as_items(leader), as_items(follower), as_items(follower_constraints)
        self._state_families: list[Family] = []
        self._references: dict[str, Any] = {}
        self._notes: tuple[str, ...] = ()
        self.read()

    def read(self) -> Problem:
        """Read the model as it is now, into the internal form that the search works on."""
        with MODEL_LOCK:
            inventory = take_inventory(self.model, self._interpolation)
            try:
                problem = read_problem(inventory, *self._declared)
            finally:
                # Warnings are logged after a refusal too, since they may explain it.
                for line in dict.fromkeys(inventory.warnings):
                    if line not in self._notes:
                        logger.warning("%s", line)
        refuse_irregular_terms(problem)
        names = problem.state_names[: problem.user_states]
        self._state_families = [inventory.variables[name] for name in names]
        self._holds, self._scalars = inventory.holds, inventory.scalars
        self._notes = tuple(dict.fromkeys((*inventory.notes, *inventory.warnings)))
        LAST_READ[self] = problem
        return problem

    @property
    def states(self) -> tuple[Any, ...]:
        """The model's states in the order of their declaration, each indexed by time alone."""
        with MODEL_LOCK:
            return tuple(map(self._key, self._state_families))

    def _key(self, family: Family) -> Any:
        """Return the Var of a state, or a Reference to it if it has indices besides time."""
        if not family.rest and not family.route:
            return family.anchor
        if family.name not in self._references:
            member = next(iter(family.members.values()))
            reference = Reference(slice_component_along_sets(member, (family.time,)))
            # Pyomo would quote a stored name that holds brackets.
            reference.getname = partial(_fixed_name, family.name)
            self._references[family.name] = reference
        return self._references[family.name]

    def __str__(self) -> str:
        problem = self.read()
        return summarise(problem, self._notes)

    def __repr__(self) -> str:
        return f"<Game on {self.model.name!r} with {len(self._state_families)} states>"
