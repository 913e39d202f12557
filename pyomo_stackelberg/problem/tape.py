"""CasADi functions as plain lists of operations, to replay in another arithmetic."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import casadi as ca

from .implicit import ImplicitBlock

UNARY = (
    *("neg", "sq", "twice", "inv", "sqrt", "exp", "log", "fabs", "sign"),
    *("sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)
BINARY = ("add", "sub", "mul", "div", "pow", "constpow")
_PARTIAL = ("inv", "sqrt", "log", "tan", "asin", "acos", "acosh", "atanh", "implicit")
"""These operations are undefined for some real numbers, as are some quotients and powers."""
_CODES = {name: getattr(ca, f"OP_{name.upper()}") for name in UNARY + BINARY}
_NAMES = {code: name for name, code in _CODES.items()}

Arithmetic = Mapping[str, Callable[..., Any]]
"""A function for each operation. That for "implicit" maps a block and operands to all unknowns."""


def _symbolic(name: str) -> Callable[..., ca.SX]:
    build = ca.SX.unary if name in UNARY else ca.SX.binary
    return lambda *operands: build(_CODES[name], *map(ca.SX, operands))


SYMBOLIC: Arithmetic = {
    **{name: _symbolic(name) for name in _CODES},
    "implicit": ImplicitBlock.__call__,
}


def operands_of(step: Sequence[Any]) -> Sequence[int]:
    """Return the earlier steps that a step reads."""
    return step[3:] if step[0] == "implicit" else step[1:] if step[0] in _CODES else ()


def holds_implicit(expressions: ca.SX) -> bool:
    return bool(ca.Function("f", ca.symvar(expressions), [expressions]).find_functions(0))


def written_out(derivative: ca.SX) -> ca.SX:
    """Return a derivative without the zero terms that CasADi leaves wherever it passes a root.

    They would make it seem to depend on all that the root does.
    """
    if not holds_implicit(derivative):
        return derivative
    symbols = ca.symvar(derivative)
    tape = Tape.record(ca.vertcat(ca.SX(0, 1), *symbols), ca.vertcat(*derivative.nonzeros()))
    return ca.SX(derivative.sparsity(), ca.vertcat(*map(ca.SX, tape.replay(symbols, SYMBOLIC))))


class _Recorder:
    """Writes out the derivatives of a root, which CasADi holds as calls of their own."""

    def __init__(self) -> None:
        self.steps: list[tuple[Any, ...]] = []
        self.has_roots = self.has_derivatives = False

    def add(self, *step: Any) -> int:
        self.steps.append(step)
        return len(self.steps) - 1

    def run(self, function: ca.Function, inputs: list[list[int]] | None = None) -> list[int]:
        """Record a function, and return its outputs' steps.

        `inputs` has those of a call's arguments.
        """
        outputs = [[0] * function.nnz_out(k) for k in range(function.n_out())]
        held: dict[int, int] = {}
        nodes = None
        for k in range(function.n_instructions()):
            code = function.instruction_id(k)
            sources, targets = function.instruction_input(k), function.instruction_output(k)
            if code == ca.OP_OUTPUT:
                outputs[targets[0]][targets[1]] = held[sources[0]]
            elif code == ca.OP_INPUT:
                group, place = sources
                held[targets[0]] = inputs[group][place] if inputs else self.add("input", place)
            elif code == ca.OP_CONST:
                held[targets[0]] = self.add("number", function.instruction_constant(k))
            elif code == ca.OP_CALL:
                nodes = function.instructions_sx() if nodes is None else nodes
                results = self._call(nodes[k].which_function(), [held[each] for each in sources])
                held.update(zip(targets, results, strict=True))
            else:
                held[targets[0]] = self.add(_NAMES[code], *(held[source] for source in sources))
        return [step for output in outputs for step in output]

    def _call(self, function: ca.Function, operands: list[int]) -> list[int]:
        if block := ImplicitBlock.behind(function):
            self.has_roots = True
            return [self.add("implicit", block, k, *operands) for k in range(block.size)]
        if not function.is_a("SXFunction"):
            raise TypeError(f"{function.name()} is neither a root nor a derivative of one.")
        self.has_derivatives, rest = True, iter(operands)
        sizes = (function.nnz_in(k) for k in range(function.n_in()))
        return self.run(function, [list(islice(rest, size)) for size in sizes])


@dataclass(frozen=True)
class Tape:
    """Steps `("input", k)`, `("number", value)` or `(operation, *earlier steps)`.

    Unknown k of a block of implicit equations is `("implicit", block, k, *earlier steps)`.
    """

    steps: Sequence[Sequence[Any]]
    results: Sequence[int]

    @classmethod
    def record(cls, symbols: ca.SX, expressions: ca.SX) -> Tape:
        recorder = _Recorder()
        results = recorder.run(ca.Function("tape", [symbols], [ca.densify(ca.vec(expressions))]))
        tape = cls(recorder.steps, results)
        if not recorder.has_derivatives:
            return tape.merged() if recorder.has_roots else tape
        # Most seeds of those derivatives are 0 or 1, and drop out when CasADi builds them again.
        simpler = ca.vertcat(*map(ca.SX, tape.merged().replay(symbols.elements(), SYMBOLIC)))
        recorder = _Recorder()
        results = recorder.run(ca.Function("tape", [symbols], [simpler]))
        return cls(recorder.steps, results).merged()

    def merged(self) -> Tape:
        """Return the tape with each step once. Substitution copies a root for each of its uses."""
        steps: dict[tuple[Any, ...], int] = {}
        places: list[int] = []
        for step in self.steps:
            operands = operands_of(step)
            own = (*step[: len(step) - len(operands)], *(places[each] for each in operands))
            places.append(steps.setdefault(own, len(steps)))
        return Tape(list(steps), [places[each] for each in self.results])

    @property
    def blocks(self) -> list[ImplicitBlock]:
        return list(dict.fromkeys(step[1] for step in self.steps if step[0] == "implicit"))

    def moved_by(self, variables: int | Container[int]) -> list[bool]:
        """Return whether each step depends on these inputs, or on the first so many."""
        inputs = range(variables) if isinstance(variables, int) else variables
        moves: list[bool] = []
        for step in self.steps:
            own = step[0] == "input" and step[1] in inputs
            moves.append(own or any(moves[operand] for operand in operands_of(step)))
        return moves

    def has_kink(self, variables: int | Container[int]) -> bool:
        """Return whether abs or sign is applied to anything that depends on these inputs.

        Users cannot write one, but CasADi makes it of sqrt(x**2), and gives it a zero Hessian.
        """
        pairs = zip(self.steps, self.moved_by(variables), strict=True)
        return any(moves and step[0] in ("fabs", "sign") for step, moves in pairs)

    @property
    def has_finite_numbers(self) -> bool:
        """Whether no constant, such as log(0), was folded into an infinity or a NaN."""
        return all(math.isfinite(step[1]) for step in self.steps if step[0] == "number")

    def partial_steps(self) -> list[frozenset[int]]:
        """Return for each result those of its steps that may have no real value."""
        held: list[frozenset[int]] = []
        for k, step in enumerate(self.steps):
            own = frozenset([k] * self._is_partial(step))
            held.append(own.union(*(held[each] for each in operands_of(step))))
        return [held[k] for k in self.results]

    def _is_partial(self, step: Sequence[Any]) -> bool:
        if step[0] == "number":
            return not math.isfinite(step[1])
        if step[0] not in ("div", "pow", "constpow"):
            return step[0] in _PARTIAL
        kind, value, *_ = self.steps[step[2]]
        return kind != "number" or (value == 0 if step[0] == "div" else value < 0 or value % 1 != 0)

    def replay(
        self,
        inputs: Sequence[Any],
        arithmetic: Arithmetic,
        hooks: Mapping[int, Callable[[Any], Any]] | None = None,
    ) -> list[Any]:
        """Evaluate the tape. `hooks` replace the values of chosen steps."""
        values: list[Any] = []
        roots: dict[tuple[Any, ...], Sequence[Any]] = {}
        for step in self.steps:
            name = step[0]
            if name == "input":
                value = inputs[step[1]]
            elif name == "number":
                value = step[1]
            elif name == "implicit":
                _, block, unknown, *operands = step
                if (key := (block, *operands)) not in roots:
                    roots[key] = arithmetic[name](block, *(values[each] for each in operands))
                value = roots[key][unknown]
            elif len(step) == 2:
                value = arithmetic[name](values[step[1]])
            else:
                value = arithmetic[name](values[step[1]], values[step[2]])
            if hooks and len(values) in hooks:
                value = hooks[len(values)](value)
            values.append(value)
        return [values[k] for k in self.results]
