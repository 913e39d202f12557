"""Division that cancels a shared factor, as in `mass*dv == mass*g + force`.

Interval arithmetic cannot see that mass/mass is 1, and would bound a remainder that is not there.
"""

from __future__ import annotations

import casadi as ca

_DEPTH = 30


def quotient(numerator: ca.SX, denominator: ca.SX) -> ca.SX:
    if denominator.is_constant():
        return numerator / denominator
    if denominator.is_op(ca.OP_NEG):
        return -quotient(numerator, denominator.dep(0))
    if denominator.is_op(ca.OP_MUL):
        return quotient(quotient(numerator, denominator.dep(0)), denominator.dep(1))
    cancelled = _cancel(numerator, denominator)
    return numerator / denominator if cancelled is None else cancelled


def _cancel(numerator: ca.SX, factor: ca.SX) -> ca.SX | None:
    """The quotient, if the factor cancels anywhere in it."""
    if ca.is_equal(numerator, factor, _DEPTH):
        return ca.SX(1)
    kinds = (ca.OP_NEG, ca.OP_TWICE, ca.OP_MUL, ca.OP_DIV, ca.OP_ADD, ca.OP_SUB)
    kind = next(filter(numerator.is_op, kinds), None)
    if kind is None:
        return None
    operands = [numerator.dep(k) for k in range(numerator.n_dep())]
    parts = [_cancel(operand, factor) for operand in operands[: 1 if kind == ca.OP_DIV else 2]]
    if all(part is None for part in parts):
        return None
    if kind in (ca.OP_ADD, ca.OP_SUB):
        pairs = zip(operands, parts, strict=True)
        operands = [operand / factor if part is None else part for operand, part in pairs]
    else:
        first = next(k for k, part in enumerate(parts) if part is not None)
        operands[first] = parts[first]
    return (ca.SX.unary if len(operands) == 1 else ca.SX.binary)(kind, *operands)
