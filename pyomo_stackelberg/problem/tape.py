"""CasADi functions as plain lists of operations, to replay in another arithmetic."""

from __future__ import annotations

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca

UNARY = (
    *("neg", "sq", "twice", "inv", "sqrt", "exp", "log", "fabs", "sign"),
    *("sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
BINARY = ("add", "sub", "mul", "div", "pow", "constpow")
_CODES = {name: getattr(ca, f"OP_{name.upper()}") for name in UNARY + BINARY}
_NAMES = {code: name for name, code in _CODES.items()}

Arithmetic = Mapping[str, Callable[..., Any]]


def _symbolic(name: str) -> Callable[..., ca.SX]:
    build = ca.SX.unary if name in UNARY else ca.SX.binary
    return lambda *operands: build(_CODES[name], *map(ca.SX, operands))


SYMBOLIC: Arithmetic = {name: _symbolic(name) for name in _CODES}


@dataclass(frozen=True)
class Tape:
    """Steps `("input", k)`, `("number", value)` or `(operation, *earlier steps)`."""

    steps: Sequence[Sequence[Any]]
    results: Sequence[int]

    @classmethod
    def record(cls, symbols: ca.SX, expressions: ca.SX) -> Tape:
        function = ca.Function("tape", [symbols], [ca.densify(ca.vec(expressions))])
        steps: list[tuple[Any, ...]] = []
        results = [0] * expressions.numel()
        step_in_register: dict[int, int] = {}
        for k in range(function.n_instructions()):
            code = function.instruction_id(k)
            sources, targets = function.instruction_input(k), function.instruction_output(k)
            if code == ca.OP_OUTPUT:
                results[targets[1]] = step_in_register[sources[0]]
                continue
            if code == ca.OP_INPUT:
                steps.append(("input", sources[1]))
            elif code == ca.OP_CONST:
                steps.append(("number", function.instruction_constant(k)))
            else:
                steps.append((_NAMES[code], *(step_in_register[source] for source in sources)))
            step_in_register[targets[0]] = len(steps) - 1
        return cls(steps, results)

    def has_kink(self, variables: int | Container[int]) -> bool:
        """Whether an absolute value is taken of anything that these inputs, or so many, move.

        Users cannot write one, but CasADi makes it of sqrt(x**2), and gives it a zero Hessian.
        """
        inputs = range(variables) if isinstance(variables, int) else variables
        moves: list[bool] = []
        for name, *operands in self.steps:
            if name in _CODES:
                moves.append(any(moves[operand] for operand in operands))
            else:
                moves.append(name == "input" and operands[0] in inputs)
            if name in ("fabs", "sign") and moves[-1]:
                return True
        return False

    def replay(
        self,
        inputs: Sequence[Any],
        arithmetic: Arithmetic,
        hooks: Mapping[int, Callable[[Any], Any]] | None = None,
    ) -> list[Any]:
        """Evaluate the tape. `hooks` replace the values of chosen steps."""
        values: list[Any] = []
        for step in self.steps:
            name = step[0]
            if name == "input":
                value = inputs[step[1]]
            elif name == "number":
                value = step[1]
            elif len(step) == 2:
                value = arithmetic[name](values[step[1]])
            else:
                value = arithmetic[name](values[step[1]], values[step[2]])
            if hooks and len(values) in hooks:
                value = hooks[len(values)](value)
            values.append(value)
        return [values[k] for k in self.results]
