"""Division that cancels a shared factor, as in `mass*dv == mass*g + force`.

Interval arithmetic cannot see that mass/mass is 1, and would bound a remainder that is not there.
"""

from __future__ import annotations

import casadi as ca

_DEPTH = 30
"""Two expressions are compared down to this depth. Deeper ones count as different."""


def quotient(numerator: ca.SX, denominator: ca.SX) -> ca.SX:
    if denominator.is_constant():
        return numerator / denominator
    if denominator.is_op(ca.OP_NEG):
        return -quotient(numerator, denominator.dep(0))
    if denominator.is_op(ca.OP_MUL):
        return quotient(quotient(numerator, denominator.dep(0)), denominator.dep(1))
    cancelled = _cancel(numerator, denominator)
    return numerator / denominator if cancelled is None else cancelled


def lost_factors(value: ca.SX, denominator: ca.SX) -> list[ca.SX]:
    """Return the denominator's factors that cancelled, so that nothing proves them nonzero."""
    divisors, seen, waiting = [], set(), [value]
    while waiting:
        node = waiting.pop()
        if node.element_hash() not in seen:
            seen.add(node.element_hash())
            operands = [node.dep(k) for k in range(node.n_dep())]
            divisors += operands[-1:] if node.is_op(ca.OP_DIV) or node.is_op(ca.OP_INV) else []
            waiting += operands
    kept = [factor for divisor in divisors for factor in _factors(divisor)]
    return [f for f in _factors(denominator) if not any(ca.is_equal(f, k, _DEPTH) for k in kept)]


def _factors(product: ca.SX) -> list[ca.SX]:
    if product.is_constant() or product.is_op(ca.OP_INV):
        return []
    if product.is_op(ca.OP_DIV):
        return _factors(product.dep(0))
    if any(map(product.is_op, (ca.OP_NEG, ca.OP_TWICE, ca.OP_SQ, ca.OP_MUL))):
        return [factor for k in range(product.n_dep()) for factor in _factors(product.dep(k))]
    return [product]


def _cancel(numerator: ca.SX, factor: ca.SX) -> ca.SX | None:
    """Return numerator / factor if the factor cancels in some term, or else None."""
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
