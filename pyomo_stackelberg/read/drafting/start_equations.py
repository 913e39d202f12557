"""Nonlinear equations among the initial values, which may hold roots of the path's equations.

`T[0].fix(300)` says that the root T(H) is 300 at the start. It is solved together with the root's
own equation, h(T) == H, which here gives H in closed form.
"""

from __future__ import annotations

from typing import Any

import casadi as ca

from ...problem.implicit import ImplicitBlock
from ...problem.tape import SYMBOLIC, Tape
from ..equations.branches import Branches
from ..equations.elimination import Equation, Solution, solve
from ..equations.symbolic import Substitution, column, symbols_in
from ..model.inventory import Inventory
from .draft import Draft, RootPin
from .start_roots import start_root


class StartEquations:
    def __init__(self, inventory: Inventory, draft: Draft, branches: Branches) -> None:
        self._inventory, self._draft, self._branches = inventory, draft, branches

    def solve(self, equations: list[Equation], unknowns: dict[str, ca.SX]) -> Solution:
        """Solve one block of equations that is not linear in its unknowns."""
        residuals = column(equation.residual for equation in equations)
        lifting = _Lifting(self._inventory, unknowns)
        lifted = lifting.run(residuals)
        if lifting.pins:
            return self._together(equations, lifted, lifting)
        members, subject = self._branches.members, ", ".join(each.name for each in equations)
        guesses = {name: getattr(members.get(name), "value", None) for name in unknowns}
        if (found := start_root(guesses, subject, residuals, unknowns)) is None:
            return self._branches.solve(equations, unknowns)
        root, assumption = found
        values = Substitution(zip(unknowns.values(), root, strict=True))
        return Solution(values, {each: set(unknowns) for each in equations}, [assumption])

    def _together(
        self, equations: list[Equation], rows: list[ca.SX], lifting: _Lifting
    ) -> Solution:
        """Solve the equations together with those of the roots that they hold."""
        own = {Equation(each.name, row): each for each, row in zip(equations, rows, strict=True)}
        solution = solve([*lifting.equations, *own], lifting.unknowns, self._draft.data, self.solve)
        defined = all(symbol in solution.values for symbol in lifting.unknowns.values())
        if not defined or not all(each in solution.defines for each in lifting.equations):
            return Solution()
        self._draft.root_pins += [pin.changed(solution.values) for pin in lifting.pins]
        solution.defines = {own[e]: names for e, names in solution.defines.items() if e in own}
        return solution


class _Lifting:
    """Gives each root that depends on the unknowns new unknowns and equations of its own."""

    def __init__(self, inventory: Inventory, unknowns: dict[str, ca.SX]) -> None:
        self._inventory = inventory
        self.unknowns = dict(unknowns)
        self.equations: list[Equation] = []
        self.pins: list[RootPin] = []

    def run(self, residuals: ca.SX) -> list[ca.SX]:
        symbols = column(ca.symvar(residuals))
        tape = Tape.record(symbols, residuals)
        return list(
            map(ca.SX, tape.replay(symbols.elements(), {**SYMBOLIC, "implicit": self._root}))
        )

    def _root(self, block: ImplicitBlock, *numbers: Any) -> list[ca.SX]:
        operands = column(map(ca.SX, numbers))
        if not symbols_in(operands) & symbols_in(column(self.unknowns.values())):
            return block(operands)
        z = ca.SX.sym("z", block.size)
        for name, symbol in zip(block.unknowns, z.elements(), strict=True):
            label = self._inventory.label(name, self._inventory.points[0])
            while label in self.unknowns:  # the same root, at another time
                label += "'"
            self.unknowns[label] = symbol
        rows = block.residual(z, block.split(operands)[0]).elements()
        self.equations += map(Equation, block.equations, rows)
        self.pins.append(RootPin(block, operands, z))
        return list(z.elements())
