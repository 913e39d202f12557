"""Expressions as sums of products with exact coefficients, to see what cancels between them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Container, Hashable
from fractions import Fraction

import casadi as ca

from .tape import SYMBOLIC, Tape, operands_of

Term = frozenset[tuple[int, int]]
"""A product of factors with their powers. A factor is a symbol, or an expression kept whole."""
Sum = dict[Term, Fraction]
"""The coefficient of each term. None of them is zero."""

ONE: Term = frozenset()


def combined(first: Sum, weight: Fraction | int, second: Sum) -> Sum:
    """Return first + weight * second."""
    total = dict(first)
    for term, coefficient in second.items():
        total[term] = total.get(term, 0) + weight * coefficient
    return {term: coefficient for term, coefficient in total.items() if coefficient}


def times(first: Term, second: Term) -> Term:
    powers = Counter(dict(first))
    powers.update(dict(second))
    return frozenset(each for each in powers.items() if each[1])


def rounded(number: Fraction) -> float:
    """Return the nearest double, or raise `OverflowError` if that may lose relative accuracy."""
    if number and not 1e-300 < abs(number) < 1e300:
        raise OverflowError("A coefficient is out of range.")
    return float(number)


def _is_short(number: Fraction) -> bool:
    """Return whether a coefficient may be multiplied further. Each square doubles its digits."""
    return number.numerator.bit_length() + number.denominator.bit_length() < 4096


class Terms:
    """Expressions as `sums`, in which factor k is symbol k.

    It raises `OverflowError` for a number that is not finite.
    """

    def __init__(self, symbols: ca.SX, uncertain: Container[int], expressions: ca.SX) -> None:
        tape = Tape.record(symbols, expressions)
        self._factors: list[ca.SX] = symbols.elements()
        self._moves = [k in uncertain for k in range(symbols.numel())]
        self._symbols, self._places = symbols.numel(), dict[Hashable, int]()
        self._nodes = Tape(tape.steps, range(len(tape.steps))).replay(self._factors, SYMBOLIC)
        self._moved, self._sums = tape.moved_by(uncertain), list[Sum]()
        for step in tape.steps:
            self._sums.append(self._sum_of(tuple(step)))
        self.sums = [self._sums[k] for k in tape.results]

    def moved_factors(self, term: Term) -> list[tuple[int, int]]:
        return [(factor, power) for factor, power in term if self._moves[factor]]

    def is_affine(self, term: Term) -> bool:
        """Return whether a term is affine in the uncertain symbols."""
        moved = self.moved_factors(term)
        return len(moved) < 2 and all(k < self._symbols and power == 1 for k, power in moved)

    def expression(self, terms: Sum) -> ca.SX:
        """Return a sum as a CasADi expression, with each coefficient rounded once."""
        total = ca.SX(0)
        for term in sorted(terms, key=sorted):
            product = ca.SX(rounded(terms[term]))
            for factor, power in sorted(term):
                product *= self._factors[factor] ** power
            total += product
        return total

    def _whole(self, key: Hashable, step: int) -> Sum:
        """Return a step as one factor, which steps with the same key share."""
        if key not in self._places:
            self._places[key] = len(self._factors)
            self._factors.append(ca.SX(self._nodes[step]))
            self._moves.append(self._moved[step])
        return {frozenset({(self._places[key], 1)}): Fraction(1)}

    def _single(self, step: int) -> tuple[Term, Fraction]:
        own = self._sums[step]
        is_term = len(own) == 1 and all(map(_is_short, own.values()))
        [pair] = (own if is_term else self._whole(frozenset(own.items()), step)).items()
        return pair

    def _product(self, left: int, right: int, power: int = 1) -> Sum:
        """Return left * right**power.

        Only a number or a certain factor is multiplied out, and the latter only into uncertain
        sums. Expanding (u - 1e8)**2 would let the rounding of its coefficients matter.
        """
        is_number = self._sums[left].keys() == {ONE}
        if power == 1 and (is_number or self._moved[left] < self._moved[right]):
            left, right = right, left
        term, number = self._single(right)
        term = frozenset((factor, own * power) for factor, own in term)
        spread = term == ONE or self._moved[left] > self._moved[right]
        others = self._sums[left].items() if spread else [self._single(left)]
        return {times(other, term): own * number**power for other, own in others}

    def _sum_of(self, step: tuple[object, ...]) -> Sum:
        sums = self._sums
        match step:
            case "input", int(k):
                return {frozenset({(k, 1)}): Fraction(1)}
            case "number", float(number):
                if number != number:
                    raise OverflowError("A number is NaN.")
                return {ONE: Fraction(number)} if number else {}
            case "add" | "sub" as name, int(left), int(right):
                return combined(sums[left], 1 if name == "add" else -1, sums[right])
            case "neg" | "twice" as name, int(only):
                return combined({}, -1 if name == "neg" else 2, sums[only])
            case "mul" | "div" as name, int(left), int(right):
                return self._product(left, right, 1 if name == "mul" else -1)
            case "sq", int(only):
                return self._product(only, only)
        operands = operands_of(step)
        key = (*step[: len(step) - len(operands)], *(frozenset(sums[k].items()) for k in operands))
        return self._whole(key, len(sums))
