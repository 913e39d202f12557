"""Reaction invariants: hidden states that spare the tubes a remainder for each reactant.

Where the rates of A and B hold one nonlinear term, a tube gives each a remainder of its own, and
so lets D = B - c A drift, although the follower may have no effect on D at all. So D becomes a
state, and the rates and the payoff read D + c A in place of B. B keeps its place and its value,
for the user to look at.
"""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction
from itertools import permutations

import casadi as ca
import numpy as np

from .description import Condition, Invariants, Problem
from .terms import Sum, Term, Terms, combined, rounded, times

Shares = dict[int, tuple[int, Fraction]]
"""For each state B, the state A and the factor c of its invariant D = B - c A."""

_PULL = 10
"""How fast B is drawn to D + c A, over a horizon of 1. More would make the game stiff."""


def _state(k: int, power: int = 1) -> Term:
    return frozenset({(k, power)})


def _read(expressions: ca.SX, problem: Problem) -> set[int]:
    return set(ca.jacobian_sparsity(expressions, problem.x).get_col())


def _groups(problem: Problem, terms: Terms) -> list[dict[int, Fraction]]:
    """Return groups of states whose nonlinear terms are multiples of one sum, with the multiples.

    Only states that the sum reads count, since the drift of another widens no remainder. Hidden
    states are left out: one that nothing reads would pass for a cost, and be bounded on one side.
    """
    p, groups = problem, dict[frozenset[tuple[Term, Fraction]], dict[int, Fraction]]()
    for state in p.moved_states():
        if state >= p.user_states or not p.start[state].is_constant():
            continue
        own = {term: c for term, c in terms.sums[state].items() if not terms.is_affine(term)}
        if own and state in _read(terms.expression(own), p):
            size = own[min(own, key=sorted)]
            groups.setdefault(frozenset(combined({}, 1 / size, own).items()), {})[state] = size
    return list(groups.values())


def _is_constrained(problem: Problem, terms: Terms, state: int) -> bool:
    """Return whether a constraint or root needs tubes that are narrow in the state.

    A constraint on its sign does not, if the dynamics keep that sign.
    """
    p, symbol = problem, problem.x[state]

    def is_sign(limit: Condition) -> bool:
        slope = ca.jacobian(limit.expression, symbol)
        is_floor = limit.when == "path" and slope.is_constant() and float(slope) < 0
        return is_floor and bool(ca.substitute(limit.expression, symbol, 0).is_zero())

    is_kept = _stays_positive(state, terms.sums[state])
    rules, limits = (
        [each for each in conditions if ca.depends_on(each.expression, symbol)]
        for conditions in (p.rules, p.limits)
    )
    in_roots = any(ca.depends_on(each, symbol) for each in p.algebraic_roots().values())
    return bool(rules) or in_roots or not all(is_kept and is_sign(limit) for limit in limits)


def _start(problem: Problem, state: int, first: int, share: Fraction) -> Fraction:
    """Return the start of D exactly, since an unstable D would grow from the least error."""
    own, other = (Fraction(float(problem.start[k])) for k in (state, first))
    return own - share * other


def _stays_positive(state: int, rate: Sum) -> bool:
    """Return whether each negative term of the rate has the state itself as a factor."""
    return all(c > 0 or dict(term).get(state, 0) > 0 for term, c in rate.items())


def _invariant_rate(terms: Terms, shares: Shares, state: int) -> Sum:
    """Return the rate of B - c A, in which the symbol of each B stands for its D."""
    first, share = shares[state]
    rate = combined(terms.sums[state], -share, terms.sums[first])
    for term, coefficient in list(rate.items()):
        for other, _ in terms.moved_factors(term):
            if other in shares:
                on_first = times(times(term, _state(other, -1)), _state(shares[other][0]))
                rate = combined(rate, shares[other][1], {on_first: coefficient})
    return rate


def _shares(problem: Problem, terms: Terms) -> Shares:
    """Return the invariants that the follower cannot move.

    With any other, the box of D + c A is wider than that of B, and can leave a function's domain.
    Neither D nor c may be negative, or a trace of B would be the difference of two large numbers.
    """
    p, shares = problem, Shares()
    for group in _groups(p, terms):
        staying = {k for k in group if _is_constrained(p, terms, k)}
        # The limiting reactant comes first, since only with that as A is D positive.
        ranks = sorted(
            (k not in staying, abs(float(p.start[k]) / rounded(group[k])), k) for k in group
        )
        for first, state in permutations((k for *_, k in ranks), 2):
            share = group[state] / group[first]
            taken = {*shares, *staying, *(each for each, _ in shares.values())}
            is_free = first not in shares and state not in taken
            if is_free and share > 0 and _start(p, state, first, share) >= 0:
                more = shares | {state: (first, share)}
                rate = _invariant_rate(terms, more, state)
                is_still = all(k in more for term in rate for k, _ in terms.moved_factors(term))
                if is_still and _stays_positive(state, rate):
                    shares = more
    return shares


def _changed(problem: Problem, terms: Terms, shares: Shares) -> Problem:
    p, states = problem, list(shares)
    firsts = [first for first, _ in shares.values()]
    c = ca.DM([rounded(share) for _, share in shares.values()])
    start = ca.DM([rounded(_start(p, state, *shares[state])) for state in states])
    added = ca.vertcat(*(terms.expression(_invariant_rate(terms, shares, i)) for i in states))
    # A D that stays zero is kept too: dropping it would simplify undefined terms away.
    D = ca.SX.sym("D", len(states))
    added, rebuilt = ca.substitute(added, p.x[states], D), D + c * p.x[firsts]
    x, rate = ca.vertcat(p.x, D), ca.substitute(ca.densify(p.rate), p.x[states], rebuilt)
    projection = np.array(ca.evalf(ca.jacobian(ca.substitute(x, p.x[states], rebuilt), x)))
    # This term is zero on every trajectory. It keeps B's own remainder from adding up.
    rate[states] -= _PULL * (p.x[states] - rebuilt)
    names = (f"{p.state_names[b]} (less {p.state_names[a]})" for b, (a, _) in shares.items())
    return replace(
        p,
        x=x,
        state_names=(*p.state_names, *names),
        rate=ca.vertcat(rate, added),
        start=ca.vertcat(p.start, start),
        payoff=ca.substitute(p.payoff, p.x[states], rebuilt),
        invariants=Invariants(ca.vertcat(p.rate, added), projection),
    )


def with_invariants(problem: Problem) -> Problem:
    """Return the same game with invariants, up to the rounding of constants.

    Terms must cancel exactly to count.
    """
    p, moved = problem, problem.moved_states()
    if len(moved) < 2 or ca.is_linear(p.rate, ca.vertcat(p.x[moved], p.w)):
        return p
    uncertain = {*moved, *range(p.x.numel(), p.x.numel() + p.w.numel())}
    try:
        terms = Terms(ca.vertcat(p.x, p.w, p.u, p.d), uncertain, p.rate)
        return _changed(p, terms, shares) if (shares := _shares(p, terms)) else p
    except OverflowError:
        return p
